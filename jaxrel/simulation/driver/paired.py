"""The host loop around `derivatives.differences`: pairs of blocks on all devices."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrel.errors import Unavailable
from jaxrel.model.model import Model
from jaxrel.runtime import Devices, default_devices
from jaxrel.simulation import warm_up
from jaxrel.simulation.derivatives import differences, steps
from jaxrel.simulation.derivatives.differences import Derivatives, Pairs, Sums
from jaxrel.simulation.derivatives.steps import Design, Point, Variable
from jaxrel.simulation.driver import chunks, runner
from jaxrel.simulation.driver.runner import Sampling
from jaxrel.simulation.expectation import Study
from jaxrel.simulation.kernel import kernel_of
from jaxrel.simulation.options import Options
from jaxrel.simulation.preparation import hours_measured
from jaxrel.simulation.primitives.tables import Span

_PAIRS_AT_ONCE = 32

_designs = jax.jit(differences.designs, static_argnums=(0, 1))
_wide_design = jax.jit(steps.wide_design, static_argnums=(0, 1))
_derivatives, _quotients = jax.jit(differences.derivatives), jax.jit(differences.quotients)
in_step = jax.jit(steps.in_step, static_argnums=(0, 1))


@functools.lru_cache(maxsize=16)
def _program(study: Study, variables: tuple[Variable, ...], devices: Devices) -> Callable[..., Sums]:
    def on_device(point: Point, span: Span | None, design: Design, pairs: Pairs) -> Sums:
        own = pairs._replace(first=pairs.first + lax.axis_index("devices"), stride=len(devices))
        return differences.sums(study, variables, point, span, design, own)

    return chunks.on_each(devices, on_device)


def study_of(model: Model, names: Sequence[str], devices: Devices, paired: bool = True, is_wide: bool = False) -> Study:
    """With blocks as wide as the devices like them."""
    options = Options(paired=paired, is_wide=is_wide).giving(names, model.system)
    system = warm_up.system_for(model.system, options)
    return Study(system, tuple(names), options, chunks.shape_for(kernel_of(system, options), devices).lanes)


class Change(NamedTuple):
    """Of each measure, between two models on the same stories."""

    before: np.ndarray
    after: np.ndarray
    stderr: np.ndarray  # Of the difference.


class PairedRuns:
    """For some measures that one run gives, and some parameters. Any values of these share one compiled program."""

    def __init__(
        self, model: Model, names: Sequence[str], indices: Sequence[int], sampling: Sampling, is_search: bool = False
    ) -> None:
        self.indices, self.sampling, self.devices = indices, sampling, sampling.devices or default_devices()
        self.variables, study = (
            steps.variables_of(model, indices),
            study_of(model.freeing(indices), names, self.devices, True, chunks.is_wide(self.devices)),
        )
        self.scales = np.array([model.form.parameters[index].unit.scale for index in indices])
        self.orders = [differences.order_for(len(indices))] if is_search else differences.orders(study, self.variables)
        lanes = differences.lanes_for(sampling.stories, max(self.orders), study.lanes)
        self.study = study._replace(lanes=lanes)

    def _point(self, model: Model) -> Point:
        values = np.asarray(model.inputs().numbers)[[each.ref for each in self.variables]]
        return jax.device_get(steps.point_of(model, self.indices, values))  # type: ignore[arg-type]

    def _launch(
        self,
        point: Point,
        span: Span | None,
        design: Design,
        seed: int,
        order: int,
        span_of_pairs: range,
        extrapolates: bool = False,
    ) -> Callable[[], Sums]:
        first, stop = np.int64(span_of_pairs.start), np.int64(span_of_pairs.stop)
        pairs = Pairs(np.int64(seed), np.int64(order), np.bool_(extrapolates), first, stop, np.int64(1))
        running = _program(self.study, self.variables, self.devices)(point, span, design, pairs)
        return lambda: jax.tree.map(lambda field: field.sum(0), jax.device_get(running))

    def derivatives(
        self, model: Model, span: Span | None, stories: int, count: Callable[[int], None]
    ) -> tuple[Derivatives, bool]:
        """Per unit of the model, and whether Ctrl-C came. `count` is told of each so many stories that were run."""
        point, lanes = self._point(model), self.study.lanes
        stacked = jax.device_get(_designs(self.study, self.variables, point, span))
        designs = [Design._make(fields) for fields in zip(*stacked, strict=True)]
        # Every design goes on by whole rounds, so that there is an estimate after each turn.
        turn = 2 * max(*self.orders, _PAIRS_AT_ONCE // 2)
        counts = [order * differences.rounds_for(stories, order, lanes) for order in self.orders]
        counts = [total * bool(design.half.any()) for total, design in zip(counts, designs, strict=True)]
        totals, interrupted = None, False
        try:
            for first in range(0, max(*counts, 1), turn):
                waits = []
                for number, (design, order, total) in enumerate(zip(designs, self.orders, counts, strict=True)):
                    seed, pairs = (
                        differences.seed_of(self.sampling.seed, number),
                        range(first, min(first + turn, total)),
                    )
                    waits.append(self._launch(point, span, design, int(seed), order, pairs, extrapolates=True))
                gained = jax.tree.map(lambda *each: np.stack(each), *(wait() for wait in waits))
                if gained.unfinished.any():
                    raise Unavailable(runner.NEVER_FAILED if self.study.options.until_failure else runner.ENDLESS)
                totals = gained if totals is None else jax.tree.map(np.add, totals, gained)
                count(round(stories * turn / max(*counts, turn)))
        except KeyboardInterrupt:
            if totals is None:
                raise
            interrupted = True
        return Derivatives._make(
            np.asarray(each) * self.scales for each in _derivatives(totals, stacked, point)
        ), interrupted

    def trend(self, model: Model, span: Span | None, seed: int, least: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For a search: the measures, and their slopes over wide steps, both roughly. NaN if a story never ends."""
        point, (order,) = self._point(model), self.orders
        hours = hours_measured(self.study.system, self.study.options._replace(until_failure=False), point.inputs, span)
        design = jax.device_get(
            _wide_design(self.study.system, self.variables, point, np.float64(hours), least * self.scales)
        )
        rounds = differences.rounds_for(self.sampling.stories, order, self.study.lanes, least=1)
        total = self._launch(point, span, design, seed, order, range(order * rounds))()
        with np.errstate(invalid="ignore", divide="ignore"):
            values = total.midpoints[0, :, 0] / total.midpoints[0, :, 1] * (np.nan if total.unfinished else 1.0)
        return np.asarray(values), np.asarray(_quotients(total, design)[0])[0] * self.scales

    def changes(self, base: Model, models: Sequence[Model], spans: Sequence[Span | None], stories: int) -> list[Change]:
        """From `base` to each of `models`, which differ from it in these parameters alone."""
        point, waits, pairs = self._point(base), [], range(-(-stories // self.study.lanes))
        for model, span in zip(models, spans, strict=True):
            other = self._point(model)
            change = other.values - point.values
            # The slopes that lead from the one's Python laws to the other's.
            along = change / max(float(change @ change), 1e-300)
            ratios = {
                n: np.maximum(f, 1e-300) / np.maximum(point.inputs.functions[n], 1e-300)
                for n, f in other.inputs.functions.items()
            }
            secant = point._replace(functions={n: jnp.log(ratio)[:, None] * along for n, ratio in ratios.items()})
            design = Design(change / 2, change / 2, np.arange(len(change)))  # type: ignore[arg-type]
            waits.append(self._launch(secant, span, design, self.sampling.seed, 1, pairs))
        return [_change(wait()) for wait in waits]


@np.errstate(invalid="ignore", divide="ignore")
def _change(total: Sums) -> Change:
    middle, difference = (np.asarray(each) / total.pairs[0] for each in (total.midpoints[0], total.differences[0, 0]))
    before, after = (np.divide(*(middle + way * difference / 2).T) for way in (-1, 1))
    weights = np.stack([1 / middle[:, 1], -middle[:, 0] / middle[:, 1] ** 2], 1)
    stderr = np.sqrt(np.einsum("mi,mij,mj->m", weights, total.covariances[0], weights).clip(0)) / total.pairs[0]
    return Change(before, after * (np.nan if total.unfinished else 1.0), stderr)
