"""`benchmark.yaml` as a RePyability diagram, in an interpreter of its own that answers a line at a time."""

import contextlib
import json
import subprocess
import sys
from collections.abc import Callable, Iterator
from typing import Any

from measuring import timed

YEAR = 8760.0
KINDS = {
    "breaker": (0.0096, 8),
    "transformer": (0.015, 1200),
    "bus": (0.002, 24),
    "turbine": (0.5, 100),
    "tower": (0.1, 24),
}


def diagram(scenario: str) -> Any:
    import repyability
    import surpyval

    kinds, edges = {}, []

    def follow(before: list[str], *lines: list[str]) -> list[str]:
        """Parallel lines of parts in series, each fed by all of `before`. Returns their ends."""
        ends = []
        for line in lines:
            last = before
            for kind in line:
                name = f"{kind}{len(kinds)}"
                kinds[name] = kind
                edges.extend((source, name) for source in last)
                last = [name]
            ends += last
        return ends

    ends = follow(["in"], ["bus"])
    for _ in range(3):
        bay = ["breaker", "transformer", "breaker"]
        ends = follow(follow(ends, bay, bay), ["bus"], ["bus"])
    edges += [(follow(ends, ["turbine", "turbine", "tower"])[0], "out")]
    parts = {}
    for name, kind in kinds.items():
        rate, repair = KINDS[kind]
        parts[name] = {
            "reliability": surpyval.Exponential.from_params([rate / YEAR]),
            "repairability": surpyval.Exponential.from_params([1 / repair]),
        }
        if scenario == "wear_and_overhaul" and kind == "turbine":
            parts[name]["reliability"] = surpyval.Weibull.from_params([2.25 * YEAR, 2])
            parts[name]["preventive"] = {"interval": 2 * YEAR, "duration": surpyval.ExactEventTime.from_params([48.0])}
    return repyability.RepairableRBD(edges, parts, repair_crews=1 if scenario == "one_crew" else None)


def serve(scenario: str, cores: int) -> None:
    """For each number of stories that it reads, prints their mean unavailability and the seconds taken."""
    plant = diagram(scenario)
    options = {"curve_points": 100, "control_variate": False, "conditional": False, "engine": "numba", "n_jobs": cores}

    def work(count: int) -> float | None:
        if scenario == "sensitivity":
            plant.parameter_sensitivity()
            return None
        found = plant.availability(40 * YEAR, mc_samples=count, seed=1, **options)
        return float(1 - found.system_uptime / (count * 40 * YEAR))

    for line in sys.stdin:
        print(json.dumps(timed(lambda line=line: work(int(line)))), flush=True)


@contextlib.contextmanager
def peer(python: str, scenario: str, cores: int) -> Iterator[Callable[[int], tuple[Any, float]]]:
    command = [python, __file__, scenario, str(cores)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:

        def ask(stories: int) -> tuple[Any, float]:
            print(stories, file=process.stdin, flush=True)
            return tuple(json.loads(process.stdout.readline() or sys.exit("RePyability gave no answer")))

        yield ask


if __name__ == "__main__":
    serve(sys.argv[1], int(sys.argv[2]))
