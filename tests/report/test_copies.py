"""Tables add up the copies of a part, with errors that allow for their correlation, and list each on request."""

import math
from collections import Counter

import numpy as np
import openpyxl
import pytest

import jaxrel
from jaxrel.analysis.check import check
from jaxrel.report import summary
from jaxrel.report.writers import figures
from jaxrel.simulation.driver.totals import Totals

PUMP = {"failure": "2 /yr", "repair": "5 d"}
# The only cause of downtime is one of the four, so their downtimes add up to the system's in every story.
LINE = jaxrel.Model(
    mission="1 yr",
    components={"unit": {"count": 4, "failure": "40 /yr", "repair": "20 d", "repair_cost": 100}},
    system={"series": ["unit"], "suspend": True},
)
TRAINS = jaxrel.Model(
    types={
        "pumping": {
            "components": {"pump": PUMP | {"count": 3}, "valve": {"failure": "0.1 /yr", "repair": "1 d"}},
            "system": {"series": [{"k_of_n": {"k": 2, "of": ["pump"]}}, "valve"]},
            "crews": {"fitters": {"size": 3, "serves": "pump"}},
        }
    },
    components={"train": {"type": "pumping", "count": 3}, "tank": {"failure": "0.001 /yr", "repair": "1 h"}},
    system={"series": [{"k_of_n": {"k": 2, "of": ["train"]}}, "tank"]},
)


@pytest.fixture(scope="module")
def line():
    return jaxrel.simulate(LINE, stories=1024, points=0)


@pytest.mark.slow
def test_the_sum_over_copies_has_the_error_of_the_whole(line):
    added, down, cost = line.to_dict()["copies_added"], line.mean.unavailability, line.mean.cost_rate
    downtime, spent = added["causes"]["unit"], added["costs"]["mean"]["by_part"]["unit"]
    assert (downtime["value"], downtime["stderr"]) == pytest.approx((8760 * down.value, 8760 * down.stderr))
    assert (spent["value"], spent["stderr"]) == pytest.approx((cost.value, cost.stderr))
    assert math.hypot(*(each.stderr for each in line.causes.values())) > 3 * downtime["stderr"]


@pytest.mark.slow
def test_copies_are_listed_only_on_request(line):
    assert "unit/1" not in repr(line) and "unit/1" in repr(line.by_copy())
    assert line.to_dict() == line.by_copy().to_dict() and "unit/1" in line.to_dict()["causes"]
    screens = ["\n".join(summary.paragraphs(each, (), "", [])) for each in (line, line.by_copy())]
    assert ["unit/1" in screen for screen in screens] == [False, True]


@pytest.mark.slow
def test_a_checkpoint_without_the_sums_gets_an_upper_bound(line, tmp_path, monkeypatch):
    file = tmp_path / "line.checkpoint"
    with monkeypatch.context() as patch:
        whole = Totals.state
        patch.setattr(Totals, "state", lambda self: {k: v for k, v in whole(self).items() if "copies" not in k})
        jaxrel.simulate(LINE, stories=512, points=0, checkpoint=file)
    extended = jaxrel.simulate(LINE, stories=1024, points=0, checkpoint=file)
    bounded, known = (each.to_dict()["copies_added"]["causes"]["unit"] for each in (extended, line))
    assert bounded["value"] == pytest.approx(known["value"]) and bounded["stderr"] > known["stderr"]
    assert any("upper bound" in note for note in extended.notes)


@pytest.mark.slow
def test_losses_lead_the_screen_and_have_a_chart_and_a_sheet(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxrel.report.further.further_sections", lambda *_: [])

    def unit(fails, lasts):
        return {"capacity": "3 MW", "failure": {"fixed": f"{fails} h"}, "repair": {"fixed": f"{lasts} h"}}

    parts = {"small": unit(600, 100), "big": unit(601, 300)}  # The small loss begins the only shortfall.
    model = jaxrel.Model(mission="1000 h", demand="full", components=parts, system={"sum": list(parts)})
    result = jaxrel.simulate(model, stories=256, points=0)
    screen = "\n".join(summary.paragraphs(result, (), "", []))
    assert "Main causes" not in screen and screen.index("big    75 %") < screen.index("small  25 %")
    assert "Downtime by cause" not in repr(result) and list(result.to_dict()["causes"]) == ["small"]
    assert result.to_dict()["losses"]["big"]["value"] == pytest.approx(0.75)
    result.write(tmp_path / "run.xlsx")
    rows = list(openpyxl.load_workbook(tmp_path / "run.xlsx")["Lost production by cause"].values)
    assert dict(row[:2] for row in rows[1:]) == pytest.approx({"big": 0.75, "small": 0.25})
    (axes,) = result.plot().axes
    assert [bar.get_width() for bar in axes.patches] == pytest.approx([75, 25])


@pytest.mark.slow
def test_importance_is_for_one_copy_and_ranks_by_all(command, tmp_path):
    parts = {"pump": PUMP | {"count": 4}, "valve": {"failure": "4 /yr", "repair": "5 d"}}
    jaxrel.save(jaxrel.Model(components=parts, system={"series": ["pump", "valve"]}), file := tmp_path / "m.yaml")
    table = jaxrel.importance(jaxrel.load(file)).to_pandas()
    up = 1 / (1 + np.array([2, 4]) * 5 / 365)
    assert list(table.index) == ["pump", "valve"] and list(table["copies"]) == [4, 1]
    assert table.loc["pump", "birnbaum"] == pytest.approx(up[0] ** 3 * up[1])
    assert "pump/3" in command("importance --by-copy", file).out
    assert "for each of 4 copies" in command("run --brief", file).out


@pytest.mark.slow
def test_simulated_importance_of_one_copy_has_an_honest_error():
    model = jaxrel.Model(mission="1 yr", components={"pump": PUMP | {"count": 3}}, system={"series": ["pump"]})
    exact = jaxrel.importance(model, "mean.unavailability").components["pump/1"].criticality.value
    runs = [jaxrel.importance(model, "mean.unavailability", method="simulate", stories=512, seed=s) for s in range(40)]
    estimates = [run.of_one_copy["pump"][1].criticality for run in runs]
    scores = np.array([(each.value - exact) / each.stderr for each in estimates])
    assert abs(scores.mean()) < 4 / 40**0.5 and 0.6 < scores.std() < 1.5


def test_alike_cut_sets_are_counted_as_a_full_list_counts_them():
    every, common = jaxrel.cutsets(TRAINS, top=1000), TRAINS.system.without_copy_numbers

    def kind(cut_set):
        return tuple(sorted(map(common, cut_set.parts)))

    expected = Counter(map(kind, every.likeliest))
    assert expected.total() == every.count == 49
    first = jaxrel.cutsets(TRAINS, top=3)
    assert [(kind(example), number) for example, number in first.alike] == list(expected.items())[:3]
    assert "4 of train/pump" in repr(first) and "train/1/pump/1" in repr(first.by_copy())


def test_alike_cut_sets_are_found_behind_millions_of_likelier_ones():
    modes = {"seal": PUMP, "shaft": {"failure": "0.001 /yr", "repair": "1 h"}}
    model = jaxrel.Model(
        components={"unit": {"count": 60, "modes": modes}}, system={"k_of_n": {"k": 56, "of": ["unit"]}}
    )
    numbers = [number for _, number in jaxrel.cutsets(model, top=6).alike]
    assert numbers == [math.comb(60, 5) * math.comb(5, shafts) for shafts in range(6)]


def test_check_describes_copies_once():
    once = " ".join(repr(check(TRAINS, TRAINS)).split())
    assert "train/*/fitters (3) crew" in once and "For train/*/pump/* (3)" in once and "train/2" not in once
    assert "train/2/fitters" in repr(check(TRAINS, TRAINS).by_copy())


def test_each_state_of_a_timeline_has_its_own_colour():
    states = ["in repair (worn)", "in repair", "in repair (broken)", "down", *map(str, range(30))]
    colours = figures.state_colours(states)
    assert len(set(colours.values())) == len(states)
    assert colours["in repair"] == figures.state_colours(["in repair (worn)"])["in repair (worn)"]


@pytest.mark.parametrize("method", ["exact", "auto"])
def test_a_solution_shows_no_internals(method):
    solution = jaxrel.solve(jaxrel.load("pumps"), method=method)
    shown = [repr(each) for each in (solution, solution.stderr, solution.mean, solution.stderr.mean)]
    assert all("availability" in text and "0x" not in text and "\n" not in text for text in shown)
