"""jaxrel cutsets"""

from typing import TYPE_CHECKING, Annotated

import typer

from jaxrel.cli.common.shared import lists_parts
from jaxrel.showing import Shown

if TYPE_CHECKING:
    from jaxrel.model.model import Model


@lists_parts
def cutsets(
    model: "Model",
    top: Annotated[int, typer.Option(metavar="N", min=0, help="How many sets to list.")] = 20,
    device: str | None = None,
) -> Shown:
    """Count the minimal cut sets, and list the likeliest."""
    from jaxrel.analysis.cutsets import cutsets

    return cutsets(model, top=top, device=device)
