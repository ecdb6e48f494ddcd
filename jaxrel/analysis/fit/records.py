"""What a fit is made from: lifetimes, or the repeated failures of assets."""

from typing import NamedTuple

import numpy as np

_GOES_ON = (
    "the watching of this asset ends here, yet it has a later row. Give an asset that was renewed a new name. "
    "Inspections take one row a part: 'last seen working' and 'found failed'"
)


class Fault(NamedTuple):
    """A record that cannot be used."""

    record: int
    field: str
    reason: str


def _first_fault(checks: list[tuple[np.ndarray, str, str]]) -> Fault | None:
    """Returns the first record that fails a check. Each says which records are sound, the field, and what is wrong."""
    for is_sound, field, reason in checks:
        if not is_sound.all():
            return Fault(int(np.argmin(is_sound)), field, reason)
    return None


class Lifetimes(NamedTuple):
    """Lifetimes, with a value for each record in each array. `weight` is how many parts the record stands for."""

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

    def censoring(self, others: np.ndarray) -> "Lifetimes":
        """Returns them with the failures `others` as survivals. One within an interval was at risk for half of it."""
        time = np.where(others, (self.working + self.time) / 2, self.time)
        return self._replace(time=time, working=np.where(others, time, self.working), failed=self.failed * ~others)

    def lifetimes(self, restores: float) -> "Lifetimes":
        """Returns them as they are, since these parts were never repaired. `WorkOrders` has the same method."""
        return self

    def fault(self) -> Fault | None:
        time, working = self.time, self.working
        kelvin = np.ones(len(time)) if self.kelvin is None else self.kelvin
        checks = [
            (np.isfinite(time) & (time >= 0), "time", "a time must be a finite number of at least 0"),
            (np.isin(self.failed, (0, 1)), "event", "an event is 1 for a failure, or 0 for none yet"),
            ((time > 0) | (self.failed == 0), "time", "a failure at age 0 is no lifetime. Leave the record out"),
            ((self.entry >= 0) & (self.entry <= time), "entry", "the entry age must lie between 0 and the time"),
            (working >= 0, "working", "a time must be a finite number of at least 0"),
            (working <= time, "working", "it was last seen working after it was found failed"),
            (working >= self.entry, "working", "it was last seen working before its entry, when it was first seen"),
            (np.isfinite(self.weight) & (self.weight >= 0), "count", "a count must be a finite number of at least 0"),
            (np.isfinite(kelvin) & (kelvin > 0), "temperature", "a temperature must be above absolute zero"),
        ]
        return _first_fault(checks)


class _Histories(NamedTuple):
    """How the records of work orders follow each other. All but `order` have one value for each record, as given."""

    order: np.ndarray  # By asset and age.
    previous_age: np.ndarray  # The age of the asset's previous record, or NaN.
    entry: np.ndarray  # The age from which its asset was watched.

    @classmethod
    def of(cls, data: Lifetimes, asset: np.ndarray) -> "_Histories":
        order = np.lexsort((-data.failed, data.time, asset))
        is_first = np.diff(asset[order], prepend=-1) != 0
        previous_age = np.empty(len(asset))
        previous_age[order] = np.where(is_first, np.nan, np.roll(data.time[order], 1))
        # An asset's entry may stand on any of its rows. A later one begins a spell.
        entry = data.entry[order[is_first]]
        is_early = data.entry < data.time[order[is_first]][asset]
        np.maximum.at(entry, asset[is_early], data.entry[is_early])
        return cls(order, previous_age, entry[asset])


def history_fault(data: Lifetimes, asset: np.ndarray, is_end: np.ndarray) -> Fault | None:
    """Returns the first record that does not fit its asset's history. The assets are numbered from 0.

    After a record that `is_end`, only one with a later entry may follow.
    """
    order, previous_age, asset_entry = _Histories.of(data, asset)
    enters_anew = (data.entry >= previous_age) & (data.entry > 0)
    continues = (data.time > previous_age) & ~enters_anew
    is_continued = np.empty(len(asset), bool)
    is_continued[order] = np.roll(continues[order], -1)
    kelvin = np.zeros(len(asset)) if data.kelvin is None else data.kelvin
    first_row = np.unique(asset, return_index=True)[1][asset]
    is_repair = data.failed == 1
    checks = [
        (~(is_end & is_continued), "time", _GOES_ON),
        (~data.is_interval, "asset", "repairs need exact times, and this failure lies within an interval"),
        (
            (data.entry == 0) | (data.entry == asset_entry) | enters_anew,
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
    """The spells of assets, by asset and age. A spell runs from an entry or a repair to the next repair or exit."""

    spells: Lifetimes
    asset: np.ndarray

    @classmethod
    def of(cls, data: Lifetimes, asset: np.ndarray, counted: np.ndarray | None = None) -> "WorkOrders":
        """Splits records into spells. An asset is watched up to its last record.

        Repairs that are not `counted`, as those of another mode, do nothing.
        """
        asset = np.unique(asset, return_inverse=True)[1]
        order, previous_age, asset_entry = _Histories.of(data, asset)
        resumes = data.entry > previous_age
        entry = np.where(resumes, data.entry, asset_entry)[order]
        # A period is a time in which an asset was watched without a break.
        opens_period = (np.isnan(previous_age) | resumes)[order]
        period = np.cumsum(opens_period) - 1
        # Each repair ends a spell, and so does the last record of each period.
        repairs = np.flatnonzero(((data.failed == 1) & (True if counted is None else counted))[order])
        ends = np.concatenate([repairs, np.flatnonzero(np.roll(opens_period, -1))])
        by_period = np.argsort(period[ends], kind="stable")
        ends = ends[by_period]
        failed = by_period < len(repairs)
        spells = data.rows(order[ends])
        is_first_of_period = np.diff(period[ends], prepend=-1) != 0
        starts = np.where(is_first_of_period, entry[opens_period][period[ends]], np.roll(spells.time, 1))
        return cls(spells._replace(failed=failed.astype(float), entry=starts), asset[order[ends]])

    @property
    def follows_repair(self) -> np.ndarray:
        """Whether each spell begins with a repair, and not with an entry."""
        return np.roll(self.spells.failed == 1, 1)

    @property
    def goes_on_after_repairs(self) -> bool:
        """Whether any asset was watched for some time after a repair."""
        return bool((self.spells.time > self.spells.entry)[self.follows_repair].any())

    @property
    def is_first(self) -> np.ndarray:
        """Whether each spell is its asset's first."""
        return np.diff(self.asset, prepend=-1) != 0

    @property
    def is_tied(self) -> np.ndarray:
        """Whether a repair has the age of the one before it."""
        return (self.spells.failed == 1) & (self.spells.time == self.spells.entry) & self.follows_repair

    @property
    def resolution(self) -> float:
        """The least difference between two ages."""
        steps = np.diff(np.unique(self.spells.time), prepend=0)
        return float(steps[steps > 1e-9 * steps.sum()].min())

    def lifetimes(self, restores: float) -> Lifetimes:
        """Returns the spells in virtual age. A repair multiplies that by 1 - `restores`, which is Kijima's type II."""
        spells = self.spells
        lengths = spells.time - spells.entry
        # An asset ages also while it is not watched.
        unwatched = spells.entry - np.where(self.is_first, 0, np.roll(spells.time, 1))
        shares_kept = np.where(self.is_first, 0, 1 - restores * self.follows_repair)
        age = 0.0
        starts = []
        for share, pause, length in zip(shares_kept.tolist(), unwatched.tolist(), lengths.tolist(), strict=True):
            age = age * share + pause
            starts.append(age)
            age += length
        entry = np.array(starts)
        if (is_tied := self.is_tied).any():
            # At age 0 most hazards are 0 or infinite. A tie only says that the gap was too short to record.
            entry = np.where(is_tied, np.maximum(entry, self.resolution / 2), entry)
        return spells._replace(time=entry + lengths, working=entry + lengths, entry=entry)
