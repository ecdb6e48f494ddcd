"""The quick form of each study, against the published figures."""

import numpy as np
import pytest

import jaxrel
from experiments.combined_cycle import __main__ as combined_cycle
from experiments.combined_cycle import cases, scores
from experiments.fc_mcr import __main__ as fc_mcr
from experiments.fc_mcr import chain, published, reduction


def test_fc_mcr_by_both_routes():
    model = jaxrel.load("fc-mcr")
    printed = np.array(published.CHANCES["FC-MCR"]).T
    printed[-1] += [-0.001, 0.001, 0]  # A misprint.
    for celsius, expected in zip(published.TEMPERATURES, printed, strict=True):
        assert chain.chances(model, celsius) == pytest.approx(expected, abs=1e-5)
        reduced = reduction.fc_mcr(reduction.rates_at(model, celsius))[1]
        assert np.asarray(reduced["FC-MCR"]) == pytest.approx(expected, abs=1e-5)
    rates, _ = reduction.fc_mcr(reduction.rates_at(model, 27) | {"control": published.TABLE_1["control"]})
    for section, expected in published.TABLE_2.items():
        assert rates[section] == pytest.approx(tuple(expected.values()), rel=0.005)


def test_fc_tcr_is_bundled_as_calibrated():
    model = jaxrel.load("fc-tcr")
    assert chain.calibrate(model) == pytest.approx(
        [float(model.parameters[path]) for path in chain.CALIBRATED], rel=1e-4
    )
    for celsius, up in published.FC_TCR_UP.items():
        whole = chain.chances(model, celsius)
        assert whole[0] == pytest.approx(up, abs=5e-5)
        assert np.asarray(reduction.fc_tcr(reduction.rates_at(model, celsius))) == pytest.approx(whole, abs=1e-5)


def test_quick_fc_mcr(tmp_path):
    fc_mcr.main(["--quick", "--out", str(tmp_path)])
    assert "| λ/μ | control | windings | 38.9 C" in (tmp_path / "tables.md").read_text(encoding="utf-8")
    assert len(list(tmp_path.glob("*.png"))) == 3


def test_quick_combined_cycle(tmp_path):
    combined_cycle.main(["--quick", "--out", str(tmp_path)])
    lines = (tmp_path / "tables.md").read_text(encoding="utf-8").splitlines()
    ours = {cells[1]: float(cells[3]) for line in lines if line.startswith("| 4.") and (cells := line.split(" | "))}
    assert ours == pytest.approx({name: case.mean_index for name, case in cases.CASES.items()}, abs=0.02)
    assert len(list(tmp_path.glob("*.png"))) == 3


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
