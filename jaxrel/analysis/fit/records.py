"""What a fit is made from: lifetimes, or the repeated failures of assets."""

from typing import NamedTuple

import numpy as np

Fault = tuple[int, str, str]  # The first record that cannot be used: its index, the field, and why.
_GOES_ON = (
    "the watching of this asset ends here, yet it has a later row. Leave out work that was no repair, and give an "
    "asset that was renewed a new name. Inspections take one row a part: 'last seen working' and 'found failed'"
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


def history_fault(data: Lifetimes, asset: np.ndarray) -> Fault | None:
    """For records that are the repairs and the ends of watching of the assets, which are numbered from 0."""
    last, entry = np.zeros((2, asset.max() + 1))
    np.maximum.at(last, asset, data.time)
    np.maximum.at(entry, asset, data.entry)
    kelvin = np.zeros(len(asset)) if data.kelvin is None else data.kelvin
    first_row = np.unique(asset, return_index=True)[1][asset]
    is_repair = data.failed == 1
    checks = [
        (is_repair | (data.time == last[asset]), "time", _GOES_ON),
        (~data.is_interval, "working", "repairs need exact times. If each row is a new part, --ignore the assets"),
        ((data.entry == 0) | (data.entry == entry[asset]), "entry", "another row gives this asset a later entry"),
        (data.time >= entry[asset], "time", "this comes before the asset's entry"),
        (kelvin == kelvin[first_row], "temperature", "an asset has one temperature, and another row gives another"),
        (
            (data.weight == 1) | (np.bincount(asset)[asset] == 1) & ~is_repair,
            "count",
            "in work orders, only assets that never failed may share a row. Give each repair its own",
        ),
    ]
    return _first_fault(checks)


class WorkOrders(NamedTuple):
    """By asset and age. Each record runs from the asset's last repair to its next, or to the end of its watching."""

    stretches: Lifetimes
    asset: np.ndarray

    @classmethod
    def of(cls, data: Lifetimes, asset: np.ndarray, counted: np.ndarray | None = None) -> "WorkOrders":
        """Watching ends with an asset's last record. Repairs that are not `counted` do nothing, as another mode's."""
        asset = np.unique(asset, return_inverse=True)[1]
        order = np.lexsort((data.time, asset))
        is_last = np.diff(asset[order], append=-1) != 0
        is_repair = (data.failed == 1) & (True if counted is None else counted)
        rows = np.concatenate([order[is_repair[order]], order[is_last]])
        failed = np.arange(len(rows)) < is_repair.sum()
        in_turn = np.argsort(asset[rows], kind="stable")
        records, owner = data.rows(rows[in_turn]), asset[rows[in_turn]]
        entry = np.zeros(asset.max() + 1)
        np.maximum.at(entry, asset, data.entry)
        begins = np.where(np.diff(owner, prepend=-1) != 0, entry[owner], np.roll(records.time, 1))
        return cls(records._replace(failed=failed[in_turn].astype(float), entry=begins), owner)

    @property
    def is_first(self) -> np.ndarray:
        return np.diff(self.asset, prepend=-1) != 0

    @property
    def is_tied(self) -> np.ndarray:
        """Whether a repair has the age of the one before it."""
        return (self.stretches.failed == 1) & (self.stretches.time == self.stretches.entry) & ~self.is_first

    @property
    def resolution(self) -> float:
        """The least difference between two ages."""
        steps = np.diff(np.unique(self.stretches.time), prepend=0)
        return float(steps[steps > 1e-9 * steps.sum()].min())

    def lifetimes(self, restores: float) -> Lifetimes:
        """In virtual age, which each repair multiplies by 1 - `restores`: Kijima's type II, as in the engines."""
        records, begins, age = self.stretches, [], 0.0
        gaps = records.time - records.entry
        for is_first, entry, gap in zip(self.is_first.tolist(), records.entry.tolist(), gaps.tolist(), strict=True):
            age = entry if is_first else age * (1 - restores)
            begins.append(age)
            age += gap
        entry = np.array(begins)
        if (is_tied := self.is_tied).any():
            # At age 0 most hazards are 0 or infinite. A tie only says that the gap was too short to record.
            entry = np.where(is_tied, np.maximum(entry, self.resolution / 2), entry)
        return records._replace(time=entry + gaps, working=entry + gaps, entry=entry)
