"""The choice of device."""

import re

import jax

from jaxrel.errors import ModelError
from jaxrel.runtime import Devices
from jaxrel.simulation.driver.cluster import ProcessGroup, join_cluster

_NAME = re.compile(r"(cpu|gpu|cuda|rocm|tpu)(?::([0-9]{1,6}))?")


def _parsed(device: object) -> tuple[str | None, int | None]:
    """The kind and the number, as far as they are given."""
    name = _NAME.fullmatch(device.lower()) if isinstance(device, str) else None
    return (name[1], None if name[2] is None else int(name[2])) if name else (None, None)


def join(cluster: str | bool, device: str | None) -> ProcessGroup:
    """Joins the cluster, claiming no more than `device` calls for. A bad name is refused later, by all together."""
    return join_cluster(cluster, *_parsed(device))


def chosen(device: str | None) -> Devices:
    """This process's devices of one kind, such as 'gpu', or one of them, such as 'gpu:0'. By default, JAX's choice."""
    if device is None:
        return tuple(jax.local_devices())
    kind, index = _parsed(device)
    if kind is None:
        raise ModelError(f"{device!r} is no device. Write cpu, gpu or tpu, or one of them as in gpu:0", "device")
    try:
        devices = tuple(jax.local_devices(backend=kind))
    except RuntimeError:
        raise ModelError(
            f"JAX finds no {kind} here, only {jax.default_backend()}. "
            "It needs the hardware, its driver, and the build of JAX for it",
            "device",
        ) from None
    # In a cluster, a process sees only the GPU that it has claimed.
    if index is None or (kind != "cpu" and [each.local_hardware_id for each in devices] == [index]):
        return devices
    if index >= len(devices):
        raise ModelError(f"there is no {kind}:{index}. The last is {kind}:{len(devices) - 1}", "device")
    return (devices[index],)
