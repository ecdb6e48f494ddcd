"""Correlated numbers, percentiles, and how sure an optimum is."""

import numpy as np
import pytest
from scipy import special

import jaxrel
from jaxrel import ModelError

FAILURE, REPAIR = "components.p.failure", "components.p.repair"


def unsure(failure, repair):
    part = {"failure": "1e-3 /yr", "repair": "1 h"}
    return jaxrel.Model(components={"p": part}, system="p", uncertainty={FAILURE: failure, REPAIR: repair})


def test_correlated_lognormals_multiply_to_a_lognormal():
    # These percentiles lie on a lognormal of sigma 0.4.
    percentiles = {f"p{p}": f"{np.exp(0.4 * special.ndtri(p / 100))} h" for p in (90, 5, 50)}
    rate = {"lognormal": {"median": "1e-3 /yr", "sigma": 0.5}}
    model = unsure(rate, {"percentiles": percentiles, "correlation": {FAILURE: -0.8}})
    study = jaxrel.uncertainty(model, measures="steady.unavailability")
    p95 = study.measures["steady.unavailability"]["p95"]
    assert p95.value == pytest.approx(1e-3 / 8760 * np.exp(special.ndtri(0.95) * 0.3), abs=4 * p95.stderr)
    assert list(study.shares["steady.unavailability"]) == [f"{FAILURE} + {REPAIR}"]


@pytest.mark.parametrize(
    ("repair", "words"),
    [
        ({"percentiles": {"p50": "1 h"}}, "two or more"),
        ({"percentiles": {"p5": "1 h", "p100": "2 h"}}, "p1 to p99"),
        ({"percentiles": {"p5": "2 h", "p50": "1 h"}}, "must rise"),
        ({"percentiles": {"p5": "0 h", "p50": "1 h"}}, "must rise"),
        ({"fixed": "1 h", "correlation": {"components.p.failur": 0.5}}, "Did you mean"),
        ({"fixed": "1 h", "correlation": {FAILURE: 1.5}}, "out of range"),
    ],
)
def test_refused(repair, words):
    with pytest.raises(ModelError, match=words):
        unsure({"fixed": "1 /yr"}, repair)


def test_correlations_must_be_possible():
    paths = [f"components.{name}.failure" for name in "abc"]
    spread = {"uniform": {"low": "1 /yr", "high": "2 /yr"}}
    entries = {path: spread | {"correlation": {paths[n - 1]: -0.9}} for n, path in enumerate(paths)}
    with pytest.raises(ModelError, match="contradict"):
        jaxrel.Model(components={name: {"failure": "1 /yr"} for name in "abc"}, system="a", uncertainty=entries)


@pytest.mark.slow
def test_each_samples_optimum_is_that_of_periodic_replacement_with_minimal_repair():
    life = {"weibull": {"shape": 3, "scale": "5 yr"}}
    pump = {"failure": life, "repair": {"fixed": "0 h"}, "repair_restores": 0, "repair_cost": 2}
    path, plan = "components.p.failure.weibull.shape", {"m": {"of": "p", "every": "4 yr", "cost": 1}}
    unknown = {path: {"uniform": {"low": 2, "high": 4}}}
    model = jaxrel.Model(components={"p": pump}, system="p", maintenance=plan, uncertainty=unknown)
    study = jaxrel.uncertainty(model, vary={"maintenance.m.every": (1, 3.3)}, minimize="steady.cost_rate", samples=64)
    shape = study.draws[path]
    best = np.minimum(5 * (2 * (shape - 1)) ** (-1 / shape), 3.3)
    cost = [(1 + 2 * (every / 5) ** shape) / every for every in (4, best)]
    np.testing.assert_allclose(study.samples["best"], best, rtol=3e-3)
    np.testing.assert_allclose(study.samples["regret"], cost[0] - cost[1], atol=1e-5)
    assert any("upper bound" in note for note in study.notes)
