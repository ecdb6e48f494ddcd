"""What a report of a run adds to the run itself: what drives its main measure, and its scenarios."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

from jaxrel import runtime
from jaxrel.analysis.compare import compare
from jaxrel.analysis.importance import importance
from jaxrel.analysis.sensitivity import sensitivity
from jaxrel.engines import devices
from jaxrel.errors import ModelError, Unavailable, lack_of_memory, memory_errors
from jaxrel.report import provenance
from jaxrel.report.sections import Section, section_of
from jaxrel.results import Result


def _section(heading: str, remark: str, work_out: Callable[[], Any], said: list[str]) -> Section:
    """What cannot be had is left out with its reason, and does not cost the reader the rest."""
    try:
        with memory_errors():
            outcome = work_out()
    except ModelError as error:
        return Section(heading, remark=f"Left out: {error}")
    except MemoryError as error:
        return Section(heading, remark=f"Left out: {lack_of_memory(error)}")
    notes = [note for note in provenance.notes(outcome) if note not in said]
    return section_of(outcome, heading, "\n".join([remark, *notes]))


def further_sections(result: Result, name: str, others: list[str], progress: Any) -> list[Section]:
    """`name` is the main measure, and the scenarios give the `others` too."""
    device = result.resources.device
    with contextlib.nullcontext() if device is None else runtime.on_devices(devices.chosen(device)):
        return _sections(result, name, others, progress)


def _options(result: Result, is_exact: bool, progress: Any, command: str) -> dict[str, Any]:
    """For an analysis in the manner of the run."""
    if result.resources.has_checkpoint and result.stories:
        if not is_exact:
            raise Unavailable(f"it takes more stories, which the checkpoint cannot hold. 'jaxrel {command}' gives it")
        return {"method": "exact"}
    sampling = {"stories": result.stories, "seed": result.seed} if result.stories else {}
    return {"method": "auto" if is_exact else "simulate", "progress": progress, **sampling}


def _sections(result: Result, name: str, others: list[str], progress: Any) -> list[Section]:
    model, said, is_exact = result.model, provenance.notes(result), result[name].method == "exact"
    options = functools.partial(_options, result, is_exact, progress)
    sections_made = []
    if not result.causes and is_exact and name.endswith(".unavailability"):
        # With no stories there is no downtime by cause, and criticality answers the same question.
        remark = f"The parts, ranked by their share of {name}."
        sections_made.append(_section("What drives the downtime", remark, lambda: importance(model, name), said))
    remark = f"How strongly {name} depends on each number of the model."
    section = _section("Sensitivities", remark, lambda: sensitivity(model, name, **options("sensitivity")), said)
    sections_made.append(section)

    def scenarios() -> Any:
        names = [name, *(other for other in others if result[other].method == result[name].method)]
        return compare(model, measures=names, **options("compare"))

    if model.scenarios:
        remark = "Each scenario is a change to the base, which is the model as it was run."
        if not is_exact:
            remark += " They have stories of their own, so the base differs from the results above by chance."
        sections_made.append(_section("Scenarios", remark, scenarios, said))
    return sections_made
