"""Derivatives against closed forms and finite differences, and simulated ones against exact ones."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from random_models import random_model

import jaxrel

UNIT = jaxrel.Model(
    mission="1 yr",
    environment={"temperature": "50 C"},
    components={
        "a": {"failure": "2 /yr", "repair": "50 /yr", "stress": {"doubling": {"every": "10 K", "reference": "40 C"}}},
        "b": {"probability": 0.25},
    },
    system={"series": ["a", "b"]},
)


def availability(rate, celsius=50.0, chance=0.25):
    return (1 - chance) * 50 / (50 + rate * 2 ** ((celsius - 40) / 10))


@pytest.mark.parametrize(("rate", "chance"), [(2.0, 0.25), (0.0, 0.0), (2.0, 1.0)])
def test_derivatives_meet_the_closed_form_also_at_the_edges(rate, chance):
    found = jaxrel.sensitivity(
        UNIT.set({"components.a.failure": rate, "components.b.probability": chance}), "steady.availability"
    )
    expected = jax.grad(availability, (0, 1, 2))(rate, 50.0, chance)
    for path, slope in zip(
        ("components.a.failure", "environment.temperature", "components.b.probability"), expected, strict=True
    ):
        assert found[path].derivative.value == pytest.approx(float(slope), rel=1e-12, abs=1e-300)
    if chance < 1:
        in_kelvin = float(expected[1]) * 323.15 / availability(rate, chance=chance)
        assert found["environment.temperature"].elasticity.value == pytest.approx(in_kelvin)
    else:
        assert found["components.a.failure"].elasticity is None


@pytest.mark.slow
def test_the_users_own_transformations_compose_with_solve():
    def ours(point):
        changes = {"components.a.failure": point[0], "environment.temperature": point[1]}
        return jaxrel.solve(UNIT.set(changes)).steady.availability

    points = jnp.array([[2.0, 50.0], [0.0, 80.0]])
    for transform in (jax.jacfwd, jax.hessian):
        found = jax.jit(jax.vmap(transform(ours)))(points)
        np.testing.assert_allclose(found, jax.vmap(transform(lambda point: availability(*point)))(points), rtol=1e-10)
    slopes = jax.grad(lambda model: jaxrel.solve(model).steady.availability)(UNIT).parameters
    assert slopes["components.a.failure"] == pytest.approx(float(jax.grad(availability)(2.0)))


def test_a_python_law_is_differentiated_through():
    def ours(every):
        law = lambda environment: 2 ** ((environment.celsius - 40) / every)  # noqa: E731
        return jaxrel.solve(UNIT.set({"components.a.stress": law})).steady.availability

    assert jax.grad(ours)(10.0) == pytest.approx(float(jax.grad(lambda e: availability(2.0, 40 + 100 / e))(10.0)))


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "name"), [(1, "mean.unavailability"), (1, "mttf"), (3, "steady.failure_frequency")])
def test_random_models_agree_with_finite_differences(seed, name):
    model = jaxrel.load(random_model(seed))
    found = jaxrel.sensitivity(model, name, method="exact")
    assert any(effect.derivative.value for effect in found.parameters.values())
    for place, (path, value) in enumerate(model.parameters.items()):
        step = np.where(np.arange(len(model.values)) == place, 1e-5 * (value or 1.0), 0.0)
        above, below = (jaxrel.solve(model.with_values(model.values + sign * step))[name] for sign in (1, -1))
        quotient = float(above - below) / (2 * step[place])
        noise = 1e-8 * found.value.value / (value or 1.0)
        assert found[path].derivative.value == pytest.approx(quotient, rel=1e-5, abs=abs(noise)), path


def assert_agree(found, precise):
    for path, exact in found.parameters.items():
        simulated = found.cross_check[path].derivative
        assert abs(simulated.value - exact.derivative.value) <= 4 * simulated.stderr + 2e-3 * abs(simulated.value), path
    for path in precise:
        assert found.cross_check[path].derivative.stderr < 0.2 * abs(found[path].derivative.value), path


@pytest.mark.slow
def test_simulated_derivatives_agree_for_dependent_parts():
    states = {
        "states": [{"up": 1}, {"worn": 1}, {"down": 0}],
        "transitions": [
            {"from": "up", "to": "worn", "rate": "3 /yr"},
            {"from": "up", "to": "down", "rate": "2 /yr"},
            {"from": "worn", "to": "up", "rate": "2 /yr"},
            {"from": "worn", "to": "down", "rate": "8 /yr"},
            {"from": "down", "to": "up", "rate": "30 d"},
        ],
        "stress": {"arrhenius": {"activation_energy": "0.5 eV", "reference": "40 C"}},
    }
    model = jaxrel.Model(
        mission="1 yr",
        environment={"temperature": "50 C"},
        components={"main": states, "spare": {"failure": "4 /yr", "repair": "20 d", "start_failure": 0.2}},
        crews={"site": {"size": 1, "serves": "all"}},
        system={"standby": {"of": ["main", "spare"], "dormant": 0.5}},
    )
    found = jaxrel.sensitivity(model, "mean.unavailability", method="both", stories=100_000)
    assert_agree(
        found, found.parameters.keys() - {"mission", "system.standby.dormant", "components.main.transitions.3.rate"}
    )
    paired = {path for path, effect in found.cross_check.items() if effect.estimator == "paired runs"}
    assert paired == {"mission", "system.standby.dormant"}


@pytest.mark.slow
def test_simulated_derivatives_of_a_minimally_repaired_part_meet_the_closed_form():
    # Over [0, 7) with renewals every 4 years, the failures number (4/3)^2 + (3/3)^2 on average.
    def cost(shape, scale, every, price):
        return (price * ((every / scale) ** shape + ((7 - every) / scale) ** shape) + 5) / 7

    fan = {"failure": {"weibull": {"shape": 2, "scale": "3 yr"}}, "repair": {"fixed": "0 h"}}
    model = jaxrel.Model(
        mission="7 yr",
        components={"fan": fan | {"repair_restores": 0, "repair_cost": 10}},
        maintenance={"m": {"of": "fan", "every": "4 yr", "cost": 5}},
        system="fan",
    )
    found = jaxrel.sensitivity(model, "mean.cost_rate", method="simulate", stories=200_000)
    life = "components.fan.failure.weibull"
    paths = (f"{life}.shape", f"{life}.scale", "maintenance.m.every", "components.fan.repair_cost")
    for path, slope in zip(paths, jax.grad(cost, (0, 1, 2, 3))(2.0, 3.0, 4.0, 10.0), strict=True):
        assert abs(found[path].derivative.value - slope) < 4 * found[path].derivative.stderr < abs(slope), path


@pytest.mark.slow
def test_the_price_of_an_outage_does_not_drown_a_small_one():
    pump = {"failure": "1 /yr", "repair": "100 h", "repair_cost": 10}
    model = jaxrel.Model(mission="1 yr", components={"pump": pump}, system="pump", costs={"downtime": "1e6 /h"})
    paths = ["components.pump.repair_cost", "costs.downtime"]
    both = jaxrel.sensitivity(model, "mean.cost_rate", wrt=paths, method="both", stories=4000)
    for path in paths:
        exact, found = both[path].derivative.value, both.cross_check[path].derivative
        assert abs(found.value - exact) < 4 * found.stderr < 0.3 * exact


@pytest.mark.slow
def test_a_derivative_that_no_story_shows_is_refused():
    model = UNIT.set({"components.a.failure": 1e-12, "components.b.probability": 1e-12})
    with pytest.raises(jaxrel.ModelError, match="in every story"):
        jaxrel.sensitivity(model, "mean.unavailability", method="simulate", stories=100)


def test_wrt_chooses_the_paths(command):
    line = "sensitivity pumps --measure steady.unavailability --wrt types.*.repair --wrt"
    assert set(command(f"{line} common_cause.intake.beta --json").json()["parameters"]) == {
        "types.pump.repair",
        "common_cause.intake.beta",
    }
    assert "Did you mean 'types.pump.repair'" in command(f"{line} types.*.repairs").err


def test_unknown_names_are_refused_with_the_nearest():
    with pytest.raises(jaxrel.ModelError, match=r"steady\.availability"):
        jaxrel.sensitivity(UNIT, "steady.availabilty")
    with pytest.raises(jaxrel.ModelError, match=r"components\.a\.failure"):
        jaxrel.sensitivity(UNIT, "steady.availability")["components.a.falure"]


def test_common_random_numbers_sharpen_a_comparison():
    models = {"base": UNIT, "faster": UNIT.set({"components.a.repair": 55})}
    exact = jaxrel.compare(models, measures="mean.unavailability").differences["faster"]["mean.unavailability"]
    found = jaxrel.compare(models, measures="mean.unavailability", method="simulate", stories=20_000)
    difference = found.differences["faster"]["mean.unavailability"]
    assert abs(difference.value - exact.value) < 4 * difference.stderr
    assert difference.stderr < 0.1 * math.hypot(*(own.mean.unavailability.stderr for own in found.results.values()))
