"""Estimates the share of its age that a repair takes from an asset, by its profile likelihood.

At a given share, work orders are lifetimes with late entry. The profile is their greatest likelihood at each share.
It may have several maxima, be flat, or be highest at 0 or 1, so its curvature would give no sound error.
"""

import numpy as np
from scipy import optimize

from jaxrel.analysis.fit.estimates import METHOD, RESTORES, Z95, Candidate, FamilyFit, Maximum, Problem, aic
from jaxrel.analysis.fit.likelihood import NoMaximum
from jaxrel.analysis.fit.records import WorkOrders
from jaxrel.results import Estimate

# The grid is finer near 0, where a small share adds up over many repairs, and near 1, where the age that is left tells.
_GRID = (0.0, 0.003, 0.01, 0.03, 0.06, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.96, 0.99, 1.0)
_REFINED_MAXIMA = 3
_NODES = 21  # Added around the estimate.
_NEGLIGIBLE_LOSS = 8.0  # A share whose log-likelihood is this far below the best has no weight.


class _Profile:
    """The greatest log-likelihood as a function of the share. `maxima` keeps all that were found."""

    def __init__(self, problem: Problem, orders: WorkOrders) -> None:
        self.problem, self.orders = problem, orders
        self.maxima: dict[float, Maximum] = {}

    def __call__(self, share: float) -> float:
        share = float(share)
        if share not in self.maxima:
            solved = (each for each, maximum in self.maxima.items() if not maximum.failure)
            nearest = min(solved, key=lambda each: abs(each - share), default=None)
            start = None if nearest is None else self.maxima[nearest].point
            self.maxima[share] = self.problem.maximum(self.orders.lifetimes(share), start)
        return max(self.maxima[share].log_likelihood, -1e300)

    def best_share(self) -> float:
        """Scans the grid, and refines its highest local maxima."""
        values = np.array([self(share) for share in _GRID])
        padded = np.pad(values, 1, constant_values=-np.inf)
        local = np.flatnonzero((values >= padded[:-2]) & (values >= padded[2:]))
        for index in local[np.argsort(-values[local], kind="stable")][:_REFINED_MAXIMA].tolist():
            if self.maxima[_GRID[index]].failure:
                continue
            bounds = _GRID[max(index - 1, 0)], _GRID[min(index + 1, len(_GRID) - 1)]
            optimize.minimize_scalar(lambda share: -self(share), bounds=bounds, options={"xatol": 1e-5})
        # A bound wins over a point beside it that only rounding makes higher.
        return max(self.maxima, key=lambda share: self(share) + 1e-9 * (share in (0, 1)))

    def interval(self, floor: float) -> tuple[float, float]:
        """Returns the least and the greatest share at which the profile reaches `floor`."""
        shares = sorted(self.maxima)
        inside = [index for index, share in enumerate(shares) if self(share) >= floor]

        def crossing(index: int, outward: int) -> float:
            if not 0 <= index + outward < len(shares):
                return shares[index]
            return optimize.brentq(lambda share: self(share) - floor, shares[index], shares[index + outward], xtol=1e-5)

        return crossing(inside[0], -1), crossing(inside[-1], 1)

    def likely_maxima(self, shares: list[float], floor: float) -> dict[float, Maximum]:
        """Returns the maxima at those of the rising `shares` that are above `floor`, and at their neighbours."""
        is_above = np.array([self(share) > floor for share in shares])
        is_kept = np.convolve(is_above, np.ones(3), "same") > 0
        return {share: self.maxima[share] for share, kept in zip(shares, is_kept, strict=True) if kept}


def estimate_with_repairs(problem: Problem, orders: WorkOrders) -> FamilyFit:
    """Fits work orders together with the share that a repair restores."""
    profile = _Profile(problem, orders)
    restores = profile.best_share()
    best = profile.maxima[restores]
    if best.failure:
        raise best.failure
    low, high = profile.interval(best.log_likelihood - Z95**2 / 2)
    around = np.linspace(max(2 * low - restores, 0), min(2 * high - restores, 1), _NODES)
    nodes = sorted({*_GRID, *around.tolist(), low, restores, high})
    maxima = profile.likely_maxima(nodes, best.log_likelihood - _NEGLIGIBLE_LOSS)
    if any(maximum.failure and low <= share <= high for share, maximum in maxima.items()):
        reason = f"at some likely values of '{RESTORES}' it has no maximum. Fix that share with --repair-restores"
        raise NoMaximum(reason, best.point, best.log_likelihood)
    maxima = {share: maximum for share, maximum in maxima.items() if not maximum.failure}

    # The errors are moments of the likelihood, taken as a density: normal at each share, and summed over the shares.
    shares = np.array(list(maxima))
    widths = np.diff([shares[0], *(shares[1:] + shares[:-1]) / 2, shares[-1]])
    weights = np.exp([maximum.log_likelihood - best.log_likelihood for maximum in maxima.values()]) * widths
    weights /= weights.sum()
    squares = [np.diag(maximum.covariance) + (maximum.logs - best.logs) ** 2 for maximum in maxima.values()]
    parameters = problem.parameters(best, weights @ squares)
    stderr = float(np.sqrt(weights @ (shares - restores) ** 2))
    parameters[RESTORES] = Estimate(restores, "", METHOD, stderr, lower_bound=float(low), upper_bound=float(high))
    candidate = Candidate(parameters, best.log_likelihood, aic(len(problem.free) + 1, best.log_likelihood))
    return FamilyFit(candidate, problem, maxima)
