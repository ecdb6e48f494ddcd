"""Merged gates and each order of variables, against the structure in every state."""

import itertools
import random

import numpy as np
import pytest

import jaxrel
from jaxrel.exact.bdd import ordering
from jaxrel.exact.bdd.diagram import Diagram
from jaxrel.model.structure import Levels


def tangled(seed):
    """Nested blocks that share parts, with unlike capacities and some blocks that require others."""
    draw = random.Random(seed)
    parts = {f"p{n}": {"probability": 0.1, "capacity": f"{draw.choice([10, 10, 10, 20])} MW"} for n in range(7)}
    blocks, unused = {}, []
    for n in range(12):
        taken = [unused.pop() for _ in range(min(len(unused), draw.randint(0, 2)))]
        members = list(dict.fromkeys(taken + draw.sample([*parts, *parts, *blocks], 2)))
        blocks[f"b{n}"] = {draw.choice(["series", "series", "parallel", "parallel", "sum"]): members}
        blocks[f"b{n}"] |= draw.choice([{}, {}, {}, {}, {"requires": "p0"}, {"capacity": "10 MW"}])
        unused.append(f"b{n}")
    return jaxrel.Model(components=parts, blocks=blocks, system={"parallel": [*unused, "p1"]}, demand="any").system


def gates_of(system):
    leaves = ordering.leaves(system, [system.top], lambda index: system.blocks[index].kind == "part")
    return leaves, ordering.Gates(system, [system.top], {leaf: index for index, leaf in enumerate(leaves)})


@pytest.mark.parametrize("seed", range(30))
def test_every_order_gives_the_structure(seed):
    system = tangled(seed)
    leaves, gates = gates_of(system)
    states = np.array(list(itertools.product([0.0, 1.0], repeat=len(leaves))))
    by_part = {system.blocks[leaf].part: column for leaf, column in zip(leaves, states.T, strict=True)}
    expected, orders = Levels(system, by_part.__getitem__, np)[system.top], list(gates.orders())
    assert len(orders) == 3
    for order in orders:
        assert sorted(order) == list(range(len(leaves)))
        diagram = Diagram(gates, [{leaf: np.array([1.0, 0.0])} for leaf in leaves], order, 2**14)
        steps = list(zip(*diagram.ladder(system.top), strict=True))
        for state, level in zip(states, expected, strict=True):
            bits = [(diagram.bits[index][0], bool(works)) for index, works in enumerate(state)]
            assert max((reached for reached, step in steps if step.eval(bits)), default=0) == pytest.approx(level)


def test_only_a_gate_with_one_use_is_merged():
    blocks = {"own": {"series": ["a", "b"]}, "shared": {"series": ["c", "d"]}, "other": {"parallel": ["shared", "a"]}}
    parts = {name: {"probability": 0.1} for name in "abcd"}
    system = jaxrel.Model(components=parts, blocks=blocks, system={"series": ["own", "shared", "other"]}).system
    members = gates_of(system)[1][system.top].members
    assert [system.blocks[member].name for member in members] == ["a", "b", "shared", "other"]


def test_a_merged_gate_keeps_its_capacity():
    parts = {
        name: {"probability": 0.1, "capacity": f"{size} MW"} for name, size in zip("abc", (20, 10, 10), strict=True)
    }
    blocks = {"capped": {"parallel": ["a", "b"], "capacity": "10 MW"}, "spare": {"series": ["b", "c"]}}
    system = jaxrel.Model(components=parts, blocks=blocks, system={"parallel": ["capped", "spare"]}).system
    leaves, gates = gates_of(system)
    diagram = Diagram(gates, [{leaf: np.array([1.0, 0.0])} for leaf in leaves], range(3), 2**14)
    assert diagram.ladder(system.top)[0] == [1.0]
