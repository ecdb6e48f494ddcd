"""Runs the command on each reference case of every expected.csv under cases/."""

import csv
import functools
import math
import os
import re
import shutil
from pathlib import Path

import pytest

# The groups of the table of which the quicker rows are not marked as slow.
ALWAYS = ("core", "trees")
# Of the fault trees, only a few quick ones. scripts/benchmarks/trees.py has the rest.
TREES = ("das9601", "isp9602", "HIPPS", "three_motor", "beta_factor_ccf", "substitutions")
# These take all their stories. The converter's bound is so tight that the scatter of a shorter run's error can pass it.
WHOLE = ("rare", "sensitivity converter.yaml")

CASES = Path(__file__).parents[1] / "cases"


def _is_slow(group, line):
    return group not in ALWAYS or any(word in line for word in ("simulate", "combined-cycle", "derating", "--set"))


def _runs():
    runs = {}
    for path in sorted(CASES.rglob("expected.csv")):
        folder = path.parent.relative_to(CASES)
        with path.open(newline="", encoding="utf-8") as table:
            for row in csv.DictReader(table):
                if row["group"] != "trees" or Path(row["arguments"]).stem in TREES:
                    runs.setdefault((row["group"], folder, row["arguments"]), []).append(row)
    return [
        pytest.param(folder, line, rows, id=f"{group}: {line}", marks=[pytest.mark.slow] * _is_slow(group, line))
        for (group, folder, line), rows in runs.items()
    ]


def _needs_data(folder, line):
    model = CASES / folder / line.split()[1]
    return "../data" in line or (model.suffix == ".yaml" and "../data" in model.read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def beside_data(reference_data, tmp_path_factory):
    """A copy of the cases with the reference data at ../data, where they look for it."""
    root = tmp_path_factory.mktemp("reference")
    (root / "data").symlink_to(reference_data, target_is_directory=True)
    return shutil.copytree(CASES, root / "cases")


def _check(row, output, share):
    found = functools.reduce(lambda node, key: node[key], row["key"].split(" > "), output)
    if row["value"] in ("inf", "lower", "upper"):
        assert (found["value"] if isinstance(found, dict) else found) == row["value"], row["key"]
        return
    expected = float(row["value"])
    allowed = float(row["tolerance"]) * abs(expected)
    if "--method simulate" in row["arguments"]:
        # The tolerance then bounds the standard error, and the value must lie within four of those.
        assert found["stderr"] <= allowed / math.sqrt(share), row["key"]
        allowed = 4 * math.hypot(found["stderr"], float(row.get("error") or 0)) + 1e-6 * abs(expected)
    assert float(found["value"]) == pytest.approx(expected, rel=0, abs=allowed), row["key"]


@pytest.mark.parametrize(("folder", "line", "rows"), _runs())
def test_case(folder, line, rows, command, monkeypatch, request):
    monkeypatch.chdir((request.getfixturevalue("beside_data") if _needs_data(folder, line) else CASES) / folder)
    # The longest runs take a quarter of their stories, which may then have twice the standard error.
    stories = int(match[1]) if (match := re.search(r"--stories (\d+)", line)) else 0
    share = (
        0.25
        if stories >= 200_000 and not any(word in line for word in WHOLE) and "JAXREL_THOROUGH" not in os.environ
        else 1
    )
    done = command("", *line.replace(f"--stories {stories}", f"--stories {round(stories * share)}").split(), "--json")
    for row in rows:
        if row["key"] == "error" or (row.get("or_refusal") and done.status):
            assert done.status == 2
            assert (row.get("or_refusal") or row["value"]) in done.err.replace(Path(line.split()[1]).name, "").lower()
        else:
            _check(row, done.json(), share)
