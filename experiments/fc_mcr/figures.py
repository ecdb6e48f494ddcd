"""Figures 10 to 12 and 14."""

import numpy as np

import jaxrel
from experiments.fc_mcr import chain, published, reduction
from experiments.output import Output, panels

_AMBIENT = "temperature (C)"


def rates_varied(out: Output, model: jaxrel.Model, points: int) -> None:
    """The paper's text does not give the range."""
    factors, axes = np.geomspace(0.25, 4, points), panels(2, 2)
    for name, written in reduction.written_rates(model).items():
        *failures, repair = written
        for row, (figure, kind, own) in enumerate(((10, "failure", failures), (11, "repair", [repair]))):
            powers = {path: 1 if written[path].endswith("/yr") else -1 for path in own}
            varied = ({path: model.parameters[path] * x**power for path, power in powers.items()} for x in factors)
            found = np.array([chain.chances(model, 27, changes) for changes in varied])
            for column, state in enumerate(reduction.STATES[:2]):
                axes[2 * row + column].plot(factors, found[:, column], label=name)
                axes[2 * row + column].set(
                    title=f"Figure {figure}, at 27 C", xlabel=f"factor on the {kind} rate", ylabel=f"P({state})"
                )
    axes[0].legend(fontsize=8)
    out.save("fc-mcr-rates", axes)


def parts_under_heat(out: Output, model: jaxrel.Model, grid: np.ndarray) -> None:
    axes, rates = panels(2), [reduction.rates_at(model, celsius) for celsius in grid]
    for name, ratios in published.RATIOS.items():
        axes[0].plot(grid, [each[name][0] for each in rates], label=name)
        (line,) = axes[1].plot(grid, [each[name][0] / each[name][-1] for each in rates])
        axes[1].plot(published.TEMPERATURES, ratios, "o", color=line.get_color(), markersize=4)
        if name == "windings":
            axes[0].plot(grid, [each[name][2] for each in rates], "--", color=line.get_color(), label="windings, λ2")
    axes[0].set(title="Figure 12a", xlabel=_AMBIENT, ylabel="failure rate (/yr)", yscale="log")
    axes[1].set(title="Figure 12b; dots are table 3", xlabel=_AMBIENT, ylabel="λ/μ", yscale="log")
    axes[0].figure.legend(loc="outside right center", fontsize=8)
    out.save("fc-mcr-parts", axes)


def comparison(out: Output, mcr: jaxrel.Model, tcr: jaxrel.Model, grid: np.ndarray) -> None:
    axes = panels(3)
    for name, model in (("FC-MCR", mcr), ("FC-TCR (calibrated)", tcr)):
        found = np.array([chain.chances(model, celsius) for celsius in grid])
        for each, values in zip(axes, found.T, strict=True):
            each.plot(grid, values, label=name)
    for each, state, values in zip(axes, reduction.STATES, published.CHANCES["FC-MCR"], strict=True):
        each.plot(published.TEMPERATURES, values, "ko", markersize=4, label="published")
        each.set(title=f"Figure 14: P({state})", xlabel=_AMBIENT)
    axes[0].plot(list(published.FC_TCR_UP), list(published.FC_TCR_UP.values()), "ko", markersize=4)
    axes[0].legend()
    out.save("fc-mcr-comparison", axes)
