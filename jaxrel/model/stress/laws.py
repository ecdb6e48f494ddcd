"""Stress laws: factors on the speed of ageing, as JAX functions of the environment."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import NotRequired, TypedDict, Unpack

from jax import Array

from jaxrel.errors import ModelError
from jaxrel.model.schema.grammar import ByShape, ListOf, Record, Row, Word, join
from jaxrel.model.schema.quantities import (
    PLAIN,
    POSITIVE,
    POSITIVE_TIME,
    TEMPERATURE,
    TEMPERATURE_DIFFERENCE,
    Number,
    Quantity,
)
from jaxrel.model.stress import cycles, mil_hdbk_217f, thermal_lag
from jaxrel.model.stress.base import BOLTZMANN, Environment, Law, Real, outside, power
from jaxrel.model.units import ZERO_CELSIUS

_COOLINGS = {"ONAN": (0.8, 0.8), "ONAF": (0.9, 0.8), "ODAF": (1.0, 1.0)}  # The exponents n and m.
_FC_MCR_KELVINS = {
    "thyristor": 1925.0,
    "control": 0.235 / mil_hdbk_217f.BOLTZMANN,
    "capacitor": 0.15 / mil_hdbk_217f.BOLTZMANN,
}


def arrhenius(around: Environment, activation_energy: Real, reference: Real, rise: Real = 0.0) -> Array:
    return around.xp.exp(activation_energy / BOLTZMANN * (1 / (reference + rise) - 1 / (around.kelvin + rise)))


def doubling(around: Environment, every: Array, reference: Array) -> Array:
    return around.xp.exp2((around.kelvin - reference) / every)


def table(around: Environment, value: tuple[tuple[Array, Array], ...]) -> Array:
    return around.xp.interp(around.kelvin, *around.xp.asarray(value).T)


def constant(around: Environment, value: Array) -> Array:
    return value


def power_law(around: Environment, exponent: Array) -> Array:
    return power(around.xp, abs(around["load"]), exponent)


def peck(
    around: Environment,
    reference: Array,
    reference_humidity: Array,
    exponent: Real = 2.7,
    activation_energy: Real = 0.79,
) -> Array:
    return (around["humidity"] / reference_humidity) ** exponent * arrhenius(around, activation_energy, reference)


def _peck_warnings(around: Environment, **keys: Real) -> Iterator[str]:
    yield from outside("the humidity", 100 * around["humidity"], 0, 100, "%")


class _OilKeys(TypedDict):
    top_oil_rise: Array
    hot_spot_rise: Array
    loss_ratio: Array
    cooling: str
    load: NotRequired[Array]
    reference: NotRequired[Array]
    reference_load: NotRequired[Array]


def _hot_spot(kelvin: Array, load: Array, keys: _OilKeys) -> Array:
    """Returns the hot spot in C, at a steady per-unit load. Power that flows backwards heats as much."""
    n, m = _COOLINGS[keys["cooling"]]
    ratio = keys["loss_ratio"]
    oil = keys["top_oil_rise"] * ((load**2 * ratio + 1) / (ratio + 1)) ** n
    return kelvin - ZERO_CELSIUS + oil + keys["hot_spot_rise"] * abs(load) ** (2 * m)


def _load(around: Environment, keys: _OilKeys) -> Array:
    return keys["load"] if "load" in keys else around["load"]


def oil_transformer(around: Environment, **keys: Unpack[_OilKeys]) -> Array:
    """Returns the ageing factor of IEEE C57.91.

    It is 1 at a hot spot of 110 C or, if a `reference` is given, at that temperature and load.
    """
    reference_spot: Real = 110.0
    if "reference" in keys:
        reference_spot = _hot_spot(keys["reference"], keys.get("reference_load", around.xp.ones(())), keys)
    return around.xp.exp(
        15000 / (reference_spot + 273) - 15000 / (_hot_spot(around.kelvin, _load(around, keys), keys) + 273)
    )


def _oil_warnings(around: Environment, **keys: Unpack[_OilKeys]) -> Iterator[str]:
    yield from outside("the per-unit load", abs(_load(around, keys)), 0, 2)
    yield from outside("the hot spot", _hot_spot(around.kelvin, _load(around, keys), keys), -50, 180, "C")


def _check_oil(keys: Mapping[str, object], path: str) -> None:
    if "reference_load" in keys and "reference" not in keys:
        raise ModelError("'reference_load' goes with a 'reference' temperature", join(path, "reference_load"))


def fc_mcr(around: Environment, part: str, reference: Array, rise: Real = 0.0, period: Real = 0.0) -> Array:
    """Returns the factor by eqs. 26 to 39 of Haghshenas and Hooshmand (2024), with their misprints mended."""
    xp = around.xp

    def at(kelvin: Array) -> Array:
        celsius = kelvin - ZERO_CELSIUS + (1.1 if part == "winding" else 1.0) * rise
        if part == "winding":
            return mil_hdbk_217f.winding(xp, celsius, "higher")
        if part == "cooling":
            return mil_hdbk_217f.motor(xp, celsius, period)
        if part == "insulation":  # 1 up to 90 C, and 2 at 100 C.
            return xp.exp(math.log(2) / (1 / 363 - 1 / 373) * (1 / 363 - 1 / (xp.maximum(celsius, 90.0) + 273)))
        return mil_hdbk_217f.warming(xp, _FC_MCR_KELVINS[part], celsius)

    return at(around.kelvin) / at(reference)


def _check_fc_mcr(keys: Mapping[str, object], path: str) -> None:
    if (keys["part"] == "cooling") != ("period" in keys):
        raise ModelError("'part: cooling' needs the pump's operating 'period', and no other part has one", path)


class _Table(ListOf):
    def read(self, value: object, path: str) -> list[list[Number]]:
        rows = super().read(value, path)
        for before, after in itertools.pairwise(rows):
            if before[0].base_value >= after[0].base_value:
                raise ModelError("the table's temperatures must rise from row to row", after[0].path)
        return rows


_ENERGY = Quantity(("energy",))
_PER_UNIT = Quantity(("plain", "share"))

LAWS: dict[str, Law] = {
    "arrhenius": Law(
        Record(
            {"activation_energy": _ENERGY, "reference": TEMPERATURE, "rise": TEMPERATURE_DIFFERENCE},
            required=("activation_energy", "reference"),
        ),
        arrhenius,
    ),
    "doubling": Law(
        Record(
            {"every": Quantity(("temperature difference",), above_low=True), "reference": TEMPERATURE},
            required=("every", "reference"),
        ),
        doubling,
    ),
    "table": Law(_Table(Row((TEMPERATURE, PLAIN), "[temperature, factor]")), table),
    "factor": Law(ByShape(PLAIN, functions=True), constant, ()),
    "power_law": Law(Record({"exponent": PLAIN}, required=("exponent",)), power_law, ("load",)),
    "coffin_manson": cycles.LAW,
    "peck": Law(
        Record(
            {
                "reference": TEMPERATURE,
                "reference_humidity": Quantity(("share",), high=1.0, above_low=True),
                "exponent": POSITIVE,
                "activation_energy": _ENERGY,
            },
            required=("reference", "reference_humidity"),
        ),
        peck,
        ("temperature", "humidity"),
        _peck_warnings,
    ),
    "oil_transformer": Law(
        Record(
            {
                "top_oil_rise": TEMPERATURE_DIFFERENCE,
                "hot_spot_rise": TEMPERATURE_DIFFERENCE,
                "loss_ratio": POSITIVE,
                "cooling": Word(tuple(_COOLINGS)),
                "load": _PER_UNIT,
                "reference": TEMPERATURE,
                "reference_load": _PER_UNIT,
            },
            required=("top_oil_rise", "hot_spot_rise", "loss_ratio", "cooling"),
            check=_check_oil,
        ),
        oil_transformer,
        ("temperature", "load"),
        _oil_warnings,
    ),
    "iec_60076_7": thermal_lag.LAW,
    "fc_mcr": Law(
        Record(
            {
                "part": Word(("thyristor", "winding", "cooling", "control", "insulation", "capacitor")),
                "reference": TEMPERATURE,
                "rise": TEMPERATURE_DIFFERENCE,
                "period": POSITIVE_TIME,
            },
            required=("part", "reference"),
            check=_check_fc_mcr,
        ),
        fc_mcr,
        warnings=lambda around, **keys: outside("the temperature", around.celsius, 25, 150, "C"),
    ),
    **{name: model.as_factor() for name, model in mil_hdbk_217f.MODELS.items()},
}
