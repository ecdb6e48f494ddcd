"""Integrals of the system's measures over gaps, by Romberg's rule on the modules' means over slices of each gap.

    I ≈ I(h) + (I(h) - I(2 h)) / 3,    and once more with 1 / 15,    for slices of width h

Means rather than values at points: whatever one module does within a slice is then integrated exactly, and only the way
in which several move together is left to the rule.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.exact.measures.averages import Approximation, Results
from jaxrel.exact.measures.gaps import Gaps
from jaxrel.numerics.loops import repeat

# Each gap is cut into n, n/2 and n/4 slices, and once more into n/4 for the modules' coarse resolution.
_THINNING = np.array([1, 2, 4, 4])
_SLICES = 2 ** np.arange(2, 8)
_BUDGET = 16_000  # Slices are made finer as long as there are no more cases than this.

# Takes the starts and ends of slices, as (axes, cases), and each case's resolution. Returns measures as (cases,).
Integrand = Callable[[Array, Array, Array], dict[str, Array]]


def cases_for(gaps: int, least: int) -> int:
    """Returns the most cases that `gaps` gaps on one axis can need, with at least `least` slices in each."""
    return 2 * min(max(_BUDGET, gaps * least), gaps * int(_SLICES[-1]))


def integral(integrand: Integrand, gaps: Gaps, least: int, graded: bool, most: int) -> tuple[Results, Array]:
    """Returns the integrals over the product of the axes in use, and whether they need more than `most` cases.

    A gap has at least `least` slices. If `graded`, they are shortest at its start.
    """
    used = gaps.counts > 0
    totals = jnp.where(used, gaps.counts * _SLICES[:, None].astype(float), 1.0).prod(1)
    slices = jnp.where(totals <= _BUDGET, _SLICES, least).max().clip(least) // _THINNING
    radices = jnp.where(used, gaps.counts * slices[:, None], 1)
    overflow = gaps.overflow | (radices.astype(float).prod(1).sum() > most)
    sizes = jnp.where(overflow, 1, radices.prod(1))
    bounds = jnp.cumsum(sizes)
    width = int(np.clip(2 ** ((most - 1) // 1024).bit_length(), 256, 8192))

    def chunk(turn: Array) -> dict[str, Array]:
        cases = turn * width + jnp.arange(width)
        rule = (cases[:, None] >= bounds[:-1]).sum(1)
        radix = radices[rule].T
        count = slices[rule]
        digits = (cases - (bounds - sizes)[rule]) // (jnp.cumprod(radix, 0) // radix) % radix
        gap = gaps.offsets[:, None] + digits // count
        shares = (digits % count + np.arange(2)[:, None, None]) / count
        first, last = (jnp.take(ends, gap, mode="clip") for ends in (gaps.starts, gaps.ends))
        starts, ends = first + (last - first) * (shares**2 if graded else shares)
        starts, ends = jnp.where(used[:, None], starts, 0.0), jnp.where(used[:, None], ends, 1.0)
        weights = (ends - starts).prod(0) * ((rule == np.arange(4)[:, None]) & (cases < bounds[-1]))
        return {what: weights @ values for what, values in integrand(starts, ends, rule // 3).items()}

    chunk = jax.jit(chunk)  # So that it is traced once, for its shapes and for the loop.
    sums = jax.tree.map(lambda like: jnp.zeros(like.shape), jax.eval_shape(chunk, jnp.asarray(0)))
    turns = -(-bounds[-1] // width)
    sums = repeat(lambda turn, sums: jax.tree.map(jnp.add, sums, chunk(turn)), turns, -(-most // width), sums)
    return {what: _romberg(*values) for what, values in sums.items()}, overflow


def _romberg(fine: Array, middle: Array, wide: Array, coarse: Array) -> Approximation:
    better, worse = fine + (fine - middle) / 3, middle + (middle - wide) / 3
    error = jnp.abs(better - worse) + jnp.abs(wide - coarse) / 2
    return Approximation(better + (better - worse) / 15 + (wide - coarse) / 3, lax.stop_gradient(error))
