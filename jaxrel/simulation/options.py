"""What a run asks of the kernel."""

from collections.abc import Iterable
from typing import NamedTuple

from jaxrel.model import measures
from jaxrel.model.structure import all_or_nothing
from jaxrel.model.system import System

_OF_OUTPUT = {"up", "derated", "down", *measures.PRODUCTION}


class Options(NamedTuple):
    """Each set of options is compiled by itself."""

    points: int = 0  # Of the curves.
    breakdown: bool = False  # Downtime by cause, and cost by part.
    crew_hours: bool = False
    paired: bool = False  # Each part has its own random stream, so that two models share as many draws as they can.
    scores: bool = False  # The gradient of each story's log-likelihood.
    controls: bool = False  # Control variates, for measures that are sums over time.
    until_failure: bool = False
    biased: bool = False  # Importance sampling.
    with_index: bool = False  # The reliability index.
    steady: bool = False  # The long run, in place of the mission.
    importance: str = ""  # The measure to split by the parts' states.
    with_output: bool = False  # What the plant produces is wanted, so each step of a series of output is an event.
    with_shares: bool = False  # Availability by production and by time, where they differ from the production.
    losses: bool = False  # The lost production by cause.
    is_watched: bool = False  # For a log of one story.
    is_wide: bool = False  # Laid out for an accelerator.
    is_general: bool = False  # Without the shortcuts of stories in vectors, so that tests can hold them to the rules.

    @property
    def reads_ages(self) -> bool:
        return self.biased or self.with_index

    def giving(self, names: Iterable[str], system: System) -> "Options":
        """Returns these options with what the measures need. They must be one of the groups of `by_run`."""
        whens, whats = zip(*map(measures.split, names), strict=True)
        options = self._replace(until_failure="mttf" in whats, with_index="reliability_index" in whats)
        options = options._replace(with_output=system.has_outputs and not _OF_OUTPUT.isdisjoint(whats))
        options = options._replace(
            with_shares=system.has_outputs and not set(whats).isdisjoint(measures.PRODUCTION[1:])
        )
        options = options._replace(losses=self.breakdown and "production" in whats and _has_losses(system))
        options = options._replace(controls=self.controls and not options.until_failure)
        return options._replace(steady=True, points=0) if "steady" in whens else options


def _has_losses(system: System) -> bool:
    """Returns whether a run gives losses: the system can be derated, or it is one component with modes."""
    is_one_component = len(system.modes) == 1 and all(part.mode for part in system.parts)
    return is_one_component or not all_or_nothing(system)[system.top]


def by_run(names: Iterable[str]) -> list[tuple[str, ...]]:
    """Returns the measures in groups that share their stories: the mission's, the long run's, and 'mttf'."""
    groups: dict[str, list[str]] = {"mission": [], "steady": [], "": []}
    for name in names:
        groups.get(measures.split(name)[0], groups["mission"]).append(name)
    return [tuple(group) for group in groups.values() if group]
