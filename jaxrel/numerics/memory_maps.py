"""Compiled code takes memory maps, of which Linux allows a process some 65,000. Past that, XLA can compile no more.

A program takes up to a few thousand, so a process that goes through many structures must let the old ones go.
"""

import contextlib
import gc
import time
from pathlib import Path

import jax

_MAPS, _LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_MOST_IN_USE = 0.6  # Of the limit.
_SECONDS_BETWEEN_COUNTS = 2.0  # Counting takes milliseconds, and compiling the rest would take far longer than this.

_counted_at = -_SECONDS_BETWEEN_COUNTS


def in_use() -> int:
    return _MAPS.read_bytes().count(b"\n")


def make_room() -> None:
    """Makes JAX forget its programs if the limit is near. Each is compiled or loaded again when it is next used."""
    global _counted_at
    if time.monotonic() < _counted_at + _SECONDS_BETWEEN_COUNTS:
        return
    _counted_at = time.monotonic()
    with contextlib.suppress(OSError):  # Other systems have neither the files nor the limit.
        if in_use() > _MOST_IN_USE * int(_LIMIT.read_text()):
            jax.clear_caches()
            gc.collect()
