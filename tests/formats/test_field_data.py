"""Inspections and work orders as people keep them. The reading is tested by the constant rate's closed form."""

import datetime

import numpy as np
import openpyxl
import pytest
from advice import follow

import jaxrel


@pytest.fixture
def fit(command, tmp_path):
    def run(text, options=""):
        (tmp_path / "log.csv").write_text(text.replace("|", "\n"), encoding="utf-8")
        return command(f"fit --distribution exponential --unit d --json {options}", tmp_path / "log.csv")

    return run


def rate(output):
    return output["parameters"]["rate"]["value"]


# Rounds of 10 days: 2 of the 6 that began with a working part found it failed.
@pytest.mark.parametrize(
    ("text", "options"),
    [
        *[
            (f"{headings}|0,10|10,20|30,", "")
            for headings in (
                "Last seen working,Found failed",
                "left,right",
                "Lower (d),Upper (d)",
                "last seen,failed by",
            )
        ],
        ("right,left|10,|20,10|Inf,30", ""),
        ("start,end|0,10|10,20|30,", "--column working=start --column found=end"),
        ("left,right,event|0,10,1|10,20,1|30,,0", ""),
        ("left,right,status|0,10,left|10,20,interval|30,30,right", ""),
        ("left,right,count|0,10,2|10,,4", ""),
        ("left,right,entry|,15,5|10,20,|40,,10", ""),
        ("time,status,n|10,left censored,2|10,S,4", ""),
        ("Last inspected,State,State end time|0,F,10|10,F,20|30,S,30", "--column 'working=Last inspected'"),
        (
            "Installed,Last seen,Found failed|2024-01-01,,2024-01-11|"
            "2024-02-01,2024-02-11,2024-02-21|2024-03-01,2024-03-31,",
            "",
        ),
    ],
)
def test_inspections(fit, text, options):
    assert rate(fit(text, options).json()) == pytest.approx(-np.log(4 / 6) / 10)


ORDERS = "Asset,Age,Event|a,10,1|a,25,1|a,30,0|b,5,1|b,20,0|c,10,0"
DATED = (
    "Asset,Installed,Failed,Last seen|a,2024-01-01,2024-01-11,2024-01-31|a,2024-01-01,2024-01-26,2024-01-31"
    "|b,2024-01-11,2024-01-16,2024-01-31|c,2024-01-21,,2024-01-31"
)


# Three repairs to three assets in 60 days.
@pytest.mark.parametrize(
    ("text", "options"),
    [
        (ORDERS, ""),
        ("Tag,time,status|b,20,end|A,25,repair|c,10,end|a,30,end|b,5,repair|a,10,repair", ""),
        ("id,Tag,Age,Event|1,a,10,F|2,a,25,F|3,a,30,E|4,b,5,F|5,b,20,E|6,c,10,E", ""),
        (ORDERS.replace("Asset", "Pump"), "--column asset=Pump"),
        ("Asset,Age,Event|a,10,1|a,25,1|b,5,1|b,20,0|c,10,0", "--until 30d"),
        ("Asset,Age,Event,Entry|a,15,1,5|a,25,1,|a,35,0,|b,5,1,|b,20,0,|c,10,0,", "--repair-restores 0"),
        (DATED, ""),
        (DATED.replace("a,2024-01-01,2024-01-26", "a,,2024-01-26"), ""),
        (DATED.replace("-", ""), ""),
        (DATED.replace("2024-01-01", "2023-06-01"), "--since 2024-01-01 --repair-restores 0"),
        (DATED.replace(",2024-01-31", "").replace(",Last seen", ""), "--until 2024-01-31"),
        (
            "Tag,Install date,Failure date|a,1/1/24,11/1/24|a,1/1/24,26/1/24|b,11/1/24,16 Jan 2024|c,21/1/24,",
            "--until 2024-01-31",
        ),
        (
            "Asset,Date,Event|a,2024-01-01,installed|a,2024-01-11,failed|a,2024-01-26,failed|a,2024-01-31,last seen"
            "|b,2024-01-11,installed|b,2024-01-16,failed|c,2024-01-21,installed",
            "--until 2024-01-31",
        ),
    ],
)
def test_work_orders(fit, text, options):
    output = fit(text, options).json()
    assert (rate(output), output["records"], output["failures"]) == (pytest.approx(3 / 60), 3, 3)


@pytest.mark.parametrize(
    ("text", "options", "expected", "note"),
    [
        ("Installed,Failed,Last seen|01/02/2024,11/02/2024,|01/02/2024,,06/02/2024", "--dates day-first", 1 / 15, ""),
        ("Installed,Failed,Last seen|01/02/2024,01/12/2024,|01/02/2024,,01/07/2024", "--dates month-first", 1 / 15, ""),
        ("Installed,Date,Status|2024-01-01 12:00,2024-01-03,F|2024-01-01,2024-01-02,S", "", 1 / 2.5, ""),
        ("Installed,Failed,Last seen|1990,2000,|2010,,2020", "", 1 / 7300, "whole years"),
        ("Installed,Failed,Last seen|2024-01-01,2024-01-11,2024-01-05", "--column 'seen=Last seen'", 1 / 10, ""),
        ("Age at failure,Last seen|10,|,5", "", 1 / 15, ""),
        ("Installed,Age,Failed,Last seen|2020-01-01,10,yes,2024-01-01|2020-01-01,5,no,2024-01-01", "", 1 / 15, ""),
        ("time,event,lower,upper|10,1,0.2,0.9|5,0,0.1,0.8", "--ignore lower --ignore 4", 1 / 15, "did not use 'lower'"),
        ("Asset,time,event|a,10,1|b,5,0", "", 1 / 15, "did not use 'Asset'"),
        ("Asset,TTF,event|a,10,1|a,20,0", "", 1 / 30, "a new part's life"),
        ("Asset,Installed,Failed|a,2024-01-01,2024-01-11|a,2024-01-11,", "--until 2024-01-16", 1 / 15, "several dates"),
        ("Asset,Age,Event|a,10,1|a,20,1", "--column asset=Asset", 2 / 20, "only up to their last row"),
        ("time,Failure mode|10,seal|5,censored", "", 1 / 15, "as censored"),
    ],
)
def test_how_a_file_was_taken_is_said(fit, text, options, expected, note):
    done = fit(text, options)
    assert rate(done.json()) == pytest.approx(expected) and note in done.err


def test_dates_of_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for line in DATED.split("|"):
        book.active.append([datetime.date.fromisoformat(cell) if "-" in cell else cell for cell in line.split(",")])
    book.save(tmp_path / "log.xlsx")
    found = jaxrel.fit(tmp_path / "log.xlsx", "exponential").parameters["rate"]
    assert (found.value, found.unit) == (pytest.approx(3 / 60 * 365), "/yr")


MIXED = "Type,time,Mode|Pump,10,Seal|ｐｕｍｐ.,20,shaft|Pump,30,seal|Pump,40,|Fan,50,shaft|Fan,30,"


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        (MIXED, "--by mode --ignore Type", {"Seal": 2 / 180, "shaft": 2 / 180}),
        (MIXED, "--by type --by Mode", {"Fan/shaft": 1 / 80, "Pump/Seal": 2 / 100, "Pump/shaft": 1 / 100}),
        ("Type,time,event|a,10,1|b,20,1|b,5,0|c,9,0", "--by type", {"a": 1 / 10, "b": 1 / 25}),
        ("Maker,time,event|a,10,1|b,20,1|b,5,0", "--column type=Maker", {"a": 1 / 10, "b": 1 / 25}),
        ("Asset,Age,Event,Cause|a,10,1,x|a,25,1,y|a,30,0,|b,5,1,x|b,20,0,", "--by Cause", {"x": 2 / 50, "y": 1 / 50}),
        ("Type,Asset,Age,Event|p,1,10,1|p,1,30,0|q,1,5,1|q,1,20,0", "--by type", {"p": 1 / 30, "q": 1 / 20}),
    ],
)
def test_by_type_and_by_mode(fit, text, options, expected):
    assert {name: rate(each) for name, each in fit(text, options).json()["fits"].items()} == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (ORDERS.replace("Asset", "Pump"), "", '--column "asset=Pump"'),
        (DATED.replace("Asset", "Pump"), "", '--column "asset=Pump"'),
        ("start,end|0,10|10,20", "", '--column "working=start" --column "found=end"'),
        ("start,stop,event|0,10,1|10,20,0", "", '--column "entry=start" --column "time=stop"'),
        ("Last inspected,time,event|5,10,1|5,20,0", "", '--column "working=Last inspected"'),
        ("Found failed,count|10,1|20,1", "", '--column "time=Found failed"'),
        ("Age,Last seen working,Found failed|3,0,10|12,10,20", "", '--column "found=Found failed"'),
        ("Installed,Failed,Last seen|2024-01-01,2024-01-11,2024-01-05", "", '--column "found=Failed"'),
        ("Installed,Failed|01/02/2024,11/02/2024", "", "--dates day-first"),
        ("Asset,time,event|a,10,1|a,5,1|b,7,0", "", '--ignore "Asset"'),
        ("Asset,TTF,event|a,10,1|a,20,0", "--repair-restores 0", "times between failures"),
        ("Maker,time,event|a,10,1|b,20,1", "--by Maker", '--column "type=Maker"'),
        ("Type,time,event|seal,10,1|,20,0", "--by type", '--column "mode=Type"'),
        ("time,event|10,1", "--by mode", "--column mode=HEADING"),
        ("time,event|10,1", "--repair-restores 0", "in a column 'asset'"),
        ("time,event,mode|10,1,|20,1,a", "--by mode", "cell C2"),
        ("time,mode|10,0|20,1|30,2", "--by mode", "mark survivors by 0"),
        ("left,right|20,10", "", "after it was found failed"),
        ("left,right|0,10|,x", "", "cell B3"),
        ("left,right,event|0,10,1|5,10,0", "", "yet it was found failed"),
        ("left,right,event|0,10,1|5,,1", "", "cell B3"),
        ("left,right,entry|2,10,5", "", "before its entry"),
        (ORDERS, "--repair-restores 1.5", "at most 1"),
        (ORDERS + "|a,40,1", "--repair-restores 0", "yet it has a later row"),
        (ORDERS + "|,4,1", "--repair-restores 0", "Name the asset"),
        (ORDERS, "--until 20d", "after --until"),
        ("Asset,Age,Event,Count|a,1,1,2|a,3,0,1", "", "cell D2"),
        ("Installed,Failed|2024-01-01,2024-01-11|2024-01-01,", "", "--until"),
        ("Failure date,Site|2024-01-11,x", "", "--installed 2024-01-10"),
        (DATED.replace("2024-01-16", "2024-01-06"), "", "before the part was installed"),
        (DATED.replace("2024-01-16", "2024-02-30"), "", "cell C4"),
        (DATED.replace("2024-01-16", "before 2024-01-16"), "", "cell C4"),
        (DATED.replace("21,,", "21,9999-12-31,"), "", "cell C5"),
        ("Installed,Last seen working,Found failed|45292,45300,45302", "", "Format the column as dates"),
        ("Last seen working|10|20", "", "no column has the lifetimes"),
        ("left,right|inf,10", "", "cell A2"),
        (DATED, "--until yesterday", "not a date"),
        ("Installed,Failed,Last seen|45292,45302,|45292,,45400", "", "not a date"),
    ],
)
def test_refused(fit, text, options, words):
    done = fit(text, options)
    assert done.status == 2 and words in done.err, done.err
    follow(lambda more: fit(text, f"{options} {more}"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "options", "title"),
    [
        ("left,right|0,10|10,20|30,", "", "Turnbull"),
        (ORDERS, "", "mean cumulative"),
        (MIXED, "--by mode --ignore Type", "Seal: "),
    ],
)
def test_the_report_has_its_plots(fit, tmp_path, text, options, title):
    assert fit(text, f"{options} --out {tmp_path / 'fit.svg'} --out {tmp_path / 'fit.csv'}").status == 0
    picture = (tmp_path / "fit.svg").read_text(encoding="utf-8")
    assert title in picture and "Weibull probability plot" in picture
