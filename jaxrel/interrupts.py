"""Ctrl-C: heard while a device works, held back while totals change, and followed by little further work."""

import _thread
import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Generic, TypeVar

import jax

Value = TypeVar("Value")

_SECONDS_BETWEEN_LOOKS = 0.1


class Interrupted(KeyboardInterrupt, Generic[Value]):
    """This is Ctrl-C, with the work that had been finished by then."""

    def __init__(self, so_far: Value) -> None:
        super().__init__()
        self.so_far = so_far


def when_ready(arrays: Value) -> Value:
    """Waits for the arrays. JAX hears Ctrl-C while it compiles, but not while it waits, so a thread does that."""
    # Tracers have no such method.
    if all(leaf.is_ready() for leaf in jax.tree.leaves(arrays) if hasattr(leaf, "is_ready")):
        return arrays
    is_ready = threading.Event()

    def wait() -> None:
        with contextlib.suppress(Exception):  # Whoever reads the arrays gets the error.
            jax.block_until_ready(arrays)
        is_ready.set()

    threading.Thread(target=wait).start()
    while not is_ready.wait(_SECONDS_BETWEEN_LOOKS):
        pass
    return arrays


def _can_hear() -> bool:
    return threading.current_thread() is threading.main_thread() and callable(signal.getsignal(signal.SIGINT))


@contextlib.contextmanager
def noting(pressed: threading.Event) -> Iterator[None]:
    """Makes a first Ctrl-C set the event in place of raising. A second one raises."""
    if not _can_hear():
        yield
        return

    def note(*_: object) -> None:
        if pressed.is_set():
            raise KeyboardInterrupt
        pressed.set()

    usual = signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)


@contextlib.contextmanager
def after(seconds: float) -> Iterator[None]:
    """Interrupts the block, as Ctrl-C would, if it takes longer than this."""
    if not _can_hear():
        yield
        return
    timer = threading.Timer(seconds, _thread.interrupt_main)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()
