"""The features of a model. Each method lists those that it supports, and takes no others.

`FIELDS` says which features each field of a `System` gives. A field that changes what parts do gets a new `Feature`,
which every method then refuses until it is added to that method's list.
"""

import enum
import functools
import operator
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence

from jaxrel.model.distributions import FAMILIES
from jaxrel.model.system import (
    INSTANT,
    ONE,
    Block,
    CommonCause,
    Condition,
    Crew,
    Opportunity,
    Part,
    Policy,
    Pool,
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
        member._value_, member.phrase = (1 << len(cls.__members__)) // 2, phrase
        return member

    NONE = ""
    UNKNOWN = "has a field or a kind of block that no method knows"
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
    SHIFTS = "has a crew that keeps working hours"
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
STRUCTURE = Feature.NOT_GATE | Feature.FLOW | Feature.EXCESS_DEMAND
SUPPLY = Feature.SERIES | Feature.OUTPUT_SERIES | Feature.FREE_CAPACITY

_OF_NO_PART = Feature.NOT_GATE | Feature.FLOW | Feature.OUTPUT_SERIES  # Though blocks give them.

Record = (
    Part | Transition | Block | Crew | Pool | Policy | Opportunity | CommonCause | Share | Store | Stress | Condition
)
# A field's features, or a function of its record and the system that gives them. A field at its default gives none.
Rule = Feature | Callable[..., Feature]


def _union(features: Iterable[Feature]) -> Feature:
    return functools.reduce(operator.or_, features, Feature.NONE)


def _if(condition: object, features: Feature) -> Feature:
    return features if condition else Feature.NONE


def _of_transitions(part: Part, system: System) -> Feature:
    features, races = Feature.NONE, defaultdict(list)
    for transition in part.transitions:
        law, is_wear = transition.time.name, part.is_wear(transition)
        kind = Feature.FAILURE if is_wear else Feature.REPAIR if part.is_repair(transition) else Feature.RECOVERY
        features |= kind | of_record(transition, system)
        races[transition.source, kind].append(law)
        if law != "exponential" and is_wear:
            features |= Feature.WEAR | _if(not FAMILIES[law].smooth, Feature.BOUNDED_LIFE)
            features |= _if(law == "fixed", Feature.FIXED_LIFE)
        elif law != "exponential":
            features |= Feature.NON_EXPONENTIAL_REPAIR
    return features | _if(any(len(laws) > 1 and set(laws) != {"exponential"} for laws in races.values()), Feature.RACE)


@functools.lru_cache(maxsize=32)
def shared_crews(system: System) -> dict[str, tuple[int, ...]]:
    """Returns, for each crew whose repairs and visits may have to wait for each other, the parts that they are for."""
    served = {crew.name: [*crew.parts] for crew in system.crews}
    for policy in system.policies:
        if policy.crew is not None:
            served[system.crews[policy.crew].name] += policy.parts
    shared = (crew.name for crew in system.crews if crew.size < len(system.by_component(served[crew.name])))
    return {name: tuple(served[name]) for name in shared}


def _of_visiting_crew(policy: Policy, system: System) -> Feature:
    return Feature.NONE if policy.crew is None else Feature.VISIT_CREW | of_record(system.crews[policy.crew], system)


def _of_watched_blocks(opportunity: Opportunity, system: System) -> Feature:
    """The blocks are only looked at, so their rules for their own parts do not pass to the visited ones."""
    return _union(of_record(block, system) for block in opportunity.blocks) & ~(INERT_ALONE | _OF_NO_PART)


def _common(names: str) -> dict[str, Rule]:
    """These fields are common to all methods, or are read by the rule of another field."""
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
    },
    Transition: _common("source target time"),
    Stress: {
        **_common("laws functions"),
        "environment": lambda stress, system: _union(of_record(condition, system) for condition in stress.environment),
    },
    Condition: {**_common("name value"), "series": Feature.VARYING_STRESS},
    Block: {
        **_common("name members weights part k links dormant limit requires directed rating capacity"),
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
        **_common("name parts"),
        "size": lambda crew, system: _if(crew.name in shared_crews(system), Feature.SHARED_CREW),
        "by_priority": lambda crew, system: _if(
            crew.by_priority and crew.name in shared_crews(system), Feature.PRIORITY
        ),
        "shifts": Feature.SHIFTS,
    },
    Pool: {**_common("name stock lead_time holding_cost"), "parts": Feature.SPARES},
    Policy: {
        **_common("name parts every offset stagger cost inspection_cost setup_cost"),
        "by_age": lambda policy, _: Feature.AGE_VISIT if policy.by_age else Feature.CALENDAR_VISIT,
        "duration": lambda policy, _: _if(policy.duration != INSTANT, Feature.VISIT_OUTAGE),
        "restores": lambda policy, _: _if(policy.restores != ONE, Feature.IMPERFECT_VISIT),
        "when": lambda policy, _: _if(policy.when is not None, Feature.ON_CONDITION),
        "detection": Feature.IMPERFECT_DETECTION,
        "crew": _of_visiting_crew,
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
        "need": lambda system, _: _if(system.need > 1, Feature.EXCESS_DEMAND),
        "load_step": lambda system, _: _if(system.load_step is not None, Feature.SERIES),
        "starts_steady": lambda system, _: _if(system.starts_steady, Feature.STEADY_START),
        "free": lambda system, _: _if(system.free, Feature.FREE_CAPACITY),
    },
}


def of_record(record: Record | System, system: System) -> Feature:
    """Returns the features that one part, block, policy or the like gives by itself."""
    features, rules = Feature.NONE, FIELDS[type(record)]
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
