"""What `fit` returns."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxrel.analysis.fit import observed
from jaxrel.analysis.fit.estimates import ENERGY, RESTORES, Candidate
from jaxrel.analysis.fit.gamma import Gamma
from jaxrel.analysis.fit.joint import Joint
from jaxrel.analysis.fit.likelihood import FAMILIES
from jaxrel.analysis.fit.records import Lifetimes, WorkOrders
from jaxrel.errors import ModelError, suggest
from jaxrel.model import distributions
from jaxrel.model.model import Model
from jaxrel.results import Estimate
from jaxrel.showing import Shown

_SAMPLES = 4000  # Of the assets whose mean number of repairs is drawn.


def written(value: float, unit: str = "", digits: int = 6) -> str | float:
    return f"{value:.{digits}g} {unit}" if unit else float(f"{value:.{digits}g}")


@dataclass(repr=False)
class Fit(Shown):
    """The fitted distributions by rising AIC. `distribution`, `parameters` and `component` are those of the first."""

    ranking: dict[str, Candidate]
    omitted: dict[str, str]  # Why each of the others has no fit.
    unit: str
    records: int  # For work orders, the assets.
    failures: int
    data: Lifetimes | WorkOrders  # With temperatures, in the equivalent age at `reference`.
    joint: Joint
    reference: float | None = None  # In C: with temperatures, the one at which the distribution holds.
    fixed_restores: float | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def distribution(self) -> str:
        return next(iter(self.ranking))

    @property
    def parameters(self) -> dict[str, Estimate]:
        return self.ranking[self.distribution].parameters

    @property
    def component(self) -> dict[str, Any]:
        """The keys of a component that fails in this way."""
        values = {key: written(each.value, each.unit) for key, each in self.parameters.items()}
        life = {key: values[key] for key in FAMILIES[self.distribution]}
        keys: dict[str, Any] = {"failure": {self.distribution: life}}
        if self.reference is not None and self.parameters[ENERGY].value >= 0:
            keys["stress"] = {"arrhenius": {ENERGY: values[ENERGY], "reference": f"{self.reference:.6g} C"}}
        if RESTORES in values or (self.fixed_restores is not None and self.distribution != "exponential"):
            share = values.get(RESTORES, self.fixed_restores)
            keys[RESTORES] = int(share) if share in (0, 1) else share
        return keys

    def apply(self, model: Model, at: str) -> Model:
        """The model with this fit and its joint uncertainty at a component, type or mode, such as "types.pump"."""
        from jaxrel.analysis.fit.changes import applied  # It needs these classes.

        return applied(model, self, at)

    def _law(self, name: str) -> distributions.Distribution:
        keys: dict[str, Any] = {key: self.ranking[name].parameters[key].value for key in FAMILIES[name]}
        return Gamma(**keys) if name == "gamma" else distributions.build(name, **keys)

    def survival(self, times: ArrayLike, distribution: str | None = None) -> np.ndarray:
        """The fitted probability of outliving `times`, which are in `unit`. For work orders, that of the first life."""
        return np.asarray(self._law(distribution or self.distribution).survival(np.asarray(times, float)))  # type: ignore[arg-type]

    def restores(self, distribution: str) -> float:
        share = self.ranking[distribution].parameters.get(RESTORES)
        return share.value if share else self.fixed_restores or 0.0

    def mean_repairs(self, times: np.ndarray, distribution: str) -> np.ndarray:
        """To one asset, up to each of the rising `times`. Simulated, unless repairs leave the age as it is."""
        law, kept = self._law(distribution), 1 - self.restores(distribution)
        if kept == 1 or distribution == "exponential":
            return np.asarray(law.cumulative_hazard(times))  # type: ignore[arg-type]
        ages = np.concatenate([[0], times[-1] * np.geomspace(1e-9, 2, 4000)])
        hazards = np.asarray(law.cumulative_hazard(ages))  # type: ignore[arg-type]
        generator, (now, age), counts = np.random.default_rng(0), np.zeros((2, _SAMPLES)), np.zeros(len(times) + 1)
        for _ in range(100 + 10 * self.failures):
            reached = np.interp(np.interp(age, ages, hazards) + generator.exponential(size=len(age)), hazards, ages)
            now = now + reached - age
            counts += np.bincount(np.searchsorted(times, now), minlength=len(counts))
            now, age = now[now < times[-1]], kept * reached[now < times[-1]]
            if not len(now):
                break
        return np.where(times <= now.min(initial=np.inf), np.cumsum(counts[:-1]) / _SAMPLES, np.nan)

    @functools.cached_property
    def kaplan_meier(self) -> observed.Observed:
        """Or with intervals, Turnbull's form of it. For work orders, it runs in the virtual age of the best fit."""
        data = self.data.lifetimes(self.restores(self.distribution))
        return observed.turnbull(data) if data.is_interval.any() else observed.kaplan_meier(data)


@dataclass(repr=False)
class Fits(Shown):
    """A fit for each type of part, each failure mode, or each pair of these, named as in 'pump/seal'."""

    by: tuple[str, ...]
    fits: dict[str, Fit]
    omitted: dict[str, str]  # Why each of the others has none.
    labels: dict[str, tuple[str, ...]]  # Of each name: one for each of `by`.
    notes: list[str] = field(default_factory=list)

    def __getitem__(self, name: str) -> Fit:
        if name not in self.fits:
            raise ModelError(f"there is no fit for '{name}': {self.omitted.get(name) or suggest(name, self.fits)}")
        return self.fits[name]

    def apply(self, model: Model, at: str | Mapping[str, str]) -> Model:
        """As `Fit.apply`. `at` has a `*` for each name, as in "types.pump.modes.*", or gives a path for each fit."""
        from jaxrel.analysis.fit.changes import applied  # It needs these classes.

        return applied(model, self, at)
