"""The library's route: the whole chain, with its derivatives."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxrel
from experiments.fc_mcr import published
from experiments.fc_mcr.reduction import STATES

TEMPERATURE = "environment.temperature"
CALIBRATED = ("components.valve.failure", "components.valve_cooling.failure")


@jax.jit
def _chances(model: jaxrel.Model) -> Any:
    return jnp.stack([jaxrel.solve(model)[f"steady.{state}"] for state in STATES])


@jax.jit
@jax.grad
def _slopes(model: jaxrel.Model) -> Any:
    return jaxrel.solve(model).steady.unavailability


def _with(model: jaxrel.Model, changes: dict[str, float]) -> jaxrel.Model:
    """As `set`, without checking the whole model again at each of some hundred points."""
    values: Any = np.array([changes.get(path, value) for path, value in model.parameters.items()], float)
    return model.with_values(values)


def chances(model: jaxrel.Model, celsius: float, changes: dict[str, float] | None = None) -> np.ndarray:
    """Of up, derated and down, in the long run."""
    return np.asarray(_chances(_with(model, {TEMPERATURE: celsius, **(changes or {})})))


def slopes(model: jaxrel.Model, celsius: float) -> dict[str, float]:
    """The derivative of the chance of not being up, by path."""
    found = np.asarray(_slopes(_with(model, {TEMPERATURE: celsius})).values)
    return dict(zip(model.parameters, found.tolist(), strict=True))


def calibrate(fc_tcr: jaxrel.Model) -> np.ndarray:
    """The two rates that give the published P(up). Its inverse is linear in them, so three points settle it."""
    rows = []
    for celsius, up in published.FC_TCR_UP.items():
        trials = (dict(zip(CALIBRATED, rates, strict=True)) for rates in ((1.0, 1.0), (2.0, 1.0), (1.0, 2.0)))
        base, *moved = (1 / chances(fc_tcr, celsius, trial)[0] for trial in trials)
        rows.append(np.array([*moved, 1 / up]) - base)
    return 1 + np.linalg.solve(np.array(rows)[:, :2], np.array(rows)[:, 2])


def as_printed(model: jaxrel.Model) -> jaxrel.Model:
    """With table 1, and eqs. 26 to 39 mended. Not printed, and assumed: no self-heating, and a pump run for a year."""
    laws = {"control": "control", "rectifier": "thyristor", "thyristor_cooling": "cooling", "windings": "winding"}
    laws |= {"capacitor_bank": "capacitor", "oil_and_tank": "insulation", "bushings": "insulation"}
    changes: dict[str, Any] = {}
    for name, part in laws.items():
        period = {"period": "1 yr"} if part == "cooling" else {}
        changes[f"components.{name}.stress"] = {"fc_mcr": {"part": part, "reference": "27 C", **period}}
    for name, rates in published.TABLE_1.items():
        keys = ("failure", "repair") if len(rates) == 2 else [f"transitions.{n}.rate" for n in range(1, 5)]
        changes |= {f"components.{name}.{key}": f"{rate} /yr" for key, rate in zip(keys, rates, strict=True)}
    return model.set(changes)
