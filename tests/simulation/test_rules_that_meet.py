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
