"""The long run by simulation, against closed forms and the exact engine. The hunt has random models."""

import numpy as np
import pytest
from scipy import special

import jaxrel
from jaxrel.model import measures
from jaxrel.simulation.driver.runner import first_span

DOWN, COST, EVERY = "steady.unavailability", "steady.cost_rate", "maintenance.renewal.every"
WEIBULL = {"weibull": {"shape": 3, "scale": "2 yr"}}
AGE = jaxrel.Model(
    mission="1 yr",
    components={"pump": {"failure": WEIBULL, "repair": "0.1 yr", "repair_cost": 5000, "age": "1 yr"}},
    maintenance={"renewal": {"of": "pump", "every": "1.2 yr", "clock": "age", "cost": 1000}},
    costs={"downtime": "2000 /yr"},
    system="pump",
)


def age_replacement(years, scale=2.0):
    hazard = (years / scale) ** 3
    failed, running = -np.expm1(-hazard), scale * special.gamma(4 / 3) * special.gammainc(1 / 3, hazard)
    return (5200 * failed + 1000 * (1 - failed)) / (running + 0.1 * failed)


def score(estimate, truth):
    return (estimate.value - truth) / estimate.stderr


@pytest.mark.slow
def test_intervals_hold_the_long_run_95_times_in_100():
    runs = (jaxrel.simulate(AGE, measures=COST, stories=2048, seed=seed) for seed in range(200))
    scores = np.array([score(run[COST], age_replacement(1.2)) for run in runs])
    assert 0.9 <= np.mean(np.abs(scores) < 1.96) <= 0.99
    assert abs(scores.mean()) < 4 / 200**0.5  # So the bias is below a third of a standard error.


def test_the_costs_by_kind_add_up_in_both_engines():
    names = [COST, *(f"steady.{what}" for what in measures.COSTS)]
    result = jaxrel.run(AGE, measures=names, method="both", stories=20_000)
    for by_name in (result.measures, result.cross_check):
        assert sum(by_name[name].value for name in names[1:]) == pytest.approx(by_name[COST].value)
    for name in names:
        assert abs(result.cross_check[name].value - result[name].value) <= 4 * result.cross_check[name].stderr, name


@pytest.mark.slow
def test_it_is_given_by_default_only_with_no_mission(tmp_path):
    assert "only when asked for by name" in jaxrel.simulate(AGE, stories=256).omitted[DOWN]
    model, file = AGE.set({"mission": None}), tmp_path / "checkpoint"
    jaxrel.simulate(model, stories=1024, checkpoint=file)
    resumed, whole = jaxrel.simulate(model, stories=4096, checkpoint=file), jaxrel.simulate(model, stories=4096)
    assert resumed.measures == whole.measures and "1,024 stories came from the checkpoint" in resumed.notes
    assert whole.causes["pump"].value == pytest.approx(8760 * whole[DOWN].value)


RELAY = {"failure": "0.2 /yr", "repair": {"fixed": "0 h"}, "hidden": True}
RELAYS = jaxrel.Model(
    components={"a": RELAY, "b": RELAY},
    maintenance={name: {"of": name, "every": "2 yr"} for name in "ab"},
    system={"parallel": ["a", "b"]},
)


def together(years, rate=0.2):
    return 1 + (2 * np.expm1(-rate * years) - np.expm1(-2 * rate * years) / 2) / (rate * years)


@pytest.mark.slow
def test_calendars_keep_their_phase_and_their_derivatives_add_up():
    apart = (1 + np.expm1(-0.4) / 0.4) * (1 + np.expm1(-0.2 * 8**0.5) / (0.2 * 8**0.5))
    models = {"together": RELAYS, "apart": RELAYS.set({"maintenance.b.every": 8**0.5})}
    compared = jaxrel.compare(models, measures=DOWN, method="simulate")
    assert abs(score(compared.results["together"][DOWN], together(2))) < 4
    assert abs(score(compared.differences["apart"][DOWN], apart - together(2))) < 4
    result = jaxrel.sensitivity(RELAYS, DOWN, wrt="maintenance.*.every", method="simulate", stories=400_000)
    slopes, truth = (
        [effect.derivative for effect in result.parameters.values()],
        (together(2.001) - together(1.999)) / 0.002,
    )
    assert abs(sum(each.value for each in slopes) - truth) < 4 * sum(each.stderr for each in slopes) < 0.25 * truth
    assert any("in step" in note for note in result.notes)


@pytest.mark.slow
def test_a_part_that_is_never_repaired_is_down_and_a_cold_standby_has_aged():
    old = {"failure": {"weibull": {"shape": 3, "scale": "9000 yr"}}}
    unit, spare = {"failure": "1 /yr", "repair": "0.05 yr"}, {"failure": WEIBULL, "repair": {"fixed": "1 yr"}}
    system = {"parallel": ["old", {"standby": {"of": ["unit", "spare"]}}]}
    model = jaxrel.Model(components={"old": old, "unit": unit, "spare": spare | {"repair_cost": 1}}, system=system)
    # The spare fails once for each mean life that it runs, which it does while the unit is down and it is not.
    result, life = jaxrel.simulate(model, measures=[DOWN, COST], stories=4096), 2 * special.gamma(4 / 3)
    assert result[COST].value == pytest.approx((0.05 / 1.05 - result[DOWN].value) / life, abs=4 * result[COST].stderr)
    assert result[DOWN].value > 1e-3


@pytest.mark.slow
def test_a_slow_queue_lengthens_the_warm_up():
    parts = {"count": 30, "failure": "1 /yr", "repair": "25 /yr"}
    model = jaxrel.Model(
        components={"p": parts}, crews={"c": {"size": 1, "serves": "all"}}, system={"k_of_n": {"k": 20, "of": ["p"]}}
    )
    weights = np.cumprod([1, *(np.arange(30, 0, -1) / 25)])
    assert (
        abs(score(jaxrel.simulate(model, measures=DOWN, stories=20_000)[DOWN], weights[11:].sum() / weights.sum())) < 4
    )


@pytest.mark.slow
def test_a_sweep_gives_the_long_run():
    swept = jaxrel.sweep(AGE, {EVERY: [0.8, 3]}, measures=COST, method="simulate", stories=4096).measures[COST]
    assert all(abs(score(each, age_replacement(years))) < 4 for each, years in zip(swept, (0.8, 3), strict=True))


def test_a_model_with_no_long_run_is_refused():
    model = AGE.set({"maintenance": None, "components.pump.repair_restores": 0})
    with pytest.raises(jaxrel.ModelError, match="ages without end"):
        jaxrel.simulate(model, measures=COST)


@pytest.mark.slow
def test_intervals_hold_the_derivatives_95_times_in_100():
    scale, step = "components.pump.failure.weibull.scale", np.array([-1e-5, 1e-5])
    truths = {EVERY: np.diff(age_replacement(1.2 + step)) / 2e-5, scale: np.diff(age_replacement(1.2, 2 + step)) / 2e-5}
    results = [jaxrel.sensitivity(AGE, COST, wrt=truths, method="simulate", stories=5000, seed=n) for n in range(150)]
    assert [effect.estimator for effect in map(results[0].__getitem__, truths)] == ["paired runs", "likelihood ratio"]
    for path, (truth,) in truths.items():
        scores = np.array([score(result[path].derivative, truth) for result in results])
        assert 0.89 <= np.mean(np.abs(scores) < 1.96) < 1 and abs(scores.mean()) < 4 / 150**0.5, path


@pytest.mark.slow
def test_importance_agrees_with_the_exact_figures_of_dependent_parts():
    model = jaxrel.load("pumps")
    exact, simulated = (jaxrel.importance(model, method=method, stories=20_000) for method in ("exact", "simulate"))
    assert simulated.components.keys() == exact.components.keys()
    for name, part in simulated.components.items():
        for estimate, truth in zip(part[:5], exact.components[name], strict=False):
            assert abs(estimate.value - truth.value) < 4 * estimate.stderr + 1e-9 < 0.2 * truth.value, name


def test_the_warm_up_allows_for_the_shocks_of_a_common_cause():
    pumps = {"pumps": {"count": 2, "failure": "0.1 /h"}}
    model = jaxrel.Model(
        components=pumps, common_cause={"c": {"of": "pumps", "beta": 0.5}}, system={"sum": ["pumps"]}, demand="any"
    )
    assert first_span(model).warm_up < 1000


@pytest.mark.slow
def test_parts_that_may_keep_their_phase_are_named():
    life = {"normal": {"mean": "34 h", "sd": "2 h"}}
    model = jaxrel.Model(
        components={"a": {"count": 2, "failure": life, "repair": {"fixed": "12 h"}, "hidden": True}},
        maintenance={"test": {"of": "a", "every": "40 h"}},
        system={"parallel": ["a"]},
    )
    assert any("never forget its start" in note for note in jaxrel.simulate(model, stories=512).notes)


@pytest.mark.slow
def test_a_cycle_that_hardly_varies_leaves_no_bias():
    part = {"failure": {"fixed": "124 h"}, "repair": {"normal": {"mean": "9 h", "sd": "0.6 h"}}}
    model = jaxrel.Model(components={"a": part}, system="a")
    found = jaxrel.simulate(model, stories=20_000, measures="steady.failure_frequency").steady.failure_frequency
    assert found.value == pytest.approx(8760 / 133, abs=3 * found.stderr)
    assert found.stderr < 4e-4 * found.value
