"""The choice of device."""

import re
from typing import TYPE_CHECKING, Any

import jax

from jaxrel.errors import ModelError

if TYPE_CHECKING:
    from jaxrel.simulation.team import Team

_NAME = re.compile(r"(cpu|gpu|cuda|rocm|tpu)(?::([0-9]{1,6}))?")


def _parsed(device: object) -> tuple[str | None, int | None]:
    """The kind and the number, as far as they are given."""
    name = _NAME.fullmatch(device.lower()) if isinstance(device, str) else None
    return (name[1], None if name[2] is None else int(name[2])) if name else (None, None)


def join(cluster: str | bool, device: str | None) -> "Team":
    """Joins the cluster, claiming no more than `device` calls for. A bad name is refused later, by all together."""
    from jaxrel.simulation import team

    return team.join(cluster, *_parsed(device))


def chosen(device: str | None) -> tuple[Any, ...]:
    """This process's devices of one kind, such as 'gpu', or one of them, such as 'gpu:0'. By default, JAX's choice."""
    if device is None:
        return tuple(jax.local_devices())
    kind, place = _parsed(device)
    if kind is None:
        raise ModelError(f"{device!r} is no device. Write cpu, gpu or tpu, or one of them as in gpu:0", "device")
    try:
        found = tuple(jax.local_devices(backend=kind))
    except RuntimeError:
        raise ModelError(
            f"JAX finds no {kind} here, only {jax.default_backend()}. "
            "It needs the hardware, its driver, and the build of JAX for it",
            "device",
        ) from None
    # In a cluster, a process sees only the GPU that it has claimed.
    if place is None or (kind != "cpu" and [own.local_hardware_id for own in found] == [place]):
        return found
    if place >= len(found):
        raise ModelError(f"there is no {kind}:{place}. The last is {kind}:{len(found) - 1}", "device")
    return (found[place],)
