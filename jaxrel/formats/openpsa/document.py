"""Fault trees in the Open-PSA Model Exchange Format, as a model's document.

An event is a failure, and a block is what works: so an or-gate is a series, and an and-gate is a parallel.
"""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxrel.errors import ModelError
from jaxrel.formats.openpsa import common_causes
from jaxrel.formats.openpsa.expressions import Expressions, Formula, truth
from jaxrel.formats.openpsa.names import EVENTS, Definition, Names, contents, members, unsupported
from jaxrel.formats.openpsa.xml_text import Element, read_xml
from jaxrel.model.schema.formulas import UNKNOWN
from jaxrel.model.schema.origin import Origin

SUFFIXES = (".xml", ".opsa", ".mef")
MISSION = "8760 h"

_JUNCTIONS = {"or": "series", "and": "parallel", "nor": "series", "nand": "parallel"}
_ARGUMENTS = {"not": 1, "imply": 2}  # The number that each takes.

Block = str | dict[str, Any]  # As a model file writes one.


def read_openpsa(files: Sequence[Path], origin: Origin) -> dict[str, Any]:
    """Returns one document from all the files. `origin` gains their lines and warnings."""
    names = Names()
    title = ""
    for file in files:
        root = read_xml(file, str(file), origin.warnings)
        names.add_file(root)
        title = title or root.attributes.get("name", "").strip()
    reader = _Reader(names, origin)
    with origin.locating():
        reader.read()
    top = reader.top()
    uncertainty = reader.expressions.uncertainty
    groups = {"parameters": reader.parameters, "components": reader.components, "blocks": reader.blocks}
    groups["uncertainty"] = uncertainty
    origin.places |= {f"uncertainty.{path}": _place(origin, path) for path in uncertainty}
    origin.warnings[:] = dict.fromkeys(origin.warnings)
    study = {"name": title or top.scope.partition(".")[0].strip() or top.name, "mission": MISSION, "system": top.name}
    return study | {key: group for key, group in groups.items() if group}


def _place(origin: Origin, path: str) -> tuple[str, int | None]:
    return origin.places[".".join(path.split(".")[:2])]


class _Reader:
    """Turns the definitions into a model's parameters, components and blocks."""

    def __init__(self, names: Names, origin: Origin) -> None:
        self.names, self.origin = names, origin
        self.expressions = Expressions(names, origin.warnings)
        self.parameters: dict[str, Formula] = {}
        self.components: dict[str, dict[str, Formula]] = {}
        self.blocks: dict[str, Block] = {}
        self._with_common_cause: dict[str, str] = {}  # For a member of a group, the block of all its causes.
        self._used: set[str] = set()
        self._serial_numbers = itertools.count(1)

    def _at(self, group: str, name: str, element: Element) -> str:
        """Returns the path of a name in the document, and records the element's line for it."""
        path = f"{group}.{name}"
        self.origin.places[path] = element.file, element.line
        return path

    def read(self) -> None:
        for _, name, element, scope in self.names.of_kind("parameter"):
            self.parameters[name] = self.expressions.parameter(element, scope, self._at("parameters", name, element))
        events = {definition.element: definition.name for definition in self.names.of_kind("basic-event")}
        for group in self.names.of_kind("CCF-group"):
            self._common_cause(group, [events[member] for member in members(group.element)])
        for _, name, element, scope in self.names.of_kind("basic-event"):
            if name not in self._with_common_cause:
                given = contents(element, 0, 1)
                path = f"components.{name}.probability"
                self._component(name, element, self.expressions.formula(given[0], scope, path) if given else UNKNOWN)
        for _, name, element, _ in self.names.of_kind("house-event"):
            if (given := contents(element, 0, 1)) and given[0].tag not in ("constant", "bool"):
                raise unsupported(given[0], " in a house event")
            self._component(name, element, bool(given) and truth(given[0]))
        for gate in self.names.of_kind("gate"):
            self._at("blocks", gate.name, gate.element)
            block = self._block(contents(gate.element, 1)[0], gate)
            self.blocks[gate.name] = {"series": [block]} if isinstance(block, str) else block
        for _, name, reference, _ in self.names.undefined:
            self._component(name, reference, UNKNOWN)
        if self.names.undefined:
            self.origin.warnings.append(self._undefined_warning())

    def _undefined_warning(self) -> str:
        first, *others = (definition.element for definition in self.names.undefined)
        message = f"the basic event '{first['name']}' is not defined, so it has no probability"
        if others:
            message += f"; nor {'is' if len(others) == 1 else 'are'} {len(others):,} more"
        hint = self.names.hint(first["name"], "event")
        return str(first.error(f"{message}. If another file defines it, name that too. {hint}"))

    def top(self) -> Definition:
        """Returns the first gate that no other gate uses."""
        if not (gates := self.names.of_kind("gate")):
            raise ModelError("there is no <define-gate>. Name the file with the tree too", file=self.origin.file)
        # With no root there is a cycle, which the model will name.
        first, *others = [gate for gate in gates if gate.name not in self._used] or gates[:1]
        if others:
            listed = ", ".join(gate.name for gate in others[:5]) + (", ..." if len(others) > 5 else "")
            self.origin.warnings.append(
                f"there are {len(others) + 1:,} top gates. The first, {first.name}, is the system unless "
                f"--set system=NAME chooses another: {listed}"
            )
        return first

    def _component(self, name: str, element: Element, probability: Formula) -> str:
        self._at("components", name, element)
        self.components[name] = {"probability": probability}
        return name

    def _common_cause(self, group: Definition, events: list[str]) -> None:
        """Adds a group's events. A member fails by its own, or by one for each set of members that it can fail with."""
        element = group.element
        model = element["model"]
        distribution, given = common_causes.parts_of(element, len(events))

        def parameter(word: str, holder: Element) -> str:
            name = self.names.fresh(f"{group.name}:{word}", "parameter")
            path = self._at("parameters", name, holder)
            self.parameters[name] = self.expressions.formula(contents(holder, 1)[0], group.scope, path)
            return name

        whole = parameter("probability", distribution)
        factors = {level: parameter(common_causes.factor_name(model, level), each) for level, each in given.items()}
        if model in ("alpha-factor", "phi-factor"):
            self._check_sum(group, [contents(each, 1)[0] for each in given.values()])
        causes: dict[str, list[str]] = {name: [] for name in events}
        for size, probability in common_causes.probabilities(model, whole, factors, len(events)).items():
            if model != "beta-factor":
                name = self.names.fresh(f"{group.name}:Q{size}", "parameter")
                self._at("parameters", name, element)
                self.parameters[name] = probability
                probability = name
            for subset in itertools.combinations(events, size):
                label = "common" if model == "beta-factor" else "+".join(subset)
                event = subset[0] if size == 1 else self.names.fresh(f"{group.name}:{label}")
                for name in subset:
                    causes[name].append(self._component(event, element, probability))
        for name in events:
            block = self.names.fresh(f"{name}:any")
            self._with_common_cause[name] = block
            self.blocks[block] = {"series": causes[name]}

    def _check_sum(self, group: Definition, factors: list[Element]) -> None:
        """Refuses phi factors that do not add up to 1. Alpha factors count only by their ratios, and get a warning."""
        try:
            total = sum(self.expressions.constant(factor, group.scope) for factor in factors)
        except ModelError:  # Some are uncertain, or change with time.
            return
        if abs(total - 1) > 1e-3:
            error = group.element.error(f"the factors must add up to 1, and their sum is {total:.6g}")
            if group.element["model"] == "phi-factor":
                raise error
            self.origin.warnings.append(f"{error}. They were scaled")

    def _block(self, element: Element, gate: Definition) -> Block:
        """Returns the block that is down when the formula is true."""
        tag = element.tag
        if tag in (*EVENTS, "event"):
            name = self.names.find(element, gate.scope).name
            self._used.add(name)
            return self._with_common_cause.get(name, name)
        if tag == "constant":
            return self._constant(element, gate, truth(element))
        if tag not in (*_JUNCTIONS, *_ARGUMENTS, "xor", "iff", "atleast", "cardinality"):
            raise unsupported(element, " in a gate")
        children = contents(element, _ARGUMENTS[tag]) if tag in _ARGUMENTS else contents(element)
        if not (given := [self._block(child, gate) for child in children]):
            raise element.error(f"<{tag}> has no arguments")
        match tag:
            case "or" | "and":
                return {_JUNCTIONS[tag]: given}
            case "nor" | "nand":
                return {"not": {_JUNCTIONS[tag]: given}}
            case "not":
                return {"not": given[0]}
            case "imply":
                return {"series": [{"not": given[0]}, given[1]]}
            case "xor":
                return self._odd(given, gate)
            case "iff":
                # The standard makes it associative: true if an even number are false, and not only if all agree.
                if len(given) > 2:
                    meaning = "is true when an even number of them are false, as in (a iff b) iff c"
                    self.origin.warnings.append(f"an <iff> of more than two arguments {meaning}")
                return self._odd(given, gate) if len(given) % 2 else {"not": self._odd(given, gate)}
        return self._cardinality(element, given, gate)

    def _cardinality(self, element: Element, given: list[Block], gate: Definition) -> Block:
        """Returns the block that is down while the number of `given` that are down lies within the element's bounds."""
        least = _whole(element, "min", 0, len(given))
        most = _whole(element, "max", least, None) if element.tag == "cardinality" else len(given)
        if most >= len(given):
            return _at_least(least, given) if least else self._constant(element, gate, True)
        given = [self._named(block, gate) for block in given]
        at_most = {"not": _at_least(most + 1, given)}
        return {"parallel": [_at_least(least, given), at_most]} if least else at_most

    def _fresh_name(self, gate: Definition) -> str:
        return self.names.fresh(f"{gate.name}:{next(self._serial_numbers)}")

    def _constant(self, element: Element, gate: Definition, is_down: bool) -> str:
        return self._component(self._fresh_name(gate), element, is_down)

    def _named(self, block: Block, gate: Definition) -> str:
        """Returns a name for the block, so that it can be used twice."""
        if isinstance(block, str):
            return block
        name = self._fresh_name(gate)
        self._at("blocks", name, gate.element)
        self.blocks[name] = block
        return name

    def _odd(self, given: list[Block], gate: Definition) -> Block:
        """Returns the block that is down while an odd number of `given` are down."""
        if len(given) == 1:
            return given[0]
        halves = given[: len(given) // 2], given[len(given) // 2 :]
        a, b = (self._named(self._odd(half, gate), gate) for half in halves)
        return {"parallel": [{"series": [a, b]}, {"not": {"parallel": [a, b]}}]}


def _at_least(failed: int, given: list[Block]) -> Block:
    """Returns the block that is down while at least so many of `given` are down."""
    return {"k_of_n": {"k": len(given) - failed + 1, "of": list(given)}}


def _whole(element: Element, attribute: str, low: int, high: int | None) -> int:
    text = element[attribute]
    if not text.isdecimal() or len(text) > 9 or int(text) < low or (high is not None and int(text) > high):
        span = f"of at least {low}" if high is None else f"from {low} to {high}, the number of arguments"
        raise element.error(f"'{attribute}' must be a whole number {span}, not '{text[:60]}'")
    return int(text)
