"""Regenerates the tables and figures of the combined-cycle study."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

import jaxrel
from experiments.combined_cycle import calibration, cases
from experiments.combined_cycle.cases import CASES, HOURS_A_YEAR, Case
from experiments.combined_cycle.scores import plant_score
from experiments.output import Output, panels, parser, with_error

_YEARS = 40
_STORIES = 1_000_000
_TRUE = ["final.reliability", "mean.unavailability"]
_TRUE_CASES = ("Standard", "Electronic breakers", "No redundancy", "Standby", "With SVC", "Total, 1 yr")


class Curves(NamedTuple):
    """A case by the thesis's rules."""

    mean: float
    values: np.ndarray
    spread: np.ndarray
    unavailability: np.ndarray | None


def curves_of(case: Case, plant: jaxrel.Model, years: np.ndarray, by_library: bool) -> Curves:
    """The library refuses the index of a standby block, so the thesis's rule for that is always the closed form."""
    model, own, unavailability = case.model(plant), None, None
    if case.scenario != "no_events":
        own = plant_score(case, model, years)
    if case.scenario not in ("no_events", "standby"):
        unavailability = 1 - plant_score(case, model, years, of_availability=True).mean
    if own is not None and (case.scenario == "standby" or not by_library):
        return Curves(np.trapezoid(own.mean, years) / _YEARS, own.mean, own.spread, unavailability)
    result = jaxrel.run(model, method="exact", measures=case.measure, points=len(years))
    values = result.curves[case.measure.removeprefix("mean.")].values
    return Curves(result[case.measure].value, values, 0 * years if own is None else own.spread, unavailability)


def thesis_tables(out: Output, found: dict[str, Curves], years: np.ndarray) -> None:
    rows = []
    for name, case in CASES.items():
        mean, _, _, unavailability = found[name]
        row = [case.table, name, f"{case.mean_index}" + "†" * (name in cases.FITTED_INDEX)]
        row += [f"{mean:.4f}", f"{mean - case.mean_index:+.4f}"]
        row.append(f"{case.unavailability or ''}" + "†" * (name in cases.FITTED_UNAVAILABILITY))
        ours = None if unavailability is None else unavailability.mean()
        row += [
            f"{ours:.6f}" if ours else "",
            f"{ours / case.unavailability - 1:+.1%}" if ours and case.unavailability else "",
        ]
        rows.append(row)
    headings = ["Table", "Case", "Index: thesis", "Ours", "Difference", "Its unavailability", "Ours", "Difference"]
    out.table("The thesis's results († used in the calibration)", headings, rows)
    rows = []
    for name, printed in cases.CURVES.items():
        points = (np.interp(10, years, found[name].values), found[name].values[-1], found[name].spread.max())
        rows.append([name, *(f"{x:.4f} ({y})" for x, y in zip(points, printed, strict=True))])
    out.table("Points of the curves: ours (the thesis's)", ["Case", "At 10 yr", "At 40 yr", "Peak spread"], rows)


def svc_table(out: Output) -> None:
    """The controller is not printed. Its rate is inferred from the sum, and its repair assumed to take a day."""
    ours = jaxrel.series_rates((0.0906, HOURS_A_YEAR / 1802), (0.0001, 365.0))
    rows = [["λ", "0.0907", f"{ours.failure:.4f}"], ["μ", "4.8655", f"{ours.repair:.4f}"]]
    rows.append(["λ that stops the plant, 3 %", "0.002721", f"{0.03 * ours.failure:.6f}"])
    out.table("Tables 4.4 and 4.5: the SVC with its controller (/yr)", ["", "Thesis", "Ours"], rows)


def true_measures(out: Output, plant: jaxrel.Model, found: dict[str, Curves]) -> None:
    rows = []
    for name in _TRUE_CASES:
        result = jaxrel.run(CASES[name].model(plant), measures=_TRUE, points=0)
        rows.append([name, f"{found[name].values[-1]:.4f}", *(with_error(result[measure]) for measure in _TRUE)])
    out.table("The true measures", ["Case", "Index at 40 yr", "Reliability at 40 yr", "Mean unavailability"], rows)


def million_stories(out: Output, plant: jaxrel.Model, index: float) -> None:
    result = jaxrel.run(plant, method="both", measures=_TRUE, stories=_STORIES, points=0)
    rows = [
        [f"`{name}`", with_error(result[name]), with_error(result.cross_check[name])] for name in result.cross_check
    ]
    scored = cases.with_scores_as_states(plant, of_availability=False)
    found = jaxrel.simulate(scored, measures="mean.availability", stories=_STORIES, points=0).mean.availability
    rows.append(["`mean.reliability_index`", f"{index:.5f}", with_error(found)])
    out.table("The standard case by simulation", ["Measure", "Exact", f"{_STORIES:,} stories"], rows)


def calibrated(out: Output, plant: jaxrel.Model) -> None:
    fitted, worst = calibration.calibrate(plant)
    rows = []
    for path, (value, error) in fitted.items():
        name = f"`{path}` ({plant.number(path).unit.text})"
        rows.append(
            [name, f"{calibration.START[path]:g}", f"{value:.3g}", f"{error:.1%}", f"{plant.parameters[path]:g}"]
        )
    headings = ["Path", "Start", "Fitted", "Standard error", "Bundled"]
    out.table(f"The calibration; the worst of the nine is off by {worst:.2%}", headings, rows)


def figures(out: Output, found: dict[str, Curves], years: np.ndarray) -> None:
    groups = {
        "Figure 4.7": ["No events"],
        "Figure 4.13": ["Electronic breakers"],
        "Figure 4.14": ["No redundancy", "Standby"],
        "Figure 4.18": ["With SVC"],
    }
    visits = {f"Figure 4.{n}": [f"Total, {x} yr", f"Partial, {x} yr"] for n, x in enumerate((1, 2, 5, 10), 19)}
    for file, shown in (("combined-cycle-cases", groups), ("combined-cycle-maintenance", visits)):
        axes = panels(2, 2)
        for each, (title, names) in zip(axes, shown.items(), strict=True):
            for name in ("Standard", *names):
                (line,) = each.plot(years, found[name].values, label=name)
                each.plot(years, found[name].spread, ":", color=line.get_color())
            each.set(title=title, xlabel="years", ylabel="index; dotted: its spread", ylim=(0, 1.02))
            each.legend(loc="center left", fontsize=8)
        out.save(file, axes)


def unavailability_figure(out: Output, plant: jaxrel.Model, years: np.ndarray) -> None:
    axes, score = panels(2), plant_score(CASES["Standard"], plant, years, of_availability=True)
    axes[0].plot(years, 1 - score.mean, label="by the thesis's rule")
    axes[0].plot(years, 1 - score.works, label="true")
    axes[0].set(title="Figure 4.8", xlabel="years", ylabel="unavailability")
    axes[0].legend(loc="lower right")
    axes[1].plot(years, score.spread)
    axes[1].set(xlabel="years", ylabel="spread between stories, by the thesis's rule")
    out.save("combined-cycle-unavailability", axes)


def main(arguments: Sequence[str] | None = None) -> None:
    given = parser("combined_cycle", __doc__).parse_args(arguments)
    out, plant = Output(given.out), jaxrel.load("combined-cycle")
    # Nothing happens at the end itself, so the last point lies just before it.
    years = np.minimum(np.linspace(0, _YEARS, _YEARS * (365 if given.quick else 8760) + 1), _YEARS - 1e-9)
    found = {name: curves_of(case, plant, years, name == "Standard" or not given.quick) for name, case in CASES.items()}
    thesis_tables(out, found, years)
    svc_table(out)
    figures(out, found, years)
    unavailability_figure(out, plant, years)
    if not given.quick:
        columns = {f"{name}: {key}": getattr(found[name], key) for name in found for key in ("values", "spread")}
        np.savez(out.folder / "hourly.npz", years=years, **columns)
        calibrated(out, plant)
        true_measures(out, plant, found)
        million_stories(out, plant, found["Standard"].mean)


if __name__ == "__main__":
    main()
