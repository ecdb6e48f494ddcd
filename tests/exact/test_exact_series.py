"""The exact engine under weather and under a demand series, against plain sums over the steps."""

import jax
import numpy as np
import pytest
from quick import answer, check, jit
from scipy import linalg

import jaxrel

HOURS = np.arange(8760)
DAILY = np.sin(2 * np.pi * HOURS / 24)
YEAR = np.round(25 - 12 * np.cos(2 * np.pi * HOURS / 8760) + 8 * DAILY + np.random.default_rng(0).normal(0, 2, 8760), 1)
TWO_DAYS = np.round(30 + 15 * DAILY + HOURS / 8, 1)[:48]
LOAD = np.round(70 + 45 * DAILY + HOURS / 8, 1)[:48]
NEW = np.eye(3)[0]


def fans(celsius, hours):
    stress = {"doubling": {"every": "10 K", "reference": "30 C"}}
    return jaxrel.Model(
        mission=f"{hours} h",
        environment={"temperature": {"values": celsius.tolist(), "unit": "C", "offset": "0 K"}},
        components={"fan": {"count": 2, "failure": "500 h", "repair": "3 h", "stress": stress, "repair_cost": 10}},
        costs={"downtime": "100 /h", "discount": f"{1 / hours} /h"},
        system={"parallel": ["fan"]},
    )


def whole_chain(celsius, repaired=True):
    """By the number of fans down, for each hour."""
    back = 2 / 3 * repaired
    rates = 2 ** ((celsius - 30) / 10) / 500
    return np.array([[[-2 * a, 2 * a, 0], [1 / 3, -a - 1 / 3, a], [0, back, -back]] for a in rates])


def follow(chain, start, hours, discount=0.0):
    """The end, and the discounted hours in each state in each half hour."""
    unlike, which = np.unique(chain, axis=0, return_inverse=True)
    steps = [linalg.expm(np.block([[q - discount * np.eye(3), np.eye(3)], [np.zeros((3, 6))]]) / 2)[:3] for q in unlike]
    spent = np.empty((round(2 * hours), 3))
    for half in range(len(spent)):
        both = start @ steps[which[half // 2 % len(chain)]]
        start, spent[half] = both[:3], both[3:]
    return start, spent


def steady_unavailability(celsius):
    chain, period = whole_chain(celsius), len(celsius)
    return follow(chain, follow(chain, NEW, max(period, 192))[0], period)[1][:, 2].sum() / period


def test_repaired_redundant_parts_through_a_year_of_weather():
    found = answer(fans(YEAR, 13000.5), ["mean.unavailability"]).results["mean.unavailability"]
    check(found, follow(whole_chain(YEAR), NEW, 13000.5)[1][:, 2].sum() / 13000.5, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("celsius", "hours"), [(YEAR, 13000.5), (TWO_DAYS, 130.5)], ids=["a year", "two days"])
def test_each_measure_under_weather(celsius, hours):
    names = ["steady.unavailability", "mean.unavailability", "final.unavailability", "mean.failure_frequency"]
    found = answer(fans(celsius, hours), [*names, "mean.present_cost", "final.reliability", "mttf"]).results
    chain = whole_chain(celsius)
    end, spent = follow(chain, NEW, hours)
    rates = np.resize(chain[:, 1, 2].repeat(2), len(spent))
    check(found["steady.unavailability"], steady_unavailability(celsius), 1e-4)
    check(found["mean.unavailability"], spent[:, 2].sum() / hours, 1e-4)
    check(found["final.unavailability"], end[2], 5e-3)
    assert found["final.unavailability"].value == pytest.approx(end[2], rel=1e-3)
    check(found["mean.failure_frequency"], spent[:, 1] @ rates / hours * 8760, 1e-4)
    worth = follow(chain, NEW, hours, 1 / hours)[1]
    expected = 100 * worth[:, 2].sum() + 10 * (worth @ [2, 1, 0]) @ rates
    assert found["mean.present_cost"].value == pytest.approx(expected, rel=1e-5)
    chain = whole_chain(celsius, repaired=False)
    check(found["final.reliability"], follow(chain, NEW, hours)[0][:2].sum(), 1e-9)
    ends, spent = zip(*(follow(chain, start, len(chain)) for start in np.eye(3)[:2]), strict=True)
    lives = np.linalg.solve(np.eye(2) - np.array(ends)[:, :2], np.array(spent)[..., :2].sum((1, 2)))
    check(found["mttf"], lives[0] / 8760, 1e-9)


@pytest.mark.slow
def test_hot_weather_failures_coincide_in_the_stories_too():
    told = jaxrel.simulate(
        fans(YEAR, 8760), measures="mean.unavailability", stories=50_000, points=0
    ).mean.unavailability
    # At this temperature each fan fails as often as under the weather, but in no season.
    even = np.array([30 + 10 * np.log2(np.mean(2 ** ((YEAR - 30) / 10)))])
    together, apart = (follow(whole_chain(celsius), NEW, 8760)[1][:, 2].sum() / 8760 for celsius in (YEAR, even))
    assert abs(told.value - together) < 4 * told.stderr
    assert told.value - apart > 10 * told.stderr


@pytest.mark.slow
def test_two_degrees_warmer_has_a_derivative():
    model = fans(YEAR, 8760)
    slope = jit(
        jax.grad(lambda x: jaxrel.solve(model.set({"environment.temperature.offset": x})).steady.unavailability)
    )
    expected = (steady_unavailability(YEAR + 2.001) - steady_unavailability(YEAR + 1.999)) / 0.002
    assert float(slope(2.0)) == pytest.approx(expected, rel=1e-5)


def units(life):
    return jaxrel.Model(
        mission="130.5 h",
        demand={"values": LOAD.tolist(), "unit": "MW"},
        components={"unit": {"count": 2, "capacity": "60 MW", "failure": life, "repair": "20 h"}},
        costs={"downtime": "100 /h", "energy": "9 /MWh", "discount": "0.5 %/h"},
        system={"sum": ["unit"]},
    )


def test_a_demand_series_from_a_new_start():
    found = answer(units("200 h"), ["mean.lole", "mean.eens", "mean.failure_frequency", "mean.present_cost"]).results
    chain = np.array([[[-0.01, 0.01, 0], [0.05, -0.055, 0.005], [0, 0.1, -0.1]]] * 48)
    lacking = np.maximum(LOAD[np.arange(261) // 2 % 48, None] - [120, 60, 0], 0)
    spent, worth, short = follow(chain, NEW, 130.5)[1], follow(chain, NEW, 130.5, 0.005)[1], lacking > 0
    check(found["mean.lole"], (spent * short).sum() / 130.5 * 8760, 1e-5)
    check(found["mean.eens"], (spent * lacking).sum() / 130.5 * 8760, 1e-5)
    check(found["mean.present_cost"], (worth * (100 * short + 9 * lacking)).sum(), 1e-5)
    by_failure = (spent[:, :2] * (short[:, 1:] & ~short[:, :2])).sum(0) @ [0.01, 0.005]
    by_demand = sum(linalg.expm(chain[0] * n / 2)[0] @ (short[n] & ~short[n - 1]) for n in range(1, 261))
    check(found["mean.failure_frequency"], (by_failure + by_demand) / 130.5 * 8760, 1e-5)


@pytest.mark.slow
def test_a_demand_series_with_parts_that_wear():
    """A Weibull life of shape 1 is the same model, but goes by the renewal equations."""
    lives = "200 h", {"weibull": {"shape": 1, "scale": "200 h"}}
    constant, wearing = (answer(units(life), ["mean.eens"]).results["mean.eens"] for life in lives)
    check(wearing, constant.value, 1e-3)
