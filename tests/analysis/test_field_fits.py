"""Fits to inspections and work orders, against SciPy, closed forms and likelihoods that are written out here."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxrel
from jaxrel import ModelError
from jaxrel.analysis.fit import observed
from jaxrel.analysis.fit.gamma import Gamma
from jaxrel.report.views import fit as view

HALF_CHI2 = stats.chi2.ppf(0.95, 1) / 2


def inspected(seed, size=100):
    """Weibull lives of shape 2.5 and scale 4, each part on a round of its own. One in five is seen as it fails."""
    draw = np.random.default_rng(seed)
    life, every = 4 * draw.weibull(2.5, size), draw.uniform(0.5, 2.5, size)
    working, end = life // every * every, 6 // every * every
    is_exact, survives = np.arange(size) % 5 == 0, life > end
    found = np.where(survives, np.inf, np.where(is_exact, life, working + every))
    return found, np.where(survives, end, np.where(is_exact, life, working))


def work_orders(seed, restores, assets=10, end=3.0):
    """Of shape 2.5 and scale 1."""
    draw, rows = np.random.default_rng(seed), []
    for asset in range(assets):
        now = age = 0.0
        while (now := now - age + (age := (age**2.5 + draw.exponential()) ** 0.4)) < end:
            rows.append((now, 1, asset))
            age *= 1 - restores
        rows.append((end, 0, asset))
    times, events, names = np.array(rows).T
    return times, {"event": events, "asset": names, "unit": "yr"}


def kijima(times, keys, shape, scale, restores):
    height = before = age = 0.0
    for time, event in zip(times, keys["event"], strict=True):
        reached = age + time - before
        height += (age / scale) ** shape - (reached / scale) ** shape
        height += event * np.log(shape / scale * (reached / scale) ** (shape - 1))
        before, age = event * time, event * reached * (1 - restores)
    return height


def top(height, start, **more):
    options = {"xatol": 1e-8, "fatol": 1e-11, "maxiter": 5000}
    found = optimize.minimize(lambda x: -height(*x), start, method="Nelder-Mead", options=options, **more)
    return found.x, -found.fun


def values(fit):
    return [each.value for each in fit.parameters.values()]


@pytest.mark.parametrize(
    ("name", "peer", "order"),
    [
        ("weibull", stats.weibull_min, 1),
        pytest.param("lognormal", stats.lognorm, -1, marks=pytest.mark.slow),
        pytest.param("gamma", stats.gamma, 1, marks=pytest.mark.slow),
    ],
)
def test_intervals_agree_with_scipy(name, peer, order):
    found, working = inspected(0)
    shape, _, scale = peer.fit(stats.CensoredData.interval_censored(working, found), floc=0)
    fit = jaxrel.fit(found, name, working=working, unit="yr")
    assert values(fit)[:2] == pytest.approx([shape, scale][::order], rel=2e-4)


@pytest.mark.slow
def test_the_fits_own_gamma_is_the_models():
    ages = np.array([0, 1e-6, 0.3, 4, 90, 5000.0])
    for shape in (0.2, 3.0, 80.0):
        theirs = jaxrel.model.distributions.Gamma(np.float64(shape), np.float64(2.0)).cumulative_hazard(ages)
        np.testing.assert_allclose(Gamma(shape, 2.0).cumulative_hazard(ages), theirs, rtol=1e-9, atol=1e-300)


def test_intervals_with_counts_late_entry_and_temperature():
    draw = np.random.default_rng(1)
    celsius, count, entry = np.resize([20.0, 50.0], 120), draw.integers(1, 4, 120), draw.integers(0, 3, 120)

    def speed(energy):
        return np.exp(energy / 8.617333262e-5 * (1 / 303.15 - 1 / (celsius + 273.15)))

    life = 5 * ((entry * speed(0.3) / 5) ** 2 + draw.exponential(size=120)) ** 0.5 / speed(0.3)
    working, found = np.minimum(life // 1, 6), np.where(life < 6, life // 1 + 1, np.inf)

    def height(shape, scale, energy):
        survival = stats.weibull_min.sf(np.array([working, found, entry]) * speed(energy), shape, scale=scale)
        return count @ np.log((survival[0] - survival[1]) / survival[2])

    keys = {"working": working, "count": count, "entry": entry, "temperature": celsius, "reference": "30 C"}
    fit, (best, most) = jaxrel.fit(found, "weibull", unit="yr", **keys), top(height, [2, 5, 0.3])
    assert [*values(fit), fit.ranking["weibull"].log_likelihood] == pytest.approx([*best, most], rel=1e-6)
    for end in fit.parameters["scale"].interval:
        held = top(lambda shape, energy, end=end: height(shape, end, energy), best[::2])[1]
        assert most - held == pytest.approx(HALF_CHI2, abs=2e-3)
    assert fit.joint.summary.share_outside_region < 0.04


def test_turnbulls_estimate_is_the_self_consistent_one():
    found, working = inspected(2, 40)
    ours = jaxrel.fit(found, "weibull", working=working, unit="yr").kaplan_meier
    ages = np.unique(found)
    holds = (ages <= found[:, None]) & ((ages > working[:, None]) | (ages == found[:, None]))
    masses = np.full(len(ages), 1 / len(ages))
    for _ in range(20_000):
        masses *= (holds / (holds @ masses)[:, None]).mean(0)
    at_ends = np.interp(ages[:-1] + 1e-12, ours.times, ours.values)
    np.testing.assert_allclose(at_ends, 1 - np.cumsum(masses)[:-1], atol=2e-4)


def test_turnbulls_estimate_with_late_entry_is_a_life_table():
    keys = {"working": [0, 1, 1, 1, 2, 2], "entry": [0, 0, 0, 1, 0, 1], "count": [1, 1, 2, 3, 1, 4]}
    curve = jaxrel.fit([1, np.inf, 2, 2, np.inf, np.inf], "weibull", unit="yr", **keys).kaplan_meier
    assert np.interp([1, 2], curve.times, curve.values) == pytest.approx([4 / 5, 4 / 5 * 5 / 10], abs=1e-5)


def test_minimal_repair_is_the_power_law_process():
    times, keys = work_orders(0, 0.0, end=2.0)
    repairs = times[keys["event"] == 1]
    shape = len(repairs) / np.log(2 / repairs).sum()
    shuffled = np.random.default_rng(0).permutation(len(times))
    keys = keys | {key: keys[key][shuffled] for key in ("event", "asset")}
    fit = jaxrel.fit(times[shuffled], "weibull", repair_restores=0, **keys)
    assert values(fit) == pytest.approx([shape, 2 * (10 / len(repairs)) ** (1 / shape)], rel=1e-8)
    assert (fit.records, fit.failures, fit.component["repair_restores"]) == (10, len(repairs), 0)
    seen = observed.mean_cumulative(fit.data)
    counts = np.bincount(keys["asset"].astype(int), keys["event"])
    reach = np.log(seen.high[-1] / seen.values[-1]) * seen.values[-1] / special.ndtri(0.975)
    assert (seen.values[-1], reach) == pytest.approx((counts.mean(), counts.std() / np.sqrt(10)))


def test_perfect_repair_is_a_fit_to_the_gaps():
    times, keys = work_orders(1, 1.0)
    gaps = times - np.roll(times * keys["event"], 1)
    shape, _, scale = stats.weibull_min.fit(stats.CensoredData.right_censored(gaps, keys["event"] == 0), floc=0)
    assert values(jaxrel.fit(times, "weibull", repair_restores="100 %", **keys)) == pytest.approx([shape, scale], 2e-4)


def test_the_share_restored_and_all_intervals_are_those_of_the_likelihood():
    times, keys = work_orders(2, 0.4)
    fit = jaxrel.fit(times, "weibull", **keys)
    best, most = top(lambda *point: kijima(times, keys, *point), [2.5, 1, 0.4])
    assert values(fit) == pytest.approx(best, rel=1e-4)
    assert fit.ranking["weibull"].aic == pytest.approx(6 - 2 * most)
    for index, parameter in enumerate(fit.parameters.values()):
        for end in parameter.interval:
            bounds = np.delete([(0.1, 20), (0.1, 20), (0, 1)], index, 0)

            def held(*others, index=index, end=end):
                return kijima(times, keys, *np.insert(others, index, end))

            assert most - top(held, np.delete(best, index), bounds=bounds)[1] == pytest.approx(HALF_CHI2, abs=0.03)


@pytest.mark.slow
def test_the_fitted_repairs_are_those_that_the_model_simulates():
    times, keys = work_orders(2, 0.4)
    fit = jaxrel.fit(times, "weibull", repair_restores=0.4, **keys)
    model = jaxrel.Model(components={"p": fit.component | {"repair": "1 s"}}, system="p", mission="3 yr")
    rate = jaxrel.simulate(model, stories=20_000, measures="mean.failure_frequency").mean.failure_frequency
    drawn = fit.mean_repairs(np.array([3.0]), "weibull")[0] / 3
    assert drawn == pytest.approx(rate.value, abs=4 * rate.stderr * np.sqrt(1 + 20_000 / 4000))
    assert fit.failures / 30 == pytest.approx(rate.value, rel=0.05)


@pytest.mark.parametrize(("seed", "restores"), [(0, 0.0), (2, 1.0)])
def test_a_share_at_its_bound_has_a_one_sided_interval(seed, restores):
    times, keys = work_orders(seed, restores, end=2.0)
    fit = jaxrel.fit(times, "weibull", **keys)
    share = fit.parameters["repair_restores"]
    assert share.value == restores and restores in share.interval and 0.01 < np.ptp(share.interval) < 0.9
    assert any("one-sided" in note for note in fit.notes)
    model = fit.apply(jaxrel.Model(components={"p": {"failure": "1 yr", "repair": "1 h"}}, system="p"), "components.p")
    assert model.parameters["components.p.repair_restores"] == pytest.approx(restores, abs=2e-4)


def test_repairs_at_one_age_give_a_finite_likelihood_and_a_note():
    keys = {"event": [1, 1, 1, 0, 1, 1, 0], "asset": list("aaaabbb"), "unit": "d", "repair_restores": 1}
    fit = jaxrel.fit([30, 30, 71, 90, 45, 80, 90], "weibull", **keys)
    lives = [30, 0.5, 41, 45, 35]  # The tie adds its hazard at half the least step, which here is 9.
    assert np.isfinite(fit.ranking["weibull"].aic) and fit.failures == len(lives)
    assert any("same age" in note for note in fit.notes)


def test_what_the_records_cannot_tell_is_said():
    with pytest.raises(ModelError, match="just one age"):
        jaxrel.fit([5, np.inf], "weibull", working=[0, 5], count=[30, 70], unit="yr")
    with pytest.raises(ModelError, match="did not converge"):
        jaxrel.fit([3, 3, 3], "weibull", working=[2, 2, 2], unit="yr")
    with pytest.raises(ModelError, match="did not converge"):
        jaxrel.fit([1, 2, 3], "weibull", working=[0, 0, 0], unit="yr")
    with pytest.raises(ModelError, match="only with --repair-restores 0"):
        jaxrel.fit([3, 4, 6], "weibull", event=[1, 1, 0], entry=2, asset="a", unit="yr")
    # Two looks at a fleet, with about as many failed at each: the hazard may be all at the start.
    fit = jaxrel.fit([1, np.inf, 2, np.inf], "weibull", working=[0, 1, 0, 2], count=[3, 7, 4, 6], unit="yr")
    assert fit.parameters["shape"].interval[0] == 0 and "these records set no lower limit on 'shape'" in fit.notes
    with pytest.raises(ModelError, match="no lower limit"):
        fit.apply(jaxrel.Model(components={"p": {"failure": "1 yr"}}, system="p"), "components.p")


def test_other_modes_count_as_survivals():
    draw = np.random.default_rng(3)
    lives = np.array([4 * draw.weibull(3, 100), 6 * draw.weibull(1, 100), np.full(100, 4.0)])
    times, modes = lives.min(0), np.array(["seal", "shaft", ""])[lives.argmin(0)]
    fits = jaxrel.fit(times, "weibull", event=modes != "", mode=modes, unit="yr")
    for mode in ("seal", "shaft"):
        shape, _, scale = stats.weibull_min.fit(stats.CensoredData.right_censored(times, modes != mode), floc=0)
        assert values(fits[mode]) == pytest.approx([shape, scale], rel=2e-4)


def test_a_repair_of_one_mode_leaves_the_others_age():
    keys = {"event": [1, 1, 1, 1, 0], "asset": "a", "mode": ["x", "y", "x", "y", ""], "repair_restores": 1}
    fit = jaxrel.fit([2, 3, 7, 9, 10], "weibull", unit="yr", **keys)["x"]
    assert values(fit) == pytest.approx(values(jaxrel.fit([2, 5, 3], "weibull", event=[1, 1, 0], unit="yr")))


def test_a_weibull_is_straight_on_its_probability_plot():
    fit = jaxrel.fit(4 * (-np.log(1 - (np.arange(50) + 0.5) / 50)) ** (1 / 2.5), "weibull", unit="yr")
    plot = view.charts(fit)[1]
    np.testing.assert_allclose(plot.lines[0].y, 2.5 * np.log(plot.lines[0].x / 4), atol=1e-9)
    assert {label: place for place, label in plot.y_ticks.items()}["63.2"] == pytest.approx(0, abs=1e-3)


def test_few_failures_among_many_parts_still_tell_the_share_that_has_failed():
    """Here a covariance alone would allow several times that share."""
    lives = np.sort(np.random.default_rng(0).weibull(2.5, 500))[:5]
    fit = jaxrel.fit([*lives, lives[-1]], "weibull", event=[1] * 5 + [0], count=[1] * 5 + [495], unit="yr")
    model = jaxrel.Model(components={"p": {"failure": "1 yr"}}, system="p", mission=f"{lives[-1]} yr")
    study = jaxrel.uncertainty(fit.apply(model, "components.p"), measures="final.unavailability")

    def loss(hazard):
        return 500 * hazard - 5 - 5 * np.log(100 * hazard) - special.ndtri(0.95) ** 2 / 2

    expected = [optimize.brentq(loss, *ends) for ends in [(1e-4, 0.01), (0.01, 0.1)]]
    assert [study.measures["final.unavailability"][key].value for key in ("p5", "p95")] == pytest.approx(expected, 0.12)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["inspections", "work orders"])
def test_intervals_cover(kind):
    hits, count = [], 100 if kind == "inspections" else 12
    for seed in range(count):
        if kind == "inspections":
            found, working = inspected(seed, 30)
            fit, truth = jaxrel.fit(found, "weibull", working=working, unit="yr"), [2.5, 4]
        else:
            times, keys = work_orders(seed, seed % 3 / 2, end=2.0)
            fit, truth = jaxrel.fit(times, "weibull", **keys), [2.5, 1, seed % 3 / 2]
        hits.append([p.interval[0] <= x <= p.interval[1] for p, x in zip(fit.parameters.values(), truth, strict=True)])
    assert np.abs(np.mean(hits, 0) - 0.95).max() < 3 * np.sqrt(0.95 * 0.05 / count)
