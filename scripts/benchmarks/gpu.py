"""Checks a GPU against known values, and prints its speeds beside those of the same machine's CPU.

Usage: python scripts/benchmarks/gpu.py [--device gpu] [--small]

It needs a C compiler and no network, and ends within eight minutes. Each measurement is a process of its own, which
is ended when its time is up. The exit status is 1 if a value is wrong or a measurement is missing.
"""

import argparse
import csv
import json
import math
import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

from measuring import CASES, rough, timed

SECONDS = 465  # For all measurements together.
STANDARD_ERRORS = 4
IN_C = "scalar C"
INTERVALS = ["maintenance.a2.every", "maintenance.g2.every"]
MACHINES_IF_SMALL, SPARE_MACHINES = 8, 3


class Check(NamedTuple):
    name: str
    value: float
    known: float
    tolerance: float

    @property
    def holds(self) -> bool:
        return abs(self.value - self.known) <= self.tolerance


class Measured(NamedTuple):
    device: str
    speed: float  # Without compiling.
    checks: list[Check]


def known(folder: str, model: str, key: str) -> tuple[float, float]:
    """Returns a reference value of the tests, and its own standard error."""
    with (CASES / folder / "expected.csv").open(encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if f" {model} " in row["arguments"] and row["key"] == key]
    return float(rows[0]["value"]), float(rows[0].get("error") or 0)


def against(name: str, estimate, reference: tuple[float, float]) -> Check:
    tolerance = STANDARD_ERRORS * math.hypot(estimate.stderr, reference[1])
    return Check(name, float(estimate.value), reference[0], tolerance)


def stories(folder: str, file: str, name: str, device: str, is_small: bool) -> Measured:
    """Simulates for a set time, which is counted from the end of the first chunk."""
    import jaxrel

    calls = []

    def stop_in_time(done: int, _: int) -> None:
        calls.append((done, time.perf_counter()))
        if calls[-1][1] - calls[0][1] > (0.2 if is_small else 8):
            raise KeyboardInterrupt

    model = jaxrel.load(CASES / folder / file)
    keys = {"points": 0, "progress": stop_in_time, "device": device, "control_variates": False}  # As in the C loops.
    result = jaxrel.simulate(model, measures=name, stories=10**8, **keys)
    (first, start), (last, end) = calls[0], calls[-1]
    check = against(name, result[name], known(folder, file, f"measures > {name}"))
    return Measured(result.device, (last - first) / (end - start), [check])


def in_c(loop, name: str, reference: tuple[float, float]) -> Measured:
    with loop as run:
        estimate, seconds_a_story = run()
    return Measured(f"{IN_C}, one core", 1 / seconds_a_story, [against(name, estimate, reference)])


def fleet(device: str, is_small: bool) -> Measured:
    name = "mean.cost_rate"
    if device != IN_C:
        return stories("simulated", "fleet.yaml", name, device, is_small)
    import loops

    count = 5000 if is_small else 50_000
    reference = known("simulated", "fleet.yaml", f"measures > {name}")
    return in_c(loops.in_c("fleet.c", loops.fleet_numbers(count), count), name, reference)


def wind_farm(device: str, is_small: bool) -> Measured:
    name = "mean.production"
    if device != IN_C:
        return stories("plants", "wind-farm.yaml", name, device, is_small)
    import plants

    import jaxrel

    loop = plants.farm_in_c(jaxrel.load(plants.FARM), 200 if is_small else 1000)
    return in_c(loop, name, known("plants", "wind-farm.yaml", f"measures > {name}"))


def gradient(device: str, is_small: bool) -> Measured:
    import jaxrel
    from jaxrel.cli.common.compile_time import CompileTime

    model, count, compiling = jaxrel.load(CASES / "simulated/fleet.yaml"), 2**12 if is_small else 2**17, CompileTime()
    with compiling.watching(None):
        result, seconds = timed(
            lambda: jaxrel.sensitivity(model, "steady.cost_rate", wrt=INTERVALS, stories=count, device=device)
        )
    references = {path: known("simulated", "fleet.yaml", f"parameters > {path} > derivative") for path in INTERVALS}
    checks = [against(path, result[path].derivative, reference) for path, reference in references.items()]
    return Measured(result.device, count / (seconds - compiling.spent(time.monotonic())), checks)


def by_dense_solve(machines: list[dict[str, str]]) -> float:
    """Returns the unavailability of a workshop whose one crew repairs the first of the machines that are down."""
    import numpy as np

    states = np.arange(2 ** len(machines))
    rates = np.zeros((len(states), len(states)))
    for place, machine in enumerate(machines):
        works, is_served = states[states >> place & 1 == 0], states[states % (2 << place) == 1 << place]
        rates[works, works + (1 << place)] = float(machine["failure"].split()[0]) / 8760
        rates[is_served, is_served - (1 << place)] = 1 / float(machine["repair"].split()[0])
    balance = (rates - np.diag(rates.sum(1))).T
    balance[0] = 1
    probabilities = np.linalg.solve(balance, states == 0)
    return float(sum(probabilities[state] for state in states.tolist() if state.bit_count() > SPARE_MACHINES))


def chain(device: str, is_small: bool) -> Measured:
    from ruamel.yaml import YAML

    import jaxrel

    name, document = "steady.unavailability", YAML(typ="safe").load(CASES / "workshop.yaml")
    reference, _ = known("", "workshop.yaml", f"measures > {name}")
    if is_small:
        machines = document["components"] = dict(list(document["components"].items())[:MACHINES_IF_SMALL])
        document["crews"]["shop"]["serves"] = list(machines)
        document["system"] = {"k_of_n": {"k": len(machines) - SPARE_MACHINES, "of": list(machines)}}
        reference = by_dense_solve(list(machines.values()))
    model = jaxrel.load(document)
    for _ in range(2):  # The first also builds the chain, and compiles.
        result, seconds = timed(lambda: jaxrel.run(model, method="exact", measures=name, points=0, device=device))
    return Measured(result.device, 1 / seconds, [Check(name, result[name].value, reference, 1e-7 * reference)])


class Case(NamedTuple):
    measure: Callable[[str, bool], Measured]
    unit: str
    has_c_loop: bool


WORK = {
    "fleet": Case(fleet, "stories", True),
    "wind farm": Case(wind_farm, "stories", True),
    "large chain": Case(chain, "solves", False),
    "gradient": Case(gradient, "stories", False),
}


def in_own_process(work: str, device: str, is_small: bool, seconds: float) -> Measured | str:
    """Returns the measurement, or why there is none."""
    command = [sys.executable, __file__, "--only", work, "--device", device, *["--small"] * is_small]
    environment = os.environ | ({"JAX_PLATFORMS": "cpu"} if device in ("cpu", IN_C) else {})
    try:
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=seconds)
    except subprocess.TimeoutExpired:
        return f"it did not end within {seconds:.0f} s"
    if done.returncode:
        return done.stderr.strip().rpartition("\n")[2] or f"it ended with the status {done.returncode}"
    described, speed, checks = json.loads(done.stdout.splitlines()[-1])
    return Measured(described, speed, [Check(*check) for check in checks])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", default="gpu", help="as for 'jaxrel run'; the default is gpu")
    parser.add_argument("--small", action="store_true", help="only enough work to show that all of it runs")
    parser.add_argument("--only", choices=WORK, help="one measurement on that device, as JSON")
    options = parser.parse_args()
    if options.only:
        print(json.dumps(WORK[options.only].measure(options.device, options.small)))
        return 0
    devices = list(dict.fromkeys(["cpu", options.device]))
    left = [(work, device) for work, case in WORK.items() for device in [*devices, *[IN_C] * case.has_c_loop]]
    deadline, on_cpu, is_sound = time.monotonic() + SECONDS, {}, True
    print("| Work | On | A second | Times the CPU | Checks |\n|---|---|---|---|---|")
    for place, (work, device) in enumerate(left):
        # One may take three times its share, but cannot use up the time of all that follow.
        seconds = max(deadline - time.monotonic(), 0) * min(3 / (len(left) - place + 1), 1)
        measured = in_own_process(work, device, options.small, seconds)
        if isinstance(measured, str):
            print(f"| {work} | {device} | | | MISSING: {measured} |", flush=True)
            is_sound = False
            continue
        if device == "cpu":
            on_cpu[work] = measured.speed
        ratio = rough(measured.speed / on_cpu[work]) if work in on_cpu else ""
        checks = "; ".join(
            f"{check.name} {check.value:.7g} {'agrees with' if check.holds else 'DIFFERS from'} {check.known:.7g}"
            for check in measured.checks
        )
        print(
            f"| {work} | {measured.device} | {rough(measured.speed)} {WORK[work].unit} | {ratio} | {checks} |",
            flush=True,
        )
        is_sound &= all(check.holds for check in measured.checks)
    return 0 if is_sound else 1


if __name__ == "__main__":
    sys.exit(main())
