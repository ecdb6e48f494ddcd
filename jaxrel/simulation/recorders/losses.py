"""The lost production, by the mode or the task that it is due to.

A block passes its loss on to its members in proportion to their weights, which `docs/events.md` gives. To spare each
event a pass over all members, a block adds up its loss for one unit of weight. A member takes its share of that total
only when its weight changes. Just the blocks that are worked out anew at each event pass their loss on at once.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.model.conditions import Down
from jaxrel.model.graphs import post_order
from jaxrel.model.structure import Level
from jaxrel.model.supply import nothing_down
from jaxrel.model.system import Block, System
from jaxrel.model.variation import varies
from jaxrel.numerics.arrays import Values
from jaxrel.simulation.features.conditions import Conditions
from jaxrel.simulation.features.demand import Demand, Status
from jaxrel.simulation.features.parts import Parts
from jaxrel.simulation.primitives import rows
from jaxrel.simulation.primitives.lookups import lookup
from jaxrel.simulation.primitives.network import FULL
from jaxrel.simulation.primitives.rows import NO_ROW, Amount, Index, Rows
from jaxrel.simulation.primitives.state import Column, Lists, when
from jaxrel.simulation.primitives.step import Event, Step
from jaxrel.simulation.recorders.base import Observation, Recorder, Results

BREAKDOWN = "losses"
_UNIT = 2.0**44  # Weights are whole numbers of its inverse, so that their sums never drift.


def _causes(system: System) -> list[str]:
    """Returns the name that the loss of each part, and then of each task, is given under."""
    parts = [system.without_copy_numbers(part.name) for part in system.parts]
    tasks, taken = (system.without_copy_numbers(policy.name) for policy in system.policies), set(parts)
    return [*parts, *(f"maintenance.{task}" if task in taken else task for task in tasks)]


def loss_names(system: System) -> list[str]:
    return list(dict.fromkeys(_causes(system)))


class _Edge(NamedTuple):
    parent: int
    child: int
    position: int  # Among the parent's inputs.


def _weight(is_series: Values, rating: Level, level: Level, potential: Level, of_parent: Level) -> Array:
    """Returns a member's weight. `rating` is its own over its parent's, and `of_parent` the parent's potential."""
    lacks = jnp.where(is_series, of_parent, rating * potential) - rating * level
    return jnp.round(jnp.maximum(lacks, 0.0) * _UNIT)


class Sharing(NamedTuple):
    weights: tuple[Amount, ...]  # Of the edges that pass their loss on at once, since the latest event.
    before: Rows  # The losses when recording began.


class Losses(Recorder[Sharing]):
    def __init__(self, parts: Parts, conditions: Conditions, demand: Demand, in_vectors: bool) -> None:
        self.parts, self.conditions, self.demand = parts, conditions, demand
        self.system = system = parts.system
        blocks, network = system.blocks, conditions.network
        self._component = np.array([self._component_of(block) for block in blocks], np.int32)
        used = list(post_order([system.top], lambda index: [edge.child for edge in self._edges(index)]))[::-1]
        is_followed = [self._component[n] >= 0 or (not in_vectors and network.followed[n]) for n in range(len(blocks))]
        edges = [edge for index in used for edge in self._edges(index)]
        self._direct = [edge for edge in edges if varies(system)[edge.parent] or not is_followed[edge.child]]
        direct = set(self._direct)
        deferred = [edge for edge in edges if edge not in direct]
        self._reached = [index for index in used if index == system.top or any(e.child == index for e in direct)]

        self._parent, self._child, _ = np.array(deferred, np.int32).reshape(-1, 3).T
        self._rating = np.array([(*blocks[parent].weights, 1.0)[position] for parent, _, position in deferred])
        self._is_series = np.array([blocks[e.parent].kind == "series" or self._is_required(e) for e in deferred], bool)
        self._is_switch = np.array([*map(self._is_required, deferred)], bool)
        is_inner = [self._component[child] < 0 for child in self._child]
        self._node = np.array(
            [network.level_node(c) if own else 0 for c, own in zip(self._child, is_inner, strict=True)], np.int32
        )
        self._has_inner = any(is_inner)
        for edge in self._direct if not in_vectors else ():
            conditions.node_of(Down(edge.child))
        # The edges that a component's event can change, from the top down.
        above: dict[int, set[int]] = {index: set() for index in used}
        for number, edge in enumerate(deferred):
            above[edge.child] |= {number} | above[edge.parent]
        for index in used:  # A latch takes no loss, but its event changes what its block delivers.
            members, latches = blocks[index].members, blocks[index].latches
            above |= dict.fromkeys(members[len(members) - latches :], above[index])
        self._own = np.array([index for index in above if self._component[index] >= 0], np.int32)
        self._block = np.full(len(parts.components), NO_ROW, np.int32)
        self._block[self._component[self._own]] = self._own
        self._above = Lists(
            len(blocks), ((index, edge) for index in self._own.tolist() for edge in sorted(above[index]))
        )
        names = {name: number for number, name in enumerate(loss_names(system))}
        self._names, self._cause_of = len(names), np.array([names[name] for name in _causes(system)], np.int32)
        self._policy = np.array([visit.policy for visit in system.visits], np.int32)

        self._totals = Column("losses for a unit of weight")  # By block. A component has one unit.
        self._sums = Column("sums of the members' weights")
        self._weights, self._taken = (
            Column("weights of members"),
            Column("totals that members have taken their share of"),
        )
        self._cause, self._losses = Column("causes of losses"), Column("losses by cause")

    def _component_of(self, block: Block) -> int:
        """Returns the component that the block stands for, or `NO_ROW`."""
        first = block if block.kind == "part" else self.system.blocks[block.members[0]]
        if first.kind != "part" or (block is not first and not self.system.parts[first.part].mode):
            return NO_ROW
        return int(self.parts.component[first.part])

    def _edges(self, index: int) -> list[_Edge]:
        block = self.system.blocks[index]
        latches = range(len(block.members) - block.latches, len(block.members))
        inputs = () if self._component[index] >= 0 else block.inputs
        return [_Edge(index, child, position) for position, child in enumerate(inputs) if position not in latches]

    def _is_required(self, edge: _Edge) -> bool:
        return edge.position == len(self.system.blocks[edge.parent].members)

    def _deferred_weight(self, edge: Values, level: Amount) -> Array:
        if self._is_switch.any():
            level = jnp.where(lookup(self._is_switch, edge), level > 0, level)
        return _weight(lookup(self._is_series, edge), lookup(self._rating, edge), level, 1.0, 1.0)

    def _component_levels(self) -> tuple[Rows, Rows]:
        """Returns what each component delivers at the start, and its part that has failed or else its first."""
        parts, everyone = self.parts, np.arange(self.parts.count)
        states = parts.state.value if parts.is_markov else parts.failed.of(everyone)
        by_part = lookup(parts.levels, rows.column(parts.count) * parts.states + states)
        by_mode = rows.grouped(by_part, parts.components, 1.0)
        return by_mode.min(1), jnp.take_along_axis(
            rows.grouped(jnp.asarray(rows.column(parts.count)), parts.components, 0)[..., 0], by_mode.argmin(1), 1
        )

    def start(self, step: Step) -> Sharing:
        blocks, (levels, failed) = len(self.system.blocks), self._component_levels()
        weights = jnp.zeros((0, step.lanes))
        if len(self._child):
            of_child = self._component[self._child]
            level = levels[np.maximum(of_child, 0)]
            if self._has_inner:
                level = jnp.where(
                    of_child[:, None] >= 0, level, jnp.clip(self.conditions.sums_of(self._node) / FULL, 0, 1)
                )
            weights = self._deferred_weight(rows.column(len(self._child)), level)
            self._weights.start(weights)
            self._taken.start(jnp.zeros_like(weights))
        order = np.argsort(self._parent, kind="stable")
        ends = np.searchsorted(self._parent[order], np.arange(blocks + 1))
        running = jnp.pad(weights[order].astype(jnp.int64).cumsum(0), ((1, 0), (0, 0)))
        self._sums.start((running[ends[1:]] - running[ends[:-1]]).astype(float) + (self._component >= 0)[:, None])
        self._totals.start(rows.filled(blocks, step.lanes, 0, float))
        self._cause.start(lookup(self._cause_of, failed))
        self._losses.start(rows.filled(self._names, step.lanes, 0, float))
        return Sharing((jnp.zeros(step.lanes),) * len(self._direct), self._losses.value)

    def restart(self, step: Step, record: Sharing) -> Sharing:
        return record._replace(before=self._so_far())

    def record(self, step: Step, record: Sharing, seen: Observation) -> Sharing:
        lost = (seen.flows.potential - seen.flows.delivered) * (step.now - step.since)
        self._pass_on(step, lost, record.weights)
        when(step.live & (seen.event.part >= 0), lambda: self._follow(seen.event))
        return record._replace(weights=self._direct_weights(step, seen))

    def _pass_on(self, step: Step, lost: Amount, weights: tuple[Amount, ...]) -> None:
        losses = {self.system.top: lost}
        for index in self._reached:
            own = [
                (edge.child, weight) for edge, weight in zip(self._direct, weights, strict=True) if edge.parent == index
            ]
            keeps_total, row = (
                self._component[index] >= 0 or index in self._parent,
                jnp.full(step.lanes, index, jnp.int32),
            )
            if len(own) == 1 and not keeps_total:
                losses[own[0][0]] = losses.get(own[0][0], 0.0) + losses[index]
                continue
            for_a_unit = _per(
                losses[index], sum((weight for _, weight in own), self._sums[row] if keeps_total else 0.0)
            )
            if keeps_total:
                self._totals.add(row, for_a_unit)
            for child, weight in own:
                losses[child] = losses.get(child, 0.0) + weight * for_a_unit

    def _direct_weights(self, step: Step, seen: Observation) -> tuple[Amount, ...]:
        system, supply, outputs = self.system, step.tables.supply, self.demand.outputs(step, step.now)
        now: Mapping[int, Level] = supply.varying_levels(system, seen.levels, outputs)
        potentials = supply.varying_levels(system, nothing_down(system), outputs)
        weights = []
        for edge in self._direct:
            block = system.blocks[edge.parent]
            of_parent = potentials.get(edge.parent, 1.0)
            if len(block.inputs) == 1:
                weight = jnp.ones(())
            elif self._is_required(edge):
                weight = _weight(np.array(True), of_parent, 1.0 * seen.levels.works(edge.child), 1.0, of_parent)
            else:
                level = now[edge.child] if edge.child in now else seen.levels[edge.child]
                rating = supply.weights.get(edge.parent, block.weights)[edge.position]
                weight = _weight(
                    np.array(block.kind == "series"), rating, level, potentials.get(edge.child, 1.0), of_parent
                )
            weights.append(jnp.broadcast_to(weight, (step.lanes,)))
        return tuple(weights)

    def _follow(self, event: Event) -> None:
        """Gives the event's component its share so far, and brings the weights above it up to date."""
        parts, part = self.parts, event.part
        component = lookup(parts.component, part)
        block = lookup(self._block, component)
        own_level = jnp.where(
            parts.is_visited(part), 0.0, lookup(parts.levels, part * parts.states + parts.state_of(part))
        )

        def update(edge: Index) -> None:
            parent, child, level = lookup(self._parent, edge), lookup(self._child, edge), own_level
            if self._has_inner:
                level = jnp.where(child == block, level, self.conditions.value(lookup(self._node, edge)) / FULL)
            total, before, after = self._totals[parent], self._weights[edge], self._deferred_weight(edge, level)
            self._totals.add(child, _per(before * (total - self._taken[edge]), self._sums[child]))
            self._taken.set(edge, total)
            self._weights.set(edge, after)
            self._sums.add(parent, after - before)

        def follow() -> None:
            self._above.for_each(block, update)
            cause = self._cause[component]
            self._losses.add(cause, self._totals[block])
            self._totals.set(block, 0.0)
            cause = jnp.where(event.fails | event.comes_back, lookup(self._cause_of, part), cause)
            if len(self._policy):
                cause = jnp.where(
                    event.goes_out, lookup(self._cause_of, parts.count + lookup(self._policy, event.visit)), cause
                )
            self._cause.set(component, cause)

        when(block >= 0, follow)

    def _so_far(self) -> Rows:
        """Returns the losses by cause, once all members have taken their shares."""
        totals, sums = self._totals.value, self._sums.value

        def take_share(totals: Rows, edge: tuple[Values, Values, Array, Array]) -> tuple[Rows, None]:
            parent, child, weight, taken = edge
            share = _per(weight * (totals[parent] - taken), sums[child])
            return lax.dynamic_update_index_in_dim(totals, totals[child] + share, child, 0), None

        def put_down(losses: Rows, own: tuple[Array, Array]) -> tuple[Rows, None]:
            return losses + jnp.where(rows.column(self._names) == own[0], own[1], 0.0), None

        if len(self._child):
            totals, _ = lax.scan(
                take_share, totals, (self._parent, self._child, self._weights.value, self._taken.value)
            )
        return lax.scan(
            put_down, self._losses.value, (self._cause.value[self._component[self._own]], totals[self._own])
        )[0]

    def results(self, step: Step, record: Sharing, status: Status) -> Results:
        """Returns the losses, their sums with the total for the covariances, and a row that counts the stories."""
        losses = (self._so_far() - record.before) * (1 / step.tables.window)
        total = lax.scan(lambda total, loss: (total + loss, None), jnp.zeros(step.lanes), losses)[0][None]
        return Results(breakdowns={BREAKDOWN: jnp.concatenate([losses, losses + total, total, jnp.ones_like(total)])})


def _per(amount: Amount, weight: Amount | float) -> Amount:
    return jnp.where(weight > 0, amount / jnp.where(weight > 0, weight, 1.0), 0.0)
