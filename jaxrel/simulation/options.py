"""What a run asks of the kernel."""

from collections.abc import Iterable
from typing import NamedTuple

from jaxrel.model import measures


class Options(NamedTuple):
    """Each set of options is compiled by itself."""

    points: int = 0  # Of the curves.
    breakdown: bool = False  # Downtime by cause, and cost by part.
    crew_hours: bool = False
    paired: bool = False  # Each part has its own random stream, so that two models share as many draws as they can.
    scores: bool = False  # The gradient of each story's log-likelihood.
    until_failure: bool = False
    biased: bool = False  # Importance sampling.
    with_index: bool = False  # The reliability index.
    steady: bool = False  # The long run, in place of the mission.
    importance: str = ""  # The measure to split by the parts' states.

    def giving(self, names: Iterable[str]) -> "Options":
        """These options, and what the measures need. They must be one of the groups of `by_run`."""
        whens, whats = zip(*map(measures.split, names), strict=True)
        options = self._replace(until_failure="mttf" in whats, with_index="reliability_index" in whats)
        return options._replace(steady=True, points=0) if "steady" in whens else options


def by_run(names: Iterable[str]) -> list[tuple[str, ...]]:
    """Those over the mission, those of the long run, and 'mttf' each need stories of their own."""
    groups: dict[str, list[str]] = {"mission": [], "steady": [], "": []}
    for name in names:
        groups.get(measures.split(name)[0], groups["mission"]).append(name)
    return [tuple(group) for group in groups.values() if group]
