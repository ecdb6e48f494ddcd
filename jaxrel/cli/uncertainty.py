"""jaxrel uncertainty"""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxrel.cli.progress import Progress
from jaxrel.cli.shared import OneMethod
from jaxrel.showing import Shown

if TYPE_CHECKING:
    from jaxrel.model.model import Model

_SAMPLES = "Rounded up to a power of two.  [default: 4096, or 128 where each is simulated]"
_SHARES = "Each number's share of the variance.  [default: for up to 50 numbers]"


def uncertainty(
    model: "Model",
    measures: list[str] | None,
    seed: int,
    progress: Progress,
    method: OneMethod = "auto",
    stories: int = 10_000,
    samples: Annotated[int | None, typer.Option(metavar="N", help=_SAMPLES)] = None,
    shares: Annotated[bool | None, typer.Option("--shares/--no-shares", help=_SHARES)] = None,
) -> Shown:
    """Show how far uncertain numbers move the results, and which matter most.

    It samples the distributions under the model's 'uncertainty' key, and gives percentiles and Sobol indices.
    """
    from jaxrel.analysis.uncertainty import uncertainty

    options: dict[str, Any] = {"method": method, "stories": stories, "seed": seed, "progress": progress}
    return uncertainty(model, measures=measures, samples=samples, shares=shares, **options)
