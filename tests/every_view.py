"""Sends the results of random models through every view and writer.

`python tests/every_view.py FIRST STOP` does so for those seeds, and prints what goes wrong.
"""

import contextlib
import functools
import json
import random
import sys
import tempfile
import traceback
from pathlib import Path
from unittest import mock

from hunt import quick_stories
from mixed_models import mixed_model

import jaxrel
from jaxrel import report
from jaxrel.analysis.check import check
from jaxrel.numerics import memory_maps
from jaxrel.report import further, summary
from jaxrel.results import Result

STORIES = 256
SUFFIXES = (".json", ".csv", ".xlsx", ".html", ".png")


def model_of(seed):
    """Every third has no mission, if it can do without."""
    model = jaxrel.load(mixed_model(seed).document)
    with contextlib.suppress(jaxrel.ModelError):
        return model if seed % 3 else model.set({"mission": None})
    return model


def show(result, folder):
    """Raises if some form of the result cannot be made."""
    json.loads(report.to_json(result))
    assert all(report.to_text(result, width, with_details) for width, with_details in ((60, False), (200, True)))
    assert report.to_html(result) and report.to_pandas(result) is not None
    if isinstance(result, Result):
        for named in ((), list(result.measures)[-1:]):
            assert all(summary.paragraphs(result, named, "", result.notes))
    files = [
        Path(folder, "result").with_suffix(suffix) for suffix in SUFFIXES if suffix != ".png" or report._charts(result)
    ]
    # A report's further sections are the other analyses, which have their own turn.
    with mock.patch.object(further, "further_sections", return_value=[]):
        report.write(result, *files)
    assert all(file.stat().st_size for file in files)


def analyses(model, seed):
    """Returns each by name. All seeds have a check and a run, and they take turns with the others."""
    options = {"stories": STORIES}
    path, value = random.Random(seed).choice(list(model.parameters.items()))
    span = [0.9 * float(value), float(value)]
    name = f"{'steady' if model.system.mission is None else 'mean'}.unavailability"
    uncertain = {"uniform": {"low": span[0], "high": span[1]}}
    uncertain["uniform"] = {key: (end, model.number(path).unit.text) for key, end in uncertain["uniform"].items()}
    others = {
        "story": lambda: jaxrel.story(model),
        "importance": lambda: jaxrel.importance(model, **options),
        "cutsets": lambda: jaxrel.cutsets(model),
        "sensitivity": lambda: jaxrel.sensitivity(model, name, **options),
        "compare": lambda: jaxrel.compare({"base": model, "other": model.set({path: span[0]})}, **options),
        "sweep": lambda: jaxrel.sweep(model, {path: span}, **options),
        "uncertainty": lambda: jaxrel.uncertainty(model.set({"uncertainty": {path: uncertain}}), samples=32, **options),
        "optimize": lambda: jaxrel.optimize(model, {path: tuple(span)}, minimize=name, **options),
    }
    run = functools.partial(jaxrel.run, model, method="both" if seed % 5 == 0 else "auto", points=5, **options)
    turn = list(others)[seed % len(others)]
    return {"check": lambda: check(model, model), "run": run, turn: others[turn]}


def main(first, stop):
    for seed in range(first, stop):
        for name, analysis in analyses(model_of(seed), seed).items():
            memory_maps.make_room()
            try:
                with quick_stories(), tempfile.TemporaryDirectory() as folder:
                    show(analysis(), folder)
                print(seed, name, "shown", flush=True)
            except jaxrel.ModelError as refusal:
                print(seed, name, "refused:", refusal, flush=True)
            except Exception:
                print(seed, name, "FAILED", traceback.format_exc(), flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
