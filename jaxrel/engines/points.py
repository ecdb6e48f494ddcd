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

from jaxrel import interrupts, runtime, tally
from jaxrel.engines import running, select, variables
from jaxrel.engines.sizing import sizes
from jaxrel.engines.solution import WORST_ACCURACY
from jaxrel.engines.variables import Variable
from jaxrel.errors import ModelError
from jaxrel.exact import engine
from jaxrel.exact.solvers.base import Sizes
from jaxrel.interrupts import Interrupted
from jaxrel.model import measures
from jaxrel.model.measures import Names
from jaxrel.model.model import Model
from jaxrel.model.structure import all_or_nothing
from jaxrel.numerics.arrays import Values
from jaxrel.numerics.work import fills_an_accelerator
from jaxrel.results import Estimate, Result
from jaxrel.simulation.driver.runner import Sampling
from jaxrel.simulation.options import Options

# A batch is so wide that its largest array has about this many numbers, which bounds the memory.
_BATCH_NUMBERS = 2**19
_WIDEST = 512
# With a random stream for each part, models that differ a little share most of their draws.
_PAIRED = Options(paired=True)


def check_request(model: Model, method: str, stories: int, seed: int) -> None:
    running.check_request(model, method, stories, seed)
    if method == "both":
        raise ModelError("the method 'both' is for 'run' and 'compare'. Choose auto, exact or simulate")


def key_measures(model: Model, method: str, varied: Sequence[Variable]) -> tuple[str, ...]:
    """Returns the few measures that are given when none is named. Those of the long run are preferred."""
    system = model.system
    whats = ["unavailability", "failure_frequency", "cost_rate"]
    whats[1:1] = [] if all_or_nothing(system)[system.top] else ["production"]
    whats[-1:-1] = [] if system.load_step is None and not system.stores else ["eens"]
    whens = ["steady", "mean"]
    if system.is_timed or any(part.transitions and not part.is_repairable for part in system.parts):
        whens = ["final", "mean", "steady"]
    elif any(each.path == "mission" or each.path.endswith((".age", ".discount", ".offset")) for each in varied):
        whens = ["mean", "steady"]
    options = [[name for when in whens if (name := f"{when}.{what}") in measures.defaults(system)] for what in whats]
    exact = [[name for name in names if select.is_exact(model, [name], method)] for names in options]
    # Where the first is exact, no lesser measure is worth a simulation at every point.
    if not exact[0]:
        exact = [[name for name in names if not select.why_unsupported(model, name, "simulate")] for names in options]
        exact = [sorted(names, key=lambda name: name.startswith("steady.")) for names in exact]  # As in `run`.
    return tuple(names[0] for names in exact if names) or (options[0][0],)


class Program(NamedTuple):
    """What is static in the exact solution of a model whose numbers are traced."""

    names: tuple[str, ...]
    capacity: Sizes

    @classmethod
    def of(cls, model: Model, names: Names, indices: np.ndarray, low: np.ndarray, high: np.ndarray) -> "Program":
        """Returns a program whose arrays have room for the parameters at `indices` to go from `low` to `high`."""
        # Short intervals need most, and more so with a long mission or long repairs.
        is_interval = np.array([model.form.parameters[index].path.endswith(".every") for index in indices], bool)
        corners = np.tile(model.values, (3, 1))
        corners[:, indices] = low, high, np.where(is_interval, low, high)
        over_mission = any(not name.startswith("steady.") for name in names)
        return cls(tuple(names), Sizes.covering(*(sizes(model.with_values(row), over_mission) for row in corners)))

    def results(self, model: Model, indices: Values, row: Values) -> tuple[Array, Array]:
        """Returns the measures and their estimated errors, with the parameters at `indices` set to `row`."""
        inputs = model.with_values(jnp.asarray(model.values).at[indices].set(row)).inputs()
        by_name = engine.evaluate(model.system, self.names, 0, self.capacity, inputs).results
        values, errors = zip(*(by_name[name] for name in self.names), strict=True)
        return jnp.array(values), jnp.array(errors)

    def batches(self, model: Model, count: int) -> "Batches":
        """Returns the batches for `count` points. Few widths are used, so that calls share compiled code."""
        traced = jax.make_jaxpr(lambda model: self.results(model, np.zeros(0, int), np.zeros(0)))(model)
        capacity = max(_BATCH_NUMBERS // max(_sizes(traced, set()), default=1), 1)
        width = min(2 ** int(math.log2(capacity)), 8 if count <= 128 else _WIDEST)
        return Batches(width, functools.cache(lambda: fills_an_accelerator(traced.jaxpr, width)))


class Batches(NamedTuple):
    width: int  # How many points are evaluated at once.
    is_large: Callable[[], bool]

    def of(self, function: Callable[[Any], Any], rows: np.ndarray) -> Iterator[Any]:
        """Yields what `function` gives for each `width` rows. The last are padded, so that it compiles once."""
        for first in range(0, len(rows), self.width):
            batch = rows[first : first + self.width]
            with runtime.for_solve(self.is_large):
                running = function(batch[np.minimum(np.arange(self.width), len(batch) - 1)])
            yield jax.tree.map(operator.itemgetter(slice(len(batch))), jax.device_get(interrupts.when_ready(running)))


@functools.partial(jax.jit, static_argnums=0)
def _batch(program: Program, model: Model, indices: Array, rows: Array) -> tuple[Array, Array]:
    return jax.vmap(lambda row: program.results(model, indices, row))(rows)


def trusted(values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Returns the values, with NaN where the numerical method did not converge."""
    return np.where(errors > WORST_ACCURACY * np.abs(values), np.nan, values)


def _sizes(program: Any, seen: set[int]) -> Iterator[int]:
    for equation in program.eqns:
        yield from (math.prod(getattr(out.aval, "shape", ())) for out in equation.outvars)
        for inner in jax.tree.leaves(list(equation.params.values())):
            if hasattr(inner, "eqns") and id(inner) not in seen:
                seen.add(id(inner))
                yield from _sizes(inner, seen)


def indices_of(model: Model, varied: Sequence[Variable]) -> np.ndarray:
    return np.array([model.form.indices[each.path] for each in varied], int)


@dataclass
class Points:
    """Measures by point and by name. One that could not be had is NaN."""

    names: tuple[str, ...]
    units: list[str]
    values: np.ndarray
    accuracy: np.ndarray
    is_done: np.ndarray  # By point. After Ctrl-C, some are not.
    simulated: dict[tuple[int, int], Estimate] = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)  # Why a measure is missing, at the first point without it.

    def estimate(self, point: int, name: str) -> Estimate | None:
        index = point, self.names.index(name)
        if index in self.simulated or np.isnan(self.values[index]):
            return self.simulated.get(index)
        return Estimate.solved(self.values[index], self.accuracy[index], self.units[index[1]])

    def only(self, kept: np.ndarray) -> "Points":
        """Returns just these points, numbered anew."""
        places = {point: place for place, point in enumerate(kept.tolist())}
        simulated = {(places[point], name): each for (point, name), each in self.simulated.items() if point in places}
        by_point = self.values[kept], self.accuracy[kept], self.is_done[kept]
        return Points(self.names, self.units, *by_point, simulated, self.reasons)

    def take(self, point: int, result: Result) -> None:
        if result.interrupted:
            raise KeyboardInterrupt
        self.reasons = result.omitted | self.reasons
        for name, estimate in result.measures.items():
            index = point, self.names.index(name)
            self.values[index], self.accuracy[index] = estimate.value, estimate.accuracy or 0.0
            if estimate.method != "exact":
                self.simulated[index] = estimate


def evaluate_points(
    model: Model,
    varied: Sequence[Variable],
    rows: np.ndarray,
    names: Names,
    method: str,
    sampling: Sampling,
    options: Options = _PAIRED,
) -> Points:
    """Returns the measures at each of the `rows`, whose ranges were checked. The seed may be one for each row.

    Ctrl-C raises `Interrupted` with the points so far.
    """
    shape, units = (len(rows), len(names)), [measures.unit(name, model.system) for name in names]
    points = Points(tuple(names), units, np.full(shape, np.nan), np.zeros(shape), np.zeros(len(rows), bool))
    try:
        with tally.in_parts(len(rows)) as begin:
            _fill(points, model, varied, rows, method, sampling, options, begin)
    except KeyboardInterrupt:
        raise Interrupted(points) from None
    return points


def _fill(
    points: Points,
    model: Model,
    varied: Sequence[Variable],
    rows: np.ndarray,
    method: str,
    sampling: Sampling,
    options: Options,
    begin: Callable[[int], None],
) -> None:
    """Works out the measures into `points`, and tells `begin` how many points have been begun."""
    names, seeds, done = points.names, np.broadcast_to(sampling.seed, len(rows)), 0
    for members, traced in _alike(model, varied, rows):
        base, own_rows = variables.at(model, varied, rows[members[0]]), rows[members][:, traced]
        indices = indices_of(base, [varied[n] for n in traced])
        freed = base.freeing(indices)
        exact = tuple(name for name in names if select.is_exact(freed, [name], method))
        if exact:
            columns = [names.index(name) for name in exact]
            program = Program.of(freed, exact, indices, own_rows.min(0), own_rows.max(0))
            first, batches = 0, program.batches(freed, len(members))
            for values, errors in batches.of(functools.partial(_batch, program, freed, indices), own_rows):
                batch, first = members[first : first + batches.width], first + len(values)
                cells = np.ix_(batch, np.array(columns))
                points.values[cells], points.accuracy[cells] = trusted(values, errors), errors
                points.is_done[batch] = ~np.isnan(points.values[batch]).any(1)
                if exact == names:
                    begin(done + first)
                    tally.add(len(values))
        hopeless = {name: reason for name in names if (reason := select.why_unsupported(base, name, method))}
        points.reasons = hopeless | points.reasons
        wanted = np.isnan(points.values[members]) & np.array([name not in hopeless for name in names])
        points.is_done[members] = ~wanted.any(1)
        for index in np.flatnonzero(wanted.any(1)):
            point, missing = members[index], [name for name, lacks in zip(names, wanted[index], strict=True) if lacks]
            at_seed = Sampling(sampling.stories, int(seeds[point]), doublings=sampling.doublings)
            at_seed = at_seed._replace(control_variates=sampling.control_variates)
            at_point = variables.at(model, varied, rows[point])
            if freed.system.free and not any(select.is_exact(at_point, [name], method) for name in missing):
                at_point = freed.with_values(at_point.values)  # So that all points share one compiled kernel.
            begin(done + int(index) + 1)
            (result,), _ = select.evaluate([at_point], missing, method, options, at_seed)
            points.take(point, result)
            points.is_done[point] = True
            if not result.stories:
                tally.add(1)
        done += len(members)


def _alike(model: Model, varied: Sequence[Variable], rows: np.ndarray) -> Iterator[tuple[np.ndarray, list[int]]]:
    """Groups of points that share a structure, and which of the variables are parameters in it."""
    inner = rows * [each.unit.scale for each in varied] + [each.unit.shift for each in varied]
    # Some numbers are structure at just 0 or 1, so each of those values is tried, and one other.
    special = np.isin(inner, (0.0, 1.0))
    kinds, fixed = np.where(special, inner, 2.0), np.zeros(rows.shape, bool)
    firsts = {kind: (kinds == kind).argmax(0) for kind in (2.0, 0.0, 1.0) if (kinds == kind).any()}
    for kind, first in firsts.items():
        probe = variables.at(model, varied, rows[first, np.arange(len(varied))])
        fixed |= (kinds == kind) & np.array([each.path not in probe.form.indices for each in varied], bool)
    some = fixed.any(0)
    keys = np.where(fixed, rows, np.inf)[:, some]
    groups = np.unique(keys, axis=0, return_inverse=True)[1].ravel() if some.any() else np.zeros(len(rows), int)
    for group in range(groups.max() + 1):
        members = np.flatnonzero(groups == group)
        yield members, np.flatnonzero(~fixed[members[0]]).tolist()
