"""Reliability and availability of power equipment and plants: exact, simulated and differentiable."""

import importlib

import lazy_loader

from jaxrel.showing import Shown
from jaxrel.startup import set_up_with_jax
from jaxrel.version import VERSION

__version__ = VERSION
# On first use, so that `jaxrel --help` does not wait for JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
Shown.report = lambda: importlib.import_module("jaxrel.report")
set_up_with_jax()
