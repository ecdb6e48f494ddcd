"""Times `jaxrel run` and SCRAM on a folder of Open-PSA trees, and checks that they agree.

Usage: python scripts/benchmarks/trees.py [FOLDER] [--cap SECONDS] [--only NAME...] [--cut-sets]

Both are asked for the top event's probability alone: SCRAM with `-l 1`, which leaves it almost no cut sets to list.
--cut-sets adds a run in which it lists them up to order 20, as it usually does. Each figure is the CPU time (user and
system) of a whole process, with an empty cache of compiled code. A run is stopped at the cap, and totals are of the
trees that both solve. Needs a Unix, and `scram` on the PATH.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from measuring import Row, agree

ARALIA = Path(os.getenv("JAXREL_REFERENCE_DATA", "."), "aralia")
JAXREL = [sys.executable, "-m", "jaxrel", "run", "--measure", "final.unavailability", "--points", "0", "--json"]
SCRAM = ["scram", "--bdd", "--probability", "true"]
PROBABILITY_ALONE = {"SCRAM -l 1": [*SCRAM, "-l", "1"]}
CAP = 300
MEMORY_CAP = 8 * 2**30


class Timing(NamedTuple):
    seconds: float
    mebibytes: int
    status: int  # Negative if it was stopped.
    output: str

    def __str__(self) -> str:
        return f"{self.seconds:.1f}" + (" stopped" if self.status < 0 else " refused" if self.status else "")


def timed(command: list[str], cap: int, memory: int | None = None) -> Timing:
    # Set by a shell, since Python code must not run in a fork of a process that has JAX's threads.
    limits = f"ulimit -t {cap}; ulimit -c 0; " + (f"ulimit -v {memory // 1024}; " if memory else "")
    command = ["sh", "-c", f'{limits}exec "$@"', "sh", *command]
    with tempfile.TemporaryDirectory() as cache:
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        process = subprocess.Popen(command, env=os.environ | {"JAXREL_CACHE": cache}, **options)
        output = process.stdout.read(2**22)
        while process.stdout.read(2**22):  # A report of cut sets can take gigabytes.
            pass
        _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    seconds = min(usage.ru_utime + usage.ru_stime, cap)
    return Timing(seconds, usage.ru_maxrss // 1024, process.returncode, output.decode(errors="replace"))


class Tree(NamedTuple):
    name: str
    probability: float | None
    ours: Timing
    peers: dict[str, Timing]
    importing: float  # The seconds of `import jax` just then.


def solved(file: Path, peers: Mapping[str, list[str]], cap: int) -> Tree:
    ours = timed([*JAXREL, str(file)], cap)
    value = None if ours.status else json.loads(ours.output)["measures"]["final.unavailability"]["value"]
    runs = {name: timed([*command, str(file)], cap, MEMORY_CAP) for name, command in peers.items()}
    for name, run in runs.items():
        if theirs := re.search(r'<sum-of-products[^>]* probability="([^"]+)"', run.output):
            if value is None:
                sys.exit(f"{name} solves {file.name}, and jaxrel does not")
            agree(value, float(theirs[1]), 1e-5 * value)
        elif not run.status:
            sys.exit(f"{name} gave no probability for {file.name}")
    return Tree(file.stem, value, ours, runs, timed([sys.executable, "-c", "import jax"], cap).seconds)


def totals(trees: Sequence[Tree], peer: str) -> Iterator[Row]:
    """Also without the tree that takes the peer longest, since that one can decide the total."""
    both = sorted((tree for tree in trees if not tree.peers[peer].status), key=lambda tree: tree.peers[peer].seconds)
    if not both:
        return
    counted = {f"The {len(both)} fault trees that both solve": both, f"The same without `{both[-1].name}`": both[:-1]}
    for work, some in counted.items():
        if some:
            ours, theirs = sum(tree.ours.seconds for tree in some), sum(tree.peers[peer].seconds for tree in some)
            shown = f"{ours:.0f} CPU s (`import jax` as often: {sum(tree.importing for tree in some):.0f})"
            yield Row(work, shown, f"{peer}: {theirs:.1f}", ours / theirs, at_most=1)


def aralia(_: argparse.Namespace) -> Iterator[Row]:
    if not (files := sorted(ARALIA.glob("*.xml"))) or not shutil.which("scram"):
        print("The fault trees are left out: they need `scram`, and aralia/ in JAXREL_REFERENCE_DATA", file=sys.stderr)
        return
    yield from totals([solved(file, PROBABILITY_ALONE, CAP) for file in files], *PROBABILITY_ALONE)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", nargs="?", type=Path, default=ARALIA)
    parser.add_argument("--cap", type=int, default=CAP)
    parser.add_argument("--only", nargs="+")
    parser.add_argument("--cut-sets", action="store_true")
    options = parser.parse_args()
    if not (files := [f for f in sorted(options.folder.glob("*.xml")) if not options.only or f.stem in options.only]):
        parser.error(f"there are no such trees in {options.folder}")
    peers, trees = PROBABILITY_ALONE | ({"SCRAM": SCRAM} if options.cut_sets else {}), []
    print(f"| Tree | Probability | jaxrel (MiB) | {' | '.join(f'{name} (s)' for name in ['jaxrel', *peers])} |")
    print("|---" * (4 + len(peers)) + "|")
    for file in files:
        trees.append(tree := solved(file, peers, options.cap))
        shown = "" if tree.probability is None else f"{tree.probability:.6g}"
        cells = tree.name, shown, tree.ours.mebibytes, tree.ours, *tree.peers.values()
        print(f"| {' | '.join(map(str, cells))} |", flush=True)
    print("", *(row for peer in peers for row in totals(trees, peer)), sep="\n")


if __name__ == "__main__":
    main()
