"""jaxrel run"""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxrel.cli.progress import Progress
from jaxrel.errors import ModelError

if TYPE_CHECKING:
    from jaxrel.model.model import Model

_POINTS = 101


def run(
    model: "Model",
    method: Any,
    stories: int,
    seed: int,
    measures: list[str] | None,
    progress: Progress,
    points: Annotated[
        int | None, typer.Option(metavar="N", min=0, help=f"Points of the curves; 0 for none.  [default: {_POINTS}]")
    ] = None,
    step: Annotated[str | None, typer.Option(metavar="TIME", help="Or the time between them, such as 1h.")] = None,
) -> Any:
    """Work out a model's availability, reliability and costs."""
    from jaxrel.analysis import engines

    if step is not None and points is not None:
        raise ModelError("give --step or --points, not both")
    points = _points(model, step) if step is not None else _POINTS if points is None else points
    return engines.run(
        model, method=method, measures=measures, stories=stories, seed=seed, points=points, progress=progress
    )


def _points(model: "Model", step: str) -> int:
    from jaxrel.model.grammar import POSITIVE_TIME

    hours = POSITIVE_TIME.read(step, "--step").inner
    if model.system.mission is None:
        raise ModelError("curves run over the mission, and the model has no 'mission'", "--step")
    steps = model.number("mission").inner / hours
    if not 0.5 < steps < 1e15 or abs(steps - round(steps)) > 1e-9 * steps:
        raise ModelError(f"the mission is {steps:.8g} such steps. Choose a step that divides it, or --points", "--step")
    return round(steps) + 1
