"""Keeps the network of conditions up to date, and tells those that watch a node when it changes."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.model.conditions import Condition, Down
from jaxrel.model.graphs import post_order
from jaxrel.model.structure import Levels, all_or_nothing
from jaxrel.model.system import System
from jaxrel.simulation.primitives import rows
from jaxrel.simulation.primitives.lookups import lookup
from jaxrel.simulation.primitives.network import FULL, Input, Network
from jaxrel.simulation.primitives.rows import EVERYWHERE, NO_ROW, Index, Mask, Rows
from jaxrel.simulation.primitives.state import Column, Lists, Variable, repeat, when
from jaxrel.simulation.primitives.step import Step

# Takes the step, the item that watches a node, and whether that node is the event's own component.
Reaction = Callable[[Step, Index, Mask], None]


class _Edges(NamedTuple):
    """The network's edges, in the order of their targets, so that each node's inputs are complete before it is read."""

    sources: np.ndarray
    targets: np.ndarray
    weights: np.ndarray


class Conditions:
    """The values of the network's nodes in each story.

    Features ask for nodes and watch them while they are built. The tables are made when a story first starts.
    """

    def __init__(self, system: System) -> None:
        self.system, self.network = system, Network(system)
        self.node_of = self.network.node_of
        self._watchers: list[tuple[list[tuple[int, int]], Reaction]] = []
        self._sums = Column("sums of the nodes")
        self._passed_on = Column("values that the nodes passed on")  # With its bits inverted while a node is queued.
        self._queue, self._head, self._tail = Column("changed nodes"), Variable("head"), Variable("tail")

    def watch(self, pairs: Iterable[tuple[int, int]], reaction: Reaction) -> None:
        """Registers pairs of a node and an item. When the node changes, `reaction` is called with the item."""
        self._watchers.append((list(pairs), reaction))

    @functools.cached_property
    def _limits(self) -> np.ndarray:
        return np.array(self.network.limits, np.int64)

    @functools.cached_property
    def _edges(self) -> _Edges:
        listed = [(source, n, weight) for n, total in enumerate(self.network.sums) for source, weight in total.terms]
        sources, targets, weights = np.array(listed, float).reshape(-1, 3).T
        is_whole = (weights == weights.round()).all()
        return _Edges(
            sources.astype(np.int32), targets.astype(np.int32), weights.astype(np.int64) if is_whole else weights
        )

    def _input_nodes(self, kind: str) -> np.ndarray:
        parts = range(len(self.system.parts))
        return np.array(
            [self.network.inputs.get(Input(kind, self.system.modes_of(n)[0]), NO_ROW) for n in parts], np.int32
        )

    def start(self, lanes: int, inputs: dict[str, Rows], dates: Rows | None = None) -> None:
        """Starts the nodes. `inputs` has each kind of input by part, and `dates` the truth of each condition on the
        date.
        """
        count, edges = len(self._limits), self._edges
        sums = rows.filled(count, lanes, [total.constant for total in self.network.sums])
        for kind, values in inputs.items():
            parts = np.full(count, NO_ROW)
            for key, node in self.network.inputs.items():
                parts[node] = key.part if key.kind == kind else NO_ROW
            sums = jnp.where(parts[:, None] >= 0, values[parts], sums)

        if dates is not None:
            places = rows.owners(count, [[node] for node in self.network.dates.values()])
            sums = jnp.where(places[:, None] >= 0, dates[places], sums)

        def add_edge(sums: Rows, edge: tuple[Array, ...]) -> tuple[Rows, None]:
            source, target, weight, limit = edge
            total = sums[target] + _weighted(weight, jnp.clip(sums[source], 0, limit))
            return lax.dynamic_update_index_in_dim(sums, total, target, 0), None

        sums, _ = lax.scan(add_edge, sums, tuple(map(jnp.asarray, (*edges, self._limits[edges.sources]))))
        self._sums.start(sums)
        self._passed_on.start(jnp.clip(sums, 0, self._limits[:, None]))
        self._queue.start(rows.filled(2 ** count.bit_length(), lanes, 0, jnp.int32))
        self._head.start(jnp.zeros(lanes, jnp.int32))
        self._tail.start(jnp.zeros(lanes, jnp.int32))

    def value(self, node: Index) -> Array:
        return jnp.clip(self._sums[node], 0, lookup(self._limits, node))

    def holds(self, node: Index) -> Mask:
        return self._sums[node] > 0

    def sums_of(self, nodes: np.ndarray | int) -> Array:
        """Returns the sums of nodes that are the same for all stories. Those of conditions are above 0 if they hold."""
        assert np.all(nodes < len(self._sums.value)), "the node was asked for after the start"
        return self._sums.value[nodes]

    def values_of(self, nodes: np.ndarray) -> Array:
        """Returns the values of nodes that are the same for all stories."""
        return jnp.clip(self.sums_of(nodes), 0, self._limits[nodes][..., None])

    def set_inputs(self, part: Index, inputs: dict[str, Array]) -> None:
        """Sets some inputs of the part's component. What watches whether it is down is always told."""
        for kind, value in inputs.items():
            if (nodes := self._input_nodes(kind)).max() >= 0:
                node = lookup(nodes, part)
                when(
                    EVERYWHERE if nodes.min() >= 0 else node >= 0,
                    functools.partial(self.set_node, node, value, kind == "down"),
                )

    def set_node(self, node: Index, value: Array, is_always_passed_on: bool = False) -> None:
        self._sums.set(node, value)
        passed_on = self._passed_on[node]
        has_changed = EVERYWHERE if is_always_passed_on else (value != passed_on) & (passed_on >= 0)
        when(has_changed, lambda: self._enqueue(node, passed_on))

    def pass_on(self, step: Step, part: Index) -> None:
        """Passes on all that follows from the inputs that were set. `part` is the event's own."""
        own = jnp.where(part >= 0, lookup(self._input_nodes("down"), part), NO_ROW)
        repeat(lambda: self._head.value != self._tail.value, lambda: self._pass_on(step, own))

    def _enqueue(self, node: Index, passed_on: Array) -> None:
        self._passed_on.set(node, ~passed_on)
        self._queue.set(self._tail.value & len(self._queue.value) - 1, node)
        self._tail.add(1)

    def _pass_on(self, step: Step, own: Index) -> None:
        """Passes on one node's change. The queue is in order, so no node is taken more often than the depth."""
        count, edges = len(self._limits), self._edges
        node = self._queue[self._head.value & len(self._queue.value) - 1]
        self._head.add(1)
        before, after = ~self._passed_on[node], self.value(node)
        self._passed_on.set(node, after)
        is_read = np.zeros(count, bool)
        is_read[[*edges.sources, *(watched for pairs, _ in self._watchers for watched, _ in pairs)]] = True

        def along(edge: Index) -> None:
            target, weight = lookup(edges.targets, edge), lookup(edges.weights, edge)
            total = self._sums[target] + (_weighted(weight, after) - _weighted(weight, before))
            self._sums.set(target, total)
            if is_read[edges.targets].any():
                passed_on = self._passed_on[target]
                has_changed = (passed_on >= 0) & (jnp.clip(total, 0, lookup(self._limits, target)) != passed_on)
                when(lookup(is_read, target) & has_changed, lambda: self._enqueue(target, passed_on))

        Lists(count, ((source, edge) for edge, source in enumerate(edges.sources.tolist()))).for_each(node, along)
        for pairs, reaction in self._watchers:
            Lists(count, pairs).for_each(node, lambda item, react=reaction: react(step, item, node == own))  # type: ignore[misc]


def _weighted(weight: Array, value: Array) -> Array:
    return (weight * value).astype(jnp.int64)


class Onsets:
    """Finds which of some conditions have become true since it last looked."""

    def __init__(self, name: str, conditions: Conditions, watched: Sequence[Condition]) -> None:
        self.conditions, self.nodes = conditions, np.array([*map(conditions.node_of, watched)], np.int32)
        self._held = Column(f"{name} that held")
        self._is_changed, self._changed = Column(f"whether {name} changed"), Column(f"changed {name}")
        self._count = Variable(f"the number of changed {name}")
        if watched:
            conditions.watch(((node, item) for item, node in enumerate(self.nodes.tolist())), self._note)

    def start(self, lanes: int, are_new: Sequence[bool] = ()) -> None:
        """Starts watching. The conditions that `are_new` have an onset if they hold at the start."""
        is_new = np.zeros(len(self.nodes), bool) | (np.array(are_new, bool) if are_new else False)
        self._held.start((self.conditions.sums_of(self.nodes) > 0) & ~is_new[:, None])
        self._is_changed.start(rows.filled(len(self.nodes), lanes, is_new, bool))
        self._changed.start(rows.filled(len(self.nodes), lanes, np.argsort(~is_new, kind="stable"), jnp.int32))
        self._count.start(jnp.full(lanes, is_new.sum(), jnp.int32))

    def _note(self, step: Step, item: Index, is_own: Mask) -> None:
        def note() -> None:
            self._is_changed.set(item, True)
            self._changed.set(self._count.value, item)
            self._count.add(1)

        when(~self._is_changed[item], note)

    def for_each(self, action: Callable[[Index], None]) -> None:
        """Does the action for each condition that has become true since the last call."""

        def look() -> None:
            self._count.add(-1)
            item = self._changed[self._count.value]
            self._is_changed.set(item, False)
            held, holds = self._held[item], self.conditions.holds(lookup(self.nodes, item))
            self._held.set(item, holds)
            when(holds & ~held, lambda: action(item))

        repeat(lambda: self._count.value > 0, look)


class NetworkLevels(Levels):
    """What blocks deliver, read from the network. Only those that it cannot follow are worked out anew."""

    def __init__(self, conditions: Conditions) -> None:
        super().__init__(conditions.system, NotImplemented, jnp)
        self._conditions, self._followed = conditions, conditions.network.followed

    @staticmethod
    def make_nodes(conditions: Conditions) -> None:
        """Makes all the nodes that are read to tell what the system delivers."""
        system, network = conditions.system, conditions.network
        binary = all_or_nothing(system)
        for index in post_order(
            [system.top], lambda each: () if network.followed[each] else system.blocks[each].inputs
        ):
            if network.followed[index] and not binary[index]:
                network.level_node(index)
            if binary[index] or index != system.top:
                network.node_of(Down(index))

    def __getitem__(self, index: int) -> Array:
        if all_or_nothing(self.system)[index]:
            return jnp.where(self.works(index), 1.0, 0.0)
        if not self._followed[index]:
            return super().__getitem__(index)
        total = self._conditions.sums_of(self._conditions.network.level_node(index))
        return jnp.clip(total, 0, FULL).astype(float) * (1 / FULL)

    def pending(self, index: int) -> list[int]:
        return [below for below in super().pending(index) if not self._followed[below]]

    def works(self, index: int) -> Array:
        return self._conditions.sums_of(self._conditions.node_of(Down(index))) <= 0
