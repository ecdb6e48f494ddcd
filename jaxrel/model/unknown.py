"""Parts whose `probability` is `unknown`. They may stay so wherever the answer does not depend on it."""

import functools

from jaxrel.errors import some
from jaxrel.model.graphs import post_order
from jaxrel.model.system import ONE, Part, System


@functools.lru_cache(maxsize=32)
def needed_unknowns(system: System) -> tuple[Part, ...]:
    """Returns the parts with an unknown probability that the system's measures depend on.

    Those below a block that house events hold up or down are left out.
    """
    if not any(part.is_unknown for part in system.parts):
        return ()
    # In a `suspend` or standby block a part changes how others age, even if nothing depends on what it delivers.
    interact = any(block.suspend or block.kind == "standby" for block in system.blocks)
    settled = {} if interact else _settled(system)
    reached = post_order([system.top], lambda index: () if index in settled else system.blocks[index].inputs)
    parts = [system.parts[system.blocks[index].part] for index in reached if system.blocks[index].kind == "part"]
    return tuple(part for part in parts if part.is_unknown)


def lack_of_probability(system: System) -> str | None:
    """Returns why the system's measures cannot be worked out, if they need an unknown probability."""
    if not (names := [f"'{part.name}'" for part in needed_unknowns(system)]):
        return None
    listed = some(names)
    return f"{listed} {'has' if len(names) == 1 else 'have'} no probability"


def _settled(system: System) -> dict[int, bool]:
    """Returns the blocks that house events alone hold fully up (True) or down (False)."""
    settled: dict[int, bool] = {}
    for index, block in enumerate(system.blocks):
        members = [settled.get(member) for member in block.members]
        needed = {"series": len(members), "parallel": 1, "k_of_n": block.k}.get(block.kind)
        if block.kind == "part" and system.parts[block.part].is_switch:
            settled[index] = system.parts[block.part].probability != ONE
        elif block.requires is not None:
            continue
        elif block.kind == "not" and members[0] is not None:
            settled[index] = not members[0]
        elif needed and members.count(False) > len(members) - needed:
            settled[index] = False
        elif needed and members.count(True) >= needed and len(set(block.weights)) == 1:
            settled[index] = True
    return settled
