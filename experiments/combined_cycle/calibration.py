"""Fits the five numbers that the thesis does not print to nine of its results, by jaxrel's derivatives."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

import jaxrel
from experiments.combined_cycle.cases import CASES, FITTED_INDEX, FITTED_UNAVAILABILITY, with_scores_as_states
from experiments.output import Output

_UNAVAILABILITY = "mean.unavailability"

# Round figures to start from, which owe nothing to the bundled ones. Rates are per year, and the repair is in hours.
_START = {
    "types.transformer.failure": 0.02,
    "types.bus.failure": 0.002,
    "components.gas_turbine.failure": 0.1,
    "components.gas_turbine.repair": 100.0,
    "components.cooling_tower.failure": 0.05,
}
# Each is a case, a measure and the printed value.
_TARGETS = [(name, CASES[name].measure, CASES[name].mean_index) for name in FITTED_INDEX]
_TARGETS += [(name, _UNAVAILABILITY, CASES[name].unavailability or 0) for name in FITTED_UNAVAILABILITY]


@functools.partial(jax.jit, static_argnums=(1, 3))
@jax.value_and_grad
def _log_result(logs: Any, paths: tuple[str, ...], model: jaxrel.Model, measure: str) -> Any:
    # With no events there is no repair time.
    model = model.set({path: jnp.exp(log) for path, log in zip(paths, logs, strict=True) if path in model.parameters})
    if measure == _UNAVAILABILITY:
        model = with_scores_as_states(model)
    return jnp.log(jaxrel.solve(model)[measure])


def calibrate(plant: jaxrel.Model, paths: tuple[str, ...], targets: list[Any]) -> tuple[np.ndarray, np.ndarray, float]:
    """Least squares on the logarithms. Gives the numbers, their relative standard errors, and the worst misfit."""
    models = [(CASES[name].model(plant), measure) for name, measure, _ in targets]
    wanted, start = np.log([printed for *_, printed in targets]), np.log([_START[path] for path in paths])

    def column(place: int, logs: np.ndarray) -> np.ndarray:
        return np.array([_log_result(logs, paths, *each)[place] for each in models])

    fit = least_squares(lambda logs: column(0, logs) - wanted, start, functools.partial(column, 1))
    if not fit.success:
        raise RuntimeError(f"the calibration did not converge: {fit.message}")
    variance = fit.fun @ fit.fun / (len(wanted) - len(paths))
    return np.exp(fit.x), np.sqrt(variance * np.diag(np.linalg.inv(fit.jac.T @ fit.jac))), np.abs(fit.fun).max()


def table(out: Output, plant: jaxrel.Model, quick: bool) -> None:
    """The quick form fits one number, to the standard case."""
    paths = ("components.gas_turbine.failure",) if quick else tuple(_START)
    targets = [target for target in _TARGETS if target[0] == "Standard" or not quick]
    values, errors, worst = calibrate(plant, paths, targets)
    rows = []
    for path, value, error in zip(paths, values, errors, strict=True):
        name = f"`{path}` ({'h' if path.endswith('repair') else '/yr'})"
        rows.append([name, f"{_START[path]:g}", f"{value:.3g}", f"{error:.1%}", f"{plant.parameters[path]:g}"])
    headings = ["Path", "Start", "Fitted", "Standard error", "Bundled"]
    out.table(f"The calibration; the worst of {len(targets)} results is off by {worst:.2%}", headings, rows)
