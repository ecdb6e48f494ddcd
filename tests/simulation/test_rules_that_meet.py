"""Small models in which the generated plants once found a fault. Their values are worked out by hand."""

import pytest
from hunt import quick_stories

import jaxrel

pytestmark = pytest.mark.slow


def fixed(hours):
    return {"fixed": f"{hours} h"}


def lasting(hours, **keys):
    return {"failure": fixed(hours)} | keys


def story_of(**keys):
    """The result of a model of 100 h, in which nothing is left to chance."""
    with quick_stories():
        return jaxrel.simulate(jaxrel.Model(mission="100 h", **keys), stories=2, points=0)


def test_a_law_that_waits_for_several_parts_does_not_count_at_the_start():
    components = {
        "a": lasting(500, stress={"factor": 2}),
        "b": lasting(500),
        "c": lasting(40, stress={"factor": 4, "while": {"down": ["a", "b"]}}),
    }
    result = story_of(components=components, system={"series": ["a", "b", "c"]})
    assert result.mean.unavailability.value == pytest.approx(0.6)


def test_a_failure_that_one_crew_finds_is_repaired_by_another_at_once():
    result = story_of(
        components={"a": lasting(55, hidden=True, repair=fixed(5), needs={"fitters": 2})},
        system="a",
        crews={"fitters": {"size": 2, "charter": {"mobilisation": "2 h", "stay": "50 h"}}, "testers": {"size": 1}},
        maintenance={"test": {"of": "a", "every": "60 h", "crew": "testers"}},
    )
    assert result.mean.unavailability.value == pytest.approx((5 + 2 + 5) / 100)


def test_a_shortfall_goes_on_if_a_part_is_forced_down_as_a_visit_ends():
    forced = {"from": "up", "to": "down", "time": fixed(0), "while": {"down": "trip"}}
    components = {
        "a": lasting(500),
        "b": {"states": [{"up": 1}, {"down": 0}], "transitions": [forced]},
        "trip": lasting(62),
    }
    result = story_of(
        components=components,
        system={"series": ["a", "b"], "suspend": True},
        maintenance={"service": {"of": "a", "every": "60 h", "duration": "5 h"}},
    )
    assert result.mean.unavailability.value == pytest.approx(0.4)
    assert result.mean.failure_frequency.value == 0


def test_a_priority_and_puts_its_outages_down_to_the_part_or_visit_that_began_them():
    """A visit takes both down from 20 to 25 h, 'b' first. Then 'a' is down from 50 h, and 'b' from 60 to 70 h."""
    result = story_of(
        components={"b": lasting(35, repair=fixed(10)), "a": lasting(25, repair=fixed(200))},
        system={"series": [{"parallel": ["b", "a"]}, {"priority_and": ["a", "b"]}]},
        maintenance={"stop": {"of": ["b", "a"], "every": "500 h", "offset": "20 h", "duration": "5 h"}},
    )
    assert {name: each.value / 87.6 for name, each in result.causes.items()} == pytest.approx(
        {"b": 10, "maintenance.stop": 5}
    )
    assert result.mean.failure_frequency.value / 87.6 == pytest.approx(1)


def test_transitions_that_go_round_from_the_start_are_refused_by_name():
    """Each of these stories would stand still for 100,000 steps, if the first did not end the run."""
    moves = [{"from": a, "to": b, "time": fixed(0), "while": {"up": "b"}} for a, b in (("on", "off"), ("off", "on"))]
    components = {"a": {"states": [{"on": 1}, {"off": 0}], "transitions": moves}, "b": lasting(500)}
    model = jaxrel.Model(mission="100 h", components=components, system={"series": ["a", "b"]})
    with quick_stories(), pytest.raises(jaxrel.ModelError, match=r"'a' \(on to off, off to on\) set each other off"):
        jaxrel.simulate(model, measures="mean.unavailability", points=0)


def test_a_priority_and_whose_members_fail_together_has_its_share_of_the_losses():
    """The pair is down from 20 to 30 h, and the other half of the plant from 50 to 55 h."""
    pair = lasting(80, age="60 h", repair=fixed(10))
    result = story_of(
        components={"a": pair, "b": pair, "c": lasting(50, repair=fixed(5), capacity="1 MW")},
        system={"sum": [{"priority_and": ["a", "b"], "capacity": "1 MW"}, "c"]},
        demand="full",
    )
    assert {name: each.value for name, each in result.losses.items()} == pytest.approx(dict.fromkeys("abc", 1 / 3))
