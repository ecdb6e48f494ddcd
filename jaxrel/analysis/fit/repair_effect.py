"""The share of its age that a repair takes from an asset, by its profile likelihood.

At a given share, work orders are lifetimes with late entry. The profile is the peak of their likelihood at each share.
It may have several tops, be flat, or be highest at 0 or 1, so its curvature would give no sound error.
"""

import numpy as np
from scipy import optimize

from jaxrel.analysis.fit.estimates import METHOD, RESTORES, Z95, Candidate, Peak, Problem, Solved
from jaxrel.analysis.fit.likelihood import NoMaximum
from jaxrel.analysis.fit.records import WorkOrders
from jaxrel.results import Estimate

# Closer at the ends: with many repairs to an asset a small share tells, and near 1 the age after a repair does.
_SCAN = (0.0, 0.003, 0.01, 0.03, 0.06, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.96, 0.99, 1.0)
_NODES = 21
_NEGLIGIBLE = 8.0  # Of log-likelihood, below the best.


class _Profile:
    def __init__(self, problem: Problem, orders: WorkOrders) -> None:
        self.problem, self.orders = problem, orders
        self.peaks: dict[float, Peak] = {}

    def __call__(self, share: float) -> float:
        if (share := float(share)) not in self.peaks:
            solved = (each for each, peak in self.peaks.items() if not peak.failure)
            nearest = min(solved, key=lambda each: abs(each - share), default=None)
            start = None if nearest is None else self.peaks[nearest].point
            self.peaks[share] = self.problem.peak(self.orders.lifetimes(share), start)
        return max(self.peaks[share].height, -1e300)

    def best(self) -> float:
        heights = np.array([-np.inf, *map(self, _SCAN), -np.inf])
        tops = np.flatnonzero((heights[1:-1] >= heights[:-2]) & (heights[1:-1] >= heights[2:]))
        for top in tops[np.argsort(-heights[tops + 1], kind="stable")][:3].tolist():
            if self.peaks[_SCAN[top]].failure:
                continue
            around = _SCAN[max(top - 1, 0)], _SCAN[min(top + 1, len(_SCAN) - 1)]
            optimize.minimize_scalar(lambda share: -self(share), bounds=around, options={"xatol": 1e-5})
        # A bound wins over a point beside it that only rounding makes higher.
        return max(self.peaks, key=lambda share: self(share) + 1e-9 * (share in (0, 1)))

    def interval(self, floor: float) -> tuple[float, float]:
        """From the least to the greatest share at which the profile reaches `floor`."""
        shares = sorted(self.peaks)
        inside = [index for index, share in enumerate(shares) if self(share) >= floor]

        def crossing(index: int, outward: int) -> float:
            if not 0 <= index + outward < len(shares):
                return shares[index]
            return optimize.brentq(lambda share: self(share) - floor, shares[index], shares[index + outward], xtol=1e-5)

        return crossing(inside[0], -1), crossing(inside[-1], 1)


def estimate_with_repairs(problem: Problem, orders: WorkOrders) -> Solved:
    profile = _Profile(problem, orders)
    best = profile.peaks[restores := profile.best()]
    if best.failure:
        raise best.failure
    low, high = profile.interval(best.height - Z95**2 / 2)
    around = np.linspace(max(2 * low - restores, 0), min(2 * high - restores, 1), _NODES)
    nodes = sorted({*_SCAN, *around.tolist(), low, restores, high})
    is_near = np.array([profile(share) > best.height - _NEGLIGIBLE for share in nodes])
    is_near = np.convolve(is_near, np.ones(3), "same") > 0
    peaks = {share: profile.peaks[share] for share, is_kept in zip(nodes, is_near, strict=True) if is_kept}
    if any(peak.failure and low <= share <= high for share, peak in peaks.items()):
        reason = f"at some likely values of '{RESTORES}' it has no maximum. Fix that share with --repair-restores"
        raise NoMaximum(reason, best.point, best.height)
    peaks = {share: peak for share, peak in peaks.items() if not peak.failure}
    # The errors are moments of the likelihood, taken as a density: normal at each share, and summed over the shares.
    shares = np.array(list(peaks))
    widths = np.diff([shares[0], *(shares[1:] + shares[:-1]) / 2, shares[-1]])
    weights = np.exp([peak.height - best.height for peak in peaks.values()]) * widths
    weights /= weights.sum()
    squares = [np.diag(peak.covariance) + (peak.logs - best.logs) ** 2 for peak in peaks.values()]
    parameters = problem.parameters(best, weights @ squares)
    stderr = float(np.sqrt(weights @ (shares - restores) ** 2))
    parameters[RESTORES] = Estimate(restores, "", METHOD, stderr, lower_bound=float(low), upper_bound=float(high))
    return Solved(Candidate(parameters, best.height, 2 * (len(problem.free) + 1) - 2 * best.height), problem, peaks)
