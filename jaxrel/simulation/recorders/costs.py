"""What a story spends, by kind and by part, and its present value: the sum of each cost c at time t as c exp(-r t)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrel.model.distributions import relative_expm1
from jaxrel.model.measures import COST_KINDS
from jaxrel.model.supply import standing_costs
from jaxrel.model.system import ZERO
from jaxrel.simulation.features.demand import Status
from jaxrel.simulation.features.parts import Parts
from jaxrel.simulation.features.visits.rounds import Rounds
from jaxrel.simulation.primitives import rows
from jaxrel.simulation.primitives.layout import barrier
from jaxrel.simulation.primitives.rows import Amount, Rows
from jaxrel.simulation.primitives.state import when
from jaxrel.simulation.primitives.step import Event, Step
from jaxrel.simulation.recorders.base import Observation, Recorder, Results, with_components


class Spending(NamedTuple):
    by_kind: dict[str, Amount]  # Those that the model has.
    present_value: Amount | None  # With a discount.
    by_part: Float[Array, "parts stories"] | None
    shared: Float[Array, "parts stories"] | None  # Likewise, of rounds. In one array, XLA would copy both in each step.


class Costs(Recorder[Spending]):
    def __init__(self, parts: Parts, rounds: Rounds, by_part: bool) -> None:
        self.parts, self.rounds, self.by_part = parts, rounds, by_part
        self.system = system = parts.system
        policies = system.policies
        prices = {
            "repairs": [part.repair_cost for part in system.parts],
            "maintenance": [price for policy in policies for price in (policy.cost, policy.setup_cost)],
            "inspections": [policy.inspection_cost for policy in policies],
            "stock": [*(pool.holding_cost for pool in system.pools), *(price for price, _ in system.holdings)],
            "downtime": [system.downtime_cost],
            "energy": [system.energy_cost],
            "crews": [
                price for crew in system.crews for price in (crew.cost, crew.charter.fee if crew.charter else ZERO)
            ],
            "fixed": [system.fixed_cost],
        }
        self.kinds = [kind for kind, refs in prices.items() if set(refs) - {ZERO}]

    def start(self, step: Step) -> Spending:
        zero, by_part = jnp.zeros(step.lanes), rows.filled(len(self.system.parts), step.lanes, 0, float)
        present_value = None if self.system.discount == ZERO else zero
        own, shared = by_part if self.by_part else None, by_part if self.by_part and self.rounds.are_used else None
        return Spending(dict.fromkeys(self.kinds, zero), present_value, own, shared)

    def record(self, step: Step, record: Spending, seen: Observation) -> Spending:
        system, numbers, hours = self.system, step.tables.numbers, step.clocks.hours(step.now - step.since)
        running = [("downtime", jnp.where(seen.before.is_short, numbers[int(system.downtime_cost)] * hours, 0.0))]
        running.append(("energy", numbers[int(system.energy_cost)] * system.rating * seen.flows.unserved * hours))
        rates = (*seen.cost_rates.items(), *standing_costs(system, numbers).items())
        running += [(kind, cost_rate * hours) for kind, cost_rate in rates]
        rate, (by_kind, present_value, by_part, shared), event = numbers[int(system.discount)], record, seen.event
        mean_factor = jnp.exp(-rate * step.clocks.hours(step.since)) * relative_expm1(-rate * hours)
        for costs, factor in ((running, mean_factor), (event.costs.items(), jnp.exp(-rate * step.hours))):
            for kind, cost in (pair for pair in costs if pair[0] in self.kinds):
                by_kind = by_kind | {kind: by_kind[kind] + cost}
                present_value = None if present_value is None else present_value + cost * factor
        if (so_far := shared) is not None:
            shared = when(barrier(event.round >= 0), lambda: so_far + self._of_round(event), so_far)
        if by_part is not None and not isinstance(event.own_cost, float):
            by_part = rows.add(by_part, event.part, event.own_cost)
        return Spending(by_kind, present_value, by_part, shared)

    def _of_round(self, event: Event) -> Rows:
        followers = barrier(self.rounds.working_followers(event.round, self.parts.failed.value))
        cost = barrier(event.round_inspection_cost + event.round_maintenance_cost)
        return jnp.where(rows.unpack(followers, np.arange(self.parts.count)), cost, 0.0)

    def results(self, step: Step, record: Spending, status: Status) -> Results:
        by_kind = dict.fromkeys(COST_KINDS, jnp.zeros(step.lanes)) | record.by_kind
        total = jnp.asarray(sum(by_kind.values()))
        present_value = total if record.present_value is None else record.present_value
        by_part = [each for each in (record.by_part, record.shared) if each is not None]
        breakdowns = {"by part": with_components(self.system, jnp.asarray(sum(by_part)))} if by_part else {}
        return Results(by_kind | {"present_cost": present_value, "cost": total}, breakdowns)
