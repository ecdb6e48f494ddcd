"""Random small models, on which the exact engine, a plain enumeration and the simulation must agree.

Set JAXREL_RANDOM_MODELS to a number to try that many more.
"""

import os

import enumeration
import pytest
from random_models import random_model

import jaxrel
from jaxrel.exact.state_space import chains

SEEDS = (18, 19, 22, 41, 70, 124)  # Between them they have every feature.
EXACT_ONLY = (18, 19, 22, 41)  # Compiling the simulation more than doubles the time.
SLOW = (19, 41, 70, 124)
MORE = range(100, 100 + int(os.environ.get("JAXREL_RANDOM_MODELS", "0")))


def enumerated(document):
    try:
        return enumeration.measures(document)
    except enumeration.TooLargeError:
        pytest.skip("too many states to enumerate")


def assert_exact(result, wanted):
    assert set(result.omitted.values()) <= {"the system never fails"}
    found = {name: estimate.value for name, estimate in result.measures.items() if name in wanted}
    assert len(found) > 20
    assert found == pytest.approx({name: wanted[name] for name in found}, rel=1e-7, abs=1e-9)


@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed in SLOW)) for seed in (*SEEDS, *MORE)]
)
def test_the_engines_agree_with_an_enumeration(seed):
    document = random_model(seed)
    wanted = enumerated(document)
    method = "exact" if seed in EXACT_ONLY else "both"
    result = jaxrel.run(jaxrel.load(document), method=method, stories=20_000, seed=seed, points=0)
    assert_exact(result, wanted)
    assert method == "exact" or "mean.unavailability" in result.cross_check
    for name, estimate in (result.cross_check or {}).items():
        if name in wanted and estimate.stderr:
            assert abs(estimate.value - wanted[name]) < 4.5 * estimate.stderr + 1e-6, name


def lumped_and_whole(document):
    system = jaxrel.load(document).system
    return [chains.explore(system, tuple(range(len(system.parts))), lump=lump).size for lump in (True, False)]


PUMP = {"failure": "0.1 /h", "repair": "0.3 /h", "start_failure": 0.4}
BASE = {"jaxrel": 1, "mission": "9 h", "demand": "full", "types": {"pump": PUMP}}
ONE_CREW = {"crews": {"shop": {"size": 1, "serves": ["main", "a", "b", "c"]}}}


def test_alike_parts_stay_apart_if_another_queues_between_them():
    components = {"main": "pump", "a": "pump", "b": PUMP | {"repair": "2 /h"}, "c": "pump"}
    between, beside = (
        BASE | ONE_CREW | {"components": components, "system": {"standby": {"of": ["main", {"parallel": order}]}}}
        for order in (["a", "b", "c"], ["a", "c", "b"])
    )
    assert len(set(lumped_and_whole(between))) == 1
    assert len(set(lumped_and_whole(beside))) == 2


@pytest.mark.parametrize(
    ("system", "order"),
    [("b", "fifo"), ({"parallel": ["a", "b", "c"]}, "priority")],
    ids=["a system of one part among unused ones", "alike parts served in the reverse of their order"],
)
def test_lumping_changes_nothing(system, order):
    crews = {"shop": {"size": 1, "serves": ["c", "b", "a"], "order": order}}
    document = BASE | {"components": dict.fromkeys("abc", "pump"), "system": system, "crews": crews}
    found = jaxrel.solve(jaxrel.load(document)).steady.unavailability
    assert found == pytest.approx(enumerated(document)["steady.unavailability"], rel=1e-9)
