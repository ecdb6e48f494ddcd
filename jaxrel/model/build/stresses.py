"""Gives each part its stresses: one for each case of the conditions and shared loads that it depends on."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from jaxrel.errors import ModelError
from jaxrel.model.build.assembly import Assembler, Site, split_handbook_rate
from jaxrel.model.build.conditions import read_condition
from jaxrel.model.build.sharing import MAX_CASES, SharedLoad, shared_load
from jaxrel.model.conditions import (
    ALWAYS,
    NEVER,
    AllOf,
    Compound,
    Condition,
    Count,
    InMonths,
    NoneOf,
    Within,
    all_of,
    any_of,
    leaves,
    opposite,
    reads_date,
    reads_state,
)
from jaxrel.model.graphs import reachable
from jaxrel.model.schema.grammar import join, listed
from jaxrel.model.stress.laws import LAWS
from jaxrel.model.system import ZERO, Heating, LoadSharing, Stress, Term


class Use(NamedTuple):
    """Where a law is written, and whether the stress is one that holds only in some states of the plant."""

    path: str
    is_later_case: bool


class _Written(NamedTuple):
    """A part's stress with its conditions as they are written."""

    stress: Stress
    paths: dict[Term, str]
    reads: frozenset[str]


class _Membership(NamedTuple):
    load: SharedLoad
    block: int
    member: int


class Stresses:
    """Works out the rows of `System.stresses`, and gives each part its first row and the count that picks its case."""

    def __init__(self, made: Assembler, used_blocks: Sequence[int], functions: list[str]) -> None:
        self._made, self._functions = made, functions
        self.rows = [Stress()]
        self.sharings: dict[LoadSharing, int] = {}
        self.uses: dict[Stress, Use] = {}  # Each law by itself, in each of its surroundings.
        self._first_rows: dict[tuple[Stress, ...], int] = {(Stress(),): 0}
        self._memberships = self._shared_loads(used_blocks)
        self._loads_read: set[str] = set()
        known: dict[object, tuple[int, Count | None]] = {}
        for index, site in made.sites.items():
            keys = site.component.keys
            loads = self._memberships.get(index, [])
            # Copies are alike, unless they have conditions of their own or a place in a block that shares a load.
            has_conditions = any("while" in each for key in ("stress", "heating") for each in _mappings(keys.get(key)))
            context = site.scope.name if has_conditions else site.scope.environment
            is_unloaded = any_of(made.outage(each.member) for each in loads if not self._is_whole(index, each.member))
            if (key := (site.component.path, context, is_unloaded, *(each.block for each in loads))) not in known:
                known[key] = self._cases(site, [each.load for each in loads], is_unloaded)
            self._check_one_load(index)
            made.parts[index] = made.parts[index]._replace(stress=known[key][0], stress_case=known[key][1])
        for path in dict.fromkeys(made.sharing_blocks.values()):
            if path not in self._loads_read:
                made.warnings.append(f"{path} does nothing: the system uses no part under it that reads the load")

    def _shared_loads(self, used_blocks: Sequence[int]) -> dict[int, list[_Membership]]:
        """Returns the blocks that share a load above each part, from the innermost on."""
        made = self._made
        memberships = defaultdict[int, list[_Membership]](list)
        for block in sorted(made.sharing_blocks.keys() & set(used_blocks)):
            load = shared_load(made, block)
            for member in dict.fromkeys(made.blocks[block].members):
                for index in self._under(member):
                    if (part := made.blocks[index].part) in made.sites:
                        memberships[part].append(_Membership(load, block, member))
            sites = (made.sites.get(made.blocks[index].part) for index in self._under(block))
            if not any(each.name == "load" for site in sites if site for each in site.scope.environment):
                raise ModelError("there is no load to share: give 'environment.load', such as 0.8", load.path)
        return memberships

    def _under(self, block: int) -> set[int]:
        return reachable(block, lambda index: self._made.blocks[index].members)

    def _is_whole(self, part: int, member: int) -> bool:
        """Returns whether the member is down only when the part's own component is."""
        parts = self._made.parts
        blocks = [self._made.blocks[index] for index in self._under(member)]
        components = {parts[block.part].component for block in blocks if block.kind == "part"}
        return components == {parts[part].component} and all(block.requires is None for block in blocks)

    def _check_one_load(self, part: int) -> None:
        """Refuses a part that reads the load in two blocks that share one, unless one block is inside the other."""
        for inner, outer in itertools.pairwise(self._memberships.get(part, ())):
            if inner.block not in self._under(outer.member) and "load" in self._written(self._made.sites[part]).reads:
                name = self._made.parts[part].name
                raise ModelError(
                    f"'{name}' is in two members that share a load, and cannot have both loads", outer.load.path
                )

    def _condition(self, site: Site, entry: object, path: str) -> Condition:
        if not isinstance(entry, dict) or "while" not in entry:
            return ALWAYS
        return read_condition(self._made, site.scope, entry["while"], join(path, "while"))

    def _written(self, site: Site) -> _Written:
        """Returns the laws, the heating and the environment of the part at this site."""
        component = site.component
        ambient = {each.name: each for each in site.scope.environment}
        entries = listed(component.keys.get("stress", []), component.where("stress"))
        entries += [(law, component.where("failure")) for law in split_handbook_rate(component.keys)[1]]
        laws = []
        functions = []
        paths = {}
        reads: set[str] = set()
        followed: set[str] = set()  # A law that takes a mean over time reads a quantity, but does not follow it.
        for entry, at in entries:
            during = self._condition(site, entry, at)
            name, keys = ("", entry) if callable(entry) else next(item for item in entry.items() if item[0] != "while")
            if callable(keys):
                functions.append((self._functions.index(join(at, name) if name else at), during))
                reads.update(ambient)
                followed.update(ambient)
                continue
            for quantity in (needs := LAWS[name].needs(keys if isinstance(keys, dict) else ())):
                if quantity not in ambient:
                    raise ModelError(f"this law needs 'environment.{quantity}', which is not given", join(at, name))
            laws.append((self._made.refs.term(name, keys), during))
            paths[laws[-1][0]] = join(at, name)
            reads.update(needs)
            followed.update(() if LAWS[name].is_mean else needs)
        heating = tuple(self._heating(site, "temperature" in reads))
        for group in (reads, followed):
            if "temperature" in group and any(each.load_exponent != ZERO for each in heating):
                group.add("load")
        gates = [during for _, during in (*laws, *functions)]
        gates += [each.during for each in heating if "temperature" in followed]
        is_varying = any(ambient[name].series is not None for name in followed) or any(map(_changes_with_date, gates))
        environment = tuple(each for name, each in ambient.items() if name in reads)
        self._made.quantities_read.update(environment)
        stress = Stress(tuple(laws), tuple(functions), environment, heating, is_varying=is_varying)
        return _Written(stress, paths, frozenset(reads))

    def _heating(self, site: Site, is_read: bool) -> Iterator[Heating]:
        refs = self._made.refs
        path = site.component.where("heating")
        for entry, at in listed(site.component.keys.get("heating", []), path):
            during = self._condition(site, entry, at)
            if "load_exponent" in entry and all(each.name != "load" for each in site.scope.environment):
                raise ModelError("this needs 'environment.load', which is not given", join(at, "load_exponent"))
            if is_read:
                yield Heating(refs(entry["by"]), refs(entry.get("load_exponent")), during)
            elif not site.component.mode or "heating" not in site.component.origins:
                self._made.warnings.append(f"{path} does nothing: no 'stress' there reads the temperature")

    def _cases(self, site: Site, loads: list[SharedLoad], is_unloaded: Condition) -> tuple[int, Count | None]:
        """Returns the part's first row, and the count that gives its case."""
        written = self._written(site)
        stress = written.stress
        for term, path in written.paths.items() if loads else ():
            if "load" in LAWS[term.name].reads and "load" in dict(term.arguments):
                raise ModelError("a load that is shared must be 'environment.load'. Move it there", join(path, "load"))
        if "load" not in written.reads:
            loads = []
            is_unloaded = NEVER
        self._loads_read.update(load.path for load in loads)
        heats = [switch for each in stress.heating for switch in _switches(each.during)]
        gates = [switch for _, during in (*stress.laws, *stress.functions) for switch in _switches(during)]
        switches = list(dict.fromkeys([*heats, *gates, *_switches(is_unloaded)]))
        sizes = [2] * len(switches) + [load.case.size for load in loads]
        if math.prod(sizes) > MAX_CASES:
            message = (
                f"its stress has {math.prod(sizes):,} cases of conditions and loads, past the limit of {MAX_CASES:,}"
            )
            raise ModelError(message, site.component.where("stress"))
        if heats or loads:
            self._check_changes_of_heat(written)
        numbers = [self.sharings.setdefault(load.sharing, len(self.sharings)) for load in loads]
        rows = []
        for digits in (case[::-1] for case in itertools.product(*map(range, sizes[::-1]))):
            truths = dict(zip(switches, digits, strict=False))
            row = _in_case(stress, truths)._replace(is_unloaded=_decided(is_unloaded, truths) == ALWAYS)
            rows.append(row._replace(load_cases=tuple(zip(numbers, digits[len(switches) :], strict=True))))
        if tuple(rows) not in self._first_rows:
            self._first_rows[tuple(rows)] = len(self.rows)
            self.rows += rows
            for number, row in enumerate(rows):
                for law in row.laws:
                    self.uses.setdefault(
                        row._replace(laws=(law,), functions=()), Use(written.paths[law[0]], number > 0)
                    )
        counts = [*(Count((switch,), (1,), 2) for switch in switches), *(load.case for load in loads)]
        return self._first_rows[tuple(rows)], _joined(counts)

    def _check_changes_of_heat(self, written: _Written) -> None:
        """Refuses or warns of laws that remember the temperature, where that changes with the state of the plant."""
        for law, path in written.paths.items():
            if LAWS[law.name].has_lag:
                raise ModelError(
                    "a law with thermal lag cannot follow a load or a heating that changes with the state of the "
                    "plant. 'oil_transformer' can, since it takes the steady temperature",
                    path,
                )
            if LAWS[law.name].is_mean:
                self._made.warnings.append(
                    f"{path}: the cycles of the series are counted in each state of the plant. The one swing of the "
                    "temperature when that state changes is not counted"
                )


def _mappings(given: object) -> list[dict[str, object]]:
    return [each for each in (given if isinstance(given, list) else [given]) if isinstance(each, dict)]


def _changes_with_date(condition: Condition) -> bool:
    return any(
        isinstance(leaf, InMonths) or (isinstance(leaf, Within) and leaf.series is not None)
        for leaf in leaves(condition)
    )


def _switches(condition: Condition) -> Iterator[Condition]:
    """Yields the largest pieces of the condition that depend on the state of the plant alone."""
    if isinstance(condition, NoneOf) or (isinstance(condition, Compound) and reads_date(condition)):
        for each in condition.conditions:
            yield from _switches(each)
    elif reads_state(condition):
        yield condition


def _decided(condition: Condition, truths: Mapping[Condition, int]) -> Condition:
    """Returns what is left of the condition once its switches are known: a condition on the date alone."""
    if condition in truths:
        return ALWAYS if truths[condition] else NEVER
    if not isinstance(condition, Compound) or not reads_state(condition):
        return condition
    pieces = [_decided(each, truths) for each in condition.conditions]
    if isinstance(condition, AllOf):
        return all_of(pieces)
    return opposite(any_of(pieces)) if isinstance(condition, NoneOf) else any_of(pieces)


def _in_case(stress: Stress, truths: Mapping[Condition, int]) -> Stress:
    """Returns the stress as it is in one state of the plant, in which the switches have these truths."""
    laws = ((law, _decided(during, truths)) for law, during in stress.laws)
    functions = ((function, _decided(during, truths)) for function, during in stress.functions)
    heating = (each._replace(during=_decided(each.during, truths)) for each in stress.heating)
    return stress._replace(
        laws=tuple(each for each in laws if each[1] != NEVER),
        functions=tuple(each for each in functions if each[1] != NEVER),
        heating=tuple(each for each in heating if each.during != NEVER),
    )


def _joined(counts: Sequence[Count]) -> Count | None:
    """Returns one count that has the given ones for its digits, the first of them lowest."""
    conditions: list[Condition] = []
    weights: list[int] = []
    stride = 1
    for count in counts:
        conditions += count.conditions
        weights += [weight * stride for weight in count.weights]
        stride *= count.size
    return Count(tuple(conditions), tuple(weights), stride) if counts else None
