"""A sample of the random models through every view and writer. `every_view.py` runs any number."""

from dataclasses import replace
from pathlib import Path

import every_view
import pytest
from hunt import quick_stories

import jaxrel
from jaxrel import report
from jaxrel.report import summary

CASES = Path(__file__).parents[1] / "cases"


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 9])
def test_every_result_can_be_shown(seed, tmp_path):
    with quick_stories():
        for analysis in every_view.analyses(every_view.model_of(seed), seed).values():
            every_view.show(analysis(), tmp_path)


def test_a_model_with_only_a_mean_time_to_failure_has_a_brief_summary(command):
    done = command("run --brief", CASES / "wrong" / "no-mission.yaml")
    assert done.status == 0 and "8.93" in done.out and "of the mission" not in done.out


def test_any_one_measure_may_be_all_that_a_run_gave():
    whole = jaxrel.run(jaxrel.load("pumps").set({"costs": {"downtime": "10 /h"}}), points=0)
    for name, estimate in whole.measures.items():
        omitted = dict.fromkeys(whole.measures.keys() - {name}, "it was not had")
        alone = replace(whole, measures={name: estimate}, omitted=omitted)
        answer, _ = summary.paragraphs(alone, (), "", [])
        assert ("of the mission" in answer or "over the mission" in answer) == name.startswith(("mean.", "final."))
        assert name in report.to_text(alone)
