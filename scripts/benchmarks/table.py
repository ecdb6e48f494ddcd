"""Measures jaxrel beside its peers, checks that the answers agree, and writes the table of docs/benchmarks.md.

Use an idle machine. Named ROWS are only printed. JAX's default device is used, so a GPU if there is one.
"""

import argparse
import json
import platform
import re
import sys
from pathlib import Path

import chains
import exact
import first_answer
import jax
import loops
import plants
import precision
import simulation
import trees
from measuring import HERE, has_avx512, output

import jaxrel
from jaxrel import runtime
from jaxrel.writing import write_atomically

PAGE = HERE.parents[1] / "docs/benchmarks.md"
MARK = "<!-- scripts/benchmark -->\n"  # Before and after what is rewritten.
ROWS = {
    rows.__name__: rows
    for rows in (
        plants.wind_farm,
        plants.larger_farm,
        plants.iea_26,
        plants.gas_plant,
        loops.fleet,
        precision.fleet_cost,
        precision.plant_downtime,
        precision.fleet_derivatives,
        precision.large_fleet_optimum,
        simulation.plant,
        simulation.scenarios,
        loops.visits,
        loops.larger_fleet,
        loops.coupling,
        loops.adequacy,
        simulation.scalar_loop,
        simulation.more_stories,
        simulation.more_parts,
        simulation.rare_failures,
        chains.workshop,
        exact.derivatives,
        exact.start_up,
        first_answer.first_answer,
        trees.aralia,
        simulation.on_an_a100,
    )
}


def setting(peer: str) -> str:
    code = "import importlib.metadata as m, json, sys; print(json.dumps([m.version(name) for name in sys.argv[1:]]))"
    repyability, numba, storm = json.loads(output(peer, "-c", code, "repyability", "numba", "stormpy"))
    cpus = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.+)", cpus.read_text()) if cpus.exists() else None
    vectors = {True: " with AVX-512", False: " with AVX2 alone", None: ""}[has_avx512()]
    return (
        f"jaxrel {jaxrel.__version__}, JAX {jax.__version__}, Python {platform.python_version()}; "
        f"RePyability {repyability} with numba {numba}; stormpy {storm}.\n"
        f"{runtime.cores()} cores of {named[1] if named else platform.machine()}{vectors}, {platform.system()}. "
        f"JAX's devices: {jax.devices()[0].device_kind} x {jax.device_count()}.\n"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("rows", nargs="*", metavar="ROWS", help=", ".join(ROWS))
    parser.add_argument("--peer", default=sys.executable, help="an interpreter with repyability, numba and stormpy")
    parser.add_argument("--wombat", metavar="PYTHON", help="an interpreter with wombat; or else its row is left out")
    parser.add_argument("--stories", type=int, default=1_000_000, help="raise it on a GPU")
    options = parser.parse_args()
    if unknown := set(options.rows) - set(ROWS):
        parser.error(f"no such rows: {', '.join(unknown)}")
    lines = [
        setting(options.peer),
        "| Work | jaxrel | Against | Ratio, unless it has a unit |",
        "|---|---|---|---|",
    ]
    print(*lines, sep="\n", flush=True)
    for name in options.rows or ROWS:
        for row in ROWS[name](options):
            lines.append(row.for_manual())
            print(row, flush=True)
    if not options.rows:
        before, _, after = PAGE.read_text(encoding="utf-8").split(MARK)
        write_atomically(PAGE, MARK.join([before, "\n".join(["", *lines, "", ""]), after]))


if __name__ == "__main__":
    main()
