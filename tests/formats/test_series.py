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
from jaxrel.model.stress.factors import stress_factors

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


HALF_HOURS = hours("2025-02-04", 96, 0.5)
LOADS = np.round(30 + 10 * np.sin(np.arange(96) / 7), 1)


def period(stamp, minutes=30):
    return (stamp.hour * 60 + stamp.minute) // minutes + 1


def end(stamp):
    return stamp + datetime.timedelta(minutes=30)


EXPORTS = {
    "Zone,Trading interval": lambda t: f"North,{t:%Y/%m/%d %H:%M:%S}",
    "Published,Valid": lambda t: f"2025-03-01 08:00,{t:%Y-%m-%d %H:%M}",
    "From,To": lambda t: f"{t:%d.%m.%Y %H:%M},{end(t):%d.%m.%Y %H:%M}",
    "MTU": lambda t: f"{t:%d.%m.%Y %H:%M} - {end(t):%d.%m.%Y %H:%M} (CET/CEST)",
    "Span": lambda t: f"{t:%Y-%m-%dT%H:%MZ}/{end(t):%Y-%m-%dT%H:%MZ}",
    "Window": lambda t: f"{t:%Y-%m-%d %H:%M}-{end(t):%H:%M}",
    "Date,Slot": lambda t: f"{t:%Y-%m-%d},{t:%H:%M} - {end(t):%H:%M}",
    "Date,Time": lambda t: f"{t:%Y-%m-%d},{t:%H:%M}-{end(t):%H:%M}",
    "Station,MESS_DATUM": lambda t: f"433,{t:%Y%m%d%H%M}",
    "STN,YYYYMMDD,HHMM": lambda t: f"260,{t:%Y%m%d},{t:%H%M}",
    "Year,DOY,MST": lambda t: f"{t:%Y,%j},{t.hour * 100 + t.minute}",
    "Date,PST": lambda t: f"{t:%m/%d/%Y,%I:%M %p}",
    "SETTLEMENT_DATE,SETTLEMENT_PERIOD": lambda t: f"{t:%d-%b-%Y},{period(t)}",
    "Year,Month,Day,Period": lambda t: f"{t:%Y,%m,%d},{period(t)}",
    "Period": period,
    "Delivery Date,Delivery Hour,Delivery Interval": lambda t: f"{t:%m/%d/%Y},{t.hour + 1},{t.minute // 30 + 1}",
    "Day,Time ending": lambda t: f"{t:%Y-%m-%d},{end(t):%H:%M}",
    "Date,Ending": lambda t: f"{t:%Y-%m-%d},{end(t):%H:%M}".replace("00:00", "24:00"),
    "x": lambda t: round(t.replace(tzinfo=datetime.UTC).timestamp() * 1000),
    "Elapsed (min)": lambda t: (t - HALF_HOURS[0]).total_seconds() / 60,
}


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize("heading", EXPORTS)
def test_time_as_operators_export_it(read, heading, backwards):
    rows = [f"{EXPORTS[heading](stamp)},{load}" for stamp, load in zip(HALF_HOURS, LOADS, strict=True)]
    legend = ["", "Load: at the meter, in MW, rounded, with no warranty", "(c) 2025"]
    found = read([f"{heading},Load (MW)", *(rows[::-1] if backwards else rows), *legend], "demand")
    assert (found.step, found.values.tolist()) == (0.5, LOADS.tolist())


def test_days_that_run_backwards(read):
    rows = lines(HALF_HOURS, LOADS)
    assert read([rows[0], *rows[49:], *rows[1:49]]).values.tolist() == LOADS.tolist()


@pytest.mark.parametrize("label", ["{n}", "HE{n:02}", "{clock}"])
def test_a_row_for_each_day(read, label):
    labels = [label.format(n=period(stamp), clock=f"{end(stamp):%H:%M}") for stamp in HALF_HOURS[:48]]
    rows = [",".join(map(str, [f"2025-02-0{4 + day}", *LOADS[48 * day : 48 * day + 48]])) for day in (0, 1)]
    found = read([",".join(["Trading day", *labels]), *rows], "demand", unit="MW")
    assert (found.step, found.values.tolist()) == (0.5, LOADS.tolist())


def test_numbered_buses_are_not_hours(read):
    rows = [",".join(map(str, [f"2025-02-04 0{hour}:00", *range(30, 54)])) for hour in range(3)]
    with pytest.raises(ModelError, match="say which column"):
        read([",".join(map(str, ["Date", *range(1, 25)])), *rows], "demand", unit="MW")


@pytest.mark.parametrize("heading", ["Hour ending", "Period"])
@pytest.mark.parametrize(
    ("month", "day", "labels"),
    [(11, 2, range(1, 26)), (3, 9, range(1, 24)), (3, 9, [1, 2, *range(4, 25)]), (11, 2, [1, 2, "2*", *range(3, 25)])],
)
def test_days_of_23_and_25_hours(read, heading, month, day, labels):
    days = {day - 1: range(1, 25), day: labels, day + 1: range(1, 25)}
    stamps = [f"2025-{month}-{date},{hour}" for date, own in days.items() for hour in own]
    found = read([f"Date,{heading},MW", *map("{},{}".format, stamps, LOADS)], "demand")
    assert (found.step, found.values.tolist()) == (1, LOADS[: len(stamps)].tolist())


def test_a_step_that_changes(read):
    stamps = hours(count=12) + hours("2023-02-01 12:00", 48, 0.25)
    found = read(lines(stamps))
    assert (found.step, found.values.tolist()) == (0.25, [*np.repeat(VALUES[:12], 4), *VALUES[12:]])
    energy = read(lines(stamps, [8] * 12 + [2] * 48, "Time,Use (kWh)"), "demand")
    assert set(energy.values) == {2}


def test_extra_reports_are_left_out(read):
    rows = lines(hours("2023-02-01 00:53"))
    rows[1:1], rows[7:7], rows[27:27] = ["2023-02-01 00:10,40"], ["2023-02-01 05:24,40"], ["2023-02-01 23:59,"]
    found = read(rows)
    assert found.values.tolist() == VALUES.tolist() and "3 extra rows" in found.notes[0]


@pytest.mark.parametrize(("heading", "cell"), [("Interval", "{}"), ("When", "2025-W05-{}"), ("Stamp", "x{}")])
def test_a_time_that_is_not_understood_needs_a_step_unless_it_has_a_year_of_hours(read, heading, cell):
    rows = [f"{heading},Load (MW)", *(f"{cell.format(n + 1)},{20 + n % 7}" for n in range(8760))]
    with pytest.raises(ModelError, match=f"'{heading}' looks like time.*'step: 1 h'"):
        read(rows[:97], "demand")
    found = read(rows, "demand")
    assert found.step == 1 and f"'{heading}' looks like time" in found.notes[0] and "1 h" in found.notes[0]


@pytest.mark.parametrize("heading", ["GHI", "WindSpeed", "Dew point temperature (C)", "Price"])
def test_another_quantity_is_taken_only_by_name(read, heading):
    rows = lines(heading=f"Date,{heading}")
    with pytest.raises(ModelError, match="no column has the temperature"):
        read(rows, unit="C")
    assert read(rows, unit="C", column=heading).values.tolist() == VALUES.tolist()


def supplying(**demand):
    return jaxrel.Model(
        components={"p": {"failure": "90 h", "repair": "10 h", "capacity": "4 MW"}},
        system="p",
        mission="2 h",
        start="steady",
        demand=demand,
    )


@pytest.mark.slow
def test_energy_and_net_load():
    model = supplying(values=[1000, -500, 0, 3000], unit="kWh", step="30 min")
    assert "energy of a step" in model.warnings[0] and "below zero in 1" in model.warnings[1]
    for method in ("exact", "simulate"):
        result = jaxrel.run(model, method=method, measures=["mean.unavailability", "mean.eens"], stories=20_000)
        for name, value in [("mean.unavailability", 1.1 / 4), ("mean.eens", (0.2 + 2.4) / 4 * 8760)]:
            assert result[name].value == pytest.approx(value, abs=4 * (result[name].stderr or 1e-9))


def test_a_lone_spike_is_noted_only_if_it_sets_the_scale():
    spiked = [*LOADS[:40], 400, *LOADS[41:]]
    assert "lone spike of 400 at step 41" in supplying(values=spiked, peak="3 MW").warnings[0]
    assert not supplying(values=spiked, unit="kW").warnings + supplying(values=LOADS, peak="3 MW").warnings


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
    shutil.copytree(Path(__file__).parents[1] / "cases", tmp_path / "cases")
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


@pytest.mark.parametrize(("in_file", "in_model"), [("m3/d", "m3/h"), ("kWh", "MWh")])
def test_a_process_unit_may_not_contradict_the_file(read, in_file, in_model):
    rows = [f"Demand ({in_file})", "20", "30"]
    assert read(rows, "demand", unit=in_file.replace("/d", "/day")).values.tolist() == [20, 30]
    with pytest.raises(ModelError, match=f"given as both '{in_model}' and '{in_file}'"):
        read(rows, "demand", unit=in_model)
