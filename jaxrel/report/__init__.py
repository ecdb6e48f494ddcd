"""Shows any result: as JSON, text, HTML, a DataFrame, a figure or a file. See `views` for how to add a type."""

import functools
import json
import os
from typing import Any

from jaxrel.errors import ModelError
from jaxrel.formats.files import write_atomically
from jaxrel.report import data, provenance, sections, text
from jaxrel.report.content import Chart, Table
from jaxrel.report.targets import PICTURES, checked_suffix
from jaxrel.report.views import view_of
from jaxrel.terminal import printable


def _tables(result: Any, audience: str) -> list[Table]:
    return [table for table in view_of(result).tables(result) if table.only in (None, audience)]


def _charts(result: Any) -> list[Chart]:
    return getattr(view_of(result), "charts", lambda _: [])(result)


def to_dict(result: Any) -> dict[str, Any]:
    own = view_of(result).data(result)
    return data.plain(own | {key: item for key, item in provenance.record(result).items() if key not in own})


def to_json(result: Any) -> str:
    return json.dumps(to_dict(result), indent=2, allow_nan=False)


def to_text(result: Any) -> str:
    return "\n\n".join([printable(view_of(result).title(result)), *map(text.table_text, _tables(result, "readers"))])


def to_html(result: Any) -> str:
    """The tables, for a notebook."""
    from jaxrel.report import page

    return page.fragment(view_of(result).title(result), _tables(result, "readers"), provenance.notes(result))


def to_pandas(result: Any) -> Any:
    try:
        import pandas
    except ImportError:
        raise ImportError("to_pandas needs pandas: pip install pandas") from None
    headings, rows = data.flat(_tables(result, "data")[0])
    return pandas.DataFrame(rows, columns=headings).set_index(headings[0])


def plot(result: Any) -> Any:
    from jaxrel.report import figures

    if not (charts := _charts(result)):
        raise ModelError("this result has nothing to plot")
    return figures.figure(charts)


def write(
    result: Any, *files: str | os.PathLike[str], command: str = "", remark: str = "", progress: Any = None
) -> None:
    """Each in the format that its suffix names.

    A page or a workbook records `command` as the way to repeat it, and `remark` on how the model was changed.
    """
    report = functools.cache(lambda: sections.sections(result, command, progress))
    for file, suffix in [(file, checked_suffix(file)) for file in files]:
        content: str | bytes
        if suffix == ".json":
            content = to_json(result) + "\n"
        elif suffix == ".csv":
            content = data.csv_bytes(_tables(result, "data")[0])
        elif suffix in PICTURES:
            from jaxrel.report import figures

            content = figures.picture(plot(result), suffix)
        elif suffix == ".xlsx":
            from jaxrel.report import workbook

            content = workbook.workbook(report(), [remark] * bool(remark) + provenance.notes(result))
        else:
            from jaxrel.report import page

            content = page.document(result, report(), remark)
        write_atomically(file, content)
