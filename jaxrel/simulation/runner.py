"""The host loop: hands out chunks of stories, one ahead of the one that is being added up."""

import contextlib
import functools
import itertools
import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrel.errors import Unavailable
from jaxrel.model.model import Model
from jaxrel.model.system import System
from jaxrel.model.units import HOURS_A_YEAR
from jaxrel.runtime import default_devices
from jaxrel.simulation import chunks, looks, steady
from jaxrel.simulation.chunks import Chunk, Shape
from jaxrel.simulation.layout import Options, layout_of
from jaxrel.simulation.story import MAX_TURNS
from jaxrel.simulation.tables import Tables, prepare
from jaxrel.simulation.team import ALONE, Team

MAX_CLOCKS = 200_000
MAX_EVENTS = 1e13
_WORK_A_CHUNK = 4e8  # Clocks read on one core: a few tenths of a second, so that progress shows and Ctrl-C is heard.

_LONGEST_LIFE = 100_000  # Years for which a story is followed to its first failure.

Progress = Callable[[int, int], None]


class Sampling(NamedTuple):
    stories: int
    seed: int
    progress: Progress | None = None
    devices: tuple[Any, ...] = ()
    # The rest are for one model only.
    checkpoint: str | os.PathLike[str] | None = None
    precision: float | None = None  # With it, `stories` is the most to tell.
    team: Team = ALONE


def obstacle(system: System) -> str | None:
    """Why the system cannot be simulated, if it cannot."""
    if not system.is_coherent:
        return "a 'not' block cannot be simulated"
    if any(part.formula for part in system.parts):
        return "a probability that is a formula cannot be simulated"
    clocks = len(system.parts) + sum(len(policy.parts) for policy in system.policies)
    if (clocks := clocks + sum(len(pool.parts) + pool.stock for pool in system.pools)) > MAX_CLOCKS:
        return f"its parts, visits and spares need {clocks:,} clocks, past the simulation's limit of {MAX_CLOCKS:,}"
    try:
        if system.starts_steady:
            steady.split(system)
    except Unavailable as refusal:
        return refusal.message
    return None


class Run:
    """The stories of one model, ready to be told."""

    def __init__(
        self,
        model: Model,
        options: Options,
        devices: Sequence[Any] = (),
        shape: Shape | None = None,
    ) -> None:
        if reason := obstacle(model.system):
            raise Unavailable(reason)
        inputs, self.layout, self.options = model.inputs(), layout_of(model.system, options.needs_ages), options
        self.hours = _LONGEST_LIFE * HOURS_A_YEAR if options.until_failure else self.hours_of(model)
        self.tables, events = prepare(model.system, inputs, np.float64(self.hours))
        if any(np.isnan(cumulative[-1]) for cumulative in self.tables.steady or ()):
            raise Unavailable("the steady state to start from is not known: its solver did not converge")
        self.events, self.devices = float(events) + looks.count(options), tuple(devices or default_devices())
        self.shape = shape or chunks.shape_for(self.layout, options, self.devices[0])

    @staticmethod
    def hours_of(model: Model) -> float:
        """The mission; a year, if there is none."""
        mission = model.system.mission
        return HOURS_A_YEAR if mission is None else float(model.inputs().numbers[mission])

    def check_size(self, stories: int) -> None:
        if np.isnan(self.events):
            raise Unavailable("a stress factor is beyond the range of floating point")
        if not self.options.until_failure and self.events > MAX_TURNS / 2:
            raise Unavailable(
                f"a story would have about {self.events:.1e} events, past the limit of {MAX_TURNS // 2:,}. "
                "Check the units of the fastest rates, or shorten the mission"
            )
        if stories > self.most_stories():
            total = stories * self._events_a_story()
            raise Unavailable(
                f"{stories:,} stories would have about {total:.1e} events, past the limit of {MAX_EVENTS:.0e}"
            )

    def _events_a_story(self) -> float:
        return self.layout.parts + (0 if self.options.until_failure else self.events)

    def most_stories(self) -> int:
        return int(MAX_EVENTS / self._events_a_story())

    def stories_a_chunk(self) -> int:
        work = (self.events + 1) * (2**self.layout.slot_bits + 64) * self.shape.lanes
        return int(np.clip(_WORK_A_CHUNK / work, 1, self.shape.blocks)) * self.shape.lanes * len(self.devices)

    @functools.cached_property
    def _on_devices(self) -> Tables:
        return chunks.copied_to(self.devices, self.tables)

    def launch(self, seed: int, first: int, stop: int) -> Callable[[], Chunk]:
        """Starts the stories from `first` up to `stop`. The function that it returns waits for them."""
        blocks = -(-(stop - first) // (self.shape.lanes * len(self.devices)))
        kernel = chunks.kernel(self.layout.system, self.options, self.shape, self.devices)
        running = kernel(self._on_devices, *map(np.int64, (seed, first, blocks, stop)))

        def wait() -> Chunk:
            chunk = chunks.to_host(running, blocks, stop - first)
            if not chunk.finished:
                raise Unavailable(
                    f"a story has more events than the limit of {MAX_TURNS:,}, or events without end at one instant, "
                    "as when a part past its last possible age is repaired in no time and left as old"
                )
            if self.options.until_failure and np.isinf(chunk.columns["first failure"]).any():
                raise Unavailable(f"some stories had not failed after {_LONGEST_LIFE:,} years")
            return chunk

        return wait


def tell(
    runs: Sequence[Run],
    seed: int,
    stories: range,
    take: Callable[[list[Chunk]], Any],
    progress: Progress | None = None,
    pauses: Iterable[int] = (),
    team: Team = ALONE,
) -> bool:
    """Gives `take` the same stories of every run, chunk by chunk, until it returns True. Says whether Ctrl-C came.

    A chunk ends at each of the rising `pauses`. In a team, `take` gets this process's share, which may be no chunks.
    """
    for run in runs:
        run.check_size(len(stories))
    sizes = team.numbers(min(run.stories_a_chunk() for run in runs))
    spans, pending = _spans(stories, sum(sizes), pauses), None
    with contextlib.ExitStack() as stack:
        interrupted = threading.Event()
        while True:
            launched = None
            if span := next(spans, None):
                own = team.share(span, sizes)
                launched = span, [run.launch(seed, own.start, own.stop) for run in runs if own]
            if pending:
                done, waits = pending
                found: list[Chunk] = team.together(list, (wait() for wait in waits))
                if done.start == stories.start:
                    # From here on there is an estimate to save. Before, Ctrl-C stops a long compilation.
                    stack.enter_context(_noting_interrupt(interrupted))
                if take(found):
                    return False
                try:
                    if progress:
                        progress(done.stop, stories.stop)
                except KeyboardInterrupt:
                    interrupted.set()
                if done.stop < stories.stop and team.anyone(interrupted.is_set()):
                    return True
            if not (pending := launched):
                return False


def _spans(stories: range, size: int, pauses: Iterable[int]) -> Iterator[range]:
    first = stories.start
    for stop in itertools.chain(pauses, [stories.stop]):
        while first < min(stop, stories.stop):
            yield (span := range(first, min(first + size, stop, stories.stop)))
            first = span.stop


@contextlib.contextmanager
def _noting_interrupt(interrupted: threading.Event) -> Iterator[None]:
    """Ctrl-C sets the event and does not raise, so that no chunk is left half added. A second one raises."""
    if threading.current_thread() is not threading.main_thread() or not callable(signal.getsignal(signal.SIGINT)):
        yield
        return

    def note(*_: Any) -> None:
        if interrupted.is_set():
            raise KeyboardInterrupt
        interrupted.set()

    usual = signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
