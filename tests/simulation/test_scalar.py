"""A sample of the generated plants, against the scalar simulator. `scalar_check.py` runs any number."""

import random

import pytest
import scalar_check
from scalar_plants import plant
from scalar_simulator import Plant, Story, parts_within

import jaxrel

QUICK_FIXED = (1, 7)
SLOW_FIXED = (0, 3, 19, 25, 43, 51, 59)
QUICK_RANDOM = (2,)
SLOW_RANDOM = (3, 9, 16)

KEYS = {
    *("age", "repair_restores", "stress", "modes", "states", "on_outage", "hidden", "repair_delay", "count"),
    *("crews", "order", "hours", "spares", "standby", "dormant", "start_failure", "suspend", "offset", "clock"),
    *("stagger", "duration", "restores", "when", "crew", "setup_cost", "opportunity", "series", "parallel"),
    *("k_of_n", "sum", "requires", "capacity", "energy", "fixed"),
}
KEYS_OF_CHANCE = {"beta", "detection", "exponential", "weibull", "lognormal"}


def features(document):
    """Whether the plant has each key, and each arrangement that no key shows."""
    system = jaxrel.load(document).system
    blocks = system.blocks
    standbys = [parts_within(blocks, n) for n, block in enumerate(blocks) if block.kind == "standby"]
    suspends = [parts_within(blocks, n) for n, block in enumerate(blocks) if block.suspend]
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
    return [*quick, *(pytest.param(seed, marks=pytest.mark.slow) for seed in slow)]


@pytest.mark.parametrize("seed", cases(QUICK_FIXED, SLOW_FIXED))
def test_with_fixed_times_the_stories_are_the_same(seed):
    assert scalar_check.differences(jaxrel.load(plant(seed, is_fixed=True)), is_fixed=True) == []


@pytest.mark.parametrize("seed", cases(QUICK_RANDOM, SLOW_RANDOM))
def test_with_random_times_the_means_agree(seed):
    assert scalar_check.differences(jaxrel.load(plant(seed, is_fixed=False)), is_fixed=False, seed=seed) == []


@pytest.mark.slow
def test_a_told_story_has_the_same_outages():
    assert scalar_check.first_difference(jaxrel.load(plant(SLOW_FIXED[0], is_fixed=True))) == []


@pytest.mark.parametrize("is_fixed", [True, False])
def test_the_sample_has_every_feature(is_fixed):
    seeds = QUICK_FIXED + SLOW_FIXED if is_fixed else QUICK_RANDOM + SLOW_RANDOM
    found = [features(plant(seed, is_fixed)) for seed in seeds]
    missing = {name for name in found[0] if not any(each[name] for each in found)}
    assert missing == (KEYS_OF_CHANCE if is_fixed else set())


def test_the_scalar_simulator_gives_the_worked_timeline():
    """It is that of docs/events.md."""
    repair = {"repair": {"fixed": "10 h"}}
    model = jaxrel.Model(
        mission="120 h",
        components={
            "A": {"failure": {"fixed": "40 h"}, "hidden": True, **repair},
            "B": {"failure": {"fixed": "95 h"}, **repair},
        },
        system={"parallel": ["A", "B"]},
        crews={"fitter": {"size": 1, "serves": "all"}},
        maintenance={"test": {"of": "A", "every": "100 h"}},
    )
    story = Story(Plant(model), random.Random(0))
    totals = story.play()
    assert story.log == [(40, "A", True), (95, "B", True), (105, "B", False), (115, "A", False)]
    assert totals["mean.unavailability"] == pytest.approx(10 / 120)
    assert totals["cause B"] == pytest.approx(10 / 120 * 8760)
