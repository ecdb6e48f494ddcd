"""Dotted paths into a document of mappings and lists. List items count from 1."""

from collections.abc import Callable, Iterator, Mapping

from jaxrel.errors import ModelError, suggest
from jaxrel.model.schema.grammar import Parsed, join
from jaxrel.model.schema.scopes import Types, merge

# Under these keys, the next key is itself a path, with dots of its own.
_KEYED_BY_PATH = ("uncertainty",)


def walk(node: object, path: str = "") -> Iterator[tuple[str, Parsed]]:
    """Yields every leaf, with its path."""
    if isinstance(node, Mapping):
        for key, item in node.items():
            yield from walk(item, join(path, key))
    elif isinstance(node, list):
        for place, item in enumerate(node, 1):
            yield from walk(item, join(path, place))
    else:
        yield path, node


def transform(node: object, change: Callable[[Parsed], object]) -> Parsed:
    """Returns a copy with `change` applied to every leaf."""
    if isinstance(node, Mapping):
        return {key: transform(item, change) for key, item in node.items()}
    return [transform(item, change) for item in node] if isinstance(node, list) else change(node)


def copied(node: object) -> Parsed:
    """Returns a copy with its own mappings and lists, and the same leaves."""
    return transform(node, lambda leaf: leaf)


def _steps(path: str) -> list[str]:
    steps = path.split(".", 1 if path.partition(".")[0] in _KEYED_BY_PATH else -1)
    if not all(steps):
        raise ModelError("not a path. Write keys with dots between them, such as 'types.pump.failure'", path)
    return steps


def _key(node: object, step: str, path: str) -> str | int:
    """Returns the key or the index by which a step of a path enters `node`."""
    if isinstance(node, dict):
        return step
    if not isinstance(node, list):
        raise ModelError(f"'{path}' is a single value, with no '{step}' inside. Set it as a whole", join(path, step))
    if not step.isdecimal() or len(step) > 9 or not 1 <= int(step) <= len(node):
        raise ModelError(f"the items of '{path}' are numbered 1 to {len(node)}", join(path, step))
    return int(step) - 1


def reach(document: dict[str, Parsed], path: str) -> tuple[Parsed, Parsed]:
    """Returns the mapping or the list that holds the value at `path`, and the value's key in it.

    On the way, `document` gains the mappings that are missing, and a component gains its own copy of a value that it
    takes from its type, so that a change there is that component's alone.
    """
    node: Parsed = document
    at = ""  # The path of `node`.
    steps = _steps(path)
    types: Types = ()
    role = "component"  # What `node` is: a "component" or a type, the "members" of one by name, or "" for all else.
    for depth, step in enumerate(steps):
        key = _key(node, step, at)
        if role == "component":
            try:
                merged = merge(node, at, types)
            except (TypeError, AttributeError):  # An earlier change wrote what has not been checked yet.
                raise ModelError("another change leaves this without a valid type or mapping", at or path) from None
            types = merged.types
            if step not in node and step in merged.keys:
                node[step] = copied(merged.keys[step])
        if depth == len(steps) - 1:
            break
        if isinstance(node, dict) and key not in node:
            if role == "members":
                raise ModelError(f"there is no '{step}' under '{at}'. {suggest(step, node)}", join(at, step))
            node[key] = {}
        if role == "members" and isinstance(node[key], str):
            node[key] = {"type": node[key]}
        if role == "component":
            role = "members" if step in ("types", "components") else ""
        elif role == "members":
            role = "component"
        node = node[key]
        at = join(at, step)
    return node, key


def value_at(document: dict[str, Parsed], path: str) -> Parsed:
    """Returns the value at `path`, also where a component takes it from its type, or None if there is none."""
    node, key = reach(copied(document), path)
    return node.get(key) if isinstance(node, dict) else node[key]


def edit(document: dict[str, Parsed], changes: Mapping[str, object]) -> None:
    """Replaces or adds each value, or removes it if None. The order of `changes` does not matter."""
    # Types go first, so that a component copies the changed type. A mapping goes before the keys inside it.
    for path in sorted(changes, key=lambda path: (not path.startswith("types"), path.count("."), path)):
        if changes[path] is not None:
            node, key = reach(document, path)
            node[key] = copied(changes[path])
    # Removals go last, and from the end of each list, so that no removal renumbers an item that another change names.
    removals = [path for path in changes if changes[path] is None]
    for path in sorted(removals, key=lambda path: [step.zfill(12) for step in path.split(".")], reverse=True):
        _remove(document, path)


def _remove(document: dict[str, Parsed], path: str) -> None:
    # A component's own key can be removed, and its type's value then holds.
    is_own = any(f"{leaf}.".startswith(f"{path}.") for leaf, _ in walk(document))
    node, key = reach(document, path)
    if isinstance(node, dict) and key not in node:
        raise ModelError(f"there is nothing here to remove. {suggest(key, node)}", path)
    del node[key]
    if isinstance(node, dict) and not is_own and value_at(document, path) is not None:
        raise ModelError("this value comes from a type, so it can only be removed there", path)
