"""Measures of a system whose output varies with series or with free capacities.

    output(t) = base(t, outcome) + weight × level

The level is that of the firm block: the largest part of the plant that only adds to the rest. An outcome gives the
levels of all the others. So the firm block faces a net demand in each outcome, and the measures are means of those.
"""

from collections.abc import Callable, Mapping
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.exact.measures import load_steps, shortfall
from jaxrel.exact.plan import Plan, Snapshot
from jaxrel.exact.solvers.base import Setting
from jaxrel.model.structure import Level, Levels
from jaxrel.model.supply import Supply, need_of
from jaxrel.model.system import ANY_OUTPUT, TOLERANCE, System
from jaxrel.numerics.arrays import Times
from jaxrel.numerics.quadrature import Panels

_VALUES_AT_ONCE = 2**20

Measures = TypeVar("Measures")
ByBlock = Mapping[int, Level]


class _Given(Levels):
    """The levels of the blocks in one outcome. What the firm block delivers is left out."""

    def __init__(self, system: System, given: ByBlock) -> None:
        super().__init__(system, lambda _: 0.0, jnp)
        self._known.update(given)


def _base(plan: Plan, supply: Supply, outcome: ByBlock, steps: Array) -> Array:
    """Returns what the system delivers in each of `steps` without its firm block."""
    firm = {} if plan.firm is None else {plan.firm: 0.0}
    base = supply.delivered(plan.system, _Given(plan.system, {**outcome, **firm}), supply.outputs_at(steps))
    return jnp.broadcast_to(base, steps.shape)


def _weight(plan: Plan, supply: Supply) -> Level:
    """Returns the factor by which the firm block's level adds to the system's."""
    top = plan.system.blocks[plan.system.top]
    index = plan.system.top
    return 1.0 if plan.firm in (None, index) else supply.weights.get(index, top.weights)[top.members.index(plan.firm)]


def _over_outcomes(
    function: Callable[[ByBlock, Array, Array], Measures], plan: Plan, snapshot: Snapshot, size: int
) -> Measures:
    """Returns the sum of `function(outcome, its probability, its flux)`, a few calls at a time.

    Each call holds about `size` numbers in memory.
    """
    count = len(snapshot.probability) - len(plan.levels)
    width = int(np.clip(_VALUES_AT_ONCE // size, 1, count))

    def in_rows(values: Array | np.ndarray) -> Array:
        padding = [(0, -count % width)] + [(0, 0)] * (values.ndim - 1)
        return jnp.pad(values, padding).reshape(-1, width, *values.shape[1:])

    def of_row(row: tuple[ByBlock, Array, Array]) -> Measures:
        return jax.tree.map(lambda values: values.sum(0), jax.vmap(function)(*row))

    rows = jax.tree.map(in_rows, (plan.outcomes, *(field[len(plan.levels) :] for field in snapshot[:2])))
    first = jax.tree.map(lambda values: values[0], rows)
    if width == count:
        return of_row(first)
    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(of_row, first))
    add = jax.checkpoint(lambda total, row: (jax.tree.map(jnp.add, total, of_row(row)), None))
    return lax.scan(add, zero, rows)[0]


def _of_firm(plan: Plan, snapshot: Snapshot) -> Snapshot:
    return Snapshot(snapshot.probability[: len(plan.levels)], snapshot.flux[: len(plan.levels)], snapshot.failures)


def at_times(plan: Plan, supply: Supply, snapshot: Snapshot, times: Times) -> dict[str, Array]:
    """Returns what `shortfall.at_times` does, for a system whose levels vary."""
    system = plan.system
    firm = _of_firm(plan, snapshot)
    weight = _weight(plan, supply)
    steps = jnp.floor(times / (system.load_step or np.inf)).astype(int)
    demand = supply.demand_at(steps)

    def in_outcome(outcome: ByBlock, probability: Array, flux: Array) -> dict[str, Array]:
        base = _base(plan, supply, outcome, steps)

        def against(need: Level, amount: Level) -> dict[str, Array]:
            return shortfall.against(plan.levels, firm, (need - base) / weight, (amount - base) / weight)

        given, full = against(need_of(system, demand), demand), against(1 - TOLERANCE, 1.0)
        given["unserved"] *= weight
        given["up"] = full["availability"]
        given["down"] = against(ANY_OUTPUT, 0.0)["unavailability"]
        given["derated"] = full["unavailability"] - given["down"]
        given["production"] = base + weight * (plan.levels @ firm.probability)
        given["rises"] = shortfall.rises(given["unavailability"])
        sides = {"into": flux * given["unavailability"], "out of": flux * given["availability"]}
        return {what: probability * values for what, values in given.items()} | sides

    instant = _over_outcomes(in_outcome, plan, snapshot, len(times))
    into, out_of = instant.pop("into"), instant.pop("out of")
    instant["failing"] += jnp.where(instant["unavailability"] < 0.5, into, -out_of)
    return instant


def totals(plan: Plan, setting: Setting, snapshot: Snapshot, panels: Panels, discount: Array) -> dict[str, Array]:
    """Returns what `load_steps.totals` does and, with series of output, the measures that ignore the demand too."""
    system = plan.system
    supply = setting.supply
    firm = _of_firm(plan, snapshot)
    steps = jnp.arange(setting.sizes.breaks)
    weight = _weight(plan, supply)
    demand = jnp.broadcast_to(supply.demand_at(steps), steps.shape)
    asked: list[tuple[Level, Level]] = [(need_of(system, demand), demand)]
    if system.has_outputs:
        # No level meets the last need, so what it leaves unserved is minus the production, also at the full rating.
        asked += [(1 - TOLERANCE, 1.0), (ANY_OUTPUT, 0.0), (2.0, 0.0)]
    needs, amounts = (jnp.stack(jnp.broadcast_arrays(demand, *each)[1:]) for each in zip(*asked, strict=True))

    def in_outcome(outcome: ByBlock, probability: Array, flux: Array) -> dict[str, Array]:
        base = _base(plan, supply, outcome, steps)

        def against(net: tuple[Array, Array]) -> dict[str, Array]:
            return load_steps.totals(plan.levels, firm, panels, *net, system.load_step, discount, (probability, flux))

        return lax.map(against, ((needs - base) / weight, (amounts - base) / weight))

    size = 32 * max(len(steps), len(plan.levels) * len(panels.edges))
    integrals = _over_outcomes(in_outcome, plan, snapshot, size)
    integrals = {what: values * (weight if "unserved" in what else 1.0) for what, values in integrals.items()}
    result = {what: values[0] for what, values in integrals.items()}
    if system.has_outputs:
        _, not_up, down, _ = integrals["unavailability"]
        up = integrals["availability"][1]
        result |= {"up": up, "derated": not_up - down, "down": down}
        result["production"] = -integrals["unserved"][3]
    return result
