"""Crespo's reliability index: a working part scores its survival function at its age, and a failed one scores 0.

A score is read as the chance that a working part *counts*. The expected index is then the chance that the system works
on the parts that count, while `requires` looks at all that work. So each part has three outcomes (it counts, it only
works, it is down), and the usual circuit joins them.
"""

import functools
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.errors import Unavailable
from jaxrel.exact import dependence
from jaxrel.exact.averages import Figure
from jaxrel.exact.circuit import FIRST_INPUT, Circuit
from jaxrel.exact.joining import Source, join
from jaxrel.exact.plan import remembered
from jaxrel.exact.quadrature import Panels
from jaxrel.exact.solvers import Setting
from jaxrel.model.distributions import relative_expm1
from jaxrel.model.inputs import families, rates, take
from jaxrel.model.system import INSTANT, ONE, ZERO, Block, Part, Ref, System

MAX_VISITS = 2**14
TOO_MANY_VISITS = "the mission holds more visits than there is room for"
_INSTANT_SHARE = 1e-12  # Dates that differ by less than this share are the same.
_COUNTS, _WORKS = np.array([1.0, 0.0, 0.0]), np.array([1.0, 1.0, 0.0])


class Calendar(NamedTuple):
    """Visits that make a working part as new."""

    every: Ref
    offset: Ref
    share: float  # Of an interval, by which they are staggered.


class Row(NamedTuple):
    """It holds no names, so that alike parts share one."""

    part: Part
    calendars: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Index:
    rows: list[Row]  # Those with constant rates come first.
    calendars: list[Calendar]
    levels: np.ndarray
    circuit: Circuit

    def at(self, setting: Setting, times: Array, end: Array) -> Array:
        """Just after any visit at those times, but nothing happens at the `end` of the mission."""
        first, every = _dates(self.calendars, setting.numbers)[:, :, None]
        passed = jnp.floor((jnp.minimum(times * (1 + _INSTANT_SHARE), end * (1 - _INSTANT_SHARE)) - first) / every)
        latest = jnp.where(passed >= 0, first + passed * every, -1.0)
        latest = jnp.pad(latest, ((0, 1), (0, 0)), constant_values=-1.0)
        most = max(len(row.calendars) for row in self.rows) or 1
        visited = latest[np.array([(*row.calendars, *[-1] * most)[:most] for row in self.rows])].max(1)
        parts = [row.part for row in self.rows]
        plain = sum(part.is_memoryless for part in parts)
        found = [_constant_rates(parts[:plain], setting, times, visited[:plain])] if plain else []
        found += [_unrepaired(parts[plain:], setting, times)] if parts[plain:] else []
        return (self.levels > 0) @ self.circuit(jnp.concatenate(found).reshape(-1, len(times)))

    def mean(self, setting: Setting, end: Array) -> Figure:
        """Its error is infinite if the visits overrun their room."""
        first, every = _dates(self.calendars, setting.numbers)[:, :, None]
        dates = first + every * np.arange(setting.sizes.renewals + 1)
        breaks = jnp.sort(jnp.where(dates < end * (1 - _INSTANT_SHARE), dates, end)[:, :-1].ravel())
        # Scores fall fastest just after a visit, as they do at the start.
        shape = {"shrinking": 6, "even": 1} if self.calendars else {}
        edges = jnp.concatenate([Panels.from_zero(end).edges, breaks]).sort() if shape else jnp.stack([0 * end, end])

        @jax.checkpoint
        def stretch(bounds: tuple[Array, Array]) -> Array:
            panels = Panels(bounds[0] + Panels.from_zero(bounds[1] - bounds[0], **shape).edges)
            return jnp.stack(panels.integral(self.at(setting, panels.times, end)))

        # Batches of one size compile once.
        edges = jnp.pad(edges, (0, -(len(edges) - 1) % 8 if shape else 0), mode="edge")
        value, error = lax.map(stretch, (edges[:-1], edges[1:]), batch_size=8).sum(0) / end
        return Figure(value, jnp.where((dates[:, -1] < end * (1 - _INSTANT_SHARE)).any(), jnp.inf, error))


def _dates(calendars: list[Calendar], numbers: Any, xp: Any = jnp) -> Any:
    """The first visit of each calendar, and its interval."""
    every, offset = (numbers[np.array([calendar[field] for calendar in calendars], int)] for field in (0, 1))
    return xp.stack([offset + every * np.array([calendar.share for calendar in calendars]), every])


def _outcomes(counts: Array, up: Array, down: Array) -> Array:
    return jnp.stack([counts, up - counts, down], 1)


def _constant_rates(parts: list[Part], setting: Setting, times: Array, visited: Array) -> Array:
    """A part stops counting at twice its failure rate, and counts again after a repair or a visit.

    `visited` is the time of its last visit, or negative.
    """
    nominal = rates([part.moves[0].time for part in parts], setting.numbers)[:, None]
    failure = nominal * setting.stress[np.array([part.stress for part in parts]), None]
    repair = rates([part.moves[-1].time for part in parts], setting.numbers)[:, None]
    repair = repair * np.array([part.is_repairable for part in parts])[:, None]
    total, since = failure + repair, jnp.maximum(visited, 0.0)
    age = times - since

    def down(time: Array) -> Array:
        return failure * time * relative_expm1(-total * time)

    worn = jnp.exp(-nominal * take(setting.numbers, [part.age for part in parts])[:, None])
    lasted = jnp.where(visited < 0, worn, 1 - down(since)) * jnp.exp(-2 * failure * age)
    slow, gap = (
        jnp.where(repair > failure, *pair) for pair in ((2 * failure, total), (repair - failure, failure - repair))
    )
    settling = jnp.exp(-total * since - slow * age) * relative_expm1(-gap * age)
    repaired = (
        failure * repair / jnp.where(total > 0, total, 1.0) * age * (relative_expm1(-2 * failure * age) - settling)
    )
    return _outcomes(lasted + repaired, 1 - down(times), down(times))


def _unrepaired(parts: list[Part], setting: Setting, times: Array) -> Array:
    found = jnp.zeros((len(parts), 3, len(times)))
    for places, life in families([part.moves[0].time for part in parts], setting.numbers):
        first = take(setting.numbers, [parts[place].age for place in places])
        age = first + setting.ageing.by(np.array([parts[place].stress for place in places]), times[:, None])
        hazard, before = life.cumulative_hazard(age), life.cumulative_hazard(first)
        gained = (hazard - jnp.where(jnp.isinf(before), 0.0, before)).T
        found = found.at[places].set(_outcomes(jnp.exp(-gained - hazard.T), jnp.exp(-gained), -jnp.expm1(-gained)))
    return found


@functools.lru_cache(maxsize=32)
def _visits(system: System) -> dict[int, list[Calendar | str]]:
    """By part, the calendars that renew it, or what is wrong with its visits."""
    found: dict[int, list[Calendar | str]] = defaultdict(list)
    for policy in system.policies:
        if policy.when is not None and "up" not in policy.when:
            continue
        for rank, place in enumerate(policy.parts):
            if policy.duration != INSTANT:
                found[place].append("has visits that take time")
            elif policy.restores == ZERO:
                continue
            elif policy.restores != ONE:
                found[place].append("has visits that restore a share of a random age")
            elif policy.by_age:
                found[place].append("has visits on an age clock")
            else:
                found[place].append(Calendar(policy.every, policy.offset, policy.stagger * rank / len(policy.parts)))
    return dict(found)


def _flaw(system: System, place: int) -> str | None:
    part, visits = system.parts[place], _visits(system).get(place, [])
    if part.is_markov or not part.moves:
        return "has no law of life to score it by"
    reasons = {
        "has hidden failures": part.hidden,
        "has a repair delay": part.repair_delay is not None,
        "waits for spares": any(place in pool.parts for pool in system.pools),
        "is moved by an outage": bool(part.on_outage),
        "is under a stress that changes over time": system.varies(part),
        "fails at a fixed time": part.moves[0].time.name == "fixed",
        "has imperfect repairs": part.is_repairable and part.repair_restores != ONE,
        "is repaired or renewed, and has a time that is not exponential": not part.is_memoryless
        and (part.is_repairable or bool(visits)),
    }
    return next((v for v in visits if isinstance(v, str)), None) or next((r for r in reasons if reasons[r]), None)


def _scored(system: System) -> System:
    """Each block twice: as it works, and then as it counts. All deliver their rating or nothing."""

    def plain(block: Block, shift: int) -> Block:
        # A standby block that gets here has one part, and so nothing to switch to.
        kind = "parallel" if block.kind == "sum" else "k_of_n" if block.kind == "standby" else block.kind
        members = tuple(member + shift for member in block.members)
        return block._replace(kind=kind, members=members, weights=(1.0,) * len(members), limit=float("inf"))

    blocks = tuple(plain(block, shift) for shift in (0, len(system.blocks)) for block in system.blocks)
    return replace(system, blocks=blocks, top=system.top + len(system.blocks))


@remembered
def index(system: System) -> Index:
    """Raises `Unavailable` where there is no exact index."""
    holders = {block.part: place for place, block in enumerate(system.blocks) if block.kind == "part"}
    if system.starts_steady:
        raise Unavailable("the index counts ages from a new start, and the model has 'start: steady'")
    if not system.is_coherent:
        raise Unavailable("the index has no rule for a 'not' block")
    for group in dependence.groups(system):
        if len(group) > 1 and not holders.keys().isdisjoint(group):
            a, b = (system.parts[place].name for place in group[:2])
            raise Unavailable(f"the index needs independent parts, and '{a}' and '{b}' depend on each other")
    calendars: dict[Any, int] = {}
    own = {}
    for place in sorted(holders, key=lambda place: not system.parts[place].is_memoryless):
        if flaw := _flaw(system, place):
            raise Unavailable(f"the index cannot score '{system.parts[place].name}', which {flaw}")
        visits = tuple(calendars.setdefault(visit, len(calendars)) for visit in _visits(system).get(place, ()))
        own[place] = Row(system.parts[place]._replace(name="", path=""), visits)
    rows = {row: number for number, row in enumerate(dict.fromkeys(own.values()))}
    sources = [
        Source({block: _WORKS, block + len(system.blocks): _COUNTS}, FIRST_INPUT + 3 * rows[own[part]] + np.arange(3))
        for part, block in holders.items()
    ]
    return Index(list(rows), list(calendars), *join(_scored(system), sources, 3 * len(rows)))


def room_for_visits(system: System, numbers: np.ndarray) -> int:
    """On each calendar, for `numbers`, which are NaN where they are not known. It is coarse, so it seldom changes."""
    calendars = list({visit for own in _visits(system).values() for visit in own if isinstance(visit, Calendar)})
    if not calendars or system.mission is None:
        return 0
    need = 1.1 * numbers[system.mission] / _dates(calendars, numbers, np)[1].min() + 1
    return 256 if np.isnan(need) else next((room for room in (64, 256, 2048) if need <= room), MAX_VISITS)
