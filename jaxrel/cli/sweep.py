"""jaxrel sweep"""

from typing import TYPE_CHECKING, Annotated

import typer

from jaxrel.cli.common import ranges
from jaxrel.cli.common.progress import Progress
from jaxrel.cli.common.shared import OneMethod
from jaxrel.errors import ModelError
from jaxrel.showing import Shown

if TYPE_CHECKING:
    from jaxrel.model.model import Model

_VARY = "A path and its values, as 27,50,75 or as a range, 27..150. Give one or two."
_POINTS = 21


def sweep(
    model: "Model",
    vary: Annotated[list[str], typer.Option("--vary", metavar="PATH=VALUES", help=_VARY)],
    measures: list[str] | None,
    stories: int,
    seed: int,
    progress: Progress,
    method: OneMethod = "auto",
    points: Annotated[
        int | None, typer.Option(metavar="N", min=2, max=1_000_000, help=f"Values in a range.  [default: {_POINTS}]")
    ] = None,
    log: Annotated[bool, typer.Option("--log", help="Space a range's values by equal ratios.")] = False,
    device: str | None = None,
) -> Shown:
    """Work out measures over a line or a grid of values.

    Values are in the unit that the model uses at that path, unless they carry one. With --out sweep.png, it draws lines
    or a heat map.
    """
    from jaxrel.analysis.sweep import sweep

    texts = ranges.by_path(vary, "environment.temperature=27,50,75")
    if (points or log) and not any(".." in text for text in texts.values()):
        raise ModelError("--points and --log go with a range, such as --vary environment.temperature=27..150")
    values = {path: _values(model, path, text, points or _POINTS, log) for path, text in texts.items()}
    return sweep(
        model, values, measures=measures, method=method, stories=stories, seed=seed, progress=progress, device=device
    )


def _values(model: "Model", path: str, text: str, count: int, log: bool) -> list[float | str]:
    import numpy as np

    from jaxrel.engines import variables

    if ".." not in text:
        return ranges.written(ranges.quantities(text, ",", path))
    variable, (low, high) = variables.read(model, path, ranges.bounds(text, path))
    if log and min(low, high) <= 0:
        raise ModelError("with --log, a range must lie above 0", path, "--vary")
    values = (np.geomspace if log else np.linspace)(low, high, count)
    if variable.is_whole:
        return list(dict.fromkeys(values.round().tolist()))
    return ranges.written([(float(f"{value:.13g}"), variable.unit.text) for value in values])
