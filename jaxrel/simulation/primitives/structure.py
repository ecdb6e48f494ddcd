"""What blocks deliver in the kernel. Parts that are down are bits, so a block's own parts take one mask test."""

import functools
import operator
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrel.model.flow import greatest_flow
from jaxrel.model.graphs import post_order
from jaxrel.model.structure import Levels, all_or_nothing, finish, widest_path
from jaxrel.model.system import Block, System
from jaxrel.simulation.primitives import rows

_MOST_IN_A_STAGE = 6


class _Stage(NamedTuple):
    """A block of parts alone that works unless more than `spare` are down."""

    word: int
    offsets: tuple[int, ...]  # The offsets of its parts' bits from the first.
    spare: int


class BitLevels(Levels):
    """The levels of blocks, read from the bits of the parts that are down."""

    def __init__(self, system: System, down: Array, state: Array | None) -> None:
        super().__init__(system, self._of_part, jnp)
        self.down, self.state, self._binary = down, state, all_or_nothing(system)
        self._works: dict[int, Array] = {}

    def _of_part(self, part: int) -> Array:
        assert self.state is not None
        return jnp.where(self._none_down([part]), jnp.array(self.system.parts[part].levels)[self.state[part]], 0.0)

    def _none_down(self, parts: list[int]) -> Array:
        return functools.reduce(operator.or_, (self.down[w] & mask for w, mask in rows.masks(parts).items())) == 0

    def _count_up(self, parts: list[int]) -> Array:
        counts = (lax.population_count(~self.down[word] & mask) for word, mask in rows.masks(parts).items())
        return functools.reduce(operator.add, counts).astype(jnp.int32)

    def __getitem__(self, index: int) -> Array:
        return jnp.where(self.works(index), 1.0, 0.0) if self._binary[index] else super().__getitem__(index)

    def pending(self, index: int) -> list[int]:
        return [below for below in super().pending(index) if not self._binary[below]]

    def work_out(self, block: Block) -> Array:
        if block.kind != "sum":
            return super().work_out(block)
        terms, by_weight = [], defaultdict(list)
        for member, weight in zip(block.members, block.weights, strict=True):
            if self._binary[member] and self.system.blocks[member].kind == "part":
                by_weight[weight].append(self.system.blocks[member].part)
            else:
                terms.append(self[member] * weight)
        terms += [self._count_up(parts) * weight for weight, parts in by_weight.items()]
        required = None if block.requires is None else self.works(block.requires)
        return finish(block, functools.reduce(operator.add, terms), required, jnp)

    def works(self, index: int) -> Array:
        if index not in self._works:
            block = self.system.blocks[index]
            works = self._members_work(block)
            self._works[index] = works if block.requires is None else works & self.works(block.requires)
        return self._works[index]

    def _members_work(self, block: Block) -> Array:
        if block.kind == "part":
            return self._none_down([block.part])
        if block.kind == "network":
            return widest_path(block.links, [self.works(m) for m in block.members], operator.and_, operator.or_)
        if block.kind == "flow":
            carried = [1.0 * self.works(member) for member in block.members]
            return jnp.asarray(greatest_flow(block.links, block.directed, carried, jnp) > 0)
        if block.kind == "series":
            return self._all_work(block)
        parts = [part for member in block.members if (part := self.system.blocks[member].part) >= 0]
        others = [self.works(member) for member in block.members if self.system.blocks[member].part < 0]
        if block.kind in ("parallel", "sum") or block.k == 1:
            some = [self.down[word] & mask != mask for word, mask in rows.masks(parts).items()]
            return functools.reduce(operator.or_, others + some)
        spare = len(parts) - block.k
        if not others and spare <= 2 and len(words := rows.masks(parts)) == 1:
            ((word, mask),) = words.items()
            # Each turn clears one bit. AVX2 has no instruction that counts them.
            return functools.reduce(lambda down, _: down & down - 1, range(spare), self.down[word] & mask) == 0
        counts = [other.astype(jnp.int32) for other in others] + ([self._count_up(parts)] if parts else [])
        return functools.reduce(operator.add, counts) >= block.k

    def _all_work(self, series: Block) -> Array:
        """Returns whether a series works. Stages whose parts lie alike within one word are tested all at once."""
        parts, others, alike = [], [], defaultdict[_Stage, list[int]](list)
        for index in self._in_series(series):
            if (part := self.system.blocks[index].part) >= 0:
                parts.append(part)
            elif stage := self._as_stage(index):
                alike[stage].append(index)
            else:
                others.append(self.works(index))
        for stage, indices in alike.items():
            others.append(self.works(indices[0]) if len(indices) == 1 else self._stages_work(stage, indices))
        return functools.reduce(operator.and_, others + ([self._none_down(parts)] if parts else []))

    def _in_series(self, series: Block) -> list[int]:
        """Returns the series' members, with each plain series among them replaced by its own members."""

        def inner(index: int) -> Sequence[int]:
            block = self.system.blocks[index]
            return block.members if block.kind == "series" and block.requires is None else ()

        return [index for index in post_order(series.members, inner) if not inner(index)]

    def _parts_of(self, index: int) -> list[int]:
        return sorted(self.system.blocks[member].part for member in self.system.blocks[index].members)

    def _as_stage(self, index: int) -> _Stage | None:
        block, parts = self.system.blocks[index], self._parts_of(index)
        is_plain = block.kind in ("k_of_n", "parallel") and block.requires is None
        if not is_plain or parts[0] < 0 or len(parts) > _MOST_IN_A_STAGE or len(rows.masks(parts)) > 1:
            return None
        spare = len(parts) - (block.k if block.kind == "k_of_n" else 1)
        return _Stage(parts[0] // rows.WORD, tuple(part - parts[0] for part in parts), spare)

    def _stages_work(self, stage: _Stage, indices: list[int]) -> Array:
        """Returns whether all these alike stages work.

        `more_than[n]` has the bit of a stage's first part if more than n of the stage's parts are down.
        """
        more_than = [jnp.zeros_like(self.down[stage.word])] * (stage.spare + 1)
        for offset in stage.offsets:
            down = self.down[stage.word] >> offset
            gains = [down, *(fewer & down for fewer in more_than[:-1])]
            more_than = [so_far | gain for so_far, gain in zip(more_than, gains, strict=True)]
        return more_than[-1] & rows.masks([self._parts_of(index)[0] for index in indices])[stage.word] == 0
