"""Failure modes, visited chains and common causes of any size, against closed forms and matrices built by hand."""

import itertools
from pathlib import Path

import jax
import numpy as np
import pytest
import quick
from scipy import integrate, linalg, special

import jaxrel

CASES = Path(__file__).parents[1] / "cases" / "maintained"


def relays(**visits):
    return jaxrel.Model(
        mission="950 h",
        components={"relays": {"count": 2, "failure": "0.001 /h", "repair": "20 h", "hidden": True, "repair_cost": 7}},
        common_cause={"both": {"of": "relays", "beta": 0.1}},
        maintenance={"test": {"of": "relays", "every": "200 h", "inspection_cost": 1, "detection": 0.8, **visits}},
        system={"parallel": ["relays"]},
        costs={"discount": "0.1 %/h"},
    )


def pair_by_hand(every, cycles, end=None):
    """Each relay is up, hidden or under repair. They are tested in turn. Returns the hours down, and the costs."""
    one, eye = np.array([[0, 0.0009, 0], [0, 0, 0], [0.05, 0, 0]]), np.eye(3)
    struck, test = eye[[1, 1, 2]], np.array([[1, 0, 0], [0, 0.2, 0.8], [0, 0, 1]])
    rates = np.kron(one, eye) + np.kron(eye, one) + 0.0001 * np.kron(struck, struck)
    generator = np.zeros((10, 10))
    generator[:9, :9], generator[:9, 9] = rates - np.diag(rates.sum(1)), np.kron([0, 1, 1], [0, 1, 1])
    state, now, costs, price = np.eye(10)[0], 0.0, [], np.array([1, 1 + 0.8 * 7, 0])
    for turn in range(2 * cycles):
        date = every * (1 + turn / 2)
        state, now = state @ linalg.expm(generator * (date - now)), date
        pair = (lambda each, other: np.kron(other, each)) if turn % 2 else np.kron
        costs.append((date, state[:9] @ pair(price, np.ones(3))))
        state[:9] = state[:9] @ pair(test, eye)
    return (state @ linalg.expm(generator * ((end or now) - now)))[9], costs


def test_a_chain_is_followed_through_staggered_tests_that_can_miss():
    names = ["mean.unavailability", "mean.present_cost", "steady.unavailability", "steady.cost_rate"]
    found = quick.answer(relays(stagger=True), names).results
    hours, costs = pair_by_hand(200, 4, 950)
    quick.check(found["mean.unavailability"], hours / 950, 1e-6)
    quick.check(found["mean.present_cost"], sum(cost * np.exp(-date / 1000) for date, cost in costs), 1e-6)
    (before, _), (after, costs) = pair_by_hand(200, 60), pair_by_hand(200, 61)
    quick.check(found["steady.unavailability"], (after - before) / 200, 1e-6)
    quick.check(found["steady.cost_rate"], sum(cost for _, cost in costs[-2:]) / 200 * 8760, 1e-6)


@pytest.mark.slow
def test_the_derivative_for_the_interval_of_a_visited_chain():
    model = relays(stagger=True)

    def long_run(every):
        return (pair_by_hand(every, 61)[0] - pair_by_hand(every, 60)[0]) / every

    for name, by_hand in (("steady", long_run), ("mean", lambda every: pair_by_hand(every, 4, 950)[0] / 950)):
        found = jaxrel.sensitivity(model, f"{name}.unavailability", method="exact")["maintenance.test.every"]
        assert found.derivative.value == pytest.approx((by_hand(200.01) - by_hand(199.99)) / 0.02, rel=1e-5)


@pytest.mark.slow
def test_calendars_of_one_chain_must_be_in_step_for_its_long_run():
    model = relays().set({"maintenance.overhaul": {"of": "relays", "every": "600 h"}})
    found = jaxrel.sensitivity(model, "steady.unavailability", method="exact")
    assert not [path for path in found.parameters if path.endswith("every")]
    more, less = (
        model.set({"maintenance.test.every": 200 * x, "maintenance.overhaul.every": 600 * x}) for x in (1.001, 0.999)
    )
    change = (jaxrel.solve(more).steady.unavailability - jaxrel.solve(less).steady.unavailability) / 0.002
    assert f"elasticity {change / found.value.value:.4g}" in found.notes[0]
    with pytest.raises(jaxrel.ModelError, match="not in step"):
        _ = jaxrel.solve(model.set({"maintenance.test.every": 200 * 0.5**0.5})).steady.unavailability


@pytest.mark.slow
def test_modes_that_wear_have_a_first_failure_and_costs_and_importance_of_their_own():
    prices = {"components.pump.modes.bearing.repair_cost": 900, "maintenance.reseal.cost": 50}
    model = jaxrel.load(CASES / "modes.yaml").set(prices)
    running = integrate.quad(lambda years: np.exp(-((years / 2) ** 2.5)), 0, 1)[0]
    lasts, bearings = np.exp(-(0.5**2.5)), 1 / (6 * special.gamma(1 + 1 / 1.8))
    down = {"seal": ((1 - lasts) * 2 + lasts * 0.5) / running / 365, "bearing": bearings * 5 / 365}
    up = 1 / (1 + sum(down.values()))
    costs = jaxrel.run(model, method="exact", measures="steady.cost_rate").costs["steady"]
    assert costs["mode", "pump/seal"].value == pytest.approx(50 * lasts / running * up)
    assert costs["part", "pump"].value == pytest.approx((50 * lasts / running + 900 * bearings) * up)
    ranked = jaxrel.importance(model, method="exact")
    assert list(ranked.components) == ["pump"] and ranked.components["pump"].fussell_vesely.value == pytest.approx(1)
    assert ranked.modes["pump/bearing"].fussell_vesely.value == pytest.approx(down["bearing"] / sum(down.values()))
    reliability = jaxrel.solve(model.set({"maintenance.reseal.duration": "0 h"})).final.reliability
    assert reliability == pytest.approx(lasts**10 * np.exp(-((10 / 6) ** 1.8)))


@pytest.mark.parametrize(
    ("factors", "by_size"),
    [
        ({"alpha": [0.8, 0.1, 0.06, 0.04]}, np.array([0.8, 0.2 / 3, 0.18 / 3, 0.16]) / 1.34),
        ({"alpha": [0.8, 0.1, 0.06, 0.04], "testing": "staggered"}, [0.8, 0.1 / 3, 0.06 / 3, 0.04]),
        ({"mgl": [0.3, 0.5, 0.4]}, [0.7, 0.3 * 0.5 / 3, 0.15 * 0.6 / 3, 0.06]),
    ],
)
def test_each_set_of_members_has_an_event_of_its_own(factors, by_size):
    model = jaxrel.Model(
        mission="1 yr",
        components={"pumps": {"count": 4, "failure": "0.5 /yr"}},
        common_cause={"shared": {"of": "pumps", **factors}},
        system={"parallel": ["pumps"]},
    )
    events = [set(each) for size in range(1, 5) for each in itertools.combinations(range(4), size)]

    def none_of(pumps):
        return np.exp(-0.5 * sum(by_size[len(event) - 1] for event in events if event & pumps))

    expected = 1 + sum((-1) ** len(pumps) * none_of(pumps) for pumps in events)
    assert quick.answer(model, ["final.unavailability"]).results["final.unavailability"].value == pytest.approx(
        expected
    )


def test_many_alike_members_are_counted():
    members, alpha = 30, np.linspace(2, 1, 30) ** 8
    alpha /= alpha.sum()
    model = jaxrel.Model(
        mission="1 yr",
        components={"cells": {"count": members, "failure": "0.1 /yr"}},
        common_cause={"shared": {"of": "cells", "alpha": alpha.tolist(), "testing": "staggered"}},
        system={"k_of_n": {"k": members - 2, "of": ["cells"]}},
    )
    sizes = np.arange(1, members + 1)
    each_set = 0.1 * alpha / special.comb(members - 1, sizes - 1)

    def only_among(count):
        """The probability that no event has struck outside a given set of that many members."""
        return np.exp(-each_set @ (special.comb(members, sizes) - special.comb(count, sizes)))

    none, one, two = map(only_among, range(3))
    expected = none + members * (one - none) + special.comb(members, 2) * (two - 2 * one + none)
    assert quick.answer(model, ["final.availability"]).results["final.availability"].value == pytest.approx(expected)


def test_staggered_visits_get_a_note_unless_the_testing_is_stated():
    model = relays(stagger=True).set({"common_cause.both": {"of": "relays", "alpha": [0.7, 0.3]}})
    assert ["'testing: staggered'" in note for note in model.warnings] == [True]
    assert not relays(stagger=True).warnings and not model.set({"maintenance.test.stagger": False}).warnings
    for testing in ("staggered", "simultaneous"):
        assert not model.set({"common_cause.both.testing": testing}).warnings


@pytest.mark.slow
def test_simulated_derivatives_for_detection_and_alpha_factors_agree_with_exact_ones():
    model = relays().set({"common_cause.both": {"of": "relays", "alpha": [0.7, 0.3]}})
    both = jaxrel.sensitivity(model, "mean.unavailability", method="both", stories=200_000, seed=1)
    for path in ("maintenance.test.detection", "common_cause.both.alpha.2"):
        exact, (simulated, _, estimator) = both[path].derivative.value, both.cross_check[path]
        assert estimator == "likelihood ratio"
        assert abs(simulated.value - exact) < 4 * simulated.stderr < 0.2 * abs(exact)
    assert np.isfinite(jax.tree.leaves(jax.grad(lambda m: jaxrel.solve(m).steady.cost_rate)(model))).all()


def test_alike_parts_of_a_priority_crew_have_costs_of_their_own():
    model = jaxrel.Model(
        components={"pumps": {"count": 2, "failure": "1 /yr", "repair": "1 /yr", "repair_cost": 1}},
        crews={"one": {"size": 1, "serves": "pumps", "order": "priority"}},
        system={"parallel": ["pumps"]},
    )
    costs = jaxrel.run(model, measures="steady.cost_rate").costs["steady"]
    # The first never waits. Together they are a queue with the probabilities 1/5, 2/5 and 2/5.
    assert [costs["part", f"pumps/{n}"].value for n in (1, 2)] == pytest.approx([0.5, 0.3])
    assert "means over" in jaxrel.run(model.set({"components.pumps.count": 6}), measures="steady.cost_rate").notes[0]
