"""What is needed to repeat a run, and what its reader must be told."""

import platform
from typing import Any

import jax
import numpy as np

from jaxrel.version import VERSION


def notes(result: Any) -> list[str]:
    """The model's warnings and the result's notes."""
    warnings = getattr(getattr(result, "model", None), "warnings", ())
    return list(dict.fromkeys([*warnings, *getattr(result, "notes", ())]))


def record(result: Any) -> dict[str, Any]:
    model = getattr(result, "model", None)
    versions = {"jaxrel": VERSION, "jax": jax.__version__, "numpy": np.__version__, "python": platform.python_version()}
    return {
        **({} if model is None else {"model": {"name": model.name, "hash": model.digest}}),
        "versions": versions,
        "device": getattr(result, "device", "") or jax.default_backend(),
        **{key: getattr(result, key) for key in ("seed", "stories", "interrupted") if hasattr(result, key)},
        "notes": notes(result),
    }
