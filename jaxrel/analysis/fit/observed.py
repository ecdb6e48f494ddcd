"""What the records show with no distribution assumed: the curves of Kaplan and Meier, Turnbull, and Nelson."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from jaxrel.analysis.fit.estimates import Z95
from jaxrel.analysis.fit.records import Lifetimes, WorkOrders

_MOST_POINTS = 400  # Of a mean cumulative function, whose band takes a pass over the records for each.
_MAX_ROUNDS = 2000


class Observed(NamedTuple):
    """A curve, perhaps with its 95 % band. It is conditional on reaching `times[0]`, the first age observed."""

    name: str
    times: np.ndarray
    values: np.ndarray
    low: np.ndarray | None = None
    high: np.ndarray | None = None


def kaplan_meier(data: Lifetimes) -> Observed:
    """Returns the Kaplan-Meier curve with Greenwood's band, on the log-log scale.

    A part is at risk after its entry, up to and at its time.
    """

    def at_least(ages: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Returns how many parts have one of `ages` that is at least each of `times`."""
        order = np.argsort(ages)
        before = np.concatenate([[0], np.cumsum(data.weight[order])])
        return before[-1] - before[np.searchsorted(ages[order], times)]

    is_failure = (data.failed == 1) & (data.time > data.entry)
    times, group = np.unique(data.time[is_failure], return_inverse=True)
    failures = np.bincount(group, data.weight[is_failure], len(times))
    at_risk = np.maximum(at_least(data.time, times) - at_least(data.entry, times), failures)
    values = np.cumprod(1 - failures / at_risk)
    with np.errstate(all="ignore"):
        variance_of_log = np.cumsum(failures / (at_risk * (at_risk - failures)))
        exponent = np.exp(Z95 * np.sqrt(variance_of_log) / -np.log(values))
        low, high = (np.where(values > 0, values**power, 0.0) for power in (exponent, 1 / exponent))
    curves = (np.concatenate([[1.0], curve, curve[-1:] if len(curve) else [1.0]]) for curve in (values, low, high))
    return Observed("Kaplan-Meier", np.concatenate([[data.entry.min()], times, [data.time.max()]]), *curves)


def _covering(first: np.ndarray, stop: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """Returns, at each index, the sum of the values whose range [first, stop) holds it."""
    return np.cumsum(np.bincount(first, values, size + 1) - np.bincount(stop, values, size + 1))[:size]


def turnbull(data: Lifetimes) -> Observed:
    """Returns the likeliest survival curve under interval censoring and late entry, with both ends of each fall.

    It can fall only between an age at which a part worked and the next at which one was found failed or entered.
    """
    ages, ranks = np.unique([data.entry, data.working, data.time], return_inverse=True)
    # Odd numbers stand for the ages, so that an exact failure lies in an interval from just before its age.
    entry, working, time = 2 * ranks.reshape(3, -1) + 1
    fails = (data.failed == 1) & (time > entry)
    working = working - (fails & ~data.is_interval)
    opens, closes = np.unique(working), np.unique([*time[fails], *entry])
    marks = np.union1d(opens, closes)
    is_fall = np.isin(marks[:-1], opens) & np.isin(marks[1:], closes)
    begins, ends = marks[:-1][is_fall], marks[1:][is_fall]
    entry, working, time = (np.searchsorted(ends, each, "right") for each in (entry, working, time))
    survivors = _covering(entry, working, data.weight, len(ends))
    # Where no part is known to have survived, the curve falls to 0, and a failure that spans this is certain.
    is_final = _covering(entry, working, np.ones(len(entry)), len(ends)) < 0.5
    is_final &= _covering(working[fails], time[fails], np.ones(fails.sum()), len(ends)) > 0.5
    finals = np.concatenate([[0], np.cumsum(is_final)])
    fails &= finals[time] == finals[working]
    hazards = _likeliest_hazards(working[fails], time[fails], data.weight[fails], survivors)
    after = np.exp(-np.cumsum(np.where(is_final, np.inf, hazards)))
    before = np.concatenate([[1.0], after[:-1]])
    falls = after < before
    times = np.column_stack([ages[begins // 2], ages[ends // 2]])[falls].ravel()
    values = np.concatenate([[1.0], np.column_stack([before, after])[falls].ravel()])
    return Observed("Turnbull", np.concatenate([ages[:1], times, ages[-1:]]), np.append(values, values[-1]))


def _likeliest_hazards(first: np.ndarray, stop: np.ndarray, weight: np.ndarray, survivors: np.ndarray) -> np.ndarray:
    """Maximises Σ weight log(1 - exp(-Σ hazards[first:stop])) - survivors · hazards, which is concave.

    EM alone needs thousands of rounds. So each round also takes a step of the iterative convex minorant algorithm:
    Newton's step on the cumulative hazard, with a diagonal Hessian, made monotone by isotonic regression.
    """
    size = len(survivors)
    if not len(first):
        return np.zeros(size)

    def spans(hazards: np.ndarray) -> np.ndarray:
        cumulative = np.concatenate([[0], np.cumsum(hazards)])
        return cumulative[stop] - cumulative[first]

    def log_likelihood(hazards: np.ndarray) -> float:
        with np.errstate(divide="ignore"):
            return float(weight @ np.log(-np.expm1(-spans(hazards))) - survivors @ hazards)

    def convex_minorant_step(hazards: np.ndarray) -> np.ndarray:
        odds = 1 / np.expm1(np.minimum(spans(hazards), 300))
        gradient = -np.diff(_covering(first, stop, weight * odds, size) - survivors, append=0)
        curvature = sum(np.bincount(end, weight * odds * (1 + odds), size + 1)[1:] for end in (first, stop))
        curvature = np.maximum(curvature, weight.min())
        target = optimize.isotonic_regression(np.cumsum(hazards) + gradient / curvature, weights=curvature).x
        return np.diff(np.maximum(target, 0), prepend=0) - hazards

    exposed = np.maximum(survivors + _covering(first, stop, weight, size), 1e-9 * weight.min())
    hazards = np.maximum(_covering(first, stop, weight / (stop - first), size), 0) / exposed
    previous = log_likelihood(hazards)
    for _ in range(_MAX_ROUNDS):
        hazards = hazards * np.maximum(_covering(first, stop, weight / -np.expm1(-spans(hazards)), size), 0) / exposed
        step = convex_minorant_step(hazards)
        current = log_likelihood(hazards)
        for share in 0.5 ** np.arange(12):
            if (trial := log_likelihood(hazards + share * step)) > current:
                hazards, current = hazards + share * step, trial
                break
        if current - previous < 1e-11 * weight.sum():
            break
        previous = current
    return hazards


def mean_cumulative(orders: WorkOrders) -> Observed:
    """Returns Nelson's mean number of an asset's repairs. The band is Lawless and Nadeau's, which fits any process."""
    spells, is_first = orders.spells, orders.is_first
    is_repair = spells.failed == 1
    # These three have a value for each period in which an asset was watched.
    entry = spells.entry[~orders.follows_repair]
    end = spells.time[~is_repair]
    weight = spells.weight[~is_repair]
    times, when = np.unique(spells.time[is_repair], return_inverse=True)
    first, stop = np.searchsorted(times, entry), np.searchsorted(times, end, "right")
    watched = _covering(first, stop, weight, len(times))
    rises = np.bincount(when) / watched
    expected = np.concatenate([[0], np.cumsum(rises / watched)])
    shown = np.unique(np.linspace(0, len(times) - 1, _MOST_POINTS).round().astype(int))
    variances = []
    for index in shown:
        observed_by_asset = np.bincount(orders.asset[is_repair], (when <= index) / watched[when], is_first.sum())
        expected_by_period = expected[np.minimum(stop, index + 1)] - expected[np.minimum(first, index + 1)]
        residuals = observed_by_asset - np.bincount(orders.asset[~is_repair], expected_by_period)
        variances.append(spells.weight[is_first] @ residuals**2)
    values = np.cumsum(rises)[shown]
    factor = np.exp(Z95 * np.sqrt(variances) / values)
    curves = [np.concatenate([[0], curve, curve[-1:]]) for curve in (values, values / factor, values * factor)]
    ages = np.concatenate([[entry.min()], times[shown], [end.max()]])
    has_band = is_first.sum() > 1  # One asset shows no spread.
    return Observed("observed", ages, *(curves if has_band else curves[:1]))
