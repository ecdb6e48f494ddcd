"""The processes that share a run. Each simulates its own stories on its own devices, and they exchange only bytes."""

import contextlib
import functools
import io
import itertools
import os
import re
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxrel.errors import ModelError, Unavailable, memory_errors
from jaxrel.simulation.blocks import GROUP
from jaxrel.simulation.driver import gpu_claims

T = TypeVar("T")

_ADDRESS = re.compile(r"([0-9]{1,6})/([0-9]{1,6})@(\S+:([0-9]{1,5}))")
_SHARED_ERRORS = (Unavailable, ModelError, MemoryError)
_SLURM = ("SLURM_JOB_ID", "SLURM_STEP_NODELIST", "SLURM_NTASKS", "SLURM_PROCID", "SLURM_LOCALID")


class ProcessGroup(NamedTuple):
    """All processes must call the same methods in the same order."""

    rank: int = 0
    size: int = 1

    def numbers(self, local: int) -> list[int]:
        """Returns the number that each process gave."""
        return [local] if self.size == 1 else _stacked(np.array(local, np.int64)).tolist()

    def anyone(self, local: bool) -> bool:
        return any(self.numbers(int(local)))

    def gather(self, local: bytes) -> list[bytes]:
        lengths = self.numbers(len(local))
        if self.size == 1 or not any(lengths):
            return [local] * self.size
        # Each width is compiled by itself, so there are few.
        width = 4 ** max(6, -(-max(lengths).bit_length() // 2))
        rows = _stacked(np.frombuffer(local.ljust(width, b"\0"), np.uint8))
        return [row[:length].tobytes() for row, length in zip(rows, lengths, strict=True)]

    def arrays(self, local: Mapping[str, np.ndarray]) -> list[dict[str, np.ndarray]]:
        packed = io.BytesIO()
        np.savez(packed, **local)  # type: ignore[arg-type]
        return [dict(np.load(io.BytesIO(data), allow_pickle=False)) for data in self.gather(packed.getvalue())]

    def together(self, work: Callable[..., T], *arguments: object) -> T:
        """Does the work.

        A refusal or a lack of memory in one process is raised in all, so that none is left waiting.
        """
        try:
            with memory_errors():
                outcome = work(*arguments)
        except _SHARED_ERRORS as error:
            kind = [isinstance(error, shared) for shared in _SHARED_ERRORS].index(True)
            self.gather(bytes([kind]) + str(error).encode(errors="replace"))
            raise
        for complaint in filter(None, self.gather(b"")):
            raise _SHARED_ERRORS[complaint[0]](complaint[1:].decode())
        return outcome

    def require_same(self, request: str) -> None:
        requests = self.gather(request.encode())
        if others := [rank for rank, theirs in enumerate(requests) if theirs != requests[0]]:
            raise ModelError(
                f"process {others[0]} has another model, other options or another version of jaxrel than process 0. "
                "Give all the same",
                "cluster",
            )

    def share(self, span: range, sizes: Sequence[int]) -> range:
        """Returns this process's whole groups of the span, in proportion to what each process takes at most."""
        groups, before = -(-len(span) // GROUP), [0, *itertools.accumulate(sizes)]
        first, stop = (-(-groups * before[rank] // before[-1]) * GROUP for rank in (self.rank, self.rank + 1))
        return span[first:stop]


ONE_PROCESS = ProcessGroup()


def join_cluster(cluster: str | bool, device_kind: str | None = None, device_number: int | None = None) -> ProcessGroup:
    """Joins the processes of 'slurm', of 'RANK/COUNT@HOST:PORT', or, for True, of `jax.distributed` as it runs."""
    if cluster is False:
        return ONE_PROCESS
    if not jax.distributed.is_initialized():
        settings = _settings(cluster)
        with contextlib.suppress(AttributeError):
            # It would swallow the SIGTERM with which a scheduler ends a job.
            jax.config.update("jax_enable_preemption_service", False)
        try:
            jax.distributed.initialize(**settings)
            if cluster != "slurm":  # There JAX gives each task a GPU.
                gpu_claims.claim(settings["process_id"], settings["num_processes"], device_kind, device_number)
        except (RuntimeError, ValueError) as error:
            raise ModelError(f"the processes could not be joined: {error}", "cluster") from None
    with _output_to_stderr():  # Gloo reports its connections on standard output, where the result goes.
        try:
            group = ProcessGroup(jax.process_index(), jax.process_count())
        except RuntimeError as error:
            hint = "With GPUs, start no more processes on a host than it has GPUs"
            raise ModelError(f"JAX could not start its devices. {hint}: {error}", "cluster") from None
        group.numbers(0)
    return group


def _settings(cluster: object) -> dict[str, Any]:
    if cluster is True:
        raise ModelError("True needs jax.distributed.initialize to have been called. Or give 'slurm'", "cluster")
    if cluster == "slurm":
        if missing := [name for name in _SLURM if name not in os.environ]:
            raise ModelError(f"{missing[0]} is not set. Start the command with srun", "cluster")
        return {"cluster_detection_method": "slurm"}
    address = _ADDRESS.fullmatch(cluster) if isinstance(cluster, str) else None
    if not address or int(address[1]) >= int(address[2]) or not 0 < int(address[4]) < 2**16:
        raise ModelError(
            f"{cluster!r} is neither 'slurm' nor RANK/COUNT@HOST:PORT, such as '0/2@node1:7000'. Ranks count from 0",
            "cluster",
        )
    bind = os.environ.get("JAX_COORDINATOR_BIND_ADDRESS", address[3])
    settings = {"coordinator_address": address[3], "coordinator_bind_address": bind, "process_id": int(address[1])}
    return settings | {"num_processes": int(address[2]), "cluster_detection_method": "deactivate"}


@contextlib.contextmanager
def _output_to_stderr() -> Iterator[None]:
    sys.stdout.flush()
    usual = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(usual, 1)
        os.close(usual)


def _stacked(local: np.ndarray) -> np.ndarray:
    apart, gather = _exchange()
    whole = jax.make_array_from_process_local_data(apart, local[None])
    return np.asarray(gather(whole).addressable_data(0))


@functools.cache
def _exchange() -> tuple[NamedSharding, Callable[[jax.Array], jax.Array]]:
    """Returns the means to gather from one device of each process. `process_allgather` needs equally many on each."""
    try:
        devices = jax.devices("cpu")
    except RuntimeError:
        devices = jax.devices()
    one_each = {device.process_index: device for device in devices}
    mesh = Mesh(np.array([one_each[rank] for rank in sorted(one_each)]), ("processes",))
    gather = jax.jit(lambda rows: rows, out_shardings=NamedSharding(mesh, PartitionSpec()))
    return NamedSharding(mesh, PartitionSpec("processes")), gather
