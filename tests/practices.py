"""Adds failure modes and the ways in which plants organise their work to a random model."""

import copy

HOURS = ("mon-fri 08:00-16:00", "22:00-09:30", ["mon,wed 03:00-20:00", "tue 00:00-12:00", "sun"])
LAG = {"top_oil_rise": "52 K", "hot_spot_rise": "26 K", "loss_ratio": 6, "cooling": "ONAF", "paper": "upgraded"}


def _definitions(model):
    """The keys of each kind of part."""
    return [keys for keys in model.get("types", model["components"]).values() if "components" not in keys]


def _keys_of(model, name):
    keys = model["components"][name]
    return model["types"][keys["type"]] if "type" in keys else keys


def _add_modes(draw, keys):
    has_constant_rates = isinstance(keys["failure"], str)
    own = {key: keys.pop(key) for key in ("failure", "start_failure", "hidden") if key in keys}
    other = {"failure": draw.rate(0.01, 0.08) if has_constant_rates else draw.distribution(draw.uniform(40, 200))}
    other |= {"repair": draw.rate(0.2, 1)} if "repair" in keys and draw.chance(0.5) else {}
    other |= {"hidden": True} if "hidden" in own and draw.chance(0.5) else {}
    other |= {"repair_cost": draw.randint(1, 50)} if draw.chance(0.3) else {}
    keys["modes"] = {"leak": own, "seize": other}


def _add_tests(draw, model):
    """Visits in no time, on calendars in step, which leave a chain a chain."""
    names = [name for name in model["components"] if {"failure", "states"} & _keys_of(model, name).keys()]
    every, model["maintenance"] = draw.choice([2, 3, 5]), {}
    for number in range(draw.randint(1, 2) if names else 0):
        chosen = draw.sample(names, draw.randint(1, min(len(names), 2)))
        keys = draw.visits(chosen, {name: _keys_of(model, name) for name in chosen})
        keys = {key: item for key, item in keys.items() if key not in ("clock", "duration", "offset")}
        keys |= {"every": f"{every * draw.choice([1, 2, 3] if number else [1])} h"}
        model["maintenance"][f"test{number}"] = keys | ({"offset": "1 h"} if draw.chance(0.3) else {})
    model["start"] = "new"
    model.pop("spares", None)


def _other_factors(draw, model, cause):
    size = sum(model["components"][name].get("count", 1) for name in cause["of"])
    weights = [draw.uniform(0.2, 1) for _ in range(size)]
    del cause["beta"]
    cause |= {"alpha": [each / sum(weights) for each in weights]} if draw.chance(0.5) else {"mgl": weights[1:]}
    if "alpha" in cause and draw.staggers_tests:
        cause["testing"] = "staggered"


def _organise(draw, model, changes_nothing):
    """If it `changes_nothing`, that is because the crew is large and at work, and no opportunity comes in time."""
    crews, is_short = model.setdefault("crews", {}), float(model["mission"].split()[0]) < 140
    for keys in model.get("maintenance", {}).values():
        if draw.chance(0.6):
            crews.setdefault("visitors", {"size": 20 if changes_nothing else 1})
            keys["crew"] = "visitors" if changes_nothing else draw.choice(list(crews))
        if draw.chance(0.6):
            during = draw.choice(["system", *(name for name, own in model["components"].items() if "count" not in own)])
            keys["opportunity"] = {"during": during, "after": 1 if changes_nothing else round(draw.random(), 2)}
    for keys in crews.values() if model["start"] == "new" and (is_short or not changes_nothing) else ():
        keys |= {"hours": "mon-sat" if changes_nothing else draw.choice(HOURS)} if draw.chance(0.6) else {}


def _time_states(draw, model, changes_nothing):
    is_restored = all(keys.get("restores", 1) == 1 for keys in model.get("maintenance", {}).values())
    for keys in _definitions(model) if model["start"] == "new" else ():
        for transition in keys.get("transitions", ()):
            if draw.chance(0.6) and (is_restored or (transition["from"], transition["to"]) != ("worn", "up")):
                number, unit = transition.pop("rate").split()
                mean = float(number) if unit == "h" else 1 / float(number)
                disguised = {"weibull": {"shape": 1, "scale": f"{mean!r} h"}}
                transition["time"] = disguised if changes_nothing else draw.distribution(mean)


def practised(draw, model):
    """The model with more in it, and a twin for the simulation that is the same system in other words."""
    model = copy.deepcopy(model)
    if "types" in model and draw.chance(0.6):
        _add_tests(draw, model)
    for keys in _definitions(model):
        if "stress" in keys and draw.chance(0.3):
            keys["stress"] = {"iec_60076_7": LAG | {"paper": draw.choice(["plain", "upgraded"])}}
        if "failure" in keys and "on_outage" not in keys and draw.chance(0.35):
            _add_modes(draw, keys)
    for cause in model.get("common_cause", {}).values():
        if draw.chance(0.7):
            _other_factors(draw, model, cause)
        if "modes" in _keys_of(model, cause["of"][0]) and draw.chance(0.6):
            cause["modes"] = draw.choice(["leak", "seize"])
    for keys in model.get("maintenance", {}).values():
        if any("modes" in _keys_of(model, name) for name in keys["of"]) and draw.chance(0.6):
            keys["modes"] = [draw.choice(["leak", "seize"])]
        keys |= {"detection": round(draw.uniform(0.4, 0.9), 2)} if draw.chance(0.3) else {}
        keys |= {"setup_cost": draw.randint(1, 40)} if draw.chance(0.25) else {}
    kind = draw.random()
    if kind < 0.5:
        return model, model
    twin = copy.deepcopy(model) if kind < 0.8 else model
    _organise(draw, twin, twin is not model)
    _time_states(draw, twin, twin is not model)
    return model, twin
