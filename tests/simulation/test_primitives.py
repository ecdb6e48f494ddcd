"""The kernel's quick ways to look up, write and draw, each against the plain way in NumPy or SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel
from jaxrel.model.structure import Levels
from jaxrel.simulation.driver import runner
from jaxrel.simulation.options import Options
from jaxrel.simulation.primitives import layout, random, rows
from jaxrel.simulation.primitives.clocks import UNSET
from jaxrel.simulation.primitives.layout import Layout
from jaxrel.simulation.primitives.lookups import lookup, lookup_through
from jaxrel.simulation.primitives.min_trees import MinTrees, Tournament
from jaxrel.simulation.primitives.state import Column, Lists, Variable, opened, repeat, when
from jaxrel.simulation.primitives.structure import BitLevels


def test_every_form_of_table_reads_as_numpy_does():
    draw, index = np.random.default_rng(0), np.arange(-2, 140, dtype=np.int32)
    sizes = (2, 2), (128, 2), (129, 2), (64, 4), (33, 16), (16, 256), (8, 2**16), (4, 2**29), (4, 2**40), (70, 9)
    tables = [draw.integers(-1, spread - 1, size) for size, spread in sizes]
    tables += [np.array([*range(40), *range(30), -1]), np.repeat([7, -900, 3], 40), draw.random(50) < 0.5]
    tables += [draw.random(3), draw.random(9), np.array([2**63, 1, 2**63], np.uint64)]
    for table, found in zip(tables, jax.jit(lambda at: [lookup(each, at) for each in tables])(index), strict=True):
        assert found.dtype == table.dtype and (found == table.take(index, mode="clip")).all()
    numbers, all_refs = draw.random(20), [draw.integers(0, distinct, 50) for distinct in (1, 2, 4, 20)]
    through = jax.jit(lambda numbers, at: [lookup_through(numbers, refs, at) for refs in all_refs])(numbers, index)
    for refs, found in zip(all_refs, through, strict=True):
        assert (found == numbers[refs.take(index, mode="clip")]).all()


def test_values_that_are_worked_out_together_keep_their_bits():
    floats = np.array([-0.0, np.nan, -np.inf, 5e-324])
    values = {"floats": floats, "flags": np.full((1, 4), 2**63, np.uint64), "mask": floats < 0, "rows": np.eye(4)}
    for name, found in jax.jit(lambda values: layout.together(values, 4))(values).items():
        assert found.shape == values[name].shape and np.asarray(found).tobytes() == values[name].tobytes()


@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.parametrize("count", [3, 30, 75])
def test_each_story_changes_its_own_row_alone(count, is_wide):
    draw = np.random.default_rng(count)
    before, values = draw.integers(0, 1000, (count, 200)), draw.integers(-2, 3, 200)
    index, mask = draw.integers(-1, count + 1, 200).astype(np.int32), draw.random(200) < 0.6

    @jax.jit
    def changed(before, index, mask, values):
        with layout.laid_out(Layout.WIDE if is_wide else Layout.VECTOR):
            clocks = [rows.set_clock(before, index, mask, values, is_mostly_set) for is_mostly_set in (False, True)]
            return rows.least(before), rows.add(before, index, values), rows.write(before, index, mask, values), *clocks

    (least, added, *written), is_own = changed(before, index, mask, values), np.arange(count)[:, None] == index
    assert (least == before.min(0)).all() and (added == before + is_own * values).all()
    assert all((each == np.where(is_own & mask, values, before)).all() for each in written)


def in_layout(chosen, handler):
    """Returns the handler as a function of a plant and further arrays, whose last axes run over the stories."""

    def of_stories(plant, *arguments):
        with layout.laid_out(chosen), opened(plant) as plant:
            return plant, handler(*arguments)

    def one_by_one(*given):
        def of_one(own):
            return jax.tree.map(lambda each: each[..., 0], of_stories(*jax.tree.map(lambda each: each[..., None], own)))

        return jax.tree.map(jnp.transpose, jax.lax.map(of_one, jax.tree.map(jnp.transpose, given)))

    return jax.jit(one_by_one if chosen is Layout.SCALAR else of_stories)


@pytest.mark.parametrize("count", [70, 600])
def test_a_tournament_keeps_the_earliest_clock(count):
    draw, tournament = np.random.default_rng(count), Tournament("clocks", count)
    clocks = draw.integers(0, 10**6, (count, 40))
    plant, _ = in_layout(Layout.VECTOR, tournament.start)({}, clocks)
    set_clock = in_layout(
        Layout.VECTOR, lambda *given: (tournament.set(*given), tournament.earliest(), tournament[given[0]])
    )
    for _ in range(100):
        index, mask, new = clocks.argmin(0).astype(np.int32), draw.random(40) < 0.8, draw.integers(0, 10**6, 40)
        plant, (_, earliest, own) = set_clock(plant, index, new, mask)
        clocks[index[mask], mask] = new[mask]
        assert (earliest == clocks.min(0)).all() and (own == clocks[index, np.arange(40)]).all()


@pytest.mark.parametrize("chosen", Layout)
@pytest.mark.parametrize("sizes", [(1,), (7, 0, 1), (130, 12, 0, 3)])
def test_trees_keep_the_least_of_each_owner(sizes, chosen):
    draw = np.random.default_rng(0)
    owners = draw.permutation([-1, -1, *np.repeat(np.arange(len(sizes)), sizes)])
    trees, values = MinTrees("trees", owners, len(sizes)), draw.integers(0, 2**62, (len(owners), 20))
    plant, _ = in_layout(Layout.VECTOR, trees.start)({}, values)
    set_row = in_layout(chosen, lambda *given: (trees.set(*given), trees.roots)[1])
    for _ in range(60):
        row, mask = draw.choice(np.flatnonzero(owners >= 0), 20).astype(np.int32), draw.random(20) < 0.8
        new = np.where(draw.random(20) < 0.5, UNSET, draw.integers(0, 2**62, 20))
        plant, roots = set_row(plant, row, new, mask)
        values[row[mask], mask] = new[mask]
        assert (roots == np.stack([values[owners == n].min(0, initial=UNSET) for n in range(len(sizes))])).all()


@pytest.mark.parametrize("chosen", Layout)
def test_branches_and_loops_do_for_each_story_what_python_would(chosen):
    listed, count, totals = [[], [2], [0, 3, 8], [1, 2]], Variable("count"), Column("totals")

    def handler(key, is_chosen):
        def turn():
            count.add(-1)
            Lists.of(listed).for_each(key, lambda item: when(item != 3, lambda: totals.add(item, count.value)))

        return when(is_chosen, lambda: (repeat(lambda: count.value > 0, turn), totals[key])[1], -1)

    draw = np.random.default_rng(0)
    key, is_chosen, turns = draw.integers(0, 4, 50, np.int32), draw.random(50) < 0.7, draw.integers(0, 5, 50)
    plant, result = in_layout(chosen, handler)({"count": turns, "totals": np.zeros((9, 50), int)}, key, is_chosen)
    wanted = np.zeros((9, 50), int)
    for story in np.flatnonzero(is_chosen):
        wanted[[item for item in listed[key[story]] if item != 3], story] = sum(range(turns[story]))
    assert (plant["totals"] == wanted).all() and (plant["count"] == turns * ~is_chosen).all()
    assert (result == np.where(is_chosen, wanted[key, np.arange(50)], -1)).all()


def test_alike_stages_that_are_tested_at_once_work_as_they_do_one_by_one():
    def stage(kind, count):
        return {"components": {"units": {"probability": 0.1, "count": count}}, "system": kind, "count": 4}

    stages = {
        f"of_{count}": stage({"k_of_n": {"k": k, "of": ["units"]}}, count) for k, count in ((2, 3), (2, 5), (4, 4))
    }
    line = {
        "components": stages | {"pairs": stage({"parallel": ["units"]}, 2)},
        "system": {"series": [*stages, "pairs"]},
    }
    system = jaxrel.Model(components={"lines": line | {"count": 3}}, system={"series": ["lines"]}).system
    # Each story's failures lie close together, so that one stage often decides.
    draw, parts = np.random.default_rng(0), np.arange(len(system.parts))[:, None]
    down = (np.abs(parts - draw.integers(0, len(parts), 4000)) < 4) & (draw.random((len(parts), 4000)) < 0.5)
    works = jax.jit(lambda down: BitLevels(system, rows.pack(down), None).works(system.top))(down)
    assert 0.2 < works.mean() < 0.8
    assert (works == (Levels(system, lambda part: 1.0 - down[part], np)[system.top] > 0)).all()


def test_normal_draws_are_normal_into_the_tails():
    bits = random.word(jnp.uint64(2), np.arange(400_000))
    drawn = np.asarray(jax.jit(lambda bits: random.normal(bits, random.exponential(bits)))(bits))
    assert stats.kstest(drawn, stats.norm.cdf).pvalue > 1e-3
    for tail in (drawn > 3, drawn < -3):
        assert stats.binomtest(int(tail.sum()), len(drawn), stats.norm.sf(3)).pvalue > 1e-3


@pytest.mark.slow
def test_a_weibull_life_goes_on_from_its_age():
    part = {"failure": {"weibull": {"shape": 2.5, "scale": "100 h"}}, "age": "80 h"}
    run = runner.Run(jaxrel.Model(components={"part": part}, system="part"), Options(until_failure=True))
    lives, life = run.launch(0, 0, 2048)().columns["first failure"], stats.weibull_min(2.5, scale=100)
    assert stats.kstest(lives, lambda hours: 1 - life.sf(80 + hours) / life.sf(80)).pvalue > 1e-3
