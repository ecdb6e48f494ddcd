"""How the time to read a file grows with its size: processor seconds for each reader, at a usual size and ten times it.

Usage: python scripts/benchmarks/reading.py    It needs xlwt, of the extra 'test'.
"""

import datetime
import json
import random
import sys
import tempfile
import time
import zipfile
from collections.abc import Iterator
from pathlib import Path

import openpyxl
import xlwt

import jaxrel
from jaxrel.formats import yaml_text

WORST_RATIO = 15
PART = {"components": {"p": {"failure": "1 /yr", "repair": "8 h", "capacity": "900 MW"}}, "system": "p"}


def write_rows(file, rows, above=""):
    file.write_text(above + "".join(",".join(map(str, row)) + "\n" for row in rows))


def equipment(count):
    return [["Name", "Failure rate (1/yr)", "MTTR (h)"], *([f"p{n}", 0.1 + n / 1e4, 8 + n % 50] for n in range(count))]


def hours(count):
    """Each with a value."""
    return ((datetime.datetime(2001, 1, 1) + datetime.timedelta(hours=n), n % 300 / 10) for n in range(count))


def model(file, count):
    parts = {name: {"failure": f"{rate} /yr", "repair": f"{repair} h"} for name, rate, repair in equipment(count)[1:]}
    write = json.dumps if file.suffix == ".json" else yaml_text.dump
    file.write_text(write({"jaxrel": 1, "components": parts, "system": {"series": list(parts)}}))


def table(file, count):
    write_rows(file, equipment(count))


def xlsx(file, count):
    book = openpyxl.Workbook()
    for row in equipment(count):
        book.active.append(row)
    book.save(file)


def xls(file, count):
    sheet = (book := xlwt.Workbook()).add_sheet("Parts")
    for line, row in enumerate(equipment(count)):
        for place, cell in enumerate(row):
            sheet.write(line, place, cell)
    book.save(file)


def ods(file, count):
    text = '<t:table-cell o:value-type="string"><x:p>{}</x:p></t:table-cell>'
    number = '<t:table-cell o:value-type="float" o:value="{}"/>'
    rows = (
        "".join((text if isinstance(cell, str) else number).format(cell) for cell in row) for row in equipment(count)
    )
    spaces = {"o": "office", "t": "table", "x": "text"}
    root = " ".join(f'xmlns:{key}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"' for key, name in spaces.items())
    sheet = "".join(f"<t:table-row>{row}</t:table-row>" for row in rows)
    body = f'<o:body><o:spreadsheet><t:table t:name="Parts">{sheet}</t:table></o:spreadsheet></o:body>'
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("content.xml", f"<o:document-content {root}>{body}</o:document-content>")


def weather(file, count):
    write_rows(file, ([f"{at:%d/%m/%Y %H:%M}", value] for at, value in hours(count)), "Date,Temperature (C)\n")


def epw(file, count):
    rows = ([at.year, at.month, at.day, at.hour + 1, 60, "?", value, *[0] * 28] for at, value in hours(count))
    write_rows(file, rows, "LOCATION\nDATA PERIODS,1,1,Data\n")


def tmy3(file, count):
    rows = ([f"{at:%m/%d/%Y}", f"{at.hour + 1}:00", value, *[0] * 65] for at, value in hours(count))
    write_rows(file, rows, f"723170,SITE\nDate (MM/DD/YYYY),Time (HH:MM),Dry-bulb (C){',Other' * 65}\n")


def load(file, count):
    write_rows(file, ([n + 1, 500 + n % 977 / 4] for n in range(count)), "Hour,Load (MW)\n")


def lifetimes(file, count):
    write_rows(file, ([10 + n / 100, n % 2, n % 10] for n in range(count)), "time,event,entry\n")


def inspections(file, count):
    rows = ([n % 97 / 10, n % 97 / 10 + 1 + n / 1e5 if n % 3 else ""] for n in range(count))
    write_rows(file, rows, "Last seen working (yr),Found failed (yr)\n")


def repairs(count):
    """Of assets that wear, each with nine and then the end of its watching."""
    draw = random.Random(0)
    for asset in range(count // 10):
        now = age = 0.0
        for number in range(10):
            reached = (age**2.5 + draw.expovariate(1)) ** 0.4
            now, age = now + reached - age, reached / 2
            yield f"P{asset}", now + 0.01, int(number < 9)


def work_orders(file, count):
    write_rows(file, repairs(count), "Asset,Age (yr),Event\n")


def dated_orders(file, count):
    new = datetime.date(2001, 1, 1)
    days = ((asset, new + datetime.timedelta(365 * age), event) for asset, age, event in repairs(count))
    rows = ([asset, f"{new:%d/%m/%Y}", f"{day:%d/%m/%Y}", event, "ab"[day.day % 2]] for asset, day, event in days)
    write_rows(file, rows, "Asset,Installed,Date,Event,Mode\n")


def fault_tree(file, count):
    events = [f'<define-basic-event name="e{n}"><float value="1e-3"/></define-basic-event>' for n in range(count + 1)]
    pairs = "".join(f'<and><event name="e{n}"/><event name="e{n + 1}"/></and>\n' for n in range(count))
    file.write_text(f'<opsa-mef><define-gate name="top"><or>{pairs}</or></define-gate>{"".join(events)}</opsa-mef>')


def as_weather(file):
    return jaxrel.load(PART | {"environment": {"temperature": {"file": file}}})


# By the file's name: what writes it, what reads it, and its usual number of rows.
READERS = {
    "model.yaml": (model, jaxrel.load, 500),
    "model.json": (model, jaxrel.load, 500),
    "equipment.csv": (table, jaxrel.load, 500),
    "equipment.xlsx": (xlsx, jaxrel.load, 500),
    "equipment.xls": (xls, jaxrel.load, 500),
    "equipment.ods": (ods, jaxrel.load, 500),
    "weather.csv": (weather, as_weather, 8760),
    "weather.epw": (epw, as_weather, 8760),
    "tmy3.csv": (tmy3, as_weather, 8760),
    "load.csv": (load, lambda file: jaxrel.load(PART | {"demand": {"file": file}}), 8760),
    "lifetimes.csv": (lifetimes, lambda file: jaxrel.fit(file, "exponential", unit="yr"), 2000),
    "inspections.csv": (inspections, lambda file: jaxrel.fit(file, "weibull").kaplan_meier, 2000),
    "work-orders.csv": (work_orders, lambda file: jaxrel.fit(file, "weibull"), 2000),
    "dated-orders.csv": (dated_orders, lambda file: jaxrel.fit(file, "weibull", by="mode", repair_restores=0), 2000),
    "tree.xml": (fault_tree, jaxrel.load, 1000),
}


def seconds(read, file):
    began = time.process_time()
    read(file)
    return time.process_time() - began


def timings() -> Iterator[tuple[str, int, float, float]]:
    """Each file's name, its usual rows, and the seconds at both sizes: the least of two, to leave out compiling."""
    with tempfile.TemporaryDirectory() as folder:
        for name, (write, read, rows) in READERS.items():
            file, found = Path(folder, name), []
            for count in (rows, 10 * rows):
                write(file, count)
                found.append(min(seconds(read, file) for _ in range(2)))
            yield name, rows, *found


def main() -> int:
    print("| File | Rows | Seconds | At ten times the rows | Ratio |\n|---|---|---|---|---|")
    worst = 0.0
    for name, rows, small, large in timings():
        print(f"| {name} | {rows:,} | {small:.2f} | {large:.2f} | {large / small:.1f} |", flush=True)
        worst = max(worst, large / small)
    return worst > WORST_RATIO


if __name__ == "__main__":
    sys.exit(main())
