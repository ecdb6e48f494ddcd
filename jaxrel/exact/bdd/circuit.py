"""Sums of products, laid out on the host and evaluated by one small JAX loop whatever their number.

    register[k] = Σ register[i] register[j],    layer by layer

Joining independent distributions and walking a decision diagram are both of this form. Nothing is subtracted, so small
probabilities keep their relative accuracy.
"""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.errors import Unavailable
from jaxrel.numerics.arrays import Values

MAX_TERMS = 40_000_000
_VALUES_AT_ONCE = 4_000_000

# Two registers hold constants, and the inputs follow them.
NOTHING, CERTAIN, FIRST_INPUT = 0, 1, 2


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Circuit:
    terms: np.ndarray  # (steps, 3, width): at each step, register [0] gains the product of registers [1] and [2].
    registers: int = field(metadata={"static": True})
    outputs: np.ndarray

    def __call__(self, inputs: Array) -> Array:
        """Returns the outputs as (outputs, cases), for inputs as (inputs, cases)."""
        cases = inputs.shape[1]
        batch = max(1, _VALUES_AT_ONCE // (self.registers + self.terms[:, 0].size))
        if cases <= batch:
            return self._run(inputs)
        padded = jnp.pad(inputs, ((0, 0), (0, -cases % batch))).reshape(len(inputs), -1, batch)
        batches = lax.map(jax.checkpoint(self._run), padded.swapaxes(0, 1))
        return batches.swapaxes(0, 1).reshape(len(self.outputs), -1)[:, :cases]

    def _run(self, inputs: Array) -> Array:
        def step(values: Array, terms: Values) -> tuple[Array, None]:
            targets, left, right = terms
            products = _read(values, left) * _read(values, right)
            return values.at[targets].add(products, mode="promise_in_bounds", wrap_negative_indices=False), None

        def filled(count: int, value: float) -> Array:
            return lax.full((count, inputs.shape[1]), value, inputs.dtype)

        rest = self.registers - FIRST_INPUT - len(inputs)
        values = lax.concatenate([filled(1, 0.0), filled(1, 1.0), inputs, filled(rest, 0.0)], 0)
        return _read(lax.scan(step, values, self.terms)[0] if len(self.terms) else values, self.outputs)


def _read(values: Array, registers: Values) -> Array:
    return values.at[registers].get(mode="promise_in_bounds", wrap_negative_indices=False)


class CircuitBuilder:
    def __init__(self, inputs: int) -> None:
        self._registers = FIRST_INPUT + inputs
        self._count = 0  # Of terms.
        self._layers: list[list[np.ndarray]] = []

    def allocate(self, count: int) -> np.ndarray:
        """Returns so many new registers."""
        self._registers += count
        return np.arange(self._registers - count, self._registers)

    def check_capacity(self, terms: int) -> None:
        if self._count + terms > MAX_TERMS:
            raise Unavailable(f"joining the parts takes more terms than the limit of {MAX_TERMS:,}")

    def add(self, layer: int, targets: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
        """Adds products to `targets`. Their factors must be complete after the layers before this one."""
        self.check_capacity(len(targets))
        self._count += len(targets)
        self._layers += [[] for _ in range(layer + 1 - len(self._layers))]
        self._layers[layer].append(np.array([targets, left, right], np.int32))

    def finish(self, outputs: np.ndarray) -> Circuit:
        layers = [np.concatenate(pieces, axis=1) for pieces in self._layers if pieces]
        sizes = np.array([layer.shape[1] for layer in layers], int)
        # Wide steps waste padding and narrow ones waste turns of the loop.
        width = min((2**power for power in range(1, 15)), key=lambda w: (-(-sizes // w)).sum() * (w + 16))
        padded = [np.pad(layer, ((0, 0), (0, -layer.shape[1] % width)), constant_values=NOTHING) for layer in layers]
        terms = np.concatenate([np.zeros((3, 0), np.int32), *padded], axis=1).reshape(3, -1, width)
        return Circuit(np.ascontiguousarray(terms.swapaxes(0, 1)), self._registers, outputs)
