"""What a story keeps of each component, part and visit."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from scalar.crews import Job
from scalar.plant import PartRules, PolicyRules


@dataclass(eq=False)
class Component:
    """A part as the user knows it, with all its failure modes."""

    name: str
    parts: list = field(default_factory=list)
    visits: list = field(default_factory=list)
    failed: "Part | None" = None
    is_hidden: bool = False  # Its failure has not shown yet.
    outages: list = field(default_factory=list)  # The visits under way.
    taken_down_by: str = ""  # The task whose visit came first.

    @property
    def is_down(self):
        return self.failed is not None or bool(self.outages)

    @property
    def is_known_down(self):
        return self.is_down and not self.is_hidden


@dataclass(eq=False)
class Clock:
    """A transition out of a part's present state."""

    transition: object
    holds: Callable
    left: float


@dataclass(eq=False)
class Part:
    """A component, or one of its modes."""

    index: int
    spec: object
    rules: PartRules
    component: Component
    age: float
    pool: object = None
    state: int = 0
    stress: float = 1.0
    speed: float = 1.0  # Of its ageing.
    is_in_service: bool = True
    is_suspended: bool = False
    clocks: list = field(default_factory=list)
    delay_ends: float = math.inf
    repair: Job | None = None  # Once its failure has shown, its delay has passed and it has its spare.
    cascades_hold: list | None = None


@dataclass(eq=False)
class Visit:
    """What one policy does to one component, time after time."""

    policy: object
    rules: PolicyRules
    parts: list
    left: float  # Until it falls due.
    runs: bool = True  # Whether that time is passing.
    next_date: float = 0.0  # By the calendar.
    waits_since: float | None = None

    @property
    def component(self):
        return self.parts[0].component


@dataclass(eq=False)
class Outage:
    """A visit under way."""

    visit: Visit
    job: Job
    left: float
