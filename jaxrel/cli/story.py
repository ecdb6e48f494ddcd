"""jaxrel story"""

from typing import TYPE_CHECKING, Annotated

import typer

from jaxrel.cli.common.progress import Progress
from jaxrel.cli.common.shared import lists_parts, whole_count
from jaxrel.showing import Shown

if TYPE_CHECKING:
    from jaxrel.model.model import Model

_NUMBER = typer.Option(metavar="N", parser=whole_count, help="Which story of the seed.  [default: 1]")
_WORST = typer.Option(metavar="N", parser=whole_count, help="The one with the most downtime among the first N.")


@lists_parts
def story(
    model: "Model",
    seed: int,
    progress: Progress,
    number: Annotated[int | None, _NUMBER] = None,
    worst_of: Annotated[int | None, _WORST] = None,
    device: str | None = None,
) -> Shown:
    """Tell one simulated story: its events, and with --out its timeline."""
    from jaxrel.analysis.story import story

    return story(model, number, worst_of=worst_of, seed=seed, progress=progress, device=device)
