"""A quantity that changes over time: each value holds for one step, from the mission's start, and the whole repeats."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.errors import ModelError
from jaxrel.model.schema.grammar import NAMES_FILES, Parsed, Record, Rule, Schema, Text, Whole, is_traced, join
from jaxrel.model.schema.quantities import POSITIVE_TIME, Quantity
from jaxrel.model.units import parse_unit


@dataclass(frozen=True, eq=False)
class Samples:
    """Values as they were read, in `unit`, one every `step` hours. `notes` tell what the reader had to mend."""

    values: np.ndarray
    unit: str
    step: float = 1.0
    notes: tuple[str, ...] = ()
    request: object = None  # What the reader was asked for, so that it need not read again after an edit elsewhere.
    traced_at: str = ""  # Its key in `Model.series`, if JAX traced the values. They are then NaN here.

    @property
    def base_value(self) -> np.ndarray:
        unit = parse_unit(self.unit)
        assert unit is not None
        return self.values * unit.scale + unit.shift

    def __repr__(self) -> str:
        digest = self.traced_at or hashlib.sha256(np.ascontiguousarray(self.values, float).tobytes()).hexdigest()
        return f"Samples({digest}, {self.unit!r}, {self.step!r})"


@dataclass(frozen=True)
class Series(Rule):
    """A series, written as `{file, sheet, column, skip, unit}` or `{values, unit, step}`, with the keys in `extra`.

    Its normal form gains the key `samples`. For a file, whoever read the file has put that key in already.
    Values that JAX traces become one `Number`, which holds the whole array.
    """

    quantity: Quantity
    extra: Mapping[str, Rule]

    @property
    def usual_unit(self) -> str:
        return {"temperature": "C", "share": "%"}.get(self.quantity.dimensions[0], "MW")

    def _record(self) -> Record:
        keys: dict[str, Rule] = {"file": Text(), "sheet": Text(), "column": Text(), "skip": Whole(0), "unit": Text()}
        keys |= {"values": _Values()}
        return Record({**keys, "step": replace(POSITIVE_TIME, structural=True), **self.extra}, (), ("file", "values"))

    def read(self, value: Parsed, path: str) -> dict[str, Parsed]:
        checked = self._record().read({key: item for key, item in value.items() if key != "samples"}, path)
        if "values" in checked:
            for key in checked.keys() & {"column", "sheet", "skip"}:
                raise ModelError(f"'{key}' goes with 'file'", join(path, key))
            samples = _samples(checked["values"], checked.get("unit", ""), join(path, "values"))
        elif isinstance(value.get("samples"), Samples):
            samples = value["samples"]
        else:
            raise ModelError(NAMES_FILES, path)
        if "step" in checked:
            samples = replace(samples, step=checked["step"].base_value)
        if "peak" in checked:
            if samples.values.max() <= 0:
                raise ModelError("the series is never above 0, so it cannot be scaled to a peak", join(path, "peak"))
            samples = replace(samples, unit=checked["peak"].unit.text)  # Only its shape counts.
        if not samples.unit and "plain" not in self.quantity.dimensions:
            raise ModelError(f"the series has no unit. Add one, as in 'unit: {self.usual_unit}'", path)
        if samples.traced_at:
            first = self.quantity.read((checked["values"][0], samples.unit), path)
            checked["values"] = replace(first, value=checked["values"], path=samples.traced_at, is_parameter=False)
        else:
            for extreme in (samples.values.min(), samples.values.max()):
                self.quantity.read(f"{extreme} {samples.unit}".strip(), path)
        if "offset" in self.extra:
            # The offset is a parameter even if it is not written, so that "two degrees warmer" always has a derivative.
            zero = self.extra["offset"].read(f"0 {samples.unit}", join(path, "offset"))
            checked.setdefault("offset", zero)
            kinds = {checked["offset"].unit.dimension, zero.unit.dimension}
            if len(kinds) > 1 and kinds != {"plain", "share"}:
                raise ModelError(f"its unit does not fit a series in '{samples.unit}'", join(path, "offset"))
        return checked | {"samples": samples}

    def schema(self) -> Schema:
        return self._record().schema()


@dataclass(frozen=True)
class Output(Rule):
    """A series of its own, or a curve of a quantity of the environment."""

    series: Series
    curve: Record

    def read(self, value: object, path: str) -> dict[str, Parsed]:
        if not isinstance(value, Mapping):
            raise ModelError("expected a series like {file: sun.csv}, or a curve like {of: wind, curve: [...]}", path)
        is_curve = not value.keys().isdisjoint(self.curve.fields)
        return (self.curve if is_curve else self.series).read(value, path)

    def schema(self) -> Schema:
        return {"anyOf": [self.series.schema(), self.curve.schema()]}


def in_place_of_file(series: object, path: str) -> dict[str, str | None]:
    """Returns the changes that let the series at `path` take `values`, in the unit and the step of its file."""
    if not isinstance(series, Mapping) or "file" not in series:
        return {}
    samples = series["samples"]
    changes: dict[str, str | None] = {key: None for key in ("file", "sheet", "column", "skip") if key in series}
    changes["step"] = f"{float(samples.step)!r} h"
    if samples.unit:
        changes["unit"] = samples.unit
    return {join(path, key): change for key, change in changes.items()}


def _samples(values: list[float] | Array, unit: str, path: str) -> Samples:
    if isinstance(values, list):
        return Samples(np.array(values), unit)
    return Samples(np.full(len(values), math.nan), unit, traced_at=path)


class _Values(Rule):
    def read(self, value: object, path: str) -> list[float] | Array:
        """Returns a list, or an array if JAX traces any of the values."""
        try:
            values = jnp.asarray(value, float) if is_traced(value) else np.asarray(value, float)
        except (TypeError, ValueError, OverflowError):
            values = np.array([math.nan])
        is_known = isinstance(values, np.ndarray)
        if values.ndim != 1 or not values.size or (is_known and not np.isfinite(values).all()):
            raise ModelError("expected a list of finite numbers", path)
        return values.tolist() if isinstance(values, np.ndarray) else values

    def schema(self) -> Schema:
        return {"type": "array", "items": {"type": "number"}, "minItems": 1}
