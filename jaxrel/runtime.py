"""Sets JAX up on first import: float64, and one CPU device a core."""

import contextlib
import os
from pathlib import Path
from typing import Any

import jax

from jaxrel.errors import ModelError


def cores() -> int:
    """The cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def require_float64() -> None:
    if not jax.config.read("jax_enable_x64"):
        raise ModelError(
            "jaxrel needs float64, which was turned off. Call jax.config.update('jax_enable_x64', True) first."
        )


def known_options(wanted: dict[str, Any]) -> dict[str, Any]:
    """Those of these compiler options that this version of JAX takes."""
    found = {}
    for key, value in wanted.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: 0).lower().compile({key: value})
            found[key] = value
    return found


def cache_compiled_code() -> None:
    """Keep compiled programs between runs, in the user's own cache folder."""
    if not jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        try:
            home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
            folder = Path(os.environ.get("JAXREL_CACHE") or Path(home) / "jaxrel")
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return  # With no home to write to, runs are slower but right.
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


# Not scoped to our own calls: `jax.enable_x64` inside a function breaks under an outer `grad` or `jit`.
jax.config.update("jax_enable_x64", True)

_chosen = jax.config.jax_num_cpu_devices >= 0  # type: ignore[attr-defined]
if not _chosen and "xla_force_host_platform_device_count" not in os.environ.get("XLA_FLAGS", ""):
    # Too late once the user's code has started the backend; a simulation then says that it has one core.
    with contextlib.suppress(RuntimeError):
        jax.config.update("jax_num_cpu_devices", cores())
