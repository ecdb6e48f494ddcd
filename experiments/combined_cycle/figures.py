"""The thesis's figures of results."""

from typing import Any

import numpy as np

import jaxrel
from experiments.combined_cycle import cases
from experiments.combined_cycle.cases import CASES, STANDBY
from experiments.combined_cycle.scores import plant_score
from experiments.combined_cycle.stories import index_points
from experiments.combined_cycle.thesis import Curves
from experiments.output import Output, panels

# What each figure shows beside the standard case.
_PAGES = {
    "combined-cycle-cases": {
        "4.7": ["No events"],
        "4.13": ["Electronic breakers"],
        "4.14": ["No redundancy", "Standby"],
        "4.18": ["With SVC"],
    },
    "combined-cycle-maintenance": {
        f"4.{number}": [f"Total, {every} yr", f"Partial, {every} yr"] for number, every in enumerate((1, 2, 5, 10), 19)
    },
}


def index(out: Output, found: dict[str, Curves], years: np.ndarray, told: dict[str, Any]) -> None:
    for file, shown in _PAGES.items():
        axes = panels(2, 2)
        for each, (number, names) in zip(axes, shown.items(), strict=True):
            for name in ("Standard", *names):
                (line,) = each.plot(years, found[name].index, linewidth=1, label=name)
                each.plot(years, found[name].spread, "--", linewidth=1, color=line.get_color())
                if name in told and name != STANDBY:
                    times, values, spread = index_points(told[name])
                    each.plot(times, values, "o", times, spread, "x", markersize=3.5, color=line.get_color())
            each.set(title=f"Figure {number}", xlabel="years", ylabel="reliability index", ylim=(0, 1.02))
            each.legend(loc="lower left", bbox_to_anchor=(0, 0.2), fontsize=8)
        legend = "Solid: the exact index. Dashed: its standard deviation between stories."
        axes[0].figure.suptitle(legend + " Dots and crosses: the same by simulation." * bool(told), fontsize=10)
        out.save(file, axes)


def unavailability(out: Output, plant: jaxrel.Model, years: np.ndarray) -> None:
    axes, score = panels(2), plant_score(CASES["Standard"], plant, years, of_availability=True)
    axes[0].plot(years, 1 - score.mean, label="by the thesis's rule")
    axes[0].plot(years, 1 - score.works, label="true")
    axes[0].set(title="Figure 4.8", xlabel="years", ylabel="unavailability")
    axes[0].legend(loc="lower right")
    axes[1].plot(years, score.spread)
    axes[1].set(title="Figure 4.8: the spread, by the thesis's rule", xlabel="years", ylabel="standard deviation")
    out.save("combined-cycle-unavailability", axes)


def availability(rates: tuple[float, float], years: np.ndarray) -> np.ndarray:
    """Eq. 3.34."""
    return 1 + rates[0] / sum(rates) * np.expm1(-sum(rates) * years)


def equivalents(out: Output) -> None:
    """Each block as one part. The breaker's own parts are not printed, so its curves stand alone."""
    axes, years = panels(3), np.geomspace(1e-5, 100, 300)
    axes[0].plot(years, np.exp(-cases.ELECTRONIC_BREAKER[0] * years), "C1--")
    axes[0].set(title="Figure 4.11: electronic breaker", ylabel="reliability")
    axes[1].plot(years, 1 - availability(cases.ELECTRONIC_BREAKER, years), "C1--")
    axes[1].set(title="Figure 4.12: electronic breaker", ylabel="unavailability", xscale="log")
    parts = availability(cases.SVC_MAIN_CIRCUIT, years) * availability(cases.SVC_CONTROLLER, years)
    one = availability(cases.SVC, years)
    axes[2].plot(years, parts, label="its parts in series")
    axes[2].plot(years, one, "--", label="one part, as printed")
    axes[2].set(title="Figure 4.17: SVC", ylabel="availability", xscale="log")
    axes[2].legend(title=f"at most {np.abs(parts - one).max():.0e} apart", loc="lower left", fontsize=8)
    for each in axes:
        each.set(xlabel="years")
    out.save("combined-cycle-equivalents", axes)
