"""Weather and load from files."""

import datetime
import random
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxrel
from jaxrel import ModelError
from jaxrel.formats.series_file import Request, read_series
from jaxrel.model.inputs import stress_factors

VALUES = np.round(20 + 10 * np.sin(np.arange(60) / 4), 1)


def hours(start="2023-02-01", count=60, step=1.0):
    return [datetime.datetime.fromisoformat(start) + datetime.timedelta(hours=n * step) for n in range(count)]


def lines(stamps=None, values=VALUES, heading="Date,Temperature (°C)", form="%Y-%m-%d %H:%M"):
    return [heading, *(f"{stamp:{form}},{value}" for stamp, value in zip(stamps or hours(), values, strict=True))]


@pytest.fixture
def read(tmp_path):
    def write_and_read(rows, quantity="temperature", name="series.csv", **keys):
        (tmp_path / name).write_text("\n".join(rows), encoding="utf-8")
        return read_series(Request(tmp_path / name, quantity, **keys))

    return write_and_read


@pytest.mark.parametrize(
    ("heading", "form"),
    [
        ("timestamp", "%Y-%m-%dT%H:%M:%SZ"),
        ("time", "%Y/%m/%d %H:%M:%S-05:00"),
        ("time", "%Y-%m-%d %H:%M CET"),
        ("Date/Time", "%d.%m.%Y %H:%M"),
        ("date", "%m/%d/%y %I:%M %p"),
        ("when", "%a %d %b %Y %H:%M"),
        ("time", "%Y%m%d:%H%M"),
        ("Date/Time", " %m/%d  %H:%M:%S"),
        ("Date,Time", "%d/%m/%Y,%H:%M"),
        ("Date,Hour", "%Y-%m-%d,%H"),
        ("Year,Month,Day,Hour", "%Y,%m,%d,%H"),
        ("Day,Hour", "%j,%H"),
        ("Hour", "%H"),
    ],
)
def test_any_spelling_of_the_time_shows_the_same_gap(read, heading, form):
    rows = lines(heading=f"{heading},Temperature (C)", form=form)
    found = read(rows[:31] + rows[33:])
    expected = VALUES.copy()
    expected[30:32] = VALUES[29] + (VALUES[32] - VALUES[29]) * np.array([1, 2]) / 3
    np.testing.assert_allclose(found.values, expected)
    assert (found.step, found.unit) == (1, "C")
    assert "filled in 2 missing values" in found.notes[0]


@pytest.mark.parametrize("code", ["", "NA", "M", "-9999", "-999.0", "99.9", "999.9", "#N/A"])
def test_missing_value_codes(read, code):
    found = read(lines(values=[*VALUES[:5], code, *VALUES[6:]]))
    assert found.values[5] == pytest.approx((VALUES[4] + VALUES[6]) / 2)
    assert "near line 7" in found.notes[0]


def test_codes_that_could_be_values_are_kept(read):
    assert read(["Temp (F)", "99.9", "50"]).values.tolist() == [99.9, 50]
    assert read(["Load (MW)", "999", "9999"], "demand").values.tolist() == [999, 9999]
    assert read(["Load (MW)", "900", "999", "800"], "demand").values.tolist() == [900, 999, 800]
    assert read(["Load (MW)", "90", "9999", "80"], "demand").values.tolist() == [90, 85, 80]


def test_other_layouts(read):
    assert read(["temperature", "4,5", "-3,25"], unit="C").values.tolist() == [4.5, -3.25]
    assert read(["4.5", "3"], unit="C").values.tolist() == [4.5, 3]
    assert read(lines()[1:], unit="C", column="2").values.tolist() == VALUES.tolist()
    assert read(["Site 7", "", "hour;North (MW);South (MW)", "1;5;6", "2;7;8"], "demand", column="south").values[1] == 8
    assert read(lines()[:1] + lines()[:0:-1]).values.tolist() == VALUES.tolist()
    assert read(lines(hours(step=0.25))).step == 0.25
    assert read(lines(hours(step=24), form="%d/%m/%Y")).step == 24
    assert read(["date,min,temp (C)", "2023-01-01,3,5", "2023-01-02,9,11"]).step == 24


def test_the_calendar(read):
    leap = hours("2024-02-28", 84)
    found = read(lines([stamp for stamp in leap if stamp.day != 29]))
    assert found.values.tolist() == VALUES.tolist() and "29 February" in found.notes[0]
    found = read(lines(hours("2024-01-01", 366, 24), [20] * 366))
    assert len(found.values) == 366 and "leap year" in found.notes[0]
    autumn = hours("2023-10-28", 59)
    found = read(lines([*autumn[:27], *autumn[26:]]))
    assert found.values.tolist() == VALUES.tolist() and "daylight saving" in found.notes[0]
    ending = [f"{stamp:%m/%d/%Y} {stamp.hour + 1}:00,{value}" for stamp, value in zip(hours(), VALUES, strict=True)]
    assert read(["Date,Temp (C)", *ending]).values.tolist() == VALUES.tolist()
    typical = [stamp.replace(year=1988 if stamp.month == 2 else 1979) for stamp in hours("2023-02-28")]
    assert read(lines(typical)).values.tolist() == VALUES.tolist()


EPW = ["LOCATION,Somewhere", "DATA PERIODS,1,1,Data,Sunday, 1/ 1,12/31"]


def record(hour, celsius, humidity):
    """`hour` counts from 1 on 28 February."""
    day = datetime.date(1999, 2, 28) + datetime.timedelta(days=(hour - 1) // 24)
    return ",".join(
        map(str, [1999, day.month, day.day, (hour - 1) % 24 + 1, 60, "?9", celsius, 0, humidity, *[0] * 26])
    )


@settings(derandomize=True, max_examples=25, deadline=None, database=None)
@given(
    tenths=st.lists(st.integers(-600, 600), min_size=20, max_size=60),
    marks=st.sampled_from([",.", ";,", "\t."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_an_epw_file_gives_back_what_was_written(tmp_path_factory, tenths, marks, encoding):
    text = "\r\n".join([*EPW, *(record(hour, value / 10, 50) for hour, value in enumerate(tenths, 1))])
    file = tmp_path_factory.getbasetemp() / "site.epw"
    file.write_bytes(text.translate(str.maketrans(",.", marks)).encode(encoding))
    assert read_series(Request(file, "temperature")).values.tolist() == [value / 10 for value in tenths]


def test_epw(read):
    rows = [*EPW, record(1, 10, 50), record(2, 99.9, 60), record(3, 14, 999), record(4, 15, 80)]
    assert read(rows, name="site.EPW").values.tolist() == [10, 12, 14, 15]
    assert read(rows, "humidity", "site.epw").values.tolist() == [50, 60, 70, 80]
    with pytest.raises(ModelError, match="line 7: the record is cut short"):
        read([*rows, "1999,1,1,5"], name="site.epw")


@pytest.mark.parametrize(
    ("rows", "keys", "words"),
    [
        (lines()[:11] + lines()[18:], {}, "line 12.*gap of 7 h"),
        (lines(values=[*VALUES[:50], *[""] * 10]), {}, "line 52.*gap of 10 h"),
        (lines(values=[20, ""] * 30), {}, "too many gaps"),
        (lines()[:11] + lines()[10:], {}, "line 12.*time repeats"),
        (lines()[:11] + lines()[5:], {}, "line 12.*goes back"),
        ([*lines(), "2023-02-30 00:00,5"], {}, "line 62.*not a date"),
        (["Date,Temp (C)", "01/01/2023,1", "01/02/2023,2", "01/03/2023,3"], {}, "day or month first"),
        (["Month,Temp (C)", "1,1", "2,2"], {}, "give 'step'"),
        (lines(), {"unit": "F"}, "both 'F' and '°C'"),
        (["Temp (K)", "290", "0", "291"], {}, "cell A3.*no temperature"),
        (["RH (%)", "0.4", "0.5"], {"quantity": "humidity"}, "looks like a fraction"),
        (["Load (x1000)", "4", "5"], {"quantity": "demand", "unit": "MW"}, "both 'MW' and 'x1000'"),
        (lines(), {"column": "tempreture"}, "Did you mean"),
        (["hour,a,b", "1,2,3"], {}, "say which column"),
        (lines(values=[*VALUES[:-1], "hot"]), {}, "cell B61"),
    ],
)
def test_refused(read, rows, keys, words):
    with pytest.raises(ModelError, match=words):
        read(rows, **keys)


def test_a_model_follows_edits_of_its_series_and_keeps_it_when_saved(tmp_path):
    (tmp_path / "site.csv").write_text("hour,in,out,pu\n1,50,32,0.5\n2,68,212,0.25\n")
    (tmp_path / "m.yaml").write_text(
        "jaxrel: 1\nenvironment: {temperature: {file: site.csv, column: out, unit: F}}\nsystem: p\n"
        "demand: {file: site.csv, column: pu, peak: 100 MW}\ncomponents: {p: {failure: 1 /yr, capacity: 200 MW}}"
    )
    model = jaxrel.load(tmp_path / "m.yaml")
    assert "Fahrenheit" in model.warnings[0]
    np.testing.assert_allclose(model.inputs().series[0], [273.15, 373.15])
    np.testing.assert_allclose(model.inputs().load, [0.5, 0.25])
    changed = model.set(
        {"environment.temperature.column": "in", "environment.temperature.unit": "C", "demand.peak": 50}
    )
    np.testing.assert_allclose(changed.inputs().series[0], [323.15, 341.15])
    np.testing.assert_allclose(changed.inputs().load, [0.25, 0.125])
    (tmp_path / "sub").mkdir()
    jaxrel.save(changed, tmp_path / "sub/saved.yaml")
    assert jaxrel.load(tmp_path / "sub/saved.yaml").digest == changed.digest != model.digest
    with pytest.raises(ModelError, match=r"no unit\. Add one, as in 'unit: C'"):
        model.set({"environment.temperature.unit": None})
    (tmp_path / "site.csv").unlink()
    assert model.set({"environment.temperature.offset": 9}).inputs().numbers.tolist().count(5) == 1


@settings(derandomize=True, max_examples=40, deadline=None, database=None)
@given(
    start=st.datetimes(datetime.datetime(1990, 1, 1), datetime.datetime(2040, 1, 1)),
    step=st.sampled_from([1 / 6, 0.5, 1, 3]),
    form=st.sampled_from(["%Y-%m-%d %H:%M", "%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M", "%d-%b-%y %H:%M"]),
    lost=st.sets(st.integers(1, 19), max_size=5),
)
def test_a_straight_line_survives_any_short_gaps(tmp_path_factory, start, step, form, lost):
    rows = lines(hours(f"{start:%Y-%m-%d %H:%M}", step=step), np.arange(60) / 2, form=form)
    file = tmp_path_factory.getbasetemp() / "line.csv"
    file.write_text("\n".join(row for n, row in enumerate(rows) if n / 3 not in lost), encoding="utf-8")
    found = read_series(Request(file, "temperature"))
    np.testing.assert_allclose(found.values, np.arange(60) / 2)
    assert found.step == pytest.approx(step)


def test_damaged_files_raise_nothing_but_a_model_error(read):
    draw, refused = random.Random(0), 0
    layouts = [("Date", "%d/%m/%Y %H:%M"), ("Year,Month,Day,Hour", "%Y,%m,%d,%H"), ("time", "%H:%M"), ("hour", "%H")]
    files = [("series.csv", lines(heading=f"{heading},Temp (C)", form=form)[:7]) for heading, form in layouts]
    files.append(("site.epw", [*EPW, *(record(hour, 20.5, 50)[:62] for hour in (23, 24, 25))]))
    for _ in range(400):
        name, rows = draw.choice(files)
        text = "\n".join(rows)
        for _ in range(2):
            at = draw.randrange(len(text))
            text = text[:at] + draw.choice(["", ",", "\n", "9" * 9, "e99", "-", ":", "/", "jan", "0"]) + text[at + 1 :]
        try:
            assert np.isfinite(read([text], name=name).values).all()
        except ModelError:
            refused += 1
    assert 100 < refused < 400


def test_the_published_files(reference_data, tmp_path):
    shutil.copytree(Path(__file__).parent / "cases", tmp_path / "cases")
    (tmp_path / "data").symlink_to(reference_data)
    phoenix = jaxrel.load(tmp_path / "cases/weather.yaml")
    for model, reliability in [(phoenix, 0.59106517744), (phoenix.scenario("greensboro"), 0.801668752356)]:
        assert not model.warnings
        assert np.exp(-0.5 * float(stress_factors(model.system, model.inputs())[1].mean())) == pytest.approx(
            reliability
        )
    load = jaxrel.load(tmp_path / "cases/rts79.yaml").inputs().load
    assert (len(load), 3405 * load.max()) == pytest.approx((8736, 2850))
    seattle = read_series(
        Request(reference_data / "weather/seattle-weather-hourly-normals.csv", "temperature", unit="C")
    )
    assert "8759 h" in seattle.notes[0]
