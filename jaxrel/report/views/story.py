"""The log of one story, and its timeline."""

from jaxrel.analysis.story import Story
from jaxrel.model.units import HOURS_A_YEAR
from jaxrel.report import digits
from jaxrel.report.content import Cell, Chart, Line, Lines, Table, Timeline
from jaxrel.report.inputs import counted

_MOST_EVENTS, _MOST_PARTS = 200, 40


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
    return {"story": totals | {"events": events, "timeline": timeline, "charges": charges}}


def tables(result: Story) -> list[Table]:
    whole = Table("Events", ["hour", "subject", "event", "state", "system", "cost"], result.events, only="data")
    width, rows, before = 5 + any(entry.cost for entry in result.events), list[list[Cell]](), "up"
    for hour, subject, event, state, system, cost in result.events:
        row: list[Cell] = [f"{hour:,.2f}", subject, event, state, system * (system != before), cost or None]
        rows.append(row[:width])
        before = system
    note = "The system's state is given where it changes." if rows else "Nothing happened."
    return [whole, Table("", whole.columns[:width], rows, note, most=_MOST_EVENTS, only="readers")]


def charts(result: Story) -> list[Chart]:
    unit, hours = ("yr", HOURS_A_YEAR) if result.hours > 2 * HOURS_A_YEAR else ("h", 1.0)
    system, crews, parts = result.timeline.values()
    eventful = [name for name, periods in parts.items() if periods]
    longest = sorted(
        eventful, key=lambda name: -sum(end - start for start, end, state in parts[name] if state != "idle")
    )
    shown = set(longest[:_MOST_PARTS])
    named = [*system.items(), *((f"crew {name}", periods) for name, periods in crews.items())]
    named += [(name, periods) for name, periods in parts.items() if name in shown]
    rows = [(name, [(start / hours, end / hours, state) for start, end, state in periods]) for name, periods in named]
    heading = f"Timeline of story {result.number:,}"
    heading += f", with the {len(shown)} of {len(parts):,} parts that were out longest" * (len(shown) < len(parts))
    lines = [Line(name, times / hours, 100 * share) for name, (times, share) in result.charges.items()]
    stores = Lines("What the stores hold", f"time ({unit})", "share of the size (%)", lines, from_zero=True)
    return [Timeline(heading, f"time ({unit})", result.hours / hours, rows), *[stores] * bool(lines)]
