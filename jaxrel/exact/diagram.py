"""Binary decision diagrams of what blocks deliver, over independent variables with two or more outcomes."""

import bisect
import functools
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from jaxrel.errors import Unavailable
from jaxrel.model.structure import widest_path
from jaxrel.model.system import Block, System

MAX_NODES = 2**24
MAX_LEVELS = 20_000

Function = Any  # An OxiDD function.
# The levels above 0 that a block can deliver, rising, and for each the function "it delivers at least that".
Ladder = tuple[list[float], list[Function]]
# A variable fixes the levels of some blocks: one for each of its outcomes.
Variable = Mapping[int, np.ndarray]
T = TypeVar("T")


def rounded(levels: Any) -> Any:
    """A key under which levels that differ only by rounding errors fall together."""
    mantissa, exponent = np.frexp(levels)
    return np.ldexp(np.round(mantissa * 2.0**42), exponent - 42)


def with_diagram(
    system: System, variables: Sequence[Variable], use: Callable[["Diagram"], T], most: int = MAX_NODES
) -> T:
    """Calls `use` with a diagram. Room is reserved in advance, so small ones are tried first."""
    from oxidd.util import DDMemoryError

    capacity = 2**14
    while True:
        try:
            return use(Diagram(system, variables, capacity))
        except DDMemoryError:
            if capacity >= most:
                raise Unavailable(f"the decision diagram has more nodes than the limit of {most:,}") from None
            capacity = min(capacity * 32, most)


class Diagram:
    """A variable with m outcomes takes m - 1 Boolean ones: the outcome is the first that is true, or else the last."""

    def __init__(self, system: System, variables: Sequence[Variable], capacity: int) -> None:
        from oxidd.bdd import BDDManager

        self.system, self.manager = system, BDDManager(capacity, capacity // 2, 1)
        self.false, self.true = self.manager.false(), self.manager.true()
        self._ladders: dict[int, Ladder] = {}
        self._spans: list[range] = []
        self._owners: list[int] = []
        for place, variable in enumerate(variables):
            span = self.manager.add_vars(len(next(iter(variable.values()))) - 1)
            self._spans.append(span)
            self._owners += [place] * len(span)
            for block, outcomes in variable.items():
                levels = sorted(set(outcomes.tolist()) - {0.0})
                self._ladders[block] = levels, [self._among(span, outcomes >= level) for level in levels]

    def _among(self, span: range, chosen: np.ndarray) -> Function:
        function = self.true if chosen[-1] else self.false
        for bit, wanted in zip(reversed(span), chosen[-2::-1], strict=True):
            function = self.manager.var(bit).ite(self.true if wanted else self.false, function)
        return function

    def at_least(self, ladder: Ladder, level: float) -> Function:
        place = bisect.bisect_left(ladder[0], level * (1 - 1e-12))
        return ladder[1][place] if place < len(ladder[0]) else self.false

    def ladder(self, place: int) -> Ladder:
        if place not in self._ladders:
            self._ladders[place] = self.work_out(self.system.blocks[place])
        return self._ladders[place]

    def work_out(self, block: Block) -> Ladder:
        members = [self.ladder(member) for member in block.members]
        members = [
            ([level * w for level in own], steps) for (own, steps), w in zip(members, block.weights, strict=True)
        ]
        if block.kind == "not":
            levels, steps = [1.0], [~self.at_least(members[0], 0.0)]
        elif block.kind == "sum":
            levels, steps = self._total(members)
        else:
            levels = sorted({rounded(level): level for own, _ in members for level in own}.values())
            works = [self.at_least(member, 0.0) for member in members]
            steps = [self._reaches(block, [self.at_least(m, level) for m in members], works) for level in levels]
        if (kept := bisect.bisect_left(levels, block.limit * (1 - 1e-12))) < len(levels):
            levels, steps = [*levels[:kept], block.limit], steps[: kept + 1]
        if block.requires is not None:
            steps = [step & self.at_least(self.ladder(block.requires), 0.0) for step in steps]
        # A level is never delivered if reaching it means reaching the next.
        real = [step != above for step, above in zip(steps, [*steps[1:], self.false], strict=False)]
        return [x for x, keep in zip(levels, real, strict=True) if keep], [
            x for x, keep in zip(steps, real, strict=True) if keep
        ]

    def _reaches(self, block: Block, reach: list[Function], works: list[Function]) -> Function:
        # From the last member back, since later members lie deeper in the order.
        if block.kind in ("series", "parallel"):
            return functools.reduce(operator.and_ if block.kind == "series" else operator.or_, reversed(reach))
        if block.kind == "network":
            return widest_path(block.links, reach, operator.and_, operator.or_)
        enough = [self.true] + [self.false] * block.k  # By how many more members are needed.
        for place in reversed(range(len(reach))):
            for needed in range(min(block.k, len(reach) - place), max(0, block.k - place - 1), -1):
                if block.kind == "standby":
                    enough[needed] = works[place].ite(reach[place] & enough[needed - 1], enough[needed])
                else:
                    enough[needed] = reach[place].ite(enough[needed - 1], enough[needed])
        return enough[block.k]

    def _total(self, members: list[Ladder]) -> Ladder:
        total: Ladder = ([], [])
        for own, steps in reversed(members):
            sums = np.add.outer([0.0, *own], [0.0, *total[0]]).ravel()
            levels = sums[np.unique(rounded(sums), return_index=True)[1][1:]].tolist()
            if len(levels) > MAX_LEVELS:
                raise Unavailable(f"a sum of shared parts has more levels of output than the limit of {MAX_LEVELS:,}")
            found = []
            for level in levels:
                function = self.at_least(total, level)
                for given, step in zip(own, steps, strict=True):
                    rest = level * (1 - 1e-12) - given
                    function = step.ite(self.at_least(total, rest) if rest > 0 else self.true, function)
                found.append(function)
            total = levels, found
        return total

    def leaves(self, ladder: Ladder) -> tuple[Function, list[Function]]:
        """One diagram that ends in a different leaf for each level, 0 first; and those leaves."""
        spare = self.manager.add_vars(max(0, len(ladder[0]) - 1))
        leaves = [self.false, self.true, *map(self.manager.var, spare)][: len(ladder[0]) + 1]
        root = self.false
        for step, leaf in zip(ladder[1], leaves[1:], strict=True):
            root = step.ite(leaf, root)
        return root, leaves

    def layers(self, root: Function, leaves: Sequence[Function]) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """From the top, for each variable that is tested: its place, its nodes, and their children by outcome.

        The leaves are numbered first, and then the root, unless it is one of them.
        """
        numbers = {leaf: number for number, leaf in enumerate(leaves)}
        waiting: list[list[Function]] = [[] for _ in self._spans]

        def number(node: Function) -> int:
            if (known := numbers.get(node)) is None:
                known = numbers[node] = len(numbers)
                waiting[self._owners[node.node_var()]].append(node)
            return known

        number(root)
        for place, (span, nodes) in enumerate(zip(self._spans, waiting, strict=True)):
            children = []
            for node in nodes:
                for bit in span:
                    high, node = node.cofactors() if node.node_var() == bit else (node, node)
                    children.append(number(high))
                children.append(number(node))
            if nodes:
                yield place, np.array([numbers[node] for node in nodes]), np.array(children).reshape(len(nodes), -1)

    def conjuncts(self, root: Function) -> list[list[int]]:
        """The variables that `root` depends on, split wherever it is the conjunction of what is above and below."""
        groups: list[list[int]] = []
        pending: set[int] = set()
        for place, nodes, children in self.layers(root, [self.false, self.true]):
            if len(pending) <= 1:
                groups.append([])
            groups[-1].append(place)
            pending = (pending - set(nodes.tolist())) | (set(children.ravel().tolist()) - {0})
        return groups
