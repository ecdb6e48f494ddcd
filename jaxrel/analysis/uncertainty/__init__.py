"""What the uncertainty of a model's numbers does to its measures."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from jaxrel import tally
from jaxrel.analysis.uncertainty import optimum
from jaxrel.analysis.uncertainty.draws import REPLICATES, sample_numbers
from jaxrel.engines import points, select, variables
from jaxrel.engines.devices import with_device_and_progress
from jaxrel.engines.variables import Variable
from jaxrel.errors import ModelError, Unavailable
from jaxrel.interrupts import Interrupted
from jaxrel.model import measures as known
from jaxrel.model.model import Model
from jaxrel.model.schema.uncertain import correlated_groups
from jaxrel.results import Estimate
from jaxrel.runtime import Progress
from jaxrel.showing import Shown
from jaxrel.simulation.driver.runner import Sampling

EXACT_SAMPLES, SIMULATED_SAMPLES, STORIES = 4096, 128, 10_000
EXACT_OPTIMA, SIMULATED_OPTIMA = 512, 32  # Fewer samples, where each is a search.
MAX_DRAWS = 2**26  # Samples times uncertain numbers.
# Shares cost a further evaluation of each sample for each number, so past this many they are given only on request.
MOST_FOR_SHARES = 50
PERCENTILES = {"p5": 0.05, "p50": 0.5, "p95": 0.95}


@dataclass(repr=False)
class Uncertainty(Shown):
    """The spread of measures over samples of a model's uncertain numbers."""

    model: Model
    draws: dict[str, np.ndarray]  # The samples of each uncertain number, in the model's unit at its path.
    samples: dict[str, np.ndarray] = field(default_factory=dict)  # The values of each measure at those draws.
    # By measure: 'nominal' (with the model's own numbers), 'mean', 'sd', 'p5', 'p50' and 'p95'.
    measures: dict[str, dict[str, Estimate]] = field(default_factory=dict)
    # Sobol indices by measure and path, largest first: 'first_order' and 'total'. Correlated numbers
    # have theirs together, under their paths joined by ' + '.
    shares: dict[str, dict[str, dict[str, Estimate]]] = field(default_factory=dict)
    omitted: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    stories: int | None = None
    seed: int = 0
    device: str = ""
    # With a path to choose, `measures` and `samples` also have its 'best' value, and the 'regret' of the model's own.
    choice: optimum.Choice | None = None
    interrupted: bool = False


@with_device_and_progress
def uncertainty(
    model: Model,
    *,
    measures: str | Iterable[str] | None = None,
    samples: int | None = None,
    shares: bool | None = None,
    method: str = "auto",
    stories: int = STORIES,
    seed: int = 0,
    progress: Progress | None = None,
    vary: Mapping[str, Sequence[float | str]] | None = None,
    minimize: str | None = None,
    maximize: str | None = None,
    device: str | None = None,
) -> Uncertainty:
    """Gives percentiles of measures under the model's `uncertainty`, and each number's share of their variance.

    Args:
        model: From `load` or `Model`.
        measures: A name such as "mean.unavailability", or several. By default, a few key ones.
        samples: Of the uncertain numbers, rounded up to a power of two: 4,096 by default, or 128 if each is simulated.
        shares: Whether to give Sobol indices. By default, for up to 50 uncertain numbers.
        method: "exact", "simulate", or "auto", which is exact where it can be and simulates the rest.
        stories: The number of Monte Carlo samples for each of `samples`, if it simulates.
        seed: Of all random numbers.
        progress: Called with the work done and the total.
        vary, minimize, maximize: One path with its bounds, and one measure, as for `optimize`. Each sample then also
            gives the "best" value there, and the "regret": how much worse the model's own value is than that one.
            The default is then 512 samples, or 32.
        device: "cpu", "gpu", or one of them such as "gpu:0".

    Returns:
        A result with `measures` (by name: "nominal", "mean", "sd", "p5", "p50" and "p95"), `shares` and `samples`.
        After Ctrl-C it is `interrupted`, and holds what had been finished.

    Raises:
        ModelError: If the model has no `uncertainty`, or some samples make no valid model.

    >>> unsure = load("pumps").set({"uncertainty.types.pump.repair": {"uniform": {"low": "4 d", "high": "6 d"}}})
    >>> spread = uncertainty(unsure, measures="steady.unavailability", samples=64).measures
    >>> round(spread["steady.unavailability"]["p50"].value, 3)
    0.009
    """
    points.check_request(model, method, stories, seed)
    entries, file = model.form.uncertain, model.form.origin.file
    if not entries:
        path = min(model.form.indices, key=lambda path: not path.endswith(".failure"), default="PATH")
        example = f"{path}: {{lognormal: {{median: ..., error_factor: 3}}}}"
        raise ModelError(f"the model has no 'uncertainty'. Add that key, with entries such as '{example}'", file=file)
    varied = [Variable(entry.path, model.number(entry.path).unit) for entry in entries]
    asked = known.checked(measures or ())
    choice = optimum.read_choice(model, vary, minimize, maximize)
    asked = tuple(dict.fromkeys([choice.measure, *asked])) if choice else asked
    names = asked or points.key_measures(model, method, varied)
    is_exact = select.is_exact(model, names, method)
    usual = (SIMULATED_OPTIMA, EXACT_OPTIMA)[is_exact] if choice else (SIMULATED_SAMPLES, EXACT_SAMPLES)[is_exact]
    count = _count(usual if samples is None else samples, len(entries))
    notes = []
    groups = correlated_groups(entries)
    if shares is None and not (shares := len(groups) <= MOST_FOR_SHARES):
        notes.append(f"with more than {MOST_FOR_SHARES} uncertain numbers, shares of the variance need --shares")
    first, second = sample_numbers(model, entries, count, seed, notes)
    ends = np.minimum(first.min(0), second.min(0)), np.maximum(first.max(0), second.max(0))
    try:
        variables.check_ranges(model, dict(zip(varied, zip(*ends, strict=True), strict=True)))
    except ModelError as error:
        with model.locating():
            message = f"some samples make no valid model. At {error.path}: {error.message}"
            raise ModelError(message, "uncertainty") from None

    # Each replicate has stories of its own, so that the standard errors hold the simulation's noise too.
    seeds = np.random.default_rng([seed, 1]).integers(2**62, size=REPLICATES).repeat(count // REPLICATES)
    rounds = len(groups) + 2 if shares and len(groups) > 1 else 1

    def evaluate(rows: np.ndarray) -> points.Points:
        return checked(points.evaluate_points(model, varied, rows, names, method, Sampling(stories, seeds)))  # type: ignore[arg-type]

    def checked(evaluated: points.Points) -> points.Points:
        """Notes in `result` the measures that some samples lack, and raises if one of them is needed."""
        for name, values in zip(names, evaluated.values.T, strict=True):
            if bad := int((~np.isfinite(values)).sum()):
                why = evaluated.reasons.get(name, "it is infinite")
                result.omitted.setdefault(name, why if bad == len(values) else f"for {bad:,} of the samples, {why}")
        if result.omitted and (asked or len(result.omitted) == len(names)):
            name, why = next(iter(result.omitted.items()))
            raise Unavailable(f"there is no '{name}': {why}", file=file)
        return evaluated

    result = Uncertainty(model, {e.path: first[:, n] for n, e in enumerate(entries)}, notes=notes, seed=seed)
    present = np.array([[variables.current(model, each) for each in varied]], float)
    # As one of a full batch where it is exact, which needs no further compilation.
    present, how = (present.repeat(count, 0), "exact") if is_exact else (present, method)
    plans = sum(optimum.EXACT_ROUNDS if is_exact else optimum.SIMULATED_ROUNDS) * (count + 1) if choice else 0
    evaluated = None
    nominal = None
    others = list[np.ndarray]()
    try:
        with tally.in_parts(rounds * count + len(present) + plans) as begin:
            begin(count)
            evaluated = evaluate(first)
            begin(count + len(present))
            nominal = points.evaluate_points(model, varied, present, names, how, Sampling(stories, seed))
            for turn in range(1, rounds):
                # The second samples, and then the first with each group of numbers from the second.
                mixed = first.copy()
                columns = groups[turn - 2] if turn > 1 else slice(None)
                mixed[:, columns] = second[:, columns]
                begin((turn + 1) * count + len(present))
                others.append(evaluate(mixed).values)
            if choice:
                rows, sampling = np.vstack([first, present[:1]]), Sampling(stories, np.append(seeds, seed))  # type: ignore[arg-type]
                at_present = np.append(evaluated.values[:, 0], nominal.values[0, 0])
                before = rounds * count + len(present)
                _add_optimum(
                    result, choice, varied, rows, at_present, method, sampling, lambda more: begin(before + more)
                )
    except KeyboardInterrupt as stop:
        result.interrupted = True
        if evaluated is None:
            evaluated = checked(_whole_replicates(result, stop))
        lacking = ["shares of the variance"] * (len(others) < rounds - 1) + ["best values"] * bool(choice)
        notes.append(
            f"it was interrupted after {len(evaluated.values):,} of the {count:,} samples"
            + (f", so there are no {' or '.join(lacking)}" if lacking else "")
        )
    labels = [" + ".join(entries[index].path for index in group) for group in groups]
    of_choice = result.measures
    result.measures = {}
    for index, name in enumerate(names):
        if name not in result.omitted:
            values = evaluated.values[:, index]
            at_nominal = nominal.estimate(0, name) if nominal else None
            _describe(result, name, evaluated, at_nominal, len(values) * REPLICATES // count)
            if shares and len(others) == rounds - 1 and np.ptp(values) > 1e-12 * np.abs(values).max():
                result.shares[name] = _shares(labels, values, [each[:, index] for each in others])
    result.measures |= of_choice
    result.stories = stories if evaluated.simulated else None
    return result


def _whole_replicates(result: Uncertainty, stop: KeyboardInterrupt) -> points.Points:
    """Returns the samples of the replicates that Ctrl-C left whole, and cuts the draws to those."""
    if not isinstance(stop, Interrupted):
        raise stop
    is_whole = stop.so_far.is_done.reshape(REPLICATES, -1).all(1)
    if is_whole.sum() < 2:  # A standard error takes two.
        raise KeyboardInterrupt from None
    kept = np.flatnonzero(is_whole.repeat(len(stop.so_far.is_done) // REPLICATES))
    result.draws = {path: values[kept] for path, values in result.draws.items()}
    result.notes.append(f"the standard errors rest on {is_whole.sum()} replicates in place of {REPLICATES}")
    return stop.so_far.only(kept)


def _add_optimum(
    result: Uncertainty,
    choice: optimum.Choice,
    varied: Sequence[Variable],
    rows: np.ndarray,
    at_present: np.ndarray,
    method: str,
    sampling: Sampling,
    begin: Callable[[int], None],
) -> None:
    """Adds each sample's best value and regret to `result`.

    `at_present` is the measure at the model's own value, for each of `rows`. The last row has the nominal numbers.
    `begin` is told how many plans have been begun.
    """
    model = result.model
    names = [choice.measure]
    path = choice.variable.path
    is_exact = select.is_exact(model, names, method)

    rounds = optimum.EXACT_ROUNDS if is_exact else optimum.SIMULATED_ROUNDS
    done = 0

    def evaluate(plans: np.ndarray) -> np.ndarray:
        nonlocal done
        # A sample's plans share their stories, so that the noise does not choose between them.
        each = Sampling(sampling.stories, np.repeat(sampling.seed, len(plans) // len(rows)))  # type: ignore[arg-type]
        done += len(plans)
        begin(done)
        return points.evaluate_points(model, [*varied, choice.variable], plans, names, method, each).values

    best, reached, missing = optimum.search(choice, rows, rounds, evaluate)
    if not np.isfinite(reached).all():
        raise Unavailable(f"for some samples, no value within these bounds has a '{choice.measure}'", path)
    regret = np.maximum(choice.sign * (at_present - reached), 0.0)
    units = {"best": choice.variable.unit.text, "regret": known.unit(choice.measure, model.system)}
    for name, values in {"best": best, "regret": regret}.items():
        nominal = {"nominal": Estimate(float(values[-1]), units[name])} if is_exact else {}
        result.samples[name] = values[:-1]
        result.measures[name] = nominal | _figures(values[:-1], units[name])
    result.choice = choice
    for side, end in {"lower": choice.low, "upper": choice.high}.items():
        if (share := np.isclose(best[:-1], end, 1e-9, 0).mean()) > 0:
            result.notes.append(f"for {100 * share:.2g} % of the samples, {path} is best at its {side} bound or beyond")
    if missing:
        result.notes.append(f"{missing:,} of the plans that were tried had no answer, and were passed over")
    if not is_exact:
        result.notes.append(
            f"each best value comes from a parabola among {rounds[0]} simulated ones. Their noise widens its spread "
            "and raises the regret, so see that more stories change neither"
        )


def _count(samples: int, numbers: int) -> int:
    """Returns `samples` rounded up to a power of two, after checking it."""
    if isinstance(samples, bool) or not hasattr(samples, "__index__") or samples < 2 * REPLICATES:
        raise ModelError(f"'samples' must be a whole number of at least {2 * REPLICATES}, not {samples!r}")
    count = 2 ** (int(samples) - 1).bit_length()
    if count * numbers > MAX_DRAWS:
        raise ModelError(f"{count:,} samples of {numbers:,} numbers are past the limit of {MAX_DRAWS:,} draws")
    return count


def _jackknife(
    statistic: Callable[..., float], unit: str, *columns: np.ndarray, replicates: int = REPLICATES
) -> Estimate:
    """Returns the statistic of all samples, with a standard error from leaving out each replicate in turn."""
    groups = [column.reshape(replicates, -1) for column in columns]
    with np.errstate(invalid="ignore", divide="ignore"):
        without = [statistic(*(np.delete(each, n, 0).ravel() for each in groups)) for n in range(replicates)]
    stderr = math.sqrt((replicates - 1) * np.var(without))
    return Estimate(float(statistic(*columns)), unit, "simulation", stderr if math.isfinite(stderr) else math.inf)


def _percentile(values: np.ndarray, share: float, unit: str, replicates: int) -> Estimate:
    """Returns a percentile with Woodruff's standard error, since the jackknife fails on percentiles.

    His method turns the error of the share of samples below the percentile into the error of the percentile itself.
    """
    value = float(np.quantile(values, share, method="hazen"))
    stderr = max(_jackknife(np.mean, "", values < value, replicates=replicates).stderr or 0.0, 0.5 / len(values))
    ends = np.clip([share - 2 * stderr, share + 2 * stderr], 0, 1)
    derivative = np.ptp(np.quantile(values, ends, method="hazen")) / np.ptp(ends)
    return Estimate(value, unit, "simulation", float(derivative * stderr))


def _figures(values: np.ndarray, unit: str, replicates: int = REPLICATES) -> dict[str, Estimate]:
    statistics: dict[str, Callable[..., float]] = {"mean": np.mean, "sd": np.std}
    moments = {key: _jackknife(each, unit, values, replicates=replicates) for key, each in statistics.items()}
    return moments | {key: _percentile(values, share, unit, replicates) for key, share in PERCENTILES.items()}


def _describe(
    result: Uncertainty, name: str, evaluated: points.Points, nominal: Estimate | None, replicates: int
) -> None:
    """Adds a measure's samples and figures to `result`, with notes on the simulation's noise."""
    index = evaluated.names.index(name)
    values = evaluated.values[:, index]
    unit = evaluated.units[index]
    figures = {} if nominal is None else {"nominal": nominal}
    result.samples[name] = values
    result.measures[name] = figures | _figures(values, unit, replicates)
    simulated = [estimate for (_, column), estimate in evaluated.simulated.items() if column == index]
    noise = sum((estimate.stderr or 0.0) ** 2 for estimate in simulated) / len(values)
    if noise > 0.02 * values.var():
        share = f"about {100 * noise / values.var():.0f} %" if noise < values.var() else "all"
        result.notes.append(f"{share} of the variance of '{name}' is the simulation's own noise. Use more stories")
    if unseen := sum(each.upper_bound is not None or each.lower_bound is not None for each in simulated):
        result.notes.append(f"for {unseen:,} samples of '{name}', all stories were alike. Use more stories")


def _shares(labels: Sequence[str], first: np.ndarray, others: list[np.ndarray]) -> dict[str, dict[str, Estimate]]:
    """Returns Sobol indices, by the estimators of Saltelli (first order) and Jansen (total).

    `others` has the values at the second samples, and then at the first with each group of numbers from the second.
    """
    if len(labels) == 1:
        return {labels[0]: dict.fromkeys(("first_order", "total"), Estimate(1.0))}

    def first_order(first: np.ndarray, second: np.ndarray, mixed: np.ndarray) -> float:
        both = np.concatenate([first, second])
        return np.mean((second - both.mean()) * (mixed - first)) / both.var()

    def total(first: np.ndarray, second: np.ndarray, mixed: np.ndarray) -> float:
        return np.mean((mixed - first) ** 2) / (2 * np.concatenate([first, second]).var())

    second, *mixtures = others
    estimators = {"first_order": first_order, "total": total}
    shares = {
        label: {key: _jackknife(how, "", first, second, mixed) for key, how in estimators.items()}
        for label, mixed in zip(labels, mixtures, strict=True)
    }
    return dict(sorted(shares.items(), key=lambda item: -item[1]["total"].value))
