"""What a terminal shows: one screen of a run, and one bar while it works."""

import contextlib
import re
import sys
import threading
import time
from pathlib import Path

import jax
import pytest

import jaxrel
from jaxrel.cli.common import compile_time, progress
from jaxrel.model import measures
from jaxrel.report import digits, summary
from jaxrel.report.content import Table
from jaxrel.report.writers import text
from jaxrel.results import Estimate, Result
from jaxrel.simulation.driver import chunks

PLANT = """\
jaxrel: 1
name: Pump and valve
components:
  pump: {failure: 3 /yr, repair: 73 h, repair_cost: 100}
  valve: {failure: 1 /yr, repair: 73 h}
system: {series: [pump, valve]}
"""


@pytest.fixture(autouse=True)
def plant(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("plant.yaml").write_text(PLANT)


def screen(result, notes=()):
    return "\n".join(summary.paragraphs(result, (), "", notes)).splitlines()


def test_a_terminal_gets_the_answer_and_a_pipe_every_table(command, monkeypatch):
    piped = command("run plant.yaml").out
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    brief = command("run plant.yaml").out
    assert command("run plant.yaml --all").out == piped and "steady.failure_frequency" in piped
    assert "steady.availability" in command("run plant.yaml --json").json()["measures"]
    pump, valve = 1 / (1 + 3 * 73 / 8760), 1 / (1 + 73 / 8760)
    both = pump * valve
    for line in (
        f"Availability {100 * both:.3f} %",
        f"Downtime {8760 * (1 - both):.1f} h/yr",
        f"Failures {4 * both:.3f} /yr",
        f"Cost {300 * pump:.1f} /yr",
        f"pump {100 * (valve - both) / (1 - both):.0f} % valve {100 * (pump - both) / (1 - both):.0f} %",
    ):
        assert line in " ".join(brief.split())
    command("run plant.yaml --out brief.csv")
    command("run plant.yaml --all --out all.csv")
    assert Path("brief.csv").read_text() == Path("all.csv").read_text()


@pytest.mark.parametrize("is_checked", [False, True])
def test_a_run_with_everything_fits_one_screen(is_checked):
    model = jaxrel.load("maintained-plant")
    names = [name for name in measures.defaults(model.system) if not name.startswith("steady.")]
    simulated = dict.fromkeys(names, Estimate(0.4321, "MWh/yr", "simulation", 1e-4))
    kinds = ("repairs", "maintenance", "inspections", "stock", "downtime", "energy")
    result = Result(
        model,
        dict.fromkeys(names, Estimate(0.4322, "MWh/yr")) if is_checked else simulated,
        cross_check=simulated if is_checked else {},
        omitted={"steady.unavailability": "it is not exact"},
        causes={part.name: Estimate(2.0, "h/yr", "simulation", 0.1) for part in model.system.parts},
        costs={"mean": {("kind", kind): Estimate(1.0, "/yr") for kind in kinds}},
        stories=1000,
    )
    lines = screen(result, ["note: one line"])
    assert len(lines) + 1 < 24 and max(map(len, lines)) <= 80
    for start in ("Availability", "Downtime", "Failures", "Cost", "Main causes", "Left out: the long run."):
        assert any(line.startswith(start) for line in lines), start


def test_check_explains_what_a_run_leaves_out(command):
    printed = " ".join(command("check fleet").out.partition("What 'run' leaves out")[2].split())
    assert "steady.*" in printed and "--measure mttf simulates it" in printed


@pytest.mark.parametrize(
    ("share", "printed"),
    [
        (Estimate(0.9999970742), "99.9997074 %"),
        (Estimate(0.98448, "", "simulation", 0.00024), "98.448 ± 0.024 %"),
        (Estimate(0.0, "", "simulation", 0.0, upper_bound=0.0015), "< 0.15 %"),
        (Estimate(1.345e-9), "1.345e-9"),
    ],
)
def test_percentages_keep_their_digits(share, printed):
    assert digits.percent(share) == printed


def test_a_narrow_terminal_gets_a_wide_table_in_pieces():
    table = Table("", ["name", "first", "second", "third"], [["row", "a" * 35, "b" * 35, "c" * 35]])
    assert len(text.table_text(table).splitlines()) == 3
    narrow = text.table_text(table, 80).splitlines()
    assert [line.split() for line in narrow[2::4]] == [["row", "a" * 35, "b" * 35], ["row", "c" * 35]]


def test_a_log_gets_lines_even_while_nothing_calls(capsys, monkeypatch, now):
    monkeypatch.setattr(progress, "_LOG_INTERVAL", 0.001)
    log, written = progress.Progress(), []

    def wait_for(line):
        for _ in range(3000):
            written.append(capsys.readouterr().err)
            if line in "".join(written).splitlines():
                return
            time.sleep(0.01)
        pytest.fail(f"the log lacks '{line}'")

    with log.shown():
        with compiling(now):
            wait_for("progress: compiling for roughly 5 s more")
        for done in range(1, 16):
            now[0] += 1
            log(done, 20)
        wait_for("progress: 75 %, about 5 s left")
    assert "\r" not in "".join(written)


def test_the_time_left_leaves_out_the_compiling_that_is_done(now):
    bar = progress.Progress()
    now[0] = 30
    assert bar.line().endswith("working, 30 s so far")

    def slow_to_trace(x):
        now[0] += 100
        return x

    with bar.shown():
        bar(9, 100)
        bar(10, 100)
        assert "left" not in bar.line()  # Too little has been seen.
        jax.jit(slow_to_trace)(1.0)
        now[0] += 4
        bar(50, 100)
        assert bar.line() == "[##########..........] 50 %, about 5 s left"


@pytest.fixture
def now(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: now[0])
    return now


@contextlib.contextmanager
def compiling(now, name="jit(evaluate)", lowering=1, rest=0):
    """JAX's events for a program that is not in the cache. The body runs as XLA begins."""
    lower, xla = compile_time._LOWERING, compile_time._XLA
    jax.monitoring.record_scalar(lower, 0, fun_name=name)
    now[0] += lowering
    jax.monitoring.record_event_duration_secs(lower, lowering, fun_name=name)
    jax.monitoring.record_scalar(xla, 0, fun_name=name)
    yield
    now[0] += rest
    jax.monitoring.record_event(compile_time._NOT_CACHED)
    jax.monitoring.record_event_duration_secs(xla, rest, fun_name=name)


def test_compiling_is_foreseen_by_size_and_then_by_the_last_time(now, monkeypatch, tmp_path):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(compile_time, "_record_of", lambda work: tmp_path / work.strip())
    for command, left in (("run", 35), ("run", 99), ("sweep", 35)):
        bar = progress.Progress(command)
        with bar.shown():
            with compiling(now, rest=9):
                assert bar.line().endswith("compiling for roughly 5 s more")  # Until a miss, all may be in the cache.
            with compiling(now, compile_time.KERNEL, rest=99):
                assert bar.line().endswith(f"compiling for roughly {left} s more")


def test_jax_sends_the_events_that_the_estimates_rest_on(monkeypatch):
    monkeypatch.setattr(compile_time, "_RATIO_OF_KERNEL", 1e9)
    timer, seen = compile_time.CompileTime(), []

    def look(*_, **__):
        seen.append(timer.left(time.monotonic()))

    with timer.watching(None):
        jax.monitoring.register_scalar_listener(look)
        chunks.on_each(tuple(jax.devices()[:1]), lambda x: x + 1)(1.0)
        jax.monitoring.unregister_scalar_listener(look)
    assert max(seen) > 1000


def test_the_time_left_has_the_compiling_that_every_point_needs(now):
    bar = progress.Progress()
    with bar.shown():
        for point in (1, 2):
            with compiling(now, rest=8):
                pass
            now[0] += 1
            bar(point, 5)
        assert bar.line().endswith("40 %, roughly 30 s left")


def test_the_bar_moves_while_jax_compiles_and_is_wiped(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(progress, "_QUIET", 0)
    monkeypatch.setattr(progress, "_REDRAW", 0.001)
    bar, threads, drawn = progress.Progress(), threading.active_count(), []

    def wait_for_the_bar(x):
        deadline = time.monotonic() + 30
        while "compiling" not in "".join(drawn) and time.monotonic() < deadline:
            time.sleep(0.01)
            drawn.append(capsys.readouterr().err)
        return x

    with bar.shown():
        jax.jit(wait_for_the_bar)(1.0)
        assert "compiling" not in bar.line()
    written = "".join(drawn) + capsys.readouterr().err
    assert re.search(r"\[ *<=> *\] compiling, \d+ s so far", written) and "\n" not in written
    assert not written.split("\r")[-2].strip() and threading.active_count() == threads
