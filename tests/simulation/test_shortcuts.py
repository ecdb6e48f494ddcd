"""What the kernel does for speed changes no result: against its general rules, the exact engine, and other layouts."""

import math
from pathlib import Path

import jax
import numpy as np
import pytest
from scalar_plants import plant

import jaxrel
from jaxrel.model.rules.features import Feature
from jaxrel.model.schema.keys import ASSEMBLY
from jaxrel.simulation import blocks, vectors
from jaxrel.simulation.driver import chunks, runner
from jaxrel.simulation.driver.chunks import Shape
from jaxrel.simulation.kernel import kernel_of
from jaxrel.simulation.options import Options
from jaxrel.simulation.primitives import rows
from jaxrel.simulation.primitives.layout import Layout
from jaxrel.simulation.primitives.min_trees import Tournament

WEARING = {"failure": {"weibull": {"shape": 2.5, "scale": "900 h"}}, "repair": "30 h", "repair_cost": 70}
WORKSHOP = jaxrel.Model(
    mission="2000 h",
    components={"pumps": WEARING | {"count": 40, "age": "200 h"}, "fans": WEARING | {"count": 30}, "valve": WEARING},
    system={"series": [{"k_of_n": {"k": 36, "of": ["pumps"]}}, {"k_of_n": {"k": 28, "of": ["fans"]}}, "valve"]},
    crews={"fitters": {"size": 3, "serves": "pumps", "hours": "mon-sat"}, "electrician": {"size": 1, "serves": "fans"}},
    maintenance={
        "overhaul": {"of": "pumps", "every": "600 h", "clock": "age", "duration": "5 h", "cost": 20, "restores": 0.7},
        "swap": {"of": "fans", "every": "500 h", "clock": "age", "cost": 9},
    },
)


def assert_same_stories(model, *variants):
    launched = (runner.Run(model, options, jax.devices()[:1]).launch(3, 0, 256)() for options in variants)
    first, other = (chunk._replace(columns=dict(chunk.columns)) for chunk in launched)
    assert first.columns["failures"].std() > 0
    jax.tree.map(lambda found, wanted: np.testing.assert_allclose(found, wanted, rtol=1e-8, atol=1e-9), first, other)


@pytest.mark.slow
def test_the_shortcuts_give_the_stories_of_the_general_rules():
    options = Options(11, breakdown=True)
    kernel = kernel_of(WORKSHOP.system, options)
    assert kernel.in_vectors and kernel.maintenance.schedule.ends_lives and isinstance(kernel.parts.clocks, Tournament)
    assert_same_stories(WORKSHOP, options, options._replace(is_general=True))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 3])
def test_with_masks_for_branches_an_accelerator_has_the_same_stories(seed):
    model, options = jaxrel.load(plant(seed, is_fixed=False)), Options(11, breakdown=True, crew_hours=True)
    assert kernel_of(model.system, options).layout is Layout.SCALAR
    assert_same_stories(model, options, options._replace(is_wide=True))


def test_a_feature_that_the_shortcuts_do_not_list_takes_the_general_way(monkeypatch):
    assert vectors.can_take(WORKSHOP.system, Options())
    assert not vectors.can_take(WORKSHOP.set({"crews.fitters.order": "priority"}).system, Options())
    monkeypatch.setattr(vectors, "features_of", lambda system: Feature.FAILURE | Feature.UNKNOWN)
    assert not vectors.can_take(WORKSHOP.system, Options())


def test_parts_past_the_31st_have_their_own_bits():
    assert rows.masks(np.array([31, 32, 63, 95], np.int32)) == {0: 2**31 + 2**32 + 2**63, 1: 2**31}


@pytest.mark.slow
def test_a_round_finds_and_costs_what_its_visits_would():
    hidden = {"failure": "300 h", "repair": "20 h", "hidden": True, "repair_cost": 30}
    parts = {"a": {"failure": "200 h", "repair": "60 h"}, "b": hidden | {"count": 2}, "c": WEARING}
    visits = {"of": "all", "every": "70 h", "restores": 0, "detection": 0.7, "inspection_cost": 3, "cost": 2}
    system = {"k_of_n": {"k": 3, "of": list(parts)}}
    model = jaxrel.Model(mission="500 h", components=parts, system=system, maintenance={"round": visits})
    assert runner.Run(model, Options()).kernel.maintenance.rounds.follows.sum() == 3
    names = ["mean.unavailability", "mean.cost_rate", "mean.inspection_cost"]
    exact, found = (jaxrel.run(model, method=method, measures=names, points=0) for method in ("exact", "simulate"))
    pairs = [(exact[name], found[name]) for name in names]
    for wanted, estimate in pairs + [(cost, found.costs["mean"][key]) for key, cost in exact.costs["mean"].items()]:
        assert abs(estimate.value - wanted.value) < 4 * estimate.stderr + 1e-4 * wanted.value


@pytest.mark.parametrize("devices", [1, 2, 8])
@pytest.mark.parametrize("stories", [2, 6144, 100_000, 10**6, 10**7 + 1])
def test_an_accelerator_steps_few_more_lanes_than_there_are_stories(stories, devices):
    run = runner.Run(jaxrel.load("pumps"), Options(is_wide=True), jax.devices()[:1] * devices, Shape(2**20, 1))
    size = run.stories_a_chunk(stories)
    count, share = math.ceil(stories / size), chunks.share_of(min(size, stories), devices)
    assert count == math.ceil(stories / (devices * 2**20))
    assert share <= run.shape_of(share).lanes <= 2**20
    assert share < stories / (count * devices) + blocks.GROUP
    assert count * run.shape_of(share).lanes < 1.25 * stories / devices + count * blocks.GROUP


@pytest.mark.slow
def test_the_layout_for_an_accelerator_gives_the_same_stories():
    model, found = jaxrel.load(Path(__file__).parents[1] / "cases/derating.yaml"), []
    for is_wide in (False, True):
        run, told = runner.Run(model, Options(11, True, is_wide=is_wide), jax.devices()), []
        runner.simulate([run], runner.Sampling(3001, 7), range(3001), told.extend)
        found.append(told[0]._replace(columns=dict(told[0].columns)))
    assert len(found[0].columns["failures"]) == 3001
    jax.tree.map(lambda *pair: np.testing.assert_allclose(*pair, rtol=1e-9, atol=1e-12), *found)


@pytest.mark.slow
def test_under_a_users_jit_the_layout_follows_the_platform():
    model = jaxrel.load("bridge")
    function = jax.jit(lambda model: jaxrel.solve(model, method="simulate", stories=40_000).mean.unavailability)
    traced = function.trace(model)
    on_cpu, on_gpu = (traced.lower(lowering_platforms=(name,)).as_text() for name in ("cpu", "cuda"))
    assert "tensor<40960xi64>" in on_gpu and "tensor<1040xi64>" not in on_gpu
    assert "tensor<1040xi64>" in on_cpu and "tensor<40960xi64>" not in on_cpu


def behind_idle_parts(document, count):
    """So that its own parts have numbers across the edge of a word of flags."""
    study = {key: item for key, item in document.items() if key in ("mission", "start", "demand", "costs")}
    plant = {key: item for key, item in document.items() if key in ASSEMBLY}
    components = {"idle": {"probability": 0, "count": count}, "plant": plant}
    return jaxrel.Model(components=components, system={"series": ["idle", "plant"]}, **study)


def assert_numbers_change_nothing(document, count):
    # Each part has a random stream of its own, which goes by its name.
    runs = (
        runner.Run(behind_idle_parts(document, each), Options(paired=True), shape=Shape(256, 1)) for each in (1, count)
    )
    jax.tree.map(np.testing.assert_allclose, *(run.launch(0, 0, 256)().columns for run in runs))


@pytest.mark.slow
def test_the_numbers_of_the_parts_change_no_story():
    assert_numbers_change_nothing(jaxrel.load("dryer-line").set({"mission": "3 yr"}).to_dict(), 61)
