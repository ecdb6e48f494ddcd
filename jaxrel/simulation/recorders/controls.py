"""Control variates: sums over a story whose mean is exactly 0, and that rise and fall with its results.

Each is a surprise, such as a failure less its probability, times a weight that was known beforehand. Any such weight
keeps the mean at 0, so the weights may be rough. `regression` takes out of an estimate what the controls explain.
"""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrel.model.inputs import families
from jaxrel.model.system import INSTANT, ZERO, System
from jaxrel.numerics.indexing import take
from jaxrel.simulation import redundancy
from jaxrel.simulation.features.demand import Status
from jaxrel.simulation.features.jobs.bookings import Bookings
from jaxrel.simulation.features.parts import FirstClocks, Parts
from jaxrel.simulation.primitives.clocks import FAILING
from jaxrel.simulation.primitives.layout import MOST_READY, as_one_task
from jaxrel.simulation.primitives.lookups import lookup
from jaxrel.simulation.primitives.rows import NO_ROW, Amount, Index
from jaxrel.simulation.primitives.step import Event, Step
from jaxrel.simulation.primitives.tables import ControlTable, Tables
from jaxrel.simulation.recorders.base import Observation, Recorder, Results
from jaxrel.simulation.recorders.breakdowns import sum_in_pairs
from jaxrel.simulation.recorders.hazards import Excess, Hazards

CONTROL = "control: "  # The names of their columns begin with this.

_MOST_HAZARD = 1e3  # Any life ends long before.
_FEWEST_STORIES, _FEWEST_LIVES = 500, 100_000


def pay(system: System, stories: int) -> bool:
    """Returns whether controls are worth the time that they take to compile. No machine's speed comes into that."""
    return not system.is_static and stories >= _FEWEST_STORIES and stories * len(system.parts) >= _FEWEST_LIVES


def among(columns: Iterable[str]) -> list[str]:
    """Returns the columns that are controls. Those of the long run's drift come last."""
    return sorted(name for name in columns if CONTROL in name)


def apply_to(columns: Iterable[str]) -> np.ndarray:
    """Returns which columns take controls. Those at the mission's end do not, and so agree with the curves."""
    return np.array([not name.startswith("final.") for name in columns])


class Sums(NamedTuple):
    so_far: dict[str, Amount]
    before_window: dict[str, Amount]  # What the lives that were drawn in the warm-up add.


class Controls(Recorder[Sums]):
    """The failures of a part are set against its hazard by `Hazards`, or else when its lives are drawn."""

    def __init__(self, parts: Parts, bookings: Bookings, in_vectors: bool, is_steady: bool) -> None:
        self.parts, self.system, self.is_steady = parts, parts.system, is_steady
        self.hazards = Hazards(parts, bookings, in_vectors, is_steady)
        self.has_pass = bool(self.hazards.covered.any())
        self._by_draws = ~self.hazards.covered & parts.has_exit[:, 0]
        losses = redundancy.outline(self.system).losses
        is_critical = 1.0 * (1 - losses < self.system.need)
        self._losses = {"shortfall": is_critical} if is_critical.any() else {}
        self._losses |= {"loss": losses} if (losses != is_critical).any() else {}
        self._has_prices = any(part.repair_cost != ZERO for part in self.system.parts)
        self._weight_names = list(self._weights(np.ones(parts.count), np.ones(parts.count)))
        self.names = [*self._weight_names, *(f"repairs by {name}" for name in self._losses)]
        self.names += ["repairs in a shortfall", "repairs that others wait for"]
        if self.hazards.stages:
            self.names += ["hours without a spare", "failures without a spare"]
            self.names += ["hours without a spare in a shortfall"] * ("loss" in self._losses)
        self.names += ["waits for a crew"] * bool(self.hazards.queues)

    def _weights(self, prices: Array | np.ndarray, hours_down: Array | np.ndarray) -> dict[str, Array | np.ndarray]:
        """Returns what one failure of each part adds to the measures, if nothing else is down."""
        weights = {"failures": np.ones(self.parts.count)} | ({"prices": prices} if self._has_prices else {})
        weights |= {f"hours of {name}": losses * hours_down for name, losses in self._losses.items()}
        if "shortfall" in self._losses and not self._losses["shortfall"].all():
            weights["shortfalls"] = self._losses["shortfall"]
        return weights

    def table(self, tables: Tables) -> ControlTable:
        system, parts, numbers = self.system, self.parts, tables.numbers
        window, means = tables.clocks.hours(tables.window), parts.table.means(tables.parameters)
        between_visits, between_renewals = (self._shortest_intervals(numbers, window, only) for only in (False, True))
        is_hidden = np.array([part.hidden for part in system.parts])
        stays = jnp.where(parts.is_failed, parts.mean_stays(tables), 0.0).sum(1)
        hours_down = stays + jnp.where(parts.delay > 0, means[parts.delay], 0.0) + is_hidden * between_visits / 2
        hours_down = jnp.minimum(hours_down, window / 2)
        prices = take(numbers, [part.repair_cost for part in system.parts])
        weights = jnp.stack(list(self._weights(prices, hours_down).values()))

        factor = parts.mean_stress(tables)
        hazard_of_life = jnp.zeros(parts.count)
        for alike, life in families([part.life for part in system.parts], numbers):
            hazard_of_life = hazard_of_life.at[alike].set(life.cumulative_hazard((factor * between_renewals)[alike]))
        hazard_of_life = jnp.where(self._by_draws, jnp.minimum(jnp.nan_to_num(hazard_of_life), _MOST_HAZARD), 0.0)
        return ControlTable(
            weights, means, between_renewals, hazard_of_life, self.hazards.table(tables, hours_down, weights)
        )

    def _shortest_intervals(self, numbers: Array, window: Array, only_renewals: bool) -> Float[Array, " parts"]:
        """Returns for each part the least interval of its visits, or of those after which its life is drawn anew."""
        system = self.system
        pairs = [
            (part, policy.every)
            for policy in system.policies
            for part in policy.parts
            if not only_renewals
            or (policy.restores != ZERO and system.parts[part].wears)
            or (policy.duration != INSTANT and not self.parts.has_modes[part])
        ]
        parts = np.array([part for part, _ in pairs], int)
        return jnp.full(self.parts.count, window).at[parts].min(take(numbers, [every for _, every in pairs]))

    def start_plant(self, step: Step, first: FirstClocks) -> None:
        self.parts.surprises.start_repairs(step.lanes)
        if self._by_draws.any():
            self.parts.surprises.start_lives(step, first.bits)
        if self.has_pass:
            self.hazards.start(step, first)

    def before_event(self, step: Step, part: Index) -> Callable[[Step, Event], Excess] | None:
        """Reads what the event may change, and returns the function that gives the step's `Excess` after the event."""
        if not self.has_pass or (table := step.tables.controls) is None:
            return None
        life_ends = step.is_in(self.parts.slots) & (step.priority == FAILING) & lookup(self.hazards.covered, part)
        failing, waits = jnp.where(life_ends, part, NO_ROW), self.hazards.waits(step)
        return functools.partial(self.hazards.follow, table.hazards, failing, waits)

    def start(self, step: Step) -> Sums:
        return Sums(dict.fromkeys(self.names, jnp.zeros(step.lanes)), self._of_draws(step) if self.is_steady else {})

    def record(self, step: Step, record: Sums, seen: Observation) -> Sums:
        def added(names: list[str]) -> dict[str, Amount]:
            gains = self._gains(seen)
            return {name: record.so_far[name] + gains[name] for name in names if name in gains}

        so_far = dict(record.so_far)
        for first in range(0, len(self.names), MOST_READY):
            so_far |= as_one_task(functools.partial(added, self.names[first : first + MOST_READY]))
        return record._replace(so_far=so_far)

    def _gains(self, seen: Observation) -> dict[str, Amount]:
        """Returns what the step adds to the controls."""
        event, excess, was_short = seen.event, seen.excess, seen.before.is_short
        gains: dict[str, Amount] = {}
        wait: Amount | float = 0.0
        if excess is not None:
            gains |= zip(self._weight_names, excess.by_weight, strict=True)
            gains["hours without a spare"] = jnp.where(was_short, 0, excess.by_exposure)
            gains["failures without a spare"] = jnp.where(was_short, 0, excess.while_exposed)
            gains["hours without a spare in a shortfall"] = jnp.where(was_short, excess.by_exposure, 0)
            gains["waits for a crew"], wait = excess.by_wait, excess.wait
        is_drawn = event.is_timed & ~event.starts_life
        hours, half_square = (jnp.where(is_drawn, each, 0.0) for each in self.parts.surprises.last_repair)
        gains["repairs in a shortfall"] = jnp.where(seen.after.is_short, hours, 0.0)
        gains["repairs that others wait for"] = wait * hours + half_square
        by_losses = {f"repairs by {name}": hours * lookup(each, event.part) for name, each in self._losses.items()}
        return gains | by_losses

    def _of_draws(self, step: Step) -> dict[str, Amount]:
        """Returns what the lives that have been drawn so far add to each control."""
        failures, table = self.parts.surprises.failures, step.tables.controls
        if not failures.exists or table is None:
            return {}
        padding = (0, 2 ** (self.parts.count - 1).bit_length() - self.parts.count), (0, 0)
        weighted = (jnp.pad(row[:, None] * failures.value, padding) for row in table.weights)
        return {name: sum_in_pairs(each, 0) for name, each in zip(self._weight_names, weighted, strict=True)}

    def results(self, step: Step, record: Sums, status: Status) -> Results:
        controls = dict(record.so_far)
        for name, drawn in self._of_draws(step).items():
            controls[name] += drawn - record.before_window.get(name, 0.0)
        return Results({CONTROL + name: values for name, values in controls.items()})
