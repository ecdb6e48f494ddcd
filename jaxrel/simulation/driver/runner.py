"""The host loop: hands out chunks of stories, one ahead of the one that is being added up."""

import contextlib
import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxrel import interrupts, tally
from jaxrel.errors import Unavailable
from jaxrel.interrupts import Interrupted
from jaxrel.model import measures
from jaxrel.model.model import Model
from jaxrel.model.rules.effects import endless_rounds
from jaxrel.model.system import System
from jaxrel.numerics import memory_maps
from jaxrel.runtime import Devices, default_devices
from jaxrel.simulation import observables, warm_up
from jaxrel.simulation.blocks import GROUP, Block
from jaxrel.simulation.driver import chunks
from jaxrel.simulation.driver.chunks import Chunk, Shape
from jaxrel.simulation.driver.cluster import ONE_PROCESS, ProcessGroup
from jaxrel.simulation.kernel import kernel_of
from jaxrel.simulation.observables import Observable
from jaxrel.simulation.options import Options, by_run
from jaxrel.simulation.preparation import LONGEST_LIFE, hours_measured, prepare, why_unsupported
from jaxrel.simulation.primitives.tables import Span, Tables
from jaxrel.simulation.recorders import controls
from jaxrel.simulation.stepping import MAX_STEPS

MAX_EVENTS = 1e13
# Work is counted in events of a story that runs by itself. In vectors, this many cost as much as one of those.
_EVENTS_IN_VECTORS = 8
_WORK_A_CHUNK = 1e6  # A few tenths of a second on one core, so that progress shows and Ctrl-C is heard.
MOST_WORK_AT_ONCE = 1e7  # A few seconds on one core. Longer blocks are made narrower, or run in pieces.
# On an accelerator, some seconds by its bandwidth. Fewer lanes would save no time, which then goes into launches.
_MOST_EVENTS_IN_A_WIDE_BLOCK, _FEWEST_WIDE_LANES = 2**30, 2**12
_TWO_WIDTHS = 2**14, 2**18  # Of an accelerator's blocks, where the number of stories is not known beforehand.
_WORK_BY_DEFAULT, _FEWEST_BY_DEFAULT = 4e8, 100  # About a minute on two cores.

ENDLESS = (
    f"a story has more events than the limit of {MAX_STEPS:,}, or events without end at one instant, "
    "as when a part past its last possible age is repaired in no time and left as old"
)

NEVER_FAILED = f"some stories had not failed after {LONGEST_LIFE:,} years"

Take = Callable[[list[Chunk]], bool | None]
Tell = Callable[[float], None]  # Takes the share of a chunk that is done.
Wait = Callable[..., Chunk]  # It may be given a `Tell`.


class Sampling(NamedTuple):
    stories: int
    seed: int
    devices: Devices = ()
    # The rest are for one model only.
    checkpoint: str | os.PathLike[str] | None = None
    precision: float | None = None  # With it, `stories` is the most to simulate.
    group: ProcessGroup = ONE_PROCESS
    doublings: int | None = None  # Of the long run's warm-up, if they are not to be found by trial.
    may_take_fewer: bool = False  # Nobody chose `stories`, so long ones are cut to `Run.affordable_stories`.
    control_variates: bool = True
    keep: tuple[str, ...] = ()  # The measures whose values are kept story by story.

    def takes_controls(self, system: System) -> bool:
        """Returns whether the stories are to record control variates. A checkpoint may come to hold any number."""
        return self.control_variates and controls.pay(system, 2**62 if self.checkpoint else self.stories)


def why_unfinished(system: System) -> str:
    """Returns the reason why stories gave up before their end."""
    return endless_rounds(system) or ENDLESS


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
        self.shape = shape or self._bounded(chunks.shape_for(self.kernel, self.devices))
        self._narrow: Shape | None = None

    def _bounded(self, shape: Shape) -> Shape:
        if self.options.is_wide:
            return chunks.narrowed(shape, _MOST_EVENTS_IN_A_WIDE_BLOCK / self._events_a_story(), _FEWEST_WIDE_LANES)
        return chunks.narrowed(shape, MOST_WORK_AT_ONCE / self.work, GROUP)

    def keep_to_two_widths(self) -> None:
        """Limits the blocks to two widths. Each compiles anew, and an accelerator's growing chunks would need many."""
        if self.options.is_wide:
            narrow, broad = (min(lanes, self.shape.lanes) for lanes in _TWO_WIDTHS)
            self.shape, self._narrow = Shape(broad, 1), Shape(narrow, max(broad // narrow // 2, 1))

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
        """Returns the expected events in a story: one for each part at the start, and the rest where they are known."""
        is_known = not self.options.until_failure and self.events <= MAX_STEPS
        return self.kernel.parts.count + (self.events if is_known else 0)

    def most_stories(self) -> int:
        return int(MAX_EVENTS / self._events_a_story())

    @property
    def work(self) -> float:
        """That of one story."""
        return self._events_a_story() / (_EVENTS_IN_VECTORS if self.kernel.in_vectors else 1)

    def affordable_stories(self) -> int:
        return affordable_stories(self.work)

    def planned_work(self, sampling: Sampling) -> float:
        """Returns the work of all the stories, if their number is known."""
        stories = min(sampling.stories, self.affordable_stories()) if sampling.may_take_fewer else sampling.stories
        return 0.0 if sampling.precision else stories * self.work

    def stories_a_chunk(self, stories: int) -> int:
        """Returns how many of these stories go into one chunk."""
        if self._narrow:
            return self.shape.lanes * len(self.devices)
        if self.options.is_wide:
            return chunks.share_of(-(-stories // self._chunks(stories)), len(self.devices)) * len(self.devices)
        # A story that runs until it fails may be as long as the longest life.
        events = (self.kernel.parts.count + self.events) * self.shape.lanes
        work = events / (_EVENTS_IN_VECTORS if self.kernel.in_vectors else 1)
        return int(np.clip(_WORK_A_CHUNK / work, 1, self.shape.blocks)) * self.shape.lanes * len(self.devices)

    def _chunks(self, stories: int) -> int:
        return max(-(-stories // (self.shape.lanes * len(self.devices))), 1)

    def shape_of(self, share: int) -> Shape:
        """Returns the shape of a device's share of a chunk."""
        if self._narrow:
            return self._narrow if share <= self._narrow.lanes * self._narrow.blocks else self.shape
        return Shape(chunks.lanes_for(share, self.shape.lanes), 1) if self.options.is_wide else self.shape

    @functools.cached_property
    def _on_devices(self) -> Tables:
        return chunks.copied_to(self.devices, self.tables)

    def _pieces(self) -> int:
        """Returns in how many launches a block is run. Only stories that run one by one are quicker for being fewer."""
        if self.options.is_wide or self.kernel.in_vectors:
            return 1
        return 2 ** int(np.clip(np.ceil(np.log2(GROUP * self.work / MOST_WORK_AT_ONCE)), 0, np.log2(GROUP // 2)))

    def launch(self, seed: int, first: int, stop: int) -> Wait:
        """Starts the stories from `first` up to `stop`. The function that it returns waits for them."""
        share, pieces = chunks.share_of(stop - first, len(self.devices)), self._pieces()
        program = chunks.program(self.kernel, self.shape_of(share), self.devices)
        start = functools.partial(program, self._on_devices, *map(np.int64, (seed, first, share, stop)))

        def fetched(running: Block) -> Chunk:
            chunk = chunks.to_host(running, share, stop - first, self.options.is_wide)
            if not chunk.finished:
                raise Unavailable(why_unfinished(self.kernel.system))
            if self.options.until_failure and np.isinf(chunk.columns["first failure"]).any():
                raise Unavailable(NEVER_FAILED)
            return chunk

        def wait_for_pieces(tell: Tell = lambda _: None) -> Chunk:
            done: list[Chunk] = []
            try:
                for piece in range(pieces):
                    if piece:
                        tell(piece / pieces)
                    done.append(fetched(start(chunks.lanes_of_piece(piece, pieces))))
            except KeyboardInterrupt:
                if min(len(done), stop - first) < 2:  # A standard error takes two stories.
                    raise
                raise Interrupted(chunks.of_pieces(done, pieces)) from None
            return chunks.of_pieces(done, pieces)

        if pieces > 1:
            return wait_for_pieces
        running = start()
        return lambda _=None: fetched(running)


def affordable_stories(work_a_story: float) -> int:
    """Returns how many stories are taken by default, at most, to two digits. No machine's speed comes into that."""
    stories = max(_WORK_BY_DEFAULT / work_a_story, _FEWEST_BY_DEFAULT)
    unit = 10 ** (int(np.log10(stories)) - 1)
    return int(stories // unit * unit)


def within_default(sampling: Sampling, work_a_story: float) -> tuple[Sampling, list[str]]:
    """Returns the sampling with fewer stories if nobody chose them and they are long, and the note that says so."""
    chosen = sampling._replace(may_take_fewer=False)
    if not (sampling.may_take_fewer and work_a_story) or affordable_stories(work_a_story) >= sampling.stories:
        return chosen, []
    stories = affordable_stories(work_a_story)
    note = f"the stories are long, so {stories:,} were taken in place of {sampling.stories:,}. --stories chooses more"
    return chosen._replace(stories=stories), [note]


def runs_for(model: Model, names: Iterable[str], options: Options) -> list[Run]:
    """Returns those that would give the measures, without any warm-up's trial. They tell the work that is to come."""
    runs = []
    for group in by_run(name for name in names if not observables.why_unsupported(model, name)):
        with contextlib.suppress(Unavailable):
            runs.append(Run(model, options.giving(group, model.system)))
    return runs


def simulate(
    runs: Sequence[Run],
    sampling: Sampling,
    stories: range,
    take: Take,
    pauses: Iterable[int] = (),
    expected: Callable[[], int] | None = None,
) -> bool:
    """Gives `take` the same stories of every run, chunk by chunk, until it returns True. Says whether Ctrl-C came.

    A chunk ends at each of the rising `pauses`. In a group, `take` gets this process's share, which may be no chunks.
    `expected` gives the number of stories that it should come to. Ctrl-C raises if `take` has had nothing.
    """
    for run in runs:
        run.check_size(len(stories))
    group, count, pressed = sampling.group, tally.step(sum(run.work for run in runs)), threading.Event()
    sizes = group.numbers(min(run.stories_a_chunk(max(len(stories) // group.size, 1)) for run in runs))
    taken = 0

    def launch(span: range) -> tuple[range, list[Wait]]:
        share = group.share(span, sizes)
        return span, [run.launch(sampling.seed, share.start, share.stop) for run in runs if share]

    def show(done: float) -> None:
        try:
            count(done, expected() if expected else len(stories))
        except KeyboardInterrupt:
            if group.size == 1:
                raise
            pressed.set()

    def wait_for(span: range, waits: list[Wait]) -> list[Chunk]:
        def tell(runs_done: int, share: float) -> None:
            show(taken + len(span) * (runs_done + share) / len(waits))

        return [wait(functools.partial(tell, place)) for place, wait in enumerate(waits)]

    try:
        with contextlib.ExitStack() as stack:
            for span, waits in chunks.one_ahead(map(launch, _spans(stories, sum(sizes), pauses))):
                finished = group.together(wait_for, span, waits)
                if group.size > 1 and not taken:  # From here on, all processes must stop after the same chunk.
                    stack.enter_context(interrupts.noting(pressed))
                with interrupts.noting(pressed):  # No chunk is left half added.
                    is_enough, taken = take(finished), taken + len(span)
                show(taken)
                if group.anyone(pressed.is_set()):
                    return True
                if is_enough:
                    break
    except KeyboardInterrupt as stop:
        if pressed.is_set() or group.size > 1:
            raise
        if not taken:
            # Some pieces of a chunk are no whole group, and are not the same stories in every run.
            if not isinstance(stop, Interrupted) or sampling.checkpoint or len(runs) > 1:
                raise KeyboardInterrupt from None
            take([stop.so_far])
        return True
    return False


def _spans(stories: range, size: int, pauses: Iterable[int]) -> Iterator[range]:
    first = stories.start
    for stop in itertools.chain(pauses, [stories.stop]):
        while first < min(stop, stories.stop):
            yield (span := range(first, min(first + size, stop, stories.stop)))
            first = span.stop
