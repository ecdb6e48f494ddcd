"""Shows how far a long run has come, on standard error."""

import sys
import time


class Progress:
    """Call it with the work done and the total. On a terminal it redraws one line; in a log it adds few."""

    def __init__(self) -> None:
        self._is_live = sys.stderr.isatty()
        self._interval = 0.5 if self._is_live else 15.0
        self._last_shown = time.monotonic()
        self._first: tuple[float, int] | None = None
        self._width = 0

    def __call__(self, done: int, total: int) -> None:
        now = time.monotonic()
        # The pace is taken from the first call on, which leaves compilation out of it.
        if self._first is None or done <= self._first[1]:
            self._first = now, done
        elif done >= total:
            self._first = None
            self.clear()
        elif now - self._last_shown >= self._interval:
            self._last_shown = now
            left = (now - self._first[0]) * (total - done) / (done - self._first[1])
            wait = f"{left:.0f} s" if left < 120 else f"{left / 60:,.0f} min"
            self._show(f"{done:,} of {total:,} ({100 * done // total} %), about {wait} left")

    def _show(self, line: str) -> None:
        if self._is_live:
            self._width = max(self._width, len(line))
        print(f"\r{line:{self._width}}" if self._is_live else f"{line}\n", end="", file=sys.stderr, flush=True)

    def clear(self) -> None:
        if self._width:
            print(f"\r{'':{self._width}}\r", end="", file=sys.stderr, flush=True)
            self._width = 0
