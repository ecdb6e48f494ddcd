"""What a report of a run adds to the run itself: what drives its main measure, a story, and its scenarios."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import TypedDict

from jaxrel import runtime, tally
from jaxrel.analysis.compare import Comparison, compare
from jaxrel.analysis.importance import Importance, importance
from jaxrel.analysis.sensitivity import Sensitivity, sensitivity, simulated
from jaxrel.analysis.story import Story, story
from jaxrel.engines import devices
from jaxrel.errors import ModelError, Unavailable, lack_of_memory, memory_errors
from jaxrel.report import provenance
from jaxrel.report.sections import Section, section_of
from jaxrel.results import Result
from jaxrel.runtime import Progress
from jaxrel.showing import Shown
from jaxrel.simulation.driver.runner import Run, Sampling
from jaxrel.simulation.options import Options
from jaxrel.simulation.preparation import why_unsupported

# A simulated section takes one in so many of the run's stories, so that the report is not much slower than the run.
_ONE_STORY_IN, _FEWEST_STORIES = 10, 2000
_MOST_PARTS_TOLD, _MOST_EVENTS_TOLD = 200, 5000
_EVENTS_SHOWN = 20


class _AnalysisOptions(TypedDict, total=False):
    method: str
    stories: int
    seed: int
    progress: Progress | None


def _section(heading: str, remark: str, work_out: Callable[[], Shown], earlier_notes: list[str]) -> Section:
    """Returns the section for what `work_out` gives.

    If that fails, the section says why, and the rest of the report is still written.
    """
    try:
        with memory_errors():
            outcome = work_out()
    except ModelError as error:
        return Section(heading, remark=f"Left out: {error}")
    except MemoryError as error:
        return Section(heading, remark=f"Left out: {lack_of_memory(error)}")
    notes = [note for note in provenance.notes(outcome) if note not in earlier_notes]
    return section_of(outcome, heading, "\n".join([remark, *notes]))


def further_sections(result: Result, name: str, others: list[str], progress: Progress | None) -> list[Section]:
    """Returns the sections that a report adds to a run.

    `name` is the main measure. The scenarios give the measures `others` too.
    """
    with runtime.on_devices(devices.chosen(result.resources.device)):
        return _sections(result, name, others, progress)


def _options(result: Result, is_exact: bool, progress: Progress | None, command: str) -> _AnalysisOptions:
    """Returns the options with which a further analysis follows the run's method and seed."""
    if result.resources.has_checkpoint and result.stories:
        if not is_exact:
            raise Unavailable(f"it takes more stories, which the checkpoint cannot hold. 'jaxrel {command}' gives it")
        return {"method": "exact"}
    options: _AnalysisOptions = {"method": "auto" if is_exact else "simulate", "progress": progress}
    if result.stories:
        options["stories"] = min(result.stories, max(result.stories // _ONE_STORY_IN, _FEWEST_STORIES))
        options["seed"] = result.seed or 0
    return options


def _one_story(result: Result, earlier_notes: list[str]) -> Section:
    model = result.model

    def tell() -> Story:
        is_large = len(model.system.parts) > _MOST_PARTS_TOLD
        # An exact answer is quick, and its report should not wait long for an example.
        if not result.stories and (is_large or Run(model, Options()).events > _MOST_EVENTS_TOLD):
            raise Unavailable("a story of this model is long. 'jaxrel story MODEL --out story.html' tells one")
        return story(model, seed=result.seed or 0)

    which = "the run's first story" if result.stories else "a simulated example, on which no result here rests"
    remark = f"One possible life of the system: {which}. Up to {_EVENTS_SHOWN} of its first events are listed. "
    section = _section("One story", f"{remark}'jaxrel story' tells more, and any other story.", tell, earlier_notes)
    cut = [replace(each, rows=each.rows[:_EVENTS_SHOWN]) if each.only == "readers" else each for each in section.tables]
    return replace(section, tables=cut)


def _sections(result: Result, name: str, others: list[str], progress: Progress | None) -> list[Section]:
    model = result.model
    earlier_notes = provenance.notes(result)
    is_exact = result[name].method == "exact"
    options = functools.partial(_options, result, is_exact, progress)
    sections = []
    if not result.causes and is_exact and name.endswith(".unavailability"):
        # With no stories there is no downtime by cause, and criticality answers the same question.
        remark = f"The parts, ranked by their share of {name}."

        def ranks() -> Importance:
            found = importance(model, name)
            return found.by_copy() if result.is_by_copy else found

        sections.append(_section("What drives the downtime", remark, ranks, earlier_notes))
    if model.system.mission is not None and not (model.system.is_static or why_unsupported(model.system)):
        sections.append(_one_story(result, earlier_notes))
    remark = f"How strongly {name} depends on each number of the model."

    def derivatives() -> Sensitivity:
        chosen = options("sensitivity")
        if is_exact:
            return sensitivity(model, name, **chosen)
        if result[name].upper_bound is not None:
            raise Unavailable("no story saw a failure, so they show no derivative")
        sampling = Sampling(chosen["stories"], chosen["seed"])
        with tally.reporting(progress):
            return simulated(model, name, list(model.form.indices), sampling, known=result[name])

    sections.append(_section("Sensitivities", remark, derivatives, earlier_notes))

    def scenarios() -> Comparison:
        names = [name, *(other for other in others if result[other].method == result[name].method)]
        return compare(model, measures=names, **options("compare"))

    if model.scenarios:
        remark = "Each scenario is a change to the base, which is the model as it was run."
        if not is_exact:
            remark += " They have stories of their own, so the base differs from the results above by chance."
        sections.append(_section("Scenarios", remark, scenarios, earlier_notes))
    return sections
