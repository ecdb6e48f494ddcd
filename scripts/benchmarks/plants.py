"""Plants of a real size, for each CPU second: a wind farm beside a scalar C loop, and a gas plant beside a release."""

import contextlib
import io
import math
import os
import resource
import subprocess
import sys
import tarfile
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from loops import COST, Timed, beside, in_hours, ours
from measuring import CASES, HERE, Row, agree, by_turns, output, rough

import jaxrel
from jaxrel.results import Estimate

FARM, GAS_PLANT = (CASES / f"plants/{name}.yaml" for name in ("wind-farm", "gas-plant"))
NAMES = ["mean.production", COST]
RELEASE = "9bf4dca"  # The last whose kernel passed over all parts at each event.


def farm_numbers(model: jaxrel.Model, stories: int) -> list[float]:
    """Returns the input of farm.c, for a farm whose one task is a staggered yearly service."""
    system, given = model.system, in_hours(model)
    (service,), modes = system.policies, next(iter(system.modes.values()))
    years = round(given["mission"] / 8760)
    minutes = np.arange((years + 1) * 8760) % 168 * 60

    def job(rate: float, hours: float, delay: float, cost: float, crew: int) -> list[float]:
        on_duty = sum((start <= minutes) & (minutes < end) for start, end in system.crews[crew].shifts or [(0, 1e9)])
        return [rate, hours, delay, cost, *(1 * (np.arange(len(system.crews)) == crew)), *on_duty]

    numbers = [len(system.modes), len(modes), len(system.crews), len(minutes), years, 0, 1, 0, stories, 0]
    for crew in system.crews:
        numbers += [crew.size, 0, 0, 0, 0, 0]
    for mode in modes:
        keys = "failure", "repair.fixed", "repair_delay", "repair_cost"
        crew = next(number for number, crew in enumerate(system.crews) if mode in crew.parts)
        numbers += job(*(given.get(f"{system.parts[mode].path}.{key}", 0.0) for key in keys), crew)
    ((crew, _),) = service.needs
    duration, cost = (given[f"maintenance.{service.name}.{key}"] for key in ("duration", "cost"))
    numbers += job(0, duration, 0, cost, crew)
    return numbers + [1] * len(minutes)


@contextlib.contextmanager
def farm_in_c(model: jaxrel.Model, stories: int) -> Iterator[Timed]:
    """The time that the program takes to read its input is left out."""

    def with_seconds(numbers: str) -> tuple[str, float]:
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        return output(program, input=numbers), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before

    def run() -> tuple[Estimate, float]:
        (_, reading), (rows, seconds) = map(with_seconds, inputs)
        production = np.loadtxt(io.StringIO(rows))[:, 1]
        return Estimate(production.mean(), stderr=production.std() / math.sqrt(stories)), (seconds - reading) / stories

    inputs = [" ".join(map(str, farm_numbers(model, count))) for count in (0, stories)]
    with tempfile.TemporaryDirectory() as folder:
        output(os.environ.get("CC", "cc"), "-O2", HERE / "farm.c", "-lm", "-o", program := Path(folder, "farm"))
        yield run


def wind_farm(options: Namespace) -> Iterator[Row]:
    model, stories = jaxrel.load(FARM), options.stories // 2000
    with farm_in_c(model, stories) as theirs:
        yield beside("`wind-farm.yaml`, production and cost", ours(model, NAMES, stories), theirs, 0.25)


def larger_farm(options: Namespace) -> Iterator[Row]:
    small = jaxrel.load(FARM)
    crews = {f"crews.{crew.name}.size": 10 * crew.size for crew in small.system.crews}
    large, stories = small.set({"components.turbine.count": 800} | crews), options.stories // 2000
    (one, few), (ten, many) = by_turns(ours(small, NAMES[::-1], stories), ours(large, NAMES[::-1], stories // 10))
    agree(ten.value, 10 * one.value, 0.02 * ten.value)  # Larger crews leave turbines less time at rest.
    speeds = f"{rough(1 / many)} stories a CPU second", rough(1 / few)
    yield Row("Ten times the farm, with ten times the crews: an event", *speeds, many / few / 10, at_most=3)


def gas_plant(options: Namespace) -> Iterator[Row]:
    archive = subprocess.run(["git", "archive", RELEASE, "jaxrel"], cwd=HERE.parents[1], capture_output=True)
    if archive.returncode:
        print(f"gas-plant.yaml is left out: git does not have the release {RELEASE}", file=sys.stderr)
        return
    stories = options.stories // 1000
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen(
            [sys.executable, __file__, str(stories)], env=os.environ | {"PYTHONPATH": folder}, **pipes
        ) as release:

            def theirs() -> tuple[Estimate, float]:
                print(file=release.stdin, flush=True)
                value, stderr, seconds = map(float, release.stdout.readline().split())
                return Estimate(value, stderr=stderr), seconds

            own = ours(jaxrel.load(GAS_PLANT), NAMES, stories)
            yield beside("`gas-plant.yaml`, production and cost", own, theirs, 5, peer=f"The release {RELEASE}")


if __name__ == "__main__":  # The release's side of `gas_plant`: a timed run for each line that it reads.
    timed = ours(jaxrel.load(GAS_PLANT), NAMES, int(sys.argv[1]))
    for _ in sys.stdin:
        found, seconds = timed()
        print(found.value, found.stderr, seconds, flush=True)
