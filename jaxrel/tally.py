"""Counts the work of one call, such as a search, and forecasts its total for the caller's `progress`.

Work is counted in simulated events, and an exact solution counts as 1. A step forecasts only its own end. Each `with`
around it then corrects that forecast by what it knows of the work to come.
"""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field

from jaxrel.runtime import Progress

Correction = Callable[[float], float]  # From a forecast of the total to a better one.


@dataclass
class _Tally:
    progress: Progress | None
    done: float = 0.0
    unit: float = 0.0  # The work of one of the first step's items, so that a plain run reports its stories.
    is_complete: bool = True  # As far as `progress` has been told.
    corrections: list[Correction] = field(default_factory=list)

    def report(self, total: float) -> None:
        if self.progress:
            for correct in reversed(self.corrections):
                total = correct(total)
            done, total = round(self.done / self.unit), round(max(total, self.done) / self.unit)
            self.is_complete = done == total
            self.progress(done, total)


_tally: ContextVar[_Tally | None] = ContextVar("tally", default=None)


def _current() -> _Tally:
    return _tally.get() or _Tally(None)


@contextlib.contextmanager
def reporting(progress: Progress | None) -> Iterator[None]:
    """Counts all work in the block as one whole."""
    outer = _tally.set(_Tally(progress))
    try:
        yield
    finally:
        _tally.reset(outer)


def finish() -> None:
    """Says that all is done, where more work had been forecast."""
    tally = _current()
    if not tally.is_complete:
        tally.report(tally.done)


def step(work_of_one: float) -> Callable[[float, float], None]:
    """Begins a step. The function that it returns takes the step's items that are done, and their total."""
    tally = _current()
    start = tally.done
    tally.unit = tally.unit or work_of_one

    def count(done: float, total: float) -> None:
        tally.done = start + done * work_of_one
        tally.report(start + total * work_of_one)

    return count


def add(items: float, work_of_one: float = 1.0) -> None:
    """Counts a step that is over."""
    step(work_of_one)(items, items)


@contextlib.contextmanager
def correcting(correction: Correction) -> Iterator[None]:
    corrections = _current().corrections
    corrections.append(correction)
    try:
        yield
    finally:
        corrections.pop()


def expecting(work: float) -> contextlib.AbstractContextManager[None]:
    """Forecasts that the block takes at least this much work."""
    end = _current().done + work
    return correcting(lambda total: max(total, end))


def followed_by(work: float) -> contextlib.AbstractContextManager[None]:
    """Forecasts that this much work comes after the block."""
    return correcting(lambda total: total + work)


@contextlib.contextmanager
def in_parts(count: int) -> Iterator[Callable[[int], None]]:
    """Divides the block into this many alike parts, and yields a function to tell how many have been begun."""
    start, begun = _current().done, 1

    def begin(parts: int) -> None:
        nonlocal begun
        begun = max(begun, min(parts, count))

    with correcting(lambda total: start + (total - start) * count / begun):
        yield begin
