"""Runs docs/gpu.ipynb on the CPU, with fewer stories."""

import json
from pathlib import Path

import numpy as np
import pytest

SMALL = {"STORIES": 4096, "GRADIENT_STORIES": 4096, "SEARCH_STORIES": 256}


def age_replacement(age, shape, scale, repair_years, repair_cost):
    """The textbook's cost a year. It leaves out the wait for the crew, which is under 0.1 % of the time."""
    survival = np.exp(-((np.linspace(0, age, 2001) / scale) ** shape))
    failed = 1 - survival[-1]
    return (repair_cost * failed + 1500 * (1 - failed)) / (
        np.trapezoid(survival, dx=age / 2000) + repair_years * failed
    )


def cost(pumps, fan):
    return 2 * age_replacement(pumps, 3, 2, 5 / 365, 9000) + age_replacement(fan, 2.5, 4, 2 / 365, 6000)


@pytest.mark.slow
def test_the_notebook_runs_and_is_right(capsys):
    notebook, names = json.loads((Path(__file__).parents[1] / "docs/gpu.ipynb").read_text(encoding="utf-8")), {}
    for cell in notebook["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "code" and "%pip" not in source:
            exec(source, names)
            if "parameters" in cell["metadata"].get("tags", ()):
                assert SMALL.keys() <= names.keys()
                names |= SMALL
    assert abs(names["gap"]) < 4
    slopes = (cost(1.61, 1) - cost(1.59, 1)) / 0.02, (cost(1.6, 1.01) - cost(1.6, 0.99)) / 0.02
    assert names["slopes"].tolist() == pytest.approx(slopes, rel=0.2)
    least = min(cost(pumps, fan) for pumps in np.linspace(0.5, 1.5, 21) for fan in np.linspace(1, 3, 21))
    assert cost(*(names["best"].optimum[path].value for path in names["paths"])) < 1.01 * least
    assert "stories a second" in capsys.readouterr().out
