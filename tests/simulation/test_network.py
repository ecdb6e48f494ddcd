"""The network of conditions and levels, kept up to date change by change, against working all blocks out anew."""

import itertools
import operator

import numpy as np
import pytest

import jaxrel
from jaxrel.model.flow import greatest_flow
from jaxrel.model.rules.conditions import Carries, Down, holds
from jaxrel.model.structure import Levels, widest_path
from jaxrel.simulation.primitives.network import FULL, Network


class States(Levels):
    def __init__(self, system, levels):
        super().__init__(system, levels.__getitem__, np)
        self.truths = {}


def values_of(network, inputs):
    values = []
    for node, (total, limit) in enumerate(zip(network.sums, network.limits, strict=True)):
        terms = (int(weight * values[source]) for source, weight in total.terms)
        values.append(inputs.get(node, min(max(total.constant + sum(terms), 0), limit)))
    return values


def random_system(draw):
    derated = {"states": [{"up": 1}, {"worn": 0.35}, {"down": 0}], "transitions": []}
    derated["transitions"] = [{"from": a, "to": b, "rate": "1 /yr"} for a, b in (("up", "worn"), ("worn", "down"))]
    plain = {"failure": "1 /yr"}
    names = [f"p{number}" for number in range(7)]

    def block(depth):
        if not depth or draw.random() < 0.15:
            return str(draw.choice(names))
        kind = str(draw.choice(["series", "parallel", "sum", "sum", "k_of_n", "standby"]))
        members = list({str(member): member for member in (block(depth - 1) for _ in range(3))}.values())
        counted = {"k": int(draw.integers(1, len(members) + 1)), "of": members}
        needs = {"requires": "supply"} if draw.random() < 0.2 else {}
        return {kind: counted if kind in ("k_of_n", "standby") else members, **needs}

    parts = {
        name: draw.choice([plain, plain, derated]) | {"capacity": f"{draw.choice([3, 3, 7])} MW"} for name in names
    }
    return jaxrel.Model(components=parts | {"supply": plain}, system={"sum": [block(3)]}, demand="any").system


@pytest.mark.parametrize("seed", range(60))
def test_the_nodes_give_what_the_blocks_deliver(seed):
    draw = np.random.default_rng(seed)
    network = Network(system := random_system(draw))
    conditions = [Down(index) for index in range(len(system.blocks))]
    standbys = [(index, block) for index, block in enumerate(system.blocks) if block.kind == "standby"]
    conditions += [Carries(index, place) for index, block in standbys for place in range(len(block.members))]
    nodes = {condition: network.node_of(condition) for condition in conditions}
    levels = {index: network.level_node(index) for index, is_followed in enumerate(network.followed) if is_followed}
    for _ in range(20):
        own = [np.float64(part.levels[0] if draw.random() < 0.5 else draw.choice(part.levels)) for part in system.parts]
        given = {"down": lambda level: int(level == 0), "level": lambda level: round(level * FULL)}
        values = values_of(network, {node: given[kind](own[part]) for (kind, part), node in network.inputs.items()})
        wanted = States(system, own)
        assert {each: values[node] for each, node in nodes.items()} == {each: holds(each, wanted) for each in nodes}
        for index, node in levels.items():
            assert values[node] / FULL == pytest.approx(wanted[index], abs=1e-13)
            assert (values[node] == 0) == (wanted[index] == 0)


def test_a_farm_with_nothing_down_delivers_exactly_its_rating():
    units = {"failure": "1 /yr", "capacity": "3 MW", "count": 77}
    system = jaxrel.Model(components={"units": units}, system={"sum": ["units"]}, demand="any").system
    network = Network(system)
    node = network.level_node(system.top)
    assert values_of(network, {})[node] == FULL


@pytest.mark.parametrize("directed", [False, True])
def test_a_path_exists_where_something_can_flow(directed):
    draw, pairs = np.random.default_rng(1), list(itertools.permutations(range(6), 2))
    for _ in range(20):
        links = tuple(pairs[number] for number in draw.choice(len(pairs), 9))
        works = draw.random((len(links), 200)) < 0.7
        found = widest_path(links, list(works), operator.and_, operator.or_, directed)
        assert (
            bool(found is not None) & (True if found is None else found)
            == (greatest_flow(links, directed, works * 1.0, np) > 0)
        ).all()
