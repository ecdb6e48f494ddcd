"""What a run asks of the kernel."""

from collections.abc import Iterable
from typing import NamedTuple

from jaxrel.model import measures


class Options(NamedTuple):
    """Each set of options is compiled by itself."""

    points: int = 0  # Of the curves.
    breakdown: bool = False  # Downtime by cause, and cost by part.
    paired: bool = False  # Each part has its own random stream, so that two models share as many draws as they can.
    scores: bool = False  # The gradient of each story's log-likelihood.
    until_failure: bool = False
    biased: bool = False  # Importance sampling.
    with_index: bool = False  # The reliability index.

    def giving(self, names: Iterable[str]) -> "Options":
        """These options, and what the measures need. 'mttf' needs a run of its own."""
        whats = {measures.split(name)[1] for name in names}
        return self._replace(until_failure="mttf" in whats, with_index="reliability_index" in whats)
