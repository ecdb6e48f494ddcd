"""How the time to load a file grows with its size. Prints processor seconds at one size and at ten times that."""

import datetime
import tempfile
import time
from pathlib import Path

import openpyxl

import jaxrel


def model_file(folder, rows):
    parts = "".join(f"  p{n}: {{failure: {0.1 + n / 1e4:.4f} /yr, repair: {8 + n % 50} h}}\n" for n in range(rows))
    names = ", ".join(f"p{n}" for n in range(rows))
    (folder / "model.yaml").write_text(f"jaxrel: 1\ncomponents:\n{parts}system: {{series: [{names}]}}\n")
    return folder / "model.yaml"


def counted_parts(folder, rows):
    return {"components": {"p": {"count": rows, "failure": "1 /yr", "repair": "8 h"}}, "system": {"series": ["p"]}}


def equipment(rows):
    return [["Name", "Failure rate (1/yr)", "MTTR (h)"], *([f"p{n}", 0.1 + n / 1e4, 8 + n % 50] for n in range(rows))]


def equipment_csv(folder, rows):
    (folder / "parts.csv").write_text("\n".join(",".join(map(str, row)) for row in equipment(rows)))
    return folder / "parts.csv"


def equipment_workbook(folder, rows):
    book = openpyxl.Workbook()
    for row in equipment(rows):
        book.active.append(row)
    book.save(folder / "parts.xlsx")
    return folder / "parts.xlsx"


def weather_csv(folder, rows):
    start = datetime.datetime(2001, 1, 1)
    lines = (f"{start + datetime.timedelta(hours=n):%d/%m/%Y %H:%M},{n % 300 / 10}\n" for n in range(rows))
    (folder / "weather.csv").write_text("Date,Temperature (C)\n" + "".join(lines))
    return counted_parts(folder, 1) | {"environment": {"temperature": {"file": folder / "weather.csv"}}}


def seconds(source):
    began = time.process_time()
    jaxrel.load(source)
    return time.process_time() - began


if __name__ == "__main__":
    sizes = {model_file: 500, counted_parts: 10_000, equipment_csv: 500, equipment_workbook: 500, weather_csv: 8760}
    with tempfile.TemporaryDirectory() as name:
        for make, rows in sizes.items():
            seconds(make(Path(name), 10))  # Imports are not counted.
            small, large = (seconds(make(Path(name), count)) for count in (rows, 10 * rows))
            print(
                f"{make.__name__:20} {rows:6,} rows {small:5.2f} s, ten times: {large:5.2f} s (× {large / small:.1f})"
            )
