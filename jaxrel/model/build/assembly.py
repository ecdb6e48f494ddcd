"""Makes the copies that counts and assemblies call for, and builds their blocks."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from graphlib import CycleError
from typing import NamedTuple, cast

from jaxrel.errors import ModelError, counted, suggest
from jaxrel.model import flow
from jaxrel.model.build.parts import Refs, latch, make_part
from jaxrel.model.build.ratings import power_curve, rate_block, rating_of
from jaxrel.model.conditions import Condition
from jaxrel.model.graphs import post_order, reachable
from jaxrel.model.rules.conditions import outage_of
from jaxrel.model.schema.grammar import MAX_NESTING, Parsed, join
from jaxrel.model.schema.keys import STRUCTURES
from jaxrel.model.schema.quantities import Number
from jaxrel.model.schema.scopes import Component, naturally
from jaxrel.model.schema.series import Samples
from jaxrel.model.stress.mil_hdbk_217f import MODELS
from jaxrel.model.system import Ambient, Block, Kind, Part, PowerCurve, Ref
from jaxrel.model.units import PLAIN, Unit, are_comparable, parse_unit


@dataclass
class Copy:
    """One copy of a component. Its parts are numbered consecutively."""

    component: Component
    name: str
    parts: range = range(0)
    block: int = -1
    children: dict[str, list["Copy"]] = field(default_factory=dict)
    blocks: dict[str, int] = field(default_factory=dict)
    parent: "Copy | None" = field(default=None, repr=False, compare=False)
    environment: tuple[Ambient, ...] = ()


class Site(NamedTuple):
    """Where a part is written, and the copy of an assembly that it is in."""

    component: Component
    scope: Copy


class Assembler:
    """Collects the parts and blocks of a whole model."""

    def __init__(self, refs: Refs, series: list[str], has_traced_capacity: bool) -> None:
        self.refs = refs
        self._series = series
        self._is_traced = has_traced_capacity
        self.parts: list[Part] = []
        self.sites: dict[int, Site] = {}  # By part. Latches have none.
        self.blocks: list[Block] = []
        # Each distinct output, with a path at which it is written.
        self.outputs: dict[object, tuple[str, Samples | PowerCurve]] = {}
        self.holdings: list[tuple[Ref, Ref]] = []
        # The quantities of all environments, with their paths and units.
        self.quantities: dict[Ambient, tuple[str, Unit]] = {}
        self.quantities_read: set[Ambient] = set()
        self.sharing_blocks: dict[int, str] = {}  # The path of each block's 'shares_load'.
        self.conditions: dict[tuple[str, str], Condition] = {}  # By the name of an assembly's copy, and by path.
        self.assemblies: list[Copy] = []
        self.warnings: list[str] = []
        self._depths: list[int] = []
        self._outages: dict[int, Condition] = {}
        # By path and environment, so that the copies of a component hash its series once.
        self._output_at: dict[tuple[str, tuple[Ambient, ...]], int] = {}
        self._templates: dict[str, Part] = {}

    def copy(self, component: Component, name: str, parent: Copy | None) -> Copy:
        """Adds the parts and blocks of one copy of the component, and returns that copy."""
        copy = Copy(component, name, parent=parent, environment=parent.environment if parent else ())
        first = len(self.parts)
        capacity = component.keys.get("capacity")
        if "modes" in component.keys:
            for key, mode in component.children.items():
                index = len(self.parts)
                block = self._add_written_part(Site(mode, parent or copy), f"{name}/{key}", capacity)
                copy.children[key] = [Copy(mode, f"{name}/{key}", range(index, index + 1), block)]
            members = tuple(mode.block for (mode,) in copy.children.values())
            copy.block = self._add_rated(Block("series", name, members), None, component.path)
        elif not component.is_assembly:
            copy.block = self._add_written_part(Site(component, parent or copy), name, capacity)
        else:
            self.assemblies.append(copy)
            copy.environment = self._environment(component, copy.environment)
            for key, child in component.children.items():
                stem = f"{name}/{key}" if name else key
                names = [f"{stem}/{n + 1}" for n in range(child.keys["count"])] if "count" in child.keys else [stem]
                copy.children[key] = [self.copy(child, each, copy) for each in names]
            self._add_named_blocks(copy)
            copy.block = self.one_block(copy, component.keys["system"], component.where("system"), name or "system")
            if capacity:
                copy.block = self._add_rated(Block("series", name, (copy.block,)), capacity, component.path)
        copy.block = self._with_output(copy, copy.block, component.keys, component.where("output"))
        if "holding_cost" in component.keys:
            if not capacity:
                raise ModelError("it is paid on the 'capacity', which is not given", component.where("holding_cost"))
            self.holdings.append((self.refs(component.keys["holding_cost"]), self.refs(capacity)))
        copy.parts = range(first, len(self.parts))
        return copy

    def _add_written_part(self, site: Site, name: str, capacity: Number | None) -> int:
        """Adds a part that the document describes, and returns the block that holds it."""
        component = site.component
        if component.path not in self._templates:
            part = make_part(split_handbook_rate(component.keys)[0], component.path, component.where, self.refs)
            self._templates[component.path] = part._replace(mode=component.mode)
        self.sites[len(self.parts)] = site
        return self._add_part(self._templates[component.path]._replace(name=name), capacity)

    def _add_part(self, part: Part, capacity: Number | None) -> int:
        """Adds the part, and returns the block that holds it."""
        self.parts.append(part)
        block = Block("part", part.name, part=len(self.parts) - 1, rating=rating_of(capacity))
        return self._add(block._replace(capacity=self.refs(capacity)), "")

    def outage(self, block: int) -> Condition:
        """Returns the condition under which the block is down."""
        return outage_of(self.blocks, block, self._outages)

    def quantity(self, scope: Copy, name: str, compared: Number, path: str) -> Ambient:
        """Returns the quantity of the environment that is named at `path`, and is compared with a number."""
        known = {each.name: each for each in scope.environment}
        if name not in known:
            raise ModelError(f"the environment has no '{name}'. {suggest(name, known)}", path)
        where, unit = self.quantities[known[name]]
        if not are_comparable(unit, compared.unit):
            has = f"is in {unit.text}" if unit.text else "has no unit"
            raise ModelError(f"its unit does not fit {where}, which {has}", compared.path)
        self.quantities_read.add(known[name])
        return known[name]

    def _with_output(self, scope: Copy, index: int, keys: dict[str, Parsed], path: str) -> int:
        """Returns a block that scales this one by the `output` in `keys`, or the block itself if there is none."""
        if (given := keys.get("output")) is None:
            return index
        if (place := (path, scope.environment)) not in self._output_at:
            if "curve" in given:
                quantities = [self.quantity(scope, given["of"], value, join(path, "of")) for value, _ in given["curve"]]
                output = power_curve(quantities[0], given["curve"], keys.get("capacity"), self.refs, path)
            else:
                output = given["samples"]
            key = output if isinstance(output, PowerCurve) else repr(output)  # A series' repr is its digest.
            self.outputs.setdefault(key, (path, output))
            self._output_at[place] = list(self.outputs).index(key)
        block = Block("series", self.blocks[index].name, (index,), output=self._output_at[place])
        return self._add_rated(block, None, path)

    def _environment(self, component: Component, around: tuple[Ambient, ...]) -> tuple[Ambient, ...]:
        """Returns the quantities in an assembly. Its own hold only where no assembly around it gives them."""
        quantities = {each.name: each for each in around}
        for name, given in component.keys.get("environment", {}).items():
            path = join(component.where("environment"), name)
            if name in quantities:
                self.warnings.append(f"{path} is not used: the {name} around the assembly holds")
                continue
            if isinstance(given, Number):
                quantities[name] = Ambient(name, self.refs(given))
                unit = given.unit
            else:
                quantities[name] = Ambient(name, self.refs(given.get("offset")), self._series.index(path))
                unit = parse_unit(given["samples"].unit) or PLAIN
            self.quantities[quantities[name]] = path, unit
        return tuple(quantities[name] for name in sorted(quantities))

    def find(self, scope: Copy, reference: str, path: str) -> list[Copy | int]:
        """Returns the copies or the blocks that a name such as `pump`, `pump/2` or `stage/1/breaker` stands for."""
        copies: list[Copy] = [scope]
        steps = reference.split("/")
        while steps:
            step = steps.pop(0)
            holder = copies[0]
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

    def _add_named_blocks(self, scope: Copy) -> None:
        """Builds each of the assembly's named blocks, after those that it refers to."""
        given = scope.component.keys.get("blocks", {})
        where = scope.component.where("blocks")
        try:
            for key in post_order(naturally(given), lambda key: filter(given.__contains__, _references(given[key]))):
                name = f"{scope.name}/{key}" if scope.name else key
                scope.blocks[key] = self.one_block(scope, given[key], join(where, key), name)
        except CycleError as error:
            cycle = error.args[1]
            raise ModelError(f"the blocks form a cycle: {' -> '.join(cycle)}", join(where, cycle[0])) from None

    def _blocks_for(self, scope: Copy, given: Parsed, path: str, name: str = "") -> list[int]:
        """Returns the blocks that a name stands for, or builds the one block that is written in place."""
        if not isinstance(given, str):
            return [self._add_structure(scope, given, path, name)]
        items = self.find(scope, given, path)
        if any(isinstance(item, Copy) and item.component.mode for item in items):
            raise ModelError(
                f"'{given}' is a failure mode. Name its component, which any of its modes takes down", path
            )
        return [item if isinstance(item, int) else item.block for item in items]

    def one_block(self, scope: Copy, given: Parsed, path: str, name: str = "") -> int:
        """Returns the block that is named or written at `path`, and refuses a name that stands for several copies."""
        matching = self._blocks_for(scope, given, path, name)
        if len(matching) > 1:
            raise ModelError(
                f"'{given}' stands for {len(matching)} copies, and one is needed here. "
                f"Write '{given}/1', or a block such as {{series: [{given}]}}",
                path,
            )
        return matching[0]

    def _add_structure(self, scope: Copy, given: dict[str, Parsed], path: str, name: str) -> int:
        """Builds a block such as `{series: [...]}`, and returns its index."""
        kind = next(key for key in given if key in STRUCTURES)
        keys = given[kind]
        at = join(path, kind)
        block_kind = cast(Kind, "parallel" if kind == "priority_and" else kind)
        block = Block(
            block_kind, name, suspend=given.get("suspend", False), shares_load=given.get("shares_load", False)
        )
        if block.shares_load and kind not in ("sum", "k_of_n", "parallel"):
            raise ModelError("only a 'sum', a 'k_of_n' or a 'parallel' can share a load", join(path, "shares_load"))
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
            members = [m for n, item in enumerate(listed, 1) for m in self._blocks_for(scope, item, join(inner, n))]
        counts_members = block.shares_load or kind in ("k_of_n", "standby", "sum", "priority_and")
        if counts_members and len(set(members)) < len(members):
            twice = next(self.blocks[m].name for m in members if members.count(m) > 1)
            raise ModelError(f"'{twice}' is listed twice, and would count twice. Use 'count' for separate parts", at)
        if kind in ("k_of_n", "standby"):
            block = block._replace(k=keys.get("k", 1), dormant=self.refs(keys.get("dormant")))
            if block.k > len(members):
                message = f"k is {block.k}, but the {kind} has only {counted(len(members), 'member')}"
                raise ModelError(message, join(at, "k"))
        if kind in ("parallel", "network") and any(self.blocks[member].rating.unit for member in members):
            self.warnings.append(
                f"{at} delivers its best member's capacity, not the total. Only 'sum' adds capacity, or 'flow'"
            )
        if kind == "priority_and":
            latches = self._latches(members, scope, name, at)
            block = block._replace(latches=len(latches))
            members = members + latches
        if "requires" in given:
            block = block._replace(requires=self.one_block(scope, given["requires"], join(path, "requires")))
        index = self._add_rated(block._replace(members=tuple(members)), given.get("capacity"), at)
        if block.shares_load:
            self.sharing_blocks[index] = join(path, "shares_load")
        return self._with_output(scope, index, given, join(path, "output"))

    def _latches(self, members: list[int], scope: Copy, name: str, path: str) -> list[int]:
        """Returns a latch's block for each pair of neighbours in a `priority_and`.

        It is down if they failed in order.
        """
        if len(members) < 2:
            raise ModelError("a priority_and needs at least two members", path)
        for member in (self.blocks[index] for index in members):
            if member.rating.unit:
                raise ModelError(f"a priority_and either works or not, so '{member.name}' cannot have a capacity", path)
        stem = name or "/".join(filter(None, [scope.name, path.replace("/", " ")]))
        pairs = enumerate(itertools.pairwise(map(self.outage, members)), 1)
        return [self._add_part(latch(f"{stem} (order {number})", path, *pair), None) for number, pair in pairs]

    def _add_rated(self, block: Block, capacity: Number | None, path: str) -> int:
        block = block._replace(capacity=self.refs(capacity))
        ratings = [self.blocks[m].rating for m in block.members]
        return self._add(rate_block(block, ratings, capacity, path, self._is_traced), path)

    def _add(self, block: Block, path: str) -> int:
        self._depths.append(1 + max((self._depths[index] for index in block.inputs), default=0))
        if self._depths[-1] > MAX_NESTING:
            raise ModelError(f"blocks are nested deeper than the limit of {MAX_NESTING}", path)
        self.blocks.append(block)
        return len(self.blocks) - 1


def _references(block: str | dict[str, Parsed]) -> Iterator[str]:
    """Yields the names in a block as it is written, and in the blocks written inside it."""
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


def split_handbook_rate(keys: dict[str, Parsed]) -> tuple[dict[str, Parsed], list[dict[str, Parsed]]]:
    """Returns the part's keys, and the stress laws that its `failure` implies.

    A handbook model under `failure` becomes a unit rate in the keys, times one law.
    """
    failure = keys.get("failure")
    if not isinstance(failure, dict) or (name := next(iter(failure))) not in MODELS:
        return keys, []
    law = dict(failure[name])
    return keys | {"failure": law.pop("unit_rate")}, [{name: law}]


def _number_nodes(network: dict[str, Parsed], path: str) -> tuple[tuple[int, int], ...]:
    """Returns the links as pairs of node numbers, with 0 for `from` and 1 for `to`."""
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
    """Returns the order in which to take the links of a flow, and refuses a network that is too wide."""
    order = flow.narrow_order(links)
    if (width := flow.most_open(tuple(links[index] for index in order))) > flow.MAX_OPEN_NODES:
        raise ModelError(
            f"the network is too wide: a front that sweeps it holds {width} nodes at once, past the limit of "
            f"{flow.MAX_OPEN_NODES}. Merge nodes that no failure can separate",
            path,
        )
    return order
