"""Modes, timed states, working hours, crews' visits and opportunities, pinned by stories with fixed times."""

import random

import hour_by_hour
import numpy as np
import pytest
from test_events import fixed, outages, story, total

import jaxrel
from jaxrel.engines import select
from jaxrel.simulation.driver.runner import Sampling
from jaxrel.simulation.options import Options

DAY_SHIFT = "mon-fri 08:00-16:00"


def test_modes_age_only_while_their_part_runs_and_each_is_renewed_alone():
    found = story(
        100,
        components={"pump": {"modes": {"seal": fixed(30, 5, repair_cost=1), "shaft": fixed(50, 10, repair_cost=100)}}},
        maintenance={"m": {"of": "pump", "modes": "seal", "every": "78 h", "duration": "2 h"}},
        system="pump",
    )
    # The shaft has run its 50 h at 55. The seal, new at 35, has run 30 h at 75, and is still down for the visit at 78.
    assert outages(found) == [(30, 35), (55, 65), (75, 80)]
    assert {name: round(total(found, hours)) for name, hours in found.causes.items()} == {"pump": 20}
    assert [round(total(found, found.causes_by_mode[f"pump/{mode}"])) for mode in ("seal", "shaft")] == [10, 10]
    costs = {key: round(total(found, cost)) for key, cost in found.costs["mean"].items() if key[0] != "kind"}
    assert costs == {("part", "pump"): 102, ("mode", "pump/seal"): 2, ("mode", "pump/shaft"): 100}


@pytest.mark.slow
def test_an_age_clock_starts_again_only_when_all_its_modes_are_new():
    found = story(
        110,
        components={"pump": {"modes": {"seal": fixed(30, 5), "shaft": fixed(50, 10)}}},
        maintenance={"m": {"of": "pump", "every": "45 h", "clock": "age", "duration": "2 h"}},
        system="pump",
    )
    # The seal's repair leaves the shaft old, so the visit comes after 45 h of running. It renews both.
    assert outages(found) == [(30, 35), (50, 52), (82, 87), (102, 104)]


@pytest.mark.slow
def test_a_test_finds_only_its_own_modes():
    found = story(
        130,
        components={"trip": {"hidden": True, "modes": {"coil": fixed(25, 2), "latch": fixed(40, 3)}}},
        maintenance={
            "test": {"of": "trip", "modes": "coil", "every": "30 h", "restores": 0},
            "overhaul": {"of": "trip", "every": "100 h"},
        },
        system="trip",
    )
    # The latch has run 40 h at 47, and the tests at 60 and 90 pass it by.
    assert outages(found) == [(25, 32), (47, 103), (128, 130)]


def test_states_are_timed_from_entering_them_and_their_transitions_race():
    transitions = [
        {"from": "up", "to": "noisy", "time": "20 h"},
        {"from": "up", "to": "down", "time": "25 h"},
        {"from": "noisy", "to": "down", "time": "15 h"},
        {"from": "noisy", "to": "up", "time": "16 h"},
        {"from": "down", "to": "up", "time": "4 h"},
    ]
    found = story(
        120,
        components={"fan": {"states": [{"up": 1}, {"noisy": 1}, {"down": 0}], "transitions": transitions}},
        maintenance={"listen": {"of": "fan", "every": "70 h", "when": "noisy", "duration": "1 h"}},
        system="fan",
    )
    # Noisy at 20 and again at 59, which the visit at 70 hears. From 71 it takes another 35 h.
    assert outages(found) == [(35, 39), (70, 71), (106, 110)]


@pytest.mark.slow
def test_work_pauses_outside_the_hours_and_an_interrupted_repair_keeps_what_is_left():
    found = story(
        200,
        components={"a": fixed(106, 3), "b": fixed(100, 10)},
        crews={"day": {"size": 1, "serves": ["a", "b"], "order": "priority", "hours": DAY_SHIFT}},
        system="b",
    )
    # b fails on Friday at 04:00, and gets 08:00 to 10:00. a takes 3 h, b the last 3 h of the week, and 5 h on Monday.
    assert outages(found) == [(100, 181)]


@pytest.mark.slow
def test_a_visit_waits_for_the_shift_and_for_repairs_while_its_part_runs_on():
    found = story(
        62,
        components={"a": fixed(1000, 1, count=2), "b": fixed(25, 2)},
        crews={"day": {"size": 1, "serves": "b", "hours": DAY_SHIFT}},
        maintenance={
            "m": {"of": "a", "offset": "20 h", "every": "99 h", "duration": "4 h", "crew": "day", "setup_cost": 10}
        },
        system={"series": ["a"]},
    )
    # Due on Monday night. b fails later, but goes first on Tuesday. The second visit ends on Wednesday at 10:00.
    assert outages(found) == [(34, 58)]
    assert total(found, found.mean.cost_rate) == pytest.approx(10)


@pytest.mark.slow
@pytest.mark.parametrize(("clock", "expected"), [("calendar", [(46, 48), (100, 102)]), ("age", [(46, 48), (93, 95)])])
def test_an_opportunity_takes_the_place_of_the_next_visit(clock, expected):
    chance = {"during": "line", "after": 0.88}
    found = story(
        140,
        components={"line": fixed(46, 1), "pump": fixed(1000, 1)},
        maintenance={"m": {"of": "pump", "every": "50 h", "clock": clock, "duration": "2 h", "opportunity": chance}},
        system="pump",
    )
    # The line goes down at 46 and 93. By then the pump has run 45 h again, but the calendar has done only 43.
    assert outages(found) == expected


def _plant(draw):
    def mode(hidden=False):
        return {"life": draw.randint(40, 300), "repair": draw.randint(1, 12), "price": 1000, "hidden": hidden}

    def policy(of, **keys):
        prices = {"cost": 1, "setup_cost": 100}
        return {"of": of, "every": draw.randint(30, 200), "duration": draw.randint(1, 9), **prices, **keys}

    parts = {"a": {"x": mode(), "y": mode(True), "z": mode()}, "b": {"x": mode(), "y": mode()}, "c": {"x": mode()}}
    policies = [
        policy(["a", "b"], modes=["x"], clock="age", crew="day", opportunity=("c", draw.choice([0.25, 0.5]))),
        policy(["b", "a"], crew="day", opportunity=("system", draw.choice([0.5, 0.75]))),
        policy(["a"], modes=["y", "z"], clock="age"),
        policy(["c"], opportunity=("a", 0.5)),
    ]
    return parts, policies


def _as_model(parts, policies, size, hours):
    def mode(life, repair, price, hidden):
        return fixed(life, repair, repair_cost=price, hidden=hidden)

    def policy(keys):
        times = {key: f"{keys[key]} h" for key in ("every", "duration")}
        chance = dict(zip(("during", "after"), keys.get("opportunity", ()), strict=False))
        return keys | times | ({"opportunity": chance} if chance else {})

    return jaxrel.Model(
        mission=f"{hours} h",
        components={name: {"modes": {key: mode(**each) for key, each in own.items()}} for name, own in parts.items()},
        crews={"day": {"size": size, "serves": "all", "hours": "mon-sat 06:00-20:00"}},
        maintenance={f"m{number}": policy(keys) for number, keys in enumerate(policies)},
        system={"series": list(parts)},
    )


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 2])
def test_random_plants_agree_with_a_count_hour_by_hour(size):
    hours = 1500
    for seed in range(25):
        parts, policies = _plant(random.Random(seed))
        options, names = Options(points=hours + 1, crew_hours=True), ["mean.unavailability", "mean.cost_rate"]
        model = _as_model(parts, policies, size, hours)
        (found,) = select.evaluate([model], names, "simulate", options, Sampling(2, 0)).results
        components = {
            name: hour_by_hour.Component({key: hour_by_hour.Mode(**each) for key, each in own.items()})
            for name, own in parts.items()
        }
        plant = hour_by_hour.Plant(components, policies, size, lambda hour: hour % 168 < 144 and 6 <= hour % 24 < 20)
        down = [plant.run_an_hour() for _ in range(hours)]
        assert not np.flatnonzero(found.curves["unavailability"].values[:-1] != down)[:1].tolist(), seed
        assert total(found, found.mean.cost_rate) == pytest.approx(plant.cost), seed
        assert total(found, found.crew_hours["day"]) == pytest.approx(plant.crew_hours), seed
