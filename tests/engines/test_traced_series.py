"""Series whose values JAX traces, against closed forms and differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel

PROFILE = "environment.temperature.values"
CELSIUS = jnp.array([20.0, 50.0, 40.0, 30.0])
DOUBLING = {"doubling": {"every": "10 K", "reference": "40 C"}}
UNIT = {"failure": "1 /yr", "repair": "9 /yr", "capacity": "10 MW"}  # It is up 90 % of the time.


def heated(celsius, stress=DOUBLING, failure="0.2 /yr", **part):
    """The mission holds the profile once, and then its first half again."""
    return jaxrel.Model(
        mission="3 yr",
        environment={"temperature": {"values": celsius, "unit": "C", "step": "0.5 yr"}},
        components={"a": {"failure": failure, "stress": stress, **part}},
        system="a",
    )


def years_of_age(celsius):
    return 2 ** ((celsius - 40) / 10) @ np.array([1, 1, 0.5, 0.5])


def python_doubling(environment):
    return 2 ** ((environment.celsius - 40) / 10)


def supplied(demand=None, first=None, second=None, **series):
    outputs = ({} if values is None else {"output": {"values": values, "step": "6 h"}} for values in (first, second))
    return jaxrel.load(
        {
            "mission": "1 yr",
            "start": "steady",
            "components": {name: UNIT | output for name, output in zip("ab", outputs, strict=True)},
            "system": {"sum": ["a", "b"]},
            "demand": "any" if demand is None else {"values": demand, "unit": "MW", "step": "12 h", **series},
        }
    )


def unserved_megawatts(demand):
    return sum(share * jnp.maximum(demand - level, 0).mean() for level, share in ((0, 0.01), (10, 0.18), (20, 0.81)))


def test_only_a_traced_series_is_a_leaf():
    assert len(jax.tree.leaves(heated(CELSIUS))) == 1
    assert [leaf.shape for leaf in jax.tree.leaves(jax.eval_shape(heated, CELSIUS))][1:] == [(4,)]


def test_a_model_that_leaves_a_transformation_keeps_its_series():
    model, plain = jax.jit(heated)(CELSIUS), heated(CELSIUS)
    assert (model.to_dict(), model.digest) == (plain.to_dict(), plain.digest)
    np.testing.assert_array_equal(model.inputs().series, plain.inputs().series)
    with pytest.raises(jaxrel.ModelError, match="out of range"):
        jaxrel.run(jax.jit(heated)(CELSIUS - 300))
    with pytest.raises(jaxrel.ModelError, match=r"only jaxrel\.solve"):
        jax.eval_shape(lambda celsius: jaxrel.run(heated(celsius)), CELSIUS)


@pytest.mark.parametrize("shape", [(), (0,), (2, 2)])
def test_traced_values_must_be_a_vector(shape):
    with pytest.raises(jaxrel.ModelError, match="expected a list"):
        jax.eval_shape(heated, jnp.ones(shape))


def test_values_take_the_place_of_a_file_in_its_unit_and_step(tmp_path):
    (tmp_path / "air.csv").write_text("time,temperature [F]\n2020-01-01 00:00,50\n2020-01-01 03:00,68\n")
    series = {"file": str(tmp_path / "air.csv"), "column": "temperature"}
    model = jaxrel.load(heated(CELSIUS).to_dict() | {"environment": {"temperature": series}})

    def kelvin(values):
        changed = model.set({PROFILE: values})
        assert changed.system.weather_step == 3
        return changed.inputs().series[0]

    for function in (kelvin, jax.jit(kelvin)):
        np.testing.assert_allclose(function(jnp.array([32.0, 212.0, 50.0])), [273.15, 373.15, 283.15])


@pytest.mark.slow
@pytest.mark.parametrize("stress", [DOUBLING, python_doubling], ids=["named law", "Python law"])
def test_the_exact_gradient_reaches_a_mission_profile(stress):
    def reliability(celsius):
        return jaxrel.solve(heated(celsius, stress)).final.reliability

    truth = jax.value_and_grad(lambda celsius: jnp.exp(-0.2 * years_of_age(celsius)))
    profiles = jnp.stack([CELSIUS, CELSIUS + 5, CELSIUS - 300])
    solved = jax.jit(jax.vmap(jax.value_and_grad(reliability)))(profiles)
    for found, expected in zip(solved, jax.vmap(truth)(profiles), strict=True):
        np.testing.assert_allclose(found[:2], expected[:2], rtol=1e-8)
        assert np.isnan(found[2]).all()


@pytest.mark.slow
def test_a_series_is_set_with_parameters_on_a_traced_model():
    model, rate = heated(np.zeros(2), repair="30 d"), "components.a.failure"

    def unavailability(model, celsius, failures):
        return jaxrel.solve(model.set({PROFILE: celsius, rate: failures})).mean.unavailability

    by_step, by_rate = jax.jit(jax.jacfwd(unavailability, (1, 2)))(model, CELSIUS, 0.3)
    for slope, change in zip([*by_step, by_rate], 1e-4 * np.eye(5), strict=True):
        above, below = (unavailability(model, CELSIUS + each[:4], 0.3 + each[4]) for each in (change, -change))
        assert slope == pytest.approx(float(above - below) / 2e-4, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("peak", [None, 22], ids=["as given", "scaled to a peak"])
def test_the_exact_gradient_reaches_a_demand(peak):
    def eens(demand):
        return jaxrel.solve(supplied(demand, **({"peak": f"{peak} MW"} if peak else {}))).steady.eens

    def truth(demand):
        return 8760 * unserved_megawatts(demand * (peak / demand.max() if peak else 1))

    demand, function = jnp.array([5.0, 15.0, 25.0, -2.0]), jax.jit(jax.value_and_grad(eens))
    for found, expected in zip(function(demand), jax.value_and_grad(truth)(demand), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9)
    assert np.isnan(function(-jnp.abs(demand) if peak else demand.at[0].set(jnp.inf))[0])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["steady.production", "mean.production"])
def test_two_traced_outputs_stay_apart_though_their_values_are_equal(name):
    def production(first, second):
        return jaxrel.solve(supplied(None, first, second).set({"start": "new", "mission": "10 d"}))[name]

    shares, function = jnp.array([0.0, 0.4, 1.0, 0.7]), jax.jit(jax.value_and_grad(production, (0, 1)))
    # The share of the time that a unit is up, in each of the four steps of a day.
    decay = -np.diff(np.exp(-10 * np.arange(41) * 6 / 8760)) / (10 * 6 / 8760)
    up = 0.9 + 0.1 * decay.reshape(10, 4).mean(0) * name.startswith("mean")
    value, slopes = function(shares, shares)
    assert value == pytest.approx(float(up @ shares) / 4)
    np.testing.assert_allclose(slopes, [up / 8, up / 8], rtol=1e-7)
    assert np.isnan(function(shares, shares + 0.1)[0])


def simulated_reliability(celsius, seed, stress=DOUBLING):
    model = heated(celsius, stress, {"weibull": {"shape": 2, "scale": "4 yr"}})
    return jaxrel.solve(model, method="simulate", stories=100_000, seed=seed).final.reliability


@pytest.mark.slow
@pytest.mark.parametrize(("stress", "power"), [(DOUBLING, 1), ([DOUBLING, python_doubling], 2)], ids=["named", "both"])
def test_the_simulated_gradient_reaches_a_mission_profile(stress, power):
    celsius = 40 + (CELSIUS - 40) / power
    truth = jax.value_and_grad(lambda celsius: jnp.exp(-((years_of_age(40 + power * (celsius - 40)) / 4) ** 2)))
    simulated = jax.value_and_grad(lambda celsius, seed: simulated_reliability(celsius, seed, stress))
    for samples, expected in zip(jax.vmap(simulated, (None, 0))(celsius, jnp.arange(16)), truth(celsius), strict=True):
        stderr = samples.std(0, ddof=1) / 4
        assert np.all(np.abs(samples.mean(0) - expected) < 4.5 * stderr) and np.all(stderr < 0.1 * np.abs(expected))


@pytest.mark.slow
def test_a_step_in_which_a_named_law_is_0_has_no_simulated_derivative():
    table = {"table": [["20 C", 0], ["60 C", 2]]}
    slopes = jax.grad(simulated_reliability)(CELSIUS, 0, table)
    assert np.isnan(slopes[0]) and (slopes[1:] < 0).all()


def simulated_eens(model):
    solution = jaxrel.solve(model, method="simulate", stories=2000)
    return solution.mean.eens, solution.stderr.mean.eens


@pytest.mark.slow
def test_a_traced_demand_is_simulated():
    demands = jnp.array([[5.0, 15.0], [25.0, 12.0], [jnp.nan, 12.0]])
    values, stderr = jax.jit(jax.vmap(lambda demand: simulated_eens(supplied(demand))))(demands)
    expected = 8760 * jax.vmap(unserved_megawatts)(demands)
    assert np.all(np.abs(values - expected)[:2] < 4 * stderr[:2]) and np.isnan(values[2])


@pytest.mark.parametrize(("key", "argument"), [("demand", 0), ("output", 1)])
def test_a_simulated_derivative_by_the_supply_is_refused(key, argument):
    slope = jax.grad(lambda demand, output: simulated_eens(supplied(demand, output))[0], argument)
    with pytest.raises(jaxrel.ModelError, match=f"a series that the '{key}' follows"):
        jax.eval_shape(slope, jnp.ones(2), jnp.ones(4))


def turbine(wind):
    output = {"of": "wind", "curve": [["3 m/s", "0 MW"], ["11 m/s", "10 MW"], ["25 m/s", "10 MW"]]}
    return jaxrel.Model(
        mission="1 yr",
        demand="potential",
        environment={"wind": {"values": wind, "unit": "m/s", "step": "6 h"}},
        components={"a": UNIT | {"output": output}},
        system="a",
    )


def test_the_gradient_passes_through_a_power_curve_or_is_refused():
    wind = jnp.array([2.0, 6.0, 10.0, 20.0])
    slopes = jax.grad(lambda wind: jaxrel.solve(turbine(wind)).steady.eens)(wind)
    np.testing.assert_allclose(slopes, 0.1 * 8760 / 4 * np.array([0, 10 / 8, 10 / 8, 0]), atol=1e-9)
    with pytest.raises(jaxrel.ModelError, match="a series that the 'output' follows"):
        jax.eval_shape(jax.grad(lambda wind: simulated_eens(turbine(wind))[0]), wind)
