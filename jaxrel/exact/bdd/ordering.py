"""What a decision diagram can leave out, and the order of what it must test. Its size depends on little else."""

import functools
import itertools
import operator
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from jaxrel.model.graphs import post_order
from jaxrel.model.system import Block, System

# Choosing an order keeps a set of variables for each block, which takes memory as the square of this.
_MOST_TO_REORDER = 30_000
_MOST_WEIGHINGS = 20_000_000  # Leaves times members, which is about a second's work.

Graph = dict[int, Sequence[int]]  # The members of each block, which comes after them. A leaf has none.


def find_modules(system: System, tied: Mapping[int, int]) -> tuple[dict[int, tuple[int, int]], list[int]]:
    """Returns the span of the visits to each block and all below it, and the blocks that share nothing, from below.

    By Dutuit and Rauzy's test, a block shares nothing if all visits below it fall within its own first visit.
    Blocks to which `tied` gives the same number depend on each other.
    """
    first: dict[int, int] = {}
    last: dict[int, int] = {}
    left: dict[int, int] = {}
    clock = itertools.count()

    def below(index: int) -> Sequence[int]:
        if index < 0:
            return ()
        return (-1 - tied[index],) if index in tied else system.blocks[index].inputs

    def visit(index: int) -> None:
        if index not in first:
            first[index] = next(clock)
            for member in below(index):
                visit(member)
            left[index] = next(clock)
        last[index] = next(clock)

    visit(system.top)
    reach: dict[int, tuple[int, int]] = {}
    closed = []
    for index in left:
        low = min((reach[member][0] for member in below(index)), default=first[index])
        high = max((reach[member][1] for member in below(index)), default=last[index])
        reach[index] = min(low, first[index]), max(high, last[index])
        if index >= 0 and first[index] < low and high < left[index]:
            closed.append(index)
    return reach, closed


def leaves(system: System, inputs: Sequence[int], is_leaf: Callable[[int], bool]) -> list[int]:
    """Returns the leaves below `inputs`, depth first as the model lists them."""
    below = post_order(inputs, lambda index: () if is_leaf(index) else system.blocks[index].inputs)
    return list(filter(is_leaf, below))


class Gates:
    """The blocks below `inputs`, down to the variables.

    A series within a series is merged into it, and likewise a parallel, unless another block uses it too. That spares
    its diagram, and lets an order see all members at once.
    """

    def __init__(self, system: System, inputs: Sequence[int], variable_of: Mapping[int, int]) -> None:
        self._system, self._inputs, self._variable_of = system, inputs, variable_of
        below = post_order(inputs, lambda index: () if index in variable_of else system.blocks[index].inputs)
        gates = [index for index in below if index not in variable_of]
        self._uses = Counter([*inputs, *(member for index in gates for member in system.blocks[index].inputs)])
        self._merged: dict[int, Block] = {}
        for index in gates:
            self._merged[index] = self.merged(system.blocks[index])

    def __getitem__(self, index: int) -> Block:
        return self._merged.get(index) or self._system.blocks[index]

    def merged(self, block: Block) -> Block:
        if block.kind not in ("series", "parallel"):
            return block
        members: list[tuple[int, float]] = []
        for member, weight in zip(block.members, block.weights, strict=True):
            inner = self._merged.get(member) if self._uses[member] == weight == 1 else None
            if inner and inner.kind == block.kind and inner.requires is None and inner.limit >= block.limit:
                members += zip(inner.members, inner.weights, strict=True)
            else:
                members.append((member, weight))
        indices, weights = zip(*members, strict=True)
        return block._replace(members=indices, weights=weights)

    def orders(self) -> Iterator[tuple[int, ...]]:
        """Yields orders of the variables to try. No rule suits all trees: each is ten times worse on some."""
        if len(self._variable_of) > _MOST_TO_REORDER:
            return
        graph = {index: self._members(index) for index in post_order(self._inputs, self._members)}
        for rule in _heaviest_first, _most_shared_first, _largest_first:
            if order := rule(graph, self._inputs):
                yield tuple(dict.fromkeys(self._variable_of[leaf] for leaf in order))

    def _members(self, index: int) -> Sequence[int]:
        return () if index in self._variable_of else self[index].inputs


def _depth_first(graph: Graph, inputs: Sequence[int], in_turn: Callable[[Sequence[int]], Iterable[int]]) -> list[int]:
    return [index for index in post_order(in_turn(inputs), lambda index: in_turn(graph[index])) if not graph[index]]


def _heaviest_first(graph: Graph, inputs: Sequence[int]) -> list[int]:
    """Orders by Minato's rule: each block shares its weight among its members, and the heaviest leaf goes next."""
    waiting = [index for index in graph if not graph[index]]
    if len(waiting) * sum(map(len, graph.values())) > _MOST_WEIGHINGS:
        return []
    top = max(graph) + 1
    gates = {top: list(inputs)} | {index: list(graph[index]) for index in reversed(graph) if graph[index]}
    users = defaultdict(list)
    for gate, members in gates.items():
        for member in members:
            users[member].append(gate)
    order = []
    while waiting:
        weights = dict.fromkeys(graph, 0.0) | {top: 1.0}
        for gate, members in gates.items():
            share = weights[gate] / len(members)
            for member in members:
                weights[member] += share
        order.append(max(waiting, key=weights.__getitem__))
        waiting.remove(order[-1])
        emptied = order[-1:]  # It grows in the loop, by each gate that has no members left.
        for gone in emptied:
            for gate in users[gone]:
                gates[gate].remove(gone)
                if not gates[gate]:
                    del gates[gate]
                    emptied.append(gate)
    return order


def _most_shared_first(graph: Graph, inputs: Sequence[int]) -> list[int]:
    """Orders depth first. The member with the greatest share of its leaves already placed goes next."""
    below: dict[int, int] = {}  # The leaves, as the bits of a number.
    bits = itertools.count()
    placed = 0
    for index, members in graph.items():
        below[index] = functools.reduce(operator.or_, map(below.__getitem__, members)) if members else 1 << next(bits)

    def merit(member: int) -> tuple[float, int]:
        old, count = (below[member] & placed).bit_count(), below[member].bit_count()
        return old / count, old - count

    def in_turn(members: Sequence[int]) -> Iterator[int]:
        nonlocal placed
        rest = list(members)
        while rest:
            rest.sort(key=merit)
            for _ in range(1 + len(rest) // 32):  # A long list is not sorted anew for each member.
                yield (member := rest.pop())
                placed |= below[member]

    return _depth_first(graph, inputs, in_turn)


def _largest_first(graph: Graph, inputs: Sequence[int]) -> list[int]:
    """Orders depth first: leaves that only one block uses, and then the members with the most ways down to a leaf."""
    uses = Counter(itertools.chain(*graph.values()))
    ways: dict[int, int] = {}
    for index, members in graph.items():
        ways[index] = sum(ways[member] for member in members) or 1

    def rank(member: int) -> tuple[bool, int]:
        return bool(graph[member]) or uses[member] > 1, -ways[member]

    return _depth_first(graph, inputs, functools.partial(sorted, key=rank))
