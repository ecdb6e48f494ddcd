"""The numbers of a model that a sweep, an uncertainty study or the optimiser varies."""

import contextlib
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrel.errors import ModelError
from jaxrel.model.model import Model
from jaxrel.model.schema import paths
from jaxrel.model.schema.grammar import Number, shown
from jaxrel.model.schema.uncertain import kind_of
from jaxrel.model.units import PLAIN, Unit, parse_unit, split_quantity


class Variable(NamedTuple):
    path: str
    unit: Unit
    is_whole: bool = False

    def written(self, value: float) -> Any:
        """As `Model.edit` takes it."""
        if self.is_whole:
            return int(value)
        return f"{float(value)!r} {self.unit.text}" if self.unit.text else float(value)


def held(model: Model, path: str) -> Number | int | None:
    """The number at `path`, be it a whole one or a type's."""
    with contextlib.suppress(ModelError):
        return model.number(path)
    with contextlib.suppress(ModelError):
        if type(found := paths.value_at(model.form.document, path)) is int and path != "jaxrel":
            return found
    return None


def read(model: Model, path: str, given: Sequence[Any]) -> tuple[Variable, np.ndarray]:
    """The variable, and the values in its unit: the model's own at that path, where it has one of the same kind."""
    if not isinstance(path, str):
        raise ModelError(f"expected a path such as 'types.pump.failure', not {shown(path)}")
    amounts, texts = zip(*(_split(value, path) for value in given), strict=True)
    units = {text: parse_unit(text) for text in texts}
    found, first = held(model, path), units[texts[0]]
    if found is None or (texts[0] and not (isinstance(found, Number) and first and _converts(first, found.unit))):
        try:
            found = held(model.edit({path: given[0]}), path)
        except ModelError as error:
            if found is None and "unknown key" in error.message:
                model.number(path)  # Raises, with the nearest paths.
            raise
        if found is None:
            raise ModelError("only numbers can be varied. 'jaxrel compare' sets other changes side by side", path)
    unit, values = found.unit if isinstance(found, Number) else PLAIN, np.array(amounts, float)
    for text, own in units.items():
        if text and text != unit.text:
            if own is None or not _converts(own, unit):
                raise ModelError(f"the unit '{text}' does not convert into '{unit.text}'. Use one kind of unit", path)
            shift = 0.0 if unit.dimension == "temperature difference" else own.shift
            chosen = np.array(texts) == text
            # Rounded, so that 300.15 K is 27 C and not 26.999999999999977.
            values[chosen] = [
                float(f"{x:.13g}") for x in (values[chosen] * own.scale + shift - unit.shift) / unit.scale
            ]
    if not np.isfinite(values).all():
        raise ModelError("every value must be a finite number", path)
    if isinstance(found, int) and (broken := values[values != values.round()]).size:
        raise ModelError(f"expected whole numbers, not {broken[0]:g}", path)
    return Variable(path, unit, isinstance(found, int)), values


def _converts(given: Unit, own: Unit) -> bool:
    return kind_of(given.dimension) == kind_of(own.dimension) and (own.dimension != "process" or given == own)


def _split(value: Any, path: str) -> tuple[float, str]:
    if isinstance(value, str) and (pair := split_quantity(value)):
        return pair
    if not isinstance(value, str | bool | np.bool_) and not np.ndim(value):
        with contextlib.suppress(TypeError, OverflowError):
            return float(value), ""
    raise ModelError(f"expected a number, not {shown(value)}. 'jaxrel compare' sets other changes side by side", path)


def at(model: Model, variables: Sequence[Variable], values: Sequence[float] | np.ndarray) -> Model:
    """The model with these values, checked as a file's are."""
    return model.edit({each.path: each.written(value) for each, value in zip(variables, values, strict=True)})


def current(model: Model, variable: Variable) -> float | None:
    """The model's own value, if it has one in the variable's unit."""
    found = held(model, variable.path)
    if not isinstance(found, Number):
        return found
    if found.unit != variable.unit:
        return None
    return float(model.values[model.form.places[found.path]] if found.is_parameter else found.value)


def check_ranges(model: Model, ranges: Mapping[Variable, tuple[float, float]]) -> None:
    """Raises if the model is not valid all through these ranges, since a traced number is not checked.

    Besides each number's own range there are rules between numbers: 'low' is below 'high', a table's points rise, and
    the parts of a common cause share a rate. These are linear, so it is enough to try corners.
    """
    variables, count = list(ranges), len(ranges)
    corners = set(itertools.product((0, 1), repeat=count)) if count <= 2 else {(0,) * count, (1,) * count}
    steps = [each.path.split(".") for each in variables]
    corners |= {tuple(int(own[-1] in raised) for own in steps) for raised in (("low",), ("low", "mode"))}
    for parity in (0, 1):
        corners.add(tuple(int("table" in own and own[-2].isdecimal() and int(own[-2]) % 2 == parity) for own in steps))
    for corner in sorted(corners):
        at(model, variables, [ranges[each][end] for each, end in zip(variables, corner, strict=True)])
    if model.system.common_causes and count > 2:
        # At a different share of each range, so that two rates with the same range differ.
        inside = [low + (high - low) * (n + 1) / (count + 1) for n, (low, high) in enumerate(ranges.values())]
        at(model, variables, [math.floor(x) if v.is_whole else x for v, x in zip(variables, inside, strict=True)])
