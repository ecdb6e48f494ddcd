"""Checkpoints, a precision to reach, the choice of device, and several processes. One small model serves all."""

import functools
import json
import os
import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxrel
from jaxrel.simulation.driver import checkpoint, precision, statistics
from jaxrel.simulation.driver.cluster import ProcessGroup
from jaxrel.simulation.driver.runner import Run
from jaxrel.simulation.driver.totals import Totals
from jaxrel.simulation.observables import Observable
from jaxrel.simulation.options import Options

# It can be derated and has costs, so that every kind of total is in use.
PLANT = """
jaxrel: 1
mission: 1 yr
components:
  a: {failure: 3 /yr, repair: 20 d, capacity: 30 MW, repair_cost: 70}
  b: {failure: 2 /yr, repair: 30 d, capacity: 40 MW}
system: {sum: [a, b]}
demand: 35 MW
"""
OPTIONS = Options(101, breakdown=True)
CORES = None if jax.default_backend() == "cpu" else "cpu"  # Naming a device traces the kernel anew.


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("plant") / "plant.yaml"
    path.write_text(PLANT)
    return path


@pytest.fixture(scope="module")
def model(file):
    return jaxrel.load(file)


@pytest.fixture
def saved(tmp_path):
    return tmp_path / "run.checkpoint"


def chunks_of(monkeypatch, stories):
    monkeypatch.setattr(Run, "stories_a_chunk", lambda _, _stories: stories)


def numbers(result):
    curves = {what: (curve.values.tolist(), curve.stderr.tolist()) for what, curve in result.curves.items()}
    assert curves and result.causes and result.costs
    return result.stories, result.measures, result.causes, result.costs, curves


def stop_at(stories, how):
    def progress(done, _):
        if done >= stories:
            raise how

    return progress


@pytest.mark.slow
def test_a_run_that_dies_resumes_to_the_same_bits(model, saved, monkeypatch):
    unbroken = jaxrel.simulate(model, stories=9001, seed=3)
    chunks_of(monkeypatch, 1024)
    monkeypatch.setattr(checkpoint, "SECONDS_BETWEEN_SAVES", 0)
    with pytest.raises(SystemExit):
        jaxrel.simulate(model, stories=9001, seed=3, checkpoint=saved, progress=stop_at(3000, SystemExit))
    chunks_of(monkeypatch, 768)
    resumed = jaxrel.simulate(model, stories=9001, seed=3, checkpoint=saved)
    assert resumed.notes == ["3,328 stories came from the checkpoint"]
    assert numbers(resumed) == numbers(unbroken)
    assert os.listdir(saved.parent) == [saved.name]


def test_ctrl_c_saves_at_once(model, saved, monkeypatch):
    chunks_of(monkeypatch, 1024)
    cut = jaxrel.simulate(model, stories=9001, checkpoint=saved, progress=stop_at(2000, KeyboardInterrupt))
    assert (cut.interrupted, cut.stories) == (True, 2304)
    assert jaxrel.simulate(model, stories=9001, checkpoint=saved).notes == ["2,304 stories came from the checkpoint"]


def test_a_run_can_be_extended_from_any_count(model, saved):
    held = []
    for stories in (100, 256, 1000, 1000, 800, 1024, 1024, 5555):
        found = jaxrel.simulate(model, stories=stories, checkpoint=saved)
        assert numbers(found) == numbers(jaxrel.simulate(model, stories=stories))
        held += [note.split()[0] for note in found.notes if "checkpoint" in note]
    assert held == ["256", "768", "768", "768", "1,024", "1,024"]


def refused(model, saved, message, **changes):
    before = saved.read_bytes()
    with pytest.raises(jaxrel.ModelError, match=message) as caught:
        jaxrel.simulate(model, **{"stories": 2000, "checkpoint": saved} | changes)
    assert caught.value.file == str(saved)
    assert saved.read_bytes() == before


def test_the_checkpoint_of_another_run_is_refused_and_kept(model, saved, monkeypatch):
    jaxrel.simulate(model, stories=1024, checkpoint=saved)
    refused(model.set({"components.a.failure": 3.000001}), saved, "another model")
    refused(model, saved, r"another seed \(0, not 1\)", seed=1)
    refused(model, saved, "another set of measures", measures="mean.unavailability")
    refused(model, saved, "another number of points", points=11)
    refused(model, saved, "holds 1,024 stories, more than the 1,000", stories=1000)
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "STORY_VERSION", checkpoint.STORY_VERSION - 1)
        refused(model, saved, "another version of the stories")
    launch = Run.launch
    monkeypatch.setattr(Run, "launch", lambda run, seed, *span: launch(run, seed + 1, *span))
    refused(model, saved, "its first ones now end otherwise")


def test_damage_is_refused_and_kept(model, saved):
    jaxrel.simulate(model, stories=256, checkpoint=saved)
    good = saved.read_bytes()
    flipped = [good[:at] + bytes([good[at] ^ 1]) + good[at + 1 :] for at in (0, 30, 90, len(good) // 2, len(good) - 1)]
    for data in (b"", good[:20], good[:85], good[:-1], good + b"\n", PLANT.encode(), *flipped):
        saved.write_bytes(data)
        refused(model, saved, "damaged")
    saved.write_bytes(good.replace(b"checkpoint 1", b"checkpoint 2", 1))
    refused(model, saved, "has format 2")


def test_a_file_that_cannot_be_written_is_refused_before_the_run(model, tmp_path):
    for file, message in ((tmp_path / "absent" / "run", "cannot be written"), (tmp_path, "not a regular file")):
        with pytest.raises(jaxrel.ModelError, match=message):
            jaxrel.simulate(model, checkpoint=file, progress=stop_at(0, AssertionError))


def test_a_python_law_counts_by_its_factors(model):
    def law(factor, around):
        return factor

    twice, again, thrice = (model.set({"components.a.stress": functools.partial(law, n)}) for n in (2.0, 2.0, 3.0))
    assert checkpoint.fingerprint(twice) == checkpoint.fingerprint(again) != checkpoint.fingerprint(thrice)
    twice, thrice = (model.set({"components.a.stress": lambda around, n=n: n}) for n in (2.0, 3.0))
    assert checkpoint.fingerprint(twice) != checkpoint.fingerprint(thrice)


def test_story_numbers_pass_2_to_the_32(model):
    run, edge = Run(model, OPTIONS), 2**32

    def told(first, stop):
        return run.launch(0, first, stop)().columns["mean.production"]

    across = told(edge - 256, edge + 256)
    assert np.array_equal(across, np.concatenate([told(edge - 256, edge), told(edge, edge + 256)]))
    assert (across[256:] == told(0, 256)).mean() < 0.05


def test_counts_pass_2_to_the_32(model, saved, monkeypatch):
    """The checkpoint is made to hold its one group of stories over and over."""
    state, times = Totals.state, 2**24 - 1

    def repeated(totals):
        found = state(totals)
        for key in found.keys() - {"centre"}:
            found[key] = found[key] * (np.array([[1], [times], [1]]) if key.startswith("spread") else times)
        return found

    with monkeypatch.context() as patch:
        patch.setattr(Totals, "state", repeated)
        few = jaxrel.simulate(model, stories=256, checkpoint=saved)
    many = jaxrel.simulate(model, stories=2**32 + 1000, checkpoint=saved)
    assert many.stories == 2**32 + 1000
    assert many.mean.production.value == pytest.approx(few.mean.production.value, rel=1e-6)
    assert many.mean.production.stderr == pytest.approx(few.mean.production.stderr * (255 / 2**32) ** 0.5, rel=1e-5)
    assert many.mean.production.spread == pytest.approx(few.mean.production.spread, rel=1e-3)
    assert many.curves["production"].values == pytest.approx(few.curves["production"].values, rel=1e-6)


def test_curves_neither_round_nor_overflow():
    changes = np.random.default_rng(0).integers(-(2**61), 2**62, (50, 7))
    total = functools.reduce(statistics.wide_sum, map(statistics.wide, changes), 0)
    assert statistics.running_sum(total).tolist() == [float(n) for n in changes.astype(object).sum(0).cumsum()]


def relative(estimate):
    return estimate.stderr / estimate.value


def test_a_run_stops_at_the_first_milestone_with_its_precision(model, saved, monkeypatch):
    found = jaxrel.simulate(model, precision="1%")
    assert relative(found.mean.unavailability) <= 0.01
    assert "1 % was reached" in found.notes[0] and "mean.unavailability" in found.notes[0]
    before = max(count for count in range(4096, found.stories, 512) if precision.is_milestone(count))
    assert relative(jaxrel.simulate(model, stories=before).mean.unavailability) > 0.01
    assert numbers(found) == numbers(jaxrel.simulate(model, stories=found.stories))
    chunks_of(monkeypatch, 768)
    short = jaxrel.simulate(model, precision=0.01, stories=5000, checkpoint=saved)
    assert "1 % was not reached in 5,000 stories" in short.notes[0]
    for _ in range(2):
        assert numbers(jaxrel.simulate(model, precision=0.01, checkpoint=saved)) == numbers(found)


def test_a_precision_holds_for_each_named_measure(model):
    found = jaxrel.simulate(model, precision="2 %", measures=["mean.cost_rate", "final.unavailability"])
    assert 0.018 < relative(found.final.unavailability) <= 0.02
    assert "final.unavailability" in found.notes[0]


@pytest.mark.parametrize("rate", [0.0, 0.0007])
def test_few_failures_never_count_as_precise(model, rate):
    run = Run(model.set({"components.b.failure": rate or 1e-12}), OPTIONS)
    wanted = {"mean.unavailability": Observable("mean.unavailability")}
    totals, target = Totals(run, [*wanted.values(), Observable("failures")]), precision.Target(0.9, wanted)
    totals.add(run.launch(0, 0, 8192)())
    assert not target.is_met(totals)
    assert ("fewer than 100 failures" if rate else "no story added") in target.verdict(totals)
    biasable = target._replace(can_be_biased=True)
    assert not biasable.ends(totals)
    for _ in range(7):
        totals.add(run.launch(0, 0, 8192)())
    assert totals.failures < 100 and biasable.ends(totals) and not target.ends(totals)


@pytest.mark.slow
def test_one_device_gives_the_same_bits_as_all(model):
    one = jaxrel.simulate(model, precision="1%", device=f"cpu:{jax.local_device_count(backend='cpu') - 1}")
    assert one.device == "cpu x 1"
    assert numbers(one) == numbers(jaxrel.simulate(model, precision="1%", device=CORES))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *((f"--precision '{share}'", "between 0 and 100 %") for share in ("1", "0%", "-1%", "nan", "%", "fine")),
        ("--device abacus", "is no device"),
        ("--device cpu:99999", "there is no cpu:99999"),
        ("--checkpoint ''", "not the name of a file"),
        *((f"--cluster {how}", "RANK/COUNT@HOST:PORT") for how in ("yes", "2/2@127.0.0.1:7000", "0/2@127.0.0.1")),
        ("--cluster slurm", "Start the command with srun"),
    ],
)
def test_bad_options(command, file, monkeypatch, options, message):
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    done = command(f"run {options}", file)
    assert done.status == 2 and message in done.err


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is an accelerator")
def test_an_absent_device_is_refused(command, file):
    done = command("run --device gpu", file)
    assert done.status == 2 and "JAX finds no gpu here, only cpu" in done.err


@pytest.mark.parametrize("stories", [1, 256, 700, 2047, 2048])
def test_shares_cover_a_span_in_whole_groups(stories):
    span, sizes = range(512, 512 + stories), [256, 1280, 512]
    shares = [ProcessGroup(rank, 3).share(span, sizes) for rank in range(3)]
    assert [story for share in shares for story in share] == list(span)
    assert all(len(own) <= size and own.start % 256 == 0 for own, size in zip(shares, sizes, strict=True) if own)


# A network of their own, with only loopback, and a host name that leads to it: Gloo listens wherever that name does.
ISOLATED = ["unshare", "--map-root-user", "--net", "--uts", "--pid", "--fork", "--kill-child", "sh", "-ec"]
LOOPBACK = "ip link set lo up; hostname localhost"
BOTH = """
JAX_NUM_CPU_DEVICES=2 "$0" -c "$1" 1 "$2" > out1 & second=$!
JAX_NUM_CPU_DEVICES=1 "$0" -c "$1" 0 "$2" > out0
wait $second
"""
PROCESS = """
import sys
from jaxrel.cli import main
rank, file = sys.argv[1:]
line = ["run", file, *f"--method simulate --json --cluster {rank}/2@127.0.0.1:7000 --checkpoint saved{rank}".split()]
assert main([*line, "--seed", rank]) == 2
assert main([*line, "--stories", "5000"]) == 0
assert main([*line, "--seed", "1"]) == 2
assert main([*line, "--precision", "0.5%"]) == 0
"""


@pytest.mark.slow
def test_two_processes_give_the_same_bits_as_one(model, file, tmp_path):
    if not shutil.which("unshare") or subprocess.run([*ISOLATED, LOOPBACK], capture_output=True).returncode:
        pytest.skip("no network namespace can be made here")
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    done = subprocess.run(
        [*ISOLATED, LOOPBACK + BOTH, sys.executable, PROCESS, file],
        cwd=tmp_path,
        env=environment | {"JAX_PLATFORMS": "cpu"},
        capture_output=True,
        text=True,
        timeout=400,
    )
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("process 1 has another model, other options") == 2
    assert done.stderr.count("the checkpoint is of another seed") == 2
    assert not (tmp_path / "out1").read_text() and not (tmp_path / "saved1").exists()
    printed = (tmp_path / "out0").read_text()
    first, end = json.JSONDecoder().raw_decode(printed)
    for shared, request in ((first, {"stories": 5000}), (json.loads(printed[end:]), {"precision": "0.5%"})):
        alone = json.loads(json.dumps(jaxrel.simulate(model, device=CORES, **request).to_dict()))
        assert "2 processes" in shared["device"]
        assert shared | {"device": "", "notes": []} == alone | {"device": "", "notes": []}
    resumed = jaxrel.simulate(model, stories=alone["stories"] + 1, checkpoint=tmp_path / "saved0", device=CORES)
    assert numbers(resumed) == numbers(jaxrel.simulate(model, stories=alone["stories"] + 1, device=CORES))
