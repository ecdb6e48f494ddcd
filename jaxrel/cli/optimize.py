"""jaxrel optimize"""

import functools
import os
from pathlib import Path
from typing import Annotated

import typer

from jaxrel.cli.common import ranges
from jaxrel.cli.common.brief import AllTables, Brief, as_asked
from jaxrel.cli.common.progress import Progress
from jaxrel.cli.common.shared import OneMethod, lists_parts
from jaxrel.cli.common.source import Source
from jaxrel.errors import ModelError
from jaxrel.showing import Shown

_VARY = "A path and its bounds, in the model's unit there unless they carry one. * is any one name. Repeatable."
_LIMIT = "A constraint, with <= or >=, in quotes. Repeatable."


@lists_parts
def optimize(
    source: Source,
    vary: Annotated[list[str], typer.Option("--vary", metavar="PATH=LOW..HIGH", help=_VARY)],
    measures: list[str] | None,
    seed: int,
    progress: Progress,
    method: OneMethod = "auto",
    stories: int = 10_000,
    minimize: Annotated[list[str] | None, typer.Option(metavar="NAME", help="The measure to make least.")] = None,
    maximize: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Or the one to make greatest.")] = None,
    subject_to: Annotated[list[str] | None, typer.Option(metavar="'NAME<=X'", help=_LIMIT)] = None,
    save: Annotated[str | None, typer.Option(metavar="FILE", help="Write the model with the best values.")] = None,
    all_tables: AllTables = None,
    device: str | None = None,
) -> Shown | Brief:
    """Find the best maintenance intervals, stocks of spares or other numbers.

    It also gives the saving against the present plan and against no maintenance, and how far each number may stray.
    --measure adds a measure to those given at the optimum.
    """
    from jaxrel.analysis.optimize import optimize
    from jaxrel.formats import model_file

    if len([*(minimize or ()), *(maximize or ())]) != 1:
        raise ModelError("give one --minimize NAME or --maximize NAME. Put limits on other measures with --subject-to")
    texts = ranges.by_path(vary, "maintenance.overhaul.every=1..10")
    bounds = {path: ranges.bounds(text, path) for path, text in texts.items()}
    if save is not None:
        _check_target(save, source)
    least, greatest = minimize[0] if minimize else None, maximize[0] if maximize else None
    search = functools.partial(
        optimize, measures=measures, method=method, stories=stories, seed=seed, progress=progress, device=device
    )
    optimum = search(source.load(), bounds, minimize=least, maximize=greatest, subject_to=subject_to or ())
    if save is not None:
        model_file.save(optimum.model, save)
    return as_asked(optimum, all_tables)


def _check_target(file: str, source: Source) -> None:
    from jaxrel.report.targets import checked_suffix

    checked_suffix(file, (".yaml", ".yml"))
    if os.path.exists(file) and any(Path(path).is_file() and os.path.samefile(file, path) for path in source.paths):
        raise ModelError("this is the input, which --save would overwrite. Choose another name", file=file)
