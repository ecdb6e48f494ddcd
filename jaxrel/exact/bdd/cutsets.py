"""Minimal cut sets, held in a zero-suppressed diagram, so that they are counted and ranked without being listed.

A part has a bit for each level but its last, which is true if it delivers that level and none above. Losing a level
means losing all before it too, so the least sets of false bits are the least degraded states that miss the demand.
"""

import functools
import heapq
import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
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
Alike = Sequence[str]  # A name for each part, which its copies share.
_Tally = tuple[tuple[str, float], ...]  # Some losses, by those names and in order.

MAX_STEPS = 500_000  # Of a search among sets that are alike.
_TOO_MANY = "there are too many ways to pick their copies"


def levels_of(part: Part) -> np.ndarray:
    """Returns the part's levels of output, highest first. A switch has just the one that it is set to."""
    return np.array([float(part.probability != ONE)]) if part.is_switch else np.unique(part.levels)[::-1]


@functools.lru_cache(maxsize=4)
def monotone(system: System) -> list[bool]:
    """Returns for each block whether it never gains by a failure. A standby may pass its load to a better member."""
    by_block: list[bool] = []
    for block in system.blocks:
        even = len(set(block.weights)) == 1 and all(all_or_nothing(system)[member] for member in block.members)
        gains = block.kind == "not" or (block.kind == "standby" and not even)
        by_block.append(not gains and all(by_block[member] for member in block.inputs))
    return by_block


def or_worse(diagram: Diagram, states: Nodes) -> list[Function]:
    """Returns each set of states, widened to all states in which more has failed."""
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

    def likeliest(self, probability: Callable[[Loss], float], alike: Alike | None = None) -> Iterator[dict[int, float]]:
        """Yields the cut sets, likeliest first, each as the most that each of its parts delivers.

        Of sets that differ only by parts that are `alike`, just the likeliest comes.
        """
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
        reached: set[tuple[int, _Tally]] = set()

        def is_new(node: int, chain: tuple) -> bool:
            """Returns whether no earlier way, which was likelier, reached the node with alike losses."""
            if alike is None:
                return True
            count = len(reached)
            reached.add((node, tally((self.losses[bit] for bit in _bits_of(chain)), alike)))
            return len(reached) > count

        while waiting and waiting[0][0] < np.inf:
            *_, node, spent, chain = heapq.heappop(waiting)
            while (is_open := is_new(node, chain)) and node != TRUE:
                bit = int(bits[node])
                ways = (high[node], spent + costs[bit], (bit, chain)), (low[node], spent, chain)
                (node, spent, chain), other = sorted(ways, key=lambda way: way[1] + least[way[0]])
                if other[0] != FALSE:
                    heapq.heappush(waiting, (other[1] + least[other[0]], next(turns), *other))
            if is_open:
                chosen: dict[int, float] = {}
                for bit in _bits_of(chain):
                    chosen.setdefault(*self.losses[bit])
                yield chosen
            if len(reached) > MAX_STEPS:
                raise Unavailable(_TOO_MANY)

    def count_alike(self, chosen: dict[int, float], alike: Alike) -> int:
        """Returns how many sets differ from this one only by parts that are `alike`, itself included."""
        bits, high, low, roots = self.nodes
        kinds = {bit: (alike[part], level) for bit, (part, level) in self.losses.items()}
        last_bit = {kind: bit for bit, kind in sorted(kinds.items())}
        whole = tally((loss for loss in self.losses.values() if loss[1] >= chosen.get(loss[0], np.inf)), alike)
        # For each node that is still to be left: the number of ways to it, by the losses that they lack.
        ways = {int(roots[0]): Counter({whole: 1})}
        waiting, steps = [(bits[roots[0]], int(roots[0]))], 0

        def pass_on(node: int, lacking: _Tally, count: int) -> None:
            if node == FALSE or any(last_bit[kind] < bits[node] for kind in lacking):
                return
            if node not in ways:
                heapq.heappush(waiting, (bits[node], node))
            ways.setdefault(node, Counter())[lacking] += count

        while (node := heapq.heappop(waiting)[1]) != TRUE:
            kind, steps = kinds[bits[node]], steps + len(ways[node])
            if steps > MAX_STEPS:
                raise Unavailable(_TOO_MANY)
            for lacking, count in ways.pop(node).items():
                pass_on(int(low[node]), lacking, count)
                if kind in lacking:
                    place = lacking.index(kind)
                    pass_on(int(high[node]), lacking[:place] + lacking[place + 1 :], count)
        return ways[TRUE][()]


def tally(losses: Iterable[Loss], alike: Alike) -> _Tally:
    """Returns what sets share if they differ only by parts that are alike."""
    return tuple(sorted((alike[part], level) for part, level in losses))


def _bits_of(chain: tuple) -> Iterator[int]:
    while chain:
        bit, chain = chain
        yield bit


def minimal_cut_sets(system: System, need: float) -> CutSets:
    """Returns the minimal cut sets. Where a failure can help, a set names only failed parts, and the rest work."""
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
    """Returns the minimal sets of failed bits, by Rauzy's recursion.

    For a monotone function, a set that needs no bit to fail is just one of the low branch's.
    """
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
