"""A flow network as layers of a decision diagram. After each link, a node of the diagram is one table of least cuts."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrel.errors import Unavailable
from jaxrel.model import flow
from jaxrel.model.system import Block
from jaxrel.numerics.arrays import rounded

MAX_ENTRIES = 8_000_000


class FlowLayers(NamedTuple):
    children: list[np.ndarray]  # For each link, (nodes, what it can carry): the node of the next layer.
    levels: np.ndarray  # The greatest flow at each node of the last.


def flow_layers(block: Block, carried: Sequence[np.ndarray]) -> FlowLayers:
    """Returns the layers of a flow network. `carried` has the amounts that each link can carry."""
    # No cut above the greatest flow of all can be the least, so such cuts need not be told apart.
    most = min(block.limit, flow.greatest_flow(block.links, block.directed, [each.max() for each in carried], np))
    tables: np.ndarray = np.zeros(1)  # With the nodes on the last axis.
    children = []
    entries = 0
    for stage, amounts in zip(flow.stages(block.links, block.directed), carried, strict=True):
        cuts = math.prod(np.broadcast_shapes(tables.shape[:-1], stage.is_cut.shape))
        entries += cuts * tables.shape[-1] * len(amounts)
        if entries > MAX_ENTRIES:
            name = f"'{block.name}'" if block.name else "network"
            raise Unavailable(f"the flow {name} has more cuts to tell apart than the limit of {MAX_ENTRIES:,}")
        tables = np.minimum(stage.applied(tables[..., None], amounts, 2), most)
        rows = np.ascontiguousarray(rounded(tables.reshape(-1, tables.shape[-2] * len(amounts)).T))
        keys = rows.view(f"V{rows.shape[1] * rows.itemsize}").ravel()
        _, first, numbers = np.unique(keys, return_index=True, return_inverse=True)
        children.append(numbers.reshape(-1, len(amounts)))
        tables = tables.reshape(*tables.shape[:-2], -1)[..., first]
    return FlowLayers(children, tables)
