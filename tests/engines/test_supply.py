"""Flow networks, series of output, stores and capacities as parameters, against plain enumerations and loops."""

import itertools
import random
from fractions import Fraction
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import quick
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_flow

import jaxrel
from jaxrel.exact.plan import plan
from jaxrel.model.structure import Levels

CASES = Path(__file__).parents[1] / "cases/supply"
DIESEL = "components.diesel.capacity"


def exact(model, *names):
    results = quick.answer(model, names).results
    return [float(results[name].value) for name in names]


def random_network(seed):
    """Each link has a part, which some share."""
    draw = random.Random(seed)
    nodes, parts = draw.randint(3, 7), draw.randint(4, 8)
    links = [(0, 2, 0), (2, 1, 1), *((*draw.sample(range(nodes), 2), part) for part in range(2, parts))]
    links += [(*draw.sample(range(nodes), 2), draw.randrange(parts)) for _ in range(seed % 3)]
    return links, [draw.randint(1, 9) for _ in range(parts)], [draw.uniform(0.05, 0.4) for _ in range(parts)]


def network_model(links, capacities, chances, directed):
    parts = {
        f"p{n}": {"capacity": f"{c} MW", "probability": q}
        for n, (c, q) in enumerate(zip(capacities, chances, strict=True))
    }
    flow = {"from": "n0", "to": "n1", "links": [[f"n{a}", f"n{b}", f"p{n}"] for a, b, n in links], "directed": directed}
    return jaxrel.load({"components": parts, "system": {"flow": flow}, "demand": "any"})


def flow_by_scipy(links, carried, directed):
    matrix = np.zeros((8, 8), np.int32)
    for a, b, part in links:
        matrix[a, b] += carried[part]
        matrix[b, a] += carried[part] * (not directed)
    return maximum_flow(csr_array(matrix), 0, 1).flow_value


@pytest.mark.parametrize("seed", range(24))
def test_flows_agree_with_an_enumeration(seed):
    (links, capacities, chances), directed = random_network(seed), seed % 2 == 1
    system = network_model(links, capacities, chances, directed).system
    works = np.array(list(itertools.product((1, 0), repeat=len(capacities))))
    flows = np.array([flow_by_scipy(links, row * capacities, directed) for row in works])
    levels = Levels(system, lambda part: 1.0 * works[:, int(system.parts[part].name[1:])], np)
    np.testing.assert_allclose(levels[system.top] * system.rating, flows, atol=1e-12)

    solving, probability = plan(system), np.where(works, 1 - np.array(chances), chances).prod(1)
    registers = np.zeros(solving.circuit.registers)
    registers[1] = 1
    for module in solving.modules:
        chance = chances[int(system.parts[module.parts[0]].name[1:])]
        registers[2 + 2 * module.row :][:2] = 1 - chance, chance
    for target, left, right in solving.circuit.terms:
        np.add.at(registers, target, registers[left] * registers[right])
    found = np.bincount(np.rint(solving.levels * system.rating).astype(int), registers[solving.circuit.outputs])
    np.testing.assert_allclose(found, np.bincount(flows, probability), rtol=1e-12)


def grid(rows, columns):
    draw, name = (
        random.Random(0),
        lambda row, column: "in" if column < 0 else "out" if column == columns else f"{row},{column}",
    )
    pairs = [(name(r, c - 1), name(r, c)) for r in range(rows) for c in range(columns + 1)]
    pairs += [(name(r - 1, c), name(r, c)) for r in range(1, rows) for c in range(columns)]
    part = {"failure": "1 /yr", "repair": "1 d"}
    return {
        "components": {f"p{n}": part | {"capacity": f"{draw.uniform(5, 9):.3f} MW"} for n in range(len(pairs))},
        "system": {"flow": {"from": "in", "to": "out", "links": [[*pair, f"p{n}"] for n, pair in enumerate(pairs)]}},
        "demand": "80 %",
    }


def test_a_large_network_names_its_limit():
    with pytest.raises(jaxrel.ModelError, match="limit of 8,000,000"):
        jaxrel.run(jaxrel.load(grid(5, 5)), method="exact", measures="steady.unavailability")
    with pytest.raises(jaxrel.ModelError, match="limit of 13"):
        jaxrel.load(grid(16, 16))


def wind_by_enumeration(turbine=4.1, diesel=7.0, demand=9.0):
    """Unavailability, energy not served, production and failures, in the long run of wind.yaml."""
    output, totals = np.array([0.1, 0.35, 0.9, 0.6, 0, 0.2]), np.zeros(4)
    for works in map(np.array, itertools.product((0, 1), repeat=4)):
        chance = np.where(works, [0.9, 0.9, 0.9, 0.95], [0.1, 0.1, 0.1, 0.05]).prod()
        shares = np.stack([turbine * output] * 3 + [diesel + 0 * output])
        short = works @ shares < demand
        failing = (short & ~np.roll(short, 1)) / 4
        for part, life in enumerate([900, 900, 900, 950]):
            failing = failing + works[part] * (~short & (works @ shares - shares[part] < demand)) / life
        unserved, production = short * (demand - works @ shares), works @ shares / (3 * turbine + diesel)
        totals += chance * np.mean([short, 8760 * unserved, production, 8760 * failing], 1)
    return totals


def test_wind_agrees_with_an_enumeration():
    names = [f"steady.{what}" for what in ("unavailability", "eens", "production", "failure_frequency")]
    assert exact(jaxrel.load(CASES / "wind.yaml"), *names) == pytest.approx(wind_by_enumeration(), rel=1e-12)


def test_capacities_and_the_demand_can_be_traced():
    model = jaxrel.load(CASES / "wind.yaml")

    def unserved(sizes):
        changes = dict(zip(("components.turbines.capacity", DIESEL, "demand"), sizes, strict=True))
        return jaxrel.solve(model.set(changes)).steady.eens

    far = np.array([6.3, 3.2, 8.3])
    value, gradient = quick.jit(jax.value_and_grad(unserved))(far)
    moved = [wind_by_enumeration(*(far + 1e-6 * axis))[1] for axis in np.eye(3)]
    assert value == pytest.approx(wind_by_enumeration(*far)[1], rel=1e-12)
    np.testing.assert_allclose(gradient, (np.array(moved) - value) / 1e-6, rtol=1e-6)


def fleet_of_units(count):
    unit = {"failure": "900 h", "repair": "100 h"}
    components = {f"u{n}": unit | {"capacity": f"{10 + n} MW"} for n in range(count)}
    return jaxrel.load({"components": components, "system": {"sum": list(components)}, "demand": "140.5 MW"})


@pytest.mark.slow
def test_many_capacities_are_freed_a_few_at_a_time():
    model = fleet_of_units(11)
    works = np.array(list(itertools.product((0, 1), repeat=11)))
    chance, is_short = np.where(works, 0.9, 0.1).prod(1), works @ np.arange(10, 21) < 140.5
    wanted = {f"components.u{n}.capacity": -8760 * chance @ (is_short * works[:, n]) for n in range(11)}
    wanted["demand"] = 8760 * chance @ is_short
    found = jaxrel.sensitivity(model, "steady.eens")
    assert {path: found[path].derivative.value for path in wanted} == pytest.approx(wanted, rel=1e-10)
    whole = jax.jit(jax.value_and_grad(lambda model: jaxrel.solve(model).steady.eens))
    value, gradient = whole(model)
    assert value == pytest.approx(found.value.value, rel=1e-12)
    assert {path: float(gradient.parameters[path]) for path in wanted} == pytest.approx(wanted, rel=1e-10)
    assert np.isnan(whole(model.with_values(1.01 * model.values))[0])


def test_a_measure_that_jumps_says_so():
    found = jaxrel.sensitivity(jaxrel.load(CASES / "flow.yaml"), "steady.unavailability", wrt="components.*.capacity")
    assert {effect.derivative.value for effect in found.parameters.values()} == {0}
    assert "0 between its jumps" in found.notes[0]


@pytest.mark.slow
def test_simulated_derivatives_for_capacities_agree():
    wanted = ["components.*.capacity", "demand"]
    model = jaxrel.load(CASES / "flow.yaml").set({"demand": 55, "mission": 0.3})  # Which one route just meets.
    both = jaxrel.sensitivity(model, "steady.eens", wrt=wanted, method="both", stories=40_000)
    assert len(both.cross_check) == 6
    for path, effect in both.cross_check.items():
        assert abs(effect.derivative.value - both[path].derivative.value) < 4 * effect.derivative.stderr + 1e-6


def stored_plant(seed):
    """Its times are fixed, so every story is the same. Its cycles are primes, so no two repairs end together."""
    draw = random.Random(seed)
    repairs = {cycle: draw.randint(2, 12) for cycle in (23, 29, 31)}
    units = [(draw.randint(3, 9), cycle - repair, repair) for cycle, repair in repairs.items()]
    stores = [(draw.randint(0, 40), draw.randint(1, 7), Fraction(draw.choice([2, 3, 4]), 4)) for _ in range(3)]
    total = sum(capacity for capacity, _, _ in units)
    return units, stores, [draw.randint(0, 4) for _ in range(5)], [draw.randint(2, total - 3) for _ in range(7)]


def dispatched(stores, charges, margin):
    """Each store's gain, and what is left of the margin. The stores that are level are served together, in turn."""
    hours = [charge / rate for charge, (_, rate, _) in zip(charges, stores, strict=True)]
    gains, sign = [0] * len(stores), 1 if margin > 0 else -1
    for level in sorted(set(hours), reverse=margin < 0):
        able = [n for n, (size, _, _) in enumerate(stores) if hours[n] == level and charges[n] != size * (sign > 0)]
        kept = {n: stores[n][2] if sign > 0 else Fraction(1) for n in able}
        while kept:
            # The one that loses most keeps up with the rest if it can, and else takes its full rate.
            speed = abs(margin) / sum(stores[n][1] / share for n, share in kept.items())
            share = kept.pop(worst := min(kept, key=kept.get))
            taken = sign * stores[worst][1] * min(speed / share, 1)
            gains[worst], margin = taken * share, margin - taken
    return gains, margin


def until_the_next_limit(stores, charges, gains):
    """The hours until each store is empty or full, and until any two are level."""
    lines = [
        (held / rate, Fraction(gain) / rate) for held, gain, (_, rate, _) in zip(charges, gains, stores, strict=True)
    ]
    meetings = [(b - a) / (up - down) for (a, up), (b, down) in itertools.permutations(lines, 2) if a < b and up > down]
    limits = zip(charges, gains, stores, strict=True)
    return meetings + [(size * (gain > 0) - held) / gain for held, gain, (size, _, _) in limits if gain]


def followed_hour_by_hour(units, stores, wind, load, hours):
    """Hours short, energy not served and failures, in exact fractions. The first unit is the turbine."""
    charges, short, unserved, failures, was_short = [Fraction(size) for size, _, _ in stores], 0, 0, 0, False
    for hour in range(hours):
        left, is_first = Fraction(1), any(hour % (life + repair) == 0 for _, life, repair in units)
        while left:
            # At one instant, the system is judged after a repair and before any failure.
            given = [capacity * (hour % (life + repair) < life + is_first) for capacity, life, repair in units]
            margin = given[0] * Fraction(wind[hour // 2 % 5], 4) + sum(given[1:]) - load[hour // 3 % 7]
            gains, margin = dispatched(stores, charges, margin)
            passed = min([left, *until_the_next_limit(stores, charges, gains)])
            passed, is_first = passed * (not is_first), False
            charges = [charge + gain * passed for charge, gain in zip(charges, gains, strict=True)]
            failures, was_short = failures + (margin < 0 and not was_short), margin < 0
            short, unserved, left = short + was_short * passed, unserved - was_short * margin * passed, left - passed
    return [float(each) for each in (short, unserved, failures)]


def stored_model(units, stores, wind, load):
    components = {
        f"u{n}": {"capacity": f"{size} MW", "failure": {"fixed": f"{life} h"}, "repair": {"fixed": f"{repair} h"}}
        for n, (size, life, repair) in enumerate(units)
    }
    components["u0"]["output"] = {"values": [25 * each for each in wind], "unit": "%", "step": "2 h"}
    storage = {
        f"s{n}": {"size": f"{1000 * size} kWh", "rate": f"{rate} MW", "efficiency": float(efficiency)}
        for n, (size, rate, efficiency) in enumerate(stores)
    }
    demand = {"values": load, "unit": "MW", "step": "3 h"}
    system = {"sum": list(components)}
    return jaxrel.Model(components=components, system=system, storage=storage, demand=demand, mission="500 h")


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 3))])
def test_stores_follow_their_rules(seed):
    plant, names = stored_plant(seed), ["mean.lole", "mean.eens", "mean.failure_frequency"]
    found = jaxrel.simulate(
        stored_model(*plant), measures=names + ["mean.production"] * (seed % 2), stories=2, points=0
    )
    totals = [found[name].value * 500 / 8760 for name in names]
    assert totals == pytest.approx(followed_hour_by_hour(*plant, 500), rel=1e-7)


@pytest.mark.slow
def test_a_store_that_is_split_in_proportion_acts_as_the_whole():
    whole, names = jaxrel.load(CASES / "storage.yaml"), ["mean.lole", "mean.eens"]
    shares = {"a": 0.2, "b": 0.3, "c": 0.5}
    pieces = {name: {"size": f"{150 * x} MWh", "rate": f"{10 * x} MW", "efficiency": 0.9} for name, x in shares.items()}
    # The surplus is below their rates, so they could take turns to charge. The demand then needs them all.
    models = whole, whole.edit({"storage": pieces})
    one, three = (jaxrel.simulate(model, measures=names, stories=2048, points=0) for model in models)
    for name in names:
        assert abs(three[name].value - one[name].value) < 4 * np.hypot(one[name].stderr, three[name].stderr)


@pytest.mark.slow
def test_a_tank_rides_through_a_visit_or_makes_it_a_planned_outage():
    pump = {"capacity": "48 m3/d", "failure": {"fixed": "1000 h"}, "repair": "1 h"}
    tank = {"size": "4 m3", "rate": "48 m3/d"}
    visits = {"of": "pump", "every": "40 h", "duration": "10 h"}
    keys = {"storage": {"tank": tank}, "maintenance": {"service": visits}, "demand": "24 m3/d", "mission": "100 h"}
    found = jaxrel.simulate(jaxrel.Model(components={"pump": pump}, system="pump", **keys), stories=2)
    assert found["mean.unavailability"].value == pytest.approx(2 * (10 - 4) / 100)
    assert (found["mean.eens"].value, found["mean.eens"].unit) == (pytest.approx(12 * 87.6), "m3/yr")
    assert found["mean.failure_frequency"].value == 0
    assert list(found.causes) == ["maintenance.service"]


@pytest.mark.slow
def test_a_battery_is_sized():
    """With a charger that is as good as instant, an outage of mean m leaves d m exp(-size / d m) unserved."""
    unit = {"capacity": "1000 MW", "failure": "2000 h", "repair": "12 h"}
    battery = {"size": "50 MWh", "rate": "990 MW", "holding_cost": 900}
    keys = {"storage": {"battery": battery}, "costs": {"energy": "1000 /MWh"}, "demand": "10 MW"}
    model = jaxrel.Model(components={"unit": unit}, system="unit", **keys)
    best = jaxrel.optimize(model, {"storage.battery.size": (10, 600)}, minimize="steady.cost_rate")
    assert best.optimum["storage.battery.size"].value == pytest.approx(120 * np.log(8760 / 2012 / 0.9), rel=0.06)


@pytest.mark.slow
def test_a_capacity_is_chosen_exactly():
    changes = {"components.diesel.holding_cost": 200_000, "costs": {"energy": "100 /MWh"}}
    best = jaxrel.optimize(
        jaxrel.load(CASES / "wind.yaml").set(changes), {DIESEL: (2, 12)}, minimize="steady.cost_rate"
    )
    sizes = np.arange(2, 12, 0.005)
    costs = [200_000 * size + 100 * wind_by_enumeration(diesel=size)[1] for size in sizes[::4]]
    assert best["steady.cost_rate"].value <= min(costs) * (1 + 1e-6)
    assert best.optimum[DIESEL].value == pytest.approx(sizes[::4][np.argmin(costs)], abs=0.03)


@pytest.mark.slow
def test_the_least_capacity_that_meets_a_limit_lies_on_a_jump():
    model = jaxrel.load(CASES / "wind.yaml").set({"components.diesel.holding_cost": 1000})
    best = jaxrel.optimize(
        model, {DIESEL: (2, 12)}, minimize="steady.cost_rate", subject_to="steady.unavailability<=0.3"
    )
    least = best.optimum[DIESEL].value
    assert wind_by_enumeration(diesel=least + 1e-7)[0] <= 0.3 < wind_by_enumeration(diesel=least - 1e-4)[0]


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"storage.battery.size": "150 m3"}, "write it in MWh"),
        ({"storage.battery.size": "150 MW"}, "an energy like"),
        ({"storage.battery.rate": "10 MVA"}, "rated in MW"),
        ({"storage.battery.efficiency": 0}, "above 0"),
        ({"demand": "any"}, "not 'any'"),
        ({"components.unit.output": {"values": [0.5, 12]}}, "at most 1"),
        ({"components.unit.output": {"values": [5], "unit": "MW"}}, "shares of the capacity"),
        ({"system": {"flow": {"from": "a", "to": "b", "directed": True, "links": [["b", "a", "unit"]]}}}, "no path"),
    ],
)
def test_bad_supplies_are_refused(changes, complaint):
    with pytest.raises(jaxrel.ModelError, match=complaint):
        jaxrel.load(CASES / "storage.yaml").set(changes)


def test_an_output_is_read_from_a_file(tmp_path):
    (tmp_path / "wind.csv").write_text("hour,price,Capacity factor (%)\n1,30,10\n2,40,\n3,50,50\n")
    document = jaxrel.load(CASES / "storage.yaml").to_dict()
    document["system"] = {"series": [{"sum": ["unit"], "output": {"file": str(tmp_path / "wind.csv")}}]}
    jaxrel.save(model := jaxrel.load(document), tmp_path / "saved.yaml")
    np.testing.assert_allclose(model.inputs().outputs, [[0.1, 0.3, 0.5]])
    assert jaxrel.load(tmp_path / "saved.yaml").digest == model.digest
    (tmp_path / "wind.csv").write_text("hour,output\n1,0.4\n2,40\n")
    with pytest.raises(jaxrel.ModelError, match=r"wind\.csv.*3.*share of the capacity"):
        jaxrel.load(tmp_path / "saved.yaml")


@pytest.mark.slow
def test_a_model_is_built_around_a_traced_capacity():
    def production(size):
        parts = {"a": {"capacity": (size, "MW"), "probability": 0.5}, "b": {"capacity": "3 MW", "probability": 0.0}}
        model = jaxrel.Model(components=parts, system={"sum": ["a", "b"], "capacity": "4 MW"}, demand="full")
        return jaxrel.solve(model).steady.production

    np.testing.assert_allclose(jax.vmap(production)(jnp.array([1.0, 5.0])), 0.5 + 0.5 * 3 / 4)


def uneven_standby(**of_duty):
    """The spare delivers more than the duty unit, so that a repair of the duty unit can begin a shortfall."""
    unit = {"failure": "10 h", "repair": "5 h"}
    units = {"duty": unit | {"capacity": "10 MW"} | of_duty, "spare": unit | {"capacity": "30 MW"}}
    components = units | {"other": unit | {"capacity": "15 MW"}}
    system = {"sum": [{"standby": {"of": ["duty", "spare"]}}, "other"]}
    return jaxrel.Model(mission="50 h", demand="20 MW", components=components, system=system)


@pytest.mark.slow
def test_a_standby_that_gains_by_a_failure_keeps_its_frequency_when_it_varies():
    name = "mean.failure_frequency"
    wanted = jaxrel.run(uneven_standby(), measures=name, points=0)[name]
    assert (wanted.method, wanted.value) == ("exact", pytest.approx(793.035))
    # Neither the output nor these capacities change which states meet the demand.
    varying = uneven_standby(output={"values": [0.9, 0.8], "step": "6 h"})
    found = jaxrel.run(varying, measures=name, points=0, stories=5000)[name]
    assert abs(found.value - wanted.value) < 4 * found.stderr
    swept = jaxrel.sweep(uneven_standby(), {"components.duty.capacity": [8, 12]}, measures=name)
    assert list(swept[name]) == pytest.approx([wanted.value] * 2)
    assert jax.jit(lambda model: jaxrel.solve(model)[name])(uneven_standby()) == pytest.approx(wanted.value)
