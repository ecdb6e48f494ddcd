"""The memory and the stack that OxiDD needs. Where it lacks either, it ends the process and raises nothing."""

import mmap
import os
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

T = TypeVar("T")

_STACK_SETTING = "OXIDD_STACK_SIZE"
_MIB = 2**20
_SHALLOW = 1000  # Variables for which any thread's stack will do.
_BYTES_A_NODE = 24  # With its share of the tables.
_starting = threading.Lock()


def _stack_size(bits: int) -> int:
    """Returns a size in bytes. OxiDD recurses once for each variable, which takes less than a kibibyte."""
    return (2 + bits // 1000) * _MIB


def new_manager(kind: Callable[[int, int, int], T], capacity: int, bits: int) -> T:
    """Returns a manager for `capacity` nodes over `bits` variables. Left to itself, it reserves 1 GiB of stack."""
    try:
        mmap.mmap(-1, _BYTES_A_NODE * capacity + _stack_size(bits) + 8 * _MIB).close()
    except OSError:
        raise MemoryError(f"there is no room for a decision diagram of {capacity:,} nodes") from None
    with _starting:
        is_ours = _STACK_SETTING not in os.environ
        os.environ.setdefault(_STACK_SETTING, str(_stack_size(bits)))
        try:
            return kind(capacity, min(capacity // 2, 2**21), 1)
        finally:
            if is_ours:
                del os.environ[_STACK_SETTING]


def with_stack_for(bits: int, use: Callable[[], T]) -> T:
    """Calls `use` on a stack that is deep enough for diagrams of so many variables."""
    if bits < _SHALLOW:
        return use()
    done: Future[T] = Future()

    def work() -> None:
        try:
            done.set_result(use())
        except BaseException as error:
            done.set_exception(error)

    with _starting:
        usual = threading.stack_size(8 * _MIB + _stack_size(bits))
        try:
            threading.Thread(target=work, daemon=True).start()
        except RuntimeError:
            raise MemoryError(f"there is no room for the stack of a diagram of {bits:,} variables") from None
        finally:
            threading.stack_size(usual)
    return done.result()
