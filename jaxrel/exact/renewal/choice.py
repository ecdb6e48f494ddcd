"""Which of this package's solvers takes a part, and how much room their arrays need."""

import contextlib
import functools
import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxrel.errors import Unavailable
from jaxrel.exact.renewal import inspected, periodic, regimes, visited_chains
from jaxrel.exact.renewal.regimes import CUTS, Dates, Kind, Visited
from jaxrel.exact.renewal.resolution import Cycle
from jaxrel.exact.renewal.two_state import Maintained, Minimal, Renewing
from jaxrel.exact.solvers.base import Sizes, VaryingUnrepaired
from jaxrel.exact.state_space import dependence
from jaxrel.model.rules.features import Feature, features_of, obstacle
from jaxrel.model.system import INSTANT, System
from jaxrel.numerics.instants import common_cycle

MAX_VISITS = 2**16  # In the mission, over all parts that differ.
MAX_FOLLOWED = 512  # Periods through which a life or a repair is followed.
MAX_BREAKS = 2**20
MAX_SEASONS = 2**16
_HEADROOM = 1.1
MAX_STRETCHES = 1024  # Of a mission with no visits.
MAX_REFINEMENT = 8
# Bounds on the work, in steps by one matrix of a mesh that is not refined, and on how many such matrices are kept.
_MOST_STEPS, _MOST_MATRICES = 2**17, 2**12
MAX_FINENESS = 8


class Batch(NamedTuple):
    """Parts with the same `Batch` are solved together. Calling it with them makes their solver."""

    kind: Kind
    shape: Hashable

    def __call__(self, visits: Sequence[Visited]) -> Maintained:
        if self.kind == "inspected":
            return inspected.Inspected(visits)
        return Minimal(visits) if self.kind == "minimal" else Renewing(self.kind, visits)


def require(system: System, supports: Feature, parts: Sequence[int]) -> None:
    """Raises `Unavailable` if parts that make no plain Markov chain have a feature beyond `supports`."""
    if cause := obstacle(system, supports, parts):
        raise Unavailable(f"{cause}, and has visits or times with a memory")


def choose(system: System, index: int) -> tuple[Batch, Visited, np.ndarray] | None:
    """Returns the batch, the visits and the outcomes' levels of a part that depends on no other.

    It returns None if a closed form or a plain Markov chain should take the part.
    """
    reduced = regimes.visits_by_part(system).system
    part = reduced.parts[index]
    features = features_of(reduced, [index])
    if not part.transitions or features in VaryingUnrepaired.supports or features in periodic.VaryingChains.supports:
        return None
    solver = inspected.Inspected if part.is_markov else Renewing
    if features not in solver.supports | periodic.VaryingChains.supports:
        return None  # No chain takes it either, and that refusal names the cause.
    require(reduced, solver.supports, [index])
    visit = regimes.only_visit(system, index)
    if (kind := regimes.kind_of(system, index, visit)) == "minimal":
        require(reduced, Minimal.supports, [index])
    if kind == "inspected":
        return Batch(kind, inspected.shape_of(visit)), visit, inspected.outcome_levels(visit)[:, None]
    return Batch(kind, (part.hidden, part.is_repairable, visit.has_visits)), visit, np.array([[1.0], [0.0]])


def _capacity(need: float, least: int, most: int, unknown: int) -> int:
    """Returns a power of two with room for `need`, between `least` and `most`. If `need` is NaN, it is `unknown`."""
    if math.isnan(need):
        return unknown
    return min(2 ** math.ceil(math.log2(min(max(_HEADROOM * need, least), 2 * most))), most)


@functools.lru_cache(maxsize=32)
def _rows(system: System) -> list[tuple[Kind, Visited]]:
    """Returns each distinct part that this package solves, with its kind of equation."""
    rows = []
    for group in dependence.groups(regimes.visits_by_part(system).system):
        with contextlib.suppress(Unavailable):
            if len(group) == 1 and (chosen := choose(system, group[0])):
                rows.append((chosen[0].kind, chosen[1]))
    return list(dict.fromkeys(rows))


def needs_speeds(system: System) -> bool:
    return any(visit.part.stress for kind, visit in _rows(system) if kind not in ("inspected", "minimal"))


def _cycles(system: System, kinds: Sequence[Kind], numbers: np.ndarray, speeds: np.ndarray) -> tuple[Cycle, Dates]:
    visits = [visit for kind, visit in _rows(system) if kind in kinds]
    by_visit = speeds[np.array([visit.part.stress for visit in visits], int)]
    return Cycle.of(visits, numbers, by_visit), regimes.dates(visits, numbers, np)


def _stretches(cycle: Cycle, end: float) -> dict[str, int]:
    """Returns the stretches for parts that are not visited: as many as they need, or as the bounds on work allow."""
    needed = np.nan_to_num(cycle.stretches(end))
    count = _capacity(needed.max(), 1, MAX_STRETCHES, 1) if needed.max(initial=0) > 1 else 1
    while count > 1:
        granted = np.clip(needed, 1, count - 0.5)
        spanned = (np.minimum(times.reach * granted / end, granted).max() for times in cycle)
        lives, waits = (_capacity(stretches, 1, count, count) for stretches in spanned)
        matrices = len(needed) * (lives + waits + 2)
        if count * matrices <= _MOST_STEPS and matrices <= _MOST_MATRICES:
            return {"stretches": count, "life_stretches": lives, "wait_stretches": waits}
        count //= 2
    return {}


def _refinement(system: System, numbers: np.ndarray, speeds: np.ndarray, capacity: Sizes) -> int:
    """Returns the factor on the cells between visits that the lives need, within the bounds on the work."""
    needs = []
    # Where no visit renews a life, its errors add up over many periods.
    for kinds, factor in ((("renewing", "by_age"), 1), (("ageing",), 2)):
        cycle, dates = _cycles(system, kinds, numbers, speeds)  # type: ignore[arg-type]
        needs += list(factor * cycle.refinement(np.maximum(dates.first, dates.period)))
    needed = np.nan_to_num(max(needs, default=0.0))
    refinement = _capacity(needed / _HEADROOM, 1, MAX_REFINEMENT, 1)
    while refinement > 1 and len(needs) * (capacity.lives + capacity.waits + 2) * refinement**2 > 4 * _MOST_MATRICES:
        refinement //= 2
    return refinement


def most_fineness(system: System, capacity: Sizes) -> int:
    """Returns the largest `Sizes.fineness` within the bounds on the work: 1 if no part has renewal equations."""
    kinds = [kind for kind, _ in _rows(system) if kind not in ("inspected", "minimal")]
    alone = kinds.count("alone") * (capacity.life_stretches + capacity.wait_stretches + 2)
    # A mesh between visits has under half the cells, and so about a quarter of the entries.
    visited = sum(capacity.waits + 2 + capacity.lives * (kind == "ageing") for kind in kinds if kind != "alone")
    visited_entries = visited * capacity.refinement**2 / 4
    matrices = alone + visited_entries
    steps = alone * capacity.stretches + visited_entries * capacity.visits
    fineness = min(MAX_FINENESS, 4 * MAX_REFINEMENT // capacity.refinement) if kinds else 1
    while fineness > 1 and (matrices * fineness**2 > _MOST_MATRICES / 4 or steps * fineness**2 > _MOST_STEPS):
        fineness //= 2
    return fineness


@np.errstate(all="ignore")
def sizes(system: System, numbers: np.ndarray, speeds: np.ndarray, weather_steps: int, over_mission: bool) -> Sizes:
    """Returns the sizes for `numbers` and the `speeds` of ageing under each stress. Unknown ones are NaN."""
    end = numbers[system.mission] if over_mission and system.mission is not None else 0.0
    capacity = Sizes()
    if system.policies or weather_steps or system.load_step is not None:
        capacity = _for_dates(system, numbers, speeds, weather_steps, end)
        capacity = replace(capacity, refinement=_refinement(system, numbers, speeds, capacity))
    if end and not system.starts_steady:
        capacity = replace(capacity, **_stretches(_cycles(system, ["alone"], numbers, speeds)[0], end))  # type: ignore[arg-type]
    return capacity


def _dates_of_chains(system: System, numbers: np.ndarray, end: float) -> np.ndarray:
    """Returns the number of dates of each chain with visits: in the mission, and in the chain's cycle."""
    counts = [(0.0, 0.0)]
    for visits in visited_chains.visits_by_group(system).values():
        periods = regimes.dates(visited_chains.calendars_of(system, visits), numbers, np).period
        cycle = common_cycle(periods, np)[0]
        counts.append((float((end / periods + 1).sum()), float((cycle / periods).sum())))
    return np.array(counts).T


def _for_dates(system: System, numbers: np.ndarray, speeds: np.ndarray, weather_steps: int, end: float) -> Sizes:
    """Returns the sizes that depend on the dates of visits and on the steps of series."""
    default = Sizes()
    idle = [visit for _, visit in regimes.visits_by_part(system).idle]
    rows = [(kind, visit) for kind, visit in _rows(system) if visit.has_visits]
    visits = [visit for _, visit in rows]
    counts = end / regimes.dates(visits + idle, numbers, np).period + 1
    cycle, dates = _cycles(system, ["renewing", "by_age", "ageing"], numbers, speeds)
    waits = cycle.wait.reach / dates.period
    cycle, dates = _cycles(system, ["ageing"], numbers, speeds)
    lives = cycle.life.reach / (dates.period - dates.outage)
    of_each = [1 + (v.duration != INSTANT) + v.is_repaired_in_step + v.is_released_in_step for v in visits]
    breaks = len(CUTS) + float(counts[: len(visits)] @ np.array(of_each))
    in_mission, in_cycle = _dates_of_chains(system, numbers, end)
    breaks += in_mission.sum()
    breaks += end / system.weather_step if weather_steps else 0.0
    breaks += end / system.load_step if system.load_step else 0.0
    most = 2 ** max(int(math.log2(MAX_VISITS / max(len(rows), 1))), 4)
    most = min(most, MAX_FOLLOWED) if len(lives) else most
    # Between two plans of a sweep there may be one with a longer cycle than either.
    fewest_in_cycle = default.dates_in_cycle if visited_chains.tied_intervals(system) else 4
    seasons = end / (system.weather_step * weather_steps) + 1 if weather_steps else 0
    return Sizes(
        visits=_capacity(np.max(counts[: len(rows)], initial=0), 4, most, default.visits),
        idle_visits=_capacity(np.max(counts[len(rows) :], initial=0), 4, MAX_VISITS, default.idle_visits),
        waits=_capacity(np.max(waits, initial=0), 2, MAX_FOLLOWED, default.waits),
        lives=_capacity(np.max(lives, initial=0), 1, MAX_FOLLOWED, default.lives),
        seasons=_capacity(seasons, 2, MAX_SEASONS, default.seasons),
        dates_in_mission=_capacity(in_mission.max(), 4, visited_chains.MAX_DATES, default.dates_in_mission),
        dates_in_cycle=_capacity(in_cycle.max(), fewest_in_cycle, visited_chains.MAX_DATES, default.dates_in_cycle),
        breaks=_capacity(breaks, 64, MAX_BREAKS, default.breaks),
    )
