"""Plants of a real size: what an event touches, and how many stories a default run takes."""

from pathlib import Path

import compiled
import pytest
from scalar_plants import plant

import jaxrel
from jaxrel.simulation.driver import runner
from jaxrel.simulation.options import Options

PLANTS = Path(__file__).parents[1] / "cases/plants"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "options"),
    [
        (PLANTS / "wind-farm.yaml", Options(101, True, importance="mean.eens")),
        (PLANTS / "gas-plant.yaml", Options(paired=True, steady=True)),
        (plant(2, is_fixed=False), Options(101, True, crew_hours=True)),
    ],
    ids=["the farm", "the gas plant", "a generated plant"],
)
def test_an_event_makes_no_pass_over_the_parts(source, options):
    assert [each for each in compiled.work_of_an_event(jaxrel.load(source), options) if each[1] > 16] == []


def test_a_default_run_takes_fewer_stories_the_longer_they_are():
    farm, pumps = jaxrel.load(PLANTS / "wind-farm.yaml"), jaxrel.load("pumps")
    counts = [runner.Run(each, Options()).affordable_stories() for each in (farm, farm.set({"mission": 40}), pumps)]
    assert counts[:2] == [19_000, 4_800] and counts[2] > 100_000


def test_a_run_says_that_it_took_fewer_stories_unless_they_were_chosen(monkeypatch, tmp_path):
    monkeypatch.setattr(runner, "_WORK_BY_DEFAULT", 1e3)
    model, keys = jaxrel.load("pumps"), {"measures": "mean.unavailability"}
    fewer = jaxrel.simulate(model, **keys)
    assert 100 <= fewer.stories < 10_000
    assert any(f"{fewer.stories:,} stories were simulated in place of 100,000" in note for note in fewer.notes)
    for chosen in ({"stories": 100_000}, {"checkpoint": tmp_path / "run"}):
        result = jaxrel.simulate(model, **keys, **chosen)
        assert result.stories == 100_000 and not any("in place of" in note for note in result.notes)
