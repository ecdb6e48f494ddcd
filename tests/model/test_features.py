"""Every field of a model is classified, and parts have the features that their documents give them."""

import dataclasses
import typing

import pytest

import jaxrel
from jaxrel.model import conditions
from jaxrel.model import system as records
from jaxrel.model.rules.features import BLOCK_KINDS, FIELDS, Feature, describe, features_of, obstacle

PLAIN = Feature.FAILURE | Feature.REPAIR
RATES = {"failure": "1 /yr", "repair": "10 h"}
WEIBULL = {"weibull": {"shape": 2, "scale": "1 yr"}}


def plant(changes):
    """In it, 'a' and 'b' are in parallel, and in series with 'c'."""
    components = {name: dict(RATES) for name in "abc"}
    system = {"series": [{"parallel": ["a", "b"]}, "c"]}
    return jaxrel.Model(mission="1 yr", components=components, system=system).set(changes)


def _field_types(record):
    def within(hint):
        return {hint}.union(*map(within, typing.get_args(hint)))

    return set().union(*map(within, typing.get_type_hints(record).values()))


def test_every_field_is_classified():
    """A new field needs an entry in `FIELDS`: a new `Feature`, unless every method is right to ignore it."""
    reached, waiting = set(), [records.System]
    while waiting:
        reached.add(record := waiting.pop())
        is_dataclass = dataclasses.is_dataclass(record)
        names = [field.name for field in dataclasses.fields(record)] if is_dataclass else record._fields
        assert set(FIELDS.get(record, ())) == set(names), record
        nested = {hint for hint in _field_types(record) if hasattr(hint, "_fields") or dataclasses.is_dataclass(hint)}
        nested = {hint for hint in nested if hint.__module__ != conditions.__name__}
        waiting += nested - reached - {records.Term, records.Rating}  # These two are values, as conditions are.
    assert reached == set(FIELDS)
    assert set(BLOCK_KINDS) == set(typing.get_args(records.Kind))


VISITS = {"of": "a", "every": "30 d"}


@pytest.mark.parametrize(
    ("changes", "parts", "expected"),
    [
        ({"components.a.failure": WEIBULL}, "a", Feature.WEAR),
        ({"components.a.failure": {"fixed": "1 yr"}}, "a", Feature.WEAR | Feature.BOUNDED_LIFE | Feature.FIXED_LIFE),
        ({"components.b.repair": {"fixed": "1 h"}}, "b", Feature.NON_EXPONENTIAL_REPAIR),
        ({"components.b.repair_delay": "1 h"}, "b", Feature.REPAIR_DELAY),
        ({"components.c.hidden": True}, "c", Feature.HIDDEN_FAILURE),
        ({"system": {"series": [{"standby": {"of": ["a", "b"]}}, "c"]}}, "ab", Feature.STANDBY),
        ({"system": {"series": [{"parallel": ["a", "b"]}, "c"], "suspend": True}}, "abc", Feature.SUSPEND),
        ({"crews.one": {"size": 1, "serves": ["a", "c"]}}, "ac", Feature.SHARED_CREW),
        ({"crews.two": {"size": 2, "serves": ["a", "c"], "order": "priority"}}, "", Feature.NONE),
        ({"spares.store": {"serves": "b", "stock": 1, "lead_time": "1 d"}}, "b", Feature.SPARES),
        ({"common_cause.fire": {"of": ["a", "b"], "beta": 0.1}}, "ab", Feature.COMMON_CAUSE),
        ({"maintenance.round": VISITS}, "a", Feature.CALENDAR_VISIT),
        (
            {"maintenance.m": VISITS | {"clock": "age", "duration": "1 h"}},
            "a",
            Feature.AGE_VISIT | Feature.VISIT_OUTAGE,
        ),
    ],
)
def test_a_feature_reaches_the_parts_that_it_touches(changes, parts, expected):
    system = plant(changes).system
    found = {part.name: features_of(system, [index]) for index, part in enumerate(system.parts)}
    assert found == {name: PLAIN | expected if name in parts else PLAIN for name in "abc"}
    assert features_of(system) == PLAIN | expected


def test_a_refusal_names_the_part_and_the_cause():
    system = plant({"components.b.hidden": True, "start": "steady"}).system
    assert obstacle(system, PLAIN) == "'b' has hidden failures"
    assert obstacle(system, PLAIN, [0, 2]) is None
    assert describe(system, Feature.STEADY_START) == "the system starts in its steady state"
