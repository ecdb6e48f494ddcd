"""Adds up chunks of stories, and turns the totals into estimates, curves and breakdowns."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxrel.errors import Code, coded
from jaxrel.model import measures
from jaxrel.results import Curve, Estimate
from jaxrel.simulation import warm_up
from jaxrel.simulation.blocks import drift_of
from jaxrel.simulation.driver.chunks import Chunk
from jaxrel.simulation.driver.runner import Run
from jaxrel.simulation.driver.statistics import Moments, Quantiles, added, running_sum, wide, wide_sum
from jaxrel.simulation.observables import Observable
from jaxrel.simulation.primitives.tables import WINDOW
from jaxrel.simulation.recorders.curves import SHARES, curve_names

FEW_FAILURES = 100

# If none of n stories shows something, its probability is below this over n, at 95 %.
_UNSEEN = -math.log(0.05)
_NEAR_ONE = ("mean.availability", "mean.up", *(f"mean.{what}" for what in measures.PRODUCTION))
_ROUGHEST_COUNT = 0.3  # The relative error of a count of about ten.
_MOST_GROWTH = 6.0
_PERCENTILES = (0.1, 0.5, 0.9)


class Summary(NamedTuple):
    """Of some groups of stories. A checkpoint and a cluster hold it as named arrays."""

    stories: int
    sums: np.ndarray
    products: np.ndarray
    spreads: dict[str, np.ndarray]
    breakdowns: Mapping[str, np.ndarray]
    curves: np.ndarray | None

    def arrays(self) -> dict[str, np.ndarray]:
        arrays = {"count": np.array(self.stories), "sums": self.sums, "products": self.products}
        arrays |= {f"spread:{column}": bins for column, bins in self.spreads.items()}
        arrays |= {f"breakdown:{name}": groups for name, groups in self.breakdowns.items()}
        return arrays if self.curves is None else arrays | {"curves": self.curves}

    @staticmethod
    def of(arrays: Mapping[str, np.ndarray]) -> "Summary":
        spreads = {key.removeprefix("spread:"): array for key, array in arrays.items() if key.startswith("spread:")}
        sums = {key.removeprefix("breakdown:"): array for key, array in arrays.items() if key.startswith("breakdown:")}
        return Summary(int(arrays["count"]), arrays["sums"], arrays["products"], spreads, sums, arrays.get("curves"))


class Totals:
    def __init__(self, run: Run, observables: Iterable[Observable]) -> None:
        self.run, self.moments = run, Moments()
        columns = {column for observable in observables for column in observable.columns}
        self.columns = sorted(columns | {drift_of(column) for column in columns if run.options.steady})
        self.spreads = {self._spread_source(c): Quantiles() for c in self.columns if self._has_spread(c)}
        self.sums: dict[str, np.ndarray] = {}
        self.curves = np.zeros((), np.int64)

    def _has_spread(self, column: str) -> bool:
        # A story's mean index is itself an estimate, from some observations, so its spread would come out too wide.
        without = (*measures.COST_KINDS, "unplanned", "mean.reliability_index")
        return not (self.run.options.steady or column.startswith("final.")) and column not in without

    @staticmethod
    def _spread_source(column: str) -> str:
        return "mean.unavailability" if column == "mean.availability" else column

    def add(self, chunk: Chunk) -> None:
        self.moments.add(self._values(chunk))
        _add_spreads(self.spreads, chunk)
        self.sums = {name: added(self.sums.get(name, 0.0), groups) for name, groups in chunk.sums.items()}
        if chunk.curves is not None:
            self.curves = wide_sum(self.curves, wide(chunk.curves))

    def _values(self, chunk: Chunk) -> np.ndarray:
        return np.stack([chunk.columns[column] for column in self.columns])

    def summary(self, chunk: Chunk) -> Summary:
        """Far smaller than the chunk, and `merge` adds it exactly as `add` would. The totals must not be empty."""
        values, spreads = self._values(chunk), {column: Quantiles() for column in self.spreads}
        _add_spreads(spreads, chunk)
        curves = None if chunk.curves is None else wide(chunk.curves)
        return Summary(values.shape[-1], *self.moments.by_group(values), _filled(spreads), chunk.sums, curves)

    def merge(self, summary: Summary) -> None:
        self.moments.merge(summary.stories, summary.sums, summary.products)
        for column, bins in summary.spreads.items():
            self.spreads[column].merge(bins)
        self.sums = {name: added(self.sums.get(name, 0.0), groups) for name, groups in summary.breakdowns.items()}
        self.curves = self.curves if summary.curves is None else wide_sum(self.curves, summary.curves)

    def state(self) -> dict[str, np.ndarray]:
        """All that has been added, as the summary of one group."""
        moments, sums = self.moments, {name: total[None] for name, total in self.sums.items()}
        curves = self.curves if np.ndim(self.curves) else None
        whole = Summary(moments.count, moments.sums[None], moments.products[None], _filled(self.spreads), sums, curves)
        return whole.arrays() | {"centre": moments.centre}

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        """Into empty totals."""
        self.moments.centre = state["centre"]
        self.merge(Summary.of(state))

    @property
    def failures(self) -> float:
        """In all stories; infinite where they are not counted."""
        return float(np.round(self.means.get("failures", np.inf) * self.moments.count))

    @property
    def means(self) -> dict[str, float]:
        return dict(zip(self.columns, self.moments.mean.tolist(), strict=True))

    def why_unsupported(self, observable: Observable) -> str | None:
        """A mean over a handful of failures would claim a standard error that it has not earned."""
        if observable.per in (None, "mean.potential"):
            return None
        count, counted = self.means["failures"], Observable("failures")
        if self.moments.stderr(counted.gradient(self.means, self.columns)) > _ROUGHEST_COUNT * count:
            return "the stories saw too few failures to tell how long they last"
        return None if count else coded(Code.NO_FAILURE_SEEN, "no story saw a failure")

    def bias(self, observable: Observable, standard_errors: float = 4) -> float:
        """What may be left of the start in a long-run measure: 0, unless its drift is that many standard errors."""
        if not self.run.options.steady:
            return 0.0
        means, stderr = self.means, self.moments.stderr
        weights, gradient = observable.drift(means, self.columns), observable.gradient(means, self.columns)
        drift, value = self.moments.mean @ weights, np.array(observable.value(means))
        if not warm_up.drifts(drift, stderr(weights), value, stderr(gradient), standard_errors):
            return 0.0
        # Outages that grew manyfold since the warm-up may go on growing, far past what the window saw.
        late, early = (1 - each if observable.column in _NEAR_ONE else each for each in (value, value + drift))
        growth = late / max(early, late / _MOST_GROWTH) if late > max(early, 0) else 1.0
        return float(abs(drift) / WINDOW * growth**2)

    def estimate(self, observable: Observable, unit: str) -> Estimate:
        value, column = observable.value(self.means), observable.column
        stderr = math.hypot(self.moments.stderr(observable.gradient(self.means, self.columns)), self.bias(observable))
        lower = upper = spread = None
        if observable.per is None and self._has_spread(column):
            quantiles = self.spreads[self._spread_source(column)].at(_PERCENTILES)
            quantiles = [1 - x for x in quantiles[::-1]] if column in _NEAR_ONE else quantiles
            low, middle, high = (observable.scale * x for x in quantiles)
            spread = low, middle, high
        can_be_bounded = observable.per is None and ("." in column or column in ("failures", "unserved"))
        if stderr == 0 and observable.scale and can_be_bounded:
            unseen = min(_UNSEEN / self.moments.count, 1.0)
            upper = observable.scale * unseen if value == 0 else None
            lower = 1 - unseen if value == 1 and "." in column else None
        return Estimate(value, unit, "simulation", stderr, lower_bound=lower, upper_bound=upper, spread=spread)

    def breakdown(self, name: str, labels: Iterable[str], scale: float, unit: str) -> dict[str, Estimate]:
        """Largest first, without those that are 0."""
        count = self.moments.count
        means, squares = self.sums[name] / count
        errors = np.sqrt(np.maximum(squares - means**2, 0.0) / max(count - 1, 1))
        ranked = sorted(zip(labels, means.tolist(), errors.tolist(), strict=True), key=lambda row: -row[1])
        return {name: Estimate(mean * scale, unit, "simulation", error * scale) for name, mean, error in ranked if mean}

    def shares(self, name: str, labels: Sequence[str]) -> dict[str, Estimate]:
        """Returns each row's share of the total, largest first, without those that are 0.

        The breakdown has the rows, each of them plus the total, the total, and 1.
        """
        count, size = self.sums[name][0, -1], len(labels)
        means, squares = self.sums[name][:, :-1] / count
        if means[-1] <= 0:
            return {}
        variances, shares = squares - means**2, means[:size] / means[-1]
        covariances = (variances[size:-1] - variances[:size] - variances[-1]) / 2
        of_shares = np.maximum(variances[:size] - 2 * shares * covariances + shares**2 * variances[-1], 0.0)
        errors = np.sqrt(of_shares / max(count - 1, 1)) / means[-1]
        ranked = sorted(zip(labels, shares.tolist(), errors.tolist(), strict=True), key=lambda row: -row[1])
        return {label: Estimate(share, "", "simulation", error) for label, share, error in ranked if share}

    def over_time(self) -> dict[str, Curve]:
        count, has_level = self.moments.count, self.run.kernel.demand.has_level
        names = curve_names(has_level, self.run.options.with_index)
        counts = dict(zip(names, running_sum(self.curves).T, strict=True))
        short = counts["short"]
        not_up, down = counts.get("not up", short), counts.get("down", short)
        shares = {"availability": count - short, "unavailability": short}
        shares |= {"up": count - not_up, "derated": not_up - down}
        shares |= {"down": down, "production": count - short, "reliability": count - counts["failed"]}
        moments = {what: (stories / count, stories / count * (1 - stories / count)) for what, stories in shares.items()}

        def of_shares(name: str) -> tuple[np.ndarray, np.ndarray]:
            mean, squared = (counts[key] / (count * SHARES) for key in (name, f"{name} squared"))
            return mean, np.maximum(squared - mean**2, 0.0)

        if has_level:
            lost, variance = of_shares("lost")
            moments["production"] = 1 - lost, variance
        if self.run.options.with_index:
            moments["reliability_index"] = of_shares("index")
        hours = np.linspace(0, self.run.hours, len(short))
        errors = {what: np.sqrt(variance / max(count - 1, 1)) for what, (_, variance) in moments.items()}
        return {what: Curve(hours, mean, errors[what], "simulation") for what, (mean, _) in moments.items()}


def _add_spreads(spreads: dict[str, Quantiles], chunk: Chunk) -> None:
    for column, quantiles in spreads.items():
        quantiles.add(1 - chunk.columns[column] if column in _NEAR_ONE else chunk.columns[column])


def _filled(spreads: dict[str, Quantiles]) -> dict[str, np.ndarray]:
    return {column: quantiles.filled() for column, quantiles in spreads.items()}


class Difference:
    """Two models' totals over the same stories. What they have in common drops out of the standard error."""

    def __init__(self, base: Totals, other: Totals) -> None:
        self._base, self._other, self._moments = base, other, Moments()

    def add(self, base: Chunk, other: Chunk) -> None:
        sides = ((self._base, base), (self._other, other))
        self._moments.add(np.stack([chunk.columns[column] for totals, chunk in sides for column in totals.columns]))

    def estimate(self, base: Observable, other: Observable, unit: str) -> Estimate:
        before, after = self._base, self._other
        gradient = [-base.gradient(before.means, before.columns), other.gradient(after.means, after.columns)]
        value = other.value(after.means) - base.value(before.means)
        stderr = math.hypot(self._moments.stderr(np.concatenate(gradient)), before.bias(base), after.bias(other))
        return Estimate(value, unit, "simulation", stderr)
