"""Importance measures from stories: the shortfall given each part's state, with errors by the delta method."""

from typing import NamedTuple

import numpy as np

from jaxrel.errors import Unavailable
from jaxrel.model import measures
from jaxrel.model.model import Model
from jaxrel.model.rules.copies import rows_of_copies
from jaxrel.model.system import System
from jaxrel.results import Estimate
from jaxrel.simulation import observables
from jaxrel.simulation.driver import runner, settling
from jaxrel.simulation.driver.chunks import Chunk
from jaxrel.simulation.driver.runner import Run, Sampling
from jaxrel.simulation.driver.statistics import Moments
from jaxrel.simulation.driver.totals import Totals
from jaxrel.simulation.options import Options
from jaxrel.simulation.recorders.importance import COLUMN, ROWS

FEWEST_STORIES = 20  # In which a part must be seen at its worst.


class Figures(NamedTuple):
    measure: Estimate
    by_part: dict[int, list[Estimate]]  # By `System.part_names`: Birnbaum, criticality, Fussell-Vesely, RAW, RRW.
    of_one_copy: dict[str, list[Estimate]]  # Likewise by common name, from the times of all the copies together.
    stories: int
    interrupted: bool
    notes: list[str]


def _ratios(means: np.ndarray, scale: float) -> np.ndarray:
    loss, worst, loss_at_worst, impaired, loss_impaired, loss_in_cut_set = np.moveaxis(means, -1, 0)
    given_worst, given_best = loss_at_worst / worst, (loss - loss_impaired) / (1 - impaired)
    birnbaum = scale * (given_worst - given_best)
    return np.stack([birnbaum, 1 - given_best / loss, loss_in_cut_set / loss, given_worst / loss, loss / given_best])


def parts_in_use(system: System) -> list[int]:
    """Returns the indices in `part_names` of the parts that the system uses."""
    used = {part for part in system.parts_under(system.top, with_required=True) if not system.parts[part].is_latch}
    components = enumerate(system.modes.values(), len(system.parts))
    return sorted(used) + [row for row, modes in components if modes[0] in used]


def _copies_in_use(system: System) -> dict[str, list[int]]:
    used = parts_in_use(system)
    groups = rows_of_copies(system, (system.part_names[part] for part in used))
    return {name: [used[row] for row in rows] for name, rows in groups.items()}


def figures(model: Model, name: str, sampling: Sampling) -> Figures:
    if reason := observables.why_unsupported(model, name):
        raise Unavailable(reason)
    options = Options(importance=name).giving([name], model.system)
    run = Run(model, options, span=settling.span_for([model], options, sampling))
    wanted = run.observables([name])
    totals, moments = Totals(run, wanted.values()), Moments()
    count, copies = len(model.system.part_names), _copies_in_use(model.system)
    seen = np.zeros((2, count + len(copies)), int)

    def take(chunks: list[Chunk]) -> None:
        totals.add(chunks[0])
        by_state = np.moveaxis(chunks[0].columns[COLUMN], 0, -1)
        if copies:
            by_state = np.concatenate([by_state, [by_state[rows].mean(0) for rows in copies.values()]])
        moments.add(by_state)
        seen[:] += (by_state[:, ROWS.index("worst")] > 0).sum(-1), (by_state[:, ROWS.index("impaired")] < 1).sum(-1)

    interrupted = runner.simulate([run], sampling, range(sampling.stories), take)
    measure = totals.estimate(wanted[name], measures.unit(name, model.system))
    if not measure.value:
        raise Unavailable("it was 0 in every story. Simulate more stories")
    scale, tiny = measure.value / moments.mean[0, 0], 1e-100
    with np.errstate(divide="ignore", invalid="ignore"):
        values = _ratios(moments.mean, scale)
        # A complex step gives each ratio's derivative by each mean.
        gradients = _ratios(moments.mean[:, None] + tiny * 1j * np.eye(len(ROWS)), scale).imag / tiny
        errors = np.where(np.isfinite(values), moments.stderr(gradients), 0.0)
    units, by_part = [measure.unit, "", "", "", ""], {}
    for part in np.flatnonzero(seen.min(0) >= FEWEST_STORIES).tolist():
        columns = zip(values[:, part].tolist(), units, errors[:, part].tolist(), strict=True)
        by_part[part] = [Estimate(value, unit, "simulation", stderr) for value, unit, stderr in columns]
    of_one_copy = {name: by_part.pop(row) for row, name in enumerate(copies, count) if row in by_part}
    return Figures(measure, by_part, of_one_copy, moments.count, interrupted, settling.notes(totals, wanted))
