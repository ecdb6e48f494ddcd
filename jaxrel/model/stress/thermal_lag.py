"""The ageing of a transformer's paper by IEC 60076-7, under a load K and an ambient θa that repeat.

k11 τo dθo/dt  = ((1 + K² R) / (1 + R))^x Δθor + θa - θo
k22 τw dh1/dt  = k21 K^y Δθhr - h1
τo/k22 dh2/dt  = (k21 - 1) K^y Δθhr - h2,    and the hot spot is θo + h1 - h2
"""

from collections.abc import Iterator
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxrel.model.schema.grammar import Record, Word
from jaxrel.model.schema.quantities import POSITIVE, POSITIVE_TIME, TEMPERATURE_DIFFERENCE, Quantity
from jaxrel.model.stress.base import Environment, Law, outside
from jaxrel.model.units import ZERO_CELSIUS

Key = Array | float | str


class _Constants(NamedTuple):
    x: float
    y: float
    k11: float
    k21: float
    k22: float
    oil_time_constant: float  # Hours.
    winding_time_constant: float


_FORCED_OIL = _Constants(1.0, 1.3, 1.0, 1.3, 1.0, 90 / 60, 7 / 60)
_DIRECTED_OIL = _Constants(1.0, 2.0, 1.0, 1.0, 1.0, 90 / 60, 7 / 60)
COOLINGS = {
    "distribution": _Constants(0.8, 1.6, 1.0, 1.0, 2.0, 180 / 60, 4 / 60),
    "ONAN": _Constants(0.8, 1.3, 0.5, 2.0, 2.0, 210 / 60, 10 / 60),
    "ONAF": _Constants(0.8, 1.3, 0.5, 2.0, 2.0, 150 / 60, 7 / 60),
    **dict.fromkeys(("OF", "OFAF"), _FORCED_OIL),
    **dict.fromkeys(("OD", "ODAF"), _DIRECTED_OIL),
}

_PANELS = 12  # The panels of quadrature in a step. They widen geometrically, as each lag dies away from its start.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)


def _lagged(xp: ModuleType, targets: Array, time_constant: Array, step: float, hours: Array) -> Array:
    """Returns what follows `targets` with a first-order lag, in the periodic regime.

    It has a row for each step, and a column for each of the `hours` into it.
    """
    gain = -xp.expm1(-step / time_constant)
    turns = np.expm1(2j * np.pi * np.fft.rfftfreq(len(targets)))
    starts = xp.fft.irfft(xp.fft.rfft(targets) * gain / (turns + gain), len(targets))
    return targets[:, None] + (starts - targets)[:, None] * xp.exp(-hours / time_constant)


def hot_spots(around: Environment, **keys: Key) -> tuple[Array, Array]:
    """Returns the hot spot in C at some times within each step, and the weights that give a step's mean from those."""
    xp, step = around.xp, around.step
    given = COOLINGS[str(keys["cooling"])]._asdict() | keys
    x, y, k11, k21, k22, oil_time, winding_time = (xp.asarray(given[key]) for key in _Constants._fields)
    ratio, oil_rise, spot_rise = (xp.asarray(keys[key]) for key in ("loss_ratio", "top_oil_rise", "hot_spot_rise"))
    load, ambient = xp.broadcast_arrays(
        abs(xp.asarray(keys["load"] if "load" in keys else around["load"])), around.kelvin
    )
    oil = ambient - ZERO_CELSIUS + oil_rise * ((1 + load**2 * ratio) / (1 + ratio)) ** x
    gradient = spot_rise * load**y
    lags = (oil, k11 * oil_time), (k21 * gradient, k22 * winding_time), ((1 - k21) * gradient, oil_time / k22)
    first = xp.stack([*(time for _, time in lags), step]).min() / (16 * step)
    edges = xp.concatenate([np.zeros(1), first ** np.linspace(1, 0, _PANELS)])
    widths = xp.diff(edges)[:, None]
    hours = step * (edges[:-1, None] + widths * (_NODES + 1) / 2).ravel()
    return xp.stack([_lagged(xp, *lag, step, hours) for lag in lags]).sum(0), (widths * _WEIGHTS / 2).ravel()


def ageing(around: Environment, **keys: Key) -> Array:
    """Returns the mean rate of ageing in each step.

    It is 1 at a hot spot of 110 C for upgraded paper, and of 98 C for plain paper.
    """
    celsius, weights = hot_spots(around, **keys)
    if keys["paper"] == "plain":
        return around.xp.exp2((celsius - 98) / 6) @ weights
    return around.xp.exp(15000 / 383 - 15000 / (celsius + 273)) @ weights


def _warnings(around: Environment, **keys: Key) -> Iterator[str]:
    yield from outside("the per-unit load", np.abs(keys["load"] if "load" in keys else around["load"]), 0, 2)
    yield from outside("the hot spot", hot_spots(around, **keys)[0], -50, 180, "C")


_REQUIRED = {
    "top_oil_rise": TEMPERATURE_DIFFERENCE,
    "hot_spot_rise": TEMPERATURE_DIFFERENCE,
    "loss_ratio": POSITIVE,
    "cooling": Word(tuple(COOLINGS)),
    "paper": Word(("upgraded", "plain")),
}
_OVERRIDES = {key: POSITIVE_TIME if key.endswith("time_constant") else POSITIVE for key in _Constants._fields}
_RULE = Record({**_REQUIRED, **_OVERRIDES, "load": Quantity(("plain", "share"))}, required=tuple(_REQUIRED))

LAW = Law(_RULE, ageing, ("temperature", "load"), _warnings, has_lag=True)
