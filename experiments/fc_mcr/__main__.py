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
from experiments.output import Output, parser, with_error

_HEADINGS = [f"{celsius} C" for celsius in TEMPERATURES]
_MEANS = [f"mean.{state}" for state in STATES]


def table_2(out: Output, model: jaxrel.Model) -> None:
    parts = rates_at(model, 27)
    variants = (parts | {"control": published.TABLE_1["control"]}, parts, parts | published.TABLE_1)
    found, rows = [reduction.fc_mcr(each)[0] for each in variants], []
    for section in ("CMS", "SS1", "SS2", "EMS", "MCR"):
        for place, symbol in enumerate(("λ", "μ") if len(found[0][section]) == 2 else ("λ", "λ1", "λ2", "μ")):
            ours = [float(each[section][place]) for each in found]
            printed = published.TABLE_2.get(section, {}).get(symbol)
            beside = [f"{printed:g}", f"{ours[0] / printed - 1:+.2%}"] if printed else ["", ""]
            rows.append(
                [f"{symbol} {section}", beside[0], f"{ours[0]:.5g}", beside[1], *(f"{x:.5g}" for x in ours[1:])]
            )
    headings = ["Rate (/yr)", "Published", "Ours, control at 0.3121", "Difference", "Bundled model", "From table 1"]
    out.table("Table 2", headings, rows)


def table_3(out: Output, model: jaxrel.Model, stories: int) -> None:
    parts = [rates_at(model, celsius) for celsius in TEMPERATURES]
    rows = []
    for name, ratios in published.RATIOS.items():
        ours = [each[name][0] / each[name][-1] for each in parts]
        rows.append([name, *(f"{x:.7f} ({x - y:+.0e})" for x, y in zip(ours, ratios, strict=True))])
    out.table("Table 3: λ/μ, and ours less the published", ["Part", *_HEADINGS], rows)
    reduced = [reduction.fc_mcr(each)[1] for each in parts]
    for name, own in (("MCR", model.set({"system": "reactor"})), ("FC-MCR", model)):
        rows, is_simulated = [], bool(stories) and name == "FC-MCR"
        for column, celsius in enumerate(TEMPERATURES):
            whole = chain.chances(own, celsius)
            simulated: list[list[str]] = [[], [], []]
            if is_simulated:
                settled = own.set({chain.TEMPERATURE: celsius, "start": "steady"})
                result = jaxrel.simulate(settled, stories=stories, seed=column, measures=_MEANS, points=0)
                simulated = [[with_error(result[measure])] for measure in _MEANS]
            for row, state in enumerate(STATES):
                printed = published.CHANCES[name][row][column]
                routes = (f"{x:.7f} ({x - printed:+.0e})" for x in (float(reduced[column][name][row]), whole[row]))
                rows.append([f"{celsius} C", state, f"{printed:.7f}", *routes, *simulated[row]])
        headings = ["", "State", "Published", "Reduction", "Whole chain", *[f"{stories:,} stories"] * is_simulated]
        out.table(f"Table 3: {name}, and ours less the published", headings, rows)


def as_printed(out: Output, model: jaxrel.Model) -> None:
    printed = chain.as_printed(model)
    ours = [chain.chances(printed, celsius)[0] for celsius in TEMPERATURES]
    rows = {"Table 3": published.CHANCES["FC-MCR"][0], "Table 1 and eqs. 26 to 39": ours}
    out.table("As printed", ["P(up)", *_HEADINGS], ([name, *(f"{x:.4f}" for x in row)] for name, row in rows.items()))


def _shares(model: jaxrel.Model, celsius: float) -> dict[str, float]:
    """The elasticity of the chance of not being up to each part's failure rates, scaled together."""
    slopes, given = chain.slopes(model, celsius), model.parameters
    total = chain.chances(model, celsius)[1:].sum()
    return {name: sum(slopes[p] * given[p] for p in own[:-1]) / total for name, own in reduction.paths(model).items()}


def derivatives(out: Output, model: jaxrel.Model) -> None:
    shares = [_shares(model, celsius) for celsius in TEMPERATURES]
    rows = [["dU/dT (/K)", *(f"{chain.slopes(model, celsius)[chain.TEMPERATURE]:.3g}" for celsius in TEMPERATURES)]]
    rows += [[f"d ln U / d ln λ, {name}", *(f"{each[name]:.4f}" for each in shares)] for name in published.RATIOS]
    out.table("Exact derivatives of U = 1 - P(up)", ["", *_HEADINGS], rows)


def changes_of_lead(weigh: Callable[[float], dict[str, float]]) -> Iterator[tuple[str, str, float]]:
    """Who leads before and after each change from 27 to 150 C, and where it falls."""

    def lead(celsius: float, first: str, second: str) -> float:
        weights = weigh(celsius)
        return weights[first] - weights[second]

    leaders = [(max((w := weigh(celsius)), key=w.__getitem__), celsius) for celsius in np.linspace(27, 150, 42)]
    for (before, low), (after, high) in itertools.pairwise(leaders):
        if before != after:
            yield before, after, brentq(lead, low, high, (before, after), xtol=1e-3)


def dominance(out: Output, model: jaxrel.Model, with_slopes: bool) -> None:
    ways: dict[str, Callable[[float], dict[str, float]]] = {
        "λ": lambda celsius: {name: rates[0] for name, rates in rates_at(model, celsius).items()},
        "λ/μ": lambda celsius: {name: rates[0] / rates[-1] for name, rates in rates_at(model, celsius).items()},
    }
    if with_slopes:
        ways["Elasticity"] = lambda celsius: _shares(model, celsius)
    rows = [[way, a, b, f"{celsius:.1f} C"] for way in ways for a, b, celsius in changes_of_lead(ways[way])]
    out.table("Where the dominant part changes", ["By", "From", "To", "At"], rows)


def fc_tcr(out: Output, mcr: jaxrel.Model, tcr: jaxrel.Model) -> None:
    fitted = zip(chain.CALIBRATED, chain.calibrate(tcr), strict=True)
    rows = [[path, f"{rate:.5g}", f"{tcr.parameters[path]:.5g}"] for path, rate in fitted]
    out.table("FC-TCR: the two calibrated rates (/yr)", ["Path", "Calibrated", "Bundled"], rows)
    rows = []
    for celsius in TEMPERATURES:
        routes = (reduction.fc_tcr(rates_at(tcr, celsius)), chain.chances(tcr, celsius), chain.chances(mcr, celsius))
        rows.append([f"{celsius} C", *(", ".join(f"{x:.4f}" for x in np.asarray(route)) for route in routes)])
    out.table("Up, derated and down", ["", "FC-TCR, nine states", "FC-TCR, whole chain", "FC-MCR"], rows)

    def derated(celsius: float) -> dict[str, float]:
        return {"FC-MCR": chain.chances(mcr, celsius)[1], "FC-TCR": chain.chances(tcr, celsius)[1]}

    rows = [[before, after, f"{celsius:.1f} C"] for before, after, celsius in changes_of_lead(derated)]
    out.table("Which is derated more", ["From", "To", "At"], rows)


def weather(out: Output, model: jaxrel.Model, site: jaxrel.Model) -> None:
    name = "steady.unavailability"
    found = jaxrel.run(site, measures=name, points=0)[name]

    def excess(celsius: float) -> float:
        return chain.chances(model, celsius)[1:].sum() - found.value

    row = [with_error(found), f"{found.value * 8760:.1f}", f"{brentq(excess, -100, 200):.1f} C"]
    out.table("Under the weather", ["1 - P(up)", "Hours a year", "The constant temperature that does as much"], [row])


def main(arguments: Sequence[str] | None = None) -> None:
    reader = parser("fc_mcr", __doc__)
    reader.add_argument("--weather", metavar="FILE", help="a year of temperatures: EPW, TMY3, CSV or Excel")
    given = reader.parse_args(arguments)
    mcr, tcr = jaxrel.load("fc-mcr"), jaxrel.load("fc-tcr")
    site = given.weather and jaxrel.load(mcr.to_dict()).set({chain.TEMPERATURE: {"file": given.weather}})
    for warning in site.warnings if site else ():
        print(f"warning: {warning}", file=sys.stderr)
    out = Output(given.out)
    table_2(out, mcr)
    table_3(out, mcr, 0 if given.quick else 20_000)
    if not given.quick:
        as_printed(out, mcr)
        derivatives(out, mcr)
    dominance(out, mcr, not given.quick)
    fc_tcr(out, mcr, tcr)
    figures.rates_varied(out, mcr)
    figures.parts_under_heat(out, mcr)
    figures.comparison(out, mcr, tcr)
    if site:
        weather(out, mcr, site)


if __name__ == "__main__":
    try:
        main()
    except jaxrel.ModelError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
