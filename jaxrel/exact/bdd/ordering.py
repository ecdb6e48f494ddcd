"""What a decision diagram can leave out, and the order of what it must test. Its size depends on little else."""

import functools
import itertools
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from jaxrel.model.graphs import post_order
from jaxrel.model.system import System

# Choosing an order keeps a set of variables for each block, which takes memory as the square of this.
_MOST_TO_REORDER = 30_000


def survey(system: System, tied: Mapping[int, int]) -> tuple[dict[int, tuple[int, int]], list[int]]:
    """Dutuit and Rauzy's test: a block shares nothing if all visits below it fall within its own first visit.

    Blocks to which `tied` gives the same number depend on each other. Returns the span of the visits to each block
    and all below it, and the blocks that share nothing, each after those below it.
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
    """The leaves below `inputs`, depth first as the model lists them."""
    return _depth_first(system, inputs, is_leaf, lambda members: members)


def _depth_first(
    system: System, inputs: Sequence[int], is_leaf: Callable[[int], bool], in_turn: Callable[..., Iterable[int]]
) -> list[int]:
    order = post_order(in_turn(inputs), lambda index: () if is_leaf(index) else in_turn(system.blocks[index].inputs))
    return list(filter(is_leaf, order))


def other_orders(system: System, inputs: Sequence[int], variable_of: Mapping[int, int]) -> list[list[int]]:
    """Orders of the variables that are worth a try. No rule suits all trees: on each, another is ten times better."""
    if len(variable_of) > _MOST_TO_REORDER:
        return []
    uses: dict[int, int] = {}

    @functools.cache
    def below(index: int) -> tuple[int, int]:
        """The variables as the bits of a number, and the count of ways down to them."""
        if index in variable_of:
            return 1 << variable_of[index], 1
        members = system.blocks[index].inputs
        uses.update({member: uses.get(member, 0) + 1 for member in members})
        sets, ways = zip(*map(below, members), strict=True)
        return functools.reduce(operator.or_, sets), sum(ways)

    placed = 0

    def fewest_new_first(members: Sequence[int]) -> Iterator[int]:
        nonlocal placed
        rest = list(members)
        while rest:
            rest.sort(key=lambda m: (-(below(m)[0] & ~placed).bit_count(), (below(m)[0] & placed).bit_count()))
            for _ in range(1 + len(rest) // 32):  # A long list is not sorted anew for each member.
                yield (member := rest.pop())
                placed |= below(member)[0]

    def largest_first(members: Sequence[int]) -> list[int]:
        return sorted(members, key=lambda m: (m not in variable_of or uses.get(m, 1) > 1, -below(m)[1]))

    def most_used_first(members: Sequence[int]) -> list[int]:
        return sorted(members, key=lambda m: (m in variable_of, -uses.get(m, 1)))

    for index in post_order(inputs, lambda index: () if index in variable_of else system.blocks[index].inputs):
        below(index)
    rules = fewest_new_first, largest_first, most_used_first
    orders = (_depth_first(system, inputs, variable_of.__contains__, rule) for rule in rules)
    return [list(dict.fromkeys(variable_of[leaf] for leaf in order)) for order in orders]
