"""A run on one screen: its main measures in plain words, and their main causes."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxrel.analysis.importance import Importance, importance
from jaxrel.engines import select
from jaxrel.errors import ModelError, memory_errors
from jaxrel.exact.state_space import dependence
from jaxrel.model import measures
from jaxrel.model.model import Model
from jaxrel.model.rules.copies import by_common_name
from jaxrel.model.structure import all_or_nothing
from jaxrel.report import digits, glossary
from jaxrel.report.content import Table
from jaxrel.report.views import importance as importance_view
from jaxrel.report.views import result as view
from jaxrel.report.writers import text
from jaxrel.results import Estimate, Result
from jaxrel.terminal import printable

WIDTH = 80
_HEIGHT = 23  # Of 24 lines, the next prompt takes one.
_FEWEST_CAUSES, _MOST_CAUSES = 3, 5
_NOTE_ON_DEPENDENCE = 4  # The lines that the note on the criticality of dependent parts may take.
_MOST_PARTS_RANKED = 200  # With more, importance may take far longer than the run.

# The rows, in their order. When the screen is full, the optional ones are dropped, from the first on.
_ROWS = ("production_availability", "time_availability", "availability", "unavailability", "derated", "production")
_LAST_ROWS = ("eens", "failure_frequency", "outage_duration", "cost_rate", "reliability", "mttf")
_OPTIONAL = ("production", "mttf", "reliability", "derated", "outage_duration", "eens")


class _Row(NamedTuple):
    name: str
    label: str
    form: str = "plain"  # Or "percent", or "hours" for a probability as hours a year.


def paragraphs(result: Result, named: Sequence[str], remark: str, notes: Sequence[str]) -> Iterator[str]:
    """Yields the measures, and then their causes, which may take further work.

    `notes` are printed elsewhere, but take room on the same screen.
    """
    room = _HEIGHT - sum(len(_wrapped(note)) for note in notes)
    rows = _named_rows(result, named) if named else _usual_rows(result)
    closing = _closing(result, named)
    ranks_parts = not named and not result.losses and _suits_criticality(result)
    room_for_causes = (2 + _FEWEST_CAUSES) * bool(ranks_parts or result.causes)
    if result.losses:
        room_for_causes = 2 + min(len(result.losses), _MOST_CAUSES)
    if ranks_parts and any(len(group) > 1 for group in dependence.groups(result.model.system)):
        room_for_causes += _NOTE_ON_DEPENDENCE
    for what in () if named else _OPTIONAL:
        if len(_answer(result, rows, remark, named)) + room_for_causes + len(closing) > room:
            rows = [row for row in rows if measures.split(row.name)[1] != what]
    answer = _answer(result, rows, remark, named)
    yield "\n".join(answer)
    room -= len(answer) + len(closing)
    yield "\n".join([*(_exact_causes(result, room) if ranks_parts else _simulated_causes(result, room)), *closing])


def _suits_criticality(result: Result) -> bool:
    """Returns whether to rank the causes by their exact criticality.

    That suits an exact downtime, unless stories show that most of it begins with a visit or with the demand.
    """
    name = f"{_main_when(result)}.unavailability"
    if result.interrupted or result.cross_check or name not in result.measures or result[name].method != "exact":
        return False
    causes = result.added_up("causes", result.causes)
    parts = by_common_name(result.model.system, result.model.system.part_names)
    return all(cause in parts for cause, _ in view.ranked(causes)[:1])


def _wrapped(sentence: str) -> list[str]:
    unbroken = printable(sentence).replace(" %", "\N{NO-BREAK SPACE}%").replace(" < ", " <\N{NO-BREAK SPACE}")
    return [line.replace("\N{NO-BREAK SPACE}", " ") for line in textwrap.wrap(unbroken, WIDTH, break_on_hyphens=False)]


def _named_rows(result: Result, named: Sequence[str]) -> list[_Row]:
    rows = []
    for name in (name for name in dict.fromkeys(named) if name in result.measures):
        when, what = measures.split(name)
        rows += [_Row(name, name), *[_Row(name, "  as time", "hours")] * (what in view.TIME_SHARES and when != "final")]
    return rows


def _main_when(result: Result) -> str:
    """Returns the `when` that the summary is about: 'mean', 'steady' or 'final'."""
    system = result.model.system
    whens = {measures.split(name)[0] for name in result.measures}
    # Of a fault tree, the top event's probability is the one at the mission's end.
    order = ("final", "steady", "mean") if _is_tree(result) and system.mission is not None else ("mean", "steady")
    return next((when for when in order if when in whens), "final")


def _is_tree(result: Result) -> bool:
    """Returns whether the model is a plain fault tree: probabilities alone, with no series and no stores."""
    system = result.model.system
    return (
        (system.is_static or system.is_timed) and system.load_step is None and not (system.stores or system.has_outputs)
    )


def _usual_rows(result: Result) -> list[_Row]:
    main = _main_when(result)
    rows = []
    distinct = view.worth_showing(result.measures, result.model.system)
    if result.model.system.demands_potential:  # Beside the rating, these would count a calm as a loss.
        distinct = [name for name in distinct if measures.split(name)[1] not in ("derated", "production")] or distinct
    for what in (*_ROWS, *_LAST_ROWS):
        choices = (f"{main}.{what}", f"mean.{what}", f"steady.{what}", f"final.{what}", what)
        if (name := next((name for name in choices if name in distinct), None)) is None:
            continue
        when = measures.split(name)[0]
        label = glossary.label(name) if when not in (main, "") and what != "reliability" else glossary.word(what)
        if what == "unavailability" and when != "final" and not _is_tree(result):
            rows.append(_Row(name, label.replace(glossary.word(what), "Downtime"), "hours"))
        elif what == "derated" and when != "final":
            rows.append(_Row(name, label, "hours"))
        elif what == "reliability":
            rows.append(_Row(name, f"Reliability over {view.mission(result.model)}", "percent"))
        else:
            rows.append(_Row(name, label, "percent" if what in ("availability", *measures.PRODUCTION) else "plain"))
    return rows or _named_rows(result, distinct)


def _figure(result: Result, row: _Row, estimate: Estimate | None) -> str:
    if estimate is None:
        return ""
    if row.form == "percent":
        return digits.percent(estimate)
    return digits.estimate(view.scaled(estimate, view.year(result.model), "h/yr") if row.form == "hours" else estimate)


def _answer(result: Result, rows: Sequence[_Row], remark: str, named: Sequence[str]) -> list[str]:
    cells = []
    for row in rows:
        value = result[row.name]
        check = result.cross_check.get(row.name)
        if not result.cross_check:
            cells.append([row.label, _figure(result, row, value)])
        elif value.method == "exact":
            figures = _figure(result, row, value), _figure(result, row, check)
            cells.append([row.label, *figures, view.verdict(value, check)])
        else:
            cells.append([row.label, "", _figure(result, row, value), ""])
    lines = _table([["", "exact", "simulated", "gap"]] * bool(result.cross_check) + cells)
    lines += [] if named else _cost_shares(result, rows)
    study = "" if named else "; ".join(filter(None, [_study(result), _downtime(result.model)]))
    study = study[:1].upper() + study[1:]
    return [*_wrapped(result.model.name), *_wrapped(remark), *_wrapped(study), "", *lines, *_errors(result, rows)]


def _table(rows: Sequence[Sequence[str]], indent: str = "") -> list[str]:
    table = Table("", [""] * len(rows[0]), rows) if rows else Table("", [], [])
    return [indent + line for line in text.table_text(table).splitlines()]


def _study(result: Result) -> str:
    if (when := _main_when(result)) == "steady":
        return "" if _is_tree(result) else "Averages in the long run"
    if not any(name.startswith(f"{when}.") for name in result.measures):  # There is only the mean time to failure.
        return ""
    mission = view.mission(result.model)
    return f"Averages over the mission of {mission}" if when == "mean" else f"At the end of the mission of {mission}"


def _downtime(model: Model) -> str:
    """Returns a clause that says what counts as down, if the system can also run at reduced output."""
    system = model.system
    if system.load_step is None and all_or_nothing(system)[system.top]:
        return ""
    demand = model.form.document.get("demand", "full")
    words = {"any": "with no output", "full": "below full output", "potential": "below the potential output"}
    return f"downtime is time {words.get(str(demand), 'short of the demand')}"


def _cost_shares(result: Result, rows: Sequence[_Row]) -> list[str]:
    whens = [when for when, what in (measures.split(row.name) for row in rows) if what == "cost_rate"]
    kinds = view.ranked(view.costs_by(result, whens[0], "kind")) if whens else []
    total = sum(cost.value for _, cost in kinds)
    shares = ", ".join(f"{kind} {_share(cost.value / total)}" for kind, cost in kinds if cost.value >= total / 200)
    return _wrapped(f"Of the cost: {shares}.") if kinds else []


def _share(share: float) -> str:
    return "< 1 %" if share < 0.01 else "> 99 %" if 0.99 < share < 1 - 1e-9 else f"{100 * share:.0f} %"


def _errors(result: Result, rows: Sequence[_Row]) -> list[str]:
    """Returns the lines that say how the figures were found, and how far to trust them."""
    names = [row.name for row in rows]
    shown = [result[name] for name in names] + [result.cross_check[n] for n in names if n in result.cross_check]
    exact = [each for each in shown if each.method == "exact"]
    sentences = []
    if len(exact) < len(shown):
        count = f"{result.stories or 0:,} Monte Carlo stories"
        sentences.append(f"{'Interrupted after' if result.interrupted else 'From'} {count}; ± is one standard error.")
    if result.cross_check:
        sentences.append("The gap is simulated minus exact, in standard errors.")
    if any(digits.is_bound(each) for each in shown):
        sentences.append("A bound (< or >) holds with 95 % confidence.")
    if exact and not result.cross_check:
        sentences.append("The rest is exact." if sentences else "Solved exactly, with no sampling.")
    errors = [each.accuracy / abs(each.value) for each in exact if each.accuracy and 0 < abs(each.value) < math.inf]
    if errors and max(errors) >= 1e-5:
        sentences.append(f"The numerical error is up to {digits.upper(100 * max(errors))} %.")
    return _wrapped(" ".join(sentences))


def _ranking(heading: str, rows: Sequence[Sequence[str]], notes: Sequence[str], room: int) -> list[str]:
    below = [line for note in notes for line in _wrapped(f"note: {note}")]
    count = min(max(room - 1 - len(_wrapped(heading)) - len(below), _FEWEST_CAUSES), _MOST_CAUSES)
    return ["", *_wrapped(heading), *_table(rows[:count], "  "), *below] if rows else []


def _simulated_causes(result: Result, room: int) -> list[str]:
    if result.losses and not result.is_by_copy:
        rows = [[name, digits.estimate(view.scaled(share, 100, "%"))] for name, share in view.ranked(result.losses)]
        return _ranking("Lost production, by cause", rows, [], room)
    causes = view.ranked(view.causes(result))
    total = sum(downtime.value for _, downtime in causes)
    rows = [[name, _share(downtime.value / total), digits.estimate(downtime)] for name, downtime in causes]
    return _ranking("Main causes, by the downtime that each began", rows, [], room)


def _exact_causes(result: Result, room: int) -> list[str]:
    if (ranks := _importance(result.model)) is None:
        return _simulated_causes(result, room) or ["", "The causes are not ranked here: try 'jaxrel importance'."]
    rows = []
    for name, count, part in importance_view.listed(ranks.by_copy() if result.is_by_copy else ranks):
        if (share := part.criticality.value) > 0:
            each = f"{digits.number(100 * share, 2)} % for each of {count:,} copies"
            rows.append([name, each if count > 1 else _share(share)])
    when = " at the mission's end" if ranks.measure.startswith("final.") else " in the long run"
    heading = f"Main causes, by criticality{when * (not _is_tree(result))}; the shares can overlap"
    return _ranking(heading, rows, ranks.notes, room)


def _importance(model: Model) -> Importance | None:
    if len(model.system.parts) > _MOST_PARTS_RANKED:
        return None
    try:
        with memory_errors():
            return importance(model, method="exact")
    except (ModelError, MemoryError):
        return None


def _closing(result: Result, named: Sequence[str]) -> list[str]:
    lines = [""]
    model = result.model
    if omitted := view.worth_showing(result.omitted, model.system):
        # `check` solves nothing, so it cannot know that a solver will fail or that no story will see a failure.
        is_foreseen = all(_is_foreseen(result, name) for name in omitted)
        why = "'jaxrel check' says why" if is_foreseen else "--all says why"
        has_long_run = any(name.startswith("steady.") for name in result.measures)
        rest = [name for name in omitted if has_long_run or not name.startswith("steady.")]
        words = ["the long run"] * (len(rest) < len(omitted)) + [view.listed(rest)] * bool(rest)
        line = f"Left out: {', '.join(words)}. {why}."
        lines.append(line if len(line) <= WIDTH else f"Left out: {len(omitted)} measures. {why}.")
    more = "; 'jaxrel compare' shows the scenarios" * bool(model.scenarios and not named)
    return [*lines, f"--all gives every table{more}."]


def _is_foreseen(result: Result, name: str) -> bool:
    """Returns whether `jaxrel check` can tell why this measure was left out."""
    if select.is_exact(result.model, [name], "auto"):
        return False
    return not result.stories or bool(view.why_left_out(result.model, name))
