"""Reductions, against closed forms, whole chains and published figures."""

import jax
import numpy as np
import pytest

import jaxrel

A, B = (0.5, 4.0), (0.2, 10.0)


@jax.jit
def _both():
    moves = {("ab", "b"): A[0], ("a", ""): A[0], ("b", "ab"): A[1], ("", "a"): A[1]}
    return jaxrel.MarkovChain(moves | {("ab", "a"): B[0], ("b", ""): B[0], ("a", "ab"): B[1], ("", "b"): B[1]})


def test_series_and_parallel_are_the_merged_chain():
    groups = {"down": ["a", "b", ""]}, {"up": ["ab", "a", "b"]}
    series, parallel = jax.jit(lambda chain: [jaxrel.merge_states(chain, each) for each in groups])(_both())
    assert (series.states, parallel.states) == (("ab", "down"), ("up", ""))
    assert jaxrel.series_rates(A, B) == pytest.approx((0.7, 0.7 / (1.125 * 1.02 - 1)), rel=1e-13)
    assert jaxrel.parallel_rates(A, B) == pytest.approx((0.1 * 14 / (40 + 5 + 0.8), 14), rel=1e-13)
    for chain, rates in ((series, jaxrel.series_rates(A, B)), (parallel, jaxrel.parallel_rates(A, B))):
        np.testing.assert_allclose(chain.rates, [[0, rates.failure], [rates.repair, 0]], rtol=1e-13)


def test_small_and_large_odds_keep_their_digits():
    assert jaxrel.series_rates((1e-20, 1), (1e-20, 1)).repair == pytest.approx(1, rel=1e-13)
    assert jaxrel.parallel_rates((1, 1e-20), (1, 1e-20)).failure == pytest.approx(1, rel=1e-13)


def test_a_block_of_a_model():
    parts = {name: {"failure": f"{x} /yr", "repair": f"{y} /yr"} for name, (x, y) in zip("abc", (A, B, A), strict=True)}
    model = jaxrel.Model(components=parts, blocks={"pair": {"parallel": ["a", "b"]}}, system={"series": ["pair", "c"]})

    def rates(repair):
        return jaxrel.equivalent_rates(model.set({"components.a.repair": repair}), "pair")

    found, slopes = jax.jit(lambda repair: jax.jvp(rates, (repair,), (1.0,)))(A[1])
    assert found == pytest.approx((0.1 * 14 / 45.8, 14), rel=1e-12)
    assert slopes == pytest.approx((0.1 / 45.8 - 1.4 * 10.2 / 45.8**2, 1), rel=1e-12)


def test_the_magnetization_section_of_the_fc_mcr_paper():
    found = jaxrel.series_rates((0.3121, 154.75), (0.096273, 100), (0.082383, 100), suspend=True)
    assert found == pytest.approx((0.4907, 129.03), rel=2e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxrel.series_rates(), "one or more parts"),
        (lambda: jaxrel.series_rates(0.5, 4), "pair"),
        (lambda: jaxrel.series_rates(("1 /yr", 4)), "plain numbers"),
        (lambda: jaxrel.series_rates((0, 4), (0, 1)), "no part ever fails"),
        (lambda: jaxrel.parallel_rates(A, (1, 0)), "above 0"),
        (lambda: jaxrel.merge_states(_both(), {"x": "ab"}), "a list"),
        (lambda: jaxrel.merge_states(_both(), {"x": ["a", "c"]}), "no state 'c'"),
        (lambda: jaxrel.merge_states(_both(), {"x": ["a"], "y": ["a"]}), "twice"),
        (lambda: jaxrel.merge_states(_both(), {"ab": ["a", "b"]}), "both a group and a state"),
        (lambda: jaxrel.merge_states(jax.jit(jaxrel.MarkovChain)(np.eye(4, k=1)), {"x": [0, 1]}), "never entered"),
        (lambda: jaxrel.equivalent_rates(jaxrel.load("fc-mcr"), "reacter"), "reactor"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jaxrel.ModelError, match=message):
        call()
