"""jaxrel sensitivity"""

from typing import TYPE_CHECKING, Annotated

import typer

from jaxrel.cli.common.progress import Progress
from jaxrel.cli.common.shared import AffordableStories, one_measure
from jaxrel.showing import Shown

if TYPE_CHECKING:
    from jaxrel.model.model import Model

_WRT = "Only these paths, in which * stands for any one name: 'maintenance.*.every'. Repeatable."


def sensitivity(
    model: "Model",
    measure: Annotated[list[str], typer.Option(metavar="NAME", help="The measure, such as steady.unavailability.")],
    method: str,
    seed: int,
    progress: Progress,
    stories: AffordableStories = None,
    wrt: Annotated[list[str] | None, typer.Option(metavar="PATTERN", help=_WRT)] = None,
    device: str | None = None,
) -> Shown:
    """Rank every number of the model by its effect on a measure: derivatives and elasticities."""
    from jaxrel.analysis.sensitivity import sensitivity

    name = one_measure(measure)
    assert name is not None  # The option is required.
    return sensitivity(
        model,
        name,
        wrt=wrt,
        method=method,
        stories=stories,
        seed=seed,
        progress=progress,
        device=device,
    )
