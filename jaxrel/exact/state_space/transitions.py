"""The rules by which a group of memoryless parts moves, applied to many states at once with NumPy.

A state is a row: each part's state, then each part's position in its crew's queue (0 unless it waits, first come first
served).
"""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxrel.errors import ModelError, Unavailable
from jaxrel.exact.state_space.dependence import likeness
from jaxrel.exact.state_space.dispatch import Dispatch
from jaxrel.exact.state_space.outputs import Outputs, StateLevels, patterns
from jaxrel.exact.state_space.symbols import Symbol, Symbols
from jaxrel.model.conditions import NEVER, Condition, Count
from jaxrel.model.rules.conditions import holds
from jaxrel.model.rules.effects import FULL_SPEED, Timing, Trigger, conditionals, endless_rounds, triggers, wear_speeds
from jaxrel.model.rules.jobs import crew_groups
from jaxrel.model.system import ONE, ZERO, CommonCause, Ref, System

MAX_BRANCHES = 4096
_FEWEST_ROUNDS = 256
MAX_SUBSETS = 1000  # Subsets of one size that a common cause can strike. It allows 12 members.
MAX_ALIKE_MEMBERS = 100  # Alike members of a common cause are only counted, which gives m³ / 6 transitions.


class Edges(NamedTuple):
    """Transitions between states, as arrays with one entry for each."""

    sources: np.ndarray  # Indices into the states that were asked about.
    targets: np.ndarray  # Whole states.
    symbols: np.ndarray

    def where(self, chosen: np.ndarray) -> "Edges":
        return Edges(*(field[chosen] for field in self))

    @staticmethod
    def joined(pieces: "list[Edges]") -> "Edges":
        return pieces[0] if len(pieces) == 1 else Edges(*map(np.concatenate, zip(*pieces, strict=True)))


class Transitions(NamedTuple):
    """The timed transitions of all the parts of a group, as arrays with one entry for each."""

    columns: np.ndarray
    sources: np.ndarray
    targets: np.ndarray
    wear: np.ndarray
    repair: np.ndarray
    symbols: np.ndarray


class Dynamics:
    """The rules of one group of parts. With `lump`, alike parts form `classes` and are only counted."""

    def __init__(self, system: System, parts: tuple[int, ...], lump: bool) -> None:
        self.system = system
        self.indices = parts
        self.size = len(parts)
        self.parts = [system.parts[index] for index in parts]
        self.symbols = Symbols()
        self._outputs = Outputs(system, parts)
        column_of = self._outputs.columns
        self._speeds = [wear_speeds(system).get(index, FULL_SPEED) for index in parts]
        groups = {crew_groups(system)[n]: crew for n, crew in enumerate(system.crews) if system.is_too_small(crew)}
        crews = [crew for group, crew in groups.items() if group.is_simple]
        dispatches = (Dispatch(system, group, column_of) for group in groups if not group.is_simple)
        self.dispatches = [each for each in dispatches if len(each.columns) > 1]
        served_columns = (np.array([column_of[n] for n in crew.parts if n in column_of]) for crew in crews)
        self.crews = [pair for pair in zip(crews, served_columns, strict=True) if len(pair[1]) > pair[0].size]
        self._causes = [cause for cause in system.common_causes if cause.parts[0] in column_of]
        self.width = self.size * (2 if self.dispatches or any(not crew.by_priority for crew, _ in self.crews) else 1)
        self.dtype = np.int8 if max(self._outputs.table.shape) < 127 else np.int32
        self._working = (self._outputs.table > 0).sum(1).astype(self.dtype)
        self._first_known = self._working  # The states from this one on are failed, and known to be.
        alike = defaultdict(list)
        stopped = defaultdict(list)
        marks = likeness(system) if lump else None
        for column, index in enumerate(parts):
            alike[marks[index] if marks else index].append(column)
            stopped[self._speeds[column].stopped].append(column)
        self.classes = [np.array(columns) for columns in alike.values() if len(columns) > 1]
        # The first of alike parts moves for them all, so it must also be the first that their crew serves.
        for (_, served), columns in itertools.product(self.crews, self.classes):
            if columns[0] in served:
                served[np.isin(served, columns)] = columns
        self._stopped = {condition: np.array(columns) for condition, columns in stopped.items() if condition != NEVER}
        self._has_factors = np.array([bool(speed.uses) for speed in self._speeds])
        self._triggers = [trigger for trigger in triggers(system) if trigger.part in column_of]
        self._paused: dict[int, Condition] = {}  # What stops each transition that has a condition of its own.
        self.transitions = self._list_transitions()

    def _list_transitions(self) -> Transitions:
        alone = {index: cause.share._replace(size=1) for cause in self._causes for index in cause.parts}
        paused = {(each.part, each.transition): each.speed.stopped for each in conditionals(self.system)}
        rows: list[tuple[int, ...]] = []
        for column, (index, part) in enumerate(zip(self.indices, self.parts, strict=True)):
            for transition in part.timed_transitions:
                if (index, transition) in paused:
                    self._paused[len(rows)] = paused[index, transition]
                wear = part.is_wear(transition)
                rate = Symbol(transition.time, part.stress, share=alone.get(index)) if wear else Symbol(transition.time)
                symbol = self.symbols.number(rate)
                rows.append((column, transition.source, transition.target, wear, part.is_repair(transition), symbol))
        fields = zip(np.array(rows, int).reshape(-1, 6).T, (int, self.dtype, int, bool, bool, np.int32), strict=True)
        return Transitions(*(field.astype(dtype) for field, dtype in fields))

    @property
    def is_plain(self) -> bool:
        """Tells whether a transition changes nothing but the state of the part that makes it."""
        return self.width == self.size and not self.classes and not self._triggers

    def levels(self, states: np.ndarray) -> StateLevels:
        return StateLevels(self._outputs, states)

    def failed(self, states: np.ndarray) -> np.ndarray:
        return states[:, : self.size] >= self._working

    def _await_repair(self, states: np.ndarray) -> np.ndarray:
        return states[:, : self.size] >= self._first_known

    def _running(self, levels: StateLevels) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yields the columns of parts that can stand still, and the states in which they do not."""
        return ((columns, ~holds(condition, levels)) for condition, columns in self._stopped.items())

    def start(self) -> Edges:
        """Returns the states at time 0, each with its probability as a symbol."""
        edges = Edges(np.zeros(1, int), np.zeros((1, self.width), self.dtype), np.zeros(1, np.int32))
        for column, part in enumerate(self.parts):
            if part.probability is not None:
                edges, _ = self._branch(edges, np.ones(len(edges.sources), bool), column, part.probability, 1)
        if all(trigger.timing is Timing.ON_ONSET for trigger in self._triggers):
            return edges
        return self._settled(edges.targets.copy(), edges)[0]

    def successors(self, states: np.ndarray) -> tuple[Edges, np.ndarray]:
        """Returns every transition out of `states`, followed to where it settles, and the failures on the way.

        Targets are not yet in canonical order. The failures are as `Chain.failures` has them.
        """
        levels = self.levels(states)
        single = self.moved(states, self.single_transitions(states, levels))
        edges = Edges.joined([single, *self.shocks(states, levels)])
        edges, failures = self._settled(states[edges.sources], edges)
        pairs = np.argwhere(failures)
        return edges, np.repeat(pairs, failures[tuple(pairs.T)], 0)

    def moved(self, states: np.ndarray, single: Edges) -> Edges:
        """Returns the edges of `single_transitions` with whole states for targets. Queues are not yet up to date."""
        after = states[single.sources]
        columns = self.transitions.columns[single.targets]
        targets = self.transitions.targets[single.targets]
        after[np.arange(len(after)), columns] = targets
        return single._replace(targets=after)

    def single_transitions(self, states: np.ndarray, levels: StateLevels) -> Edges:
        """Returns the transitions that single parts can make. Here the targets are indices into `transitions`."""
        transitions = self.transitions
        served = self._served(states)
        copies = self.copies(states) if self.classes else None
        allowed = states.T[transitions.columns] == transitions.sources[:, None]
        allowed[transitions.repair] &= served.T[transitions.columns[transitions.repair]]
        if copies is not None:
            allowed &= copies.T[transitions.columns] > 0
        for columns, is_running in self._running(levels):
            allowed[transitions.wear & np.isin(transitions.columns, columns)] &= is_running
        for transition, condition in self._paused.items():
            allowed[transition] &= ~holds(condition, levels)
        cells = np.flatnonzero(allowed)
        cuts = np.searchsorted(cells, np.arange(len(allowed) + 1) * len(states))
        made = np.repeat(np.arange(len(allowed)), np.diff(cuts))
        edges = Edges(cells - made * len(states), made, transitions.symbols[made])
        if copies is not None:
            self._count_copies(states, edges, copies, served)
        for transition in np.flatnonzero(transitions.wear & (np.diff(cuts) > 0)).tolist():
            span = slice(cuts[transition], cuts[transition + 1])
            column = transitions.columns[transition]
            self._apply_case(edges.symbols[span], self._speeds[column].case, levels, edges.sources[span])
            if self._has_factors[column]:
                self._apply_speed(edges.symbols[span], column, levels, edges.sources[span])
        return edges.where(edges.symbols >= 0) if self._has_factors.any() else edges

    def _count_copies(self, states: np.ndarray, single: Edges, copies: np.ndarray, served: np.ndarray) -> None:
        """Multiplies each rate by the number of alike parts that can make the same transition."""
        moved = self.transitions.columns[single.targets]
        counts = copies[single.sources, moved]
        for columns in self.classes:
            # Under priority, only some of the alike parts that are down are being repaired.
            some = self.transitions.repair[single.targets] & np.isin(moved, columns)
            rows = single.sources[some]
            same = self._codes(states[rows], columns) == self._codes(states, moved[some], rows)[:, None]
            counts[some] = (same & served[np.ix_(rows, columns)]).sum(1)
        for count in np.unique(counts[counts > 1]).tolist():
            single.symbols[counts == count] = self.symbols.changed(single.symbols[counts == count], Symbol.times, count)

    def _apply_case(self, numbers: np.ndarray, case: Count | None, levels: StateLevels, rows: np.ndarray) -> None:
        """Gives symbols of wear the stress that applies in their states."""
        if case is not None:
            cases = holds(case, levels)[rows]
            for each in np.unique(cases[cases > 0]).tolist():
                numbers[cases == each] = self.symbols.changed(numbers[cases == each], Symbol.in_case, each)

    def _apply_speed(self, numbers: np.ndarray, column: int, levels: StateLevels, rows: np.ndarray) -> None:
        """Puts the factors of the part's speed into its symbols of wear, or -1 where it does not wear at all."""
        uses = self._speeds[column].uses
        applies = {factor: holds(factor.condition, levels)[rows] for use in uses for factor in use}
        examples, pattern = patterns(applies.values(), len(rows))
        for number, example in enumerate(examples):
            products = {tuple(factor.value for factor in use if applies[factor][example]) for use in uses}
            if () not in products:
                these = pattern == number
                alive = tuple(sorted(each for each in products if ZERO not in each))
                numbers[these] = self.symbols.changed(numbers[these], Symbol.with_dormancy, alive) if alive else -1

    def shocks(self, states: np.ndarray, levels: StateLevels) -> list[Edges]:
        """Returns the transitions by which common causes strike."""
        pieces = []
        exposed = states == 0
        for columns, is_running in self._running(levels) if self._causes else ():
            exposed[:, columns] &= is_running[:, None]
        for cause in self._causes:
            # The members' rates are equal, but may be separate parameters: each has its share in the derivative.
            lives = Counter((self.system.parts[p].life, self.system.parts[p].stress) for p in cause.parts)
            for rows, struck, probability in self._subsets(cause, exposed):
                after = states[rows] + struck
                for (time, stress), count in lives.items():
                    symbol = Symbol(time, stress, factor=count / cause.share.size * probability, share=cause.share)
                    pieces.append(Edges(rows, after, np.full(len(rows), self.symbols.number(symbol), np.int32)))
                    self._apply_case(pieces[-1].symbols, self.system.parts[cause.parts[0]].stress_case, levels, rows)
        return pieces

    def _subsets(self, cause: CommonCause, exposed: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
        """Yields each way in which an event can strike: the states, the parts that fail, and its probability."""
        columns = [self._outputs.columns[index] for index in cause.parts]
        size = cause.share.size
        ways = math.comb(len(columns), size)
        are_alike = any(set(columns) == set(alike.tolist()) for alike in self.classes)
        if are_alike and ways > 1 and len(columns) <= MAX_ALIKE_MEMBERS:
            # Of alike members it matters only how many fail, and that number is hypergeometric.
            exposed = exposed & np.isin(np.arange(self.width), columns)
            ranks = exposed.cumsum(1)
            for count in np.unique(ranks[:, -1]).tolist():
                rows = np.flatnonzero(ranks[:, -1] == count)
                others = len(columns) - count
                for failing in range(max(size - others, 1), min(size, count) + 1):
                    probability = math.comb(count, failing) * math.comb(others, size - failing) / ways
                    yield rows, exposed[rows] & (ranks[rows] <= failing), probability
            return
        if ways > MAX_SUBSETS:
            raise Unavailable(f"the common cause '{cause.name}' strikes in more ways than the limit of {MAX_SUBSETS:,}")
        for subset in itertools.combinations(columns, size):
            struck = exposed & np.isin(np.arange(self.width), subset)
            rows = np.flatnonzero(struck.any(1))
            yield rows, struck[rows], 1 / ways

    def _settled(self, before: np.ndarray, edges: Edges) -> tuple[Edges, np.ndarray]:
        """Lets the triggers act, round by round, and returns the edges to where they settle.

        With costs, it also returns the number of each part's failures on each edge.
        """
        done: list[Edges] = []
        failures = np.zeros((len(before), self.size * self.system.has_costs), np.int16)
        counted: list[np.ndarray] = []
        for _ in range(4 * sum(len(self.system.parts[each.part].levels) for each in self._triggers) + _FEWEST_ROUNDS):
            self.requeue(before, edges.targets)
            if self.system.has_costs:
                failures += self.failed(edges.targets) & ~self.failed(before)
            if not self._triggers or not len(before):
                edges = Edges.joined([*done, edges])
                self.dispatch(edges.targets)
                return edges, np.concatenate([*counted, failures])
            now = edges.targets
            edges, origin = self._round(before, edges)
            moving = (edges.targets != now[origin]).any(1)
            done.append(edges.where(~moving))
            counted.append(failures[origin[~moving]])
            before = now[origin[moving]]
            edges = edges.where(moving)
            failures = failures[origin[moving]]
        if message := endless_rounds(self.system):
            raise ModelError(message)
        raise Unavailable("the transitions of 'on_outage' follow each other without end")

    def _round(self, before: np.ndarray, edges: Edges) -> tuple[Edges, np.ndarray]:
        """Returns the edges after one round of triggers, and for each the index of the edge that it came from."""
        now = edges.targets
        old, new = self.levels(before), self.levels(now)
        by_failure = (self.failed(now) & ~self.failed(before)).any(1)
        edges = edges._replace(targets=now.copy())
        origin = np.arange(len(now))
        for trigger in (each for each in self._triggers if each.timing is not Timing.LAST):
            acts = holds(trigger.onset, new) & holds(trigger.provided, new) & (by_failure | (not trigger.needs_failure))
            if trigger.timing is Timing.ON_ONSET:
                acts &= ~holds(trigger.onset, old)
            edges, origin = self._triggered(edges, origin, trigger, acts, now)
        is_settled = (edges.targets == now[origin]).all(1)
        for trigger in (each for each in self._triggers if each.timing is Timing.LAST):
            acts = is_settled & holds(trigger.onset, new)[origin]
            edges.targets[acts, self._outputs.columns[trigger.part]] = trigger.moves[0][1]
        return edges, origin

    def _triggered(
        self, edges: Edges, origin: np.ndarray, trigger: Trigger, acts: np.ndarray, states: np.ndarray
    ) -> tuple[Edges, np.ndarray]:
        """Makes the trigger's moves from the `states` in which it `acts`. `origin` has each edge's row in those."""
        column = self._outputs.columns[trigger.part]
        other_modes = [self._outputs.columns[n] for n in self.system.modes_of(trigger.part) if n != trigger.part]
        for source, target in trigger.moves:
            tried = (acts & (states[:, column] == source))[origin] & ~edges.targets[:, other_modes].any(1)
            if trigger.probability == ONE:
                edges.targets[tried, column] = target
            else:
                edges, kept = self._branch(edges, tried, column, trigger.probability, target)
                origin = origin[kept]
        return edges, origin

    def _branch(
        self, edges: Edges, tried: np.ndarray, column: int, probability: Ref, target: int
    ) -> tuple[Edges, np.ndarray]:
        """Splits the `tried` edges by whether the part goes to `target`. Also returns each new edge's old index."""
        kept = np.concatenate([np.arange(len(tried)), np.flatnonzero(tried)])
        split = edges.where(kept)
        fails = np.arange(len(kept)) >= len(tried)
        if np.bincount(split.sources).max(initial=0) > MAX_BRANCHES + len(self.transitions.columns):
            raise Unavailable(f"parts can fail at one instant in more ways than the limit of {MAX_BRANCHES:,}")
        split.targets[fails, column] = target
        for chosen, outcome in ((fails, True), (tried[kept] & ~fails, False)):
            split.symbols[chosen] = self.symbols.changed(split.symbols[chosen], Symbol.given, (probability, outcome))
        return split, kept

    def _served(self, states: np.ndarray) -> np.ndarray:
        """Returns, for each state and part, whether a repair of the part would have its crew."""
        served = np.ones((len(states), self.size), bool)
        failed = self._await_repair(states)
        for crew, columns in self.crews:
            if crew.by_priority:
                served[:, columns] = failed[:, columns].cumsum(1, self.dtype) <= crew.size
            else:
                served[:, columns] = states[:, self.size + columns] == 0
        for each in self.dispatches:
            served[:, each.columns] = states[:, self.size + each.columns] == 0
        return served

    def requeue(self, before: np.ndarray, after: np.ndarray) -> None:
        """Brings the queues in `after` up to date with the parts that failed or came back."""
        for crew, listed in self.crews:
            if not crew.by_priority:
                columns = np.sort(listed)
                was = self._await_repair(before)[:, columns]
                now = self._await_repair(after)[:, columns]
                left, stayed = (some.sum(1, self.dtype, keepdims=True) for some in (was & ~now, was & now))
                joined = stayed - crew.size + (now & ~was).cumsum(1, self.dtype)
                waiting = np.where(now & ~was, joined, after[:, self.size + columns] - left)
                after[:, self.size + columns] = np.maximum(waiting, 0)
        for each in self.dispatches:
            joins = (self._await_repair(after) & ~self._await_repair(before))[:, each.columns]
            after[:, self.size + each.columns] = each.joined(after[:, self.size + each.columns], joins)

    def dispatch(self, states: np.ndarray) -> None:
        """Lets the crews that choose together start their repairs, once an instant's events are over."""
        for each in self.dispatches:
            positions = self.size + each.columns
            states[:, positions] = each.started(states[:, positions], self._await_repair(states)[:, each.columns])

    def _codes(self, states: np.ndarray, columns: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Returns each part's state and its position in the queue as one number."""
        codes = states[rows, columns].astype(np.int32) * (self.size + 1)
        return codes + states[rows, self.size + columns] if self.width > self.size else codes

    def canonical(self, states: np.ndarray) -> np.ndarray:
        """Sorts alike parts into a standard order, the worst first, in place."""
        for columns in self.classes:
            state, waiting = np.divmod(-np.sort(-self._codes(states, columns), 1), self.size + 1)
            states[:, columns] = state
            if self.width > self.size:
                states[:, self.size + columns] = waiting
        return states

    def copies(self, states: np.ndarray) -> np.ndarray:
        """Returns how many alike parts each part moves for. The first of those in one state moves for them all."""
        copies = np.ones((len(states), self.size), int)
        for columns in self.classes:
            runs = np.zeros((len(states), len(columns)), int)
            firsts = np.flatnonzero(np.diff(self._codes(states, columns), axis=1, prepend=-1))
            runs.ravel()[firsts] = np.diff(firsts, append=runs.size)
            copies[:, columns] = runs
        return copies
