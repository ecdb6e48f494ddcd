"""The number of minimal cut sets, and the likeliest."""

from collections import Counter
from collections.abc import Iterator
from decimal import Decimal

from jaxrel.analysis.cutsets import AlikeSets, CutSet, CutSets
from jaxrel.errors import counted
from jaxrel.model import measures
from jaxrel.report.content import Bars, Cell, Chart, Table

_MOST_BARS = 15
_WHEN = {"steady": "in the long run", "final": "at the mission's end"}


def title(result: CutSets) -> str:
    if result.count > 10**30:
        return f"{result.model.name}: {Decimal(result.count):.4e} minimal cut sets"
    return f"{result.model.name}: {counted(result.count, 'minimal cut set')}"


def data(result: CutSets) -> dict[str, object]:
    def entry(each: CutSet) -> dict[str, object]:
        return {"parts": each.parts} | {key: item for key, item in each._asdict().items() if item}

    fields = {
        "count": {"value": _writable(result.count), "method": "exact"},
        "likeliest": [*map(entry, result.likeliest)],
    }
    if result.alike:
        fields["alike"] = [entry(example) | {"sets": _writable(number)} for example, number in result.alike]
    return {"cutsets": fields} | ({"measure": result.measure} if _has_probabilities(result) else {})


def _writable(count: int) -> int | str:
    """Returns the count for JSON.

    Python neither writes nor reads an integer of over 4,300 digits, so a huge one is text.
    """
    return count if count < 10**4000 else str(Decimal(count))


def _has_probabilities(result: CutSets) -> bool:
    return any(each.probability is not None for each in result.likeliest)


def _is_grouped(result: CutSets) -> bool:
    return not result.is_by_copy and any(each.number > 1 or _repeats(result, each.example) for each in result.alike)


def _repeats(result: CutSets, each: CutSet) -> bool:
    """Returns whether the set holds several copies of one part."""
    return len(set(map(result.model.system.without_copy_numbers, each.parts))) < len(each.parts)


def _listed(result: CutSets) -> list[AlikeSets]:
    return result.alike if _is_grouped(result) else [AlikeSets(each, 1) for each in result.likeliest]


def _words(result: CutSets) -> Iterator[str]:
    """Yields the parts of each row."""
    is_grouped = _is_grouped(result)
    shown = result.model.system.without_copy_numbers if is_grouped else str
    for (parts, states, _), _ in _listed(result):
        parts = tuple(sorted(parts, key=shown)) if is_grouped else parts
        names = Counter(f"{shown(name)} ({states[name]})" if name in states else shown(name) for name in parts)
        words = ", ".join(f"{count:,} of {name}" if count > 1 else name for name, count in names.items())
        yield words or "(none: it is short with no part failed)"


def tables(result: CutSets) -> list[Table]:
    listed = _listed(result)
    note = ""
    columns: dict[str, list[Cell]] = {
        "rank": list(range(1, len(listed) + 1)),
        "probability": [each.probability for each, _ in listed],
        "sets": [number if number < 10**15 else f"{Decimal(number):.4e}" for _, number in listed],
        "order": [len(each.parts) for each, _ in listed],
        "parts": [*_words(result)],
    }
    if _has_probabilities(result):
        note = f"The probability that all of a set has failed, {_WHEN[measures.split(result.measure)[0]]}."
    if any(each.states for each, _ in listed):
        note += " A state in brackets means that state or a worse one."
    if _is_grouped(result):
        note += "\nSets that differ only in their copies share a row"
        note += ", which has the probability of one: the likeliest" * _has_probabilities(result)
        note += ". --by-copy lists each set."
    else:
        del columns["sets"]
    whole = Table("Cut sets", list(columns), list(zip(*columns.values(), strict=True)), note.strip(), only="data")
    if not _has_probabilities(result):
        del columns["probability"]
    return [whole, Table("", list(columns), list(zip(*columns.values(), strict=True)), whole.note, only="readers")]


def charts(result: CutSets) -> list[Chart]:
    labels, heights = [], []
    for (each, number), words in zip(_listed(result)[:_MOST_BARS], _words(result), strict=False):
        if each.probability:
            label = words if len(words) <= 40 else f"{words[:37]}..."
            labels.append(f"{label} (one of {Decimal(number):,.6g} sets)" if number > 1 else label)
            heights.append(each.probability)
    return [Bars("The likeliest cut sets", "probability", labels, {"probability": heights})] if labels else []
