"""The rules of `docs/events.md` for a group of memoryless parts, applied to many states at once with NumPy.

A state is a row: each part's state, then each part's place in its crew's queue (0 unless it waits, first come first
served). Rates stay symbolic here, so that the chain is built once for any numbers.
"""

from collections import Counter, defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxrel.exact.dependence import likeness
from jaxrel.model.structure import Levels, standby_routes, suspenders
from jaxrel.model.system import ONE, ZERO, Ref, System, Term

UNIT_RATE = Term("exponential", (("rate", ONE),))


class Symbol(NamedTuple):
    """A rate: that of `time`, times the stress factor, times each chance, times the greatest product in `paces`."""

    time: Term = UNIT_RATE
    stress: int = 0
    chances: tuple[tuple[Ref, bool], ...] = ()  # With False, one minus that chance.
    paces: tuple[tuple[Ref, ...], ...] = ((),)


class Edges(NamedTuple):
    sources: np.ndarray  # Places among the states that were asked about.
    targets: np.ndarray  # Whole states.
    symbols: np.ndarray
    weights: np.ndarray  # A plain factor on the symbol's rate.

    def where(self, chosen: np.ndarray) -> "Edges":
        return Edges(*(field[chosen] for field in self))

    @staticmethod
    def joined(pieces: "list[Edges]") -> "Edges":
        return pieces[0] if len(pieces) == 1 else Edges(*map(np.concatenate, zip(*pieces, strict=True)))


class Dynamics:
    def __init__(self, system: System, parts: tuple[int, ...], lump: bool, check_size: Callable[[int], None]) -> None:
        """Parts outside the group stay in their first state. `check_size` may raise when states multiply."""
        self.system, self.places, self._check_size = system, parts, check_size
        self.parts = [system.parts[place] for place in parts]
        self.size, self._column = len(parts), {place: column for column, place in enumerate(parts)}
        self.symbols: dict[Symbol, int] = {}
        most = max(len(part.levels) for part in self.parts)
        self._levels = np.array([part.levels + (0.0,) * (most - len(part.levels)) for part in self.parts])
        self._crews = [
            (crew, columns)
            for crew in system.crews
            if len(columns := [self._column[place] for place in crew.parts if place in self._column]) > crew.size
        ]
        self._causes = [cause for cause in system.common_causes if cause.parts[0] in self._column]
        queues = any(not crew.by_priority for crew, _ in self._crews)
        self.width = self.size * (2 if queues else 1)
        self.dtype = np.int8 if max(most, self.size) < 127 else np.int32
        alike = defaultdict(list)
        for column, place in enumerate(parts):
            alike[likeness(system)[place] if lump else place].append(column)
        self.classes = [np.array(columns) for columns in alike.values() if len(columns) > 1]
        self._list_moves()

    def _list_moves(self) -> None:
        beta = {place: cause.beta for cause in self._causes for place in cause.parts}
        rows = []
        for column, (place, part) in enumerate(zip(self.places, self.parts, strict=True)):
            for move in part.moves:
                wear = part.is_wear(move)
                alone = ((beta[place], False),) if wear and place in beta else ()
                symbol = self._number(Symbol(move.time, part.stress if wear else 0, alone))
                rows.append((column, move.source, move.target, wear, part.is_repair(move), symbol))
        self._moves = np.array(rows, int).reshape(-1, 6).T

    def _number(self, symbol: Symbol) -> int:
        return self.symbols.setdefault(symbol, len(self.symbols))

    def _changed(self, numbers: np.ndarray, change: Callable[[Symbol], Symbol]) -> np.ndarray:
        known, (distinct, back) = list(self.symbols), np.unique(numbers, return_inverse=True)
        return np.array([self._number(change(known[number])) for number in distinct], int)[back]

    def levels(self, states: np.ndarray) -> Levels:
        def of_part(place: int) -> Any:
            column = self._column.get(place)
            return np.ones(len(states)) if column is None else self._levels[column][states[:, column]]

        return Levels(self.system, of_part, np)

    def failed(self, states: np.ndarray) -> np.ndarray:
        return self._levels[np.arange(self.size), states[:, : self.size]] == 0

    def start(self) -> Edges:
        """The states at time 0, each with its chance as a symbol."""
        first = np.zeros((1, self.width), self.dtype)
        edges = Edges(np.zeros(1, int), first, np.array([self._number(Symbol())]), np.ones(1))
        for column, part in enumerate(self.parts):
            if part.probability is not None:
                edges, _ = self._branch(edges, np.ones(len(edges.sources), bool), column, part.probability)
                self._check_size(len(edges.sources))
        return edges

    def successors(self, states: np.ndarray) -> Edges:
        """Every move out of `states`, followed to where it settles. Targets are not yet in canonical order."""
        levels = self.levels(states)
        edges = Edges.joined([self._own_moves(states, levels), *self._shocks(states, levels)])
        return self._settled(states[edges.sources], edges)

    def _own_moves(self, states: np.ndarray, levels: Levels) -> Edges:
        columns, sources, targets, wear, repair, symbols = self._moves
        copies, running = self._copies(states), np.ones((len(states), self.size), bool)
        for column, place in enumerate(self.places):
            if place in suspenders(self.system):
                running[:, column] = levels.unsuspended(place)
        served = self._served(states)
        allowed = (states[:, columns] == sources) & (running[:, columns] | (wear == 0))
        allowed &= served[:, columns] | (repair == 0)
        rows, moves = np.nonzero(allowed & (copies[:, columns] > 0))
        moved, numbers = columns[moves], symbols[moves]
        after = states[rows]
        after[np.arange(len(rows)), moved] = targets[moves]
        weights = copies[rows, moved].astype(float)
        for columns_alike in self.classes:
            # Under priority, only some of the alike parts that are down are being repaired.
            some = (repair[moves] == 1) & np.isin(moved, columns_alike)
            same = (
                self._codes(states[rows[some]], columns_alike) == self._codes(states, moved[some], rows[some])[:, None]
            )
            weights[some] = (same & served[np.ix_(rows[some], columns_alike)]).sum(1)
        for column, place in enumerate(self.places):
            if place in standby_routes(self.system):
                paced = np.flatnonzero((moved == column) & (wear[moves] == 1))
                numbers[paced], alive = self._paced(numbers[paced], place, levels, rows[paced])
                weights[paced] *= alive
        return Edges(rows, after, numbers, weights).where(weights > 0)

    def _paced(
        self, numbers: np.ndarray, place: int, levels: Levels, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Wear's symbols with the part's dormancy in them, and whether it wears at all."""
        routes = standby_routes(self.system)[place]
        steps = sorted({step for route in routes for step in route})
        patterns, back = np.unique(
            np.array([levels.carries(*step)[rows] for step in steps]).T, axis=0, return_inverse=True
        )
        numbers, alive = numbers.copy(), np.ones(len(rows), bool)
        for number, pattern in enumerate(patterns):
            idle = {step for step, carries in zip(steps, pattern, strict=True) if not carries}
            paces = {tuple(self.system.blocks[step[0]].dormant for step in route if step in idle) for route in routes}
            paces = {()} if () in paces else {pace for pace in paces if ZERO not in pace}
            these = back.ravel() == number
            if paces:
                numbers[these] = self._changed(numbers[these], lambda s, p=paces: s._replace(paces=tuple(sorted(p))))  # type: ignore[misc]
            alive[these] = bool(paces)
        return numbers, alive

    def _shocks(self, states: np.ndarray, levels: Levels) -> list[Edges]:
        pieces = []
        for cause in self._causes:
            after = states.copy()
            for place in cause.parts:
                after[:, self._column[place]] |= levels.unsuspended(place)
            rows = np.flatnonzero((after != states).any(1))
            # The members' rates are equal, but may be separate parameters: each has its share in the derivative.
            shares = Counter((self.system.parts[p].moves[0].time, self.system.parts[p].stress) for p in cause.parts)
            for (time, stress), count in shares.items():
                symbols = np.full(len(rows), self._number(Symbol(time, stress, ((cause.beta, True),))))
                pieces.append(Edges(rows, after[rows], symbols, np.full(len(rows), count / len(cause.parts))))
        return pieces

    def _settled(self, before: np.ndarray, edges: Edges) -> Edges:
        """Outages and failures to start follow at once, round by round."""
        followers = [column for column, part in enumerate(self.parts) if part.on_outage or part.start_failure != ZERO]
        done = []
        for _ in range(4 * sum(len(self.parts[column].levels) for column in followers) + 2):
            self._requeue(before, edges.targets)
            if not followers or not len(before):
                return Edges.joined([*done, edges])
            now = edges.targets
            old, new = self.levels(before), self.levels(now)
            by_failure = (self.failed(now) & ~self.failed(before)).any(1)
            edges, origin = edges._replace(targets=now.copy()), np.arange(len(now))
            for column in followers:
                place, part = self.places[column], self.parts[column]
                for block in suspenders(self.system).get(place, ()):
                    fell = (old.works(block) & ~new.works(block))[origin]
                    for source, target in part.on_outage:
                        edges.targets[fell & (now[origin, column] == source), column] = target
                if part.start_failure != ZERO:
                    tried = by_failure & ~old.in_service(place) & new.in_service(place) & new.unsuspended(place)
                    tried &= ~self.failed(now)[:, column]
                    edges, kept = self._branch(edges, tried[origin], column, part.start_failure)
                    origin = origin[kept]
                    self._check_size(len(origin) // max(len(now), 1))
            moving = (edges.targets != now[origin]).any(1)
            done.append(edges.where(~moving))
            before, edges = now[origin[moving]], edges.where(moving)
        raise AssertionError("outages follow each other without end")

    def _branch(self, edges: Edges, tried: np.ndarray, column: int, chance: Ref) -> tuple[Edges, np.ndarray]:
        """Splits the `tried` edges by whether the part fails. Also returns the old place of each new edge."""
        kept = np.concatenate([np.arange(len(tried)), np.flatnonzero(tried)])
        split, fails = edges.where(kept), np.arange(len(kept)) >= len(tried)
        split.targets[fails, column] = self.parts[column].failed_state
        for chosen, outcome in ((fails, True), (tried[kept] & ~fails, False)):
            split.symbols[chosen] = self._changed(
                split.symbols[chosen],
                lambda s, outcome=outcome: s._replace(chances=tuple(sorted((*s.chances, (chance, outcome))))),  # type: ignore[misc]
            )
        return split, kept

    def _served(self, states: np.ndarray) -> np.ndarray:
        served, failed = np.ones((len(states), self.size), bool), self.failed(states)
        for crew, columns in self._crews:
            if crew.by_priority:
                served[:, columns] = failed[:, columns].cumsum(1) <= crew.size
            else:
                served[:, columns] = states[:, self.size :][:, columns] == 0
        return served

    def _requeue(self, before: np.ndarray, after: np.ndarray) -> None:
        """Brings the queues in `after` up to date with the parts that failed or came back."""
        for crew, listed in self._crews:
            if not crew.by_priority:
                columns = np.sort(listed)
                was, now = self.failed(before)[:, columns], self.failed(after)[:, columns]
                waiting = np.maximum(after[:, self.size + columns] - (was & ~now).sum(1, keepdims=True), 0)
                ahead = (was & now).sum(1, keepdims=True) + (now & ~was).cumsum(1)
                after[:, self.size + columns] = np.where(now & ~was, np.maximum(ahead - crew.size, 0), waiting)

    def _codes(self, states: np.ndarray, columns: np.ndarray, rows: Any = slice(None)) -> np.ndarray:
        """A part's state and its place in the queue as one number."""
        codes = states[rows, columns].astype(int) * (self.size + 1)
        return codes + states[rows, self.size + columns] if self.width > self.size else codes

    def canonical(self, states: np.ndarray) -> np.ndarray:
        """Alike parts in a standard order, the worst first."""
        for columns in self.classes:
            state, waiting = np.divmod(-np.sort(-self._codes(states, columns), 1), self.size + 1)
            states[:, columns] = state
            if self.width > self.size:
                states[:, self.size + columns] = waiting
        return states

    def _copies(self, states: np.ndarray) -> np.ndarray:
        """How many alike parts each one moves for: the first of a run moves for all of it."""
        copies = np.ones((len(states), self.size), int)
        for columns in self.classes:
            codes, count = self._codes(states, columns), len(columns)
            first = np.diff(codes, axis=1, prepend=-1) != 0
            starts = np.pad(np.where(first, np.arange(count), count), ((0, 0), (0, 1)), constant_values=count)
            ends = np.minimum.accumulate(starts[:, ::-1], 1)[:, ::-1][:, 1:]
            copies[:, columns] = np.where(first, ends - np.arange(count), 0)
        return copies
