"""The peer's side of `simulation.py`: `benchmark.yaml` as a RePyability diagram. Prints one JSON object.

Usage: python plant_in_repyability.py SCENARIO STORIES CORES
"""

import json
import sys
import time

import repyability
import surpyval

YEAR = 8760.0
KINDS = {
    "breaker": (0.0096, 8),
    "transformer": (0.015, 1200),
    "bus": (0.002, 24),
    "turbine": (0.5, 100),
    "tower": (0.1, 24),
}


def diagram(scenario):
    kinds, edges = {}, []

    def follow(before, *lines):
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


def timed(work):
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def main(scenario, stories, cores):
    plant = diagram(scenario)
    if scenario == "sensitivity":
        plant.parameter_sensitivity()
        return {"seconds": min(timed(plant.parameter_sensitivity)[1] for _ in range(5))}

    def simulate(count):
        options = {"curve_points": 100, "control_variate": False, "conditional": False}
        return plant.availability(40 * YEAR, mc_samples=count, engine="numba", n_jobs=cores, seed=1, **options)

    _, compiling = timed(lambda: simulate(1000))
    found, seconds = min((timed(lambda: simulate(stories)) for _ in range(3)), key=lambda pair: pair[1])
    unavailability = 1 - found.system_uptime / (stories * 40 * YEAR)
    return {"compiling": compiling, "seconds": seconds, "unavailability": float(unavailability)}


if __name__ == "__main__":
    print(json.dumps(main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3])) | {"version": repyability.__version__}))
