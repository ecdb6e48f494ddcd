"""Regenerates the tables and figures of the combined-cycle study."""

from collections.abc import Sequence

import numpy as np

import jaxrel
from experiments.combined_cycle import calibration, figures, stories, thesis
from experiments.combined_cycle.cases import CASES, HOURS_A_YEAR, YEARS
from experiments.output import Output, parser

# Each structure is compiled anew, so the quick form gives the library these cases alone.
_QUICK = ("Standard", "No events")


def main(arguments: Sequence[str] | None = None) -> None:
    reader = parser("combined_cycle", __doc__, ["stories", "figures", "calibration"])
    reader.add_argument("--stories", type=int, metavar="N", help="for each case (a million)")
    given = reader.parse_args(arguments)
    out, plant = Output(given.out), jaxrel.load("combined-cycle")
    by_library = _QUICK if given.quick else tuple(CASES)
    # Nothing happens at the end itself, so the last point lies just before it.
    years = np.minimum(np.linspace(0, YEARS, YEARS * (365 if given.quick else HOURS_A_YEAR) + 1), YEARS - 1e-9)
    found = {name: thesis.curves_of(case, plant, years, name in by_library) for name, case in CASES.items()}
    columns = {f"{name}: {key}": getattr(found[name], key) for name in found for key in ("index", "spread")}
    out.write("curves.npz", lambda file: np.savez(file, years=years, **columns))
    thesis.results(out, found, years)
    thesis.svc(out)
    told = {}
    if "stories" not in given.skip:
        told = stories.tell(plant, by_library, given.stories or (4000 if given.quick else 1_000_000))
        stories.index_table(out, found, years, told)
        stories.true_table(out, plant, found, told)
    if "figures" not in given.skip:
        figures.index(out, found, years, told)
        figures.unavailability(out, plant, years)
        figures.equivalents(out)
    if "calibration" not in given.skip:
        calibration.table(out, plant, given.quick)


if __name__ == "__main__":
    main()
