"""The sums of a chunk's stories, taken on the accelerator that ran them, so that it need not wait for the host.

As on the host, each group of stories is summed in one order and the groups are added in turn. So the totals do not
depend on the size of chunks, and no addition is atomic.
"""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Shaped

from jaxrel.numerics.arrays import Values
from jaxrel.simulation import regression
from jaxrel.simulation.blocks import GROUP
from jaxrel.simulation.driver.statistics import Quantiles
from jaxrel.simulation.regression import Halves

_AT_ONCE = 16  # Turns of a loop in one launch.

ByDevice = Float[Array, "devices blocks lanes"]


def joined(
    field: Shaped[np.ndarray, "devices blocks lanes *rest"], share: int, stories: int, unit: int = 1
) -> np.ndarray:
    """Returns the entries of the stories that count, in their order. Each entry is of `unit` stories."""
    by_device = field.reshape(len(field), -1, *field.shape[3:])[:, : share // unit]
    return by_device.reshape(-1, *field.shape[3:])[: -(-stories // unit)]


class Sums(NamedTuple):
    """The sums and products of some columns, about their centre."""

    sums: Values
    products: Values
    halves: Halves | None


class DeviceColumns(Mapping[str, np.ndarray]):
    """A chunk's columns, which stay on the devices unless one is read."""

    def __init__(self, columns: Mapping[str, ByDevice], share: int, stories: int) -> None:
        self._columns, self._share, self.stories = columns, share, stories

    def __getitem__(self, name: str) -> np.ndarray:
        return joined(np.asarray(self._columns[name]), self._share, self.stories)

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def first_group(self, names: Sequence[str]) -> np.ndarray:
        return np.asarray(_first_group([self._columns[name] for name in names]))[:, : self.stories]

    def _by_group(self, names: Sequence[str], controls: Sequence[str], centre: np.ndarray) -> Sums:
        chosen = ([self._columns[name] for name in each] for each in (names, [*controls, "failures"] * bool(controls)))
        return sums_by_group(*chosen, centre, self._share, self.stories)

    def by_group(self, names: Sequence[str], controls: Sequence[str], centre: np.ndarray) -> Sums:
        def of_groups(field: Array) -> np.ndarray:
            return joined(np.asarray(field)[:, None], self._share, self.stories, GROUP)

        return jax.tree.map(of_groups, self._by_group(names, controls, centre))

    def added_to(self, total: Sums | None, names: Sequence[str], controls: Sequence[str], centre: np.ndarray) -> Sums:
        """Returns the total with all groups added. A total without `halves` has had no controls so far."""
        groups = self._by_group(names, controls, centre)
        blank = jax.tree.map(lambda field: np.zeros(field.shape[2:]), groups)
        total = blank if total is None else total._replace(halves=total.halves or blank.halves)
        return jax.device_get(added(total, groups))

    def filled_bins(self, name: str, is_complement: bool) -> np.ndarray:
        """Returns the histogram of a column, or of 1 less it, as `Quantiles.filled` does."""
        counts, greatest = jax.device_get(histogram(self._columns[name], is_complement, self._share, self.stories))
        bins = np.flatnonzero(counts)
        return np.stack([bins, counts[bins], greatest[bins].view(np.int64)])


@jax.jit
def _first_group(columns: list[ByDevice]) -> Array:
    return jnp.stack([column[0, 0, :GROUP] for column in columns])


def _counted(like: ByDevice, share: Array, stories: Array) -> Bool[Array, "devices stories"]:
    place = jnp.arange(like[0].size)
    return (place < share) & (jnp.arange(len(like))[:, None] * share + place < stories)


@jax.jit
def sums_by_group(
    values: list[ByDevice], controls: list[ByDevice], centre: Array, share: Array, stories: Array
) -> Sums:
    """Returns sums with axes for the devices and their groups. The failures follow the controls, if there are any."""
    rows = [jnp.ones_like(values[0]), *controls, *(column - centre[place] for place, column in enumerate(values))]
    counted = _counted(values[0], share, stories)
    in_groups = jnp.stack([jnp.where(counted, row.reshape(counted.shape), 0.0) for row in rows], 1)
    in_groups = in_groups.reshape(*in_groups.shape[:2], -1, GROUP).swapaxes(1, 2)
    by_story = jnp.moveaxis(jnp.asarray(regression.apart(in_groups)), -1, 0)

    def add(total: Array, story: Array) -> tuple[Array, None]:
        return total + story[..., None] * story[..., None, :], None

    products, _ = lax.scan(add, jnp.zeros((*by_story.shape[1:], len(rows))), by_story, unroll=_AT_ONCE)
    sums, of_values, of_controls = products[..., 0, :], slice(1 + len(controls), None), slice(1, len(controls))
    halves = None
    if controls:
        with_controls = products[..., of_controls, of_controls], products[..., of_controls, of_values]
        of_halves = sums[..., 0], sums[..., len(controls)], sums[..., of_controls], sums[..., of_values]
        halves = Halves(*of_halves, *with_controls)
    return Sums(sums[..., of_values].sum(2), products[..., of_values, of_values].sum(2), halves)


@jax.jit
def added(total: Sums, groups: Sums) -> Sums:
    """Returns the total plus each group in turn. One array holds all fields, so that a turn is one addition."""
    leaves, structure = jax.tree.flatten(total)
    flat = [field.reshape(field.shape[0] * field.shape[1], -1) for field in jax.tree.leaves(groups)]
    start = jnp.concatenate([leaf.ravel() for leaf in leaves])
    end, _ = lax.scan(lambda so_far, group: (so_far + group, None), start, jnp.concatenate(flat, 1), unroll=_AT_ONCE)
    pieces = jnp.split(end, np.cumsum([leaf.size for leaf in leaves])[:-1])
    return jax.tree.unflatten(
        structure, [piece.reshape(leaf.shape) for piece, leaf in zip(pieces, leaves, strict=True)]
    )


@functools.partial(jax.jit, static_argnums=1)
def histogram(column: ByDevice, is_complement: bool, share: Array, stories: Array) -> tuple[Array, Array]:
    """Returns each bin's count and its greatest value."""
    values = (1 - column if is_complement else column).ravel()
    values = jnp.sort(jnp.where(_counted(column, share, stories).ravel(), values, jnp.inf), stable=False)
    ends = jnp.searchsorted(Quantiles.bins_of(values, jnp), jnp.arange(Quantiles.BINS), "right", method="scan_unrolled")
    ends = jnp.minimum(ends, stories)
    return jnp.diff(ends, prepend=0), values[ends - 1]
