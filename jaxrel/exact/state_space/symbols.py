"""Rates as symbols, so that a chain is built once for any numbers."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.model.inputs import rates, shares
from jaxrel.model.system import ONE, ZERO, Ref, Share, Term
from jaxrel.numerics.indexing import take

UNIT_RATE = Term("exponential", (("rate", ONE),))


class Symbol(NamedTuple):
    """A rate, as a product of numbers that are not known yet.

    Its factors are the rate of `time`, the stress, each of `probabilities`, the greatest of the products in
    `dormancies`, `factor` and the common cause's `share`.
    """

    time: Term = UNIT_RATE
    stress: int = 0
    probabilities: tuple[tuple[Ref, bool], ...] = ()  # With False, one minus that probability.
    dormancies: tuple[tuple[Ref, ...], ...] = ((),)
    factor: float = 1.0
    share: Share | None = None

    def times(self, factor: float) -> "Symbol":
        return self._replace(factor=self.factor * factor)

    def in_case(self, case: int) -> "Symbol":
        return self._replace(stress=self.stress + case)

    def given(self, probability: tuple[Ref, bool]) -> "Symbol":
        return self._replace(probabilities=tuple(sorted((*self.probabilities, probability))))

    def with_dormancy(self, dormancies: tuple[tuple[Ref, ...], ...]) -> "Symbol":
        return self._replace(dormancies=dormancies)


class Symbols(list[Symbol]):
    """The distinct symbols of a chain, in the order of their numbers. The first stands for 1."""

    def __init__(self) -> None:
        super().__init__([Symbol()])
        self._numbers = {Symbol(): 0}

    def number(self, symbol: Symbol) -> int:
        if symbol not in self._numbers:
            self._numbers[symbol] = len(self)
            self.append(symbol)
        return self._numbers[symbol]

    def changed(self, numbers: np.ndarray, change: Callable[..., Symbol], argument: object) -> np.ndarray:
        """Returns the number of `change(symbol, argument)` for the symbol of each of `numbers`."""
        table = np.bincount(numbers)
        for number in np.flatnonzero(table):
            table[number] = self.number(change(self[number], argument))
        return table[numbers]


def symbol_values(symbols: Sequence[Symbol], numbers: Array, stress: Array) -> Array:
    """Returns the rate that each symbol stands for. `stress` has a factor for each of the system's stresses."""
    values = rates([symbol.time for symbol in symbols], numbers) * take(stress, [s.stress for s in symbols])
    if most := max(len(symbol.probabilities) for symbol in symbols):
        padded = np.array([s.probabilities + ((ONE, True),) * (most - len(s.probabilities)) for s in symbols])
        probabilities = take(numbers, padded[..., 0])
        values = values * jnp.where(padded[..., 1] == 1, probabilities, 1 - probabilities).prod(1)
    if depth := max(len(factors) for symbol in symbols for factors in symbol.dormancies):
        dormancies = np.full((len(symbols), max(len(symbol.dormancies) for symbol in symbols), depth), int(ZERO))
        for row, symbol in zip(dormancies, symbols, strict=True):
            row[:] = [(factors + (ONE,) * depth)[:depth] for factors in (symbol.dormancies * len(row))[: len(row)]]
        values = values * take(numbers, dormancies).prod(2).max(1)
    if any(symbol.share for symbol in symbols):
        values = values * shares([symbol.share for symbol in symbols], numbers)
    return values * np.array([symbol.factor for symbol in symbols])
