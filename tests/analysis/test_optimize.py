"""The optimiser, against closed forms. The reference cases hold more."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, special

import jaxrel
from jaxrel import ModelError
from jaxrel.analysis.optimize import gradient

CASES = Path(__file__).parents[1] / "cases"
COST, DOWN = "steady.cost_rate", "steady.unavailability"
RENEWAL, OVERHAUL = "maintenance.renewal.every", "maintenance.overhaul.every"


def case(name):
    return jaxrel.load(CASES / f"{name}.yaml")


def age_replacement(years, shape=3.5, scale=60, dear=1e6, cheap=2e5):
    hazard = (years / scale) ** shape
    running = scale * special.gamma(1 + 1 / shape) * special.gammainc(1 / shape, hazard)
    return (dear - (dear - cheap) * np.exp(-hazard)) / running


def fan_cost(years):
    """Over the 40 years of minimal-repair.yaml."""
    visits = np.ceil(40 / years - 1e-9) - 1
    return (visits * (9000 + 4000 * (years / 3) ** 2.2) + 4000 * ((40 - visits * years) / 3) ** 2.2) / 40


def test_the_planners_answer(command, tmp_path):
    line = f"optimize {CASES / 'age-replacement.yaml'} --vary {RENEWAL}=60..1200months --minimize {COST}"
    found = command(f"{line} --json --save", tmp_path / "best.yaml", "--out", tmp_path / "best.html").json()
    best = optimize.minimize_scalar(age_replacement, bounds=(5, 100))
    ends = [optimize.brentq(lambda x: age_replacement(x) - 1.01 * best.fun, best.x, end) for end in (5, 100)]
    own = found["optimum"][RENEWAL]
    assert (own["value"], own["unit"], own["at_bound"]) == (pytest.approx(best.x, rel=1e-4), "yr", None)
    assert own["within_1_percent"] == pytest.approx(ends, rel=1e-3)
    assert [each["value"] for each in own["curve"]["objective"]] == pytest.approx(
        age_replacement(np.array(own["curve"]["at"])), rel=1e-4
    )
    for plan, years in (("present", 50), ("no_maintenance", 1e4)):
        assert found["against"][plan]["saving"]["value"] == pytest.approx(age_replacement(years) - best.fun, rel=1e-4)
    assert sum(each["value"] for each in found["costs"]["steady"]["by_kind"].values()) == pytest.approx(
        best.fun, rel=1e-4
    )
    assert found["converged"] and found["maintenance_pays"]
    assert jaxrel.load(tmp_path / "best.yaml").parameters[RENEWAL] == own["value"]
    assert "within 1 %" in (tmp_path / "best.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("changes", "high", "pays"),
    [
        ({"components.transformer.failure.weibull.shape": 1}, 100, False),
        ({"components.transformer.failure.weibull.shape": 0.8}, 100, False),
        ({"components.transformer.failure.weibull.shape": 1, "maintenance.renewal.cost": 0}, 100, False),
        ({"maintenance.renewal.cost": 1.2e6}, 400, False),  # Flat in the last digits long before the bound.
        ({}, 20, True),
    ],
)
def test_an_interval_that_is_best_at_its_longest_says_why(changes, high, pays):
    found = jaxrel.optimize(case("age-replacement").set(changes), {RENEWAL: (5, high)}, minimize=COST)
    assert (found.optimum[RENEWAL].value, found.optimum[RENEWAL].at_bound) == (high, "upper")
    assert found.maintenance_pays is pays
    assert any(("may lie beyond" if pays else "maintenance does not pay") in note for note in found.notes)


def test_a_search_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(gradient, "MOST_ITERATIONS", 1)
    monkeypatch.setattr(gradient, "_STEPS", 0)
    found = jaxrel.optimize(case("age-replacement"), {RENEWAL: (5, 100)}, minimize=COST)
    assert not found.converged
    assert "NOT CONVERGED" in repr(found)


@pytest.mark.slow
def test_over_a_mission_the_best_interval_saves_a_visit():
    found = jaxrel.optimize(case("minimal-repair"), {OVERHAUL: (0.5, 20)}, minimize="mean.cost_rate")
    assert found.mean.cost_rate.value <= fan_cost(np.linspace(0.5, 20, 100_000)).min() * (1 + 1e-6)
    assert found.mean.cost_rate.value == pytest.approx(fan_cost(found.optimum[OVERHAUL].value))
    top = optimize.brentq(lambda years: fan_cost(years) - 1.01 * fan_cost(4), 4, 4.4)
    assert found.optimum[OVERHAUL].near == pytest.approx((4, top), rel=1e-3)


@pytest.mark.slow
def test_simulation_finds_that_interval_too_and_confirms_it():
    options = {"minimize": "mean.cost_rate", "method": "simulate", "stories": 2000}
    found = jaxrel.optimize(case("minimal-repair"), {OVERHAUL: (0.5, 20)}, **options)
    assert found.optimum[OVERHAUL].value == 4
    assert abs(found.mean.cost_rate.value - fan_cost(4)) < 4 * found.mean.cost_rate.stderr
    saving = found.plans["present"].saving
    assert abs(saving.value - (fan_cost(6) - fan_cost(4))) < 4 * saving.stderr
    searched = found.optimum[OVERHAUL].curve[list(found.optimum[OVERHAUL].settings).index(4)]
    assert searched.value != found.mean.cost_rate.value


@pytest.mark.slow
def test_simulation_keeps_to_a_constraint():
    options = {"minimize": "mean.cost_rate", "subject_to": "mean.failure_frequency<=0.3", "method": "simulate"}
    found = jaxrel.optimize(case("minimal-repair"), {OVERHAUL: (0.5, 20)}, stories=4000, **options)
    assert found.optimum[OVERHAUL].value == pytest.approx(40 / 15)  # 0.289 /yr, and 0.314 with one visit fewer.


@pytest.mark.slow
def test_calendars_are_brought_into_step_to_share_an_outage():
    scales, fan = {"a": 3.0, "b": 3.7}, {"repair": {"fixed": "0 h"}, "repair_restores": 0, "repair_cost": 4000}
    model = jaxrel.Model(
        components={n: fan | {"failure": {"weibull": {"shape": 2, "scale": f"{s} yr"}}} for n, s in scales.items()},
        maintenance={n: {"of": n, "every": f"{s} yr", "duration": "0.01 yr", "cost": 1000} for n, s in scales.items()},
        costs={"downtime": "500000 /yr"},
        system={"series": ["a", "b"]},
    )
    found = jaxrel.optimize(model, {f"maintenance.{name}.every": (1, 10) for name in scales}, minimize=COST)
    wear = 4000 * sum(scale**-2 for scale in scales.values())
    best = optimize.minimize_scalar(lambda years: (7000 + wear * (years - 0.01) ** 2) / years, bounds=(1, 10))
    assert [own.value for own in found.optimum.values()] == pytest.approx([best.x] * 2, rel=1e-3)
    assert found[COST].value == pytest.approx(best.fun, rel=1e-4)
    assert any("in step" in note for note in found.notes)


SCALES = np.array([2.0, 3.0, 5.0])
FANS = jaxrel.Model(
    components={
        f"p{n}": {"failure": {"weibull": {"shape": 2, "scale": f"{scale} yr"}}, "repair": {"fixed": "0 h"}}
        | {"repair_restores": 0, "repair_cost": 10}
        for n, scale in enumerate(SCALES)
    },
    maintenance={f"p{n}": {"of": f"p{n}", "every": "7 yr", "cost": 5} for n in range(3)},
    system={"series": ["p0", "p1", "p2"]},
)
ALL_FANS = {"vary": {"maintenance.*.every": (0.5, 10)}, "minimize": COST, "method": "simulate", "stories": 4000}


def fans_cost(result):
    years = np.array([choice.value for choice in result.optimum.values()])
    return (10 * years / SCALES**2 + 5 / years).sum(), (5 / years).sum()


@pytest.mark.slow
@pytest.mark.parametrize("budget", [None, 4.0])
def test_simulated_gradients_lead_to_the_optimum_within_a_budget(budget):
    result = jaxrel.optimize(FANS, subject_to=[f"steady.maintenance_cost <= {budget}"] if budget else (), **ALL_FANS)
    # At the best plan for a budget B, the repairs cost 50 (Σ 1 / scale)² / B.
    product, (total, visits) = 50 * (1 / SCALES).sum() ** 2, fans_cost(result)
    best = budget or product**0.5
    assert total < 1.005 * (best + product / best) and visits <= 1.001 * (budget or np.inf) and result.converged


@pytest.mark.slow
def test_many_intervals_are_found_from_shares_of_the_design():
    scales = np.linspace(1.5, 5, 34)
    fan = {"repair": {"fixed": "0 h"}, "repair_restores": 0, "repair_cost": 10}
    lives = {f"p{n}": {"failure": {"weibull": {"shape": 2, "scale": f"{scale} yr"}}} for n, scale in enumerate(scales)}
    model = jaxrel.Model(
        components={name: fan | life for name, life in lives.items()},
        maintenance={name: {"of": name, "every": "7 yr", "cost": 5} for name in lives},
        system={"series": list(lives)},
    )
    result = jaxrel.optimize(model, **ALL_FANS | {"stories": 2000})
    years = np.array([result.optimum[f"maintenance.{name}.every"].value for name in lives])
    assert (10 * years / scales**2 + 5 / years).sum() < 1.005 * (2 * 50**0.5 / scales).sum()


@pytest.mark.slow
def test_a_search_says_when_noise_hides_the_optimum():
    rough, fine = (jaxrel.optimize(FANS, **ALL_FANS | {"stories": stories}) for stories in (16, 4000))
    assert [any("the optimum is rough" in note for note in each.notes) for each in (rough, fine)] == [True, False]


@pytest.mark.slow
def test_ctrl_c_gives_the_best_plan_so_far():
    calls = itertools.count()

    def progress(done, total):
        if next(calls) == 14:
            raise KeyboardInterrupt

    result = jaxrel.optimize(FANS, progress=progress, **ALL_FANS)
    assert result.interrupted and not result.converged and "interrupted" in result.notes[0] and repr(result)
    assert abs(result[COST].value - fans_cost(result)[0]) < 4 * result[COST].stderr
    assert fans_cost(result)[0] < 0.6 * (70 / SCALES**2 + 5 / 7).sum()


RATES, PRICES = np.array([0.5, 2.0, 8.0]), np.array([3000.0, 500.0, 40.0])
REPAIRS = {f"components.p{n}.repair": (1, 1000) for n in range(3)}
SERIES = {
    "components": {
        f"p{n}": {"failure": f"{rate} /yr", "repair": "100 h", "repair_cost": float(PRICES[n])}
        for n, rate in enumerate(RATES)
    },
    "system": {"series": ["p0", "p1", "p2"]},
}


def series(hours):
    up = 1 / (1 + RATES * np.asarray(hours) / 8760)
    return (PRICES * RATES * up).sum(), 1 - up.prod()


def test_several_numbers_meet_a_constraint_exactly():
    # Slow repairs leave less time to fail, and so save costs: the downtime allowed goes to the dearest part.
    vary = REPAIRS | {"components.p0.repair": (1, 100)}
    found = jaxrel.optimize(jaxrel.load(SERIES), vary, minimize=COST, subject_to=["steady.availability >= 95 %"])
    hours = [own.value for own in found.optimum.values()]
    middle = optimize.brentq(lambda own: series([100, own, 1])[1] - 0.05, 1, 1000)
    assert hours == pytest.approx([100, middle, 1], rel=1e-5)
    assert [own.at_bound for own in found.optimum.values()] == ["upper", None, "lower"]
    assert found.steady.availability.value >= 0.95
    costs, downs = np.array([[each.value for each in point.measures.values()] for point in found.front]).T
    assert np.all(np.diff(costs) > 0) and np.all(np.diff(downs) < 0)
    assert (
        pytest.approx(np.array([costs, downs]))
        == np.array([series(list(point.at.values())) for point in found.front]).T
    )
    assert downs[-1] == pytest.approx(series([1, 1, 1])[1])


def test_a_number_that_shapes_the_structure_is_refused():
    fan = {
        "states": [{"up": 1}, {"slow": 0.5}, {"down": 0}],
        "transitions": [{"from": "up", "to": "down", "rate": "1 /yr"}],
    }
    model = jaxrel.Model(components={"fan": fan}, system="fan", mission="1 yr", demand="any")
    with pytest.raises(ModelError, match=r"shapes the model's structure.*Sweep it"):
        jaxrel.optimize(model, {"components.fan.states.2.slow": (0.2, 0.8)}, maximize="mean.production")


def test_an_infeasible_constraint_is_an_error_that_gives_the_nearest_plan():
    with pytest.raises(ModelError, match=rf"infeasible.*steady.availability = {1 - series([1, 1, 1])[1]:.6g}, at"):
        jaxrel.optimize(jaxrel.load(SERIES), REPAIRS, minimize=COST, subject_to="steady.availability>=0.9999")


@pytest.mark.parametrize("high", [5, 20])
def test_whole_numbers_are_searched(high):
    pump = {"count": 2, "failure": "1 /yr", "repair": "1 yr", "repair_cost": 2000}
    model = jaxrel.Model(components={"pump": pump}, system={"parallel": ["pump"]}, costs={"downtime": "12000 /yr"})
    found = jaxrel.optimize(model, {"components.pump.count": (2, high)}, minimize=COST)
    assert found.optimum["components.pump.count"].value == 3
    assert found[COST].value == pytest.approx(3 * 1000 + 12000 / 2**3)
    assert any("were tried" in note for note in found.notes) == (high == 20)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (f"--vary {RENEWAL}=5..100", "--minimize"),
        (f"--vary {RENEWAL}=5..100 --minimize {COST} --maximize mttf", "--subject-to"),
        (f"--vary {RENEWAL}=100..5 --minimize {COST}", "below the second"),
        (f"--vary {RENEWAL}=0..5 --minimize {COST}", "above 0"),
        (f"--vary {RENEWAL}=5,100 --minimize {COST}", "LOW..HIGH"),
        (f"--vary maintenance.renewal.evry=5..100 --minimize {COST}", f"Did you mean '{RENEWAL}'"),
        (f"--vary {RENEWAL}=5..100 --minimize cost_rate", "Say when"),
        (f"--vary {RENEWAL}=5..100 --minimize steady.eens", "no rating"),
        (f"--vary spares.*.stock=0..3 --minimize {COST}", "no number that can be varied"),
        (f"--vary {RENEWAL}=5..100 --minimize {COST} --subject-to mttf", "in quotes"),
        (f"--vary {RENEWAL}=5..100 --minimize {COST} --subject-to mttf>=5MW", "does not fit"),
        (f"--vary {RENEWAL}=5..100 --minimize {COST} --subject-to steady.availability>=99", "99.9%"),
        (f"--vary {RENEWAL}=5..100 --minimize {COST} --subject-to steady.time_availability<=99", "99.9%"),
        (f"--vary {RENEWAL}=5..100 --minimize {COST} --save model.yaml", "would overwrite"),
        (f"--vary {RENEWAL}=5..100 --minimize {COST} --save nowhere/best.yaml", "no folder"),
    ],
)
def test_a_bad_request_is_refused(command, tmp_path, monkeypatch, options, words):
    monkeypatch.chdir(tmp_path)
    jaxrel.save(case("age-replacement"), "model.yaml")
    done = command(f"optimize model.yaml {options}")
    assert done.status == 2
    assert words in done.err
