import random
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel
from jaxrel import ModelError
from jaxrel.model.stress.factors import stress_factors
from jaxrel.model.structure import Levels

CASES = Path(__file__).parents[1] / "cases"
SELF_CONTAINED = [file for file in sorted(CASES.glob("*.yaml")) if "file:" not in file.read_text()]
PUMPS = {
    "types": {"pump": {"failure": "2 /yr", "repair": "1 d"}, "slow": {"type": "pump", "repair": "3 d"}},
    "components": {"a": "pump", "b": "slow", "c": {"type": "pump", "failure": "1000 h"}},
    "system": {"parallel": ["a", "b", "c"]},
}


def mean_hours(model, move=0):
    """Each part's mean time to fail (move 0) or to be repaired (move 1)."""
    numbers, found = model.inputs().numbers, {}
    for part in model.system.parts:
        ((key, ref),) = part.transitions[move].time.arguments
        found[part.name] = 1 / numbers[int(ref)] if key == "rate" else numbers[int(ref)]
    return found


def delivered(model, down=()):
    system = model.system
    levels = Levels(system, lambda part: float(system.parts[part].name not in down), np)
    return float(levels[system.top]) * system.rating


def rated(system, **capacities):
    parts = {name: {"failure": "1 /yr"} | ({"capacity": size} if size else {}) for name, size in capacities.items()}
    return jaxrel.load({"components": parts, "system": system, "demand": "any"})


def test_types_are_inherited_and_overridden():
    model = jaxrel.load(PUMPS)
    assert mean_hours(model) == pytest.approx({"a": 4380, "b": 4380, "c": 1000})
    assert mean_hours(model, 1) == {"a": 24, "b": 72, "c": 24}
    assert model.parameters == {
        "components.c.failure": 1000,
        "types.pump.failure": 2,
        "types.pump.repair": 1,
        "types.slow.repair": 3,
    }


def test_set_on_a_type_reaches_its_parts_and_on_a_part_only_that_one():
    model = jaxrel.load(PUMPS)
    assert mean_hours(model.set({"types.pump.failure": 4})) == pytest.approx({"a": 2190, "b": 2190, "c": 1000})
    assert mean_hours(model.set({"components.a.failure": 4})) == pytest.approx({"a": 2190, "b": 4380, "c": 1000})
    assert mean_hours(model.set({"components.c.failure": None}))["c"] == pytest.approx(4380)
    assert mean_hours(model.set({"types.pump.repair": "90 min"}), 1)["a"] == 1.5
    assert model.parameters["types.pump.failure"] == 2


def test_counts_and_assemblies_name_their_parts():
    model = jaxrel.load(CASES / "combined-cycle.yaml")
    names = [part.name for part in model.system.parts]
    assert len(names) == len(set(names)) == 28
    assert {"main_supply/bays/2/unit", "tower_supply/buses/1", "grid_bus"} <= set(names)
    assert delivered(model, ["main_supply/bays/1/unit"]) == 28
    assert delivered(model, ["main_supply/bays/1/unit", "main_supply/bays/2/outgoing"]) == 0
    assert (delivered(model, ["cooling_tower"]), delivered(model, ["gas_turbine"])) == (14, 0)


def test_a_change_inside_one_assembly_leaves_the_others():
    model = jaxrel.load(CASES / "combined-cycle.yaml")
    hours = mean_hours(model.set({"components.gas_supply.components.buses.failure": 1}))
    assert (hours["gas_supply/buses/2"], hours["main_supply/buses/2"]) == pytest.approx((8760, 8760 / 0.00073))


def test_scenarios_replace_add_and_keep_the_base():
    model = jaxrel.load(CASES / "combined-cycle.yaml")
    assert len(model.scenario("no_redundancy").system.parts) == 19
    assert len(model.scenario("with_svc").system.parts) == 29
    assert len(model.scenario("partial_maintenance").system.policies[0].parts) == 8
    assert model.scenario("electronic_breakers").parameters["types.breaker.repair"] == 6.12
    assert len(model.system.parts) == 28
    with pytest.raises(ModelError, match="Did you mean 'standby'"):
        model.scenario("stanby")


def test_ratings():
    model = jaxrel.load(CASES / "derating.yaml")
    assert [delivered(model, down) for down in ([], ["g2"], ["t1"], ["g1", "t1"])] == pytest.approx([70, 50, 40, 30])
    assert delivered(rated({"sum": ["a", "b"]}, a="500 kW", b="2 MW")) == 2.5
    assert delivered(rated({"sum": ["a", "b", "c"]}, a=None, b=None, c=None), ["a"]) == pytest.approx(2 / 3)
    assert delivered(rated({"k_of_n": {"k": 2, "of": ["a", "b", "c"]}}, a="1 MW", b="2 MW", c="3 MW"), ["b"]) == 1
    halves = rated({"sum": ["a", "b", "c"], "capacity": "100 %"}, a="50 %", b="50 %", c="50 %")
    assert [delivered(halves, down) for down in ("", "a", "ab")] == [1, 1, 0.5]
    assert "Only 'sum' adds capacity" in rated({"parallel": ["a", "b"]}, a="1 MW", b="1 MW").warnings[0]


def test_a_group_inside_an_assembly_is_per_copy():
    train = PUMPS | {"crews": {"own": {"size": 1, "serves": "all"}}}
    model = jaxrel.load({"components": {"train": train | {"count": 2}}, "system": {"series": ["train"]}})
    assert [(crew.name, crew.parts) for crew in model.system.crews] == [
        ("train/1/own", (0, 1, 2)),
        ("train/2/own", (3, 4, 5)),
    ]


def test_an_assembly_from_a_file_takes_the_temperature_around_it():
    plant = {"components": {"svc": {"file": str(CASES / "fc-mcr.yaml")}}, "system": "svc", "demand": "full"}
    alone = jaxrel.load(CASES / "fc-mcr.yaml")
    hot = jaxrel.load(plant | {"environment": {"temperature": "75 C"}})
    assert [part.name for part in hot.system.parts] == [f"svc/{part.name}" for part in alone.system.parts]
    expected = stress_factors(alone.system, alone.set({"environment.temperature": 75}).inputs())
    np.testing.assert_allclose(stress_factors(hot.system, hot.inputs()), expected, rtol=1e-14)


@pytest.mark.parametrize("path", ["types.pump.failure", "components.a.failure"])
def test_set_under_jit_grad_and_vmap(path):
    model = jaxrel.load(PUMPS)
    slope = jax.jit(jax.vmap(jax.grad(lambda rate: mean_hours(model.set({path: rate}))["a"])))
    np.testing.assert_allclose(slope(jnp.array([1.0, 4.0])), [-8760, -8760 / 16])


def test_a_new_number_does_not_compile_anew():
    traces = []
    hours = jax.jit(lambda model: traces.append(1) or mean_hours(model)["a"])
    model = jaxrel.load(PUMPS)
    assert [hours(model.set({"types.pump.failure": rate})) for rate in (1, 2)] == pytest.approx([8760, 4380])
    assert len(traces) == 1


def shuffled(node, draw):
    if isinstance(node, dict):
        return {key: shuffled(node[key], draw) for key in draw.sample(list(node), len(node))}
    return [shuffled(item, draw) for item in node] if isinstance(node, list) else node


def same(first, second):
    return (first.system, first.parameters, first.digest) == (second.system, second.parameters, second.digest)


@pytest.mark.parametrize("file", SELF_CONTAINED, ids=lambda file: file.stem)
def test_key_order_never_matters_and_saving_loses_nothing(file, tmp_path):
    model = jaxrel.load(file)
    jaxrel.save(model, tmp_path / "saved.yaml")
    for other in (jaxrel.load(shuffled(model.to_dict(), random.Random(0))), jaxrel.load(tmp_path / "saved.yaml")):
        assert same(model, other)
        assert all(same(model.scenario(name), other.scenario(name)) for name in model.scenarios)


def test_saving_into_another_folder_keeps_files_in_reach(tmp_path):
    for folder in ("a/parts", "b/c"):
        (tmp_path / folder).mkdir(parents=True)
    for name, rate in [("old", 1), ("new", 2)]:
        (tmp_path / f"a/parts/{name}.yaml").write_text(
            f"jaxrel: 1\ncomponents: {{p: {{failure: {rate} /yr}}}}\nsystem: p"
        )
    (tmp_path / "a/top.yaml").write_text(
        "jaxrel: 1\ncomponents: {x: {file: parts/old.yaml}}\nsystem: x\n"
        "scenarios: {new: {components.x: {file: parts\\new.yaml}}}"
    )
    model = jaxrel.load(tmp_path / "a/top.yaml").set({"components.x.components.p.failure": 1 / 3})
    jaxrel.save(model, tmp_path / "b/c/saved.yaml")
    saved = jaxrel.load(tmp_path / "b/c/saved.yaml")
    assert same(model, saved)
    assert mean_hours(saved.scenario("new")) == pytest.approx({"x/p": 4380})
    with pytest.raises(ModelError, match="whole"):
        saved.set({"components.x.file": "../../a/parts/new.yaml"})


@pytest.mark.parametrize(
    ("hours", "spans"),
    [
        ("Sat – Sunday 8:00–12:30", [(128, 132.5), (152, 156.5)]),
        ("sun 22:00-06:00", [(0, 6), (166, 168)]),
        (["mon,wed", "tue 00:00-09:00", "mon 10:00-11:00"], [(0, 33), (48, 72)]),
        ("sun-mon", [(0, 24), (144, 168)]),
        (["06:00-18:00", "daily 18:00-06:00"], []),
    ],
)
def test_working_hours(hours, spans):
    crews = {"day": {"size": 1, "serves": "a", "hours": hours}}
    model = jaxrel.Model(components={"a": {"failure": "1 /yr", "repair": "1 h"}}, system="a", crews=crews)
    assert [(start / 60, end / 60) for start, end in model.system.crews[0].shifts] == spans
