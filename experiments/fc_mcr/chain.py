"""The library's route: the whole chain, with its derivatives."""

from typing import Any

import jax
import numpy as np

import jaxrel
from experiments.fc_mcr import published
from experiments.fc_mcr.reduction import STATES, written_rates

TEMPERATURE = "environment.temperature"
CALIBRATED = ("components.valve.failure", "components.valve_cooling.failure")


def _with(model: jaxrel.Model, changes: dict[str, float]) -> jaxrel.Model:
    """As `set`, without checking the whole model again at each of some hundred points."""
    values = np.array([*(model.parameters | changes).values()], float)
    return jax.tree.map(lambda _: values, model)


def chances(model: jaxrel.Model, celsius: float, changes: dict[str, float] | None = None) -> np.ndarray:
    """Of up, derated and down, in the long run."""
    names = [f"steady.{state}" for state in STATES]
    result = jaxrel.run(_with(model, {TEMPERATURE: celsius, **(changes or {})}), measures=names, points=0)
    return np.array([result[name].value for name in names])


def slopes(model: jaxrel.Model, celsius: float) -> tuple[float, dict[str, float]]:
    """Of the chance of not being up: its derivative per K, and its elasticity to each part's failure rates together."""
    found = jaxrel.sensitivity(_with(model, {TEMPERATURE: celsius}), "steady.unavailability")
    failures = {name: [*own][:-1] for name, own in written_rates(model).items()}
    shares = {name: sum(found[path].elasticity.value for path in paths) for name, paths in failures.items()}
    return found[TEMPERATURE].derivative.value, shares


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
