"""Shows how far long work has come, on standard error."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

from jaxrel.terminal import columns

_QUIET, _REDRAW, _LOG_INTERVAL = 1.0, 0.25, 15.0  # Seconds. Work that ends within the first shows nothing.
_FEWEST_CALLS = 5  # The time left is not judged from fewer, unless they cover a fiftieth of the work.
_CELLS, _MARKER = 20, "<=>"
_COMPILING = "/jax/core/compile/"  # JAX's events for tracing, lowering and compiling all begin so.


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:,.1f} h"


class Progress:
    """Call it with the work done and the total. A log gets a few lines, and a terminal one bar, inside `shown`."""

    def __init__(self) -> None:
        self._is_live = sys.stderr.isatty()
        self._started = self._last_logged = time.monotonic()
        self._lock = threading.Lock()
        self._first: tuple[float, int] | None = None  # The working time and the count of this pass's first call.
        self._counts: tuple[int, int] | None = None
        self._end: float | None = None  # When this pass should end.
        self._passes = self._calls = self._compilations = self._width = 0
        self._compiling_since = self._time_compiling = 0.0

    def __call__(self, done: int, total: int) -> None:
        now = time.monotonic()
        worked = now - self._time_compiling  # The pace leaves out compiling, which will not be repeated.
        with self._lock:
            if self._first is None or (self._counts and done < self._counts[0]):
                self._first, self._end, self._passes, self._calls = (worked, done), None, self._passes + 1, 0
            elif done - self._first[1] > (0 if self._calls >= _FEWEST_CALLS else total / 50):
                self._end = now + (worked - self._first[0]) * (total - done) / (done - self._first[1])
            self._counts, self._calls = (done, total), self._calls + 1
            if done >= total:
                self._first = self._counts = self._end = None
            elif not self._is_live and self._end is not None and now - self._last_logged >= _LOG_INTERVAL:
                self._last_logged = now
                share, left = 100 * done // total, _duration(self._end - now)
                print(f"{done:,} of {total:,} ({share} %), about {left} left", file=sys.stderr, flush=True)

    def line(self, task: str = "") -> str:
        """Until the work can be counted, as while it compiles, a marker moves and the time so far is given."""
        now = time.monotonic()
        with self._lock:
            counts, end, passes = self._counts, self._end, self._passes
        doing = [task, f"pass {passes}" if counts and passes > 1 else "", "compiling" if self._compilations else ""]
        is_foreseen = end is not None and end > now - 1
        wait = f"about {_duration(end - now)} left" if end and is_foreseen else f"{now - self._started:.0f} s so far"
        if counts is None:
            room = _CELLS - len(_MARKER)
            lead = " " * abs((int((now - self._started) / _REDRAW) + room) % (2 * room) - room)
            return f"[{lead + _MARKER:{_CELLS}}] {', '.join(filter(None, doing)) or 'working'}, {wait}"
        done, total = counts
        bar = "#" * (_CELLS * done // total)
        return f"[{bar:.<{_CELLS}}] {', '.join(filter(None, [f'{100 * done // total} %', *doing, wait]))}"

    @contextlib.contextmanager
    def shown(self, task: str = "") -> Iterator[None]:
        """A thread redraws the bar, since a compilation calls no one. It is wiped at the end."""
        self._first, self._counts, self._end, self._passes = None, None, None, 0
        if not self._is_live:
            with self._counting_compilations():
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
            with self._counting_compilations():
                yield
        finally:
            is_over.set()
            drawer.join()
            if self._width:
                self._draw("")

    @contextlib.contextmanager
    def _counting_compilations(self) -> Iterator[None]:
        from jax import monitoring

        def begin(event: str, *_: object, **__: object) -> None:
            if event.startswith(_COMPILING):
                with self._lock:
                    self._compiling_since = self._compiling_since if self._compilations else time.monotonic()
                    self._compilations += 1

        def end(event: str, *_: object, **__: object) -> None:
            if event.startswith(_COMPILING) and self._compilations:
                with self._lock:
                    self._compilations -= 1
                    self._time_compiling += 0.0 if self._compilations else time.monotonic() - self._compiling_since

        monitoring.register_scalar_listener(begin)
        monitoring.register_event_duration_secs_listener(end)
        try:
            yield
        finally:
            monitoring.unregister_scalar_listener(begin)
            monitoring.unregister_event_duration_listener(end)

    def _draw(self, line: str) -> None:
        # A line that wraps could not be redrawn.
        line = line[: columns(sys.stderr) - 1]
        with contextlib.suppress(OSError):  # The terminal may be gone, and the work's files are still wanted.
            print(f"{line:{self._width}}\r", end="", file=sys.stderr, flush=True)
        self._width = len(line)
