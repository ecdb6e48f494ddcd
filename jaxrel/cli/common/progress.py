"""Shows how far long work has come, on standard error."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from typing import NamedTuple

from jaxrel.cli.common.compile_time import CompileTime
from jaxrel.terminal import columns

_QUIET, _REDRAW, _LOG_INTERVAL = 1.0, 0.25, 15.0  # Seconds. Work that ends within the first shows nothing.
_FEWEST_CALLS = 5  # The time left is not judged from fewer, unless they cover a fiftieth of the work.
_CELLS, _MARKER = 20, "<=>"


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:,.1f} h"


class _Clocks(NamedTuple):
    """Seconds that add up to the monotonic time. Compiling is kept apart, as it is no guide to the pace of work."""

    working: float
    compiling: float


class _Pass:
    """One count from 0 to its total, and when it should end."""

    def __init__(self, now: _Clocks, done: int, total: int) -> None:
        self.done, self.total = done, total
        self.end: _Clocks | None = None
        self._first, self._first_done, self._latest = now, done, now
        self._calls, self._calls_that_compiled = 1, 0

    def advance(self, now: _Clocks, done: int, total: int) -> None:
        self._calls_that_compiled += now.compiling > self._latest.compiling
        if (seen := done - self._first_done) > (0 if self._calls >= _FEWEST_CALLS else total / 50):
            # Compiling goes on only if each piece of work took some, as in a sweep over a count.
            ahead, recurs = (total - done) / seen, self._calls_that_compiled >= seen
            working, compiling = (late + ahead * (late - early) for early, late in zip(self._first, now, strict=True))
            self.end = _Clocks(working, compiling if recurs else now.compiling)
        self.done, self.total, self._latest, self._calls = done, total, now, self._calls + 1


class Progress:
    """Call it with the work done and the total. A log gets a few lines, and a terminal one bar, inside `shown`."""

    def __init__(self, command: str = "") -> None:
        self._command, self._is_live = command, sys.stderr.isatty()
        self._started = self._last_logged = time.monotonic()
        self._lock = threading.Lock()
        self._compiling = CompileTime()
        self._pass: _Pass | None = None
        self._passes = self._width = 0

    def __call__(self, done: int, total: int) -> None:
        now = self._clocks()
        with self._lock:
            if self._pass is None or done < self._pass.done:
                self._pass, self._passes = _Pass(now, done, total), self._passes + 1
            else:
                self._pass.advance(now, done, total)
            if done >= total:
                self._pass = None
            elif not self._is_live and self._pass.end and sum(now) - self._last_logged >= _LOG_INTERVAL:
                self._last_logged = sum(now)
                share, left = 100 * done // total, _duration(sum(self._pass.end) - sum(now))
                print(f"{done:,} of {total:,} ({share} %), about {left} left", file=sys.stderr, flush=True)

    def _clocks(self) -> _Clocks:
        now = time.monotonic()
        compiling = self._compiling.spent(now)
        return _Clocks(now - compiling, compiling)

    def line(self, task: str = "") -> str:
        """Until the work can be counted, a marker moves."""
        now, words = self._clocks(), [task] * bool(task)
        with self._lock:
            if (counted := self._pass) is None:
                room = _CELLS - len(_MARKER)
                lead = " " * abs((int((sum(now) - self._started) / _REDRAW) + room) % (2 * room) - room)
                return f"[{lead + _MARKER:{_CELLS}}] {', '.join([*words, self._wait(now, None)])}"
            bar, share = "#" * (_CELLS * counted.done // counted.total), 100 * counted.done // counted.total
            words += [f"pass {self._passes}"] * (self._passes > 1)
            return f"[{bar:.<{_CELLS}}] {', '.join([f'{share} %', *words, self._wait(now, counted.end)])}"

    def _wait(self, now: _Clocks, end: _Clocks | None) -> str:
        """'About' is from a measured pace, and 'roughly' has an estimate of compiling in it."""
        is_compiling, to_compile = self._compiling.is_running, self._compiling.left(sum(now))
        if end is not None:
            to_compile = max(to_compile, end.compiling - now.compiling)
            if (left := end.working - now.working + to_compile) > -1:
                how = "roughly" if to_compile > 1 else "about"
                return f"{'compiling, ' * is_compiling}{how} {_duration(left)} left"
        if is_compiling and to_compile:
            return f"compiling for roughly {_duration(to_compile)} more"
        return f"{'compiling' if is_compiling else 'working'}, {sum(now) - self._started:.0f} s so far"

    @contextlib.contextmanager
    def shown(self, task: str = "") -> Iterator[None]:
        """A thread redraws the bar, since a compilation calls no one. It is wiped at the end."""
        self._pass, self._passes, self._compiling = None, 0, CompileTime()
        if not self._is_live:
            with self._compiling.watching(None):
                yield
            return
        is_over = threading.Event()

        def redraw() -> None:
            while not is_over.wait(_REDRAW):
                if time.monotonic() - self._started >= _QUIET:
                    self._draw(self.line(task))

        drawer = threading.Thread(target=redraw, daemon=True)
        drawer.start()
        try:
            with self._compiling.watching(self._command and f"{self._command}\n{task}"):
                yield
        finally:
            is_over.set()
            drawer.join()
            if self._width:
                self._draw("")

    def _draw(self, line: str) -> None:
        # A line that wraps could not be redrawn.
        line = line[: columns(sys.stderr) - 1]
        with contextlib.suppress(OSError):  # The terminal may be gone, and the work's files are still wanted.
            print(f"{line:{self._width}}\r", end="", file=sys.stderr, flush=True)
        self._width = len(line)
