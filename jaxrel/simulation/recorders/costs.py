"""What a story spends, by kind and by part, and its present value: the sum of each cost c at time t as c exp(-r t)."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrel.model.distributions import relative_expm1
from jaxrel.model.inputs import take
from jaxrel.model.measures import COST_KINDS
from jaxrel.model.supply import holding_cost
from jaxrel.model.system import ZERO, System
from jaxrel.model.units import HOURS_A_YEAR
from jaxrel.simulation.features.demand import Status
from jaxrel.simulation.primitives import rows
from jaxrel.simulation.primitives.rows import Amount
from jaxrel.simulation.primitives.step import Step
from jaxrel.simulation.recorders.base import Observation, Recorder, Results, with_components


class Spending(NamedTuple):
    by_kind: dict[str, Amount]
    present_value: Amount
    by_part: Float[Array, "parts stories"] | None


class Costs(Recorder[Spending]):
    def __init__(self, system: System, by_part: bool) -> None:
        self.system, self.by_part = system, by_part

    def start(self, step: Step) -> Spending:
        zero, by_part = jnp.zeros(step.lanes), rows.filled(len(self.system.parts), step.lanes, 0, float)
        return Spending(dict.fromkeys(COST_KINDS, zero), zero, by_part if self.by_part else None)

    def record(self, step: Step, record: Spending, seen: Observation) -> Spending:
        system, numbers, hours = self.system, step.tables.numbers, step.clocks.hours(step.now - step.since)
        running = [("downtime", numbers[int(system.downtime_cost)] * seen.before.is_short * hours)]
        if system.energy_cost != ZERO:
            running.append(("energy", numbers[int(system.energy_cost)] * system.rating * seen.unserved * hours))
        if seen.stock is not None:
            yearly = (take(numbers, [pool.holding_cost for pool in system.pools])[:, None] * seen.stock).sum(0)
            running.append(("stock", yearly * hours / HOURS_A_YEAR))
        if system.holdings:
            running.append(("stock", holding_cost(system, numbers) * hours))
        rate, (by_kind, present_value, by_part) = numbers[int(system.discount)], record
        mean_factor = jnp.exp(-rate * step.clocks.hours(step.since)) * relative_expm1(-rate * hours)
        for costs, factor in ((running, mean_factor), (seen.event.costs, jnp.exp(-rate * step.hours))):
            for kind, cost in costs:
                by_kind = by_kind | {kind: by_kind[kind] + cost}
                present_value += cost if system.discount == ZERO else cost * factor
        if by_part is not None and seen.event.costs:
            by_part = rows.add(by_part, seen.event.part, jnp.asarray(sum(cost for _, cost in seen.event.costs)))
        return Spending(by_kind, present_value, by_part)

    def results(self, step: Step, record: Spending, status: Status) -> Results:
        total = jnp.asarray(sum(record.by_kind[kind] for kind in COST_KINDS))
        columns = record.by_kind | {"present_cost": record.present_value, "cost": total}
        by_part = {} if record.by_part is None else {"by part": with_components(self.system, record.by_part)}
        return Results(columns, by_part)
