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
