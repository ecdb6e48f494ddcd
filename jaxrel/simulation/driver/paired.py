"""The host loop around `derivatives.differences`: pairs of blocks on all devices."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrel import interrupts, tally
from jaxrel.errors import Unavailable
from jaxrel.model.model import Model
from jaxrel.model.system import System
from jaxrel.runtime import Devices, default_devices
from jaxrel.simulation import warm_up
from jaxrel.simulation.derivatives import differences, kinks, steps
from jaxrel.simulation.derivatives.differences import Derivatives, Pairs, Sums
from jaxrel.simulation.derivatives.kinks import Slopes
from jaxrel.simulation.derivatives.steps import Design, Point, Variable
from jaxrel.simulation.driver import chunks, runner
from jaxrel.simulation.driver.runner import Sampling
from jaxrel.simulation.expectation import Study
from jaxrel.simulation.kernel import kernel_of
from jaxrel.simulation.options import Options
from jaxrel.simulation.preparation import hours_measured, why_unsupported
from jaxrel.simulation.primitives.tables import Span

_FEWEST_A_KIND = 8  # Pairs of blocks in one turn.
FEWEST_ROWS = 32  # Of a design, in one step of a search.
_MOST_WORK_A_LAUNCH = 2e6  # On each device, unless one pair is more: about a second on one core.

_designs = jax.jit(differences.designs, static_argnums=(0, 1))
_wide_design = jax.jit(steps.wide_design, static_argnums=(0, 1))
_derivatives, _quotients = jax.jit(differences.derivatives), jax.jit(differences.quotients)
_change = jax.jit(differences.change)
_first_slopes = jax.jit(differences.first_slopes, static_argnums=(0, 1))
_next_pass = jax.jit(differences.next_pass, static_argnums=0)
_after_pass = jax.jit(differences.after_pass, static_argnums=(0, 1))
in_step = jax.jit(steps.in_step, static_argnums=(0, 1))


@functools.lru_cache(maxsize=16)
def _program(study: Study, variables: tuple[Variable, ...], devices: Devices) -> Callable[..., Sums]:
    def on_device(point: Point, span: Span | None, design: Design, pairs: Pairs) -> Sums:
        own = pairs._replace(first=pairs.first + lax.axis_index("devices"), stride=len(devices))
        return differences.sums(study, variables, point, span, design, own)

    return chunks.on_each(devices, on_device)


def runs_for_derivatives(model: Model, system: System, indices: Sequence[int]) -> int:
    """Returns about how many times their stories the derivatives take: once for each design, and twice for kinks."""
    designs = len(steps.groups(system, steps.variables_of(model, indices))) + (len(steps.calendars(system)) > 1)
    return designs + min(len(indices), 2)


def study_of(model: Model, names: Sequence[str], devices: Devices, options: Options) -> Study:
    """Returns the study of these measures, with blocks of the width that suits the devices."""
    options = options.giving(names, model.system)
    system = warm_up.system_for(model.system, options)
    return Study(system, tuple(names), options, chunks.shape_for(kernel_of(system, options), devices).lanes)


class Job(NamedTuple):
    point: Point
    span: Span | None
    design: Design
    pairs: Pairs


class Change(NamedTuple):
    """A change holds each measure of two models, from the same stories."""

    before: np.ndarray
    after: np.ndarray
    stderr: np.ndarray  # Of the difference.


class PairedRuns:
    """Paired runs vary some parameters for the measures of one run. All their values share one compiled program."""

    def __init__(
        self,
        model: Model,
        names: Sequence[str],
        indices: Sequence[int],
        sampling: Sampling,
        work_a_story: float,
        is_search: bool = False,
    ) -> None:
        self.indices, self.sampling, self.devices = indices, sampling, sampling.devices or default_devices()
        self.variables = steps.variables_of(model, indices)
        options = Options(paired=True, controls=sampling.takes_controls(model.system))
        options = options._replace(is_wide=chunks.is_wide(self.devices))
        study = study_of(model.freeing(indices), names, self.devices, options)
        if reason := why_unsupported(study.system):  # With the capacities that are now free.
            raise Unavailable(reason)
        self.scales = np.array([model.form.parameters[index].unit.scale for index in indices])
        self.orders = [differences.order_for(len(indices))] if is_search else differences.orders(study, self.variables)
        lanes = differences.lanes_for(sampling.stories, max(self.orders), study.lanes)
        self.study = study._replace(lanes=lanes)
        self._work_a_pair = 2 * lanes * work_a_story

    def _point(self, model: Model) -> Point:
        values = np.asarray(model.inputs().numbers)[[each.ref for each in self.variables]]
        return jax.device_get(steps.point_of(model, self.indices, values))  # type: ignore[arg-type]

    def _sums(self, jobs: Sequence[Job]) -> list[Sums]:
        """Returns the sums of each job. Long ones go a pair at a time, and are added up just as a device would."""
        program, devices = _program(self.study, self.variables, self.devices), len(self.devices)
        by_device: dict[int, Sums] = {}

        def launches() -> Iterator[tuple[int, int, Sums]]:
            for number, (point, span, design, pairs) in enumerate(jobs):
                is_long = _count(pairs) * self._work_a_pair > _MOST_WORK_A_LAUNCH * devices
                for piece in _pieces(pairs, devices) if is_long else [pairs]:
                    if number in by_device and by_device[number].unfinished.any():
                        break
                    yield number, _count(piece), program(point, span, design, jax.tree.map(np.int64, piece))

        show, done, planned = tally.step(self._work_a_pair), 0, sum(_count(job.pairs) for job in jobs)
        for number, count, running in chunks.one_ahead(launches()):
            gained = jax.device_get(interrupts.when_ready(running))
            by_device[number] = jax.tree.map(np.add, by_device[number], gained) if number in by_device else gained
            done += count
            show(done, planned)
        return [jax.tree.map(lambda field: field.sum(0), sums) for sums in by_device.values()]

    def _turns(self, point: Point, span: Span | None, work: Sequence[tuple[Design, Pairs]]) -> Iterator[Sums]:
        """Yields the stacked sums so far. Every design goes on by whole rounds of all kinds, so they are estimates."""
        turn = len(kinks.KINDS) * max(*(pairs.order for _, pairs in work), _FEWEST_A_KIND)
        totals = None
        for first in range(0, max(*(pairs.stop for _, pairs in work), 1), turn):
            jobs = [
                Job(point, span, design, pairs._replace(first=first, stop=min(first + turn, pairs.stop)))
                for design, pairs in work
            ]
            later = sum(_count(pairs._replace(first=first + turn)) for _, pairs in work)
            with tally.followed_by(later * self._work_a_pair):
                gained = jax.tree.map(lambda *each: np.stack(each), *self._sums(jobs))
            if gained.unfinished.any():
                is_to_failure, system = self.study.options.until_failure, self.study.system
                raise Unavailable(runner.NEVER_FAILED if is_to_failure else runner.why_unfinished(system))
            yield (totals := gained if totals is None else jax.tree.map(np.add, totals, gained))

    def planned_work(self) -> float:
        """Returns that of `derivatives`, before anything is known of kinks."""
        *apart, together = differences.first_pairs(self.study, self.variables, self.sampling.stories, 0)
        has_calendars = len(steps.calendars(self.study.system)) > 1
        return (sum(map(_count, apart)) + has_calendars * _count(together)) * self._work_a_pair + self._passes(None)

    def _passes(self, slopes: Slopes | None) -> float:
        """Returns the work of the passes that close in on kinks, as far as it can be foreseen."""
        pairs = self.sampling.stories / self.study.lanes  # Of one pass over all rough variables, if there are several.
        if slopes is None:
            return min(len(self.indices) / 2, 1) * pairs * self._work_a_pair
        is_open = np.asarray(slopes.is_open.any(1))
        is_rough = is_open | (np.asarray(slopes.passes) > 0)
        left, rough = (each[0].sum() + each[1].any() for each in (is_open, is_rough))
        return left * max(pairs / max(rough, 2), 2) * self._work_a_pair

    def derivatives(self, model: Model, span: Span | None) -> tuple[Derivatives, bool]:
        """Returns the derivatives in the model's units, and whether Ctrl-C came. Before any estimate, Ctrl-C raises."""
        point, static = self._point(model), (self.study, self.variables)
        stories, seed = self.sampling.stories, self.sampling.seed
        stacked = jax.device_get(_designs(*static, point, span))
        designs = [Design._make(fields) for fields in zip(*stacked, strict=True)]
        firsts = zip(designs, differences.first_pairs(*static, stories, seed), strict=True)
        work = [(design, pairs._replace(stop=pairs.stop * design.half.any())) for design, pairs in firsts]
        slopes, interrupted = None, False
        try:
            with tally.followed_by(self._passes(None)):
                for totals in self._turns(point, span, work):
                    slopes = jax.device_get(_first_slopes(*static, point, totals, stacked))
            while slopes is not None and slopes.is_open.any():
                design, pairs, moved = jax.device_get(_next_pass(self.study, stories, seed, slopes, stacked))
                with tally.expecting(self._passes(slopes)):
                    *_, totals = self._turns(point, span, [(design, pairs)])
                total = jax.tree.map(lambda field: field[0], totals)
                slopes = jax.device_get(_after_pass(*static, point, span, slopes, total, design, moved))
        except KeyboardInterrupt:
            if slopes is None:
                raise
            interrupted = True
        values, stderr, on_kink = jax.device_get(_derivatives(slopes, stacked, point))
        return Derivatives(values * self.scales, stderr * self.scales, on_kink), interrupted

    def _trend_pairs(self, seed: int) -> Pairs:
        """Returns whole rounds of the design or, if one has too many stories, the share of it that falls to this seed.

        In a share, each slope is mixed with a few others. That cancels from seed to seed, and fades near an optimum.
        """
        (order,), stories, lanes = self.orders, self.sampling.stories, self.study.lanes
        rows = max(FEWEST_ROWS, differences.order_for(stories // (2 * lanes) + 1) // 2)
        if rows < order:
            return _plain(seed, order, 1)._replace(first=seed * rows % order, stop=seed * rows % order + rows)
        return _plain(seed, order, differences.rounds_for(stories, order, lanes, least=1))

    def _change_pairs(self, stories: int) -> Pairs:
        return _plain(self.sampling.seed, 1, -(-stories // self.study.lanes))

    def work_of(self, trends: float, changes: float, stories_a_change: int) -> float:
        pairs = trends * _count(self._trend_pairs(0)) + changes * _count(self._change_pairs(stories_a_change))
        return pairs * self._work_a_pair

    def trend(self, model: Model, span: Span | None, seed: int, least: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns rough measures and their slopes over wide steps, for a search. They are NaN if a story never ends."""
        point = self._point(model)
        hours = hours_measured(self.study.system, self.study.options._replace(until_failure=False), point.inputs, span)
        design = jax.device_get(
            _wide_design(self.study.system, self.variables, point, np.float64(hours), least * self.scales)
        )
        (total,) = self._sums([Job(point, span, design, self._trend_pairs(seed))])
        with np.errstate(invalid="ignore", divide="ignore"):
            values = total.midpoints[0, :, 0] / total.midpoints[0, :, 1] * (np.nan if total.unfinished else 1.0)
        return np.asarray(values), np.asarray(_quotients(total, design).values)[kinks.STEP] * self.scales

    def changes(self, base: Model, models: Sequence[Model], spans: Sequence[Span | None], stories: int) -> list[Change]:
        """Returns the change from `base` to each of `models`, which differ from it in these parameters alone."""
        point, jobs, pairs = self._point(base), [], self._change_pairs(stories)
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
            jobs.append(Job(secant, span, design, pairs))
        return [Change(*jax.device_get(_change(total))) for total in self._sums(jobs)]


def _count(pairs: Pairs) -> int:
    return max(int(pairs.stop) - int(pairs.first), 0)


def _pieces(pairs: Pairs, size: int) -> list[Pairs]:
    stop = int(pairs.stop)
    return [pairs._replace(first=first, stop=min(first + size, stop)) for first in range(int(pairs.first), stop, size)]


def _plain(seed: int, order: int, rounds: int) -> Pairs:
    return Pairs(seed, order, first_kind=kinks.STEP, mixed=0, first=0, stop=order * rounds)
