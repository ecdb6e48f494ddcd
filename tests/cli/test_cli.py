"""The command: its options, its output and its refusals."""

import csv
import math
import os
from pathlib import Path

import openpyxl
import pytest

import jaxrel
from jaxrel.cli.common import progress
from jaxrel.engines import running

# One structure for all, so that little is compiled.
PUMP = """\
jaxrel: 1
name: One pump
mission: 1 yr
components:
  pump: {failure: 2 /yr, repair: 73 h}
system: pump
scenarios:
  quick:
    components.pump.repair: 7.3 h
"""
STEADY = "--measure steady.unavailability --points 0"


def unavailability(failures_a_year=2, repair_hours=73):
    return 1 / (1 + 8760 / (failures_a_year * repair_hours))


def value(done, name="steady.unavailability"):
    return done.json()["measures"][name]["value"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("pump.yaml").write_text(PUMP)
    return tmp_path


def test_run_prints_hours_beside_probabilities(command):
    done = command(f"run pump.yaml {STEADY}")
    assert (done.status, done.err) == (0, "")
    assert "steady.unavailability 0.01639 143.6 exact" in " ".join(done.out.split())


def test_scenario_then_set(command):
    assert value(command(f"run pump.yaml {STEADY} --json --scenario quick")) == pytest.approx(unavailability(2, 7.3))
    done = command(f"run pump.yaml {STEADY} --json --scenario quick --set 'components.pump.repair = 2 d'")
    assert value(done) == pytest.approx(unavailability(2, 48))
    done = command(f"run pump.yaml {STEADY} --json --set 'components.pump={{failure: 5 /yr, repair: 1 h}}'")
    assert value(done) == pytest.approx(unavailability(5, 1))
    assert done.json()["model"]["hash"] != jaxrel.load("pump.yaml").digest


def test_both_engines_and_the_seed(command):
    line = "run pump.yaml --method both --stories 2e3 --measure mean.unavailability --points 0"
    found = command(f"{line} --json").json()
    exact, check = found["measures"]["mean.unavailability"], found["cross_check"]["mean.unavailability"]
    assert exact["value"] == pytest.approx(unavailability() * (1 + math.expm1(-122) / 122))
    gap = (check["simulated"]["value"] - exact["value"]) / check["simulated"]["stderr"]
    assert check["difference_in_stderr"]["value"] == pytest.approx(gap) and abs(gap) < 4
    assert (found["stories"], found["seed"]) == (2000, 0)
    assert f" {gap:+.1f} " in command(line).out
    assert command(f"{line} --json").json() == found
    assert command(f"{line} --json --seed 1").json()["cross_check"] != found["cross_check"]


def test_step_sets_the_curves_grid(command):
    curve = command("run pump.yaml --measure final.unavailability --step 73d --json").json()["curves"]["unavailability"]
    assert curve["hours"] == pytest.approx([1752 * step for step in range(6)])
    assert curve["values"] == pytest.approx([-unavailability() * math.expm1(-122 * step / 5) for step in range(6)])


def test_out_writes_a_file_and_still_prints(command):
    assert "0.01639" in command(f"run pump.yaml {STEADY} --out r.csv").out
    (row,) = csv.DictReader(Path("r.csv").read_text().splitlines())
    assert float(row["value"]) == pytest.approx(unavailability(), rel=1e-12)
    assert command(f"run pump.yaml {STEADY} --json --out r.json").out == Path("r.json").read_text()


def test_a_report_has_sensitivities_scenarios_and_the_command(command):
    assert command(f"run pump.yaml {STEADY} --out r.html --out r.xlsx").status == 0
    page, book = Path("r.html").read_text(encoding="utf-8"), openpyxl.load_workbook("r.xlsx")
    for words in ("Block diagram", "components.pump.failure", "0.001664", f"jaxrel run pump.yaml {STEADY}"):
        assert words in page.replace("<wbr/>", "")
    assert "Left out" not in page
    assert ("quick", "components.pump.repair = 7.3 h") in book["What each scenario changes"].values
    assert list(book["Scenarios"].values)[2][:3] == ("quick", "steady.unavailability", pytest.approx(1 / 601))
    (row,) = (row for row in book["Sensitivities"].values if row[0] == "components.pump.failure")
    assert row[1:4] == (2, "/yr", pytest.approx(1 - unavailability()))


def test_a_report_says_how_the_model_was_changed(command):
    assert command("check pump.yaml --scenario quick --set mission=2yr --out r.html").status == 0
    assert "With the scenario &#x27;quick&#x27;; mission=2yr" in Path("r.html").read_text(encoding="utf-8")


def test_a_comparison_is_reported_with_its_inputs(command):
    Path("worse.yaml").write_text(PUMP.replace("2 /yr", "4 /yr"))
    assert command("compare pump.yaml worse.yaml --measure steady.unavailability --out r.xlsx").status == 0
    assert ("pump", "failure", "exponential (rate 4 /yr)") in openpyxl.load_workbook("r.xlsx")["Parts of worse"].values


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("run nowhere.yaml", "no such file"),
        ("run pumsp", "Did you mean 'pumps'"),
        ("run pump.yaml --scenario quik", "Did you mean 'quick'"),
        ("run pump.yaml --scenario quick --scenario quick", "one scenario"),
        ("run pump.yaml --set components.pump.repair", "'=' and a value"),
        ("run pump.yaml --set components.pump.repair=8", "no unit"),
        ("run pump.yaml --set components.pump.repair=#8", "not a value"),
        ("run pump.yaml --set components.pump.repair={8", "not valid YAML"),
        ("run pump.yaml --set components.pump.repiar=8h", "Did you mean 'repair'"),
        ("run pump.yaml --set mission=1yr --set mission=2yr", "set twice"),
        ("run pump.yaml --measure availability", "steady.availability"),
        ("run pump.yaml --measure steady.cost_rate", "no costs"),
        ("run pump.yaml --step 7h", "divides"),
        ("run pump.yaml --step 7", "no unit"),
        ("run pump.yaml --step 1h --points 3", "not both"),
        ("run pump.yaml --step 1h --set mission=null", "no 'mission'"),
        ("compare pumps", "no 'scenarios'"),
        ("compare pump.yaml --scenario quik", "Did you mean 'quick'"),
        ("importance pump.yaml --measure steady.down --measure mttf", "one measure"),
        ("check pump.yaml --set costs.downtime=500", "'5000 /h'"),
        ("check pump.yaml --set crews.fitters=1", "size, serves"),
        ("compare pumps pumps", "named twice"),
        ("example pump", "Did you mean 'pumps'"),
    ],
)
def test_bad_input_gets_one_message(command, line, words):
    done = command(line)
    assert (done.status, done.out) == (2, "")
    assert done.err.startswith("error: ") and done.err.count("\n") == 1
    assert words in done.err


@pytest.mark.parametrize(
    "option", ["--stories 0", "--stories 2.5", "--stories nan", "--seed -1", "--method fast", "-x"]
)
def test_bad_options(command, option):
    done = command(f"run pump.yaml {option}")
    assert (done.status, done.out) == (2, "")
    assert option.split()[0].removeprefix("--") in done.err


@pytest.mark.parametrize(
    ("out", "words"),
    [("r.doc", ".xlsx"), ("missing/r.csv", "no folder"), ("d.csv", "regular file"), ("./m.json", "is the input")],
)
def test_out_is_checked_before_any_work(command, monkeypatch, out, words):
    os.mkdir("d.csv")
    Path("m.json").write_text(PUMP)
    monkeypatch.setattr(running, "run", lambda *_, **__: pytest.fail("it began to compute"))
    done = command(f"run m.json --out {out}")
    assert done.status == 2 and words in done.err


def test_messages_cannot_steer_the_terminal(command):
    done = command("run pump.yaml --scenario", "\x1b[2J[red]")
    assert "\\x1b[2J[red]" in done.err


def test_ctrl_c_prints_the_estimate_so_far(command, monkeypatch):
    def interrupt(self, done, total):
        raise KeyboardInterrupt

    monkeypatch.setattr(progress.Progress, "__call__", interrupt)
    done = command("run pump.yaml --method simulate --stories 1e8 --measure mean.unavailability --points 0")
    assert done.status == 130
    assert "Interrupted after" in done.out and "±" in done.out


def test_check_says_what_it_understood(command):
    line = "check pump.yaml --set 'components.idle={failure: 3 yr}'"
    printed = " ".join(command(line).out.split())
    assert "repair exponential (mean 73 h)" in printed and "not used by the system idle" in printed
    found = command(f"{line} --json").json()
    assert found["unused"] == ["idle"] and found["engines"]["steady.unavailability"]["exact"]
    assert found["parameters"]["components.pump.repair"] == {"value": 73, "unit": "h"}


def test_check_validates_every_scenario(command):
    Path("pump.yaml").write_text(PUMP + "  wrong:\n    components.pump.repair: 5\n")
    done = command("check pump.yaml")
    assert done.status == 2
    assert "line 11" in done.err and "scenario 'wrong'" in done.err


def test_example_never_overwrites_unasked(command):
    assert "combined-cycle" in command("example").out
    assert command("example pumps").status == 0
    assert jaxrel.load("pumps.yaml").digest == jaxrel.load("pumps").digest
    Path("pumps.yaml").write_text("my work")
    assert command("example pumps").status == 2
    assert Path("pumps.yaml").read_text() == "my work"
    assert command("example pumps --force").status == 0
    assert "jaxrel: 1" in Path("pumps.yaml").read_text()


def test_compare_scenarios_and_models(command):
    found = command("compare pump.yaml --measure steady.unavailability --json").json()
    assert list(found["results"]) == ["base", "quick"]
    gain = found["differences"]["quick"]["steady.unavailability"]["value"]
    assert gain == pytest.approx(unavailability(2, 7.3) - unavailability())
    Path("worse.yaml").write_text(PUMP.replace("2 /yr", "4 /yr"))
    printed = command("compare pump.yaml worse.yaml --measure steady.unavailability").out
    assert "worse 0.03226 282.6 0.01586 +96.8 % exact" in " ".join(printed.split())
