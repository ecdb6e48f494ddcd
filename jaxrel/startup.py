"""Sets JAX up as soon as anyone has imported it, and does not import it any sooner.

The command's help must not wait for JAX. But the first use of jaxrel would be too late to turn float64 on: it may lie
inside a `jit` that has begun in float32.
"""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType


def set_up_with_jax() -> None:
    if "jax" in sys.modules:
        importlib.import_module("jaxrel.runtime")
    elif not any(isinstance(finder, _JaxFinder) for finder in sys.meta_path):
        sys.meta_path.insert(0, _JaxFinder())


class _JaxFinder:
    """This finder leaves the search for JAX to the others, and has jaxrel's setup follow the import."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name != "jax":
            return None
        specs = (finder.find_spec(name, path, target) for finder in sys.meta_path if finder is not self)
        spec = next(filter(None, specs), None)
        if spec is None or spec.loader is None:
            return spec
        execute = spec.loader.exec_module

        def execute_and_set_up(module: ModuleType) -> None:
            execute(module)
            if module.__name__ == "jax":  # The loader of an archive serves all of its modules.
                importlib.import_module("jaxrel.runtime")

        spec.loader.exec_module = execute_and_set_up  # type: ignore[method-assign]
        return spec
