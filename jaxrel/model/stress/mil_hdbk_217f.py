"""Part models of MIL-HDBK-217F. Each gives failures per 1e6 h at an ambient temperature in C.

The handbook adds 273, not 273.15, and has its own Boltzmann constant; so do these. Keys that only scale the rate
have defaults, because they cancel when the model serves as a factor.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import TypedDict, Unpack

from jax import Array

from jaxrel.errors import ModelError
from jaxrel.model.schema import quantities
from jaxrel.model.schema.grammar import Parsed, Record, Rule, Schema, Whole, Word, join
from jaxrel.model.schema.quantities import POSITIVE, SHARE, TEMPERATURE, Number, Quantity
from jaxrel.model.stress.base import Environment, Law, Real, outside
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
_INSULATIONS: dict[int | str, tuple[float, ...]] = {
    130: (0.0018, 364, 8.7, 130),
    170: (0.00125, 398, 3.8, 170),
    "higher": (0.00159, 477, 8.4, 190),
}


class _SemiconductorKeys(TypedDict, total=False):
    voltage_ratio: Real
    quality: Real | str
    environment: str


def warming(xp: ModuleType, kelvins: Real, celsius: Real) -> Array:
    """Returns the temperature factor, which is 1 at 25 C.

    `kelvins` is the activation energy over Boltzmann's constant.
    """
    return xp.exp(kelvins * (1 / 298 - 1 / (celsius + 273)))


def _semiconductor(
    xp: ModuleType,
    power: float,
    floor: float,
    voltage_ratio: Real = 1.0,
    quality: Real | str = 1.0,
    environment: str = "GB",
) -> Array:
    """Returns π_S π_Q π_E. The factor π_S is `floor` up to a voltage ratio of 0.3, and above that a power of it."""
    pi_s = xp.where(voltage_ratio <= 0.3, floor, xp.maximum(voltage_ratio, 0.3) ** power)
    pi_q = _PI_Q[quality] if isinstance(quality, str) else quality
    return pi_s * pi_q * _PI_E["semiconductor"][environment]


def thyristor(xp: ModuleType, junction: Real, current: Real = 1.0, **keys: Unpack[_SemiconductorKeys]) -> Array:
    return 0.0022 * warming(xp, 3082, junction) * current**0.4 * _semiconductor(xp, 1.9, 0.1, **keys)


def diode(
    xp: ModuleType, junction: Real, kind: str = "general", contact: str = "bonded", **keys: Unpack[_SemiconductorKeys]
) -> Array:
    return _DIODES[kind] * warming(xp, 3091, junction) * _PI_C[contact] * _semiconductor(xp, 2.43, 0.054, **keys)


def microprocessor(
    xp: ModuleType,
    junction: Real,
    technology: str,
    package: str,
    pins: int,
    environment: str,
    bits: int = 8,
    complexity: Real | None = None,
    activation_energy: Real | None = None,
    in_production: Real = 2 * HOURS_A_YEAR,
    quality: Real = 1.0,
) -> Array:
    c1_of_8_bits, usual_energy = _TECHNOLOGIES[technology]
    c1 = c1_of_8_bits * bits / 8 if complexity is None else complexity
    size, power = _PACKAGES[package]
    c2 = size * pins**power
    energy = usual_energy if activation_energy is None else activation_energy
    pi_t = 0.1 * warming(xp, energy / BOLTZMANN, junction)
    years = in_production / HOURS_A_YEAR
    pi_l = xp.where(years >= 2, 1.0, 0.01 * xp.exp(5.35 - 0.35 * years))
    return (c1 * pi_t + c2 * _PI_E["circuit"][environment]) * quality * pi_l


def capacitor(
    xp: ModuleType,
    celsius: Real,
    dielectric: str,
    capacitance: Real = 1.0,
    voltage_ratio: Real = 1.0,
    quality: Real = 1.0,
    environment: str = "GB",
) -> Array:
    base, energy, power = _DIELECTRICS[dielectric]
    pi_v = (voltage_ratio / 0.6) ** power + 1
    pi_q_pi_e = quality * _PI_E["capacitor"][environment]
    return base * warming(xp, energy / BOLTZMANN, celsius) * capacitance**0.09 * pi_v * pi_q_pi_e


def winding(
    xp: ModuleType, hot_spot: Real, insulation: int | str, quality: Real = 1.0, environment: str = "GB"
) -> Array:
    base, reach, power, _ = _INSULATIONS[insulation]
    return base * xp.exp(((hot_spot + 273) / reach) ** power) * quality * _PI_E["transformer"][environment]


def winding_notice_2(xp: ModuleType, hot_spot: Real, quality: Real = 1.0, environment: str = "GB") -> Array:
    return 0.049 * warming(xp, 0.11 / BOLTZMANN, hot_spot) * quality * _PI_E["transformer"][environment]


def motor(xp: ModuleType, celsius: Array, period: Real) -> Array:
    """Returns the mean rate over `period` of a Weibull bearing and an exponential winding."""
    kelvin = celsius + 273
    per_bearing_life = 10 ** (2.534 - 2357 / kelvin) + 1 / (10 ** (20 - 4500 / kelvin) + 300)
    return 1e6 * (period**2 * per_bearing_life**3 + 10 ** (1.83 - 2357 / kelvin))


@dataclass(frozen=True)
class _Measured(Quantity):
    """A quantity in units that nothing else in the format has, such as amperes."""

    scales: Mapping[str, float] = field(default_factory=dict)

    def _unit(self, text: str, value: object, path: str) -> Unit:
        if (word := plain_text(text)) not in self.scales:
            raise ModelError(f"expected {self._wanted()}", path)
        return Unit(text, self.dimensions[0], self.scales[word])

    def _wanted(self) -> str:
        return f"a {self.dimensions[0]} in one of the units {', '.join(self.scales)}"


class _Quality(Rule):
    """A quality level by name, or the factor π_Q itself."""

    def read(self, value: object, path: str) -> str | int | Number:
        if isinstance(value, str) and value.strip()[:1].isalpha():
            return Word(tuple(_PI_Q)).read(value, path)
        return POSITIVE.read(value, path)

    def schema(self) -> Schema:
        return {"anyOf": [Word(tuple(_PI_Q)).schema(), POSITIVE.schema()]}


class _RateRecord(Record):
    """The keys of a part model under `failure`.

    Its normal form gains `unit_rate`, which the model's figure multiplies.
    """

    def read(self, value: object, path: str) -> dict[str, Parsed]:
        if isinstance(value, Mapping) and "reference" in value:
            message = "under 'failure' the model is the rate itself. 'reference' goes with a factor, under 'stress'"
            raise ModelError(message, join(path, "reference"))
        return {"unit_rate": quantities.RATE.read("1 /1e6 h", join(path, "unit_rate"))} | super().read(value, path)


@dataclass(frozen=True)
class PartModel:
    """One of the handbook's models. It serves as a failure rate, or as a stress factor relative to a reference."""

    rate: Callable[..., Array]
    keys: Mapping[str, Rule]  # A failure rate needs all of these, but for `optional` and `one_of`.
    shaping: tuple[str, ...]  # The keys that a factor needs, since they do not cancel in it.
    span: tuple[float, float]  # The range of temperatures inside the part, in C, for which the model holds.
    optional: tuple[str, ...] = ()
    one_of: tuple[str, ...] = ()
    rise_factor: float = 1.0

    def factor(
        self, around: Environment, /, reference: Real | None = None, rise: Real = 0.0, **keys: Real | str
    ) -> Array:
        """Returns the rate relative to that at `reference` or, without a reference, the failures per 1e6 h."""

        def at(kelvin: Real) -> Array:
            return self.rate(around.xp, kelvin - ZERO_CELSIUS + self.rise_factor * rise, **keys)

        return at(around.kelvin) if reference is None else at(around.kelvin) / at(reference)

    def warnings(
        self, around: Environment, /, reference: Real | None = None, rise: Real = 0.0, **keys: Parsed
    ) -> Iterator[str]:
        low = self.span[0]
        high = _INSULATIONS[keys["insulation"]][3] if "insulation" in keys else self.span[1]
        yield from outside("the part's temperature", around.celsius + self.rise_factor * rise, low, high, "C")
        if reference is not None:
            inside = reference - ZERO_CELSIUS + self.rise_factor * rise
            yield from outside("the part's temperature at the reference", inside, low, high, "C")
        elif "current" in keys:
            yield from outside("the rated current", keys["current"], 0.05, 175, "A")

    def as_factor(self) -> Law:
        def check(keys: Mapping[str, object], path: str) -> None:
            if "reference" not in keys:
                message = "a factor needs a 'reference' temperature. For the rate outright, put this under 'failure'"
                raise ModelError(message, path)

        fields = {**self.keys, "rise": quantities.TEMPERATURE_DIFFERENCE, "reference": TEMPERATURE}
        return Law(Record(fields, self.shaping, self.one_of, check), self.factor, warnings=self.warnings)

    def as_rate(self) -> Rule:
        required = [key for key in self.keys if key not in self.optional + self.one_of]
        return _RateRecord(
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
