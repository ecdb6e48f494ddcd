"""The reliability index, against stories scored by its definition and against closed forms."""

import jax
import numpy as np
import pytest

import jaxrel

NAMES = ["mean.reliability_index", "final.reliability_index"]
RATES = {"a": (0.5, 2.0), "b": (0.8, 0.8), "c": (0.6, 0.2), "d": (0.1, 0.0)}
VISITS = {"a": [0.7, 2.2, 3.7], "b": [1.45, 2.0, 2.95], "c": [2.0], "d": [2.0]}


@pytest.fixture(scope="module")
def model():
    parts = {
        name: {"failure": f"{failure} /yr"} | ({"repair": f"{repair} /yr"} if repair else {})
        for name, (failure, repair) in RATES.items()
    }
    parts["a"] |= {"failure": "0.25 /yr", "age": "1 yr", "stress": {"doubling": {"every": "10 K", "reference": "20 C"}}}
    return jaxrel.Model(
        mission="4 yr",
        demand="any",
        environment={"temperature": "30 C"},
        components=parts | {"e": {"failure": {"weibull": {"shape": 2, "scale": "9 yr"}}, "age": "2 yr"}},
        system={"series": ["e", {"sum": ["a", {"k_of_n": {"k": 2, "of": ["b", "c", "d"]}, "requires": "a"}]}]},
        maintenance={
            "rounds": {"of": ["a", "b"], "every": "1.5 yr", "offset": "0.7 yr", "stagger": True},
            "overhaul": {"of": ["b", "c", "d"], "every": "2 yr"},
        },
    )


def _stories(times, count=40_000):
    random, up, score = np.random.default_rng(1), {}, {}
    for name, (failure, repair) in RATES.items():
        spans = random.exponential(size=(count, 24)) / np.tile([failure, repair or 1e-30], 12)
        events = spans.cumsum(1)
        assert events[:, -1].min() > times[-1]
        passed = np.stack([(events <= time).sum(1) for time in times], 1)
        # The part under stress ages at twice the speed, so its year of age is half a year of running.
        born = np.take_along_axis(np.pad(events, ((0, 0), (1, 0)), constant_values=-0.5 * (name == "a")), passed, 1)
        for visit in VISITS[name]:
            born = np.where(times >= visit, np.maximum(born, visit), born)
        up[name] = passed % 2 == 0
        score[name] = up[name] * np.exp(-failure * (times - born))
    life = np.sqrt(4 + 81 * random.exponential(size=(count, 1)))
    a, b, c, d = score.values()
    vote = (b * c + b * d + c * d - 2 * b * c * d) * up["a"]
    return (times + 2 < life) * np.exp(-(((times + 2) / 9) ** 2)) * (1 - (1 - a) * (1 - vote))


@pytest.mark.slow
def test_against_scored_stories(model):
    result = jaxrel.run(model, measures=NAMES, points=161)
    curve = result.curves["reliability_index"]
    scores = _stories(curve.hours / 8760 + 1e-12)
    assert (abs(scores.mean(0) - curve.values) <= 4 * scores.std(0) / 200 + 1e-10).all()
    assert result.final.reliability_index.value == curve.values[-1]
    # Every visit falls on the edge of one of these cells.
    means = scores[:, 1::2].mean(1)
    assert result.mean.reliability_index.value == pytest.approx(means.mean(), abs=4 * means.std() / 200)
    assert result.mean.reliability_index.accuracy < 1e-8


@pytest.mark.slow
def test_derivative_by_the_interval_of_visits():
    # Repaired in no time to speak of, a part scores (1 + exp(-2λt)) / 2 at a time t after a visit.
    pump = jaxrel.Model(
        mission="10 yr",
        components={"pump": {"failure": "0.5 /yr", "repair": "1e-3 s"}},
        system="pump",
        maintenance={"visits": {"of": "all", "every": "3 yr"}},
    )

    @jax.jit
    @jax.value_and_grad
    def index(every):
        return jaxrel.solve(pump.set({"maintenance.visits.every": every})).mean.reliability_index

    value, slope = index(3.0)
    assert value == pytest.approx(0.5 + (4 - 3 * np.exp(-3) - np.exp(-1)) / 20, rel=1e-8)
    assert slope == pytest.approx(3 * (np.exp(-3) - np.exp(-1)) / 20, rel=1e-7)
    assert np.isnan(index(0.01)[0]), "more visits than the traced program has room for"


@pytest.mark.slow
def test_a_wearing_part_against_scored_stories():
    life = {"weibull": {"shape": 2.5, "scale": "2 yr"}}
    pump = jaxrel.Model(
        mission="6 yr",
        components={"pump": {"failure": life, "repair": {"fixed": "0.2 yr"}, "age": "1 yr"}},
        system="pump",
        maintenance={"visits": {"of": "all", "every": "3 yr"}},
    )
    result = jaxrel.run(pump, measures=NAMES, points=121)
    random, count, scores = np.random.default_rng(2), 40_000, []

    def lives(age):
        return 2 * ((age / 2) ** 2.5 + random.exponential(size=count)) ** 0.4

    born, ends = np.full(count, -1.0), lives(1.0) - 1
    for step in range(121):
        time = step / 20
        # A repair outlasts a step, so no part fails twice in one.
        born, ends = np.where(ends <= time, (ends + 0.2, ends + 0.2 + lives(0.0)), (born, ends))
        if step == 60:
            born, ends = np.where(born <= time, (np.full(count, time), time + lives(0.0)), (born, ends))
        scores.append((born <= time) * np.exp(-((np.abs(time - born) / 2) ** 2.5)))
    scores = np.array(scores)
    errors = abs(scores.mean(1) - result.curves["reliability_index"].values)
    assert (errors <= 4 * scores.std(1) / 200 + result.final.reliability_index.accuracy + 1e-4).all()
    means = scores[1::2].mean(0)
    assert result.mean.reliability_index.value == pytest.approx(means.mean(), abs=4 * means.std() / 200)


def test_only_when_asked_for(command):
    assert "reliability_index" not in command("check combined-cycle --json").out


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"crews.one": {"size": 1, "serves": ["a", "b"]}}, "'a' and 'b' depend on each other"),
        ({"maintenance.rounds.duration": "1 d"}, "visits that take time"),
        ({"maintenance.rounds.restores": 0.5}, "share of a random age"),
        ({"maintenance.overhaul.clock": "age"}, "age clock"),
        ({"components.b.repair_restores": 0}, "imperfect repairs"),
        ({"components.b.hidden": True}, "hidden"),
        ({"components.e": {"probability": 0.1}}, "no law of life"),
        ({"mission": None}, "no 'mission'"),
    ],
)
def test_refusals(model, changes, reason):
    with pytest.raises(jaxrel.ModelError, match=reason):
        jaxrel.run(model.set(changes), method="exact", measures=NAMES[0])


@pytest.mark.slow
def test_simulated_mean_curve_and_spread(model):
    exact, found = jaxrel.run(model, measures=NAMES, points=161), jaxrel.simulate(model, measures=NAMES, points=161)
    for name in NAMES:
        assert found[name].value == pytest.approx(exact[name].value, abs=4 * found[name].stderr)
    curve = found.curves["reliability_index"]
    assert (abs(curve.values - exact.curves["reliability_index"].values) <= 4 * curve.stderr + 1e-9).all()
    spread = _stories(curve.hours / 8760 + 1e-12).std(0)
    assert curve.stderr * found.stories**0.5 == pytest.approx(spread, rel=0.04, abs=1e-4)


@pytest.mark.slow
def test_simulated_where_it_is_not_exact_and_its_derivative():
    pump = jaxrel.Model(
        mission="10 yr",
        components={"pump": {"failure": "0.5 /yr", "repair": {"fixed": "0 h"}, "repair_restores": 0}},
        system="pump",
        maintenance={"visits": {"of": "all", "every": "2 yr"}},
    )
    # Repairs leave the age as it was, so the score is exp(-λ t) at a time t after a visit in every story.
    found = jaxrel.run(pump, measures=NAMES[0])[NAMES[0]]
    assert found.method == "simulation"
    assert found.value == pytest.approx(1 - np.exp(-1), abs=4 * found.stderr)
    slope = jaxrel.sensitivity(pump, NAMES[0], stories=4000).to_dict()["parameters"]["components.pump.failure"]
    assert abs(slope["derivative"]["value"] - 2 * (2 * np.exp(-1) - 1)) < 4 * slope["derivative"]["stderr"] < 0.1


@pytest.mark.slow
def test_simulated_for_hundreds_of_parts_and_for_shared_ones():
    bridge = {key: jaxrel.load("bridge").to_dict()[key] for key in ("components", "blocks", "system")}
    plant = jaxrel.Model(
        mission="1 yr",
        types={"bridge": bridge},
        components={"bridges": {"type": "bridge", "count": 60}},
        system={"k_of_n": {"k": 30, "of": ["bridges"]}},
    )
    exact, found = jaxrel.run(plant, measures=NAMES), jaxrel.simulate(plant, measures=NAMES, stories=4000, points=0)
    for name in NAMES:
        assert found[name].value == pytest.approx(exact[name].value, abs=4 * found[name].stderr)
        assert 0 < found[name].stderr < 0.03 * exact[name].value
