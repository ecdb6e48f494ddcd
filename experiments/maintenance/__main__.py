"""Optimises the plant's four intervals and its spare transformers, beside the thesis's fixed intervals."""

from collections.abc import Sequence

import jaxrel
from experiments.output import Output, parser, with_error

COST, DOWN, OUTPUT = "mean.cost_rate", "mean.unavailability", "mean.production"
YEARS = {"breakers": (1, 40), "transformers": (1, 40), "gas": (1, 10), "steam": (0.5, 10)}
STOCK = "spares.transformers.stock"
THESIS_YEARS = (1, 2, 5, 10)


def fixed_plans(best: jaxrel.Model) -> dict[str, jaxrel.Model]:
    """The thesis's two kinds of plan, with the optimum's stock of spares."""
    plans = {}
    for kind, left_out in (("Total", {}), ("Partial", {"maintenance.breakers": None})):
        for years in THESIS_YEARS:
            same = best.set({f"maintenance.{name}.every": years for name in YEARS})
            plans[f"{kind}, every {years} yr"] = same.set(left_out)
    return plans | {"No maintenance": best.set({"maintenance": None})}


def main(arguments: Sequence[str] | None = None) -> None:
    given = parser("maintenance", __doc__).parse_args(arguments)
    out, stories = Output(given.out), 200 if given.quick else 2000
    vary = {f"maintenance.{name}.every": ends for name, ends in YEARS.items()} | (
        {} if given.quick else {STOCK: (0, 3)}
    )
    print("Searching for the best plan, which takes minutes.", flush=True)
    found = jaxrel.optimize(jaxrel.load("maintained-plant"), vary, minimize=COST, stories=stories)
    print(*found.notes, found, sep="\n", end="\n\n")
    jaxrel.save(found.model, out.folder / "optimum.yaml")
    out.write("optimum.png", lambda file: found.plot().savefig(file, dpi=80))

    # Seeds 0 and 1 served the search and its confirmation.
    plans = {"Optimum": found.model} | fixed_plans(found.model)
    compared = jaxrel.compare(plans, method="simulate", measures=[COST, DOWN, OUTPUT], stories=5 * stories, seed=2)
    rows = []
    for name, result in compared.results.items():
        cells = [result[COST], compared.differences.get(name, {}).get(COST), result[DOWN], result[OUTPUT]]
        rows.append([name, *(with_error(cell) if cell else "" for cell in cells)])
    out.table("The plans", ["Plan", "Cost (/yr)", "Above the optimum", "Unavailability", "Production"], rows)


if __name__ == "__main__":
    main()
