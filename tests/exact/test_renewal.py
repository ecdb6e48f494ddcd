"""The exact engine on parts that wear and are visited."""

from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest
from quick import answer, check, jit
from scipy import integrate, linalg, stats

import jaxrel
from jaxrel.engines.sizing import sizes
from jaxrel.engines.solution import why_not_exact
from jaxrel.errors import Unavailable
from jaxrel.exact import engine

CASES = Path(__file__).parents[1] / "cases"
YEAR = 8760
AT_ONCE = {"fixed": "0 h"}


def weibull(shape, years):
    return {"weibull": {"shape": shape, "scale": f"{years} yr"}}


def area(function, end, points=None):
    return integrate.quad(function, 0, end, points=points, limit=500, epsabs=0, epsrel=1e-11)[0]


def test_age_replacement_in_the_long_run():
    model, life = jaxrel.load(CASES / "age-replacement.yaml"), stats.weibull_min(3.5, scale=60)

    def cost(age):
        return (1e6 * life.cdf(age) + 2e5 * life.sf(age)) / area(life.sf, age)

    found = jit(
        jax.value_and_grad(lambda age: jaxrel.solve(model.set({"maintenance.renewal.every": age})).steady.cost_rate)
    )
    for age in (8.0, 50.0):
        assert jax.device_get(found(age)) == pytest.approx(
            (cost(age), (cost(age + 1e-4) - cost(age - 1e-4)) / 2e-4), rel=1e-6
        )


def test_discounted_age_replacement_agrees_with_relife():
    # ReLife 3.0.0: AgeReplacementPolicy(Weibull(shape=3.5, rate=1 / 60)).asymptotic_expected_net_present_value(
    # ar=50.0, cf=1e6, cp=2e5, discounting_rate=0.04). What falls due after 590 years is below 1e-9 of it.
    model = jaxrel.load(CASES / "age-replacement.yaml").edit({"mission": "590 yr", "costs": {"discount": "4 %/yr"}})
    check(answer(model, ["mean.present_cost"]).results["mean.present_cost"], 138952.83827995692, 2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [0.5, 0.8, 2.0, 6.0])
def test_a_gamma_life_has_the_renewal_function_of_its_sums(shape):
    part = {"failure": {"gamma": {"shape": shape, "scale": "1 yr"}}, "repair": AT_ONCE}
    model = jaxrel.Model(mission="15 yr", components={"pump": part}, system="pump")
    figure = answer(model, ["mean.failure_frequency"]).results["mean.failure_frequency"]
    check(figure, stats.gamma(shape * np.arange(1, 200)).cdf(15).sum() / 15, 1e-3)


def relays(a, b, offset):
    relay = {"failure": "0.04 /yr", "repair": AT_ONCE, "hidden": True}
    return jaxrel.Model(
        mission="7.3 yr",
        components={"a": relay, "b": relay},
        maintenance={
            "a": {"of": ["a"], "every": f"{a!r} yr", "restores": 0, "cost": 500},
            "b": {"of": ["b"], "every": f"{b!r} yr", "restores": 0, "offset": f"{offset!r} yr"},
        },
        system={"parallel": ["a", "b"]},
    )


RELAY_MEASURES = ("steady.unavailability", "mean.unavailability", "final.unavailability", "steady.cost_rate")
RELAY_ROOM = sizes(relays(1.0, 1.0, 1.0))


def unfound(years):
    return -np.expm1(-0.04 * years)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("a", "b", "offset", "cycle"),
    [(2.0, 2.0, 2.0, 2), (2.0, 2.0, 1.0, 2), (1.0, 2.0, 0.0, 2), (1.2, 1.5, 0.4, 6), (1.0, 2**0.5, 3.1, None)],
)
def test_proof_tests_are_in_step_if_their_intervals_are_commensurate(a, b, offset, cycle):
    found = answer(relays(a, b, offset), RELAY_MEASURES, RELAY_ROOM).results
    dates = np.concatenate([a * np.arange(1, 9), offset + b * np.arange(-3, 9)])

    def from_new(t):
        return unfound(t % a) * unfound(t if t < offset else (t - offset) % b)

    if cycle:
        steady = area(lambda t: unfound(t % a) * unfound((t - offset) % b), cycle, dates) / cycle
    else:
        steady = area(unfound, a) / a * area(unfound, b) / b
    check(found["steady.unavailability"], steady, 2e-4)
    check(found["mean.unavailability"], area(from_new, 7.3, dates) / 7.3, 2e-4)
    check(found["final.unavailability"], from_new(7.3), 1e-3)
    check(found["steady.cost_rate"], 500 / a, 2e-5)
    assert found["steady.cost_rate"].value == pytest.approx(500 / a, rel=1e-6)


@pytest.mark.slow
def test_running_out_of_room_is_reported():
    found = answer(relays(0.1, 1.0, 1.0), RELAY_MEASURES, RELAY_ROOM)
    assert found.results["mean.unavailability"].error == np.inf
    assert any(applies and "more visits" in reason for reason, applies in found.status["mean"].items())
    assert np.isfinite(found.results["steady.unavailability"].error)


def test_a_visit_that_outlasts_its_interval_is_refused():
    model = jaxrel.load(CASES / "minimal-repair.yaml").edit({"maintenance.overhaul.duration": "1 yr"})
    found = jaxrel.run(model, method="exact", measures="steady.cost_rate").measures["steady.cost_rate"]
    assert found.value == pytest.approx((9000 + 4000 * (5 / 3) ** 2.2) / 6, rel=1e-9)
    with pytest.raises(Unavailable, match="last until the next"):
        jaxrel.run(model.set({"maintenance.overhaul.duration": 7}), method="exact", measures="steady.cost_rate")


def pumps():
    return jaxrel.Model(
        mission="9.1 yr",
        components={"pump": {"count": 2, "failure": weibull(2.5, 4), "repair": "200 h", "repair_cost": 3000}},
        maintenance={"overhaul": {"of": ["pump"], "every": "2 yr", "duration": "30 h", "cost": 500}},
        costs={"downtime": "100 /h", "discount": "5 %/yr"},
        system={"parallel": ["pump"]},
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["steady.cost_rate", pytest.param("mean.present_cost", marks=pytest.mark.slow)])
def test_gradients_agree_with_finite_differences(name):
    model = pumps()
    found = jit(jax.vmap(jax.value_and_grad(lambda values: jaxrel.solve(model.with_values(values))[name])))
    for path, step in zip(model.parameters, 1e-5 * np.diag(model.values), strict=True):
        (below, above), slopes = jax.device_get(found(model.values + np.array([-step, step])))
        assert (slopes @ step).sum() == pytest.approx(above - below, rel=1e-3, abs=1e-10 * above), path


def varied(model, seed):
    """Other numbers, within a quarter of the model's."""
    return model.with_values(model.values * np.random.default_rng(seed).uniform(0.8, 1.25, len(model.values)))


def wearing_plant():
    lognormal = {"lognormal": {"mean": "40 d", "sigma": 0.6}}
    return jaxrel.Model(
        mission="8 yr",
        costs={"downtime": "2 /h", "discount": "6 %/yr"},
        components={
            "p": {"count": 2, "failure": weibull(2.5, 3), "repair": lognormal, "age": "1 yr", "repair_cost": 900},
            "q": {"failure": weibull(0.9, 4), "repair": "30 d", "repair_delay": "10 d", "repair_cost": 500},
            "h": {
                "count": 2,
                "failure": weibull(1.8, 4),
                "repair": {"fixed": "20 d"},
                "hidden": True,
                "repair_cost": 7,
            },
            "g": {"count": 2, "failure": weibull(3, 3), "repair": "25 d", "age": "0.5 yr", "repair_cost": 700},
        },
        maintenance={
            "p": {"of": ["p"], "every": "2 yr", "offset": "0.7 yr", "stagger": True, "duration": "15 d", "cost": 200},
            "q": {"of": ["q"], "every": "1 yr", "duration": {"exponential": {"mean": "5 d"}}, "cost": 100},
            "h": {"of": ["h"], "every": "1.5 yr", "restores": 0, "duration": "4 d", "inspection_cost": 11},
            "g": {"of": ["g"], "every": "1.7 yr", "clock": "age", "duration": "12 d", "cost": 150},
        },
        system={"series": [{"parallel": ["p"]}, "q", {"parallel": ["h"]}, {"parallel": ["g"]}]},
    )


def mixed_plant():
    moves = [("up", "worn", "0.8 /yr"), ("worn", "up", "0.2 /yr"), ("worn", "down", "0.7 /yr"), ("down", "up", "30 d")]
    breaker = {
        "states": [{"up": 1}, {"worn": 0.5}, {"down": 0}],
        "transitions": [{"from": source, "to": target, "rate": rate} for source, target, rate in moves],
    }
    return jaxrel.Model(
        mission="8 yr",
        demand="any",
        costs={"downtime": "2 /h", "discount": "6 %/yr"},
        components={
            "m": {**breaker, "count": 2, "hidden": True, "repair_cost": 400},
            "f": {
                "failure": weibull(2.2, 3),
                "repair": AT_ONCE,
                "repair_restores": 0,
                "age": "1 yr",
                "repair_cost": 30,
            },
            "e": {"failure": "0.5 /yr", "repair": "50 d", "repair_cost": 100},
            "u": {"failure": weibull(2, 4), "repair_cost": 1000},
        },
        maintenance={
            "m": {"of": ["m"], "every": "1 yr", "when": "worn", "duration": "15 d", "cost": 200, "inspection_cost": 30},
            "f": {"of": ["f"], "every": "2 yr", "restores": 0.6, "duration": "6 d", "cost": 100},
            "e": {"of": ["e"], "every": "0.5 yr", "cost": 50},
            "u": {"of": ["u"], "every": "1.5 yr", "duration": "10 d", "cost": 150},
        },
        system={"series": [{"parallel": ["m"]}, "f", {"parallel": ["e", "u"]}]},
    )


@pytest.mark.slow
@pytest.mark.parametrize("plant", [wearing_plant, mixed_plant])
def test_the_engines_agree_on_random_maintained_models(plant):
    names = ("mean.unavailability", "mean.failure_frequency", "mean.cost_rate", "mean.present_cost")
    names += ("final.unavailability", "mean.production")
    room = replace(sizes(plant()), visits=16, idle_visits=32, waits=8, breaks=256)
    for seed in range(3):
        model = varied(plant(), seed)
        exact, simulated = answer(model, names, room), jaxrel.simulate(model, stories=32_000, measures=names, points=0)
        pairs = [(name, exact.results[name].value, simulated.measures[name]) for name in names]
        for part, cost in zip(model.system.parts, exact.costs["mean"]["parts"], strict=True):
            pairs.append((part.name, cost, simulated.costs["mean"]["part", part.name]))
        for what, value, estimate in pairs:
            assert abs(value - estimate.value) < 4 * estimate.stderr, (seed, what)
        assert {name: each for name, each in exact.results.items() if not each.error < 5e-3 * each.value} == {}


@pytest.mark.slow
def test_the_long_run_is_what_a_long_mission_comes_to():
    model = wearing_plant().edit({"system": {"parallel": ["h", "q"]}, "costs": None, "maintenance.h.every": "2 yr"})
    model = model.edit({f"{group}.{part}": None for group in ("components", "maintenance") for part in "pg"})
    names = [f"{when}.{what}" for when in ("steady", "mean") for what in ("unavailability", "cost_rate")]
    room = replace(sizes(model), visits=64, breaks=512)
    short, long = (answer(model.set({"mission": years}), names, room).results for years in (40.5, 50.5))
    for what in ("unavailability", "cost_rate"):
        later = (50.5 * long[f"mean.{what}"].value - 40.5 * short[f"mean.{what}"].value) / 10
        check(long[f"steady.{what}"], later, 2e-3)


def test_first_failure_under_overhauls():
    model = pumps().edit({"components.pump.count": 1, "components.pump.age": "1 yr"})
    life, running = stats.weibull_min(2.5, scale=4), 2 - 30 / YEAR
    found, reached = answer(model, ["final.reliability", "mttf"]).results, life.sf(3) / life.sf(1)
    check(found["final.reliability"], reached * life.sf(running) ** 3 * life.sf(running - 0.9), 1e-9)
    later = (30 / YEAR + area(life.sf, running)) / life.cdf(running)
    check(found["mttf"], area(lambda t: life.sf(1 + t), 2) / life.sf(1) + reached * later, 1e-9)


def test_inspection_of_a_markov_component():
    model = jaxrel.load(CASES / "inspection.yaml").set({"mission": 20.5})
    found = answer(model, ["final.reliability", "mttf", "steady.unavailability"]).results
    rates = np.array([[-0.3, 0.3, 0], [0, -0.5, 0.5], [365 / 30, 0, -365 / 30]])

    def lasts(years):
        return linalg.expm(rates[:2, :2] * years)[0].sum()

    check(found["final.reliability"], lasts(1) ** 20 * lasts(0.5), 1e-9)
    check(found["mttf"], area(lasts, 1) / (1 - lasts(1)), 1e-9)
    start = np.linalg.matrix_power(linalg.expm(rates) @ np.eye(3)[[0, 0, 2]], 100)[0]
    check(found["steady.unavailability"], area(lambda t: start @ linalg.expm(rates * t)[:, 2], 1), 1e-9)


def test_a_failure_at_a_fixed_time_is_paid_for():
    part = {"failure": {"fixed": "3 yr"}, "repair_cost": 1000}
    model = jaxrel.Model(mission="10 yr", components={"seal": part}, system="seal")
    check(answer(model, ["mean.cost_rate"]).results["mean.cost_rate"], 100, 1e-9)


@pytest.mark.parametrize(
    ("changes", "name", "reason"),
    [
        ({"components.pump.repair_restores": 0.5}, "steady.cost_rate", "imperfect repairs"),
        ({"maintenance.overhaul.restores": 0.5}, "mean.cost_rate", "share of a random age"),
        ({"maintenance.check": {"of": ["pump"], "every": "1 yr"}}, "steady.cost_rate", "more than one policy"),
        ({"crews": {"fitters": {"size": 1, "serves": "all"}}}, "steady.cost_rate", "no Markov chain"),
        ({"spares": {"store": {"serves": "all", "stock": 1, "lead_time": "1 d"}}}, "mean.cost_rate", "no Markov chain"),
        ({"start": "steady"}, "mean.cost_rate", "no one steady state"),
        ({"system": {"series": ["pump"]}}, "mttf", "down for a visit"),
    ],
)
def test_what_has_no_equation_is_refused(changes, name, reason):
    assert reason in why_not_exact(pumps().edit(changes), name)


def test_a_part_with_a_crew_to_itself_is_independent():
    model = pumps().edit({"crews": {"fitters": {"size": 2, "serves": "all"}}})
    assert engine.why_unsupported(model.system, "steady.cost_rate") is None


def test_a_closed_form_keeps_the_key_accuracy(command):
    found = command("run --json --measure steady.cost_rate", CASES / "age-replacement.yaml")
    assert found.json()["measures"]["steady.cost_rate"]["accuracy"] < 1e-9
