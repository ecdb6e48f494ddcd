"""Markov components that are visited on a calendar.

    p(k + 1) = p(k) V exp(Q T),    where V is what a visit does and T the interval

Each state has a twin, in which the part is held: a working one by a visit, a failed one until a visit finds it.
"""

import functools
from collections.abc import Hashable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.exact.renewal import regimes
from jaxrel.exact.renewal.regimes import Visited
from jaxrel.exact.renewal.trajectory import Calendar, Table, Trajectory, states_at_turns
from jaxrel.exact.renewal.two_state import OVERLAP, Maintained, cell_widths
from jaxrel.exact.solvers.base import Occupancy, Setting
from jaxrel.model.inputs import rates
from jaxrel.model.rules.features import INERT_ALONE, INSPECTIONS, RATES, STATES, Feature
from jaxrel.model.system import INSTANT, ONE
from jaxrel.numerics.arrays import Scalar
from jaxrel.numerics.matrices import product, propagators, running_products


def outcome_levels(visit: Visited) -> np.ndarray:
    return np.unique([*visit.part.levels, 0.0])[::-1]


def shape_of(visit: Visited) -> Hashable:
    """Returns a key that is equal for components that differ only in their numbers."""
    part = visit.part
    acts = tuple(map(visit.acts_on, range(len(visit.part.states))))
    transitions = tuple(transition[:2] for transition in part.transitions)
    rests = visit.duration != INSTANT and visit.duration.name
    return part.levels, transitions, part.hidden, acts, visit.policy.restores == ONE, rests


class Inspected(Maintained):
    """Solves Markov components of one shape between their visits."""

    supports = RATES | STATES | INERT_ALONE | INSPECTIONS | Feature.HIDDEN_FAILURE | Feature.VISIT_OUTAGE

    def __init__(self, visits: Sequence[Visited]) -> None:
        super().__init__(visits, True)
        visit = visits[0]
        part = visits[0].part
        self.description = f"a Markov chain of {len(part.states)} states between visits"
        count = len(part.states)
        works = np.array(part.levels) > 0
        self.size = count * (2 if part.hidden or self.pauses[0] else 1)
        self._levels = np.pad(part.levels, (0, self.size - count))
        self._held = np.flatnonzero(works) + count if self.pauses[0] else np.zeros(0, int)
        after, released = np.arange(self.size), np.arange(self.size)
        restored = np.arange(count) * (visit.policy.restores != ONE)
        self._restored = restored[self._held - count]
        for state in range(count):
            if works[state] and visit.acts_on(state):
                after[state] = state + count if self.pauses[0] else restored[state]
            elif not works[state] and part.hidden:
                after[count + state] = state
        if self._is_fixed[0]:
            released[self._held] = self._restored
        self.visit, self.release = np.eye(self.size)[after], np.eye(self.size)[released]

    def rates(self, setting: Setting) -> Array:
        """Returns the rates between the states and their twins, as (rows, states, states)."""
        part = self.visits[0].part
        count = len(self.visits[0].part.states)
        matrix = jnp.zeros((len(self.visits), self.size, self.size))
        speed = self._speeds(setting)
        for index, transition in enumerate(part.transitions):
            rate = rates([visit.part.transitions[index].time for visit in self.visits], setting.numbers)
            hides = part.hidden and part.levels[transition.target] == 0 and not part.is_repair(transition)
            hidden_target = transition.target + count * hides
            rate = rate * speed ** int(part.is_wear(transition))
            matrix = matrix.at[:, transition.source, hidden_target].set(rate)
        if not self._is_fixed[0]:
            ending = rates([visit.duration for visit in self.visits], setting.numbers)
            matrix = matrix.at[:, self._held, self._restored].set(ending[:, None])
        return matrix

    def _rewards_by_state(self, rates: Array) -> Array:
        """Returns the fields of each state, as (rows, states, fields).

        They are each outcome's probability, its flux and the rate of failing. If visits take time, each outcome's
        probability follows once more, with a held part counted as the visit found it.
        """
        outcome = (self._levels[:, None] == outcome_levels(self.visits[0])).astype(float)
        as_found = outcome[np.arange(self.size) % len(self.visits[0].part.states)] if self.pauses[0] else outcome[:, :0]
        falls = rates * (self._levels[:, None] > self._levels)
        flux = falls @ outcome - falls.sum(-1, keepdims=True) * outcome
        fields = outcome, flux, falls @ outcome[:, -1:], as_found
        return jnp.concatenate([jnp.broadcast_to(field, (len(rates), *field.shape[-2:])) for field in fields], -1)

    def _prices(self, numbers: Array) -> Array:
        """Returns what a visit costs in each state, as (rows, states, PART_COSTS)."""
        part = self.visits[0].part
        count = len(self.visits[0].part.states)
        each = jnp.stack([regimes.prices(self.visits, numbers, state % count) for state in range(self.size)], 1)
        seen = [(part.levels[state % count] > 0) == (state < count) for state in range(self.size)]
        return each * np.array(seen)[:, None]

    def cycle(self, setting: Setting) -> Trajectory:
        return self._table(setting, None)

    def trajectory(self, setting: Setting, end: Scalar) -> Trajectory:
        return self._table(setting, end)

    def _cells(self, rates: Array, calendar: Calendar, opening: Array) -> tuple[Array, Array]:
        """Returns the hours by cell and state, and the transition matrix, over the opening and over one period."""
        mesh = self._mesh()
        steps, hours = propagators(rates[:, None, None], cell_widths(mesh, calendar, opening, 1))
        steps = steps.at[:, 1, mesh.paused - 1].set(steps[:, 1, mesh.paused - 1] @ self.release)
        before, whole = running_products(jnp.moveaxis(steps, 2, 0))
        return product(jnp.moveaxis(before, 0, 2), hours), whole

    def _table(self, setting: Setting, end: Scalar | None) -> Table:
        dates, calendar = self._calendar(setting)
        rates = self.rates(setting)
        opening = self._opening(dates, dates.first)
        hours, whole = self._cells(rates, calendar, opening)
        first = whole[:, 0, 0]
        turn = self.visit @ whole[:, 1]
        expectations = self._rewards_by_state(rates)
        at_visits = states_at_turns(jnp.asarray(turn), first, None if end is None else setting.sizes.visits)
        masses = jnp.einsum("mks,mcst,mtf->mkcf", at_visits @ self.visit, hours[:, 1], expectations)
        if end is not None:
            masses = jnp.concatenate([(hours[:, 0, :, 0] @ expectations)[:, None], masses], 1)
        outcomes = len(outcome_levels(self.visits[0]))
        status = self._status(setting, dates, end)
        overlap = lax.stop_gradient(at_visits[..., self._held].sum(-1).max())

        def read(fields: Array, forced: bool = False) -> Occupancy:
            probability, flux, failures, as_found = jnp.split(fields, [outcomes, 2 * outcomes, 2 * outcomes + 1], 1)
            return Occupancy(as_found if forced else probability, flux, failures)

        return Table(
            read=read,
            read_forced=functools.partial(read, forced=True) if self.pauses[0] else None,
            start=expectations[:, 0],
            calendar=calendar,
            relative_error=overlap,
            status=status | {OVERLAP: status[OVERLAP] | (overlap > 1e-6)},
            mesh=self._mesh(),
            masses=jnp.stack([masses] * 2, 1),
            opening=None if end is None else opening,
            visit_costs=jnp.stack([at_visits @ self._prices(setting.numbers)] * 2, 1),
        )
