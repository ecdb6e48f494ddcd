"""A story's log and timeline, against a plant with fixed times and against the run that holds the story."""

import pytest

import jaxrel
from jaxrel.simulation.driver.runner import Run
from jaxrel.simulation.options import Options


def pump(life, **keys):
    return {"failure": {"fixed": f"{life} h"}, "repair": {"fixed": "10 h"}, "repair_cost": 7, **keys}


# The worked timeline of docs/events.md.
PAIR = jaxrel.Model(
    mission="120 h",
    components={"A": pump(40, hidden=True), "B": pump(95)},
    system={"parallel": ["A", "B"]},
    crews={"fitter": {"size": 1, "serves": "all"}},
    maintenance={"test": {"of": "A", "every": "100 h"}},
)


def test_the_log_and_the_timeline_follow_the_rules(tmp_path):
    told = jaxrel.story(PAIR)
    assert [tuple(entry) for entry in told.events] == [
        (40, "A", "fails", "failed, unseen", "up", 0),
        (95, "B", "fails", "in repair", "down", 7),
        (100, "A", "is visited, and found failed", "waits for the crew", "down", 7),
        (105, "B", "is repaired", "works", "up", 0),
        (105, "A", "its repair begins", "in repair", "up", 0),
        (115, "A", "is repaired", "works", "up", 0),
    ]
    assert (told.downtime, told.failures) == (10, 1)
    assert told.timeline["system"] == {"system": [(95, 105, "down")]}
    assert told.timeline["crews"] == {"fitter": [(95, 115, "all busy")]}
    waits = [(40, 100, "failed, unseen"), (100, 105, "waits for the crew"), (105, 115, "in repair")]
    assert told.timeline["parts"] == {"A": waits, "B": [(95, 105, "in repair")]}
    assert told.to_dict()["story"]["events"][1]["subject"] == "B"
    told.write(tmp_path / "story.html")
    assert "Timeline of story 1" in (tmp_path / "story.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_worst_story_is_the_one_that_a_run_has():
    model = jaxrel.load("dryer-line").set({"mission": "2 yr"})
    told, columns = jaxrel.story(model, worst_of=300, seed=5), Run(model, Options()).launch(5, 0, 300)().columns
    assert told.downtime == pytest.approx(told.hours * columns["mean.unavailability"].max(), rel=1e-9)
    assert told.failures == columns["failures"][told.number - 1]
    assert sum(end - start for start, end, _ in told.timeline["system"]["system"]) == pytest.approx(told.downtime)
    paid = sum(columns[kind][told.number - 1] for kind in ("repairs", "maintenance", "inspections"))
    assert sum(entry.cost for entry in told.events) == pytest.approx(paid)


@pytest.mark.parametrize(
    ("model", "keys", "complaint"),
    [
        (PAIR, {"number": 0}, "numbered from 1"),
        (PAIR, {"number": 2, "worst_of": 5}, "not both"),
        (PAIR.set({"mission": None}), {}, "no 'mission'"),
    ],
)
def test_a_bad_request_is_refused(model, keys, complaint):
    with pytest.raises(jaxrel.ModelError, match=complaint):
        jaxrel.story(model, **keys)
