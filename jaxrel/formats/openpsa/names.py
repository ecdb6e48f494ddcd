"""What Open-PSA files define, and what their references stand for."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from jaxrel.errors import ModelError, counted, suggest
from jaxrel.formats.openpsa.xml_text import Element
from jaxrel.model.schema.formulas import UNKNOWN

EVENTS = ("gate", "basic-event", "house-event")

_ROOTS = ("opsa-mef", "open-psa")
_DESCRIPTIONS = ("label", "attributes")


class Definition(NamedTuple):
    kind: str  # One of EVENTS, 'parameter' or 'CCF-group'.
    name: str  # In the model.
    element: Element
    scope: str  # The fault tree and components around it, each followed by a dot.


def unsupported(element: Element, where: str = "") -> ModelError:
    return element.error(f"<{element.tag}> is not supported{where}, and leaving it out could change the result")


def contents(element: Element, *counts: int) -> list[Element]:
    """Returns the children, less those that only describe the element. Their number must be among any `counts`."""
    children = [child for child in element.children if child.tag not in _DESCRIPTIONS]
    if element.has_text:
        raise element.error(f"<{element.tag}> holds text, which has no meaning here")
    if counts and len(children) not in counts:
        named = f" '{element.attributes['name']}'" if "name" in element.attributes else ""
        message = (
            f"<{element.tag}>{named} holds {counted(len(children), 'element')}, not {' or '.join(map(str, counts))}"
        )
        raise element.error(message)
    return children


@dataclass
class Names:
    """The definitions of all files. A model's names hold no dot, so a private `tree.name` becomes `tree:name`."""

    definitions: list[Definition] = field(default_factory=list)
    undefined: list[Definition] = field(default_factory=list)  # Basic events that are only referred to.
    # By namespace and name: each definition under its whole path, and a public one under its bare name too.
    _known: dict[tuple[str, str], Definition] = field(default_factory=dict)
    _taken: set[tuple[str, str]] = field(default_factory=set)

    def add_file(self, root: Element) -> None:
        if root.tag not in _ROOTS:
            raise root.error(f"this is not an Open-PSA file: it begins with <{root.tag}>, not <opsa-mef>")
        self._add_all(root, "", False)

    def _add_all(self, holder: Element, scope: str, private: bool) -> None:
        for element in contents(holder):
            kind = element.tag.removeprefix("define-")
            role = element.attributes.get("role", "private" if private else "public").strip()
            if role not in ("public", "private"):
                raise element.error(f"the role '{role}' is neither 'public' nor 'private'")
            is_private = role == "private"
            if element.tag == "model-data":
                self._add_all(element, scope, is_private)
            elif element.tag in ("define-fault-tree", "define-component"):
                self._add_all(element, f"{scope}{element['name']}.", is_private)
            elif kind != element.tag and kind in (*EVENTS, "parameter", "CCF-group"):
                self._add(kind, element, scope, is_private)
                for member in members(element) if kind == "CCF-group" else ():
                    self._add("basic-event", member, scope, is_private)
            else:
                raise unsupported(element)

    def _add(self, kind: str, element: Element, scope: str, private: bool) -> None:
        space, given = _space(kind), element["name"]
        name = self.fresh(re.sub("[./]", ":", scope + given if private else given), space)
        definition = Definition(kind, name, element, scope)
        self.definitions.append(definition)
        for key in {scope + given} | (set() if private else {given}):
            if (first := self._known.setdefault((space, key), definition)) is not definition:
                message = f"'{given}' is defined twice: first in {first.element.file}, line {first.element.line}"
                raise element.error(message)

    def fresh(self, name: str, space: str = "event") -> str:
        """Returns the name, or one like it that nothing has yet."""
        if space == "parameter" and (name in ("time", UNKNOWN) or re.match(r"[-+\N{MINUS SIGN}\d]", name)):
            name = f"parameter:{name}"
        while (space, name) in self._taken:
            name += "'"
        self._taken.add((space, name))
        return name

    def find(self, reference: Element, scope: str) -> Definition:
        """Returns what a reference stands for.

        It is sought in the scope itself, then among public names and whole paths, and then in the scopes around.
        """
        contents(reference, 0)
        kind = reference.attributes.get("type", "event").strip() if reference.tag == "event" else reference.tag
        space, name = _space(kind), reference["name"]
        namesakes = [self._known[key] for prefix in _prefixes(scope) if (key := (space, prefix + name)) in self._known]
        if matching := [definition for definition in namesakes if kind in (definition.kind, "event")]:
            return matching[0]
        if namesakes:
            raise reference.error(f"'{name}' is defined as a {namesakes[0].kind}, and used here as a {kind}")
        if kind == "basic-event" and "." not in name:  # The standard lets it go without a definition.
            self._add(kind, reference, "", False)
            self.undefined.append(self.definitions[-1])
            return self.undefined[-1]
        hint = self.hint(name, space)
        raise reference.error(f"the {kind} '{name}' is not defined. If another file defines it, name that too. {hint}")

    def hint(self, name: str, space: str) -> str:
        """Returns a sentence that suggests defined names like this one."""
        undefined = set(self.undefined)
        defined = [key for (where, key), each in self._known.items() if where == space and each not in undefined]
        return suggest(name, [key for key in defined if ("." in key) == ("." in name)])

    def of_kind(self, kind: str) -> list[Definition]:
        return [definition for definition in self.definitions if definition.kind == kind]


def members(group: Element) -> list[Element]:
    listed = [member for child in contents(group) if child.tag == "members" for member in contents(child)]
    for member in listed:
        if member.tag != "basic-event":
            raise unsupported(member, " among the members of a common-cause group")
    return listed


def _space(kind: str) -> str:
    """Returns the namespace of a kind of definition. All events share one."""
    return kind if kind in ("parameter", "CCF-group") else "event"


def _prefixes(scope: str) -> Iterator[str]:
    yield from (scope, "")
    steps = scope.split(".")[:-1]
    yield from (".".join(steps[:count]) + "." for count in range(len(steps) - 1, 0, -1))
