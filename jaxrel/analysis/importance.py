"""Which parts matter most: the classical importance measures."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.analysis.time_points import TimePoints, chosen, time_points
from jaxrel.engines import points, running, select
from jaxrel.engines.devices import with_device_and_progress
from jaxrel.engines.solution import WORST_ACCURACY
from jaxrel.errors import Unavailable, joined, some
from jaxrel.exact.importance import conditional
from jaxrel.exact.importance.fussell_vesely import cut_set_probabilities
from jaxrel.model import measures
from jaxrel.model.inputs import Inputs, families
from jaxrel.model.model import Model
from jaxrel.model.rules.copies import abridged, by_common_name, rows_of_copies
from jaxrel.model.rules.features import COUPLING, PARTS, QUEUEING, STRUCTURE, Feature, obstacle
from jaxrel.model.stress.factors import stress_factors
from jaxrel.model.system import ANY_OUTPUT, TOLERANCE, System
from jaxrel.numerics.compiling import jit_with_tables
from jaxrel.numerics.instants import just_before
from jaxrel.results import Estimate, by_part_and_mode, total
from jaxrel.runtime import Progress
from jaxrel.showing import Shown
from jaxrel.simulation.driver import importance as from_stories
from jaxrel.simulation.driver.runner import Sampling
from jaxrel.simulation.recorders.importance import shows_cut_sets

# The features with which the figures can be exact.
_SUPPORTS = PARTS | (COUPLING & ~Feature.PRIORITY_AND) | QUEUEING | STRUCTURE | Feature.SERIES | Feature.STEADY_START
_WORDING = {
    Feature.PRIORITY_AND: "a 'priority_and' depends on the order of failures, and not only on which parts are down",
    Feature.OUTPUT_SERIES | Feature.FREE_CAPACITY: (
        "what the parts deliver varies with an 'output', or with a capacity that is free"
    ),
}
_NOISE = 16  # A difference within this many roundings may be rounding alone.


class PartImportance(NamedTuple):
    """One part's importance. Q is the measure, Q0 its value with the part at its best, and Q1 at its worst."""

    birnbaum: Estimate  # Q1 - Q0
    criticality: Estimate  # (Q - Q0) / Q
    # The probability that a minimal cut set with the part has failed, given that the system has.
    fussell_vesely: Estimate | None
    raw: Estimate  # Q1 / Q
    rrw: Estimate  # Q / Q0
    lambda_over_mu: Estimate | None


@dataclass(repr=False)
class Importance(Shown):
    """The importance of each part for one measure."""

    model: Model
    measure: str
    value: Estimate
    components: dict[str, PartImportance]  # The most critical first.
    omitted: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    stories: int | None = None
    seed: int | None = None
    interrupted: bool = False
    modes: dict[str, PartImportance] = field(default_factory=dict)  # The same for failure modes, by 'part/mode'.
    # For parts and modes that have copies, by their common name: how many count, and the mean of their figures.
    of_one_copy: dict[str, tuple[int, PartImportance]] = field(default_factory=dict)


@with_device_and_progress
def importance(
    model: Model,
    measure: str | None = None,
    *,
    method: str = "auto",
    stories: int = running.STORIES,
    seed: int = 0,
    progress: Progress | None = None,
    device: str | None = None,
) -> Importance:
    """Ranks the parts by the classical importance measures.

    Args:
        model: From `load` or `Model`.
        measure: By default the steady unavailability, or the final one where there is no steady state.
        method: "exact", "simulate", or "auto", which simulates if there are no exact figures.
        stories: The number of Monte Carlo samples, if it simulates.
        seed: The seed of the random numbers.
        progress: Called with the work done and the total.
        device: "cpu", "gpu", or one of them such as "gpu:0".

    Returns:
        A result whose `components`, the most critical first, each have `birnbaum`, `criticality`, `fussell_vesely`,
        `raw`, `rrw` and `lambda_over_mu`. Its `modes` have the same for failure modes.

    Raises:
        ModelError: If the measure does not follow from the parts' states, or cannot be had.

    >>> round(importance(load("pumps")).components["valve"].criticality.value, 2)
    0.23
    """
    points.check_request(model, method, stories, seed)
    name = chosen(model, measure)
    # A fault tree's events are rare as a rule, so stories would take minutes to show nothing.
    method = "exact" if method == "auto" and model.system.is_static else method
    sampling = Sampling(stories, seed)
    answers, reasons = select.answers(method, lambda: _exact(model, name), lambda: _simulated(model, name, sampling))
    if not answers:
        kind = "exact " * (method == "exact")
        raise Unavailable(f"there is no {kind}importance for '{name}': {joined(*reasons)}", file=model.form.origin.file)
    result = answers[0]
    ranked = dict(sorted(result.components.items(), key=lambda item: rank(item[1])))
    result.components, result.modes = by_part_and_mode(model.system, ranked)
    if measure not in (None, name):
        result.notes.insert(0, f"'{measure}' is taken apart as its complement, {name}")
    return result


def _simulated(model: Model, name: str, sampling: Sampling) -> Importance:
    system = model.system
    figures = from_stories.figures(model, name, sampling)
    result = Importance(
        model, name, figures.measure, {}, {}, figures.notes, figures.stories, sampling.seed, figures.interrupted
    )
    if not shows_cut_sets(system):
        result.omitted["fussell_vesely"] = "stories give it only for a tree of blocks that either work or not"
    ratios = _lambda_over_mu(system, model.inputs())
    used = from_stories.parts_in_use(system)

    def completed(estimates: list[Estimate], part: int) -> PartImportance:
        birnbaum, criticality, in_cut_set, raw, rrw = estimates
        ratio = Estimate(ratios[part]) if part in ratios else None
        return PartImportance(birnbaum, criticality, None if result.omitted else in_cut_set, raw, rrw, ratio)

    for part in (part for part in used if part in figures.by_part):
        result.components[system.part_names[part]] = completed(figures.by_part[part], part)
    for common, rows in rows_of_copies(system, (system.part_names[part] for part in used)).items():
        if common in figures.of_one_copy:
            result.of_one_copy[common] = len(rows), completed(figures.of_one_copy[common], used[rows[0]])
    result.notes.append(
        "the figures are conditional on the part's state, so they include what that state says about the other parts"
        + " and about the time in the mission" * name.startswith("mean.")
    )
    if unseen := [system.part_names[part] for part in used if part not in figures.by_part]:
        names = some(abridged(system, unseen))
        result.notes.append(f"too few stories saw these parts both working and down for figures of their own: {names}")
    return result


def _exact(model: Model, name: str) -> Importance:
    if cause := obstacle(model.system, _SUPPORTS, wording=_WORDING):
        raise Unavailable(cause)
    system = model.system
    when = time_points(model, name)
    whole = conditional.joined(system, when.groups)
    losses = _losses(model, name, whole.levels)
    by_level, given = conditional.given_each(system, whole, losses)
    value, error = when.mean(losses @ by_level)
    relative_error = when.relative_error(float(value))
    error = error + relative_error * value
    if not error <= WORST_ACCURACY * value:
        raise Unavailable("the numerical method did not converge")
    unit = measures.unit(name, system)
    result = Importance(model, name, Estimate.solved(value, error, unit), {})
    try:
        in_cut_sets = _fussell_vesely(system, name, when, whole.levels, by_level, relative_error)
    except Unavailable as refusal:
        in_cut_sets = {}
        result.omitted["fussell_vesely"] = refusal.message
    parts = sorted(given.keys() - {n for n, part in enumerate(system.parts) if part.is_switch or part.is_unknown})
    means, errors = when.mean(np.array([given[part] for part in parts]).reshape(len(parts), 5, by_level.shape[1]))
    errors = errors + relative_error * np.abs(means)
    ratios = _lambda_over_mu(system, model.inputs())
    by_part = {}
    with np.errstate(divide="ignore", invalid="ignore"):
        for part, mean, mean_error in zip(parts, means, errors, strict=True):
            best, worst, best_change, worst_change, rounding = mean
            birnbaum = worst_change - best_change
            share = in_cut_sets.get(part)
            # A part in a cut set does matter, however little, so its figures stay, with their errors.
            if abs(birnbaum) <= _NOISE * rounding and not (share and share.value):
                best = value
                worst = value
                best_change = 0.0
                birnbaum = 0.0
            ratio_error = abs(best_change) * (error / value + rounding / abs(birnbaum))
            by_part[system.part_names[part]] = PartImportance(
                _estimate(birnbaum, rounding + mean_error[2] + mean_error[3], unit),
                _estimate(-best_change / value, (mean_error[2] + ratio_error) / value),
                share,
                _estimate(worst / value, worst / value * error / value + mean_error[1] / value),
                _estimate(value / best, value / best * mean_error[0] / best + error / best),
                Estimate(ratios[part]) if part in ratios else None,
            )
    result.components, result.notes = by_part, _notes(result, when)
    for common, names in by_common_name(system, by_part).items():
        if len(names) > 1:
            result.of_one_copy[common] = len(names), _mean([by_part[name] for name in names])
    return result


def _mean(copies: list[PartImportance]) -> PartImportance:
    """Returns the mean of the figures of a part's copies."""
    columns = zip(*copies, strict=True)
    return PartImportance._make(None if None in column else total(column, 1 / len(copies)) for column in columns)


def _estimate(value: float, error: float, unit: str = "") -> Estimate:
    is_rounding = value == 0 or error <= 1e-10 * abs(value)
    return Estimate.solved(value, 0.0 if is_rounding else error, unit)


def rank(part: PartImportance, copies: int = 1) -> tuple[float, ...]:
    """Returns a key to sort by, which is rounded so that parts that are alike stay in the model's order."""
    values = np.nan_to_num([copies * part.criticality.value, copies * part.birnbaum.value])
    return tuple(-float(f"{value:.9e}") for value in values)


def _losses(model: Model, name: str, levels: np.ndarray) -> np.ndarray:
    """Returns what the measure would be if the system always delivered each of `levels`."""
    when, what = measures.split(name)
    system = model.system
    inputs = model.inputs()
    demands = np.array([system.demand])
    needs = np.array([ANY_OUTPUT if what == "down" else system.need])
    if system.load_step is not None and what != "down":
        if when == "mean":
            raise Unavailable("the demand changes over time, so choose a steady measure")
        demands = np.asarray(inputs.load)
        if when == "final":
            demands = demands[[int(just_before(inputs.numbers[system.mission]) / system.load_step) % len(demands)]]
        demands = np.sort(demands)
        needs = demands * (1 - TOLERANCE)
    met = np.searchsorted(needs, levels, "right")
    year = measures.hours_a_year(system, inputs.load)
    short = (len(needs) - met) / len(needs)
    if what == "eens":
        unmet = np.append(np.cumsum(demands[::-1])[::-1], 0.0)[met] / len(needs)
        return (unmet - levels * short) * measures.delivered_in(year, system) * system.rating
    return short * (year if what == "lole" else 1.0)


def _fussell_vesely(
    system: System, name: str, when: TimePoints, levels: np.ndarray, by_level: np.ndarray, relative_error: float
) -> dict[int, Estimate]:
    """Returns, for each part, the share of the shortfall in which a minimal cut set with that part has failed."""
    if system.load_step is not None and not name.endswith(".down"):
        raise Unavailable("the demand changes over time, and the cut sets with it")
    need = ANY_OUTPUT if name.endswith(".down") else system.need
    probabilities = cut_set_probabilities(system, need, when.groups)
    parts = [p for group in when.groups for p in group.parts]
    short, error = when.mean((levels < need) @ by_level)
    means, errors = when.mean(np.array([probabilities.get(part, 0 * by_level[0]) for part in parts]))
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = np.minimum(means / short, 1.0)
        errors = (errors + shares * error) / short + relative_error * shares
    by_part = dict(zip(parts, np.column_stack([shares, errors]), strict=True))
    # One mode of a component is down at a time, so their shares add.
    components = enumerate(system.modes.values(), len(system.parts))
    by_part |= {row: sum(by_part[mode] for mode in modes) for row, modes in components if modes[0] in by_part}
    return {part: _estimate(*figures) for part, figures in by_part.items()}


def _lambda_over_mu(system: System, inputs: Inputs) -> dict[int, float]:
    """Returns λ/μ for each part that has one failure from its first state and one repair, which starts at once."""
    transitions = {}
    for index, part in enumerate(system.parts):
        failures = [each.time for each in part.transitions if each.source == 0 and part.levels[each.target] == 0]
        repairs = [transition.time for transition in part.transitions if part.is_repair(transition)]
        if len(failures) == len(repairs) == 1 and not part.hidden:
            transitions[index] = (*failures, *repairs)

    @jit_with_tables(static=0)
    def ratios(inputs: Inputs) -> Array:
        means = jnp.zeros(2 * len(transitions))
        for indices, family in families([time for pair in transitions.values() for time in pair], inputs.numbers):
            means = means.at[indices].set(family.mean())
        stress = stress_factors(system, inputs).mean(1)[np.array([system.parts[index].stress for index in transitions])]
        return stress * means[1::2] / means[::2]

    return dict(zip(transitions, ratios.outermost(inputs).tolist(), strict=True)) if transitions else {}


def _notes(result: Importance, when: TimePoints) -> list[str]:
    system = result.model.system
    notes = []
    dependent = (system.by_component(group.parts) for group in when.groups if not group.is_alone)
    if tied := [name for components in dependent if len(components) > 1 for name in components]:
        names = some(abridged(system, tied))
        notes.append(f"{names} depend on each other, as through a crew, so their figures are only a rough guide")
    if result.value.value == 0:
        notes.append(f"{result.measure} is 0, so the ratios to it are infinite or undefined")
    if unused := len(system.parts) - sum(len(group.parts) for group in when.groups):
        notes.append(f"parts that are in no block of the system are not listed ({unused:,})")
    return notes
