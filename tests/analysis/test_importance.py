"""Importance and cut sets, against their definitions worked out one state at a time, and against closed forms."""

import itertools
import math
from pathlib import Path

import numpy as np
import pytest
from enumeration import Plant, limit, number
from random_models import random_model
from scipy.linalg import expm

import jaxrel
from jaxrel.exact.bdd.cutsets import minimal_cut_sets

CASES = Path(__file__).parents[1] / "cases"
KEYS = ("birnbaum", "criticality", "fussell_vesely", "raw", "rrw")


def part_names(scope, types, stem=""):
    for name, keys in scope["components"].items():
        keys = {"type": keys} if isinstance(keys, str) else keys
        keys = types.get(keys.get("type"), {}) | keys
        for own in [f"{name}/{n + 1}" for n in range(keys["count"])] if "count" in keys else [name]:
            yield from part_names(keys, types, f"{stem}{own}/") if "components" in keys else [stem + own]


class ByDefinition:
    def __init__(self, document):
        self.document, self.plant = document, Plant(document)
        self.names = list(part_names(document, document["types"]))
        levels = [sorted(set(unit.levels)) for unit in self.plant.units]
        failing = [np.array(each) for each in itertools.product(*levels) if self.is_short(each)]
        self.cut_sets = [a for a in failing if not any((b >= a).all() and (b > a).any() for b in failing)]

    def is_short(self, levels):
        demand, rating = self.document["demand"], self.plant.top.rating or 1.0
        states = [unit.levels.index(level) for unit, level in zip(self.plant.units, levels, strict=True)]
        output = self.plant.output(self.plant.top, states) / rating
        if demand in ("any", "full"):
            return output == 0 if demand == "any" else output < 1 - 1e-9
        return output < number(demand) / (rating if demand.endswith("MW") else 1) - 1e-9

    def distribution(self, measure):
        states, generator, start, _ = self.plant.chain(600)
        steady = measure.startswith("steady") or self.document["start"] == "steady"
        chance = start @ (limit(generator) if steady else expm(generator * number(self.document["mission"])))
        return np.array([[u.levels[s] for u, s in zip(self.plant.units, row, strict=True)] for row in states]), chance

    def importance(self, measure):
        levels, chance = self.distribution(measure)
        short = np.array([self.is_short(row) for row in levels])
        whole, found = chance @ short, {}
        for part, (name, own) in enumerate(zip(self.names, levels.T, strict=True)):
            best, worst = (chance @ (short & (own == end)) / (chance @ (own == end)) for end in (1, own.min()))
            hit = np.any([short & False, *((levels <= cut).all(1) for cut in self.cut_sets if cut[part] < 1)], 0)
            found[name] = worst - best, 1 - best / whole, chance @ (hit & short) / whole, worst / whole, best / whole
        return whole, found


def check_against_definitions(seed):
    document = random_model(seed)
    model, reference = jaxrel.load(document), ByDefinition(document)
    found = jaxrel.importance(model)
    with np.errstate(all="ignore"):
        whole, expected = reference.importance(found.measure)
    assert found.value.value == pytest.approx(whole, rel=1e-8)
    for name, figures in found.components.items():
        *values, rrw = (getattr(figures, key).value for key in KEYS)
        if np.isfinite(expected[name]).all():
            assert (*values, 1 / rrw) == pytest.approx(expected[name], rel=1e-7, abs=1e-9), name
    levels, chance = reference.distribution(found.measure)
    chances = sorted((chance @ (levels <= cut).all(1) for cut in reference.cut_sets), reverse=True)
    listed = jaxrel.cutsets(model, top=1000)
    assert [each.probability.value for each in listed.likeliest] == pytest.approx(chances, rel=1e-7, abs=1e-12)


@pytest.mark.parametrize("seed", [1, 14])
def test_dependent_and_derated_parts_follow_the_definitions(seed):
    check_against_definitions(seed)


def test_cut_sets_of_random_structures_are_the_least_states_that_fail():
    for seed in range(60):
        document = random_model(seed)
        system, reference = jaxrel.load(document).system, ByDefinition(document)
        sets = minimal_cut_sets(system, system.need)
        found = [{system.parts[p].name: most for p, most in each.items()} for each in sets.likeliest(lambda _: 0.5)]
        expected = [{n: x for n, x in zip(reference.names, cut, strict=True) if x < 1} for cut in reference.cut_sets]
        assert sets.count() == len(expected), seed
        assert sorted(sorted(each.items()) for each in found) == sorted(sorted(each.items()) for each in expected), seed


def bridge(**chances):
    links = [["in", "x", "a"], ["in", "y", "b"], ["x", "out", "c"], ["y", "out", "d"], ["x", "y", "e"]]
    components = {name: {"probability": chances.get(name, 0.1)} for name in "abcdef"}
    system = {"series": [{"network": {"from": "in", "to": "out", "links": links}}, "f"]}
    return jaxrel.Model(components=components, system=system)


def any_failed(sets, chances):
    total = 0.0
    for downs in itertools.product((0, 1), repeat=6):
        down = {name for name, is_down in zip("abcdef", downs, strict=True) if is_down}
        if any(set(each) <= down for each in sets):
            total += math.prod(chances[name] if name in down else 1 - chances[name] for name in "abcdef")
    return total


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"a": 0.0, "d": 1.0},
        {"f": 1.0},
        {"f": 0.0, "a": 0.0, "c": 0.0},
        {"f": 0.0, "a": 1e-12, "c": 1e-40, "e": 1e-30},
    ],
)
def test_a_bridge_at_chances_of_zero_one_and_next_to_nothing(given):
    chances, sets = dict.fromkeys("abcdef", 0.1) | given, ["ab", "cd", "aed", "bec", "f"]
    found, whole = jaxrel.importance(bridge(**given)), np.float64(any_failed(sets, chances))
    for name, figures in found.components.items():
        best, worst = (any_failed(sets, chances | {name: end}) for end in (0.0, 1.0))
        with_it = any_failed([each for each in sets if name in each], chances)
        with np.errstate(all="ignore"):
            ratios, share = (with_it / whole, worst / whole, whole / best), (whole - best) / whole
        assert [each.value for each in figures[2:5]] == pytest.approx(ratios, rel=1e-9, abs=0, nan_ok=True), name
        assert figures.birnbaum.value == pytest.approx(worst - best, abs=1e-14)
        assert figures.criticality.value == pytest.approx(share, abs=1e-12, nan_ok=True)


def test_a_part_that_hardly_matters_keeps_its_digits():
    found = jaxrel.importance(bridge(a=1e-14, b=0.5, c=0.0, d=0.0, f=1e-3)).components["a"]
    assert found.criticality.value == pytest.approx(1e-14 * 0.5 * 0.999 / 1e-3, rel=1e-9)


def test_a_part_that_does_not_matter_shows_no_rounding_noise():
    found = jaxrel.importance(jaxrel.load("combined-cycle")).components
    idle = [name for name in found if name.startswith(("tower", "cooling", "steam"))]
    assert len(idle) == 10 and all(found[name].birnbaum.value > 0 for name in found.keys() - idle)
    assert {tuple(each.value for each in found[name][:5]) for name in idle} == {(0, 0, 0, 1, 1)}


def test_votes_and_series_of_many_parts():
    chances = np.linspace(0.3, 0.7, 60)
    components = {f"p{n}": {"probability": chance} for n, chance in enumerate(chances)}
    model = jaxrel.Model(components=components, system={"k_of_n": {"k": 25, "of": list(components)}})

    def failures(chances):
        return np.polynomial.polynomial.polyfromroots(1 - 1 / chances) * chances.prod()

    found, others, whole = (
        jaxrel.importance(model).components["p0"],
        failures(chances[1:]),
        failures(chances)[36:].sum(),
    )
    assert found.birnbaum.value == pytest.approx(others[35], rel=1e-9)
    assert found.fussell_vesely.value == pytest.approx(0.3 * others[35:].sum() / whole, rel=1e-9)
    sets = jaxrel.cutsets(model, top=1)
    assert sets.count == math.comb(60, 36) > 2**53
    assert sets.likeliest[0].probability.value == pytest.approx(chances[24:].prod())


@pytest.mark.slow
def test_a_diagram_may_be_deeper_than_the_stack():
    system = jaxrel.Model(components={"p": {"count": 40_000, "probability": 0.1}}, system={"parallel": ["p"]}).system
    assert minimal_cut_sets(system, system.need).count() == 1


def test_lambda_over_mu_is_that_of_the_published_table():
    # Haghshenas and Hooshmand (2024), table 3, at 100 C.
    found = jaxrel.importance(jaxrel.load("fc-mcr").set({"environment.temperature": 100}))
    published = {"capacitor_bank": 0.0003654, "control": 0.0042445, "windings": 0.0569315, "bushings": 0.0000274}
    assert {name: found.components[name].lambda_over_mu.value for name in published} == pytest.approx(published, 1e-2)
    assert "depend on each other" in found.notes[0]


@pytest.mark.slow
def test_parts_that_are_tested_together_are_down_together():
    relay = {"count": 2, "failure": "0.1 /yr", "repair": {"fixed": "0 h"}, "hidden": True}
    visits = {"test": {"of": "all", "every": "1 yr"}}
    model = jaxrel.Model(components={"r": relay}, system={"parallel": ["r"]}, maintenance=visits)
    one, both = 1 + math.expm1(-0.1) / 0.1, 1 + 2 * math.expm1(-0.1) / 0.1 - math.expm1(-0.2) / 0.2
    assert jaxrel.importance(model).components["r/1"].raw.value == pytest.approx(one / both, rel=1e-4)
    assert jaxrel.cutsets(model).likeliest[0].probability.value == pytest.approx(both, rel=1e-4)


def test_energy_not_served_is_taken_apart_against_the_demand():
    units = {"a": {"probability": 0.1, "capacity": "30 MW"}, "b": {"probability": 0.2, "capacity": "50 MW"}}
    model = jaxrel.Model(components=units, system={"sum": ["a", "b"]}, demand="40 MW")
    found = jaxrel.importance(model, "steady.eens").components
    assert found["a"].birnbaum.value == pytest.approx(8760 * 0.2 * 30)
    assert found["b"].birnbaum.value == pytest.approx(8760 * (0.9 * 10 + 0.1 * 40))
    assert found["a"].fussell_vesely.value == 0


def test_the_commands(command, tmp_path):
    found = command("importance", CASES / "importance.yaml", "--json", "--out", tmp_path / "ranks.csv").json()
    assert found["measure"] == "final.unavailability"
    assert list(found["components"]) == ["c", "a", "b"]
    assert found["components"]["a"]["fussell_vesely"]["value"] == pytest.approx(0.02 / 0.314)
    assert (tmp_path / "ranks.csv").read_text().startswith("part,birnbaum,")
    sets = command("cutsets", CASES / "importance.yaml", "--json", "--top", "1").json()["cutsets"]
    assert sets["count"]["value"] == 2
    probability = {"value": pytest.approx(0.3), "accuracy": 0, "method": "exact"}
    assert sets["likeliest"] == [{"parts": ["c"], "probability": probability}]


def test_what_cannot_be_had_is_said(command):
    assert "'sensitivity'" in command("importance pumps --measure mttf").err
    assert "waits for spares" in command("importance --method exact", CASES / "spares.yaml").err
    sets = jaxrel.cutsets(jaxrel.load(CASES / "spares.yaml"))
    assert (sets.count, sets.likeliest[0].probability) == (4, None)
    assert "no exact probabilities" in sets.notes[0]
