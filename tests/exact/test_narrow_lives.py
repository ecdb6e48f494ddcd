"""The exact engine on lives that hardly vary or have long tails, against sums of known distributions."""

import math

import numpy as np
import pytest
from quick import answer, check, jit
from scipy import stats

import jaxrel

MEAN, REPAIR = 1000.0, 50.0


def liner(sd, mission):
    part = {"failure": {"normal": {"mean": f"{MEAN} h", "sd": f"{sd} h"}}, "repair": {"fixed": f"{REPAIR} h"}}
    return jaxrel.Model(mission=f"{mission} h", components={"liner": part}, system="liner")


def unavailability(sd, hours):
    count = np.arange(1, 100)[:, None]
    failure = stats.norm(count * (MEAN + REPAIR) - REPAIR, sd * np.sqrt(count))
    return (failure.cdf(hours) - failure.cdf(hours - REPAIR)).sum(0)


@pytest.mark.slow
@pytest.mark.parametrize("sd", [30.0, 33.0])
def test_a_curve_lies_within_its_accuracy(sd):
    curve = jaxrel.run(liner(sd, 20_000), method="exact", measures="final.unavailability").curves["unavailability"]
    assert (np.abs(curve.values - unavailability(sd, curve.hours)) <= curve.accuracy + 1e-12).all()
    assert curve.values.min() >= 0 and curve.accuracy.max() < 2e-3


@pytest.mark.slow
def test_a_life_too_narrow_for_any_mesh_is_simulated():
    result = jaxrel.run(liner(0.05, 41_990), measures="final.unavailability", stories=1000)
    curve = result.curves["unavailability"]
    assert curve.method == "simulation"
    assert (np.abs(curve.values - unavailability(0.05, curve.hours)) < 4 * curve.stderr + 4e-3).all()
    assert any("no exact curve" in note for note in result.notes)


@pytest.mark.parametrize(
    ("life", "hours"),
    [
        ({"lognormal": {"median": "100 h", "sigma": 6}}, 100 * math.exp(18)),
        ({"weibull": {"scale": "100 h", "shape": 0.08}}, 100 * math.gamma(13.5)),
        ({"weibull": {"scale": "100 h", "shape": 400}}, 100 * math.gamma(1.0025)),
    ],
)
def test_the_mean_of_an_extreme_life(life, hours):
    model = jaxrel.Model(components={"part": {"failure": life}}, system="part")
    check(answer(model, ["mttf"]).results["mttf"], hours / 8760, 1e-4)


def test_visits_cost_nothing_once_a_narrow_life_has_ended():
    model = jaxrel.Model(
        mission="150 h",
        components={"part": {"failure": {"uniform": {"low": "53 h", "high": "54 h"}}}},
        maintenance={"round": {"of": "part", "every": "27.1 h", "restores": 0, "cost": 20}},
        system="part",
    )
    check(answer(model, ["mean.present_cost"]).results["mean.present_cost"], 20, 1e-6)


def test_a_planned_outage_is_no_part_of_the_outage_duration():
    model = jaxrel.Model(
        components={"part": {"failure": "5000 h", "repair": "100 h"}},
        maintenance={"overhaul": {"of": "part", "every": "1 yr", "duration": "900 h"}},
        system="part",
    )
    check(answer(model, ["steady.outage_duration"]).results["steady.outage_duration"], 100, 1e-3)


@pytest.mark.slow
def test_a_mesh_that_does_not_converge_is_refined():
    model, name, expected = liner(40.0, 24_700), "final.unavailability", unavailability(40.0, 24_700)[0]
    result = jaxrel.run(model, method="exact", measures=name)
    assert abs(result[name].value - expected) <= result[name].accuracy < 0.005 * expected
    curve = result.curves["unavailability"]
    assert (np.abs(curve.values - unavailability(40.0, curve.hours)) <= curve.accuracy + 1e-12).all()
    path = "components.liner.failure.normal.sd"
    assert jit(lambda sd: jaxrel.solve(model.set({path: sd}))[name])(40.0) == pytest.approx(expected, rel=0.005)
