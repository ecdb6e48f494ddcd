"""The plan that an optimum's report hands on, against closed forms."""

import io
from types import SimpleNamespace

import numpy as np
import openpyxl
import pytest
from scipy import integrate

import jaxrel
from jaxrel.analysis.optimize import tasks
from jaxrel.report import plan
from jaxrel.report.writers.workbook import workbook

WEARS = {"failure": {"weibull": {"shape": 3, "scale": "2 yr"}}, "repair": {"fixed": "10 h"}, "repair_cost": 5000}


def cost_and_hours(years):
    """Of one part under age replacement, a year: its cost, and its hours of repairs and of visits."""
    running, lasts = integrate.quad(lambda t: np.exp(-((t / 2) ** 3)), 0, years)[0], np.exp(-((years / 2) ** 3))
    per_cycle = np.array([5000 * (1 - lasts) + 1000 * lasts, 10 * (1 - lasts), 4 * lasts])
    return per_cycle / (running + per_cycle[1:].sum() / 8760)


def plant(**visits):
    policy = {"every": "1.5 yr", "clock": "age", "cost": 1000, "duration": "4 h", **visits}
    return jaxrel.Model(
        components={"pump": WEARS, "fan": WEARS},
        system={"series": ["pump", "fan"]},
        crews={"fitters": {"size": 2, "serves": "all"}},
        maintenance={name: policy | {"of": name} for name in ("pump", "fan")},
    )


@pytest.mark.slow
@pytest.mark.parametrize("visits", [{}, {"crew": "fitters"}], ids=["exact", "simulated"])
def test_the_workbook_has_savings_a_calendar_and_the_crews_hours(visits, tmp_path):
    best = jaxrel.optimize(plant(**visits), {"maintenance.pump.every": (0.3, 3)}, minimize="steady.cost_rate")
    best.write(tmp_path / "plan.xlsx")
    book = openpyxl.load_workbook(tmp_path / "plan.xlsx")

    def sheet(name):
        headings, *rows = book[name].values
        return [dict(zip(headings, row, strict=True)) for row in rows]

    intervals = {"fan": 1.5, "pump": best.optimum["maintenance.pump.every"].value}
    for row, (name, years) in zip(sheet("Tasks"), intervals.items(), strict=True):
        assert (row["task"], row["interval"], row["saves method"] == "exact") == (
            name,
            pytest.approx(years),
            not visits,
        )
        saving = cost_and_hours(30)[0] - cost_and_hours(years)[0]
        assert row["saves"] == pytest.approx(saving, rel=1e-4, abs=4 * row.get("saves stderr", 0))
    fans = [row["time (h)"] for row in sheet("Visits") if row["task"] == "fan"]
    assert fans == pytest.approx(13140 + 13144 * np.arange(6))
    assert [sheet("Calendar")[0][f"year {year}"] for year in range(1, 5)] == [0, 1, 0, 1]
    hours = sum(cost_and_hours(years)[1 : 2 + len(visits)].sum() for years in intervals.values())
    (crew,) = sheet("Crews")
    assert crew["works"] == pytest.approx(hours, abs=4 * crew["works stderr"])


def test_the_calendar_staggers_components_and_ends_with_the_mission():
    model = jaxrel.Model(
        mission="2 yr",
        components={"pumps": {"count": 2, "modes": {"seal": WEARS, "shaft": WEARS}}},
        system={"series": ["pumps"]},
        maintenance={"service": {"of": "pumps", "every": "1 yr", "offset": "0.5 yr", "stagger": True}},
    )
    dates = [(date.hours / 8760, date.component) for date in tasks.calendar(model)[0]]
    assert dates == [(0.5, "pumps/1"), (1.0, "pumps/2"), (1.5, "pumps/1")]


@pytest.mark.slow
def test_the_workbook_adds_up_the_charters_of_copies():
    """Each site fails at 1,000 h, and then every 1,150 h: seven times in the year."""
    crane = {"size": 2, "serves": "unit", "charter": {"mobilisation": "100 h", "stay": "3 d", "fee": 500}}
    unit = {"failure": {"fixed": "1000 h"}, "repair": {"fixed": "50 h"}}
    site = {"count": 3, "components": {"unit": unit}, "system": "unit", "crews": {"crane": crane}}
    model = jaxrel.Model(mission="1 yr", components={"site": site}, system={"series": ["site"]})
    best = SimpleNamespace(
        model=model, goal=SimpleNamespace(name="mean.cost_rate"), stories=256, seed=0, is_by_copy=False
    )
    book = openpyxl.load_workbook(io.BytesIO(workbook(plan.sections(best, None), [])))
    charters, crews = (dict(zip(*book[name].values, strict=True)) for name in ("Charters", "Crews"))
    assert (charters["crew"], charters["charters"], charters["on site"]) == pytest.approx(("site/crane", 21, 63))
    assert (crews["size"], crews["works"], crews["share busy"]) == pytest.approx((6, 21 * 50, 50 / (2 * 72)))
