"""A quantity that changes over time: each value holds for one step, from the mission's start, and the whole repeats."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxrel.errors import ModelError
from jaxrel.model.grammar import POSITIVE_TIME, Quantity, Record, Rule, Schema, Text, join


@dataclass(frozen=True, eq=False)
class Samples:
    """Values as they were read, in `unit`, one every `step` hours. `notes` tell what the reader had to mend."""

    values: np.ndarray
    unit: str
    step: float = 1.0
    notes: tuple[str, ...] = field(default=())

    def __repr__(self) -> str:
        digest = hashlib.sha256(np.ascontiguousarray(self.values, float).tobytes()).hexdigest()
        return f"Samples({digest}, {self.unit!r}, {self.step!r})"


@dataclass(frozen=True)
class Series(Rule):
    """`{file, column, unit}` or `{values, unit, step}`, and the keys in `extra`.

    Its normal form gains the key `samples`. For a file, whoever read the file has put that key in already.
    """

    quantity: Quantity
    extra: Mapping[str, Rule]

    def _record(self) -> Record:
        keys = {"file": Text(), "column": Text(), "unit": Text(), "values": _Values()}
        return Record({**keys, "step": replace(POSITIVE_TIME, structural=True), **self.extra}, (), ("file", "values"))

    def read(self, value: Any, path: str) -> dict[str, Any]:
        found = self._record().read({key: item for key, item in value.items() if key != "samples"}, path)
        if "values" in found:
            if "column" in found:
                raise ModelError("'column' goes with 'file'", join(path, "column"))
            samples = Samples(np.array(found["values"]), found.get("unit", ""))
        elif isinstance(value.get("samples"), Samples):
            samples = value["samples"]
        else:
            raise ModelError("a model that names files is opened with jaxrel.load, which also takes a mapping", path)
        if "step" in found:
            samples = replace(samples, step=found["step"].inner)
        for extreme in (samples.values.min(), samples.values.max()):
            self.quantity.read(f"{extreme} {samples.unit}".strip(), path)
        return found | {"samples": samples}

    def schema(self) -> Schema:
        return self._record().schema()


class _Values(Rule):
    def read(self, value: Any, path: str) -> list[float]:
        try:
            values = np.asarray(value, float)
        except (TypeError, ValueError):
            values = np.array([math.nan])
        if values.ndim != 1 or not values.size or not np.isfinite(values).all():
            raise ModelError("expected a list of finite numbers", path)
        return values.tolist()

    def schema(self) -> Schema:
        return {"type": "array", "items": {"type": "number"}, "minItems": 1}
