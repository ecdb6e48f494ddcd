"""What a report of a run adds to the run itself: what drives its main measure, and its scenarios."""

from collections.abc import Callable
from typing import Any

from jaxrel.analysis.compare import compare
from jaxrel.analysis.importance import importance
from jaxrel.analysis.sensitivity import sensitivity
from jaxrel.errors import ModelError
from jaxrel.model.results import Result
from jaxrel.report import provenance
from jaxrel.report.sections import Section, section_of


def _section(heading: str, remark: str, work_out: Callable[[], Any], said: list[str]) -> Section:
    """What cannot be had is left out with its reason, and does not cost the reader the rest."""
    try:
        found = work_out()
    except ModelError as error:
        return Section(heading, remark=f"Left out: {error}")
    notes = [note for note in provenance.notes(found) if note not in said]
    return section_of(found, heading, "\n".join([remark, *notes]))


def further_sections(result: Result, name: str, progress: Any) -> list[Section]:
    model, said = result.model, provenance.notes(result)
    options: dict[str, Any] = {"method": "auto" if result[name].method == "exact" else "simulate", "progress": progress}
    if result.stories:
        options |= {"stories": result.stories, "seed": result.seed}

    found = []
    if not result.causes and result[name].method == "exact" and name.endswith(".unavailability"):
        # With no stories there is no downtime by cause, and criticality answers the same question.
        found.append(_section("What drives the downtime", f"For {name}.", lambda: importance(model, name), said))
    found.append(_section("Sensitivities", f"Of {name}.", lambda: sensitivity(model, name, **options), said))

    def scenarios() -> Any:
        models = {"(as run)": model} | {key: model.scenario(key) for key in model.scenarios}
        return compare(models, measures=[name], **options)

    if model.scenarios:
        found.append(_section("Scenarios", "Each scenario is applied to the model as it was run.", scenarios, said))
    return found
