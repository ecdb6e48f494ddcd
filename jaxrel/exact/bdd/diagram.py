"""Binary decision diagrams of what blocks deliver, over independent variables with two or more outcomes."""

import bisect
import functools
import itertools
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from jaxrel.errors import Unavailable
from jaxrel.exact.bdd.flows import flow_layers
from jaxrel.exact.bdd.managers import new_manager, with_stack_for
from jaxrel.exact.bdd.nodes import Nodes
from jaxrel.exact.bdd.ordering import Gates
from jaxrel.model.graphs import post_order
from jaxrel.model.structure import widest_path
from jaxrel.model.system import Block, System
from jaxrel.numerics.arrays import rounded

MAX_NODES = 2**24
MAX_LEVELS = 20_000
MAX_FLOW_NODES = 2_000_000
MAX_BITS = 250_000
_CAPACITIES = (2**14, 2**17, 2**20)  # In nodes. They are tried before the greatest.
_ORDERS_KEPT = 3

if TYPE_CHECKING:
    from oxidd.bdd import BDDFunction as Function
else:
    Function = object  # OxiDD is imported only when a diagram is needed.

# The levels above 0 that a block can deliver, rising, and for each the function "it delivers at least that".
Ladder = tuple[list[float], list[Function]]
# A variable fixes the levels of some blocks: one for each of its outcomes.
Variable = Mapping[int, np.ndarray]
T = TypeVar("T")


class Layer(NamedTuple):
    variable: int
    nodes: np.ndarray
    children: np.ndarray  # (nodes, outcomes)


def _bit_count(variable: Variable) -> int:
    return len(next(iter(variable.values()))) - 1


def with_diagram(
    system: System,
    variables: Sequence[Variable],
    use: Callable[["Diagram"], T],
    most: int = MAX_NODES,
    *,
    below: Sequence[int] = (),
) -> T:
    """Calls `use` with a diagram. Room is reserved in advance, so small ones are tried first.

    The variables keep their order, unless the diagram is only to hold what is `below` some blocks. Then orders race:
    each gets the same room, and those that came furthest go first when the room grows. The last drops out.
    """
    from oxidd.util import DDMemoryError

    bits = sum(map(_bit_count, variables))
    if bits > MAX_BITS:
        raise Unavailable(f"the decision diagram has more variables than the limit of {MAX_BITS:,}")
    orders = [tuple(range(len(variables)))]
    progress = {}
    smaller = [capacity for capacity in _CAPACITIES if 16 * bits <= capacity < most]
    gates = Gates(system, below, {block: index for index, variable in enumerate(variables) for block in variable})
    for turn, capacity in enumerate([*smaller, most]):
        if below and turn == min(1, len(smaller)):
            orders = list(dict.fromkeys([*gates.orders(), *orders]))
        for order in orders[: 1 if capacity == most else None]:
            diagram = Diagram(gates, variables, order, capacity)
            try:
                return with_stack_for(bits, functools.partial(use, diagram))
            except DDMemoryError:
                progress[order] = diagram.progress
        orders = sorted(orders, key=lambda order: -progress.get(order, 0))[:_ORDERS_KEPT]
    raise Unavailable(f"the decision diagram has more nodes than the limit of {most:,}")


class Diagram:
    """The functions that say what blocks deliver, in one order of the variables.

    A variable with m outcomes takes m - 1 Boolean ones: the outcome is the first that is true, or else the last.
    """

    def __init__(self, gates: Gates, variables: Sequence[Variable], order: Sequence[int], capacity: int) -> None:
        from oxidd.bdd import BDDManager

        self._gates, self.order = gates, order
        self.progress = 0  # The number of gates that have been worked out.
        self.bits: dict[int, range] = {}  # By the variable's index, from the top of the diagram down.
        self._ladders: dict[int, Ladder] = {}
        self._given = {block: (index, levels) for index in order for block, levels in variables[index].items()}
        self._end = 0
        for index in order:
            self.bits[index] = range(self._end, self._end + _bit_count(variables[index]))
            self._end = self.bits[index].stop
        self.manager = new_manager(BDDManager, capacity, self._end)
        self.false, self.true = self.manager.false(), self.manager.true()
        self.manager.add_vars(self._end)

    def _among(self, span: range, chosen: np.ndarray) -> Function:
        """Returns the function "the variable with these bits has one of the chosen outcomes"."""
        function = self.true if chosen[-1] else self.false
        for bit, wanted in zip(reversed(span), chosen[-2::-1], strict=True):
            function = self.manager.var(bit).ite(self.true if wanted else self.false, function)
        return function

    def at_least(self, ladder: Ladder, level: float) -> Function:
        """Returns the function "the block delivers at least this level, and more than 0"."""
        levels, steps = ladder
        index = bisect.bisect_left(levels, level * (1 - 1e-12))
        return steps[index] if index < len(levels) else self.false

    def ladder(self, top: int) -> Ladder:
        """Returns the ladder of the block with this index."""
        if top not in self._ladders:
            for index in post_order([top], self._pending):
                if index in self._given:
                    variable, outcomes = self._given[index]
                    levels = sorted(set(outcomes.tolist()) - {0.0})
                    bits = self.bits[variable]
                    self._ladders[index] = levels, [self._among(bits, outcomes >= level) for level in levels]
                else:
                    self._ladders[index] = self._work_out(self._gates[index])
                    self.progress += 1
        return self._ladders[top]

    def _pending(self, index: int) -> list[int]:
        inputs = () if index in self._given else self._gates[index].inputs
        return [below for below in inputs if below not in self._ladders]

    def work_out(self, block: Block) -> Ladder:
        """Returns the ladder of a block that need not be one of the system's, though its inputs are."""
        return self._work_out(self._gates.merged(block))

    def _work_out(self, block: Block) -> Ladder:
        members = [self.ladder(member) for member in block.members]
        weighted = zip(members, block.weights, strict=True)
        members = [([level * weight for level in outputs], steps) for (outputs, steps), weight in weighted]
        if block.kind == "not":
            levels, steps = [1.0], [~self.at_least(members[0], 0.0)]
        elif block.kind == "sum":
            levels, steps = self.total(members)
        elif block.kind == "flow":
            levels, steps = self._flow(block, members)
        else:
            distinct = dict.fromkeys(level for outputs, _ in members for level in outputs)
            levels = sorted({float(rounded(level)): level for level in distinct}.values())
            works = [self.at_least(member, 0.0) for member in members]
            steps = [self._reaches(block, [self.at_least(m, level) for m in members], works) for level in levels]
        if (kept := bisect.bisect_left(levels, block.limit * (1 - 1e-12))) < len(levels):
            levels, steps = [*levels[:kept], block.limit], steps[: kept + 1]
        if block.requires is not None:
            steps = [step & self.at_least(self.ladder(block.requires), 0.0) for step in steps]
        # A level is never delivered if reaching it means reaching the next.
        real = [step != above for step, above in zip(steps, [*steps[1:], self.false], strict=False)]
        return list(itertools.compress(levels, real)), list(itertools.compress(steps, real))

    def _reaches(self, block: Block, reach: list[Function], works: list[Function]) -> Function:
        """Returns the function "the block reaches a level", from whether each member reaches it and works."""
        # From the deepest member up, so that each step only adds to the top of the diagram.
        if block.kind in ("series", "parallel", "k_of_n"):
            reach = sorted(reach, key=lambda function: function.node_var() or 0)
        if block.kind in ("series", "parallel"):
            return functools.reduce(operator.and_ if block.kind == "series" else operator.or_, reversed(reach))
        if block.kind == "network":
            return widest_path(block.links, reach, operator.and_, operator.or_)
        enough = [self.true] + [self.false] * block.k  # By how many more members are needed.
        for index in reversed(range(len(reach))):
            for needed in range(min(block.k, len(reach) - index), max(0, block.k - index - 1), -1):
                if block.kind == "standby":
                    enough[needed] = works[index].ite(reach[index] & enough[needed - 1], enough[needed])
                else:
                    enough[needed] = reach[index].ite(enough[needed - 1], enough[needed])
        return enough[block.k]

    def _flow(self, block: Block, members: list[Ladder]) -> Ladder:
        children, flows = flow_layers(block, [np.array([0.0, *outputs]) for outputs, _ in members])
        levels = sorted(set(flows.tolist()) - {0.0})
        steps = []
        if len(levels) * sum(layer.size for layer in children) > MAX_FLOW_NODES:
            raise Unavailable(f"the diagram of a flow network has more branches than the limit of {MAX_FLOW_NODES:,}")
        for level in levels:
            functions = [self.true if flow >= level else self.false for flow in flows]
            for layer, (_, tests) in zip(reversed(children), reversed(members), strict=True):
                below, functions = functions, [functions[child] for child in layer[:, 0]]
                for test, column in zip(tests, layer.T[1:], strict=True):
                    functions = [test.ite(below[child], less) for child, less in zip(column, functions, strict=True)]
            steps.append(functions[0])
        return levels, steps

    def total(self, members: list[Ladder]) -> Ladder:
        """Returns the ladder of the members' sum."""
        total: Ladder = ([], [])
        for outputs, steps in sorted(members, key=lambda m: -min((step.node_var() or 0 for step in m[1]), default=0)):
            sums = np.add.outer([0.0, *outputs], [0.0, *total[0]]).ravel()
            levels = sums[np.unique(rounded(sums), return_index=True)[1][1:]].tolist()
            if len(levels) > MAX_LEVELS:
                raise Unavailable(f"a sum of shared parts has more levels of output than the limit of {MAX_LEVELS:,}")
            steps_of_sum = []
            for level in levels:
                function = self.at_least(total, level)
                for given, step in zip(outputs, steps, strict=True):
                    rest = level * (1 - 1e-12) - given
                    function = step.ite(self.at_least(total, rest) if rest > 0 else self.true, function)
                steps_of_sum.append(function)
            total = levels, steps_of_sum
        return total

    def with_leaves(self, ladder: Ladder) -> Function:
        """Returns one diagram with a different leaf for each level: false, true, and then spare variables."""
        spare = self.manager.add_vars(max(0, len(ladder[0]) - 1))
        root = self.false
        for step, leaf in zip(ladder[1], [self.true, *map(self.manager.var, spare)], strict=False):
            root = step.ite(leaf, root)
        return root

    def entries(self, nodes: Nodes) -> Iterator[tuple[int, np.ndarray]]:
        """Yields each variable that is tested, from the top, with the nodes at which its tests begin."""
        for position, rows in nodes.entries([*(bits.start for bits in self.bits.values()), self._end]):
            yield self.order[position], rows

    def layers(self, root: Function) -> tuple[int, list[Layer]]:
        """Returns the root's number, and a layer for each variable that is tested. The leaves are numbered first."""
        nodes = Nodes.of([root])
        count = 2 + self.manager.num_vars() - self._end  # Of the leaves, and then of all numbered nodes.
        numbers = np.where(nodes.bit < self.manager.num_vars(), 2 + nodes.bit - self._end, np.arange(len(nodes.bit)))
        collected = []
        for index, rows in self.entries(nodes):
            numbers[rows] = np.arange(count, count + len(rows))
            count += len(rows)
            children, at = [], rows
            for bit in self.bits[index]:
                children.append(nodes.step(at, bit, True))
                at = nodes.step(at, bit, False)
            collected.append((index, rows, np.column_stack([*children, at])))
        return int(numbers[nodes.roots[0]]), [Layer(index, numbers[rows], numbers[to]) for index, rows, to in collected]

    def conjuncts(self, root: Function) -> list[list[int]]:
        """Returns the variables of `root`, split wherever it is the conjunction of what is above and below."""
        groups: list[list[int]] = []
        pending: set[int] = set()
        for index, nodes, children in self.layers(root)[1]:
            if len(pending) <= 1:
                groups.append([])
            groups[-1].append(index)
            pending = (pending - set(nodes.tolist())) | (set(children.ravel().tolist()) - {0})
        return groups
