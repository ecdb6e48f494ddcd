import functools

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxrel.runtime  # noqa: F401
from jaxrel.model.distributions import build

CASES = [
    ("exponential", {"rate": 0.02}, stats.expon(scale=50)),
    ("weibull", {"shape": 3.5, "scale": 80.0}, stats.weibull_min(3.5, scale=80)),
    ("weibull", {"shape": 0.6, "scale": 80.0}, stats.weibull_min(0.6, scale=80)),
    ("lognormal", {"median": 20.0, "sigma": 0.8}, stats.lognorm(0.8, scale=20)),
    ("gamma", {"shape": 2.5, "scale": 7.0}, stats.gamma(2.5, scale=7)),
    ("gamma", {"shape": 0.3, "scale": 7.0}, stats.gamma(0.3, scale=7)),
    ("gamma", {"shape": 150.0, "scale": 7.0}, stats.gamma(150, scale=7)),
    ("gompertz", {"shape": 0.01, "rate": 0.06}, stats.gompertz(0.01, scale=1 / 0.06)),
    ("normal", {"mean": 10.0, "sd": 8.0}, stats.truncnorm(-10 / 8, np.inf, 10, 8)),
    ("normal", {"mean": 100.0, "sd": 5.0}, stats.truncnorm(-20, np.inf, 100, 5)),
    ("uniform", {"low": 2.0, "high": 10.0}, stats.uniform(2, 8)),
    ("triangular", {"low": 2.0, "mode": 4.0, "high": 10.0}, stats.triang(0.25, 2, 8)),
    ("triangular", {"low": 0.0, "mode": 0.0, "high": 10.0}, stats.triang(0, 0, 10)),
    ("triangular", {"low": 2.0, "mode": 10.0, "high": 10.0}, stats.triang(1, 2, 8)),
]
SHARES = np.array([1e-6, 0.01, 0.3, 0.5, 0.9, 0.9999])
METHODS = ("cdf", "survival", "density", "cumulative_hazard", "restricted_mean")
quickly_compiled = functools.partial(jax.jit, static_argnums=0, compiler_options={"xla_backend_optimization_level": 0})
each_case = pytest.mark.parametrize(("name", "keys", "peer"), CASES, ids=[case[0] for case in CASES])


@quickly_compiled
def evaluate(name, keys, t, hazard):
    law = build(name, **keys)
    return {method: getattr(law, method)(t) for method in METHODS} | {"mean": law.mean(), "time": law.time_at(hazard)}


@each_case
def test_agrees_with_scipy(name, keys, peer):
    t = peer.ppf(SHARES)
    found = evaluate(name, keys, t, -np.log1p(-SHARES))
    areas = [integrate.quad(peer.sf, 0, end, points=t[t < end], epsabs=0, epsrel=1e-10, limit=200)[0] for end in t]
    expected = {"cdf": SHARES, "survival": 1 - SHARES, "density": peer.pdf(t), "time": t, "mean": peer.mean()}
    for key, values in (expected | {"cumulative_hazard": -np.log1p(-SHARES), "restricted_mean": areas}).items():
        np.testing.assert_allclose(found[key], values, rtol=2e-8, err_msg=key)


@pytest.mark.parametrize(("name", "keys", "peer"), CASES[:10], ids=[case[0] for case in CASES[:10]])
def test_far_tails_and_their_inverse(name, keys, peer):
    hazard = np.array([1e-7 if name == "normal" else 1e-30, 1e-5, 40.0, 590.0, 610.0, 5000.0])
    t = np.asarray(evaluate(name, keys, hazard, hazard)["time"])
    np.testing.assert_allclose(evaluate(name, keys, t, hazard)["cumulative_hazard"], hazard, rtol=1e-7)
    known = slice(5) if name in ("gamma", "gompertz") else slice(6)  # Beyond, SciPy underflows.
    theirs = np.where(hazard < 1, -np.log1p(-peer.cdf(np.where(hazard < 1, t, 0))), -peer.logsf(t))
    np.testing.assert_allclose(theirs[known], hazard[known], rtol=1e-7)


@quickly_compiled
def slopes(name, keys, t):
    def total(keys):
        law = build(name, **keys)
        return (law.survival(t) + 3 * law.cdf(t) + law.restricted_mean(t)).sum() + law.mean()

    return jax.value_and_grad(total)(keys)


# The gamma's derivatives take ten seconds to compile, and the tests of `fit` cover them.
@pytest.mark.parametrize(("name", "keys", "peer"), [case for case in CASES if case[0] != "gamma"])
def test_derivatives_are_right_also_at_time_zero(name, keys, peer):
    t = np.array([0.0, peer.ppf(0.2), peer.ppf(0.95)])
    for key, slope in slopes(name, keys, t)[1].items():
        assert np.isfinite(slope), key
        if keys.get("mode", -1) not in (keys.get("low"), keys.get("high")):
            up, down = (slopes(name, keys | {key: keys[key] * (1 + h)}, t)[0] for h in (1e-6, -1e-6))
            assert float(slope) == pytest.approx(float(up - down) / (2e-6 * keys[key]), rel=1e-5), key


def test_other_ways_to_give_parameters():
    assert build("exponential", mean=8.0).rate == 0.125
    assert build("lognormal", mean=30.0, sigma=0.7).mean() == pytest.approx(30)


def test_a_fixed_time():
    found = evaluate("fixed", {"time": 5.0}, np.array([0.0, 5.0, 7.0]), np.array([0.1, 9.0]))
    assert [found[key].tolist() for key in ("cdf", "restricted_mean", "time")] == [[0, 1, 1], [0, 5, 5], [5, 5]]


def test_remaining_life_is_conditional_on_age():
    peer = stats.weibull_min(3, scale=10)
    left = build("weibull", shape=3.0, scale=10.0).remaining(12.0, 0.7)
    assert peer.sf(12 + left) / peer.sf(12) == pytest.approx(np.exp(-0.7))
