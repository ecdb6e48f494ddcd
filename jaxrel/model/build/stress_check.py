"""Tries each stress law on loading, so that one that overflows is refused and one outside its range is reported."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxrel.errors import ModelError
from jaxrel.model.schema.series import Samples
from jaxrel.model.stress.base import Environment
from jaxrel.model.stress.laws import LAWS
from jaxrel.model.system import Condition, Ref, Term

# Far above any real factor, and low enough that a few of them times a rate stay finite.
MAX_FACTOR = 1e50


def check_laws(
    uses: Mapping[tuple[Term, tuple[Condition, ...]], str], numbers: Sequence[float], weather: Sequence[Samples]
) -> list[str]:
    """Warnings. `uses` gives the path of each law in each environment. Traced numbers and series are NaN."""
    warnings, series = [], [samples.base_value for samples in weather]
    step = weather[0].step if weather else 1.0
    for (term, conditions), path in uses.items():
        keys = dict(jax.tree.map(lambda x: np.float64(numbers[x]) if isinstance(x, Ref) else x, term.arguments))
        given: list[Any] = [*jax.tree.leaves(keys), *(numbers[condition.value] for condition in conditions)]
        if any(isinstance(value, float) and math.isnan(value) for value in given):
            continue
        offsets = {c.name: np.zeros(1) if c.series is None else series[c.series] for c in conditions}
        if any(np.isnan(values).any() for values in offsets.values()):
            continue
        around = Environment({c.name: numbers[c.value] + offsets[c.name] for c in conditions}, step, np)
        if "temperature" in around and around.kelvin.min() <= 0:
            raise ModelError("with its offset, the temperature falls below absolute zero", "environment.temperature")
        with np.errstate(all="ignore"):
            factor = LAWS[term.name].factor(around, **keys)
        if not np.all(factor <= MAX_FACTOR):
            message = f"the law's factor is not finite, or past the limit of {MAX_FACTOR:g}"
            raise ModelError(f"{message}. Check its numbers and their units, and the environment's", path)
        warnings += [f"{path}: {doubt}" for doubt in LAWS[term.name].warnings(around, **keys)]
    return warnings
