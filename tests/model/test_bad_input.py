import contextlib
import copy
import json
import math
import random
from pathlib import Path

import jsonschema
import pytest

import jaxrel
from jaxrel import ModelError
from jaxrel.formats import yaml_text
from jaxrel.model.schema.keys import json_schema

CASES = Path(__file__).parents[1] / "cases"
START = "jaxrel: 1\nsystem: p\ncomponents:\n"
GOOD = START + "  p: {failure: 1 /yr, repair: 8 h}\n"
BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40))


def refusal(source):
    with pytest.raises(ModelError) as caught:
        jaxrel.load(source)
    return caught.value


@pytest.mark.parametrize(
    ("name", "line", "path", "cause"),
    [
        ("cycle", 6, "blocks.left", "left -> right -> left"),
        ("k-too-large", 5, "system.k_of_n.k", "only 2 members"),
        ("misspelt-key", 4, "components.pump.repiar", "Did you mean 'repair'"),
        ("negative-rate", 4, "components.pump.failure", "at least 0"),
        ("no-unit", 4, "components.pump.failure", "no unit"),
        ("too-many", 4, "components.pumps.count", "limit of 500,000"),
        ("twice-defined", 5, "components.pump", "also on line 4"),
        ("unknown-name", 5, "system.series.2", "'vlave'"),
    ],
)
def test_refused_cases(name, line, path, cause):
    error = refusal(file := CASES / "refused" / f"{name}.yaml")
    assert (error.file, error.line, error.path) == (str(file), line, path)
    assert cause in error.message


MODES = START + "  p:\n    repair: 8 h\n    modes: {seal: {failure: 1 /yr}, shaft: {failure: 2 /yr}}\n"
THREE = GOOD + "  q: {failure: 1 /yr, count: 3}\ncommon_cause:\n"
VISIT = "maintenance:\n  m: {of: p, every: 1 yr, %s}\n"
HOURS = GOOD + "crews:\n  c: {size: 1, serves: p, hours: %s}\n"

CORPUS = [
    (MODES + VISIT % "modes: [sael]", 8, "maintenance.m.modes", "Did you mean 'seal'"),
    (MODES + "    failure: 1 /yr", 7, "components.p.failure", "would do nothing"),
    (MODES + "    start_failure: 0.1", 7, "components.p.start_failure", "just one of its modes"),
    (MODES + "    on_outage: {up: down}", 7, "components.p.on_outage", "does not go with 'modes'"),
    (MODES + "blocks: {b: p/seal}", 7, "blocks.b", "is a failure mode"),
    (START + "  p: {modes: {seal: {repair: 1 h}}}", 4, "components.p.modes.seal", "Give it a 'failure'"),
    (THREE + "  c: {of: q, alpha: [0.9, 0.2, 0.1]}", 7, "common_cause.c.alpha", "their sum is 1.2"),
    (THREE + "  c: {of: q, alpha: [0.9, 0.1]}", 7, "common_cause.c.alpha", "needs 3"),
    (THREE + "  c: {of: q, beta: 0.1, testing: staggered}", 7, "common_cause.c.testing", "goes with 'alpha'"),
    (THREE + "  c: {of: q, mgl: [0.1, 0.2, 0.3]}", 7, "common_cause.c.mgl", "needs 2"),
    (THREE + "  c: {of: q, mgl: [0.1, 0.2], beta: 0.1}", 7, "common_cause.c", "exactly one of"),
    (HOURS % "9 to 5", 6, "crews.c.hours", "not understood"),
    (HOURS % "mon-fry 08:00-16:00", 6, "crews.c.hours", "Did you mean 'fri'"),
    (HOURS % "[sat, mon 08:00-25:00]", 6, "crews.c.hours.2", "not a time of day"),
    (HOURS % "mon 08:00-08:00", 6, "crews.c.hours", "hold no time"),
    (GOOD + VISIT % "crew: fitters", 6, "maintenance.m.crew", "no crew 'fitters'"),
    (GOOD + VISIT % "detection: 0", 6, "maintenance.m.detection", "above 0"),
    (GOOD + VISIT % "opportunity: {during: line, after: 0.5}", 6, "maintenance.m.opportunity.during", "'line'"),
    (GOOD + VISIT % "opportunity: {during: system, after: 2}", 6, "maintenance.m.opportunity.after", "at most 1"),
    ("", None, "", "not a model file"),
    ("jaxrel: 2", 1, "jaxrel", "version 1"),
    (START + "\tp: x", 4, "", "not tabs"),
    (START + "  p: {failure: 1 /yr", 4, "", "not valid YAML"),
    (START + "  p: !!python/object:os.system x", 4, "components.p", "tag"),
    (START + "  p: {probability: .nan}", 4, "components.p.probability", "not a finite"),
    (START + "  p: {probability: 1.5}", 4, "components.p.probability", "at most 1"),
    (START + "  p: {probability: 0x" + "f" * 5000 + "}", 4, "components.p.probability", "cannot be read"),
    (START + "  p: {failure: 0 h}", 4, "components.p.failure", "above 0"),
    (START + "  p: {repair: 8 h}", 4, "components.p", "how it fails"),
    (START + "  p: {failure: 1 /yr, count: 2}", 2, "system", "2 copies"),
    (START + "  p: {failure: 1 /yr, count: 2.5}", 4, "components.p.count", "whole number"),
    (START + "  p: {failure: {weibull: {shape: 2}}}", 4, "components.p.failure.weibull", "'scale' is missing"),
    (START + "  p: {failure: {uniform: {low: 1 d, high: 2 h}}}", 4, "components.p.failure.uniform", "below"),
    (START + "  p: {file: gone.yaml}", 4, "components.p.file", "no file"),
    (START + "  p: {file: bad.yaml}", 4, "components.p.components.p.file", "cycle"),
    (START + "  p: a\ntypes:\n  a: b\n  b: a", 6, "types.a", "cycle"),
    (START + "  p: a\ntypes:\n  a: {components: {q: a}, system: q}", 6, "types.a.components.q", "cycle"),
    (START + "  p: &p {components: {q: *p}}", 4, "", "holds it"),
    (GOOD + "  a.b: {failure: 1 /yr}", 5, "components.a.b", "may not hold"),
    (GOOD + "misson: 1 yr", 5, "misson", "Did you mean 'mission'"),
    (GOOD + "cls: 1\nself: 2", 5, "cls", "unknown key"),
    (GOOD + "  q: {failure: 1 /yr, repair_cost: 1,500}", 5, "components.q.500", "thousands separator"),
    (GOOD + "blocks: {p: {series: [p]}}", 5, "blocks.p", "share names"),
    (GOOD + "demand: 5 MW", 5, "demand", "no rating"),
    (GOOD + "crews: {c: {size: 1e18, serves: all}}", 5, "crews.c.size", "limit"),
    (GOOD + "spares: {s: {stock: 99999999999, serves: p, lead_time: 1 d}}", 5, "spares.s.stock", "limit"),
    (GOOD + "maintenance: {m: {of: p, every: 0 h}}", 5, "maintenance.m.every", "above 0"),
    (GOOD + BOMB, 26, "", "aliases expand"),
    (GOOD + "blocks: {b: " + "{series: [" * 1000 + "p" + "]}" * 1000 + "}", None, "", "limit"),
]


@pytest.mark.parametrize(("text", "line", "path", "cause"), CORPUS, ids=[row[3] for row in CORPUS])
def test_corpus(text, line, path, cause, tmp_path):
    (file := tmp_path / "bad.yaml").write_text(text)
    error = refusal(file)
    assert cause in error.message
    assert (error.file, error.line, error.path) == (str(file), line, path)


def test_counts_that_multiply_are_refused_before_any_copy_is_made():
    types = {f"t{n + 1}": {"components": {"x": {"type": f"t{n}", "count": 1000}}, "system": "x/1"} for n in range(4)}
    model = {"types": types | {"t0": {"failure": "1 /yr"}}, "components": {"p": "t4"}, "system": "p"}
    assert "limit of 500,000" in refusal(model).message


def test_a_fault_in_another_file_or_a_scenario_points_there(tmp_path):
    (tmp_path / "inner.yaml").write_text(START + "\n  p: {failure: 1}")
    (tmp_path / "outer.yaml").write_text(START + "  p: {file: inner.yaml}")
    error = refusal(tmp_path / "outer.yaml")
    assert (Path(error.file).name, error.line) == ("inner.yaml", 5)
    (tmp_path / "s.yaml").write_text(GOOD + "scenarios:\n  s:\n    components.p.repair: 8")
    with pytest.raises(ModelError, match=r"line 7: components\.p\.repair: '8' has no unit"):
        jaxrel.load(tmp_path / "s.yaml", scenario="s")


ODD = [None, True, 0, -1, 2.5, math.nan, 10**30, "", "x", "all", "a/9", "1 h", "0 /h", "5 MW", "1e300 yr", "1e-300 K"]
ODD += [[], [[]], [1], ["x", {}], {}, {"x": None}, {1: 2}, {"file": 1}, {"file": "\0"}, {"type": []}, {"values": [1]}]


def places(node, steps=()):
    if isinstance(node, dict | list):
        for key in node if isinstance(node, dict) else range(len(node)):
            yield node, key, (*steps, key if isinstance(node, dict) else key + 1)
            yield from places(node[key], (*steps, key if isinstance(node, dict) else key + 1))


def documents():
    files = [file for file in sorted(CASES.glob("*.yaml")) if file.stem not in ("workshop", "rts79", "weather")]
    return [yaml_text.parse(file.read_text())[0] for file in files]


def test_a_wrong_value_at_any_key_raises_nothing_but_a_model_error():
    draw, tried, refused = random.Random(0), 0, 0
    for document in documents():
        for node, key, _ in list(places(document)):
            right = node[key]
            for node[key] in copy.deepcopy(draw.sample(ODD, 2)):
                tried += 1
                try:
                    model = jaxrel.load(document)
                    for name in model.scenarios:
                        model.scenario(name)
                except ModelError:
                    refused += 1
            node[key] = right
    assert refused > 0.7 * tried > 500


def test_wrong_changes_raise_nothing_but_a_model_error():
    draw = random.Random(1)
    for document in documents():
        model = jaxrel.load(document)
        known = [".".join(map(str, steps)) for *_, steps in places(document)]
        for _ in range(25):
            changes = {draw.choice(known) + draw.choice(["", "", ".x", ".1"]): draw.choice(ODD) for _ in range(2)}
            with contextlib.suppress(ModelError):
                model.set(changes)
        assert model.digest == jaxrel.load(document).digest


def test_the_published_schema_is_current():
    published = json.loads((Path(__file__).parents[2] / "docs/model.schema.json").read_text())
    assert published == json_schema(), "Run scripts/write_schema.py"


def test_the_schema_accepts_every_case_and_rejects_wrong_shapes():
    jsonschema.Draft202012Validator.check_schema(json_schema())
    validator = jsonschema.Draft202012Validator(json_schema())
    for file in CASES.glob("*.yaml"):
        validator.validate(yaml_text.parse(file.read_text())[0])
    good = yaml_text.parse(GOOD)[0]
    for wrong in [
        {"misson": "1 yr"},
        {"mission": 1},
        {"components": {"p": {"failure": {"weibull": {"shape": 2}}}}},
        {"components": {"p": {"count": 0}}},
        {"system": {"series": ["p"], "parallel": ["p"]}},
        {"system": {"series": []}},
        {"crews": {"c": {"serves": "p"}}},
    ]:
        assert not validator.is_valid(good | wrong), wrong
