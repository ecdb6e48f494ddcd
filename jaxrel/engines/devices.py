"""The choice of device, and the setting in which a public function works."""

import functools
import re
from collections.abc import Callable
from typing import ParamSpec, TypeVar, cast

import jax

from jaxrel import runtime, tally
from jaxrel.errors import ModelError
from jaxrel.runtime import Devices, Progress
from jaxrel.showing import Shown
from jaxrel.simulation.driver.cluster import ProcessGroup, join_cluster

Arguments = ParamSpec("Arguments")
Outcome = TypeVar("Outcome", bound=Shown)

_NAME = re.compile(r"(cpu|gpu|cuda|rocm|tpu)(?::([0-9]{1,6}))?")


def _parsed(device: object) -> tuple[str | None, int | None]:
    """Returns the device's kind and number, as far as they are given."""
    name = _NAME.fullmatch(device.lower()) if isinstance(device, str) else None
    return (name[1], None if name[2] is None else int(name[2])) if name else (None, None)


def join(cluster: str | bool, device: str | None) -> ProcessGroup:
    """Joins the cluster, claiming no more than `device` calls for. A bad name is refused later, by all together."""
    return join_cluster(cluster, *_parsed(device))


def chosen(device: str | None) -> Devices:
    """Returns this process's devices of a kind, such as 'gpu', or the one named, such as 'gpu:0'.

    No name gives none.
    """
    if device is None:
        return ()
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


def describe_devices() -> str:
    used = runtime.devices_used()
    return f"{used[0].device_kind} x {len(used)}"


def carry_out(work: Callable[[], Outcome], named: Devices, progress: Progress | None) -> Outcome:
    """Does the work on these devices, tells `progress` of it as one whole, and notes the devices in its outcome."""
    with runtime.on_devices(named), tally.reporting(progress):
        outcome = work()
        outcome.device = describe_devices()
        if not getattr(outcome, "interrupted", False):
            tally.finish()
    return outcome


def with_device_and_progress(function: Callable[Arguments, Outcome]) -> Callable[Arguments, Outcome]:
    """Gives effect to a public function's keyword arguments `device` and `progress`."""

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Outcome:
        named = chosen(cast(str | None, keywords.get("device")))
        progress = cast(Progress | None, keywords.get("progress"))
        return carry_out(lambda: function(*arguments, **keywords), named, progress)

    return call
