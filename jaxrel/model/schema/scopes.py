"""Types, and the components that they stand for once their keys are merged."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from jaxrel.errors import ModelError, suggest
from jaxrel.model.schema.grammar import MAX_NESTING, MAX_PARTS, NAMES_FILES, Parsed, join
from jaxrel.model.schema.keys import ASSEMBLY, MODE, PART

# The `types` mappings in sight, innermost first, each with its path.
Types = tuple[tuple[dict[str, Parsed], str], ...]


def naturally(names: Iterable[str]) -> list[str]:
    """Returns the names sorted with p2 before p10.

    The order in which a mapping's keys are written never matters, so this order is used in its place.
    """
    return sorted(names, key=lambda name: (re.sub(r"\d+", lambda digits: digits[0].zfill(12), name), name))


@dataclass
class Component:
    """A component or the whole model, with the keys that it takes from its types."""

    path: str
    keys: dict[str, Parsed] = field(default_factory=dict)
    origins: dict[str, str] = field(default_factory=dict)  # By key, the path of the component or type that gives it.
    kinds: tuple[str, ...] = ()  # The paths of its types.
    types: Types = ()  # The types that its own components can name.
    children: dict[str, "Component"] = field(default_factory=dict)
    size: int = 1  # The number of parts in one copy.
    mode: str = ""  # Its name, if it is a failure mode. Modes are the children of their component.

    def where(self, key: str) -> str:
        """Returns the path at which the key is written: in the component itself, or in one of its types."""
        return join(self.origins.get(key, self.path), key)

    @property
    def is_assembly(self) -> bool:
        return "components" in self.keys


def find_type(name: str, types: Types) -> tuple[Parsed, str, Types] | None:
    """Returns a type's definition, its path, and the types that it can name; or None if there is no such type."""
    for depth, (known, path) in enumerate(types):
        if name in known:
            return known[name], join(path, name), types[depth:]
    return None


def merge(given: Parsed, path: str, types: Types) -> Component:
    """Returns the component with the keys of its type, of that type's type, and so on. The nearest key holds."""
    merged = Component(path)
    while True:
        written = {"type": given} if isinstance(given, str) else given
        if "components" in written and not merged.is_assembly:
            merged.types = types
        for key in written.keys() - merged.keys.keys() - {"type"}:
            merged.keys[key] = written[key]
            merged.origins[key] = path
        if "type" not in written:
            break
        at = path if isinstance(given, str) else join(path, "type")
        if not (base_type := find_type(written["type"], types)):
            names = [name for known, _ in types for name in known]
            raise ModelError(f"there is no type '{written['type']}'. {suggest(written['type'], names)}", at)
        given, path, types = base_type
        if path in merged.kinds:
            raise ModelError(f"the type '{written['type']}' is defined by itself, in a cycle", at)
        merged.kinds += (path,)
    if "types" in merged.keys:
        merged.types = ((merged.keys["types"], merged.where("types")), *merged.types)
    return merged


def resolve(document: dict[str, Parsed]) -> Component:
    """Returns the whole model as a tree of components. Its size is known, and checked, before any copy is made."""
    done: dict[str, Component] = {}

    def visit(given: Parsed, path: str, types: Types, ancestors: tuple[str, ...]) -> Component:
        if path in ancestors:
            raise ModelError("the assembly holds itself, in a cycle", path)
        if len(ancestors) > MAX_NESTING // 4:
            raise ModelError(f"assemblies are nested deeper than the limit of {MAX_NESTING // 4}", path)
        if path not in done:
            component = merge(given, path, types)
            _check_keys(component)
            for name in naturally(component.keys.get("components", ())):
                child = component.keys["components"][name], join(component.where("components"), name)
                component.children[name] = visit(*child, component.types, (*ancestors, path))
            if "modes" in component.keys:
                component.children = _modes(component)
            if component.children:
                component.size = _count_parts(component)
            done[path] = component
        return done[path]

    return visit(document, "", (), ())


def _modes(component: Component) -> dict[str, Component]:
    given = component.keys["modes"]
    where = component.where("modes")
    if not given:
        raise ModelError("it needs at least one mode", where)
    for key in sorted(component.keys.keys() & PART.keys() - {*MODE, "modes"}):
        raise ModelError(f"'{key}' does not go with 'modes', each of which either works or not", component.where(key))
    is_overridden = all("failure" in keys for keys in given.values())
    if is_overridden and component.origins.get("failure") == component.origins["modes"]:
        raise ModelError("every mode has its own 'failure', so this one would do nothing", component.where("failure"))
    modes = {}
    for name in naturally(given):
        defaults = component.keys.keys() & MODE.keys() - given[name].keys()
        keys = {key: component.keys[key] for key in defaults} | given[name]
        modes[name] = Component(join(where, name), keys, {key: component.origins[key] for key in defaults}, mode=name)
    starting = [mode for mode in modes.values() if "start_failure" in mode.keys]
    if len(starting) > 1:
        message = "a part fails to start in one way, so give 'start_failure' to just one of its modes"
        raise ModelError(message, starting[1].where("start_failure"))
    if sum("cascade" in mode.origins for mode in modes.values()) > 1:
        message = "a cascade fails a part in one way, so give 'cascade' to that mode"
        raise ModelError(message, component.where("cascade"))
    return modes


def _count_parts(assembly: Component) -> int:
    total = 0
    for child in assembly.children.values():
        total += child.size * child.keys.get("count", 1)
        if total > MAX_PARTS:
            at = child.where("count") if "count" in child.keys else child.path
            raise ModelError(f"this makes {total:,} parts, past the limit of {MAX_PARTS:,}", at)
    return total


def _check_keys(component: Component) -> None:
    keys = component.keys
    if "file" in keys:
        raise ModelError(NAMES_FILES, component.where("file"))
    for key in sorted(keys.keys() & (PART if component.is_assembly else ASSEMBLY)):
        if component.is_assembly:
            raise ModelError(f"'{key}' belongs on a part, not on an assembly", component.where(key))
        raise ModelError(f"'{key}' belongs on an assembly, which has 'components'", component.where(key))
    if not component.is_assembly:
        return
    if "system" not in keys or not keys["components"]:
        raise ModelError("it needs at least one of 'components', and a 'system'", component.path)
    defined: dict[str, str] = {}
    for group in ("types", "components", "blocks"):
        for name in keys.get(group, ()):
            if name in defined:
                message = f"'{name}' is also a name under '{defined[name]}'. Types, components and blocks share names"
                raise ModelError(message, join(component.where(group), name))
            defined[name] = group
    for name, given in keys.get("types", {}).items():
        merge(given, join(component.where("types"), name), component.types)
