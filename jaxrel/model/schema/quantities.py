"""Numbers with units: the rule that reads one, and the kinds that the format uses."""

import math
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxrel.errors import ModelError, with_article
from jaxrel.model.schema.grammar import Rule, Schema, is_traced, shown
from jaxrel.model.units import EXAMPLES, Unit, parse_unit, power_of, split_quantity


@dataclass(frozen=True)
class Number:
    """A number of the document. A parameter flows through JAX; any other number shapes the structure."""

    value: Any  # A float, a tracer, or the array of a series that JAX traces.
    unit: Unit
    path: str
    is_parameter: bool
    low: float = -math.inf
    high: float = math.inf
    above_low: bool = False  # Whether `low` itself is out of range.

    @property
    def base_value(self) -> float:
        """The value in base units, such as hours and kelvin. It is NaN when traced, so that checks of its size pass."""
        return math.nan if is_traced(self.value) else self.value * self.unit.scale + self.unit.shift


@dataclass(frozen=True)
class Quantity(Rule):
    """A number with a unit of one of `dimensions`, whose value in base units lies between `low` and `high`.

    A structural number is never a parameter. All values are structural if `structural` is set. Otherwise only the
    values `structural_at` are, because another method of solving applies there.
    """

    dimensions: tuple[str, ...]
    low: float = 0.0
    high: float = math.inf
    above_low: bool = False
    structural: bool = False
    structural_at: tuple[float, ...] = ()
    wanted: str = ""  # What a message asks for, where the dimensions' own examples would mislead.

    def read(self, value: object, path: str) -> Number:
        amount, text = self._split(value, path)
        number = Number(amount, self._unit(text, value, path), path, True, self.low, self.high, self.above_low)
        if is_traced(amount):
            if self.structural:
                raise ModelError("this number shapes the model's structure, so JAX cannot trace it", path)
            return number
        base_value = number.base_value
        if not math.isfinite(base_value):
            raise ModelError(f"{shown(value)} is not a finite number", path)
        if base_value < self.low or (self.above_low and base_value == self.low) or base_value > self.high:
            raise ModelError(f"{shown(value)} is out of range: it must be {self._range(number.unit)}", path)
        return replace(number, is_parameter=not self.structural and base_value not in self.structural_at)

    def _split(self, value: object, path: str) -> tuple[float | jax.Array, str]:
        """Returns the number and the text of its unit."""
        if isinstance(value, str) and (pair := split_quantity(value)):
            return pair
        amount = value
        text = ""
        if isinstance(value, tuple) and len(value) == 2 and isinstance(value[1], str):
            amount, text = value
        if isinstance(amount, bool) or not isinstance(amount, int | float | np.number | np.ndarray | jax.Array):
            raise ModelError(f"expected {self._wanted()}, not {shown(value)}", path)
        if np.ndim(amount):
            raise ModelError("expected one number, not an array. Use jax.vmap or jaxrel.sweep for many", path)
        if isinstance(amount, int) and abs(amount) > 1e300:
            raise ModelError("the number is too large", path)
        return amount if isinstance(amount, jax.Array) and is_traced(amount) else float(amount), text

    def _unit(self, text: str, value: object, path: str) -> Unit:
        unit = parse_unit(text)
        if unit and unit.dimension == "temperature" and "temperature difference" in self.dimensions:
            return replace(unit, dimension="temperature difference", shift=0.0)
        if unit and unit.dimension in self.dimensions:
            return unit
        if not text:
            raise ModelError(f"{shown(value)} has no unit. Write {self._wanted()}", path)
        if text[0] == ",":
            raise ModelError(f"{shown(value)} is ambiguous. Write a decimal point and no thousands separator", path)
        raise ModelError(f"the unit '{text}' does not fit here. Write {self._wanted()}", path)

    def _wanted(self) -> str:
        kinds = (f"{with_article(name)} like " * (name != "plain") + EXAMPLES[name] for name in self.dimensions)
        return self.wanted or " or ".join(kinds)

    def _range(self, unit: Unit) -> str:
        low, high = (f"{(end - unit.shift) / unit.scale:g} {unit.text}".strip() for end in (self.low, self.high))
        upper = f" and at most {high}" if self.high < math.inf else ""
        return f"{'above' if self.above_low else 'at least'} {low}{upper}"

    def schema(self) -> Schema:
        text: Schema = {"type": "string", "pattern": r"^\s*[-+]?[.\d]", "description": self._wanted()}
        if "plain" not in self.dimensions:
            return text
        bounds = {"exclusiveMinimum" if self.above_low else "minimum": self.low, "maximum": self.high}
        return {"anyOf": [{"type": "number"} | {k: v for k, v in bounds.items() if math.isfinite(v)}, text]}


class Stored(Quantity):
    """An energy, held in MWh, or an amount of what a process carries."""

    def _unit(self, text: str, value: object, path: str) -> Unit:
        unit = super()._unit(text, value, path)
        return replace(unit, scale=power.scale) if (power := power_of(unit)) else unit


TIME = Quantity(("time",))
POSITIVE_TIME = Quantity(("time",), above_low=True)
RATE = Quantity(("rate",))
SHARE = Quantity(("plain", "share"), high=1.0)
PLAIN = Quantity(("plain",))
POSITIVE = Quantity(("plain",), above_low=True)
TEMPERATURE = Quantity(("temperature",), above_low=True)
TEMPERATURE_DIFFERENCE = Quantity(("temperature difference",))
