"""The bundled wind farm and the study of IEA Wind Task 26, against sums that can be done by hand."""

from collections import Counter
from pathlib import Path

import pytest
from ruamel.yaml import YAML
from test_studies import numbers, quick

import jaxrel
from experiments.iea_26 import __main__ as study

CASE = Path(__file__).parent / "cases/operations/iea-26.yaml"


@pytest.fixture
def calm_sea(tmp_path):
    (file := tmp_path / "calm.csv").write_text("wind,waves\n" + "9,0.5\n" * 24)
    return str(file)


def failures_a_year(model):
    """Returns the whole farm's, by the cost of the repair."""
    rates = Counter()
    for part in model.system.parts:
        numbers = model.inputs().numbers
        rates[numbers[part.repair_cost]] += 8760 * numbers[part.life.arguments[0][1]]
    return rates


def test_the_study_has_the_published_plant(calm_sea):
    farm, case = study.farm_under(calm_sea), YAML(typ="safe").load(CASE)
    assert farm.system.rating == jaxrel.load(case | {"environment": farm.to_dict()["environment"]}).system.rating
    turbines = {0: 700, 238: 500, 5279: 300, 29230: 30, 441373: 11}
    rest = {5000: 2.3 + 0.9, 250000: 0.1, 350000: 0.04}
    assert failures_a_year(farm) == pytest.approx(turbines | rest)
    assert failures_a_year(study.replacements_alone(farm)) == pytest.approx({441373: 11})
    assert farm.to_dict()["types"]["turbine"]["modes"] == case["components"]["turbine"]["modes"]


def test_the_study_names_a_missing_weather_file(tmp_path):
    with pytest.raises(jaxrel.ModelError, match=r"absent\.csv"):
        study.main([str(tmp_path / "absent.csv"), "--out", str(tmp_path)])


@pytest.mark.slow
def test_the_studys_costs_follow_from_its_rates(tmp_path, calm_sea):
    rows = quick(study, tmp_path, calm_sea, "--skip", "derivatives", "optimum")
    _, (by_time, _), (by_energy, _), (total, _) = [numbers(cell) for cell in rows("The three tools")[-1]]
    assert by_time == pytest.approx(by_energy, abs=0.002)  # The wind never changes.
    costs = {kind: numbers(cell) for kind, cell in rows("Direct cost")}
    assert sum(cost[0] for cost in costs.values()) == pytest.approx(total, rel=0.01)
    of_turbines = 100 * (5 * 238 + 3 * 5279 + 0.3 * 29230 + 0.11 * 441373) * by_time / 100
    of_the_rest = 3.2 * 5000 + 0.1 * 250000 + 0.04 * 350000
    repairs, stderr = costs["Repairs"]
    assert abs(repairs - (of_turbines + of_the_rest) / 1e6) < 4 * stderr
    assert costs["Services"][0] == pytest.approx(0.4385, rel=0.01)  # The last one may still wait at the end.
    assert sum(numbers(share)[0] for _, share in rows("Lost energy")) == pytest.approx(100, abs=0.5)


@pytest.mark.slow
def test_the_bundled_farm_loses_no_service_and_fails_only_while_it_works():
    farm = jaxrel.load("wind-farm")
    assert not farm.warnings
    names = ["mean.time_availability", "mean.repair_cost", "mean.maintenance_cost"]
    found = jaxrel.simulate(farm, measures=names, stories=2000, points=0).mean
    expected = 8 * (4 * 300 + 8000 + 0.1 * 300000) * found.time_availability.value
    assert abs(found.repair_cost.value - expected) < 4 * found.repair_cost.stderr
    assert found.maintenance_cost.value == pytest.approx(8 * 5000, rel=0.005)
