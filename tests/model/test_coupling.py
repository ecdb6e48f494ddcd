"""Heat and load that follow the state of the plant: stress factors, thermal cycles, small chains and bad input."""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import quick

import jaxrel
from jaxrel import ModelError
from jaxrel.engines.capacities import groups
from jaxrel.exact.state_space import chains
from jaxrel.model.rules.conditions import holds
from jaxrel.model.stress.base import Environment
from jaxrel.model.stress.cycles import coffin_manson, cycle_lows
from jaxrel.model.stress.factors import stress_factors

DOWN = "steady.unavailability"
LOAD = 0.6
UNIT = {"failure": "2 /yr", "repair": "30 /yr", "stress": {"power_law": {"exponent": 2}}}
DOUBLING = {"doubling": {"every": "10 K", "reference": "40 C"}}
FAN = {"failure": "1 /yr", "repair": "20 /yr"}


def stack_count(series):
    """Returns the cycles of a repeating series as (low, high), by the three-point rule from its highest peak."""
    start = int(np.argmax(series))
    values = [value for value, _ in itertools.groupby([*series[start:], *series[: start + 1]])]
    turns = [b for a, b, c in zip(values, values[1:], values[2:], strict=False) if (b - a) * (c - b) < 0]
    stack, cycles = [], []
    for value in [values[0], *turns, values[-1]] if turns else []:
        stack.append(value)
        while len(stack) >= 3 and abs(stack[-1] - stack[-2]) >= abs(stack[-2] - stack[-3]):
            cycles.append(tuple(sorted(stack[-3:-1])))
            del stack[-3:-1]
    return sorted(cycles)


def test_the_stack_count_on_a_series_counted_by_hand():
    assert stack_count([-2, 1, -3, 5, -1, 3, -4, 4]) == [(-4, 5), (-3, 4), (-2, 1), (-1, 3)]


@pytest.mark.parametrize("levels", [2, 3, 6, 1000])
def test_rainflow_against_the_stack_count(levels):
    random = np.random.default_rng(levels)
    for steps in [*range(1, 35), 63, 64, 65, 500] * 3:
        series = random.integers(levels, size=steps).astype(float)
        cycles = [(low, high) for low, high in zip(cycle_lows(np, series), series, strict=True) if low != high]
        assert sorted(cycles) == stack_count(series.tolist()), series


def test_the_damage_of_cycles_and_its_gradient():
    def by_stack(kelvins):
        weighted = (
            ((high - low) / 40) ** 4 * math.exp(0.3 / 8.617333262e-5 * (1 / 330 - 2 / (low + high)))
            for low, high in stack_count(kelvins.tolist())
        )
        return sum(weighted) * 24 / (3 * len(kelvins))

    def by_law(kelvins):
        return coffin_manson(Environment({"temperature": kelvins}, step=3.0), 4.0, 40.0, 24.0, 0.3, 330.0)

    kelvins = np.random.default_rng(1).uniform(300, 370, 15)
    damage, gradient = quick.jit(jax.value_and_grad(by_law))(kelvins)
    differences = [(by_stack(kelvins + step) - by_stack(kelvins - step)) / 2e-4 for step in 1e-4 * np.eye(15)]
    assert damage == pytest.approx(by_stack(kelvins), rel=1e-12)
    np.testing.assert_allclose(gradient, differences, rtol=1e-6, atol=1e-9)


def plant(components, system, **keys):
    return jaxrel.Model(components=components, system=system, **{"environment": {"load": LOAD}, "demand": "any"} | keys)


def shared(kind, members):
    return {kind: members, "shares_load": True}


class EveryState:
    """All combinations of the parts' states, with what each part delivers in them as a share of its capacity."""

    def __init__(self, model):
        self.system, self.truths = model.system, {}
        self._states = np.array(list(itertools.product(*(range(len(part.states)) for part in self.system.parts)))).T
        self._factors = np.asarray(quick.jit(stress_factors, static_argnums=0)(self.system, model.inputs()))
        self.shares = {part.name: self.of_part(index) for index, part in enumerate(self.system.parts)}

    def state_of(self, part):
        return self._states[part]

    def of_part(self, part):
        return np.array(self.system.parts[part].levels)[self._states[part]]

    def check(self, name, expected):
        """Holds the part's factor to `expected` in all states in which it works."""
        (part,) = (part for part in self.system.parts if part.name == name)
        works, found = self.shares[name] > 0, self._factors[part.stress + holds(part.stress_case, self)]
        np.testing.assert_allclose(found[works], np.reshape(expected, found.shape)[works], rtol=1e-12)


def over(rating, delivered):
    """Returns the factor on the load, which is 0 where nothing is delivered."""
    return rating / np.where(delivered > 0, delivered, np.inf)


@pytest.mark.parametrize("block", [{"parallel": ["m"]}, {"k_of_n": {"k": 3, "of": ["m"]}}])
def test_alike_members_are_only_counted(block):
    states = EveryState(plant({"m": UNIT | {"count": 5}}, block | {"shares_load": True}))
    for name in states.shares:
        states.check(name, (LOAD * over(5, sum(states.shares.values()))) ** 2)
    assert states.system.parts[0].stress_case.size == 6


@pytest.mark.parametrize(
    ("capacities", "cases"), [((60, 40, 25), 8), ((60, 40, 40, 40), 16), (np.arange(10, 20) * 2.5, 146)]
)
def test_unlike_members(capacities, cases):
    """Ten unlike members would make 1,024 cases, so they are counted in units of 2.5 MW."""
    components = {f"m{n}": UNIT | {"capacity": f"{capacity} MW"} for n, capacity in enumerate(capacities)}
    states = EveryState(plant(components, shared("sum", list(components))))
    delivered = sum(capacity * states.shares[name] for name, capacity in zip(components, capacities, strict=True))
    for name in components:
        states.check(name, (LOAD * over(sum(capacities), delivered)) ** 2)
    assert states.system.parts[0].stress_case.size == cases


def test_derated_members():
    graded = {
        "count": 2,
        "capacity": "50 MW",
        "stress": UNIT["stress"],
        "states": [{"full": 1}, {"most": 0.7}, {"little": 0.2}, {"off": 0}],
        "transitions": [{"from": "full", "to": state, "rate": "1 /yr"} for state in ("most", "little", "off")],
    }
    states = EveryState(plant({"g": graded, "m": UNIT | {"capacity": "30 MW"}}, shared("sum", ["g", "m"])))
    shares = states.shares
    for name in shares:
        states.check(name, (LOAD * over(130, 50 * (shares["g/1"] + shares["g/2"]) + 30 * shares["m"])) ** 2)


def test_a_member_that_is_a_sum_of_unlike_parts():
    capacities = {"a": 5, "b": 10, "c": 10, "d": 15, "e": 22, "other": 30}
    components = {name: UNIT | {"capacity": f"{capacity} MW"} for name, capacity in capacities.items()}
    states = EveryState(plant(components, shared("sum", [{"sum": list("abcde"), "capacity": "50 MW"}, "other"])))
    inner = np.minimum(sum(capacities[name] * states.shares[name] for name in "abcde"), 50)
    for name in ("a", "other"):
        states.check(name, (LOAD * over(80, inner + 30 * states.shares["other"])) ** 2)


def test_nested_blocks_multiply_their_factors():
    rated = UNIT | {"capacity": "10 MW"}
    components = {"a": rated | {"count": 2}, "b": rated | {"count": 3}}
    states = EveryState(plant(components, shared("sum", [shared("sum", ["a"]), shared("parallel", ["b"])])))
    working = {group: sum(share for name, share in states.shares.items() if name[0] == group) for group in "ab"}
    outer = over(30, 10 * working["a"] + 10 * (working["b"] > 0))
    states.check("a/1", (LOAD * outer * over(2, working["a"])) ** 2)
    states.check("b/3", (LOAD * outer * over(3, working["b"])) ** 2)


def test_the_parts_of_a_member_that_is_down_carry_no_load():
    bay = {"count": 3, "components": {"switch": UNIT, "coil": UNIT}, "system": {"series": ["switch", "coil"]}}
    states = EveryState(plant({"bay": bay}, shared("parallel", ["bay"])))
    works = [states.shares[f"bay/{n}/switch"] * states.shares[f"bay/{n}/coil"] for n in (1, 2, 3)]
    for number, part in itertools.product((1, 2, 3), bay["components"]):
        states.check(f"bay/{number}/{part}", (works[number - 1] * LOAD * over(3, sum(works))) ** 2)


def heated_modules(count, law=DOUBLING, **keys):
    heating = [{"by": "30 K", "load_exponent": 2}, {"by": "18 F", "while": {"down": "fan"}}]
    components = {"m": UNIT | {"count": count, "stress": law, "heating": heating}, "fan": FAN}
    return plant(components, shared("parallel", ["m"]), environment={"load": LOAD, "temperature": "25 C"}, **keys)


def load_and_celsius(shares):
    load = LOAD * over(3, shares["m/1"] + shares["m/2"] + shares["m/3"])
    return load, 25 + 30 * load**2 + 10 * (shares["fan"] == 0)


def test_load_gives_heat_and_heat_gives_the_factor():
    """Unlike `rise`, heating leaves the reference where it is."""
    law = {"arrhenius": {"activation_energy": "0.5 eV", "reference": "40 C", "rise": "5 K"}}
    states = EveryState(heated_modules(3, law))
    kelvin = load_and_celsius(states.shares)[1] + 273.15
    states.check("m/2", np.exp(0.5 / 8.617333262e-5 * (1 / 318.15 - 1 / (kelvin + 5))))


def test_python_laws_read_the_heated_temperature_and_the_shared_load():
    laws = [
        lambda around: around.celsius / 10 + around["load"],
        {"factor": lambda around: 1 + jnp.sqrt(around["load"]), "while": {"down": "m/1"}},
    ]
    states = EveryState(heated_modules(3, laws))
    load, celsius = load_and_celsius(states.shares)
    states.check("m/2", (celsius / 10 + load) * np.where(states.shares["m/1"] == 0, 1 + np.sqrt(load), 1))


def test_conditions_on_the_state_and_the_weather():
    conditions = {
        2: {"down": "fans"},
        3: {"down": {"series": ["fans"]}},
        5: {"up": "fans/1", "at_least": {"temperature": "86 F"}},
        7: {"any": [{"state": {"fans/2": "down"}}, {"not": {"at_most": {"temperature": "20 C"}}}]},
    }
    part = FAN | {"stress": [{"factor": factor, "while": condition} for factor, condition in conditions.items()]}
    celsius = np.array([10, 20, 25, 30, 35])
    weather = {"temperature": {"values": celsius.tolist(), "unit": "C"}}
    states = EveryState(plant({"p": part, "fans": FAN | {"count": 2}}, "p", environment=weather))
    first, second = (states.shares[f"fans/{n}"][:, None] == 0 for n in (1, 2))
    truths = {2: first & second, 3: first | second, 5: ~first & (celsius >= 30), 7: second | (celsius > 20)}
    states.check("p", math.prod(np.where(truth, factor, 1) for factor, truth in truths.items()))


def test_twenty_modules_are_a_small_chain():
    system = heated_modules(20, UNIT["stress"] | {"while": {"down": "fan"}}).system
    assert chains.explore(system, tuple(range(21))).size == 21 * 2


def test_twenty_modules_against_birth_and_death():
    crews = {"fitter": {"size": 1, "serves": "m"}}
    model = plant({"m": UNIT | {"count": 20}}, shared("k_of_n", {"k": 12, "of": ["m"]}), crews=crews)
    weights = np.cumprod([1, *(up * 2 * (LOAD * 20 / up) ** 2 / 30 for up in range(20, 0, -1))])
    quick.check(quick.answer(model, [DOWN]).results[DOWN], weights[9:].sum() / weights.sum(), 1e-9)


def stationary(rates):
    """Returns the long-run probabilities of a chain, from the rates between its states."""
    generator = np.array(rates, float) - np.diag(np.sum(rates, 1))
    return np.linalg.solve(np.vstack([generator.T[1:], np.ones(len(rates))]), np.eye(len(rates))[-1])


def test_a_common_cause_follows_the_shared_load():
    cause = {"design": {"of": "m", "beta": 0.1}}
    model = plant({"m": UNIT | {"count": 3}}, shared("parallel", ["m"]), common_cause=cause)
    rates = np.zeros((4, 4))  # By the number that work.
    for up in (1, 2, 3):
        rate = 2 * (LOAD * 3 / up) ** 2
        rates[up, up - 1] += 0.9 * up * rate
        rates[up, 0] += 0.1 * rate
        rates[up - 1, up] = (4 - up) * 30
    quick.check(quick.answer(model, [DOWN]).results[DOWN], stationary(rates)[0], 1e-9)


def test_the_derivative_by_a_members_capacity():
    def by_hand(capacity):
        together, a_alone, b_alone = (
            2 * (LOAD * (capacity + 40) / left) ** 2 for left in (capacity + 40, capacity, 40)
        )
        return stationary([[0, together, together, 0], [30, 0, 0, a_alone], [30, 0, 0, b_alone], [0, 30, 30, 0]])[-1]

    model = plant({"a": UNIT | {"capacity": "60 MW"}, "b": UNIT | {"capacity": "40 MW"}}, shared("sum", ["a", "b"]))
    found = jaxrel.sensitivity(model, DOWN, wrt="components.a.capacity", method="exact")
    slope = (by_hand(60.001) - by_hand(59.999)) / 0.002
    assert found["components.a.capacity"].derivative.value == pytest.approx(slope, rel=1e-6)
    assert "also has jumps" in found.notes[0]


def test_capacities_in_a_common_unit_refuse_a_derivative():
    components = {f"m{n}": UNIT | {"capacity": f"{n} MW"} for n in range(10, 19)}
    model = plant(components, shared("sum", list(components)))
    with pytest.raises(ModelError, match="many cases of shared load depend on its value"):
        jax.grad(lambda capacity: jaxrel.solve(model.set({"components.m10.capacity": capacity}))[DOWN])(10.0)
    refs = tuple(ref for ref, _ in model.system.capacities)
    assert groups(model.system, DOWN, refs).reasons.keys() == set(refs)


BOTH = "temperature: 40 C, load: 0.7"
SHARED = "{parallel: [a, b], shares_load: true}"
RATES = "failure: 1 /yr, repair: 1 d"
LOADED = RATES + ", stress: {power_law: {exponent: 2}}"
HEATED = RATES + ", stress: {doubling: {every: 10 K, reference: 40 C}}, heating: %s"
WHILE = RATES + ", stress: {factor: 2, while: %s}"
OIL = "top_oil_rise: 55 K, hot_spot_rise: 25 K, loss_ratio: 4, cooling: ONAN"
LAGGING = RATES + f", stress: {{iec_60076_7: {{paper: plain, {OIL}}}}}"
CYCLED = RATES + ", stress: {coffin_manson: {exponent: 5, swing: 40 K, every: 1 d%s}}"
GRADED = "states: [{up: 1}, {low: 0.5}], transitions: [{from: up, to: low, rate: 1 /yr}]"
LINES = {"environment": 2, "system": 3, "components.a": 6}


@pytest.fixture
def written(tmp_path):
    """Loads a file with the given keys of the part `a`, beside a plain part `b`."""

    def load(part, system="{parallel: [a, b]}", environment=BOTH):
        lines = ["jaxrel: 1", f"environment: {{{environment}}}", f"system: {system}", "components:"]
        lines += [f"  b: {{{RATES}}}", f"  a: {{{part}}}", "demand: any"]
        (tmp_path / "model.yaml").write_text("\n".join(lines))
        return jaxrel.load(tmp_path / "model.yaml")

    return load


def check_refusal(load, arguments, path, cause):
    with pytest.raises(ModelError) as caught:
        load(*arguments)
    (line,) = (line for start, line in LINES.items() if path.startswith(start))
    assert (caught.value.line, caught.value.path) == (line, path)
    assert cause in caught.value.message


@pytest.mark.parametrize(
    ("condition", "path", "cause"),
    [
        ("{down: c}", ".down", "there is no component or block 'c'"),
        ("{up: [b, c]}", ".up.2", "there is no component or block 'c'"),
        ("{not: {down: {parallel: [b, c]}}}", ".not.down.parallel.2", "there is no component or block 'c'"),
        ("{dwon: b}", ".dwon", "Did you mean 'down'"),
        ("b", "", "Choose from: down, up, state"),
        ("{}", "", "the condition is empty"),
        ("{state: {}}", "", "the condition is empty"),
        ("{any: []}", ".any", "the list is empty"),
        ("{state: {b: failed}}", ".state.b", "'b' has no state 'failed'. Choose from: up, down"),
        ("{at_least: {wind: 20}}", ".at_least.wind", "the environment has no 'wind'"),
        ("{at_least: {temperature: 30}}", ".at_least.temperature", "environment.temperature, which is in C"),
        ("{at_most: {load: 3 MW}}", ".at_most.load", "environment.load, which has no unit"),
        ("{months: mai-sep}", ".months", "Did you mean 'may'"),
        ("{months: may-jun-sep}", ".months", "is not a span of months"),
        ("{months: [5, 6]}", ".months.1", "Write months like 'may-sep'"),
    ],
)
def test_refused_conditions(written, condition, path, cause):
    check_refusal(written, [WHILE % condition], f"components.a.stress.while{path}", cause)


@pytest.mark.parametrize(
    ("arguments", "path", "cause"),
    [
        ([HEATED % "{by: 20}"], "heating.by", "has no unit"),
        ([HEATED % "{by: 20 W}"], "heating.by", "the unit 'W' does not fit"),
        ([HEATED % "{by: -20 K}"], "heating.by", "at least 0"),
        ([HEATED % "{by: 20 K, when: {down: b}}"], "heating.when", "Did you mean 'while'"),
        ([HEATED % "[{by: 1 K}, {by: 2 K, while: {down: c}}]"], "heating.2.while.down", "no component or block 'c'"),
        (
            [HEATED % "{by: 1 K, load_exponent: 2}", "a", "temperature: 40 C"],
            "heating.load_exponent",
            "environment.load",
        ),
        (
            [HEATED % "{by: 20000 K, while: {down: b}}"],
            "stress.doubling",
            "in some states of the plant, the law's factor",
        ),
        ([LOADED, "a", "temperature: 40 C"], "stress.power_law", "needs 'environment.load'"),
        ([RATES + ", stress: {factor: -1}"], "stress.factor", "at least 0"),
        ([CYCLED % ", reference: 40 C"], "stress.coffin_manson", "'activation_energy' and 'reference' go together"),
        ([LAGGING, SHARED], "stress.iec_60076_7", "thermal lag"),
        ([LAGGING + ", heating: {by: 5 K, while: {down: b}}"], "stress.iec_60076_7", "thermal lag"),
        (
            [RATES + f", stress: {{oil_transformer: {{load: 1, {OIL}}}}}", SHARED],
            "stress.oil_transformer.load",
            "Move it",
        ),
        ([RATES + ", cascade: {when: {down: c}}"], "cascade.when.down", "no component or block 'c'"),
        ([RATES + ", cascade: {when: {down: b}, probability: 30}"], "cascade.probability", "at most 1"),
        ([GRADED + ", cascade: {when: {down: b}}"], "cascade", "needs a state that delivers 0"),
        (["probability: 0.1, cascade: {when: {down: b}}"], "cascade", "a fixed 'probability'"),
        (["modes: {x: {failure: 1 /yr}, y: {failure: 1 /yr}}, cascade: {when: {down: b}}"], "cascade", "to that mode"),
        ([GRADED.replace("/yr", "/yr, while: {up: c}")], "transitions.1.while.up", "no component or block 'c'"),
    ],
)
def test_refused_parts(written, arguments, path, cause):
    check_refusal(written, arguments, f"components.a.{path}", cause)


@pytest.mark.parametrize(
    ("arguments", "path", "cause"),
    [
        ([LOADED, SHARED, "temperature: 40 C"], "shares_load", "there is no load to share"),
        ([LOADED, "{series: [a, b], shares_load: true}"], "shares_load", "only a 'sum', a 'k_of_n' or a 'parallel'"),
        ([LOADED, "{parallel: [a, b], share_load: true}"], "share_load", "Did you mean 'shares_load'"),
        ([LOADED, "{parallel: [a, a], shares_load: true}"], "parallel", "'a' is listed twice"),
        ([LOADED, "{parallel: [a, {series: [a, b]}], shares_load: true}"], "shares_load", "cannot have both loads"),
        ([GRADED, "{parallel: [{standby: {of: [a, b]}}], shares_load: true}"], "shares_load", "standby that can be"),
        (
            [LOADED + ", capacity: 1 MW, output: {values: [1, 0.5], step: 1 h}", "{sum: [a], shares_load: true}"],
            "shares_load",
            "'a' has an 'output'",
        ),
        ([RATES, "{priority_and: [a]}"], "priority_and", "at least two members"),
        ([RATES, "{priority_and: [a, a]}"], "priority_and", "'a' is listed twice"),
        ([RATES + ", capacity: 3 MW", "{priority_and: [a, b]}"], "priority_and", "'a' cannot have a capacity"),
    ],
)
def test_refused_blocks(written, arguments, path, cause):
    check_refusal(written, arguments, f"system.{path}", cause)


@pytest.mark.parametrize(
    ("arguments", "warning"),
    [
        ([RATES + ", heating: {by: 5 K}"], "components.a.heating does nothing"),
        ([HEATED % "{by: 5 K}", SHARED], "system.shares_load does nothing"),
        ([CYCLED % ""], "components.a.stress.coffin_manson: the part's temperature follows no series"),
        (
            [
                CYCLED % "" + ", heating: {by: 9 K, load_exponent: 1}",
                SHARED,
                "temperature: 9 C, load: {values: [0, 1]}",
            ],
            "components.a.stress.coffin_manson: the cycles of the series are counted in each state",
        ),
        (
            [RATES + f", stress: {{oil_transformer: {{{OIL}}}}}", SHARED, "temperature: 40 C, load: 1"],
            "components.a.stress.oil_transformer: in some states of the plant, the hot spot is 262.2 C",
        ),
        ([LOADED, SHARED, "load: 70"], "environment.load reaches 70 times the rated load"),
        ([WHILE % "{down: [a, b]}"], "components.a.stress.while does nothing"),
        ([HEATED % "{by: 5 K, while: {down: a}}"], "components.a.heating.while does nothing"),
        ([RATES + ", count: 3, cascade: {when: {down: a}}"], "components.a.cascade.when does nothing"),
    ],
)
def test_warnings(written, arguments, warning):
    assert sum(each.startswith(warning) for each in written(*arguments).warnings) == 1


@pytest.mark.parametrize(
    "arguments",
    [
        [LOADED + ", count: 20", SHARED, "load: 70 %"],
        [LOADED + ", count: 3, cascade: {when: {down: {series: [a]}}}", SHARED, "load: 1"],
        [LOADED + ", count: 3, cascade: {when: {down: a/1}}", SHARED, "load: 1"],
        [LAGGING + ", heating: {by: 5 K, while: {months: may-sep}}"],
    ],
)
def test_sound_models_have_no_warning(written, arguments):
    assert written(*arguments).warnings == ()


def test_a_block_has_no_states():
    part = FAN | {"stress": {"factor": 2, "while": {"state": {"cooling": "down"}}}}
    with pytest.raises(ModelError, match="no states of its own") as caught:
        plant({"p": part, "fan": FAN}, "p", blocks={"cooling": {"series": ["fan"]}})
    assert caught.value.path == "components.p.stress.while.state.cooling"


def test_limits_on_the_number_of_cases():
    def refusal(*arguments, **keys):
        with pytest.raises(ModelError) as caught:
            plant(*arguments, **keys)
        return f"{caught.value.path}: {caught.value.message}"

    laws = [{"factor": 2, "while": {"down": f"fans/{n}"}} for n in range(1, 14)]
    cooled = {"p": FAN | {"stress": laws}, "fans": FAN | {"count": 13}}
    assert refusal(cooled, "p").startswith("components.p.stress: its stress has 8,192 cases")
    uneven = {f"m{n}": UNIT | {"capacity": f"{2**n} MW"} for n in range(13)}
    assert refusal(uneven, shared("sum", list(uneven))).startswith("system.shares_load: its members can deliver more")
    in_one_member = shared("sum", [{"sum": list(uneven)}])
    assert refusal(uneven, in_one_member).startswith("system.shares_load: a member can deliver more")
    cooled["p"] = FAN | {"stress": [*laws[:12], UNIT["stress"]]}
    year = {"load": {"values": [0.5, 1] * 4380}}
    assert refusal(cooled, "p", environment=year).startswith("environment: the parts have 4,097 cases of stress")


def test_transitions_that_set_each_other_off_without_end(written):
    at_once = "time: {fixed: 0 h}, while: {down: b}"
    moves = f"{{from: off, to: on, {at_once}}}, {{from: on, to: off, {at_once}}}"
    model = written(f"states: [{{on: 1}}, {{off: 0}}], transitions: [{moves}]")
    with pytest.raises(ModelError, match=r"'a' \(off to on, on to off\) set each other off without end"):
        jaxrel.run(model, method="exact", measures=DOWN)


@pytest.mark.parametrize("analysis", [jaxrel.cutsets, functools.partial(jaxrel.importance, method="exact")])
def test_order_has_no_cut_sets_or_exact_importance(written, analysis):
    with pytest.raises(ModelError, match="a 'priority_and' depends on the order of failures"):
        analysis(written(RATES, "{priority_and: [a, b]}"))
