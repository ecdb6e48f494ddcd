"""The number of minimal cut sets, and the likeliest."""

from decimal import Decimal
from typing import Any

from jaxrel.analysis.cutsets import CutSet, CutSets
from jaxrel.model import measures
from jaxrel.report.content import Bars, Cell, Chart, Table
from jaxrel.report.inputs import counted

_MOST_BARS = 15
_WHEN = {"steady": "in the long run", "final": "at the mission's end"}


def title(result: CutSets) -> str:
    if result.count > 10**30:
        return f"{result.model.name}: {Decimal(result.count):.4e} minimal cut sets"
    return f"{result.model.name}: {counted(result.count, 'minimal cut set')}"


def data(result: CutSets) -> dict[str, Any]:
    listed = [{"parts": s.parts} | {key: item for key, item in s._asdict().items() if item} for s in result.likeliest]
    # Python will neither write nor read a whole number of many more digits, so a larger one goes as text.
    count = result.count if result.count < 10**4000 else str(Decimal(result.count))
    fields = {"count": {"value": count, "method": "exact"}, "likeliest": listed}
    return {"cutsets": fields} | ({"measure": result.measure} if _has_chances(result) else {})


def _has_chances(result: CutSets) -> bool:
    return any(each.probability is not None for each in result.likeliest)


def _words(each: CutSet) -> str:
    names = [f"{name} ({each.states[name]})" if name in each.states else name for name in each.parts]
    return ", ".join(names) or "(none: it is short with no part failed)"


def tables(result: CutSets) -> list[Table]:
    rows: list[list[Cell]] = [[n, s.probability, len(s.parts), _words(s)] for n, s in enumerate(result.likeliest, 1)]
    note = ""
    if _has_chances(result):
        note = f"The probability that all of a set has failed, {_WHEN[measures.split(result.measure)[0]]}."
    if any(each.states for each in result.likeliest):
        note += " A state in brackets means that state or a worse one."
    whole = Table("Cut sets", ["rank", "probability", "order", "parts"], rows, note.strip(), only="data")
    shown = [place for place in range(4) if place != 1 or _has_chances(result)]
    columns, *cells = ([row[place] for place in shown] for row in (whole.columns, *rows))
    return [whole, Table("", list(map(str, columns)), cells, whole.note, only="readers")]


def charts(result: CutSets) -> list[Chart]:
    shown = [(_words(each), each.probability) for each in result.likeliest[:_MOST_BARS] if each.probability]
    labels = [words if len(words) <= 50 else f"{words[:47]}..." for words, _ in shown]
    heights = [probability for _, probability in shown]
    bars = Bars("The likeliest cut sets", "probability", labels, {"probability": heights})
    return [bars] if shown else []
