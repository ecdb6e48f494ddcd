"""Stress laws: factors on the speed of ageing, as JAX functions of the environment."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.errors import ModelError, suggest
from jaxrel.model.grammar import (
    PLAIN,
    TEMPERATURE,
    TEMPERATURE_DIFFERENCE,
    ListOf,
    Quantity,
    Record,
    Row,
    Rule,
)
from jaxrel.model.units import ZERO_CELSIUS

BOLTZMANN = 8.617333262e-5  # eV/K


class Environment(Mapping[str, Array]):
    """What a law reads. Temperatures are in kelvin, shares are fractions, and each value is an array over time."""

    def __init__(self, quantities: Mapping[str, Array]) -> None:
        self._quantities = quantities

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
    """A law that model files can name. `factor(environment, **keys)` sees one part's numbers, in inner units."""

    rule: Rule
    factor: Callable[..., Array]
    reads: tuple[str, ...] = ("temperature",)


def arrhenius(environment: Environment, activation_energy: Array, reference: Array, rise: Any = 0.0) -> Array:
    return jnp.exp(activation_energy / BOLTZMANN * (1 / (reference + rise) - 1 / (environment.kelvin + rise)))


def doubling(environment: Environment, every: Array, reference: Array) -> Array:
    return jnp.exp2((environment.kelvin - reference) / every)


def table(environment: Environment, value: tuple[tuple[Array, Array], ...]) -> Array:
    temperatures, factors = jnp.asarray(value).T
    return jax.vmap(jnp.interp, (0, None, None))(environment.kelvin, temperatures, factors)


class _Table(ListOf):
    def read(self, value: Any, path: str) -> list[Any]:
        rows = super().read(value, path)
        for before, after in itertools.pairwise(rows):
            if before[0].inner >= after[0].inner:
                raise ModelError("the table's temperatures must rise from row to row", after[0].path)
        return rows


LAWS: dict[str, Law] = {
    "arrhenius": Law(
        Record(
            {"activation_energy": Quantity(("energy",)), "reference": TEMPERATURE, "rise": TEMPERATURE_DIFFERENCE},
            required=("activation_energy", "reference"),
        ),
        arrhenius,
    ),
    "doubling": Law(
        Record(
            {"every": Quantity(("temperature difference",), above_low=True), "reference": TEMPERATURE},
            required=("every", "reference"),
        ),
        doubling,
    ),
    "table": Law(_Table(Row((TEMPERATURE, PLAIN), "[temperature, factor]")), table),
}
