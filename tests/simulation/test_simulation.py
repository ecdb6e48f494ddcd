"""The simulation's statistics, its independence of layout, and its limits."""

import math
import signal

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrel
from jaxrel.simulation.driver import chunks, runner
from jaxrel.simulation.driver.totals import Totals
from jaxrel.simulation.kernel import kernel_of
from jaxrel.simulation.options import Options
from jaxrel.simulation.preparation import prepare
from jaxrel.simulation.primitives import random

PLANT = jaxrel.Model(
    mission="2 yr",
    demand="60 MW",
    components={
        "units": {"count": 2, "capacity": "40 MW", "failure": "2 /yr", "repair": "20 d"},
        "peaker": {"capacity": "30 MW", "failure": "3 /yr", "repair": "10 d"},
    },
    system={"sum": ["units", "peaker"]},
)
LONE = jaxrel.Model(mission="1 yr", components={"a": {"failure": "1 /yr"}}, system="a")


@pytest.fixture(scope="module")
def exact():
    return jaxrel.run(PLANT, method="exact")


@pytest.mark.slow
def test_intervals_hold_the_truth_95_times_in_100(exact):
    names = ("mean.unavailability", "mean.outage_duration", "final.reliability", "final.production")
    runs = [jaxrel.simulate(PLANT, stories=2048, seed=seed, measures=names) for seed in range(400)]
    for name in names:
        held = sum(low <= exact[name].value <= high for low, high in (run[name].interval for run in runs))
        assert abs(held - 380) < 3.5 * math.sqrt(400 * 0.95 * 0.05), name
        scores = [(run[name].value - exact[name].value) / run[name].stderr for run in runs]
        assert abs(np.mean(scores)) < 4 / math.sqrt(400) + 0.05, name


def test_curves_follow_the_exact_ones_and_causes_add_up(exact):
    found = jaxrel.simulate(PLANT, stories=100_000)
    for what in ("unavailability", "up", "derated", "production", "reliability"):
        curve = found.curves[what]
        assert (np.abs(curve.values - exact.curves[what].values) <= 4.5 * curve.stderr + 1e-12).all(), what
    assert sum(cause.value for cause in found.causes.values()) == pytest.approx(found.mean.lole.value)
    first, second = found.causes["units/1"], found.causes["units/2"]
    assert abs(first.value - second.value) < 4 * math.hypot(first.stderr, second.stderr)


def test_a_seed_gives_the_same_bits_in_any_layout():
    observable, found = runner.Run(PLANT, Options()).observables(["mean.outage_duration"])["mean.outage_duration"], []
    for devices, shape in ((jax.devices(), None), (jax.devices()[:1], chunks.Shape(256, 3))):
        totals = Totals(runner.Run(PLANT, Options(101, True), devices=devices, shape=shape), [observable])
        runner.simulate(
            [totals.run], runner.Sampling(5001, 7), range(5001), lambda told, totals=totals: totals.add(told[0])
        )
        found.append((totals.estimate(observable, "h"), totals.curves.tolist(), totals.sums["by cause"].tolist()))
    assert found[0] == found[1]


def test_an_hourly_curve_over_40_years_and_the_spread_of_a_lone_part():
    found = jaxrel.simulate(LONE.set({"mission": 40, "components.a.failure": 0.1}), stories=50_000, points=350_401)
    curve = found.curves["reliability"]
    assert np.array_equal(curve.hours[:3], [0, 1, 2])
    assert np.abs(curve.values - np.exp(-0.1 * curve.hours / 8760)).max() < 1.95 / math.sqrt(
        50_000
    )  # Kolmogorov, 0.1 %.
    for share, point in zip((0.1, 0.5, 0.9), found.mean.availability.spread, strict=True):
        error = math.sqrt(share / (1 - share) / 50_000) / 4
        assert abs(point + math.log1p(-share) / 4) < 4 * error + 1e-3


def test_what_no_story_saw_is_a_bound():
    found = jaxrel.simulate(LONE.set({"components.a": {"failure": {"fixed": "2 yr"}}}), stories=3000)
    assert found.final.unavailability.interval == (0, pytest.approx(1e-3, rel=0.01))
    assert found.final.reliability.interval == (pytest.approx(0.999, abs=1e-5), 1)
    assert found.omitted["mean.outage_duration"] == "no story saw a failure"


def test_a_simulated_mttf_runs_past_the_mission(exact):
    found = jaxrel.simulate(PLANT.set({"mission": 0.01}), stories=20_000, measures="mttf").mttf
    assert abs(found.value - exact.mttf.value) < 4 * found.stderr


def test_ctrl_c_gives_the_estimate_so_far():
    # A process that was started in the background inherits a handler that ignores it.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        found = jaxrel.simulate(PLANT, stories=10**7, progress=lambda done, total: signal.raise_signal(signal.SIGINT))
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, inherited)
    assert found.interrupted
    assert found.measures == jaxrel.simulate(PLANT, stories=found.stories).measures


def test_runs_that_would_never_end_are_refused():
    with pytest.raises(jaxrel.ModelError, match="limit"):
        jaxrel.simulate(PLANT, stories=10**15)
    with pytest.raises(jaxrel.ModelError, match="events, past the limit"):
        jaxrel.simulate(PLANT.set({"components.peaker.failure": 1e12, "components.peaker.repair": 1e-9}))
    runaway = {
        "failure": {"gompertz": {"shape": 1e-13, "rate": "0.4 /h"}},
        "repair": {"fixed": "0 h"},
        "repair_restores": 0,
    }
    with pytest.raises(jaxrel.ModelError, match="events, past the limit"):
        jaxrel.simulate(LONE.set({"components.a": runaway, "mission": "385 h"}), measures="mean.unavailability")
    stuck = {"failure": {"fixed": "1 h"}, "repair": {"fixed": "0 h"}, "repair_restores": 0}
    with pytest.raises(jaxrel.ModelError, match="without end"):
        jaxrel.simulate(LONE.set({"components.a": stuck}), stories=2, measures="mean.unavailability", points=0)
    aged = LONE.set({"components.a": stuck | {"failure": {"fixed": "100 h"}, "age": "20 h"}, "mission": "90 h"})
    with pytest.raises(jaxrel.ModelError, match="past its last possible age"):
        runner.Run(aged, Options()).check_size(2)


@pytest.mark.slow
def test_a_steady_start_stays_steady_under_any_distribution():
    lives = [
        {"weibull": {"shape": 3, "scale": "100 h"}},
        {"lognormal": {"mean": "80 h", "sigma": 0.7}},
        {"uniform": {"low": "20 h", "high": "90 h"}},
    ]
    parts = {f"p{n}": {"failure": life, "repair": {"fixed": "20 h"}} for n, life in enumerate(lives)}
    model = jaxrel.Model(mission="150 h", start="steady", components=parts, system={"series": list(parts)})
    curve = jaxrel.simulate(model, stories=20_000, points=16).curves["availability"]
    expected = math.prod(mean / (mean + 20) for mean in (100 * math.gamma(4 / 3), 80, 55))
    assert (np.abs(curve.values - expected) < 4 * curve.stderr).all()


def test_the_kernels_own_logarithm_exponential_and_gamma_draws():
    bits = random.word(jax.numpy.uint64(1), np.arange(100_000))
    points = np.concatenate([random.uniform(bits), [2.0**-53, 1 - 2.0**-53, 0.5, math.sqrt(0.5)]])
    np.testing.assert_allclose(random.log(points), np.log(points), rtol=1e-15)
    np.testing.assert_allclose(jax.jit(random.exp)(powers := 1400 * points - 700), np.exp(powers), rtol=1e-15)
    for shape in (0.3, 4.0):
        drawn = jax.jit(random.gamma)(bits, np.full(100_000, shape))
        assert stats.kstest(np.asarray(drawn), stats.gamma(shape).cdf).pvalue > 1e-3


EVERYTHING = {
    "mission": "5 yr",
    "demand": "any",
    "environment": {"temperature": "40 C"},
    "types": {"pump": {"failure": "1 /yr", "repair": {"gamma": {"shape": 2, "scale": "1 d"}}, "start_failure": 0.1}},
    "components": {
        "pumps": {"type": "pump", "count": 2, "repair_delay": "2 h", "hidden": True, "repair_cost": 5},
        "motor": {
            "failure": {"weibull": {"shape": 2, "scale": "3 yr"}},
            "repair": "1 d",
            "stress": {"doubling": {"every": "10 K", "reference": "30 C"}},
        },
    },
    "common_cause": {"flood": {"of": "pumps", "beta": 0.1}},
    "crews": {"site": {"size": 1, "serves": "all", "order": "priority"}},
    "spares": {"yard": {"serves": "pumps", "stock": 1, "lead_time": "30 d"}},
    "maintenance": {"test": {"of": "all", "every": "1 yr", "duration": "4 h", "restores": 0.5}},
    "system": {"series": ["motor", {"standby": {"of": ["pumps"], "dormant": 0.2}}], "suspend": True},
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "options"),
    [
        (EVERYTHING, Options(101, True, paired=True, scores=True, with_index=True)),
        ("standby", Options(biased=True)),
        ("dryer-line", Options(101, True, crew_hours=True, scores=True)),
    ],
    ids=["every feature", "importance sampling", "organised work"],
)
def test_the_kernel_exports_for_cuda(source, options):
    model = jaxrel.load(source)
    tables = jax.eval_shape(lambda inputs: prepare(model.system, inputs, 43800.0)[0], model.inputs())
    kernel = jax.jit(
        lambda *numbers: chunks.run_blocks(
            kernel_of(model.system, options._replace(is_wide=True)), chunks.Shape(2**16, 1), *numbers
        )
    )
    text = jax.export.export(kernel, platforms=["cuda"])(tables, *np.arange(4)).mlir_module()
    assert "stablehlo.while" in text
    assert "callback" not in text
