"""A fit is written into a model file, and the rest of that file stays as it was."""

import difflib
import functools
import json
import re
from dataclasses import replace

import numpy as np
import pytest

import jaxrel
from jaxrel import ModelError
from jaxrel.formats import yaml_text
from jaxrel.formats.lifetimes.writing import write_into

LIVES = [2.0, 3.0, 3.5, 4.0, 4.4, 5.0, 6.1]
PLANT = """\
# Süd plant
jaxrel: 1
types:
    pump:   # ours
        failure:   # from the maker
            # page 12
            lognormal:
                median: 9 yr   # doubtful
                sigma: 0.5
        # timed in 2020
        repair: 2 d

components:
    a: pump
    b: {type: pump, failure: 1 /yr}
    c: {repair: '3 h', modes: {Seal leak: {failure: 2 yr}}}
system: {series: [a, b, c]}   # all three
uncertainty:
    types.pump.failure.lognormal.median: {uniform: {low: 5 yr, high: 12 yr}}   # a guess
    types.pump.repair:
        uniform: {low: 1 d, high: 3 d}
        correlation: {types.pump.failure.lognormal.median: 0.2}
scenarios:
    bought:
        types.pump.failure: 0.1 /yr
        uncertainty.types.pump.failure.lognormal.median: null
        uncertainty.types.pump.repair: null
# the end"""
BARE = "jaxrel: 1\nsystem: p\ncomponents:\n  p: {failure: 1 /yr}\n"


@functools.cache
def fitted(distribution):
    return jaxrel.fit(LIVES, distribution, unit="yr")


def write(file, at="types.pump", distribution="weibull"):
    return replace(fitted(distribution), notes=write_into(fitted(distribution), file, at))


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\n")]
)
def test_comments_layout_and_encoding_are_kept(tmp_path, encoding, newline):
    (file := tmp_path / "plant.yaml").write_bytes(PLANT.replace("\n", newline).encode(encoding))
    before, fit = jaxrel.load(file), write(file)
    text = file.read_bytes().decode(encoding)
    assert text.encode(encoding) == file.read_bytes() and text.count("\n") == text.count(newline)
    assert sorted(re.findall("#.*", text.replace("\r", ""))) == sorted(re.findall("#.*", PLANT))
    gone = [line for line in difflib.ndiff(PLANT.splitlines(), text.splitlines()) if line[0] == "-"]
    assert all(re.search("lognormal|median|sigma", line) for line in gone)
    after = jaxrel.load(file)
    assert after.digest == fit.apply(before, "types.pump").digest
    assert after.parameters["types.pump.failure.weibull.scale"] == pytest.approx(fit.parameters["scale"].value, 1e-5)
    assert [each.path.rpartition(".")[2] for each in after.form.uncertain] == ["scale", "shape", "repair"]
    assert after.scenario("bought").form.uncertain == ()
    assert any("does not reach components.b" in note for note in fit.notes)


def test_a_second_fit_replaces_the_first(tmp_path):
    (file := tmp_path / "plant.yaml").write_text(PLANT, encoding="utf-8")
    write(file)
    once = file.read_bytes()
    write(file)
    assert file.read_bytes() == once
    write(file, distribution="exponential")
    assert "weibull" not in file.read_text(encoding="utf-8") and jaxrel.load(file).scenario("bought")


@pytest.mark.parametrize(
    ("text", "at"),
    [
        (PLANT, "components.a"),
        (PLANT, "components.b.failure"),
        (PLANT, "components.c.modes.shaft"),
        (BARE, "components.p.modes.seal"),
        (BARE.replace("p: {", "p: &p {") + "  q: *p\n", "components.p"),
        (BARE + "uncertainty: {}\n", "components.p"),
        (f"```yaml\n{BARE}```\n", "components.p"),
        (BARE + "name: |\n  Two\n  lines\n", "components.p"),
        (BARE.replace("system: p\n", "") + "system:\n  series:\n  - p  # just one\n...\n", "components.p"),
        (BARE.replace("p: {", "q: &q {") + "  p: *q\n", "components.p"),
        (BARE.replace("p: {", "q: &q {") + "  p:\n    <<: *q\n", "components.p"),
    ],
)
def test_other_places_and_spellings(tmp_path, text, at):
    (file := tmp_path / "plant.yaml").write_text(text, encoding="utf-8")
    before, fit = jaxrel.load(file), write(file, at)
    after = jaxrel.load(file)
    assert after.digest == fit.apply(before, at).digest
    assert f"{at.removesuffix('.failure')}.failure.weibull.shape" in after.parameters


def test_json_stays_json(tmp_path):
    (file := tmp_path / "plant.json").write_text(json.dumps(yaml_text.parse(PLANT)[0], indent=2))
    fit = write(file)
    assert json.loads(file.read_text())["types"]["pump"]["failure"] == fit.component["failure"]


def test_modes_go_to_their_own_paths(command, tmp_path):
    (file := tmp_path / "plant.yaml").write_text(PLANT, encoding="utf-8")
    (log := tmp_path / "log.csv").write_text("time (yr),mode\n1,SEAL-LEAK\n2,SEAL-LEAK\n3,Worn shaft\n4,")
    line = f"fit {log} --by mode --distribution exponential --into {file}"
    assert command(f"{line} --at components.c.modes.*").status == 0
    assert "nothing was written for SEAL-LEAK" in command(f"{line} --at 'Worn shaft=components.b'").err
    rates = {path: value for path, value in jaxrel.load(file).parameters.items() if path.endswith(".rate")}
    places = {"c.modes.Seal leak": 0.2, "c.modes.worn_shaft": 0.1, "b": 0.1}
    assert rates == {f"components.{at}.failure.exponential.rate": rate for at, rate in places.items()}


def test_temperatures_become_a_stress_law(tmp_path):
    text = BARE.replace("/yr}", "/yr, stress: {arrhenius: {activation_energy: 1 eV, reference: 9 C}}}")
    (file := tmp_path / "plant.yaml").write_text(text + "environment: {temperature: 30 C}\n")
    keys = {"temperature": [50, 30, 50, 50, 30, 50, 30], "reference": "30 C", "unit": "yr"}
    fit = jaxrel.fit(LIVES, "weibull", into=file, at="components.p", **keys)
    model = jaxrel.load(file)
    assert model.to_dict()["components"]["p"] == fit.component and len(model.form.uncertain) == 3
    assert any("negative activation energy" in note for note in fit.notes)


@pytest.mark.parametrize(
    ("text", "at", "words"),
    [
        (PLANT, "types.pumps", "Did you mean 'pump'"),
        (PLANT, "system", "not the path of a component"),
        (PLANT, "types.*", "one path"),
        (PLANT, "components.c", "has modes"),
        (PLANT + "\n    steep: {types.pump.failure.lognormal.sigma: 1}", "types.pump", "scenario 'steep'"),
        (BARE.replace("1 /yr", "&rate 1 /yr") + "  q: {failure: *rate}\n", "components.p", "anchor"),
        (BARE.replace("failure: 1 /yr", "probability: 0.1"), "components.p", "both 'failure' and 'probability'"),
        (BARE + "tables: parts.csv\n", "components.fan", "comes from a table"),
        (BARE + "oops: 1\n", "components.p", "unknown key"),
    ],
)
def test_a_refusal_leaves_the_file_as_it_was(tmp_path, text, at, words):
    (tmp_path / "parts.csv").write_text("Name,Failure rate (1/yr),MTTR (h)\nfan,1,8")
    (file := tmp_path / "plant.yaml").write_text(text, encoding="utf-8")
    with pytest.raises(ModelError, match=words):
        write(file, at)
    assert file.read_text(encoding="utf-8") == text and len(list(tmp_path.iterdir())) == 2


def test_uncertainty_draws_what_the_fit_left_unknown():
    fit = fitted("weibull")
    model = fit.apply(jaxrel.load(yaml_text.parse(BARE)[0] | {"mission": "2 yr"}), "components.p")
    draws = jaxrel.uncertainty(model, measures="final.unavailability").draws
    for key, parameter in fit.parameters.items():
        drawn = np.quantile(draws[f"components.p.failure.weibull.{key}"], [0.025, 0.975])
        assert drawn == pytest.approx(parameter.interval, rel=0.02)


def test_a_fitted_law_does_not_replace_one_in_python():
    hot = jaxrel.fit([*LIVES, *np.divide(LIVES, 3)], "exponential", unit="yr", temperature=np.repeat([40, 80], 7))
    model = jaxrel.Model(components={"p": {"failure": "1 /yr", "stress": lambda _: 2.0}}, system="p")
    with pytest.raises(ModelError, match="and this is another"):
        hot.apply(model, "components.p")
