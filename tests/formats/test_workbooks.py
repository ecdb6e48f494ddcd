"""Workbooks of each format mean what their cells show."""

import datetime
import io
import random
import zipfile
from typing import NamedTuple
from xml.sax.saxutils import escape

import openpyxl
import pytest
import xlwt
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxrel
from jaxrel import ModelError
from jaxrel.formats.equipment import read_equipment
from jaxrel.formats.series_file import Request, read_series


class Percent(NamedTuple):
    value: float


class Tall(NamedTuple):
    """Merged with the cell below."""

    value: object


ERROR = "#REF!"
FORMATS = {Percent: "0%", datetime.datetime: "yyyy-mm-dd hh:mm", datetime.time: "hh:mm"}


def cells_of(rows):
    return ((r, c, cell) for r, row in enumerate(rows) for c, cell in enumerate(row) if cell is not None)


def xlsx(sheets):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name == "Hidden" else "visible"
        for r, c, cell in cells_of(rows):
            made = sheet.cell(r + 1, c + 1, getattr(cell, "value", cell))
            made.number_format = FORMATS.get(type(cell), "General")
            if isinstance(cell, Tall):
                sheet.merge_cells(None, r + 1, c + 1, r + 2, c + 1)
    book.save(stream)
    return stream.getvalue()


def xls(sheets):
    book, stream = xlwt.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.add_sheet(name)
        sheet.visibility = name == "Hidden"
        for r, c, cell in cells_of(rows):
            if cell == ERROR:
                sheet.row(r).set_cell_error(c, ERROR)
            elif isinstance(cell, Tall):
                sheet.write_merge(r, r + 1, c, c, cell.value)
            else:
                sheet.write(r, c, getattr(cell, "value", cell), xlwt.easyxf("", FORMATS.get(type(cell), "General")))
    book.save(stream)
    return stream.getvalue()


def ods_cell(cell):
    span, cell = (' table:number-rows-spanned="2"', cell.value) if isinstance(cell, Tall) else ("", cell)
    match cell:
        case None:
            return "<table:table-cell/>"
        case str() if cell.startswith("="):
            return f'<table:table-cell table:formula="of:{cell}"/>'
        case "#REF!":
            stored = '"float" office:value="0" table:formula="of:=[.#REF!]"'
        case Percent(value):
            stored = f'"percentage" office:value="{value}"'
        case datetime.datetime():
            stored = f'"date" office:date-value="{cell.isoformat()}"'
        case datetime.time():
            stored = f'"time" office:time-value="{cell:PT%HH%MM%SS}"'
        case _:
            stored = '"string"' if isinstance(cell, str) else f'"float" office:value="{cell}"'
    inside = f"<office:annotation><text:p>Checked</text:p></office:annotation><text:p>{escape(str(cell))}</text:p>"
    return f"<table:table-cell office:value-type={stored}{span}>{inside}</table:table-cell>"


def ods(sheets):
    spaces = (
        f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in ("office", "table", "text", "style")
    )
    rest = '<table:table-cell table:number-columns-repeated="16000"/></table:table-row>'
    text = f'<office:document-content {" ".join(spaces)}><office:automatic-styles><style:style style:name="Hidden">'
    text += '<style:table-properties table:display="false"/></style:style></office:automatic-styles>'
    text += "<office:body><office:spreadsheet>"
    for name, rows in sheets.items():
        text += f'<table:table table:name="{name}" table:style-name="{name}">'
        text += "".join(f"<table:table-row>{''.join(map(ods_cell, row))}{rest}" for row in rows)
        text += f'<table:table-row table:number-rows-repeated="1048000">{rest}</table:table>'
    return zipped({"content.xml": f"{text}</office:spreadsheet></office:body></office:document-content>"})


def zipped(members):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


def unzipped(data):
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


@pytest.fixture(scope="module", params=[xlsx, xls, ods])
def save(request, tmp_path_factory):
    file = tmp_path_factory.mktemp("books") / f"book.{request.param.__name__.upper()}"

    def write(**sheets):
        file.write_bytes(request.param(sheets))
        return file

    return write


PLANT = [
    ["Equipment list"],
    [],
    [None, Tall("Tag"), "λ", "MTTR", Tall("Capacity (%)")],
    [None, None, "1/yr", "[h]"],
    [None, 101, 1.125, Tall("8,5"), Percent(0.5)],
    [None, "b", 2, None, 60],
]


def test_a_sheet_as_people_lay_it_out(save):
    file = save(Cover=[["Cover page"]], Hidden=PLANT[:5], Plant=PLANT)
    found = read_equipment(file, {}, None)
    assert found.components == {
        "101": {"failure": "1.125 1/yr", "repair": "8.5 h", "capacity": "50.0 %"},
        "b": {"failure": "2.0 1/yr", "repair": "8.5 h", "capacity": "60.0 %"},
    }
    assert found.lines == {"101": 5, "b": 6}
    assert "read the sheet 'Plant', and not 'Cover'" in jaxrel.load(file).warnings[1]
    assert list(read_equipment(file, {"sheet": "hidden"}, None).components) == ["101"]
    with pytest.raises(ModelError, match="Did you mean 'Plant'"):
        jaxrel.load({"tables": [{"file": file, "sheet": "plants"}], "system": "101"})


def test_headings_under_a_heading_of_their_group(save):
    rows = [[Tall("Name"), "Reliability data"], [None, "MTTF (yr)", "MTTR (h)"], ["p", 4, 8]]
    assert read_equipment(save(S=rows), {}, None).components == {"p": {"failure": "4.0 yr", "repair": "8.0 h"}}


def test_dates_times_and_percentages(save):
    stamps = [datetime.datetime(2023, 1, 31, 23) + datetime.timedelta(minutes=30 * n) for n in (0, 1, 2, 4)]
    shares = [Percent(value) for value in (0.4, 0.5, 0.6, 0.8)]
    days, clocks = [s.replace(hour=0, minute=0) for s in stamps], [s.time() for s in stamps]
    for columns in ({"Date": stamps}, {"Date": days, "Time": clocks}):
        rows = [[*columns, "RH"], *zip(*columns.values(), shares, strict=True)]
        found = read_series(Request(save(S=rows), "humidity"))
        assert (found.values.tolist(), found.step) == ([40, 50, 60, 70, 80], 0.5)


def test_an_error_is_no_empty_cell(save):
    with pytest.raises(ModelError, match=r"cell C2.*#REF!"):
        jaxrel.load(save(S=[["Name", "MTTF (yr)", "MTTR (h)"], ["p", 4, ERROR]]))


def test_a_formula_needs_its_saved_value(tmp_path):
    sheets, file = {"S": [["Name", "MTTF (yr)", "MTTR (h)", "Remark"], ["p", 4, "=2*4", "=1"]]}, tmp_path / "book.xlsx"

    def saved_as(value):
        members = unzipped(xlsx(sheets))
        sheet = members["xl/worksheets/sheet1.xml"].replace(b"<v></v>", b"<v />").replace(b"<v/>", b"<v />")
        return zipped(members | {"xl/worksheets/sheet1.xml": sheet.replace(b"<v />", b"<v>%d</v>" % value, 1)})

    for data in (xlsx(sheets), ods(sheets), saved_as(0)):
        file.write_bytes(data)
        with pytest.raises(ModelError, match=r"cell C2.*no saved value"):
            jaxrel.load(file)
    file.write_bytes(saved_as(8))
    assert jaxrel.load(file).parameters["components.p.repair"] == 8


@pytest.mark.parametrize(
    ("members", "words"),
    [
        ({"xl/workbook.bin": ""}, "xlsb is not supported"),
        ({"content.xml": '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>'}, "DOCTYPE"),
        (
            {
                "content.xml": unzipped(ods({"S": [["Name"]]}))["content.xml"].replace(
                    b"<table:table-row>", b'<table:table-row table:number-rows-repeated="99999999999">'
                )
            },
            "more cells than the limit",
        ),
    ],
)
def test_refused(members, words, tmp_path):
    (tmp_path / "book.ods").write_bytes(zipped(members))
    with pytest.raises(ModelError, match=words):
        jaxrel.load(tmp_path / "book.ods")


@settings(derandomize=True, max_examples=12, deadline=None, database=None)
@given(
    rows=st.dictionaries(st.text("aé<&水 1", max_size=5).map("P{}0".format), st.floats(1e-7, 1e7), min_size=1),
    margins=st.tuples(st.integers(0, 4), st.integers(0, 4)),
)
def test_any_sheet_gives_back_what_was_written(save, rows, margins):
    rows = {" ".join(name.split()): float(f"{value:.15g}") for name, value in rows.items()}
    laid = [[]] * margins[0] + [[None] * margins[1] + list(row) for row in [("Name", "MTTF (h)"), *rows.items()]]
    assert read_equipment(save(S=laid), {}, None).components == {n: {"failure": f"{v!r} h"} for n, v in rows.items()}


def test_damaged_workbooks_raise_nothing_but_a_model_error(save):
    draw, refused = random.Random(0), 0
    whole = (file := save(S=PLANT)).read_bytes()

    def damaged(data):
        at = draw.randrange(len(data))
        return data[:at] + draw.choice([b"9", b"\0", b"\xff", b'"', b"A"]) + data[at + 1 :] * (draw.random() < 0.9)

    for _ in range(40):
        if whole.startswith(b"PK") and draw.random() < 0.8:
            name = draw.choice([name for name in unzipped(whole) if "sheet" in name or "content" in name])
            file.write_bytes(zipped(unzipped(whole) | {name: damaged(unzipped(whole)[name])}))
        else:
            file.write_bytes(damaged(whole))
        try:
            read_equipment(file, {}, None)
        except ModelError:
            refused += 1
    assert 0 < refused < 40


@pytest.mark.parametrize(
    ("value", "number_format", "repair"),
    [
        (3, '0" d"', "3.0 d"),
        (3, r"0.0\ \d;[Red]\-0.0", "3.0 d"),
        (3, 'General" days"', "3.0 days"),
        (3000, '0.0," d"', "3.0 d"),
        (30, '[<24]0" h";0" min"', "30.0 min"),
        (3, "#,##0.0_%_);(#,##0.0)_%", "3.0 h"),
        (3, '0" approx"', "3.0 h"),
        (1.25, "[h]:mm", "30.0 h"),
    ],
)
def test_a_number_format_gives_its_unit(tmp_path, value, number_format, repair):
    book = openpyxl.Workbook()
    book.active.append(["Name", "MTTF (h)", "MTTR_x000D_\n(h)"])
    book.active.append(["a", 100, value])
    book.active["C2"].number_format = number_format
    book.save(tmp_path / "parts.xlsx")
    assert read_equipment(tmp_path / "parts.xlsx", {}, None).components["a"]["repair"] == repair
