"""Regenerates the tables and figures of the FC-MCR study."""

import itertools
import sys
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.optimize import brentq

import jaxrel
from experiments.fc_mcr import chain, figures, published, reduction
from experiments.fc_mcr.published import TEMPERATURES
from experiments.fc_mcr.reduction import STATES, rates_at
from experiments.output import Output, beside, parser

_HEADINGS = [f"{celsius} C" for celsius in TEMPERATURES]
_MEANS = [f"mean.{state}" for state in STATES]


def table_2(out: Output, model: jaxrel.Model) -> None:
    parts = rates_at(model, 27)
    variants = (parts | {"control": published.TABLE_1["control"]}, parts, parts | published.TABLE_1)
    found, rows = [reduction.fc_mcr(each)[0] for each in variants], []
    for section in ("CMS", "SS1", "SS2", "EMS", "MCR"):
        for place, symbol in enumerate(("λ", "μ") if len(found[0][section]) == 2 else ("λ", "λ1", "λ2", "μ")):
            ours = [each[section][place] for each in found]
            printed = published.TABLE_2.get(section, {}).get(symbol)
            pair = [f"{printed:g}", f"{ours[0] / printed - 1:+.2%}"] if printed else ["", ""]
            rows.append([f"{symbol} {section}", pair[0], f"{ours[0]:.5g}", pair[1], *(f"{x:.5g}" for x in ours[1:])])
    headings = ["Rate (/yr)", "Published", "Ours, control at 0.3121", "Difference", "Bundled model", "From table 1"]
    out.table("Table 2", headings, rows)


def ratios(out: Output, model: jaxrel.Model) -> None:
    parts, rows = [rates_at(model, celsius) for celsius in TEMPERATURES], []
    for name, printed in published.RATIOS.items():
        ours = [each[name][0] / each[name][-1] for each in parts]
        rows.append([name, *(f"{y:.7f} ({x - y:+.0e})" for x, y in zip(ours, printed, strict=True))])
    out.table("Table 3: λ/μ as published (ours less that)", ["λ/μ", *_HEADINGS], rows)


def table_3(out: Output, name: str, model: jaxrel.Model, stories: int) -> None:
    """The chances of the 'MCR' or the 'FC-MCR' by each route."""
    rows = []
    for column, celsius in enumerate(TEMPERATURES):
        reduced, whole = reduction.fc_mcr(rates_at(model, celsius))[1][name], chain.chances(model, celsius)
        if stories:
            settled = model.set({chain.TEMPERATURE: celsius, "start": "steady"})
            result = jaxrel.simulate(settled, stories=stories, seed=column, measures=_MEANS, points=0)
        for row, state in enumerate(STATES):
            printed = published.CHANCES[name][row][column]
            routes = (f"{x:.7f} ({x - printed:+.0e})" for x in (reduced[row], whole[row]))
            told = [beside(result[_MEANS[row]], whole[row])] if stories else []
            rows.append([f"{celsius} C", state, f"{printed:.7f}", *routes, *told])
    headings = ["", "State", "Published", "Reduction", "Whole chain", *[f"{stories:,} stories"] * bool(stories)]
    out.table(f"Table 3: {name} (ours less the published; for stories, standard errors from the chain)", headings, rows)


def as_printed(out: Output, model: jaxrel.Model) -> None:
    printed = chain.as_printed(model)
    ours = [chain.chances(printed, celsius)[0] for celsius in TEMPERATURES]
    rows = {"Table 3": published.CHANCES["FC-MCR"][0], "Table 1 and eqs. 26 to 39": ours}
    out.table("As printed", ["P(up)", *_HEADINGS], ([name, *(f"{x:.4f}" for x in row)] for name, row in rows.items()))


def derivatives(out: Output, model: jaxrel.Model) -> None:
    per_kelvin, shares = zip(*(chain.slopes(model, celsius) for celsius in TEMPERATURES), strict=True)
    rows = [["dU/dT (/K)", *(f"{slope:.3g}" for slope in per_kelvin)]]
    rows += [[f"d ln U / d ln λ, {name}", *(f"{each[name]:.4f}" for each in shares)] for name in published.RATIOS]
    out.table("Exact derivatives of U = 1 - P(up)", ["", *_HEADINGS], rows)


def changes_of_lead(weigh: Callable[[float], dict[str, float]], grid: np.ndarray) -> Iterator[tuple[str, str, float]]:
    """Who leads before and after each change along the grid of temperatures, and where it falls."""

    def lead(celsius: float, first: str, second: str) -> float:
        weights = weigh(celsius)
        return weights[first] - weights[second]

    leaders = [(max((w := weigh(celsius)), key=w.__getitem__), celsius) for celsius in grid]
    for (before, low), (after, high) in itertools.pairwise(leaders):
        if before != after:
            yield before, after, brentq(lead, low, high, (before, after), xtol=1e-3)


def dominance(out: Output, model: jaxrel.Model, grid: np.ndarray, with_slopes: bool) -> None:
    ways: dict[str, Callable[[float], dict[str, float]]] = {
        "Highest λ": lambda celsius: {name: max(rates[:-1]) for name, rates in rates_at(model, celsius).items()},
        "λ/μ": lambda celsius: {name: rates[0] / rates[-1] for name, rates in rates_at(model, celsius).items()},
    }
    if with_slopes:
        ways["Elasticity"] = lambda celsius: chain.slopes(model, celsius)[1]
    rows = [[way, a, b, f"{celsius:.1f} C"] for way in ways for a, b, celsius in changes_of_lead(ways[way], grid)]
    out.table("Where the dominant part changes", ["By", "From", "To", "At"], rows)


def fc_tcr(out: Output, mcr: jaxrel.Model, tcr: jaxrel.Model, grid: np.ndarray) -> None:
    fitted = zip(chain.CALIBRATED, chain.calibrate(tcr), strict=True)
    rows = [[path, f"{rate:.5g}", f"{tcr.parameters[path]:.5g}"] for path, rate in fitted]
    out.table("FC-TCR: the two calibrated rates (/yr)", ["Path", "Calibrated", "Bundled"], rows)
    rows = []
    for celsius in TEMPERATURES:
        routes = (reduction.fc_tcr(rates_at(tcr, celsius)), chain.chances(tcr, celsius), chain.chances(mcr, celsius))
        rows.append([f"{celsius} C", *(", ".join(f"{x:.4f}" for x in route) for route in routes)])
    out.table("Up, derated and down", ["", "FC-TCR, nine states", "FC-TCR, whole chain", "FC-MCR"], rows)

    def derated(celsius: float) -> dict[str, float]:
        return {"FC-MCR": chain.chances(mcr, celsius)[1], "FC-TCR": chain.chances(tcr, celsius)[1]}

    rows = [[before, after, f"{celsius:.1f} C"] for before, after, celsius in changes_of_lead(derated, grid)]
    out.table("Which is derated more", ["From", "To", "At"], rows)


def weather(out: Output, model: jaxrel.Model, site: jaxrel.Model) -> None:
    def excess(celsius: float, share: float) -> float:
        return chain.chances(model, celsius)[1:].sum() - share

    rows = []
    for label, offset in (("As in the file", 0), ("2 K warmer", 2)):
        warmer = site.set({f"{chain.TEMPERATURE}.offset": f"{offset} K"})
        share = jaxrel.run(warmer, measures="steady.unavailability", points=0).steady.unavailability.value
        rows.append([label, f"{share:.4g}", f"{share * 8760:.1f}", f"{brentq(excess, -100, 200, (share,)):.1f} C"])
    headings = ["Weather", "1 - P(up)", "Hours a year", "The constant temperature that does as much"]
    out.table("Under the weather", headings, rows)


def main(arguments: Sequence[str] | None = None) -> None:
    reader = parser("fc_mcr", __doc__, ["stories", "as-printed", "derivatives", "figures"])
    reader.add_argument("--weather", metavar="FILE", help="a year of temperatures: EPW, TMY3, CSV or Excel")
    given = reader.parse_args(arguments)
    mcr, tcr = jaxrel.load("fc-mcr"), jaxrel.load("fc-tcr")
    # Loaded from a mapping, so that the file is looked for in the working directory.
    site = given.weather and jaxrel.load(mcr.to_dict()).set({chain.TEMPERATURE: {"file": given.weather}})
    for warning in site.warnings if site else ():
        print(f"warning: {warning}", file=sys.stderr)
    stories, factors, temperatures = (1000, 3, 6) if given.quick else (20_000, 13, 42)
    out, grid = Output(given.out), np.linspace(TEMPERATURES[0], TEMPERATURES[-1], temperatures)
    table_2(out, mcr)
    ratios(out, mcr)
    table_3(out, "MCR", mcr.set({"system": "reactor"}), 0)
    table_3(out, "FC-MCR", mcr, 0 if "stories" in given.skip else stories)
    if "as-printed" not in given.skip:
        as_printed(out, mcr)
    if "derivatives" not in given.skip:
        derivatives(out, mcr)
    dominance(out, mcr, grid, "derivatives" not in given.skip)
    fc_tcr(out, mcr, tcr, grid)
    if "figures" not in given.skip:
        figures.rates_varied(out, mcr, factors)
        figures.parts_under_heat(out, mcr, grid)
        figures.comparison(out, mcr, tcr, grid)
    if site:
        weather(out, mcr, site)


if __name__ == "__main__":
    try:
        main()
    except jaxrel.ModelError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
