"""From the distributions of independent modules to that of the system's output, as a circuit.

Members that share nothing are joined by their distributions. Only those that share parts go into a decision diagram.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxrel.exact.bdd.circuit import CERTAIN, Circuit, CircuitBuilder
from jaxrel.exact.bdd.diagram import Diagram, Layer, Variable, rounded, with_diagram
from jaxrel.exact.bdd.ordering import leaves, survey
from jaxrel.model.system import Block, System

_OPERATIONS = {"series": np.minimum, "parallel": np.maximum, "sum": np.add}


class Source(NamedTuple):
    """A module as the structure sees it: the levels of some blocks in each of its outcomes, and their probabilities."""

    levels: Mapping[int, np.ndarray]
    registers: np.ndarray


class Spread(NamedTuple):
    """The distribution of one level. It is complete after the circuit's first `depth` layers."""

    levels: np.ndarray
    registers: np.ndarray
    depth: int = 0


def join(system: System, sources: Sequence[Source], inputs: int) -> tuple[np.ndarray, Circuit]:
    """The levels that the system can deliver, rising, and the circuit that gives their probabilities."""
    joiner = _Joiner(system, sources, CircuitBuilder(inputs))
    top = joiner.spreads[system.top]
    order = np.argsort(top.levels)
    return top.levels[order], joiner.circuit.finish(top.registers[order])


class _Joiner:
    def __init__(self, system: System, sources: Sequence[Source], circuit: CircuitBuilder) -> None:
        self.system, self.sources, self.circuit = system, sources, circuit
        self.source_of = {block: index for index, source in enumerate(sources) for block in source.levels}
        self.spreads: dict[int, Spread] = {}
        self._pairs: dict[Hashable, Spread] = {}
        self._reach, closed = survey(system, self.source_of)
        for index in closed:
            if index in self.source_of:
                source = sources[self.source_of[index]]
                self.spreads[index] = Spread(source.levels[index], source.registers)
            else:
                self.spreads[index] = self._spread(system.blocks[index])

    def _clusters(self, inputs: Sequence[int]) -> list[list[int]]:
        """Positions among `inputs`, grouped so that no two groups share anything."""
        clusters: list[list[int]] = []
        end = -1
        for position in sorted(range(len(inputs)), key=lambda position: self._reach[inputs[position]]):
            low, high = self._reach[inputs[position]]
            if low > end:
                clusters.append([])
            clusters[-1].append(position)
            end = max(end, high)
        return [sorted(cluster) for cluster in clusters]

    def _spread(self, block: Block) -> Spread:
        clusters = self._clusters(block.inputs)
        if block.requires is not None and clusters.pop() != [len(block.members)]:
            return self._by_diagram(block)
        if block.kind in _OPERATIONS and len(clusters) > 1:
            spread = self._fold([self._cluster(block, cluster) for cluster in clusters], _OPERATIONS[block.kind])
        elif len(clusters) == len(block.members) == 1:
            spread = self._cluster(block, [0])
            spread = self._mapped(spread, 1.0 * (spread.levels == 0)) if block.kind == "not" else spread
        elif block.kind == "k_of_n" and len(clusters) == len(block.members) and self._is_plain_vote(block):
            spread = self._vote(block)
        else:
            return self._by_diagram(block)
        spread = self._mapped(spread, np.minimum(spread.levels, block.limit))
        return spread if block.requires is None else self._pair(spread, self.spreads[block.requires], _gated)

    def _cluster(self, block: Block, positions: list[int]) -> Spread:
        members, weights = tuple(block.members[p] for p in positions), tuple(block.weights[p] for p in positions)
        if len(members) > 1:
            return self._by_diagram(Block(block.kind, block.name, members, weights))
        return self.spreads[members[0]]._replace(levels=self.spreads[members[0]].levels * weights[0])

    def _is_plain_vote(self, block: Block) -> bool:
        levels = {level for member in block.members for level in self.spreads[member].levels.tolist()}
        return set(block.weights) == {1.0} and levels <= {0.0, 1.0}

    def _vote(self, block: Block) -> Spread:
        """Counts the members that work, or those that do not, whichever settles the vote sooner."""
        members, enough = [self.spreads[member] for member in block.members], len(block.members) - block.k + 1
        by_failures = enough < block.k
        if by_failures:
            members = [member._replace(levels=1 - member.levels) for member in members]
        enough = min(enough, block.k)
        count = self._fold(members, lambda a, b: np.minimum(a + b, enough))
        return self._mapped(count, 1.0 * ((count.levels >= enough) != by_failures))

    def _fold(self, spreads: list[Spread], operation: Callable[..., np.ndarray]) -> Spread:
        """In pairs while that keeps the levels few; unlike capacities are cheaper to add one at a time."""
        spreads = sorted(spreads, key=lambda spread: (spread.levels.max(), spread.registers[0]))
        while len(spreads) > 1:
            paired: list[Spread] = []
            rest = spreads[::-1]
            while rest:
                paired.append(rest.pop())
                if rest and (operation is not np.add or _stay_few(paired[-1].levels, rest[-1].levels)):
                    paired[-1] = self._pair(paired[-1], rest.pop(), operation)
            if len(paired) == len(spreads):
                paired = [self._pair(paired[0], paired[1], operation), *paired[2:]]
            spreads = paired
        return spreads[0]

    def _pair(self, a: Spread, b: Spread, operation: Callable[..., np.ndarray]) -> Spread:
        # Alike modules share registers, so a thousand copies take some twenty joins.
        key = (operation, *(field.tobytes() for field in (*a[:2], *b[:2])))
        if key not in self._pairs:
            self.circuit.check_capacity(4 * len(a.levels) * len(b.levels))
            left, right = np.repeat(a.registers, len(b.levels)), np.tile(b.registers, len(a.levels))
            levels = operation(a.levels[:, None], b.levels).ravel()
            self._pairs[key] = self._gathered(levels, left, right, max(a.depth, b.depth))
        return self._pairs[key]

    def _mapped(self, spread: Spread, levels: np.ndarray) -> Spread:
        if len(np.unique(levels)) == len(levels):
            return spread._replace(levels=levels)
        return self._gathered(levels, spread.registers, np.full(len(levels), CERTAIN), spread.depth)

    def _gathered(self, levels: np.ndarray, left: np.ndarray, right: np.ndarray, depth: int) -> Spread:
        _, first, back = np.unique(rounded(levels), return_index=True, return_inverse=True)
        registers = self.circuit.allocate(len(first))
        self.circuit.add(depth, registers[back], left, right)
        return Spread(levels[first], registers, depth + 1)

    def _by_diagram(self, block: Block) -> Spread:
        variables: list[Variable] = []
        probabilities: list[Spread | Source] = []
        seen: set[int] = set()
        for index in leaves(self.system, block.inputs, lambda index: index in self.spreads or index in self.source_of):
            if index in self.spreads:
                variables.append({index: self.spreads[index].levels})
                probabilities.append(self.spreads[index])
            elif self.source_of[index] not in seen:
                seen.add(self.source_of[index])
                variables.append(self.sources[self.source_of[index]].levels)
                probabilities.append(self.sources[self.source_of[index]])

        def read(diagram: Diagram) -> tuple[list[float], int, list[Layer]]:
            ladder = diagram.work_out(block)
            return [0.0, *ladder[0]], *diagram.layers(diagram.with_leaves(ladder))

        levels, root, layers = with_diagram(self.system, variables, read, below=block.inputs)
        if not layers:
            return Spread(np.array([levels[root]]), np.array([CERTAIN]))
        # Probability flows from the root down, so one pass gives every leaf's probability directly.
        registers = self.circuit.allocate(len(levels) + sum(len(layer.nodes) for layer in layers))
        registers[root] = CERTAIN
        depth = max(probability.depth if isinstance(probability, Spread) else 0 for probability in probabilities)
        reached = np.zeros(len(registers), bool)
        for layer, (variable, nodes, children) in enumerate(layers, depth):
            outcomes = probabilities[variable].registers
            factors = np.repeat(registers[nodes], len(outcomes)), np.tile(outcomes, len(nodes))
            self.circuit.add(layer, registers[children.ravel()], *factors)
            reached[children] = True
        real = np.flatnonzero(reached[: len(levels)])
        return Spread(np.array(levels)[real], registers[real], depth + len(layers))


def _gated(level: np.ndarray, required: np.ndarray) -> np.ndarray:
    return level * (required > 0)


def _stay_few(a: np.ndarray, b: np.ndarray) -> bool:
    if len(a) * len(b) <= 16:
        return True
    small = min(len(a), len(b)) * 8 >= max(len(a), len(b)) and len(a) * len(b) <= 4_000_000
    return small and len(np.unique(rounded(np.add.outer(a, b)))) <= len(a) + len(b)
