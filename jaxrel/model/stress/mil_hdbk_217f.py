"""Part models of MIL-HDBK-217F. Each gives failures per 1e6 h at an ambient temperature in C.

The handbook adds 273, not 273.15, and has its own Boltzmann constant; so do these. Keys that only scale the rate
have defaults, because they cancel when the model serves as a factor.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from jaxrel.errors import ModelError
from jaxrel.model.schema import quantities
from jaxrel.model.schema.grammar import Record, Rule, Schema, Whole, Word, join
from jaxrel.model.schema.quantities import POSITIVE, SHARE, TEMPERATURE, Quantity
from jaxrel.model.stress.base import Environment, Law, outside
from jaxrel.model.units import HOURS_A_YEAR, ZERO_CELSIUS, Unit, plain_text

BOLTZMANN = 8.617e-5  # eV/K

_SETTINGS = ("GB", "GF", "GM", "NS", "NU", "AIC", "AIF", "AUC", "AUF", "ARW", "SF", "MF", "ML", "CL")
_PI_E = {
    family: dict(zip(_SETTINGS, factors, strict=True))
    for family, factors in {
        "circuit": (0.5, 2, 4, 4, 6, 4, 5, 5, 8, 8, 0.5, 5, 12, 220),
        "semiconductor": (1, 6, 9, 9, 19, 13, 29, 20, 43, 24, 0.5, 14, 32, 320),
        "capacitor": (1, 10, 20, 7, 15, 12, 15, 25, 30, 40, 0.5, 20, 50, 570),
        "transformer": (1, 6, 12, 5, 16, 6, 8, 7, 9, 24, 0.5, 13, 34, 610),
    }.items()
}
_PI_Q = {"JANTXV": 0.7, "JANTX": 1.0, "JAN": 2.4, "lower": 5.5, "plastic": 8.0}
_DIODES = {"general": 0.0038, "rectifier": 0.0030}
_PI_C = {"bonded": 1.0, "non-bonded": 2.0, "spring-loaded": 2.0}  # By a diode's contacts.
_TECHNOLOGIES = {"MOS": (0.14, 0.35), "bipolar": (0.06, 0.4)}  # C1 for 8 bits, and eV.
_PACKAGES = {"hermetic": (2.8e-4, 1.08), "glass": (9.0e-5, 1.51), "non-hermetic": (3.6e-4, 1.08)}
_DIELECTRICS = {"paper": (0.00037, 0.15, 5), "film": (0.00051, 0.15, 5), "mica": (0.00076, 0.35, 10)}
# A, N and G of the 1991 edition, and the hottest spot that the class allows.
_INSULATIONS: dict[Any, tuple[float, ...]] = {
    130: (0.0018, 364, 8.7, 130),
    170: (0.00125, 398, 3.8, 170),
    "higher": (0.00159, 477, 8.4, 190),
}


def warming(xp: Any, kelvins: Any, celsius: Any) -> Any:
    """The temperature factor, 1 at 25 C. `kelvins` is the activation energy over k."""
    return xp.exp(kelvins * (1 / 298 - 1 / (celsius + 273)))


def _semiconductor(xp: Any, keys: Mapping[str, Any], power: float, floor: float) -> Any:
    ratio, quality = keys.get("voltage_ratio", 1.0), keys.get("quality", 1.0)
    pi_s = xp.where(ratio <= 0.3, floor, xp.maximum(ratio, 0.3) ** power)
    pi_q = _PI_Q[quality] if isinstance(quality, str) else quality
    return pi_s * pi_q * _PI_E["semiconductor"][keys.get("environment", "GB")]


def thyristor(xp: Any, junction: Any, current: Any = 1.0, **keys: Any) -> Any:
    return 0.0022 * warming(xp, 3082, junction) * current**0.4 * _semiconductor(xp, keys, 1.9, 0.1)


def diode(xp: Any, junction: Any, kind: str = "general", contact: str = "bonded", **keys: Any) -> Any:
    return _DIODES[kind] * warming(xp, 3091, junction) * _PI_C[contact] * _semiconductor(xp, keys, 2.43, 0.054)


def microprocessor(xp: Any, junction: Any, technology: str, package: str, pins: int, **keys: Any) -> Any:
    (die, energy), (size, power) = _TECHNOLOGIES[technology], _PACKAGES[package]
    die = keys["complexity"] if "complexity" in keys else die * keys["bits"] / 8
    pi_t = 0.1 * warming(xp, keys.get("activation_energy", energy) / BOLTZMANN, junction)
    years = keys.get("in_production", 2 * HOURS_A_YEAR) / HOURS_A_YEAR
    pi_l = xp.where(years >= 2, 1.0, 0.01 * xp.exp(5.35 - 0.35 * years))
    return (die * pi_t + size * pins**power * _PI_E["circuit"][keys["environment"]]) * keys.get("quality", 1.0) * pi_l


def capacitor(xp: Any, celsius: Any, dielectric: str, capacitance: Any = 1.0, **keys: Any) -> Any:
    base, energy, power = _DIELECTRICS[dielectric]
    pi_v = (keys.get("voltage_ratio", 1.0) / 0.6) ** power + 1
    rest = keys.get("quality", 1.0) * _PI_E["capacitor"][keys.get("environment", "GB")]
    return base * warming(xp, energy / BOLTZMANN, celsius) * capacitance**0.09 * pi_v * rest


def winding(xp: Any, hot_spot: Any, insulation: Any, quality: Any = 1.0, environment: str = "GB") -> Any:
    base, reach, power, _ = _INSULATIONS[insulation]
    return base * xp.exp(((hot_spot + 273) / reach) ** power) * quality * _PI_E["transformer"][environment]


def winding_notice_2(xp: Any, hot_spot: Any, quality: Any = 1.0, environment: str = "GB") -> Any:
    return 0.049 * warming(xp, 0.11 / BOLTZMANN, hot_spot) * quality * _PI_E["transformer"][environment]


def motor(xp: Any, celsius: Any, period: Any) -> Any:
    """The average over `period` of a Weibull bearing and an exponential winding."""
    kelvin = celsius + 273
    per_bearing_life = 10 ** (2.534 - 2357 / kelvin) + 1 / (10 ** (20 - 4500 / kelvin) + 300)
    return 1e6 * (period**2 * per_bearing_life**3 + 10 ** (1.83 - 2357 / kelvin))


@dataclass(frozen=True)
class _Measured(Quantity):
    """In units that nothing else in the format has."""

    scales: Mapping[str, float] = field(default_factory=dict)

    def _unit(self, text: str, value: Any, path: str) -> Unit:
        if (word := plain_text(text)) not in self.scales:
            raise ModelError(f"expected {self._wanted()}", path)
        return Unit(text, self.dimensions[0], self.scales[word])

    def _wanted(self) -> str:
        return f"a {self.dimensions[0]} in one of the units {', '.join(self.scales)}"


class _Quality(Rule):
    """A level by name, or π_Q itself."""

    def read(self, value: Any, path: str) -> Any:
        if isinstance(value, str) and value.strip()[:1].isalpha():
            return Word(tuple(_PI_Q)).read(value, path)
        return POSITIVE.read(value, path)

    def schema(self) -> Schema:
        return {"anyOf": [Word(tuple(_PI_Q)).schema(), POSITIVE.schema()]}


class _Outright(Record):
    """Its normal form gains `unit_rate`, which the model's figure multiplies."""

    def read(self, value: Any, path: str) -> dict[str, Any]:
        if isinstance(value, Mapping) and "reference" in value:
            message = "under 'failure' the model is the rate itself. 'reference' goes with a factor, under 'stress'"
            raise ModelError(message, join(path, "reference"))
        return {"unit_rate": quantities.RATE.read("1 /1e6 h", join(path, "unit_rate"))} | super().read(value, path)


@dataclass(frozen=True)
class PartModel:
    rate: Callable[..., Any]
    keys: Mapping[str, Rule]  # All are needed for a rate outright, but for `optional` and `one_of`.
    shaping: tuple[str, ...]  # Those that do not cancel in a factor.
    span: tuple[float, float]  # Of the temperature inside the part.
    optional: tuple[str, ...] = ()
    one_of: tuple[str, ...] = ()
    rise_factor: float = 1.0

    def factor(self, around: Environment, /, reference: Any = None, rise: Any = 0.0, **keys: Any) -> Any:
        """Relative to `reference`; without one, the failures per 1e6 h."""

        def at(kelvin: Any) -> Any:
            return self.rate(around.xp, kelvin - ZERO_CELSIUS + self.rise_factor * rise, **keys)

        return at(around.kelvin) if reference is None else at(around.kelvin) / at(reference)

    def warnings(self, around: Environment, /, reference: Any = None, rise: Any = 0.0, **keys: Any) -> Iterator[str]:
        low, high = self.span[0], _INSULATIONS[keys["insulation"]][3] if "insulation" in keys else self.span[1]
        yield from outside("the part's temperature", around.celsius + self.rise_factor * rise, low, high, "C")
        if reference is not None:
            inside = reference - ZERO_CELSIUS + self.rise_factor * rise
            yield from outside("the part's temperature at the reference", inside, low, high, "C")
        elif "current" in keys:
            yield from outside("the rated current", keys["current"], 0.05, 175, "A")

    def as_factor(self) -> Law:
        def check(keys: dict[str, Any], path: str) -> None:
            if "reference" not in keys:
                message = "a factor needs a 'reference' temperature. For the rate outright, put this under 'failure'"
                raise ModelError(message, path)

        fields = {**self.keys, "rise": quantities.TEMPERATURE_DIFFERENCE, "reference": TEMPERATURE}
        return Law(Record(fields, self.shaping, self.one_of, check), self.factor, warnings=self.warnings)

    def as_rate(self) -> Rule:
        required = [key for key in self.keys if key not in self.optional + self.one_of]
        return _Outright(
            {**self.keys, "rise": quantities.TEMPERATURE_DIFFERENCE, "unit_rate": quantities.RATE},
            required,
            self.one_of,
        )


_CURRENT = _Measured(("current",), above_low=True, scales={"mA": 1e-3, "A": 1.0, "kA": 1e3})
_CAPACITANCE = _Measured(
    ("capacitance",), above_low=True, scales={"pF": 1e-6, "nF": 1e-3, "uF": 1.0, "μF": 1.0, "mF": 1e3}
)
_USE: dict[str, Rule] = {"quality": POSITIVE, "environment": Word(_SETTINGS)}
_SEMICONDUCTOR = {"voltage_ratio": SHARE, **_USE, "quality": _Quality()}

MODELS = {
    "thyristor": PartModel(thyristor, {"current": _CURRENT, **_SEMICONDUCTOR}, (), (25, 175)),
    "diode": PartModel(
        diode,
        {"kind": Word(tuple(_DIODES)), "contact": Word(tuple(_PI_C)), **_SEMICONDUCTOR},
        (),
        (25, 175),
        optional=("contact",),
    ),
    "microprocessor": PartModel(
        microprocessor,
        {
            "technology": Word(tuple(_TECHNOLOGIES)),
            "bits": Word((8, 16, 32)),
            "complexity": POSITIVE,
            "package": Word(tuple(_PACKAGES)),
            "pins": Whole(),
            "activation_energy": Quantity(("energy",)),
            "in_production": quantities.TIME,
            **_USE,
        },
        ("technology", "package", "pins", "environment"),
        (25, 175),
        optional=("activation_energy", "in_production"),
        one_of=("bits", "complexity"),
    ),
    "capacitor": PartModel(
        capacitor,
        {"dielectric": Word(tuple(_DIELECTRICS)), "capacitance": _CAPACITANCE, "voltage_ratio": SHARE, **_USE},
        ("dielectric",),
        (20, 150),
    ),
    "winding": PartModel(
        winding, {"insulation": Word(tuple(_INSULATIONS)), **_USE}, ("insulation",), (30, 190), rise_factor=1.1
    ),
    "winding_notice_2": PartModel(winding_notice_2, _USE, (), (20, 190), rise_factor=1.1),
    "motor": PartModel(motor, {"period": quantities.POSITIVE_TIME}, ("period",), (0, 140)),
}
