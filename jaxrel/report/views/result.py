"""The measures of one model."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from jaxrel.engines import select
from jaxrel.model import measures
from jaxrel.model.model import Model
from jaxrel.model.structure import all_or_nothing
from jaxrel.model.system import ANY_OUTPUT, TOLERANCE, System
from jaxrel.report import copies, curves, digits, glossary
from jaxrel.report.content import Bars, Cell, Chart, Shading, Table, labelled
from jaxrel.results import Estimate, Result
from jaxrel.runtime import Progress

if TYPE_CHECKING:
    from jaxrel.report.sections import Section

_MOST_ROWS = 12
_OWN_COSTS = "These are the repairs and visits alone."
_VISITS_BY_MODE = "A visit to several modes is booked whole to the first of them."
_LOSSES = "Lost production by cause"
TIME_SHARES = ("unavailability", "derated", "down")


def title(result: Result) -> str:
    return result.model.name


def data(result: Result) -> dict[str, object]:
    gaps = {name: _difference(result.measures.get(name), check) for name, check in result.cross_check.items()}
    checks = {name: {"simulated": result.cross_check[name], "difference_in_stderr": gap} for name, gap in gaps.items()}
    costs = _costs_data(result, by_copy=True)
    arrays = {what: curve._asdict() | {"accuracy": curve.accuracy} for what, curve in result.curves.items()}
    curves_data = {what: {key: item for key, item in each.items() if item is not None} for what, each in arrays.items()}
    more: dict[str, object] = {"cross_check": checks, "causes": result.causes, "causes_by_mode": result.causes_by_mode}
    more |= {"losses": result.losses, "costs": costs, "copies_added": _copies_added(result), "curves": curves_data}
    entry: dict[str, object] = {"measures": result.measures, "omitted": result.omitted}
    return entry | {key: item for key, item in more.items() if item}


def _costs_data(result: Result, by_copy: bool) -> dict[str, dict[str, dict[str, Estimate]]]:
    splits = ("kind", "part", "mode") if result.model.system.modes else ("kind", "part")
    return {when: {f"by_{by}": costs_by(result, when, by, by_copy) for by in splits} for when in result.costs}


def _copies_added(result: Result) -> dict[str, object]:
    """Returns the causes and the costs as the tables have them, if the model has copies."""
    if not result.model.system.counted:
        return {}
    causes, by_mode = (result.added_up("causes", each) for each in (result.causes, result.causes_by_mode))
    entries = {"causes": causes, "causes_by_mode": by_mode, "costs": _costs_data(result, by_copy=False)}
    return {key: item for key, item in entries.items() if item}


def tables(result: Result) -> list[Table]:
    names = worth_showing(result.measures, result.model.system)
    spreads = [name for name in names if _simulated(result, name).spread is not None]
    omitted = {name: result.omitted[name] for name in worth_showing(result.omitted, result.model.system)}
    shown = [_for_readers(result, names), _for_data(result), *_spread(result, spreads)]
    shown += [*_losses(result), *_causes(result, "cause"), *_causes(result, "mode")]
    shown += [_costs(result, "kind"), _costs(result, "part"), _costs(result, "mode"), omissions(omitted)]
    shown += [glossary.table(names, bool(result.stories)), _curves(result)]
    return shown[:2] + [table for table in shown[2:] if table.rows]


def worth_showing(names: Iterable[str], system: System) -> list[str]:
    """Returns the measures in their usual order, without those that only repeat another of them."""
    same = {}
    if system.load_step is None and system.need <= 1 and not system.stores:
        same["lole"] = "unavailability"
        if all_or_nothing(system)[system.top]:
            same |= {"up": "availability", "production": "availability", "derated": "down", "down": "unavailability"}
        elif system.need == ANY_OUTPUT:
            same["down"] = "unavailability"
        elif system.demand == 1:
            same["up"] = "availability"
    if system.rating_unit and "lole" in same and 0 < system.demand < 1:
        del same["lole"]  # With a demand to serve, readers look for it by this name.
    have = set(names)
    repeats = {f"{when}.{what}" for when in measures.WHENS for what in same if f"{when}.{same[what]}" in have}
    return [name for name in measures.NAMES if name in have - repeats]


def _study(result: Result, names: list[str]) -> str:
    """Returns a note on what the names of the measures mean here, and on how the simulated ones were sampled."""
    whens = [when for when in measures.WHENS if any(name.startswith(f"{when}.") for name in names)]
    model = result.model
    pieces = []
    if whens:
        pieces.append("; ".join(f"{when}: {glossary.WHENS[when]}" for when in whens))
        if model.system.mission is not None and whens != ["steady"]:
            pieces[-1] += f" ({mission(model)})"
        pieces[-1] += "."
    return "\n".join([*pieces, sampling(result)] if result.stories else pieces)


def mission(model: Model) -> str:
    return f"{float(model.parameters['mission']):g} {model.number('mission').unit.text}"


def sampling(result: Result) -> str:
    stopped = "Interrupted after " if result.interrupted else ""
    return f"{stopped}{result.stories:,} stories, seed {result.seed}. ± is one standard error."


def _first(result: Result, what: str) -> list[str]:
    """Returns a list of at most one name: the measure over the mission, or else in the long run, or else at the end."""
    names = (f"mean.{what}", f"steady.{what}", f"final.{what}", what)
    return [name for name in names if name in result.measures][:1]


def headline(result: Result) -> list[tuple[str, Estimate]]:
    whats = ["cost_rate", "availability", "unavailability", "failure_frequency", "eens", "reliability", "mttf"]
    if _first(result, "production_availability"):
        whats[1:1] = ["production_availability", "time_availability", "eens"]
    names = [name for what in whats for name in _first(result, what)]
    cards = []
    system = result.model.system
    if (system.is_static or system.is_timed) and (top := "final.unavailability") in result.measures:
        names.insert(len(_first(result, "cost_rate")), top)  # Of a fault tree, this is the top event's probability.
    for name in names or result.measures:
        if name in ("mean.unavailability", "steady.unavailability"):
            cards.append((glossary.label(name, "Downtime"), scaled(result[name], year(result.model), "h/yr")))
        else:
            cards.append((glossary.label(name), result[name]))
    return list(dict(cards).items())[:4]


def shading(result: Result) -> Shading | None:
    system = result.model.system
    if result.losses and not result.is_by_copy:
        shares = {name: share.value for name, share in result.losses.items()}
        return copies.shading(system, "its share of the lost production", shares, by_copy=False)
    total = sum(downtime.value for downtime in result.causes.values())
    if not total:
        return None
    shares = {name: downtime.value / total for name, downtime in (causes(result) | causes(result, "mode")).items()}
    return copies.shading(system, "the share of the downtime that its failures began", shares, result.is_by_copy)


def further_sections(result: Result, progress: Progress | None) -> list["Section"]:
    from jaxrel.report import further

    if result.interrupted or not result.measures:
        return []
    of_farm = _first(result, "production_availability") if result.model.system.demands_potential else []
    main = [*of_farm, *_first(result, "unavailability"), *result.measures][0]
    # A choice between scenarios turns on these too.
    others = [name for what in ("eens", "cost_rate") for name in _first(result, what) if name != main]
    return further.further_sections(result, main, others, progress)


def scaled(estimate: Estimate, factor: float, unit: str) -> Estimate:
    """Returns the estimate in another unit. It loses its spread."""

    def times(size: float | None) -> float | None:
        return None if size is None else size * factor

    errors = map(times, (estimate.stderr, estimate.accuracy, estimate.lower_bound, estimate.upper_bound))
    stderr, accuracy, lower_bound, upper_bound = errors
    return Estimate(estimate.value * factor, unit, estimate.method, stderr, accuracy, lower_bound, upper_bound)


def omissions(omitted: Mapping[str, str]) -> Table:
    by_reason: dict[str, list[str]] = {}
    for name, reason in omitted.items():
        by_reason.setdefault(reason, []).append(name)
    return Table("Left out", ["measures", "why"], [[listed(names), reason] for reason, names in by_reason.items()])


def why_left_out(model: Model, name: str) -> str | None:
    """Returns why a run that names no measure will not simulate this one, as far as that is known beforehand."""
    if reason := select.why_unsupported(model, name, "simulate"):
        return f"not exact, and cannot be simulated: {reason}"
    if name == "mttf":
        return "not exact, and each story would have to run until it fails. --measure mttf simulates it"
    if name.startswith("steady.") and model.system.mission is not None:
        return "not exact, and the long run takes stories of its own. Name one with --measure to simulate it"
    return None


def listed(names: Iterable[str]) -> str:
    """Returns the names of measures in few words. Three or more that share a `when` are only counted."""
    by_when: dict[str, list[str]] = {}
    for name in names:
        by_when.setdefault(measures.split(name)[0], []).append(name)
    return ", ".join(f"{when}.* ({len(some)})" if len(some) > 2 else ", ".join(some) for when, some in by_when.items())


def _simulated(result: Result, name: str) -> Estimate:
    return result.cross_check.get(name, result.measures[name])


def _difference(exact: Estimate | None, simulated: Estimate | None) -> Estimate | None:
    """Returns the simulated value less the exact one in standard errors, or None where that has no meaning."""
    if exact is None or simulated is None or exact.method != "exact" or digits.is_bound(simulated):
        return None
    if not simulated.stderr or not math.isfinite(exact.value - simulated.value):
        return None
    return Estimate((simulated.value - exact.value) / simulated.stderr, method="")


def verdict(exact: Estimate, simulated: Estimate | None) -> str:
    """Returns how a simulated value compares with the exact one: in standard errors if possible, or else in a word."""
    if simulated is None or exact.method != "exact":
        return ""
    if difference := _difference(exact, simulated):
        return f"{difference.value:+.1f}"
    low, high = simulated.interval
    if math.isclose(exact.value, simulated.value, rel_tol=1e-9, abs_tol=1e-300):
        return "same"
    return "within" if low <= exact.value <= high else "outside"


def year(model: Model) -> float:
    """Returns the length of the model's year in hours."""
    return measures.hours_a_year(model.system, None if model.form.load is None else model.inputs().load)


def _for_readers(result: Result, names: list[str]) -> Table:
    estimates = result.measures
    hours_a_year = year(result.model)
    shares = [name for name in names if not name.startswith("final.") and measures.split(name)[1] in TIME_SHARES]
    hours = [scaled(estimates[name], hours_a_year, "") if name in shares else None for name in names]
    columns: dict[str, Sequence[Cell]] = {"measure": names}
    if result.cross_check:
        columns["exact"] = [estimates[name] if estimates[name].method == "exact" else None for name in names]
        checks = result.cross_check
        columns["simulated"] = [checks.get(n) if estimates[n].method == "exact" else estimates[n] for n in names]
        columns["difference (SE)"] = [verdict(estimates[name], result.cross_check.get(name)) for name in names]
        columns["hours a year"] = hours
    else:
        columns |= {"value": [estimates[name] for name in names], "hours a year": hours}
        columns["method"] = [estimates[name].method for name in names]
    if not any(hours):
        del columns["hours a year"]
    note = _study(result, names)
    if result.cross_check:
        note += "\ndifference: simulated less exact, in standard errors."
    if any(digits.is_bound(_simulated(result, name)) for name in names):
        note += "\nA bound holds with 95 % confidence: the stories were too alike for a standard error."
    return Table("", list(columns), list(zip(*columns.values(), strict=True)), note, only="readers")


def _for_data(result: Result) -> Table:
    rows: list[list[Cell]] = [[name, result.measures[name]] for name in measures.NAMES if name in result.measures]
    if not result.cross_check:
        return Table("Measures", ["measure", "value"], rows, only="data")
    for row in rows:
        simulated = result.cross_check.get(str(row[0]))
        row += [simulated, _difference(result.measures[str(row[0])], simulated)]
    return Table("Measures", ["measure", "value", "simulated", "difference in stderr"], rows, only="data")


def _spread(result: Result, names: list[str]) -> list[Table]:
    points_by_name: dict[str, list[float]] = {}
    for name in names:
        estimate = _simulated(result, name)
        what = measures.split(name)[1]
        if what == "availability" and name.replace(what, "unavailability") in names:
            continue
        factor, unit = (year(result.model), "h/yr") if what in TIME_SHARES else (1.0, estimate.unit)
        points_by_name[labelled(name, unit)] = [point * factor for point in estimate.spread or ()]
    rows: list[list[Cell]] = [[name, *points] for name, points in points_by_name.items()]
    note = "One story in ten lies below P10, and one in ten above P90."
    whole = Table("Spread between stories", ["measure", "P10", "P50", "P90"], rows, note, only="data")
    shown = [[name, *(digits.number(point, 3) for point in points)] for name, points in points_by_name.items()]
    return [replace(whole, rows=shown, only="readers"), whole]


def ranked(estimates: Mapping[str, Estimate]) -> list[tuple[str, Estimate]]:
    """Returns the estimates that are not 0 with their names, the largest first."""
    return sorted((item for item in estimates.items() if item[1].value), key=lambda item: -item[1].value)


def causes(result: Result, by: str = "cause") -> dict[str, Estimate]:
    """Returns the downtime by 'cause' or by 'mode', as it is to be listed."""
    figures = result.causes_by_mode if by == "mode" else result.causes
    return figures if result.is_by_copy else result.added_up("causes", figures)


def _shows_causes(result: Result) -> bool:
    """Returns whether readers see the downtime by cause.

    They do not if every loss of output is a shortfall. Shortfalls then overlap, and the cause that began one says
    little beside `losses`.
    """
    system = result.model.system
    needs_all = system.demands_potential or (system.load_step is None and system.need > 1 - 2 * TOLERANCE)
    is_derated = system.has_outputs or not all_or_nothing(system)[system.top]
    return result.is_by_copy or not (result.losses and needs_all and is_derated)


def _readable_count(shares: Iterable[float]) -> int:
    return min(_MOST_ROWS, max(3, sum(share >= 1 / 2000 for share in shares)))


def _losses(result: Result) -> list[Table]:
    losses = ranked(result.losses)
    note = "Production is lost while the system delivers less than it would with nothing down."
    note += " Copies are added up." * bool(result.model.system.counted)
    whole = Table(_LOSSES, ["cause", "share"], losses, note, only="data")
    shown = [[name, digits.estimate(scaled(share, 100, "%"))] for name, share in losses]
    most = _readable_count(share.value for _, share in losses)
    return [replace(whole, rows=shown, most=most, only="readers"), whole]


def _causes(result: Result, by: str) -> list[Table]:
    total = sum(downtime.value for downtime in result.causes.values())
    listed = causes(result, by)
    rows = [(name, downtime, downtime.value / total) for name, downtime in ranked(listed)]
    note = copies.ADDED * (len(listed) < len(result.causes_by_mode if by == "mode" else result.causes))
    whole = Table(f"Downtime by {by}", ["begun by", "downtime", "share"], rows, note, only="data")
    shown = [(name, downtime, f"{100 * share:.1f} %") for name, downtime, share in rows]
    for_readers = replace(whole, rows=shown, most=_readable_count(share for *_, share in rows), only="readers")
    return [for_readers, whole] if _shows_causes(result) else [whole]


def costs_by(result: Result, when: str, by: str, by_copy: bool = False) -> dict[str, Estimate]:
    """Returns the costs by 'kind', 'part' or 'mode'."""
    costs = {name: cost for (key, name), cost in result.costs.get(when, {}).items() if key == by}
    return costs if by_copy or by == "kind" else result.added_up(f"{when} costs", costs)


def note_on_costs(result: Result, by: str, by_copy: bool) -> str:
    is_added = any(len(costs_by(result, w, by, by_copy)) < len(costs_by(result, w, by, True)) for w in result.costs)
    has_visits = by == "mode" and bool(result.model.system.policies)
    return " ".join(filter(None, [_OWN_COSTS * (by != "kind"), _VISITS_BY_MODE * has_visits, copies.ADDED * is_added]))


def _costs(result: Result, by: str) -> Table:
    columns = {when: costs_by(result, when, by, result.is_by_copy) for when in measures.WHENS if when in result.costs}
    names = dict.fromkeys(name for column in columns.values() for name, _ in ranked(column))
    rows: list[list[Cell]] = [[name, *(column.get(name) for column in columns.values())] for name in names]
    return Table(f"Costs by {by}", [by, *columns], rows, note_on_costs(result, by, result.is_by_copy), _MOST_ROWS)


def _curves(result: Result) -> Table:
    """Returns the curves with one row for each time.

    Engines may use different grids, so a curve is blank at times that it lacks.
    """
    hours = np.unique(np.concatenate([np.empty(0), *(curve.hours for curve in result.curves.values())]))
    columns = {"time (h)": hours}
    for what, curve in result.curves.items():
        for heading, values in ((what, curve.values), (f"{what} stderr", curve.stderr)):
            if values is not None:
                columns[heading] = np.full(len(hours), np.nan)
                columns[heading][np.searchsorted(hours, curve.hours)] = values
    rows = np.column_stack(list(columns.values()))
    return Table("Curves", list(columns), list(rows), only="data")


def charts(result: Result) -> list[Chart]:
    drawn: list[Chart] = []
    if losses := {name: scaled(share, 100, "%") for name, share in ranked(result.losses)[:_MOST_ROWS]}:
        drawn.append(Bars(_LOSSES, "share of the lost production (%)", list(losses), {"share": list(losses.values())}))
    shown = worth_showing((f"final.{what}" for what in result.curves), result.model.system)
    for what in (measures.split(name)[1] for name in shown):
        if what in ("unavailability", "production", "reliability", "reliability_index") or len(shown) == 1:
            drawn.append(curves.chart(result.model, what, result.curves[what]))
    if _shows_causes(result) and (begun := dict(ranked(causes(result))[:_MOST_ROWS])):
        drawn.append(Bars("Downtime by cause", "downtime (h/yr)", list(begun), {"downtime": list(begun.values())}))
    if not drawn:
        # With no curves to draw, each measure is drawn as a bar.
        for name in worth_showing(result.measures, result.model.system)[:4]:
            value = result.measures[name]
            drawn.append(Bars(name, labelled(name, value.unit), [value.method], {name: [value]}))
    return drawn
