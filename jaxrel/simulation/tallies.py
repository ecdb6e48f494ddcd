"""Judges the system after each event, and keeps each story's totals and the curves."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.model.measures import COST_KINDS
from jaxrel.model.system import TOLERANCE
from jaxrel.simulation import costs, rows
from jaxrel.simulation.clocks import FAILING, NEVER, nearest, once
from jaxrel.simulation.layout import Layout, Options
from jaxrel.simulation.levels import BitLevels
from jaxrel.simulation.stories import Turn

# Curves are sums of whole numbers, so that their order cannot matter. Output is counted in this many shares.
SHARES = 2**31


def curve_names(layout: Layout, options: Options) -> tuple[str, ...]:
    """The curves that are kept as the changes at each point. 'failed' is added once a story is over."""
    of_level = ("not up", "down", "lost", "lost squared") * layout.has_level
    return ("short", *of_level, *("index", "index squared") * options.looks)


def begin(turn: Turn, curves: Array | None) -> None:
    """The story is taken to meet the demand in full just before it starts, so that starting short is a failure."""
    layout, tally = turn.layout, turn.stories.tally
    ticks, number = jnp.zeros(turn.lanes, jnp.int64), jnp.zeros(turn.lanes)
    tally |= {"short": ticks != 0, "ticks short": ticks, "failures": ticks.astype(jnp.int32), "first": ticks + NEVER}
    if layout.has_level:
        tally |= {"level": number + 1, "ticks up": ticks, "ticks down": ticks, "output": number, "unserved": number}
    if layout.rests:
        tally |= {"planned": ticks != 0, "ticks planned": ticks}
    if turn.options.breakdown:
        tally |= {"cause": ticks.astype(jnp.int32), "by cause": jnp.zeros((len(layout.causes), turn.lanes), jnp.int64)}
    if curves is not None:
        tally["curves"] = curves
    if turn.system.has_costs:
        costs.begin(turn)


def _demand_step(turn: Turn, ticks: Array) -> tuple[Array, Array]:
    length = jnp.maximum(jnp.round(turn.system.load_step * turn.clocks.per_hour).astype(jnp.int64), 1)  # type: ignore[operator]
    return ticks // length, length


def _demand(turn: Turn, ticks: Array) -> Any:
    peaks = turn.tables.peaks
    return turn.system.demand if peaks is None else peaks[0, _demand_step(turn, ticks)[0] % peaks.shape[1]]


def accrue(turn: Turn) -> None:
    """The time from the last event to this one."""
    stories, tally = turn.stories, turn.stories.tally
    passed = turn.now - stories.now
    short = jnp.where(tally["short"], passed, 0)
    tally["ticks short"] += short
    unserved = tally["short"] * (_demand(turn, stories.now) - tally.get("level", 0.0))
    if turn.layout.has_level:
        tally["ticks up"] += jnp.where(tally["level"] >= 1 - TOLERANCE, passed, 0)
        tally["ticks down"] += jnp.where(tally["level"] == 0, passed, 0)
        tally["output"] += tally["level"] * passed
        tally["unserved"] += unserved * passed
    if turn.layout.rests:
        tally["ticks planned"] += jnp.where(tally["planned"], short, 0)
    if turn.options.breakdown:
        tally["by cause"] = rows.add(tally["by cause"], tally["cause"], short)
    if turn.system.has_costs:
        costs.accrue(turn, tally["short"], unserved)


def judge(turn: Turn, levels: BitLevels, by_visit: Any, cause: Any) -> None:
    stories, tally, system = turn.stories, turn.stories.tally, turn.system
    judged = turn.live if stories.forced is None else turn.live & ((stories.forced == 0) | by_visit)
    before = curve_values(turn)
    if turn.layout.has_level:
        level = tally["level"] = jnp.where(judged, levels[system.top], tally["level"])
        short = level < (system.need if system.load_step is None else _demand(turn, turn.now) * (1 - TOLERANCE))
    else:
        short = ~levels.works(system.top)
    short = once(short)
    begins = judged & short & ~tally["short"]
    tally["short"] = jnp.where(judged, short, tally["short"])
    fails = begins & ~by_visit
    tally["failures"] += fails
    tally["first"] = jnp.where(fails, jnp.minimum(tally["first"], turn.now), tally["first"])
    if turn.layout.rests:
        tally["planned"] = jnp.where(begins, by_visit, tally["planned"])
    if turn.options.breakdown:
        tally["cause"] = jnp.where(begins, cause, tally["cause"])
    if turn.options.points:
        record(turn, before, point_at(turn, turn.now))
    if system.load_step is not None:
        _await_demand(turn)


def point_at(turn: Turn, ticks: Array) -> Array:
    """The first point of the curves that sees what happened then."""
    return nearest(jnp.ceil(ticks * ((turn.options.points - 1) / turn.clocks.end) - 1e-9)).astype(jnp.int32)


def record(turn: Turn, before: list[Array], point: Array) -> None:
    """Adds to the curves, from each story's point on, what has changed since their values were `before`."""
    tally = turn.stories.tally
    changes = jnp.stack([now - was for now, was in zip(curve_values(turn), before, strict=True)], 1)
    tally["curves"] = tally["curves"].at[point].add(changes, mode="promise_in_bounds")


def curve_values(turn: Turn) -> list[Array]:
    tally = turn.stories.tally
    values = [tally["short"]]
    if turn.layout.has_level:
        lost = 1 - tally["level"]
        values += [lost > TOLERANCE, tally["level"] == 0, nearest(lost * SHARES), nearest(lost * lost * SHARES)]
    if turn.options.looks:
        values += [nearest(tally["index"] * SHARES), nearest(tally["index"] ** 2 * SHARES)]
    return [value.astype(jnp.int64) for value in values]


def _await_demand(turn: Turn) -> None:
    """While the demand is met, only the next step that would miss it is an event. While it is not, every step is."""
    tally, peaks = turn.stories.tally, turn.tables.peaks
    assert peaks is not None
    step, length = _demand_step(turn, turn.now)
    steps = peaks.shape[1]
    first = ((step + 1) % steps).astype(jnp.int32)
    ahead = first
    for power in reversed(range(len(peaks))):
        met = ~tally["short"] & (rows.lookup(peaks[power], ahead % steps) * (1 - TOLERANCE) <= tally["level"])
        ahead = ahead + met * np.int32(2**power)
    clock = turn.clocks.at((step + 1 + ahead - first) * length, FAILING, turn.layout.slots["demand"].start)
    turn.stories.clocks["demand"] = clock[None]


def columns(turn: Turn) -> dict[str, Array]:
    """Each story's results: shares of the mission, counts and costs for the whole of it, and states at its end."""
    # XLA may turn a division by a scalar into a product, which rounds otherwise, on some numbers of devices only.
    tally, end = turn.stories.tally, once(jnp.full(turn.lanes, turn.clocks.end, float))
    short = tally["ticks short"]
    found = {
        "mean.unavailability": short / end,
        "mean.availability": (end - short) / end,
        "final.unavailability": tally["short"],
        "final.availability": ~tally["short"],
        "final.reliability": tally["first"] == NEVER,
        "failures": tally["failures"],
    }
    if turn.layout.rests:
        found["unplanned"] = (short - tally["ticks planned"]) / end
    if turn.layout.has_level:
        level, up, down = tally["level"], tally["ticks up"], tally["ticks down"]
        found |= {"mean.up": up / end, "mean.derated": (end - up - down) / end, "mean.down": down / end}
        found |= {"final.up": level >= 1 - TOLERANCE, "final.derated": (level > 0) & (level < 1 - TOLERANCE)}
        found |= {"final.down": level == 0, "final.production": level}
        found |= {"mean.production": tally["output"] / end, "unserved": tally["unserved"] / end}
    if turn.system.has_costs:
        found |= {kind: tally[kind] for kind in (*COST_KINDS, "present_cost")}
        found["cost"] = sum(tally[kind] for kind in COST_KINDS)
    if turn.options.until_failure:
        found = {"first failure": jnp.where(tally["first"] == NEVER, jnp.inf, turn.clocks.hours(tally["first"]))}
    return {name: values.astype(float) for name, values in found.items()}
