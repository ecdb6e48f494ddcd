"""The quick form of each study, against the published figures. The parts that compile most are marked slow."""

import itertools
import re
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import null_space
from scipy.optimize import minimize

import jaxrel
from experiments.combined_cycle import __main__ as combined_cycle
from experiments.combined_cycle import cases, scores
from experiments.converter import __main__ as converter
from experiments.fc_mcr import __main__ as fc_mcr
from experiments.fc_mcr import chain, published
from experiments.maintenance import __main__ as maintenance
from jaxrel import examples


def quick(study, folder, *more):
    """Gives a function from the start of a table's title to its rows."""
    study.main(["--quick", "--out", str(folder), *more])
    tables = [text.splitlines() for text in (folder / "tables.md").read_text(encoding="utf-8").split("## ")[1:]]

    def rows(title):
        (lines,) = (lines for lines in tables if lines[0].startswith(title))
        return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines[4:] if line]

    return rows


def numbers(*cells):
    return [float(number) for cell in cells for number in re.findall(r"[-+]?\d[\d.]*(?:e[-+]\d+)?", cell)]


@pytest.mark.slow
def test_quick_fc_mcr(tmp_path):
    rows = quick(fc_mcr, tmp_path, "--skip", "stories", "as-printed", "derivatives", "figures")
    pairs = np.array([numbers(*row[1:3]) for row in rows("Table 2") if row[1]])
    assert len(pairs) == 10 and pairs[:, 1] == pytest.approx(pairs[:, 0], rel=0.005)
    for name, printed in published.CHANCES.items():
        expected = np.array(printed).T
        expected[-1] += [-0.001, 0.001, 0] if name == "FC-MCR" else 0  # A misprint.
        for route in (3, 4):
            found = [numbers(row[route])[0] for row in rows(f"Table 3: {name} ")]
            assert found == pytest.approx(expected.ravel(), abs=1e-5)
    assert ["λ/μ", "control", "windings", "38.9 C"] in rows("Where the dominant")
    for _, calibrated, bundled in rows("FC-TCR: the two"):
        assert float(calibrated) == pytest.approx(float(bundled), rel=1e-4)
    nine, whole = (np.array([numbers(row[route]) for row in rows("Up, derated")]) for route in (1, 2))
    assert nine == pytest.approx(whole, abs=1.1e-4)
    assert whole[[0, -1], 0].tolist() == [*published.FC_TCR_UP.values()]


@pytest.mark.slow
def test_the_rest_of_quick_fc_mcr(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("site.csv").write_text("Temperature (C)\n" + "50\n" * 24)
    rows = quick(fc_mcr, tmp_path, "--weather", "site.csv")
    assert len(list(tmp_path.glob("*.png"))) == 3
    for row in rows("Table 3: FC-MCR"):
        if row[1] != "down":  # Too rare for so few stories.
            value, error, _ = numbers(row[5])
            assert value == pytest.approx(numbers(row[4])[0], abs=4 * error)
    assert [row[-1] for row in rows("Under the weather")] == ["50.0 C", "52.0 C"]
    model = jaxrel.load("fc-mcr")
    slope = (chain.chances(model, 49.9)[0] - chain.chances(model, 50.1)[0]) / 0.2
    assert float(rows("Exact derivatives")[0][2]) == pytest.approx(slope, rel=2e-3)
    # Table 1 by the paper's reduction, against the same by the whole chain.
    failure, derating, worsening, repair = (float(row[-1]) for row in rows("Table 2")[-4:])
    up = 1 / (1 + derating / worsening + (failure + derating) / repair) / (1 + published.RATIOS["capacitor_bank"][0])
    assert float(rows("As printed")[1][1]) == pytest.approx(up, abs=1e-4)


def test_quick_combined_cycle(tmp_path):
    rows = quick(combined_cycle, tmp_path, "--skip", "stories", "figures", "calibration")
    ours = {row[1]: float(row[3]) for row in rows("The thesis's results")}
    assert ours == pytest.approx({name: case.mean_index for name, case in cases.CASES.items()}, abs=0.02)
    with np.load(tmp_path / "curves.npz") as curves:
        closed_form = scores.plant_score(cases.CASES["Standard"], jaxrel.load("combined-cycle"), curves["years"])
        np.testing.assert_allclose(curves["Standard: index"], closed_form.mean, rtol=1e-8)


@pytest.mark.slow
def test_the_rest_of_quick_combined_cycle(tmp_path):
    rows = quick(combined_cycle, tmp_path)
    assert len(list(tmp_path.glob("*.png"))) == 4
    (index,), (true,), (fitted,) = map(rows, ("The index by simulation", "The true measures", "The calibration"))
    for exact, told in (index[2:4], true[2:4], true[4:6]):
        value, error, _ = numbers(told)
        assert value == pytest.approx(float(exact), abs=4 * error)
    assert float(index[4]) < 4.5 and float(index[5]) < 0.03
    assert float(fitted[2]) == pytest.approx(float(fitted[4]), rel=0.01)


@pytest.mark.slow
def test_quick_maintenance(tmp_path):
    _, *others = quick(maintenance, tmp_path)("The plans")
    assert len(others) == 9 and all(above > 4 * error for above, error in (numbers(row[2]) for row in others))
    assert sorted(file.name for file in tmp_path.iterdir()) == ["optimum.png", "optimum.yaml", "tables.md"]


def converter_by_hand(rise, room, fans, shares_load=True, needs_fans=True):
    """Returns the unavailability, and the yearly cost of repairs and downtime, of three out of four modules."""
    states = list(itertools.product(range(3), range(fans + 1)))  # How many modules and fans are down.
    rates, repair_costs = np.zeros((len(states), len(states))), np.zeros(len(states))
    for row, (failed, stopped) in enumerate(states):
        load = 2.7 / (4 - failed * shares_load)
        kelvin = 273.15 + room + rise * load**2 * (1 + (needs_fans and stopped == fans))
        failure = (failed < 2) * (4 - failed) * 0.15 * np.exp(0.6 / 8.617333262e-5 * (1 / 333.15 - 1 / kelvin))
        moves = {(1, 0): failure, (-1, 0): 365 / 7, (0, 1): 0.5 * (fans - stopped), (0, -1): 365 / 14 * stopped}
        for (modules, more_fans), rate in moves.items():
            if (target := (failed + modules, stopped + more_fans)) in states:
                rates[row, states.index(target)] = rate
        repair_costs[row] = 8000 * failure + 600 * moves[0, 1]
    weights = null_space((rates - np.diag(rates.sum(1))).T)[:, 0]
    down = weights[-fans - 1 :].sum() / weights.sum()
    return down, weights @ repair_costs / weights.sum() + 2000 * 8760 * down


@pytest.mark.slow
def test_quick_converter(tmp_path):
    rows = quick(converter, tmp_path)
    for row, kept in zip(rows("What the coupling"), itertools.product([False, True], repeat=2), strict=True):
        assert numbers(row[1], row[4]) == pytest.approx(converter_by_hand(45, 40, 1, *kept), rel=5e-4)

    def cost(cooling, is_coupled):
        rise, room = cooling
        running = converter_by_hand(rise, room, 2, is_coupled, is_coupled)[1]
        return 4 * (5000 + 30_000 / rise) + 2 * 400 + 20 * (40 - room) ** 2 + running

    uncoupled, coupled = (minimize(cost, [40, 30], (each,), "Nelder-Mead").x for each in (False, True))
    expected = [(uncoupled, False), (uncoupled, True), (coupled, True)]
    for row, (cooling, is_coupled) in zip(rows("The best designs"), expected, strict=True):
        assert numbers(*row[4:6]) == pytest.approx(cooling, abs=0.06)
        assert float(row[6]) == pytest.approx(cost(cooling, is_coupled), abs=1)


def test_spread_of_the_index_against_stories():
    """With repairs this short, a part's age at 20 years is the time since the last event of a Poisson process."""
    plant, random, count = jaxrel.load("combined-cycle"), np.random.default_rng(3), 400_000
    plant = plant.set({f"{kind}.repair": 1e-3 for kind in cases.rates(plant)})
    rates = {kind.partition(".")[2]: failure for kind, (failure, _) in cases.rates(plant).items()}

    def series(*names):
        return np.exp(-sum(np.minimum(random.exponential(size=count), 20 * rates[name]) for name in names))

    def either(a, b):
        return a + b - a * b

    def stage():
        bay = "breaker", "transformer", "breaker"
        return either(series(*bay), series(*bay)) * either(series("bus"), series("bus"))

    generation = either(stage() * series("gas_turbine"), stage() * series("cooling_tower", "steam_turbine"))
    stories = series("bus") * stage() * generation
    found = scores.plant_score(cases.CASES["Standard"], plant, np.array(20.0))
    for moment, sample in ((found.mean, stories), (found.square, stories**2)):
        assert moment == pytest.approx(sample.mean(), abs=4 * sample.std() / count**0.5)


def test_the_plant_with_its_compensator():
    """The two are independent, and the compensator at 75 C is that of the paper's table 3."""
    both = jaxrel.load("compensated-plant", scenario="hot")
    assert not both.warnings
    plant, found = (jaxrel.solve(model).steady.availability for model in (jaxrel.load("combined-cycle"), both))
    assert 1 - found / plant == pytest.approx(published.CHANCES["FC-MCR"][2][2], abs=5e-8)


def test_the_plant_is_copied_out_with_its_assemblies(command, tmp_path):
    assert command("example compensated-plant --out", tmp_path / "mine.yaml").status == 0
    assert {file.name for file in tmp_path.iterdir()} == {"mine.yaml", "combined-cycle.yaml", "fc-mcr.yaml"}
    assert jaxrel.load(tmp_path / "mine.yaml").parameters == jaxrel.load("compensated-plant").parameters
    (tmp_path / "fc-mcr.yaml").write_text("edited")
    assert "there already" in command("example compensated-plant --force --out", tmp_path / "mine.yaml").out
    assert (tmp_path / "fc-mcr.yaml").read_text() == "edited"


@pytest.mark.parametrize("name", ["fc-mcr", "fc-tcr", "combined-cycle", "compensated-plant", "converter"])
def test_each_bundled_number_says_where_it_is_from(name):
    for line in examples.file(name).read_text(encoding="utf-8").splitlines():
        text, _, comment = line.partition("#")
        if re.search(r"\d", text) and not text.startswith(("jaxrel:", "name:")):
            assert re.search("published|inferred|calibrated|assumed", comment), line
