"""jaxrel importance"""

from typing import TYPE_CHECKING, Annotated

import typer

from jaxrel.cli.common.progress import Progress
from jaxrel.cli.common.shared import OneMethod, lists_parts, one_measure
from jaxrel.showing import Shown

if TYPE_CHECKING:
    from jaxrel.model.model import Model

_HELP = "The measure to take apart.  [default: steady.unavailability, or final where there is no steady state]"


@lists_parts
def importance(
    model: "Model",
    stories: int,
    seed: int,
    progress: Progress,
    measure: Annotated[list[str] | None, typer.Option(metavar="NAME", help=_HELP)] = None,
    method: OneMethod = "auto",
    device: str | None = None,
) -> Shown:
    """Rank the parts: Birnbaum, criticality, Fussell-Vesely, RAW and RRW."""
    from jaxrel.analysis.importance import importance

    return importance(
        model, one_measure(measure), method=method, stories=stories, seed=seed, progress=progress, device=device
    )
