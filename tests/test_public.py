"""What is promised for good: names, arguments, options, the model format and the keys of the JSON.

The files in format1/ record the first release. A later version may add to them, and may not change or remove anything.
"""

import inspect
import json
import pkgutil
import re
import shutil
from pathlib import Path

import pytest

import jaxrel
from jaxrel.cli import COMMANDS

FOLDER = Path(__file__).parent / "format1"
RESULTS = json.loads((FOLDER / "results.json").read_text(encoding="utf-8"))

METHODS = {
    "model.model:Model": "set scenario to_dict",
    "markov.chain:MarkovChain": "stationary transient average reliability mttf frequency duration",
    "showing:Shown": "to_dict to_pandas plot write",
    "analysis.fit:Fit": "survival",
}
ATTRIBUTES = {
    "model.model:Model": "name parameters scenarios warnings",
    "markov.chain:MarkovChain": "states rates",
    "engines.solution:Solution": "steady mean final mttf stderr",
    "engines.simulated:SimulatedSolution": "steady mean final mttf stderr",
    "results:Estimate": "value unit method stderr accuracy lower_bound upper_bound spread interval",
    "results:Curve": "hours values stderr method accuracy",
    "results:Result": "steady mean final mttf model measures omitted cross_check curves causes notes stories "
    "seed interrupted",
    "analysis.compare:Comparison": "results differences stories seed interrupted",
    "analysis.sensitivity:Sensitivity": "model measure value parameters cross_check notes stories seed interrupted",
    "analysis.sensitivity:Effect": "derivative elasticity estimator",
    "analysis.sweep:Sweep": "steady mean final mttf model axes units measures omitted notes stories seed",
    "analysis.uncertainty:Uncertainty": "model measures shares draws samples omitted notes stories seed",
    "analysis.importance:Importance": "model measure value components omitted notes stories seed interrupted",
    "analysis.importance:PartImportance": "birnbaum criticality fussell_vesely raw rrw lambda_over_mu",
    "analysis.cutsets:CutSets": "model count likeliest notes",
    "analysis.cutsets:CutSet": "parts states probability",
    "analysis.optimize.answer:Optimum": "steady mean final mttf model optimum measures converged maintenance_pays "
    "notes stories seed interrupted",
    "analysis.optimize.answer:Choice": "value unit at_bound present",
    "analysis.fit:Fit": "distribution parameters component ranking omitted notes",
    "analysis.fit:Candidate": "parameters log_likelihood aic",
    "analysis.reductions:Rates": "failure repair",
}
# Under these, the keys are promised and the values are not.
LOOSE = {"engines", "modules", "notes", "versions", "device", "hash", "yaml", "curve", "front", "difference_in_stderr"}


def signature(name, function):
    found = inspect.signature(function.__init__ if inspect.isclass(function) else function)
    own = [
        each.replace(annotation=each.empty) for key, each in found.parameters.items() if key not in ("self", "origin")
    ]
    return f"{name}{inspect.Signature(own)}"


def interface(command):
    lines = [signature(name, getattr(jaxrel, name)) for name in jaxrel.__all__]
    for home, names in METHODS.items():
        kind = pkgutil.resolve_name(f"jaxrel.{home}")
        lines += [signature(f".{name}", getattr(kind, name)) for name in names.split()]
    for name in COMMANDS:
        options = re.findall(r"(?:^  | / )(--[\w-]+)", command(f"{name} --help").out.partition("Options:")[2], re.M)
        lines.append(" ".join(["jaxrel", name, *sorted(options)]))
    return lines


def test_names_arguments_and_options(command):
    assert interface(command) == (FOLDER / "interface.txt").read_text(encoding="utf-8").splitlines()


def test_attributes_exist_and_the_manual_lists_all_that_is_public():
    for home, names in ATTRIBUTES.items():
        kind = pkgutil.resolve_name(f"jaxrel.{home}")
        assert set(names.split()) <= {*dir(kind), *inspect.get_annotations(kind)}, home
    manual = (FOLDER.parents[1] / "docs/python.md").read_text(encoding="utf-8")
    promised = " ".join([*jaxrel.__all__, *METHODS.values(), *ATTRIBUTES.values()]).split()
    assert [name for name in promised if not re.search(rf"`\.?{name}[`(]", manual)] == []


def assert_keeps(found, stored, at, is_loose=False):
    """Every stored key is there, and has the same value unless that is prose, sampled or a choice of method."""
    if isinstance(stored, dict):
        assert stored.keys() <= found.keys(), at
        # A better method may have another `accuracy`, and what is `understood` is for people.
        for key in stored.keys() - {"accuracy", "understood"}:
            assert_keeps(found[key], stored[key], f"{at} > {key}", is_loose or key in LOOSE or "stderr" in stored)
    elif isinstance(stored, list):
        for place, pair in enumerate(zip(found, stored, strict=not is_loose)):
            assert_keeps(*pair, f"{at} > {place}", is_loose)
    elif not is_loose:
        assert found == (pytest.approx(stored, rel=1e-4) if isinstance(stored, float) else stored), at


@pytest.mark.parametrize("line", RESULTS, ids=lambda line: line.split()[0])
def test_files_of_format_1_give_what_they_gave(line, command, monkeypatch):
    monkeypatch.chdir(FOLDER)
    assert_keeps(command(f"{line} --json").json(), RESULTS[line], line)


@pytest.mark.parametrize("name", ["pump", pytest.param("round", marks=pytest.mark.slow)])
def test_a_checkpoint_of_format_1_is_extended(name, tmp_path):
    model, stored = jaxrel.load(FOLDER / f"{name}.yaml"), shutil.copy(FOLDER / f"{name}.checkpoint", tmp_path)
    found = jaxrel.simulate(model, stories=2048, points=3, checkpoint=stored)
    assert "1,024 stories came from the checkpoint" in found.notes
    assert any("drew them otherwise" in note for note in found.notes) == (name == "round")
    exact, mean = float(jaxrel.solve(model).mean.unavailability), found.mean.unavailability
    assert mean.value == pytest.approx(exact, abs=4 * mean.stderr)
