"""A whole report, which a page and a workbook lay out in their own ways."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from jaxrel.report import inputs, provenance
from jaxrel.report.content import Chart, Shading, Table
from jaxrel.report.views import view_of
from jaxrel.results import Result


@dataclass(frozen=True)
class Section:
    heading: str
    tables: Sequence[Table] = ()
    charts: Sequence[Chart] = ()
    remark: str = ""
    shading: Shading | None = None


def section_of(result: Any, heading: str, remark: str = "") -> Section:
    view = view_of(result)
    charts = view.charts(result) if hasattr(view, "charts") else ()
    shading = view.shading(result) if hasattr(view, "shading") else None
    return Section(heading, view.tables(result), charts, remark, shading)


def subject(result: Any) -> Any:
    """The model whose diagram and inputs a report shows, if there is just one."""
    view = view_of(result)
    return view.subject(result) if hasattr(view, "subject") else getattr(result, "model", None)


def has_further_work(result: Any) -> bool:
    """Whether its report computes more. Not in a cluster, where JAX ends the job if some processes wait for long."""
    is_alone = not isinstance(result, Result) or result.resources.processes == 1
    return hasattr(view_of(result), "further_sections") and not result.interrupted and is_alone


def drafts(result: Any, command: str, progress: Any) -> Iterator[list[Section]]:
    """The report of the result alone and then, if there is further work, the report with that."""
    view, model = view_of(result), subject(result)
    results = section_of(result, "Results")
    rest = [Section("How to repeat this run", [provenance.table(result, command)])]
    if model is not None and not hasattr(view, "SHOWS_INPUTS"):
        rest.insert(0, Section("Inputs", inputs.tables(model, result.is_by_copy)))
    if has_further_work(result):
        yield [results, _left_out(result, "this was written before they had been worked out"), *rest]
        yield [results, *view.further_sections(result, progress), *rest]
    elif hasattr(view, "further_sections") and not result.interrupted:
        yield [results, _left_out(result, "the processes of a cluster share only the run itself"), *rest]
    else:
        yield [results, *rest]


def _left_out(result: object, reason: str) -> Section:
    hint = " The commands 'importance', 'sensitivity' and 'compare' give them." * isinstance(result, Result)
    return Section("Further analyses", remark=f"Left out: {reason}.{hint}")
