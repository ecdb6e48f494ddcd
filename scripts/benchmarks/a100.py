"""Compiles for an A100 without one, by XLA's own CUDA compiler, and reads the programs. Nothing is run or timed.

scripts/a100 installs what it needs, and runs it.
"""

import functools
import json
import math
import os
import re
import shutil
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

os.environ["JAX_PLATFORMS"] = "cpu"
_TOOLKIT = Path(shutil.which("ptxas") or "/usr/local/cuda/bin/ptxas").resolve().parents[1]
os.environ["XLA_FLAGS"] = f"--xla_gpu_cuda_data_dir={_TOOLKIT} --xla_gpu_autotune_level=0"

import jax  # noqa: E402
import numpy as np  # noqa: E402
from jax.experimental import topologies  # noqa: E402
from measuring import CASES  # noqa: E402

import jaxrel  # noqa: E402
from jaxrel.simulation import blocks  # noqa: E402
from jaxrel.simulation.driver import device_sums  # noqa: E402
from jaxrel.simulation.driver.runner import Run  # noqa: E402
from jaxrel.simulation.options import Options  # noqa: E402
from jaxrel.simulation.primitives.tables import Tables  # noqa: E402

BANDWIDTH = 2.039e12  # Bytes a second, of the card with 80 GB.
LANES = 2**20
_SECTOR = 32  # The least that the card moves for a read or a write at a place of its own.
_CARD = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 49152,
    "shared_memory_per_block_optin": 166912,
    "shared_memory_per_core": 167936,
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65535,
    "block_dim_limit_z": 65535,
    "memory_bandwidth": int(BANDWIDTH),
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 80 * 2**30,
    "registers_per_core_limit": 65536,
    "registers_per_block_limit": 65536,
    "cuda_compute_capability": "{ major: 8 }",
}
_TARGET = (
    f"gpu_device_info {{ {' '.join(f'{key}: {value}' for key, value in _CARD.items())} }} platform_name: 'CUDA' "
    "device_description_str: 'A100 80GB' dnn_version_info { major: 9 minor: 10 } runtime_version { major: 13 }"
)
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (.*?) ([\w-]+)\((.*)")
_NO_WORK = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier")


class Instruction(NamedTuple):
    shape: str
    operation: str
    operands: list[str]
    attributes: str

    @property
    def arrays(self) -> list[tuple[int, int]]:
        """The number of entries in each, and the bytes of one."""
        found = re.findall(r"\b(?:pred|[suf](\d+))\[([\d,]*)\]", self.shape)
        return [(math.prod(map(int, filter(None, sizes.split(",")))), int(bits or 8) // 8) for bits, sizes in found]

    @property
    def size(self) -> int:
        return sum(count * width for count, width in self.arrays)


Computation = dict[str, Instruction]


def compiled(function: Callable[..., object], *arguments: object) -> dict[str, Computation]:
    jax.devices()  # It loads the plugins.
    device = topologies.get_topology_desc("gpu", "cuda", target_config=_TARGET, topology="1x1x1").devices[0]
    sharding = jax.sharding.SingleDeviceSharding(device)
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(np.shape(x), np.asarray(x).dtype, sharding=sharding), arguments
    )
    program: dict[str, Computation] = {}
    for line in jax.jit(function).lower(*shapes).compile().as_text().splitlines():
        if heading := re.match(r"(?:ENTRY )?%(\S+) \(", line):
            computation = program[heading[1]] = {}
        elif match := _INSTRUCTION.match(line):
            operands = re.findall(r"%([\w.-]+)", match[4].partition(")")[0])
            computation[match[1]] = Instruction(match[2], match[3], operands, match[4])
    return program


def _called(program: dict[str, Computation], instruction: Instruction, key: str) -> Computation:
    match = re.search(rf"{key}=%([\w.-]+)", instruction.attributes)
    return program[match[1]] if match else {}


def _uses(computation: Computation, name: str) -> Iterator[tuple[Instruction, int]]:
    """With the place among its operands. A bitcast is looked through."""
    for user, instruction in computation.items():
        for place in (place for place, operand in enumerate(instruction.operands) if operand == name):
            yield from _uses(computation, user) if instruction.operation == "bitcast" else [(instruction, place)]


def _bytes_moved(program: dict[str, Computation], body: Computation, launch: Instruction) -> int:
    """All that a kernel reads and writes. Of an array that it gathers from or scatters into, just those entries."""
    inner, moved = _called(program, launch, "calls"), launch.size
    parameters = {int(e.attributes.partition(")")[0]): name for name, e in inner.items() if e.operation == "parameter"}
    for place, operand in enumerate(launch.operands):
        uses, size = list(_uses(inner, parameters[place])) if inner else [], body[operand].size
        if uses and all(use.operation == "scatter" and at == 0 for use, at in uses):
            moved += 2 * _SECTOR * inner[uses[0][0].operands[2]].arrays[0][0] - size
        elif uses and all(use.operation == "gather" and at == 0 for use, at in uses):
            moved += min(size, sum(max(_SECTOR * LANES, use.size) for use, _ in uses))
        else:
            moved += size
    return moved


def contended_additions(program: dict[str, Computation]) -> list[str]:
    """The shapes of the scatters that must be atomic, because two of their updates may be to one place."""
    scatters = [each for body in program.values() for each in body.values() if each.operation == "scatter"]
    return [
        each.shape
        for each in scatters
        if "unique_indices=true" not in each.attributes
        and any(step.operation == "add" for step in _called(program, each, "to_apply").values())
    ]


class Step(NamedTuple):
    launches: int
    bytes_a_story: float
    steps: int  # That a block takes, which its longest story decides.
    stories_a_second: float  # If memory were the only limit.


def _block(run: Run) -> dict[str, Computation]:
    program = compiled(lambda tables, seed: blocks.simulate(run.kernel, LANES, tables, seed, 0, LANES), run.tables, 0)
    if contended := contended_additions(program):
        sys.exit(f"the kernel has atomic additions into {contended}")
    return program


def step_of(model: jaxrel.Model, options: Options) -> Step:
    program, run = _block(Run(model, options._replace(is_wide=True))), Run(model, options)
    loops = (each for body in program.values() for each in body.values() if each.operation == "while")
    body = max((_called(program, loop, "body") for loop in loops), key=lambda body: len(_launches(body)))
    launches = _launches(body)
    moved, steps = sum(_bytes_moved(program, body, each) for each in launches) / LANES, _steps_of_a_block(run)
    return Step(len(launches), moved, steps, BANDWIDTH / (moved * steps))


def _steps_of_a_block(run: Run) -> int:
    """Five standard deviations above the mean count of events, which about one story in a million exceeds."""

    def events(tables: Tables) -> jax.Array:
        state = run.kernel.start(tables, blocks.keys_of(0, np.arange(256)), np.ones(256, bool))
        step = functools.partial(run.kernel.step, tables)
        return jax.lax.while_loop(lambda state: state.story.now.min() < tables.clocks.end, step, state).story.events

    counts = np.asarray(jax.jit(events)(run.tables))
    return round(counts.mean() + 5 * counts.std())


def _launches(body: Computation) -> list[Instruction]:
    return [each for each in body.values() if each.operation not in _NO_WORK]


def compile_all() -> None:
    """Through `solve`, as a user's own `jit` would."""

    def measure(model: jaxrel.Model, path: str, name: str, method: str) -> Callable[[float], jax.Array]:
        return lambda value: jaxrel.solve(model.set({path: value}), method=method)[name]

    overhauled, pumps = jaxrel.load(CASES / "age-replacement.yaml"), jaxrel.load("pumps")
    interval = next(path for path in overhauled.parameters if path.endswith(".every"))
    for what, model, path, name, method in [
        ("the simulation", jaxrel.load("fleet"), "maintenance.fan1.every", "mean.cost_rate", "simulate"),
        ("a Markov chain", pumps, "types.pump.repair", "mean.unavailability", "exact"),
        ("a renewal equation", overhauled, interval, "steady.cost_rate", "exact"),
    ]:
        program = compiled(jax.value_and_grad(measure(model, path, name, method)), 2.0)
        if method == "simulate" and (contended := contended_additions(program)):
            sys.exit(f"{what} has atomic additions into {contended}")
        print(f"Compiled {what} and its gradient for an A100", flush=True)
    _block(Run(jaxrel.load(CASES / "derating.yaml"), Options(points=101, breakdown=True, scores=True, is_wide=True)))
    print("Compiled curves and likelihood ratios, with no atomic additions")
    in_full = Options(points=101, breakdown=True, controls=True, is_wide=True)
    _block(Run(jaxrel.load(CASES / "plants/gas-plant.yaml"), in_full))
    print("Compiled the gas plant, with no atomic additions")
    if contended := contended_additions(compiled(_sums_of_a_chunk, np.zeros((1, 1, LANES)), LANES)):
        sys.exit(f"the sums of a chunk have atomic additions into {contended}")
    print("Compiled the sums of a chunk, with no atomic additions")


def _sums_of_a_chunk(column: jax.Array, stories: jax.Array) -> object:
    groups = device_sums.sums_by_group([column, -column], [column] * 3, np.zeros(2), stories, stories)
    total = device_sums.added(jax.tree.map(lambda field: field[0, 0], groups), groups)
    return total, device_sums.histogram(column, False, stories, stories)


if __name__ == "__main__":
    if sys.argv[1:] == ["--steps"]:
        plant, fleet = jaxrel.load(CASES / "benchmark.yaml"), jaxrel.load(CASES / "simulated/fleet.yaml")
        print(json.dumps([step_of(plant, Options(points=101, breakdown=True)), step_of(fleet, Options())]))
    else:
        compile_all()
