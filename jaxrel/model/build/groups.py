"""Reads common causes, crews, pools of spares and maintenance tasks: which parts each has, and whether it may."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

import jax

from jaxrel.errors import ModelError, counted, some, suggest
from jaxrel.model import graphs
from jaxrel.model.build.assembly import Assembler, Copy
from jaxrel.model.build.conditions import read_condition
from jaxrel.model.conditions import ALWAYS, Condition
from jaxrel.model.schema import hours
from jaxrel.model.schema.grammar import Parsed, join, listed
from jaxrel.model.schema.scopes import find_type, naturally
from jaxrel.model.system import (
    INSTANT,
    ONE,
    Charter,
    CommonCause,
    Crew,
    Needs,
    Opportunity,
    Part,
    Policy,
    Pool,
    Ref,
    Share,
    Stress,
)
from jaxrel.model.variation import blocks_under

ALPHA_ROUNDING = 1e-3  # How far the sum of the alpha factors may be from 1, since tables round them.
SAME_NUMBER = 1e-9  # The relative difference within which the members of a common cause count as alike.


class _Group(NamedTuple):
    name: str
    keys: dict[str, Parsed]
    parts: tuple[int, ...]
    path: str
    scope: Copy


def _listed(given: str | list[str]) -> list[str]:
    return [given] if isinstance(given, str) else given


class Groups:
    def __init__(self, made: Assembler, stresses: Sequence[Stress], numbers: Sequence[float]) -> None:
        """Reads all groups. `numbers` are the values behind the `Ref`s, NaN where they are traced."""
        self._made = made
        self._numbers = numbers
        refs = made.refs
        self._stresses = stresses
        self.paths: dict[str, str] = {}  # Where each group is written, by 'crews.NAME' and the like.
        causes = list(self._each("common_cause", "of", "common cause"))
        self.common_causes = [cause for group in causes for cause in self._common_causes(group)]
        crews = list(self._each("crews", "serves", "crew"))
        self._crew_numbers = {group.name: number for number, group in enumerate(crews)}
        self.pools = []
        for name, keys, parts, path, _ in self._each("spares", "serves", "pool of spares"):
            served = self._repairable(parts, path)
            lead_time = refs.time(keys["lead_time"], "fixed")
            self.pools.append(Pool(name, served, keys["stock"], lead_time, refs(keys.get("holding_cost"))))
        self.policies = [self._policy(group) for group in self._each("maintenance", "of", None)]
        self._repair_needs = {
            part: dict(self._needs(component.keys["needs"], scope, component.where("needs")))
            for part, (component, scope) in made.sites.items()
            if "needs" in component.keys
        }
        self.crews = [self._crew(group) for group in crews]
        made.warnings += [note for group in causes for note in self._notes_on_testing(group)]

    def _each(self, kind: str, key: str, only_one: str | None) -> Iterator[_Group]:
        """Yields the groups under the key `kind` in every assembly.

        `key` names their parts. If a part may be in only one such group, `only_one` is what a message calls the group.
        """
        holders: dict[int, str] = {}
        for scope in self._made.assemblies:
            groups = scope.component.keys.get(kind, {})
            for name in naturally(groups):
                path = join(scope.component.where(kind), name)
                keys = groups[name]
                at = join(path, key)
                chosen = (part for item in listed(keys.get(key, []), at) for part in self._select(scope, *item))
                parts = tuple(part for part in dict.fromkeys(chosen) if part in self._made.sites)
                parts = self._in_modes(parts, _listed(keys["modes"]), path) if "modes" in keys else parts
                for part in parts if only_one else ():
                    if holders.setdefault(part, path) != path:
                        held = f"'{self._made.parts[part].name}' is also in {holders[part]}"
                        raise ModelError(f"{held}, and a part has at most one {only_one}", at)
                whole_name = f"{scope.name}/{name}" if scope.name else name
                self.paths[f"{kind}.{whole_name}"] = path
                yield _Group(whole_name, keys, parts, path, scope)

    def _in_modes(self, parts: tuple[int, ...], modes: list[str], path: str) -> tuple[int, ...]:
        """Returns those of the parts that are one of these failure modes."""
        members = {index: self._made.parts[index] for index in parts}
        known = dict.fromkeys(part.mode for part in members.values() if part.mode)
        for mode in modes:
            if mode not in known:
                raise ModelError(f"its parts have no mode '{mode}'. {suggest(mode, known)}", join(path, "modes"))
        kept = tuple(index for index, part in members.items() if part.mode in modes)
        covered = {members[index].component for index in kept}
        if left_out := list(dict.fromkeys(p.component for p in members.values() if p.component not in covered)):
            self._made.warnings.append(f"{path} does nothing for the parts with none of its modes: {some(left_out)}")
        return kept

    def _select(self, scope: Copy, name: str, path: str) -> list[int]:
        """Returns the parts that a name stands for: 'all', a type, a component or a block."""
        if name not in scope.children and name not in scope.blocks:
            if name == "all":
                return list(scope.parts)
            if component_type := find_type(name, scope.component.types):
                if parts := list(_of_type(scope, component_type[1])):
                    return parts
                raise ModelError(f"no part here has the type '{name}'", path)
            if "/" not in name:
                known = [*scope.children, *scope.blocks, *(key for types, _ in scope.component.types for key in types)]
                raise ModelError(f"there is no component or type '{name}'. {suggest(name, [*known, 'all'])}", path)
        return [part for item in self._made.find(scope, name, path) for part in self._parts(item)]

    def _parts(self, item: Copy | int) -> list[int]:
        """Returns the parts of a copy or of a block, in the order in which they are written."""
        if isinstance(item, Copy):
            return list(item.parts)
        blocks = self._made.blocks
        under = graphs.post_order([item], lambda index: blocks[index].members)
        return [blocks[index].part for index in under if blocks[index].kind == "part"]

    def _repairable(self, parts: tuple[int, ...], path: str) -> tuple[int, ...]:
        kept = tuple(part for part in parts if self._made.parts[part].is_repairable)
        if not kept:
            raise ModelError("none of the parts that it serves has a 'repair'", path)
        if len(kept) < len(parts):
            unrepaired = counted(len(parts) - len(kept), "never repaired part")
            self._made.warnings.append(f"{path} does nothing for the {unrepaired}")
        return kept

    def _crew(self, group: _Group) -> Crew:
        name, keys, parts, path, scope = group
        may_only_visit = "serves" not in keys or "maintenance" in scope.component.keys
        is_repairing = any(self._made.parts[part].is_repairable for part in parts)
        parts = self._repairable(parts, path) if is_repairing or not may_only_visit else ()
        number = self._crew_numbers[name]
        refs = self._made.refs
        by_priority = keys.get("order") == "priority"
        # A part's `needs` overrides `serves`, which then gives only the part's place in the order.
        members = {part: 1 for part in parts if number in self._repair_needs.get(part, [number])}
        members |= {part: needs[number] for part, needs in self._repair_needs.items() if number in needs}
        if not (members or any(number in dict(policy.needs) for policy in self.policies)):
            self._made.warnings.append(f"{path} does nothing: it has no part to repair, and no maintenance names it")
        if "interrupts" in keys and not by_priority:
            raise ModelError("'interrupts' goes with 'order: priority'", join(path, "interrupts"))
        if by_priority and members and not parts:
            raise ModelError(
                "list the parts under 'serves', in the order in which they are repaired", join(path, "order")
            )
        charter = None
        if given := keys.get("charter"):
            mobilisation = refs.time(given["mobilisation"], "fixed") if "mobilisation" in given else INSTANT
            if (stay := refs.time(given["stay"], "fixed")) == INSTANT:
                raise ModelError("the stay must be above 0, or no job can ever start", f"{path}.charter.stay")
            charter = Charter(given.get("after", 1), mobilisation, refs(given.get("fee")), stay)
        return Crew(
            name,
            tuple(members),
            keys["size"],
            by_priority,
            hours.shifts(_listed(keys.get("hours", []))),
            members=tuple(members.values()) if max(members.values(), default=1) > 1 else (),
            ranking=parts if by_priority and parts != tuple(members) else (),
            interrupts=keys.get("interrupts", True),
            only_while=self._only_while(group),
            cost=refs(keys.get("cost")),
            charter=charter,
        )

    def _only_while(self, group: _Group) -> Condition:
        if "only_while" not in group.keys:
            return ALWAYS
        return read_condition(self._made, group.scope, group.keys["only_while"], join(group.path, "only_while"))

    def _needs(self, given: dict[str, int], scope: Copy, path: str) -> Needs:
        return tuple(sorted((self._crew_named(name, scope, join(path, name)), count) for name, count in given.items()))

    def _common_causes(self, group: _Group) -> Iterator[CommonCause]:
        """Yields one common cause for each failure mode and each size of event."""
        name, keys, parts, path, _ = group
        for mode in dict.fromkeys(self._made.parts[part].mode for part in parts):
            members = self._alike(tuple(part for part in parts if self._made.parts[part].mode == mode), path)
            share = self._share(keys, len(members), path)
            for size in range(len(members) if share.model == "beta" else 2, len(members) + 1):
                yield CommonCause(f"{name}/{mode}" if mode else name, members, share._replace(size=size))

    def _share(self, keys: dict[str, Parsed], members: int, path: str) -> Share:
        if "testing" in keys and "alpha" not in keys:
            raise ModelError("'testing' goes with 'alpha': no other factors depend on it", join(path, "testing"))
        if "beta" in keys:
            return Share("beta", (self._made.refs(keys["beta"]),), members, 1)
        model: Literal["alpha", "mgl"] = "alpha" if "alpha" in keys else "mgl"
        factors = tuple(map(self._made.refs, keys[model]))
        least = 1 if model == "alpha" else 2
        at = join(path, model)
        if len(factors) != members + 1 - least:
            wanted = f"{members + 1 - least}: one for each number of parts that fail together, from {least} on"
            has = counted(len(factors), "factor")
            raise ModelError(f"it has {has}, and a group of {members} parts needs {wanted}", at)
        if model == "alpha" and abs((total := sum(self._numbers[ref] for ref in factors)) - 1) > ALPHA_ROUNDING:
            raise ModelError(f"the alpha factors must add up to 1, and their sum is {total:.6g}", at)
        return Share("staggered alpha" if keys.get("testing") == "staggered" else model, factors, members, 1)

    def _notes_on_testing(self, cause: _Group) -> Iterator[str]:
        if "alpha" not in cause.keys or "testing" in cause.keys:
            return
        for policy in self.policies:
            if policy.stagger and not set(policy.parts).isdisjoint(cause.parts):
                yield (
                    f"{cause.path}: '{policy.name}' staggers the visits to its parts, but its alpha factors are taken "
                    "as for simultaneous tests. Add 'testing: staggered', or 'testing: simultaneous' if that is meant"
                )

    def _alike(self, parts: tuple[int, ...], path: str) -> tuple[int, ...]:
        members = [self._made.parts[part] for part in parts]
        if len(members) < 2:
            lone = f", and only '{members[0].component}' has the mode '{members[0].mode}'" if members[0].mode else ""
            raise ModelError(f"a common cause needs at least two parts{lone}", join(path, "of"))
        for part in members:
            if part.is_markov or not part.transitions or part.life.name != "exponential":
                raise ModelError(f"'{part.name}' has no constant failure rate, as a common cause needs", path)
        for part in members[1:]:
            if not self._same(self._rate(part), self._rate(members[0])):
                raise ModelError(f"'{members[0].name}' and '{part.name}' must share one failure rate", path)
            stresses = ([self._stresses[row] for row in each.stress_rows] for each in (part, members[0]))
            if part.stress_case != members[0].stress_case or not (
                part.stress == members[0].stress or self._same(*stresses)
            ):
                raise ModelError(f"'{members[0].name}' and '{part.name}' must share one stress", path)
        return parts

    def _rate(self, part: Part) -> float:
        ((key, ref),) = part.life.arguments
        return self._numbers[ref] if key == "rate" else 1 / self._numbers[ref]

    def _same(self, first: object, second: object) -> bool:
        (ours, shape), (theirs, other_shape) = jax.tree.flatten(first), jax.tree.flatten(second)

        def equal(a: Any, b: Any) -> bool:
            a, b = (self._numbers[x] if isinstance(x, Ref) else x for x in (a, b))
            return math.isnan(a + b) or math.isclose(a, b, rel_tol=SAME_NUMBER) if isinstance(a, float) else a == b

        return shape == other_shape and all(map(equal, ours, theirs))  # type: ignore[operator]

    def _policy(self, group: _Group) -> Policy:
        name, keys, parts, path, scope = group
        refs = self._made.refs
        by_age = keys.get("clock") == "age"
        for key in ("offset", "stagger") if by_age else ():
            if keys.get(key):
                raise ModelError(f"'{key}' goes with 'clock: calendar'", join(path, key))
        for part in (self._made.parts[index] for index in parts):
            if not part.transitions:
                raise ModelError(f"'{part.name}' has a fixed probability, which no visit can change", join(path, "of"))
            recoveries = (each for each in part.timed_transitions if not (part.is_wear(each) or part.is_repair(each)))
            if refs(keys.get("restores"), ONE) != ONE and any(each.time.name != "exponential" for each in recoveries):
                message = f"'{part.name}' recovers after a 'time', which a visit that does not renew it would upset"
                raise ModelError(message, join(path, "restores"))
            conditional = (each for each in part.timed_transitions if part.is_wear(each) and each.during != ALWAYS)
            if refs(keys.get("restores"), ONE) != ONE and any(each.time.name != "exponential" for each in conditional):
                message = f"'{part.name}' wears by a 'time' with 'while', so a visit must renew it or leave it alone"
                raise ModelError(message, join(path, "restores"))
        if "crew" in keys and "needs" in keys:
            raise ModelError("'needs' stands in place of 'crew', so give only one of them", join(path, "needs"))
        needs = self._needs(keys.get("needs", {}), scope, join(path, "needs"))
        when = _listed(keys.get("when", []))
        if "detection" in keys and not when and not any(self._made.parts[part].hidden for part in parts):
            self._made.warnings.append(f"{path}: 'detection' does nothing without 'when' or a hidden failure")
        states = dict.fromkeys(state for part in parts for state in self._made.parts[part].states)
        for state in when:
            if state not in states:
                raise ModelError(f"its parts have no state '{state}'. {suggest(state, states)}", join(path, "when"))
        return Policy(
            name,
            parts,
            every=refs(keys["every"]),
            offset=refs(keys.get("offset", keys["every"])),
            stagger=keys.get("stagger", False),
            by_age=by_age,
            duration=refs.time(keys["duration"], "fixed") if "duration" in keys else INSTANT,
            restores=refs(keys.get("restores"), ONE),
            when=tuple(when) if when else None,
            cost=refs(keys.get("cost")),
            inspection_cost=refs(keys.get("inspection_cost")),
            setup_cost=refs(keys.get("setup_cost")),
            detection=refs(keys.get("detection"), ONE),
            needs=((self._crew_named(keys["crew"], scope, join(path, "crew")), 1),) if "crew" in keys else needs,
            only_while=self._only_while(group),
            waits_if_down=keys.get("if_down") == "wait",
            opportunity=self._opportunity(keys["opportunity"], scope, path) if "opportunity" in keys else None,
        )

    def _crew_named(self, name: str, scope: Copy, path: str) -> int:
        """Returns the index of the crew with this name in the assembly, or else in the nearest assembly around it."""
        steps = scope.name.split("/") if scope.name else []
        for depth in reversed(range(len(steps) + 1)):
            if (whole := "/".join([*steps[:depth], name])) in self._crew_numbers:
                return self._crew_numbers[whole]
        known = [crew.rpartition("/")[2] for crew in self._crew_numbers]
        raise ModelError(f"there is no crew '{name}' here. {suggest(name, known)}", path)

    def _opportunity(self, keys: dict[str, Parsed], scope: Copy, path: str) -> Opportunity:
        name = keys["during"]
        at = f"{path}.opportunity.during"
        blocks = self._made.blocks
        is_whole = name == "system" and name not in scope.children and name not in scope.blocks
        watched = blocks_under(blocks, scope.block if is_whole else self._made.one_block(scope, name, at))[1]
        if any(block.kind == "not" for block in watched):
            raise ModelError(f"'{name}' holds a 'not' block, so it has no outages to use", at)
        return Opportunity(watched, self._made.refs(keys["after"]))


def _of_type(copy: Copy, type_path: str) -> Iterator[int]:
    if type_path in copy.component.kinds:
        yield from copy.parts
        return
    for copies in copy.children.values():
        for child in copies:
            yield from _of_type(child, type_path)
