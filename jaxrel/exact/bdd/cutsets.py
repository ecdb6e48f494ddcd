"""Minimal cut sets, held in a zero-suppressed diagram, so that they are counted and ranked without being listed.

A part has a bit for each level but its last, which is true if it delivers that level and none above. Losing a level
means losing all before it too, so the least sets of false bits are the least degraded states that miss the demand.
"""

import functools
import heapq
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from jaxrel.errors import Unavailable
from jaxrel.exact.bdd.diagram import MAX_NODES, Diagram, Function, with_diagram
from jaxrel.exact.bdd.managers import new_manager, with_stack_for
from jaxrel.exact.bdd.nodes import FALSE, TRUE, Nodes
from jaxrel.exact.bdd.ordering import leaves
from jaxrel.model.structure import all_or_nothing
from jaxrel.model.system import ONE, Part, System

Loss = tuple[int, float]  # A part, and the most that it delivers.


def levels_of(part: Part) -> np.ndarray:
    """Falling. A switch has just the one that it is set to."""
    return np.array([float(part.probability != ONE)]) if part.is_switch else np.unique(part.levels)[::-1]


@functools.lru_cache(maxsize=4)
def monotone(system: System) -> list[bool]:
    """For each block, whether it is sure never to gain by a failure. A standby may pass its load to a better member."""
    by_block: list[bool] = []
    for block in system.blocks:
        even = len(set(block.weights)) == 1 and all(all_or_nothing(system)[member] for member in block.members)
        gains = block.kind == "not" or (block.kind == "standby" and not even)
        by_block.append(not gains and all(by_block[member] for member in block.inputs))
    return by_block


def or_worse(diagram: Diagram, states: Nodes) -> list[Function]:
    """Each of the sets of states, widened to all in which more has failed."""
    tests, wide = [*map(diagram.manager.var, range(diagram.manager.num_vars()))], [diagram.false, diagram.true]
    for bit, works, failed in states.from_below():
        wide.append(tests[bit].ite(wide[works], wide[works] | wide[failed]))
    return [wide[root] for root in states.roots]


@dataclass(frozen=True)
class CutSets:
    nodes: Nodes
    losses: dict[int, Loss]  # What each bit means.

    def count(self) -> int:
        counts, (_, high, low, roots) = np.zeros(len(self.nodes.bit), object), self.nodes
        counts[TRUE] = 1
        for _, rows in self._from_below():
            counts[rows] = counts[high[rows]] + counts[low[rows]]
        return int(counts[roots[0]])

    def _from_below(self) -> list[tuple[int, np.ndarray]]:
        bits = sorted(self.losses)
        return [(bits[index], rows) for index, rows in self.nodes.entries([*bits, max(bits, default=0) + 1])][::-1]

    def likeliest(self, probability: Callable[[Loss], float]) -> Iterator[dict[int, float]]:
        """By falling product of their losses' probabilities: for each set, the most that each of its parts delivers."""
        costs: dict[int, float] = {}
        before: dict[int, float] = {}
        for bit, loss in sorted(self.losses.items()):
            whole = -math.log(max(probability(loss), 1e-300))
            costs[bit], before[loss[0]] = whole - before.get(loss[0], 0.0), whole
        bits, high, low, roots = self.nodes
        least = np.zeros(len(bits))
        least[FALSE] = np.inf
        for bit, rows in self._from_below():
            least[rows] = np.minimum(costs[bit] + least[high[rows]], least[low[rows]])
        # Each entry is the best set down some branch not yet taken. Its bits are a chain, which branches share.
        turns = itertools.count()
        waiting: list[tuple] = [(least[roots[0]], next(turns), roots[0], 0.0, ())]
        while waiting and waiting[0][0] < np.inf:
            *_, node, spent, chain = heapq.heappop(waiting)
            while node != TRUE:
                bit = int(bits[node])
                ways = (high[node], spent + costs[bit], (bit, chain)), (low[node], spent, chain)
                (node, spent, chain), other = sorted(ways, key=lambda way: way[1] + least[way[0]])
                if other[0] != FALSE:
                    heapq.heappush(waiting, (other[1] + least[other[0]], next(turns), *other))
            chosen: dict[int, float] = {}
            while chain:
                bit, chain = chain
                chosen.setdefault(*self.losses[bit])
            yield chosen


def minimal_cut_sets(system: System, need: float) -> CutSets:
    """With logic in which a failure can help, a set names only failed parts: the rest work."""
    blocks = leaves(system, [system.top], lambda index: system.blocks[index].kind == "part")
    parts = [system.blocks[index].part for index in blocks]
    levels = [levels_of(system.parts[part]) for part in parts]

    def read(diagram: Diagram) -> tuple[Nodes, dict[int, Loss]]:
        fails = ~diagram.at_least(diagram.ladder(system.top), need)
        losses: dict[int, Loss] = {}
        for index, bits in diagram.bits.items():
            losses |= {bit: (parts[index], float(level)) for bit, level in zip(bits, levels[index][1:], strict=True)}
        nodes = Nodes.of([fails])
        return nodes if monotone(system)[system.top] else Nodes.of(or_worse(diagram, nodes)), losses

    variables = [{block: delivered} for block, delivered in zip(blocks, levels, strict=True)]
    nodes, losses = with_diagram(system, variables, read, below=[system.top])
    return CutSets(with_stack_for(len(losses), lambda: _least_sets(nodes, sorted(losses))), losses)


def _least_sets(fails: Nodes, bits: Sequence[int]) -> Nodes:
    """Rauzy's recursion. For a monotone function, a set that needs no bit to fail is just one of the low branch's."""
    from oxidd.util import DDMemoryError
    from oxidd.zbdd import ZBDDManager

    capacity = min(max(2**14, 32 * len(fails.bit)), MAX_NODES)
    while True:
        manager = new_manager(ZBDDManager, capacity, len(bits))
        try:
            manager.add_vars(max(bits, default=0) + 1)
            single, sets = {bit: manager.singleton(bit) for bit in bits}, [manager.empty(), manager.base()]
            for bit, works, failed in fails.from_below():
                sets.append(single[bit].make_node(sets[works].imp_strict(sets[failed]), sets[works]))
            return Nodes.of([sets[fails.roots[0]]])
        except DDMemoryError:
            if capacity == MAX_NODES:
                raise Unavailable(f"the diagram of cut sets has more nodes than the limit of {MAX_NODES:,}") from None
            capacity = min(8 * capacity, MAX_NODES)
