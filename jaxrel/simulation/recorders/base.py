"""What a recorder sees, and what it gives."""

import abc
from collections.abc import Mapping
from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int64

from jaxrel.model.structure import Levels
from jaxrel.model.system import System
from jaxrel.simulation.features.demand import Flows, Status
from jaxrel.simulation.primitives.rows import Amount, Index, Mask, Rows, totals
from jaxrel.simulation.primitives.step import Event, Step
from jaxrel.simulation.recorders.hazards import Excess

Record = TypeVar("Record")


class Observation(NamedTuple):
    before: Status  # It held from `step.since` until now.
    after: Status
    flows: Flows
    cost_rates: Mapping[str, Amount]  # By kind, for an hour until now: of the spares on hand and the chartered crews.
    levels: Levels  # What the blocks deliver after the event.
    event: Event
    fails: Mask  # The system.
    cause: Index  # Of a shortfall that begins now.
    weight: Amount | None  # Under importance sampling.
    excess: Excess | None  # For control variates.


class Shared(NamedTuple):
    """A record that all stories of a block add to, so that its last axis does not run over them."""

    total: Array


class Results(NamedTuple):
    columns: Mapping[str, Float[Array, " stories"]] = {}  # Measures are functions of their means.
    breakdowns: Mapping[str, Float[Array, "rows stories"]] = {}
    curves: Mapping[str, Int64[Array, " points"]] = {}  # The changes at each point, summed over the stories.


class Recorder(abc.ABC, Generic[Record]):
    @abc.abstractmethod
    def start(self, step: Step) -> Record:
        """Returns the record before anything has happened."""

    def restart(self, step: Step, record: Record) -> Record:
        """Forgets what has been added up, after a warm-up."""
        return self.start(step)

    @abc.abstractmethod
    def record(self, step: Step, record: Record, seen: Observation) -> Record:
        """Returns the record after a step, or after the start."""

    @abc.abstractmethod
    def results(self, step: Step, record: Record, status: Status) -> Results:
        """Returns the results at the stories' end."""


def window_ticks(step: Step) -> Amount:
    """Returns the window's ticks for each story. XLA may turn a division by a scalar into a product, which rounds."""
    return lax.optimization_barrier(jnp.full(step.lanes, step.tables.window, float))


def with_components(system: System, values: Rows) -> Rows:
    """Rows that begin with one for each part, and after them the sum for each component that has modes."""
    if not system.modes:
        return values
    return jnp.concatenate([values, totals(values, list(system.modes.values()))])
