"""The host loop: hands out chunks of stories, one ahead of the one that is being added up."""

import contextlib
import functools
import itertools
import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxrel.errors import Unavailable
from jaxrel.model import measures
from jaxrel.model.model import Model
from jaxrel.numerics import memory_maps
from jaxrel.runtime import Devices, Progress, default_devices
from jaxrel.simulation import observables, warm_up
from jaxrel.simulation.driver import chunks
from jaxrel.simulation.driver.chunks import Chunk, Shape
from jaxrel.simulation.driver.cluster import ONE_PROCESS, ProcessGroup
from jaxrel.simulation.kernel import kernel_of
from jaxrel.simulation.observables import Observable
from jaxrel.simulation.options import Options
from jaxrel.simulation.preparation import LONGEST_LIFE, hours_measured, prepare, why_unsupported
from jaxrel.simulation.primitives.tables import Span, Tables
from jaxrel.simulation.stepping import MAX_STEPS

MAX_EVENTS = 1e13
# Work is counted in events of a story that runs by itself. In vectors, this many cost as much as one of those.
_EVENTS_IN_VECTORS = 8
_WORK_A_CHUNK = 1e6  # A few tenths of a second on one core, so that progress shows and Ctrl-C is heard.
_WORK_BY_DEFAULT, _FEWEST_BY_DEFAULT = 4e8, 100  # About a minute on two cores.

ENDLESS = (
    f"a story has more events than the limit of {MAX_STEPS:,}, or events without end at one instant, "
    "as when a part past its last possible age is repaired in no time and left as old"
)

NEVER_FAILED = f"some stories had not failed after {LONGEST_LIFE:,} years"

Take = Callable[[list[Chunk]], bool | None]


class Sampling(NamedTuple):
    stories: int
    seed: int
    progress: Progress | None = None
    devices: Devices = ()
    # The rest are for one model only.
    checkpoint: str | os.PathLike[str] | None = None
    precision: float | None = None  # With it, `stories` is the most to simulate.
    group: ProcessGroup = ONE_PROCESS
    doublings: int | None = None  # Of the long run's warm-up, if they are not to be found by trial.
    may_take_fewer: bool = False  # Nobody chose `stories`, so long ones are cut to `Run.affordable_stories`.


def first_span(model: Model) -> Span:
    return jax.device_get(warm_up.first_span(warm_up.system_for(model.system, Options(steady=True)), model.inputs()))


class Run:
    """The stories of one model, ready to be simulated."""

    def __init__(
        self,
        model: Model,
        options: Options,
        devices: Devices = (),
        shape: Shape | None = None,
        span: Span | None = None,
    ) -> None:
        system = warm_up.system_for(model.system, options)
        if reason := why_unsupported(system):
            raise Unavailable(reason)
        memory_maps.make_room()
        self.devices = tuple(devices or default_devices())
        options = options._replace(is_wide=options.is_wide or chunks.is_wide(self.devices))
        inputs, self.kernel, self.options = model.inputs(), kernel_of(system, options), options
        self.span = (span or first_span(model)) if options.steady else None
        self.hours = float(hours_measured(system, options, inputs, self.span))
        self.year = measures.hours_a_year(system, inputs.load)
        self.tables, events = prepare(system, inputs, np.float64(self.hours), self.span)
        if self.span and not warm_up.is_resolved(system, self.tables):
            raise Unavailable(warm_up.TOO_COARSE)
        if any(np.isnan(cumulative[-1]) for cumulative in self.tables.steady):
            raise Unavailable("the steady state to start from is not known: its solver did not converge")
        self.events = float(events) + self.kernel.index.observations * options.with_index
        if system.load_step and self.tables.scaled is None and (options.with_output or system.demands_potential):
            self.events += self.hours / system.load_step
        self.shape = shape or chunks.shape_for(self.kernel, self.devices)

    def observables(self, names: Iterable[str]) -> dict[str, Observable]:
        return observables.by_name(self.kernel.system, names, self.hours, self.year)

    def check_size(self, stories: int) -> None:
        if np.isnan(self.events):
            raise Unavailable("a stress factor is beyond the range of floating point")
        if not self.options.until_failure and np.isinf(self.events):
            raise Unavailable(ENDLESS)
        if not self.options.until_failure and self.events > MAX_STEPS / 2:
            raise Unavailable(
                f"a story would have about {self.events:.1e} events, past the limit of {MAX_STEPS // 2:,}. "
                f"Check the units of the fastest rates{'' if self.span else ', or shorten the mission'}"
            )
        if stories > self.most_stories():
            total = stories * self._events_a_story()
            message = f"{stories:,} stories would have about {total:.1e} events, past the limit of {MAX_EVENTS:.0e}"
            raise Unavailable(message)

    def _events_a_story(self) -> float:
        return self.kernel.parts.count + (0 if self.options.until_failure else self.events)

    def most_stories(self) -> int:
        return int(MAX_EVENTS / self._events_a_story())

    def _work_a_story(self) -> float:
        return (self.kernel.parts.count + self.events) / (_EVENTS_IN_VECTORS if self.kernel.in_vectors else 1)

    def affordable_stories(self) -> int:
        """Returns how many stories a default run can take, to two digits. No machine's speed comes into that."""
        stories = max(_WORK_BY_DEFAULT / self._work_a_story(), _FEWEST_BY_DEFAULT)
        unit = 10 ** (int(np.log10(stories)) - 1)
        return int(stories // unit * unit)

    def stories_a_chunk(self, stories: int) -> int:
        """Out of that many."""
        if self.options.is_wide:
            return chunks.share_of(-(-stories // self._chunks(stories)), len(self.devices)) * len(self.devices)
        work = self._work_a_story() * self.shape.lanes
        return int(np.clip(_WORK_A_CHUNK / work, 1, self.shape.blocks)) * self.shape.lanes * len(self.devices)

    def _chunks(self, stories: int) -> int:
        return max(-(-stories // (self.shape.lanes * len(self.devices))), 1)

    def shape_of(self, share: int) -> Shape:
        """For a device's share of a chunk."""
        return Shape(chunks.lanes_for(share, self.shape.lanes), 1) if self.options.is_wide else self.shape

    @functools.cached_property
    def _on_devices(self) -> Tables:
        return chunks.copied_to(self.devices, self.tables)

    def launch(self, seed: int, first: int, stop: int) -> Callable[[], Chunk]:
        """Starts the stories from `first` up to `stop`. The function that it returns waits for them."""
        share = chunks.share_of(stop - first, len(self.devices))
        program = chunks.program(self.kernel, self.shape_of(share), self.devices)
        running = program(self._on_devices, *map(np.int64, (seed, first, share, stop)))

        def wait() -> Chunk:
            chunk = chunks.to_host(running, share, stop - first)
            if not chunk.finished:
                raise Unavailable(ENDLESS)
            if self.options.until_failure and np.isinf(chunk.columns["first failure"]).any():
                raise Unavailable(NEVER_FAILED)
            return chunk

        return wait


def simulate(runs: Sequence[Run], sampling: Sampling, stories: range, take: Take, pauses: Iterable[int] = ()) -> bool:
    """Gives `take` the same stories of every run, chunk by chunk, until it returns True. Says whether Ctrl-C came.

    A chunk ends at each of the rising `pauses`. In a group, `take` gets this process's share, which may be no chunks.
    """
    for run in runs:
        run.check_size(len(stories))
    seed, progress, group = sampling.seed, sampling.progress, sampling.group
    sizes = group.numbers(min(run.stories_a_chunk(max(len(stories) // group.size, 1)) for run in runs))
    spans, pending = _spans(stories, sum(sizes), pauses), None
    with contextlib.ExitStack() as stack:
        interrupted = threading.Event()
        while True:
            launched = None
            if span := next(spans, None):
                share = group.share(span, sizes)
                launched = span, [run.launch(seed, share.start, share.stop) for run in runs if share]
            if pending:
                done, waits = pending
                finished: list[Chunk] = group.together(list, (wait() for wait in waits))
                if done.start == stories.start:
                    # From here on there is an estimate to save. Before, Ctrl-C stops a long compilation.
                    stack.enter_context(_noting_interrupt(interrupted))
                if take(finished):
                    return False
                try:
                    if progress:
                        progress(done.stop, stories.stop)
                except KeyboardInterrupt:
                    interrupted.set()
                if done.stop < stories.stop and group.anyone(interrupted.is_set()):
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

    def note(*_: object) -> None:
        if interrupted.is_set():
            raise KeyboardInterrupt
        interrupted.set()

    usual = signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
