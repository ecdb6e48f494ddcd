"""The log of one story, and its timeline."""

import itertools
from collections.abc import Iterator

import numpy as np

from jaxrel.analysis import exposure
from jaxrel.analysis.story import Story
from jaxrel.analysis.story.telling import LogEntry
from jaxrel.analysis.story.timeline import RUNNING, Period
from jaxrel.errors import counted
from jaxrel.model.rules.copies import pattern
from jaxrel.model.units import HOURS_A_YEAR
from jaxrel.report import digits
from jaxrel.report.content import Cell, Chart, Line, Lines, Table, Timeline

_MOST_EVENTS = 200
_MOST_PARTS = 40
_MOST_LINES = 4
_EXPOSURES = {
    exposure.TEMPERATURE: ("Temperature", "temperature (C)"),
    exposure.LOAD: ("Load", "load"),
    exposure.AGEING: ("Speed of ageing", "stress factor"),
}


def title(result: Story) -> str:
    which = f", the worst of {result.stories:,}" if result.stories else ""
    outcome = f"{counted(result.failures, 'failure')} and {digits.number(result.downtime, 4)} h of downtime"
    return f"{result.model.name}: story {result.number:,} of seed {result.seed}{which}, with {outcome}"


def data(result: Story) -> dict[str, object]:
    timeline = {
        kind: {name: [period._asdict() for period in periods] for name, periods in rows.items()}
        for kind, rows in result.timeline.items()
    }
    totals = {key: getattr(result, key) for key in ("number", "hours", "downtime", "failures")}
    charges = {name: {"hours": hours, "share": share} for name, (hours, share) in result.charges.items()}
    events = [entry._asdict() for entry in result.events]
    more = {"events": events, "timeline": timeline, "charges": charges, "exposures": result.exposures}
    return {"story": totals | more}


def _with_copies_together(result: Story) -> Iterator[LogEntry]:
    """Yields the events, with one row for three or more copies to which the same happens at once."""
    system = result.model.system

    def alike(entry: LogEntry) -> LogEntry:
        return entry if result.is_by_copy else entry._replace(subject=system.without_copy_numbers(entry.subject))

    for _, group in itertools.groupby(result.events, alike):
        entries = list(group)
        subjects = list(dict.fromkeys(entry.subject for entry in entries))
        if len(subjects) < len(entries) or len(entries) <= 2:
            yield from entries
        else:
            subject = f"{pattern(subjects)} ({len(subjects):,})"
            yield entries[0]._replace(subject=subject, cost=sum(entry.cost for entry in entries))


def tables(result: Story) -> list[Table]:
    whole = Table("Events", ["hour", "subject", "event", "state", "system", "cost"], result.events, only="data")
    width = 5 + any(entry.cost for entry in result.events)
    rows: list[list[Cell]] = []
    before = "up"
    for hour, subject, event, state, system, cost in _with_copies_together(result):
        row: list[Cell] = [f"{hour:,.2f}", subject, event, state, system * (system != before), cost or None]
        rows.append(row[:width])
        before = system
    note = "The system's state is given where it changes." if rows else "Nothing happened."
    return [whole, Table("", whole.columns[:width], rows, note, most=_MOST_EVENTS, only="readers")]


def _by_component(result: Story) -> dict[str, list[Period]]:
    """Returns the periods of the parts, with all modes of a component in one row."""
    system = result.model.system
    rows: dict[str, dict[Period, None]] = {}
    for part in (system.parts[index] for index in system.equipment):
        rows.setdefault(part.component, {}).update(dict.fromkeys(result.timeline["parts"][part.name]))
    return {name: list(periods) for name, periods in rows.items()}


def _exposures(result: Story, unit: str, hours: float) -> Iterator[Lines]:
    """Yields a chart for each figure that changed, of the parts whose ageing changed most."""

    def span(values: np.ndarray) -> float:
        return float(np.ptp(known)) if len(known := values[~np.isnan(values)]) else 0.0

    ranked = sorted(result.exposures.items(), key=lambda item: -span(item[1][exposure.AGEING]))
    which = f", for the {_MOST_LINES} of {len(ranked):,} parts whose ageing changed most" * (len(ranked) > _MOST_LINES)
    for figure, (heading, label) in _EXPOSURES.items():
        shown = [(name, own) for name, own in ranked[:_MOST_LINES] if figure in own]
        lines = [Line(name, own["hours"] / hours, own[figure], style="steps") for name, own in shown]
        if any(span(line.y) for line in lines):
            whose = f" of {lines[0].name}" * (len(lines) == 1)
            yield Lines(heading + whose + which, f"time ({unit})", label, lines)


def charts(result: Story) -> list[Chart]:
    unit, hours = ("yr", HOURS_A_YEAR) if result.hours > 2 * HOURS_A_YEAR else ("h", 1.0)
    system = result.timeline["system"]
    crews = result.timeline["crews"]
    parts = _by_component(result)
    eventful = [name for name, periods in parts.items() if periods]
    longest = sorted(
        eventful, key=lambda name: -sum(end - start for start, end, state in parts[name] if state not in RUNNING)
    )
    shown = set(longest[:_MOST_PARTS])
    named = [*system.items(), *((f"crew {name}", periods) for name, periods in crews.items())]
    named += [(name, periods) for name, periods in parts.items() if name in shown]
    rows = [(name, [(start / hours, end / hours, state) for start, end, state in periods]) for name, periods in named]
    heading = f"Timeline of story {result.number:,}"
    heading += f", with the {len(shown)} of {len(parts):,} parts that were out longest" * (len(shown) < len(parts))
    lines = [Line(name, times / hours, 100 * share) for name, (times, share) in result.charges.items()]
    stores = Lines("What the stores hold", f"time ({unit})", "share of the size (%)", lines, from_zero=True)
    return [
        Timeline(heading, f"time ({unit})", result.hours / hours, rows),
        *[stores] * bool(lines),
        *_exposures(result, unit, hours),
    ]
