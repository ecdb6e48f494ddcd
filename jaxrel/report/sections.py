"""A whole report, which a page and a workbook lay out in their own ways."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from jaxrel.report import inputs, provenance
from jaxrel.report.content import Chart, Table
from jaxrel.report.views import view_of


@dataclass(frozen=True)
class Section:
    heading: str
    tables: Sequence[Table] = ()
    charts: Sequence[Chart] = ()
    remark: str = ""


def section_of(result: Any, heading: str, remark: str = "") -> Section:
    view = view_of(result)
    return Section(heading, view.tables(result), view.charts(result) if hasattr(view, "charts") else (), remark)


def subject(result: Any) -> Any:
    """The model whose diagram and inputs a report shows, if there is just one."""
    view = view_of(result)
    return view.subject(result) if hasattr(view, "subject") else getattr(result, "model", None)


def sections(result: Any, command: str, progress: Any) -> list[Section]:
    view, model = view_of(result), subject(result)
    found = [section_of(result, "Results")]
    found += view.further_sections(result, progress) if hasattr(view, "further_sections") else []
    if model is not None and not hasattr(view, "SHOWS_INPUTS"):
        found.append(Section("Inputs", inputs.tables(model)))
    return [*found, Section("How to repeat this run", [provenance.table(result, command)])]
