"""What visits do to each part, and which equation that leads to."""

import functools
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from types import ModuleType
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.errors import Unavailable
from jaxrel.exact.state_space import dependence
from jaxrel.model.rules.calendars import first_date
from jaxrel.model.rules.features import LOGISTICS, PARTS, TWO_STATE, Feature, features_of
from jaxrel.model.system import INSTANT, ONE, ZERO, Part, Policy, Ref, System, Term, Visit
from jaxrel.numerics.arrays import Values
from jaxrel.numerics.indexing import take

# Shares of the mission at which it is cut in any case. They are not round, so that no visit falls on one.
CUTS = np.concatenate([[0.0], 4.0 ** -np.arange(4.0, 0.0, -1), np.arange(1.0, 5.0)]) / 5.0123456789
_NO_POLICY = Policy("", (), ONE, ONE, False, False, INSTANT, ZERO, (), ZERO, ZERO)
_REDUCIBLE = PARTS | LOGISTICS  # With these features, it is known which visits change nothing.
# With these features, a part stays down after a failure that no visit finds.
_STAYS_DOWN = TWO_STATE | LOGISTICS | Feature.VARYING_STRESS | Feature.ON_OUTAGE


class Visited(NamedTuple):
    """A part and a policy that visits it. It holds no names, so that alike parts are equal."""

    part: Part
    policy: Policy = _NO_POLICY
    share: float = 0.0  # The share of an interval by which its visits are staggered.

    def acts_on(self, state: int) -> bool:
        return self.policy.when is None or self.part.states[state] in self.policy.when

    @property
    def has_visits(self) -> bool:
        return self.policy != _NO_POLICY

    @property
    def can_miss(self) -> bool:
        return self.policy.detection != ONE and (self.part.hidden or self.policy.when is not None)

    @property
    def duration(self) -> Term:
        acts = any(self.acts_on(state) for state, level in enumerate(self.part.levels) if level > 0)
        return self.policy.duration if acts else INSTANT

    @property
    def restores(self) -> Ref:
        """Returns the share of its age that a visit takes off a working two-state part."""
        return self.policy.restores if self.acts_on(0) else ZERO

    @property
    def life(self) -> Term:
        return self.part.life

    @property
    def downtime(self) -> list[Term]:
        """Returns the times that follow a failure once it is known, other than those of no length."""
        terms = [self.part.repair_delay, self.part.repair if self.part.is_repairable else None]
        return [term for term in terms if term not in (None, INSTANT)]  # type: ignore[misc]

    @property
    def is_repaired_in_step(self) -> bool:
        """Tells whether the repairs that a visit starts may end at much the same time after it."""
        has_timed_repair = self.part.is_repairable and any(term.name != "exponential" for term in self.downtime)
        return self.has_visits and self.part.hidden and has_timed_repair

    @property
    def is_released_in_step(self) -> bool:
        """Tells whether its visits' outages are of random length, but may end at much the same time."""
        return self.duration.name not in ("fixed", "exponential")

    @property
    def clock(self) -> Hashable:
        """Returns a key that is equal for parts whose visits always have the same period."""
        return self.policy.every, self.duration if self.policy.by_age else INSTANT


def visited(system: System, visit: Visit, part: int) -> Visited:
    policy = system.policies[visit.policy]._replace(name="", parts=())
    return Visited(system.parts[part]._replace(name="", path=""), policy, visit.stagger)


class Dates(NamedTuple):
    """The dates of parts' visits. For a part on an age clock, they hold as long as it does not fail."""

    first: Array
    period: Array
    outage: Array  # The visit's duration if that is fixed, else 0.


def dates(visits: Sequence[Visited], numbers: Values, xp: ModuleType = jnp) -> Dates:
    def each(refs: Sequence[int]) -> Array:
        return xp.asarray(numbers)[np.array(refs, int)]

    every = each([v.policy.every for v in visits])
    by_age = np.array([v.policy.by_age for v in visits])
    outage = each([v.duration.arguments[0][1] if v.duration.name == "fixed" else ZERO for v in visits])
    offset = first_date(each([v.policy.offset for v in visits]), every, np.array([v.share for v in visits]))
    left = every - each([v.part.age for v in visits])
    return Dates(xp.where(by_age, xp.where(left > 0, left, 0.0), offset), every + by_age * outage, outage)


def prices(visits: Sequence[Visited], numbers: Array, state: int) -> Array:
    """Returns what a visit to a part in `state` costs, as (visits, PART_COSTS).

    If the state is a failed one, the visit finds the failure and pays for its repair.
    """
    repairs = [visit.part.repair_cost if visit.part.levels[state] == 0 else ZERO for visit in visits]
    actions = [visit.policy.cost if visit.acts_on(state) else ZERO for visit in visits]
    refs = list(zip(repairs, actions, (visit.policy.inspection_cost for visit in visits), strict=True))
    setups = take(numbers, [visit.policy.setup_cost for visit in visits])
    return take(numbers, refs).at[:, 1].add(setups)  # type: ignore[arg-type]


def why_no_costs(system: System) -> str | None:
    for policy in system.policies:
        if policy.setup_cost != ZERO and not policy.stagger and len(system.by_component(policy.parts)) > 1:
            return f"the set-up cost of '{policy.name}' depends on which parts are visited together"
    return None


class VisitsByPart(NamedTuple):
    system: System  # Less the visits that change nothing, and the repairs of failures that are never found.
    acting: dict[int, list[Visited]]  # By part.
    idle: list[tuple[int, Visited]]  # Visits that change nothing but costs.


@functools.lru_cache(maxsize=32)
def visits_by_part(system: System) -> VisitsByPart:
    """Sorts the visits into those that act on a part and those that only cost money."""
    if not system.policies and not any(part.hidden for part in system.parts):
        return VisitsByPart(system, {}, [])
    visits = defaultdict(list)
    alone = {group[0] for group in dependence.groups(system) if len(group) == 1}
    for visit in system.visits:
        for index in visit.parts:
            visits[index].append(visited(system, visit, index))
    acting = {}
    idle = []
    for index, of_part in visits.items():
        priced = [v for v in of_part if set(v.policy.prices) != {ZERO}]
        # What visits cost depends on whether they find the part up, which is known only for a part on its own.
        known = index in alone and not system.varies(system.parts[index])
        known = known and not any(v.policy.by_age or v.can_miss for v in priced)
        if features_of(system, [index]) in _REDUCIBLE and all(map(_changes_nothing, of_part)) and (known or not priced):
            idle += [(index, visit) for visit in priced]
        else:
            acting[index] = of_part
    policies = tuple(p._replace(parts=tuple(part for part in p.parts if part in acting)) for p in system.policies)
    parts = list(system.parts)
    for index, part in enumerate(parts):
        if part.hidden and index in alone and index not in visits and features_of(system, [index]) in _STAYS_DOWN:
            parts[index] = part.unrepaired()._replace(repair_cost=ZERO)
    return VisitsByPart(replace(system, parts=tuple(parts), policies=policies), acting, idle)


def keeps_calendar(system: System) -> bool:
    """Tells whether some part's state, and not only its costs, follows fixed dates."""
    visits = [visit for of_part in visits_by_part(system).acting.values() for visit in of_part]
    return any(not v.policy.by_age or v.part.hidden or v.part.repair_restores != ONE for v in visits)


def has_one_part(system: System) -> bool:
    return len(system.by_component(system.parts_under(system.top, with_required=True))) == 1


def has_planned_outages(system: System) -> bool:
    """Tells whether a visit can take down a part that the system uses."""
    acting = visits_by_part(system).acting
    used = system.parts_under(system.top, with_required=True)
    return any(visit.duration != INSTANT for part in used for visit in acting.get(part, ()))


def _changes_nothing(visit: Visited) -> bool:
    return leaves_life(visit) and not visit.part.hidden


def leaves_life(visit: Visited) -> bool:
    """Tells whether a working part fails just as it would with no visits."""
    if visit.part.is_markov or visit.duration != INSTANT:
        return False
    return visit.life.name == "exponential" or visit.restores == ZERO


Kind = Literal[
    "alone",  # It has no visits.
    "renewing",  # Visits on a calendar make it new.
    "ageing",  # Visits on a calendar leave its age.
    "by_age",  # It is replaced at an age.
    "minimal",  # Its repairs take no time and leave its age.
    "inspected",  # It is a Markov component with visits on a calendar.
]


def only_visit(system: System, index: int) -> Visited:
    """Returns the part with its one policy, or with none. Raises `Unavailable` if its visits are not so simple."""
    visits = visits_by_part(system).acting.get(index) or [Visited(system.parts[index]._replace(name="", path=""))]
    if any(visit.can_miss for visit in visits):
        raise Unavailable(f"'{system.parts[index].name}' has visits that can miss what they look for")
    if len(visits) > 1:
        raise Unavailable(f"'{system.parts[index].name}' is visited under more than one policy")
    return visits[0]


def kind_of(system: System, index: int, visit: Visited) -> Kind:
    """Returns the equation for a part whose features these solvers support. Raises if none has them all together."""
    part, by_age = visit.part, visit.policy.by_age

    def refuse(reason: str, condition: bool = True) -> None:
        if condition:
            raise Unavailable(f"'{system.parts[index].name}' {reason}")

    if part.is_markov:
        refuse("is a Markov component whose failures no visit finds", not visit.has_visits)
        is_other = visit.duration.name not in ("fixed", "exponential")
        refuse("is a Markov component with visits whose duration is neither fixed nor exponential", is_other)
        return "inspected"
    memoryless, is_fixed = visit.life.name == "exponential", visit.duration.name == "fixed"
    refuse("has visits and fails at a fixed time", visit.life.name == "fixed" and visit.has_visits)
    repair_renews = part.repair_restores == ONE or (memoryless and not by_age)
    repair_renews |= part.hidden and visit.acts_on(1) and visit.policy.restores == ONE and not by_age
    if not repair_renews:
        refuse("has imperfect repairs, which leave a random age", part.repair_restores != ZERO and not memoryless)
        refuse("has minimal repairs that take time, which leave a random age", bool(visit.downtime) or part.hidden)
        refuse("has minimal repairs and visits of random duration", not is_fixed)
        refuse("has minimal repairs and fails at a fixed time", visit.life.name == "fixed")
        return "minimal"
    if not visit.has_visits:
        return "alone"
    if memoryless or visit.restores == ONE:
        # If it is never seen to be down, an age clock keeps to the calendar.
        unseen = part.hidden and part.is_repairable and not visit.downtime and visit.duration == INSTANT
        return "by_age" if by_age and not unseen else "renewing"
    refuse("has visits that restore a share of a random age", visit.restores != ZERO)
    refuse("has visits on an age clock that do not renew it", by_age)
    refuse("stops ageing for visits of random duration", not is_fixed)
    return "ageing"
