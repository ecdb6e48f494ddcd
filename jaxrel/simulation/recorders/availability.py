"""How long the system is short, how often it fails, and what it delivers."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrel.model.system import TOLERANCE
from jaxrel.simulation.features.demand import Demand, Status
from jaxrel.simulation.primitives.clocks import UNSET
from jaxrel.simulation.primitives.rows import Amount, Index, Ticks
from jaxrel.simulation.primitives.step import Step
from jaxrel.simulation.recorders.base import Observation, Recorder, Results, window_ticks


class Output(NamedTuple):
    up: Ticks
    down: Ticks
    delivered: Amount  # Ticks at the full rating, as is `unserved`.
    unserved: Amount
    shares: tuple[Amount, Amount] | None  # The potential, and what would be delivered if every output were 1.


class Times(NamedTuple):
    short: Ticks
    failures: Index
    planned: Ticks | None  # Of the time short.
    output: Output | None


def _gains(step: Step, seen: Observation, with_shares: bool = False) -> Times:
    (is_short, _, level, is_planned, *_), passed, output = seen.before, step.now - step.since, None
    short = jnp.where(is_short, passed, 0)
    if level is not None:
        up, down = jnp.where(level >= 1 - TOLERANCE, passed, 0), jnp.where(level == 0, passed, 0)
        unscaled = seen.before.unscaled if with_shares else None
        shares = None if unscaled is None else (seen.flows.potential * passed, unscaled * passed)
        output = Output(up, down, seen.flows.delivered * passed, seen.flows.unserved * passed, shares)
    planned = None if is_planned is None else jnp.where(is_planned, short, 0)
    return Times(short, seen.fails.astype(jnp.int32), planned, output)


class Availability(Recorder[Times]):
    def __init__(self, demand: Demand) -> None:
        self.demand, self.with_shares = demand, demand.options.with_shares and not demand.options.biased

    def start(self, step: Step) -> Times:
        ticks, amount = jnp.zeros(step.lanes, jnp.int64), jnp.zeros(step.lanes)
        output = (
            Output(ticks, ticks, amount, amount, (amount, amount) if self.with_shares else None)
            if self.demand.has_level
            else None
        )
        return Times(ticks, ticks.astype(jnp.int32), ticks if self.demand.has_planned_outages else None, output)

    def record(self, step: Step, record: Times, seen: Observation) -> Times:
        return jax.tree.map(jnp.add, record, _gains(step, seen, self.with_shares))

    def results(self, step: Step, record: Times, status: Status) -> Results:
        (short, failures, planned, output), end, level = record, window_ticks(step), status.level
        columns = {"mean.unavailability": short / end, "mean.availability": (end - short) / end, "failures": failures}
        columns |= {"final.unavailability": status.is_short, "final.availability": ~status.is_short}
        columns["final.reliability"] = status.first_failure == UNSET
        if planned is not None:
            columns["unplanned"] = (short - planned) / end
        if output is not None and level is not None:
            up, down, delivered, unserved, shares = output
            columns |= {"mean.up": up / end, "mean.derated": (end - up - down) / end, "mean.down": down / end}
            columns |= {"final.up": level >= 1 - TOLERANCE, "final.derated": (level > 0) & (level < 1 - TOLERANCE)}
            columns |= {"final.down": level == 0, "final.production": level}
            columns |= {"mean.production": delivered / end, "unserved": unserved / end}
            if shares is not None:
                columns |= {"mean.potential": shares[0] / end, "mean.time_availability": shares[1] / end}
                columns["mean.production_availability"] = jnp.where(shares[0] > 0, delivered / shares[0], 1.0)
        return Results(columns)


class Weighted(NamedTuple):
    times: Times
    first_failures: Amount
    weight: Amount  # The latest.


class WeightedAvailability(Recorder[Weighted]):
    """Under importance sampling, the columns that shortfalls make up. Their means are those of plain stories."""

    def __init__(self, demand: Demand) -> None:
        self.plain = Availability(demand)

    def start(self, step: Step) -> Weighted:
        zero = jnp.zeros(step.lanes)
        return Weighted(jax.tree.map(lambda _: zero, self.plain.start(step)), zero, zero)

    def record(self, step: Step, record: Weighted, seen: Observation) -> Weighted:
        weight = seen.weight
        assert weight is not None
        times = jax.tree.map(lambda total, gain: total + weight * gain, record.times, _gains(step, seen))
        is_first = seen.fails & (seen.before.first_failure == UNSET)
        return Weighted(times, record.first_failures + weight * is_first, weight)

    def results(self, step: Step, record: Weighted, status: Status) -> Results:
        times, end, at_end = record.times, window_ticks(step), record.weight * status.is_short
        columns = {"failures": times.failures, "final.reliability": 1 - record.first_failures}
        for when, share in (("mean", times.short / end), ("final", at_end)):
            columns |= {f"{when}.unavailability": share, f"{when}.availability": 1 - share}
        if times.output is not None:
            columns |= {"mean.down": times.output.down / end, "final.down": at_end * (status.level == 0)}
            columns["unserved"] = times.output.unserved / end
        return Results(columns)


class FirstFailure(Recorder[None]):
    def start(self, step: Step) -> None:
        return None

    def record(self, step: Step, record: None, seen: Observation) -> None:
        return None

    def results(self, step: Step, record: None, status: Status) -> Results:
        first = status.first_failure
        return Results({"first failure": jnp.where(first == UNSET, jnp.inf, step.clocks.hours(first))})
