"""What a report of a run adds to the run itself: the sensitivities and the scenarios of its main measure."""

from collections.abc import Callable
from typing import Any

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
    from jaxrel.analysis.compare import compare
    from jaxrel.analysis.sensitivity import sensitivity

    model, said = result.model, provenance.notes(result)
    options: dict[str, Any] = {"progress": progress}
    if result.stories:
        options |= {"stories": result.stories, "seed": result.seed}
    options["method"] = "auto" if result[name].method == "exact" else "simulate"

    def scenarios() -> Any:
        base = "(as run)"
        return compare(
            {base: model} | {key: model.scenario(key) for key in model.scenarios}, measures=[name], **options
        )

    remark = f"How {name} answers to each number of the model."
    found = [_section("Sensitivities", remark, lambda: sensitivity(model, name, **options), said)]
    if model.scenarios:
        found.append(_section("Scenarios", "Each scenario is applied to the model as it was run.", scenarios, said))
    return found
