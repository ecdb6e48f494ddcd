"""Validates a model with all its scenarios, and finds which engine fits, without solving anything."""

from dataclasses import dataclass

from jaxrel.engines.solution import why_not_exact
from jaxrel.errors import ModelError, Unavailable
from jaxrel.exact.plan import plan
from jaxrel.exact.state_space import dependence
from jaxrel.model import measures
from jaxrel.model.model import Model
from jaxrel.model.unknown import lack_of_probability
from jaxrel.showing import Shown


@dataclass(repr=False)
class Check(Shown):
    """What a valid model holds, and which engine can give each of its measures."""

    model: Model
    obstacles: dict[str, str | None]  # By measure: why the exact engine cannot give it, or None if it can.
    modules: list[tuple[list[str], str]]  # Each group of dependent parts, and how it is solved.
    scenarios: dict[str, list[str]]  # The paths that each scenario changes.
    notes: list[str]


def check(model: Model, written: Model) -> Check:
    """Checks `model`, and the scenarios of `written`, which is the model before any scenario or setting."""
    notes = []
    for name in written.scenarios:
        try:
            warnings = written.scenario(name).warnings
        except ModelError as error:
            raise ModelError(f"in scenario '{name}', {error.message}", error.path, error.file, error.line) from None
        notes += [f"in scenario '{name}', {warning}" for warning in warnings if warning not in model.warnings]
    changes = {name: list(paths) for name, paths in written.form.document.get("scenarios", {}).items()}
    obstacles = {name: why_not_exact(model, name) for name in measures.defaults(model.system)}
    if lack := lack_of_probability(model.system):
        obstacles = {name: reason or lack for name, reason in obstacles.items()}
        notes.append(f"{lack}, so the model has cut sets, but neither engine can give a measure")
    return Check(model, obstacles, modules(model), changes, notes)


def modules(model: Model) -> list[tuple[list[str], str]]:
    """Returns each group of parts that depend on each other, and how it is solved."""
    system = model.system
    try:
        solved = [(module.parts, plan(system).solvers[module.solver].description) for module in plan(system).modules]
    except Unavailable:
        solved = [(group, "simulation") for group in dependence.groups(system)]
    equipment = set(system.equipment)
    return [([system.parts[part].name for part in parts if part in equipment], how) for parts, how in solved]
