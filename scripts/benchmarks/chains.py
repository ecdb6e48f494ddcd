"""A Markov chain of a million states beside the Storm model checker: twenty unlike machines and one priority crew.

Each side runs this file in a process of its own, which prints its figures as JSON.
"""

import json
import math
import sys
import tempfile
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from measuring import CASES, Row, agree, output, peak_megabytes, timed

WORKSHOP = CASES / "workshop.yaml"
SPARE = 3  # The system is down when more machines than this are.


def prism_program(parts: dict[str, Any]) -> str:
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


def by_storm(file: str) -> dict[str, float]:
    import stormpy

    program = stormpy.parse_prism_program(file, prism_compatibility=True)
    properties = stormpy.parse_properties('LRA=? ["down"]', program)
    chain, build = timed(lambda: stormpy.build_model(program, properties))
    result, solve = timed(lambda: stormpy.model_checking(chain, properties[0]))
    value = float(result.get_value(chain.initial_states[0]))
    return {"value": value, "build": build, "solve": solve, "memory": peak_megabytes(), "states": chain.nr_states}


def by_jaxrel() -> dict[str, Any]:
    import jax

    import jaxrel
    from jaxrel.exact.plan import plan

    model = jaxrel.load(WORKSHOP)
    _, build = timed(lambda: plan(model.system).solvers[0].chain.graph)

    def unavailability(values: Any) -> Any:
        return jaxrel.solve(model.with_values(values)).steady.unavailability

    def twice(function: Callable[[Any], Any]) -> tuple[Any, dict[str, float]]:
        (_, first), (found, second) = (timed(lambda: jax.block_until_ready(function(model.values))) for _ in range(2))
        return found, {"solve": second, "compile": first - second, "memory": peak_megabytes()}

    (value, figures), (slopes, gradient) = twice(unavailability), twice(jax.grad(unavailability))
    # Speeding up everything alike changes nothing, so failures' and repair times' elasticities have equal sums.
    shares = dict(zip(model.parameters, (slopes * model.values).tolist(), strict=True))
    failures, repairs = (math.fsum(shares[p] for p in shares if p.endswith(key)) for key in ("failure", "repair"))
    agree(failures, repairs, 1e-7 * repairs)
    return figures | {"value": float(value), "build": build, "gradient": gradient}


def workshop(options: Namespace) -> Iterator[Row]:
    from ruamel.yaml import YAML

    document = YAML(typ="safe").load(WORKSHOP)
    parts = {name: document["components"][name] for name in document["crews"]["shop"]["serves"]}
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "workshop.prism")).write_text(prism_program(parts))
        storm = json.loads(output(options.peer, __file__, file).splitlines()[-1])
    ours = json.loads(output(sys.executable, __file__))
    agree(storm["states"], 2 ** len(parts), 0)
    # Storm's default solver stops at a change of 1e-6 a step, which bounds no error.
    agree(ours["value"], storm["value"], 1e-4 * ours["value"])
    yield Row(
        "`workshop.yaml`, a million states: build and solve",
        f"{ours['build']:.1f} + {ours['solve']:.1f} s (compiling {ours['compile']:.0f} s)",
        f"Storm: {storm['build']:.1f} + {storm['solve']:.1f} s",
        (storm["build"] + storm["solve"]) / (ours["build"] + ours["solve"]),
        at_least=3,
    )
    gradient = ours["gradient"]
    memory = f"{ours['memory']:,.0f} MB; with derivatives {gradient['memory']:,.0f}"
    yield Row(
        "Its peak memory, with derivatives",
        memory,
        f"Storm: {storm['memory']:,.0f} MB",
        gradient["memory"] / 1e3,
        at_most=2,
        unit="GB",
    )
    yield Row(
        f"Its {2 * len(parts)} derivatives, in further solves",
        f"{gradient['solve']:.1f} s (compiling {gradient['compile']:.0f} s)",
        f"One solve: {ours['solve']:.1f} s",
        gradient["solve"] / ours["solve"] - 1,
        at_most=3,
    )


if __name__ == "__main__":
    print(json.dumps(by_storm(sys.argv[1]) if sys.argv[1:] else by_jaxrel()))
