"""Running until the standard errors are small enough."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

from jaxrel.simulation.driver.totals import Totals
from jaxrel.simulation.observables import Observable
from jaxrel.simulation.regression import FEW_FAILURES

_STORIES_TO_TELL_RARITY = 2**16


def milestones() -> Iterator[int]:
    """Yields the counts of stories at which a run may stop: 4096, then eight to each doubling, on any device."""
    return (eighths << power for power in itertools.count(9) for eighths in range(8, 16))


def is_milestone(count: int) -> bool:
    return count == next(milestone for milestone in milestones() if milestone >= count)


class Target(NamedTuple):
    """Each of these measures is to have a standard error of at most this share of its value."""

    share: float
    observables: dict[str, Observable]
    can_be_biased: bool = False  # Importance sampling gives all of them.

    def worst(self, totals: Totals) -> tuple[float, str]:
        return max((_relative_error(totals, observable), name) for name, observable in self.observables.items())

    def is_met(self, totals: Totals) -> bool:
        # After a few failures a standard error is often too small by chance, and stopping would select for that.
        is_trusted = totals.run.options.biased or not 0 < totals.failures < FEW_FAILURES
        return self.worst(totals)[0] <= self.share and is_trusted

    def ends(self, totals: Totals) -> bool:
        """Returns whether the run may stop, because it is precise enough or the rest is left to importance sampling."""
        is_rare = totals.moments.count >= _STORIES_TO_TELL_RARITY and totals.failures < FEW_FAILURES
        return self.is_met(totals) or (is_rare and self.can_be_biased and not totals.run.options.biased)

    def forecast(self, totals: Totals, most: int) -> int:
        """Returns about how many stories the run will take, up to the milestone at which it would stop."""
        count, excess = totals.moments.count, self.worst(totals)[0] / self.share
        needed = min(max(count * excess * excess, count), most)
        return min(next(milestone for milestone in milestones() if milestone >= needed), most)

    def verdict(self, totals: Totals) -> str:
        (error, name), stories = self.worst(totals), f"{totals.moments.count:,} stories"
        stories += " of importance sampling" * totals.run.options.biased
        how = f"the standard error of {name} is {100 * error:.3g} % of its value"
        if self.is_met(totals):
            others = ", and no other's is more" if len(self.observables) > 1 else ""
            return f"the precision of {100 * self.share:g} % was reached after {stories}: {how}{others}"
        if math.isinf(error):
            how = f"no story added to {name}"
        elif error <= self.share:
            how = f"they saw fewer than {FEW_FAILURES} failures"
        return f"the precision of {100 * self.share:g} % was not reached in {stories}: {how}"


def _relative_error(totals: Totals, observable: Observable) -> float:
    means = totals.means
    if not observable.scale:
        return 0.0
    if totals.why_unsupported(observable) or not (value := observable.value(means)):
        return math.inf
    if stderr := float(totals.estimated.stderr(observable.gradient(means, totals.columns))):
        return stderr / abs(value)
    # The same in every story. A probability of 1 still has a bound.
    return 1 - (totals.estimate(observable, "").lower_bound or 1.0)
