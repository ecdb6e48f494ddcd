"""Which of this package's solvers takes a part, and how much room their arrays need."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from jaxrel.errors import Unavailable
from jaxrel.exact.renewal import inspected, regimes
from jaxrel.exact.renewal.gaps import CUTS
from jaxrel.exact.renewal.regimes import Kind, Visited
from jaxrel.exact.renewal.wearing import Minimal, Renewing
from jaxrel.exact.solvers import Sizes, Solver
from jaxrel.model.system import INSTANT, System, Term

MAX_VISITS = 2**16  # In the mission, over all parts that differ.
MAX_FOLLOWED = 512  # Periods through which a life or a repair is followed.
MAX_BREAKS = 2**20
MAX_SEASONS = 2**16
_HEADROOM = 1.1
_FAR = 16.0  # A cumulative hazard that one time in nine million reaches.


class Batch(NamedTuple):
    """Parts with the same `Batch` are solved together. Calling it with them makes their solver."""

    kind: Kind
    shape: Hashable

    def __call__(self, visits: Sequence[Visited]) -> Solver:
        if self.kind == "inspected":
            return inspected.Inspected(visits)
        return Minimal(visits) if self.kind == "minimal" else Renewing(self.kind, visits)


def choose(system: System, place: int) -> tuple[Batch, Visited, np.ndarray] | None:
    """For a part that depends on no other: its batch, its row and its outcomes' levels, or None if not ours."""
    care = regimes.upkeep(system)
    part = care.system.parts[place]
    plain = part.is_memoryless and not part.hidden and part.repair_delay is None
    if place not in care.acting and (plain or not (part.is_repairable or part.is_markov)):
        return None
    if part.on_outage or any(place in pool.parts for pool in system.pools):
        return None
    visit = regimes.only_visit(system, place)
    kind = regimes.kind_of(system, place, visit)
    if kind == "inspected":
        return Batch(kind, inspected.shape_of(visit)), visit, inspected.outcome_levels(visit)[:, None]
    return Batch(kind, (part.hidden, part.is_repairable, visit.has_visits)), visit, np.array([[1.0], [0.0]])


def _reach(term: Term, numbers: np.ndarray) -> float:
    """A time that is hardly ever passed. It is rough, but needs no compiling."""
    given = {key: numbers[ref] for key, ref in term.arguments}
    ways: dict[str, Callable[[], float]] = {
        "exponential": lambda: _FAR * given["mean"] if "mean" in given else _FAR / given["rate"],
        "weibull": lambda: given["scale"] * _FAR ** (1 / given["shape"]),
        "lognormal": lambda: given.get("median", given.get("mean")) * np.exp(5.2 * given["sigma"]),
        "gamma": lambda: given["scale"] * (given["shape"] + 5.2 * given["shape"] ** 0.5 + _FAR),
        "gompertz": lambda: np.log1p(_FAR / given["shape"]) / given["rate"],
        "normal": lambda: given["mean"] + 5.4 * given["sd"],
    }
    return ways.get(term.name, lambda: max(given.values()))()


def _room(need: float, least: int, most: int, unknown: int) -> int:
    if math.isnan(need):
        return unknown
    return min(2 ** math.ceil(math.log2(min(max(_HEADROOM * need, least), 2 * most))), most)


@functools.lru_cache(maxsize=32)
def _visited(system: System) -> list[tuple[Kind, Visited]]:
    found = []
    for place in regimes.upkeep(system).acting:
        try:
            visit = regimes.only_visit(system, place)
            found.append((regimes.kind_of(system, place, visit), visit))
        except Unavailable:
            continue
    return list(dict.fromkeys(found))


def sizes(system: System, numbers: np.ndarray, weather_steps: int, over_mission: bool) -> Sizes:
    """Room for `numbers`, which are NaN where they are not known."""
    if not system.policies and not weather_steps and system.load_step is None:
        return Sizes()
    found, rows, idle = Sizes(), _visited(system), [visit for _, visit in regimes.upkeep(system).idle]
    end = numbers[system.mission] if over_mission and system.mission is not None else 0.0
    visits = [visit for _, visit in rows]
    with np.errstate(all="ignore"):
        periods = regimes.dates(visits + idle, numbers, np).period
        counts = end / periods + 1
        waits = [
            sum(_reach(term, numbers) for term in visit.downtime) / period
            for (kind, visit), period in zip(rows, periods, strict=False)
            if kind != "inspected"
        ]
        # Stress may slow a life down, by a factor that is not at hand here.
        lives = [
            (4 if visit.part.stress else 1) * _reach(visit.life, numbers) / period
            for (kind, visit), period in zip(rows, periods, strict=False)
            if kind == "ageing"
        ]
    breaks: float = len(CUTS) + sum(
        count * (1 + (v.duration != INSTANT)) for v, count in zip(visits, counts, strict=False)
    )
    breaks += end / system.weather_step if weather_steps else 0.0
    breaks += end / system.load_step if system.load_step else 0.0
    most = 2 ** max(int(math.log2(MAX_VISITS / max(len(rows), 1))), 4)
    return Sizes(
        visits=_room(
            np.max(counts[: len(rows)], initial=0), 4, min(most, MAX_FOLLOWED) if lives else most, found.visits
        ),
        idle_visits=_room(np.max(counts[len(rows) :], initial=0), 4, MAX_VISITS, found.idle_visits),
        waits=_room(np.max(waits, initial=0), 2, MAX_FOLLOWED, found.waits),
        lives=_room(np.max(lives, initial=0), 1, MAX_FOLLOWED, found.lives),
        seasons=_room(
            end / (system.weather_step * weather_steps) + 1 if weather_steps else 0, 2, MAX_SEASONS, found.seasons
        ),
        breaks=_room(breaks, 64, MAX_BREAKS, found.breaks),
    )
