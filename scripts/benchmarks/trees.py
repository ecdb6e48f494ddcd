"""Times `jaxrel run` and SCRAM on a folder of Open-PSA trees, and checks that they agree.

Usage: python scripts/benchmarks/trees.py [FOLDER] [--cap SECONDS] [--only NAME...]

Each figure is the CPU time (user and system) of a whole process, with an empty cache of compiled code. SCRAM runs
twice: as usual, which also lists the cut sets up to order 20, and with `-l 1`, which leaves it only the probability to
find. A run that passes the cap counts as the cap. Needs a Unix, and `scram` on the PATH.
"""

import argparse
import json
import os
import re
import resource
import subprocess
import sys
import tempfile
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
        return f"{self.seconds:.1f}" + {0: "", 2: " refused"}.get(self.status, " stopped")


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


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", nargs="?", type=Path, default=Path(os.getenv("JAXREL_REFERENCE_DATA", "."), "aralia"))
    parser.add_argument("--cap", type=int, default=60)
    parser.add_argument("--only", nargs="+")
    options = parser.parse_args()
    if not (files := [f for f in sorted(options.folder.glob("*.xml")) if not options.only or f.stem in options.only]):
        parser.error(f"there are no such trees in {options.folder}")
    print("| Tree | Probability | jaxrel (s) | jaxrel (MiB) | SCRAM (s) | SCRAM -l 1 (s) |\n|---|---|---|---|---|---|")
    rows, differing = [], []
    for file in files:
        ours = timed([sys.executable, "-m", "jaxrel", "run", str(file), "--json"], options.cap)
        usual, bare = (timed([*SCRAM, *more, str(file)], options.cap, MEMORY_CAP) for more in ([], ["-l", "1"]))
        value = None if ours.status else json.loads(ours.output)["measures"]["final.unavailability"]["value"]
        if theirs := re.search(r'<sum-of-products[^>]* probability="([^"]+)"', bare.output):
            differing += [file.stem] * (value is None or abs(value - float(theirs[1])) > 1e-5 * value)
        rows.append((ours.seconds, usual.seconds, bare.seconds))
        shown = "" if value is None else f"{value:.6g}"
        print(f"| {file.stem} | {shown} | {ours} | {ours.mebibytes} | {usual} | {bare} |", flush=True)
    ours, usual, bare = map(sum, zip(*rows, strict=True))
    print(f"| Total | | {ours:.1f} | | {usual:.1f} | {bare:.1f} |\n")
    print(f"jaxrel takes {ours / usual:.2f} times as long as SCRAM, and {ours / bare:.2f} times as long as SCRAM -l 1.")
    print(f"They differ on: {', '.join(differing)}" if differing else "They agree wherever SCRAM has an answer.")
    return bool(differing)


if __name__ == "__main__":
    sys.exit(main())
