"""Makes the copies that counts and assemblies call for, and builds their blocks."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from graphlib import CycleError
from typing import Any

from jaxrel.errors import ModelError, suggest
from jaxrel.model import flow
from jaxrel.model.build.parts import Refs, make_part
from jaxrel.model.build.ratings import rate_block, rating_of
from jaxrel.model.graphs import post_order, reachable
from jaxrel.model.schema.grammar import MAX_NESTING, join
from jaxrel.model.schema.keys import STRUCTURES
from jaxrel.model.schema.quantities import Number
from jaxrel.model.schema.scopes import Component, naturally
from jaxrel.model.schema.series import Samples
from jaxrel.model.stress.laws import LAWS
from jaxrel.model.stress.mil_hdbk_217f import MODELS
from jaxrel.model.system import Block, Condition, Part, Ref, Stress, Term


@dataclass
class Copy:
    """One copy of a component. Its parts are numbered consecutively."""

    component: Component
    name: str
    parts: range = range(0)
    block: int = -1
    children: dict[str, list["Copy"]] = field(default_factory=dict)
    blocks: dict[str, int] = field(default_factory=dict)


class Assembler:
    """Collects the parts, blocks and stresses of a whole model."""

    def __init__(self, refs: Refs, series: list[str], functions: list[str], has_traced_capacity: bool) -> None:
        self.refs, self._series, self._functions, self._is_traced = refs, series, functions, has_traced_capacity
        self.parts: list[Part] = []
        self.blocks: list[Block] = []
        self.outputs: dict[str, tuple[str, Samples]] = {}  # Each distinct series by its values, with a path to it.
        self.holdings: list[tuple[Ref, Ref]] = []
        self.stresses: dict[Stress, int] = {Stress(): 0}
        self.laws: dict[tuple[Term, tuple[Condition, ...]], str] = {}  # Where each law is written.
        self.conditions: dict[Condition, str] = {}  # Where each quantity of an environment is written.
        self.assemblies: list[Copy] = []
        self.warnings: list[str] = []
        self._depths: list[int] = []
        self._output_at: dict[str, int] = {}  # By path, so that the copies of a component hash its series once.
        self._templates: dict[tuple[str, tuple[Condition, ...]], Part] = {}

    def copy(self, component: Component, name: str, around: tuple[Condition, ...]) -> Copy:
        copy, first = Copy(component, name), len(self.parts)
        capacity = component.keys.get("capacity")
        if "modes" in component.keys:
            for key, mode in component.children.items():
                index = len(self.parts)
                block = self._part(mode, f"{name}/{key}", around, capacity)
                copy.children[key] = [Copy(mode, f"{name}/{key}", range(index, index + 1), block)]
            members = tuple(mode.block for (mode,) in copy.children.values())
            copy.block = self._rated(Block("series", name, members), None, component.path)
        elif not component.is_assembly:
            copy.block = self._part(component, name, around, capacity)
        else:
            self.assemblies.append(copy)
            around = self._environment(component, around)
            for key, child in component.children.items():
                stem = f"{name}/{key}" if name else key
                names = [f"{stem}/{n + 1}" for n in range(child.keys["count"])] if "count" in child.keys else [stem]
                copy.children[key] = [self.copy(child, each, around) for each in names]
            self._name_blocks(copy)
            copy.block = self.one_block(copy, component.keys["system"], component.where("system"), name or "system")
            if capacity:
                copy.block = self._rated(Block("series", name, (copy.block,)), capacity, component.path)
        copy.block = self._with_output(copy.block, component.keys.get("output"), component.where("output"))
        if "holding_cost" in component.keys:
            if not capacity:
                raise ModelError("it is paid on the 'capacity', which is not given", component.where("holding_cost"))
            self.holdings.append((self.refs(component.keys["holding_cost"]), self.refs(capacity)))
        copy.parts = range(first, len(self.parts))
        return copy

    def _part(self, component: Component, name: str, around: tuple[Condition, ...], capacity: Number | None) -> int:
        if (component.path, around) not in self._templates:
            part = make_part(_outright(component.keys)[0], component.path, component.where, self.refs)
            part = part._replace(stress=self._stress(component, around), mode=component.mode)
            self._templates[component.path, around] = part
        self.parts.append(self._templates[component.path, around]._replace(name=name))
        block = Block("part", name, part=len(self.parts) - 1, rating=rating_of(capacity), capacity=self.refs(capacity))
        return self._add(block, "")

    def _with_output(self, index: int, series: dict[str, Samples] | None, path: str) -> int:
        if series is None:
            return index
        if path not in self._output_at:
            self.outputs.setdefault(values := repr(series["samples"]), (path, series["samples"]))
            self._output_at[path] = list(self.outputs).index(values)
        block = Block("series", self.blocks[index].name, (index,), output=self._output_at[path])
        return self._rated(block, None, path)

    def _environment(self, component: Component, around: tuple[Condition, ...]) -> tuple[Condition, ...]:
        """An assembly's own conditions hold only where nothing around it gives them."""
        conditions = {condition.name: condition for condition in around}
        for name, given in component.keys.get("environment", {}).items():
            path = join(component.where("environment"), name)
            if name in conditions:
                self.warnings.append(f"{path} is not used: the {name} around the assembly holds")
                continue
            if isinstance(given, Number):
                conditions[name] = Condition(name, self.refs(given))
            else:
                conditions[name] = Condition(name, self.refs(given.get("offset")), self._series.index(path))
            self.conditions[conditions[name]] = path
        return tuple(conditions[name] for name in sorted(conditions))

    def _stress(self, component: Component, around: tuple[Condition, ...]) -> int:
        given, path = component.keys.get("stress", []), component.where("stress")
        is_list = isinstance(given, list)
        entries = [(join(path, n), law) for n, law in enumerate(given, 1)] if is_list else [(path, given)]
        entries += [(component.where("failure"), law) for law in _outright(component.keys)[1]]
        laws, functions, reads = [], [], set()
        for at, entry in entries:
            if callable(entry):
                functions.append(self._functions.index(at))
                reads |= {condition.name for condition in around}
                continue
            ((name, keys),) = entry.items()
            for quantity in (needs := LAWS[name].needs(keys)):
                if all(condition.name != quantity for condition in around):
                    raise ModelError(f"this law needs 'environment.{quantity}', which is not given", join(at, name))
            laws.append(self.refs.term(name, keys))
            self.laws[laws[-1], tuple(c for c in around if c.name in needs)] = join(at, name)
            reads.update(needs)
        stress = Stress(tuple(laws), tuple(functions), tuple(c for c in around if c.name in reads))
        return self.stresses.setdefault(stress, len(self.stresses))

    def find(self, scope: Copy, reference: str, path: str) -> list[Copy | int]:
        """The copies that a name such as `pump`, `pump/2` or `stage/1/breaker` stands for, or the blocks."""
        copies: list[Copy] = [scope]
        steps = reference.split("/")
        while steps:
            step, holder = steps.pop(0), copies[0]
            blocks = holder.component.keys.get("blocks", {})
            if step in blocks and not steps:
                return [copy.blocks[step] for copy in copies]
            if step not in holder.children:
                is_type = any(step in known for known, _ in holder.component.types)
                names = [*holder.children, *blocks]
                hint = "It is a type: make a component of it." if is_type else suggest(step, names)
                raise ModelError(f"there is no component or block '{reference}'. {hint}", path)
            count = holder.component.children[step].keys.get("count")
            chosen = slice(None)
            if count and steps and steps[0].isdecimal():
                number = int(steps.pop(0))
                if not 1 <= number <= count:
                    raise ModelError(f"there is no '{reference}': the copies are numbered 1 to {count}", path)
                chosen = slice(number - 1, number)
            copies = [child for copy in copies for child in copy.children[step][chosen]]
        return list(copies)

    def _name_blocks(self, scope: Copy) -> None:
        """Builds each of its named blocks after those that it refers to."""
        given, where = scope.component.keys.get("blocks", {}), scope.component.where("blocks")
        try:
            for key in post_order(naturally(given), lambda key: filter(given.__contains__, _references(given[key]))):
                name = f"{scope.name}/{key}" if scope.name else key
                scope.blocks[key] = self.one_block(scope, given[key], join(where, key), name)
        except CycleError as error:
            cycle = error.args[1]
            raise ModelError(f"the blocks form a cycle: {' -> '.join(cycle)}", join(where, cycle[0])) from None

    def _many(self, scope: Copy, given: Any, path: str, name: str = "") -> list[int]:
        if not isinstance(given, str):
            return [self._build(scope, given, path, name)]
        items = self.find(scope, given, path)
        if any(isinstance(item, Copy) and item.component.mode for item in items):
            raise ModelError(
                f"'{given}' is a failure mode. Name its component, which any of its modes takes down", path
            )
        return [item if isinstance(item, int) else item.block for item in items]

    def one_block(self, scope: Copy, given: Any, path: str, name: str = "") -> int:
        matching = self._many(scope, given, path, name)
        if len(matching) > 1:
            raise ModelError(
                f"'{given}' stands for {len(matching)} copies, and one is needed here. "
                f"Write '{given}/1', or a block such as {{series: [{given}]}}",
                path,
            )
        return matching[0]

    def _build(self, scope: Copy, given: dict[str, Any], path: str, name: str) -> int:
        kind: Any = next(key for key in given if key in STRUCTURES)
        keys, at = given[kind], join(path, kind)
        block = Block(kind, name, suspend=given.get("suspend", False))
        if kind in ("network", "flow"):
            members = [self.one_block(scope, link[2], f"{at}.links.{n}.3") for n, link in enumerate(keys["links"], 1)]
            links = _number_nodes(keys, at)
            order = _flow_order(links, at) if kind == "flow" else range(len(links))
            block = block._replace(links=tuple(links[n] for n in order), directed=keys.get("directed", False))
            members = [members[n] for n in order]
        elif kind == "not":
            members = [self.one_block(scope, keys, at)]
        else:
            listed, inner = (keys, at) if isinstance(keys, list) else (keys["of"], join(at, "of"))
            members = [m for n, item in enumerate(listed, 1) for m in self._many(scope, item, join(inner, n))]
        if kind in ("k_of_n", "standby", "sum") and len(set(members)) < len(members):
            twice = next(self.blocks[m].name for m in members if members.count(m) > 1)
            raise ModelError(f"'{twice}' is listed twice, and would count twice. Use 'count' for separate parts", at)
        if kind in ("k_of_n", "standby"):
            block = block._replace(k=keys.get("k", 1), dormant=self.refs(keys.get("dormant")))
            if block.k > len(members):
                raise ModelError(f"k is {block.k}, but the {kind} has only {len(members)} members", join(at, "k"))
        if kind in ("parallel", "network") and any(self.blocks[member].rating.unit for member in members):
            self.warnings.append(
                f"{at} delivers its best member's capacity, not the total. Only 'sum' adds capacity, or 'flow'"
            )
        if "requires" in given:
            block = block._replace(requires=self.one_block(scope, given["requires"], join(path, "requires")))
        index = self._rated(block._replace(members=tuple(members)), given.get("capacity"), at)
        return self._with_output(index, given.get("output"), join(path, "output"))

    def _rated(self, block: Block, capacity: Number | None, path: str) -> int:
        block, ratings = block._replace(capacity=self.refs(capacity)), [self.blocks[m].rating for m in block.members]
        return self._add(rate_block(block, ratings, capacity, path, self._is_traced), path)

    def _add(self, block: Block, path: str) -> int:
        self._depths.append(1 + max((self._depths[index] for index in block.inputs), default=0))
        if self._depths[-1] > MAX_NESTING:
            raise ModelError(f"blocks are nested deeper than the limit of {MAX_NESTING}", path)
        self.blocks.append(block)
        return len(self.blocks) - 1


def _references(block: str | dict[str, Any]) -> Iterator[str]:
    """The names in a block as it is written, and in the blocks written inside it."""
    if isinstance(block, str):
        yield block
        return
    kind = next(key for key in block if key in STRUCTURES)
    keys = block[kind]
    if kind in ("network", "flow"):
        members = [link[2] for link in keys["links"]]
    else:
        members = [keys] if kind == "not" else keys if isinstance(keys, list) else keys["of"]
    for member in members:
        yield from _references(member)
    if "requires" in block:
        yield block["requires"]


def _outright(keys: dict[str, Any]) -> tuple[dict[str, Any], list[Any]]:
    """A handbook model under `failure` is its unit rate times a law: the part's keys with that rate, and the law."""
    failure = keys.get("failure")
    if not isinstance(failure, dict) or (name := next(iter(failure))) not in MODELS:
        return keys, []
    law = dict(failure[name])
    return keys | {"failure": law.pop("unit_rate")}, [{name: law}]


def _number_nodes(network: dict[str, Any], path: str) -> tuple[tuple[int, int], ...]:
    if network["from"] == network["to"]:
        raise ModelError("'from' and 'to' are the same node", path)
    numbers = {network["from"]: 0, network["to"]: 1}
    links = []
    for index, (a, b, _) in enumerate(network["links"], 1):
        if a == b:
            raise ModelError(f"the link joins '{a}' to itself", f"{path}.links.{index}")
        links.append((numbers.setdefault(a, len(numbers)), numbers.setdefault(b, len(numbers))))
    onward = defaultdict(list)
    for a, b in links if network.get("directed") else [*links, *(link[::-1] for link in links)]:
        onward[a].append(b)
    if 1 not in reachable(0, onward.__getitem__):
        raise ModelError(f"no path leads from '{network['from']}' to '{network['to']}'", path)
    return tuple(links)


def _flow_order(links: flow.Links, path: str) -> list[int]:
    order = flow.narrow_order(links)
    if (width := flow.most_open(tuple(links[index] for index in order))) > flow.MAX_OPEN_NODES:
        raise ModelError(
            f"the network is too wide: a front that sweeps it holds {width} nodes at once, past the limit of "
            f"{flow.MAX_OPEN_NODES}. Merge nodes that no failure can part",
            path,
        )
    return order
