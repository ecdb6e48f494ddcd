"""What the benchmarks share: timing, checks that answers agree, and the rows of the table."""

import os
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

HERE = Path(__file__).parent
CASES = HERE.parents[1] / "tests/cases"


class Row(NamedTuple):
    work: str
    ours: str
    theirs: str
    ratio: float
    at_least: float | None = None
    at_most: float | None = None
    unit: str = ""

    def for_manual(self) -> str:
        return f"| {self.work} | {self.ours} | {self.theirs} | {f'{rough(self.ratio)} {self.unit}'.strip()} |"

    def __str__(self) -> str:
        """Returns the row with its target, if it has one, and whether that is met."""
        if self.at_least is not None:
            target, is_met = f"at least {self.at_least:g}", self.ratio >= self.at_least
        elif self.at_most is not None:
            target, is_met = f"at most {self.at_most:g}", self.ratio <= self.at_most
        else:
            return self.for_manual()
        return f"{self.for_manual()} {target}: {'met' if is_met else 'MISSED'}"


def rough(number: float) -> str:
    """Three significant digits."""
    return f"{float(f'{number:.3g}'):,.10g}"


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    """The result, and the seconds on the wall clock."""
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def by_turns(*works: Callable[[], tuple[Any, float]], rounds: int = 5) -> list[tuple[Any, float]]:
    """Each one's last result and median seconds. They take turns, since a machine's speed drifts."""
    runs = zip(*([work() for work in works] for _ in range(rounds)), strict=True)
    return [(own[-1][0], statistics.median(seconds for _, seconds in own)) for own in runs]


def output(*command: Any, **more: Any) -> str:
    return subprocess.run(list(map(str, command)), check=True, stdout=subprocess.PIPE, text=True, **more).stdout


def agree(ours: float, theirs: float, within: float) -> None:
    if not abs(ours - theirs) <= within:
        sys.exit(f"the answers differ by more than {within:.3g}: {ours} against {theirs}")


def has_avx512() -> bool | None:
    """Whether XLA may use it. None on a processor that is not known to be an x86."""
    flags = cpus.read_text() if (cpus := Path("/proc/cpuinfo")).exists() else ""
    return "avx512f" in flags and "max_isa=AVX2" not in os.environ.get("XLA_FLAGS", "") if "avx2" in flags else None


def peak_megabytes() -> float:
    """Of this process. On Linux, `getrusage` would count its parent's memory too, from before the fork."""
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
