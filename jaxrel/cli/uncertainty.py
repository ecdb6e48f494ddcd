"""jaxrel uncertainty"""

from typing import TYPE_CHECKING, Annotated

import typer

from jaxrel.cli.common import ranges
from jaxrel.cli.common.progress import Progress
from jaxrel.cli.common.shared import OneMethod, one_measure
from jaxrel.showing import Shown

if TYPE_CHECKING:
    from jaxrel.model.model import Model

_SAMPLES = "How many samples, rounded up to a power of two.  [default: 4096, or 128 where each is simulated]"
_SHARES = "Each number's share of the variance.  [default: for up to 50 numbers]"
_VARY = "One path to optimise for each sample, such as an interval, to see how sure its optimum is."


def uncertainty(
    model: "Model",
    measures: list[str] | None,
    seed: int,
    progress: Progress,
    method: OneMethod = "auto",
    stories: int = 10_000,
    samples: Annotated[int | None, typer.Option(metavar="N", help=_SAMPLES)] = None,
    shares: Annotated[bool | None, typer.Option("--shares/--no-shares", help=_SHARES)] = None,
    vary: Annotated[list[str] | None, typer.Option(metavar="PATH=LOW..HIGH", help=_VARY)] = None,
    minimize: Annotated[list[str] | None, typer.Option(metavar="NAME", help="The measure to make least.")] = None,
    maximize: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Or the one to make greatest.")] = None,
    device: str | None = None,
) -> Shown:
    """Show how far uncertain numbers move the results, and which matter most.

    It samples the distributions under the model's 'uncertainty' key, and gives percentiles and Sobol indices.
    """
    from jaxrel.analysis.uncertainty import uncertainty

    texts = ranges.by_path(vary or (), "maintenance.overhaul.every=1..10")
    return uncertainty(
        model,
        measures=measures,
        samples=samples,
        shares=shares,
        vary={path: ranges.bounds(text, path) for path, text in texts.items()},
        minimize=one_measure(minimize),
        maximize=one_measure(maximize),
        method=method,
        stories=stories,
        seed=seed,
        progress=progress,
        device=device,
    )
