"""What is promised for good: names, arguments, options, the model format and the keys of the JSON.

The files in format1/ record the releases. A later version may add to them, and may not change or remove anything.
"""

import inspect
import json
import math
import pkgutil
import re
import shutil
from pathlib import Path

import pytest

import jaxrel
from jaxrel.cli import COMMANDS

FOLDER = Path(__file__).parent / "format1"
RESULTS = json.loads((FOLDER / "results.json").read_text(encoding="utf-8"))
KEYS = json.loads((FOLDER / "keys.json").read_text(encoding="utf-8"))
LINE = json.loads((FOLDER / "line.json").read_text(encoding="utf-8"))

METHODS = {
    "model.model:Model": "set scenario to_dict",
    "markov.chain:MarkovChain": "stationary transient average reliability mttf frequency duration",
    "showing:Shown": "to_dict to_pandas plot write by_copy",
    "analysis.fit:Fit": "survival",
}
ATTRIBUTES = {
    "model.model:Model": "name parameters scenarios warnings",
    "markov.chain:MarkovChain": "states rates",
    "engines.solution:Solution": "steady mean final mttf stderr gradient",
    "engines.simulated:SimulatedSolution": "steady mean final mttf stderr gradient",
    "results:Estimate": "value unit method stderr accuracy lower_bound upper_bound spread interval",
    "results:Curve": "hours values stderr method accuracy",
    "results:Result": "steady mean final mttf model measures omitted cross_check curves causes notes stories "
    "seed interrupted kept",
    "analysis.compare:Comparison": "results differences stories seed interrupted",
    "analysis.sensitivity:Sensitivity": "model measure value parameters cross_check notes stories seed interrupted",
    "analysis.sensitivity:Effect": "derivative elasticity estimator",
    "analysis.sweep:Sweep": "steady mean final mttf model axes units measures omitted notes stories seed interrupted",
    "analysis.uncertainty:Uncertainty": "model measures shares draws samples omitted notes stories seed interrupted",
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
        fields = (field for each in kind.__mro__ for field in inspect.get_annotations(each))
        assert set(names.split()) <= {*dir(kind), *fields}, home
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


def key_paths(item, above=""):
    """The way to each value, in which `*` stands for any place in a list. What is `understood` is for people."""
    if isinstance(item, dict) and item:
        keys = item.keys() - {"accuracy", "understood"}
        return {path for key in keys for path in key_paths(item[key], f"{above} > {key}")}
    if isinstance(item, list) and any(isinstance(each, dict) for each in item):
        return {path for each in item for path in key_paths(each, f"{above} > *")}
    return {above.removeprefix(" > ")}


def slow_if_it_compiles(line):
    return line if line.startswith(("check", "cutsets", "fit")) else pytest.param(line, marks=pytest.mark.slow)


@pytest.mark.parametrize("line", [*map(slow_if_it_compiles, KEYS)], ids=lambda line: "-".join(line.split()[:2]))
def test_the_keys_of_later_releases_are_kept(line, command, monkeypatch):
    monkeypatch.chdir(FOLDER)
    found = [f"{path} > " for path in key_paths(command(f"{line} --json").json())]
    assert [path for path in KEYS[line] if not any(each.startswith(f"{path} > ") for each in found)] == []


def test_every_command_with_json_has_its_keys_stored():
    assert {line.split()[0] for line in KEYS} == set(COMMANDS) - {"example"}


def figures(result):
    """Each mean and its standard error: of the measures, the causes, the costs and a curve."""
    estimates = {name: each for name, each in result.measures.items() if name.startswith("mean.")}
    estimates |= {f"cause {name}": each for name, each in result.causes.items()}
    estimates |= {f"cost {' '.join(key)}": each for key, each in result.costs["mean"].items()}
    found = {name: [each.value, each.stderr] for name, each in estimates.items()}
    curve = result.curves["unavailability"]
    return found | {f"curve {point}": [curve.values[point], curve.stderr[point]] for point in range(1, 5)}


@pytest.mark.slow
def test_a_checkpoint_with_modes_shifts_and_spares_is_extended(tmp_path):
    """line.json has what the release gave for the checkpoint's stories, and for 262,144 of another seed."""
    model, stored = jaxrel.load(FOLDER / "line.yaml"), shutil.copy(FOLDER / "line.checkpoint", tmp_path)
    kept = figures(jaxrel.simulate(model, stories=1024, points=5, checkpoint=stored))
    for name, figure in LINE["checkpoint"].items():
        assert kept[name] == pytest.approx(figure, rel=1e-9), name

    result = jaxrel.simulate(model, stories=4096, points=5, checkpoint=stored)
    assert result.stories == 4096
    assert "1,024 stories came from the checkpoint" in result.notes
    extended = figures(result)
    for name, (value, stderr) in LINE["reference"].items():
        assert extended[name][0] == pytest.approx(value, abs=4.5 * math.hypot(stderr, extended[name][1])), name
    assert extended["mean.unavailability"][1] == pytest.approx(kept["mean.unavailability"][1] / 2, rel=0.2)

    again = jaxrel.simulate(model, stories=5120, points=5, checkpoint=stored)
    assert "4,096 stories came from the checkpoint" in again.notes


@pytest.mark.slow
@pytest.mark.parametrize(("name", "is_kept"), [("steady", True), ("queue", False)])
def test_an_older_long_run_is_extended_unless_its_warm_up_was_too_short(name, is_kept, tmp_path):
    model, stored = jaxrel.load(FOLDER / f"{name}.yaml"), shutil.copy(FOLDER / f"{name}.checkpoint", tmp_path)
    names = ["steady.unavailability", "steady.failure_frequency"]
    found, again = (jaxrel.simulate(model, stories=count, measures=names, checkpoint=stored) for count in (2048, 4096))
    assert ("1,024 stories came from the checkpoint" in found.notes) == is_kept
    assert any("the long run was simulated anew" in note for note in found.notes) != is_kept
    assert "2,048 stories came from the checkpoint" in again.notes
    # The standby units and their crew are a queue with room for 12, at a load of 0.7.
    all_down = 0.3 * 0.7**12 / (1 - 0.7**13)
    wanted = [float(jaxrel.solve(model)[each]) for each in names] if is_kept else [all_down, all_down * 8760 / 70]
    for measure, value in zip(names, wanted, strict=True):
        assert again[measure].value == pytest.approx(value, abs=4 * again[measure].stderr)
