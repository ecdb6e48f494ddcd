"""Which blocks deliver a fraction that follows from the parts' states alone, and which vary with more than that.

A block varies with a series of output, or with a capacity that is free: one that JAX traces or an analysis moves. All
other capacities are constants of the structure, which is what lets the engines merge equal levels of output.
"""

import functools
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace

from jaxrel.model.graphs import post_order
from jaxrel.model.system import ZERO, Block, Ref, System

_TOTALS: dict[str, Callable[[Iterable[float]], float]] = {"sum": sum, "series": min, "parallel": max}


def common_unit(kind: str, units: Iterable[str]) -> set[str]:
    """Returns the units that a block's members are rated in.

    A sound block has just one. In a series, shares and unrated members are relative to the members that have a real
    unit.
    """
    distinct = {""} if kind == "not" else set(units)
    if kind == "series" and len(distinct) > 1:
        return (distinct - {"", "%"}) or {"%"}
    return distinct


@functools.lru_cache(maxsize=32)
def rating_marks(system: System) -> tuple[int, ...]:
    """Returns a mark for each block, which is 0 if its rating is fixed.

    Blocks that share any other mark always have the same rating.
    """
    marks: list[int] = []
    known: dict[Hashable, int] = {}
    for block in system.blocks:
        members = [(marks[member], system.blocks[member].rating) for member in block.members]
        is_free = block.capacity in system.free or any(mark for mark, _ in members)
        recipe = block.kind, block.k, block.links, block.directed, block.capacity, *members
        if block.kind == "series" and block.capacity == ZERO and len(set(members)) == 1:
            marks.append(members[0][0])
        else:
            marks.append(known.setdefault(recipe, len(known) + 1) if is_free and block.rating.unit else 0)
    return tuple(marks)


def has_free_weights(system: System, block: Block) -> bool:
    """Returns whether the weights of the block's members change with a free capacity."""
    marks = rating_marks(system)
    blocks = system.blocks
    if not system.free or block.kind in ("part", "not"):
        return False
    (unit,) = common_unit(block.kind, (blocks[member].rating.unit for member in block.members))
    rated = {(marks[member], blocks[member].rating) for member in block.members if blocks[member].rating.unit}
    is_capped = block.capacity != ZERO and unit == block.rating.unit
    if not any(mark for mark, _ in rated):
        return is_capped and block.capacity in system.free
    return len(rated) > 1 or is_capped or (block.capacity != ZERO and unit == "%")


@functools.lru_cache(maxsize=32)
def varies(system: System) -> tuple[bool, ...]:
    """Returns for each block whether it varies with a series of output or with a free capacity."""
    by_block: list[bool] = []
    for block in system.blocks:
        by_inputs = any(by_block[below] for below in block.inputs)
        by_block.append(by_inputs or block.output is not None or has_free_weights(system, block))
    return tuple(by_block)


def fixed_inputs(system: System) -> list[int]:
    """Returns the largest blocks that do not vary. The system's output is a function of what they deliver."""
    varying = varies(system)
    inputs = {below for block, flag in zip(system.blocks, varying, strict=True) if flag for below in block.inputs}
    return sorted(index for index in inputs | {system.top} if not varying[index])


@functools.lru_cache(maxsize=32)
def sharing_capacities(system: System) -> frozenset[Ref]:
    """Returns the capacities by which loads are shared."""
    in_ratings = (block.capacity for sharing in system.sharings for member in sharing.members for block in member)
    return frozenset(in_ratings).union(*(sharing.fixed for sharing in system.sharings))


@functools.lru_cache(maxsize=32)
def with_free(system: System, free: tuple[Ref, ...]) -> System:
    """Returns the system with these capacities free too."""
    return gathered(replace(system, free=tuple(sorted({*system.free, *free})))) if free else system


def blocks_under(blocks: Sequence[Block], top: int) -> tuple[list[int], tuple[Block, ...]]:
    """Returns the indices of the blocks that `top` uses, each after its inputs, and those blocks renumbered."""
    # Depth first, so that parts used together end up near each other, which keeps decision diagrams small.
    used = list(post_order([top], lambda index: blocks[index].inputs))
    number = {old: new for new, old in enumerate(used)}

    def renumbered(block: Block) -> Block:
        requires = None if block.requires is None else number[block.requires]
        return block._replace(members=tuple(number[member] for member in block.members), requires=requires)

    return used, tuple(renumbered(blocks[index]) for index in used)


def gathered(system: System) -> System:
    """Returns the system with the members of each varying block merged, where they keep their proportions.

    So the turbines of a wind farm count as one block.
    """
    marks, varying = rating_marks(system), varies(system)
    blocks: list[Block] = []
    new_index: list[int] = []

    def add(block: Block) -> int:
        blocks.append(block)
        return len(blocks) - 1

    for index, block in enumerate(system.blocks):
        groups: dict[Hashable, list[tuple[int, int, float]]] = {}
        for position, (member, weight) in enumerate(zip(block.members, block.weights, strict=True)):
            below = system.blocks[member]
            inner = member if below.output is None else below.members[0]
            gathers = varying[index] and block.kind in _TOTALS and not varying[inner]
            key = (marks[member], below.rating.unit, below.output) if gathers else position
            groups.setdefault(key, []).append((member, inner, weight))
        pairs = []
        for group in groups.values():
            first = system.blocks[group[0][0]]
            if len(group) == 1 or (len(groups) == 1 and first.output is None):
                pairs += [(new_index[member], weight) for member, _, weight in group]
                continue
            total = _TOTALS[block.kind]
            members, inners, weights = zip(*group, strict=True)
            amount = total(system.blocks[member].rating.amount for member in members) if first.rating.unit else 1.0
            rating = first.rating._replace(amount=amount)
            shares = tuple(each / total(weights) for each in weights)
            whole = add(Block(block.kind, "", tuple(new_index[inner] for inner in inners), shares, rating=rating))
            if first.output is not None:
                whole = add(first._replace(name="", members=(whole,), rating=rating))
            pairs.append((whole, total(weights)))
        members, weights = tuple(zip(*pairs, strict=True)) or ((), ())
        requires = None if block.requires is None else new_index[block.requires]
        new_index.append(add(block._replace(members=members, weights=weights, requires=requires)))
    used, kept = blocks_under(blocks, new_index[system.top])
    return replace(system, blocks=kept, top=len(used) - 1)


@functools.lru_cache(maxsize=32)
def without_outputs(system: System) -> System:
    """Returns the system with every `output` taken as 1, and with nothing that follows a series of demand."""
    blocks = tuple(block._replace(output=None) for block in system.blocks)
    return replace(system, blocks=blocks, load_step=None, load_steps=1, curves=(), demands_potential=False, stores=())
