"""Long work: one count of progress for a whole call, Ctrl-C at any time, bounded launches, and the choice of device."""

import importlib
import itertools
import math
import signal
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel
from jaxrel import interrupts, runtime, tally
from jaxrel.numerics import compiling, work
from jaxrel.simulation.driver import chunks, paired, precision, runner
from jaxrel.simulation.driver.chunks import Shape
from jaxrel.simulation.driver.runner import Run
from jaxrel.simulation.options import Options

DOWN, FAILURE, REPAIR = "mean.unavailability", "components.unit.failure", "components.unit.repair"
UNIT = jaxrel.Model(mission="1 yr", components={"unit": {"failure": "3 /yr", "repair": "20 d"}}, system="unit")
UNSURE = UNIT.set(
    {
        f"uncertainty.{FAILURE}": {"uniform": {"low": "2 /yr", "high": "4 /yr"}},
        f"uncertainty.{REPAIR}": {"uniform": {"low": "10 d", "high": "30 d"}},
    }
)
BOTH = {"now": UNIT, "quicker": UNIT.set({REPAIR: 10})}
SIMULATED = {"method": "simulate", "stories": 2048}
CALLS = {
    "run": lambda **more: jaxrel.run(UNIT, measures=[DOWN, "steady.unavailability"], **SIMULATED, **more),
    "compare": lambda **more: jaxrel.compare(BOTH, measures=DOWN, **SIMULATED, **more),
    "sensitivity": lambda **more: jaxrel.sensitivity(UNIT, DOWN, **SIMULATED, **more),
    "sweep": lambda **more: jaxrel.sweep(UNIT, {REPAIR: [10, 20, 30, 40]}, measures=DOWN, **SIMULATED, **more),
    "uncertainty": lambda **more: jaxrel.uncertainty(UNSURE, measures=DOWN, samples=32, **SIMULATED, **more),
    "optimize": lambda **more: jaxrel.optimize(UNIT, {REPAIR: (5, 40)}, minimize=DOWN, **SIMULATED, **more),
}


def stop_at(share):
    def progress(done, total):
        if done >= share * total:
            raise KeyboardInterrupt

    return progress


@pytest.fixture
def ctrl_c():
    """A process that was started in the background inherits a handler that ignores it."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


def test_forecasts_are_corrected_from_the_inside_out():
    calls = []
    with tally.reporting(lambda *call: calls.append(call)), tally.followed_by(70), tally.in_parts(3) as begin:
        with tally.expecting(100):
            count = tally.step(10)
            count(1, 4)
            count(12, 15)
        begin(2)
        tally.add(8, 10)
    assert calls == [(1, 3 * 10 + 7), (12, 3 * 15 + 7), (20, 30 + 7)]


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_progress_is_one_count_whose_total_is_foreseen(name):
    calls = []
    CALLS[name](progress=lambda *call: calls.append(call))
    done, totals = np.array(calls).T
    assert (np.diff(done) >= 0).all() and (done[:-1] <= totals[:-1]).all() and done[-1] == totals[-1]
    # The share that is shown is never far from the true one.
    assert np.abs(done / totals - done / done[-1]).max() < (0.05 if name in ("compare", "sweep") else 0.35)


@pytest.mark.slow
def test_ctrl_c_leaves_the_points_of_a_sweep_that_were_done():
    whole, cut = CALLS["sweep"](), CALLS["sweep"](progress=stop_at(0.7))
    assert cut.interrupted and cut.notes == ["it was interrupted after 2 of the 4 points"]
    assert cut[DOWN][:2].tolist() == whole[DOWN][:2].tolist() and np.isnan(cut[DOWN][2:]).all()
    assert cut.to_dict()["interrupted"] and repr(cut)


@pytest.mark.slow
@pytest.mark.parametrize(("share", "samples"), [(0.13, 16), (0.6, 32)])
def test_ctrl_c_leaves_the_replicates_of_uncertain_numbers_that_were_done(share, samples):
    whole, cut = CALLS["uncertainty"](), CALLS["uncertainty"](progress=stop_at(share))
    assert cut.interrupted and not cut.shares and repr(cut)
    assert cut.samples[DOWN].tolist() == whole.samples[DOWN][:samples].tolist()
    assert cut.draws[REPAIR].tolist() == whole.draws[REPAIR][:samples].tolist()
    means = cut.samples[DOWN].reshape(-1, 2).mean(1)
    assert cut.measures[DOWN]["mean"].stderr == pytest.approx(means.std(ddof=1) / math.sqrt(len(means)))


def refuse_to_go_on(*_):
    raise KeyboardInterrupt


@pytest.mark.slow
def test_ctrl_c_while_paired_runs_compile_leaves_the_other_derivatives(monkeypatch):
    whole = CALLS["sensitivity"]()
    monkeypatch.setattr(paired, "_program", refuse_to_go_on)
    cut = CALLS["sensitivity"]()
    assert cut.interrupted and cut.parameters == {path: whole[path] for path in (FAILURE, REPAIR)}
    assert cut.notes == ["it was interrupted before there was a derivative for mission"]


@pytest.mark.parametrize(
    "stage", ["jaxrel.simulation.driver.rare.refine", "jaxrel.simulation.driver.settling.doublings"]
)
def test_ctrl_c_between_two_runs_leaves_the_estimates_of_the_first(stage, monkeypatch):
    monkeypatch.setattr(stage, refuse_to_go_on)
    cut = CALLS["run"]()
    assert cut.interrupted and cut.stories == 2048 and list(cut.measures) == [DOWN] and repr(cut)
    assert cut.omitted == {"steady.unavailability": "the run was interrupted before its stories"}


def test_ctrl_c_while_stories_compile_leaves_the_exact_measures(monkeypatch):
    monkeypatch.setattr(chunks, "program", refuse_to_go_on)
    cut = jaxrel.run(UNIT, method="both", measures="steady.unavailability")
    assert cut.interrupted and cut.steady.unavailability.value == pytest.approx(60 / 425) and repr(cut)
    compared = jaxrel.compare(BOTH, method="both", measures="steady.unavailability")
    assert compared.interrupted and repr(compared)
    assert compared.differences["quicker"]["steady.unavailability"].value == pytest.approx(30 / 395 - 60 / 425)
    with pytest.raises(KeyboardInterrupt):
        jaxrel.simulate(UNIT)


@pytest.mark.slow
def test_a_plan_that_cannot_be_judged_in_time_has_the_measures_of_the_search(monkeypatch, ctrl_c):
    answer = importlib.import_module("jaxrel.analysis.optimize.answer")
    monkeypatch.setattr(answer, "_SECONDS_IN_HASTE", 0)
    monkeypatch.setattr(answer, "judged", lambda *_, **__: [threading.Event().wait(0.01) for _ in itertools.count()])
    cut = CALLS["optimize"](progress=stop_at(0.4))
    assert cut.interrupted and "no time to judge" in cut.notes[1] and repr(cut) and cut.to_dict()
    assert cut.optimum[REPAIR].value == 5
    assert cut[DOWN].value == pytest.approx(float(jaxrel.solve(cut.model)[DOWN]), abs=4 * cut[DOWN].stderr)


def test_ctrl_c_is_heard_while_a_device_works(ctrl_c):
    is_released = threading.Event()

    class Running:
        is_ready, block_until_ready = is_released.is_set, is_released.wait

    try:
        with pytest.raises(KeyboardInterrupt), interrupts.after(0):
            interrupts.when_ready(Running())
    finally:
        is_released.set()


ENDLESS_WORK = """
import signal, sys, threading
import jax
from jaxrel.cli import main
from jaxrel.simulation.driver import chunks

def program(*_):
    endless = jax.jit(lambda x: jax.lax.while_loop(lambda x: x.sum() > -1, lambda x: jax.numpy.cos(x), x))
    running = endless(jax.numpy.ones(10_000))
    threading.Timer(0.1, signal.raise_signal, [signal.SIGINT]).start()
    return lambda *_: running

signal.signal(signal.SIGINT, signal.default_int_handler)
chunks.program, sys.argv[1:] = program, "run pumps --method both --measure steady.unavailability --all".split()
sys.exit(main())
"""


@pytest.mark.slow
def test_the_command_answers_and_ends_though_a_device_never_does():
    done = subprocess.run([sys.executable, "-c", ENDLESS_WORK], capture_output=True, text=True, timeout=400)
    assert done.returncode == 130 and "0.008621" in done.stdout and "interrupted" in done.stderr


def everything(result):
    return result.stories, result.measures, result.causes, result.costs, result.curves["down"].values.tolist()


@pytest.mark.slow
def test_long_stories_run_in_pieces_to_the_same_bits(monkeypatch, tmp_path):
    model, calls = jaxrel.load("pumps"), []
    whole = jaxrel.simulate(model, stories=700)
    monkeypatch.setattr(runner, "MOST_WORK_AT_ONCE", 32 * Run(model, Options()).work)
    assert everything(jaxrel.simulate(model, stories=700, progress=lambda *call: calls.append(call))) == everything(
        whole
    )
    assert len(calls) >= 8 and calls[-1] == (700, 700)

    cut = jaxrel.simulate(model, stories=256, progress=stop_at(3 / 8))
    each = Run(model, Options(101, breakdown=True)).launch(0, 0, 256)().columns[DOWN]
    assert (cut.interrupted, cut.stories) == (True, 96)
    assert cut[DOWN].value == pytest.approx(each.reshape(-1, 8)[:, :3].mean())
    assert sum(cause.value for cause in cut.causes.values()) == pytest.approx(8760 * cut[DOWN].value)

    saved = tmp_path / "run.checkpoint"
    assert jaxrel.simulate(model, stories=700, checkpoint=saved, progress=stop_at(0.4)).stories == 256
    assert everything(jaxrel.simulate(model, stories=700, checkpoint=saved)) == everything(whole)


@pytest.mark.slow
def test_long_pairs_run_one_at_a_time_to_the_same_bits(monkeypatch):
    whole = CALLS["sensitivity"]()
    monkeypatch.setattr(paired, "_MOST_WORK_A_LAUNCH", 0)
    assert CALLS["sensitivity"]().parameters == whole.parameters


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sensitivity", "compare"])
def test_long_stories_are_fewer_unless_their_number_is_chosen(name, monkeypatch):
    def call(**more):
        if name == "compare":
            return jaxrel.compare(BOTH, measures=DOWN, method="simulate", **more)
        return jaxrel.sensitivity(UNIT, DOWN, method="simulate", **more)

    monkeypatch.setattr(runner, "_WORK_BY_DEFAULT", 3000 * Run(UNIT, Options()).work)
    fewer, chosen = call().to_dict(), call(stories=3000).to_dict()
    assert 500 < fewer["stories"] <= 1500 and f"so {fewer['stories']:,} were taken" in fewer["notes"][0]
    assert chosen["stories"] == 3000 and not chosen["notes"]


def test_an_accelerators_block_is_narrower_for_longer_stories():
    runs = [Run(UNIT.set({"mission": years}), Options(is_wide=True)) for years in (1, 10_000, 1_000_000)]
    assert [run.shape.lanes for run in runs] == [2**20, 2**14, 2**12]
    assert runs[1].stories_a_chunk(10**8) * runs[1].events <= 2**30 * len(runs[1].devices)


@pytest.mark.parametrize("devices", [1, 8])
def test_a_run_to_a_precision_has_two_widths_on_an_accelerator(devices):
    run = Run(UNIT, Options(is_wide=True), jax.devices()[:1] * devices, Shape(2**20, 1))
    run.keep_to_two_widths()
    spans = runner._spans(range(256, 10**8), run.stories_a_chunk(10**8), itertools.islice(precision.milestones(), 120))
    shares = [chunks.share_of(len(span), devices) for span in [range(256), *spans]]
    assert {run.shape_of(share).lanes for share in shares} == {2**14, 2**18}
    assert all(share <= math.prod(run.shape_of(share)) for share in shares)


@pytest.mark.slow
def test_those_widths_give_the_same_stories(monkeypatch):
    on_cpu, shapes, program = jaxrel.simulate(UNIT, measures=DOWN, precision="0.4%"), set(), chunks.program
    monkeypatch.setattr(chunks, "is_wide", lambda _: True)
    monkeypatch.setattr(runner, "_TWO_WIDTHS", (256, 1024))
    monkeypatch.setattr(chunks, "program", lambda *given: shapes.add(given[1]) or program(*given))
    wide = jaxrel.simulate(UNIT, measures=DOWN, precision="0.4%", device="cpu:0")
    assert shapes == {Shape(256, 2), Shape(1024, 1)}
    assert (wide.stories, wide[DOWN].value) == (on_cpu.stories, pytest.approx(on_cpu[DOWN].value, rel=1e-12))


def test_only_much_work_in_large_steps_fills_an_accelerator():
    def program(size, turns):
        steps = jax.make_jaxpr(lambda x: jax.lax.fori_loop(0, turns, lambda _, x: jnp.sin(x), x))
        return steps(jax.ShapeDtypeStruct((size,), float)).jaxpr

    assert work.fills_an_accelerator(program(10**6, 1000)) and work.fills_an_accelerator(program(10**4, 1000), 512)
    assert not work.fills_an_accelerator(program(10**6, 10)) and not work.fills_an_accelerator(program(100, 10**8))


@pytest.fixture
def accelerator(monkeypatch):
    """The last CPU device stands in for one, and JAX prefers it."""
    first, *others = jax.local_devices(backend="cpu")
    if not others:
        pytest.skip("there is one CPU device")
    monkeypatch.setattr(runtime, "is_accelerator", lambda devices: devices[0] != first)
    monkeypatch.setattr(runtime, "_preferred_devices", lambda: (jax.config.jax_default_device or others[-1],))
    return others[-1]


def test_small_solves_stay_on_the_cpu_unless_a_device_is_named(accelerator, monkeypatch):
    solve, cpu = compiling.jit_with_tables(static=0)(lambda x: x + 1), jax.local_devices(backend="cpu")[0]
    assert solve(1.0).device == cpu
    with runtime.on_devices():
        assert solve.outermost(1.0).device == jnp.ones(1).device == cpu == runtime.devices_used()[0]
        assert runtime.default_devices() == (accelerator,) == runtime.devices_used()
    with runtime.on_devices((accelerator,)):
        assert solve.outermost(1.0).device == accelerator
    monkeypatch.setattr(compiling, "fills_an_accelerator", lambda _: True)
    with runtime.on_devices():
        assert solve.outermost(1.0).device == accelerator


@pytest.mark.slow
def test_stories_go_to_the_accelerator_while_the_rest_stays(accelerator, monkeypatch):
    used, when_ready = set(), interrupts.when_ready

    def look(arrays):
        used.update(*(leaf.devices() for leaf in jax.tree.leaves(arrays)))
        return when_ready(arrays)

    monkeypatch.setattr(interrupts, "when_ready", look)
    result, exact = (jaxrel.run(UNIT, method=method, measures=DOWN, points=0) for method in ("simulate", "exact"))
    assert used == {accelerator} and result.device == "cpu x 1" != exact.device
    assert result[DOWN].value == pytest.approx(exact[DOWN].value, abs=4 * result[DOWN].stderr)


@pytest.mark.parametrize(
    "line",
    [
        *(f"{name} pumps" for name in ("story", "compare", "importance", "cutsets", "uncertainty")),
        "sensitivity pumps --measure mttf",
        "sweep pumps --vary types.pump.repair=1,2",
        "optimize pumps --vary types.pump.repair=1..2 --maximize mttf",
        "fit absent.csv",
    ],
    ids=lambda line: line.split()[0],
)
def test_every_command_that_computes_takes_a_device(line, command):
    done = command(f"{line.replace('compare pumps', 'compare pumps bridge')} --device cpu:99999")
    assert done.status == 2 and "there is no cpu:99999" in done.err


def test_the_device_is_recorded(command):
    assert command("cutsets bridge --device cpu:0 --json").json()["device"] == "cpu x 1"
