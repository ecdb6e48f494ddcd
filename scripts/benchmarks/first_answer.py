"""The time to a first answer: whole commands with an empty cache of compiled code, against `import jax`.

These are CPU seconds, since XLA compiles on all cores. Needs a Unix.
"""

import os
import resource
import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from functools import partial

from measuring import CASES, Row, by_turns

# As the table shows them, with the most that each may take in multiples of `import jax`.
COMMANDS = {
    "run standby.yaml": 4,
    "sensitivity fc-mcr --measure steady.unavailability": 4,
    "run ageing.yaml --method exact": 6,
    "run combined-cycle --out report.html": 9,
    "run simulated/fleet.yaml --stories 2000": 7,
    "run plants/wind-farm.yaml --stories 64": 20,
    "run plants/gas-plant.yaml --stories 64": 20,
}


def from_cold(*arguments: str) -> tuple[str, float]:
    """Returns what Python prints with these arguments, and its CPU seconds."""

    def spent() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"JAXREL_CACHE": folder, "JAX_COMPILATION_CACHE_DIR": folder}
        start = spent()
        run = subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True)
    if run.returncode:
        sys.exit(run.stderr)
    return run.stdout, spent() - start


def first_answer(_: Namespace) -> Iterator[Row]:
    for command, most in COMMANDS.items():
        words = [str(CASES / word) if word.endswith(".yaml") else word for word in command.split()]
        works = partial(from_cold, "-m", "jaxrel", *words), partial(from_cold, "-c", "import jax")
        (_, ours), (_, bare) = by_turns(*works)
        yield Row(f"A first `{command}`", f"{ours:.1f} CPU s", f"`import jax`: {bare:.2f}", ours / bare, at_most=most)
