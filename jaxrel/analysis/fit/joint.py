"""What the records leave unknown: each parameter's interval, and the joint distribution of all.

With few failures the likelihood is a curved ridge, which no covariance describes. So each parameter takes its
distribution from its profile, and their normal scores are correlated as at the peak. An estimated share that a repair
restores is distributed in proportion to its profile, and the rest follow the peak at each share.
"""

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import interpolate, special, stats

from jaxrel.analysis.fit.estimates import ENERGY, RESTORES, Z95, Solved
from jaxrel.analysis.fit.profiles import Profile
from jaxrel.analysis.fit.records import Lifetimes, WorkOrders
from jaxrel.analysis.uncertainty.draws import correlated, through_percentiles
from jaxrel.results import Estimate

_PERCENTS = (1, 5, 25, 50, 75, 95, 99)
_DRAWS, _CHECKED = 2**15, 256
_BETWEEN = 32  # Points from one share to the next.


class Summary(NamedTuple):
    """The joint distribution as a model holds it."""

    percentiles: dict[str, dict[str, float]]  # By parameter.
    correlation: np.ndarray  # Of their normal scores.
    cut: float  # The probability of a negative activation energy, which was left out.
    stray: float  # The share of its draws outside the likelihood's 99 % region.


class Joint:
    def __init__(self, solved: Solved, records: Lifetimes | WorkOrders) -> None:
        self.problem, self.records, self.top = solved.problem, records, solved.candidate.log_likelihood
        self.shares, self.peaks = np.array(list(solved.peaks)), list(solved.peaks.values())
        self.profiles = []
        for share, peak in solved.peaks.items():
            likelihood = self.problem.likelihood(records.lifetimes(share))
            self.profiles.append([Profile(self.problem, likelihood, peak, n) for n in range(len(peak.logs))])

    def _ridge(self) -> tuple[np.ndarray, np.ndarray]:
        """Fine steps along the shares, as fractional indices, and the loss of log-likelihood at each."""
        count = len(self.shares)
        places = np.linspace(0, count - 1, (count - 1) * _BETWEEN + 1)
        losses = self.top - np.array([peak.height for peak in self.peaks])
        if count == 1:
            return places, losses
        return places, interpolate.PchipInterpolator(self.shares, losses)(self._share(places))

    def _share(self, places: np.ndarray) -> np.ndarray:
        return np.interp(places, np.arange(len(self.shares)), self.shares)

    def intervals(self) -> dict[str, tuple[float, float]]:
        """At 95 %: how far each goes, at any share, within that loss of likelihood. An end may be 0 or infinite."""
        places, losses = self._ridge()
        is_inside = 2 * losses <= Z95**2
        places, reach = places[is_inside], np.sqrt(Z95**2 - 2 * losses[is_inside])
        logs = np.zeros((2, len(places), len(self.problem.units)))
        for node, profiles in enumerate(self.profiles):
            weights = 1 - np.abs(places - node)
            scores = np.array([-reach, reach])[:, weights > 0]
            for index, profile in enumerate(profiles):
                is_open = (scores < profile.ends[0]) | (scores > profile.ends[1])
                ends = np.where(is_open, np.copysign(np.inf, scores), profile(scores))
                logs[:, weights > 0, index] += weights[weights > 0] * ends
        lows, highs = self.problem.natural(np.array([np.nanmin(logs[0], 0), np.nanmax(logs[1], 0)])).tolist()
        return dict(zip(self.problem.units, zip(lows, highs, strict=True), strict=True))

    def draws(self) -> dict[str, np.ndarray]:
        """Of the free parameters."""
        keys, units = self.problem.free, list(self.problem.units)
        indices = [units.index(key) for key in keys]
        uniforms = _uniforms(_DRAWS, len(keys) + 1)
        places, losses = self._ridge()
        density = np.exp(-losses)
        masses = np.cumsum([0, *(density[1:] + density[:-1]) * np.diff(self._share(places))])
        places = np.interp(uniforms[:, -1] * masses[-1], masses, places)
        logs = np.zeros((_DRAWS, len(units)))
        for node, (peak, profiles) in enumerate(zip(self.peaks, self.profiles, strict=True)):
            weights, sds = 1 - np.abs(places - node), np.sqrt(np.diag(peak.covariance))
            correlation = (peak.covariance / np.outer(sds, sds))[np.ix_(indices, indices)]
            scores = correlated(special.ndtri(uniforms[weights > 0, :-1]), correlation)
            for index, column in zip(indices, scores.T, strict=True):
                logs[weights > 0, index] += weights[weights > 0] * profiles[index](column)
        drawn = dict(zip(keys, self.problem.natural(logs).T[indices], strict=True))
        return drawn | ({RESTORES: self._share(places)} if len(self.shares) > 1 else {})

    @functools.cached_property
    def summary(self) -> Summary:
        drawn = self.draws()
        is_kept = drawn.get(ENERGY, np.ones(_DRAWS)) > 0
        columns = np.array(list(drawn.values()))[:, is_kept]
        percentiles = {
            key: {f"p{percent}": float(np.percentile(column, percent)) for percent in _PERCENTS}
            for key, column in zip(drawn, columns, strict=True)
        }
        scores = special.ndtri((stats.rankdata(columns, axis=1) - 0.5) / is_kept.sum())
        correlation = np.atleast_2d(np.corrcoef(scores))
        return Summary(percentiles, correlation, float(1 - is_kept.mean()), self._stray(percentiles, correlation))

    def _stray(self, percentiles: dict[str, dict[str, float]], correlation: np.ndarray) -> float:
        """Holds the summary against the likelihood itself."""
        scores = correlated(special.ndtri(_uniforms(_CHECKED, len(correlation))), correlation)
        drawn = {
            key: through_percentiles(given, 0.0, 1.0 if key == RESTORES else math.inf, column)
            for (key, given), column in zip(percentiles.items(), scores.T, strict=True)
        }
        shares = drawn.pop(RESTORES, np.full(_CHECKED, self.shares[0]))
        floor = self.top - stats.chi2.ppf(0.99, len(correlation)) / 2
        heights = (
            self.problem.height(self.records.lifetimes(share), values)
            for share, values in zip(shares, np.transpose(list(drawn.values())), strict=True)
        )
        return 1 - sum(height >= floor for height in heights) / _CHECKED


def _uniforms(count: int, dimensions: int) -> np.ndarray:
    return stats.qmc.Sobol(dimensions, seed=0).random(count).clip(2**-31, 1 - 2**-31)


def open_ends(parameters: Mapping[str, Estimate]) -> list[str]:
    """A sentence for each parameter whose interval lacks an end."""
    sentences = []
    for key, parameter in parameters.items():
        low, high = parameter.interval
        sides = ["lower"] * (low in (0, -math.inf)) + ["upper"] * (high == math.inf)
        if sides and key != RESTORES:
            sentences.append(f"these records set no {' or '.join(sides)} limit on '{key}'")
    return sentences
