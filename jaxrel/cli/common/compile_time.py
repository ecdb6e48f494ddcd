"""Times JAX's compiling, and estimates how much of it is still to come."""

import contextlib
import hashlib
import threading
import time
from collections.abc import Iterator
from pathlib import Path

_ANY_STAGE = "/jax/core/compile/"  # JAX's events for tracing, lowering and compiling all begin so.
_LOWERING, _XLA = f"{_ANY_STAGE}jaxpr_to_mlir_module_duration", f"{_ANY_STAGE}backend_compile_duration"
_NOT_CACHED = "/jax/compilation_cache/cache_misses"

# The ratios are XLA's time over the time of lowering, which stands for both the program's size and the machine's speed.
# Each is good to a factor of about 1.5. The simulation's kernel is the one program that is fully optimised.
KERNEL = "jit(on_device)"
_RATIO_OF_KERNEL = 35
_RATIO = 5


class CompileTime:
    """Follows JAX's compilations, to estimate how long they will still take.

    JAX does not say how far a compilation has come, or which will follow. So there are two estimates, and the longer
    counts. One is for the present program, from its size. The other is for all programs, from the last time that this
    work compiled.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._depth = 0  # Tracing nests.
        self._since = self._finished = self._lowering = self._program_end = self._last_time = 0.0
        self._is_new = False  # Whether a program was missing from the cache. If none is, the last time says nothing.

    @property
    def is_running(self) -> bool:
        return self._depth > 0

    def spent(self, now: float) -> float:
        with self._lock:
            return self._finished + (now - self._since if self._depth else 0.0)

    def left(self, now: float) -> float:
        """Returns the seconds of compiling that are still to come, or 0 if there is nothing to judge by."""
        return max(self._program_end - now, self._last_time - self.spent(now) if self._is_new else 0.0, 0.0)

    @contextlib.contextmanager
    def watching(self, work: str | None) -> Iterator[None]:
        """Times the compilations inside the `with` block.

        Their total is remembered under the name `work`, if there is one.
        """
        from jax import monitoring

        record = _record_of(work) if work else None
        with contextlib.suppress(OSError, ValueError):
            self._last_time = int(record.read_text()) / 1000 if record else 0.0
        monitoring.register_scalar_listener(self._begin)
        monitoring.register_event_duration_secs_listener(self._end)
        monitoring.register_event_listener(self._note)
        try:
            yield
        finally:
            monitoring.unregister_scalar_listener(self._begin)
            monitoring.unregister_event_duration_listener(self._end)
            monitoring.unregister_event_listener(self._note)
        if record and self._is_new:
            with contextlib.suppress(OSError):
                record.write_text(str(round(1000 * self._finished)))

    def _begin(self, event: str, value: float, **about: str | int) -> None:
        if not event.startswith(_ANY_STAGE):
            return
        with self._lock:
            now = time.monotonic()
            self._since = self._since if self._depth else now
            self._depth += 1
            if event == _XLA:
                ratio = _RATIO_OF_KERNEL if about.get("fun_name") == KERNEL else _RATIO
                self._program_end = now + ratio * self._lowering

    def _end(self, event: str, duration_secs: float, **about: str | int) -> None:
        if not (event.startswith(_ANY_STAGE) and self._depth):
            return
        with self._lock:
            self._depth -= 1
            self._finished += 0.0 if self._depth else time.monotonic() - self._since
            self._lowering = duration_secs if event == _LOWERING else 0.0
            self._program_end = 0.0

    def _note(self, event: str, **about: str | int) -> None:
        self._is_new |= event == _NOT_CACHED


def _record_of(work: str) -> Path | None:
    """Returns the file beside the compiled code that holds this work's last time of compiling, in milliseconds."""
    import jax

    folder = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    name = hashlib.sha256(work.encode(errors="backslashreplace")).hexdigest()[:32]
    return Path(folder) / f"{name}.ms" if folder else None
