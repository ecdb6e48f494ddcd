"""Channels in parallel that one test finds failed are repaired together, and come back together."""

import jax
import numpy as np
import pytest
from quick import answer, check
from scipy import integrate, stats

import jaxrel

RATE, CHANNELS, NAME = 0.5, 3, "steady.unavailability"


def channels(repair, duration=0.0):
    """All times are in years, and the test is yearly."""
    part = {"count": CHANNELS, "failure": f"{RATE} /yr", "repair": repair, "hidden": True}
    test = {"of": "channels", "every": "1 yr", "duration": duration if isinstance(duration, dict) else f"{duration} yr"}
    system = {"parallel": ["channels"]}
    return jaxrel.Model(mission="3.4 yr", components={"channels": part}, maintenance={"test": test}, system=system)


def failed_by(time, start):
    return 1.0 if time < start else -np.expm1(-RATE * (time - start))


def after_a_test(found, repair, duration, until=1.0):
    """The time for which all are down, if each is `found` failed with that probability."""

    def all_down(time):
        return ((1 - found) * failed_by(time, duration) + found * failed_by(time, repair)) ** CHANNELS

    return integrate.quad(all_down, 0, until, points=[t for t in (repair, duration) if t < until], epsrel=1e-11)[0]


def long_run(repair, duration):
    kept, repaired = failed_by(1, duration), failed_by(1, repair)
    return after_a_test(kept / (1 + kept - repaired), repair, duration)


@pytest.mark.slow
def test_the_long_run_with_a_fixed_repair_time():
    for repair, duration in (0.001, 0.0), (0.06, 0.0), (0.3, 0.01), (0.004, 0.01), (0.01, 0.01), (3e-6, 3e-6):
        model = channels({"fixed": f"{repair} yr"}, duration)
        check(answer(model, [NAME]).results[NAME], long_run(repair, duration), 5e-4)


@pytest.mark.slow
def test_the_mission_and_the_derivative_with_a_fixed_repair_time():
    model, found = channels({"fixed": "0.06 yr"}, 0.01), failed_by(1, 0)
    total = after_a_test(0, 0, 0)
    for length in (1, 1, 0.4):
        total += after_a_test(found, 0.06, 0.01, length)
        found = (1 - found) * failed_by(1, 0.01) + found * failed_by(1, 0.06)
    check(answer(model, ["mean.unavailability"]).results["mean.unavailability"], total / 3.4, 5e-4)
    derivative = jax.grad(lambda years: jaxrel.solve(model.set({"components.channels.repair.fixed": years}))[NAME])
    assert derivative(0.06) == pytest.approx((long_run(0.0601, 0.01) - long_run(0.0599, 0.01)) / 2e-4, rel=2e-3)


def lognormal(median, sigma):
    return {"lognormal": {"median": f"{median} yr", "sigma": sigma}}


def on_a_grid(repair, duration):
    """The long run, for a lognormal repair and duration, each as its median and sigma."""
    edges = np.linspace(0, 1, 2_000_001)
    times, working = (edges[1:] + edges[:-1]) / 2, []
    for median, sigma in (repair, duration):
        # Of those that are back by each time, these have not failed again.
        ending = np.diff(stats.lognorm(sigma, scale=median).cdf(edges)) * np.exp(RATE * times)
        working.append(np.exp(-RATE * times) * (ending.cumsum() - ending / 2))
    repaired, visited = working
    found = (1 - visited[-1]) / (1 - visited[-1] + repaired[-1])
    return ((1 - found * repaired - (1 - found) * visited) ** CHANNELS).mean()


@pytest.mark.slow
def test_the_estimate_covers_repairs_and_outages_that_nearly_end_together():
    repairs = (0.002, 0.1), (0.02, 0.02), (0.004, 0.3), (0.1, 0.05)
    for repair, duration in zip(repairs, ((0.02, 0.003), (0.001, 0.3), (0.004, 0.04), (0.07, 0.02)), strict=True):
        model = channels(lognormal(*repair), lognormal(*duration))
        check(answer(model, [NAME]).results[NAME], on_a_grid(repair, duration), 3e-3)
