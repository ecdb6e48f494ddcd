"""The exact engine's rows: derivatives, and the time to a second answer."""

import os
import sys
import tempfile
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any

import jax
from measuring import CASES, Row, by_turns, output, timed
from plant_in_repyability import peer

import jaxrel

_CALLS = 500


def derivatives(options: Namespace) -> Iterator[Row]:
    plant = jaxrel.load(CASES / "benchmark.yaml")

    def measure(model: jaxrel.Model) -> Any:
        return jaxrel.solve(model).steady.availability

    def repeated(function: Callable[..., Any]) -> Callable[[], tuple[Any, float]]:
        compiled = jax.jit(function)
        compiled(plant)
        return lambda: (
            None,
            timed(lambda: [jax.block_until_ready(compiled(plant)) for _ in range(_CALLS)])[1] / _CALLS,
        )

    with peer(options.peer, "sensitivity", 1) as differentiate:
        differentiate(0)
        times = by_turns(repeated(measure), repeated(jax.grad(measure)), lambda: differentiate(0))
    value, gradient, theirs = (seconds for _, seconds in times)
    work, ours = "All derivatives of `benchmark.yaml`, compiled", f"{gradient * 1e6:.0f} µs"
    yield Row(work, ours, f"One evaluation: {value * 1e6:.0f} µs", gradient / value, at_most=4)
    yield Row("The same", ours, f"RePyability: {theirs * 1e3:.0f} ms", theirs / gradient, at_least=20)


def start_up(_: Namespace) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:

        def python(*arguments: str) -> tuple[Any, float]:
            return timed(lambda: output(sys.executable, *arguments, env=os.environ | {"JAXREL_CACHE": folder}))

        _, first = python(*(run := ("-m", "jaxrel", "run", "fc-mcr")))
        (_, second), (_, bare) = by_turns(lambda: python(*run), lambda: python("-c", "import jax"))
    ours = f"{second:.1f} s (the first {first:.1f} s)"
    yield Row("A second `jaxrel run fc-mcr`", ours, f"`import jax`: {bare:.1f} s", second / bare, at_most=4)
