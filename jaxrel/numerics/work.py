"""A rough count of a program's arithmetic, from its shapes alone. XLA's own counts each loop's body only once."""

import math
from collections.abc import Callable

from jax.extend import core

# For a loop that runs until it converges. Too many cost a second of compiling; too few could slow a long solve.
_UNKNOWN_TURNS = 200
# An accelerator starts a step in about the time that a CPU takes for this many operations. It is an estimate.
_OPERATIONS_A_LAUNCH = 10_000
_FEWEST_FOR_AN_ACCELERATOR = 5e8  # About a second on a CPU, which is less than compiling for an accelerator takes.
_READING_PART = ("gather", "dynamic_slice", "slice")


def operations(program: core.Jaxpr) -> float:
    """Returns about how many numbers the program reads or writes. Every `cond` counts as its dearest branch."""
    return _summed(program, _operations_of)


def fills_an_accelerator(program: core.Jaxpr, batch: int = 1) -> bool:
    """Returns whether a batch of the program is much work, and in steps that are large enough to repay a launch."""
    launches = _summed(program, lambda _: 1)
    return batch * operations(program) > max(_OPERATIONS_A_LAUNCH * launches, _FEWEST_FOR_AN_ACCELERATOR)


def _summed(program: core.Jaxpr, of_plain_step: Callable[[core.JaxprEqn], float]) -> float:
    known: dict[core.Jaxpr, float] = {}

    def of_program(jaxpr: core.Jaxpr) -> float:
        if jaxpr not in known:
            known[jaxpr] = sum(map(of_step, jaxpr.eqns))
        return known[jaxpr]

    def of_step(step: core.JaxprEqn) -> float:
        name = step.primitive.name
        if inner := [of_program(jaxpr) for jaxpr in _programs_in(step)]:
            turns = _UNKNOWN_TURNS if name == "while" else step.params["length"] if name == "scan" else 1
            return turns * (max(inner) if name == "cond" else sum(inner))
        return of_plain_step(step)

    return of_program(program)


def _operations_of(step: core.JaxprEqn) -> float:
    name = step.primitive.name
    read, written = ([getattr(each.aval, "size", 1) for each in side] for side in (step.invars, step.outvars))
    if name == "dot_general":
        return math.sqrt(math.prod([*read, *written]))
    if name in _READING_PART:
        return sum(written)
    if name == "dynamic_update_slice" or name.startswith("scatter"):
        return sum(read[1:])
    return max([*read, *written], default=0)


def _programs_in(step: core.JaxprEqn) -> list[core.Jaxpr]:
    values = [item for value in step.params.values() for item in (value if isinstance(value, tuple) else [value])]
    opened = (value.jaxpr if isinstance(value, core.ClosedJaxpr) else value for value in values)
    return [value for value in opened if isinstance(value, core.Jaxpr)]
