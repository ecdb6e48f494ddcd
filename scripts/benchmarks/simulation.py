"""The simulation's rows: beside RePyability and a scalar loop, with more stories and parts, and on rare failures."""

import json
import math
import os
import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from measuring import CASES, HERE, Row, agree, by_turns, has_avx512, output, peak_megabytes, rough, timed
from plant_in_repyability import peer

import jaxrel
from jaxrel import runtime

PLANT = jaxrel.load(CASES / "benchmark.yaml")


def compiled(model: jaxrel.Model, stories: int, **keys: Any) -> tuple[Callable[[], tuple[Any, float]], float]:
    """A timed run of plain stories that gives the mean unavailability, and the seconds of compiling it."""
    keys |= {"control_variates": False}
    _, compiling = timed(lambda: jaxrel.simulate(model, stories=2, **keys))
    return lambda: timed(lambda: jaxrel.simulate(model, stories=stories, **keys).mean.unavailability), compiling


def _beside_repyability(options: Namespace, scenario: str | None, target: float) -> Row:
    ours, compiling = compiled(PLANT.scenario(scenario) if scenario else PLANT, options.stories)
    count = min(options.stories // 20, 100_000)
    with peer(options.peer, scenario or "base", runtime.cores()) as simulate:
        _, their_compiling = simulate(1000)
        (found, seconds), (other, their_seconds) = by_turns(ours, lambda: simulate(count))
    agree(found.value, other, 4 * found.stderr * math.sqrt(1 + options.stories / count))
    speed, theirs = options.stories / seconds, count / their_seconds
    return Row(
        f"Its scenario `{scenario}`" if scenario else "`benchmark.yaml`, default measures",
        f"{rough(speed)} stories/s (compiling {compiling:.0f} s)",
        f"RePyability: {rough(theirs)} (first call {their_compiling:.0f} s)",
        speed / theirs,
        at_least=target,
    )


def plant(options: Namespace) -> Iterator[Row]:
    yield _beside_repyability(options, None, 20 if has_avx512() is False else 30)


def scenarios(options: Namespace) -> Iterator[Row]:
    return (_beside_repyability(options, scenario, 14 if has_avx512() is False else 20) for scenario in PLANT.scenarios)


def scalar_loop(options: Namespace) -> Iterator[Row]:
    ours, compiling = compiled(PLANT, options.stories, measures="mean.unavailability", points=0)
    with tempfile.TemporaryDirectory() as folder:
        program = Path(folder, "plant")
        output(os.environ.get("CC", "cc"), "-O3", "-march=native", "-fopenmp", HERE / "plant.c", "-lm", "-o", program)

        def theirs() -> tuple[list[float], float]:
            seconds, *estimate = map(float, output(program, options.stories).split())
            return estimate, seconds

        (found, seconds), ((mean, stderr), their_seconds) = by_turns(ours, theirs)
    agree(found.value, mean, 4 * math.hypot(found.stderr, stderr))
    yield Row(
        "Mean unavailability alone",
        f"{rough(options.stories / seconds)} stories/s (compiling {compiling:.0f} s)",
        f"Scalar C for this one model: {rough(options.stories / their_seconds)}",
        their_seconds / seconds,
        at_least=1,
    )


def more_stories(options: Namespace) -> Iterator[Row]:
    few, many = options.stories // 2, options.stories * 5
    (_, short), (_, long) = by_turns(compiled(PLANT, few)[0], compiled(PLANT, many)[0], rounds=3)
    yield Row("Ten times the stories: time", f"{long:.1f} s", f"{short:.2f} s", long / short, at_most=11)
    small, large = (json.loads(output(sys.executable, __file__, count)) for count in (few, many))
    yield Row("Ten times the stories: peak memory", f"{large:.0f} MB", f"{small:.0f} MB", large / small, at_most=1.15)


def _copies(count: int) -> jaxrel.Model:
    """That many plants in series: as many times the parts, and the events."""
    plant = {key: value for key, value in PLANT.to_dict().items() if key in ("types", "components", "system")}
    components = {"plants": {"type": "plant", "count": count}}
    return jaxrel.Model(mission="40 yr", types={"plant": plant}, components=components, system={"series": ["plants"]})


def _is_exact(found: Any, model: jaxrel.Model) -> float:
    exact = float(jaxrel.solve(model).mean.unavailability)
    agree(found.value, exact, 4 * found.stderr)
    return exact


def more_parts(options: Namespace) -> Iterator[Row]:
    counts = options.stories // 2, options.stories // 40
    (one, first), (ten, second) = compiled(_copies(1), counts[0]), compiled(_copies(10), counts[1])
    (_, one_seconds), (found, ten_seconds) = by_turns(one, ten)
    _is_exact(found, _copies(10))
    small, large = counts[0] / one_seconds, counts[1] / ten_seconds
    yield Row(
        "280 parts against 28: an event", f"{rough(large)} stories/s", f"{rough(small)}", small / large / 10, at_most=3
    )
    yield Row("280 parts against 28: compiling", f"{second:.1f} s", f"{first:.1f} s", second / first, at_most=10)
    run, third = compiled(model := _copies(72).set({"mission": 4}), 4096)
    found, seconds = run()
    _is_exact(found, model)
    ours = f"{third:.1f} s, then {rough(4096 / seconds)} stories/s of 4 yr"
    yield Row("2,016 parts against 28: compiling", ours, f"{first:.1f} s", third / first, at_most=72)


def rare_failures(_: Namespace) -> Iterator[Row]:
    model = jaxrel.load(CASES / "rare.yaml")
    found = jaxrel.simulate(model, stories=10**6).mean.unavailability
    exact, work = _is_exact(found, model), "`rare.yaml`, a million stories: relative standard error"
    yield Row(
        work, f"{found.value:.4g}", f"Exact: {exact:.4g}", found.stderr / exact, at_most=0.05, unit="of the value"
    )


def on_an_a100(_: Namespace) -> Iterator[Row]:
    steps = json.loads(output(HERE.parent / "a100", "--steps", stderr=subprocess.DEVNULL))
    for work, (launches, moved, count, bound) in zip(("`benchmark.yaml`", "`fleet.yaml`"), steps, strict=True):
        ours = f"{launches} launches and {moved:.0f} bytes an event; {count} events a block"
        yield Row(f"{work}, compiled for an A100 and not run", ours, "Its 2,039 GB/s", bound, unit="stories/s at most")


if __name__ == "__main__":  # A process of its own for each peak of memory.
    jaxrel.simulate(PLANT, stories=int(sys.argv[1]))
    print(peak_megabytes())
