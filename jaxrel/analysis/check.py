"""Validates a model with all its scenarios, and finds which engine fits, without solving anything."""

from dataclasses import dataclass

from jaxrel.engines import running
from jaxrel.errors import ModelError
from jaxrel.model.model import Model
from jaxrel.model.unknown import lack_of_probability
from jaxrel.results import Shown


@dataclass(repr=False)
class Check(Shown):
    model: Model
    obstacles: dict[str, str | None]  # By measure: why the exact engine cannot give it, or None if it can.
    modules: list[tuple[list[str], str]]  # Each group of dependent parts, and how it is solved.
    scenarios: dict[str, list[str]]  # The paths that each changes.
    notes: list[str]


def check(model: Model, written: Model) -> Check:
    """`written` is the model before any scenario or setting, which is what its scenarios are changes to."""
    notes = []
    for name in written.scenarios:
        try:
            warnings = written.scenario(name).warnings
        except ModelError as error:
            raise ModelError(f"in scenario '{name}', {error.message}", error.path, error.file, error.line) from None
        notes += [f"in scenario '{name}', {warning}" for warning in warnings if warning not in model.warnings]
    changes = {name: list(paths) for name, paths in written.form.document.get("scenarios", {}).items()}
    obstacles = running.fit_of_engines(model)
    if lack := lack_of_probability(model.system):
        obstacles = {name: reason or lack for name, reason in obstacles.items()}
        notes.append(f"{lack}, so the model has cut sets, but neither engine can give a measure")
    return Check(model, obstacles, running.modules(model), changes, notes)
