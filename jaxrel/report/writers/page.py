"""HTML: tables for a notebook, and a whole report as one page with no script and no link to another file."""

import base64
import functools
import html
import math
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from jaxrel.formats import yaml_text
from jaxrel.model.model import Model
from jaxrel.model.schema import paths
from jaxrel.report import digits, provenance
from jaxrel.report.content import Chart, Shading, Table
from jaxrel.report.sections import Section, subject
from jaxrel.report.views import view_of
from jaxrel.report.writers import diagram, text
from jaxrel.showing import Shown
from jaxrel.terminal import printable

_MOST_PARAMETERS_QUOTED = 10_000
_SPARE_ROWS = 8  # A page shows up to this many more rows than the terminal, if that completes a table.
_ROWS_A_PAGE = 40
_SECURITY_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


def _tag(name: str, content: str, kind: str = "") -> str:
    """Returns an element that holds plain text, or nothing if there is no text."""
    attribute = f' class="{kind}"' if kind else ""
    return f"<{name}{attribute}>{html.escape(printable(content))}</{name}>" if content or name in ("td", "th") else ""


def _cell(words: str, is_number: bool) -> str:
    """Returns a table's cell.

    Numbers and short names stay on one line. A long path breaks after a dot, and only a very long word breaks anywhere.
    """
    if is_number or len(words) <= 22:
        return _tag("td", words, "whole")
    pieces = re.split(r"(?<=[./])(?=[^\W\d])", words)
    kind = ' class="long"' if any(len(word) > 32 for piece in pieces for word in piece.split()) else ""
    return f"<td{kind}>{'<wbr/>'.join(map(html.escape, pieces))}</td>"


def _table(table: Table) -> str:
    if table.most is not None and len(table.rows) <= table.most + _SPARE_ROWS:
        table = replace(table, most=None)
    rows, note = text.for_readers(table)
    head = "".join(_tag("th", column) for column in table.columns)
    body = ""
    for row, cells in zip(rows, table.rows, strict=False):
        shown = (_cell(words, not isinstance(cell, str | None)) for words, cell in zip(row, cells, strict=True))
        body += f"<tr>{''.join(shown)}</tr>\n"
    head = f"<thead><tr>{head}</tr></thead>" if any(table.columns) else ""
    grid = f'<div class="scroll"><table>{head}<tbody>\n{body}</tbody></table></div>' if rows else ""
    kind = ' class="short"' if len(rows) <= 16 else ""
    return f"<div{kind}>{_tag('h3', table.title)}{grid}{_tag('p', note, 'note')}</div>"


def _notes(notes: Sequence[str]) -> str:
    return f'<ul class="notes">{"".join(_tag("li", note) for note in notes)}</ul>' if notes else ""


def fragment(title: str, tables: Sequence[Table], notes: Sequence[str]) -> str:
    # The classes keep a notebook from reading dollar signs in names as mathematics.
    content = _tag("h3", title) + "".join(map(_table, tables)).replace("h3>", "h4>") + _notes(notes)
    return f'<div class="tex2jax_ignore mathjax_ignore">{content}</div>'


@functools.lru_cache(maxsize=16)  # A report's first draft has the same charts of the results.
def _chart(chart: Chart, is_titled: bool = True) -> str:
    from jaxrel.report.writers import figures

    drawn = figures.svg(chart if is_titled else replace(chart, title=""))
    # As an image, so that the names inside one chart cannot clash with another's.
    source = base64.b64encode(drawn).decode()
    description = html.escape(printable(chart.title))
    return f'<figure><img alt="{description}" src="data:image/svg+xml;base64,{source}"></figure>'


def _section(section: Section) -> str:
    """Returns a section of the page.

    A chart follows the table whose title begins its own. Any other chart follows the first table, or goes before it if
    that table is long.
    """
    tables = [table for table in section.tables if table.only != "data"]
    pieces = [_table(table) for table in tables] or [""]
    loose = ""
    for chart in section.charts:
        owners = [n for n, t in enumerate(tables) if t.title and f"{chart.title} ".startswith(f"{t.title} ")]
        if owners:
            pieces[owners[0]] += _chart(chart, chart.title != tables[owners[0]].title)
        else:
            loose += _chart(chart)
    is_long = bool(tables) and min(len(tables[0].rows), tables[0].most or math.inf) > _ROWS_A_PAGE
    pieces.insert(0 if is_long else 1, loose)
    lead = _tag("p", section.remark, "note lead")
    return "\n".join(["<section>", _tag("h2", section.heading), lead, *pieces, "</section>"])


def _cards(result: Shown) -> str:
    """Returns the headline figures for the top of the page."""
    view = view_of(result)
    cards = ""
    for name, estimate in view.headline(result) if hasattr(view, "headline") else ():
        value = digits.estimate(estimate)
        how = estimate.method
        if estimate.stderr is not None:
            if parts := re.fullmatch(r"(\S+) (± [\d.,]+)( .*)?", value):
                value = parts[1] + (parts[3] or "")
                how = f"{parts[2]} (standard error), {how}"
            else:
                how += ", 95 % bound" if digits.is_bound(estimate) else ", ± one standard error"
        cards += f'<div class="card">{_tag("span", name)}{_tag("b", value)}{_tag("span", how)}</div>'
    return f'<div class="cards">{cards}</div>' if cards else ""


def _diagrams(heading: str, drawn: Sequence[diagram.Diagram], shading: Shading | None) -> str:
    figures = "".join(f"<figure class='diagram'>{_tag('figcaption', title)}{svg}</figure>" for title, svg in drawn)
    keys = {
        'class="shared"': "A dashed box is a part that is used in more than one place.",
        'class="closed"': "A box with a thick border stands for more than is drawn.",
        'class="bus"': "A link joins only the bars where it has a dot.",
    }
    legend = " ".join(sentence for mark, sentence in keys.items() if mark in figures)
    scale = _scale(shading, 'class="closed"' in figures) if shading else ""
    return f"<section>{_tag('h2', heading)}{figures}{scale}{_tag('p', legend, 'note')}</section>" if drawn else ""


def _scale(shading: Shading, has_groups: bool) -> str:
    swatches = "".join(
        f'<span class="swatch" style="background: {shade.colour}">{html.escape(shade.label)}</span>'
        for shade in diagram.SHADES
    )
    groups = " A box of several parts has the shade of the one that matters most." * has_groups
    return f'<p class="note">{swatches} {html.escape(f"A part is shaded by {shading.meaning}.{groups}")}</p>'


def _quoted(model: Model) -> str:
    """Returns the model as it was run, with its scenario and settings applied, in a box that opens on a click."""
    if len(model.values) > _MOST_PARAMETERS_QUOTED:
        return _tag("p", "The model is too large to quote here. Its hash identifies it.", "note")
    document = paths.transform(model.to_dict(), lambda leaf: "(a Python function)" if callable(leaf) else leaf)
    return f"<details><summary>The model as it was run</summary>{_tag('pre', yaml_text.dump(document))}</details>"


def document(result: Shown, sections: Sequence[Section], remark: str) -> str:
    """Returns the whole report as one HTML page."""
    title = view_of(result).title(result)
    model = subject(result)
    notes = ["The run was interrupted, and these are its estimates so far."] * getattr(result, "interrupted", False)
    shading = next((section.shading for section in sections if section.shading), None)
    drawn = [] if model is None else diagram.diagrams(model.system, shading.shares if shading else None)
    pieces = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_SECURITY_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        _tag("title", title),
        f"<style>\n{Path(__file__).with_suffix('.css').read_text(encoding='utf-8')}</style></head><body>",
        _tag("h1", title),
        _tag("p", remark, "remark"),
        _cards(result),
        _notes(notes + provenance.notes(result)),
        _diagrams("Block diagram", [first._replace(title="") for first in drawn[:1]], shading),
        *map(_section, sections[:-1]),
        _diagrams("Further diagrams", drawn[1:], shading),
        _section(sections[-1]),
        "" if model is None else _quoted(model),
        "</body></html>\n",
    ]
    return "\n".join(filter(None, pieces))
