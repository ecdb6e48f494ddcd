"""Comparisons of models, side by side."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from jaxrel.engines import running, select
from jaxrel.engines.devices import with_device_and_progress
from jaxrel.errors import ModelError, Unavailable
from jaxrel.model import measures as known
from jaxrel.model.model import Model
from jaxrel.results import Estimate, Result
from jaxrel.runtime import Progress
from jaxrel.showing import Shown
from jaxrel.simulation.driver import runner
from jaxrel.simulation.options import Options

_ROUNDING = 2e-15


@dataclass(repr=False)
class Comparison(Shown):
    """The results of several models, and their differences from the first."""

    results: dict[str, Result]
    differences: dict[str, dict[str, Estimate]]  # Each later model's measures less the first model's.
    stories: int | None = None
    seed: int | None = None
    interrupted: bool = False


@with_device_and_progress
def compare(
    models: Model | Mapping[str, Model],
    *,
    method: str = "auto",
    measures: str | Iterable[str] | None = None,
    stories: int | None = None,
    seed: int = 0,
    progress: Progress | None = None,
    device: str | None = None,
) -> Comparison:
    """Compares models side by side. Simulated differences are taken on common random numbers.

    Args:
        models: Two or more by name, or one model, which is set against its scenarios.
        method: "exact", "simulate", "auto" (exact where it can be, and else simulated) or "both" (each as a check).
        measures: A name such as "mean.unavailability", or several. By default, all that can be had.
        stories: The number of Monte Carlo samples, if it simulates: by default 100,000, or fewer if they are long.
        seed: The seed of the random numbers.
        progress: Called with the work done and the total.
        device: "cpu", "gpu", or one of them such as "gpu:0".

    Returns:
        A comparison with the `results` by model, and the `differences` of each from the first, by model and measure.

    Raises:
        ModelError: If a measure that was named cannot be had.

    >>> pumps = load("pumps")
    >>> both = {"now": pumps, "quicker": pumps.set({"types.pump.repair": 4})}
    >>> change = compare(both, measures="steady.unavailability").differences["quicker"]
    >>> round(change["steady.unavailability"].value, 3)
    -0.002
    """
    named = with_scenarios(models) if isinstance(models, Model) else models
    if not isinstance(named, Mapping) or len(named) < 2:
        raise ModelError("give two or more models by name, or a model that has 'scenarios'")
    sampling = running.by_default(stories, seed)
    for model in named.values():
        running.check_request(model, method, sampling.stories, seed)
    asked = known.checked(measures or ())
    usual = {name for model in named.values() for name in known.defaults(model.system)}
    names = asked or [name for name in known.NAMES if name in usual]
    options, notes = Options(breakdown=not asked, paired=True), list[str]()
    if sampling.may_take_fewer:
        work = _work_a_story(list(named.values()), names, method, options, bool(asked))
        sampling, notes = runner.within_default(sampling, work)
    results, paired = select.evaluate(list(named.values()), names, method, options, sampling, bool(asked))
    differences = [each | _exact_differences(results[0], result) for each, result in zip(paired, results, strict=True)]
    sampled = next((result for result in results if result.stories), results[0])
    interrupted = any(result.interrupted for result in results)
    for label, result in zip(named, results, strict=True):
        result.notes += notes
        if interrupted:
            continue
        missing = [n for n in asked if n in result.omitted and not known.meaningless(n, result.model.system)]
        if missing := missing or [name for name in names if not any(each.measures for each in results)]:
            raise Unavailable(f"'{label}' has no '{missing[0]}': {result.omitted[missing[0]]}")
    ordered = [{name: by_name[name] for name in names if name in by_name} for by_name in differences]
    later = dict(list(zip(named, ordered, strict=True))[1:])
    return Comparison(dict(zip(named, results, strict=True)), later, sampled.stories, sampled.seed, interrupted)


def _work_a_story(models: Sequence[Model], names: Sequence[str], method: str, options: Options, by_name: bool) -> float:
    """Returns the work of one story of all the models. If one has no exact value of a measure, all simulate it."""
    if not by_name:  # Only the mission is then simulated, or else the long run.
        whens = ("steady.",) if all(model.system.mission is None for model in models) else ("mean.", "final.")
        names = [name for name in names if name.startswith(whens)]
    wanted = [
        name
        for name in names
        for model in models
        if method == "both"
        or not (select.is_exact(model, [name], method) or select.why_unsupported(model, name, method))
    ]
    return sum(run.work for model in models for run in runner.runs_for(model, dict.fromkeys(wanted), options))


def with_scenarios(model: Model, names: Iterable[str] | None = None) -> dict[str, Model]:
    """Returns the model under the name 'base', and each of its scenarios, or only those in `names`."""
    if not model.scenarios and names is None:
        raise ModelError("the model has no 'scenarios'. Add some, or give a second model", file=model.form.origin.file)
    base = "base"
    while base in model.scenarios:
        base = f"({base})"
    return {base: model} | {name: model.scenario(name) for name in (model.scenarios if names is None else names)}


def _exact_differences(base: Result, other: Result) -> dict[str, Estimate]:
    """Returns `other` less `base`, for each measure that is exact in both."""
    differences = {}
    for name in base.measures.keys() & other.measures.keys():
        before, after = base[name], other[name]
        if (
            before.method == after.method == "exact"
            and before.unit == after.unit
            and not math.isnan(change := after.value - before.value)
        ):
            # Two structures may reach one value by different sums.
            change = 0.0 if math.isclose(before.value, after.value, rel_tol=_ROUNDING) else change
            accuracy = (before.accuracy or 0) + (after.accuracy or 0)
            differences[name] = Estimate.solved(change, accuracy, after.unit)
    return differences
