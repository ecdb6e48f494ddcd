"""Fixtures that all tests may use."""

import importlib.metadata
import json
import os
import shlex
import shutil
import tempfile
from pathlib import Path
from typing import NamedTuple

import pytest

from jaxrel.cli import main
from jaxrel.cli.common import progress


def pytest_configure(config):
    # One cache of compiled code for the whole run, and never the user's own. Workers inherit the variable.
    if not hasattr(config, "workerinput"):
        folder = os.environ["JAXREL_CACHE"] = tempfile.mkdtemp(prefix="jaxrel-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
        # Compiling is most of the suite's time. These are the options that small exact solves use in any case.
        flags = ["--xla_backend_optimization_level=1", os.environ.get("XLA_FLAGS", "")]
        flags += (
            ["--xla_cpu_use_fusion_emitters=false"] if importlib.metadata.version("jax").startswith("0.10.") else []
        )
        os.environ["XLA_FLAGS"] = " ".join(flags).strip()
    from jaxrel.runtime import cache_compiled_code

    cache_compiled_code()


def pytest_collection_modifyitems(config, items):
    if "JAXREL_THOROUGH" not in os.environ or config.option.markexpr:
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("thorough")])
        items[:] = [item for item in items if not item.get_closest_marker("thorough")]


@pytest.fixture(autouse=True)
def room_for_programs():
    """Many tests compile programs of their own, which the product's own count would miss."""
    from jaxrel.numerics import memory_maps

    memory_maps.make_room()


@pytest.fixture(scope="session")
def reference_data():
    """The folder of published data that the repository does not hold."""
    if not (folder := os.environ.get("JAXREL_REFERENCE_DATA")):
        pytest.skip("JAXREL_REFERENCE_DATA is not set")
    assert Path(folder).is_dir(), f"JAXREL_REFERENCE_DATA names no folder: {folder}"
    return Path(folder).resolve()


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=lambda word: pytest.fail(f"{word} is not strict JSON"))


@pytest.fixture
def command(capsys, monkeypatch):
    """Runs the command in this process: `command("run pumps --json", "--out", path)`. The first text is split."""
    monkeypatch.setattr(progress, "_LOG_INTERVAL", 3600.0)  # What a log holds must not depend on the machine's speed.

    def invoke(line, *more):
        capsys.readouterr()
        status = main([*shlex.split(line), *map(str, more)])
        return Outcome(status, *capsys.readouterr())

    return invoke
