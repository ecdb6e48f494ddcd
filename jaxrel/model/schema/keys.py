"""The keys of the model format."""

import math
from dataclasses import replace

from jaxrel.errors import ModelError
from jaxrel.model import distributions
from jaxrel.model.schema import grammar
from jaxrel.model.schema.formulas import Formula, operations
from jaxrel.model.schema.grammar import NAME, ByShape, Defined, ListOf, Named, Record, Rule, Text, Whole, Word
from jaxrel.model.schema.hours import Hours
from jaxrel.model.schema.months import Months
from jaxrel.model.schema.quantities import (
    PLAIN,
    POSITIVE_TIME,
    RATE,
    SHARE,
    TEMPERATURE,
    TEMPERATURE_DIFFERENCE,
    TIME,
    Quantity,
    Stored,
)
from jaxrel.model.schema.series import Output, Series
from jaxrel.model.schema.uncertain import UNCERTAINTY
from jaxrel.model.stress import mil_hdbk_217f
from jaxrel.model.stress.laws import LAWS

FORMAT_VERSION = 1

_DEFINITIONS: dict[str, Rule] = {}
_BLOCK = Defined("block", _DEFINITIONS)
_COMPONENT = Defined("component", _DEFINITIONS)
_CONDITION = Defined("condition", _DEFINITIONS)
_DISTRIBUTION = Defined("distribution", _DEFINITIONS)
_LAW = Defined("law", _DEFINITIONS)
_OPERATION = Defined("operation", _DEFINITIONS)

_REFERENCE = Text()
_RATINGS = ("power", "apparent power", "reactive power", "share", "process")
_CAPACITY = Quantity(_RATINGS, above_low=True)
_RATE_OR_MEAN = Quantity(("rate", "time"))
_LIFE = ByShape(_RATE_OR_MEAN, _DISTRIBUTION)
_WAIT = ByShape(replace(TIME, structural_at=(0.0,)), _DISTRIBUTION)
_RESTORES = replace(SHARE, structural_at=(0.0, 1.0))
_MEMBERS = ListOf(_BLOCK)
_PARTS = ByShape(_REFERENCE, sequence=ListOf(_REFERENCE))
_NAMES = ByShape(NAME, sequence=ListOf(NAME))


def _one_or_more(rule: Rule) -> Rule:
    return ByShape(mapping=rule, sequence=ListOf(rule))


def _number_or_series(quantity: Quantity, offset: Quantity) -> Rule:
    return ByShape(quantity, Series(quantity, {"offset": replace(offset, low=-math.inf, high=math.inf)}))


_OTHER = Quantity(("plain", "temperature", *_RATINGS), low=-math.inf)
_HUMIDITY = Quantity(("share",), high=1.0)
_PER_UNIT = Quantity(("plain", "share"), low=-math.inf)
_ENVIRONMENT = Named(
    _number_or_series(_OTHER, Quantity(("plain", "temperature difference", *_RATINGS))),
    special={
        "temperature": _number_or_series(TEMPERATURE, Quantity(("temperature difference",))),
        "humidity": _number_or_series(_HUMIDITY, _HUMIDITY),
        "load": _number_or_series(_PER_UNIT, _PER_UNIT),
    },
)

_CURVE_FILE = {
    "file": Text(),
    "sheet": Text(),
    "columns": grammar.Row((Text(), Text()), "two columns, as in [wind, power]"),
    "units": grammar.Row((Text(), Text()), "two units, as in [m/s, kW]"),
}
CURVE_FILE = ByShape(Text(), Record(_CURVE_FILE, required=("file",)))
_POINTS = ListOf(grammar.Row((_OTHER, Quantity(("plain", *_RATINGS))), "[value, output]"))
_OUTPUT = Output(
    Series(replace(SHARE, wanted="shares of the capacity, from 0 to 1 or in %"), {}),
    Record(
        {"of": NAME, "curve": ByShape(grammar.Opened(CURVE_FILE), sequence=_POINTS)},
        required=("of", "curve"),
    ),
)


def _not_empty(keys: dict[str, object], path: str) -> None:
    if not keys or {} in keys.values():
        raise ModelError("the condition is empty. Write one like {down: pump} or {at_most: {waves: 2 m}}", path)


_BLOCKS = ByShape(_BLOCK, _BLOCK, _MEMBERS)
_CONDITIONS: dict[str, Rule] = {
    "down": _BLOCKS,
    "up": _BLOCKS,
    "state": Named(_NAMES, Text()),
    "at_most": Named(_OTHER),
    "at_least": Named(_OTHER),
    "months": ByShape(Months(), sequence=ListOf(Months())),
    "all": ListOf(_CONDITION),
    "any": ListOf(_CONDITION),
    "not": _CONDITION,
}
_NEEDS = Named(Whole())

_LINKED = {"from": Text(), "to": Text(), "links": ListOf(grammar.Row((Text(), Text(), _BLOCK), "[node, node, member]"))}
STRUCTURES: dict[str, Rule] = {
    "series": _MEMBERS,
    "parallel": _MEMBERS,
    "sum": _MEMBERS,
    "k_of_n": Record({"k": Whole(), "of": _MEMBERS}, required=("k", "of")),
    "standby": Record({"of": _MEMBERS, "k": Whole(), "dormant": SHARE}, required=("of",)),
    "network": Record(_LINKED, required=tuple(_LINKED)),
    "flow": Record({**_LINKED, "directed": grammar.Flag()}, required=tuple(_LINKED)),
    "not": _BLOCK,
    "priority_and": _MEMBERS,
}

MODE: dict[str, Rule] = {
    "failure": ByShape(_RATE_OR_MEAN, Defined("failure", _DEFINITIONS)),
    "repair": _LIFE,
    "repair_delay": _WAIT,
    "stress": ByShape(mapping=_LAW, sequence=ListOf(ByShape(mapping=_LAW, functions=True)), functions=True),
    "age": TIME,
    "repair_restores": _RESTORES,
    "repair_cost": PLAIN,
    "hidden": grammar.Flag(),
    "start_failure": SHARE,
    "heating": _one_or_more(
        Record({"by": TEMPERATURE_DIFFERENCE, "load_exponent": PLAIN, "while": _CONDITION}, required=("by",))
    ),
    "cascade": _one_or_more(Record({"when": _CONDITION, "probability": SHARE}, required=("when",))),
    "needs": _NEEDS,
}

_TRANSITION = {"from": NAME, "to": NAME, "rate": _RATE_OR_MEAN, "time": _WAIT, "while": _CONDITION}
PART: dict[str, Rule] = {
    **MODE,
    "modes": Named(Record(MODE)),
    "states": ListOf(Named(replace(SHARE, structural=True))),
    "transitions": ListOf(Record(_TRANSITION, required=("from", "to"), one_of=("rate", "time"))),
    "probability": Formula(_OPERATION, SHARE, switch=True),
    "on_outage": Named(NAME),
}

_COMMON_CAUSE = {
    "of": _PARTS,
    "modes": _NAMES,
    "beta": SHARE,
    "alpha": ListOf(SHARE),
    "mgl": ListOf(SHARE),
    "testing": Word(("simultaneous", "staggered")),
}
_COST_RATE = replace(RATE, wanted="a cost for a unit of time, with no currency, like '5000 /h'")
_CHARTER = {"after": Whole(), "mobilisation": _WAIT, "fee": PLAIN, "stay": ByShape(POSITIVE_TIME, _DISTRIBUTION)}
_CREW = {
    "size": Whole(),
    "serves": _PARTS,
    "order": Word(("fifo", "priority")),
    "hours": ByShape(Hours(), sequence=ListOf(Hours())),
    "interrupts": grammar.Flag(),
    "only_while": _CONDITION,
    "cost": _COST_RATE,
    "charter": Record(_CHARTER, required=("stay",)),
}

_VISITS: dict[str, Rule] = {
    "of": _PARTS,
    "every": POSITIVE_TIME,
    "offset": TIME,
    "stagger": grammar.Flag(),
    "clock": Word(("calendar", "age")),
    "duration": _WAIT,
    "restores": _RESTORES,
    "modes": _NAMES,
    "when": _NAMES,
    "detection": replace(SHARE, above_low=True, structural_at=(1.0,)),
    "crew": NAME,
    "needs": _NEEDS,
    "only_while": _CONDITION,
    "if_down": Word(("skip", "wait")),
    "opportunity": Record({"during": _REFERENCE, "after": SHARE}, required=("during", "after")),
    "cost": PLAIN,
    "inspection_cost": PLAIN,
    "setup_cost": PLAIN,
}

ASSEMBLY: dict[str, Rule] = {
    "environment": _ENVIRONMENT,
    "types": Named(_COMPONENT),
    "components": Named(_COMPONENT),
    "blocks": Named(_BLOCK),
    "system": _BLOCK,
    "common_cause": Named(Record(_COMMON_CAUSE, required=("of",), one_of=("beta", "alpha", "mgl"))),
    "crews": Named(Record(_CREW, required=("size",))),
    "spares": Named(
        Record(
            {"serves": _PARTS, "stock": Whole(0), "lead_time": _WAIT, "holding_cost": PLAIN},
            required=("serves", "stock", "lead_time"),
        )
    ),
    "maintenance": Named(Record(_VISITS, required=("of", "every"))),
}

_RATED = {"capacity": _CAPACITY, "output": _OUTPUT}
_FLAGS = {"suspend": grammar.Flag(), "shares_load": grammar.Flag()}
_STORE = {
    "size": Stored(("process",), wanted="an energy like '150 MWh', or an amount like '500 m3'"),
    "rate": _CAPACITY,
    "efficiency": replace(SHARE, above_low=True),
    "holding_cost": PLAIN,
}

_FAILURES = distributions.rules() | {name: model.as_rate() for name, model in mil_hdbk_217f.MODELS.items()}
_DEFINITIONS.update(
    failure=Record(_FAILURES, one_of=tuple(_FAILURES)),
    distribution=Record(distributions.rules(), one_of=tuple(distributions.FAMILIES)),
    law=Record({name: law.rule for name, law in LAWS.items()} | {"while": _CONDITION}, one_of=tuple(LAWS)),
    condition=Record(_CONDITIONS, check=_not_empty),
    operation=operations(_OPERATION),
    block=ByShape(
        _REFERENCE,
        Record({**STRUCTURES, "requires": _REFERENCE, **_FLAGS, **_RATED}, (), (*STRUCTURES,)),
    ),
    component=ByShape(
        NAME,
        Record({"type": NAME, "file": Text(), "count": Whole(), **_RATED, "holding_cost": PLAIN, **PART, **ASSEMBLY}),
    ),
)

_COLUMNS = "name type count failure_rate mttf mtbf mttr repair_rate outage_rate capacity repair_delay repair_cost mode"
_ENTRY = {
    "file": Text(),
    "sheet": Text(),
    "columns": Record(dict.fromkeys(_COLUMNS.split(), Text())),
    "ignore": ByShape(Text(), sequence=ListOf(Text())),
}
_TABLE = ByShape(Text(), Record(_ENTRY, required=("file",)))
TABLES = ByShape(_TABLE, sequence=ListOf(_TABLE))

MODEL = Record(
    {
        "jaxrel": Word((FORMAT_VERSION,)),
        "name": Text(),
        "mission": POSITIVE_TIME,
        "start": Word(("new", "steady")),
        "demand": ByShape(
            _CAPACITY,
            Series(Quantity(_RATINGS, low=-math.inf), {"peak": Quantity(_RATINGS, above_low=True)}),
            words=("any", "full", "potential"),
        ),
        "storage": Named(Record(_STORE, required=("size", "rate"))),
        **ASSEMBLY,
        "parameters": Named(Formula(_OPERATION)),
        "tables": grammar.Opened(TABLES),
        "costs": Record(
            {
                "downtime": _COST_RATE,
                "fixed": _COST_RATE,
                "energy": Quantity(("price",)),
                "discount": replace(RATE, wanted="a rate like '4 %/yr'"),
            }
        ),
        "uncertainty": UNCERTAINTY,
        "scenarios": Named(Named(grammar.Anything(), Text())),
    },
    required=("components", "system"),
)


def json_schema() -> grammar.Schema:
    """Returns the format as JSON Schema. The schema checks shapes. Units, names and ranges are checked on loading."""
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "jaxrel model",
        **MODEL.schema(),
        "required": ["jaxrel", "system"],
        "anyOf": [{"required": ["components"]}, {"required": ["tables"]}],
        "$defs": {name: rule.schema() for name, rule in _DEFINITIONS.items()},
    }
