"""Rules that check a document, bring it to a normal form, and describe themselves as JSON Schema.

A validation library would want plain numbers. Ours keep their units and paths, and may be JAX tracers.
"""

import abc
import difflib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import Any, NoReturn, TypeAlias, TypeVar

import jax
import numpy as np

from jaxrel.errors import Code, ModelError, coded, suggest

MAX_NESTING = 200
MAX_PARTS = 500_000
_PLACES_OF_WHILE = (
    "It goes beside a stress law, as in 'stress: {factor: 3, while: {down: fan}}', "
    "or in a 'heating' or a transition. Crews and maintenance take 'only_while'"
)

# A piece of a model's document, as YAML gives it or as a rule has checked it: a mapping, a list, a word or a number.
# Which of these it is follows from its key (see `keys.py`), and a type checker cannot know that.
Parsed: TypeAlias = Any
Schema = dict[str, object]  # JSON Schema.
Check = Callable[[dict[str, Parsed], str], None]  # It takes a record's keys and its path, and may raise a `ModelError`.
Item = TypeVar("Item")


def join(path: str, key: object) -> str:
    return f"{path}.{key}" if path else str(key)


def listed(given: Item | list[Item], path: str) -> list[tuple[Item, str]]:
    """Returns each item with its path, for a key that takes one item or a list of them."""
    if not isinstance(given, list):
        return [(given, path)]
    return [(item, join(path, place)) for place, item in enumerate(given, 1)]


def is_traced(value: object) -> bool:
    """Returns whether JAX traces the value, or any leaf of it."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def shown(value: object) -> str:
    """Returns a value as an error message quotes it."""
    if isinstance(value, Mapping | list):
        return "a mapping" if isinstance(value, Mapping) else "a list"
    return "nothing" if value is None else f"'{str(value)[:60]}'"


class Rule(abc.ABC):
    """What one place in a document may hold."""

    @abc.abstractmethod
    def read(self, value: object, path: str) -> Parsed:
        """Returns the normal form of `value`, or raises a `ModelError` that names `path`."""

    @abc.abstractmethod
    def schema(self) -> Schema:
        """Returns the rule as JSON Schema."""


@dataclass(frozen=True)
class Whole(Rule):
    """A whole number of at least `low`."""

    low: int = 1

    def read(self, value: object, path: str) -> int:
        if is_traced(value):
            raise ModelError("this whole number shapes the model's structure, so JAX cannot trace it", path)
        if isinstance(value, str) and value.isdecimal() and len(value) < 20:
            value = int(value)
        if isinstance(value, bool) or not isinstance(value, int | float | np.integer) or value % 1 or value < self.low:
            raise ModelError(f"expected a whole number of at least {self.low}, not {shown(value)}", path)
        if value > MAX_PARTS:
            raise ModelError(f"{shown(value)} is past the limit of {MAX_PARTS:,}", path)
        return int(value)

    def schema(self) -> Schema:
        return {"type": "integer", "minimum": self.low, "maximum": MAX_PARTS}


class Flag(Rule):
    def read(self, value: object, path: str) -> bool:
        if not isinstance(value, bool):
            raise ModelError(f"expected true or false, not {shown(value)}", path)
        return value

    def schema(self) -> Schema:
        return {"type": "boolean"}


@dataclass(frozen=True)
class Text(Rule):
    """Text, or a whole number that serves as a name. It holds none of the `forbidden` characters."""

    forbidden: str = ""

    def read(self, value: object, path: str) -> str:
        if isinstance(value, bool) or not isinstance(value, str | int | PurePath) or not str(value).strip():
            raise ModelError(f"expected a name or text, not {shown(value)}", path)
        if any(character in str(value) for character in self.forbidden):
            banned = " or ".join(f"'{character}'" for character in self.forbidden)
            raise ModelError(f"the name {shown(value)} may not hold {banned}", path)
        return str(value)

    def schema(self) -> Schema:
        return {"type": ["string", "integer"]} | ({"pattern": f"^[^{self.forbidden}]+$"} if self.forbidden else {})


NAME = Text("./")


@dataclass(frozen=True)
class Word(Rule):
    """One of a few words or numbers, in any case."""

    choices: tuple[str | int, ...]

    def read(self, value: object, path: str) -> str | int:
        for choice in self.choices:
            if isinstance(value, str | int) and str(value).strip().lower() == str(choice).lower():
                return choice
        raise ModelError(f"{shown(value)} is not allowed here. {suggest(value, self.choices)}", path)

    def schema(self) -> Schema:
        return {"enum": list(self.choices)}


@dataclass(frozen=True)
class ListOf(Rule):
    """A list that is not empty."""

    item: Rule

    def read(self, value: object, path: str) -> list[Parsed]:
        if not isinstance(value, list | tuple) or not value:
            empty = isinstance(value, list | tuple)
            raise ModelError("the list is empty" if empty else f"expected a list, not {shown(value)}", path)
        return [self.item.read(item, join(path, place)) for place, item in enumerate(value, 1)]

    def schema(self) -> Schema:
        return {"type": "array", "items": self.item.schema(), "minItems": 1}


@dataclass(frozen=True)
class Row(Rule):
    """A list of fixed length, such as `[node, node, member]`."""

    items: tuple[Rule, ...]
    shape: str

    def read(self, value: object, path: str) -> list[Parsed]:
        if not isinstance(value, list | tuple) or len(value) != len(self.items):
            raise ModelError(f"expected {self.shape}", path)
        return [rule.read(value[place], join(path, place + 1)) for place, rule in enumerate(self.items)]

    def schema(self) -> Schema:
        items = [rule.schema() for rule in self.items]
        return {"type": "array", "prefixItems": items, "minItems": len(items), "maxItems": len(items)}


def _mapping(value: object, path: str) -> Mapping[object, object]:
    if not isinstance(value, Mapping):
        raise ModelError(f"expected a mapping of keys to values, not {shown(value)}", path)
    return value


@dataclass(frozen=True)
class Named(Rule):
    """A mapping whose keys the user chooses. Those in `special` have rules of their own."""

    item: Rule
    key: Rule = NAME
    special: Mapping[str, Rule] = field(default_factory=dict)

    def read(self, value: object, path: str) -> dict[str, Parsed]:
        checked: dict[str, Parsed] = {}
        for key, item in _mapping(value, path).items():
            name = self.key.read(key, join(path, key))
            if name in checked:
                raise ModelError(f"'{name}' is defined twice", join(path, key))
            checked[name] = self.special.get(name, self.item).read(item, join(path, name))
        return checked

    def schema(self) -> Schema:
        special = {key: rule.schema() for key, rule in self.special.items()}
        keys = {"type": "object", "propertyNames": self.key.schema()}
        return keys | {"properties": special, "additionalProperties": self.item.schema()}


@dataclass(frozen=True)
class Record(Rule):
    """A mapping with known keys: all of `required`, and just one of `one_of`. `check` tests the keys together."""

    fields: Mapping[str, Rule]
    required: Sequence[str] = ()
    one_of: Sequence[str] = ()
    check: Callable[[dict[str, Any], str], None] | None = None
    hints: Mapping[str, str] = field(default_factory=dict)  # For unknown keys that a user may well try.

    def _hint(self, key: str) -> str:
        if len(str(key)) == 3 and str(key).isdigit():
            return "Between { and } a comma ends a value, so write numbers with no thousands separator"
        if key == "while" and self.fields.keys().isdisjoint(("when", "only_while")):
            return _PLACES_OF_WHILE
        return self.hints.get(key) or suggest(key, self.fields)

    def read(self, value: object, path: str) -> dict[str, Parsed]:
        if not isinstance(value, Mapping):
            raise ModelError(
                f"expected a mapping of keys to values, not {shown(value)}. {suggest('', self.fields)}", path
            )
        checked = {}
        for key, item in value.items():
            if key not in self.fields:
                message = coded(Code.UNKNOWN_KEY, f"unknown key '{key}'. {self._hint(key)}")
                raise ModelError(message, join(path, key))
            checked[key] = self.fields[key].read(item, join(path, key))
        for key in self.required:
            if key not in checked:
                raise ModelError(f"the key '{key}' is missing", path)
        if self.one_of and sum(key in checked for key in self.one_of) != 1:
            raise ModelError(f"give exactly one of: {', '.join(self.one_of)}", path)
        if self.check:
            self.check(checked, path)
        return checked

    def schema(self) -> Schema:
        properties = {key: rule.schema() for key, rule in self.fields.items()}
        schema: Schema = {"type": "object", "properties": properties, "additionalProperties": False}
        if self.required:
            schema["required"] = list(self.required)
        if self.one_of:
            schema["oneOf"] = [{"required": [key]} for key in self.one_of]
        return schema


@dataclass(frozen=True)
class ByShape(Rule):
    """Picks a rule by what the value looks like, so that the error is that rule's own."""

    scalar: Rule | None = None
    mapping: Rule | None = None
    sequence: Rule | None = None
    words: tuple[str, ...] = ()
    functions: bool = False

    def read(self, value: object, path: str) -> Parsed:
        if self.functions and callable(value):
            return value
        cutoff = 0.6 if self.scalar else 0
        if isinstance(value, str) and difflib.get_close_matches(value.lower(), self.words, 1, cutoff):
            return Word(self.words).read(value, path)
        if isinstance(value, Mapping):
            rule = self.mapping
        else:
            rule = self.sequence if isinstance(value, list | tuple) else self.scalar
        fallback = rule or self.scalar or self.mapping or self.sequence
        assert fallback is not None
        return fallback.read(value, path)

    def schema(self) -> Schema:
        rules = [Word(self.words) if self.words else None, self.scalar, self.mapping, self.sequence]
        return {"anyOf": [rule.schema() for rule in rules if rule]}


@dataclass(frozen=True)
class Defined(Rule):
    """A rule by name, so that rules can hold themselves."""

    name: str
    definitions: Mapping[str, Rule]

    def read(self, value: object, path: str) -> Parsed:
        if path.count(".") > MAX_NESTING:
            raise ModelError(f"nested deeper than the limit of {MAX_NESTING} levels", path[:80] + "...")
        return self.definitions[self.name].read(value, path)

    def schema(self) -> Schema:
        return {"$ref": f"#/$defs/{self.name}"}


NAMES_FILES = "a model that names files is opened with jaxrel.load, which also takes a mapping"


@dataclass(frozen=True)
class Opened(Rule):
    """A value that names files. Whoever opens them checks it by `rule`, and puts their contents in its place."""

    rule: Rule

    def read(self, value: object, path: str) -> NoReturn:
        raise ModelError(NAMES_FILES, path)

    def schema(self) -> Schema:
        return self.rule.schema()


class Anything(Rule):
    """A value that is checked later, where it is used."""

    def read(self, value: object, path: str) -> object:
        return value

    def schema(self) -> Schema:
        return {}
