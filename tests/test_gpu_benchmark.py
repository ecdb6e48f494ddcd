"""The benchmark for a machine with a GPU runs here too, at a small size."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[1] / "scripts/benchmarks/gpu.py"


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which(os.environ.get("CC", "cc")), reason="there is no C compiler")
def test_every_check_holds_on_the_cpu():
    # Its processes share the suite's cache of compiled code.
    cache = {"JAX_COMPILATION_CACHE_DIR": os.environ["JAXREL_CACHE"]}
    line = [sys.executable, SCRIPT, "--device", "cpu", "--small"]
    done = subprocess.run(line, env=os.environ | cache, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    works = [row.split(" | ")[0].removeprefix("| ") for row in done.stdout.splitlines()[2:]]
    assert works == ["fleet", "fleet", "wind farm", "wind farm", "large chain", "gradient"]
    assert done.stdout.count("agrees with") == 7
