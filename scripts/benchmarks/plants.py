"""Plants of a real size, for each CPU second: wind farms beside C and WOMBAT, and a gas plant beside a release."""

import contextlib
import io
import json
import math
import os
import resource
import sys
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import release
from loops import COST, Timed, beside, in_hours, ours
from measuring import CASES, HERE, Row, agree, by_turns, output, rough

import jaxrel
from jaxrel.model.rules.jobs import repair_needs
from jaxrel.model.system import Crew, Needs
from jaxrel.results import Estimate

FARM = CASES / "plants/wind-farm.yaml"
IEA_26 = CASES / "operations/iea-26.yaml"
NAMES = ["mean.production", COST]


def farm_numbers(model: jaxrel.Model, stories: int) -> list[float]:
    """Returns the input of farm.c, for a farm whose one task is a staggered yearly service, under hourly weather."""
    system, given, document = model.system, in_hours(model), model.to_dict()
    (service,), modes = system.policies, next(iter(system.modes.values()))
    years = round(given["mission"] / 8760)
    hours = np.arange((years + 1) * 8760)
    series = zip(model.form.weather, model.inputs().series, strict=True)
    weather = {path.split(".")[1]: np.resize(values, len(hours)) for path, values in series}

    def at_work(crew: Crew) -> np.ndarray:
        minutes = hours % 168 * 60
        on_duty = np.any([(start <= minutes) & (minutes < end) for start, end in crew.shifts or [(0, math.inf)]], 0)
        limits = {name: given.get(f"crews.{crew.name}.only_while.at_most.{name}", math.inf) for name in weather}
        return np.all([on_duty, *(weather[name] <= most for name, most in limits.items())], 0)

    def job(rate: float, duration: float, delay: float, cost: float, needs: Needs) -> list[float]:
        members = [dict(needs).get(number, 0) for number in range(len(system.crews))]
        goes_on = np.all([hours >= 0, *(at_work(system.crews[number]) for number, _ in needs)], 0)
        return [rate, duration, delay, cost, *members, *goes_on.astype(int)]

    numbers = [len(system.modes), len(modes), len(system.crews), len(hours), years]
    numbers += [0, 1, int(service.waits_if_down), stories, 0]
    for crew in system.crews:
        keys = "cost", "charter.mobilisation", "charter.fee", "charter.stay"
        cost, *terms = (given.get(f"crews.{crew.name}.{key}", 0.0) for key in keys)
        numbers += [crew.size, cost, crew.charter.after if crew.charter else 0, *terms]
    for mode in modes:
        keys = "failure", "repair.fixed", "repair_delay", "repair_cost"
        figures = (given.get(f"{system.parts[mode].path}.{key}", 0.0) for key in keys)
        numbers += job(*figures, repair_needs(system).get(mode, ()))
    duration, cost = (given[f"maintenance.{service.name}.{key}"] for key in ("duration", "cost"))
    numbers += job(0, duration, 0, cost, service.needs)
    if not weather:
        return numbers + [1] * len(hours)
    points = document["components"]["turbine"]["output"]["curve"]
    speeds, powers = np.array([[float(text.split()[0]) for text in point] for point in points]).T
    return [*numbers, *np.interp(weather["wind"], speeds, powers / powers.max(), 0, 0)]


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


def iea_26(options: Namespace) -> Iterator[Row]:
    if not (data := os.environ.get("JAXREL_REFERENCE_DATA")):
        print("iea-26.yaml is left out: JAXREL_REFERENCE_DATA names no folder with its weather", file=sys.stderr)
        return
    text = IEA_26.read_text(encoding="utf-8").replace("../../data", Path(data).resolve().as_posix())
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, IEA_26.name)).write_text(text, encoding="utf-8")
        model, stories = jaxrel.load(file), options.stories // 8000
    own = ours(model, ["mean.production_availability", COST], stories)
    with farm_in_c(model, stories) as theirs:
        yield beside("`iea-26.yaml`, production and cost", own, theirs, 0.2)
    if not options.wombat:
        print("WOMBAT is left out: --wombat names no interpreter that has it", file=sys.stderr)
        return
    # Its case has the rest of the plant too, and other rules, so the answers are not compared.
    peer = json.loads(output(options.wombat, HERE / "farm_in_wombat.py").splitlines()[-1])
    ((_, seconds),) = by_turns(own)
    a_year = seconds / (in_hours(model)["mission"] / 8760)
    speeds = f"{rough(1 / a_year)} years a CPU second", f"WOMBAT {peer['version']}: {rough(1 / peer['seconds_a_year'])}"
    yield Row("The same, for each simulated year", *speeds, peer["seconds_a_year"] / a_year, at_least=1000)


def larger_farm(options: Namespace) -> Iterator[Row]:
    small = jaxrel.load(FARM)
    crews = {f"crews.{crew.name}.size": 10 * crew.size for crew in small.system.crews}
    large, stories = small.set({"components.turbine.count": 800} | crews), options.stories // 2000
    # With far fewer stories than a block has, setting the block up would count as events.
    runs = ours(small, NAMES[::-1], stories), ours(large, NAMES[::-1], stories // 2)
    (one, few), (ten, many) = by_turns(*runs, rounds=3)
    agree(ten.value, 10 * one.value, 0.02 * ten.value)  # Larger crews leave turbines less time at rest.
    speeds = f"{rough(1 / many)} stories a CPU second", rough(1 / few)
    yield Row("Ten times the farm, with ten times the crews: an event", *speeds, many / few / 10, at_most=3)


def gas_plant(options: Namespace) -> Iterator[Row]:
    stories = options.stories // 1000
    with release.running(release.gas_plant, stories) as theirs:
        if theirs:
            own = ours(jaxrel.load(release.GAS_PLANT), NAMES, stories)
            yield beside("`gas-plant.yaml`, production and cost", own, theirs, 5, peer=release.NAME)
