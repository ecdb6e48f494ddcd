"""Slow queues and kinks, against closed forms. `queues_and_kinks.py` counts the coverage on many more."""

import jax
import numpy as np
import pytest
import queues_and_kinks as known
from queues_and_kinks import COLD_STANDBY, COST, DOWN, EVERY, FLEET, ROUNDS, STORE

import jaxrel
from jaxrel.simulation import expectation, queues, warm_up
from jaxrel.simulation.driver import paired, runner, settling
from jaxrel.simulation.driver.totals import Totals
from jaxrel.simulation.options import Options

SIZE = "storage.b.size"


def score(estimate, truth):
    return abs(estimate.value - truth) / estimate.stderr


def test_the_closed_forms_agree_with_each_other():
    load = 0.75
    geometric = (load / (1 + load)) ** np.arange(16) / (1 + load)  # Arrivals during an exponential service.
    assert known.all_down(geometric, load) == pytest.approx(known.birth_and_death(np.full(16, load), 1)[-1])
    assert known.cold_standby_down(100, 75) == pytest.approx(0.0004905307972)


@pytest.mark.parametrize("repair", [60, 90, 100, 130])
def test_the_first_warm_up_outlasts_a_queue(repair):
    model = COLD_STANDBY.set({"components.p.repair": {"exponential": {"mean": f"{repair} h"}}})
    generator = np.diag(np.full(12, 1 / 100), 1) + np.diag(np.full(12, 1 / repair), -1)
    slowest = -np.sort(np.linalg.eigvals(generator - np.diag(generator.sum(1))).real)[-2]
    assert 5 < runner.first_span(model).warm_up * slowest < 20


@pytest.mark.slow
def test_a_queue_near_saturation_has_filled():
    found = jaxrel.simulate(COLD_STANDBY, measures=DOWN, stories=10_000)
    assert score(found[DOWN], known.cold_standby_down(100, 75)) < 4 and not found.notes


@pytest.fixture
def no_guess_for_queues(monkeypatch):
    monkeypatch.setattr(queues, "time_to_fill", lambda *_: 0.0)
    monkeypatch.setattr(warm_up, "first_span", warm_up.first_span.__wrapped__)


@pytest.mark.slow
@pytest.mark.usefixtures("no_guess_for_queues")
def test_the_parts_that_are_down_show_a_drift_that_no_outage_does(monkeypatch):
    truth = known.cold_standby_down(100, 75)
    assert runner.first_span(COLD_STANDBY).warm_up < 400
    assert score(jaxrel.simulate(COLD_STANDBY, measures=DOWN, stories=5000)[DOWN], truth) < 4
    study = paired.study_of(COLD_STANDBY, [DOWN], jax.devices(), Options())
    means = jax.jit(expectation.means, static_argnums=0)(study, COLD_STANDBY.inputs(), 0, 5000)
    assert means.settled and abs(means.values[0] - truth) < 4 * means.stderr[0] < truth
    monkeypatch.setattr(warm_up, "MOST_DOUBLINGS", 0)
    with pytest.raises(jaxrel.ModelError, match="still drift"):
        jaxrel.simulate(COLD_STANDBY, measures=DOWN, stories=5000)


@pytest.mark.slow
@pytest.mark.parametrize("hours", [600, 1200])
def test_the_error_of_a_run_that_still_drifts_covers_its_bias(hours):
    span = runner.first_span(FLEET)._replace(warm_up=np.float64(hours))
    run = runner.Run(FLEET, Options(steady=True), span=span)
    wanted = run.observables([DOWN, "steady.availability"])
    totals = Totals(run, wanted.values())
    runner.simulate([run], runner.Sampling(0, 0), range(50_000), lambda chunks: totals.add(chunks[0]))
    down, up = (totals.estimate(each, "") for each in wanted.values())
    assert down.value < 0.9 * known.fleet_down(1000, 45) and score(down, known.fleet_down(1000, 45)) < 2
    assert up.stderr == pytest.approx(down.stderr) and settling.notes(totals, wanted)


@pytest.mark.slow
@pytest.mark.parametrize("days", [40, 52, 57, 59.8, 61, 66])
def test_a_derivative_beside_a_kink_is_that_of_its_own_side(days):
    result = jaxrel.sensitivity(ROUNDS.set({EVERY: days}), COST, wrt=EVERY, stories=50_000)
    truth = (known.rounds_cost(days + 1e-6, 60) - known.rounds_cost(days - 1e-6, 60)) / 2e-6
    assert score(result[EVERY].derivative, truth) < 4 and result[EVERY].derivative.stderr < 0.1 * abs(truth)
    assert not result.notes


@pytest.mark.slow
def test_on_a_kink_the_error_covers_both_slopes_and_a_note_says_so():
    result = jaxrel.sensitivity(ROUNDS.set({EVERY: 60}), COST, wrt=EVERY, stories=50_000)
    for step in (-1e-6, 1e-6):
        assert (
            score(result[EVERY].derivative, (known.rounds_cost(60 + step, 60) - known.rounds_cost(60, 60)) / step) < 2
        )
    assert "bends sharply" in result.notes[0]


@pytest.mark.slow
def test_the_gradient_of_solve_keeps_to_its_side_of_a_kink():
    def cost(point):
        model = STORE.set({SIZE: point[0], "components.g.repair.fixed": point[1]})
        return jaxrel.solve(model, method="simulate", stories=20_000).steady.cost_rate

    for size in (5.0, 9.7, 10.3):
        point = np.array([size, 10.0])
        truth = [(known.store_cost(*(point + 1e-6 * axis)) - known.store_cost(*point)) / 1e-6 for axis in np.eye(2)]
        np.testing.assert_allclose(jax.grad(cost)(point), truth, atol=20)  # The kink's slopes differ by 867.


@pytest.mark.slow
@pytest.mark.parametrize("price", [50_000, 4000])
def test_a_search_ends_on_a_kink(price):
    model = ROUNDS.set({"components.b.repair_cost": price})
    best = jaxrel.optimize(model, {EVERY: (10, 200)}, minimize=COST)
    assert best.converged and known.rounds_cost(best.optimum[EVERY].value, 60, price=price) < 1.005 * 200 * 365 / 60


@pytest.mark.slow
def test_a_search_meets_a_limit_that_lies_beside_a_kink():
    best = jaxrel.optimize(STORE, {SIZE: (1, 30)}, minimize="steady.stock_cost", subject_to=f"{DOWN} <= 1e-4")
    assert best.converged and 10 - 1e-4 * 1010 <= best.optimum[SIZE].value < 9.95
