"""Open-PSA's expressions as formulas. A deviate becomes its mean, and an entry under `uncertainty`."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jaxrel.formats.openpsa.names import Names, contents, unsupported
from jaxrel.formats.openpsa.scram import WHOLE_MOD, shown, whole_mod
from jaxrel.formats.openpsa.xml_text import MAX_DEPTH, Element
from jaxrel.model.formula_values import OPERATORS

Formula = str | float | Mapping[str, "Formula | Sequence[Formula]"]  # As a model file writes one.

_RENAMED = {"df": "ne", "leq": "le", "geq": "ge", "ite": "if"}
_OPERATORS = {name: name for name in OPERATORS if name not in _RENAMED.values()} | _RENAMED
# Each law's name in the model, and its arguments by their number.
_LAWS: dict[str, tuple[str, list[tuple[str, ...]]]] = {
    "exponential": ("exponential", [("rate", "time")]),
    "GLM": ("glm", [("initial", "rate", "repair_rate", "time")]),
    "Weibull": ("weibull", [("scale", "shape", "location", "time")]),
    "periodic-test": (
        "periodic_test",
        [("rate", "every", "offset", "time"), ("rate", "repair_rate", "every", "offset", "time")],
    ),
}
_SLOT_UNITS = {"rate": "/h", "repair_rate": "/h"} | dict.fromkeys(("time", "scale", "location", "every", "offset"), "h")
_DEVIATES = {"uniform": (2,), "normal": (2,), "lognormal": (2, 3), "gamma": (2,), "beta": (2,)}
_UNITS = {"hours": "h", "hours-1": "/h", "years": "yr", "years-1": "/yr", "fit": "FIT"}
_UNITS |= dict.fromkeys(("bool", "int", "float", "demands"), "")
_NOT_IN_HOURS = ("yr", "/yr", "FIT")
_MAX_CASES = 40
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)


def truth(element: Element) -> bool:
    contents(element, 0)
    if (word := element["value"].lower()) not in ("true", "false", "1", "0"):
        raise element.error(f"expected true or false, not '{element['value'][:60]}'")
    return word in ("true", "1")


def unit_of(element: Element) -> str:
    if (word := element.attributes.get("unit", "float").strip()) not in _UNITS:
        raise element.error(f"the unit '{word}' is not supported. Open-PSA has {', '.join(_UNITS)}")
    return _UNITS[word]


def _written(value: float, unit: str) -> str | float:
    return f"{value!r} {unit}" if unit else value


@dataclass
class Expressions:
    """Reads expressions, and gathers the model's `uncertainty` from their deviates."""

    names: Names
    warnings: list[str]
    uncertainty: dict[str, Formula] = field(default_factory=dict)
    _constants: dict[Element, float] = field(default_factory=dict)  # Of parameters, which may be used many times.

    def parameter(self, element: Element, scope: str, path: str) -> Formula:
        """Returns the formula of a parameter's definition."""
        (given,) = contents(element, 1)
        unit = unit_of(element)
        if unit in _NOT_IN_HOURS:
            if given.tag not in ("float", "int") and not given.tag.endswith("-deviate"):
                raise element.error(f"a parameter in {element['unit']} must be a number or a deviate. Give it in hours")
            self.warnings.append(f"parameters in {element['unit']} are converted; numbers without a unit are in hours")
        return self.formula(given, scope, path, unit)

    def formula(self, element: Element, scope: str, path: str, unit: str = "", in_law: bool = False) -> Formula:
        """Returns the expression as a formula. `unit` is that of a number that is written just here."""
        tag = element.tag
        if tag in ("float", "int", "bool", "pi"):
            return _written(self.constant(element, scope), unit)
        if tag == "system-mission-time":
            contents(element, 0)
            if unit_of(element) not in ("", "h"):
                raise element.error(f"a mission time in {element['unit']} is not supported: it is in hours")
            return "time"
        if tag == "parameter":
            definition = self.names.find(element, scope)
            if "unit" in element.attributes and unit_of(element) != unit_of(definition.element):
                raise element.error(f"the parameter '{element['name']}' is defined with another unit")
            if unit_of(definition.element) in _NOT_IN_HOURS and not in_law:
                # The arithmetic may be the author's own conversion, which ours would double.
                raise element.error(
                    f"'{element['name']}' is in {definition.element['unit']}, so arithmetic on it is unclear. "
                    "Give it in hours, or remove its 'unit'"
                )
            return definition.name
        if tag.removesuffix("-deviate") in _DEVIATES and tag not in _DEVIATES:
            return self._deviate(element, scope, path, unit)
        if tag in _LAWS:
            return self._law(element, scope, path)
        if tag == "switch":
            return self.formula(_as_choices(element), scope, path)
        if tag not in _OPERATORS:
            raise unsupported(element, " as an expression")
        name = _OPERATORS[tag]
        if (count := OPERATORS[name][0]) == 1:
            return {name: self.formula(contents(element, 1)[0], scope, f"{path}.{name}")}
        given = contents(element, count) if count else contents(element)
        return {name: [self.formula(child, scope, f"{path}.{name}.{n}") for n, child in enumerate(given, 1)]}

    def _law(self, element: Element, scope: str, path: str) -> Formula:
        name, forms = _LAWS[element.tag]
        if name == "periodic_test" and len(contents(element)) == 11:
            raise unsupported(element, " with 11 arguments (only with 4 or 5)")
        given = contents(element, *map(len, forms))
        keys = next(keys for keys in forms if len(keys) == len(given))
        by_key = {
            key: self.formula(child, scope, f"{path}.{name}.{key}", _SLOT_UNITS.get(key, ""), True)
            for key, child in zip(keys, given, strict=True)
        }
        return {name: {key: item for key, item in by_key.items() if (key, item) != ("time", "time")}}

    def constant(self, element: Element, scope: str, depth: int = 0) -> float:
        """Returns the value of an expression that is neither uncertain nor changes with time."""
        if depth > MAX_DEPTH:
            raise element.error(f"a deviate's argument holds a cycle, or is deeper than the limit of {MAX_DEPTH}")
        definition = self.names.find(element, scope) if element.tag == "parameter" else None
        if definition and unit_of(definition.element) not in _NOT_IN_HOURS:
            if definition.element not in self._constants:
                expression = contents(definition.element, 1)[0]
                self._constants[definition.element] = self.constant(expression, definition.scope, depth + 1)
            return self._constants[definition.element]
        if element.tag in _OPERATORS:
            count, operation = OPERATORS[_OPERATORS[element.tag]]
            given = contents(element, count) if count else contents(element) or contents(element, 1)
            arguments = [self.constant(child, scope, depth + 1) for child in given]
            with np.errstate(all="ignore"):
                value = float(operation(np, *arguments))
                in_scram = float(whole_mod(*arguments)) if element.tag == "mod" else value
            if not math.isfinite(value):
                raise element.error(f"<{element.tag}> does not come to a finite number")
            if in_scram != value:
                readings = f"<mod> comes to {shown(value, 12)}. SCRAM {WHOLE_MOD}, and would get {shown(in_scram, 12)}"
                self.warnings.append(str(element.error(readings)))
            return value
        if element.tag in ("bool", "pi"):
            return math.pi if element.tag == "pi" else float(truth(element))
        if element.tag not in ("float", "int"):
            raise unsupported(element, " as an argument of a deviate, which must be a constant in hours")
        contents(element, 0)
        if not _NUMBER.fullmatch(text := element["value"]) or not math.isfinite(float(text)):
            hint = ". Write a decimal point and no thousands separator" if "," in text else ""
            raise element.error(f"'{text[:60]}' is not a finite number{hint}")
        if element.tag == "int" and not float(text).is_integer():
            raise element.error(f"'{text[:60]}' is not a whole number")
        return float(text)

    def _deviate(self, element: Element, scope: str, path: str, unit: str) -> Formula:
        """Returns the deviate's mean, and enters its distribution in `uncertainty`."""
        family = element.tag.removesuffix("-deviate")
        children = contents(element, *_DEVIATES[family])
        arguments = [self.constant(child, scope) for child in children]
        if any(map(_names_parameters, children)):
            self.warnings.append(f"{path}: the deviate keeps the values that its parameters have in the file")
        if (deviate := _distribution(family, arguments)) is None:
            raise element.error(f"<{element.tag}> has arguments that are out of range")
        if deviate.sizes:
            sizes = {key: _written(size, unit) for key, size in deviate.sizes.items()}
            self.uncertainty[path] = {family: {**sizes, **deviate.shapes}}
        return _written(deviate.mean, unit)


class _Deviate(NamedTuple):
    mean: float
    sizes: dict[str, float]  # Its keys that have the number's unit. There are none if it has no spread.
    shapes: dict[str, float]  # Its keys that have no unit.


def _distribution(family: str, arguments: list[float]) -> _Deviate | None:
    """Returns the deviate in the keys of a model, or None if its arguments are out of range."""
    match family, *arguments:
        case "uniform", float(low), float(high) if low <= high:
            return _Deviate((low + high) / 2, {"low": low, "high": high} if low < high else {}, {})
        case "normal", float(mean), float(sd) if sd >= 0:
            return _Deviate(mean, {"mean": mean, "sd": sd} if sd else {}, {})
        case "gamma", float(shape), float(scale) if min(shape, scale) > 0:
            return _Deviate(shape * scale, {"scale": scale}, {"shape": shape})
        case "beta", float(alpha), float(beta) if min(alpha, beta) > 0:
            return _Deviate(alpha / (alpha + beta), {"high": 1.0}, {"alpha": alpha, "beta": beta})
        case "lognormal", float(mean), float(factor), float(level) if mean > 0 and factor >= 1 and 0.5 < level < 1:
            sigma = math.log(factor) / NormalDist().inv_cdf(level)
        case "lognormal", float(mu), float(sigma) if sigma >= 0:
            mean = math.exp(min(mu + sigma * sigma / 2, 700))
        case _:
            return None
    return _Deviate(mean, {"mean": mean} if sigma else {}, {"sigma": sigma})


def _names_parameters(element: Element) -> bool:
    return element.tag == "parameter" or any(map(_names_parameters, element.children))


def _as_choices(switch: Element) -> Element:
    """Returns a switch as nested if-then-elses."""
    *cases, otherwise = contents(switch) or contents(switch, 1)
    if len(cases) > _MAX_CASES:
        raise switch.error(f"<switch> has more cases than the limit of {_MAX_CASES}")
    for case in reversed(cases):
        if case.tag != "case":
            raise unsupported(case, " in a <switch> before its last element")
        otherwise = Element("ite", {}, case.file, case.line, [*contents(case, 2), otherwise])
    return otherwise
