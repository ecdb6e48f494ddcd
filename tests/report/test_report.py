"""The report layer, on results that are written out here rather than computed."""

import csv
import io
import json
import math
import re
import shutil
import subprocess
import xml.etree.ElementTree as ET
from decimal import Decimal
from urllib.parse import unquote

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxrel
from jaxrel import report
from jaxrel.analysis.sensitivity import Effect, Sensitivity
from jaxrel.report import curves, digits, inputs
from jaxrel.report.content import Bars, HeatMap, Line, Lines, Timeline
from jaxrel.report.views.result import worth_showing
from jaxrel.report.writers import diagram, figures, text
from jaxrel.results import Curve, Estimate, Result

PART = {"failure": "1 /yr", "repair": "8 h"}
AWKWARD = ["=1+1", "<img src=x onerror=alert(1)>", "[bold]$x^$", "\x1b[31mred", "@泵 & co"]


def simulated(value, stderr, unit="", **more):
    return Estimate(value, unit, "simulation", stderr, **more)


@pytest.fixture(scope="module")
def result():
    model = jaxrel.Model(
        name="</title><script>document.title = 'ran'</script>",
        mission="10 yr",
        components=dict.fromkeys(AWKWARD, PART),
        system={"series": [AWKWARD[0], {"parallel": AWKWARD[1:]}]},
    )
    hours = np.linspace(0, 87600, 11)
    return Result(
        model,
        measures={
            "steady.availability": Estimate(0.999),
            "steady.unavailability": Estimate(1e-3),
            "steady.down": Estimate(1e-3),
            "mean.unavailability": simulated(1.0123e-3, 2.1e-5, spread=(0.0, 1e-3, 2e-3)),
            "final.unavailability": simulated(0.0, 0.0, upper_bound=2.991e-3),
            "mttf": Estimate(math.inf, "yr"),
        },
        cross_check={"steady.unavailability": simulated(1.03e-3, 2e-5)},
        omitted={"final.reliability": "too many states"},
        curves={"unavailability": Curve(hours, hours / 1e8, np.full(11, 1e-5), "simulation")},
        causes={name: simulated(5.0 - place, 0.1, "h/yr") for place, name in enumerate(AWKWARD)},
        costs={"mean": {("kind", "repairs"): Estimate(1234.5, "/yr"), ("part", "=1+1"): Estimate(1234.5, "/yr")}},
        notes=["a <note>"],
        stories=1000,
        seed=7,
        interrupted=True,
    )


@pytest.mark.parametrize(
    ("found", "printed"),
    [
        (Estimate(0.000330211), "0.0003302"),
        (Estimate(0.999669789), "0.9996698"),
        (Estimate(1 - 2**-53), "1"),
        (Estimate(2.41234e-19), "2.412e-19"),
        (Estimate(1234567.8, "/yr"), "1,235,000 /yr"),
        (Estimate(math.inf, "yr"), "inf yr"),
        (Estimate(0.0), "0"),
        (Estimate(0.123456, accuracy=4e-4), "0.123"),
        (Estimate(0.123456, accuracy=1e-12), "0.1235"),
        (simulated(0.0123456, 0.000321), "0.01235 ± 0.00032"),
        (simulated(0.0123456, 0.0000999), "0.01235 ± 0.00010"),
        (simulated(-3.21456e-9, 1.23e-11), "(-3.215 ± 0.012)e-9"),
        (simulated(123456.0, 789.0, "h"), "123,460 ± 790 h"),
        (simulated(0.0, 0.0, upper_bound=2.91e-6), "< 3.0e-6"),
        (simulated(1.0, 0.0, lower_bound=1 - 2.91e-6), "> 0.9999970"),
        (simulated(math.inf, 0.0, "yr", lower_bound=1399.0), "> 1,300 yr"),
    ],
)
def test_only_earned_digits(found, printed):
    assert digits.estimate(found) == printed


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.floats(-1e300, 1e300), st.floats(0, 1e300))
def test_printed_numbers_are_the_numbers(value, error):
    def read(words):
        return Decimal(words.replace(",", ""))

    assert abs(read(digits.number(value)) - Decimal(repr(value))) <= abs(Decimal(value)) * Decimal("0.00051")
    assert read(digits.estimate(simulated(0.0, 0.0, upper_bound=value))[2:]) >= Decimal(repr(value))
    assert read(digits.estimate(simulated(0.0, 0.0, lower_bound=value))[2:]) <= Decimal(repr(value))
    if pair := re.fullmatch(r"\(?(\S+) ± ([^)]+)\)?(e.+)?", digits.estimate(simulated(value, error))):
        shown = [read(pair[place] + (pair[3] or "")) for place in (1, 2)]
        assert abs(shown[0] - Decimal(repr(value))) <= Decimal(repr(error)) * Decimal("0.051")
        assert abs(shown[1] - Decimal(repr(error))) <= Decimal(repr(error)) * Decimal("0.051")


def test_json_is_strict_and_says_how_to_repeat(result):
    found = json.loads(report.to_json(result), parse_constant=pytest.fail)
    assert found == result.to_dict()
    assert found["measures"]["mttf"] == {"value": "inf", "unit": "yr", "method": "exact"}
    assert found["measures"]["mean.unavailability"]["p90"] == 2e-3
    assert found["measures"]["final.unavailability"]["upper_bound"] == 2.991e-3
    assert found["cross_check"]["steady.unavailability"]["difference_in_stderr"]["value"] == pytest.approx(1.5)
    assert found["costs"]["mean"]["by_kind"]["repairs"]["value"] == 1234.5
    assert (found["seed"], found["stories"], found["model"]["hash"]) == (7, 1000, result.model.digest)
    assert found["versions"]["jaxrel"] == jaxrel.__version__
    assert found["notes"] == ["a <note>"]


def test_text(result):
    printed = repr(result)
    rows = {line.split()[0]: re.split(r"  +", line)[1:] for line in reversed(printed.splitlines()) if line}
    assert rows["steady.unavailability"] == ["0.001", "0.001030 ± 0.000020", "+1.5", "8.76"]
    assert rows["mean.unavailability"] == ["0.001012 ± 0.000021", "8.87 ± 0.18"]
    assert rows["final.unavailability"] == ["< 0.0030"]
    assert rows["final.reliability"] == ["too many states"]
    assert "steady.down" not in rows
    assert "Interrupted after 1,000 stories" in printed
    assert "\x1b" not in printed and "[bold]$x^$" in printed


def test_rows_that_repeat_others_are_left_out():
    names = [f"steady.{what}" for what in ("availability", "unavailability", "up", "derated", "down", "production")]
    assert worth_showing(names, jaxrel.load("pumps").system) == names[:2]
    assert worth_showing(["steady.up"], jaxrel.load("pumps").system) == ["steady.up"]
    assert set(names) - set(worth_showing(names, jaxrel.load("fc-mcr").system)) == {"steady.up"}
    assert set(names) - set(worth_showing(names, jaxrel.load("combined-cycle").system)) == {"steady.down"}


def test_csv_and_pandas_hold_every_measure_in_full(result, tmp_path):
    result.write(tmp_path / "r.CSV")
    rows = {row["measure"]: row for row in csv.DictReader(io.StringIO((tmp_path / "r.CSV").read_text()))}
    assert {name: float(row["value"]) for name, row in rows.items()} == {
        name: found.value for name, found in result.measures.items()
    }
    assert float(rows["mean.unavailability"]["stderr"]) == 2.1e-5
    pytest.importorskip("pandas")
    frame = result.to_pandas()
    assert list(frame.index) == list(rows)
    assert frame.loc["mean.unavailability", "stderr"] == 2.1e-5


def test_names_stay_text_in_csv(result):
    written = report.data.csv_bytes(inputs.tables(result.model)[0]).decode("utf-8-sig")
    names = {row[0] for row in csv.reader(io.StringIO(written))}
    assert {"'=1+1", "'@泵 & co", "[bold]$x^$"} <= names


def test_workbook(result, tmp_path):
    report.write(result, tmp_path / "r.xlsx", command="jaxrel run it")
    book = openpyxl.load_workbook(tmp_path / "r.xlsx")
    assert {cell.data_type for sheet in book for row in sheet.rows for cell in row} <= {"s", "n"}
    assert list(book["Downtime by cause"].values)[1][:3] == ("=1+1", 5.0, 0.1)
    assert [row[1] for row in book["Curves"].values][-1] == 87600 / 1e8
    assert ("command", "jaxrel run it") in book["How to repeat this run"].values
    assert list(book["Downtime by cause"].values)[1][-1] == pytest.approx(5 / 15)
    assert list(book["Spread between stories"].values)[1][1:] == pytest.approx((0, 8.76, 17.52))
    assert "too many states" in str([list(sheet.values) for sheet in book])
    assert book.sheetnames[0] == "Measures"


def test_a_text_that_a_cell_cannot_hold_is_refused(result, tmp_path):
    with pytest.raises(jaxrel.ModelError, match="longer than an Excel cell"):
        report.write(result, tmp_path / "r.xlsx", command="x" * 32_768)
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("ignore:Glyph")
@pytest.mark.parametrize(("suffix", "start"), [(".png", b"\x89PNG"), (".svg", b"<?xml"), (".pdf", b"%PDF")])
def test_pictures(result, tmp_path, suffix, start):
    report.write(result, tmp_path / f"r{suffix}")
    assert (tmp_path / f"r{suffix}").read_bytes().startswith(start)


def test_plot_draws_the_numbers_with_units(result):
    curve, causes = result.plot().axes
    assert (curve.get_xlabel(), causes.get_xlabel()) == ("time (yr)", "downtime (h/yr)")
    assert curve.lines[0].get_xydata()[-1] == pytest.approx([10, 87600 / 1e8])
    assert [bar.get_width() for bar in causes.patches] == [5, 4, 3, 2, 1]


def test_a_curve_does_not_pass_off_a_few_planned_outages_as_all():
    def drawn(every, duration):
        visits = {"service": {"of": "a", "every": every, "duration": duration}}
        model = jaxrel.Model(mission="15 yr", components={"a": PART}, system="a", maintenance=visits)
        chart = curves.chart(model, "unavailability", Curve(np.linspace(0, 15 * 8760, 101), values, None, "exact"))
        return chart.title, chart.lines[0].y.max(), len(chart.lines[0].y)

    values = np.where(np.isin(np.arange(101), (40, 80)), 1.0, 1e-3)
    assert drawn("2 yr", "8 h") == ("Unavailability over the mission, between planned outages (exact)", 1e-3, 99)
    assert drawn("2 yr", "0 h") == ("Unavailability over the mission (exact)", 1.0, 101)
    assert "all fall on maintenance visits" in drawn("0.05 yr", "8 h")[0]


def test_derivatives_of_rounding_size_are_not_ranked():
    model = jaxrel.Model(components={"a": PART}, system="a", mission="1 yr")
    sizes = {"components.a.failure": 0.5, "components.a.repair": -4e-19, "mission": 0.0}
    effects = {path: Effect(Estimate(size), Estimate(size), "autodiff") for path, size in sizes.items()}
    found = Sensitivity(model, "steady.unavailability", Estimate(1.0), effects)
    printed = repr(found)
    assert "4e-19" not in printed and "rounding alone, for components.a.repair." in printed
    assert "The derivative is 0 for mission." in printed
    assert found.to_dict()["parameters"]["components.a.repair"]["derivative"]["value"] == -4e-19


def test_every_kind_of_chart_draws():
    x = np.array([3.0, 1.0, 2.0])
    drawn = figures.figure(
        [
            Lines("a", "x", "y", [Line("_one", x, x, (x - 1, x + 1), "steps"), Line("two", x, 9 * x)], log_y=True),
            Bars("b", "x", ["p", "q"], {"one": [-1.0, math.inf], "two": [simulated(1.0, 0.1), 2.0]}),
            HeatMap("c", "x", "y", "z", x, [1, 2], [x, 10 * x], log=True),
        ]
    )
    assert drawn._repr_png_().startswith(b"\x89PNG")
    assert [label.get_text() for label in drawn.axes[0].get_legend().get_texts()] == ["_one", "two"]
    assert drawn.axes[2].collections[0].get_array().tolist() == [[1, 2, 3], [10, 20, 30]]


@pytest.mark.parametrize(
    "chart",
    [
        Lines("a", "x", "y", [Line("one", [1, 2], [3, 4]), Line("two", [1, 2], [5, 60])], log_y=True),
        Bars("b", "x", ["p", "q"], {"one": [-1.0, 3.0]}),
        HeatMap("c", "x", "y", "z", np.arange(60), np.arange(50), np.arange(3000).reshape(50, 60)),
        Timeline("d", "x", 9.0, [("p", [(1.0, 2.0, "in repair")])]),
    ],
    ids=lambda chart: type(chart).__name__,
)
def test_a_page_has_the_same_chart_as_a_file(chart):
    assert figures.svg(chart) == figures.picture(figures.figure([chart]), ".svg")


def test_notebook_html_is_well_formed_and_keeps_names_as_text(result):
    root = ET.fromstring(result._repr_html_())
    assert {element.tag for element in root.iter()}.isdisjoint({"script", "img"})
    assert AWKWARD[1] in [cell.text for cell in root.iter("td")]


def test_bare_times_are_spelt_out():
    model = jaxrel.Model(
        components={"a": PART | {"repair_delay": "2 d"}, "idle": {"failure": "5 yr"}},
        spares={"yard": {"serves": "a", "stock": 1, "lead_time": "3 wk"}},
        maintenance={"service": {"of": "a", "every": "1 yr", "duration": "4 h"}},
        system="a",
    )
    printed = " ".join(" ".join(map(text.table_text, inputs.tables(model))).split())
    for words in (
        "failure exponential (rate 1 /yr)",
        "repair exponential (mean 8 h)",
        "failure exponential (mean 5 yr)",
        "repair never",
        "repair delay fixed 2 d",
        "lead time fixed 3 wk",
        "duration fixed 4 h",
        "not used by the system idle",
    ):
        assert words in printed


def _boxes(svg):
    """Each box's name, and its left, top, right and bottom."""

    def visit(element, x, y):
        dx, dy = map(float, re.findall(r"[-\d.]+", element.get("transform", "0 0")))
        if element.tag == "rect" and element.get("class") != "frame":
            yield element[0].text, (x, y, x + float(element.get("width")), y + float(element.get("height")))
        for child in element:
            yield from visit(child, x + dx, y + dy)

    return list(visit(ET.fromstring(svg), 0, 0))


@pytest.mark.parametrize(("name", "count"), [("combined-cycle", 28), ("bridge", 7), ("fc-mcr", 9)])
def test_diagram_has_every_part_and_no_overlap(name, count):
    (drawn,) = diagram.diagrams(jaxrel.load(name).system)
    boxes = [box for _, box in _boxes(drawn.svg)]
    assert len(boxes) == count
    for place, a in enumerate(boxes):
        assert all(a[2] <= b[0] or b[2] <= a[0] or a[3] <= b[1] or b[3] <= a[1] for b in boxes[:place])


def _shades(page):
    """The legend's label for each box."""
    labels = {shade.colour: shade.label for shade in diagram.SHADES}
    boxes = re.findall(r'<rect class="\w+" style="fill: (#\w+)"[^>]*><title>(.*?)</title>', page)
    return {name: labels[colour] for colour, name in boxes}


def test_a_page_leads_with_the_cost_and_shades_the_causes(tmp_path):
    model = jaxrel.Model(mission="1 yr", components=dict.fromkeys("abcd", PART), system={"series": list("abcd")})
    found = {"mean.availability": simulated(0.99, 1e-4), "mean.cost_rate": simulated(1234.0, 5.0, "/yr")}
    causes = {name: simulated(hours, 0.1, "h/yr") for name, hours in {"a": 80.0, "b": 15.0, "c": 5.0}.items()}
    report.write(Result(model, found, causes=causes, stories=100, interrupted=True), tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert re.search(r'class="card">(.*?)</div>', page)[1].startswith("<span>Cost")
    assert _shades(page) == {"a": "30 % or more", "b": "10 to 30 %", "c": "1 to 10 %", "d": "under 1 %"}


def test_a_box_of_many_parts_has_the_shade_of_the_greatest():
    model = jaxrel.Model(components={"a": PART | {"count": 50}}, system={"series": ["a"]})
    (drawn,) = diagram.diagrams(model.system, {"a/1": math.nan, "a/7": 0.05, "a/40": 0.2})
    assert _shades(drawn.svg) == {"a/1": "under 1 %", "49 more alike": "10 to 30 %"}


def test_diagram_of_a_large_model_stays_small_and_says_what_it_leaves_out():
    cells = [f"c{place}" for place in range(100)]
    types = {"line": {"components": dict.fromkeys(cells, PART), "system": {"series": cells}}}
    copies = jaxrel.Model(
        types=types, components={"a": {"type": "line", "count": 50}}, system={"k_of_n": {"k": 45, "of": ["a"]}}
    )
    (drawn,) = diagram.diagrams(copies.system)
    assert "45 of 50" in drawn.svg
    assert [name for name, _ in _boxes(drawn.svg)] == [*cells[:29], "71 more", "49 more alike"]
    lines = list("abcdefghij")
    unlike = jaxrel.Model(types=types, components=dict.fromkeys(lines, "line"), system={"parallel": lines})
    first, *further = diagram.diagrams(unlike.system)
    assert [name for name, _ in _boxes(first.svg)][-2:] == ["g (diagram 8)", "3 more"]
    assert further[-1].title == "Diagram 8: g"


# Added to a copy of the page, whose policy allows no script: writes what the browser made of it into the title.
_PROBE = """<script>addEventListener("load", () => { document.title = encodeURIComponent(JSON.stringify({
    heading: document.querySelector("h1").textContent,
    scripts: document.scripts.length,
    images: [...document.images].map(image => image.naturalWidth),
    overflow: document.documentElement.scrollWidth - innerWidth,
    cells: [...document.querySelectorAll("td")].map(cell => cell.textContent),
    spilt: [...document.querySelectorAll("svg rect + text")].filter(
        label => label.getBBox().width > label.previousElementSibling.getBBox().width).length,
    boxes: document.querySelectorAll("svg rect.part").length}))})</script>"""


@pytest.mark.filterwarnings("ignore:Glyph")
def test_page_in_a_browser(result, tmp_path):
    report.write(result, tmp_path / "r.html", command="jaxrel run it")
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert re.findall(r'(?:src|href)="(?!data:)|url\(|@import', page) == []
    if not (browser := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("there is no Chromium")
    probed = tmp_path / "probed.html"
    probed.write_text(page.replace("img-src", "script-src 'unsafe-inline'; img-src", 1) + _PROBE, encoding="utf-8")
    offline = ["--disable-background-networking", "--disable-component-update", "--host-resolver-rules=MAP * ~NOTFOUND"]
    flags = ["--headless", "--no-sandbox", "--disable-gpu", f"--user-data-dir={tmp_path / 'profile'}", *offline]
    done = subprocess.run([browser, *flags, "--dump-dom", probed.as_uri()], capture_output=True, timeout=120)
    seen = json.loads(unquote(re.search(rb"<title>(.*?)</title>", done.stdout)[1].decode()))
    assert seen["heading"] == result.model.name
    assert (seen["scripts"], seen["boxes"], seen["spilt"]) == (1, len(AWKWARD), 0)
    assert len(seen["images"]) == 2 and all(seen["images"])
    assert seen["overflow"] <= 0
    assert {AWKWARD[1], "jaxrel run it", result.model.digest} <= set(seen["cells"])
