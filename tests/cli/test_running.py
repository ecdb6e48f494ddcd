"""What goes wrong around a run: memory, the cache of compiled code, GPUs, and a report's further work."""

import json
import os
import subprocess
import sys

import jax
import pytest

import jaxrel
from jaxrel import report
from jaxrel.engines import select
from jaxrel.report import further
from jaxrel.simulation.driver.gpu_claims import Request, gpu_of

UNIT = {
    "jaxrel": 1,
    "mission": "1 yr",
    "components": {"unit": {"failure": "3 /yr", "repair": "20 d"}},
    "system": "unit",
}


@pytest.fixture
def file(tmp_path):
    (file := tmp_path / "unit.json").write_text(json.dumps(UNIT))
    return file


@pytest.mark.parametrize(
    ("requests", "gpus"),
    [
        ([("a",), ("b",)], [None, None]),
        ([("a",), ("b",), ("a",), ("b",), ("a",)], [0, 0, 1, 1, 2]),
        ([("a", "gpu"), ("a", "gpu", 0), ("a", "gpu")], [1, 0, 2]),
    ],
)
def test_processes_on_a_host_take_a_gpu_each(requests, gpus):
    requests = [Request(*request) for request in requests]
    assert [gpu_of(rank, requests) for rank in range(len(requests))] == gpus


def test_xlas_lack_of_memory_is_told_in_words(command, file, monkeypatch):
    monkeypatch.setattr(select, "exact_result", lambda *_: jax.numpy.zeros(2**46).block_until_ready())
    done = command("run", file)
    assert done.status == 2 and "needs more memory" in done.err and "Traceback" not in done.err


@pytest.mark.slow
def test_a_cache_entry_that_was_cut_short_is_written_anew(file, tmp_path):
    def run():
        line = [sys.executable, "-m", "jaxrel", "run", file, "--measure", "steady.up"]
        return subprocess.run(line, env=os.environ | {"JAXREL_CACHE": str(tmp_path)}, capture_output=True, check=True)

    first = run()
    entry = max(tmp_path.rglob("*-cache"), key=lambda entry: entry.stat().st_size)
    entry.write_bytes(entry.read_bytes()[:100])
    second = run()
    assert second.stdout == first.stdout
    assert all(line.startswith(b"progress: ") for line in second.stderr.splitlines())
    assert entry.stat().st_size > 100


@pytest.fixture(scope="module")
def result():
    return jaxrel.run(jaxrel.load(UNIT), measures="steady.unavailability", device="cpu:0")


def test_results_are_written_before_further_work_on_the_runs_device(result, tmp_path, monkeypatch):
    def fail(*_, **__):
        assert jaxrel.runtime.default_devices() == (jax.local_devices(backend="cpu")[0],)
        raise KeyboardInterrupt

    monkeypatch.setattr(further, "importance", fail)
    with pytest.raises(KeyboardInterrupt):
        report.write(result, tmp_path / "page.html", tmp_path / "data.json")
    assert "steady.unavailability" in json.loads((tmp_path / "data.json").read_text())["measures"]
    assert "before they had been worked out" in (tmp_path / "page.html").read_text()


def test_an_exact_runs_report_tells_a_story_unless_that_is_long(result, tmp_path, monkeypatch):
    report.write(result, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert not result.stories and "Timeline of story 1" in page and "is repaired" in page
    monkeypatch.setattr(further, "_MOST_EVENTS_TOLD", 0)
    report.write(result, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert "Timeline" not in page and "jaxrel story MODEL --out" in page


def test_a_timeline_comes_before_a_long_log(result, tmp_path):
    jaxrel.story(result.model.set({"mission": 20})).write(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert page.index("Timeline of story 1") < page.index("is repaired")


def test_a_cluster_leaves_out_the_further_work(result, tmp_path, monkeypatch):
    monkeypatch.setattr(result, "resources", result.resources._replace(processes=2))
    monkeypatch.setattr(further, "further_sections", pytest.fail)
    report.write(result, tmp_path / "page.html")
    assert "share only the run itself" in (tmp_path / "page.html").read_text()
