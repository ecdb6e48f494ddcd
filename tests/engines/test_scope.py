"""What a method has not declared is refused, or takes the general way.

A field that is taken out of the table stands for one that is new. Each model has names of its own, so that nothing that
is cached for it reaches another test.
"""

import dataclasses
import itertools

import jax
import numpy as np
import pytest
from mixed_models import mixed_model

import jaxrel
from jaxrel.errors import Unavailable
from jaxrel.exact import engine, plan
from jaxrel.exact.measures import first_failure, reliability_index
from jaxrel.exact.state_space import dependence
from jaxrel.model.inputs import refs_of
from jaxrel.model.rules.features import BLOCK_KINDS, FIELDS, Feature
from jaxrel.model.structure import combine
from jaxrel.model.system import CONSTANTS, Block, Crew, Part, Policy, Ref, System
from jaxrel.simulation import preparation, warm_up
from jaxrel.simulation.derivatives import estimators
from jaxrel.simulation.derivatives.estimators import LIKELIHOOD_RATIO, NO_EFFECT, PAIRED_RUNS
from jaxrel.simulation.features import steady_start

RATES = {"failure": "1 /yr", "repair": "10 h"}
WEARING = RATES | {"failure": {"weibull": {"shape": 2, "scale": "1 yr"}}}
MARKOV = {
    "states": [{"up": 1}, {"down": 0}],
    "transitions": [{"from": "up", "to": "down", "rate": "1 /yr"}, {"from": "down", "to": "up", "rate": "9 /yr"}],
}
WEATHER = {"environment": {"temperature": {"values": [20, 30], "unit": "C", "step": "12 h"}}}
HEAT = {"stress": {"doubling": {"every": "10 K", "reference": "20 C"}}}
CREW = {"crews": {"fitters": {"size": 1, "serves": "all"}}}
ROUND = {"maintenance": {"round": {"of": "all", "every": "30 d"}}}
UNKNOWN = "no method knows"

_numbers = itertools.count()


def pair(part, **keys):
    name = f"unit{next(_numbers)}"
    return jaxrel.Model(mission="1 yr", components={name: part | {"count": 2}}, system={"parallel": [name]}, **keys)


def chosen(model, system, name="mean.unavailability"):
    return estimators.choose(model, system, name, np.ones((len(system.stresses), 1)))


@pytest.mark.parametrize(
    ("table", "key", "keys"),
    [
        (FIELDS[Part], "name", {}),
        (FIELDS[Block], "weights", {}),
        (BLOCK_KINDS, "parallel", {}),
        (FIELDS[Crew], "name", {"crews": {"fitters": {"size": 2, "serves": "all"}}}),
        (FIELDS[Policy], "every", ROUND),
        (FIELDS[System], "mission", {}),
    ],
)
def test_every_method_refuses_what_is_new(monkeypatch, table, key, keys):
    names = ("steady.unavailability", "mttf", "mean.reliability_index")
    known = pair(RATES, **keys).system
    assert not any(engine.why_unsupported(known, name) for name in names)
    assert not warm_up.why_unsupported(known)
    assert preparation.can_be_biased(known)
    assert len(dependence.groups(known)) == 2

    monkeypatch.delitem(table, key)
    system = (model := pair(RATES, **keys)).system
    assert all(UNKNOWN in engine.why_unsupported(system, name) for name in names)
    assert UNKNOWN in preparation.why_unsupported(system)
    assert not preparation.can_be_biased(system)
    assert dependence.groups(system) == [(0, 1)]
    assert set(chosen(model, system).values()) == {PAIRED_RUNS}
    for method in (jaxrel.cutsets, jaxrel.importance, lambda _: steady_start.independent_groups(system)):
        with pytest.raises(Unavailable, match=UNKNOWN):
            method(model)
    monkeypatch.setattr(preparation, "SUPPORTS", preparation.SUPPORTS | Feature.UNKNOWN)
    assert UNKNOWN in warm_up.why_unsupported(system)


@pytest.mark.parametrize(
    ("solver", "part", "keys"),
    [
        ("FixedProbabilities", {"probability": 0.1}, {}),
        ("Unrepaired", {"failure": WEARING["failure"]}, {}),
        ("VaryingUnrepaired", {"failure": "1 /yr"} | HEAT, WEATHER),
        ("ConstantRates", RATES, {}),
        ("ConstantRates", RATES, ROUND),
        ("Chains", RATES, CREW),
        ("VaryingChains", RATES | HEAT, WEATHER),
        ("VisitedChains", RATES | {"hidden": True}, CREW | ROUND),
        ("Inspected", MARKOV, ROUND),
        ("Renewing", WEARING, ROUND),
        ("Minimal", WEARING | {"repair": {"fixed": "0 h"}, "repair_restores": 0}, {}),
        ("Modes", {"modes": {"leak": WEARING, "trip": RATES}}, {}),
    ],
)
def test_each_solver_refuses_what_only_others_have_learnt(monkeypatch, solver, part, keys):
    assert [type(each).__name__ for each in plan.plan(pair(part, **keys).system).solvers] == [solver]
    monkeypatch.delitem(FIELDS[Part], "name")
    monkeypatch.setattr(dependence, "_KNOWN", dependence._KNOWN | Feature.UNKNOWN)
    for module in (plan, first_failure, reliability_index):
        monkeypatch.setattr(module, "SUPPORTS", module.SUPPORTS | Feature.UNKNOWN)
    system = pair(part, **keys).system
    assert UNKNOWN in engine.why_unsupported(system, "steady.unavailability")
    assert UNKNOWN in engine.why_unsupported(system, "mttf")
    assert engine.why_unsupported(system, "mean.reliability_index")


def test_visits_tie_the_parts_that_they_wait_for():
    components = dict.fromkeys("abc", RATES)
    visits = {"of": "a", "every": "30 d"}
    model = jaxrel.Model(components=components, system={"series": list("abc")}, maintenance={"round": visits})
    assert dependence.groups(model.system) == [(0,), (1,), (2,)]
    with_crew = model.set({"crews.fitters": {"size": 1, "serves": "b"}, "maintenance.round.crew": "fitters"})
    assert dependence.groups(with_crew.system) == [(0, 1), (2,)]
    watching = model.set({"maintenance.round.opportunity": {"during": "c", "after": 0.5}})
    assert dependence.groups(watching.system) == [(0, 2), (1,)]


def test_a_new_kind_of_block_is_no_not_gate():
    with pytest.raises(NotImplementedError, match="priority_and"):
        combine(Block("priority_and", "gate", (0,), (1.0,)), [np.ones(1)], np)


@dataclasses.dataclass(frozen=True)
class Threshold:
    levels: frozenset


@pytest.mark.parametrize("held_in", [lambda ref: ref, lambda ref: Threshold(frozenset([ref]))])
def test_a_number_in_a_field_that_the_estimator_does_not_know_takes_paired_runs(held_in):
    model = pair(RATES | {"repair_cost": 5}, environment={"temperature": "20 C"})
    paths = {path.split(".")[-1]: path for path in model.parameters}
    before = {"failure": LIKELIHOOD_RATIO, "repair_cost": NO_EFFECT, "temperature": NO_EFFECT}
    for key, estimator in before.items():
        assert chosen(model, model.system)[paths[key]] == estimator
        ref = Ref(len(CONSTANTS) + model.form.indices[paths[key]])
        blocks = tuple(block._replace(k=held_in(ref)) for block in model.system.blocks)
        assert chosen(model, dataclasses.replace(model.system, blocks=blocks))[paths[key]] == PAIRED_RUNS


@pytest.mark.parametrize("seed", [*range(2000, 2010), *range(3000, 3020)])
def test_a_number_that_the_system_does_not_refer_to_changes_nothing(seed):
    """So none enters by its value, or through the inputs, without the estimator's knowing."""
    model = jaxrel.Model(**mixed_model(seed).twin)
    held = set(refs_of(list(dataclasses.astuple(model.system))))
    idle = [path for path, by in chosen(model, model.system).items() if by == NO_EFFECT]
    absent = [path for path in idle if len(CONSTANTS) + model.form.indices[path] not in held]
    changed = jaxrel.Model(**model.set({path: 0.99 * model.parameters[path] for path in absent}).to_dict())
    assert changed.system == jaxrel.Model(**model.to_dict()).system
    np.testing.assert_equal(*(jax.tree.leaves(each.inputs()[1:]) for each in (changed, model)))
