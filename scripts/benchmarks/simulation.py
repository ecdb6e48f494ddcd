"""The simulation, derivatives and start-up time beside their peers. Prints the table of docs/benchmarks.md.

Usage: python scripts/benchmarks/simulation.py [--peer PYTHON] [--stories N] [ROWS ...]

PYTHON is an interpreter that has repyability and numba; by default this one. ROWS are names such as `plant` and
`start_up`; by default all. Times are the best of three on the wall clock, after compiling, so use an idle machine.
"""

import argparse
import json
import math
import os
import platform
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax

import jaxrel
from jaxrel import runtime

HERE = Path(__file__).parent
CASES = HERE.parents[1] / "tests/cases"
PLANT = jaxrel.load(CASES / "benchmark.yaml")


def timed(work, repeats=3):
    """The last result, and the least time."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        found = work()
        times.append(time.perf_counter() - start)
    return found, min(times)


def output(*command, **more):
    return subprocess.run(list(map(str, command)), check=True, capture_output=True, text=True, **more).stdout


def peer(options, scenario, stories=0):
    return json.loads(output(options.peer, HERE / "plant_in_repyability.py", scenario, stories, runtime.cores()))


def ours(model, stories, repeats=3, **keys):
    """The mean unavailability, stories a second, and the seconds of compiling."""
    _, compiling = timed(lambda: jaxrel.simulate(model, stories=2, **keys), 1)
    found, seconds = timed(lambda: jaxrel.simulate(model, stories=stories, **keys), repeats)
    return found.mean.unavailability, stories / seconds, compiling


def agree(first, second, stderr):
    if not abs(first - second) < 4 * stderr:
        sys.exit(f"the answers differ: {first} against {second}, with a standard error of {stderr}")


def row(work, mine, theirs, ratio, target, at_most=False):
    met = ratio <= target if at_most else ratio >= target
    goal = f"{'at most' if at_most else 'at least'} {target:g}"
    print(f"| {work} | {mine} | {theirs} | {ratio:.3g} | {goal} | {'met' if met else '**missed**'} |", flush=True)


def _beside_repyability(options, scenario, target):
    model = PLANT if scenario == "base" else PLANT.scenario(scenario)
    found, speed, compiling = ours(model, options.stories)
    count = options.stories // 10
    other = peer(options, scenario, count)
    agree(found.value, other["unavailability"], found.stderr * math.sqrt(11))
    theirs = count / other["seconds"]
    row(
        f"`benchmark.yaml`, {scenario}, default measures",
        f"{speed:,.0f} stories/s (compiling {compiling:.0f} s)",
        f"RePyability {other['version']}: {theirs:,.0f} (compiling {other['compiling']:.0f} s)",
        speed / theirs,
        target,
    )


def plant(options):
    _beside_repyability(options, "base", 15)


def scenarios(options):
    for scenario in PLANT.scenarios:
        _beside_repyability(options, scenario, 10)


def scalar_loop(options):
    found, speed, _ = ours(PLANT, options.stories, measures="mean.unavailability", points=0)
    with tempfile.TemporaryDirectory() as folder:
        program = Path(folder, "plant")
        output(os.environ.get("CC", "cc"), "-O3", "-march=native", "-fopenmp", HERE / "plant.c", "-lm", "-o", program)
        seconds, mean, stderr = min(list(map(float, output(program, options.stories).split())) for _ in range(3))
    agree(found.value, mean, math.hypot(found.stderr, stderr))
    theirs = options.stories / seconds
    row("Mean unavailability alone", f"{speed:,.0f} stories/s", f"Scalar C: {theirs:,.0f}", speed / theirs, 1)


def more_stories(options):
    script = (
        "import jaxrel, sys, time; model = jaxrel.load(sys.argv[1]); jaxrel.simulate(model, stories=2);"
        "start = time.perf_counter(); jaxrel.simulate(model, stories=int(sys.argv[2]));"
        # From Linux's own record: `getrusage` would count this process's memory too, from before the fork.
        "print(time.perf_counter() - start, int(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]) / 1024)"
    )
    counts = (options.stories // 2, options.stories * 5)
    few, many = (
        [*map(float, output(sys.executable, "-c", script, CASES / "benchmark.yaml", n).split())] for n in counts
    )
    row("Ten times the stories: time", f"{many[0]:.1f} s", f"{few[0]:.2f} s", many[0] / few[0], 11, True)
    row("Ten times the stories: peak memory", f"{many[1]:.0f} MB", f"{few[1]:.0f} MB", many[1] / few[1], 1.15, True)


def _copies(count):
    """That many plants in series: as many times the parts, and the events."""
    plant = {key: value for key, value in PLANT.to_dict().items() if key in ("types", "components", "system")}
    components = {"plants": {"type": "plant", "count": count}}
    return jaxrel.Model(mission="40 yr", types={"plant": plant}, components=components, system={"series": ["plants"]})


def more_parts(options):
    (_, small, first), (_, large, second) = ours(_copies(1), options.stories), ours(_copies(10), options.stories // 50)
    row("280 parts against 28: an event", f"{large:,.0f} stories/s", f"{small:,.0f}", small / large / 10, 3, True)
    row("280 parts against 28: compiling", f"{second:.1f} s", f"{first:.1f} s", second / first, 10, True)
    model = _copies(72).set({"mission": 4})
    found, speed, compiling = ours(model, 2048, repeats=1)
    agree(found.value, float(jaxrel.solve(model).mean.unavailability), found.stderr)
    row(
        "2,016 parts: compiling",
        f"{compiling:.0f} s, then {speed:,.0f} stories/s of 4 yr",
        f"{first:.1f} s",
        compiling / first,
        72,
        True,
    )


def rare_failures(options):
    model = jaxrel.load(CASES / "rare.yaml")
    found, exact = (
        jaxrel.simulate(model, stories=10**6).mean.unavailability,
        float(jaxrel.solve(model).mean.unavailability),
    )
    agree(found.value, exact, found.stderr)
    row(
        "`rare.yaml`, a million stories: relative error",
        f"{found.value:.4g}",
        f"Exact: {exact:.4g}",
        found.stderr / exact,
        0.05,
        True,
    )


def derivatives(options):
    def measure(model):
        return jaxrel.solve(model).steady.availability

    def seconds(function):
        compiled = jax.jit(function)
        return timed(lambda: [jax.block_until_ready(compiled(PLANT)) for _ in range(500)], 5)[1] / 500

    value, gradient = seconds(measure), seconds(jax.grad(measure))
    other = peer(options, "sensitivity")["seconds"]
    mine = f"{gradient * 1e6:.0f} µs"
    row("All derivatives against one evaluation", mine, f"{value * 1e6:.0f} µs", gradient / value, 4, True)
    row("All derivatives", mine, f"RePyability: {other * 1e3:.1f} ms", other / gradient, 20)


def start_up(options):
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"JAXREL_CACHE": folder}
        _, first = timed(lambda: output(sys.executable, "-m", "jaxrel", "run", "fc-mcr", env=environment), 1)
        _, second = timed(lambda: output(sys.executable, "-m", "jaxrel", "run", "fc-mcr", env=environment))
    _, bare = timed(lambda: output(sys.executable, "-c", "import jax"))
    row(
        "A second `jaxrel run fc-mcr`",
        f"{second:.2f} s (the first {first:.1f} s)",
        f"`import jax`: {bare:.2f} s",
        second / bare,
        4,
        True,
    )


ROWS = {
    f.__name__: f
    for f in (plant, scenarios, scalar_loop, more_stories, more_parts, rare_failures, derivatives, start_up)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("rows", nargs="*", metavar="ROWS", help=", ".join(ROWS))
    parser.add_argument("--peer", default=sys.executable)
    parser.add_argument("--stories", type=int, default=1_000_000)
    options = parser.parse_args()
    if unknown := set(options.rows) - set(ROWS):
        parser.error(f"no such rows: {', '.join(unknown)}")
    device = f"{jax.devices()[0].device_kind} x {jax.device_count()}, {platform.machine()}"
    print(f"jaxrel {jaxrel.__version__}, JAX {jax.__version__}, Python {platform.python_version()}, on {device}\n")
    print("| Work | jaxrel | Against | Ratio | Target | |\n|---|---|---|---|---|---|")
    for name in options.rows or ROWS:
        ROWS[name](options)
