"""What the kernel needs for one system: its clocks, and the features to compile in. Worked out once, on the host."""

import functools
import zlib
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxrel.model import measures
from jaxrel.model.structure import all_or_nothing, standby_routes, suspenders
from jaxrel.model.system import INSTANT, ONE, ZERO, System
from jaxrel.simulation.laws import NEVER, Laws

NONE = -1


class Options(NamedTuple):
    """What a run asks of the kernel. Each set of options is compiled by itself."""

    points: int = 0  # Of the curves.
    breakdown: bool = False  # Downtime by cause, and cost by part.
    paired: bool = False  # Each part has its own random stream, so that two models share as many draws as they can.
    scores: bool = False  # The gradient of each story's log-likelihood.
    until_failure: bool = False
    biased: bool = False  # Importance sampling.
    looks: bool = False  # At each story, for the reliability index.

    def giving(self, names: Iterable[str]) -> "Options":
        """These options, and what the measures need. 'mttf' needs a run of its own."""
        whats = {measures.split(name)[1] for name in names}
        return self._replace(until_failure="mttf" in whats, looks="reliability_index" in whats)

    @property
    def needs_ages(self) -> bool:
        return self.biased or self.looks


def _owners(count: int, groups: list[tuple[int, ...]]) -> np.ndarray:
    owners = np.full(count, NONE, np.int32)
    for place, parts in enumerate(groups):
        owners[list(parts)] = place
    return owners


class Layout:
    def __init__(self, system: System, with_ages: bool) -> None:
        self.system, self.laws, parts = system, Laws(system), system.parts
        self.parts = len(parts)
        self.is_markov = any(part.is_markov for part in parts)
        self.is_zero = np.array(
            [[level == 0 for level in (p.levels + (1.0,) * self.laws.states)[: self.laws.states]] for p in parts]
        )
        self.stress = np.array([part.stress for part in parts], np.int32)
        self.hidden = np.array([part.hidden for part in parts])
        self.has_level = system.load_step is not None or system.need > 1 or not all_or_nothing(system)[system.top]

        self.crews = [crew for crew in system.crews if crew.size < len(crew.parts)]
        self.crew = _owners(self.parts, [crew.parts for crew in self.crews])
        self.rank = np.full(self.parts, NONE, np.int64)  # In a crew that serves by priority.
        for crew in self.crews:
            self.rank[list(crew.parts)] = np.arange(len(crew.parts)) if crew.by_priority else NONE
        self.pool = _owners(self.parts, [pool.parts for pool in system.pools])
        self.order_pool = np.repeat(np.arange(len(system.pools)), [p.stock + len(p.parts) for p in system.pools])

        visits = [(n, part, i) for n, policy in enumerate(system.policies) for i, part in enumerate(policy.parts)]
        self.visit_policy, self.visit_part, self.visit_rank = np.array(visits, np.int32).reshape(-1, 3).T
        self.by_age = np.array([system.policies[policy].by_age for policy in self.visit_policy], bool)
        self.rests = any(policy.duration != INSTANT for policy in system.policies)

        self.paced = sorted({*standby_routes(system), *suspenders(system)})
        self.followers = [p for p in self.paced if parts[p].on_outage or parts[p].start_failure != ZERO]
        self.forces = bool(self.followers or system.common_causes)
        partly = {part for policy in system.policies if policy.restores != ONE for part in policy.parts}
        self.ages = bool(with_ages or self.paced) or any(
            part.moves and part.moves[0].time.name != "exponential" and (part.repair_restores != ONE or n in partly)
            for n, part in enumerate(parts)
        )

        self.recovering = np.flatnonzero((self.laws.recovery != NEVER).any(1)).astype(np.int32)
        counts = {
            "parts": self.parts,
            "recoveries": len(self.recovering),
            "orders": len(self.order_pool),
            "shocks": len(system.common_causes),
            "visits": len(visits),
            "demand": int(system.load_step is not None),
        }
        starts = np.cumsum([0, *counts.values()]).tolist()
        self.slots = {kind: range(a, b) for kind, a, b in zip(counts, starts, starts[1:], strict=False) if b > a}
        self.slot_bits = max(1, (starts[-1] - 1).bit_length())
        subjects = [np.arange(self.parts), self.recovering, np.full(counts["orders"] + counts["shocks"], NONE)]
        self.subject = np.concatenate([*subjects, self.visit_part, [NONE]]).astype(np.int32)

        self.causes = [part.name for part in parts] + [f"maintenance.{policy.name}" for policy in system.policies]
        self.causes += ["(demand)", "(start)"]
        # A random stream for each part, common cause and pool. It goes by name, so it is the same in another scenario.
        names = [part.name for part in parts] + [f".{c.name}" for c in system.common_causes]
        names += [f"..{pool.name}" for pool in system.pools]
        self.streams = np.array([zlib.crc32(n.encode()) << 32 | zlib.adler32(n.encode()) for n in names], np.uint64)


@functools.lru_cache(maxsize=16)
def layout_of(system: System, with_ages: bool = False) -> Layout:
    """`with_ages` keeps the parts' ages even where no event needs them."""
    return Layout(system, with_ages)
