"""From the distributions of independent modules to that of the system's output, as a circuit.

Members that share nothing are joined by their distributions. Only those that share parts go into a decision diagram.
"""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxrel.errors import Unavailable
from jaxrel.exact.bdd.circuit import CERTAIN, Circuit, CircuitBuilder
from jaxrel.exact.bdd.diagram import Diagram, Ladder, Layer, Variable, with_diagram
from jaxrel.exact.bdd.flows import flow_layers
from jaxrel.exact.bdd.ordering import find_modules, leaves
from jaxrel.model.system import Block, System
from jaxrel.model.variation import fixed_inputs, varies
from jaxrel.numerics.arrays import rounded

MAX_OUTCOMES = 2**16

_OPERATIONS = {"series": np.minimum, "parallel": np.maximum, "sum": np.add}


class Source(NamedTuple):
    """A module as the structure sees it: the levels of some blocks in each of its outcomes, and their probabilities."""

    levels: Mapping[int, np.ndarray]
    registers: np.ndarray


class Distribution(NamedTuple):
    """The distribution of one level. It is complete after the circuit's first `depth` layers."""

    levels: np.ndarray
    registers: np.ndarray
    depth: int = 0


_NOTHING = Distribution(np.zeros(1), np.array([CERTAIN]))


class Joined(NamedTuple):
    """The circuit gives the probabilities of `levels`, and after them those of the `outcomes`, if there are any."""

    levels: np.ndarray  # That the `firm` block can deliver, rising. Where nothing varies, that is the whole system.
    circuit: Circuit
    firm: int | None
    outcomes: dict[int, np.ndarray]  # The levels of the other blocks that do not vary.


def join(system: System, sources: Sequence[Source], inputs: int) -> Joined:
    """Returns the circuit from the modules' probabilities, of which there are so many `inputs`, to the system's."""
    joiner = _Joiner(system, sources, CircuitBuilder(inputs))
    blocks = fixed_inputs(system)
    firm = joiner.firm_block(blocks)
    distribution = _NOTHING if firm is None else joiner.distributions[firm]
    order = np.argsort(distribution.levels)
    outcomes, others = joiner.outcomes([index for index in blocks if index != firm])
    registers = distribution.registers[order]
    if not system.has_fixed_levels:
        registers = np.append(registers, others)
    return Joined(distribution.levels[order], joiner.circuit.finish(registers), firm, outcomes)


class _Joiner:
    """Works out the distribution of each block that shares nothing and does not vary, from the bottom up."""

    def __init__(self, system: System, sources: Sequence[Source], circuit: CircuitBuilder) -> None:
        self.system, self.sources, self.circuit = system, sources, circuit
        self.source_of = {block: index for index, source in enumerate(sources) for block in source.levels}
        self.distributions: dict[int, Distribution] = {}
        self._pairs: dict[Hashable, Distribution] = {}
        self._reach, closed = find_modules(system, self.source_of)
        for index in closed:
            if index in self.source_of:
                source = sources[self.source_of[index]]
                self.distributions[index] = Distribution(source.levels[index], source.registers)
            elif not varies(system)[index]:
                self.distributions[index] = self._of_block(system.blocks[index])

    def firm_block(self, blocks: list[int]) -> int | None:
        """Returns the one of `blocks` with the most levels that shares nothing, and only adds to the rest."""
        top = self.system.blocks[self.system.top]
        if blocks == [self.system.top]:
            return self.system.top
        adds = top.kind == "sum" and top.limit == math.inf and top.requires is None
        uses = Counter(below for block in self.system.blocks for below in block.inputs)
        alone = [blocks[first] for first, *others in self._clusters(blocks) if not others]
        added = [index for index in alone if adds and index in top.members and uses[index] == 1]
        firm = [index for index in added if index in self.distributions]
        return max(firm, key=lambda index: len(self.distributions[index].levels), default=None)

    def outcomes(self, blocks: list[int]) -> tuple[dict[int, np.ndarray], np.ndarray]:
        """Returns the joint distribution of some blocks: their levels in each outcome, and the outcomes' registers."""
        clusters = [self._jointly([blocks[position] for position in cluster]) for cluster in self._clusters(blocks)]
        _check_outcomes(math.prod(len(distribution.levels) for _, distribution in clusters))
        by_block: dict[int, np.ndarray] = {}
        joint = _NOTHING
        for levels, distribution in clusters:
            count = len(distribution.levels)
            by_block = {index: np.repeat(values, count) for index, values in by_block.items()}
            by_block |= {index: np.tile(values, len(joint.levels)) for index, values in levels.items()}
            # Here a level is the number of an outcome.
            shifted = joint._replace(levels=count * joint.levels)
            joint = self._pair(shifted, distribution._replace(levels=np.arange(count)), np.add)
        return by_block, joint.registers

    def _jointly(self, blocks: list[int]) -> tuple[dict[int, np.ndarray], Distribution]:
        """Returns the outcomes of blocks that share parts. Their levels are the digits of a sum in a diagram."""
        if len(blocks) == 1 and blocks[0] in self.distributions:
            return {blocks[0]: self.distributions[blocks[0]].levels}, self.distributions[blocks[0]]
        if len(sources := {self.source_of.get(index, -1) for index in blocks}) == 1 and -1 not in sources:
            levels, registers = self.sources[sources.pop()]
            return {index: levels[index] for index in blocks}, Distribution(np.arange(len(registers)), registers)
        levels_of: dict[int, np.ndarray] = {}

        def numbered(diagram: Diagram) -> Ladder:
            digits, place = [], 1
            for index in blocks:
                levels, steps = diagram.ladder(index)
                levels_of[index] = np.array([0.0, *levels])
                digits.append(([float(place * n) for n in range(1, len(levels) + 1)], steps))
                place *= len(levels) + 1
                _check_outcomes(place)
            return diagram.total(digits)

        distribution = self._from_diagram(blocks, numbered)
        bases = [len(levels_of[index]) for index in blocks]
        digits = np.unravel_index(distribution.levels.astype(int), bases, order="F")
        return {index: levels_of[index][digit] for index, digit in zip(blocks, digits, strict=True)}, distribution

    def _clusters(self, inputs: Sequence[int]) -> list[list[int]]:
        """Returns positions among `inputs`, grouped so that no two groups share anything."""
        clusters: list[list[int]] = []
        end = -1
        for position in sorted(range(len(inputs)), key=lambda position: self._reach[inputs[position]]):
            low, high = self._reach[inputs[position]]
            if low > end:
                clusters.append([])
            clusters[-1].append(position)
            end = max(end, high)
        return [sorted(cluster) for cluster in clusters]

    def _of_block(self, block: Block) -> Distribution:
        clusters = self._clusters(block.inputs)
        if block.requires is not None and clusters.pop() != [len(block.members)]:
            return self._by_diagram(block)
        if block.kind in _OPERATIONS and len(clusters) > 1:
            distribution = self._fold([self._cluster(block, cluster) for cluster in clusters], _OPERATIONS[block.kind])
        elif len(clusters) == len(block.members) == 1 and block.kind != "flow":
            distribution = self._cluster(block, [0])
            if block.kind == "not":
                distribution = self._mapped(distribution, 1.0 * (distribution.levels == 0))
        elif block.kind == "k_of_n" and len(clusters) == len(block.members) and self._is_plain_vote(block):
            distribution = self._vote(block)
        elif block.kind == "flow" and len(clusters) == len(block.members):
            distribution = self._flow(block)
        else:
            return self._by_diagram(block)
        distribution = self._mapped(distribution, np.minimum(distribution.levels, block.limit))
        if block.requires is None:
            return distribution
        return self._pair(distribution, self.distributions[block.requires], _gated)

    def _cluster(self, block: Block, positions: list[int]) -> Distribution:
        """Returns the distribution of what the members at these positions give to the block."""
        members, weights = tuple(block.members[p] for p in positions), tuple(block.weights[p] for p in positions)
        if len(members) > 1:
            return self._by_diagram(Block(block.kind, block.name, members, weights))
        return self.distributions[members[0]]._replace(levels=self.distributions[members[0]].levels * weights[0])

    def _is_plain_vote(self, block: Block) -> bool:
        levels = {level for member in block.members for level in self.distributions[member].levels.tolist()}
        return set(block.weights) == {1.0} and levels <= {0.0, 1.0}

    def _vote(self, block: Block) -> Distribution:
        """Counts the members that work, or those that do not, whichever settles the vote sooner."""
        members = [self.distributions[member] for member in block.members]
        enough = len(block.members) - block.k + 1  # Failures, to bring the block down.
        by_failures = enough < block.k
        if by_failures:
            members = [member._replace(levels=1 - member.levels) for member in members]
        enough = min(enough, block.k)
        count = self._fold(members, lambda a, b: np.minimum(a + b, enough))
        return self._mapped(count, 1.0 * ((count.levels >= enough) != by_failures))

    def _flow(self, block: Block) -> Distribution:
        members = [self._cluster(block, [position]) for position in range(len(block.members))]
        children, levels = flow_layers(block, [member.levels for member in members])
        registers = np.array([CERTAIN])
        depth = max(member.depth for member in members)
        for layer, (nodes, member) in enumerate(zip(children, members, strict=True), depth):
            before, registers = registers, self.circuit.allocate(nodes.max() + 1)
            factors = np.repeat(before, nodes.shape[1]), np.tile(member.registers, len(nodes))
            self.circuit.add(layer, registers[nodes.ravel()], *factors)
        return Distribution(levels, registers, depth + len(children))

    def _fold(self, distributions: list[Distribution], operation: Callable[..., np.ndarray]) -> Distribution:
        """Joins many, in pairs while that keeps the levels few. Unlike capacities are cheaper to add one at a time."""
        distributions = sorted(distributions, key=lambda each: (each.levels.max(), each.registers[0]))
        while len(distributions) > 1:
            paired: list[Distribution] = []
            rest = distributions[::-1]
            while rest:
                paired.append(rest.pop())
                if rest and (operation is not np.add or _stay_few(paired[-1].levels, rest[-1].levels)):
                    paired[-1] = self._pair(paired[-1], rest.pop(), operation)
            if len(paired) == len(distributions):
                paired = [self._pair(paired[0], paired[1], operation), *paired[2:]]
            distributions = paired
        return distributions[0]

    def _pair(self, a: Distribution, b: Distribution, operation: Callable[..., np.ndarray]) -> Distribution:
        """Returns the distribution of `operation` on two independent levels."""
        # Alike modules share registers, so a thousand copies take some twenty joins.
        key = (operation, *(field.tobytes() for field in (*a[:2], *b[:2])))
        if key not in self._pairs:
            self.circuit.check_capacity(4 * len(a.levels) * len(b.levels))
            left, right = np.repeat(a.registers, len(b.levels)), np.tile(b.registers, len(a.levels))
            levels = operation(a.levels[:, None], b.levels).ravel()
            self._pairs[key] = self._gathered(levels, left, right, max(a.depth, b.depth))
        return self._pairs[key]

    def _mapped(self, distribution: Distribution, levels: np.ndarray) -> Distribution:
        """Returns the distribution with these levels in place of its own."""
        if len(np.unique(levels)) == len(levels):
            return distribution._replace(levels=levels)
        return self._gathered(levels, distribution.registers, np.full(len(levels), CERTAIN), distribution.depth)

    def _gathered(self, levels: np.ndarray, left: np.ndarray, right: np.ndarray, depth: int) -> Distribution:
        """Returns the distribution in which each of `levels` has the product of two registers. Equal levels merge."""
        _, first, back = np.unique(rounded(levels), return_index=True, return_inverse=True)
        registers = self.circuit.allocate(len(first))
        self.circuit.add(depth, registers[back], left, right)
        return Distribution(levels[first], registers, depth + 1)

    def _by_diagram(self, block: Block) -> Distribution:
        return self._from_diagram(block.inputs, lambda diagram: diagram.work_out(block))

    def _from_diagram(self, inputs: Sequence[int], work_out: Callable[[Diagram], Ladder]) -> Distribution:
        variables: list[Variable] = []
        probabilities: list[Distribution | Source] = []
        seen: set[int] = set()
        for index in leaves(self.system, inputs, lambda index: index in self.distributions or index in self.source_of):
            if index in self.distributions:
                variables.append({index: self.distributions[index].levels})
                probabilities.append(self.distributions[index])
            elif self.source_of[index] not in seen:
                seen.add(self.source_of[index])
                variables.append(self.sources[self.source_of[index]].levels)
                probabilities.append(self.sources[self.source_of[index]])

        def read(diagram: Diagram) -> tuple[list[float], int, list[Layer]]:
            ladder = work_out(diagram)
            return [0.0, *ladder[0]], *diagram.layers(diagram.with_leaves(ladder))

        levels, root, layers = with_diagram(self.system, variables, read, below=inputs)
        if not layers:
            return Distribution(np.array([levels[root]]), np.array([CERTAIN]))
        # Probability flows from the root down, so one pass gives every leaf's probability directly.
        registers = self.circuit.allocate(len(levels) + sum(len(layer.nodes) for layer in layers))
        registers[root] = CERTAIN
        depth = max(probability.depth if isinstance(probability, Distribution) else 0 for probability in probabilities)
        reached = np.zeros(len(registers), bool)
        for layer, (variable, nodes, children) in enumerate(layers, depth):
            outcomes = probabilities[variable].registers
            factors = np.repeat(registers[nodes], len(outcomes)), np.tile(outcomes, len(nodes))
            self.circuit.add(layer, registers[children.ravel()], *factors)
            reached[children] = True
        real = np.flatnonzero(reached[: len(levels)])
        return Distribution(np.array(levels)[real], registers[real], depth + len(layers))


def _check_outcomes(count: int) -> None:
    if count > MAX_OUTCOMES:
        raise Unavailable(
            "the blocks that have a series of output, or a capacity that is varied, have more joint outcomes than the "
            f"limit of {MAX_OUTCOMES:,}"
        )


def _gated(level: np.ndarray, required: np.ndarray) -> np.ndarray:
    return level * (required > 0)


def _stay_few(a: np.ndarray, b: np.ndarray) -> bool:
    """Returns whether the sums of these two sets of levels are hardly more than the levels themselves."""
    if len(a) * len(b) <= 16:
        return True
    small = min(len(a), len(b)) * 8 >= max(len(a), len(b)) and len(a) * len(b) <= 4_000_000
    return small and len(np.unique(rounded(np.add.outer(a, b)))) <= len(a) + len(b)
