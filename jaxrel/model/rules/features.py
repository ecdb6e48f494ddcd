"""The features of a model. Each method lists those that it supports, and takes no others.

`FIELDS` says which features each field of a `System` gives. A field that changes what parts do gets a new `Feature`,
which every method then refuses until it is added to that method's list.
"""

import enum
import functools
import operator
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence

from jaxrel.model.conditions import ALWAYS, Condition, reads_date, reads_state
from jaxrel.model.distributions import FAMILIES
from jaxrel.model.rules.jobs import crew_groups, shared_crews
from jaxrel.model.system import (
    INSTANT,
    ONE,
    Ambient,
    Block,
    Cascade,
    Charter,
    CommonCause,
    Crew,
    Heating,
    LoadSharing,
    Opportunity,
    Part,
    Policy,
    Pool,
    PowerCurve,
    Share,
    Store,
    Stress,
    System,
    Transition,
)


class Feature(enum.Flag):
    """Each feature is written as what a refusal says of a part or a system. The first that applies is named."""

    phrase: str

    def __new__(cls, phrase: str) -> "Feature":
        member = object.__new__(cls)
        member._value_ = (1 << len(cls.__members__)) // 2
        member.phrase = phrase
        return member

    NONE = ""
    UNKNOWN = "has a field or a kind of block that no method knows"
    PRIORITY_AND = "is the order of a 'priority_and'"
    CHARTER = "has a crew that is chartered"
    WAITING_VISIT = "has visits that wait for a condition or for their part"
    DATE_CONDITION = "has a transition, a cascade or a crew that follows the weather or the date"
    VISIT_CREW = "has visits that wait for a crew"
    OPPORTUNITY = "has visits that are brought forward by outages"
    WEAR = "has a time that is not exponential"  # On the way to a worse state.
    NON_EXPONENTIAL_REPAIR = "has a time that is not exponential"
    BOUNDED_LIFE = "has a life with fixed bounds"
    FIXED_LIFE = "fails at a fixed time"
    RACE = "has competing transitions whose times are not all exponential"
    HIDDEN_FAILURE = "has hidden failures"
    REPAIR_DELAY = "has a repair delay"
    FORMULA = "has a probability that is a formula"
    VARYING_STRESS = "is under a stress that changes over time"
    AGE_VISIT = "has maintenance visits on an age clock"
    VISIT_OUTAGE = "has maintenance visits that take time"
    CALENDAR_VISIT = "has maintenance visits"
    IMPERFECT_VISIT = "has visits that do not make it new"
    ON_CONDITION = "has visits that act only in some states"
    IMPERFECT_DETECTION = "has visits that can miss what they look for"
    SHIFTS = "has a crew that keeps working hours or weather limits"
    CREW_CONDITION = "has a crew that works only in some states of the plant"
    TEAMWORK = "has jobs that take several members, or that are not interrupted"
    COUPLED_STRESS = "is under a stress that follows the state of the plant"
    CONDITIONAL_TRANSITION = "has a transition that runs only while a condition holds"
    CASCADE = "fails in a cascade"
    SPARES = "waits for spares"
    SHARED_CREW = "shares a crew"
    PRIORITY = "is repaired in order of priority"
    COMMON_CAUSE = "has a common cause of failure"
    ON_OUTAGE = "is moved by an outage"
    START_FAILURE = "can fail to start"
    STANDBY = "is in a standby block"
    SUSPEND = "stands still while a block is down"
    MODES = "is one of several failure modes"
    MARKOV_STATES = "is a Markov component"
    RECOVERY = "recovers while it works"
    IMPERFECT_REPAIR = "has imperfect repairs"
    INITIAL_AGE = "starts at an age"
    STRESS = "is under a stress"
    FIXED_PROBABILITY = "has a fixed probability"
    REPAIR = "is repaired"
    FAILURE = "fails over time"
    # These are of the system as a whole, and of no part.
    OUTPUT_SERIES = "has an 'output' that changes over time"
    SERIES = "has a demand or an output that changes over time"
    STORES = "has 'storage'"
    FREE_CAPACITY = "has a capacity that is traced"
    FREE_SHARE = "has a capacity that is traced, in a block whose many cases of shared load depend on its value"
    NOT_GATE = "has a 'not' block"
    FLOW = "has a 'flow' block"
    EXCESS_DEMAND = "has a demand above its rating"
    STEADY_START = "starts in its steady state"


# Shorthands for the methods' lists. A new feature joins none of them, since many methods would then take it at once.
LIVES = (
    Feature.FAILURE | Feature.WEAR | Feature.BOUNDED_LIFE | Feature.FIXED_LIFE | Feature.INITIAL_AGE | Feature.STRESS
)
RATES = Feature.FAILURE | Feature.REPAIR | Feature.STRESS | Feature.INITIAL_AGE | Feature.IMPERFECT_REPAIR
REPAIRS = Feature.REPAIR | Feature.NON_EXPONENTIAL_REPAIR | Feature.REPAIR_DELAY | Feature.HIDDEN_FAILURE
PROBABILITIES = Feature.FIXED_PROBABILITY | Feature.FORMULA
STATES = Feature.MARKOV_STATES | Feature.RECOVERY
INERT_ALONE = Feature.STANDBY | Feature.SUSPEND | Feature.START_FAILURE  # They need a second part to have an effect.
TIES = INERT_ALONE | Feature.MODES | Feature.COMMON_CAUSE | Feature.SHARED_CREW | Feature.PRIORITY
MARKOVIAN = RATES | STATES | TIES | Feature.ON_OUTAGE | Feature.FIXED_PROBABILITY
INSPECTIONS = Feature.CALENDAR_VISIT | Feature.IMPERFECT_VISIT | Feature.ON_CONDITION | Feature.IMPERFECT_DETECTION
VISITS = INSPECTIONS | Feature.AGE_VISIT | Feature.VISIT_OUTAGE
TWO_STATE = LIVES | RATES | REPAIRS | PROBABILITIES | TIES | VISITS | Feature.SPARES
PARTS = TWO_STATE | STATES | Feature.RACE | Feature.ON_OUTAGE | Feature.VARYING_STRESS
LOGISTICS = Feature.SHIFTS | Feature.VISIT_CREW | Feature.OPPORTUNITY
COUPLING = Feature.COUPLED_STRESS | Feature.CONDITIONAL_TRANSITION | Feature.CASCADE | Feature.PRIORITY_AND
QUEUEING = Feature.TEAMWORK | Feature.CREW_CONDITION  # As with COUPLING, constant rates still make a Markov chain.
OPERATIONS = QUEUEING | Feature.CHARTER | Feature.WAITING_VISIT | Feature.DATE_CONDITION
STRUCTURE = Feature.NOT_GATE | Feature.FLOW | Feature.EXCESS_DEMAND
SUPPLY = Feature.SERIES | Feature.OUTPUT_SERIES | Feature.FREE_CAPACITY

# Blocks give these, but do not pass them to their parts.
_OF_NO_PART = Feature.NOT_GATE | Feature.FLOW | Feature.OUTPUT_SERIES

Record = Part | Transition | Cascade | Block | Crew | Pool | Policy | Opportunity | CommonCause | Share | Store | Stress
# A field's features, or a function of its record and the system that gives them. A field at its default gives none.
Rule = Feature | Callable[..., Feature]


def _union(features: Iterable[Feature]) -> Feature:
    return functools.reduce(operator.or_, features, Feature.NONE)


def _if(condition: object, features: Feature) -> Feature:
    return features if condition else Feature.NONE


def _of_transitions(part: Part, system: System) -> Feature:
    features = Feature.NONE
    races = defaultdict(list)
    for transition in part.transitions:
        law = transition.time.name
        is_wear = part.is_wear(transition)
        kind = Feature.FAILURE if is_wear else Feature.REPAIR if part.is_repair(transition) else Feature.RECOVERY
        features |= kind | of_record(transition, system)
        if transition.is_immediate:
            continue
        races[transition.source, kind].append(law)
        if law != "exponential" and is_wear:
            features |= Feature.WEAR | _if(not FAMILIES[law].smooth, Feature.BOUNDED_LIFE)
            features |= _if(law == "fixed", Feature.FIXED_LIFE)
        elif law != "exponential":
            features |= Feature.NON_EXPONENTIAL_REPAIR
    return features | _if(any(len(laws) > 1 and set(laws) != {"exponential"} for laws in races.values()), Feature.RACE)


def _if_dated(condition: Condition) -> Feature:
    return _if(reads_date(condition), Feature.DATE_CONDITION)


def _of_visiting_crews(policy: Policy, system: System) -> Feature:
    return _union(Feature.VISIT_CREW | of_record(system.crews[crew], system) for crew, _ in policy.needs)


def _of_size(crew: Crew, system: System) -> Feature:
    """Returns whether the crew's jobs can wait for each other, and whether they wait for more than a free member."""
    group = crew_groups(system)[system.crews.index(crew)]
    crews = [system.crews[number] for number in group.crews]
    can_wait = any(each.name in shared_crews(system) or each.shifts or each.only_while != ALWAYS for each in crews)
    sharing = _if(crew.name in shared_crews(system), Feature.SHARED_CREW)
    return sharing | _if(can_wait and not group.is_simple, Feature.TEAMWORK)


def _of_only_while(crew: Crew, system: System) -> Feature:
    if not reads_state(crew.only_while):
        return Feature.SHIFTS
    return Feature.CREW_CONDITION | _if_dated(crew.only_while)


def _of_free_capacities(system: System, _: System) -> Feature:
    is_in_cases = any(ref in system.free for sharing in system.sharings for ref in sharing.fixed)
    return _if(system.free, Feature.FREE_CAPACITY) | _if(is_in_cases, Feature.FREE_SHARE)


def _of_watched_blocks(opportunity: Opportunity, system: System) -> Feature:
    """Returns the features of the blocks that an opportunity watches.

    The blocks are only looked at, so their rules for their own parts do not pass to the visited ones.
    """
    return _union(of_record(block, system) for block in opportunity.blocks) & ~(INERT_ALONE | _OF_NO_PART)


def _common(names: str) -> dict[str, Rule]:
    """Returns rules for fields that give no feature: all methods know them, or the rule of another field reads them."""
    return dict.fromkeys(names.split(), Feature.NONE)


BLOCK_KINDS = dict.fromkeys(["part", "series", "parallel", "sum", "k_of_n", "network"], Feature.NONE) | {
    "standby": Feature.STANDBY,
    "flow": Feature.FLOW,
    "not": Feature.NOT_GATE,
}
FIELDS: dict[type, dict[str, Rule]] = {
    Part: {
        **_common("name path states levels repair_cost is_unknown"),
        "transitions": _of_transitions,
        "is_markov": Feature.MARKOV_STATES,
        "probability": Feature.FIXED_PROBABILITY,
        "formula": Feature.FORMULA,
        "stress": lambda part, system: (
            _if(part.stress, Feature.STRESS) | of_record(system.stresses[part.stress], system)
        ),
        "age": Feature.INITIAL_AGE,
        "repair_delay": Feature.REPAIR_DELAY,
        "repair_restores": Feature.IMPERFECT_REPAIR,
        "hidden": Feature.HIDDEN_FAILURE,
        "start_failure": Feature.START_FAILURE,
        "on_outage": Feature.ON_OUTAGE,
        "mode": lambda part, system: _if(part.mode and len(system.modes[part.component]) > 1, Feature.MODES),
        "stress_case": Feature.COUPLED_STRESS,
        "cascades": lambda part, system: _union(of_record(cascade, system) for cascade in part.cascades),
        "is_latch": Feature.PRIORITY_AND,
    },
    Transition: {
        **_common("source target time"),
        "during": lambda transition, _: Feature.CONDITIONAL_TRANSITION | _if_dated(transition.during),
    },
    Cascade: {"when": lambda cascade, _: _if_dated(cascade.when), "probability": Feature.CASCADE},
    Stress: {
        **_common("laws functions environment heating load_cases is_unloaded"),
        "is_varying": Feature.VARYING_STRESS,
    },
    # These only give the numbers of stresses and outputs.
    Ambient: _common("name value series"),
    Heating: _common("by load_exponent during"),
    LoadSharing: _common("members counts missing fixed"),
    PowerCurve: _common("of points capacity"),
    Block: {
        **_common("name members weights part k links dormant limit requires directed rating capacity"),
        **_common("shares_load latches"),  # The parts have their features.
        "kind": lambda block, _: BLOCK_KINDS.get(block.kind, Feature.UNKNOWN),
        "suspend": Feature.SUSPEND,
        "output": Feature.OUTPUT_SERIES,
    },
    CommonCause: {
        **_common("name"),
        "parts": Feature.COMMON_CAUSE,
        "share": lambda c, system: of_record(c.share, system),
    },
    Share: _common("model factors members size"),
    Crew: {
        **_common("name parts members ranking interrupts cost"),
        "size": _of_size,
        "by_priority": lambda crew, system: _if(
            crew.by_priority and crew.name in shared_crews(system), Feature.PRIORITY
        ),
        "shifts": Feature.SHIFTS,
        "only_while": _of_only_while,
        "charter": Feature.CHARTER,
    },
    Charter: _common("after mobilisation fee stay"),
    Pool: {**_common("name stock lead_time holding_cost"), "parts": Feature.SPARES},
    Policy: {
        **_common("name parts every offset stagger cost inspection_cost setup_cost"),
        "by_age": lambda policy, _: Feature.AGE_VISIT if policy.by_age else Feature.CALENDAR_VISIT,
        "duration": lambda policy, _: _if(policy.duration != INSTANT, Feature.VISIT_OUTAGE),
        "restores": lambda policy, _: _if(policy.restores != ONE, Feature.IMPERFECT_VISIT),
        "when": lambda policy, _: _if(policy.when is not None, Feature.ON_CONDITION),
        "detection": Feature.IMPERFECT_DETECTION,
        "needs": _of_visiting_crews,
        "only_while": Feature.WAITING_VISIT,
        "waits_if_down": Feature.WAITING_VISIT,
        "opportunity": lambda policy, system: (
            of_record(policy.opportunity, system) if policy.opportunity else Feature.NONE
        ),
    },
    Opportunity: {"blocks": _of_watched_blocks, "after": Feature.OPPORTUNITY},
    Store: {**_common("name rate efficiency hours_a_unit"), "size": Feature.STORES},
    System: {
        **_common("parts blocks stresses common_causes crews pools policies stores"),  # Their records give features.
        **_common("top rating rating_unit demand constant_demand demand_is_amount capacities mission"),
        **_common("weather_step load_steps downtime_cost energy_cost discount holdings counted"),
        **_common("weather_steps sharings curves demands_potential fixed_cost"),
        "need": lambda system, _: _if(system.need > 1, Feature.EXCESS_DEMAND),
        "load_step": lambda system, _: _if(system.load_step is not None, Feature.SERIES),
        "starts_steady": lambda system, _: _if(system.starts_steady, Feature.STEADY_START),
        "free": _of_free_capacities,
    },
}


def of_record(record: Record | System, system: System) -> Feature:
    """Returns the features that one part, block, policy or the like gives by itself."""
    features = Feature.NONE
    rules = FIELDS[type(record)]
    names, defaults = (
        (record.__dataclass_fields__, {}) if isinstance(record, System) else (record._fields, record._field_defaults)
    )
    for name in names:
        if (rule := rules.get(name, Feature.UNKNOWN)) is Feature.NONE:
            continue
        if name not in defaults or getattr(record, name) != defaults[name]:
            features |= rule if isinstance(rule, Feature) else rule(record, system)
    return features


@functools.lru_cache(maxsize=32)
def _table(system: System) -> tuple[Feature, list[Feature]]:
    """Returns all the system's features, and those of each part."""
    by_part, by_block = ([of_record(record, system) for record in each] for each in (system.parts, system.blocks))
    whole = of_record(system, system) | _union(
        {*by_part, *by_block, *(of_record(store, system) for store in system.stores)}
    )
    for index, block in reversed(list(enumerate(system.blocks))):
        if by_block[index] and (passed_down := by_block[index] & ~_OF_NO_PART):
            for below in block.inputs:
                by_block[below] |= passed_down
            if block.kind == "part":
                by_part[block.part] |= passed_down
    groups: list[CommonCause | Crew | Pool | Policy] = [*system.common_causes, *system.crews, *system.pools]
    for group in (*groups, *system.policies):
        whole |= (features := of_record(group, system))
        for part in group.parts:
            by_part[part] |= features
    return whole, by_part


def features_of(system: System, parts: Iterable[int] | None = None) -> Feature:
    """Returns the features of these parts and of all that acts on them or, by default, of the whole system."""
    whole, by_part = _table(system)
    return whole if parts is None else _union({by_part[part] for part in parts})


def describe(system: System, features: Feature, parts: Sequence[int] | None = None) -> str:
    """Returns a clause that names the first of the parts with any of the features, or else the system."""
    by_part = _table(system)[1]
    for part in range(len(by_part)) if parts is None else parts:
        if own := by_part[part] & features:
            return f"'{system.parts[part].name}' {next(iter(own)).phrase}"
    return f"the system {next(iter(features)).phrase}"


def obstacle(
    system: System, supports: Feature, parts: Sequence[int] | None = None, wording: Mapping[Feature, str] | None = None
) -> str | None:
    """Returns what the parts, or the system, have beyond `supports`. `wording` has a method's own words for some."""
    if not (extra := features_of(system, parts) & ~supports):
        return None
    worded = (words for features, words in (wording or {}).items() if features & extra)
    return next(worded, None) or describe(system, extra, parts)
