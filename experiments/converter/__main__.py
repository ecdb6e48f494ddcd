"""Shows what a converter loses when heat and load follow its state, and finds its cheapest cooling and redundancy."""

import itertools
from collections.abc import Sequence

import numpy as np

import jaxrel
from experiments.converter import design
from experiments.converter.design import Redundancy
from experiments.output import Output, parser

DOWN, COST = "steady.unavailability", "steady.cost_rate"
_HEADINGS = ["Modules", "Fans", "Rise (K)", "Room (C)", "Cost (/yr)", "Down (h/yr)"]


def losses(out: Output, model: jaxrel.Model) -> None:
    variants = {
        "None": design.uncoupled(model),
        "The fan": design.uncoupled(model, needs_fans=True),
        "The shared load": design.uncoupled(model, shares_load=True),
        "Both": model,
    }
    rows = []
    for name, variant in variants.items():
        result = jaxrel.run(variant, method="exact", measures=[DOWN, "mttf", COST], points=0)
        down, life, cost = (result[measure].value for measure in (DOWN, "mttf", COST))
        rows.append([name, f"{down:.4g}", f"{8760 * down:.2f}", f"{life:.1f}", f"{cost:.0f}"])
    headings = ["Coupling", "Unavailability", "Down (h/yr)", "MTTF (yr)", "Repairs and downtime (/yr)"]
    out.table("What the coupling costs", headings, rows)


def _cells(redundancy: Redundancy, cooling: np.ndarray, cost: design.Cost) -> list[str]:
    (value, down), _ = cost(cooling)
    return [*map(str, redundancy), *(f"{each:.1f}" for each in cooling), f"{value:.0f}", f"{8760 * down:.2f}"]


def designs(out: Output, model: jaxrel.Model, choices: Sequence[Redundancy]) -> None:
    costs, best = {}, {}
    for name, variant in {"with": model, "without": design.uncoupled(model)}.items():
        own = costs[name] = {choice: design.yearly_cost(variant, choice) for choice in choices}
        rows, found = [], []
        for choice, cost in own.items():
            cooling, evaluations = design.cheapest_cooling(cost)
            rows.append([*_cells(choice, cooling, cost), str(evaluations)])
            found.append((float(cost(cooling)[0][0]), choice, cooling))
        out.table(f"The cheapest cooling {name} the coupling", [*_HEADINGS, "Evaluations"], rows)
        best[name] = min(found)[1:]
    rows = [
        [chosen, judged, *_cells(choice, cooling, costs[judged][choice])]
        for chosen, judged in (("without", "without"), ("without", "with"), ("with", "with"))
        for choice, cooling in [best[chosen]]
    ]
    out.table("The best designs", ["Chosen", "Judged", *_HEADINGS], rows)


def main(arguments: Sequence[str] | None = None) -> None:
    given = parser("converter", __doc__).parse_args(arguments)
    out, model = Output(given.out), jaxrel.load("converter")
    counts = [(4, 2)] if given.quick else itertools.product((3, 4, 5), (1, 2, 3))
    losses(out, model)
    designs(out, model, [Redundancy(*each) for each in counts])


if __name__ == "__main__":
    main()
