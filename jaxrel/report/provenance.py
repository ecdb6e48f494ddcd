"""What is needed to repeat a run, and what its reader must be told."""

import platform

import jax
import numpy as np

from jaxrel.engines.devices import describe_devices
from jaxrel.model.model import Model
from jaxrel.report.content import Table
from jaxrel.report.views import view_of
from jaxrel.showing import Shown
from jaxrel.version import VERSION

FORMAT = 1  # The version of the JSON's format. Within one format, keys are only ever added.


def notes(result: Shown) -> list[str]:
    """Returns the model's warnings and the result's notes."""
    warnings = getattr(getattr(result, "model", None), "warnings", ())
    gathered = getattr(view_of(result), "notes", lambda _: ())(result)
    return list(dict.fromkeys([*warnings, *getattr(result, "notes", ()), *gathered]))


def identity(model: Model) -> dict[str, str]:
    return {"name": model.name, "hash": model.digest}


def _versions() -> dict[str, str]:
    return {"jaxrel": VERSION, "jax": jax.__version__, "numpy": np.__version__, "python": platform.python_version()}


def record(result: Shown) -> dict[str, object]:
    """Returns what is needed to repeat the run, as the JSON has it."""
    model = getattr(result, "model", None)
    return {
        "format": FORMAT,
        **({} if model is None else {"model": identity(model)}),
        "versions": _versions(),
        "device": getattr(result, "device", "") or describe_devices(),
        **{key: getattr(result, key) for key in ("seed", "stories", "interrupted") if hasattr(result, key)},
        "notes": notes(result),
    }


def table(result: Shown, command: str) -> Table:
    recorded = record(result)
    model = getattr(result, "model", None)
    rows = [["command", command], ["model's hash", "" if model is None else model.digest]]
    rows += [[f"hash of {name}", each.model.digest] for name, each in getattr(result, "results", {}).items()]
    rows += [[key, str(recorded[key])] for key in ("stories", "seed") if recorded.get("stories") and key in recorded]
    rows += [["interrupted", "yes" * bool(recorded.get("interrupted"))], ["device", str(recorded["device"])]]
    rows += [[f"{name} version", version] for name, version in _versions().items()]
    return Table("", ["item", "value"], [row for row in rows if row[1]])
