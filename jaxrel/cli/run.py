"""jaxrel run"""

import functools
from typing import TYPE_CHECKING, Annotated

import typer

from jaxrel.cli.common.brief import AllTables, Brief, as_asked
from jaxrel.cli.common.progress import Progress
from jaxrel.cli.common.shared import INTERRUPTED, lists_parts, whole_count
from jaxrel.cli.common.source import Source
from jaxrel.errors import ModelError
from jaxrel.showing import Shown

if TYPE_CHECKING:
    from jaxrel.model.model import Model

_POINTS = 101
_STORIES = "How many Monte Carlo stories; with --precision, the most.  [default: 100000, or fewer if long]"
_CURVES = f"Points of the curves; 0 for none.  [default: {_POINTS}]"
_PRECISION = (
    "Simulate until the standard error of each --measure, or else of mean.unavailability, "
    "is this share of its value, such as 1%."
)
_CHECKPOINT = "Save the stories' totals here, and resume from them."
_PLAIN = "Give the plain means of the stories."
_CLUSTER = "Share the stories among processes: slurm, or RANK/COUNT@HOST:PORT."


@lists_parts
def run(
    source: Source,
    method: str,
    seed: int,
    measures: list[str] | None,
    progress: Progress,
    stories: Annotated[int | None, typer.Option(metavar="N", parser=whole_count, help=_STORIES)] = None,
    points: Annotated[int | None, typer.Option(metavar="N", min=0, help=_CURVES)] = None,
    step: Annotated[str | None, typer.Option(metavar="TIME", help="Or the time between them, such as 1h.")] = None,
    precision: Annotated[str | None, typer.Option(metavar="SHARE", help=_PRECISION)] = None,
    checkpoint: Annotated[str | None, typer.Option(metavar="FILE", help=_CHECKPOINT)] = None,
    device: str | None = None,
    cluster: Annotated[str | None, typer.Option(metavar="HOW", help=_CLUSTER)] = None,
    plain: Annotated[bool, typer.Option("--no-control-variates", help=_PLAIN)] = False,
    all_tables: AllTables = None,
) -> Shown | Brief:
    """Work out a model's availability, reliability and costs."""
    from jaxrel.engines import running

    if step is not None and points is not None:
        raise ModelError("give --step or --points, not both")
    rank = 0
    if cluster is not None:
        from jaxrel.engines.devices import join

        # Before the model is loaded, which may start JAX's backend.
        group = join(cluster, device)
        if rank := group.rank:
            progress.silence()
        model = group.together(source.load)
    else:
        model = source.load()
    if step is not None:
        points = _points(model, step)
    elif points is None:
        points = _POINTS
    work = functools.partial(running.run, model, method=method, measures=measures, stories=stories, seed=seed)
    work = functools.partial(
        work, precision=precision, checkpoint=checkpoint, device=device, cluster=cluster is not None
    )
    result = work(points=points, progress=progress, control_variates=not plain)
    if rank:
        raise typer.Exit(INTERRUPTED if result.interrupted else 0)  # The first process reports for all.
    return as_asked(result, all_tables, measures)


def _points(model: "Model", step: str) -> int:
    """Returns the number of points of curves that have this time between them."""
    from jaxrel.model.schema.quantities import POSITIVE_TIME

    hours = POSITIVE_TIME.read(step, "--step").base_value
    if model.system.mission is None:
        raise ModelError("curves run over the mission, and the model has no 'mission'", "--step")
    steps = model.number("mission").base_value / hours
    if not 0.5 < steps < 1e15 or abs(steps - round(steps)) > 1e-9 * steps:
        raise ModelError(f"the mission is {steps:.8g} such steps. Choose a step that divides it, or --points", "--step")
    return round(steps) + 1
