"""The iterative solvers of large chains, against elimination and squaring on chains small enough for both."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import jaxrel
from jaxrel.engines.sizing import arguments
from jaxrel.errors import Unavailable
from jaxrel.exact import engine
from jaxrel.exact.solvers.base import Setting
from jaxrel.exact.state_space import chain_size, chains
from jaxrel.exact.state_space.numbering import numbering_for
from jaxrel.exact.state_space.transitions import Dynamics
from jaxrel.markov import elimination, iteration, stepping, transient
from jaxrel.numerics.compiling import jit_with_tables


def workshop(size, order="priority", spare=2, **more):
    parts = {f"m{n}": {"failure": f"{1 + n / 4} /yr", "repair": f"{20 + 7 * (n * 3 % size)} h"} for n in range(size)}
    crews = {"shop": {"size": 1, "order": order, "serves": list(parts)}}
    system = {"k_of_n": {"k": size - spare, "of": list(parts)}}
    return {"jaxrel": 1, "mission": "1 yr", "components": parts, "crews": crews, "system": system, **more}


def explored(document, goes_on=None):
    model = jaxrel.load(document)
    chain = chains.explore(model.system, tuple(range(len(model.system.parts))), goes_on)
    setting = Setting.of(model.system, model.inputs())
    return chain, np.array(chains.batch_values([chain], setting.numbers, setting.stress)[0])


def dense(chain, rates):
    sources, targets, symbols = chain.edges
    whole = jnp.zeros((chain.size, chain.size + 1)).at[sources, targets].add(jnp.asarray(rates)[symbols])
    return whole[:, :-1], whole[:, -1]


def with_wear(chain, rates, factor):
    """The rates with those of failure multiplied."""
    return rates * np.where(np.isin(np.arange(len(rates)), chain.dynamics.transitions.symbols[::2]), factor, 1)


@pytest.fixture(scope="module")
def shop():
    return explored(workshop(7))


@pytest.mark.slow
@pytest.mark.parametrize("wear", [1e-4, 1, 30, 1e4])
def test_the_long_run_is_right_in_every_state_within_its_bound(shop, wear):
    chain, rates = shop[0], with_wear(*shop, wear)
    found, error = iteration.long_run(chain.graph, rates, chain.first(rates))
    assert error < 1e-8
    assert_allclose(found, jax.jit(elimination.long_run)(dense(chain, rates)[0], chain.first(rates)), rtol=float(error))


@pytest.mark.slow
def test_gradients_of_a_tiny_probability_come_from_the_adjoint(shop):
    chain, rates = shop
    start, deep = chain.first(rates), (chain.states.sum(1) >= 4) * 1.0
    large = jax.jit(jax.grad(lambda r: iteration.long_run(chain.graph, r, start)[0] @ deep))
    small = jax.jit(jax.grad(lambda r: elimination.long_run(dense(chain, r)[0], start) @ deep))
    for case in (with_wear(chain, rates, 1e-3), with_wear(chain, rates, 100), rates * (np.arange(len(rates)) != 3)):
        assert_allclose(large(case), small(case), rtol=1e-7, atol=1e-30)


@pytest.mark.slow
def test_no_answer_rather_than_a_wrong_one(shop):
    chain, rates = shop
    start, refused = chain.first(rates), 0
    # The last part fails and is repaired ever more slowly than the rest, and at last it is never repaired.
    for slowing in ([1e-3] * 2, [1e-6] * 2, [1e-10] * 2, [1e-15] * 2, [1, 0]):
        slow = rates * np.array([1] * (len(rates) - 2) + slowing)
        found = iteration.long_run(chain.graph, slow, start)[0]
        if np.isnan(found).all():
            refused += 1
        else:
            assert_allclose(found, jax.jit(elimination.long_run)(dense(chain, slow)[0], start), rtol=2e-6, atol=1e-100)
    assert 0 < refused < 5


@pytest.mark.slow
def test_several_closed_classes_and_a_trap():
    document = workshop(3, order="fifo")
    document["components"] |= {"valve": {"probability": 0.2}, "pipe": {"failure": "2 /yr"}}
    document["system"] = {"series": [{"standby": {"of": ["m0", "m1", "m2"]}}, "valve", "pipe"], "suspend": True}
    chain, rates = explored(document)
    assert len(chain.graph.leaders) > 1
    found, _ = iteration.long_run(chain.graph, rates, chain.first(rates))
    assert_allclose(found, jax.jit(elimination.long_run)(dense(chain, rates)[0], chain.first(rates)), rtol=1e-9)
    lasting = chain.within(chain.states[:, :3].sum(1) < 3)
    assert iteration.time_to_absorption(lasting.graph, rates, lasting.first(rates))[0] == np.inf


@pytest.fixture(scope="module")
def lasting(shop):
    return shop[0].within(shop[0].states.sum(1) <= 4)


@pytest.mark.slow
@pytest.mark.parametrize("wear", [1e-3, 1, 300])
def test_time_to_absorption(shop, lasting, wear):
    rates = with_wear(*shop, wear)
    *found, error = iteration.time_to_absorption(lasting.graph, rates, lasting.first(rates))
    assert error < 1e-8
    assert_allclose(found, jax.jit(elimination.time_to_absorption)(*dense(lasting, rates), lasting.first(rates)), 1e-9)


@pytest.mark.slow
def test_survival_and_its_gradient_at_any_time(shop, lasting):
    rates, times = shop[1], jnp.array([0, 1e-3, 50, 3e3, 3e4, 1e5, 1e7, 1e9, 1e10])
    start = lasting.first(rates)

    def both(solve):
        return jax.jit(jax.grad(lambda r, t: (lambda found: (found.sum(), found))(solve(r, t)), (0, 1), has_aux=True))

    found = both(lambda r, t: stepping.expectations(lasting.graph, r, start, t, None, 1)[:, 0])(rates, times)
    (by_rate, by_time), values = both(lambda r, t: transient.survival(*dense(lasting, r), start, t))(rates, times)
    assert values[-1] < 0.01
    assert_allclose(found[1], values, rtol=1e-8)
    assert_allclose(found[0][0], by_rate, rtol=1e-6)
    assert_allclose(found[0][1], by_time, rtol=1e-6, atol=1e-14)


def test_steps_past_the_limit_give_nan(shop, lasting, monkeypatch):
    monkeypatch.setattr(stepping, "MOST_EFFORT", 1e6)
    solve = jax.jit(
        jax.vmap(lambda t: stepping.expectations(lasting.graph, shop[1], lasting.first(shop[1]), t, None, 1))
    )
    soon, late = solve(jnp.array([[10.0], [1e6]])).ravel()
    assert 0.99 < soon <= 1 + 1e-12
    assert np.isnan(late)


@pytest.mark.slow
def test_a_large_model_agrees_with_itself_lumped():
    """Eleven parts of a type each make 2,048 states, and of one type, 12."""
    numbers = {"failure": "6 /yr", "repair": "40 h", "repair_cost": 3}
    apart = workshop(11) | {"components": {f"m{n}": dict(numbers) for n in range(11)}}
    alike = workshop(11, types={"m": numbers}) | {"components": {f"m{n}": "m" for n in range(11)}}
    assert [explored(document)[0].size for document in (apart, alike)] == [2048, 12]
    names = ["steady.unavailability", "steady.cost_rate", "mean.failure_frequency", "final.unavailability"]
    found, wanted = (jaxrel.run(jaxrel.load(document), method="exact", measures=names) for document in (apart, alike))
    for name in names:
        assert found.measures[name].value == pytest.approx(wanted.measures[name].value, rel=1e-9)
        assert found.measures[name].accuracy >= 1e-6 * found.measures[name].value
    too_stiff = jaxrel.load(apart).set({"components.m10.repair": 1e18, "components.m10.failure": 1e-14})
    with pytest.raises(Unavailable, match="did not converge"):
        jaxrel.run(too_stiff, method="exact", measures=names)


def test_solves_and_their_gradients_export_for_cuda():
    model = jaxrel.load(workshop(11))

    def unavailability(values):
        names = ("steady.unavailability", "final.unavailability")
        figures = engine.evaluate(*arguments(model.with_values(values), names, 0)).results
        return sum(figure.value for figure in figures.values())

    exported = jax.export.export(jax.jit(jax.grad(unavailability)), platforms=["cuda"])(model.values)
    assert "callback" not in exported.mlir_module()


def test_a_thousand_alike_parts_whose_crew_cannot_keep_up():
    document = workshop(1) | {"components": {"m0": {"failure": "0.002 /h", "repair": "1 /h", "count": 1000}}}
    document["system"] = {"k_of_n": {"k": 450, "of": ["m0"]}}
    logs = np.cumsum([0, *np.log(0.002 * np.arange(1000, 0, -1))])
    found = jaxrel.solve(jaxrel.load(document)).steady.unavailability
    assert found == pytest.approx(np.exp(logsumexp(logs[551:]) - logsumexp(logs)), rel=1e-9)


@pytest.mark.parametrize(
    ("order", "size", "states"), [("priority", 30, 2**30), ("fifo", 12, sum(math.perm(12, n) for n in range(13)))]
)
def test_the_size_is_known_before_the_chain_is_built(order, size, states, monkeypatch):
    model = jaxrel.load(workshop(size, order))
    numbering = numbering_for(Dynamics(model.system, tuple(range(size)), True), None)
    assert [*chain_size.estimates(numbering, 4)][-1][0] == pytest.approx(states)
    expanded, successors = [], Dynamics.successors
    monkeypatch.setattr(Dynamics, "successors", lambda self, rows: expanded.append(len(rows)) or successors(self, rows))
    with pytest.raises(Unavailable, match="than the limit of"):
        jaxrel.run(model, method="exact", measures="steady.unavailability")
    assert sum(expanded) < 2000


def test_functions_with_large_tables_keep_their_values_and_gradients():
    table = np.arange(200_000.0)
    scaled = jit_with_tables(static=1)(lambda name, factor: {name: jax.jit(jnp.dot)(table, factor * table)})
    assert scaled("sum", 2.0) == {"sum": 2 * table @ table}
    assert jax.grad(lambda factor: scaled("sum", factor)["sum"])(2.0) == table @ table
