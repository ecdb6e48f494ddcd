"""Shows any result: as JSON, text, HTML, a DataFrame, a figure or a file. See `views` for how to add a type."""

import json
import os
from typing import TYPE_CHECKING

from jaxrel.errors import ModelError
from jaxrel.report import provenance, sections
from jaxrel.report.content import Chart, Table
from jaxrel.report.targets import PICTURES, REPORTS, checked_suffix
from jaxrel.report.views import view_of
from jaxrel.report.writers import data, text
from jaxrel.runtime import Progress
from jaxrel.showing import Shown
from jaxrel.terminal import WIDEST, printable
from jaxrel.writing import write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


def _tables(result: Shown, audience: str) -> list[Table]:
    return [table for table in view_of(result).tables(result) if table.only in (None, audience)]


def _charts(result: Shown) -> list[Chart]:
    return getattr(view_of(result), "charts", lambda _: [])(result)


def to_dict(result: Shown) -> dict[str, object]:
    """Returns the object that `--json` prints: the view's keys, and what is needed to repeat the run."""
    of_view = view_of(result).data(result)
    fields = of_view | {key: item for key, item in provenance.record(result).items() if key not in of_view}
    return {key: data.plain(item) for key, item in fields.items()}


def to_json(result: Shown) -> str:
    return json.dumps(to_dict(result), indent=2, allow_nan=False)


def to_text(result: Shown, width: int = WIDEST, with_details: bool = True) -> str:
    shown = [table for table in _tables(result, "readers") if with_details or not table.is_detail]
    tables = [text.table_text(table, width) for table in shown]
    return "\n\n".join([printable(view_of(result).title(result)), *tables])


def to_html(result: Shown) -> str:
    """Returns the tables, for a notebook."""
    from jaxrel.report.writers import page

    return page.fragment(view_of(result).title(result), _tables(result, "readers"), provenance.notes(result))


def to_pandas(result: Shown) -> "DataFrame":
    try:
        import pandas
    except ImportError:
        raise ImportError("to_pandas needs pandas: pip install pandas") from None
    headings, rows = data.flat(_tables(result, "data")[0])
    return pandas.DataFrame(rows, columns=headings).set_index(headings[0])


def plot(result: Shown) -> "Figure":
    from jaxrel.report.writers import figures

    if not (charts := _charts(result)):
        raise ModelError("this result has nothing to plot")
    return figures.figure(charts)


def write(
    result: Shown, *files: str | os.PathLike[str], command: str = "", remark: str = "", progress: Progress | None = None
) -> None:
    """Writes the result to each file, in the format that the file's suffix names.

    A page or a workbook records `command` as the way to repeat it, and `remark` on how the model was changed. If it
    takes further work, it is first written without that, so that no failure or kill loses the result itself.
    """
    suffixes = {file: checked_suffix(file) for file in files}
    reports = [file for file in files if suffixes[file] in REPORTS]
    drafts = sections.drafts(result, command, progress)
    first = next(drafts) if reports else []
    for file, suffix in suffixes.items():
        content = _report_content(result, suffix, first, remark) if file in reports else _plain_content(result, suffix)
        write_atomically(file, content)
    for whole in drafts if reports else ():
        for file in reports:
            write_atomically(file, _report_content(result, suffixes[file], whole, remark))


def _plain_content(result: Shown, suffix: str) -> str | bytes:
    if suffix in PICTURES:
        from jaxrel.report.writers import figures

        return figures.picture(plot(result), suffix)
    return to_json(result) + "\n" if suffix == ".json" else data.csv_bytes(_tables(result, "data")[0])


def _report_content(result: Shown, suffix: str, report: list[sections.Section], remark: str) -> str | bytes:
    if suffix == ".xlsx":
        from jaxrel.report.writers import workbook

        return workbook.workbook(report, [remark] * bool(remark) + provenance.notes(result))
    from jaxrel.report.writers import page

    return page.document(result, report, remark)
