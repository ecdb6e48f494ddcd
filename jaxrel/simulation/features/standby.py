"""Parts that depend on others' states: their ageing while idle or suspended, failures to start, and `on_outage`."""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.model.structure import Route, standby_routes, suspenders
from jaxrel.model.system import ZERO
from jaxrel.simulation.features.parts import Ages, Parts, PartState
from jaxrel.simulation.primitives import rows
from jaxrel.simulation.primitives.clocks import ENDING, FAILING
from jaxrel.simulation.primitives.rows import NO_ROW, NOWHERE, Amount, Index, Mask, Rows
from jaxrel.simulation.primitives.step import Step
from jaxrel.simulation.primitives.structure import BitLevels


class StandbyState(NamedTuple):
    """The system as it stood when no forced transition was left."""

    works: dict[int, Mask]  # By block whose outage moves a part.
    in_service: dict[int, Mask]  # By part that can fail to start.
    by_failure: Mask  # Whether a part has failed since.


class Standby:
    def __init__(self, parts: Parts) -> None:
        self.parts, self.system = parts, parts.system
        self.around = {n: suspenders(self.system).get(n, []) for n in parts.triggered if self.system.parts[n].on_outage}
        self.starters = [n for n in parts.triggered if self.system.parts[n].start_failure != ZERO]

    def start(self, step: Step, levels: BitLevels) -> StandbyState | None:
        return self._seen(step, levels) if self.parts.triggered else None

    def _seen(self, step: Step, levels: BitLevels) -> StandbyState:
        works = {block: levels.works(block) for blocks in self.around.values() for block in blocks}
        in_service = {part: jnp.broadcast_to(levels.in_service(part), step.lanes) for part in self.starters}
        return StandbyState(works, in_service, jnp.zeros(step.lanes, bool))

    def trigger(
        self, step: Step, before: StandbyState, parts: PartState, levels: BitLevels, fails: Mask
    ) -> tuple[StandbyState, PartState, Rows]:
        """Once the round before has settled, finds the parts that its changes strike."""
        is_settled, now = step.live & (parts.pending == 0), self._seen(step, levels)
        before = before._replace(by_failure=before.by_failure | fails)
        struck = dict.fromkeys(self.parts.triggered, NOWHERE)
        targets: dict[int, Index] = {}
        for part, blocks in self.around.items():
            fell = functools.reduce(operator.or_, (before.works[n] & ~now.works[n] for n in blocks), NOWHERE)
            for source, target in self.system.parts[part].on_outage:
                applies = is_settled & fell & ((0 if parts.state is None else parts.state[part]) == source)
                struck[part] |= applies
                targets[part] = jnp.where(applies, target, targets.get(part, NO_ROW))
        if self.starters:
            called = jnp.stack([now.in_service[n] & ~before.in_service[n] for n in self.starters])
            starts = called & jnp.stack([jnp.broadcast_to(levels.unsuspended(n), step.lanes) for n in self.starters])
            refs = [self.system.parts[part].start_failure for part in self.starters]
            outcomes = step.draw.happens(refs, self.starters, starts & is_settled & before.by_failure)
            for part, fails_to_start in zip(self.starters, outcomes, strict=True):
                struck[part] |= fails_to_start
                targets |= {part: jnp.where(fails_to_start, NO_ROW, targets[part])} if part in targets else {}
        if parts.forced_target is not None:
            chosen = rows.stacked(self.parts.count, targets, NO_ROW, step.lanes)
            chosen = jnp.where(chosen >= 0, chosen, self.parts.is_failed.argmax(1)[:, None]).astype(jnp.int32)
            parts = parts._replace(forced_target=jnp.where(is_settled, chosen, parts.forced_target))
        after = jax.tree.map(functools.partial(jnp.where, is_settled), now, before)
        return after, parts, rows.stacked(self.parts.count, struck, NOWHERE, step.lanes)

    def set_ageing_rates(self, step: Step, parts: PartState, levels: BitLevels) -> PartState:
        """Moves the clocks of working parts that now age faster or slower than they did."""
        if parts.ages is None or parts.ages.at_failure is None:
            return parts

        def along(route: Route) -> Amount:
            dormant = {use: step.tables.numbers[int(self.system.blocks[use[0]].dormant)] for use in route}
            return functools.reduce(jnp.multiply, (jnp.where(levels.carries(*use), 1.0, dormant[use]) for use in route))

        @functools.cache
        def rate_of(routes: tuple[Route, ...], blocks: tuple[int, ...]) -> Amount:
            rate = functools.reduce(jnp.maximum, map(along, routes)) if routes else jnp.ones(())
            return functools.reduce(lambda rate, block: jnp.where(levels.works(block), rate, 0.0), blocks, rate)

        routes, around, count = standby_routes(self.system), suspenders(self.system), self.parts.count
        rates = {n: rate_of(tuple(routes.get(n, ())), tuple(around.get(n, ()))) for n in self.parts.dependent}
        rate = rows.stacked(count, rates, 1.0, step.lanes)
        rate = jnp.where(self.parts.components.any(levels.down), 0.0, rate) if self.parts.has_modes else rate
        stress = self.parts.stress[:, None]
        offset, old_rate, _ = parts.ages
        changes = step.live & ~rows.unpack(levels.down, np.arange(count)) & (rate != old_rate)
        changes &= step.clocks.priority(parts.clock) > ENDING  # The others have a step to come at this instant.
        so_far = step.ageing_so_far(stress)
        age = offset + old_rate * so_far
        left = jnp.where(rate > 0, jnp.maximum(parts.ages.at_failure - age, 0.0) / rate, jnp.inf)
        clock = step.clock_after(step.hours_to_age(stress, left), FAILING, rows.column(count))
        offset, rate = jnp.where(changes, age - rate * so_far, offset), jnp.where(changes, rate, old_rate)
        ages = Ages(offset, rate, parts.ages.at_failure)
        return parts._replace(clock=jnp.where(changes, clock, parts.clock), ages=ages)
