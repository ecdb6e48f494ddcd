"""What a fit is made from: lifetimes, or the repeated failures of assets."""

from typing import NamedTuple

import numpy as np

Fault = tuple[int, str, str]  # The first record that cannot be used: its index, the field, and why.
_GOES_ON = (
    "the watching of this asset ends here, yet it has a later row. Give an asset that was renewed a new name. "
    "Inspections take one row a part: 'last seen working' and 'found failed'"
)


def _first_fault(checks: list[tuple[np.ndarray, str, str]]) -> Fault | None:
    return next(((int(np.argmin(sound)), name, reason) for sound, name, reason in checks if not sound.all()), None)


class Lifetimes(NamedTuple):
    """One value a record in each array. `weight` is how many parts the record stands for."""

    time: np.ndarray
    failed: np.ndarray
    entry: np.ndarray
    weight: np.ndarray
    kelvin: np.ndarray | None
    working: np.ndarray  # The last age at which it is known to have worked. Below `time`, it failed in between.

    @property
    def is_interval(self) -> np.ndarray:
        return self.working < self.time

    def rows(self, chosen: np.ndarray) -> "Lifetimes":
        return Lifetimes(*(None if values is None else values[chosen] for values in self))  # type: ignore[arg-type]

    def aged(self, speed: np.ndarray | float) -> "Lifetimes":
        return self._replace(time=self.time * speed, entry=self.entry * speed, working=self.working * speed)

    def surviving(self, others: np.ndarray) -> "Lifetimes":
        """With the failures `others` as survivals. One within an interval was at risk for half of it."""
        time = np.where(others, (self.working + self.time) / 2, self.time)
        return self._replace(time=time, working=np.where(others, time, self.working), failed=self.failed * ~others)

    def lifetimes(self, restores: float) -> "Lifetimes":
        """As `WorkOrders` has it. These parts were never repaired."""
        return self

    def fault(self) -> Fault | None:
        time, working = self.time, self.working
        warm = np.ones(len(time)) if self.kelvin is None else self.kelvin
        checks = [
            (np.isfinite(time) & (time >= 0), "time", "a time must be a finite number of at least 0"),
            (np.isin(self.failed, (0, 1)), "event", "an event is 1 for a failure, or 0 for none yet"),
            ((time > 0) | (self.failed == 0), "time", "a failure at age 0 is no lifetime. Leave the record out"),
            ((self.entry >= 0) & (self.entry <= time), "entry", "the entry age must lie between 0 and the time"),
            (working >= 0, "working", "a time must be a finite number of at least 0"),
            (working <= time, "working", "it was last seen working after it was found failed"),
            (working >= self.entry, "working", "it was last seen working before its entry, when it was first seen"),
            (np.isfinite(self.weight) & (self.weight >= 0), "count", "a count must be a finite number of at least 0"),
            (np.isfinite(warm) & (warm > 0), "temperature", "a temperature must be above absolute zero"),
        ]
        return _first_fault(checks)


class _Turns(NamedTuple):
    """How the records of work orders follow each other. All but `order` have one value for each record, as given."""

    order: np.ndarray  # By asset and age.
    before: np.ndarray  # The age of the asset's previous record, or NaN.
    entry: np.ndarray  # The age from which its asset was watched.

    @classmethod
    def of(cls, data: Lifetimes, asset: np.ndarray) -> "_Turns":
        order = np.lexsort((-data.failed, data.time, asset))
        is_first = np.diff(asset[order], prepend=-1) != 0
        before = np.empty(len(asset))
        before[order] = np.where(is_first, np.nan, np.roll(data.time[order], 1))
        # An asset's entry may stand on any of its rows. A later one begins a spell.
        entry = data.entry[order[is_first]]
        is_early = data.entry < data.time[order[is_first]][asset]
        np.maximum.at(entry, asset[is_early], data.entry[is_early])
        return cls(order, before, entry[asset])


def history_fault(data: Lifetimes, asset: np.ndarray, is_end: np.ndarray) -> Fault | None:
    """For the records of assets that are numbered from 0. After one that `is_end`, only a new spell may follow."""
    turns = _Turns.of(data, asset)
    is_spell = (data.entry >= turns.before) & (data.entry > 0)
    goes_on = np.empty(len(asset), bool)
    goes_on[turns.order] = np.roll(((data.time > turns.before) & ~is_spell)[turns.order], -1)
    kelvin = np.zeros(len(asset)) if data.kelvin is None else data.kelvin
    first_row = np.unique(asset, return_index=True)[1][asset]
    is_repair = data.failed == 1
    checks = [
        (~(is_end & goes_on), "time", _GOES_ON),
        (~data.is_interval, "asset", "repairs need exact times, and this failure lies within an interval"),
        (
            (data.entry == 0) | (data.entry == turns.entry) | is_spell,
            "entry",
            "this is neither the entry that another row gives the asset, nor after the end of its previous row",
        ),
        (kelvin == kelvin[first_row], "temperature", "an asset has one temperature, and another row gives another"),
        (
            (data.weight == 1) | (np.bincount(asset)[asset] == 1) & ~is_repair,
            "count",
            "in work orders, only assets that never failed may share a row. Give each repair its own",
        ),
    ]
    return _first_fault(checks)


class WorkOrders(NamedTuple):
    """By asset and age. Each record runs from a repair to the next, or to the end of a period of watching."""

    stretches: Lifetimes
    asset: np.ndarray

    @classmethod
    def of(cls, data: Lifetimes, asset: np.ndarray, counted: np.ndarray | None = None) -> "WorkOrders":
        """Watching ends with an asset's last record. Repairs that are not `counted` do nothing, as another mode's."""
        asset = np.unique(asset, return_inverse=True)[1]
        order, before, entry = _Turns.of(data, asset)
        resumes = data.entry > before
        entry = np.where(resumes, data.entry, entry)
        opens = (np.isnan(before) | resumes)[order]
        period = np.cumsum(opens) - 1
        is_repair = ((data.failed == 1) & (True if counted is None else counted))[order]
        turns = np.concatenate([np.flatnonzero(is_repair), np.flatnonzero(np.roll(opens, -1))])
        in_turn = np.argsort(period[turns], kind="stable")
        turns, failed = turns[in_turn], in_turn < is_repair.sum()
        records = data.rows(order[turns])
        opening = entry[order][opens][period[turns]]
        begins = np.where(np.diff(period[turns], prepend=-1) != 0, opening, np.roll(records.time, 1))
        return cls(records._replace(failed=failed.astype(float), entry=begins), asset[order[turns]])

    @property
    def follows_repair(self) -> np.ndarray:
        """Else the record begins a period of watching."""
        return np.roll(self.stretches.failed == 1, 1)

    @property
    def is_first(self) -> np.ndarray:
        return np.diff(self.asset, prepend=-1) != 0

    @property
    def is_tied(self) -> np.ndarray:
        """Whether a repair has the age of the one before it."""
        return (self.stretches.failed == 1) & (self.stretches.time == self.stretches.entry) & self.follows_repair

    @property
    def resolution(self) -> float:
        """The least difference between two ages."""
        steps = np.diff(np.unique(self.stretches.time), prepend=0)
        return float(steps[steps > 1e-9 * steps.sum()].min())

    def lifetimes(self, restores: float) -> Lifetimes:
        """In virtual age, which each repair multiplies by 1 - `restores`: Kijima's type II, as in the engines."""
        records, begins, age = self.stretches, [], 0.0
        gaps = records.time - records.entry
        # An asset ages also while it is not watched.
        unwatched = records.entry - np.where(self.is_first, 0, np.roll(records.time, 1))
        kept = np.where(self.is_first, 0, 1 - restores * self.follows_repair)
        for share, pause, gap in zip(kept.tolist(), unwatched.tolist(), gaps.tolist(), strict=True):
            age = age * share + pause
            begins.append(age)
            age += gap
        entry = np.array(begins)
        if (is_tied := self.is_tied).any():
            # At age 0 most hazards are 0 or infinite. A tie only says that the gap was too short to record.
            entry = np.where(is_tied, np.maximum(entry, self.resolution / 2), entry)
        return records._replace(time=entry + gaps, working=entry + gaps, entry=entry)
