"""A model spelt out part by part: what the engines work from.

It holds no parameter's value, only `Ref`s into the vector of numbers. So it is static under `jit`, and whatever is
worked out from it is worked out once.
"""

import functools
import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from jaxrel.model.conditions import ALWAYS, Condition, Count, Shifts
from jaxrel.model.graphs import reachable
from jaxrel.model.units import HOURS_A_WEEK


class Ref(int):
    """An index into the vector of numbers, which are in base units."""

    def __repr__(self) -> str:
        return f"#{int(self)}"


# The vector begins with two constants, which stand for defaults.
ZERO, ONE = Ref(0), Ref(1)
CONSTANTS = (0.0, 1.0)

# Delivering within this share of the demand meets it.
TOLERANCE = 1e-9
ANY_OUTPUT = 1e-300  # The least level that is not 0.


class Term(NamedTuple):
    """A distribution, a stress law or a formula, by name.

    Its arguments are `Ref`s, words, tuples of those, or further terms. The name tells which.
    """

    name: str
    arguments: tuple[tuple[str, Any], ...]


INSTANT = Term("fixed", (("time", ZERO),))
ENDLESS = Term("exponential", (("rate", ZERO),))
CLOCK = Term("time", ())  # In a formula, the time since the mission began.


def reads_clock(term: object) -> bool:
    """Returns whether a formula depends on the time."""
    return isinstance(term, Term) and (term == CLOCK or any(reads_clock(item) for _, item in term.arguments))


class Transition(NamedTuple):
    """A change of a part's state from `source` to `target`, after a time with the distribution `time`."""

    source: int
    target: int
    time: Term
    during: Condition = ALWAYS  # Its clock runs only while this holds.

    @property
    def is_immediate(self) -> bool:
        """Whether it happens as soon as its condition holds."""
        return self.time == INSTANT and self.during != ALWAYS


class Cascade(NamedTuple):
    """A failure that strikes a part, with this probability, each time that the condition becomes true."""

    when: Condition
    probability: Ref


class Part(NamedTuple):
    """The smallest thing that fails.

    A two-state part has the states up and down, and its failure and repair as transitions.

    A component with failure modes is a series of two-state parts, one for each mode. Only one can fail at a time.
    """

    name: str
    path: str
    states: tuple[str, ...] = ("up", "down")
    levels: tuple[float, ...] = (1.0, 0.0)
    transitions: tuple[Transition, ...] = ()
    is_markov: bool = False
    probability: Ref | None = None
    stress: int = 0  # An index into `System.stresses`; the first is no stress.
    age: Ref = ZERO
    repair_delay: Term | None = None
    repair_restores: Ref = ONE
    repair_cost: Ref = ZERO
    hidden: bool = False
    start_failure: Ref = ZERO
    on_outage: tuple[tuple[int, int], ...] = ()  # The changes of state that it makes when a block suspends it.
    formula: Term | None = None  # In place of `probability`. Its arguments are `Ref`s and further terms.
    is_unknown: bool = False  # It has no probability yet. `probability` holds a 0 that no result may depend on.
    mode: str = ""
    stress_case: Count | None = None  # If given, the index of the part's stress is `stress` plus this count.
    cascades: tuple[Cascade, ...] = ()
    # A latch is not equipment. It remembers the order in which the members of a `priority_and` went down.
    is_latch: bool = False

    @property
    def component(self) -> str:
        return self.name.removesuffix(f"/{self.mode}") if self.mode else self.name

    @property
    def is_timed(self) -> bool:
        """Whether its probability is a formula of time."""
        return reads_clock(self.formula)

    @property
    def is_switch(self) -> bool:
        """Whether it is a house event, which is set to be up or down.

        It then counts as structure, and is in no cut set.
        """
        return self.probability in (ZERO, ONE) and not self.is_unknown

    def is_repair(self, transition: Transition) -> bool:
        """Returns whether the transition leaves a state that delivers nothing. So a repair may have several stages."""
        return self.levels[transition.source] == 0

    def is_wear(self, transition: Transition) -> bool:
        """Returns whether the transition takes a working part to a worse state."""
        return transition.target > transition.source and not self.is_repair(transition)

    @property
    def life(self) -> Term:
        """The distribution of a two-state part's time to failure."""
        return next((transition.time for transition in self.transitions if self.is_wear(transition)), ENDLESS)

    @property
    def repair(self) -> Term:
        """The distribution of a two-state part's time to repair."""
        return next((transition.time for transition in self.transitions if self.is_repair(transition)), ENDLESS)

    def unrepaired(self) -> "Part":
        """Returns the part with its wear alone, and no repair or recovery."""
        return self._replace(transitions=tuple(filter(self.is_wear, self.transitions)), hidden=False, repair_delay=None)

    @property
    def failed_state(self) -> int:
        """The state in which a common cause or a failure to start leaves the part."""
        return self.levels.index(0.0)

    @property
    def is_repairable(self) -> bool:
        return any(self.is_repair(transition) for transition in self.transitions)

    @property
    def wears(self) -> bool:
        """Whether its age says something about its next failure."""
        return any(each.time.name != "exponential" for each in self.timed_transitions if self.is_wear(each))

    @property
    def is_memoryless(self) -> bool:
        return all(transition.time.name == "exponential" for transition in self.timed_transitions)

    @property
    def timed_transitions(self) -> Iterator[Transition]:
        return (transition for transition in self.transitions if not transition.is_immediate)

    @property
    def stress_rows(self) -> range:
        """The indices of the stresses that it can be under."""
        return range(self.stress, self.stress + (self.stress_case.size if self.stress_case else 1))


Kind = Literal["part", "series", "parallel", "sum", "k_of_n", "standby", "network", "flow", "not"]


class Rating(NamedTuple):
    """What a block delivers with nothing down."""

    amount: float = 1.0
    unit: str = ""  # Empty for an unrated block. A share is held as a fraction.

    def __str__(self) -> str:
        return f"{self.amount * (100 if self.unit == '%' else 1):g} {self.unit}"


class Block(NamedTuple):
    """A node of the block diagram.

    What it delivers is a fraction of its own rating. A member's fraction times that member's weight is a fraction of
    this block's rating.
    """

    kind: Kind
    name: str
    members: tuple[int, ...] = ()
    weights: tuple[float, ...] = ()
    part: int = -1
    k: int = 1
    links: tuple[tuple[int, int], ...] = ()  # A network's nodes at each member's ends: 0 is `from` and 1 is `to`.
    dormant: Ref = ZERO
    limit: float = float("inf")
    requires: int | None = None
    suspend: bool = False
    directed: bool = False
    rating: Rating = Rating()
    capacity: Ref = ZERO
    output: int | None = None  # An index into `Supply.outputs`. A block that has one has one member, and nothing else.
    shares_load: bool = False
    latches: int = 0  # How many of its last members are latches. A `priority_and` is a parallel block with latches.

    @property
    def inputs(self) -> tuple[int, ...]:
        return self.members if self.requires is None else (*self.members, self.requires)


class Share(NamedTuple):
    """The share of a member's failure rate that is due to events which strike `size` of the `members` at once."""

    model: Literal["beta", "alpha", "staggered alpha", "mgl"]
    factors: tuple[Ref, ...]
    members: int
    size: int


class CommonCause(NamedTuple):
    """The common-cause events of one size. Each strikes `share.size` of the parts, chosen at random."""

    name: str
    parts: tuple[int, ...]  # Always rising: parts are numbered so that they queue in the order of their numbers.
    share: Share


Needs = tuple[tuple[int, int], ...]  # The crews that a job takes, by their indices, each with a number of members.


class Charter(NamedTuple):
    """The terms on which a crew is called in for a limited stay."""

    after: int  # So many jobs must wait before the crew is called.
    mobilisation: Term
    fee: Ref
    stay: Term


class Crew(NamedTuple):
    name: str
    parts: tuple[int, ...]  # The parts that it repairs.
    size: int
    by_priority: bool
    shifts: Shifts = ()  # With none, it works at all hours.
    members: tuple[int, ...] = ()  # How many members the repair of each part takes. It is empty if all take one.
    ranking: tuple[int, ...] = ()  # The order of priority, if it is not that of `parts`.
    interrupts: bool = True
    only_while: Condition = ALWAYS
    cost: Ref = ZERO  # The cost of one member for one hour.
    charter: Charter | None = None

    @property
    def repairs(self) -> list[tuple[int, int]]:
        """Each part that it repairs, with the number of members that this takes."""
        return list(zip(self.parts, self.members or (1,) * len(self.parts), strict=True))

    @property
    def share_on_duty(self) -> float:
        return sum(end - start for start, end in self.shifts) / (60 * HOURS_A_WEEK) or 1.0


class Pool(NamedTuple):
    """A stock of spares, and the parts whose repairs draw on it."""

    name: str
    parts: tuple[int, ...]
    stock: int
    lead_time: Term
    holding_cost: Ref


class Store(NamedTuple):
    name: str
    size: Ref
    rate: Ref
    efficiency: Ref
    hours_a_unit: float  # The hours for which one unit of `size` delivers one unit of `rate`.


class Opportunity(NamedTuple):
    """The outages that bring a visit forward, once the share `after` of its interval has passed."""

    blocks: tuple[Block, ...]  # The last is the one whose outages count. The system need not use it.
    after: Ref


class Policy(NamedTuple):
    """A maintenance task. With `stagger`, the i-th of n components is visited i/n of an interval after the first."""

    name: str
    parts: tuple[int, ...]  # For a component with modes, only the modes that a visit finds and restores.
    every: Ref
    offset: Ref
    stagger: bool
    by_age: bool
    duration: Term
    restores: Ref
    when: tuple[str, ...] | None
    cost: Ref
    inspection_cost: Ref
    setup_cost: Ref = ZERO
    detection: Ref = ONE
    needs: Needs = ()
    opportunity: Opportunity | None = None
    only_while: Condition = ALWAYS
    waits_if_down: bool = False

    @property
    def can_wait(self) -> bool:
        """Whether its visits join a queue when they fall due."""
        return bool(self.needs) or self.only_while != ALWAYS or self.waits_if_down

    @property
    def prices(self) -> tuple[Ref, ...]:
        return self.cost, self.inspection_cost, self.setup_cost


class Visit(NamedTuple):
    """What one policy does to one component."""

    policy: int
    parts: tuple[int, ...]
    stagger: float  # The share of an interval by which it follows the policy's first.


class Ambient(NamedTuple):
    """A quantity of the environment: a number, plus a series if `series` is an index into `Inputs.series`."""

    name: str
    value: Ref
    series: int | None = None


class Heating(NamedTuple):
    """A rise in a part's temperature of `by` × load ^ `load_exponent`, while the condition holds."""

    by: Ref
    load_exponent: Ref
    during: Condition


class LoadSharing(NamedTuple):
    """The cases of what the members of a block that shares a load deliver. In the first, nothing is missing."""

    members: tuple[tuple[Block, ...], ...]  # For each kind of member, the blocks that give its rating.
    counts: tuple[int, ...]  # The number of members of each kind.
    missing: tuple[tuple[float, ...], ...]  # By case and kind: how many members' worth is not delivered.
    fixed: tuple[Ref, ...] = ()  # The capacities whose values the cases were worked out for.


class Stress(NamedTuple):
    """Laws whose factors multiply, in one state of the plant. Each counts while its condition on the date holds."""

    laws: tuple[tuple[Term, Condition], ...] = ()
    functions: tuple[tuple[int, Condition], ...] = ()  # Indices into the model's Python laws, with their conditions.
    environment: tuple[Ambient, ...] = ()
    heating: tuple[Heating, ...] = ()
    load_cases: tuple[tuple[int, int], ...] = ()  # Indices into `System.sharings`, each with its case.
    is_unloaded: bool = False  # The part is in a member that is down.
    is_varying: bool = False  # Its factor, or that of another case of the same part, changes over time.


class PowerCurve(NamedTuple):
    """An output that is linear in a quantity of the environment between some points, and 0 outside them."""

    of: Ambient
    points: tuple[tuple[Ref, Ref], ...]
    capacity: Ref  # What the points' outputs are divided by.


@dataclass(frozen=True, eq=False)
class System:
    """A model's parts, its blocks and the rules between them. Two systems are equal if their digests are."""

    parts: tuple[Part, ...]
    blocks: tuple[Block, ...]  # Each comes after its inputs. Only those that the top one uses are here.
    top: int
    rating: float
    rating_unit: str  # 'MW', '%', a process unit, or '' for an unrated system.
    need: float  # The least fraction of the rating that meets the demand, less the tolerance.
    demand: float  # As a fraction of the rating; energy below it counts as not served.
    load_step: float | None  # Hours that each value of the series of demand and output holds, if there are any.
    mission: Ref | None
    starts_steady: bool
    stresses: tuple[Stress, ...]
    weather_step: float  # Hours that each value of the environment's series holds.
    common_causes: tuple[CommonCause, ...]
    crews: tuple[Crew, ...]
    pools: tuple[Pool, ...]
    policies: tuple[Policy, ...]
    downtime_cost: Ref
    energy_cost: Ref
    discount: Ref
    load_steps: int = 1  # The number of steps after which the series of demand and output all repeat.
    constant_demand: Ref = ZERO
    demand_is_amount: bool = False  # Whether the demand is an amount, and not a share of the rating.
    stores: tuple[Store, ...] = ()
    holdings: tuple[tuple[Ref, Ref], ...] = ()  # Yearly prices, each with the capacity or size that it is paid on.
    # Capacities and a constant demand, with the values that the weights, ratings and demand above were worked out for.
    capacities: tuple[tuple[Ref, float], ...] = ()
    free: tuple[Ref, ...] = ()  # The capacities that may have other values than those. See `variation`.
    counted: tuple[str, ...] = ()  # The names of the components that have a `count`, without copy numbers.
    weather_steps: int = 0  # The number of steps after which the environment repeats, or 0 if it never changes.
    sharings: tuple[LoadSharing, ...] = ()
    curves: tuple[tuple[int, PowerCurve], ...] = ()  # The outputs that follow a power curve, each with its index.
    demands_potential: bool = False  # Whether the demand is what the plant would deliver with nothing down.
    fixed_cost: Ref = ZERO

    @functools.cached_property
    def digest(self) -> str:
        fields = [getattr(self, name) for name in self.__dataclass_fields__]
        return hashlib.sha256(repr(fields).encode()).hexdigest()

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, System) and self.digest == other.digest

    @property
    def prices(self) -> set[Ref]:
        refs = {self.downtime_cost, self.energy_cost, *(part.repair_cost for part in self.parts)}
        refs |= {pool.holding_cost for pool in self.pools} | {price for price, _ in self.holdings}
        refs |= {self.fixed_cost, *(crew.cost for crew in self.crews)}
        refs |= {crew.charter.fee for crew in self.crews if crew.charter}
        return refs.union(*(policy.prices for policy in self.policies)) - {ZERO}

    @functools.cached_property
    def has_costs(self) -> bool:
        return bool(self.prices)

    @functools.cached_property
    def has_outputs(self) -> bool:
        return any(block.output is not None for block in self.blocks)

    @property
    def series_name(self) -> str:
        """What a message calls the series that the supply follows."""
        return "an 'output'" if self.has_outputs else "the demand"

    @property
    def has_fixed_levels(self) -> bool:
        """Whether the parts' states alone tell what the plant delivers, by constants of the structure."""
        return not (self.free or self.has_outputs)

    def without_copy_numbers(self, name: str) -> str:
        """Returns the name that all copies of a part, mode, crew or task share: 'pump/seal' for 'pump/2/seal'."""
        kept: list[str] = []
        is_copy_number = False
        for step in name.split("/"):
            if is_copy_number and step.isdecimal():
                is_copy_number = False
            else:
                kept.append(step)
                is_copy_number = "/".join(kept) in self.counted
        return "/".join(kept)

    def by_component(self, parts: Iterable[int]) -> dict[str, tuple[int, ...]]:
        """Returns the parts in groups, by the names of their components."""
        components: dict[str, tuple[int, ...]] = {}
        for index in parts:
            name = self.parts[index].component
            components[name] = (*components.get(name, ()), index)
        return components

    @functools.cached_property
    def modes(self) -> dict[str, tuple[int, ...]]:
        """The parts of each component that has failure modes."""
        return self.by_component(index for index, part in enumerate(self.parts) if part.mode)

    def modes_of(self, part: int) -> tuple[int, ...]:
        """Returns all parts of the component that has this part."""
        return self.modes[self.parts[part].component] if self.parts[part].mode else (part,)

    @functools.cached_property
    def visits(self) -> tuple[Visit, ...]:
        visits = []
        for index, policy in enumerate(self.policies):
            components = self.by_component(policy.parts).values()
            step = policy.stagger / max(len(components), 1)
            visits += [Visit(index, parts, step * rank) for rank, parts in enumerate(components)]
        return tuple(visits)

    @functools.cached_property
    def equipment(self) -> list[int]:
        """The parts that the user wrote, which are all but the latches."""
        return [index for index, part in enumerate(self.parts) if not part.is_latch]

    @functools.cached_property
    def part_names(self) -> list[str]:
        """The names that results by part are given for: every part, and then every component that has modes."""
        return [*(part.name for part in self.parts), *self.modes]

    def is_too_small(self, crew: Crew) -> bool:
        """Returns whether one of the crew's repairs may have to wait for another."""
        return crew.size < self.most_members(crew.repairs)

    def most_members(self, jobs: Iterable[tuple[int, int]]) -> int:
        """Returns how many members of a crew these jobs can take at once.

        A job is given as a part, and the number of members that it takes.
        """
        most: dict[str, int] = {}
        for part, members in jobs:
            most[self.parts[part].component] = max(most.get(self.parts[part].component, 0), members)
        return sum(most.values())

    @property
    def is_coherent(self) -> bool:
        """Whether no failure can ever help."""
        return all(block.kind != "not" for block in self.blocks)

    @functools.cached_property
    def is_timed(self) -> bool:
        return any(part.is_timed for part in self.parts)

    @functools.cached_property
    def is_static(self) -> bool:
        """Whether every part has just a probability, and the same at all times."""
        return not self.is_timed and not any(part.transitions for part in self.parts)

    def varies(self, part: Part) -> bool:
        """Returns whether the part's stress follows a series."""
        return self.stresses[part.stress].is_varying

    def parts_under(self, block: int, with_required: bool = False) -> list[int]:
        """Returns the parts in a block, in order. `with_required` adds those of the blocks that it `requires`."""
        seen = reachable(block, lambda n: self.blocks[n].inputs if with_required else self.blocks[n].members)
        return sorted(self.blocks[index].part for index in seen if self.blocks[index].kind == "part")
