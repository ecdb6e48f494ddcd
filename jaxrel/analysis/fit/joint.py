"""What the records leave unknown: each parameter's interval, and the joint distribution of all.

With few failures the likelihood is a curved ridge, which no covariance describes. So each parameter takes its
distribution from its profile, and their normal scores are correlated as at the maximum. An estimated share that a
repair restores is distributed in proportion to its profile, and the rest follow the maximum at each share.
"""

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import interpolate, special, stats

from jaxrel.analysis.fit.estimates import ENERGY, RESTORES, Z95, FamilyFit
from jaxrel.analysis.fit.profiles import Profile
from jaxrel.analysis.fit.records import Lifetimes, WorkOrders
from jaxrel.analysis.uncertainty.draws import correlated, through_percentiles
from jaxrel.results import Estimate

_PERCENTS = (1, 5, 25, 50, 75, 95, 99)
_DRAWS = 2**15
_CHECKED_DRAWS = 256  # Each takes an evaluation of the likelihood.
_STEPS_BETWEEN_SHARES = 32

Percentiles = dict[str, dict[str, float]]  # By parameter, as in {"p5": 1.2}.


class Summary(NamedTuple):
    """The joint distribution as a model holds it."""

    percentiles: Percentiles
    correlation: np.ndarray  # Of the parameters' normal scores.
    share_cut: float  # The probability of a negative activation energy, which was left out.
    share_outside_region: float  # The share of its draws that lie outside the likelihood's 99 % region.


class Joint:
    """The joint distribution of one family's parameters.

    It has a node for each share that a repair may restore, and is linear between the nodes. A *place* is a fractional
    index into them.
    """

    def __init__(self, fit: FamilyFit, records: Lifetimes | WorkOrders) -> None:
        self.problem = fit.problem
        self._records = records
        self._log_likelihood = fit.candidate.log_likelihood
        self._shares = np.array(list(fit.maxima))
        self._maxima = list(fit.maxima.values())
        self._profiles = []  # By node and key.
        for share, maximum in fit.maxima.items():
            likelihood = self.problem.likelihood(records.lifetimes(share))
            self._profiles.append([Profile(self.problem, likelihood, maximum, n) for n in range(len(maximum.logs))])

    def _losses(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns closely spaced places, and the loss of log-likelihood at each."""
        count = len(self._shares)
        places = np.linspace(0, count - 1, (count - 1) * _STEPS_BETWEEN_SHARES + 1)
        losses = self._log_likelihood - np.array([maximum.log_likelihood for maximum in self._maxima])
        if count == 1:
            return places, losses
        return places, interpolate.PchipInterpolator(self._shares, losses)(self._share_at(places))

    def _share_at(self, places: np.ndarray) -> np.ndarray:
        return np.interp(places, np.arange(len(self._shares)), self._shares)

    def intervals(self) -> dict[str, tuple[float, float]]:
        """Returns each key's 95 % likelihood-ratio interval, over all shares. An end may be 0 or infinite."""
        places, losses = self._losses()
        is_inside = 2 * losses <= Z95**2
        places = places[is_inside]
        roots_left = np.sqrt(Z95**2 - 2 * losses[is_inside])
        logs = np.zeros((2, len(places), len(self.problem.units)))
        for node, profiles in enumerate(self._profiles):
            weights = 1 - np.abs(places - node)
            is_near = weights > 0
            roots = np.array([-roots_left, roots_left])[:, is_near]
            for index, profile in enumerate(profiles):
                is_open = (roots < profile.ends[0]) | (roots > profile.ends[1])
                ends = np.where(is_open, np.copysign(np.inf, roots), profile(roots))
                logs[:, is_near, index] += weights[is_near] * ends
        lows, highs = self.problem.values(np.array([np.nanmin(logs[0], 0), np.nanmax(logs[1], 0)])).tolist()
        return dict(zip(self.problem.units, zip(lows, highs, strict=True), strict=True))

    def draws(self) -> dict[str, np.ndarray]:
        """Returns draws of the free parameters, and of the share if that is estimated."""
        indices = [list(self.problem.units).index(key) for key in self.problem.free]
        uniforms = _uniforms(_DRAWS, len(indices) + 1)
        places = self._places_at(uniforms[:, -1])
        logs = np.zeros((_DRAWS, len(self.problem.units)))
        for node, (maximum, profiles) in enumerate(zip(self._maxima, self._profiles, strict=True)):
            weights = 1 - np.abs(places - node)
            is_near = weights > 0
            sds = np.sqrt(np.diag(maximum.covariance))
            correlation = (maximum.covariance / np.outer(sds, sds))[np.ix_(indices, indices)]
            scores = correlated(special.ndtri(uniforms[is_near, :-1]), correlation)
            for index, column in zip(indices, scores.T, strict=True):
                logs[is_near, index] += weights[is_near] * profiles[index](column)
        drawn = dict(zip(self.problem.free, self.problem.values(logs).T[indices], strict=True))
        if len(self._shares) > 1:
            drawn[RESTORES] = self._share_at(places)
        return drawn

    def _places_at(self, probabilities: np.ndarray) -> np.ndarray:
        """Returns quantiles of the place, with the share's profile likelihood as its density."""
        places, losses = self._losses()
        density = np.exp(-losses)
        cumulative = np.cumsum([0, *(density[1:] + density[:-1]) * np.diff(self._share_at(places))])
        return np.interp(probabilities * cumulative[-1], cumulative, places)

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
        share_outside = self._share_outside_region(percentiles, correlation)
        return Summary(percentiles, correlation, float(1 - is_kept.mean()), share_outside)

    def _share_outside_region(self, percentiles: Percentiles, correlation: np.ndarray) -> float:
        """Draws from the summary as a model would, and holds the draws against the likelihood itself."""
        scores = correlated(special.ndtri(_uniforms(_CHECKED_DRAWS, len(correlation))), correlation)
        drawn = {
            key: through_percentiles(given, 0.0, 1.0 if key == RESTORES else math.inf, column)
            for (key, given), column in zip(percentiles.items(), scores.T, strict=True)
        }
        shares = drawn.pop(RESTORES, np.full(_CHECKED_DRAWS, self._shares[0]))
        floor = self._log_likelihood - stats.chi2.ppf(0.99, len(correlation)) / 2
        log_likelihoods = (
            self.problem.log_likelihood(self._records.lifetimes(share), values)
            for share, values in zip(shares, np.transpose(list(drawn.values())), strict=True)
        )
        return 1 - sum(each >= floor for each in log_likelihoods) / _CHECKED_DRAWS


def _uniforms(count: int, dimensions: int) -> np.ndarray:
    return stats.qmc.Sobol(dimensions, seed=0).random(count).clip(2**-31, 1 - 2**-31)


def open_ends(parameters: Mapping[str, Estimate]) -> list[str]:
    """Returns a sentence for each parameter whose interval lacks an end."""
    sentences = []
    for key, parameter in parameters.items():
        low, high = parameter.interval
        is_open = {"lower": low in (0, -math.inf), "upper": high == math.inf}
        sides = [side for side in is_open if is_open[side]]
        if sides and key != RESTORES:
            sentences.append(f"these records set no {' or '.join(sides)} limit on '{key}'")
    return sentences
