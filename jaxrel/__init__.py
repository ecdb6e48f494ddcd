"""Reliability and availability of power equipment and plants: exact, simulated and differentiable."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from jaxrel.errors import ModelError
from jaxrel.version import VERSION

if TYPE_CHECKING:
    from jaxrel.analysis.compare import compare
    from jaxrel.analysis.cutsets import cutsets
    from jaxrel.analysis.importance import importance
    from jaxrel.analysis.optimize import optimize
    from jaxrel.analysis.reductions import equivalent_rates, merge_states, parallel_rates, series_rates
    from jaxrel.analysis.sensitivity import sensitivity
    from jaxrel.analysis.sweep import sweep
    from jaxrel.analysis.uncertainty import uncertainty
    from jaxrel.engines.running import run, simulate, solve
    from jaxrel.formats.lifetimes import fit
    from jaxrel.formats.model_file import load, save
    from jaxrel.markov.chain import MarkovChain
    from jaxrel.model.model import Model

__version__ = VERSION
__all__ = [
    "MarkovChain",
    "Model",
    "ModelError",
    "compare",
    "cutsets",
    "equivalent_rates",
    "fit",
    "importance",
    "load",
    "merge_states",
    "optimize",
    "parallel_rates",
    "run",
    "save",
    "sensitivity",
    "series_rates",
    "simulate",
    "solve",
    "sweep",
    "uncertainty",
]

# Loaded on first use, so that `jaxrel --help` does not wait for JAX.
_HOMES = {
    "MarkovChain": "markov.chain",
    "Model": "model.model",
    "compare": "analysis.compare",
    "cutsets": "analysis.cutsets",
    "equivalent_rates": "analysis.reductions",
    "fit": "formats.lifetimes",
    "importance": "analysis.importance",
    "load": "formats.model_file",
    "merge_states": "analysis.reductions",
    "optimize": "analysis.optimize",
    "parallel_rates": "analysis.reductions",
    "run": "analysis.engines",
    "save": "formats.model_file",
    "sensitivity": "analysis.sensitivity",
    "series_rates": "analysis.reductions",
    "simulate": "analysis.engines",
    "solve": "analysis.engines",
    "sweep": "analysis.sweep",
    "uncertainty": "analysis.uncertainty",
}


if "jax" in sys.modules:
    # At once, before the user's own arrays are made in float32 or start JAX on one core.
    importlib.import_module("jaxrel.runtime")


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxrel' has no attribute '{name}'")
    return getattr(importlib.import_module(f"jaxrel.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
