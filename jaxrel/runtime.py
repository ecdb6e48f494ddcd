"""Sets JAX up: float64 and one CPU device a core on first import, the devices to use, and its cache."""

import contextlib
import glob
import os
import re
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import jax
from jax.extend import core

from jaxrel.errors import ModelError

Progress = Callable[[int, int], None]  # Takes the work done, and the total.
Devices = tuple[jax.Device, ...]  # type: ignore[name-defined]

_UNREADABLE_ENTRY = "Error reading persistent compilation cache entry for '([^']+)'"


@dataclass
class _Choice:
    devices: Devices  # For stories, and the first for large exact solves.
    for_the_rest: Devices  # The first does all other work.
    is_used: bool = False  # Whether `devices` were given any work.


_choice: ContextVar[_Choice | None] = ContextVar("devices", default=None)


def cores() -> int:
    """Returns the number of cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def is_accelerator(devices: Devices) -> bool:
    return devices[0].platform != "cpu"


def _preferred_devices() -> Devices:
    """Returns the devices of the kind that JAX would use. `jax.default_backend` ignores `jax.default_device`."""
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    return tuple(jax.local_devices(backend=getattr(default, "platform", default)))


def _current_choice() -> _Choice:
    """Returns the devices in use. If none is named, small work stays on the CPU, where launches cost nothing."""
    if choice := _choice.get():
        return choice
    devices = _preferred_devices()
    if is_accelerator(devices):
        with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out.
            return _Choice(devices, tuple(jax.local_devices(backend="cpu")))
    return _Choice(devices, devices)


def default_devices() -> Devices:
    """Returns those that stories are spread over, and notes that they are in use."""
    choice = _current_choice()
    choice.is_used = True
    return choice.devices


def devices_used() -> Devices:
    """Returns those that have done the main work inside `on_devices`."""
    choice = _current_choice()
    return choice.devices if choice.is_used else choice.for_the_rest


@contextlib.contextmanager
def on_devices(named: Devices = ()) -> Iterator[None]:
    """Spreads the block's stories over the named devices, and runs all else on the first.

    If none is named, stories and large exact solves go to those that JAX prefers, and all else to the CPU.
    """
    choice = _Choice(named, named) if named else replace(_current_choice(), is_used=False)
    outer = _choice.set(choice)
    try:
        with jax.default_device(named[0]) if named else for_solve(lambda: False):
            yield
    finally:
        _choice.reset(outer)


def for_solve(is_large: Callable[[], bool]) -> contextlib.AbstractContextManager[object]:
    """Runs the block on the device that suits an exact solve. Its size is asked for only if there is a choice."""
    choice = _current_choice()
    if choice.devices == choice.for_the_rest:
        return contextlib.nullcontext()  # A default device is part of what JAX compiles for, so none is set idly.
    return jax.default_device((default_devices() if is_large() else choice.for_the_rest)[0])


def is_on_cpu() -> bool:
    """Returns whether JAX would now run a program on the CPU."""
    return not is_accelerator(_preferred_devices())


def is_transforming() -> bool:
    """Returns whether the caller runs under `jit`, `grad`, `vmap` or the like."""
    inside = core.get_opaque_trace_state()
    with jax.core.eval_context():
        return inside != core.get_opaque_trace_state()


def require_float64() -> None:
    if not jax.config.read("jax_enable_x64"):
        message = "jaxrel needs float64, which was turned off. Call jax.config.update('jax_enable_x64', True) first."
        raise ModelError(message)


def cache_compiled_code() -> None:
    """Keeps compiled programs between runs, in the user's own cache folder."""
    if not jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        try:
            home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
            folder = Path(os.environ.get("JAXREL_CACHE") or Path(home) / "jaxrel")
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return  # With no home to write to, runs are slower but right.
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@contextlib.contextmanager
def mending_cache() -> Iterator[None]:
    """Removes an entry that JAX cannot read, such as one cut short by a kill, so that JAX writes it anew.

    JAX itself only warns, and never replaces a file that exists. The warning is the only sign that it gives.
    """
    show = warnings.showwarning

    def mend_or_show(message: Warning | str, *where: Any, **more: Any) -> None:
        unreadable = re.match(_UNREADABLE_ENTRY, str(message))
        if not (unreadable and _remove_damaged_entries(unreadable[1])):
            show(message, *where, **more)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _UNREADABLE_ENTRY)
        warnings.showwarning = mend_or_show
        yield


def _remove_damaged_entries(program: str) -> bool:
    """Programs share names. If no entry of this name is plainly damaged, all go."""
    folder = Path(jax.config.jax_compilation_cache_dir)  # type: ignore[attr-defined]
    try:
        entries = list(folder.glob(f"{glob.escape(program)}-*-cache"))
        for entry in [entry for entry in entries if not _is_whole(entry)] or entries:
            entry.unlink(missing_ok=True)
    except OSError:
        return False
    return bool(entries)


def _is_whole(entry: Path) -> bool:
    try:
        return bool(zlib.decompress(entry.read_bytes()))
    except (zlib.error, OSError):
        return False


if not jax.config.read("jax_enable_x64") and is_transforming():
    warnings.warn(
        "jaxrel was first imported inside a JAX transformation, which has begun in float32. Import it before",
        stacklevel=1,
    )

# Not scoped to our own calls: `jax.enable_x64` inside a function breaks under an outer `grad` or `jit`.
jax.config.update("jax_enable_x64", True)

_chosen = jax.config.jax_num_cpu_devices >= 0  # type: ignore[attr-defined]
if not _chosen and "xla_force_host_platform_device_count" not in os.environ.get("XLA_FLAGS", ""):
    # Too late once the user's code has started the backend; a simulation then says that it has one core.
    with contextlib.suppress(RuntimeError):
        jax.config.update("jax_num_cpu_devices", cores())
