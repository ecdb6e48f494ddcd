"""The continuous variables: their bounds, their scale, and the values at which maintenance makes measures jump."""

from collections.abc import Sequence
from decimal import ROUND_CEILING, Context

import numpy as np

from jaxrel.engines.variables import Variable
from jaxrel.model.model import Model
from jaxrel.model.system import CONSTANTS, Policy

_MOST_JUMPS = 4096
# Just below a jump, yet far enough for every engine to see its visit.
BELOW = 1 - 1e-6


def policies_of(model: Model, path: str) -> list[Policy]:
    """Returns the policies whose interval is at `path`."""
    ref = model.form.indices.get(path, -len(CONSTANTS) - 1) + len(CONSTANTS)
    return [policy for policy in model.system.policies if policy.every == ref]


class Space:
    """The space of plans.

    A plan is a vector of values in the model's units. Searches move in a unit cube, on log scales where they can.
    """

    def __init__(self, model: Model, varied: Sequence[Variable], ends: np.ndarray, over_mission: bool) -> None:
        self.varied = varied
        self.low, self.high = ends.reshape(-1, 2).T
        self.is_log = (self.low > 0) & np.array([each.unit.shift == 0 for each in varied], bool)
        self._origin = self._scaled(self.low)
        self.span = self._scaled(self.high) - self._origin
        policies = [policies_of(model, each.path) for each in varied]
        self.is_interval = np.array([bool(of_variable) for of_variable in policies], bool)
        self.is_calendar = np.array([any(not policy.by_age for policy in each) for each in policies], bool)
        self.is_capacity = np.array(
            [model.form.indices[each.path] + len(CONSTANTS) in model.system.free for each in varied], bool
        )
        ranges = zip(policies, (each.unit.scale for each in varied), self.low, self.high, strict=True)
        self.jumps = [_jumps(model, *each) if over_mission else np.zeros(0) for each in ranges]
        self.has_jumps = np.array([len(of_variable) > 0 for of_variable in self.jumps], bool)

    def __len__(self) -> int:
        return len(self.varied)

    def _scaled(self, plans: np.ndarray) -> np.ndarray:
        return np.where(self.is_log, np.log(np.where(self.is_log, plans, 1.0)), plans)

    def to_cube(self, plans: np.ndarray) -> np.ndarray:
        return (self._scaled(plans) - self._origin) / self.span

    def from_cube(self, points: np.ndarray) -> np.ndarray:
        scaled = self._origin + points * self.span
        plans = np.where(self.is_log, np.exp(np.where(self.is_log, scaled, 0.0)), scaled)
        return np.where(points < 1e-10, self.low, np.where(points > 1 - 1e-10, self.high, plans))

    def stretch(self, plans: np.ndarray) -> np.ndarray:
        """Returns the derivative of `from_cube` at `plans`."""
        return self.span * np.where(self.is_log, plans, 1.0)

    def along(self, axis: int, shares: np.ndarray) -> np.ndarray:
        """Returns the values of one variable, given its coordinates in the cube."""
        return self.from_cube(np.repeat(np.asarray(shares, float)[:, None], len(self), 1))[:, axis]

    def share(self, axis: int, values: np.ndarray) -> np.ndarray:
        """Returns the coordinates in the cube of one variable's values. It is the inverse of `along`."""
        return ((np.log(values) if self.is_log[axis] else values) - self._origin[axis]) / self.span[axis]

    def nearest_jump(self, axis: int, values: np.ndarray) -> np.ndarray:
        if not self.has_jumps[axis]:
            return values
        stops = np.concatenate([self.low[[axis]], self.jumps[axis], self.high[[axis]]])
        return stops[np.searchsorted(np.sqrt(stops[1:] * stops[:-1]), values)]

    def on_jumps(self, plans: np.ndarray, which: np.ndarray) -> np.ndarray:
        """Returns the plans with the variables that are `which` moved to their nearest jumps."""
        columns = [self.nearest_jump(n, column) if which[n] else column for n, column in enumerate(plans.T)]
        return np.stack(columns, 1)

    def between_jumps(self, plan: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the bounds around `plan` within which no measure jumps."""
        low, high = self.low.copy(), self.high.copy()
        for axis in np.flatnonzero(self.has_jumps):
            jumps = self.jumps[axis]
            value = plan[axis]
            low[axis] = jumps[jumps <= value].max(initial=low[axis])
            high[axis] = max((jumps[jumps > value] * BELOW).min(initial=high[axis]), value)
        return low, high


def _jumps(model: Model, policies: Sequence[Policy], hours_a_unit: float, low: float, high: float) -> np.ndarray:
    """Returns the intervals at which a visit falls on the mission's very end, and so is saved.

    Cost against interval is a saw: it drops at each of these, which no gradient sees.
    """
    system = model.system
    numbers = np.asarray(model.inputs().numbers)
    candidates = [np.zeros(0)]
    for policy in policies if system.mission is not None and not system.starts_steady else ():
        end = numbers[system.mission]
        earlier = np.arange(_MOST_JUMPS)
        if policy.by_age and policy.opportunity:  # Hardly a story keeps to its dates.
            continue
        if policy.by_age:
            outage = numbers[policy.duration.arguments[0][1]] if policy.duration.name == "fixed" else 0.0
            ages = {numbers[system.parts[part].age] for part in policy.parts}
            candidates += [(end + age - earlier * outage) / (earlier + 1) for age in sorted(ages)[:8]]
            continue
        follows = policy.offset == policy.every
        count = len(system.by_component(policy.parts)) if policy.stagger else 1
        intervals = np.arange(_MOST_JUMPS) / count + follows
        candidates.append((end - (0.0 if follows else numbers[policy.offset])) / intervals[intervals > 0])
    jumps = np.concatenate(candidates) / hours_a_unit
    # Rounded up to ten digits, so that the visit is still saved when the interval is written out and read back.
    digits = Context(10, ROUND_CEILING)
    jumps = np.unique([float(digits.create_decimal(f"{x:.14g}")) for x in jumps[(jumps > low) & (jumps <= high)]])
    return jumps[jumps <= high]
