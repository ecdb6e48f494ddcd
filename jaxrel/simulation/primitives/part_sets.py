"""Fixed sets of parts, such as the modes of each component, tested against flags a word at a time."""

import functools
import operator
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrel.simulation.primitives import rows
from jaxrel.simulation.primitives.lookups import lookup
from jaxrel.simulation.primitives.rows import NO_ROW, WORD, Flags, Index, Rows


class PartSets:
    def __init__(self, sets: Sequence[Sequence[int]]) -> None:
        by_word = [list(rows.masks(parts).items()) for parts in sets]
        depth = max(map(len, by_word), default=1)
        self._words, self._masks = np.zeros((depth, len(sets)), np.int32), np.zeros((depth, len(sets)), np.uint64)
        for index, pairs in enumerate(by_word):
            for place, (word, mask) in enumerate(pairs):
                self._words[place, index], self._masks[place, index] = word, mask

    def any(self, flags: Flags) -> Rows:
        """For each set, whether one of its parts has its flag."""
        pairs = zip(self._words, self._masks, strict=True)
        held = ((flags if len(flags) == 1 else flags[words]) & masks[:, None] for words, masks in pairs)
        return functools.reduce(operator.or_, held) != 0

    def flags(self, index: Index, words: int) -> Flags:
        """The parts of each story's own set."""
        pieces = (
            jnp.where(rows.column(words) == lookup(word, index), lookup(mask, index), np.uint64(0))
            for word, mask in zip(self._words, self._masks, strict=True)
        )
        return functools.reduce(operator.or_, pieces)


def last_flagged(flags: Flags) -> Index:
    """A part that has its flag, or `NO_ROW`."""
    parts = WORD * rows.column(len(flags)) + (WORD - 1 - lax.clz(flags).astype(jnp.int32))
    return jnp.where(flags != 0, parts, NO_ROW).max(0)
