"""Control variates: their means are 0, they lower the errors, and the errors stay honest."""

import math
from pathlib import Path

import controls_check
import jax
import numpy as np
import pytest
from mixed_models import mixed_model

import jaxrel
from jaxrel.simulation import redundancy, regression
from jaxrel.simulation.driver import runner
from jaxrel.simulation.driver.chunks import Shape
from jaxrel.simulation.driver.statistics import ControlledMoments, Moments, added_halves, halves_by_group
from jaxrel.simulation.driver.totals import Totals
from jaxrel.simulation.observables import Observable
from jaxrel.simulation.options import Options

DOWN, COST = "mean.unavailability", "mean.cost_rate"
# Two of three pumps must work, and one fitter repairs them. Its chain is exact.
PUMPS = jaxrel.Model(
    mission="1000 h",
    components={"pumps": {"count": 3, "failure": "200 h", "repair": "10 h", "repair_cost": 100}},
    system={"k_of_n": {"k": 2, "of": ["pumps"]}},
    crews={"fitter": {"size": 1, "serves": "all"}},
    costs={"downtime": "20 /h"},
)
STORIES = 40_000


def weibull(shape, scale, **keys):
    return {"failure": {"weibull": {"shape": shape, "scale": f"{scale} h"}}, "repair": "6 h"} | keys


def estimates(values, controls, failures=None):
    """Returns the mean and its standard error, with the controls and plainly."""
    plain, failures = Moments(), np.ones(len(values)) if failures is None else failures
    plain.add(values[None])
    halves = added_halves(None, halves_by_group(failures, controls, values[None], plain.centre))
    controlled = ControlledMoments(plain, halves, regression.weights(halves.about_means(), np))
    return [(each.mean[0], each.stderr(np.ones(1))) for each in (controlled, plain)]


def test_each_half_takes_the_least_squares_of_the_other():
    draw = np.random.default_rng(1)
    controls = draw.normal(size=(3, 1001))
    values = 5 + [2, -1, 0.5] @ controls + draw.normal(size=1001)
    rest = values.copy()
    for half in (0, 1):
        design = np.column_stack([controls.T, np.ones(1001)])[1 - half :: 2]
        rest[half::2] -= np.linalg.lstsq(design, values[1 - half :: 2])[0][:3] @ controls[:, half::2]
    repeated = np.vstack([controls, controls[0] + controls[1], np.zeros(1001)])
    assert estimates(values, repeated)[0] == pytest.approx((rest.mean(), rest.std(ddof=1) / math.sqrt(1001)))


def test_a_control_whose_rare_event_was_not_seen_is_left_out():
    expected = np.random.default_rng(2).exponential(1e-6, 4000)
    controlled, plain = estimates(1e6 * expected, -expected[None])
    assert controlled == pytest.approx(plain)


def test_no_controls_are_used_after_few_failures_and_no_error_falls_to_rounding():
    controls = np.random.default_rng(3).normal(size=(1, 4000))
    controlled, plain = estimates(1 + controls[0], controls, failures=1.0 * (np.arange(4000) < 150))
    assert controlled == pytest.approx(plain)
    assert estimates(1 + controls[0], controls)[0] == pytest.approx((1, plain[1] / 30))


def test_the_outline_finds_what_is_lost_and_what_is_spare():
    part = {"failure": "100 h", "repair": "1 h"}
    trains = {"parallel": [{"series": ["a", "b"]}, "c"]}
    halves = {name: part | {"capacity": "50 %"} for name in "ef"}
    model = jaxrel.Model(
        components=dict.fromkeys("abcd", part) | halves,
        demand="any",
        system={"series": [trains, "d", {"sum": ["e", "f"]}]},
    )
    losses, stages = redundancy.outline(model.system)
    assert losses.tolist() == [0, 0, 0, 1, 0.5, 0.5]
    assert stages == ((((0, 1), (2,)), 1),)


def test_they_lower_the_error_and_agree_with_the_chain():
    exact = jaxrel.run(PUMPS, method="exact")
    result, plain = (jaxrel.simulate(PUMPS, stories=STORIES, control_variates=each) for each in (True, False))
    for name in (DOWN, COST, "mean.failure_frequency", "mean.outage_duration"):
        assert abs(result[name].value - exact[name].value) < 4 * result[name].stderr < 2.8 * plain[name].stderr
        assert result[name].spread == plain[name].spread
    assert result[DOWN].value + result["mean.availability"].value == pytest.approx(1, abs=1e-12)
    assert result["final.reliability"] == plain["final.reliability"]
    by_kind = [cost.value for (by, _), cost in result.costs["mean"].items() if by == "kind"]
    assert sum(by_kind) == pytest.approx(result[COST].value)
    downtime, repairs = 8760 * result[DOWN].value, result.costs["mean"]["kind", "repairs"].value
    assert sum(cause.value for cause in result.causes.values()) == pytest.approx(downtime)
    assert result.sums_of_copies["causes"]["pumps"].value == pytest.approx(downtime)
    assert sum(cost.value for (by, _), cost in result.costs["mean"].items() if by == "part") == pytest.approx(repairs)
    assert all(abs(cause.value - downtime / 3) < 4 * cause.stderr for cause in result.causes.values())


@pytest.mark.slow
@pytest.mark.parametrize("when", ["mean", "steady"])
def test_their_means_are_0_for_ages_stress_and_hazards_that_fall(when):
    hot = {"doubling": {"every": "10 K", "reference": "30 C"}}
    components = {
        "young": weibull(0.4, 60, repair_cost=5),
        "worn": weibull(3, 90, age="40 h", repair_restores=0.6, stress=hot),
        "narrow": weibull(25, 50, repair_delay="2 h"),
        "hidden": weibull(1.5, 120, hidden=True),
        "other": {
            "failure": {"lognormal": {"median": "80 h", "sigma": 0.7}},
            "repair": {"gamma": {"shape": 2, "scale": "3 h"}},
        },
    }
    model = jaxrel.Model(
        mission="300 h",
        environment={"temperature": "37 C"},
        components=components,
        system={"k_of_n": {"k": 2, "of": [{"series": ["young", "worn"]}, "narrow", "other"]}, "requires": "hidden"},
        maintenance={"test": {"of": "hidden", "every": "25 h", "duration": "1 h"}},
    )
    found = controls_check.examine(model, when, runs=16, stories=2048 if when == "mean" else 256)
    assert not found.faults and min(found.gains) > 1.2
    assert 0.6 < np.std(found.scores) < 1.4


@pytest.mark.slow
@pytest.mark.parametrize("seed", [106, 110])
def test_they_agree_with_plain_stories_on_mixed_models(seed):
    found = controls_check.examine(jaxrel.load(mixed_model(seed).twin), seed=seed)
    assert found.gains and not found.faults


@pytest.mark.slow
def test_the_fleet_needs_a_sixth_of_the_stories():
    fleet = jaxrel.load(Path(__file__).parents[1] / "cases/simulated/fleet.yaml")
    found = controls_check.examine(fleet, runs=8, stories=2048)
    assert not found.faults and found.gains[-1] > 6


@pytest.mark.slow
def test_a_checkpoint_devices_and_solve_all_give_one_estimate(tmp_path):
    keys = {"measures": DOWN, "points": 0, "seed": 3}
    whole = jaxrel.simulate(PUMPS, stories=STORIES, **keys)[DOWN]
    jaxrel.simulate(PUMPS, stories=1000, checkpoint=tmp_path / "a", **keys)
    assert jaxrel.simulate(PUMPS, stories=STORIES, checkpoint=tmp_path / "a", **keys)[DOWN] == whole
    assert jaxrel.simulate(PUMPS, stories=STORIES, device="cpu:0", **keys)[DOWN] == whole
    solution = jaxrel.solve(PUMPS, method="simulate", stories=STORIES, seed=3)
    assert (solution[DOWN], solution.stderr[DOWN]) == pytest.approx((whole.value, whole.stderr), rel=1e-6)
    # Stories that were saved without controls keep their share of the variance.
    plain = jaxrel.simulate(PUMPS, stories=STORIES // 2, checkpoint=tmp_path / "b", control_variates=False, **keys)
    mixed = jaxrel.simulate(PUMPS, stories=STORIES, checkpoint=tmp_path / "b", **keys)[DOWN]
    assert mixed.stderr**2 == pytest.approx(plain[DOWN].stderr ** 2 / 4 + whole.stderr**2 / 2, rel=0.1)
    assert abs(mixed.value - float(jaxrel.solve(PUMPS)[DOWN])) < 4 * mixed.stderr


@pytest.mark.slow
def test_differences_and_derivatives_gain_too():
    models = {"now": PUMPS, "sturdier": PUMPS.set({"components.pumps.failure": 240})}
    models["dearer"] = PUMPS.set({"components.pumps.repair_cost": 300})
    exact = jaxrel.compare(models, measures=DOWN).differences["sturdier"][DOWN].value
    compared = jaxrel.compare(models, measures=DOWN, method="simulate", stories=STORIES)
    found, values = compared.differences, {name: result[DOWN].value for name, result in compared.results.items()}
    assert all(
        values[name] - values["now"] == pytest.approx(found[name][DOWN].value) for name in ("sturdier", "dearer")
    )
    fewer = jaxrel.compare(models, measures=DOWN, method="simulate", stories=STORIES // 4).differences
    assert abs(found["sturdier"][DOWN].value - exact) < 4 * found["sturdier"][DOWN].stderr
    assert found["sturdier"][DOWN].stderr < 0.7 * fewer["sturdier"][DOWN].stderr / 2
    assert (found["dearer"][DOWN].value, found["dearer"][DOWN].stderr) == (0, 0)

    truth = jaxrel.solve(PUMPS).gradient(COST, "mission")["mission"].value
    solutions = (jaxrel.solve(PUMPS, method="simulate", stories=STORIES, control_variates=c) for c in (True, False))
    controlled, plain = (each.gradient(COST, "mission")["mission"] for each in solutions)
    assert abs(controlled.value - truth) < 4 * controlled.stderr < 3.2 * plain.stderr


@pytest.mark.slow
def test_sums_on_an_accelerator_are_the_hosts_whatever_the_chunks():
    def totals_of(is_wide, lanes, devices):
        options = Options(controls=True, is_wide=is_wide)
        run = runner.Run(PUMPS, options, jax.devices()[:devices], Shape(lanes, 1))
        totals = Totals(run, [Observable("mean.availability"), Observable("cost"), Observable("failures")])
        runner.simulate([run], runner.Sampling(3001, 7), range(3001), lambda chunks: totals.add(chunks[0]))
        return totals.state()

    on_host, in_one, in_many = totals_of(False, 1024, 1), totals_of(True, 4096, 1), totals_of(True, 256, 2)
    assert on_host.keys() == in_one.keys() and "controls:squares" in on_host
    for key, sums in on_host.items():
        if key.startswith("spread:"):
            np.testing.assert_array_equal(in_one[key][:2], sums[:2])
            np.testing.assert_allclose(in_one[key][2].view(float), sums[2].view(float), rtol=1e-12)
        else:
            np.testing.assert_allclose(in_one[key], sums, rtol=1e-4 if "controls" in key else 1e-10)
        np.testing.assert_array_equal(in_many[key], in_one[key])
