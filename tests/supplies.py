"""Adds flow networks, series of output, stores and the costs of capacity to a random model."""

import copy


def _flow(draw, members):
    nodes = ["in", "out", "x", "y"][: draw.randint(2, 4)]
    links = [["in", "out", members[0]], *([*draw.sample(nodes, 2), member] for member in members[1:])]
    links += [["in", draw.choice(nodes[1:]), draw.choice(members)]] * draw.chance(0.3)
    return {"flow": {"from": "in", "to": "out", "links": links} | ({"directed": True} if draw.chance(0.4) else {})}


def _output(draw):
    values = [draw.choice([0, 1, round(draw.random(), 2), round(draw.random(), 2)]) for _ in range(draw.randint(1, 4))]
    return {"values": values, "step": f"{draw.choice([5, 5, 10, 7.5])} h"}


def supplied(draw, model, twin):
    """The model with more in it, and likewise its twin. A store in the twin alone is too small to change anything."""
    components = model["components"]
    has_rating = any("capacity" in keys for keys in components.values())
    changes = {name: {} if has_rating else {"capacity": f"{draw.choice([20, 30, 50])} MW"} for name in components}
    wind, system, keys = _output(draw), model["system"], {}
    for name, own in changes.items():
        own |= {"output": wind if draw.chance(0.6) else _output(draw)} if draw.chance(0.3) else {}
        own |= {"holding_cost": 500} if "capacity" in own | components[name] and draw.chance(0.2) else {}
    singles = [name + "/1" * ("count" in own) for name, own in components.items()]
    kind = draw.random()
    for name, own in changes.items():
        if kind < 0.7 and "capacity" not in own | components[name]:
            own["capacity"] = "30 MW"  # A flow or a sum cannot mix rated and unrated members.
    if kind < 0.3:
        system = _flow(draw, [*singles, *[system] * draw.chance(0.3)])
    elif kind < 0.7:
        system = {"sum": list(components)}
    if isinstance(system, dict) and draw.chance(0.15):
        system = system | {"output": _output(draw)}
    keys |= {"demand": f"{draw.uniform(10, 60):.3g} MW"} if draw.chance(0.5) else {}
    pair = [copy.deepcopy(each) | keys | {"system": system} for each in (model, twin)]
    for each in pair:
        for name, own in changes.items():
            each["components"][name] |= own
    if pair[0]["demand"] == "any" or draw.chance(0.6):
        return pair[0], pair[0] if twin is model else pair[1]
    store = {"size": "0 MWh", "rate": "8 MW", "efficiency": 0.8}
    if draw.chance(0.7):
        return pair[0], pair[1] | {"storage": {"empty": store}}
    stores = {"long": store | {"size": "90 MWh", "holding_cost": 40}, "short": {"size": "20 MWh", "rate": "30 MW"}}
    return (pair[0] | {"storage": stores},) * 2
