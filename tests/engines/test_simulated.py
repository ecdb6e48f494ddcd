"""The simulation as a JAX function, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxrel

EVERY, PRICE = "maintenance.overhaul.every", "components.fan.repair_cost"
FAN = {"failure": {"weibull": {"shape": 2, "scale": "3 yr"}}, "repair": {"fixed": "0 h"}, "repair_restores": 0}
MODEL = jaxrel.Model(
    components={"fan": FAN | {"repair_cost": 10}},
    maintenance={"overhaul": {"of": "fan", "every": "4 yr", "cost": 5}},
    system="fan",
)


def truth(point):
    every, price = point
    return (price * (every / 3) ** 2 + 5) / every


def cost(point, seed=0):
    plan = MODEL.set({EVERY: point[0], PRICE: point[1]})
    return jaxrel.solve(plan, method="simulate", stories=4096, seed=seed).steady.cost_rate


@pytest.mark.slow
def test_it_gives_what_a_run_gives():
    solution = jaxrel.solve(MODEL, method="simulate", stories=3000, seed=5)
    estimate = jaxrel.simulate(MODEL, measures="steady.cost_rate", stories=3000, seed=5).steady.cost_rate
    assert (solution.steady.cost_rate, solution.stderr.steady.cost_rate) == pytest.approx(
        (estimate.value, estimate.stderr)
    )
    assert abs(estimate.value - truth((4, 10))) < 4 * estimate.stderr


@pytest.mark.slow
def test_its_gradient_is_that_of_the_expectation_under_jit_and_vmap():
    point, seeds = jnp.array([4.0, 10.0]), jnp.arange(16)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(cost), (None, 0)))(point, seeds)
    for samples, expected in ((values, truth(point)), (slopes, jax.grad(truth)(point))):
        stderr = samples.std(0, ddof=1) / 4
        assert np.all(np.abs(samples.mean(0) - expected) < 4.5 * stderr) and np.all(stderr < 0.02 * expected)


@pytest.mark.slow
def test_optax_finds_the_best_interval_in_either_mode():
    np.testing.assert_allclose(jax.jacfwd(cost)(jnp.array([4.0, 10.0])), jax.grad(cost)(jnp.array([4.0, 10.0])))
    optimiser, every = optax.adam(optax.exponential_decay(0.4, 30, 0.05), b1=0.5), jnp.array(4.0)
    state = optimiser.init(every)
    for seed in range(30):
        update, state = optimiser.update(jax.grad(cost)(jnp.array([every, 10.0]), seed)[0], state)
        every += update
    assert every == pytest.approx(4.5**0.5, rel=0.05)


@pytest.mark.slow
def test_a_law_of_the_users_own_is_differentiated_through():
    def unavailability(every, method):
        def law(environment):
            return 2 ** ((environment.celsius - 40) / every)

        part = {"failure": "2 /yr", "repair": "20 /yr", "stress": law}
        model = jaxrel.Model(environment={"temperature": "50 C"}, components={"a": part}, system="a")
        return jaxrel.solve(model, method=method).steady.unavailability

    slope = jax.jit(jax.grad(unavailability), static_argnums=1)
    assert slope(10.0, "simulate") == pytest.approx(-20 / 24**2 * 4 * np.log(2) / 10, rel=0.03)
    assert slope(10.0, "auto") == pytest.approx(-20 / 24**2 * 4 * np.log(2) / 10, rel=1e-9)


def test_a_second_derivative_is_refused():
    with pytest.raises(jaxrel.ModelError, match="no second derivative"):
        jax.eval_shape(jax.hessian(cost), jnp.array([4.0, 10.0]))


def test_the_gradient_exports_for_cuda():
    exported = jax.export.export(jax.jit(jax.grad(cost)), platforms=["cuda"])(jnp.array([4.0, 10.0]), 0)
    assert "callback" not in exported.mlir_module()


@pytest.mark.parametrize(
    ("options", "words"),
    [({"method": "both"}, "no method"), ({"stories": 1}, "from 2"), ({"method": "simulate"}, "no 'mission'")],
)
def test_a_bad_request_is_refused(options, words):
    with pytest.raises(jaxrel.ModelError, match=words):
        jaxrel.solve(MODEL, **options)["mean.cost_rate"]


LOAD = np.maximum(np.sin(np.arange(24) / 24 * 2 * np.pi), 0)


def reliability(stress, seed=0, mission="5 yr", step="1 h", load=LOAD):
    part = {"failure": {"weibull": {"shape": 2, "scale": "10 yr"}}, "stress": stress}
    environment = {"load": {"values": load.tolist(), "step": step}}
    model = jaxrel.Model(mission=mission, environment=environment, components={"a": part}, system="a")
    return jaxrel.solve(model, method="simulate", stories=100_000, seed=seed).final.reliability


def heated(resistance):
    junction = 40 + resistance * 300 * (0.5 + 0.4 * LOAD) ** 2
    return lambda _: 2 ** ((junction - 60) / 10)


def loaded(numbers):
    """At the first number's 0, its factor is 0 half of the time."""
    return lambda environment: numbers[0] + numbers[1] * environment["load"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "point", "step", "steps", "noise"),
    [(heated, 0.2, "1 h", 24, 0.01), (loaded, np.array([0.0, 2.0]), "0.3125 yr", 16, 0.15)],
    ids=["an array", "a mission that ends within the series"],
)
def test_a_law_may_close_over_traced_numbers(law, point, step, steps, noise):
    def expected(point):
        return jnp.exp(-((law(point)({"load": LOAD})[:steps].mean() * 5 / 10) ** 2))

    slope = jax.grad(lambda point, seed: reliability(law(point), seed, step=step))
    slopes, truth = jax.vmap(slope, (None, 0))(point, jnp.arange(16)), jax.grad(expected)(point)
    stderr = slopes.std(0, ddof=1) / 4
    assert np.all(np.abs(slopes.mean(0) - truth) < 4.5 * stderr) and np.all(stderr < noise * np.abs(truth))


def test_only_what_is_differentiated_counts_towards_the_limit():
    load = np.linspace(0.5, 1, 2000)

    def of_array(factor, load):
        factors = factor * load
        return reliability(lambda _: factors, load=np.ones(2000))

    with pytest.raises(jaxrel.ModelError, match="inside the law"):
        jax.eval_shape(jax.grad(of_array), 2.0, load)
    advised = jax.grad(lambda factor, load: reliability(lambda _: factor * load, load=np.ones(2000)))
    assert jax.eval_shape(advised, 2.0, load).shape == ()


@pytest.mark.slow
def test_too_few_failures_give_no_standard_error_and_a_negative_rate_gives_nothing():
    model = jaxrel.Model(
        mission="1 yr",
        components={"p": {"count": 3, "failure": "0.5 /yr", "repair": "1 d"}},
        system={"parallel": ["p"]},
        costs={"downtime": "1000 /h"},
    )

    def figures(rate):
        solved = jaxrel.solve(model.set({"components.p.failure": rate}), method="simulate", stories=4000)
        names = "mean.unavailability", "mean.availability", "mean.outage_duration", "mean.cost_rate", "mean.derated"
        return solved.mean.unavailability, jnp.array([solved.stderr[name] for name in names])

    values, errors = jax.vmap(figures)(jnp.array([0.5, 4.0, 40.0, -1.0]))
    assert values[0] == 0 < values[1] and np.isnan(values[3])
    assert np.isnan(errors[:2, :4]).all() and not errors[:3, 4].any() and np.isnan(errors[3]).all()
    assert abs(values[2] - jaxrel.solve(model.set({"components.p.failure": 40})).mean.unavailability) < 4 * errors[2, 0]
