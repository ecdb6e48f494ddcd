"""What `fit` returns."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxrel.analysis.fit import observed
from jaxrel.analysis.fit.changes import Changes, path_in
from jaxrel.analysis.fit.estimates import RESTORES
from jaxrel.analysis.fit.likelihood import FAMILIES, distribution_of
from jaxrel.analysis.fit.ranking import Ranking
from jaxrel.analysis.fit.records import Lifetimes, WorkOrders
from jaxrel.errors import ModelError, some, suggest
from jaxrel.model.distributions import Distribution
from jaxrel.model.model import Model
from jaxrel.showing import Shown

_SIMULATED_ASSETS = 4000  # For the mean number of repairs.


@dataclass(repr=False)
class Fit(Ranking, Shown):
    """The fitted distributions by rising AIC. `distribution`, `parameters` and `component` are those of the first."""

    omitted: dict[str, str]  # Why each of the others has no fit.
    unit: str
    records: int  # For work orders, the assets.
    failures: int
    data: Lifetimes | WorkOrders  # With temperatures, in the equivalent age at `reference`.
    notes: list[str] = field(default_factory=list)

    def apply(self, model: Model, at: str) -> Model:
        """Returns the model with this fit and its uncertainty at a component, type or mode, such as "types.pump"."""
        return self.changes(model, at).applied()

    def changes(self, model: Model, at: str | Mapping[str, str]) -> Changes:
        """Returns the changes that `apply` makes."""
        if not isinstance(at, str) or "*" in at:
            raise ModelError("one fit takes one path, such as types.pump", "at")
        return Changes(model, [(at, self)])

    def _life(self, family: str) -> Distribution:
        parameters = self.ranking[family].parameters
        return distribution_of(family, {key: parameters[key].value for key in FAMILIES[family]})

    def survival(self, times: ArrayLike, distribution: str | None = None) -> np.ndarray:
        """Returns the fitted probability of outliving `times`, in `unit`. For work orders, it is the first life's."""
        return np.asarray(self._life(distribution or self.distribution).survival(jnp.asarray(np.asarray(times, float))))

    def restores(self, distribution: str) -> float:
        """Returns the share of its age that a repair takes from an asset, be it estimated or given."""
        share = self.ranking[distribution].parameters.get(RESTORES)
        return share.value if share else self.fixed_restores or 0.0

    def mean_repairs(self, times: np.ndarray, distribution: str) -> np.ndarray:
        """Returns the mean number of an asset's repairs up to each of the rising `times`.

        It is simulated, unless repairs leave the age as it is. It is NaN at times that the simulation did not reach.
        """
        life = self._life(distribution)
        share_kept = 1 - self.restores(distribution)
        if share_kept == 1 or distribution == "exponential":
            return np.asarray(life.cumulative_hazard(jnp.asarray(times)))
        ages = np.concatenate([[0], times[-1] * np.geomspace(1e-9, 2, 4000)])
        hazards = np.asarray(life.cumulative_hazard(jnp.asarray(ages)))
        generator = np.random.default_rng(0)
        now, age = np.zeros((2, _SIMULATED_ASSETS))
        counts = np.zeros(len(times) + 1)
        for _ in range(100 + 10 * self.failures):
            hazard_at_failure = np.interp(age, ages, hazards) + generator.exponential(size=len(age))
            age_at_failure = np.interp(hazard_at_failure, hazards, ages)
            now = now + age_at_failure - age
            counts += np.bincount(np.searchsorted(times, now), minlength=len(counts))
            goes_on = now < times[-1]
            now, age = now[goes_on], share_kept * age_at_failure[goes_on]
            if not len(now):
                break
        return np.where(times <= now.min(initial=np.inf), np.cumsum(counts[:-1]) / _SIMULATED_ASSETS, np.nan)

    @functools.cached_property
    def kaplan_meier(self) -> observed.Observed:
        """The Kaplan-Meier curve, or Turnbull's for intervals. For work orders, it is in the best fit's virtual age."""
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
        """Returns the model with these fits. `at` gives each its path, or has a `*` for each name, as in "types.*"."""
        return self.changes(model, at).applied()

    def changes(self, model: Model, at: str | Mapping[str, str]) -> Changes:
        """Returns the changes that `apply` makes."""
        paths = self._paths(model, at) if isinstance(at, str) else at
        if not paths:
            message = f"the model has none of {some(list(self.fits))} at '{at}'. Give NAME=PATH for each"
            raise ModelError(message, "at")
        left_out = [name for name in self.labels if name not in paths]
        notes = [f"nothing was written for {some(left_out)}"] if left_out else []
        return Changes(model, [(path, self[name]) for name, path in paths.items()], notes)

    def _paths(self, model: Model, pattern: str) -> dict[str, str]:
        """Returns the path of each fit that the model has a place for."""
        if pattern.split(".").count("*") != len(self.by):
            example = {"type": "types.*", "mode": "types.pump.modes.*"}.get("".join(self.by), "types.*.modes.*")
            raise ModelError(f"give a * for each name, as in '{example}', or NAME=PATH for each fit", "at")
        document = model.to_dict()
        return {name: path for name in self.fits if (path := path_in(document, pattern, self.labels[name]))}
