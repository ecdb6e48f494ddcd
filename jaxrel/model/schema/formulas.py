"""Probabilities given as formulas of named parameters and of time: how they are written, and their checks."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypedDict

import numpy as np

from jaxrel.errors import ModelError, suggest
from jaxrel.model.formula_values import LAWS, OPERATORS, values
from jaxrel.model.schema import grammar, quantities
from jaxrel.model.schema.grammar import Parsed, Record, Rule, Schema, join
from jaxrel.model.schema.quantities import Number, Quantity
from jaxrel.model.system import CLOCK, ONE, ZERO, Part, Ref, Term
from jaxrel.model.units import split_quantity

MAX_SIZE = 2000
UNKNOWN = "unknown"  # As a `probability`, unless a parameter has this name.

_ANY_NUMBER = Quantity(("plain", "share", "rate", "time"), low=-math.inf)
_LAW_ARGUMENTS = {
    "rate": quantities.RATE,
    "repair_rate": quantities.RATE,
    "initial": quantities.SHARE,
    "scale": quantities.POSITIVE_TIME,
    "shape": quantities.POSITIVE,
    "location": quantities.TIME,
    "every": quantities.POSITIVE_TIME,
    "offset": quantities.TIME,
    "time": quantities.TIME,
}


@dataclass(frozen=True)
class Formula(Rule):
    """A number, a parameter's name, `time`, or an `operation` on formulas. With `switch`, also true or false."""

    operation: Rule
    number: Quantity = _ANY_NUMBER
    switch: bool = False

    def read(self, value: object, path: str) -> Parsed:
        if isinstance(value, Mapping):
            return self.operation.read(value, path)
        if isinstance(value, str) and not split_quantity(value):
            return grammar.NAME.read(value, path)
        return value if self.switch and isinstance(value, bool) else self.number.read(value, path)

    def schema(self) -> Schema:
        kinds = [self.number.schema(), grammar.NAME.schema() | {"type": "string"}, self.operation.schema()]
        return {"anyOf": kinds + [{"type": "boolean"}] * self.switch}


def operations(operation: Rule) -> Rule:
    """Returns the rule for one operator or law. `operation` stands for this same rule."""
    formula = Formula(operation)
    rules: dict[str, Rule] = {}
    for name, (count, _) in OPERATORS.items():
        listed = grammar.Row((formula,) * count, f"a list of {count}") if count else grammar.ListOf(formula)
        rules[name] = formula if count == 1 else listed
    for name, law in LAWS.items():
        slots = {key: replace(formula, number=_LAW_ARGUMENTS[key]) for key in (*law.required, *law.optional, "time")}
        rules[name] = Record(slots, required=law.required)
    return Record(rules, one_of=tuple(rules))


class ProbabilityFields(TypedDict, total=False):
    probability: Ref
    is_unknown: bool
    formula: Term


class Formulas:
    """Turns formulas into `Term`s, with each parameter's own formula in the place of its name."""

    def __init__(self, parameters: Mapping[str, Parsed], ref_of: Callable[[Number], Ref]) -> None:
        self._parameters, self._ref_of = parameters, ref_of
        self._terms: dict[str, tuple[Term | Ref, int]] = {}
        self._in_progress: list[str] = []
        for name in parameters:
            if name == "time" or split_quantity(name):
                raise ModelError("a parameter's name cannot be 'time' or begin as a number", join("parameters", name))
            self._named(name, "")

    def of_part(self, given: Parsed, path: str) -> ProbabilityFields:
        """Returns the fields of a `Part` that has this `probability`."""
        if isinstance(given, bool):
            return {"probability": ONE if given else ZERO}
        if isinstance(given, Number):
            return {"probability": self._ref_of(given)}
        if given == UNKNOWN and UNKNOWN not in self._parameters:
            return {"probability": ZERO, "is_unknown": True}
        self._check_unit(given, quantities.SHARE, path)
        term = self._term(given, path)[0]
        return {"formula": term if isinstance(term, Term) else Term("add", (("1", term),))}

    def _named(self, name: str, path: str) -> tuple[Term | Ref, int]:
        """Returns the term of the parameter with this name, and its size."""
        if name not in self._parameters:
            raise ModelError(f"there is no parameter '{name}'. {suggest(name, [*self._parameters, 'time'])}", path)
        if name in self._in_progress:
            cycle = " -> ".join([*self._in_progress[self._in_progress.index(name) :], name])
            raise ModelError(f"the parameters form a cycle: {cycle}", path)
        if name not in self._terms:
            self._in_progress.append(name)
            self._terms[name] = self._term(self._parameters[name], join("parameters", name))
            self._in_progress.pop()
        return self._terms[name]

    def _term(self, given: Parsed, path: str) -> tuple[Term | Ref, int]:
        """Returns the formula's term, and its size: the number of numbers and operations in it."""
        if isinstance(given, Number):
            return self._ref_of(given), 1
        if isinstance(given, str):
            return (CLOCK, 1) if given == "time" else self._named(given, path)
        ((name, inner),) = given.items()
        if name in LAWS:
            inner = {key: (inner | {"time": inner.get("time", "time")})[key] for key in sorted({*inner, "time"})}
            for key, item in inner.items():
                self._check_unit(item, _LAW_ARGUMENTS[key], f"{path}.{name}.{key}")
        else:
            inner = {str(n): item for n, item in enumerate(inner if isinstance(inner, list) else [inner], 1)}
        terms, sizes = zip(*(self._term(item, f"{path}.{name}.{key}") for key, item in inner.items()), strict=True)
        term = Term(name, tuple(zip(inner, terms, strict=True)))
        if sum(sizes) >= MAX_SIZE or _depth(term) > grammar.MAX_NESTING // 4:
            limits = f"the limit of {MAX_SIZE:,} terms or of {grammar.MAX_NESTING // 4} levels"
            raise ModelError(f"with its parameters written out, the formula is past {limits}", path)
        return term, sum(sizes) + 1

    def _check_unit(self, given: Parsed, wanted: Quantity, path: str) -> None:
        """Refuses a parameter whose unit does not fit its use.

        A plain number, like the result of arithmetic, fits every use, and is taken in hours.
        """
        name = given
        seen = set()
        while isinstance(given, str) and given in self._parameters and given not in seen:
            seen.add(given)
            given = self._parameters[given]
        given_kind = "time" if given == "time" else given.unit.dimension if isinstance(given, Number) else "plain"
        if given_kind not in ("plain", *wanted.dimensions):
            needed = "a plain number" if wanted.dimensions[0] == "plain" else f"a {wanted.dimensions[0]}"
            raise ModelError(f"'{name}' is a {given_kind}, and {needed} is needed here", path)


def _depth(term: Term | Ref) -> int:
    return 1 + max((_depth(item) for _, item in term.arguments), default=0) if isinstance(term, Term) else 0


def check_values(parts: Sequence[Part], numbers: Sequence[float], mission: Ref | None) -> None:
    """Refuses a formula that is not a probability at the mission's end. Traced numbers are NaN, and pass."""
    given = [part for part in parts if part.formula]
    if not given or np.isnan(numbers).any():
        return
    if mission is None and (timed := next((part for part in given if part.is_timed), None)):
        raise ModelError("its probability depends on time, so the model needs a 'mission'", timed.path)
    end = np.array([[0.0 if mission is None else numbers[mission]]])
    with np.errstate(all="ignore"):
        computed = values([part.formula for part in given], np.array(numbers), end, np)[:, 0]
    for part, value in zip(given, computed.tolist(), strict=True):
        if math.isnan(value):
            raise ModelError("its probability is undefined: some rate, time or argument is out of range", part.path)
        if not 0 <= value <= 1:
            raise ModelError(f"its probability comes to {value:g}, which is not between 0 and 1", part.path)
