"""The exact engine under weather and under a demand series, against plain sums over the steps."""

import jax
import numpy as np
import pytest
from quick import answer, check, jit
from scipy import linalg

import jaxrel

HOURS = np.arange(48)
CELSIUS = np.round(30 + 15 * np.sin(2 * np.pi * HOURS / 24) + HOURS / 8, 1)
LOAD = np.round(70 + 45 * np.sin(2 * np.pi * HOURS / 24) + HOURS / 8, 1)


def fans():
    stress = {"doubling": {"every": "10 K", "reference": "30 C"}}
    return jaxrel.Model(
        mission="130.5 h",
        environment={"temperature": {"values": CELSIUS.tolist(), "unit": "C", "offset": "0 K"}},
        components={"fan": {"count": 2, "failure": "500 h", "repair": "3 h", "stress": stress, "repair_cost": 10}},
        costs={"downtime": "100 /h", "discount": "0.5 %/h"},
        system={"parallel": ["fan"]},
    )


def whole_chain(offset=0.0, repaired=True):
    """By the number of fans down, for each hour."""
    back = 2 / 3 * repaired
    rates = 2 ** ((CELSIUS + offset - 30) / 10) / 500
    return np.array([[[-2 * a, 2 * a, 0], [1 / 3, -a - 1 / 3, a], [0, back, -back]] for a in rates])


def follow(chain, start, hours, discount=0.0):
    """The end, and the discounted hours in each state in each half hour."""
    steps = [linalg.expm(np.block([[q - discount * np.eye(3), np.eye(3)], [np.zeros((3, 6))]]) / 2) for q in chain]
    spent = []
    for half in range(round(2 * hours)):
        start, time = np.split(start @ steps[half // 2 % 48][:3], 2)
        spent.append(time)
    return start, np.array(spent)


def steady_unavailability(offset):
    chain = whole_chain(offset)
    return follow(chain, follow(chain, np.eye(3)[0], 192)[0], 48)[1][:, 2].sum() / 48


def test_hot_weather_failures_of_redundant_parts_coincide():
    names = ["steady.unavailability", "mean.unavailability", "final.unavailability", "mean.failure_frequency"]
    found = answer(fans(), [*names, "mean.present_cost", "final.reliability", "mttf"]).figures
    chain, new = whole_chain(), np.eye(3)[0]
    (end, spent), rates = follow(chain, new, 130.5), chain[np.arange(261) // 2 % 48, 1, 2]
    check(found["steady.unavailability"], steady_unavailability(0.0), 1e-4)
    check(found["mean.unavailability"], spent[:, 2].sum() / 130.5, 1e-4)
    check(found["final.unavailability"], end[2], 2e-3)
    check(found["mean.failure_frequency"], spent[:, 1] @ rates / 130.5 * 8760, 1e-4)
    worth = follow(chain, new, 130.5, 0.005)[1]
    expected = 100 * worth[:, 2].sum() + 10 * (worth @ [2, 1, 0]) @ rates
    assert found["mean.present_cost"].value == pytest.approx(expected, rel=1e-5)
    chain = whole_chain(repaired=False)
    check(found["final.reliability"], follow(chain, new, 130.5)[0][:2].sum(), 1e-9)
    ends, spent = zip(*(follow(chain, start, 48) for start in np.eye(3)[:2]), strict=True)
    hours = np.linalg.solve(np.eye(2) - np.array(ends)[:, :2], np.array(spent)[..., :2].sum((1, 2)))
    check(found["mttf"], hours[0] / 8760, 1e-9)


def test_two_degrees_warmer_has_a_derivative():
    model = fans()
    slope = jit(
        jax.grad(lambda x: jaxrel.solve(model.set({"environment.temperature.offset": x})).steady.unavailability)
    )
    expected = (steady_unavailability(2.001) - steady_unavailability(1.999)) / 0.002
    assert float(slope(2.0)) == pytest.approx(expected, rel=1e-5)


def test_a_demand_series_from_a_new_start():
    model = jaxrel.Model(
        mission="130.5 h",
        demand={"values": LOAD.tolist(), "unit": "MW"},
        components={"unit": {"count": 2, "capacity": "60 MW", "failure": "200 h", "repair": "20 h"}},
        costs={"downtime": "100 /h", "energy": "9 /MWh", "discount": "0.5 %/h"},
        system={"sum": ["unit"]},
    )
    found = answer(model, ["mean.lole", "mean.eens", "mean.failure_frequency", "mean.present_cost"]).figures
    chain = np.array([[[-0.01, 0.01, 0], [0.05, -0.055, 0.005], [0, 0.1, -0.1]]] * 48)
    new, lacking = np.eye(3)[0], np.maximum(LOAD[np.arange(261) // 2 % 48, None] - [120, 60, 0], 0)
    spent, worth, short = follow(chain, new, 130.5)[1], follow(chain, new, 130.5, 0.005)[1], lacking > 0
    check(found["mean.lole"], (spent * short).sum() / 130.5 * 8760, 1e-5)
    check(found["mean.eens"], (spent * lacking).sum() / 130.5 * 8760, 1e-5)
    check(found["mean.present_cost"], (worth * (100 * short + 9 * lacking)).sum(), 1e-5)
    by_failure = (spent[:, :2] * (short[:, 1:] & ~short[:, :2])).sum(0) @ [0.01, 0.005]
    by_demand = sum(linalg.expm(chain[0] * n / 2)[0] @ (short[n] & ~short[n - 1]) for n in range(1, 261))
    check(found["mean.failure_frequency"], (by_failure + by_demand) / 130.5 * 8760, 1e-5)
    # A Weibull life of shape 1 is the same model, but goes by the renewal equations.
    wearing = model.edit({"components.unit.failure": {"weibull": {"shape": 1, "scale": "200 h"}}})
    check(answer(wearing, ["mean.eens"]).figures["mean.eens"], found["mean.eens"].value, 1e-3)
