"""The order of events, pinned by stories with fixed times that can be followed on paper."""

import numpy as np
import pytest

import jaxrel


def fixed(life, repair=None, **more):
    return {"failure": {"fixed": f"{life} h"}} | ({} if repair is None else {"repair": {"fixed": f"{repair} h"}}) | more


def story(hours, **keys):
    return jaxrel.simulate(jaxrel.Model(mission=f"{hours} h", **keys), stories=2, points=hours + 1)


def outages(result):
    """The spans of hours in which the demand is missed."""
    short = np.concatenate([[0], result.curves["unavailability"].values[:-1], [0]])
    return [tuple(span) for span in np.flatnonzero(np.diff(short)).reshape(-1, 2).tolist()]


def total(result, measure):
    return measure.value * float(result.model.parameters["mission"]) / 8760


def test_a_visit_skips_a_part_under_repair_and_downtime_does_not_shift_the_calendar():
    visits = {"of": "a", "every": "50 h", "duration": "5 h", "cost": 100, "inspection_cost": 1}
    found = story(200, components={"a": fixed(40, 20, repair_cost=1e4)}, maintenance={"m": visits}, system="a")
    # Fails at 40, so 50 is skipped. Fails again at 100, just before the visit, which is skipped too. 150 finds it
    # working; it is back at 155 and fails at 195. Nothing happens at 200.
    assert outages(found) == [(40, 60), (100, 120), (150, 155), (195, 200)]
    assert total(found, found.mean.failure_frequency) == pytest.approx(3)
    assert found.mean.outage_duration.value == pytest.approx(45 / 3)
    assert total(found, found.mean.cost_rate) == pytest.approx(3e4 + 101)
    assert {name: round(total(found, hours)) for name, hours in found.causes.items()} == {"a": 45, "maintenance.m": 5}


def test_a_repair_resets_only_its_own_clocks_and_an_age_clock_stops_while_the_part_is_down():
    found = story(
        130,
        components={"a": fixed(30, 10), "b": fixed(50, 4, age="10 h", repair_restores=0.5)},
        maintenance={"m": {"of": "b", "every": "60 h", "clock": "age", "duration": "2 h"}},
        system={"series": ["a", "b"]},
    )
    # a is down from 30, 70 and 110. b starts at age 10 and fails at 40; back at 44 with age 25, it has run its 60 h
    # at 54, and is new at 56. It fails at 106, is back at 110, and has run another 60 h at 120.
    assert outages(found) == [(30, 44), (54, 56), (70, 80), (106, 122)]


def test_a_part_comes_back_after_waiting_for_its_spare_and_then_for_the_crew():
    found = story(
        100,
        components={"a": fixed(10, 5), "b": fixed(20, 40), "c": fixed(200, 1)},
        spares={"yard": {"serves": "a", "stock": 0, "lead_time": "20 h"}},
        crews={"site": {"size": 1, "serves": "all"}},
        system="a",
    )
    # a's spare comes at 30, but b holds the crew from 20 to 60. The second time, b takes it at 80, before 95.
    assert outages(found) == [(10, 65), (75, 100)]


def test_a_delay_runs_beside_the_wait_for_a_spare_and_stock_is_paid_while_on_hand():
    found = story(
        70,
        components={"a": fixed(10, 2, repair_delay="3 h")},
        spares={"yard": {"serves": "a", "stock": 1, "lead_time": "40 h", "holding_cost": 8760}},
        costs={"downtime": "100 /h", "discount": "1 %/h"},
        system="a",
    )
    # The second failure, at 25, gets the spare ordered at 10. The third, at 62, gets the one ordered at 25.
    spans = [(10, 15), (25, 52), (62, 67)]
    assert outages(found) == spans
    assert total(found, found.costs["mean"]["kind", "stock"]) == pytest.approx(10)
    worth = sum(100 * (np.exp(-a / 100) - np.exp(-b / 100)) for a, b in spans) * 100 + 100 * -np.expm1(-0.1)
    assert found.mean.present_cost.value == pytest.approx(worth)


def test_priority_interrupts_a_repair_which_then_resumes():
    crew = {"size": 1, "serves": ["a", "b"], "order": "priority"}
    found = story(50, components={"a": fixed(15, 8), "b": fixed(10, 10)}, crews={"site": crew}, system="b")
    # b has had 5 of its 10 h when a takes the crew from 15 to 23. Both fail again at 38, and a goes first.
    assert outages(found) == [(10, 28), (38, 50)]


def test_a_hidden_failure_waits_for_its_staggered_test():
    tests = {"of": "relays", "every": "40 h", "stagger": True, "restores": 0, "cost": 1}
    found = story(
        100,
        components={"relays": fixed(25, 2, count=2, hidden=True, repair_cost=100)},
        maintenance={"test": tests},
        system={"parallel": ["relays"]},
    )
    # The first is tested at 40 and 80, and is down over 25-42 and 67-82. The second at 60: down over 25-62 and from 87.
    assert outages(found) == [(25, 42)]
    assert total(found, found.mean.cost_rate) == pytest.approx(303)


def test_a_standby_ages_at_its_dormant_pace_and_stress_speeds_ageing_but_not_repair():
    found = story(
        60,
        environment={"temperature": "30 C"},
        components={
            "a": fixed(40, 30, stress={"doubling": {"every": "10 K", "reference": "20 C"}}),
            "b": fixed(25, 100),
        },
        system={"standby": {"of": ["a", "b"], "dormant": 0.5}},
    )
    # a fails at 20. b is 10 h old by then, and has 15 h left.
    assert outages(found) == [(35, 50)]


def test_a_calendar_of_inexact_fractions_makes_no_visit_at_the_end():
    visits = {"of": "a", "every": "0.1 yr", "cost": 1}
    model = jaxrel.Model(mission="3 yr", components={"a": {"failure": "0 /yr"}}, maintenance={"m": visits}, system="a")
    for every, count in ((0.1, 29), (3 / 7, 6), (1 / 3, 8)):
        found = jaxrel.simulate(model.set({"maintenance.m.every": every}), stories=2, measures="mean.present_cost")
        assert found.mean.present_cost.value == count
