"""What a stress law is, and the environment that it reads."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxrel.errors import ModelError, suggest
from jaxrel.model.schema.grammar import Rule
from jaxrel.model.units import ZERO_CELSIUS

BOLTZMANN = 8.617333262e-5  # eV/K

Real = Array | float  # A number that a law computes with.


class Environment(Mapping[str, Array]):
    """What a law reads. Temperatures are in kelvin, shares are fractions, and each value is an array over time.

    The named laws compute with `xp`: JAX's NumPy, or NumPy itself, so that checking a model compiles nothing.
    Each value holds for `step` hours.
    """

    def __init__(self, quantities: Mapping[str, Array], step: float = 1.0, xp: ModuleType = jnp) -> None:
        self._quantities = quantities
        self.step = step
        self.xp = xp

    def __getitem__(self, name: str) -> Array:
        if name not in self._quantities:
            raise ModelError(f"a stress law reads '{name}', which is not given. {suggest(name, self)}", "environment")
        return self._quantities[name]

    def __contains__(self, name: object) -> bool:
        return name in self._quantities

    def __iter__(self) -> Iterator[str]:
        return iter(self._quantities)

    def __len__(self) -> int:
        return len(self._quantities)

    @property
    def kelvin(self) -> Array:
        return self["temperature"]

    @property
    def celsius(self) -> Array:
        return self["temperature"] - ZERO_CELSIUS


@dataclass(frozen=True)
class Law:
    """A law that model files can name. `factor(environment, **keys)` sees one part's numbers, in base units.

    `warnings` takes the same, all concrete, and says where the law is used outside its range.
    """

    rule: Rule
    factor: Callable[..., Array]
    reads: tuple[str, ...] = ("temperature",)
    warnings: Callable[..., Iterable[str]] = lambda environment, **keys: ()
    has_lag: bool = False  # Its factor depends on the steps before.
    is_mean: bool = False  # Its factor is one number for the whole series.

    def needs(self, keys: Collection[str]) -> list[str]:
        """Returns the quantities that the environment must give.

        A key of the law with a quantity's name stands in for it.
        """
        return [name for name in self.reads if name not in keys]


def power(xp: ModuleType, base: Array, exponent: Array | float) -> Array:
    """Returns a power of a base that is not below 0, with finite derivatives where it is 0."""
    return xp.where(base == 0, 1.0 * (exponent == 0), xp.where(base == 0, 1.0, base) ** exponent)


def outside(what: str, values: ArrayLike, low: float, high: float, unit: str = "") -> Iterator[str]:
    """Yields a warning if some of the values leave the range. The ranges are our judgement, and not the sources'."""
    least, most = float(np.min(values)), float(np.max(values))
    if least < low - 1e-9 or most > high + 1e-9:
        extent = f"is {least:.4g}" if least == most else f"runs from {least:.4g} to {most:.4g}"
        unit = f" {unit}".rstrip()
        yield f"{what} {extent}{unit}; outside {low:g} to {high:g}{unit}, jaxrel takes this law to be an extrapolation"
