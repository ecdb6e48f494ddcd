"""The choice of device."""

import re
from typing import Any

import jax

from jaxrel.errors import ModelError

_NAME = re.compile(r"(cpu|gpu|cuda|rocm|tpu)(?::([0-9]{1,6}))?")


def chosen(device: str | None) -> tuple[Any, ...]:
    """This process's devices of one kind, such as 'gpu', or one of them, such as 'gpu:0'. By default, JAX's choice."""
    if device is None:
        return tuple(jax.local_devices())
    if not (name := _NAME.fullmatch(device.lower()) if isinstance(device, str) else None):
        raise ModelError(f"{device!r} is no device. Write cpu, gpu or tpu, or one of them as in gpu:0", "device")
    kind, place = name.groups()
    try:
        found = tuple(jax.local_devices(backend=kind))
    except RuntimeError:
        raise ModelError(
            f"JAX finds no {kind} here, only {jax.default_backend()}. "
            "It needs the hardware, its driver, and the build of JAX for it",
            "device",
        ) from None
    if place is None:
        return found
    if int(place) >= len(found):
        raise ModelError(f"there is no {kind}:{place}. The last is {kind}:{len(found) - 1}", "device")
    return (found[int(place)],)
