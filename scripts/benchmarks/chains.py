"""A Markov chain of a million states, beside the Storm model checker: twenty unlike machines and one priority crew.

Usage: python scripts/benchmarks/chains.py [--storm PYTHON] [--machines N]

PYTHON, or else the variable STORM_PYTHON, is an interpreter that has stormpy. Times are processor seconds.
"""

import argparse
import json
import math
import os
import platform
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

WORKSHOP = Path(__file__).parents[2] / "tests/cases/workshop.yaml"
SPARE = 3  # The system is down when more machines than this are.


def timed(work):
    start = time.process_time()
    return work(), time.process_time() - start


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def document(machines):
    from ruamel.yaml import YAML

    whole = YAML(typ="safe").load(WORKSHOP)
    names = whole["crews"]["shop"]["serves"] = whole["crews"]["shop"]["serves"][:machines]
    whole["components"] = {name: whole["components"][name] for name in names}
    return whole | {"system": {"k_of_n": {"k": len(names) - SPARE, "of": names}}}


def prism_program(parts):
    names, lines = list(parts), ["ctmc", "module workshop"]
    lines += [f"{name} : [0..1] init 0;" for name in names]
    for place, (name, keys) in enumerate(parts.items()):
        failure, repair = float(keys["failure"].split()[0]) / 8760, 1 / float(keys["repair"].split()[0])
        first_in_line = "".join(f" & {other}=0" for other in names[:place])
        lines += [
            f"[] {name}=0 -> {failure!r} : ({name}'=1);",
            f"[] {name}=1{first_in_line} -> {repair!r} : ({name}'=0);",
        ]
    return "\n".join([*lines, "endmodule", f'label "down" = {"+".join(names)} > {SPARE};', ""])


def run_storm(file):
    import stormpy

    program = stormpy.parse_prism_program(file, prism_compatibility=True)
    properties = stormpy.parse_properties('LRA=? ["down"]', program)
    chain, build = timed(lambda: stormpy.build_model(program, properties))
    result, solve = timed(lambda: stormpy.model_checking(chain, properties[0]))
    value = float(result.get_value(chain.initial_states[0]))
    found = {"value": value, "build": build, "solve": solve, "memory": peak_gigabytes(), "states": chain.nr_states}
    print(json.dumps(found | {"version": stormpy.__version__}))


def storm_figures(python, parts):
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "workshop.prism")).write_text(prism_program(parts))
        done = subprocess.run([python, __file__, "--as-storm", file], stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def our_figures(whole):
    import jax

    import jaxrel
    from jaxrel.exact.plan import plan

    model = jaxrel.load(whole)
    found = {"build": timed(lambda: plan(model.system).solvers[0].chain.graph)[1]}

    def unavailability(values):
        return jaxrel.solve(model.with_values(values)).steady.unavailability

    def twice(function):
        runs = [timed(lambda: jax.block_until_ready(function(model.values))) for _ in range(2)]
        return runs[1][0], runs[1][1], runs[0][1] - runs[1][1], peak_gigabytes()

    value, found["solve"], found["compile"], found["memory"] = twice(unavailability)
    slopes, *found["gradient"] = twice(jax.grad(unavailability))
    # Speeding up everything alike changes nothing, so failures' and repair times' elasticities have equal sums.
    shares = dict(zip(model.parameters, (slopes * model.values).tolist(), strict=True))
    sums = [sum(share for path, share in shares.items() if path.endswith(key)) for key in ("failure", "repair")]
    if not math.isclose(*sums, rel_tol=1e-7):
        sys.exit(f"the derivatives are wrong: {sums}")
    print(f"jaxrel {jaxrel.__version__}, JAX {jax.__version__}, {platform.machine()}, {jax.devices()[0].device_kind}")
    return found | {"value": float(value)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--storm", default=os.environ.get("STORM_PYTHON"), metavar="PYTHON")
    parser.add_argument("--machines", type=int, default=20, choices=range(11, 21), metavar="N")
    parser.add_argument("--as-storm", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.as_storm:
        return run_storm(options.as_storm)
    whole = document(options.machines)
    # Storm goes first: a child process inherits its parent's peak memory.
    storm = storm_figures(options.storm, whole["components"]) if options.storm else None
    ours = our_figures(whole)
    rows = {"jaxrel": ours} | ({f"Storm {storm['version']}": storm} if storm else {})
    print(f"\n| {2**options.machines:,} states | Build (s) | Solve (s) | Peak memory (GB) | Unavailability |")
    print("|---|---|---|---|---|")
    for name, row in rows.items():
        print(f"| {name} | {row['build']:.1f} | {row['solve']:.1f} | {row['memory']:.2f} | {row['value']:.11g} |")
    seconds, compiling, memory = ours["gradient"]
    print(f"\nTracing and compiling the solve: {ours['compile']:.1f} s, and its gradient: {compiling:.1f} s.")
    print(f"All {2 * options.machines} derivatives: {seconds / ours['solve'] - 1:.1f} more solves, {memory:.2f} GB.")
    if not storm:
        return print("Storm was not run: give --storm.")
    # Storm's default solver stops at a change of 1e-6 a step, which bounds no error.
    if storm["states"] != 2**options.machines or not math.isclose(ours["value"], storm["value"], rel_tol=1e-4):
        sys.exit("the answers differ")
    theirs, own = (row["build"] + row["solve"] for row in (storm, ours))
    return print(
        f"Speed beside Storm: {theirs / own:.1f} times, or {theirs / (own + ours['compile']):.1f} with compiling."
    )


if __name__ == "__main__":
    main()
