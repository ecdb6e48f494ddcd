"""Exports of other programs: each is read rightly, or is refused with advice that leads to the right reading."""

import datetime
import random
import re

import numpy as np
import openpyxl
import pytest
from advice import follow
from scipy import optimize

import jaxrel
from jaxrel import ModelError
from jaxrel.analysis.fit.observed import mean_cumulative
from jaxrel.formats import yaml_text


@pytest.fixture
def fit(command, tmp_path):
    def run(text, options=""):
        (tmp_path / "log.csv").write_text(text.replace("|", "\n"), encoding="utf-8")
        chosen = "" if "--distribution" in options else "--distribution exponential"
        return command(f"fit {chosen} --unit d --json {options}", tmp_path / "log.csv")

    return run


def rate(output):
    return output.get("parameters", {}).get("rate", {}).get("value")


def day(number):
    return datetime.date(2024, 1, 1) + datetime.timedelta(days=number)


# Five repairs to three assets in 100 + 90 + 80 days.
BORN, UNTIL, RATE = {"a": 0, "b": 10, "c": 20}, f"--until {day(100)}", 5 / 270
REPAIRS = [("a", 17), ("b", 33), ("a", 48), ("c", 61), ("b", 85)]
OTHER_WORK = [("a", 30), ("b", 40), ("a", 60), ("c", 70), ("a", 90)]


def orders(headings, repair="", other=None, asset="Asset"):
    """`repair` and `other` are the further cells of such a row, where {n} is its number."""
    rows = [(when, name, repair) for name, when in REPAIRS]
    rows += [(when, name, other) for name, when in OTHER_WORK if other is not None]
    lines = [
        f"{name},{day(BORN[name])},{day(when)},{cells.format(n=n, odd=n % 2, later=day(when + 1))}"
        for n, (when, name, cells) in enumerate(sorted(rows), 1)
    ]
    return "|".join([f"{asset},Installed,Date,{headings}", *lines])


MIXED_ORDERS = [
    ("Type", "Corrective", "Preventive"),
    ("Order type", "CM", "PM"),
    ("Work category", "Breakdown", "Scheduled service"),
    ("Auftragsart", "Störung", "Wartung"),
    ("Code", "ZM01", "ZM02"),
    ("Kind", "1", "2"),
    ("Status", "Completed", "Cancelled"),
    ("State", "Closed", "Rejected"),
    ("Event", "failure", "inspection"),
    ("Breakdown", "X", ""),
    ("Trip", "✓", ""),
    ("Cancelled", "no", "yes"),
    ("Duplicate of", "", "WO-{n}"),
    ("Planned", "0", "1"),
    ("Priority", "Urgent", "Routine"),
    ("Failure mode", "Leak {odd}", "No fault found"),
    ("Description", "Bearing {n} replaced", "PM round {n} of the year"),
    ("Order type", "PM01", "PM02"),
    ("Comment", "panne", "graissage"),
    ("Failure mode", "Leak", "500h check"),
    ("Failure mode", "Leak {odd}", ""),
]


@pytest.mark.parametrize(("heading", "repair", "other"), MIXED_ORDERS)
def test_work_that_was_no_repair_never_counts_unasked(fit, heading, repair, other):
    text = orders(heading, repair, other)
    done = fit(text, UNTIL)
    assert done.status == 2 and heading in done.err
    results = follow(lambda options: fit(text, f"{UNTIL} {options}"))
    assert pytest.approx(RATE) in [rate(output) for options, output in results.items() if "--failed" in options]


@pytest.mark.parametrize(
    "options", ["--failed CM --failed Done", "--failed Type=CM --failed 5=done", "--column event=Type --failed CM"]
)
def test_a_failure_may_need_a_value_in_each_of_two_columns(fit, options):
    text = orders("Type,Status", "CM,Done", "PM,Done") + f"|c,{day(20)},{day(95)},CM,Cancelled|a,,{day(130)},PM,Open"
    results = follow(lambda more: fit(text, f"{UNTIL} {options} {more}"))
    assert rate(next(iter(results.values()))) == pytest.approx(RATE)


@pytest.mark.parametrize(
    ("headings", "cells"),
    [
        ("WO number,Cost ($),Technician", "400{n},{n}2.5,T{odd}"),
        ("Description,Reported by,Priority", "Fault {odd} found during an inspection,U{odd},{odd}"),
        ("Restored,Downtime (h),Labour hours", "{later},{n}.5,{odd}"),
        ("Wieder in Betrieb,Auftrag", "{later},A-{n}"),
        ("Status,Type,Crew,Failure mode", "Closed,Corrective,S{odd},M{odd}"),
    ],
)
def test_columns_with_no_bearing_pass(fit, headings, cells):
    assert rate(fit(orders(headings, cells).replace(",Date,", ",Failed,"), UNTIL).json()) == pytest.approx(RATE)


def test_free_text_stops_a_log_that_does_not_say_which_orders_are_repairs(fit):
    text = orders("Status,Description,Type", "Closed,Noise {n},CM")
    assert "no column says which orders were repairs" in fit(text, f"{UNTIL} --failed Status=Closed").err
    assert rate(fit(text, f"{UNTIL} --failed Type=CM").json()) == pytest.approx(RATE)


def test_two_columns_of_dates_with_one_heading(fit):
    text = orders("Cost", "{n}").replace("Installed", "Date")
    results = follow(lambda options: fit(text, f"{UNTIL} {options}"))
    assert rate(results['--column "time=3" --column "installed=2"']) == pytest.approx(RATE)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("time event|412 1|655 0", "", 1 / 1067),
        ("# rig 3, bay 2|Unit no   Life (d)  Status|A-1   412   F|A-2   655   S", "", 1 / 1067),
        ("Time to failure|1 412 d|2 655 d|700 d", "", 3 / 4767),
        ("Failure date|31 Jan 2024|10 Feb 2024", "--installed 2024-01-01", 2 / 70),
    ],
)
def test_spaces_separate_columns_but_not_the_parts_of_a_number_or_a_date(fit, text, options, expected):
    assert rate(fit(text, options).json()) == pytest.approx(expected)


def test_an_empty_cell_between_spaces_shifts_nothing(fit):
    assert "the row has 2 cells, and the header 3" in fit("entry time event|1 5 1|  7 1|2 9 0|3 8 1").err


@pytest.mark.parametrize("heading", ["Equipment", "Machine no.", "Vehicle", "Fan", "Location", "Pump ID", "Anlage"])
def test_assets_under_any_heading_are_never_taken_as_lives(fit, heading):
    text = orders("Last seen", str(day(100)), asset=heading)
    assert rate(next(iter(follow(lambda options: fit(text, options)).values()))) == pytest.approx(RATE)


@pytest.mark.parametrize("heading", ["Duration (h)", "Hours", "Time (min)", "Days", "Age"])
def test_the_time_that_a_repair_took_is_no_life(fit, heading):
    text = orders(f"{heading},Last seen", f"{{n}},{day(100)}")
    results = follow(lambda options: fit(text, options))
    assert "" not in results and rate(results[f'--ignore "{heading}"']) == pytest.approx(RATE)


def test_a_duration_that_the_dates_bear_out_is_a_life(fit):
    text = f"Installed,Date,Days,Event|{day(0)},{day(40)},40,1|{day(5)},{day(65)},60,0"
    assert rate(fit(text).json()) == pytest.approx(1 / 100)


@pytest.mark.parametrize("heading", ["Failures", "No. of failures", "Events", "Trips", "Breakdowns"])
@pytest.mark.parametrize("rows", ["a,900,3|b,300,1|c,800,2", "a,300,0|b,800,4|c,900,2"])
def test_totals_of_time_and_of_failures(fit, heading, rows):
    text = f"Asset,Running hours,{heading}|{rows}"
    results = follow(lambda options: fit(text, options))
    totals = [output for options, output in results.items() if "exposure" in options]
    assert "" not in results and totals
    assert [(rate(each), each["parameters"]["rate"]["stderr"]) for each in totals] == [
        pytest.approx((24 * 6 / 2000, 24 * 6**0.5 / 2000), rel=1e-5)
    ] * len(totals)


def test_an_exposure_of_each_of_many_parts(fit):
    text = "Exposure (d),Quantity,Failures|100,4,3|50,2,0"
    results = follow(lambda options: fit(text, options))
    assert rate(results['--column "count=Quantity"']) == pytest.approx(3 / 500)


LIVES = "3,1|5,1|9,0|1,1|2,1|4,0"


def lives(heading, first, second):
    cells = [first] * 3 + [second] * 3
    return "|".join([f"time,event,{heading}", *map("{},{}".format, LIVES.split("|"), cells)])


@pytest.mark.parametrize(
    ("heading", "cold", "hot"),
    [("Oven (°C)", 60, 90), ("kelvin", 333.15, 363.15), ("T_F", 140, 194), ("Chamber", "60 C", "90 C")],
)
def test_a_column_in_degrees_is_the_temperature(fit, heading, cold, hot):
    found = fit(lives(heading, cold, hot), "--reference 60C").json()["parameters"]
    assert found["rate"]["value"] == pytest.approx(2 / 17, rel=1e-5)
    energy = 8.617333e-5 * np.log(17 / 7) / (1 / 333.15 - 1 / 363.15)
    assert found["activation_energy"]["value"] == pytest.approx(energy, rel=1e-4)


@pytest.mark.parametrize(
    ("heading", "low", "high"),
    [
        ("Voltage (kV)", 26, 32),
        ("Load", 0.5, 0.9),
        ("Stress", "300 MPa", "350 MPa"),
        ("RH (%)", 50, 85),
        ("Line voltage", 230, 400),
        ("Temperature rise (K)", 20, 40),
        ("Group C", 10, 20),
        ("Duty", "light", "heavy"),
        ("Equipment type", "pump", "fan"),
        ("Manufacturer", "ABB", "WEG"),
        ("Batch", "A7", "B2"),
        ("Notes", "oven at 85 C", "oven at 125 C"),
    ],
)
def test_test_conditions_are_not_pooled_unasked(fit, heading, low, high):
    results = follow(lambda options: fit(lives(heading, low, high), options))
    assert "" not in results and rate(results[f'--ignore "{heading}"']) == pytest.approx(4 / 24)
    apart = results[f'--column "type={heading}"']["fits"]
    assert {name: rate(each) for name, each in apart.items()} == pytest.approx({str(low): 2 / 17, str(high): 2 / 7})


def test_a_number_picks_one_of_two_columns_with_one_heading(fit):
    results = follow(lambda options: fit("time,time,event|10,20,1|30,60,0", options))
    assert {options: rate(output) for options, output in results.items()} == pytest.approx(
        {'--column "time=1"': 1 / 40, '--column "time=2"': 1 / 80}
    )


WINDOW = "Date,Asset|" + "|".join(f"{day(when)},{name}" for name, when in REPAIRS)


def test_orders_with_no_installation_give_a_constant_rate_alone(fit, tmp_path):
    window = f"--since {day(0)} {UNTIL}"
    assert rate(fit(WINDOW, window).json()) == pytest.approx(5 / 300)
    assert rate(fit(WINDOW + "|,d", window).json()) == pytest.approx(5 / 400)
    assert list(jaxrel.fit(tmp_path / "log.csv", since=str(day(0)), until=str(day(100))).ranking) == ["exponential"]
    results = follow(lambda options: fit(WINDOW, f"{window} --distribution weibull --repair-restores 0 {options}"))
    assert list(results) == [f"--installed {day(0)}", "--distribution exponential"]
    # The power-law process has its estimate in closed form.
    shape = 5 / sum(np.log(100 / when) for _, when in REPAIRS)
    assert results[f"--installed {day(0)}"]["parameters"]["shape"]["value"] == pytest.approx(shape, rel=1e-5)


SPELLS = [("a", 0, 17, 1), ("a", 20, 48, 1), ("a", 48, 60, 0), ("a", 75, 100, 0), ("b", 5, 33, 1), ("b", 33, 85, 1)]


def test_spells_count_only_while_they_last(fit, tmp_path):
    text = "id,start,stop,event|" + "|".join(",".join(map(str, each)) for each in SPELLS[::-1])
    _, starts, stops, events = zip(*SPELLS, strict=True)
    starts, stops, failures = np.array(starts), np.array(stops), np.array(stops)[np.array(events) == 1]

    def misfit(shape):
        return -4 * np.log(shape / np.sum(stops**shape - starts**shape)) - (shape - 1) * np.log(failures).sum()

    named = "--column entry=start --column time=stop"
    assert rate(fit(text, named).json()) == pytest.approx(4 / np.sum(stops - starts))
    found = fit(text, f"{named} --distribution weibull --repair-restores 0").json()
    shape = optimize.minimize_scalar(misfit, bounds=(0.2, 5), options={"xatol": 1e-8}).x
    assert (found["parameters"]["shape"]["value"], found["records"]) == (pytest.approx(shape, rel=1e-5), 2)
    data = jaxrel.fit(tmp_path / "log.csv", "exponential", unit="d", columns={"entry": 2, "time": 3}).data
    assert mean_cumulative(data).values[1:-1].tolist() == [0.5, 1, 1.5, 2]
    # A repair halves the age, and the asset ages on between its spells.
    assert data.lifetimes(0.5).entry[data.asset == data.asset[-1]].tolist() == [0, 8.5, 11.5, 19.75, 46.75]
    assert (
        "nor after the end of its previous row" in fit(text.replace("a,75", "a,50"), f"{named} --column asset=id").err
    )
    dated = "id,start,stop,event|" + "|".join(f"{name},{day(a)},{day(b)},{event}" for name, a, b, event in SPELLS)
    assert rate(fit(dated, named).json()) == pytest.approx(4 / np.sum(stops - starts))


def test_only_a_status_that_later_rows_follow_ends_nothing(fit):
    text = "Asset,Age,Status|a,10,running|a,20,running|a,30,retired|b,10,running|b,15,failed|b,20,running"
    assert rate(fit(text, "--column asset=Asset --until 50d").json()) == pytest.approx(1 / 80)


def test_failures_at_one_temperature_alone(fit):
    results = follow(lambda options: fit("time,event,Oven (C)|9,0,60|2,1,90|3,1,90", options))
    assert rate(results['--column "type=Oven (C)"']["fits"]["90"]) == pytest.approx(2 / 5)


def test_a_flag_on_dated_orders_ends_nothing(fit):
    text = orders("Failure", "yes") + f"|b,,{day(40)},no|c,,{day(70)},no"
    assert rate(fit(text, UNTIL).json()) == pytest.approx(RATE)


def test_a_mode_that_could_be_other_work(fit):
    results = follow(lambda options: fit("time,Mode|10,seal|20,Overhaul|30,", f"--by mode {options}"))
    assert [sorted(each["fits"]) for each in results.values()] == [["seal"], ["Overhaul", "seal"]]


def test_a_date_that_could_end_the_watching(fit):
    text = f"Serial,Installed,Failed,Removed|a,{day(0)},{day(10)},|b,{day(0)},,{day(30)}|c,{day(0)},,"
    results = follow(lambda options: fit(text, f"{UNTIL} {options}"))
    assert "" not in results and rate(results['--column "seen=Removed"']) == pytest.approx(1 / 140)


def test_readings_of_a_meter(fit):
    def readings(first):
        rows = [("a", 0, 0), ("a", 10, 0), ("a", 20, 1), ("b", 0, 0), ("b", 10, 0), ("b", 20, 0), ("b", 30, 0)]
        return "Serial,Age,Failure|" + "|".join(f"{name},{first + age},{event}" for name, age, event in rows)

    assert rate(fit(readings(5), "--column asset=Serial").json()) == pytest.approx(1 / 60)
    assert rate(fit(readings(500), "--column asset=Serial").json()) == pytest.approx(1 / 50)
    assert rate(fit(readings(500), "--column asset=Serial --since 0h").json()) == pytest.approx(1 / 1050)
    between_failures = "Serial,Age,Failure|a,30,0|a,10,1|a,20,0|a,25,0"
    assert "yet it has a later row" in fit(between_failures, "--column asset=Serial").err


def test_all_advice_works_on_tables_of_random_columns(fit):
    draw = random.Random(1)
    makers = {
        "time,Age,Hours,Duration,start,stop,Found failed,Last seen working,Entry,Exposure,x": lambda n: 10 * n + 9,
        "Event,Status,Censor,Failures,Count,Flag,censored": lambda n: draw.choice([0, 1, 1]),
        "Events,Failures,Qty,Lot,Suspensions,Temp (C)": lambda n: draw.randint(0, 3),
        "Asset,Type,Mode,Pump,Status,Tag": lambda n: draw.choice("pq"),
        "Installed,Start": lambda n: day(0),
        "Date,Failed,Last seen,End,Removed": lambda n: day(10 + n),
    }
    columns = [(heading, maker) for headings, maker in makers.items() for heading in headings.split(",")]
    followed = 0
    for _ in range(80):
        headings, cells = zip(*draw.sample(columns, draw.randint(2, 4)), strict=True)
        text = "|".join([",".join(headings), *(",".join(str(each(n)) for each in cells) for n in range(6))])
        followed += sum(map(bool, follow(lambda options, text=text: fit(text, options))))
    assert followed > 60


@pytest.fixture
def load(tmp_path):
    def write_and_load(text, entry):
        (tmp_path / "data.csv").write_text(text.replace("|", "\n"), encoding="utf-8")
        (tmp_path / "model.yaml").write_text(f"jaxrel: 1\nsystem: {{series: [p]}}\n{entry}", encoding="utf-8")
        return jaxrel.load(tmp_path / "model.yaml")

    return write_and_load


def advised(load, text, entry):
    """Returns the models that the keys in a refusal lead to, by those keys. `entry` has '...' where they go."""
    with pytest.raises(ModelError) as caught:
        load(text, entry.replace("...", ""))
    keys = re.findall(r"(?:give|as in) '(\w+: [^']+)'", str(caught.value))
    keys += [f"column: {number}" for number in re.findall(r"(\d+) \('", str(caught.value)) if not keys]
    return {each: load(text, entry.replace("...", f", {each}")) for each in keys}


WEATHER = "components: {p: {failure: 1 /yr}}\nenvironment: {temperature: {file: data.csv...}}"
DEGREES = [round(15 + 5 * np.sin(n / 3), 1) for n in range(1, 15)]


def series(head, row="2024-05-01 {n:02}:00,{value},3.5", foot=""):
    return "|".join([head, *(row.format(n=n, value=value) for n, value in enumerate(DEGREES)), foot])


def celsius(model):
    return np.round(model.inputs().series[0] - 273.15, 6).tolist()


LOGGED = {
    "heights": series("name,temperature (C),wind|height,2,100", foot="Peak,20,4"),
    "heights with no label": series("time,temperature (C),wind|,2,100"),
    "units below heights": series("time,temperature,wind|Sensor 1 height (m),2,100|unit,degC,m/s|kind,mean,max"),
    "campbell": series('"TOA5","x","CR6"|"TIMESTAMP","Temp","WS"|"TS","Deg C","m/s"|"","Min","Avg"'),
    "hobo": series(
        '"Plot Title: 1"|"#","Date Time, GMT-05:00","Temp, °C (LGR S/N: 9, SEN S/N: 9)","Stopped (LGR S/N: 9)"',
        "{n},05/21/24 {n:02}:00:00,{value},",
    ),
    "lascar": series("Shed,Time,Celsius(°C),Humidity(%rh),Dew Point(°C)", "{n},21/05/2024 {n:02}:00,{value},50,4"),
    "ibutton": series("Mission: on||Date/Time,Unit,Value", "2024-05-01 {n:02}:00,C,{value}"),
    "usgs": series("# a, b|datetime\tTemp (C)\tcode|20d\t14n\t10s", "2024-05-01 {n:02}:00\t{value}\tA"),
    "srw": series("1,x,y,2022,8760|Mast|Temperature,Pressure,Speed|C,atm,m/s|2,0,80", "{value},0.9,4.5"),
    "one height": series("Temp,RH,Wind|C,%,m/s|10,10,10", "{value},60,4.5"),
    "comments": series(
        '# time, temperature, load: see "a, "b|#by=me,you|time,temp (C),x|# checked, twice,ok', foot="# a,b"
    ),
    "many comments": series("# a, b|" * 150 + "time,temp (C),x"),
    "a sensor's type": series("time,temp (C),x|Sensor type,K,K|channel,1,2"),
    "a header that is a comment": series("# Site 4, time of export 9:00|# time,temp (C),x"),
    "units that are a comment": series("#time,temp,x|#UTC,degC,m/s"),
    "heights with units": series("Temp (C),Wind (m/s)|2 m,80 m", "{value},4.5"),
    "heights above units": series("Temp,Wind|2,60|C,m/s", "{value},4.5"),
    "spaces": series("# logger 12|Date Time Temp (C) RH (%)", "2024-05-01 {n:02}:00 {value} 60"),
    "aligned": series("Timestamp     Wind speed   Air temperature (C)", "1.5.2024 {n:02}:00    3   {value:6}"),
    "a second table": series("time,temp (C),x", foot="|time,rain (mm),sun|2024-05-01,1.5,3|2024-05-02,0.5,2"),
}


@pytest.mark.parametrize("logger", LOGGED)
def test_what_loggers_write(load, logger):
    assert celsius(load(LOGGED[logger], WEATHER.replace("...", ""))) == DEGREES


@pytest.mark.parametrize(
    ("text", "right"),
    [
        (series("Temp (C),Wind|80,100", "{value},4.5"), "skip: 1"),
        (series("Temp,Wind|C,m/s|Avg,Avg|80,100", "{value},4.5"), "skip: 2"),
        (series("Temp (C),Wind|2.5,58.5", "{value},4.5"), "skip: 1"),
        (series("Load,Temp (C)|80,2", "{n},{value}"), "skip: 1"),
        (series("Temp (C),Wind|17,100", "{value},4.5"), "skip: 1"),
        (series("time,Temp (C),Wind|scale,0.1,1"), "skip: 1"),
        (series("time,Temp (C),Temp (C)"), "column: 2"),
        (
            series("Temperature,Temperature,Speed|C,C,m/s|10,10,10", "2.5,{value},4").replace("10,10,10|", ""),
            "column: 2",
        ),
        (series("time,Dew point (C)", "2024-05-01 {n:02}:00,{value}"), "column: 2"),
        (series("Stamp,Temp (C)", "x{n},{value}"), "step: 1 h"),
        (series("Temp", "{value}"), "unit: C"),
    ],
)
def test_the_advice_on_a_series_works(load, text, right):
    assert celsius(advised(load, text, WEATHER)[right]) == DEGREES


def test_a_buoy_s_file(load):
    text = series("#YY MM DD hh mm WSPD ATMP|#yr mo dy hr mn m/s degC", "2024 05 01 {n:02} 50  3.5 {value:5}")
    assert celsius(load(text, WEATHER.replace("...", ", column: 7"))) == DEGREES


def test_a_second_table_of_the_same_kind_is_not_passed_over(load, fit, tmp_path):
    with pytest.raises(ModelError, match="another table of this kind is on line 17"):
        load(series("time,temp (C),x", foot="|time,x,temp (C)|2024-05-02 00:00,3,1.5"), WEATHER.replace("...", ""))
    with pytest.raises(ModelError, match="cell B17"):
        load(series("time,temp (C),x", foot="|Restart,battery low,|2024-05-01 15:00,3,1"), WEATHER.replace("...", ""))
    assert "another table of this kind is on line 1" in fit("time,event|5,1|6,1||time,event,Site|9,0,x").err
    book = openpyxl.Workbook()
    for sheet, time in [(book.active, 4), (book.create_sheet("Later"), 5)]:
        sheet.append(["time (d)", "event"])
        sheet.append([time, 1])
    book.save(file := tmp_path / "log.xlsx")
    with pytest.raises(ModelError, match=r"on the sheet 'Later'.*give --sheet"):
        jaxrel.fit(file, "exponential")
    assert jaxrel.fit(file, "exponential", sheet="Later").parameters["rate"].value == pytest.approx(1 / 5)


PARTS = "tables: [{file: data.csv...}]"


@pytest.mark.parametrize(
    ("text", "right", "keys"),
    [
        ("Name,MTTF (h),No. off|p,90,3", "columns: {count: 3}", {"count": 3}),
        ("Name,MTTF (h),Time to restore (h)|p,90,5", "columns: {mttr: 3}", {"repair": "5 h"}),
        ("Name,MTTF (h),MTTR (h),Logistic time (h)|p,90,5,2", "columns: {repair_delay: 4}", {"repair_delay": "2 h"}),
        ("Name,MTTF (h),MTTR (h),MDT (h)|p,90,5,20", "ignore: [4]", {"repair": "5 h"}),
        ("Name,MTTF (h),MTTF (h)|p,90,70", "ignore: [3]", {"failure": "90 h"}),
        ("Name,MTTF (h),Qty,Qty|p,90,2,3", "ignore: [4]", {"count": 2}),
        ("Name,MTTF (h),Status|p,90,ok|q,80,Retired", "ignore: [3]", {"failure": "90 h"}),
        ("Name,MTTF (h),Duty cycle (%)|p,90,50", "ignore: [3]", {"failure": "90 h"}),
    ],
)
def test_the_advice_on_equipment_works(load, text, right, keys):
    model = advised(load, text, PARTS)[right]
    assert model.to_dict()["components"]["p"].items() >= keys.items()


def test_a_table_alone_is_no_series_if_it_says_otherwise(tmp_path):
    (file := tmp_path / "parts.csv").write_text("No.,Name,MTTF (h),Qty,Arrangement\n1,p,90,2,1oo2\n2,q,80,1,")
    with pytest.raises(ModelError, match=r"'Arrangement'.*A table alone is a series"):
        jaxrel.load(file)
    assert jaxrel.load({"tables": [file], "system": {"parallel": ["p"]}}).parameters["components.q.failure"] == 80


def test_comments_among_the_rows(load, fit):
    model = load(
        "# Name, rate, and so on|Name,MTTF (h)|p,90|# q,80|#3,70|# from Ann, Bob, Cy", PARTS.replace("...", "")
    )
    assert list(model.to_dict()["components"]) == ["p", "#3"] and "line 4, which begins with '#'" in model.warnings[1]
    assert rate(fit("# time, event, count: see below|time,event|10,1|# moved, twice|30,0").json()) == pytest.approx(
        1 / 40
    )


def test_both_readers_of_dates_take_75_as_1975(load, fit):
    assert rate(fit("Installed,Failed|31/12/75,31/12/05").json()) == pytest.approx(1 / 10958)
    rows = "time,temp (C)|31/12/99 22:00,1|31/12/99 23:00,2|01/01/00 00:00,3"
    assert celsius(load(rows, WEATHER.replace("...", ""))) == [1, 2, 3]


def test_tabs_that_only_separate_are_spaces(load, tmp_path):
    text = "a:\t1\t# x\n\t\n\t# y\nb:\t[1,\t2]\t\nc:\n  -\t'p\tq'\n  - k:\t\"r\ts\"\nd:\t|\t# z\n  t\tu\n  \t# v\n"
    assert yaml_text.parse(text)[0] == {"a": 1, "b": [1, 2], "c": ["p\tq", {"k": "r\ts"}], "d": "t\tu\n\t# v\n"}
    with pytest.raises(ModelError, match="Indent with spaces"):
        yaml_text.parse("a:\n\tb: 1")
    load("time|2|4", "components:\t# All\n  p:\n    failure:\t1 /yr\t# A guess")
    jaxrel.fit(tmp_path / "data.csv", "exponential", unit="yr", into=tmp_path / "model.yaml", at="components.p")
    assert "components:\t# All" in (tmp_path / "model.yaml").read_text()
    assert jaxrel.load(tmp_path / "model.yaml").parameters["components.p.failure.exponential.rate"] == pytest.approx(
        1 / 3
    )
