"""jaxrel compare"""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from jaxrel.cli.common.progress import Progress
from jaxrel.cli.common.shared import AffordableStories
from jaxrel.cli.common.source import Source
from jaxrel.errors import ModelError
from jaxrel.showing import Shown

if TYPE_CHECKING:
    from jaxrel.model.model import Model


def compare(
    source: Source,
    method: str,
    seed: int,
    measures: list[str] | None,
    device: str | None,
    progress: Progress,
    stories: AffordableStories = None,
) -> Shown:
    """Show several models, or the scenarios of one, side by side.

    Differences are from the first. With one MODEL, --scenario picks the one scenario to set against it; with several,
    it applies to each. --set applies to all.
    """
    from jaxrel.analysis.compare import compare, with_scenarios

    if len(source.paths) == 1:
        written = with_scenarios(source.written(), None if source.scenario is None else [source.scenario])
        models = {name: source.with_settings(model, name) for name, model in written.items()}
    else:
        models = _models(source)
    return compare(
        models, method=method, measures=measures, stories=stories, seed=seed, progress=progress, device=device
    )


def _models(source: Source) -> dict[str, "Model"]:
    if len(set(source.paths)) < len(source.paths):
        raise ModelError("a model is named twice", file=max(source.paths, key=source.paths.count))
    stems = [Path(path).stem for path in source.paths]
    names = stems if len(set(stems)) == len(stems) else source.paths
    return {name: replace(source, paths=[path]).load() for name, path in zip(names, source.paths, strict=True)}
