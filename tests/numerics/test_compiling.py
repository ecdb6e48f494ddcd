"""How much is compiled, and with which options."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxrel
from jaxrel.numerics import compiling
from jaxrel.numerics.work import operations


@contextlib.contextmanager
def compilations():
    seen = []

    def note(event, _seconds, **more):
        if event.endswith("backend_compile_duration"):
            seen.append(more.get("fun_name"))

    compiling.for_brief_work(), compiling.for_small_solves()  # These compile a trial, once.
    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


@contextlib.contextmanager
def cache_misses():
    """The programs that XLA compiles, of those that `compilations` sees. The others are read from the cache."""
    missed = []

    def note(event, **_):
        if event.endswith("cache_misses"):
            missed.append(event)

    with compilations() as seen:
        jax.monitoring.register_event_listener(note)
        try:
            yield missed
        finally:
            jax.monitoring.unregister_event_listener(note)
    assert seen


def test_work_counts_every_turn_of_a_loop():
    def powers(matrix):
        return lax.scan(lambda power, _: (power @ matrix, None), matrix, length=50)[0]

    assert operations(jax.make_jaxpr(powers)(np.eye(20)).jaxpr) == pytest.approx(50 * 20**3)


@pytest.mark.parametrize("size", [1000, 200_000], ids=["small table", "large table"])
def test_a_program_is_optimised_once_it_has_worked_enough(monkeypatch, size):
    table = np.linspace(0, 1, size)
    program = compiling.jit_with_tables(static=0)(lambda scale: jnp.dot(table, table * scale))
    each = operations(jax.make_jaxpr(program.function)(1.0).jaxpr)
    monkeypatch.setattr(compiling, "_FEW_OPERATIONS", 3.5 * each)
    counts = []
    with compilations() as seen:
        for scale in range(6):
            assert float(program.outermost(float(scale))) == pytest.approx(scale * table @ table, rel=1e-12)
            counts.append(len(seen))
    assert counts == [1, 1, 1, 2, 2, 2]


@pytest.mark.parametrize(
    ("analysis", "most"), [(jaxrel.sensitivity, 2), (jaxrel.importance, 5)], ids=["sensitivity", "importance"]
)
def test_an_exact_analysis_compiles_few_programs(analysis, most):
    fans = {"fan": {"count": 7, "failure": "1 /yr", "repair": "2 d"}}
    model = jaxrel.Model(components=fans, system={"k_of_n": {"k": 6, "of": ["fan"]}}, mission="1 yr")
    with compilations() as seen:
        analysis(model, "mean.unavailability")
    assert 0 < len(seen) <= most, seen


def plant(first, second):
    """A part that wears, and two fans with one crew. The names set the order of the parameters."""
    hot = {"arrhenius": {"activation_energy": "0.2 eV", "reference": "20 C"}}
    components = {
        first: {"failure": {"weibull": {"shape": 2, "scale": "9 yr"}}, "stress": hot},
        second: {"count": 2, "failure": "1 /yr", "repair": "2 d"},
        "motor": {"failure": "2 /yr", "repair": "5 d"},
    }
    system = {"series": [first, {"parallel": [second]}, "motor"]}
    crews = {"fitters": {"size": 1, "serves": second}}
    return jaxrel.Model(
        components=components, system=system, mission="1 yr", crews=crews, environment={"temperature": "50 C"}
    )


@pytest.mark.parametrize(
    "analysis",
    [
        lambda model: jaxrel.run(model, measures=["mean.unavailability", "mttf"]).mean.unavailability.value,
        lambda model: jaxrel.sensitivity(model, "final.unavailability").value.value,
    ],
    ids=["run", "sensitivity"],
)
def test_models_that_differ_in_names_share_their_programs(analysis):
    value = analysis(plant("axle", "fan"))
    with cache_misses() as missed:
        assert analysis(plant("wheel", "blower")) == value
    assert missed == []


def test_structures_of_one_shape_share_their_program():
    parts = {name: {"probability": share} for name, share in zip("abc", (0.1, 0.2, 0.4), strict=True)}

    def unavailability(alone, *pair):
        model = jaxrel.Model(components=parts, system={"series": [alone, {"parallel": list(pair)}]})
        return jaxrel.run(model, measures="steady.unavailability").steady.unavailability.value

    assert unavailability(*"abc") == pytest.approx(1 - 0.9 * (1 - 0.2 * 0.4))
    with cache_misses() as missed:
        assert unavailability(*"cab") == pytest.approx(1 - 0.6 * (1 - 0.1 * 0.2))
    assert missed == []
