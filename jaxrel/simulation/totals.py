"""Adds up chunks of stories, and turns the totals into estimates, curves and breakdowns."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxrel.model import measures
from jaxrel.results import Curve, Estimate
from jaxrel.simulation import tallies
from jaxrel.simulation.chunks import Chunk
from jaxrel.simulation.formulas import Formula
from jaxrel.simulation.runner import Run
from jaxrel.simulation.statistics import Moments, Quantiles, added, running_sum, wide, wide_sum

FEW_FAILURES = 100

# If none of n stories shows something, its chance is below this over n, at 95 %.
_UNSEEN = -math.log(0.05)
_NEAR_ONE = ("mean.availability", "mean.up", "mean.production")
_ROUGHEST_COUNT = 0.3  # The relative error of a count of about ten.
_PERCENTILES = (0.1, 0.5, 0.9)


class Totals:
    def __init__(self, run: Run, formulas: Iterable[Formula]) -> None:
        self.run, self.moments = run, Moments()
        self.columns = sorted({column for formula in formulas for column in formula.columns})
        self.spreads = {self._spread_source(c): Quantiles() for c in self.columns if self._has_spread(c)}
        self.sums: dict[str, Any] = {}
        self.curves: Any = 0

    @staticmethod
    def _has_spread(column: str) -> bool:
        # A story's mean index is itself an estimate, from some looks, so its spread would come out too wide.
        without = (*measures.COST_KINDS, "unplanned", "mean.reliability_index")
        return not column.startswith("final.") and column not in without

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

    def summary(self, chunk: Chunk) -> dict[str, Any]:
        """Far smaller than the chunk, and `merge` adds it exactly as `add` would. The totals must not be empty."""
        values, spreads = self._values(chunk), {column: Quantiles() for column in self.spreads}
        _add_spreads(spreads, chunk)
        curves = None if chunk.curves is None else wide(chunk.curves)
        return _summary(values.shape[-1], *self.moments.by_group(values), spreads, chunk.sums, curves)

    def merge(self, summary: Mapping[str, Any]) -> None:
        self.moments.merge(int(summary["count"]), summary["sums"], summary["products"])
        for key, item in summary.items():
            match key.split(":"):
                case "spread", column:
                    self.spreads[column].merge(item)
                case "breakdown", name:
                    self.sums[name] = added(self.sums.get(name, 0.0), item)
        if "curves" in summary:
            self.curves = wide_sum(self.curves, summary["curves"])

    def state(self) -> dict[str, Any]:
        """All that has been added, as the summary of one group."""
        own, sums = self.moments, {name: total[None] for name, total in self.sums.items()}
        curves = self.curves if np.ndim(self.curves) else None
        return _summary(own.count, own.sums[None], own.products[None], self.spreads, sums, curves) | {
            "centre": own.centre
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        """Into empty totals."""
        self.moments.centre = state["centre"]
        self.merge(state)

    @property
    def failures(self) -> float:
        """In all stories; infinite where they are not counted."""
        return float(np.round(self.means.get("failures", np.inf) * self.moments.count))

    @property
    def means(self) -> dict[str, float]:
        return dict(zip(self.columns, self.moments.mean.tolist(), strict=True))

    def obstacle(self, formula: Formula) -> str | None:
        """A mean over a handful of failures would claim a standard error that it has not earned."""
        if formula.per is None:
            return None
        count, counted = self.means[formula.per], Formula(formula.per)
        if self.moments.stderr(counted.slopes(self.means, self.columns)) > _ROUGHEST_COUNT * count:
            return "the stories saw too few failures to tell how long they last"
        return None if count else "no story saw a failure"

    def estimate(self, formula: Formula, unit: str) -> Estimate:
        value, column = formula.value(self.means), formula.column
        stderr = float(self.moments.stderr(formula.slopes(self.means, self.columns)))
        lower = upper = spread = None
        if formula.per is None and self._has_spread(column):
            found = self.spreads[self._spread_source(column)].at(_PERCENTILES)
            low, middle, high = (
                formula.scale * x for x in ([1 - x for x in found[::-1]] if column in _NEAR_ONE else found)
            )
            spread = low, middle, high
        if (
            stderr == 0
            and formula.scale
            and formula.per is None
            and ("." in column or column in ("failures", "unserved"))
        ):
            unseen = min(_UNSEEN / self.moments.count, 1.0)
            upper = formula.scale * unseen if value == 0 else None
            lower = 1 - unseen if value == 1 and "." in column else None
        return Estimate(value, unit, "simulation", stderr, lower_bound=lower, upper_bound=upper, spread=spread)

    def breakdown(self, name: str, labels: Iterable[str], scale: float, unit: str) -> dict[str, Estimate]:
        """Largest first, without those that are 0."""
        count = self.moments.count
        means, squares = self.sums[name] / count
        errors = np.sqrt(np.maximum(squares - means**2, 0.0) / max(count - 1, 1))
        found = sorted(zip(labels, means.tolist(), errors.tolist(), strict=True), key=lambda row: -row[1])
        return {
            label: Estimate(mean * scale, unit, "simulation", error * scale) for label, mean, error in found if mean
        }

    def over_time(self) -> dict[str, Curve]:
        count, layout = self.moments.count, self.run.layout
        names = (*tallies.curve_names(layout, self.run.options), "failed")
        counts = dict(zip(names, running_sum(self.curves).T, strict=True))
        short = counts["short"]
        not_up, down = counts.get("not up", short), counts.get("down", short)
        shares = {
            "availability": count - short,
            "unavailability": short,
            "up": count - not_up,
            "derated": not_up - down,
        }
        shares |= {"down": down, "production": count - short, "reliability": count - counts["failed"]}
        moments = {what: (stories / count, stories / count * (1 - stories / count)) for what, stories in shares.items()}

        def of_shares(name: str) -> tuple[np.ndarray, np.ndarray]:
            mean, squared = (counts[key] / (count * tallies.SHARES) for key in (name, f"{name} squared"))
            return mean, np.maximum(squared - mean**2, 0.0)

        if layout.has_level:
            lost, variance = of_shares("lost")
            moments["production"] = 1 - lost, variance
        if self.run.options.looks:
            moments["reliability_index"] = of_shares("index")
        hours = np.linspace(0, self.run.hours, len(short))
        return {
            what: Curve(hours, mean, np.sqrt(variance / max(count - 1, 1)), "simulation")
            for what, (mean, variance) in moments.items()
        }


def _add_spreads(spreads: dict[str, Quantiles], chunk: Chunk) -> None:
    for column, quantiles in spreads.items():
        quantiles.add(1 - chunk.columns[column] if column in _NEAR_ONE else chunk.columns[column])


def _summary(
    count: int, sums: Any, products: Any, spreads: dict[str, Quantiles], breakdowns: dict[str, Any], curves: Any
) -> dict[str, Any]:
    found = {"count": count, "sums": sums, "products": products}
    found |= {f"spread:{column}": quantiles.filled() for column, quantiles in spreads.items()}
    found |= {f"breakdown:{name}": groups for name, groups in breakdowns.items()}
    return found if curves is None else found | {"curves": curves}


class Difference:
    """Two models' totals over the same stories. What they have in common drops out of the standard error."""

    def __init__(self, base: Totals, other: Totals) -> None:
        self._base, self._other, self._moments = base, other, Moments()

    def add(self, base: Chunk, other: Chunk) -> None:
        sides = ((self._base, base), (self._other, other))
        self._moments.add(np.stack([chunk.columns[column] for totals, chunk in sides for column in totals.columns]))

    def estimate(self, base: Formula, other: Formula, unit: str) -> Estimate:
        before, after = self._base, self._other
        slopes = [-base.slopes(before.means, before.columns), other.slopes(after.means, after.columns)]
        value = other.value(after.means) - base.value(before.means)
        return Estimate(value, unit, "simulation", float(self._moments.stderr(np.concatenate(slopes))))
