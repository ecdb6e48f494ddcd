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
    """A part is at risk after its entry, up to and at its time. The band is Greenwood's, on the log-log scale."""

    def at_least(ages: np.ndarray, times: np.ndarray) -> np.ndarray:
        order = np.argsort(ages)
        before = np.concatenate([[0], np.cumsum(data.weight[order])])
        return before[-1] - before[np.searchsorted(ages[order], times)]

    seen = (data.failed == 1) & (data.time > data.entry)
    times, group = np.unique(data.time[seen], return_inverse=True)
    deaths = np.bincount(group, data.weight[seen], len(times))
    at_risk = np.maximum(at_least(data.time, times) - at_least(data.entry, times), deaths)
    values = np.cumprod(1 - deaths / at_risk)
    with np.errstate(all="ignore"):
        reach = np.exp(Z95 * np.sqrt(np.cumsum(deaths / (at_risk * (at_risk - deaths)))) / -np.log(values))
        low, high = (np.where(values > 0, values**power, 0.0) for power in (reach, 1 / reach))
    curves = (np.concatenate([[1.0], curve, curve[-1:] if len(curve) else [1.0]]) for curve in (values, low, high))
    return Observed("Kaplan-Meier", np.concatenate([[data.entry.min()], times, [data.time.max()]]), *curves)


def _covering(first: np.ndarray, stop: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """At each index, the sum of the values whose range [first, stop) holds it."""
    return np.cumsum(np.bincount(first, values, size + 1) - np.bincount(stop, values, size + 1))[:size]


def turnbull(data: Lifetimes) -> Observed:
    """The likeliest survival curve under interval censoring and late entry. It has both ends of each fall.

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

    def height(hazards: np.ndarray) -> float:
        with np.errstate(divide="ignore"):
            return float(weight @ np.log(-np.expm1(-spans(hazards))) - survivors @ hazards)

    exposed = np.maximum(survivors + _covering(first, stop, weight, size), 1e-9 * weight.min())
    hazards = np.maximum(_covering(first, stop, weight / (stop - first), size), 0) / exposed
    reached = height(hazards)
    for _ in range(_MAX_ROUNDS):
        hazards = hazards * np.maximum(_covering(first, stop, weight / -np.expm1(-spans(hazards)), size), 0) / exposed
        odds = 1 / np.expm1(np.minimum(spans(hazards), 300))
        slopes = -np.diff(_covering(first, stop, weight * odds, size) - survivors, append=0)
        bends = sum(np.bincount(end, weight * odds * (1 + odds), size + 1)[1:] for end in (first, stop))
        bends = np.maximum(bends, weight.min())
        target = optimize.isotonic_regression(np.cumsum(hazards) + slopes / bends, weights=bends).x
        step, now = np.diff(np.maximum(target, 0), prepend=0) - hazards, height(hazards)
        for share in 0.5 ** np.arange(12):
            if (trial := height(hazards + share * step)) > now:
                hazards, now = hazards + share * step, trial
                break
        if now - reached < 1e-11 * weight.sum():
            break
        reached = now
    return hazards


def mean_cumulative(orders: WorkOrders) -> Observed:
    """Nelson's mean number of repairs to an asset, with the band of Lawless and Nadeau, which assumes no process."""
    records, is_first = orders.stretches, orders.is_first
    is_repair = records.failed == 1
    entry, end, weight = records.entry[~orders.follows_repair], records.time[~is_repair], records.weight[~is_repair]
    times, when = np.unique(records.time[is_repair], return_inverse=True)
    first, stop = np.searchsorted(times, entry), np.searchsorted(times, end, "right")
    watched = _covering(first, stop, weight, len(times))
    rises = np.bincount(when) / watched
    expected = np.concatenate([[0], np.cumsum(rises / watched)])
    shown = np.unique(np.linspace(0, len(times) - 1, _MOST_POINTS).round().astype(int))
    variances = []
    for index in shown:
        own = np.bincount(orders.asset[is_repair], (when <= index) / watched[when], is_first.sum())
        due = expected[np.minimum(stop, index + 1)] - expected[np.minimum(first, index + 1)]
        variances.append(records.weight[is_first] @ (own - np.bincount(orders.asset[~is_repair], due)) ** 2)
    values = np.cumsum(rises)[shown]
    reach = np.exp(Z95 * np.sqrt(variances) / values)
    curves = [np.concatenate([[0], curve, curve[-1:]]) for curve in (values, values / reach, values * reach)]
    ages = np.concatenate([[entry.min()], times[shown], [end.max()]])
    return Observed("observed", ages, *curves[: 3 if is_first.sum() > 1 else 1])
