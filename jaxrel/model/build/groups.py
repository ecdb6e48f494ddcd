"""Common causes, crews, pools of spares and maintenance policies: whom they hold, and whether that is allowed."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax

from jaxrel.errors import ModelError, suggest
from jaxrel.model.build.assembly import Assembler, Copy
from jaxrel.model.schema.grammar import join
from jaxrel.model.schema.scopes import find_type, naturally
from jaxrel.model.system import INSTANT, ONE, CommonCause, Crew, Part, Policy, Pool, Ref


class Groups:
    def __init__(self, made: Assembler, numbers: Sequence[float]) -> None:
        """`numbers` are the values behind `Ref`s, NaN where they are traced."""
        self._made, self._numbers, refs = made, numbers, made.refs
        self.common_causes = [
            CommonCause(name, self._alike(parts, path), refs(keys["beta"]))
            for name, keys, parts, path in self._each("common_cause", "of", "common cause")
        ]
        self.crews = [
            Crew(name, self._repairable(parts, path), keys["size"], keys.get("order") == "priority")
            for name, keys, parts, path in self._each("crews", "serves", "crew")
        ]
        self.pools = []
        for name, keys, parts, path in self._each("spares", "serves", "pool of spares"):
            served, lead_time = self._repairable(parts, path), refs.time(keys["lead_time"], "fixed")
            self.pools.append(Pool(name, served, keys["stock"], lead_time, refs(keys.get("holding_cost"))))
        self.policies = [self._policy(*group) for group in self._each("maintenance", "of", None)]

    def _each(self, kind: str, key: str, only_one: str | None) -> Iterator[tuple[str, Any, tuple[int, ...], str]]:
        holders: dict[int, str] = {}
        for scope in self._made.assemblies:
            groups = scope.component.keys.get(kind, {})
            for name in naturally(groups):
                path = join(scope.component.where(kind), name)
                given, at = groups[name][key], join(path, key)
                listed = [(given, at)] if isinstance(given, str) else [(g, join(at, n)) for n, g in enumerate(given, 1)]
                parts = tuple(dict.fromkeys(part for item in listed for part in self._select(scope, *item)))
                for part in parts if only_one else ():
                    if holders.setdefault(part, path) != path:
                        held = f"'{self._made.parts[part].name}' is also in {holders[part]}"
                        raise ModelError(f"{held}, and a part has at most one {only_one}", at)
                yield f"{scope.name}/{name}" if scope.name else name, groups[name], parts, path

    def _select(self, scope: Copy, name: str, path: str) -> list[int]:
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
        if isinstance(item, Copy):
            return list(item.parts)
        parts, seen, waiting = [], set(), [item]
        while waiting:
            if (index := waiting.pop()) not in seen:
                seen.add(index)
                block = self._made.blocks[index]
                parts += [block.part] if block.kind == "part" else []
                waiting += reversed(block.members)
        return parts

    def _repairable(self, parts: tuple[int, ...], path: str) -> tuple[int, ...]:
        kept = tuple(part for part in parts if self._made.parts[part].is_repairable)
        if not kept:
            raise ModelError("none of the parts that it serves has a 'repair'", path)
        if len(kept) < len(parts):
            self._made.warnings.append(f"{path} does nothing for the {len(parts) - len(kept)} never repaired parts")
        return kept

    def _alike(self, parts: tuple[int, ...], path: str) -> tuple[int, ...]:
        members = [self._made.parts[part] for part in parts]
        if len(members) < 2:
            raise ModelError("a common cause needs at least two parts", join(path, "of"))
        for part in members:
            if part.is_markov or not part.transitions or part.life.name != "exponential":
                raise ModelError(f"'{part.name}' has no constant failure rate, as a common cause needs", path)
        stresses = list(self._made.stresses)
        for part in members[1:]:
            if not self._same(self._rate(part), self._rate(members[0])):
                raise ModelError(f"'{members[0].name}' and '{part.name}' must share one failure rate", path)
            if not self._same(stresses[part.stress], stresses[members[0].stress]):
                raise ModelError(f"'{members[0].name}' and '{part.name}' must share one stress", path)
        return parts

    def _rate(self, part: Part) -> float:
        ((key, ref),) = part.life.arguments
        return self._numbers[ref] if key == "rate" else 1 / self._numbers[ref]

    def _same(self, first: Any, second: Any) -> bool:
        (ours, shape), (theirs, other_shape) = jax.tree.flatten(first), jax.tree.flatten(second)

        def equal(a: Any, b: Any) -> bool:
            a, b = (self._numbers[x] if isinstance(x, Ref) else x for x in (a, b))
            return math.isnan(a + b) or math.isclose(a, b, rel_tol=1e-9) if isinstance(a, float) else a == b

        return shape == other_shape and all(map(equal, ours, theirs))  # type: ignore[operator]

    def _policy(self, name: str, keys: dict[str, Any], parts: tuple[int, ...], path: str) -> Policy:
        refs, by_age = self._made.refs, keys.get("clock") == "age"
        for key in ("offset", "stagger") if by_age else ():
            if keys.get(key):
                raise ModelError(f"'{key}' goes with 'clock: calendar'", join(path, key))
        for part in (self._made.parts[index] for index in parts):
            if not part.transitions:
                raise ModelError(f"'{part.name}' has a fixed probability, which no visit can change", join(path, "of"))
        when = [keys["when"]] if isinstance(keys.get("when"), str) else keys.get("when")
        states = dict.fromkeys(state for part in parts for state in self._made.parts[part].states)
        for state in when or ():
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
        )


def _of_type(copy: Copy, type_path: str) -> Iterator[int]:
    if type_path in copy.component.kinds:
        yield from copy.parts
        return
    for copies in copy.children.values():
        for child in copies:
            yield from _of_type(child, type_path)
