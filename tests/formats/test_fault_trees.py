"""Open-PSA files and formulas, against truth tables and closed forms."""

import itertools
import json
import math
import random
import subprocess
import sys

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.linalg import expm

import jaxrel
from jaxrel.exact.bdd import diagram
from jaxrel.exact.bdd.cutsets import minimal_cut_sets
from jaxrel.exact.plan import plan
from jaxrel.model.formula_values import values
from jaxrel.model.structure import Levels

TIME = "<system-mission-time/>"


def tag(name, *inside, **attributes):
    listed = "".join(f' {key}="{value}"' for key, value in attributes.items())
    return f"<{name}{listed}>{''.join(item if isinstance(item, str) else number(item) for item in inside)}</{name}>"


def number(value):
    return f'<float value="{value}"/>'


def ref(name, kind="event"):
    return f'<{kind} name="{name}"/>'


def define(kind, name, *inside, **attributes):
    return tag(f"define-{kind}", *inside, **attributes).replace(f"<define-{kind}", f'<define-{kind} name="{name}"', 1)


def document(*definitions):
    return '<?xml version="1.0"?>\n<opsa-mef>\n' + "\n".join(definitions) + "\n</opsa-mef>\n"


def one_event(expression, *more):
    return document(define("gate", "top", ref("a")), define("basic-event", "a", expression), *more)


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trees")

    def read(*texts):
        files = [folder / f"tree{n}.xml" for n in range(len(texts))]
        for file, text in zip(files, texts, strict=True):
            file.write_bytes(text if isinstance(text, bytes) else text.encode())
        return jaxrel.load(*files)

    return read


def chance_of_a(model, time=8760.0):
    return values([model.system.parts[0].formula], model.inputs().numbers, np.array([[time]]), np)[0, 0]


def random_formula(draw, depth):
    """Its XML, and its truth in each state of five events."""
    if not depth or draw.random() < 0.15:
        if draw.random() < 0.1:
            value = draw.random() < 0.5
            return draw.choice([ref(f"h{value}"), tag("constant", value=str(value).lower())]), np.full(32, value)
        event = draw.randrange(5)
        return ref(f"e{event}"), (np.arange(32) >> event) % 2 == 1
    kind = draw.choice(["and", "or", "atleast", "not", "xor", "nand", "nor", "iff", "imply", "cardinality"])
    count = {"not": 1, "imply": 2}.get(kind) or draw.randint(2, 4)
    texts, truths = zip(*(random_formula(draw, depth - 1) for _ in range(count)), strict=True)
    true, least = np.sum(truths, 0), draw.randint(0, count)
    most = draw.randint(least, count)
    truth = {"and": true == count, "or": true > 0, "atleast": true >= least, "not": true == 0, "xor": true % 2 == 1}
    truth |= {"nand": true < count, "nor": true == 0, "iff": (count - true) % 2 == 0, "imply": ~truths[0] | truths[-1]}
    truth["cardinality"] = (least <= true) & (true <= most)
    bounds = {"atleast": {"min": least}, "cardinality": {"min": least, "max": most}}.get(kind, {})
    return tag(kind, *(tag("or", text) if bounds else text for text in texts), **bounds), truth[kind]


def random_tree(seed, load):
    text, truth = random_formula(random.Random(seed), 3)
    events = [define("basic-event", f"e{n}", (n + 1) / 10) for n in range(5)]
    houses = [define("house-event", f"h{value}", tag("constant", value=str(value).lower())) for value in (True, False)]
    least = [s for s in range(32) if truth[s] and not any(truth[t] and t & s == t != s for t in range(32))]
    return load(document(define("gate", "top", text), *events, *houses)), truth, least


def test_every_gate_follows_its_truth_table_and_has_its_cut_sets(load):
    for seed in range(100):
        model, truth, least = random_tree(seed, load)
        system = model.system

        def works(place, system=system):
            part = system.parts[place]
            return (
                np.full(32, 1.0 - part.probability) if part.is_switch else 1 - (np.arange(32) >> int(part.name[1])) % 2
            )

        assert ((Levels(system, works, np)[system.top] == 0) == truth).all(), seed
        sets = minimal_cut_sets(system, system.need).likeliest(lambda _: 0.5)
        assert sorted(sum(1 << int(system.parts[part].name[1]) for part in each) for each in sets) == least, seed


@pytest.mark.parametrize("seed", [3])
def test_importance_where_a_failure_can_help(seed, load):
    model, truth, least = random_tree(seed, load)
    down = np.array([(np.arange(32) >> n) % 2 == 1 for n in range(5)])
    chance = np.prod([np.where(own, (n + 1) / 10, 1 - (n + 1) / 10) for n, own in enumerate(down)], 0)
    found, whole = jaxrel.importance(model), chance @ truth
    assert 0 < whole < 1
    assert found.value.value == pytest.approx(whole)
    for name, figures in found.components.items():
        own, hit = down[int(name[1])], [any(t & s == t and t >> int(name[1]) & 1 for t in least) for s in range(32)]
        assert figures.raw.value == pytest.approx(chance @ (truth & own) / (chance @ own) / whole)
        assert figures.fussell_vesely.value == pytest.approx(chance @ (truth & hit) / whole)


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        (tag("exponential", 1e-5, tag("mul", '<int value="2"/>', TIME)), -math.expm1(-0.1752)),
        (tag("exponential", 1e-20, 24), 24e-20),
        (tag("GLM", 0.2, 1e-4, 2e-4, TIME), 1 / 3 + (0.2 - 1 / 3) * math.exp(-3e-4 * 8760)),
        (tag("GLM", 0.2, 0, 0, TIME), 0.2),
        (tag("Weibull", 2e4, 1.5, 760, TIME), -math.expm1(-(0.4**1.5))),
        (tag("Weibull", 2e4, 0.5, 9000, TIME), 0),
        (tag("periodic-test", 1e-4, 1000, 500, TIME), -math.expm1(-0.026)),
        (tag("periodic-test", 1e-4, 876, 0, TIME), -math.expm1(-0.0876)),
        (tag("periodic-test", 1e-5, 100, 9000, TIME), -math.expm1(-0.0876)),
        (tag("div", tag("sub", 10, 3, 1), 4, tag("pow", 2, 3)), 6 / 32),
        (tag("mean", tag("neg", tag("cos", "<pi/>")), tag("mod", 7, 2), tag("log10", 1), tag("min", 3, 0)), 0.5),
        (tag("ite", tag("and", tag("leq", 1, 1), tag("not", tag("df", 2, 2))), 0.1, 0.2), 0.1),
        (tag("switch", tag("case", '<bool value="false"/>', 0.1), tag("case", tag("gt", TIME, 5), 0.2), 0.3), 0.2),
    ],
)
def test_expressions(expression, expected, load):
    assert chance_of_a(load(one_event(expression))) == pytest.approx(expected, rel=1e-12, abs=0)


@pytest.mark.parametrize("repair", [0.05, 1e-3, 2e-4, 0])
def test_a_periodic_test_with_repairs_is_a_chain_of_three_states(repair, load):
    generator = np.array([[-1e-3, 1e-3, 0], [0, 0, 0], [repair, 0, -repair]])
    state = expm(generator * 300)[0]
    for span in [1000] * 8 + [460]:
        state = np.array([state[0], 0, state[1] + state[2]]) @ expm(generator * span)
    found = chance_of_a(load(one_event(tag("periodic-test", 1e-3, repair, 1000, 300, TIME))))
    assert found == pytest.approx(1 - state[0], rel=1e-10)


def test_the_mean_over_tests_and_its_derivatives():
    parts = {name: {"probability": {"periodic_test": {"rate": "rate", "every": "1000 h"}}} for name in "ab"}
    model = jaxrel.Model(
        mission="3400 h", parameters={"rate": "1e-4 /h"}, components=parts, system={"series": ["a", "b"]}
    )

    def by_hand(rate, every):
        edges, total = sorted({0, 1000, 2000, 3000, every, 2 * every, 3 * every, 3400}), 0.0
        for start, end in itertools.pairwise(edges):
            ages = start % 1000 + start - every * math.floor(start / every + 1e-12)
            total += math.exp(-rate * ages) * -math.expm1(-2 * rate * (end - start)) / (2 * rate)
        return 1 - total / 3400

    value, slopes = jax.value_and_grad(lambda model: jaxrel.solve(model).mean.unavailability)(model)
    assert value == pytest.approx(by_hand(1e-4, 1000), rel=1e-9)
    by_rate = (by_hand(1.0001e-4, 1000) - by_hand(0.9999e-4, 1000)) / 2e-8
    assert slopes.parameters["parameters.rate"] == pytest.approx(by_rate, rel=1e-6)
    # Where tests fall together the mean has a kink: one part gets the slope from below, and the other from above.
    sides = sorted((by_hand(1e-4, 1000 + step) - by_hand(1e-4, 1000)) / step for step in (-1e-3, 1e-3))
    found = sorted(slopes.parameters[f"components.{name}.probability.periodic_test.every"] for name in "ab")
    assert found == pytest.approx(sides, rel=1e-3)


PUMPS = document(
    define("gate", "top", tag("and", ref("p1"), ref("p2"))),
    define(
        "CCF-group",
        "pumps",
        tag("members", ref("p1", "basic-event"), ref("p2", "basic-event")),
        tag("distribution", tag("exponential", ref("rate", "parameter"), TIME)),
        tag("factor", 0.1, level=2),
        model="beta-factor",
    ),
)
RATE = document(tag("model-data", define("parameter", "rate", tag("lognormal-deviate", 1e-5, 3, 0.95), unit="hours-1")))


def test_a_common_cause_over_two_files_is_solved_saved_and_not_simulated(load, tmp_path):
    model, whole = load(PUMPS, RATE), -math.expm1(-0.0876)
    result = jaxrel.run(model)
    assert result.final.unavailability.value == pytest.approx(1 - (1 - 0.1 * whole) * (1 - (0.9 * whole) ** 2), 1e-12)
    assert not result.omitted
    (uncertain,) = model.form.uncertain
    sigma = math.log(3) / 1.6448536269514722
    assert uncertain.path == "parameters.rate"
    assert uncertain.arguments == pytest.approx({"sigma": sigma, "median": 1e-5 * math.exp(-(sigma**2) / 2)})
    jaxrel.save(model, tmp_path / "pumps.yaml")
    assert jaxrel.load(tmp_path / "pumps.yaml").digest == model.digest
    with pytest.raises(jaxrel.ModelError, match="formula cannot be simulated"):
        jaxrel.simulate(model, stories=10)
    with pytest.raises(jaxrel.ModelError, match="formula of time"):
        jaxrel.run(model, measures="mttf")


@pytest.mark.slow
def test_every_analysis_takes_every_kind_of_event(load):
    laws = {
        "w": tag("Weibull", 3e4, 1.5, 100, TIME),
        "g": tag("GLM", 0.01, 8e-4, 0.02, TIME),
        "t": tag("periodic-test", 1e-4, 1000, 300, TIME),
    }
    events = [define("basic-event", name, law) for name, law in laws.items()]
    top = define("gate", "all", tag("and", ref("top"), ref("on"), tag("or", *map(ref, laws))))
    model = load(document(top, *events, define("house-event", "on", tag("constant", value="true"))), PUMPS, RATE)
    wear, others = -math.expm1(-((8660 / 3e4) ** 1.5)), 0.02 / 0.0208 * math.exp(-0.046)

    def by_hand(rate, wear=wear):
        whole = -np.expm1(-rate * 8760)
        return (1 - (1 - 0.1 * whole) * (1 - (0.9 * whole) ** 2)) * (1 - (1 - wear) * others)

    assert jaxrel.cutsets(model).count == 6
    assert jaxrel.importance(model).components["w"].birnbaum.value == pytest.approx(by_hand(1e-5, 1) - by_hand(1e-5, 0))
    slopes = jaxrel.sensitivity(model, "final.unavailability").to_dict()["parameters"]
    by_rate = (by_hand(1.0001e-5) - by_hand(0.9999e-5)) / 2e-9
    assert slopes["parameters.rate"]["derivative"]["value"] == pytest.approx(by_rate, rel=1e-6)
    assert not [path for path in slopes if path.startswith("components.p")]
    median = jaxrel.uncertainty(model).measures["final.unavailability"]["p50"]
    assert abs(median.value - by_hand(model.form.uncertain[0].arguments["median"])) < 4 * median.stderr


def test_a_beta_deviate_is_drawn_as_a_beta(load):
    four = define("parameter", "four", tag("pow", 2, 2))
    model = load(one_event(tag("beta-deviate", 2, tag("mul", 2, ref("four", "parameter"))), four))
    assert model.parameters["components.a.probability"] == 0.2
    found = jaxrel.uncertainty(model, measures="final.unavailability").measures["final.unavailability"]
    for key, expected in [("mean", 0.2), ("sd", math.sqrt(0.16 / 11)), ("p95", stats.beta(2, 8).ppf(0.95))]:
        assert abs(found[key].value - expected) < 4 * found[key].stderr < 0.02 * expected
    rate = load(one_event(tag("exponential", tag("beta-deviate", 1, 99_999), TIME)))
    assert rate.form.uncertain[0].arguments == {"alpha": 1, "beta": 99_999, "high": 1}
    with pytest.raises(jaxrel.ModelError, match="'high'"):
        rate.set({"uncertainty": {"mission": {"beta": {"alpha": 1, "beta": 2}}}})


def test_private_names_and_several_tops(load):
    inner = define("component", "c", define("gate", "top", ref("a")), define("basic-event", "a", 0.2), role="private")
    outer = define("gate", "top", tag("and", ref("a"), ref("c.top"))), define("basic-event", "a", 0.1)
    model = load(document(define("fault-tree", "t", *outer, inner, define("gate", "other", ref("t.c.a")))))
    assert model.parameters == {"components.a.probability": 0.1, "components.t:c:a.probability": 0.2, "mission": 8760}
    assert model.system.parts_under(model.system.top) == [0, 1]
    assert "2 top gates" in model.warnings[0]


def test_gates_may_be_nested_up_to_the_limit(load):
    def chain(depth):
        gates = [define("gate", f"g{n}", tag("or", ref(f"g{n + 1}"), ref("a"))) for n in range(depth)]
        return load(document(*gates, define("basic-event", f"g{depth}", 0.1), define("basic-event", "a", 0.1))).system

    assert minimal_cut_sets(chain(198), 1.0).count() == 2
    with pytest.raises(jaxrel.ModelError, match="limit of 200"):
        chain(1000)


def test_units_of_parameters(load):
    yearly = define("parameter", "r", 0.5, unit="years-1")
    model = load(one_event(tag("exponential", ref("r", "parameter"), TIME), yearly))
    assert chance_of_a(model) == pytest.approx(-math.expm1(-0.5))
    with pytest.raises(jaxrel.ModelError, match="unclear"):
        load(one_event(tag("exponential", tag("div", ref("r", "parameter"), 8760), TIME), yearly))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "iso-8859-2"])
def test_encodings(encoding, load):
    text = one_event(0.1).replace('"a"', '"čerpadlo"').replace("?>", f' encoding="{encoding.removesuffix("-sig")}"?>')
    assert load(text.replace("\n", "\r\n").encode(encoding)).system.parts[0].name == "čerpadlo"


DOUBLING = [define("parameter", f"p{n}", tag("add", *[ref(f"p{n + 1}", "parameter")] * 2)) for n in range(60)]
REFUSED = {
    "defines entities": '<!DOCTYPE x [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]>\n<opsa-mef name="&b;"/>',
    "external entity": '<!DOCTYPE x SYSTEM "tree1.xml">\n<opsa-mef/>',
    "line 3: this is not well-formed": document("<define-gate name=top>"),
    "not an Open-PSA file": "<html/>",
    "limit of 100": document("<a>" * 500 + "</a>" * 500),
    "line 5: <define-substitution> is not supported": one_event(0.1, define("substitution", "s")),
    "<define-event-tree> is not": one_event(0.1, define("event-tree", "s")),
    "<histogram> is not": one_event(tag("histogram", 0)),
    "<periodic-test> is not supported with 11": one_event(tag("periodic-test", *[1] * 11)),
    "no common-cause model 'BFR'": PUMPS.replace("beta-factor", "BFR"),
    "parameter 'rate' is not defined": PUMPS,
    "'a' is defined twice": one_event(0.1, define("gate", "a", ref("top"))),
    "holds 2 elements": one_event(number(0.1) * 2),
    "decimal point": one_event(number("0,1")),
    "not a finite number": one_event(number("nan")),
    "line 4.*out of range": one_event(1.5),
    "comes to 8.76": one_event(tag("mul", 1e-3, TIME)),
    "undefined": one_event(tag("exponential", tag("neg", 1e-3), TIME)),
    "is a time, and a rate": one_event(tag("exponential", TIME, TIME)),
    "cycle: p -> p": one_event(0.1, define("parameter", "p", ref("p", "parameter"))),
    "argument holds a cycle": one_event(
        0.1,
        define("parameter", "p", tag("beta-deviate", 1, ref("q", "parameter"))),
        define("parameter", "q", ref("q", "parameter")),
    ),
    "<div> does not come to a finite": one_event(tag("beta-deviate", 1, tag("div", 1, 0))),
    "limit of 2,000 terms": one_event(0.1, *DOUBLING, define("parameter", "p60", 0)),
    "cycle: g -> g": document(define("gate", "g", tag("or", ref("g"), ref("a"))), define("basic-event", "a", 0.1)),
    "from 0 to 1": one_event(0.1, define("gate", "g", tag("atleast", ref("a"), min=2))),
    "defined as a basic-event": one_event(0.1, define("gate", "g", ref("a", "gate"))),
    "no <define-gate>": RATE,
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message, load):
    with pytest.raises(jaxrel.ModelError, match=message) as refusal:
        load(REFUSED[message])
    assert refusal.value.file.endswith("tree0.xml")


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.data())
def test_a_damaged_file_is_read_or_refused_in_words(load, data):
    pieces = (PUMPS.removesuffix("</opsa-mef>\n") + RATE.partition("<opsa-mef>")[2]).replace('"', '\0"\0').split("\0")
    pieces = [each for piece in pieces for each in piece.replace(">", ">\0").split("\0")]
    others = st.sampled_from([*pieces, "", "-1", "0", "1e999", "a.b", "time", "<or/>", "<switch/>", "<add/>", TIME])
    pieces[data.draw(st.integers(0, len(pieces) - 1))] = data.draw(others)
    try:
        assert load("".join(pieces)).system.parts
    except jaxrel.ModelError as error:
        assert error.file.endswith("tree0.xml")


def test_a_bad_order_of_variables_is_not_kept():
    # Listed with all of one side first, these pairs make a diagram of 2^40 nodes.
    parts = {f"{side}{n}": {"probability": 0.1} for side in "ab" for n in range(40)}
    pairs = [{"parallel": [f"a{n}", f"b{n}"]} for n in range(40)]
    system = {"series": [{"parallel": [f"a{n}" for n in range(40)]}, {"series": pairs}]}
    assert plan(jaxrel.Model(components=parts, system=system).system).circuit.registers < 2000


def test_a_tree_that_is_too_large_is_not_simulated_unasked(load, monkeypatch):
    monkeypatch.setattr(diagram, "MAX_BITS", 2)
    pairs = (tag("and", ref(a), ref(b)) for a, b in itertools.combinations("xyz", 2))
    model = load(document(define("gate", "top", tag("or", *pairs)), *(define("basic-event", n, 0.1) for n in "xyz")))
    with pytest.raises(jaxrel.ModelError, match=r"too large.*limit of 2.*--method simulate"):
        jaxrel.run(model)


def test_a_diagram_past_its_limit_is_refused():
    parts = {f"{side}{n}": {"probability": 0.1} for side in "ab" for n in range(20)}
    system = jaxrel.Model(
        components=parts, system={"series": [{"parallel": [f"a{n}", f"b{n}"]} for n in range(20)]}
    ).system
    blocks = sorted((block.name, place) for place, block in enumerate(system.blocks) if block.kind == "part")
    variables = [{place: np.array([1.0, 0.0])} for _, place in blocks]
    with pytest.raises(jaxrel.ModelError, match="limit of 32,768"):
        diagram.with_diagram(system, variables, lambda made: made.ladder(system.top), 2**15)


def test_an_event_needs_a_probability_only_if_the_answer_does(load):
    events = [define("basic-event", "a", 0.1), define("basic-event", "b"), define("house-event", "off")]
    gates = [
        define("gate", "top", tag("or", ref("a"), tag("and", ref("b"), ref("off")))),
        define("gate", "other", tag("and", ref("a"), ref("b"), ref("c", "basic-event"))),
    ]
    model = load(document(*gates, *events))
    assert jaxrel.solve(model).final.unavailability == pytest.approx(0.1)
    other = model.set({"system": "other"})
    assert jaxrel.cutsets(other).count == 1
    with pytest.raises(jaxrel.ModelError, match="'b', 'c' have no probability"):
        jaxrel.run(other)


def test_a_typed_reference_finds_its_own_type(load):
    private = (
        define("gate", "x", ref("a"), role="private"),
        define("gate", "top", tag("and", ref("x", "gate"), ref("x", "basic-event"))),
    )
    events = define("basic-event", "x", 0.5), define("basic-event", "a", 0.1)
    model = load(document(define("fault-tree", "tree", *private), *events))
    assert jaxrel.solve(model).final.unavailability == pytest.approx(0.05)


@pytest.mark.parametrize(
    ("expression", "ours", "theirs"),
    [
        (tag("div", tag("mod", 7.5, 2), 10), 0.15, 0.1),
        (tag("exponential", ref("yearly", "parameter"), 2), -math.expm1(-0.2 / 8760), -math.expm1(-0.2)),
    ],
)
def test_both_readings_are_given_where_scram_differs(load, expression, ours, theirs):
    model = load(one_event(expression, define("parameter", "yearly", 0.1, unit="years-1")))
    assert chance_of_a(model) == pytest.approx(ours)
    assert any(f"is {ours:.6g}" in warning and f"would get {theirs:.6g}" in warning for warning in model.warnings)
    assert not any("SCRAM" in warning for warning in load(one_event(tag("exponential", 1e-5, TIME))).warnings)


def test_a_weibull_onset_late_in_the_mission(load):
    model = load(one_event(tag("Weibull", 5000, 0.7, 8500, TIME)))
    found = jaxrel.run(model, measures="mean.unavailability").mean.unavailability
    wanted = integrate.quad(stats.weibull_min(0.7, scale=5000).cdf, 0, 260)[0] / 8760
    assert abs(found.value - wanted) <= found.accuracy < 1e-3 * wanted


def test_the_deepest_tree_leaves_the_recursion_limit_alone(load):
    gates = [define("gate", f"g{n}", tag("or", ref(f"g{n + 1}"), ref("a"))) for n in range(195)]
    model = load(document(*gates, define("gate", "g195", ref("a")), define("basic-event", "a", 0.1)))
    assert jaxrel.run(model).final.unavailability.value == pytest.approx(0.1)
    assert sys.getrecursionlimit() <= 2000


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it limits the address space as Linux does")
def test_many_modules_fit_a_small_address_space(tmp_path):
    def module(n):
        a, b, c = (ref(f"{name}{n}") for name in "abc")
        return tag("or", tag("and", a, b), tag("and", a, c), tag("and", b, c))

    events = [define("basic-event", f"{name}{n}", 0.01) for name in "abc" for n in range(300)]
    (file := tmp_path / "wide.xml").write_text(
        document(define("gate", "top", tag("or", *map(module, range(300)))), *events)
    )
    line = 'ulimit -v 3000000; exec "$0" -m jaxrel run "$1" --json --measure final.unavailability'
    done = subprocess.run(["sh", "-c", line, sys.executable, file], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)["measures"]["final.unavailability"]["value"]
    assert found == pytest.approx(1 - (1 - 3e-4 + 2e-6) ** 300)


def _three_pumps(model, factors):
    pumps = [ref(name, "basic-event") for name in "abc"]
    listed = tag("factors", *(tag("factor", factor) for factor in factors))
    group = define("CCF-group", "pumps", tag("members", *pumps), tag("distribution", 0.1), listed, model=model)
    return document(define("gate", "top", tag("atleast", *pumps, min=2)), group)


@pytest.mark.parametrize(
    ("model", "factors", "by_size"),
    [
        ("alpha-factor", [0.7, 0.2, 0.1], [0.07 / 1.4, 0.02 / 1.4, 0.03 / 1.4]),
        ("MGL", [0.2, 0.25], [0.08, 0.0075, 0.005]),
        ("MGL", [0.2], [0.08, 0.01, 0]),
        ("phi-factor", [0.6, 0.3, 0.1], [0.06, 0.03, 0.01]),
    ],
)
def test_common_causes_of_every_size(load, model, factors, by_size):
    one, two, three = by_size
    works = (1 - three) * (1 - two) ** 3 * ((1 - one) ** 3 + 3 * one * (1 - one) ** 2)
    assert jaxrel.solve(load(_three_pumps(model, factors))).final.unavailability == pytest.approx(1 - works)


def test_factors_that_do_not_add_up(load):
    assert "sum is 1.1" in load(_three_pumps("alpha-factor", [0.8, 0.2, 0.1])).warnings[0]
    with pytest.raises(jaxrel.ModelError, match=r"sum is 1\.1"):
        load(_three_pumps("phi-factor", [0.8, 0.2, 0.1]))
