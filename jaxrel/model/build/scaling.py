"""Moves an `output` that all members of a block have up to the block, so that a farm of any depth is scaled once."""

from dataclasses import replace

from jaxrel.model.structure import all_or_nothing
from jaxrel.model.system import Block, System
from jaxrel.model.variation import blocks_under


def with_outputs_raised(system: System) -> System:
    """Returns an equivalent system in which each `output` is as high up as it can be.

    That is sound because a block without a cap delivers in proportion to its members.
    """
    is_binary = all_or_nothing(system)
    blocks: list[Block] = []
    new_index: list[int] = []
    for block in system.blocks:
        # An unrated member of a series that works or not is a switch, which needs no scaling.
        is_switch = [
            block.kind == "series" and is_binary[member] and not system.blocks[member].rating.unit and weight >= 1
            for member, weight in zip(block.members, block.weights, strict=True)
        ]
        members = [new_index[member] for member in block.members]
        outputs = {blocks[member].output for member, switch in zip(members, is_switch, strict=True) if not switch}
        block = block._replace(
            members=tuple(members), requires=None if block.requires is None else new_index[block.requires]
        )
        is_plain = block.kind != "not" and block.limit == float("inf") and block.output is None
        if is_plain and len(outputs) == 1 and (output := outputs.pop()) is not None:
            inner = (
                member if switch else blocks[member].members[0]
                for member, switch in zip(members, is_switch, strict=True)
            )
            blocks.append(block._replace(members=tuple(inner)))
            block = Block("series", block.name, (len(blocks) - 1,), (1.0,), rating=block.rating, output=output)
        new_index.append(len(blocks))
        blocks.append(block)
    used, kept = blocks_under(blocks, new_index[system.top])
    return replace(system, blocks=kept, top=len(used) - 1)
