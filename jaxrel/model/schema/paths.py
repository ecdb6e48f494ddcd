"""Dotted paths into a document of mappings and lists. List items count from 1."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from jaxrel.errors import ModelError, suggest
from jaxrel.model.schema.grammar import join
from jaxrel.model.schema.scopes import Types, merge

# Under these keys, the next key is itself a path, with dots of its own.
_KEYED_BY_PATH = ("uncertainty",)


def walk(node: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    """Every leaf, with its path."""
    if isinstance(node, Mapping):
        for key, item in node.items():
            yield from walk(item, join(path, key))
    elif isinstance(node, list):
        for place, item in enumerate(node, 1):
            yield from walk(item, join(path, place))
    else:
        yield path, node


def transform(node: Any, change: Callable[[Any], Any]) -> Any:
    """A copy with `change` applied to every leaf."""
    if isinstance(node, Mapping):
        return {key: transform(item, change) for key, item in node.items()}
    return [transform(item, change) for item in node] if isinstance(node, list) else change(node)


def _steps(path: str) -> list[str]:
    steps = path.split(".", 1 if path.partition(".")[0] in _KEYED_BY_PATH else -1)
    if not all(steps):
        raise ModelError("not a path. Write keys with dots between them, such as 'types.pump.failure'", path)
    return steps


def _key(node: Any, step: str, path: str) -> Any:
    if isinstance(node, dict):
        return step
    if not isinstance(node, list):
        raise ModelError(f"'{path}' is a single value, with no '{step}' inside. Set it as a whole", join(path, step))
    if not step.isdecimal() or len(step) > 9 or not 1 <= int(step) <= len(node):
        raise ModelError(f"the items of '{path}' are numbered 1 to {len(node)}", join(path, step))
    return int(step) - 1


def reach(document: dict[str, Any], path: str) -> tuple[Any, Any]:
    """The container of `path` and the key in it.

    On the way, `document` gains the mappings that are missing, and a component gains its own copy of a value that it
    takes from its type, so that a change there is that component's alone.
    """
    node, at, steps = document, "", _steps(path)
    types: Types = ()
    role = "component"
    for depth, step in enumerate(steps):
        key = _key(node, step, at)
        if role == "component":
            try:
                merged = merge(node, at, types)
            except (TypeError, AttributeError):  # An earlier change wrote what has not been checked yet.
                raise ModelError("another change leaves this without a valid type or mapping", at or path) from None
            types = merged.types
            if key not in node and key in merged.keys:
                node[key] = transform(merged.keys[key], lambda leaf: leaf)
        if depth == len(steps) - 1:
            break
        if isinstance(node, dict) and key not in node:
            if role == "members":
                raise ModelError(f"there is no '{step}' under '{at}'. {suggest(step, node)}", join(at, step))
            node[key] = {}
        if role == "members" and isinstance(node[key], str):
            node[key] = {"type": node[key]}
        role = "component" if role == "members" else "members" if role == "component" else ""
        role = "" if role == "members" and step not in ("types", "components") else role
        node, at = node[key], join(at, step)
    return node, key


def value_at(document: dict[str, Any], path: str) -> Any:
    """The value that holds at `path`, be it a type's; None if there is none."""
    node, key = reach(transform(document, lambda leaf: leaf), path)
    return node.get(key) if isinstance(node, dict) else node[key]


def edit(document: dict[str, Any], changes: Mapping[str, Any]) -> None:
    """Replaces or adds each value, or removes it if None. The order of `changes` does not matter."""
    # Types go first, so that a component copies the changed type; then wholes before their pieces.
    for path in sorted(changes, key=lambda path: (not path.startswith("types"), path.count("."), path)):
        if changes[path] is not None:
            node, key = reach(document, path)
            node[key] = transform(changes[path], lambda leaf: leaf)
    # Last, and from the end, so that no removal renumbers an item that another change names.
    removals = [path for path in changes if changes[path] is None]
    for path in sorted(removals, key=lambda path: [step.zfill(12) for step in path.split(".")], reverse=True):
        _remove(document, path)


def _remove(document: dict[str, Any], path: str) -> None:
    # A component's own key can go, and its type's then holds.
    is_own = any(f"{leaf}.".startswith(f"{path}.") for leaf, _ in walk(document))
    node, key = reach(document, path)
    if isinstance(node, dict) and key not in node:
        raise ModelError(f"there is nothing here to remove. {suggest(key, node)}", path)
    del node[key]
    if isinstance(node, dict) and not is_own and value_at(document, path) is not None:
        raise ModelError("this value comes from a type, so it can only be removed there", path)
