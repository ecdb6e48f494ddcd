"""Sweeps and uncertainty studies, against closed forms."""

import math

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxrel
from jaxrel import ModelError
from jaxrel.engines import points

U = "steady.unavailability"
UNIT = {"mission": "10 yr", "components": {"a": {"failure": "2 /yr", "repair": "10 d"}}, "system": "a"}
PAIR = {"components": {"a": {"probability": 0.2}, "b": {"probability": 0.3}}, "system": {"parallel": ["a", "b"]}}


def down(rate, days):
    return rate * days / (365 + rate * days)


@pytest.fixture
def compilations():
    seen = []

    def note(event, duration, **_):
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(note)
    yield seen
    jax.monitoring.unregister_event_duration_listener(note)


def test_a_grid_meets_the_closed_form_in_any_unit():
    vary = {"components.a.failure": np.array([0, 1, 4]), "components.a.repair": ["12 h", 3, "1 wk"]}
    found = jaxrel.sweep(jaxrel.load(UNIT), vary, measures=U)
    assert found.axes["components.a.repair"].tolist() == [0.5, 3, 7]
    assert found.steady.unavailability == pytest.approx(down(np.array([[0], [1], [4]]), np.array([0.5, 3, 7])))
    assert found.to_pandas().shape[0] == 9


@pytest.mark.slow
def test_ten_thousand_temperatures_compile_once(compilations):
    model, path = jaxrel.load("fc-mcr"), "environment.temperature"
    found = jaxrel.sweep(model, {path: np.linspace(27, 150, 10_000)}, measures="steady.up")
    assert len(compilations) == 1
    cooler = jaxrel.sweep(model, {path: np.linspace(27, 100, 777)}, measures="steady.up")
    assert len(compilations) == 1
    assert np.all(np.diff(found.steady.up) < 0)
    assert found.steady.up[0] == pytest.approx(cooler.steady.up[0], rel=1e-12)
    assert found.steady.up[[0, -1]] == pytest.approx([0.9942997, 0.5009692], rel=1e-5)  # As in the cases.


def test_batches_narrow_as_the_arrays_grow(monkeypatch):
    model = jaxrel.load(UNIT)
    program = points.Program.of(model, [U], np.zeros(0, int), [], [])
    assert program.batches(model, 10_000).width == 512
    monkeypatch.setattr(points, "_BATCH_NUMBERS", 64)
    assert program.batches(model, 10_000).width <= 32


def test_a_whole_number_and_a_value_that_the_model_lacks():
    model = jaxrel.load({"components": {"a": {"probability": 0.2}}, "system": {"parallel": ["a"]}})
    found = jaxrel.sweep(model, {"components.a.count": [3, 1], "components.a.probability": [0, "50 %", 1]}, measures=U)
    assert found[U] == pytest.approx(np.array([[0, 0.125, 1], [0, 0.5, 1]]))


def test_a_mean_time_where_the_model_has_a_rate():
    found = jaxrel.sweep(jaxrel.load(UNIT), {"components.a.failure": ["1 yr", "73 d"]}, measures=U)
    assert found.units == {"components.a.failure": "yr"}
    assert found[U] == pytest.approx([down(1, 10), down(5, 10)])


def test_a_point_without_an_answer_is_blank_and_noted():
    found = jaxrel.sweep(jaxrel.load(UNIT), {"components.a.failure": [0, 1]}, measures="steady.outage_duration")
    assert found.steady.outage_duration == pytest.approx([math.nan, 240], nan_ok=True)
    assert "1 of the 2 points: the system never fails" in found.notes[0]


def test_simulated_points_share_their_random_numbers():
    rates, name = [2, 2.01], "mean.unavailability"
    found = jaxrel.sweep(jaxrel.load(UNIT), {"components.a.failure": rates}, method="simulate", stories=4000)
    first, second = found.measures[name]
    exact = [down(rate, 10) * (1 - 1 / (10 * (rate + 36.5))) for rate in rates]
    assert abs(first.value - exact[0]) < 4 * first.stderr
    assert abs(second.value - first.value - (exact[1] - exact[0])) < 0.5 * first.stderr


@pytest.mark.parametrize(
    ("vary", "words"),
    [
        ("types.pump.failur=1,2", "Did you mean 'types.pump.failure'"),
        ("types.pump.failure=1,-2", "out of range"),
        ("components.p1.failure=2,3", "share one failure rate"),
        ("crews.mechanics.size=1,1.5", "whole numbers"),
        ("types.pump.repair=1h,2,3d", "a unit after every value"),
        ("types.pump.repair=1h,2MW", "does not convert"),
        ("types.pump.repair=1...3", "not a number"),
        ("types.pump.repair=0..3 --log", "above 0"),
        ("types.pump.repair=1,2 --points 5", "go with a range"),
        ("mission=1 --vary mission=2", "twice"),
        ("mission=1 --vary types.pump.repair=2 --vary types.pump.failure=2", "one path or two"),
        ("mission=1 --measure steady.unavailabilty", "Did you mean"),
        ("mission=1 --measure steady.cost_rate", "no costs"),
        ("mission=1 --method both", "'both'"),
    ],
)
def test_a_bad_sweep_is_refused(command, vary, words):
    done = command(f"sweep pumps --vary {vary}")
    assert done.status == 2
    assert words in done.err


@pytest.mark.parametrize("count", [3, 7])
def test_the_command_prints_and_draws(command, tmp_path, count):
    jaxrel.save(jaxrel.load(UNIT), file := tmp_path / "unit.yaml")
    line = f"sweep {file} --measure {U} --vary components.a.failure=1..100 --vary components.a.repair=24..96h --log"
    found = command(f"{line} --points {count} --json --out", tmp_path / "a.svg").json()
    assert found["points"][-1]["at"] == {"components.a.failure": 100, "components.a.repair": 4}
    assert found["points"][-1]["measures"][U]["value"] == pytest.approx(down(100, 4))
    assert "components.a.failure (/yr)" in (tmp_path / "a.svg").read_text()
    assert "0.5229" in command(f"{line} --points 3").out


def uncertain(model, **entries):
    paths = {f"components.{key.replace('_', '.')}": entry for key, entry in entries.items()}
    return jaxrel.load(model | {"uncertainty": paths})


def near(found, expected):
    return abs(found.value - expected) <= 4.5 * found.stderr + 1e-12 and found.stderr < 0.03 * abs(expected)


@pytest.mark.parametrize(
    ("entry", "law"),
    [
        ({"lognormal": {"median": "10 d", "error_factor": 3}}, stats.lognorm(math.log(3) / 1.6448536, scale=10)),
        ({"lognormal": {"mean": "240 h", "sigma": 0.5}}, stats.lognorm(0.5, scale=10 * math.exp(-0.125))),
        ({"exponential": {"rate": "36.5 /yr"}}, stats.expon(scale=10)),
        ({"weibull": {"shape": 2, "scale": "1 wk"}}, stats.rayleigh(scale=7 / math.sqrt(2))),
        ({"gamma": {"shape": 3, "scale": "4 d"}}, stats.chi2(6, scale=2)),
        ({"gompertz": {"shape": 0.5, "rate": "0.1 /d"}}, stats.gompertz(0.5, scale=10)),
        ({"normal": {"mean": "10 d", "sd": "10 d"}}, stats.truncnorm(-1, np.inf, 10, 10)),
        ({"uniform": {"low": "5 d", "high": "2 wk"}}, stats.uniform(5, 9)),
        ({"triangular": {"low": "5 d", "mode": "10 d", "high": "25 d"}}, stats.triang(0.25, 5, 20)),
    ],
)
def test_percentiles_follow_the_distribution(entry, law):
    found = jaxrel.uncertainty(uncertain(UNIT, a_repair=entry), measures=U).measures[U]
    assert found["nominal"].value == pytest.approx(down(2, 10))
    assert near(found["mean"], integrate.quad(lambda share: down(2, law.ppf(share)), 0, 1)[0])
    for key, share in (("p5", 0.05), ("p50", 0.5), ("p95", 0.95)):
        assert near(found[key], down(2, law.ppf(share))), key


def test_shares_of_a_product_meet_their_closed_form():
    entries = {
        "a_probability": {"uniform": {"low": 0, "high": 1}},
        "b_probability": {"uniform": {"low": 0.2, "high": 0.6}},
    }
    shares = jaxrel.uncertainty(uncertain(PAIR, **entries), measures=U).shares[U]
    a, b, both = 0.4**2 / 12, 0.5**2 * 0.4**2 / 12, 0.4**2 / 144
    assert list(shares) == ["components.a.probability", "components.b.probability"]
    for found, own in zip(shares.values(), (a, b), strict=True):
        assert near(found["first_order"], own / (a + b + both))
        assert near(found["total"], (own + both) / (a + b + both))


def test_a_distribution_past_its_range_is_cut_and_noted():
    model = uncertain(PAIR, a_probability={"lognormal": {"median": 0.1, "error_factor": 10}})
    found = jaxrel.uncertainty(model, measures=U)
    assert "components.a.probability loses 5 %" in found.notes[0]
    assert found.draws["components.a.probability"].max() < 1
    assert near(found.measures[U]["p50"], 0.3 * stats.lognorm(math.log(10) / 1.6448536, scale=0.1).ppf(0.475))


def test_a_temperature_keeps_its_zero_and_its_spread():
    entry = {"normal": {"mean": "300.15 K", "sd": "9 F"}}
    model = jaxrel.load(
        UNIT | {"environment": {"temperature": "27 C"}, "uncertainty": {"environment.temperature": entry}}
    )
    found = jaxrel.uncertainty(model, measures=U)
    draws = found.draws["environment.temperature"]
    assert (draws.mean(), draws.std()) == pytest.approx((27, 5), rel=0.01)
    assert not found.shares


def test_simulated_samples_report_their_noise():
    model, name = uncertain(UNIT, a_failure={"uniform": {"low": "1.9 /yr", "high": "2.1 /yr"}}), "mean.unavailability"
    found = jaxrel.uncertainty(model, method="simulate", samples=32, stories=100)
    assert near(found.measures[name]["mean"], down(2, 10) * (1 - 1 / 385))
    assert any(f"'{name}' is the simulation's own noise" in note for note in found.notes)


def test_entries_are_saved_and_are_no_parameters(command, tmp_path):
    model = uncertain(
        UNIT, a_failure={"lognormal": {"median": "20 /yr", "error_factor": 2}}, a_repair={"fixed": "10 d"}
    )
    jaxrel.save(model, file := tmp_path / "unit.yaml")
    assert jaxrel.load(file).to_dict() == model.to_dict()
    assert model.parameters.keys() == jaxrel.load(UNIT).parameters.keys()
    done = command(f"uncertainty {file} --measure {U} --json --out", tmp_path / "a.png")
    assert done.json()["measures"][U]["p50"]["value"] == pytest.approx(down(20, 10), rel=0.01)
    assert done.json()["shares"][U]["components.a.repair"]["total"]["value"] == 0
    assert "far out in it, at components.a.failure\n" in done.err


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ("components.a.failur: {fixed: 1 /yr}", "Did you mean 'components.a.failure'"),
        ("components.a.failure: {lognormal: {median: 2, error_factor: 3}}", "written in '/yr'"),
        ("components.a.failure: {lognormal: {median: 2 yr, error_factor: 3}}", "written in '/yr'"),
        ("components.a.failure: {lognormal: {median: 2 /yr}}", "sigma, error_factor"),
        ("components.a.failure: {lognormal: {median: 2 /yr, error_factor: 0.5}}", "above 1"),
        ("components.a.failure: {uniform: {low: 3 /yr, high: 2 /yr}}", "below 'high'"),
        ("components.a.failure: {uniform: {low: -1 /yr, high: 2 /yr}}", "outside the range"),
        ("components.a.repair_restores: {fixed: 0.5}", "structure"),
    ],
)
def test_a_bad_entry_is_refused_with_its_line(tmp_path, entry, words):
    part = "{failure: 2 /yr, repair: 1 h, repair_restores: 1}"
    text = f"jaxrel: 1\ncomponents:\n  a: {part}\nsystem: a\nuncertainty:\n  {entry}\n"
    (file := tmp_path / "bad.yaml").write_text(text)
    with pytest.raises(ModelError) as refusal:
        jaxrel.load(file)
    assert words in refusal.value.message
    assert refusal.value.line == 6


def test_samples_that_break_a_rule_between_numbers_are_refused():
    entry = {"components.p1.failure": {"uniform": {"low": "1 /yr", "high": "3 /yr"}}}
    with pytest.raises(ModelError, match="share one failure rate"):
        jaxrel.uncertainty(jaxrel.load("pumps").edit({"uncertainty": entry}))
