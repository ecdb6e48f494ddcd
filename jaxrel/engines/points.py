"""A model's measures at many values of some of its numbers: in vectorised batches where exact, else one by one."""

import functools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.engines import running, variables
from jaxrel.engines.running import Progress
from jaxrel.engines.solution import WORST_ACCURACY, exact_obstacle, exact_result, sizes
from jaxrel.engines.variables import Variable
from jaxrel.errors import ModelError
from jaxrel.exact import engine
from jaxrel.exact.solvers.base import Sizes
from jaxrel.model import measures
from jaxrel.model.model import Model
from jaxrel.model.structure import all_or_nothing
from jaxrel.results import Estimate, Result
from jaxrel.simulation import estimates, formulas, runner
from jaxrel.simulation.layout import Options

# A batch is so wide that its largest array has about this many numbers, which bounds the memory.
_BATCH_NUMBERS = 2**19
_WIDEST = 512


def check_request(model: Model, method: str, stories: int, seed: int) -> None:
    running.check_request(model, method, stories, seed)
    if method == "both":
        raise ModelError("the method 'both' is for 'run' and 'compare'. Choose auto, exact or simulate")


def key_measures(model: Model, method: str, varied: Sequence[Variable]) -> tuple[str, ...]:
    """The few measures that are given when none is named: long-run ones where they tell the story."""
    system = model.system
    whats = ["unavailability", "failure_frequency", "cost_rate"]
    whats[1:1] = [] if all_or_nothing(system)[system.top] else ["production"]
    whats[-1:-1] = [] if system.load_step is None else ["eens"]
    whens = ["steady", "mean"]
    if system.is_timed or any(part.moves and not part.is_repairable for part in system.parts):
        whens = ["final", "mean", "steady"]
    elif any(each.path == "mission" or each.path.endswith((".age", ".discount", ".offset")) for each in varied):
        whens = ["mean", "steady"]
    options = [[name for when in whens if (name := f"{when}.{what}") in measures.defaults(system)] for what in whats]
    exact = [[name for name in names if not exact_obstacle(model, name)] for names in options]
    # Where the first is exact, no lesser measure is worth a simulation at every point.
    if method == "simulate" or not exact[0]:
        exact = [[name for name in names if not formulas.obstacle(model, name)] for names in options]
    return tuple(names[0] for names in exact if names) or (options[0][0],)


class Program(NamedTuple):
    """What is static in the exact solution of a model whose numbers are traced."""

    names: tuple[str, ...]
    room: Sizes

    @classmethod
    def of(cls, model: Model, names: Sequence[str], places: np.ndarray, low: Any, high: Any) -> "Program":
        """With room in the solvers' arrays for values at `places` from `low` to `high`."""
        # Short intervals need most, and more so with a long mission or long repairs.
        is_interval = np.array([model.form.parameters[place].path.endswith(".every") for place in places], bool)
        corners = np.tile(model.values, (3, 1))
        corners[:, places] = low, high, np.where(is_interval, low, high)
        over_mission = any(not name.startswith("steady.") for name in names)
        return cls(tuple(names), Sizes.covering(*(sizes(model.with_values(row), over_mission) for row in corners)))

    def figures(self, model: Model, places: Any, row: Any) -> tuple[Array, Array]:
        """The measures and their estimated errors, with the parameters at `places` set to `row`."""
        inputs = model.with_values(jnp.asarray(model.values).at[places].set(row)).inputs()
        found = engine.evaluate(model.system, self.names, 0, self.room, inputs).figures
        return jnp.stack([found[n].value for n in self.names]), jnp.stack([found[n].error + 0.0 for n in self.names])

    def width(self, model: Model, count: int) -> int:
        """How many of `count` points to evaluate at once. Few widths are used, so that calls share compiled code."""
        traced = jax.make_jaxpr(lambda model: self.figures(model, np.zeros(0, int), np.zeros(0)))(model)
        room = max(_BATCH_NUMBERS // max(_sizes(traced, set()), default=1), 1)
        return min(2 ** int(math.log2(room)), 8 if count <= 128 else _WIDEST)


@functools.partial(jax.jit, static_argnums=0)
def _batch(program: Program, model: Model, places: Array, rows: Array) -> tuple[Array, Array]:
    return jax.vmap(lambda row: program.figures(model, places, row))(rows)


def trusted(values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """NaN where the numerical method did not converge."""
    return np.where(errors > WORST_ACCURACY * np.abs(values), np.nan, values)


def _sizes(program: Any, seen: set[int]) -> Iterator[int]:
    for equation in program.eqns:
        yield from (math.prod(getattr(out.aval, "shape", ())) for out in equation.outvars)
        for inner in jax.tree.leaves(list(equation.params.values())):
            if hasattr(inner, "eqns") and id(inner) not in seen:
                seen.add(id(inner))
                yield from _sizes(inner, seen)


def in_batches(function: Callable[[Any], Any], rows: np.ndarray, width: int) -> Iterator[Any]:
    """What `function` gives for each `width` rows. The last are filled up to that width, so it compiles once."""
    for first in range(0, len(rows), width):
        own = rows[first : first + width]
        found = jax.device_get(function(own[np.minimum(np.arange(width), len(own) - 1)]))
        yield jax.tree.map(operator.itemgetter(slice(len(own))), found)


def places_of(model: Model, varied: Sequence[Variable]) -> np.ndarray:
    return np.array([model.form.places[each.path] for each in varied], int)


def simulated(model: Model, names: Sequence[str], stories: int, seed: int) -> Result:
    """With a random stream for each part, so that models that differ a little share most of their draws."""
    (result,), _ = estimates.simulated([model], names, True, Options(paired=True), runner.Sampling(stories, seed))
    if result.interrupted:
        raise KeyboardInterrupt
    return result


@dataclass
class Points:
    """Measures by point and by name. One that could not be had is NaN."""

    names: tuple[str, ...]
    units: list[str]
    values: np.ndarray
    accuracy: np.ndarray
    simulated: dict[tuple[int, int], Estimate] = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)  # Why a measure is missing, at the first point without it.

    def estimate(self, point: int, name: str) -> Estimate | None:
        place = point, self.names.index(name)
        if place in self.simulated or np.isnan(self.values[place]):
            return self.simulated.get(place)
        accuracy = float(self.accuracy[place]) if 0 < self.accuracy[place] < np.inf else None
        return Estimate(float(self.values[place]) + 0.0, self.units[place[1]], accuracy=accuracy)

    def take(self, point: int, result: Result) -> None:
        for name, found in result.measures.items():
            place = point, self.names.index(name)
            self.values[place], self.accuracy[place] = found.value, found.accuracy or 0.0
            if found.method != "exact":
                self.simulated[place] = found


def evaluate_points(
    model: Model,
    varied: Sequence[Variable],
    rows: np.ndarray,
    names: Sequence[str],
    method: str,
    stories: int,
    seeds: Any,
    progress: Progress | None = None,
) -> Points:
    """`rows` holds each point's values, within ranges that were checked. `seeds` is one number, or one a point."""
    shape, names = (len(rows), len(names)), tuple(names)
    points = Points(names, [measures.unit(n, model.system) for n in names], np.full(shape, np.nan), np.zeros(shape))
    seeds, done = np.broadcast_to(seeds, len(rows)), 0
    for members, traced in _alike(model, varied, rows):
        base, own_rows = variables.at(model, varied, rows[members[0]]), rows[members][:, traced]
        obstacles = {name: exact_obstacle(base, name) for name in names if method != "simulate"}
        exact = tuple(name for name in obstacles if not obstacles[name])
        if exact:
            columns, places = [names.index(name) for name in exact], places_of(base, [varied[n] for n in traced])
            program = Program.of(base, exact, places, own_rows.min(0), own_rows.max(0))
            first, width = 0, program.width(base, len(members))
            for values, errors in in_batches(functools.partial(_batch, program, base, places), own_rows, width):
                own, first = np.ix_(members[first : first + width], np.array(columns)), first + len(values)
                points.values[own], points.accuracy[own] = trusted(values, errors), errors
                if progress and exact == names:
                    progress(done + first, len(rows))
        beyond = [name for name in names if name not in exact]
        hopeless = [name for name in beyond if method == "exact" or formulas.obstacle(base, name)]
        for name in hopeless:
            why = [obstacles.get(name), None if method == "exact" else formulas.obstacle(base, name)]
            points.reasons.setdefault(name, "; and ".join(dict.fromkeys(filter(None, why))))
        wanted = np.isnan(points.values[members]) & np.array([name not in hopeless for name in names])
        for place in np.flatnonzero(wanted.any(1)):
            point, missing = members[place], [name for name, lacks in zip(names, wanted[place], strict=True) if lacks]
            _one(points, point, variables.at(model, varied, rows[point]), missing, method, stories, int(seeds[point]))
            if progress:
                progress(done + int(place) + 1, len(rows))
        done += len(members)
    return points


def _one(points: Points, point: int, model: Model, names: list[str], method: str, stories: int, seed: int) -> None:
    result = Result(model) if method == "simulate" else exact_result(model, names, 0)
    points.take(point, result)
    left = [name for name in names if name not in result.measures]
    if tried := [name for name in left if method != "exact" and result.omitted.get(name) != "the system never fails"]:
        stories_told = simulated(model, tried, stories, seed)
        points.take(point, stories_told)
        left = [name for name in left if name not in stories_told.measures]
        for name, why in stories_told.omitted.items():
            result.omitted[name] = "; and ".join(dict.fromkeys([result.omitted.get(name, why), why]))
    for name in left:
        points.reasons.setdefault(name, result.omitted[name])


def _alike(model: Model, varied: Sequence[Variable], rows: np.ndarray) -> Iterator[tuple[np.ndarray, list[int]]]:
    """Groups of points that share a structure, and which of the variables are parameters in it."""
    inner = rows * [each.unit.scale for each in varied] + [each.unit.shift for each in varied]
    # Some numbers are structure at just 0 or 1, so each of those values is tried, and one other.
    special = np.isin(inner, (0.0, 1.0))
    kinds, fixed = np.where(special, inner, 2.0), np.zeros(rows.shape, bool)
    firsts = {kind: (kinds == kind).argmax(0) for kind in (2.0, 0.0, 1.0) if (kinds == kind).any()}
    for kind, first in firsts.items():
        probe = variables.at(model, varied, rows[first, np.arange(len(varied))])
        fixed |= (kinds == kind) & np.array([each.path not in probe.form.places for each in varied], bool)
    some = fixed.any(0)
    keys = np.where(fixed, rows, np.inf)[:, some]
    groups = np.unique(keys, axis=0, return_inverse=True)[1].ravel() if some.any() else np.zeros(len(rows), int)
    for group in range(groups.max() + 1):
        members = np.flatnonzero(groups == group)
        yield members, np.flatnonzero(~fixed[members[0]]).tolist()
