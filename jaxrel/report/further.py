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


def further_sections(result: Result, name: str, others: list[str], progress: Any) -> list[Section]:
    """`name` is the main measure, and the scenarios give the `others` too."""
    model, said, is_exact = result.model, provenance.notes(result), result[name].method == "exact"
    options: dict[str, Any] = {"method": "auto" if is_exact else "simulate", "progress": progress}
    if result.stories:
        options |= {"stories": result.stories, "seed": result.seed}

    found = []
    if not result.causes and is_exact and name.endswith(".unavailability"):
        # With no stories there is no downtime by cause, and criticality answers the same question.
        remark = f"The parts, ranked by their share of {name}."
        found.append(_section("What drives the downtime", remark, lambda: importance(model, name), said))
    remark = f"How strongly {name} depends on each number of the model."
    found.append(_section("Sensitivities", remark, lambda: sensitivity(model, name, **options), said))

    def scenarios() -> Any:
        names = [name, *(other for other in others if result[other].method == result[name].method)]
        return compare(model, measures=names, **options)

    if model.scenarios:
        remark = "Each scenario is a change to the base, which is the model as it was run."
        if not is_exact:
            remark += " They have stories of their own, so the base differs from the results above by chance."
        found.append(_section("Scenarios", remark, scenarios, said))
    return found
