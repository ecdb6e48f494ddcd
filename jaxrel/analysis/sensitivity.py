"""The derivative of a measure with respect to every number of a model."""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np

from jaxrel.engines import running, select, variables
from jaxrel.engines.capacities import differentiate
from jaxrel.engines.devices import with_device_and_progress
from jaxrel.engines.solution import converged, why_not_exact, why_untrusted
from jaxrel.errors import ModelError, Unavailable, joined, some, suggest
from jaxrel.exact.renewal.visited_chains import tied_intervals
from jaxrel.model import measures
from jaxrel.model.model import Model
from jaxrel.model.rules.features import Feature
from jaxrel.model.schema.paths import walk
from jaxrel.model.schema.quantities import Number
from jaxrel.model.system import CONSTANTS
from jaxrel.model.units import parse_unit
from jaxrel.model.variation import sharing_capacities
from jaxrel.results import Estimate
from jaxrel.runtime import Progress
from jaxrel.showing import Shown
from jaxrel.simulation.derivatives import estimators
from jaxrel.simulation.driver import gradients
from jaxrel.simulation.driver.gradients import Slope
from jaxrel.simulation.driver.runner import Sampling

_HELD_BY_SHARING = f"the system {Feature.FREE_SHARE.phrase}"


class Effect(NamedTuple):
    """The effect of one number on a measure."""

    derivative: Estimate  # In the measure's unit per the model's unit at that path.
    elasticity: Estimate | None  # d ln measure / d ln number. None where the measure is 0.
    estimator: str


@dataclass(repr=False)
class Sensitivity(Shown):
    """The effect of each of a model's numbers on one measure."""

    model: Model
    measure: str
    value: Estimate
    parameters: dict[str, Effect]  # By path, the largest elasticity first.
    cross_check: dict[str, Effect] = field(default_factory=dict)  # With the method "both", the simulated effects.
    notes: list[str] = field(default_factory=list)
    stories: int | None = None
    seed: int | None = None
    interrupted: bool = False

    def __getitem__(self, path: str) -> Effect:
        if path not in self.parameters:
            raise ModelError(f"there is no derivative at this path. {suggest(path, self.parameters)}", path)
        return self.parameters[path]


@with_device_and_progress
def sensitivity(
    model: Model,
    measure: str,
    *,
    wrt: str | Iterable[str] | None = None,
    method: str = "auto",
    stories: int | None = None,
    seed: int = 0,
    progress: Progress | None = None,
    device: str | None = None,
) -> Sensitivity:
    """Gives the derivatives and elasticities of one measure, for every parameter of the model.

    Args:
        model: From `load` or `Model`.
        measure: Such as "steady.unavailability".
        wrt: Only these paths, in which `*` stands for any one name: "maintenance.*.every".
        method: "exact", "simulate", "auto" (exact where it can be, and else simulated) or "both" (each as a check).
        stories: The number of Monte Carlo samples, if it simulates: by default 100,000, or fewer if they are long.
        seed: The seed of the random numbers.
        progress: Called with the work done and the total.
        device: "cpu", "gpu", or one of them such as "gpu:0".

    Returns:
        A result whose `[path]` has a `derivative` (per unit at that path) and an `elasticity`, each an estimate.

    Raises:
        ModelError: If neither engine can give the measure.

    >>> round(sensitivity(load("pumps"), "steady.unavailability")["types.pump.repair"].elasticity.value, 2)
    1.27
    """
    sampling = running.by_default(stories, seed)
    running.check_request(model, method, sampling.stories, seed)
    (name,) = measures.checked([measure])
    patterns = [wrt] if isinstance(wrt, str) else list(wrt or ())
    wanted = list(dict.fromkeys(path for each in patterns for path in variables.matching(each, model.form.indices)))
    chosen = wanted or list(model.form.indices)
    exact = functools.partial(_exact, model, name, chosen)
    answers, reasons = select.answers(method, exact, lambda: simulated(model, name, chosen, sampling))
    if not answers:
        raise Unavailable(f"there are no derivatives of '{name}': {joined(*reasons)}", file=model.form.origin.file)
    result, last = answers[0], answers[-1]
    if last is not result:
        result.cross_check, result.notes = last.parameters, result.notes + last.notes
        result.stories, result.seed, result.interrupted = last.stories, last.seed, last.interrupted
    elif method == "both":
        result.notes.append(f"only one engine answered: {reasons[0]}")
    sized = [path for path in chosen if model.form.indices[path] in model.form.capacities]
    if sized and measures.jumps_with_capacity(name, model.system):
        refs = {model.form.indices[path] + len(CONSTANTS) for path in sized}
        is_flat = not (model.system.stores or measures.is_continuous(name) or refs & sharing_capacities(model.system))
        how = "has the derivative 0 between its jumps" if is_flat else "also has jumps"
        result.notes.append(f"in {some(sized)}, {name} {how}, which only a sweep shows")
    if not wanted and (fixed := _structural(model)):
        result.notes.append(
            f"these numbers shape the model's structure and have no derivative; sweep them: {some(fixed)}"
        )
    return result


def _exact(model: Model, name: str, paths: Sequence[str]) -> Sensitivity:
    if reason := why_not_exact(model, name):
        raise Unavailable(reason)
    wanted = [model.form.indices[path] for path in paths]
    gradients, answer, reasons = differentiate(model, name, wanted)
    if why_untrusted(name, answer) and (fineness := converged(model, [name])[1]) > 1:
        gradients, answer, reasons = differentiate(model, name, wanted, fineness)
    gradients, answer = jax.device_get((gradients, answer))
    lacking = {path: reasons[index] for path in paths if (index := model.form.indices[path]) in reasons}
    if not (paths := [path for path in paths if path not in lacking]) and lacking:
        raise Unavailable(next(iter(lacking.values())))
    computed = answer.results[name]
    if reason := why_untrusted(name, answer) or ("it is infinite" if math.isinf(computed.value) else None):
        raise Unavailable(reason)
    if broken := [path for path in paths if not math.isfinite(gradients[model.form.indices[path]])]:
        raise Unavailable(f"the derivative for '{broken[0]}' is not finite at this value")
    value = Estimate.solved(computed.value, computed.error, measures.unit(name, model.system))
    slopes = {path: Slope("autodiff", float(gradients[model.form.indices[path]]) + 0.0, None, None) for path in paths}
    result = Sensitivity(model, name, value, _effects(model, value, slopes))
    if lacking:
        reason = next(iter(lacking.values()))
        advice = "Sweep them" if _held_by_sharing(model, lacking) else "Simulate them"
        result.notes.append(f"there is no exact derivative for {some(list(lacking))}: {reason}. {advice}")
    tied = tied_intervals(model.system) if name.startswith("steady.") else set()
    indices = {path: index for path, index in model.form.indices.items() if index + len(CONSTANTS) in tied}
    if not indices.keys().isdisjoint(paths):
        result.parameters = {path: effect for path, effect in result.parameters.items() if path not in indices}
        together = sum(gradients[index] * model.values[index] for index in indices.values()) / (value.value or math.nan)
        result.notes.append(
            f"the long run has no derivative for one alone of {some(list(indices))}, which are in step. Changed alike, "
            f"they have the elasticity {together:.4g}. Sweep one over values that stay in step, or take a mean measure"
        )
    return result


def simulated(
    model: Model, name: str, paths: Sequence[str], sampling: Sampling, known: Estimate | None = None
) -> Sensitivity:
    """Returns the simulated derivatives by `paths`. `known` is the measure's value, if a run has given it."""
    lacking = _held_by_sharing(model, paths)
    if not (paths := [path for path in paths if path not in lacking]) and lacking:
        raise Unavailable(_HELD_BY_SHARING)
    gradient = gradients.gradient(model, name, paths, sampling, known)
    slopes = {path: each for path, each in gradient.slopes.items() if not math.isnan(each.derivative)}
    result = Sensitivity(model, name, gradient.measure, _effects(model, gradient.measure, slopes), notes=gradient.notes)
    result.stories, result.seed, result.interrupted = gradient.stories, sampling.seed, gradient.interrupted
    paired = {path: each for path, each in slopes.items() if each.estimator == estimators.PAIRED_RUNS}
    if lacking:
        result.notes.append(f"there is no simulated derivative for {some(lacking)}: {_HELD_BY_SHARING}")
    if missed := [path for path in paths if path not in gradient.slopes]:
        result.notes.append(f"it was interrupted before there was a derivative for {some(missed)}")
    if stuck := [path for path in gradient.slopes if path not in slopes]:
        result.notes.append(
            f"the stories cannot show a derivative for {', '.join(stuck)}, which cannot move either way"
        )
    if unmoved := [path for path, slope in paired.items() if not slope.derivative and not slope.stderr]:
        result.notes.append(f"no story changed with {', '.join(unmoved)}: the derivative is 0, or too small to see")
    return result


def _held_by_sharing(model: Model, paths: Iterable[str]) -> list[str]:
    """Returns the capacities whose values the cases of a shared load were worked out for. No engine can move them."""
    fixed = {ref - len(CONSTANTS) for sharing in model.system.sharings for ref in sharing.fixed}
    return [path for path in paths if model.form.indices[path] in fixed]


def _effects(model: Model, measure: Estimate, slopes: Mapping[str, Slope]) -> dict[str, Effect]:
    """Returns the effects, ranked by the size of their elasticities less two standard errors."""

    def size(elasticity: Estimate | None) -> float:
        return 0.0 if elasticity is None else abs(elasticity.value) - 2 * (elasticity.stderr or 0.0)

    effects = {path: _effect(model, path, measure, slope) for path, slope in slopes.items()}
    return dict(sorted(effects.items(), key=lambda item: -size(item[1].elasticity)))


def _effect(model: Model, path: str, measure: Estimate, estimated: Slope) -> Effect:
    unit, (estimator, derivative, stderr, relative_stderr) = model.number(path).unit, estimated
    per = f"{measure.unit} per {unit.text}".strip() if unit.text else measure.unit
    slope = Estimate(derivative, per, measure.method, stderr)
    if not measure.value:
        return Effect(slope, None, estimator)
    size = _size(model, path)
    error = None if relative_stderr is None else relative_stderr * abs(size)
    return Effect(slope, Estimate(derivative * size / measure.value + 0.0, "", measure.method, error), estimator)


def _size(model: Model, path: str) -> float:
    """Returns what an elasticity is relative to: the number itself, a temperature in kelvin, or a series' mean."""
    unit = model.number(path).unit
    size = float(model.values[model.form.indices[path]]) + unit.shift / unit.scale
    if series := model.form.weather.get(path.removesuffix(".offset")):
        series_unit = parse_unit(series.unit)
        assert series_unit is not None  # It was checked when the model was read.
        size += float(np.mean(model.current(series).values) * series_unit.scale + series_unit.shift) / unit.scale
    return size


def _structural(model: Model) -> list[str]:
    """Returns the paths of the numbers that shape the model's structure."""
    leaves = walk(model.form.document)
    fixed = [path for path, leaf in leaves if isinstance(leaf, Number) and not leaf.is_parameter]
    return [path for path in fixed if ".states." not in path and not path.startswith("uncertainty.")]
