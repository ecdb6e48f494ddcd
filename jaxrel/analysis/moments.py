"""What importance and cut sets share: which shortfall they look at, and when."""

from typing import NamedTuple

import numpy as np

from jaxrel.errors import ModelError, Unavailable
from jaxrel.exact import states
from jaxrel.exact.quadrature import Panels
from jaxrel.model import measures
from jaxrel.model.model import Model
from jaxrel.model.system import System

# Each measure that can be taken apart by the parts' states, and the shortfall that stands for it.
_SHORTFALLS = {"availability": "unavailability"} | {what: what for what in ("unavailability", "down", "lole", "eens")}


class Moments(NamedTuple):
    """The parts' states at the times that a measure covers."""

    groups: list[states.Group]
    panels: Panels | None

    def mean(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Over the last axis, and its estimated error."""
        if self.panels is None:
            return values[..., 0], np.zeros(values.shape[:-1])
        total, error = self.panels.integral(values)  # type: ignore[arg-type]
        return np.asarray(total / self.panels.edges[-1]), np.asarray(error / self.panels.edges[-1])


def chosen(model: Model, measure: str | None) -> str:
    """The measure to take apart: by default the steady unavailability, or the final where there is no steady state."""
    system, file = model.system, model.form.origin.file
    if measure is None:
        settles = system.mission is None if system.is_static else _settles(system)
        measure = "steady.unavailability" if settles else "final.unavailability"
    when, what = measures.split(*measures.checked([measure]))
    if reason := measures.meaningless(measure, system):
        raise Unavailable(f"there is no '{measure}': {reason}", file=file)
    if what == "reliability" and system.is_coherent and not system.policies and not _any_recovers(system):
        what = "unavailability"
    if what not in _SHORTFALLS:
        raise ModelError(
            f"'{measure}' does not follow from the parts' states at one time. Choose from {', '.join(_SHORTFALLS)}, "
            "or see what drives it with 'sensitivity'",
            file=file,
        )
    return f"{when}.{_SHORTFALLS[what]}"


def _any_recovers(system: System) -> bool:
    changing = system.load_step is not None or any(block.kind == "standby" for block in system.blocks)
    return (changing and not system.is_static) or any(p.is_repairable or p.is_markov for p in system.parts)


def _settles(system: System) -> bool:
    """Whether no part that the system uses stays down for good."""
    visited = {part: policy for policy in system.policies for part in policy.parts}
    for place in system.parts_under(system.top, with_required=True):
        part = system.parts[place]
        can_fail = part.moves and 0.0 in part.levels
        if can_fail and (not part.is_repairable or (part.hidden and place not in visited)):
            return False
    return not system.is_timed


def moments(model: Model, measure: str) -> Moments:
    system, inputs, when = model.system, model.inputs(), measures.split(measure)[0]
    if when == "steady" or system.starts_steady or system.is_static:
        return Moments(states.groups(system, inputs, None), None)
    end = inputs.numbers[system.mission]
    if when == "final":
        # Nothing happens at the end itself.
        return Moments(states.groups(system, inputs, np.array([end * (1 - 1e-14)])), None)
    panels = Panels(np.asarray(Panels.from_zero(end).edges))  # type: ignore[arg-type]
    return Moments(states.groups(system, inputs, np.asarray(panels.times)), panels)
