"""A sample of the generated plants, against the scalar simulator. `scalar_check.py` runs any number."""

import random

import pytest
import scalar_check
from scalar.plant import Plant
from scalar.stress import rainflow
from scalar_plants import FIRST_COUPLED, FIRST_OPERATED, is_large, plant
from scalar_simulator import Story

import jaxrel

# Seeds in which the rules meet in many ways: most small changes to the scalar simulator make one of them fail.
QUICK_FIXED = (74, 387)
SLOW_FIXED = (986, 178, 284, 43, 59, 25)
QUICK_RANDOM = (2,)
SLOW_RANDOM = (3, 9, 16)
COUPLED_AND_OPERATED = (10001, 10002, 20001)  # With fixed times.
LONGEST = (284, 43, 9, 16)

KEYS = {
    *("age", "repair_restores", "stress", "modes", "states", "on_outage", "hidden", "repair_delay", "count"),
    *("crews", "order", "hours", "spares", "standby", "dormant", "start_failure", "suspend", "offset", "clock"),
    *("stagger", "duration", "restores", "when", "crew", "setup_cost", "opportunity", "series", "parallel"),
    *("k_of_n", "sum", "requires", "capacity", "energy", "fixed"),
}
COUPLING_KEYS = {
    *("down", "up", "state", "at_most", "at_least", "months", "all", "any", "not", "heating", "load_exponent"),
    *("shares_load", "while", "factor", "power_law", "coffin_manson", "cascade", "probability", "priority_and"),
}
OPERATIONS_KEYS = {"needs", "only_while", "charter", "mobilisation", "fee", "stay", "interrupts", "if_down", "curve"}
KEYS_OF_CHANCE = {"beta", "detection", "exponential", "weibull", "lognormal"}


def features(document):
    """Whether the plant has each key, and each arrangement that no key shows."""
    system = jaxrel.load(document).system
    blocks = system.blocks
    standbys = [set(system.parts_under(n)) for n, block in enumerate(blocks) if block.kind == "standby"]
    suspends = [set(system.parts_under(n)) for n, block in enumerate(blocks) if block.suspend]
    members = [blocks[n] for block in blocks if block.kind == "standby" for n in block.members]
    return {key: f"'{key}':" in str(document) for key in KEYS | KEYS_OF_CHANCE} | {
        "over 64 parts": len(system.parts) > 64,
        "a standby in a standby": any(inner < outer for inner in standbys for outer in standbys),
        "a standby of assemblies": any(len(member.members) > 1 and member.kind != "series" for member in members),
        "a standby in a suspend": any(inner <= outer for inner in standbys for outer in suspends),
        "a suspend in a suspend": any(inner < outer for inner in suspends for outer in suspends),
        "a crew in turn": any(not crew.by_priority and system.is_too_small(crew) for crew in system.crews),
        "visits to one mode": any("modes" in policy for policy in document.get("maintenance", {}).values()),
        "a repair in stages": any("opened" in part.states for part in system.parts),
    }


def cases(quick, slow):
    marks = {seed: pytest.mark.thorough if seed in LONGEST else pytest.mark.slow for seed in slow}
    return [*quick, *(pytest.param(seed, marks=mark) for seed, mark in marks.items())]


@pytest.mark.parametrize("seed", cases(QUICK_FIXED, SLOW_FIXED + COUPLED_AND_OPERATED))
def test_with_fixed_times_the_stories_are_the_same(seed):
    assert scalar_check.differences(jaxrel.load(plant(seed, is_fixed=True)), is_fixed=True) == []


@pytest.mark.parametrize("seed", cases(QUICK_RANDOM, SLOW_RANDOM))
def test_with_random_times_the_means_agree(seed):
    model, stories = jaxrel.load(plant(seed, is_fixed=False)), 60 if is_large(seed) else 300
    assert scalar_check.differences(model, is_fixed=False, seed=seed, scalar_stories=stories) == []


@pytest.mark.slow
def test_a_told_story_has_the_same_outages():
    assert scalar_check.first_difference(jaxrel.load(plant(SLOW_FIXED[0], is_fixed=True))) == []


def fixed(hours):
    return {"fixed": f"{hours} h"}


RARE_PLANTS = {
    "an age clock restarts when a partial repair leaves the part as new": {
        "components": {"a": {"failure": fixed(50), "repair": fixed(3), "hidden": True, "repair_restores": 0.5}},
        "system": "a",
        "maintenance": {
            "renewal": {"of": "a", "every": "1000 h", "offset": "60 h"},
            "service": {"of": "a", "every": "100 h", "clock": "age"},
        },
    },
    **{
        f"each date pays one set-up, though later dates pass it{', with stagger' * stagger}": {
            "components": {name: {"failure": fixed(900), "repair": fixed(3)} for name in "abc"},
            "system": {"parallel": ["a", "b", "c"]},
            "crews": {"shop": {"size": 3, "hours": "mon-sat 05:00-21:00"}},
            "maintenance": {
                "service": {"of": "all", "every": "10.3 h", "duration": "17.1 h", "crew": "shop", "setup_cost": 7}
                | {"stagger": stagger},
                "check": {"of": "a", "every": "47.9 h", "duration": "9.7 h", "crew": "shop"},
            },
        }
        for stagger in (False, True)
    },
    "a shortfall that begins as a visit ends is put down to the visit": {
        "components": {
            "a": {
                "states": [{"good": 1}, {"worn": 0.5}, {"broken": 0}],
                "transitions": [
                    {"from": "good", "to": "worn", "time": fixed(10)},
                    {"from": "worn", "to": "broken", "time": fixed(500)},
                    {"from": "broken", "to": "good", "time": fixed(5)},
                ],
            },
            "b": {"failure": fixed(500), "repair": fixed(3)},
        },
        "system": {"standby": {"of": ["a", "b"]}},
        "demand": "full",
        "maintenance": {"service": {"of": "a", "every": "60 h", "duration": "5 h", "restores": 0.5}},
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("rule", RARE_PLANTS)
def test_rules_that_few_plants_meet(rule):
    model = jaxrel.Model(mission="400 h", costs={"downtime": "1 /h"}, **RARE_PLANTS[rule])
    assert scalar_check.differences(model, is_fixed=True) == []


@pytest.mark.parametrize("is_fixed", [True, False])
def test_the_sample_has_every_feature(is_fixed):
    seeds = QUICK_FIXED + SLOW_FIXED if is_fixed else QUICK_RANDOM + SLOW_RANDOM
    found = [features(plant(seed, is_fixed)) for seed in seeds]
    missing = {name for name in found[0] if not any(each[name] for each in found)}
    assert missing == (KEYS_OF_CHANCE if is_fixed else set())


@pytest.mark.parametrize(("first", "keys"), [(FIRST_COUPLED, COUPLING_KEYS), (FIRST_OPERATED, OPERATIONS_KEYS)])
def test_the_later_plants_have_every_key(first, keys):
    text = "".join(str(plant(seed, is_fixed=False)) for seed in range(first, first + 30))
    assert {key for key in keys if f"'{key}':" not in text} == set()


def test_the_scalar_simulator_counts_the_cycles_of_a_series_that_repeats():
    """Counted by hand. The 2 is no turning point, and the second 5 repeats the first."""
    cycles = rainflow([-2, 1, -3, 2, 5, 5, -1, 3, -4, 4])
    assert sorted(cycles) == [[-4, 5], [-3, 4], [-2, 1], [-1, 3]]


def test_the_scalar_simulator_gives_the_worked_timeline():
    """It is that of docs/events.md."""
    repair = {"repair": fixed(10)}
    model = jaxrel.Model(
        mission="120 h",
        components={
            "A": {"failure": fixed(40), "hidden": True, **repair},
            "B": {"failure": fixed(95), **repair},
        },
        system={"parallel": ["A", "B"]},
        crews={"fitter": {"size": 1, "serves": "all"}},
        maintenance={"test": {"of": "A", "every": "100 h"}},
    )
    story = Story(Plant(model.to_dict()), random.Random(0))
    totals = story.play()
    assert story.log == [(40, "A", True), (95, "B", True), (105, "B", False), (115, "A", False)]
    assert totals["mean.unavailability"] == pytest.approx(10 / 120)
    assert totals["cause B"] == pytest.approx(10 / 120 * 8760)
