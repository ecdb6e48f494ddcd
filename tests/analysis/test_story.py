"""A story's log and timeline, against a plant with fixed times and against the run that holds the story."""

import math

import pytest

import jaxrel
from jaxrel.simulation.driver.runner import Run
from jaxrel.simulation.options import Options


def pump(life, **keys):
    return {"failure": {"fixed": f"{life} h"}, "repair": {"fixed": "10 h"}, "repair_cost": 7, **keys}


# The story that docs/events.md shows.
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


def told_of(**document):
    told = jaxrel.story(jaxrel.Model(**document))
    return told, [(entry.hour, entry.subject, entry.event) for entry in told.events]


@pytest.mark.slow
def test_a_part_heats_up_while_its_neighbour_waits_for_a_charter_and_the_weather():
    hot = {"stress": {"arrhenius": {"activation_energy": "0.5 eV", "reference": "50 C"}}}
    hot["heating"] = {"by": "40 K", "load_exponent": 2}
    crane = {"size": 1, "serves": "A", "only_while": {"at_most": {"wind": "10 m/s"}}, "hours": "00:00-20:00"}
    wind = {"values": [5, 5, 5, 20, 5, 5], "unit": "m/s", "step": "10 h"}
    told, log = told_of(
        mission="55 h",
        environment={"temperature": "40 C", "load": 0.5, "wind": wind},
        components={"A": pump(12, **hot), "B": pump(10_000, **hot)},
        system={"parallel": ["A", "B"], "shares_load": True},
        crews={"crane": crane | {"charter": {"mobilisation": "14 h", "stay": "10 h", "fee": 900}}},
    )
    assert log[2:] == [
        (12, "A", "fails"),
        (12, "B", "heats up"),
        (12, "crane", "is called"),
        (26, "crane", "arrives"),
        (26, "A", "its repair begins"),
        (30, "A", "its repair pauses"),
        (36, "crane", "reaches the end of its stay"),
        (40, "A", "its repair can go on"),
        (50, "A", "is repaired"),
        (50, "B", "cools down"),
        (50, "crane", "leaves"),
    ]
    assert told.events[4].cost == 900 and told.events[3].state == "works: 80 C, load 1, ageing x 4.6"
    states = ["waits for the crew", "in repair", "waits for the weather", "in repair", "paused, off hours", "in repair"]
    assert told.timeline["parts"]["A"] == list(
        zip([12, 26, 30, 40, 44, 48], [26, 30, 40, 44, 48, 50], states, strict=True)
    )
    assert told.timeline["parts"]["B"] == [(12, 50, "ages faster")]
    assert told.timeline["crews"]["crane"] == [(12, 26, "mobilising"), (26, 50, "all busy")]
    seen, factor = told.exposures["B"], math.exp(0.5 / 8.617333262e-5 * (1 / 323.15 - 1 / 353.15))
    assert list(seen["hours"]) == [0, 12, 50, 55] and seen["ageing"] == pytest.approx([1, factor, 1, 1])
    assert len(told.plot().axes) == 4


@pytest.mark.slow
def test_a_cascade_is_told_with_its_cause_and_latches_are_hidden():
    parts = {"A": pump(20), "B": pump(1000, cascade={"when": {"down": "A"}})}
    told, log = told_of(mission="40 h", components=parts, system={"priority_and": ["A", "B"]})
    assert log[:2] == [(20, "A", "fails"), (20, "B", "fails in a cascade, as A is down")]
    assert told.events[1].system == "down" and len(log) == 4 and list(told.timeline["parts"]) == ["A", "B"]


@pytest.mark.slow
def test_a_visit_waits_and_pauses_for_the_state_of_the_plant():
    told, log = told_of(
        mission="75 h",
        components={"A": pump(20), "B": {"modes": {"seal": pump(1000), "shaft": pump(2000)}}},
        system={"parallel": ["A", "B"]},
        crews={"fitter": {"size": 1, "only_while": {"up": "A"}}},
        maintenance={"service": {"of": "B", "every": "100 h", "offset": "25 h", "duration": "25 h", "crew": "fitter"}},
    )
    assert [(hour, event) for hour, subject, event in log if subject.startswith("B")] == [
        (25, "is due for a visit, which must wait"),
        (30, "is renewed at a visit"),
        (50, "its visit pauses"),
        (60, "its visit can go on"),
        (65, "its visit ends"),
    ]
    periods = [period for name, own in told.timeline["parts"].items() if name != "A" for period in own]
    assert periods == [(30, 50, "in maintenance"), (50, 60, "paused"), (60, 65, "in maintenance")]
