"""Plants with wear, crews, visits and stores, for each CPU second: beside scalar C loops, and as they grow."""

import contextlib
import math
import os
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
from measuring import CASES, HERE, Row, agree, by_turns, has_avx512, output, rough

import jaxrel
from jaxrel.results import Estimate

FLEET = jaxrel.load(CASES / "simulated/fleet.yaml")
COST = "mean.cost_rate"
ADEQUACY = ("mean.eens", "mean.lole", "mean.failure_frequency")

Timed = Callable[[], tuple[Estimate, float]]  # An answer, and the CPU seconds for each story.


def compiled(estimate: Callable[[], Estimate], stories: int) -> Timed:
    def run() -> tuple[Estimate, float]:
        start = time.process_time()
        return estimate(), (time.process_time() - start) / stories

    run()
    return run


def simulated(model: jaxrel.Model, names: Sequence[str], stories: int, **keys: bool) -> Timed:
    return compiled(
        lambda: jaxrel.simulate(model, measures=names, stories=stories, points=0, **keys)[names[0]], stories
    )


def ours(model: jaxrel.Model, names: Sequence[str], stories: int) -> Timed:
    """The stories are plain ones, like the peer's."""
    return simulated(model, names, stories, control_variates=False)


@contextlib.contextmanager
def in_c(source: str, numbers: Sequence[float], stories: int) -> Iterator[Timed]:
    """The program reads the numbers, and prints its seconds, a mean and its standard error."""
    with tempfile.TemporaryDirectory() as folder:
        program, isa = Path(folder, "loop"), ["-march=native"] + ["-mno-avx512f"] * (has_avx512() is False)
        output(os.environ.get("CC", "cc"), "-O3", *isa, HERE / source, "-lm", "-o", program)

        def run() -> tuple[Estimate, float]:
            seconds, mean, stderr = map(float, output(program, input=" ".join(map(str, numbers))).split())
            return Estimate(mean, stderr=stderr), seconds / stories

        yield run


def beside(work: str, own: Timed, theirs: Timed, at_least: float, bias: float = 0.0, peer: str = "Scalar C") -> Row:
    (found, seconds), (other, their_seconds) = by_turns(own, theirs)
    agree(found.value, other.value, 4 * math.hypot(found.stderr, other.stderr) + bias * found.value)
    speeds = f"{rough(1 / seconds)} stories a CPU second", f"{peer}: {rough(1 / their_seconds)}"
    return Row(work, *speeds, their_seconds / seconds, at_least=at_least)


def in_hours(model: jaxrel.Model) -> dict[str, float]:
    return {path: float(value) * model.number(path).unit.scale for path, value in model.parameters.items()}


def fleet_numbers(stories: int) -> list[float]:
    given, names = in_hours(FLEET), [part.name for part in FLEET.system.parts]
    numbers = [len(names), 1, given["costs.downtime"], given["mission"] / 8760, stories]
    for name in names:
        keys = "failure.weibull.shape", "failure.weibull.scale", "repair", "repair_cost"
        numbers += [given[f"types.{name[0]}.{key}"] for key in keys]
        numbers += [given[f"maintenance.{name}.{key}"] for key in ("every", "duration", "cost")]
    return numbers


def fleet(options: Namespace) -> Iterator[Row]:
    stories = options.stories // 16
    with in_c("fleet.c", fleet_numbers(stories), stories) as theirs:
        target = 1 if has_avx512() is False else 1.5
        yield beside("`fleet.yaml`, mean cost rate", ours(FLEET, [COST], stories), theirs, target)


def fleets(count: int) -> jaxrel.Model:
    """That many fleets in series, each with its crew."""
    study = {key: item for key, item in FLEET.to_dict().items() if key in ("mission", "costs")}
    plant = {key: item for key, item in FLEET.to_dict().items() if key not in (*study, "jaxrel", "name", "scenarios")}
    return jaxrel.Model(components={"fleets": plant | {"count": count}}, system={"series": ["fleets"]}, **study)


def larger_fleet(options: Namespace) -> Iterator[Row]:
    runs = (ours(fleets(count), ["mean.repair_cost"], options.stories // 16 // count) for count in (1, 10))
    (one, small), (ten, large) = by_turns(*runs)
    agree(ten.value, 10 * one.value, 4 * math.hypot(ten.stderr, 10 * one.stderr))
    speeds = f"{rough(1 / large)} stories a CPU second", rough(1 / small)
    yield Row("Ten times the fleet, with ten crews: an event", *speeds, large / small / 10, at_most=2)


def visited(parts: str) -> jaxrel.Model:
    visits = {"of": parts, "every": "1 month", "inspection_cost": 10}
    return jaxrel.load(CASES / "benchmark.yaml").set({"maintenance": {"round": visits}})


def visits(options: Namespace) -> Iterator[Row]:
    names = ["mean.unavailability", COST]
    runs = (ours(visited(parts), names, options.stories // 32) for parts in ("all", "tower"))
    (to_all, many), (to_one, few) = by_turns(*runs)
    agree(to_all.value, to_one.value, 4 * math.hypot(to_all.stderr, to_one.stderr))
    speeds = f"{rough(1 / many)} stories a CPU second", f"To one: {rough(1 / few)}"
    yield Row("`benchmark.yaml` with a monthly visit to all 28 parts: the cost", *speeds, many / few, at_most=2)


def converter(is_coupled: bool, has_spares: bool) -> jaxrel.Model:
    """Each repair costs 1, so the cost counts the failures."""
    module = {"count": 20, "failure": {"weibull": {"shape": 2, "scale": "3 yr"}}, "repair": "10 d", "repair_cost": 1}
    module["stress"] = {"doubling": {"every": "15 K", "reference": "60 C"}}
    module["heating"] = [{"by": "20 K", "load_exponent": 1}, *[{"by": "10 K", "while": {"down": "fan"}}] * is_coupled]
    bank = {"k_of_n": {"k": 17, "of": ["modules"]}, "shares_load": is_coupled}
    return jaxrel.Model(
        mission="20 yr",
        environment={"temperature": "40 C", "load": 1.0},
        components={"modules": module, "fan": {"failure": "1 yr", "repair": "5 d", "repair_cost": 1}},
        system={"series": [bank, "fan"]},
        **{"spares": {"stock": {"stock": 3, "serves": "modules", "lead_time": "30 d"}}} if has_spares else {},
    )


def coupling(options: Namespace) -> Iterator[Row]:
    works = "20 wearing modules with spares, sharing load and heat", "The same without spares"
    for has_spares, work in zip((True, False), works, strict=True):
        models = (converter(is_coupled, has_spares) for is_coupled in (True, False))
        runs = by_turns(*(ours(model, ["mean.repair_cost"], options.stories // 100) for model in models))
        coupled, apart = (seconds / (20 * failures.value) for failures, seconds in runs)
        speeds = f"{rough(1 / coupled)} failures a CPU second", f"Uncoupled: {rough(1 / apart)}"
        yield Row(f"{work}: an event", *speeds, coupled / apart, at_most=2)


def adequacy_model(data: str) -> jaxrel.Model:
    """With ten strings of turbines, a made-up wind and a battery."""
    draw, speeds = np.random.default_rng(0), np.zeros((8736, 2))
    for hour in range(1, len(speeds)):
        speeds[hour] = 0.97 * speeds[hour - 1] + math.sqrt(1 - 0.97**2) * draw.normal(size=2)
    shares = np.clip((6 * np.hypot(*speeds.T) - 3) / 9, 0, 1) ** 2
    text = (CASES / "rts79.yaml").read_text(encoding="utf-8").replace("../data", Path(data).resolve().as_posix())
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "rts79.yaml")).write_text(text, encoding="utf-8")
        model = jaxrel.load(file)
        wind = {"count": 10, "capacity": "30 MW", "failure": "1900 h", "repair": "80 h", "output": {"values": shares}}
        battery = {"size": "400 MWh", "rate": "100 MW", "efficiency": 0.85}
        system = {"sum": [*model.to_dict()["system"]["sum"], "wind"]}
        return model.set({"components.wind": wind, "system": system, "storage": {"battery": battery}})


def adequacy(options: Namespace) -> Iterator[Row]:
    if not (data := os.environ.get("JAXREL_REFERENCE_DATA")):
        print("rts79.yaml is left out: JAXREL_REFERENCE_DATA names no folder with its load", file=sys.stderr)
        return
    model, stories = adequacy_model(data), options.stories // 40
    given, inputs, units = in_hours(model), model.inputs(), [part.path for part in model.system.parts]
    numbers = [len(units), 8736, stories, *(given[f"storage.battery.{key}"] for key in ("size", "rate", "efficiency"))]
    for path in units:
        capacities = [given[f"{path}.capacity"], 0][:: -1 if path.endswith("wind") else 1]
        numbers += [*capacities, given[f"{path}.failure"], given[f"{path}.repair"]]
    numbers += np.column_stack([inputs.load * model.system.rating, *inputs.outputs]).ravel().tolist()
    with in_c("adequacy.c", numbers, stories) as theirs:
        # The loop rounds each outage to whole hours.
        work = "`rts79.yaml` with wind and a store: years of LOLE, EENS and frequency"
        yield beside(work, ours(model, ADEQUACY, stories), theirs, 1, bias=0.02)
