"""A whole report, which a page and a workbook lay out in their own ways."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from jaxrel.model.model import Model
from jaxrel.report import inputs, provenance
from jaxrel.report.content import Chart, Shading, Table
from jaxrel.report.views import view_of
from jaxrel.results import Result
from jaxrel.runtime import Progress
from jaxrel.showing import Shown


@dataclass(frozen=True)
class Section:
    heading: str
    tables: Sequence[Table] = ()
    charts: Sequence[Chart] = ()
    remark: str = ""
    shading: Shading | None = None


def section_of(result: Shown, heading: str, remark: str = "") -> Section:
    view = view_of(result)
    charts = view.charts(result) if hasattr(view, "charts") else ()
    shading = view.shading(result) if hasattr(view, "shading") else None
    return Section(heading, view.tables(result), charts, remark, shading)


def subject(result: Shown) -> Model | None:
    """Returns the model whose diagram and inputs a report shows, if there is just one."""
    view = view_of(result)
    return view.subject(result) if hasattr(view, "subject") else getattr(result, "model", None)


def _wants_further_sections(result: Shown) -> bool:
    return hasattr(view_of(result), "further_sections") and not getattr(result, "interrupted", False)


def has_further_work(result: Shown) -> bool:
    """Returns whether the result's report computes more than the result itself.

    It never does in a cluster, where JAX ends the job if some processes wait for long.
    """
    is_alone = not isinstance(result, Result) or result.resources.processes == 1
    return _wants_further_sections(result) and is_alone


def drafts(result: Shown, command: str, progress: Progress | None) -> Iterator[list[Section]]:
    """Yields the report of the result alone and then, if there is further work, the report with that work."""
    view, model = view_of(result), subject(result)
    results = section_of(result, "Results")
    rest = [Section("How to repeat this run", [provenance.table(result, command)])]
    if model is not None and not hasattr(view, "SHOWS_INPUTS"):
        rest.insert(0, Section("Inputs", inputs.tables(model, result.is_by_copy)))
    if has_further_work(result):
        yield [results, _left_out(result, "this was written before they had been worked out"), *rest]
        yield [results, *view.further_sections(result, progress), *rest]
    elif _wants_further_sections(result):
        yield [results, _left_out(result, "the processes of a cluster share only the run itself"), *rest]
    else:
        yield [results, *rest]


def _left_out(result: object, reason: str) -> Section:
    hint = " The commands 'importance', 'sensitivity' and 'compare' give them." * isinstance(result, Result)
    return Section("Further analyses", remark=f"Left out: {reason}.{hint}")
