"""Fits the five numbers that the thesis does not print to nine of its results, by jaxrel's derivatives."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

import jaxrel
from experiments.combined_cycle.cases import CASES, FITTED_INDEX, FITTED_UNAVAILABILITY, with_scores_as_states

# Round figures to start from, which owe nothing to the bundled ones.
START = {
    "types.transformer.failure": 0.02,
    "types.bus.failure": 0.002,
    "components.gas_turbine.failure": 0.1,
    "components.gas_turbine.repair": 100.0,
    "components.cooling_tower.failure": 0.05,
}


@functools.partial(jax.jit, static_argnums=2)
@jax.value_and_grad
def _log_result(logs: Any, model: jaxrel.Model, measure: str) -> Any:
    # With no events there is no repair time.
    model = model.set({path: jnp.exp(log) for path, log in zip(START, logs, strict=True) if path in model.parameters})
    if measure == "mean.unavailability":
        model = with_scores_as_states(model, of_availability=True)
    return jnp.log(jaxrel.solve(model)[measure])


def calibrate(plant: jaxrel.Model) -> tuple[dict[str, tuple[float, float]], float]:
    """Least squares on the logarithms. Gives each number with its relative standard error, and the worst misfit."""
    targets = [(CASES[name], CASES[name].measure, CASES[name].mean_index) for name in FITTED_INDEX]
    targets += [(CASES[name], "mean.unavailability", CASES[name].unavailability or 0) for name in FITTED_UNAVAILABILITY]
    models = [(case.model(plant), measure) for case, measure, _ in targets]
    wanted = np.log([printed for *_, printed in targets])

    def column(place: int, logs: np.ndarray) -> np.ndarray:
        return np.array([_log_result(logs, *each)[place] for each in models])

    fit = least_squares(lambda logs: column(0, logs) - wanted, np.log([*START.values()]), functools.partial(column, 1))
    if not fit.success:
        raise RuntimeError(f"the calibration did not converge: {fit.message}")
    variance = fit.fun @ fit.fun / (len(wanted) - len(START))
    errors = np.sqrt(variance * np.diag(np.linalg.inv(fit.jac.T @ fit.jac)))
    return dict(zip(START, zip(np.exp(fit.x), errors, strict=True), strict=True)), np.abs(fit.fun).max()
