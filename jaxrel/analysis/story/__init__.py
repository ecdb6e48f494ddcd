"""One simulated story, told event by event."""

from dataclasses import dataclass, field

import numpy as np

from jaxrel.analysis.story.plant import WatchedPlant
from jaxrel.analysis.story.telling import LogBuilder, LogEntry
from jaxrel.analysis.story.timeline import Period, TimelineBuilder
from jaxrel.engines import running
from jaxrel.engines.devices import with_device_and_progress
from jaxrel.errors import ModelError, Unavailable
from jaxrel.model.model import Model
from jaxrel.runtime import Progress
from jaxrel.showing import Shown
from jaxrel.simulation import watching
from jaxrel.simulation.driver import runner
from jaxrel.simulation.driver.runner import Run, Sampling
from jaxrel.simulation.options import Options

__all__ = ["Story", "story"]


@dataclass(repr=False)
class Story(Shown):
    """One simulated story, with its log of events and its timeline."""

    model: Model
    number: int
    seed: int
    hours: float
    downtime: float  # Hours short of the demand.
    failures: int
    events: list[LogEntry]
    timeline: dict[str, dict[str, list[Period]]]  # By 'system', 'crews' and 'parts', and then by name.
    charges: dict[str, tuple[np.ndarray, np.ndarray]]  # By store: hours, and the share of its size that it then holds.
    stories: int | None = None  # The number of stories of which it is the worst, if it was chosen so.
    notes: list[str] = field(default_factory=list)
    # By part whose stress follows the plant: 'hours', and its figures from then on. They are NaN while it does not run.
    exposures: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)


@with_device_and_progress
def story(
    model: Model,
    number: int | None = None,
    *,
    worst_of: int | None = None,
    seed: int = 0,
    progress: Progress | None = None,
    device: str | None = None,
) -> Story:
    """Gives the event log and the timeline of one Monte Carlo story, as it goes in a run with this seed.

    Args:
        model: From `load` or `Model`. It needs a mission.
        number: Which story, from 1. The default is the first.
        worst_of: In place of `number`, the story with the most downtime among that many.
        seed: Of the random numbers.
        progress: Called with the stories searched and their total.
        device: "cpu", "gpu", or one of them such as "gpu:0".

    Returns:
        A result with the `events` in order, a `timeline` of the system, crews and parts, the `downtime` in hours and
        the number of `failures`.

    Raises:
        ModelError: If the model cannot be simulated, or the story is too long for a log.

    >>> pump = {"failure": {"fixed": "90 h"}, "repair": {"fixed": "10 h"}}
    >>> told = story(Model(components={"pump": pump}, system="pump", mission="150 h"))
    >>> [(entry.hour, entry.event) for entry in told.events]
    [(90.0, 'fails'), (100.0, 'is repaired')]
    """
    running.check_request(model, "simulate", 2 if worst_of is None else worst_of, seed)
    if number is not None and worst_of is not None:
        raise ModelError("choose a story by its number or as the worst, not both")
    if number is not None and (isinstance(number, bool) or not isinstance(number, int) or not 1 <= number <= 2**53):
        raise ModelError(f"stories are numbered from 1, so there is no story {number!r}")
    try:
        if model.system.mission is None:
            raise Unavailable("the model has no 'mission'")
        number = _worst(model, Sampling(worst_of, seed)) if worst_of else number or 1
        run = Run(model, Options(is_watched=True, crew_hours=True, with_output=model.system.has_outputs))
        run.check_size(1)
        plant = WatchedPlant(model, run.kernel, watching.watch(run.kernel, run.tables, seed, number - 1))
    except Unavailable as refusal:
        raise Unavailable(f"there is no story: {refusal.message}", file=model.form.origin.file) from None
    timeline = TimelineBuilder(plant)
    told = plant.downtime, plant.failures, LogBuilder(plant).events(), timeline.periods(), timeline.charges()
    is_mean = any(model.system.varies(model.system.parts[part]) for part in plant.coupled)
    notes = ["temperatures, loads and ageing factors are means over the environment's series"] * is_mean
    return Story(model, number, seed, run.hours, *told, worst_of, notes, timeline.exposures())


def _worst(model: Model, sampling: Sampling) -> int:
    """Returns the number of the story with the most downtime."""
    shares: list[tuple[float, int]] = []
    done = 0

    def take(chunks: list[runner.Chunk]) -> None:
        nonlocal done
        short = chunks[0].columns["mean.unavailability"]
        shares.append((-short.max(), done + int(short.argmax()) + 1))
        done += len(short)

    if runner.simulate([Run(model, Options())], sampling, range(sampling.stories), take):
        raise KeyboardInterrupt
    return min(shares)[1]
