"""Imports run one way, and the command loads only what it uses."""

import ast
import subprocess
import sys
from pathlib import Path

import jaxrel

PACKAGE = Path(jaxrel.__file__).parent
BASE = ("version", "errors", "terminal", "writing", "showing", "startup", "runtime", "tally", "interrupts")
BASE += ("examples", "numerics")
LAYERS = (*BASE, "model", "results", "markov", "exact", "simulation", "engines", "analysis", "formats", "report", "cli")
# Within a layer, a folder uses only those before it.
FOLDERS = {
    "exact": ("bdd", "state_space", "solvers", "renewal", "measures", "importance"),
    "simulation": ("primitives", "features", "recorders", "derivatives", "driver"),
}


def _imported(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{file} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_run_one_way():
    against = []
    for file in PACKAGE.rglob("*.py"):
        layer = file.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if layer not in ("__init__", "__main__"):
            allowed = LAYERS[: LAYERS.index(layer) + 1]
            ours = [name for name in _imported(file) if name.startswith("jaxrel.")]
            against += [f"{file.relative_to(PACKAGE)}: {name}" for name in ours if name.split(".")[1] not in allowed]
    assert against == []


def test_folders_are_small_and_in_order():
    for folder in {file.parent for file in PACKAGE.rglob("*.py")}:
        assert len(list(folder.glob("[a-z]*.py"))) <= 16, folder
    for layer, order in FOLDERS.items():
        for rank, folder in enumerate(order):
            later = tuple(f"jaxrel.{layer}.{other}" for other in order[rank + 1 :])
            for file in (PACKAGE / layer / folder).glob("*.py"):
                assert not [name for name in _imported(file) if name.startswith(later)], file


def _packages_loaded(*runs):
    program = f"import sys; from jaxrel.cli import main; assert not any(map(main, {runs!r})); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    return set(done.stdout.splitlines()[-1].split())


def test_help_does_not_load_jax():
    from jaxrel.cli import COMMANDS

    loaded = _packages_loaded(["--help"], ["--version"], ["example"], *([name, "--help"] for name in COMMANDS))
    assert "typer" in loaded
    assert not loaded & {"jax", "numpy"}


def test_a_plain_run_loads_no_heavy_extras():
    loaded = _packages_loaded(["run", "fc-mcr", "--measure", "steady.unavailability"])
    assert "jax" in loaded
    assert not loaded & {"matplotlib", "pandas", "scipy", "openpyxl", "optax"}
