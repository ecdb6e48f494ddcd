"""Power curves from files."""

from pathlib import Path

import jsonschema
import openpyxl
import pytest

import jaxrel
from jaxrel import ModelError
from jaxrel.formats import yaml_text
from jaxrel.formats.opening import Opener, moved
from jaxrel.model.schema.keys import json_schema
from jaxrel.model.schema.origin import Origin

POINTS = [["3 m/s", "0 kW"], ["7.5 m/s", "1250 kW"], ["25 m/s", "3000 kW"]]
ROWS = "3,0\n7.5,1250\n25,3000\n"


@pytest.fixture
def opened(tmp_path):
    def open_curve(text, curve="curve.csv"):
        (tmp_path / "curve.csv").write_text(text, encoding="utf-8")
        origin = Origin()
        document = Opener(tmp_path)({"components": {"turbine": {"output": {"of": "wind", "curve": curve}}}}, origin)
        return document["components"]["turbine"]["output"]["curve"], origin.warnings

    return open_curve


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("Wind speed (m/s),Power (kW)\n" + ROWS, {}),
        ("wind,power\nm/s,kW\n" + ROWS, {}),
        ("wind,power\n3 m/s,0 kW\n7.5 m/s,1250 kW\n25 m/s,3000 kW\n", {}),
        ("Power curve\n\nPower [kW];Wind [m/s]\n0;3\n1250;7,5\n3000;25\n\nFor standard air\n", {}),
        ("windspeed_ms,power_kw\n" + ROWS, {"units": ["m/s", "kW"]}),
        (ROWS, {"units": ["m/s", "kW"]}),
        ("u (m/s),low (kW),high (kW)\n3,0,0\n7.5,9,1250\n25,9,3000\n", {"columns": ["u", 3]}),
    ],
)
def test_a_file_gives_the_points(opened, text, keys):
    points, _ = opened(text, {"file": "curve.csv", **keys})
    assert points == POINTS


def test_other_columns_are_reported(opened):
    points, notes = opened("Wind Speed [m/s],Cp [-],Power [kW]\n3,0,0\n7.5,0.4,1250\n25,0.1,3000\n")
    assert (points, notes) == (POINTS, ["curve.csv: took the curve from 'Wind Speed [m/s]' to 'Power [kW]'"])


def test_a_sheet_gives_the_points(opened, tmp_path):
    book = openpyxl.Workbook()
    for name, top in (("small", 2000), ("large", 3000)):
        sheet = book.create_sheet(name)
        for row in (["wind (m/s)", "power (kW)"], [3, 0], [7.5, 1250], [25, top]):
            sheet.append(row)
    book.save(tmp_path / "curves.xlsx")
    assert opened("", {"file": "curves.xlsx", "sheet": "large"})[0] == POINTS
    with pytest.raises(ModelError, match="give 'sheet: small'"):
        opened("", "curves.xlsx")


@pytest.mark.parametrize(
    ("text", "keys", "words"),
    [
        ("wind (m/s),Cp\n3,0\n8,0.4\n", {}, "say which columns"),
        ("wind (m/s),low (kW),high (kW)\n3,0,0\n8,1,2\n", {}, "say which columns"),
        ("wind (m/s),power (kW)\n3,0\n", {}, "two or more rows"),
        ("wind (m/s),power (kW)\n3,0\n8,\n9,1\n", {}, "cell B3"),
        ("wind (m/s),power (kW)\n" + ROWS, {"units": ["m/s", "MW"]}, "both 'MW' and 'kW'"),
        ("wind (km/h),power (kW)\n" + ROWS, {"units": ["m/s", "kW"]}, "both 'm/s' and 'km/h'"),
        ("wind (m/s),power (kW)\n" + ROWS, {"columns": ["wind", 1]}, "twice"),
        ("wind (m/s),power (kW)\n" + ROWS, {"columns": "power"}, "expected two columns"),
        ("", {"file": "other.csv"}, "there is no file"),
    ],
)
def test_a_doubtful_file_is_refused(opened, text, keys, words):
    with pytest.raises(ModelError, match=words):
        opened(text, {"file": "curve.csv", **keys})


def test_the_file_is_found_from_another_folder():
    document = {"components": {"curve": "turbine", "t": {"output": {"of": "wind", "curve": "curve.csv"}}}}
    expected = {"curve": "turbine", "t": {"output": {"of": "wind", "curve": "parts/curve.csv"}}}
    assert moved(document, Path("parts"), Path())["components"] == expected


TURBINE = """\
jaxrel: 1
demand: any
system: turbine
environment:
  wind: {values: [2, 7.5, 25, 30], unit: m/s, step: 6 h}
components:
  turbine:
    capacity: 3 MW
    failure: 950 h
    repair: 50 h
    output: {of: wind, curve: curve.csv}
"""


def test_a_model_follows_the_curve_and_saves_its_points(tmp_path):
    (tmp_path / "turbine.yaml").write_text(TURBINE)
    (tmp_path / "curve.csv").write_text("wind (m/s),power (kW)\n" + ROWS)
    jsonschema.validate(yaml_text.parse(TURBINE)[0], json_schema())
    model = jaxrel.load(tmp_path / "turbine.yaml")
    assert float(jaxrel.solve(model).steady.production) == pytest.approx(0.95 * (1.25 + 3) / 3 / 4)
    assert model.to_dict()["components"]["turbine"]["output"]["curve"] == POINTS
    with pytest.raises(ModelError, match=r"opened with jaxrel\.load"):
        jaxrel.Model(**yaml_text.parse(TURBINE)[0])


def test_a_bad_point_is_found_in_the_file(tmp_path):
    (tmp_path / "turbine.yaml").write_text(TURBINE)
    (tmp_path / "curve.csv").write_text("wind (m/s),power (kW)\n3,0\n9,2000\n8,3000\n")
    with pytest.raises(ModelError, match=r"curve\.csv, line 4: .*must rise"):
        jaxrel.load(tmp_path / "turbine.yaml")
