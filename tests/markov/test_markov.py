"""The public Markov chain, against closed forms and arithmetic with 120 digits."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.special import logsumexp
from scipy.stats import binom

from jaxrel import MarkovChain
from jaxrel.errors import ModelError

SIZE = 6  # Most chains here have this many states, so that they share compiled code.
STIFF = np.array([1e-7, 10.0])


def ladder(rates, size=SIZE, xp=jnp):
    """Alike parts and one crew. A state is the number of parts that are down."""
    return xp.diag(rates[0] * np.arange(size - 1, 0, -1), 1) + xp.diag(rates[1] * np.ones(size - 1, int), -1)


def generator(rates):
    matrix = mpmath.matrix(rates.tolist())
    return matrix - mpmath.diag([mpmath.fsum(matrix[i, :]) for i in range(len(rates))])


def precise_stationary(rates):
    matrix = generator(rates).T
    matrix[0, :] = mpmath.ones(1, len(rates))
    return mpmath.lu_solve(matrix, mpmath.eye(len(rates))[:, 0])


def precise_mttf(rates):
    return mpmath.lu_solve(-inner(rates), mpmath.ones(len(rates) - 1, 1))[0]


def inner(rates):
    return generator(rates)[0 : len(rates) - 1, 0 : len(rates) - 1]


def floats(values):
    return np.array([float(value) for value in values])


def precise_gradient(function, rates):
    def along(place, step):
        moved = np.array([mpmath.mpf(rate) + step * (n == place) for n, rate in enumerate(rates)])
        return function(ladder(moved, xp=np))

    step = mpmath.mpf("1e-25")
    return floats((along(place, step) - along(place, -step)) / (2 * step) for place in range(len(rates)))


@pytest.fixture(autouse=True)
def many_digits():
    with mpmath.workdps(120):
        yield


def random_rates(seed, size=SIZE):
    random = np.random.default_rng(seed)
    present = (random.random((size, size)) < 0.3) | (np.roll(np.eye(size), 1, 1) > 0)
    return 10 ** random.uniform(-9, 2, (size, size)) * (present & (np.eye(size) == 0))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_stiff_chains_keep_their_relative_accuracy(seed):
    rates = random_rates(seed) if seed else ladder(STIFF, xp=np)
    chain = MarkovChain(rates)
    assert_allclose(chain.stationary(), floats(precise_stationary(rates)), rtol=1e-13)
    assert_allclose(chain.mttf(SIZE - 1), float(precise_mttf(rates)), rtol=1e-13)
    times = np.array([0.0, 1e-3, 7.0, 350_400.0, 1e12])
    wanted = [floats(mpmath.expm(generator(rates) * time)[0, :]) for time in times]
    assert_allclose(chain.transient(times), wanted, rtol=1e-10, atol=1e-90)
    lasting = [float(mpmath.fsum(mpmath.expm(inner(rates) * time)[0, :])) for time in times]
    assert_allclose(chain.reliability(times, SIZE - 1), lasting, rtol=1e-10, atol=1e-90)


def test_time_averages():
    rates, times = ladder(STIFF, xp=np), np.array([0.0, 1e-2, 1.0, 350_400.0, 1e12])
    clocked = mpmath.zeros(SIZE + 1)
    clocked[0, 1], clocked[1 : SIZE + 1, 1 : SIZE + 1] = 1, generator(rates)
    wanted = [floats(mpmath.expm(clocked * time)[0, 1:] / time) for time in times[1:]]
    assert_allclose(MarkovChain(rates).average(times), [np.eye(SIZE)[0], *wanted], rtol=1e-10)


def test_named_states_frequency_and_duration():
    chain = MarkovChain({("up", "down"): 0.01, ("down", "up"): 0.5})
    assert chain.frequency("down") == pytest.approx(1 / 102, rel=1e-14)
    assert chain.duration(["down"]) == pytest.approx(2, rel=1e-14)
    assert chain.transient(3.0, start="down")[0] == pytest.approx(-np.expm1(-0.51 * 3) / 1.02, rel=1e-13)


def forked():
    """From the state 2 it ends in the class {0, 1} or the class {3, 4}. Nothing leads to 5."""
    rates = np.zeros((SIZE, SIZE))
    rates[[2, 2, 0, 1, 3, 4, 5], [1, 4, 1, 0, 4, 3, 2]] = 1, 3, 1, 4, 1e6, 1, 2
    return MarkovChain(rates)


def test_a_reducible_chain_needs_a_start():
    assert_allclose(forked().stationary(start=2), [0.2, 0.05, 0, 0.75 / 1000001, 0.75e6 / 1000001, 0], rtol=1e-14)
    assert_allclose(forked().stationary([0.5, 0, 0, 0, 0, 0.5])[:2], [0.5, 0.125], rtol=1e-14)
    with pytest.raises(ModelError, match="several closed classes"):
        forked().stationary()
    assert np.isnan(jax.jit(lambda chain: chain.stationary())(forked())).all()


@pytest.mark.parametrize("seed", range(8))
def test_each_closed_class_gets_what_arrives_there(seed):
    draw, size = np.random.default_rng(seed), 20
    # Rings of 9, 4 and 1 states, and 6 states that lead anywhere. No rate is 0 in a ring, or out of those 6.
    is_linked = block_diag(*(np.roll(np.eye(count), 1, 1) for count in (9, 4, 1)), np.zeros((6, 6)))
    is_linked[-6:] = 1
    order, start = draw.permutation(size), draw.dirichlet(np.ones(size))
    is_linked = (is_linked * (1 - np.eye(size)))[order][:, order]
    rates = is_linked * draw.uniform(0.1, 1, (size, size))

    def by_squaring(rates):
        steps = jnp.eye(size) + (rates - jnp.diag(rates.sum(1))) / size
        return start @ jnp.linalg.matrix_power(steps, 2**16)

    change = is_linked * draw.normal(size=(size, size))
    ours = jax.jvp(lambda rates: MarkovChain(rates).stationary(start), (rates,), (change,))
    assert_allclose(ours, jax.jvp(by_squaring, (rates,), (change,)), rtol=1e-8, atol=1e-10)


def test_absorption_with_traps():
    assert forked().mttf(4, start=2) == np.inf
    assert forked().mttf(4, start=3) == pytest.approx(1e-6)
    assert forked().mttf(4, start=4) == 0
    assert forked().reliability(np.full(5, 1e9), 4, start=5)[0] == pytest.approx(0.25, rel=1e-12)


@pytest.mark.parametrize("failure", [1e-4, 1e3])
def test_more_states_than_a_panel_and_a_first_state_too_unlikely_for_a_float(failure):
    logs = np.cumsum([0, *np.log(failure * np.arange(149, 0, -1))])
    order = np.array([0, *np.random.default_rng(0).permutation(149) + 1])
    found = MarkovChain(ladder([failure, 1.0], 150, np)[np.ix_(order, order)]).stationary()
    assert_allclose(found, np.exp(logs - logsumexp(logs))[order], rtol=1e-11, atol=1e-290)


def test_many_states_over_time_and_until_absorption():
    rates = np.diag(0.01 * np.arange(149, 0, -1), 1) + np.diag(0.5 * np.arange(1, 150), -1)
    down = -np.expm1(-0.51 * 2) / 51
    assert_allclose(MarkovChain(rates).transient(2.0), binom.pmf(np.arange(150), 149, down), rtol=1e-9, atol=1e-200)
    stays = binom.cdf(np.arange(149), 149, 1 / 51) / binom.pmf(np.arange(149), 149, 1 / 51) / np.diag(rates, 1)
    assert MarkovChain(rates).mttf(149) == pytest.approx(stays.sum(), rel=1e-11)


def figures(rates):
    chain = MarkovChain(ladder(rates))
    return jnp.stack([*chain.stationary()[::5], chain.mttf(SIZE - 1), chain.transient(1e3)[-1]])


slopes = jax.jit(jax.vmap(jax.jacrev(figures)))


@pytest.mark.slow
def test_gradients_of_stiff_chains_under_vmap():
    cases = np.array([STIFF, [0.02, 0.3], [50.0, 0.01]])
    precise = [
        lambda rates: precise_stationary(rates)[0],
        lambda rates: precise_stationary(rates)[SIZE - 1],
        precise_mttf,
        lambda rates: mpmath.expm(generator(rates) * 1000)[0, SIZE - 1],
    ]
    for rates, found in zip(cases, slopes(cases), strict=True):
        assert_allclose(found, [precise_gradient(function, rates) for function in precise], rtol=1e-7)


@pytest.mark.slow
def test_derivatives_at_a_rate_of_zero():
    never_fails, never_repaired, _ = slopes(np.array([[0.0, 2.0], [0.5, 0.0], [1.0, 1.0]]))
    assert_allclose(never_fails[:2], [[-2.5, 0], [0, 0]], atol=1e-15)
    assert_allclose(never_repaired[:2], [[0, 0], [0, -2]], atol=1e-15)
    assert_allclose(never_repaired[2], precise_gradient(precise_mttf, [0.5, 0.0]), rtol=1e-12)


@pytest.mark.slow
def test_second_derivatives():
    def found(rates):
        chain = MarkovChain({(0, 1): 2 * rates[0], (1, 0): rates[1], (1, 2): rates[0], (2, 1): 2 * rates[1]})
        return jnp.stack([chain.stationary()[2], chain.mttf(2), chain.transient(rates[2])[2]])

    def wanted(rates):
        failure, repair, time = rates
        down = failure / (failure + repair)
        mttf = (3 * failure + repair) / (2 * failure**2)
        return jnp.stack([down**2, mttf, (down * jnp.expm1(-(failure + repair) * time)) ** 2])

    at = jnp.array([0.01, 0.4, 3.0])
    assert_allclose(jax.jit(jax.hessian(found))(at), jax.jit(jax.hessian(wanted))(at), rtol=1e-9, atol=1e-10)


def test_solves_and_their_gradients_export_for_cuda():
    assert "callback" not in jax.export.export(slopes, platforms=["cuda"])(np.ones((3, 2))).mlir_module()


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: MarkovChain([[0, -1], [1, 0]]), "not negative"),
        (lambda: MarkovChain([[-1, 2], [1, -2]]), "rows are sources"),
        (lambda: MarkovChain([[0, 1, 2]]), "square"),
        (lambda: MarkovChain([[0, 1], [1]]), "numbers"),
        (lambda: MarkovChain({("a", "b"): "2 /h"}), "numbers"),
        (lambda: MarkovChain({("a", "a"): 1}), "two different states"),
        (lambda: MarkovChain({(n, n + 1): 1 for n in range(3000)}), "limit of 2,500"),
        (lambda: forked().transient(-1.0), "times must be"),
        (lambda: forked().transient("1 yr"), "numbers"),
        (lambda: forked().transient(np.full(5, 1e40)), "past the limit"),
        (lambda: forked().stationary([0.5] * SIZE), "add up to 1"),
        (lambda: forked().mttf("dwon"), "no state 'dwon'"),
        (lambda: forked().mttf([]), "some of the states"),
        (lambda: forked().duration(5, start=2), "never entered"),
    ],
)
def test_bad_input_is_refused(use, message):
    with pytest.raises(ModelError, match=message):
        use()


def test_no_times_give_no_rows():
    assert forked().transient([]).shape == (0, SIZE)
