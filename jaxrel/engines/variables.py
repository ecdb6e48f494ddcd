"""The numbers of a model that a sweep, an uncertainty study or the optimiser varies."""

import contextlib
import itertools
import math
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrel.errors import Code, ModelError, code_of, suggest
from jaxrel.model.model import Model
from jaxrel.model.schema import paths
from jaxrel.model.schema.grammar import shown
from jaxrel.model.schema.quantities import Number
from jaxrel.model.schema.uncertain import kind_of
from jaxrel.model.units import PLAIN, Unit, parse_unit, split_quantity


class Variable(NamedTuple):
    path: str
    unit: Unit
    is_whole: bool = False

    def written(self, value: float) -> int | float | str:
        """Returns the value as `Model.edit` takes it."""
        if self.is_whole:
            return int(value)
        return f"{float(value)!r} {self.unit.text}" if self.unit.text else float(value)


def held(model: Model, path: str) -> Number | int | None:
    """Returns the number at `path`, which may be a whole number or come from a type."""
    with contextlib.suppress(ModelError):
        return model.number(path)
    with contextlib.suppress(ModelError):
        if type(leaf := paths.value_at(model.form.document, path)) is int and path != "jaxrel":
            return leaf
    return None


def matching(pattern: str, candidates: Collection[str]) -> list[str]:
    """Returns the paths that fit a pattern, in which `*` stands for any one name."""
    if not isinstance(pattern, str):
        raise ModelError(f"expected a path such as 'maintenance.*.every', not {shown(pattern)}")
    expression = re.compile("[^.]*".join(map(re.escape, pattern.split("*"))))
    if not (fitting := [path for path in candidates if expression.fullmatch(path)]):
        raise ModelError(f"no number that can be varied has such a path. {suggest(pattern, candidates)}", pattern)
    return fitting


def read(model: Model, path: str, given: Sequence[Any]) -> tuple[Variable, np.ndarray]:
    """Returns the variable, and the values in its unit. That is the model's own unit there, if it is of that kind."""
    if not isinstance(path, str):
        raise ModelError(f"expected a path such as 'types.pump.failure', not {shown(path)}")
    amounts, texts = zip(*(_split(value, path) for value in given), strict=True)
    units = {text: parse_unit(text) for text in texts}
    number, first = held(model, path), units[texts[0]]
    if number is None or (texts[0] and not (isinstance(number, Number) and first and _converts(first, number.unit))):
        try:
            number = held(model.edit({path: given[0]}), path)
        except ModelError as error:
            if number is None and code_of(error.message) is Code.UNKNOWN_KEY:
                model.number(path)  # Raises, with the nearest paths.
            raise
        if number is None:
            raise ModelError("only numbers can be varied. 'jaxrel compare' sets other changes side by side", path)
    unit, values = number.unit if isinstance(number, Number) else PLAIN, np.array(amounts, float)
    for text, written_unit in units.items():
        if text and text != unit.text:
            if written_unit is None or not _converts(written_unit, unit):
                raise ModelError(f"the unit '{text}' does not convert into '{unit.text}'. Use one kind of unit", path)
            shift = 0.0 if unit.dimension == "temperature difference" else written_unit.shift
            chosen = np.array(texts) == text
            # Rounded, so that 300.15 K is 27 C and not 26.999999999999977.
            converted = (values[chosen] * written_unit.scale + shift - unit.shift) / unit.scale
            values[chosen] = [float(f"{x:.13g}") for x in converted]
    if not np.isfinite(values).all():
        raise ModelError("every value must be a finite number", path)
    if isinstance(number, int) and (broken := values[values != values.round()]).size:
        raise ModelError(f"expected whole numbers, not {broken[0]:g}", path)
    return Variable(path, unit, isinstance(number, int)), values


def _converts(given: Unit, wanted: Unit) -> bool:
    return kind_of(given.dimension) == kind_of(wanted.dimension) and (wanted.dimension != "process" or given == wanted)


def _split(value: Any, path: str) -> tuple[float, str]:
    if isinstance(value, str) and (pair := split_quantity(value)):
        return pair
    if not isinstance(value, str | bool | np.bool_) and not np.ndim(value):
        with contextlib.suppress(TypeError, OverflowError):
            return float(value), ""
    raise ModelError(f"expected a number, not {shown(value)}. 'jaxrel compare' sets other changes side by side", path)


def at(model: Model, variables: Sequence[Variable], values: Sequence[float] | np.ndarray) -> Model:
    """Returns the model with these values, which are checked as a file's are."""
    return model.edit({each.path: each.written(value) for each, value in zip(variables, values, strict=True)})


def current(model: Model, variable: Variable) -> float | None:
    """Returns the model's own value, if it has one in the variable's unit."""
    number = held(model, variable.path)
    if not isinstance(number, Number):
        return number
    if number.unit != variable.unit:
        return None
    return float(model.values[model.form.indices[number.path]] if number.is_parameter else number.value)


def check_ranges(model: Model, ranges: Mapping[Variable, tuple[float, float]]) -> None:
    """Raises if the model is not valid all through these ranges, since a traced number is not checked.

    Besides each number's own range there are rules between numbers: 'low' is below 'high', a table's points rise, and
    the parts of a common cause share a rate. These are linear, so it is enough to try corners.
    """
    variables, count = list(ranges), len(ranges)
    corners = set(itertools.product((0, 1), repeat=count)) if count <= 2 else {(0,) * count, (1,) * count}
    steps = [each.path.split(".") for each in variables]
    corners |= {tuple(int(keys[-1] in raised) for keys in steps) for raised in (("low",), ("low", "mode"))}
    for parity in (0, 1):
        raised = ("table" in keys and keys[-2].isdecimal() and int(keys[-2]) % 2 == parity for keys in steps)
        corners.add(tuple(map(int, raised)))
    for corner in sorted(corners):
        at(model, variables, [ranges[each][end] for each, end in zip(variables, corner, strict=True)])
    if model.system.common_causes and count > 2:
        # At a different share of each range, so that two rates with the same range differ.
        inside = [low + (high - low) * (n + 1) / (count + 1) for n, (low, high) in enumerate(ranges.values())]
        at(model, variables, [math.floor(x) if v.is_whole else x for v, x in zip(variables, inside, strict=True)])
