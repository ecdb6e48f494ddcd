"""Times `jaxrel run` and SCRAM on a folder of Open-PSA trees, and checks that they agree.

Usage: python scripts/benchmarks/trees.py [FOLDER] [--cap SECONDS] [--only NAME...] [--bare]

Each figure is the CPU time (user and system) of a whole process, with an empty cache of compiled code. A run is stopped
at the cap. SCRAM also lists the cut sets up to order 20, as it usually does. --bare adds a run with `-l 1`, which
leaves it little but the probability to find. Needs a Unix, and `scram` on the PATH.
"""

import argparse
import json
import os
import re
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

SCRAM = ["scram", "--bdd", "--probability", "true"]
MEMORY_CAP = 8 * 2**30


class Timing(NamedTuple):
    seconds: float
    mebibytes: int
    status: int  # Negative if it was stopped.
    output: str

    def __str__(self) -> str:
        return f"{self.seconds:.1f}" + (" stopped" if self.status < 0 else " refused" if self.status else "")


def timed(command: list[str], cap: int, memory: int | None = None) -> Timing:
    def limit() -> None:
        resource.setrlimit(resource.RLIMIT_CPU, (cap, cap))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        if memory:
            resource.setrlimit(resource.RLIMIT_AS, (memory, memory))

    with tempfile.TemporaryDirectory() as cache:
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "preexec_fn": limit}
        process = subprocess.Popen(command, env=os.environ | {"JAXREL_CACHE": cache}, **options)
        output = process.stdout.read(2**22)
        while process.stdout.read(2**22):  # A report of cut sets can take gigabytes.
            pass
        _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    seconds = min(usage.ru_utime + usage.ru_stime, cap)
    return Timing(seconds, usage.ru_maxrss // 1024, process.returncode, output.decode(errors="replace"))


class Totals(NamedTuple):
    seconds: dict[str, float]  # By program: 'jaxrel', 'SCRAM' and perhaps 'SCRAM -l 1'.
    quicker: dict[str, int]  # By peer: the trees that it answers sooner than jaxrel, or alone.
    trees: int
    compared: int  # The trees for which SCRAM has an answer.
    differing: list[str]  # Those of them for which jaxrel has another, or none.

    @property
    def agree(self) -> bool:
        return self.compared > 0 and not self.differing


def totals(files: Sequence[Path], cap: int = 60, bare: bool = False, show: Callable[[str], object] = print) -> Totals:
    """Runs each program on each tree. `show` gets the lines of a table."""
    peers = {"SCRAM": SCRAM} | ({"SCRAM -l 1": [*SCRAM, "-l", "1"]} if bare else {})
    seconds, quicker, agreement = dict.fromkeys(["jaxrel", *peers], 0.0), dict.fromkeys(peers, 0), {}
    show(f"| Tree | Probability | jaxrel (MiB) | {' | '.join(f'{name} (s)' for name in seconds)} |")
    show("|---" * (3 + len(seconds)) + "|")
    for file in files:
        ours = timed([sys.executable, "-m", "jaxrel", "run", str(file), "--json"], cap)
        value = None if ours.status else json.loads(ours.output)["measures"]["final.unavailability"]["value"]
        runs = {name: timed([*command, str(file)], cap, MEMORY_CAP) for name, command in peers.items()}
        for name, run in runs.items():
            quicker[name] += run.status == 0 and (value is None or run.seconds < ours.seconds)
            if theirs := re.search(r'<sum-of-products[^>]* probability="([^"]+)"', run.output):
                close = value is not None and abs(value - float(theirs[1])) <= 1e-5 * value
                agreement[file.stem] = close and agreement.get(file.stem, True)
        runs = {"jaxrel": ours} | runs
        seconds = {name: total + runs[name].seconds for name, total in seconds.items()}
        shown = "" if value is None else f"{value:.6g}"
        show(f"| {file.stem} | {shown} | {ours.mebibytes} | {' | '.join(map(str, runs.values()))} |")
    show(f"| Total | | | {' | '.join(f'{total:.1f}' for total in seconds.values())} |")
    return Totals(seconds, quicker, len(files), len(agreement), [name for name in agreement if not agreement[name]])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", nargs="?", type=Path, default=Path(os.getenv("JAXREL_REFERENCE_DATA", "."), "aralia"))
    parser.add_argument("--cap", type=int, default=60)
    parser.add_argument("--only", nargs="+")
    parser.add_argument("--bare", action="store_true")
    options = parser.parse_args()
    if not (files := [f for f in sorted(options.folder.glob("*.xml")) if not options.only or f.stem in options.only]):
        parser.error(f"there are no such trees in {options.folder}")
    found = totals(files, options.cap, options.bare, lambda line: print(line, flush=True))
    print()
    for peer, count in found.quicker.items():
        ratio = found.seconds["jaxrel"] / found.seconds[peer]
        print(
            f"In total jaxrel takes {ratio:.2f} times as long as {peer}, which is quicker on {count} of {found.trees}."
        )
    differing = f"They differ on: {', '.join(found.differing)}." if found.differing else "They agree on all of those."
    print(f"SCRAM has an answer for {found.compared} trees. {differing}")
    return bool(found.differing)


if __name__ == "__main__":
    sys.exit(main())
