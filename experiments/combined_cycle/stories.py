"""The cases by simulation, beside their exact values."""

import sys
from collections.abc import Collection
from typing import Any

import numpy as np

import jaxrel
from experiments.combined_cycle.cases import CASES, HOURS_A_YEAR, INDEX, STANDBY
from experiments.combined_cycle.thesis import Curves
from experiments.output import Output, beside, with_error

_TRUE = ["final.reliability", "mean.unavailability"]
_POINTS = 28  # None but the ends falls on a whole year, where a visit makes the index jump.


def tell(plant: jaxrel.Model, names: Collection[str], stories: int) -> dict[str, Any]:
    """With no events all stories are alike, so that case is left out."""
    told = {}
    for seed, (name, case) in enumerate(CASES.items()):
        if name in names and case.scenario != "no_events":
            print(f"{name}: {stories:,} stories", file=sys.stderr)
            model = case.model(plant)
            told[name] = jaxrel.simulate(model, measures=[*_TRUE, INDEX], stories=stories, seed=seed, points=_POINTS)
    return told


def index_points(result: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Years, the mean index then, and its standard deviation between stories."""
    hours, values, stderr, _ = result.curves["reliability_index"]
    return hours / HOURS_A_YEAR, values, stderr * np.sqrt(result.stories)


def index_table(out: Output, found: dict[str, Curves], years: np.ndarray, told: dict[str, Any]) -> None:
    rows = []
    for name, result in told.items():
        count = f"{result.stories:,}"
        if name == STANDBY:
            rows.append([f"{name}, by jaxrel's rule", count, "", with_error(result[INDEX]), "", ""])
            continue
        # At the start every story scores 1.
        times, values, spread = (column[1:] for column in index_points(result))
        curve, deviation = (np.interp(times, years, exact) for exact in (found[name].index, found[name].spread))
        # In exact standard errors: stories that happen to see few outages understate their own.
        errors, gaps = np.abs(values - curve) / deviation * np.sqrt(result.stories), np.abs(spread - deviation)
        exact = found[name].mean_index
        mean = [f"{exact:.6f}", beside(result[INDEX], exact)]
        rows.append([name, count, *mean, f"{errors.max():.1f}", f"{gaps.max():.4f}"])
    headings = ["Case", "Stories", "Mean index", "Simulated", "Curve: worst point", "Spread: largest gap"]
    out.table("The index by simulation (standard errors from the exact value)", headings, rows)


def true_table(out: Output, plant: jaxrel.Model, found: dict[str, Curves], told: dict[str, Any]) -> None:
    rows = []
    for name, result in told.items():
        exact = jaxrel.run(CASES[name].model(plant), method="exact", measures=_TRUE, points=0)
        rows.append([name, f"{found[name].index[-1]:.4f}"])
        for measure in _TRUE:
            rows[-1] += [f"{exact[measure].value:.5g}", beside(result[measure], exact[measure].value)]
    headings = ["Case", "Index at 40 yr", "Reliability at 40 yr", "Simulated", "Mean unavailability", "Simulated"]
    out.table("The true measures (standard errors from the exact value)", headings, rows)
