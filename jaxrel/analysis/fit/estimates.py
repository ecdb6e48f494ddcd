"""From the peak of one family's likelihood to its parameters, their errors and their correlation."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jaxrel.analysis.fit.likelihood import FAMILIES, Likelihood, NoMaximum
from jaxrel.analysis.fit.records import Lifetimes
from jaxrel.model.stress.laws import BOLTZMANN
from jaxrel.results import Estimate

METHOD = "maximum likelihood"
ENERGY, RESTORES = "activation_energy", "repair_restores"
Z95 = NormalDist().inv_cdf(0.975)


class Candidate(NamedTuple):
    parameters: dict[str, Estimate]
    log_likelihood: float
    aic: float


class Peak(NamedTuple):
    """`logs` has the logarithm of each of the problem's keys, but an activation energy as it is."""

    logs: np.ndarray
    covariance: np.ndarray
    height: float
    point: np.ndarray
    failure: NoMaximum | None = None  # With one, this is where the search gave up.


class Problem:
    """One family's fit. It is solved in a typical time and about the central temperature, where it is well scaled."""

    def __init__(self, name: str, data: Lifetimes, unit: str, reference: float | None) -> None:
        self.name, self.reference = name, reference
        self.typical = float(np.exp(np.mean(np.log(data.time[data.failed == 1]))))
        self.heat, self.spread, self.heat_at_reference = None, 1.0, 0.0
        self.units = {key: {0: "", 1: unit, -1: f"/{unit}"}[power] for key, power in FAMILIES[name].items()}
        self.free = list(self.units)
        self.units |= {"mean": unit} if name in ("exponential", "lognormal") else {}
        if reference is not None and data.kelvin is not None:
            centre = float(np.average(data.kelvin, weights=data.weight))
            heat = (1 / centre - 1 / data.kelvin) / BOLTZMANN
            self.spread, self.heat_at_reference = float(np.std(heat)), (1 / centre - 1 / reference) / BOLTZMANN
            self.heat, self.units[ENERGY] = heat / self.spread, "eV"
            self.free.append(ENERGY)

    def logs(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As in `Peak`, and their gradients."""
        axes = np.eye(len(point))
        per_energy = axes[-1] / self.spread * (self.heat is not None)
        rows, shifts = {ENERGY: per_energy}, {ENERGY: 0.0}
        for (key, power), axis in zip(FAMILIES[self.name].items(), axes, strict=False):
            rows[key], shifts[key] = axis - power * self.heat_at_reference * per_energy, power * math.log(self.typical)
        logs = {key: rows[key] @ point + shifts[key] for key in rows}
        if self.name == "exponential":
            logs["mean"], rows["mean"] = -logs["rate"], -rows["rate"]
        if self.name == "lognormal":
            variance = math.exp(min(2 * logs["sigma"], 100))
            logs["mean"], rows["mean"] = logs["median"] + variance / 2, rows["median"] + variance * rows["sigma"]
        return np.array([logs[key] for key in self.units]), np.array([rows[key] for key in self.units])

    def likelihood(self, data: Lifetimes) -> Likelihood:
        return Likelihood.of(self.name, data.aged(1 / self.typical), self.heat)

    def peak(self, data: Lifetimes, start: np.ndarray | None = None) -> Peak:
        failure = None
        try:
            point, covariance, height = self.likelihood(data).maximum(start)
        except NoMaximum as error:
            if start is not None:
                return self.peak(data)
            failure, point, height = error, error.point, error.height if math.isfinite(error.height) else -math.inf
            covariance = np.zeros((len(point), len(point)))
        height += self._rescaling(data)
        logs, gradients = self.logs(point)
        return Peak(logs, gradients @ covariance @ gradients.T, height, point, failure)

    def height(self, data: Lifetimes, values: np.ndarray) -> float:
        """The log-likelihood at these values of the free parameters."""
        free = [list(self.units).index(key) for key in self.free]
        origin, gradients = self.logs(np.zeros(len(free)))
        logs = np.where([key == ENERGY for key in self.free], values, np.log(values))
        return self.likelihood(data).at(np.linalg.solve(gradients[free], logs - origin[free]))[0] + self._rescaling(
            data
        )

    def _rescaling(self, data: Lifetimes) -> float:
        """What the densities gain from the typical time to the records' unit."""
        return -float(data.weight @ (data.failed * ~data.is_interval)) * math.log(self.typical)

    def natural(self, logs: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.where([key == ENERGY for key in self.units], logs, np.exp(logs))

    def parameters(self, best: Peak, variances: np.ndarray) -> dict[str, Estimate]:
        if best.failure:
            raise best.failure
        values = self.natural(best.logs)
        with np.errstate(all="ignore"):
            errors = np.sqrt(variances) * np.where([key == ENERGY for key in self.units], 1.0, values)
        if not np.isfinite([values, errors]).all():
            raise NoMaximum("its parameters are too large to hold", best.point, best.height)
        by_key = zip(self.units.items(), values.tolist(), errors.tolist(), strict=True)
        return {key: Estimate(value, unit, METHOD, error) for (key, unit), value, error in by_key}


class Solved(NamedTuple):
    """A family's fit, with its peaks along the share that a repair restores. There is one, unless that is estimated."""

    candidate: Candidate
    problem: Problem
    peaks: dict[float, Peak]  # By rising share.


def estimate(problem: Problem, data: Lifetimes, share: float) -> Solved:
    best = problem.peak(data)
    ages = np.unique([data.entry, data.working, data.time])
    if best.failure and data.is_interval.any() and np.count_nonzero(ages) == 1:
        raise NoMaximum("inspections at just one age cannot tell its parameters apart", best.point, best.height)
    parameters = problem.parameters(best, np.diag(best.covariance))
    return Solved(Candidate(parameters, best.height, 2 * len(problem.free) - 2 * best.height), problem, {share: best})
