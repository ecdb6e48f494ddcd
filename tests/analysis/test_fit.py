import contextlib
import doctest

import numpy as np
import pytest
from advice import follow
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import jaxrel
from jaxrel import ModelError
from jaxrel.formats import lifetimes, yaml_text
from jaxrel.model.inputs import families

SIZE = 400  # Of every sample, so that each family compiles once.
PEERS = {
    "exponential": lambda rate: stats.expon(scale=1 / rate),
    "weibull": lambda shape, scale: stats.weibull_min(shape, scale=scale),
    "lognormal": lambda median, sigma: stats.lognorm(sigma, scale=median),
    "gamma": lambda shape, scale: stats.gamma(shape, scale=scale),
    "gompertz": lambda shape, rate: stats.gompertz(shape, scale=1 / rate),
    "normal": lambda mean, sd: stats.truncnorm(-mean / sd, np.inf, mean, sd),
}


def sample(seed=0, shape=3.0, speed=1.0):
    """Weibull lives of scale 40, first seen at up to 30 and watched for 25 more."""
    draw = np.random.default_rng(seed)
    entry = np.maximum(draw.uniform(-10, 30, SIZE), 0)
    life = 40 * ((entry * speed / 40) ** shape + draw.exponential(size=SIZE)) ** (1 / shape) / speed
    return np.minimum(life, entry + 25), {"event": life < entry + 25, "entry": entry, "unit": "yr"}


@pytest.mark.slow
def test_each_family_reaches_the_maximum_of_scipys_likelihood():
    times, keys = sample()
    fit = jaxrel.fit(times, **keys)
    assert fit.distribution == "weibull" and set(fit.ranking) == set(PEERS)
    assert [each.aic for each in fit.ranking.values()] == sorted(each.aic for each in fit.ranking.values())
    for name, found in fit.ranking.items():

        def height(values, name=name):
            law = PEERS[name](*values)
            return np.sum(np.where(keys["event"], law.logpdf(times), law.logsf(times)) - law.logsf(keys["entry"]))

        estimates = list(found.parameters.values())[: 1 if name == "exponential" else 2]
        best, errors = np.array([(each.value, each.stderr) for each in estimates]).T
        assert found.log_likelihood == pytest.approx(height(best), abs=1e-8)
        assert found.aic == pytest.approx(2 * len(best) - 2 * height(best))
        steps = np.diag(1e-3 * errors)
        assert max(abs(height(best + h) - height(best - h)) for h in steps) < 1e-7
        curvature = [
            [height(best + a - b) + height(best - a + b) - height(best + a + b) - height(best - a - b) for a in steps]
            for b in steps
        ]
        np.testing.assert_allclose(np.diag(np.linalg.inv(np.array(curvature) / 4e-6)), 1, rtol=1e-3, err_msg=name)


@pytest.mark.parametrize("name", PEERS)
def test_the_yaml_pastes_into_a_model(name, tmp_path):
    times, keys = sample()
    fit = jaxrel.fit(times, name, **keys)
    (tmp_path / "m.yaml").write_text(f"jaxrel: 1\nsystem: p\ncomponents:\n  p:\n    {fit.to_dict()['yaml']}\n")
    model = jaxrel.load(tmp_path / "m.yaml")
    ((_, life),) = families([model.system.parts[0].life], model.inputs().numbers)
    law = PEERS[name](*[each.value for each in fit.parameters.values()][: 1 if name == "exponential" else 2])
    np.testing.assert_allclose([life.survival(30 * 8760.0).item(), fit.survival(30)], law.sf(30), rtol=1e-4)


def test_standard_errors_match_the_scatter_between_samples():
    scores = []
    for seed in range(60):
        times, keys = sample(seed)
        found = jaxrel.fit(times, "weibull", **keys).parameters
        scores.append([(found[key].value - true) / found[key].stderr for key, true in [("shape", 3), ("scale", 40)]])
    assert np.all(np.abs(np.mean(scores, 0)) < 4 / np.sqrt(60))
    assert np.all(np.abs(np.std(scores, 0) - 1) < 4 / np.sqrt(120))


@pytest.mark.parametrize(("shape", "scale"), [(0.2, 1e-6), (1.0, 1.0), (60.0, 1e7)])
def test_extreme_shapes_and_scales(shape, scale):
    times = scale * np.random.default_rng(1).weibull(shape, SIZE)
    x = np.log(times / scale)
    expected = optimize.brentq(lambda k: 1 / k + x.mean() - np.average(x, weights=np.exp(k * x)), shape / 2, shape * 2)
    assert jaxrel.fit(times, "weibull", unit="h").parameters["shape"].value == pytest.approx(expected, rel=1e-8)


def test_activation_energy_and_the_component_to_paste():
    celsius = np.resize([20.0, 35.0, 50.0], SIZE)
    times, keys = sample(2, speed=np.exp(0.3 / 8.617333262e-5 * (1 / 300.15 - 1 / (celsius + 273.15))))
    fit = jaxrel.fit(times, "weibull", temperature=celsius, reference="27 C", **keys)
    for key, true in [("shape", 3), ("scale", 40), ("activation_energy", 0.3)]:
        assert abs(fit.parameters[key].value - true) < 4 * fit.parameters[key].stderr < 0.5 * true
    part = yaml_text.parse(fit.to_dict()["yaml"])[0]
    assert part == fit.component
    model = jaxrel.load({"environment": {"temperature": "27 C"}, "components": {"p": part}, "system": "p"})
    assert model.parameters["components.p.failure.weibull.scale"] == pytest.approx(
        fit.parameters["scale"].value, rel=1e-5
    )


def test_kaplan_meier():
    times, keys = sample()
    theirs = stats.ecdf(stats.CensoredData.right_censored(times, ~keys["event"])).sf
    ours = jaxrel.fit(times, "weibull", event=keys["event"], unit="yr").kaplan_meier
    np.testing.assert_allclose(ours.values, theirs.evaluate(ours.times))
    band = theirs.confidence_interval(method="log-log")
    np.testing.assert_allclose(ours.low[1:-2], band.low.evaluate(ours.times[1:-2]), rtol=1e-6)
    late = jaxrel.fit([2, 3, 5, 6], "exponential", event=[1, 1, 1, 0], entry=[0, 0, 2, 4], unit="yr").kaplan_meier
    assert late.values.tolist() == [1, 1 / 2, 1 / 4, 1 / 8, 1 / 8]


def test_no_maximum_is_said_plainly():
    with pytest.raises(ModelError, match=r"did not converge.*'shape' heads for infinity"):
        jaxrel.fit(np.full(SIZE, 7.0), "weibull", unit="yr")
    fit = jaxrel.fit(np.random.default_rng(0).weibull(0.5, SIZE), ["gompertz", "normal", "weibull"], unit="yr")
    assert list(fit.ranking) == ["weibull"] and set(fit.omitted) == {"gompertz", "normal"}


def test_the_command_reads_a_log_as_people_keep_it(command, tmp_path):
    log = "Pump log\nAge (d);Status;Entry;Qty;Site\n365,0;Failed;;2;A\n730;running;182,5;1;B\n1 yr;F;0;1;A\n365;S;;2;B"
    (file := tmp_path / "log.csv").write_bytes(log.encode("utf-16"))
    done = command("fit --distribution Exponential --unit yr --json", file, "--out", tmp_path / "fit.html")
    rate = done.json()["parameters"]["rate"]
    assert (rate["value"], rate["stderr"], rate["unit"]) == (pytest.approx(3 / 6.5), pytest.approx(3**0.5 / 6.5), "/yr")
    assert "did not use 'Site'" in done.err and "Fitted and observed" in (tmp_path / "fit.html").read_text(
        encoding="utf-8"
    )


RECORD = st.tuples(st.floats(1e-2, 1e6), st.booleans(), st.floats(0, 0.9), st.integers(1, 9))
SPELLINGS = [("event", "0", "1"), ("Status", "S", "F"), ("Censored", "yes", "no"), ("Failed?", "FALSE", "TRUE")]


@settings(derandomize=True, max_examples=30, deadline=None, database=None)
@given(
    records=st.lists(RECORD, min_size=5, max_size=5),
    time=st.sampled_from([("time", 1), ("Age (d)", 365), ("Operating hours", 8760), ("time_h", 8760)]),
    event=st.sampled_from(SPELLINGS),
    marks=st.sampled_from([",.", ";,", "\t,"]),
    damage=st.tuples(st.integers(0, 200), st.sampled_from(["", "-", ",", "\n", "e999", "x", '"'])),
)
def test_any_log_gives_its_failures_over_its_exposure(tmp_path_factory, records, time, event, marks, damage):
    records = [(2.5, True, 0.0, 1), *records]
    rows = [f"{age:.9e},{event[1 + failed]},{age * seen:.9e},{count}" for age, failed, seen, count in records]
    text = "\n".join([f"{time[0]},{event[0]},entry,count", *rows]).translate(str.maketrans(",.", marks))
    (file := tmp_path_factory.getbasetemp() / "log.csv").write_text(text)
    ages, failed, seen, counts = np.array(records).T
    rate = jaxrel.fit(file, "exponential", unit="yr").parameters["rate"].value
    assert rate == pytest.approx(time[1] * (counts @ failed) / (counts @ (ages * (1 - seen))), rel=1e-7)
    file.write_text(text[: damage[0]] + damage[1] + text[damage[0] + 1 :])
    with contextlib.suppress(ModelError):
        assert 0 < jaxrel.fit(file, "exponential", unit="yr").parameters["rate"].value < np.inf


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (
            "time,event\n5,0\n5,0",
            "--unit yr",
            "no failures, so no distribution can be fitted. A constant rate would be below 0.3 /yr",
        ),
        ("time,event\n5,1\n6,2", "--unit yr", "cell B3"),
        ("time,event\n5,1\n6,", "--unit yr", "cell B3"),
        ("time,event\n5,1\n6,maybe", "--unit yr", "cell B3"),
        ("time,entry\n5,6", "--unit yr", "entry age"),
        ("time\n5\n-1", "--unit yr", "cell A3"),
        ("time\n0\n5", "--unit yr", "age 0"),
        ("time\n5", "", "no unit"),
        ("time\n5", "--unit MW", "not a unit of time"),
        ("time\n5", "--unit h --distribution weibul", "Did you mean 'weibull'"),
        ("time,temperature\n5,20", "--unit h", "no unit"),
        ("time,event,temp (C)\n5,1,20\n9,0,30", "--unit h", "failures at two or more"),
        ("a,b\n1,2", "--unit h", "no column"),
    ],
)
def test_refused(command, tmp_path, text, options, words):
    (tmp_path / "log.csv").write_text(text)
    done = command(f"fit {options}", tmp_path / "log.csv")
    assert done.status == 2 and words in done.err


def test_the_published_transformer_lives(reference_data):
    found = jaxrel.fit(reference_data / "lifetimes/power_transformer.csv", "weibull", unit="yr").parameters
    assert (found["shape"].value, found["scale"].value) == pytest.approx((3.46597395, 81.443239356), rel=1e-5)


def test_the_docstrings_example():
    assert doctest.testmod(lifetimes) == (0, 2)


def fitted(command, tmp_path, text, options=""):
    (tmp_path / "log.csv").write_text(text)
    return command(f"fit --unit h --distribution exponential --json {options}", tmp_path / "log.csv")


def grouped(header, failed, censored):
    """3 failures in 2,900 h, as most tables below have."""
    return f"{header}\n100,{failed},1\n200,{failed},2\n200,{censored},2\n400,{censored},5"


LIFE_TABLE = "\n100,1,0\n200,2,2\n400,0,5"
EXPORTS = [
    *[(grouped(f"Hours,Event,{count}", 1, 0), "") for count in ("Freq", "Frequency", "n", "Number", "weights")],
    (grouped("event time,category,number of events", "F", "C"), ""),
    (grouped("Time to F or S (hr),Condition,Number in State", "F", "S"), ""),
    (grouped("hours,Result,count", "Failed", "Right-Censored"), ""),
    (grouped("Time,Censor,Freq", "F", "C"), ""),
    (grouped("Time,Censor,Freq", "No", "Yes"), ""),
    (grouped("Time,Censor,Freq", 0, 1), "--failed 0"),
    (grouped("Time,Censor,Freq", "1.0", "0.0"), "--failed 1"),
    (grouped("Time,Censor,Freq", 0, 1), "--column censored=censor"),
    (grouped("Time,Censor (1 = failed),Freq", 1, 0), ""),
    (grouped("Time,Status (0=failed; 1=censored),Freq", 0, 1), ""),
    (grouped("time,status,n", 2, 1), "--failed 2"),
    (grouped("time,event,n", "T", "F"), ""),
    (grouped("futime,fustat,n", 1, 0), ""),
    (grouped("time,Survived,n", "no", "yes"), ""),
    (
        grouped("x (h),Mode,Lot", "seal", "shaft"),
        "--column time=x --column event=Mode --column count=Lot --failed Seal",
    ),
    *[
        (f"time,{counts}{LIFE_TABLE}", "")
        for counts in ("observed,censored", "Failures,Suspensions", "n.event,n.censor", "deaths,withdrawn")
    ],
    (f"time,a,b{LIFE_TABLE}", "--column failures=a --column suspensions=b"),
    ("time,Failed,Censored\n100,1,\n200,2,2\n400,,5", ""),
    ("event_at,removed,observed,censored,at_risk\n0,0,0,0,10\n100,1,1,0,10\n200,4,2,2,9\n400,5,0,5,5", ""),
    ("time,at risk,failures,censored\n100,10,1,0\n200,9,2,2\n400,5,0,0", ""),
    ("time,failed,censored,count\n100,1,0,1\n200,1,0,2\n200,0,1,2\n400,0,1,5", ""),
    ("time,failed,censored\n100,1,0\n200,1,1\n1200,1,1", ""),
    ("failures,right censored\n100,400\n200,2000\n200,", ""),
    ("Failure time,Suspension time\n100,\n200,\n200,\n,2400", ""),
    ("failures,number of failures,right censored,number of right censored\n100,1,200,2\n200,2,400,5", ""),
    ("time,Failures\n500,1\n1200,2", ""),
    ("time,Failures\n100,1\n200,1\n200,1\n2400,0", ""),
]


@pytest.mark.parametrize(("text", "options"), EXPORTS)
def test_counts_and_status_as_programs_export_them(command, tmp_path, text, options):
    done = fitted(command, tmp_path, text, options)
    assert done.json()["parameters"]["rate"]["value"] == pytest.approx(3 / 2900)


def test_a_life_table_gives_scipys_weibull_fit(tmp_path):
    (file := tmp_path / "log.csv").write_text(f"time,a,b,c{LIFE_TABLE}")
    found = jaxrel.fit(file, "weibull", unit="h", columns={"failures": "a", "suspensions": "b"}, ignore="c")
    shape, _, scale = stats.weibull_min.fit(stats.CensoredData([100, 200, 200], right=[200] * 2 + [400] * 5), floc=0)
    assert [each.value for each in found.parameters.values()] == pytest.approx([shape, scale], rel=1e-4)
    assert (found.records, found.failures) == (10, 3)


@pytest.mark.parametrize(
    ("heading", "cells", "doubt"),
    [
        ("Lot", "1 2 1 9", '--column "count=Lot"'),
        ("Flag", "1 0 0 1", '--failed "Flag=1"'),
        ("Outcome", "A B A A", '--failed "Outcome=A"'),
        ("N", "1 2 3 4", '--column "count=N"'),
        ("Frequency", "50 60 50 50", '--column "type=Frequency"'),
        ("No.", "1 2 3 4", None),
        ("Number", "1041 2210 1377 1900", None),
        ("Serial", "7 31 12 9", None),
        ("Weight (kg)", "1 2 1 9", '--column "type=Weight (kg)"'),
        ("Grade", "A C F B", "--ignore"),
        ("Site", "N E W X", None),
    ],
)
def test_a_doubtful_column_stops_the_fit(command, tmp_path, heading, cells, doubt):
    text = "\n".join(map(",".join, zip(["time", "100", "200", "300", "400"], [heading, *cells.split()], strict=True)))
    if doubt:
        done = fitted(command, tmp_path, text)
        assert done.status == 2 and f"'{heading}' could change the fit" in done.err and doubt in done.err
        follow(lambda options: fitted(command, tmp_path, text, options))
    done = fitted(command, tmp_path, text, f"--ignore '{heading}'" if doubt else "")
    assert done.json()["parameters"]["rate"]["value"] == pytest.approx(4 / 1000)


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        *[(grouped(f"Time,{h},Freq", 1, 0), "", "--failed 0") for h in ("Censor", "cens", "Censoring code")],
        (grouped("time,status,n", 2, 1), "", "--failed"),
        (grouped("time,event,n", "interval-censored", "S"), "", "last seen working"),
        (grouped("time,event,n", "F", "S"), "--failed 1", "never has '1'"),
        (grouped("time,a,n", "x", "y"), "--failed z", "no column has the status"),
        (grouped("time,event,Lot", 1, 0), "--column count=Lots", "Did you mean 'Lot'"),
        (grouped("time,event,Lot", 1, 0), "--column counts=Lot", "Did you mean 'count'"),
        (grouped("time,event,Lot", 1, 0), "--column Lot", "ROLE=HEADING"),
        (grouped("time,event,Lot", 1, 0), "--column count=Lot --ignore lot", "two things"),
        ("time,a,b\n1,F,S\n2,S,F", "", "say the same thing"),
        ("time,type\n1,F\n2,S\n3,S\n4,X", "", "cell B5"),
        ("time,event,censored\n1,1,1\n2,0,0", "", "contradict"),
        ("time,failures,quantity\n1,1,10\n2,0,8", "", "not clear which parts"),
        ("time,failures\n1,3\n2,0", "", "failures=failures"),
        ("time,n.risk,n.event\n1,10,1\n2,7,2", "", "leaves 9 parts at risk, and 7 follow"),
        ("time,failures,censored\n1,2,-3\n2,1,4", "", "cell C2"),
        ("time,failures,censored\n1,2,x\n2,1,4", "", "cell C2"),
        ("time,failures,censored\n1,1,x\n2,0,4", "", "cell C2"),
        ("cycles,failures,censored\n1,2,3", "", '--column "time=cycles"'),
    ],
)
def test_ambiguous_counts_and_status_are_refused(command, tmp_path, text, options, words):
    done = fitted(command, tmp_path, text, options)
    assert done.status == 2 and words in done.err
    follow(lambda more: fitted(command, tmp_path, text, f"{options} {more}"))
