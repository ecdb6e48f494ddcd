"""Shows how far long work has come, on standard error."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from typing import NamedTuple

from jaxrel.cli.common.compile_time import CompileTime
from jaxrel.terminal import columns

_QUIET = 1.0  # Work that ends within this many seconds shows nothing.
_REDRAW = 0.25  # Seconds between two drawings of the bar.
_LOG_INTERVAL = 15.0  # Seconds between two lines of a log.
_FEWEST_CALLS = 5  # The time left is not judged from fewer calls, unless they cover a fiftieth of the work.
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
        self._first = now
        self._first_done = done
        self._latest = now
        self._calls = 1
        self._compilations: list[tuple[int, int, float]] = []  # The work done before and after each, and its seconds.

    def advance(self, now: _Clocks, done: int, total: int) -> None:
        if (seconds := now.compiling - self._latest.compiling) > 0:
            self._compilations.append((self.done, max(done, self.done + 1), seconds))
        self.done = done
        self.total = total
        self._latest = now
        self._calls += 1
        if (seen := done - self._first_done) > (0 if self._calls > _FEWEST_CALLS else total / 50):
            ahead = (total - done) / seen
            working = now.working - self._first.working
            self.end = _Clocks(now.working + ahead * working, now.compiling + ahead * self._recurring(seen))

    def _recurring(self, seen: int) -> float:
        """Returns the seconds of compiling that went evenly with the work so far, as in a sweep over a count."""
        if len(self._compilations) < min(seen, 2):
            return 0.0
        middle = self._first_done + seen / 2
        shares = [(min(max((middle - start) / (stop - start), 0), 1), each) for start, stop, each in self._compilations]
        first_half = sum(share * seconds for share, seconds in shares)
        return 2 * min(first_half, sum(seconds for _, seconds in shares) - first_half)


class Progress:
    """Call it with the work done and the total. Inside `shown`, a terminal gets one bar, and a log a few lines."""

    def __init__(self, command: str = "") -> None:
        self._command = command
        self._is_live = sys.stderr.isatty()
        self._is_silent = False
        self._started = time.monotonic()
        self._lock = threading.Lock()
        self._compiling = CompileTime()
        self._pass: _Pass | None = None
        self._passes = self._width = 0

    def __call__(self, done: int, total: int) -> None:
        now = self._clocks()
        with self._lock:
            if self._pass is None or done < self._pass.done:
                self._pass = _Pass(now, done, total)
                self._passes += 1
            else:
                self._pass.advance(now, done, total)

    def silence(self) -> None:
        self._is_silent = True

    def _clocks(self) -> _Clocks:
        now = time.monotonic()
        compiling = self._compiling.spent(now)
        return _Clocks(now - compiling, compiling)

    def status(self, task: str = "") -> tuple[float | None, str]:
        """Returns the share of the work that is done, if it can be counted, and the words that go with it."""
        now = self._clocks()
        words = [task] * bool(task)
        with self._lock:
            if (counted := self._pass) is None or counted.done >= counted.total:
                return None, ", ".join([*words, self._wait(now, None)])
            words += [f"pass {self._passes}"] * (self._passes > 1)
            percent = f"{100 * counted.done // counted.total} %"
            return counted.done / counted.total, ", ".join([percent, *words, self._wait(now, counted.end)])

    def line(self, task: str = "") -> str:
        """Returns the bar and its words. Until the work can be counted, the bar holds a marker that moves."""
        share, words = self.status(task)
        if share is not None:
            return f"[{'#' * int(_CELLS * share):.<{_CELLS}}] {words}"
        room = _CELLS - len(_MARKER)
        lead = " " * abs((int((time.monotonic() - self._started) / _REDRAW) + room) % (2 * room) - room)
        return f"[{lead + _MARKER:{_CELLS}}] {words}"

    def _wait(self, now: _Clocks, end: _Clocks | None) -> str:
        """Returns words for the time left. A measured pace gives 'about', and an estimate of compiling 'roughly'."""
        is_compiling = self._compiling.is_running
        to_compile = self._compiling.left(sum(now))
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
        """Shows the progress inside the `with` block, and wipes the bar at its end.

        A thread redraws the bar or writes the log, since a compilation makes no calls.
        """
        self._pass = None
        self._passes = 0
        self._compiling = CompileTime()
        is_over = threading.Event()

        def show() -> None:
            while not is_over.wait(_REDRAW if self._is_live else _LOG_INTERVAL) and not self._is_silent:
                if not self._is_live:
                    _write(f"progress: {self.status(task)[1]}\n")
                elif time.monotonic() - self._started >= _QUIET:
                    self._draw(self.line(task))

        drawer = threading.Thread(target=show, daemon=True)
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
        _write(f"{line:{self._width}}\r")
        self._width = len(line)


def _write(text: str) -> None:
    with contextlib.suppress(OSError):  # The terminal may be gone, and the work's files are still wanted.
        print(text, end="", file=sys.stderr, flush=True)
