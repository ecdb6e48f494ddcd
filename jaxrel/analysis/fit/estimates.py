"""From the maximum of one family's likelihood to its parameters, their errors and their correlation."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jaxrel.analysis.fit.likelihood import FAMILIES, Likelihood, NoMaximum
from jaxrel.analysis.fit.records import Lifetimes
from jaxrel.model.stress.laws import BOLTZMANN
from jaxrel.results import Estimate

METHOD = "maximum likelihood"
ENERGY = "activation_energy"
RESTORES = "repair_restores"
Z95 = NormalDist().inv_cdf(0.975)


class Candidate(NamedTuple):
    parameters: dict[str, Estimate]
    log_likelihood: float
    aic: float


class Maximum(NamedTuple):
    """The maximum of a likelihood or, if there is a `failure`, the point at which the search gave up."""

    logs: np.ndarray  # The logarithm of each key of `Problem.units`, but an activation energy as it is.
    covariance: np.ndarray  # Of `logs`.
    log_likelihood: float
    point: np.ndarray  # As `Likelihood` takes it.
    failure: NoMaximum | None = None


class Problem:
    """The fit of one family. It is solved in units of a typical life and about the mean temperature, to scale well.

    `units` has the unit of every key that is reported. `free` has those that are fitted, and not derived.
    """

    def __init__(self, family: str, data: Lifetimes, unit: str, reference: float | None) -> None:
        self.family = family
        self.units = {key: {0: "", 1: unit, -1: f"/{unit}"}[power] for key, power in FAMILIES[family].items()}
        self.free = list(self.units)
        if family in ("exponential", "lognormal"):
            self.units["mean"] = unit
        self._typical_life = float(np.exp(np.mean(np.log(data.time[data.failed == 1]))))
        # An inverse temperature is -1 / kT, counted from the mean temperature.
        self._scaled_inverse_temperature = None
        self._inverse_temperature_sd = 1.0
        self._inverse_reference = 0.0
        if reference is not None and data.kelvin is not None:
            centre = float(np.average(data.kelvin, weights=data.weight))
            inverse_temperature = (1 / centre - 1 / data.kelvin) / BOLTZMANN
            self._inverse_temperature_sd = float(np.std(inverse_temperature))
            self._scaled_inverse_temperature = inverse_temperature / self._inverse_temperature_sd
            self._inverse_reference = (1 / centre - 1 / reference) / BOLTZMANN
            self.units[ENERGY] = "eV"
            self.free.append(ENERGY)

    def logs(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns `Maximum.logs` at a point of the likelihood, and their Jacobian."""
        axes = np.eye(len(point))
        of_energy = axes[-1] / self._inverse_temperature_sd * (ENERGY in self.free)
        gradients = {ENERGY: of_energy}
        logs = {ENERGY: of_energy @ point}
        for (key, power), axis in zip(FAMILIES[self.family].items(), axes, strict=False):
            gradients[key] = axis - power * self._inverse_reference * of_energy
            logs[key] = gradients[key] @ point + power * math.log(self._typical_life)
        if self.family == "exponential":
            logs["mean"] = -logs["rate"]
            gradients["mean"] = -gradients["rate"]
        if self.family == "lognormal":
            variance = math.exp(min(2 * logs["sigma"], 100))
            logs["mean"] = logs["median"] + variance / 2
            gradients["mean"] = gradients["median"] + variance * gradients["sigma"]
        return np.array([logs[key] for key in self.units]), np.array([gradients[key] for key in self.units])

    def likelihood(self, data: Lifetimes) -> Likelihood:
        return Likelihood.of(self.family, data.aged(1 / self._typical_life), self._scaled_inverse_temperature)

    def maximum(self, data: Lifetimes, start: np.ndarray | None = None) -> Maximum:
        """Returns the maximum. A search that fails from `start` is tried again from the usual first guess."""
        failure = None
        try:
            point, covariance, log_likelihood = self.likelihood(data).maximum(start)
        except NoMaximum as error:
            if start is not None:
                return self.maximum(data)
            failure, point = error, error.point
            log_likelihood = error.log_likelihood if math.isfinite(error.log_likelihood) else -math.inf
            covariance = np.zeros((len(point), len(point)))
        logs, jacobian = self.logs(point)
        log_likelihood += self._change_of_unit(data)
        return Maximum(logs, jacobian @ covariance @ jacobian.T, log_likelihood, point, failure)

    def log_likelihood(self, data: Lifetimes, values: np.ndarray) -> float:
        """Returns the log-likelihood at these values of the free parameters."""
        free = [list(self.units).index(key) for key in self.free]
        origin, jacobian = self.logs(np.zeros(len(free)))
        logs = np.where([key == ENERGY for key in self.free], values, np.log(values))
        point = np.linalg.solve(jacobian[free], logs - origin[free])
        return self.likelihood(data).at(point).value + self._change_of_unit(data)

    def _change_of_unit(self, data: Lifetimes) -> float:
        """Returns what the log-likelihood gains when densities are in the records' unit, and not the typical life."""
        exact_failures = float(data.weight @ (data.failed * ~data.is_interval))
        return -exact_failures * math.log(self._typical_life)

    def values(self, logs: np.ndarray) -> np.ndarray:
        """Returns the parameters that `Maximum.logs` stand for."""
        with np.errstate(over="ignore"):
            return np.where([key == ENERGY for key in self.units], logs, np.exp(logs))

    def parameters(self, best: Maximum, variances: np.ndarray) -> dict[str, Estimate]:
        """Returns the estimates at a maximum. `variances` are those of its `logs`."""
        if best.failure:
            raise best.failure
        values = self.values(best.logs)
        with np.errstate(all="ignore"):
            errors = np.sqrt(variances) * np.where([key == ENERGY for key in self.units], 1.0, values)
        if not np.isfinite([values, errors]).all():
            raise NoMaximum("its parameters are too large to hold", best.point, best.log_likelihood)
        by_key = zip(self.units.items(), values.tolist(), errors.tolist(), strict=True)
        return {key: Estimate(value, unit, METHOD, error) for (key, unit), value, error in by_key}


class FamilyFit(NamedTuple):
    """The fit of one family."""

    candidate: Candidate
    problem: Problem
    maxima: dict[float, Maximum]  # By the rising share that a repair restores. There is one, unless that is estimated.


def aic(free_parameters: int, log_likelihood: float) -> float:
    return 2 * free_parameters - 2 * log_likelihood


def estimate(problem: Problem, data: Lifetimes, restores: float) -> FamilyFit:
    """Fits lifetimes, or work orders whose repairs restore a known share."""
    best = problem.maximum(data)
    ages = np.unique([data.entry, data.working, data.time])
    if best.failure and data.is_interval.any() and np.count_nonzero(ages) == 1:
        reason = "inspections at just one age cannot tell its parameters apart"
        raise NoMaximum(reason, best.point, best.log_likelihood)
    parameters = problem.parameters(best, np.diag(best.covariance))
    candidate = Candidate(parameters, best.log_likelihood, aic(len(problem.free), best.log_likelihood))
    return FamilyFit(candidate, problem, {restores: best})
