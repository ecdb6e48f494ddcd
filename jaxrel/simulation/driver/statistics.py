"""Running statistics of stories, in memory that does not grow. Their results do not depend on the size of chunks.

mean = c + Σ d / n for d = x - c,    variance of w · mean = w' (Σ d d' - Σ d Σ d' / n) w / (n (n - 1))
"""

from types import ModuleType

import numpy as np

from jaxrel.numerics.arrays import Values
from jaxrel.simulation import regression
from jaxrel.simulation.blocks import GROUP
from jaxrel.simulation.regression import Halves


def added(total: np.ndarray | float, groups: np.ndarray) -> np.ndarray:
    """Returns the total plus each group in turn. NumPy's `sum` adds in an order that depends on the count."""
    return np.concatenate([np.broadcast_to(total, groups.shape[1:])[None], groups]).cumsum(0)[-1]


def wide(numbers: np.ndarray) -> np.ndarray:
    """Returns whole numbers as their high and low 32 bits, whose sums neither round nor overflow."""
    return np.stack([numbers >> 32, numbers & (2**32 - 1)])


def wide_sum(first: np.ndarray | int, second: np.ndarray) -> np.ndarray:
    high, low = first + second
    total = wide(low)
    total[0] += high
    return total


def running_sum(numbers: np.ndarray) -> np.ndarray:
    """Returns the cumulative sums of wide numbers along their first axis, as floats."""
    high, low = wide_sum(0, numbers.cumsum(1))
    return high * 2.0**32 + low


def _in_groups(values: np.ndarray, centre: np.ndarray | float = 0.0) -> np.ndarray:
    """Returns the stories' values less the centre, with a first axis of groups. Zeros fill the last group up."""
    count = values.shape[-1]
    groups = np.zeros((*values.shape[:-1], -(-count // GROUP) * GROUP))
    np.subtract(values, np.asarray(centre)[..., None], out=groups[..., :count])
    return np.moveaxis(groups.reshape(*values.shape[:-1], -1, GROUP), -2, 0)


class Moments:
    """The means of some columns and their covariances. Any axes before the columns' are separate problems."""

    def __init__(self) -> None:
        self.count = 0
        self.centre: np.ndarray = np.zeros(())
        self.sums: np.ndarray = np.zeros(())
        self.products: np.ndarray = np.zeros(())

    def add(self, values: np.ndarray) -> None:
        """Adds stories, given as (..., columns, stories). Only the last call may end within a group."""
        if not self.count:
            self.centre_on(values)
        self.merge(values.shape[-1], *self.by_group(values))

    def centre_on(self, values: np.ndarray) -> None:
        """Takes moments about a typical story, so that nothing cancels and equal stories give exactly 0."""
        first = np.sort(values[..., :GROUP])
        self.centre = first[..., first.shape[-1] // 2]

    def by_group(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the sums and products of each group, about the centre."""
        groups = _in_groups(values, self.centre)
        return groups.sum(-1), groups @ groups.swapaxes(-1, -2)

    def merge(self, count: int, sums: np.ndarray, products: np.ndarray) -> None:
        self.sums, self.products = added(self.sums, sums), added(self.products, products)
        self.count += count

    @property
    def mean(self) -> np.ndarray:
        return self.centre + self.sums / self.count

    def stderr(self, weights: np.ndarray) -> np.ndarray:
        """Returns the standard error of the weighted sum of the means."""
        spread = np.einsum("...i,...ij,...j", weights, self.products, weights)
        spread = spread - (self.sums * weights).sum(-1) ** 2 / self.count
        return np.sqrt(np.maximum(spread, 0.0) / (self.count * max(self.count - 1, 1)))


class ControlledMoments(Moments):
    """Moments less what control variates explain. Stories that came without controls count as if theirs were 0."""

    def __init__(self, plain: Moments, halves: Halves, weights: np.ndarray) -> None:
        self.count, self.centre, self.weights, self._plain = plain.count, plain.centre, weights, plain
        self.sums = plain.sums - np.einsum("hc,hcv->v", halves.controls, weights)
        self.products = plain.products - regression.explained(halves, weights)

    def stderr(self, weights: np.ndarray) -> np.ndarray:
        return np.sqrt(regression.at_least(super().stderr(weights) ** 2, self._plain.stderr(weights) ** 2, np))


def halves_by_group(failures: np.ndarray, controls: np.ndarray, values: np.ndarray, centre: np.ndarray) -> Halves:
    counts = _in_groups(np.ones_like(failures))
    return Halves.of(counts, _in_groups(failures), _in_groups(controls), _in_groups(values, centre))


def added_halves(total: Halves | None, groups: Halves) -> Halves:
    pairs = zip(total or [0.0] * len(groups), groups, strict=True)
    return Halves._make(added(np.asarray(so_far), np.asarray(by_group)) for so_far, by_group in pairs)


class Quantiles:
    """A histogram with 1024 bins to each doubling. A quantile is the greatest value seen in its bin: within 0.1 %."""

    _SHIFT, _SMALLEST, _LARGEST = 42, 2.0**-60, 2.0**68
    _LOWEST = int(np.float64(_SMALLEST).view(np.int64)) >> _SHIFT
    BINS = 2 * (128 * 1024 + 1)

    def __init__(self) -> None:
        self.counts, self.greatest = np.zeros(self.BINS, np.int64), np.full(self.BINS, -np.inf)

    @classmethod
    def bins_of(cls, values: Values, xp: ModuleType) -> Values:
        bins = (xp.clip(xp.abs(values), cls._SMALLEST, cls._LARGEST).view(np.int64) >> cls._SHIFT) - cls._LOWEST
        return cls.BINS // 2 + xp.where(values < 0, -1 - bins, bins)

    def add(self, values: np.ndarray) -> None:
        bins = self.bins_of(values, np)
        np.add.at(self.counts, bins, 1)
        np.maximum.at(self.greatest, bins, values)

    def filled(self) -> np.ndarray:
        """Rows of the bins in use, their counts, and the bits of their greatest values."""
        bins = np.flatnonzero(self.counts)
        return np.stack([bins, self.counts[bins], self.greatest[bins].view(np.int64)])

    def merge(self, filled: np.ndarray) -> None:
        bins, counts, greatest = filled
        self.counts[bins] += counts
        self.greatest[bins] = np.maximum(self.greatest[bins], greatest.view(np.float64))

    def at(self, shares: tuple[float, ...]) -> list[float]:
        below = self.counts.cumsum()
        return self.greatest[np.searchsorted(below, np.array(shares) * below[-1])].tolist()
