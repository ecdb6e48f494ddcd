"""Adds up chunks of stories, and turns the totals into estimates, curves and breakdowns."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxrel.errors import Code, coded
from jaxrel.model import measures
from jaxrel.results import Curve, Estimate
from jaxrel.simulation import regression, warm_up
from jaxrel.simulation.blocks import drift_of
from jaxrel.simulation.driver.chunks import Chunk
from jaxrel.simulation.driver.device_sums import DeviceColumns, Sums
from jaxrel.simulation.driver.runner import Run
from jaxrel.simulation.driver.statistics import (
    ControlledMoments,
    Moments,
    Quantiles,
    added,
    added_halves,
    halves_by_group,
    running_sum,
    wide,
    wide_sum,
)
from jaxrel.simulation.observables import Observable
from jaxrel.simulation.primitives.tables import WINDOW
from jaxrel.simulation.recorders import breakdowns, controls
from jaxrel.simulation.recorders.curves import SHARES, curve_names
from jaxrel.simulation.regression import Halves

# If none of n stories shows something, its probability is below this over n, at 95 %.
_UNSEEN = -math.log(0.05)
_NEAR_ONE = ("mean.availability", "mean.up", *(f"mean.{what}" for what in measures.PRODUCTION))
_ROUGHEST_COUNT = 0.3  # The relative error of a count of about ten.
_MOST_GROWTH = 6.0
_PERCENTILES = (0.1, 0.5, 0.9)


class Summary(NamedTuple):
    """A summary holds the sums of some groups of stories. Checkpoints and clusters pass it as named arrays."""

    stories: int
    sums: np.ndarray
    products: np.ndarray
    spreads: dict[str, np.ndarray]
    breakdowns: Mapping[str, np.ndarray]
    curves: np.ndarray | None
    halves: Halves | None  # For control variates.

    def arrays(self) -> dict[str, np.ndarray]:
        arrays = {"count": np.array(self.stories), "sums": self.sums, "products": self.products}
        arrays |= {f"spread:{column}": bins for column, bins in self.spreads.items()}
        arrays |= {f"breakdown:{name}": groups for name, groups in self.breakdowns.items()}
        if self.halves is not None:
            arrays |= {f"controls:{field}": sums for field, sums in self.halves._asdict().items()}
        return arrays if self.curves is None else arrays | {"curves": self.curves}

    @staticmethod
    def of(arrays: Mapping[str, np.ndarray]) -> "Summary":
        spreads = {key.removeprefix("spread:"): array for key, array in arrays.items() if key.startswith("spread:")}
        sums = {key.removeprefix("breakdown:"): array for key, array in arrays.items() if key.startswith("breakdown:")}
        fields = [arrays[key] for field in Halves._fields if (key := f"controls:{field}") in arrays]
        moments = int(arrays["count"]), arrays["sums"], arrays["products"]
        return Summary(*moments, spreads, sums, arrays.get("curves"), Halves(*fields) if fields else None)


class Totals:
    def __init__(self, run: Run, observables: Iterable[Observable]) -> None:
        self.run, self.moments = run, Moments()
        columns = {column for observable in observables for column in observable.columns}
        self.columns = sorted(columns | {drift_of(column) for column in columns if run.options.steady})
        self.spreads = {self._spread_source(c): Quantiles() for c in self.columns if self._has_spread(c)}
        self.sums: dict[str, np.ndarray] = {}
        self.curves = np.zeros((), np.int64)
        self.kept: dict[str, list[np.ndarray]] = {}  # The chunks of the columns that a caller has listed here.
        self.halves: Halves | None = None
        self._controlled: ControlledMoments | None = None

    def _has_spread(self, column: str) -> bool:
        # A story's mean index is itself an estimate, from some observations, so its spread would come out too wide.
        without = (*measures.COST_KINDS, "unplanned", "mean.reliability_index")
        return not (self.run.options.steady or column.startswith("final.")) and column not in without

    @staticmethod
    def _spread_source(column: str) -> str:
        return "mean.unavailability" if column == "mean.availability" else column

    def add(self, chunk: Chunk) -> None:
        columns, moments = chunk.columns, self.moments
        if not moments.count and isinstance(columns, DeviceColumns):
            moments.centre_on(columns.first_group(self.columns))
        elif not moments.count:
            moments.centre_on(self._values(chunk))
        for column, so_far in self.kept.items():
            so_far.append(columns[column].copy())
        self._add_breakdowns(chunk.sums)
        if isinstance(columns, DeviceColumns):
            self._add_on_device(columns)
        else:
            self._merge_groups(*self._by_group(chunk))
        _add_spreads(self.spreads, chunk)
        if chunk.curves is not None:
            self.curves = wide_sum(self.curves, wide(chunk.curves))

    def _add_on_device(self, columns: DeviceColumns) -> None:
        moments = self.moments
        before = Sums(moments.sums, moments.products, self.halves) if moments.count else None
        sums, products, self.halves = columns.added_to(before, self.columns, controls.among(columns), moments.centre)
        moments.sums, moments.products = np.asarray(sums), np.asarray(products)
        moments.count += columns.stories
        self._controlled = None

    def _by_group(self, chunk: Chunk) -> tuple[int, np.ndarray, np.ndarray, Halves | None]:
        """Returns the number of stories, and the sums of each group of them."""
        columns, centre = chunk.columns, self.moments.centre
        if isinstance(columns, DeviceColumns):
            sums, products, halves = columns.by_group(self.columns, controls.among(columns), centre)
            return columns.stories, np.asarray(sums), np.asarray(products), halves
        values, halves = self._values(chunk), None
        if self.run.options.controls:
            halves = halves_by_group(columns["failures"], controls_of(chunk), values, centre)
        return values.shape[-1], *self.moments.by_group(values), halves

    def _merge_groups(self, stories: int, sums: np.ndarray, products: np.ndarray, halves: Halves | None) -> None:
        self.moments.merge(stories, sums, products)
        if halves is not None and self.run.options.controls:
            self.halves = added_halves(self.halves, halves)
        self._controlled = None

    @property
    def estimated(self) -> Moments:
        """The moments that estimates come from: with control variates, once there are enough stories for them."""
        if self.halves is None:
            return self.moments
        if self._controlled is None:
            is_used = controls.apply_to(self.columns) & controls.pay(self.run.kernel.system, self.moments.count)
            weights = regression.weights(self.halves.about_means(), np) * is_used
            self._controlled = ControlledMoments(self.moments, self.halves, weights)
        return self._controlled

    def _add_breakdowns(self, sums: Mapping[str, np.ndarray]) -> None:
        """Leaves out a breakdown that the stories so far lack, as those of an older checkpoint may."""
        kept = [name for name in sums if name in self.sums or not self.moments.count]
        self.sums = {name: added(self.sums.get(name, 0.0), sums[name]) for name in kept}

    def _values(self, chunk: Chunk) -> np.ndarray:
        return np.stack([chunk.columns[column] for column in self.columns])

    def summary(self, chunk: Chunk) -> Summary:
        """Returns a chunk's sums, which `merge` adds exactly as `add` would. The totals must not be empty."""
        spreads = {column: Quantiles() for column in self.spreads}
        _add_spreads(spreads, chunk)
        curves = None if chunk.curves is None else wide(chunk.curves)
        stories, sums, products, halves = self._by_group(chunk)
        return Summary(stories, sums, products, _filled(spreads), chunk.sums, curves, halves)

    def merge(self, summary: Summary) -> None:
        self._add_breakdowns(summary.breakdowns)
        self._merge_groups(summary.stories, summary.sums, summary.products, summary.halves)
        for column, bins in summary.spreads.items():
            self.spreads[column].merge(bins)
        self.curves = self.curves if summary.curves is None else wide_sum(self.curves, summary.curves)

    def state(self) -> dict[str, np.ndarray]:
        """Returns all that has been added, as the summary of one group."""
        moments, sums = self.moments, {name: total[None] for name, total in self.sums.items()}
        curves = self.curves if np.ndim(self.curves) else None
        halves = self.halves and Halves(*(field[None] for field in self.halves))
        of_moments = moments.count, moments.sums[None], moments.products[None]
        whole = Summary(*of_moments, _filled(self.spreads), sums, curves, halves)
        return whole.arrays() | {"centre": moments.centre}

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        """Loads a saved state into these totals, which must be empty."""
        self.moments.centre = state["centre"]
        self.merge(Summary.of(state))

    @property
    def failures(self) -> float:
        """The system's failures in all stories, or infinity where they are not counted."""
        return float(np.round(self.plain_means.get("failures", np.inf) * self.moments.count))

    @property
    def plain_means(self) -> dict[str, float]:
        return dict(zip(self.columns, self.moments.mean.tolist(), strict=True))

    @property
    def means(self) -> dict[str, float]:
        return dict(zip(self.columns, self.estimated.mean.tolist(), strict=True))

    def why_unsupported(self, observable: Observable) -> str | None:
        """Returns why a mean over the failures is refused, if it is. A handful would give no sound standard error."""
        if observable.per in (None, "mean.potential"):
            return None
        count, counted = self.means["failures"], Observable("failures")
        if self.moments.stderr(counted.gradient(self.means, self.columns)) > _ROUGHEST_COUNT * count:
            return "the stories saw too few failures to tell how long they last"
        return None if count else coded(Code.NO_FAILURE_SEEN, "no story saw a failure")

    def bias(self, observable: Observable, standard_errors: float = 4) -> float:
        """Returns the bias that the start may leave in a long-run measure, or 0 if its drift is not significant."""
        if not self.run.options.steady:
            return 0.0
        means, stderr = self.means, self.estimated.stderr
        weights, gradient = observable.drift(means, self.columns), observable.gradient(means, self.columns)
        drift, value = self.estimated.mean @ weights, np.array(observable.value(means))
        if not warm_up.drifts(drift, stderr(weights), value, stderr(gradient), standard_errors):
            return 0.0
        # Outages that grew manyfold since the warm-up may go on growing, far past what the window saw.
        late, early = (1 - each if observable.column in _NEAR_ONE else each for each in (value, value + drift))
        growth = late / max(early, late / _MOST_GROWTH) if late > max(early, 0) else 1.0
        return float(abs(drift) / WINDOW * growth**2)

    def estimate(self, observable: Observable, unit: str) -> Estimate:
        value, column = observable.value(self.means), observable.column
        stderr = math.hypot(self.estimated.stderr(observable.gradient(self.means, self.columns)), self.bias(observable))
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
        """Returns the rows of a breakdown, largest first, without those that are 0."""
        means, variances = self._adding_up(name, *self._plain_rows(name))
        ranked = sorted(zip(labels, means.tolist(), np.sqrt(variances).tolist(), strict=True), key=lambda row: -row[1])
        return {name: Estimate(mean * scale, unit, "simulation", error * scale) for name, mean, error in ranked if mean}

    def _plain_rows(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Returns the means of a breakdown's rows, and the variances of those means."""
        count = self.moments.count
        means, squares = self.sums[name] / count
        return means, np.maximum(squares - means**2, 0.0) / max(count - 1, 1)

    def _adding_up(self, name: str, means: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the rows so that they add up to their whole, which control variates have corrected.

        The rows share the correction by their variances. The error allows for a row that had no part in it.
        """
        for source, columns in breakdowns.WHOLES.items():
            if self.halves is None or name not in (source, breakdowns.summed(source)):
                continue
            whole = 1.0 * np.isin(self.columns, columns)
            if correction := (self.estimated.mean - self.moments.mean) @ whole:
                _, of_source = self._plain_rows(source)
                shares = breakdowns.shares_of_variance(self.run.kernel.system, source, of_source)[name]
                means = np.maximum(means + shares * correction, 0.0)
                variances = variances + shares**2 * np.abs(1 - shares) * self.moments.stderr(whole) ** 2
        return means, variances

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


def controls_of(chunk: Chunk) -> np.ndarray:
    return np.stack([chunk.columns[name] for name in controls.among(chunk.columns)])


def _add_spreads(spreads: dict[str, Quantiles], chunk: Chunk) -> None:
    for column, quantiles in spreads.items():
        if isinstance(chunk.columns, DeviceColumns):
            quantiles.merge(chunk.columns.filled_bins(column, column in _NEAR_ONE))
        else:
            quantiles.add(1 - chunk.columns[column] if column in _NEAR_ONE else chunk.columns[column])


def _filled(spreads: dict[str, Quantiles]) -> dict[str, np.ndarray]:
    return {column: quantiles.filled() for column, quantiles in spreads.items()}


class Difference:
    """Two models' totals over the same stories. What they have in common drops out of the standard error."""

    def __init__(self, base: Totals, other: Totals) -> None:
        self._base, self._other, self._moments = base, other, Moments()
        self._halves: Halves | None = None

    def add(self, base: Chunk, other: Chunk) -> None:
        sides = ((self._base, base), (self._other, other))
        values = np.stack([chunk.columns[column] for totals, chunk in sides for column in totals.columns])
        self._moments.add(values)
        if self._base.run.options.controls and self._other.run.options.controls:
            both = np.concatenate([controls_of(base), controls_of(other)])
            groups = halves_by_group(base.columns["failures"], both, values, self._moments.centre)
            self._halves = added_halves(self._halves, groups)

    def estimate(self, base: Observable, other: Observable, unit: str) -> Estimate:
        before, after = self._base, self._other
        gradient = [-base.gradient(before.means, before.columns), other.gradient(after.means, after.columns)]
        value = other.value(after.plain_means) - base.value(before.plain_means)
        stderr = self._moments.stderr(np.concatenate(gradient))
        # Where the two models' stories hardly differ, the noise in their controls' weights would be far the larger.
        if (controlled := self._controlled()) and (own := controlled.stderr(np.concatenate(gradient))) < 2 * stderr:
            value, stderr = other.value(after.means) - base.value(before.means), own
        return Estimate(value, unit, "simulation", math.hypot(stderr, before.bias(base), after.bias(other)))

    def _controlled(self) -> Moments | None:
        """Returns the moments of both models, each with its own controls and weights."""
        before, after = self._base.estimated, self._other.estimated
        if not (self._halves and isinstance(before, ControlledMoments) and isinstance(after, ControlledMoments)):
            return None
        weights = np.zeros_like(self._halves.products)
        _, rows, columns = before.weights.shape
        weights[:, :rows, :columns], weights[:, rows:, columns:] = before.weights, after.weights
        return ControlledMoments(self._moments, self._halves, weights)
