"""What a user's own JAX program and statistics get from the simulation."""

import jax
import numpy as np
import pytest

import jaxrel

DOWN, RATE, REPAIR = "mean.unavailability", "components.units.failure", "components.units.repair"
UNITS = jaxrel.Model(
    mission="2 yr",
    components={"units": {"count": 3, "failure": "2 /yr", "repair": "5 d", "start_failure": 0.0}},
    system={"standby": {"k": 2, "of": ["units"]}},
)
PAIR = jaxrel.Model(
    mission="2 yr",
    components={"units": {"count": 2, "failure": "2 /yr", "repair": "5 d"}},
    system={"parallel": ["units"]},
)


def simulated(model, seed=0):
    return jaxrel.solve(model, method="simulate", stories=8000, seed=seed)


@pytest.mark.slow
def test_grad_takes_the_likelihood_ratio_and_its_error_covers():
    exact = jaxrel.solve(PAIR).gradient(DOWN, [RATE, REPAIR])
    by_seed = [simulated(PAIR, seed).gradient(DOWN, "components.units.*") for seed in range(30)]
    of_sensitivity = jaxrel.sensitivity(PAIR, DOWN, method="simulate", stories=8000)
    for path in (RATE, REPAIR):
        values, errors = np.array([each[path] for each in by_seed]).T
        assert abs(values.mean() - exact[path].value) < 4 * errors.mean() / 30**0.5
        assert 0.6 < values.std() / errors.mean() < 1.4
        assert of_sensitivity[path].estimator == "likelihood ratio"
        assert errors.mean() == pytest.approx(of_sensitivity[path].derivative.stderr, rel=0.4)
    slopes = jax.grad(lambda numbers: simulated(PAIR.set(numbers))[DOWN])({RATE: 2.0, REPAIR: 5.0})
    np.testing.assert_allclose([slopes[RATE], slopes[REPAIR]], [by_seed[0][RATE].value, by_seed[0][REPAIR].value])


@pytest.mark.slow
def test_under_jit_a_number_at_the_edge_of_its_range_takes_paired_runs():
    path = "components.units.start_failure"
    model = UNITS.set({path: 0.2})
    gradient = jax.jit(lambda value: simulated(model.set({path: value})).gradient(DOWN, path)[path])
    for value in (0.0, 0.2):
        exact = jax.grad(lambda each: jaxrel.solve(model.set({path: each}))[DOWN])(value)
        found = gradient(value)
        assert abs(found.value - exact) < 4 * found.stderr < exact


def test_a_key_of_either_kind_is_a_seed():
    first, second = jax.random.split(jax.random.key(1))
    value = simulated(PAIR, first)[DOWN]
    assert value == simulated(PAIR, jax.random.key_data(first))[DOWN] != simulated(PAIR, second)[DOWN]
    with pytest.raises(jaxrel.ModelError, match=r"one JAX key\. Use jax\.vmap"):
        simulated(PAIR, jax.random.split(first))


@pytest.mark.slow
def test_keys_can_be_mapped_over():
    keys = jax.random.split(jax.random.key(1))
    values = jax.jit(jax.vmap(lambda key: simulated(PAIR, key)[DOWN]))(keys)
    assert values.tolist() == pytest.approx([float(simulated(PAIR, key)[DOWN]) for key in keys], rel=1e-12)


def test_keep_gives_each_storys_value():
    names = [DOWN, "mean.failure_frequency"]
    result = jaxrel.simulate(PAIR, stories=3000, measures=DOWN, keep=names)
    for name in names:
        assert result.kept[name].shape == (3000,)
        assert result.kept[name].mean() == pytest.approx(result[name].value)
        assert result.kept[name].std(ddof=1) / 3000**0.5 == pytest.approx(result[name].stderr)
    np.testing.assert_array_equal(
        jaxrel.simulate(PAIR, stories=500, measures=names, keep=DOWN).kept[DOWN], result.kept[DOWN][:500]
    )


def test_keep_refuses_what_no_story_has(tmp_path):
    with pytest.raises(jaxrel.ModelError, match="a ratio of two means"):
        jaxrel.simulate(PAIR, keep="mean.outage_duration")
    with pytest.raises(jaxrel.ModelError, match="holds only the stories' totals"):
        jaxrel.simulate(PAIR, keep=DOWN, checkpoint=tmp_path / "totals")
    with pytest.raises(jaxrel.ModelError, match="it was solved exactly"):
        jaxrel.run(PAIR, measures=DOWN, keep=DOWN)
