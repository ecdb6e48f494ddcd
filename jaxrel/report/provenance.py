"""What is needed to repeat a run, and what its reader must be told."""

import platform
from typing import Any

import jax
import numpy as np

from jaxrel.engines.devices import describe_devices
from jaxrel.report.content import Table
from jaxrel.report.views import view_of
from jaxrel.version import VERSION

FORMAT = 1  # Of the JSON. Within one format, keys are only ever added.


def notes(result: Any) -> list[str]:
    """The model's warnings and the result's notes."""
    warnings = getattr(getattr(result, "model", None), "warnings", ())
    gathered = getattr(view_of(result), "notes", lambda _: ())(result)
    return list(dict.fromkeys([*warnings, *getattr(result, "notes", ()), *gathered]))


def identity(model: Any) -> dict[str, str]:
    return {"name": model.name, "hash": model.digest}


def record(result: Any) -> dict[str, Any]:
    model = getattr(result, "model", None)
    versions = {"jaxrel": VERSION, "jax": jax.__version__, "numpy": np.__version__, "python": platform.python_version()}
    return {
        "format": FORMAT,
        **({} if model is None else {"model": identity(model)}),
        "versions": versions,
        "device": getattr(result, "device", "") or describe_devices(),
        **{key: getattr(result, key) for key in ("seed", "stories", "interrupted") if hasattr(result, key)},
        "notes": notes(result),
    }


def table(result: Any, command: str) -> Table:
    recorded = record(result)
    rows = [["command", command], ["model's hash", recorded.get("model", {}).get("hash")]]
    rows += [[f"hash of {name}", each.model.digest] for name, each in getattr(result, "results", {}).items()]
    rows += [[key, str(recorded[key])] for key in ("stories", "seed") if recorded.get("stories") and key in recorded]
    rows += [["interrupted", "yes" * bool(recorded.get("interrupted"))], ["device", recorded["device"]]]
    rows += [[f"{name} version", version] for name, version in recorded["versions"].items()]
    return Table("", ["item", "value"], [row for row in rows if row[1]])
