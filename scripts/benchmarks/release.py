"""An earlier release as a peer. It is taken from git, and runs one of the benchmarks' functions in its own process."""

import contextlib
import io
import os
import pkgutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator

from loops import COST, Timed, simulated
from measuring import CASES, HERE

import jaxrel
from jaxrel.results import Estimate

COMMIT = "9bf4dca"  # It has no control variates, and its kernel passes over all parts at each event.
NAME = f"The release {COMMIT}"
GAS_PLANT = CASES / "plants/gas-plant.yaml"


def gas_plant(stories: int) -> Timed:
    """It stands here because `plants` imports what the release does not have."""
    return simulated(jaxrel.load(GAS_PLANT), ["mean.production", COST], stories)


@contextlib.contextmanager
def running(function: Callable[[int], Timed], stories: int) -> Iterator[Timed | None]:
    """Yields what the function returns in the release, or None if git does not have that."""
    archive = subprocess.run(["git", "archive", COMMIT, "jaxrel"], cwd=HERE.parents[1], capture_output=True)
    if archive.returncode:
        print(f"A row is left out: git does not have the release {COMMIT}", file=sys.stderr)
        yield None
        return
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
        command = [sys.executable, __file__, f"{function.__module__}:{function.__name__}", str(stories)]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen(command, env=os.environ | {"PYTHONPATH": folder}, **pipes) as process:

            def run() -> tuple[Estimate, float]:
                print(file=process.stdin, flush=True)
                value, stderr, seconds = map(float, process.stdout.readline().split())
                return Estimate(value, stderr=stderr), seconds

            yield run


if __name__ == "__main__":  # The release's side: a timed run for each line that it reads.
    timed = pkgutil.resolve_name(sys.argv[1])(int(sys.argv[2]))
    for _ in sys.stdin:
        found, seconds = timed()
        print(found.value, found.stderr, seconds, flush=True)
