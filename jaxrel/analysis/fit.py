"""Maximum likelihood for lifetimes with right censoring and late entry."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxrel.analysis.fit_likelihood import FAMILIES, Likelihood, NoMaximum
from jaxrel.errors import ModelError, suggest
from jaxrel.model import distributions
from jaxrel.model.stress.laws import BOLTZMANN
from jaxrel.model.units import ZERO_CELSIUS
from jaxrel.results import Estimate
from jaxrel.runtime import require_float64
from jaxrel.showing import Shown

FEW_FAILURES = 10

_METHOD = "maximum likelihood"


class Lifetimes(NamedTuple):
    """One value a record in each array. `weight` is how many parts the record stands for."""

    time: np.ndarray
    failed: np.ndarray
    entry: np.ndarray
    weight: np.ndarray
    kelvin: np.ndarray | None

    def fault(self) -> tuple[int, str, str] | None:
        """The first record that cannot be used: its place, the field, and why."""
        warm = np.ones(len(self.time)) if self.kelvin is None else self.kelvin
        for sound, name, reason in [
            (np.isfinite(self.time) & (self.time >= 0), "time", "a time must be a finite number of at least 0"),
            (np.isin(self.failed, (0, 1)), "event", "an event is 1 for a failure, or 0 for none yet"),
            ((self.time > 0) | (self.failed == 0), "time", "a failure at age 0 is no lifetime. Leave the record out"),
            ((self.entry >= 0) & (self.entry <= self.time), "entry", "the entry age must lie between 0 and the time"),
            (np.isfinite(self.weight) & (self.weight >= 0), "count", "a count must be a finite number of at least 0"),
            (np.isfinite(warm) & (warm > 0), "temperature", "a temperature must be above absolute zero"),
        ]:
            if not sound.all():
                return int(np.argmin(sound)), name, reason
        return None


class Candidate(NamedTuple):
    parameters: dict[str, Estimate]
    log_likelihood: float
    aic: float


class Survival(NamedTuple):
    """A Kaplan-Meier curve with its 95 % band. It is conditional on reaching `times[0]`, the first age observed."""

    times: np.ndarray
    values: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclass(repr=False)
class Fit(Shown):
    """The fitted distributions by rising AIC. `distribution`, `parameters` and `component` are those of the first."""

    ranking: dict[str, Candidate]
    omitted: dict[str, str]  # Why each of the others has no fit.
    unit: str
    records: int
    failures: int
    kaplan_meier: Survival
    reference: float | None = None  # In C: with temperatures, the one at which the distribution holds.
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

        def written(key: str) -> Any:
            value, unit = self.parameters[key].value, self.parameters[key].unit
            return f"{value:.6g} {unit}" if unit else float(f"{value:.6g}")

        life = {key: written(key) for key in FAMILIES[self.distribution]}
        keys: dict[str, Any] = {"failure": {self.distribution: life}}
        if self.reference is not None and self.parameters["activation_energy"].value >= 0:
            law = {"activation_energy": written("activation_energy"), "reference": f"{self.reference:.6g} C"}
            keys["stress"] = {"arrhenius": law}
        return keys

    def survival(self, times: Any, distribution: str | None = None) -> np.ndarray:
        """The fitted probability of outliving `times`, which are in `unit`."""
        name = distribution or self.distribution
        keys: dict[str, Any] = {key: self.ranking[name].parameters[key].value for key in FAMILIES[name]}
        return np.asarray(distributions.build(name, **keys).survival(np.asarray(times, float)))  # type: ignore[arg-type]


def fit_lifetimes(data: Lifetimes, names: Sequence[str] | None, unit: str, reference: float | None = None) -> Fit:
    """Times are in `unit`, and `reference` is in kelvin. With no `names`, every family is tried."""
    require_float64()
    names = [_family(name) for name in names or FAMILIES]
    data = _informative(data, unit)
    notes, centre = [], 1.0
    if data.kelvin is not None and np.ptp(data.kelvin) == 0:
        if reference is not None and not math.isclose(reference, data.kelvin[0]):
            raise ModelError("all records have one temperature, so nothing can be said about another", "reference")
        notes.append("all records have one temperature, so no activation energy is fitted")
        data, reference = data._replace(kelvin=None), None
    if data.kelvin is not None:
        if np.ptp(data.kelvin[data.failed == 1]) == 0:
            raise ModelError("all failures are at one temperature. An activation energy needs failures at two or more")
        centre = float(np.average(data.kelvin, weights=data.weight))
        reference = reference or round(centre - ZERO_CELSIUS) + ZERO_CELSIUS
    elif reference is not None:
        raise ModelError("a reference temperature needs a temperature for each record", "reference")
    ranking, omitted = {}, {}
    for name in dict.fromkeys(names):
        try:
            ranking[name] = _candidate(name, data, unit, centre, reference)
        except NoMaximum as reason:
            omitted[name] = str(reason)
    if not ranking:
        raise ModelError("; ".join(f"the {name} fit did not converge: {why}" for name, why in omitted.items()))
    ranking = dict(sorted(ranking.items(), key=lambda item: item[1].aic))
    failures, best = round(data.weight @ data.failed), next(iter(ranking.values())).parameters
    notes += [f"the {name} fit did not converge: {why}" for name, why in omitted.items()]
    if failures < FEW_FAILURES:
        notes.append(f"standard errors hold for many failures. With only {failures}, they are rough")
    if reference is not None:
        if (energy := best["activation_energy"].value) < 0:
            notes.append("the activation energy is negative: hotter parts lasted longer, which no 'arrhenius' law says")
        speed = np.exp(energy / BOLTZMANN * (1 / reference - 1 / np.asarray(data.kelvin)))
        data, reference = data._replace(time=data.time * speed, entry=data.entry * speed), reference - ZERO_CELSIUS
    return Fit(ranking, omitted, unit, round(data.weight.sum()), failures, kaplan_meier(data), reference, notes)


def _family(name: str) -> str:
    if (word := name.strip().lower()) in FAMILIES:
        return word
    known = "has sharp ends, which give no standard errors" if word in distributions.FAMILIES else "is not known"
    raise ModelError(f"'{name}' {known}. {suggest(name, FAMILIES)}", "distribution")


def _informative(data: Lifetimes, unit: str) -> Lifetimes:
    if fault := data.fault():
        raise ModelError(f"record {fault[0] + 1}: {fault[2]}", fault[1])
    kept = data.weight > 0
    data = Lifetimes(*(None if values is None else values[kept] for values in data))  # type: ignore[arg-type]
    exposure = data.weight @ (data.time - data.entry)
    if not exposure > 0:
        raise ModelError("no record was watched for any time, so there is nothing to fit")
    if not data.failed.any():
        bound = f"A constant rate would be below {-math.log(0.05) / exposure:.3g} /{unit}, with 95 % confidence"
        raise ModelError(f"there are no failures, so no distribution can be fitted. {bound}")
    return data


def _candidate(name: str, data: Lifetimes, unit: str, centre: float, reference: float | None) -> Candidate:
    # Solved in a typical time and about the central temperature, where the problem is well scaled.
    typical = float(np.exp(np.mean(np.log(data.time[data.failed == 1]))))
    heat = np.zeros(len(data.time)) if data.kelvin is None else (1 / centre - 1 / data.kelvin) / BOLTZMANN
    spread = float(np.std(heat)) or 1.0
    covariate = None if reference is None else heat / spread
    likelihood = Likelihood(name, data.time / typical, data.failed, data.entry / typical, data.weight, covariate)
    best, covariance, height = likelihood.maximum()
    powers = FAMILIES[name]
    units = {key: {0: "", 1: unit, -1: f"/{unit}"}[power] for key, power in powers.items()}
    units |= {"mean": unit} if name in ("exponential", "lognormal") else {}
    units |= {} if reference is None else {"activation_energy": "eV"}

    def natural(point: np.ndarray) -> np.ndarray:
        energy = 0.0 if reference is None else point[-1] / spread
        length = typical * np.exp(-energy / BOLTZMANN * (1 / centre - 1 / (reference or centre)))
        by_key = {key: np.exp(log) * length**power for (key, power), log in zip(powers.items(), point, strict=False)}
        if name in ("exponential", "lognormal"):
            median = by_key.get("median")
            by_key["mean"] = 1 / by_key["rate"] if median is None else median * np.exp(by_key["sigma"] ** 2 / 2)
        return np.array([by_key.get(key, energy) for key in units])

    with np.errstate(all="ignore"):
        gradients = np.array([natural(best + h) - natural(best - h) for h in 1e-6 * np.eye(len(best))]).T / 2e-6
        values, errors = natural(best), np.sqrt(np.diag(gradients @ covariance @ gradients.T))
    if not np.isfinite([values, errors]).all():
        raise NoMaximum("its parameters are too large to hold")
    by_key = zip(units, values.tolist(), errors.tolist(), strict=True)
    parameters = {key: Estimate(value, units[key], _METHOD, error) for key, value, error in by_key}
    height -= float(data.weight @ data.failed) * math.log(typical)
    return Candidate(parameters, height, 2 * len(best) - 2 * height)


def kaplan_meier(data: Lifetimes) -> Survival:
    """A part is at risk after its entry, up to and at its time. The band is Greenwood's, on the log-log scale."""

    def at_least(ages: np.ndarray, times: np.ndarray) -> np.ndarray:
        order = np.argsort(ages)
        before = np.concatenate([[0], np.cumsum(data.weight[order])])
        return before[-1] - before[np.searchsorted(ages[order], times)]

    seen = (data.failed == 1) & (data.time > data.entry)
    times, group = np.unique(data.time[seen], return_inverse=True)
    deaths = np.bincount(group, data.weight[seen], len(times))
    at_risk = np.maximum(at_least(data.time, times) - at_least(data.entry, times), deaths)
    values = np.cumprod(1 - deaths / at_risk)
    with np.errstate(all="ignore"):
        reach = np.exp(1.959964 * np.sqrt(np.cumsum(deaths / (at_risk * (at_risk - deaths)))) / -np.log(values))
        low, high = (np.where(values > 0, values**power, 0.0) for power in (reach, 1 / reach))
    curves = (np.concatenate([[1.0], curve, curve[-1:] if len(curve) else [1.0]]) for curve in (values, low, high))
    return Survival(np.concatenate([[data.entry.min()], times, [data.time.max()]]), *curves)
