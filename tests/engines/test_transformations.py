"""What JAX's transformations may ask of `solve`: a first use, second derivatives, and numbers that are out of range."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import quick

import jaxrel
from jaxrel.exact import second_derivatives
from jaxrel.numerics import gamma

FIRST_USE = """
def unavailability(rate):
    import jaxrel
    model = jaxrel.Model(components={"a": {"failure": (rate, "/h"), "repair": "10 h"}}, system="a")
    return jaxrel.solve(model).steady.unavailability
"""


def python(program):
    return subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)


def test_a_first_use_may_lie_inside_jit():
    # Libraries look JAX up before they import it.
    start = "import jaxrel, importlib.util; importlib.util.find_spec('jax'); import jax"
    done = python(f"{start}\n{FIRST_USE}\nprint(float(jax.jit(unavailability)(0.001)), float(unavailability(0.001)))")
    assert list(map(float, done.stdout.split())) == pytest.approx([1 / 101] * 2, rel=1e-14), done.stderr
    assert "float32" not in done.stderr


def test_a_first_import_inside_a_transformation_is_warned_of():
    done = python("import jax; jax.eval_shape(lambda: __import__('jaxrel') and None)")
    assert "first imported inside a JAX transformation" in done.stderr


def test_second_derivatives_of_the_incomplete_gamma_functions():
    points = np.array([(0.05, 0.3), (1 / 3, 0.216), (3.0, 1e-8), (2.0, 60.0), (400.0, 370.0)])
    for function, ends in ((gamma.lower, lambda x: (0, x)), (gamma.upper, lambda x: (x, mpmath.inf))):
        hessians = quick.jit(jax.vmap(jax.hessian(lambda point, function=function: function(*point))))(points)

        def truth(shape, x, ends=ends):
            return mpmath.gammainc(shape, *ends(x), regularized=True)

        with mpmath.workdps(60):
            for point, hessian in zip(points, hessians, strict=True):
                expected = [float(mpmath.diff(truth, point.tolist(), n)) for n in ((2, 0), (1, 1), (1, 1), (0, 2))]
                np.testing.assert_allclose(hessian.ravel(), expected, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["weibull", "gamma"])
def test_the_hessian_of_age_replacement(family):
    part = {"failure": {family: {"shape": 3, "scale": "2 yr"}}, "repair": {"fixed": "0 h"}, "repair_cost": 5000}
    task = {"of": "b", "every": "1 yr", "clock": "age", "cost": 1000}
    model = jaxrel.Model(components={"b": part}, maintenance={"c": task}, system="b")

    def cost(point):
        changes = {"maintenance.c.every": point[0], f"components.b.failure.{family}.shape": point[1]}
        return jaxrel.solve(model.set(changes)).steady.cost_rate

    def truth(every, shape):
        def survival(t):
            if family == "weibull":
                return mpmath.exp(-((t / 2) ** shape))
            return mpmath.gammainc(shape, t / 2, regularized=True)

        return (5000 - 4000 * survival(every)) / mpmath.quad(survival, [0, every])

    expected = [float(mpmath.diff(truth, (1.2, 3), orders)) for orders in ((2, 0), (1, 1), (1, 1), (0, 2))]
    np.testing.assert_allclose(quick.jit(jax.hessian(cost))(jnp.array([1.2, 3.0])).ravel(), expected, rtol=1e-7)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_only_the_rows_and_columns_of_dates_are_nan_in_every_mode(outer, inner):
    is_date, point = np.array([True, False, True, False]), jnp.array([1.0, 2.0, 3.0, 4.0])

    def marked(numbers):
        return second_derivatives._marked(numbers, is_date).prod()

    np.testing.assert_array_equal(quick.jit(inner(marked))(point), 24 / point)
    expected = np.where(is_date | is_date[:, None], np.nan, 24 / np.outer(point, point) * (1 - np.eye(4)))
    np.testing.assert_allclose(quick.jit(outer(inner(marked)))(point), expected)


@pytest.mark.slow
def test_the_hessian_of_a_renewed_part_is_right_or_nan():
    part = {"failure": {"gamma": {"shape": 2, "scale": "60 h"}}, "repair": "10 h"}
    model = jaxrel.Model(mission="110 h", components={"a": part}, system="a")
    paths, point = ["mission", "components.a.failure.gamma.scale", "components.a.repair"], jnp.array([110.0, 60, 10])

    def solved(point):
        return jaxrel.solve(model.set(dict(zip(paths, point, strict=True)))).final.unavailability

    def truth(point):
        """The life is two exponential stages."""
        rates = (np.roll(np.eye(3), 1, 1) - np.eye(3)) / point[np.array([1, 1, 2]), None]
        return jax.scipy.linalg.expm(rates * point[0])[0, 2]

    def derivatives(function):
        return quick.jit(jax.jacfwd(lambda point: (jax.grad(function)(point),) * 2, has_aux=True))(point)

    (hessian, gradient), (true_hessian, true_gradient) = derivatives(solved), derivatives(truth)
    np.testing.assert_allclose(gradient, true_gradient, rtol=5e-3)
    np.testing.assert_allclose(hessian, true_hessian.at[0].set(np.nan).at[:, 0].set(np.nan), rtol=5e-3)


WEARING = {"failure": {"weibull": {"shape": 2, "scale": "90 h"}}, "repair": {"fixed": "9 h"}, "age": "5 h"}
CONSTANT = {"failure": "90 h", "repair": "9 h"}
VISIT = {"of": "a", "every": "40 h", "duration": "2 h"}
DATES = {"mission", "every", "duration"}
WEATHER = {"environment": {"temperature": {"values": [20, 40], "unit": "C", "step": "5 h"}}}
STRESS = {"stress": {"doubling": {"every": "10 K", "reference": "30 C"}}}


@pytest.mark.parametrize(
    ("part", "keys", "name", "expected"),
    [
        (WEARING, {"maintenance": {"m": VISIT | {"offset": "7 h"}}}, "final.up", DATES | {"offset"}),
        (WEARING, {"maintenance": {"m": VISIT | {"clock": "age"}}}, "final.up", DATES | {"age"}),
        (WEARING | {"hidden": True}, {"maintenance": {"m": VISIT}}, "final.up", DATES | {"fixed"}),
        (WEARING, {}, "final.reliability_index", {"mission"}),
        (CONSTANT | STRESS, WEATHER, "final.up", {"mission"}),
        (WEARING, {}, "mean.up", set()),
        (WEARING, {}, "final.reliability", set()),
        (CONSTANT, {}, "final.up", set()),
    ],
)
def test_which_numbers_have_no_second_derivative(part, keys, name, expected):
    model = jaxrel.Model(mission="100 h", components={"a": part}, system="a", **keys)

    def squares(values):
        inputs = model.with_values(values).inputs()
        return (second_derivatives.without_rough(model.system, name, inputs).numbers ** 2).sum()

    diagonal = np.diag(quick.jit(jax.hessian(squares))(model.values))
    assert {path.split(".")[-1] for path in np.array(list(model.parameters))[np.isnan(diagonal)]} == expected


PLANT = jaxrel.Model(
    environment={"temperature": "30 C"},
    components={
        "a": {"failure": "1 /yr", "repair": "10 d"},
        "b": {"failure": "1 yr", "repair": "10 d"},
        "c": {
            "failure": {"weibull": {"shape": 2, "scale": "1 yr"}},
            "repair": {"triangular": {"low": "1 d", "mode": "2 d", "high": "4 d"}},
            "stress": {"table": [["20 C", 1], ["40 C", 2]]},
        },
        "d": {"probability": 0.1},
    },
    common_cause={"both": {"of": ["a", "b"], "alpha": [0.9, 0.1]}},
    system={"parallel": ["a", "b", "c", "d"]},
)
CHANGES = [
    ({"components.a.failure": 2, "components.b.failure": 0.5}, None),
    ({"components.d.probability": 1, "components.c.repair.triangular.mode": 4}, None),
    ({"components.a.failure": -1, "components.b.failure": -1}, "out of range"),
    ({"components.a.repair": np.inf}, "components.a.repair"),
    ({"components.c.failure.weibull.shape": -2}, "out of range"),
    ({"components.d.probability": 1.1}, "out of range"),
    ({"environment.temperature": -273.15}, "out of range"),
    ({"components.c.repair.triangular.mode": 5}, "must lie between"),
    ({"components.c.stress.table.2.1": 10}, "must rise"),
    ({"components.a.failure": 2}, "share one failure rate"),
    ({"common_cause.both.alpha.1": 0.5}, "add up to 1"),
]


def changed(changes):
    """As an optimiser changes a model: leaf by leaf, with no check."""
    values = np.array(list((PLANT.parameters | changes).values()), float)
    return jax.tree.map(lambda _: values, PLANT)


def test_traced_numbers_give_nan_just_where_known_ones_are_refused():
    measure = quick.jit(jax.value_and_grad(lambda model: jaxrel.solve(model).steady.unavailability))
    for changes, cause in CHANGES:
        value, gradient = measure(changed(changes))
        assert np.isnan(value) == np.isnan(gradient.parameters["components.a.repair"]) == bool(cause), changes


@pytest.mark.parametrize(("changes", "cause"), [row for row in CHANGES if row[1]])
def test_known_numbers_that_were_changed_as_leaves_are_checked(changes, cause):
    with pytest.raises(jaxrel.ModelError, match=cause):
        jaxrel.solve(changed(changes))["steady.unavailability"]
    with pytest.raises(jaxrel.ModelError, match=cause):
        jaxrel.run(changed(changes))


def test_a_traced_law_below_zero_gives_nan():
    def unavailability(factor):
        part = {"failure": "1 /yr", "repair": "9 /yr", "stress": [lambda _: factor, lambda _: factor]}
        return jaxrel.solve(jaxrel.Model(components={"a": part}, system="a")).steady.unavailability

    np.testing.assert_allclose(quick.jit(jax.vmap(unavailability))(jnp.array([1.0, -1.0])), [0.1, np.nan])
