"""The table reader, through tables of equipment, and the text of model files."""

import contextlib
import csv
import io
import json
import math
import os
import random
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxrel
from jaxrel import ModelError
from jaxrel.formats import yaml_text
from jaxrel.formats.equipment import read_equipment

CLEAN = "Name,Quantity,Failure rate (1/yr),MTTR (h)\nPompe n°1 à eau,2,0.0096,8\nTransformer,1,0.015,1178.5\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
MEANING = {"Pompe n°1 à eau/1": (0.0096, 8), "Pompe n°1 à eau/2": (0.0096, 8), "Transformer": (0.015, 1178.5)}


def meaning(model):
    """Each part's failures a year and hours to repair."""
    numbers, found = model.inputs().numbers, {}
    for part in model.system.parts:
        terms = [time.arguments[0] for time in (part.life, part.repair)[: len(part.transitions)]]
        rate, *repair = (numbers[ref] if key == "rate" else 1 / numbers[ref] for key, ref in terms)
        found[part.name] = tuple(float(f"{x:.11g}") for x in (8760 * rate, *(1 / each for each in repair)))
    return found


@pytest.fixture
def load(tmp_path):
    def write_and_load(content, name="table.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return jaxrel.load(tmp_path / name)

    return write_and_load


def test_a_table_alone_is_a_series_of_its_rows():
    model = jaxrel.load(Path(__file__).parents[1] / "cases/equipment.csv")
    up = math.prod(1 / (1 + rate * hours / 8760) for rate, hours in meaning(model).values())
    assert 1 - up == pytest.approx(0.00210082296177, rel=1e-9)
    top = model.system.blocks[model.system.top]
    assert (top.kind, len(top.members), model.system.mission) == ("series", 22, None)


SAVED = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "stray byte": CLEAN.encode().replace("°".encode(), b"\xb0").replace(b"Name", "Ｎame".encode()),
    "line ends": CLEAN.replace("\n", "\r\n", 1).replace("8\n", "8\r").rstrip(),
    "semicolons": SEMICOLONS,
    "declared separator": "sep=;\n" + SEMICOLONS,
    "grouped digits": SEMICOLONS.replace("1178", "1.178"),
    "spaced digits": SEMICOLONS.replace("1178", "1\u00a0178"),
    "quoted digits": CLEAN.replace("1178.5", '"1,178.5"'),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", " , "),
    "capitals": CLEAN.replace("Failure rate (1/yr)", "FAILURE RATE [1/YR]"),
    "title": "Plant 4, revision 2\nName,A. Engineer\n\n" + CLEAN,
    "empty rows": CLEAN.replace("8\n", "8\n\n,,,\n  \n") + ",,,\n",
    "trailing separators": CLEAN.replace("8\n", "8,\n").replace(".5\n", ".5,\n"),
    "total": CLEAN + "Total,3,0.0342,\n",
    "units row": CLEAN.replace(" (1/yr),MTTR (h)", ",MTTR\n,-,1/yr,[h]"),
    "units of other columns": CLEAN.replace(" (1/yr),MTTR (h)", ",MTTR,Mass\n,pcs,1/yr,h,kg"),
    "remarks in headings": CLEAN.replace("(1/yr)", "(IEEE 493) (1/yr) [1]").replace("(h)", "(hours) [h]"),
    "units in cells": CLEAN.replace(" (h)", "").replace(",8", ",480 min").replace("1178.5", "1178.5 h"),
    "snake case": CLEAN.replace("Failure rate (1/yr),MTTR (h)", "failures_per_year,mttr_h"),
    "long headings": CLEAN.replace("Name,Quantity", "Tag No.,Qty").replace(
        "MTTR (h)", "Mean time to repair (MTTR) in hours"
    ),
    "symbols": CLEAN.replace("Failure rate (1/yr)", "Failure rate λ (yr⁻¹)"),
}


@pytest.mark.parametrize("how", SAVED)
def test_a_file_as_people_save_it_means_the_same(load, how):
    assert meaning(load(SAVED[how])) == MEANING


def test_other_scripts_and_model_files_in_code_pages(load):
    model = load("Name;MTTF (yr);MTTR (h)\nСиловой трансформатор;2;8\nМасляный выключатель;4;8\n".encode("cp1251"))
    assert set(meaning(model)) == {"Силовой трансформатор", "Масляный выключатель"}
    assert any("read as cp1251" in warning for warning in model.warnings)
    text = "jaxrel: 1\r\nenvironment: {temperature:\u00a027 °C}\r\ncomponents: {é: {failure: 2 /yr}}\r\nsystem: é"
    for encoding in ("cp1252", "utf-16", "utf-8-sig"):
        assert meaning(load(text.encode(encoding), "model.yaml")) == {"é": (2,)}


@pytest.mark.parametrize(
    ("headings", "cells", "expected"),
    [
        ("MTTF (yr),Repair rate (/d)", "4,2", (0.25, 12)),
        ("MTBF (h),MTTR (d)", "900,1", (10, 24)),
        ("MTBF (d),μ (1/h)", "74,0.0416666666666667", (5, 24)),
        ("MTBF (h),MTTR (d),Repair delay (h)", "910,1,10", (10, 24)),
        ("FIT,MTTR (h)", "1000,3", (0.00876, 3)),
        ("λ (/10⁶ h),MTTR (h)", "1,3", (0.00876, 3)),
        ("λ (×10⁻⁶) [1/h],MTTR (h)", "1,3", (0.00876, 3)),
        ("λ (10⁻⁶ 1/h),MTTR (h)", "1,3", (0.00876, 3)),
        ("λ (1/h),MTTR (hours/failure)", "1×10⁻⁶,3", (0.00876, 3)),
        ("Failure rate,Unit,MTTR,Unit", "1000,FIT,3,d", (0.00876, 72)),
        ("λ (1/h) (E-6),MTTR (h)", "1,3", (0.00876, 3)),
        ("λ (f/yr),MTBF (yr),MTTR (h)", "0.3,3.3,3", (0.3, 3)),
        ("λ (f/yr),MTTF (yr),MTTR (h)", ",2,", (0.5,)),
    ],
)
def test_the_usual_columns(load, headings, cells, expected):
    assert meaning(load(f"Name,{headings}\np,{cells}")) == {"p": expected}


def test_what_was_not_taken_as_written_is_said(load):
    model = load("Tag,Maker,Qty,MTTF (yr),MTTR (h),Capacity (MW)\n13.8 kV,A,1,2,,5\nspare,B,0,2,8,5\n")
    said = "\n".join(model.warnings)
    for words in ("did not use 'Maker'", "'13_8 kV'", "never repaired", "quantity of 0: 'spare'"):
        assert words in said
    assert (model.system.rating, model.system.rating_unit) == (5, "MW")


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("1178.5", '"1,200"', 3, r"cell D3, column 'MTTR \(h\)': '1,200' is ambiguous"),
        ("1178.5", "1,200", 3, "5 cells, and the header 4"),
        ("1178.5", "1.2.3", 3, "D3.*expected a number"),
        ("1178.5", "8-12", 3, "D3.*unit"),
        ("1178.5", "-8", 3, "D3.*negative"),
        ("1178.5", "1e999", 3, "D3.*not a finite"),
        ("0.015", "inf", 3, "C3.*expected a number"),
        ("0.015", "#DIV/0!", 3, "C3.*expected a number"),
        ("0.015", "", 3, "C3.*no failure rate"),
        (" (1/yr)", "", 2, "C2.*no unit"),
        ("(1/yr)", "(yr)", 2, "C2.*does not fit"),
        ("(h)", "(thousands) (h)", 2, "D2.*'thousands h' does not fit"),
        ("(h)", "(h)\n,,,d", 3, "D3.*'h d' does not fit"),
        (",2,", ",2.5,", 2, "B2.*whole number"),
        (",2,", ",1e9,", 2, "limit"),
        ("Transformer", '"Transformer', 3, "never closes"),
        ("Transformer", "Pompe n°1 à eau", 3, "also on line 2"),
        ("Failure rate", "Remark", 1, "no column has a failure rate"),
        ("Failure rate (1/yr)", "MTBF (h)", 2, "C2.*includes the repair time"),
        ("Quantity", "MTTF (yr)", 2, "B2.*disagrees"),
    ],
)
def test_refusals_name_the_cell(load, old, new, line, words):
    with pytest.raises(ModelError, match=words) as caught:
        load(CLEAN.replace(old, new))
    assert (Path(caught.value.file).name, caught.value.line) == ("table.csv", line)


def test_a_number_like_1_200_is_read_only_where_the_file_proves_how(load):
    assert meaning(load(SEMICOLONS.replace("1178,5", "1,200")))["Transformer"] == (0.015, 1.2)
    assert meaning(load(CLEAN.replace("1178.5", "1.200")))["Transformer"] == (0.015, 1.2)
    assert meaning(load(CLEAN.replace(",8", ',"2,000.5"').replace("1178.5", '"1,200"')))["Transformer"][1] == 1200
    assert "taken as a decimal point" in load("Name\tMTTF (h)\np\t12.000").warnings[1]
    for text in (SEMICOLONS.replace("1178,5", "1.200"), "Name;MTTF (h)\np;1,200", "Name;MTTF (h)\np;1.200"):
        with pytest.raises(ModelError, match="ambiguous"):
            load(text)


PLANT = """jaxrel: 1
tables: [parts.csv]
types: {pump: {failure: 2 /yr, repair: 1 d}}
crews: {fitters: {size: 1, serves: [valve]}}
system: {series: [a, b, v]}
scenarios: {other: {tables: [other.csv], components.v.repair: 3 h}}
"""


@pytest.fixture
def plant(load, tmp_path):
    (tmp_path / "parts.csv").write_text("Name,Type,MTTF (yr),MTTR (h)\na,Pump,,\nb,pump,4,\nv,valve,10,2\nx,pump,,\n")
    (tmp_path / "other.csv").write_text("Name,Type,MTTF (yr),MTTR (h)\na,pump,1,\nb,pump,,\nv,valve,5,2\n")
    return load(PLANT, "plant.yaml")


def test_rows_are_components_with_types_and_paths(plant, load):
    assert meaning(plant) == {"a": (2, 24), "b": (0.25, 24), "v": (0.1, 2), "x": (2, 24)}
    assert plant.system.crews[0].parts == (2,)
    assert (
        meaning(plant.set({"components.v.failure": 20, "types.pump.repair": 2})).items()
        >= {"v": (0.05, 2), "a": (2, 48)}.items()
    )
    with pytest.raises(ModelError, match=r"parts\.csv, line 4: 'v' is defined twice"):
        load(PLANT + "components: {v: pump}", "twice.yaml")
    with pytest.raises(ModelError, match=r"cell B2.*Did you mean 'pumps'"):
        load(PLANT.replace("{pump:", "{pumps:"), "misspelt.yaml")


def test_another_table_replaces_the_rows_also_after_saving(plant, tmp_path):
    (tmp_path / "elsewhere").mkdir()
    jaxrel.save(plant, file := tmp_path / "elsewhere/saved.yaml")
    assert jaxrel.load(file).digest == plant.digest
    for model in (plant, jaxrel.load(file)):
        assert meaning(model.scenario("other")) == {"a": (1, 24), "b": (2, 24), "v": (0.2, 3)}
    assert meaning(plant.set({"tables.1": "other.csv"}))["v"] == (0.2, 2)


def test_files_stay_in_reach_when_the_working_directory_changes(plant, tmp_path):
    with contextlib.chdir(tmp_path):
        model = jaxrel.load("plant.yaml")
    assert os.getcwd() != str(tmp_path) and len(model.scenario("other").system.parts) == 3


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(
    rows=st.dictionaries(st.text('aé,;"| 1', max_size=6).map("P{}0".format), st.floats(1e-7, 1e7), min_size=1),
    separator=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    quoting=st.sampled_from([csv.QUOTE_ALL, csv.QUOTE_MINIMAL]),
)
def test_any_dialect_gives_back_what_was_written(tmp_path_factory, rows, separator, decimal, encoding, quoting):
    rows = {" ".join(name.split()): value for name, value in rows.items()} | {"last": 0.5}
    text = io.StringIO()
    cells = [[repr(value).replace(".", decimal), name] for name, value in rows.items()]
    csv.writer(text, delimiter=separator, quoting=quoting).writerows([["MTTF (h)", "Name"], *cells])
    (file := tmp_path_factory.getbasetemp() / "dialect.csv").write_bytes(text.getvalue().encode(encoding))
    assert read_equipment(file, {}, None).components == {name: {"failure": f"{v!r} h"} for name, v in rows.items()}


@settings(derandomize=True, max_examples=40, deadline=None, database=None)
@given(
    rates=st.dictionaries(st.text("aé水:#'\" 1", max_size=5).map("P{}0".format), st.floats(1e-9, 1e9), min_size=1),
    write=st.sampled_from([yaml_text.dump, json.dumps, lambda data: json.dumps(data, indent="\t", ensure_ascii=False)]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_a_model_file_gives_back_what_was_written(tmp_path_factory, rates, write, encoding, line_end):
    parts = {name: {"failure": f"{rate!r} /yr"} for name, rate in rates.items()}
    text = write({"jaxrel": 1, "components": parts, "system": {"series": list(parts)}})
    (file := tmp_path_factory.getbasetemp() / "model.yaml").write_bytes(text.replace("\n", line_end).encode(encoding))
    assert jaxrel.load(file).parameters == {f"components.{name}.failure": rate for name, rate in rates.items()}


MODEL = "jaxrel: 1\ncomponents:\n  a: &a {failure: 2 /yr, repair: '8 h'}  # A pump\n  b: *a\nsystem: {series: [a, b]}\n"


@pytest.mark.parametrize(("name", "texts"), [("table.csv", [CLEAN, SEMICOLONS]), ("model.yaml", [MODEL])])
def test_damaged_files_raise_nothing_but_a_model_error(load, name, texts):
    draw, refused = random.Random(0), 0
    marks = [b"", b"\0", b"\xff", b"e9", b"!!", b"<<: ", *(mark.encode() for mark in '",;\n(#:%*?')]
    for _ in range(300):
        data = bytearray(draw.choice(texts).encode(draw.choice(["utf-8", "utf-8", "utf-16"])))
        for _ in range(draw.randint(1, 3)):
            at = draw.randrange(len(data))
            data[at : at + draw.randrange(4)] = draw.choice(marks)
        try:
            load(bytes(data), name)
        except ModelError:
            refused += 1
    assert 100 < refused < 300


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("Forced outage rate,Mean outage duration (h)", ["0.04,50", "0,0"]),
        ("FOR (%),MTTF (h)", ["4,1200", "0,0"]),
        ("EFOR,MTBF (h)", ["4 %,1250", "0,inf"]),
        ("FOR,MTTF Hr,MTTR Hr", ["0.04,1200,50", "0,0,0"]),
        ("MTTF (h),MTTR (h)", ["1200,50", "0,0"]),
        ("Forced outage rate (1/yr),MTTR (h)", ["7.3,50", "0,"]),
        ("FOR", ["0.04", "0"]),
    ],
)
def test_lists_of_generators(tmp_path, heading, cells):
    (file := tmp_path / "units.csv").write_text(f"Unit,PMax MW,{heading}\ncoal,80,{cells[0]}\nhydro,20,{cells[1]}")
    model = jaxrel.load({"tables": [str(file)], "system": {"sum": ["coal", "hydro"]}, "demand": "50 MW"})
    result = jaxrel.run(model)
    assert result["steady.unavailability"].value == pytest.approx(0.04)
    if heading == "FOR":
        assert "steady.outage_duration" not in result.measures
    else:
        assert result["steady.outage_duration"].value == pytest.approx(50)


def test_an_outage_rate_in_per_cent_must_say_so(tmp_path):
    (file := tmp_path / "units.csv").write_text("Unit,FOR,MTTR (h)\ncoal,4,50")
    with pytest.raises(ModelError, match=r"cell B2.*add \(%\)"):
        jaxrel.load(file)


FMECA = """ID,Item,Qty,Failure mode,Failure rate (1/yr),MTTR (h),Evident
1,Pump,2,Seal leak,0.3,8,yes
2,,,Seizure,0.1,48,
3,Relay,1,Stuck,0.02,2,no
4,Valve,1,,0.05,4,
"""
BY_RATIO = (
    "Item,Failure mode,Part failure rate (1/yr),Mode ratio (%),MTTR (h)\nPump,Leak,0.4,75,8\nPump,Seizure,,25,48\n"
)


def test_a_row_for_each_failure_mode(load):
    model = load(FMECA)
    pumps = {
        f"Pump/{n}/{mode}": figures
        for n in (1, 2)
        for mode, figures in (("Seal leak", (0.3, 8)), ("Seizure", (0.1, 48)))
    }
    assert meaning(model) == pumps | {"Relay/Stuck": (0.02, 2), "Valve": (0.05, 4)}
    assert [part.name for part in model.system.parts if part.hidden] == ["Relay/Stuck"]
    assert meaning(load(FMECA + "5,RELAY,,Spurious,0.1,1,\n")).keys() - meaning(model).keys() == {"Relay/Spurious"}
    assert meaning(load(BY_RATIO)) == {"Pump/Leak": (0.3, 8), "Pump/Seizure": (0.1, 48)}
    assert "the rest of the rate is left out: 'Pump'" in load(BY_RATIO.replace("75", "60")).warnings[-1]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (FMECA.replace("2,,,", "2,,3,"), "line 2 says otherwise"),
        (FMECA.replace("ID,", "Row,").replace("Seizure", "Seal leak"), "has the mode 'Seal leak' twice"),
        (FMECA.replace("Seizure", ""), "each needs a failure mode"),
        (BY_RATIO.replace(" (%)", ""), "add up to 100"),
        (BY_RATIO.replace(",,25", ",0.1,25"), "line 2 says otherwise"),
    ],
)
def test_modes_that_do_not_fit_together_are_refused(load, content, cause):
    with pytest.raises(ModelError, match=cause) as caught:
        load(content)
    assert caught.value.line == 3
