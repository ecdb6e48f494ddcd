"""Walks directed graphs without recursion, so that a model's depth does not meet Python's limit on it."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from graphlib import CycleError
from typing import TypeVar

Node = TypeVar("Node", bound=Hashable)


def post_order(roots: Iterable[Node], children: Callable[[Node], Iterable[Node]]) -> Iterator[Node]:
    """Yields each node once, after its children, depth first in the order given.

    If there is a cycle, it raises a `CycleError` that has the cycle as `args[1]`.
    """
    done: set[Node] = set()
    path: dict[Node, None] = {}
    waiting = [iter(roots)]
    while waiting:
        for node in waiting[-1]:
            if node in path:
                above: Sequence[Node] = list(path)
                raise CycleError("there is a cycle", [*above[above.index(node) :], node])
            if node not in done:
                path[node] = None
                waiting.append(iter(children(node)))
                break
        else:
            waiting.pop()
            if path:
                done.add(finished := path.popitem()[0])
                yield finished


def reachable(root: Node, children: Callable[[Node], Iterable[Node]]) -> set[Node]:
    """Returns the nodes that can be reached from the root, and the root itself. The graph may have cycles."""
    seen = {root}
    waiting = [root]
    while waiting:
        fresh = set(children(waiting.pop())) - seen
        seen |= fresh
        waiting += fresh
    return seen


def connected(items: Iterable[int], ties: Iterable[Iterable[int]]) -> list[tuple[int, ...]]:
    """Returns the groups of `items` that `ties` hold together, each sorted, in the order of their first items."""
    leader = {item: item for item in items}

    def find(item: int) -> int:
        while leader[item] != item:
            leader[item] = leader[leader[item]]
            item = leader[item]
        return item

    for tie in ties:
        leaders = {find(item) for item in tie}
        leader.update(dict.fromkeys(leaders, min(leaders, default=0)))
    groups = defaultdict(list)
    for item in sorted(leader):
        groups[find(item)].append(item)
    return [tuple(group) for group in groups.values()]
