"""Divides a host's GPUs among its processes. JAX reserves most of the memory of each GPU that a process uses."""

import json
import os
import socket
from collections.abc import Sequence
from typing import NamedTuple

import jax

_VISIBLE = ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES", "JAX_LOCAL_DEVICE_IDS")
_WAIT_MILLISECONDS = 300_000


class Request(NamedTuple):
    """What one process asks for."""

    host: str  # With the GPUs that it is shown, since processes that are shown different ones do not compete.
    kind: str | None = None
    number: int | None = None


def claim(rank: int, size: int, kind: str | None, number: int | None) -> None:
    """Shares out each host's GPUs. All processes call it, after they have joined and before JAX starts its devices."""
    host = repr([socket.gethostname(), *map(os.environ.get, _VISIBLE)])
    requests = _exchanged(Request(host, kind, number), rank, size)
    if all(request.kind == "cpu" for request in requests):
        jax.config.update("jax_platforms", "cpu")  # Only if all agree: each kind of device waits for every process.
    elif "JAX_LOCAL_DEVICE_IDS" not in os.environ and (gpu := gpu_of(rank, requests)) is not None:
        for make in ("cuda", "rocm"):
            jax.config.update(f"jax_{make}_visible_devices", str(gpu))


def gpu_of(rank: int, requests: Sequence[Request]) -> int | None:
    """Returns the GPU that a process names, or the next free one on its host. None means all, as it is alone there."""
    neighbours = {other: request for other, request in enumerate(requests) if request.host == requests[rank].host}
    if len(neighbours) == 1:
        return None
    on_gpus = {other: request.number for other, request in neighbours.items() if request.kind != "cpu"}
    if rank not in on_gpus:
        return 0  # It computes nothing there, but must take part in starting the others' devices.
    if on_gpus[rank] is not None:
        return on_gpus[rank]
    free = [gpu for gpu in range(len(on_gpus)) if gpu not in on_gpus.values()]
    return free[sum(other < rank and number is None for other, number in on_gpus.items())]


def _exchanged(request: Request, rank: int, size: int) -> list[Request]:
    # JAX has no public way to exchange anything before its devices have started, and by then they are claimed.
    from jax._src.distributed import global_state

    store = global_state.client
    assert store is not None
    store.key_value_set(f"jaxrel/request/{rank}", json.dumps(request))
    texts = (store.blocking_key_value_get(f"jaxrel/request/{other}", _WAIT_MILLISECONDS) for other in range(size))
    return [Request(*json.loads(text)) for text in texts]
