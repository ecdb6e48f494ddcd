"""Tries each stress law on loading, so that one that overflows is refused and one outside its range is reported."""

import math
from collections.abc import Mapping, Sequence

import jax
import numpy as np

from jaxrel.errors import ModelError
from jaxrel.model.build.stresses import Use
from jaxrel.model.stress.factors import Surroundings
from jaxrel.model.stress.laws import LAWS
from jaxrel.model.system import Ref, Stress, System

# Far above any real factor, and low enough that a few of them times a rate stay finite.
MAX_FACTOR = 1e50
MAX_FACTORS = 2**25  # Stresses times steps of the weather.
_MOST_LOAD = 10  # A per-unit load above this is more likely a percentage that has lost its sign.


@np.errstate(all="ignore")
def check_laws(
    system: System, uses: Mapping[Stress, Use], numbers: Sequence[float], series: Sequence[np.ndarray]
) -> list[str]:
    """Refuses a law whose factor overflows, and returns warnings of laws that are used outside their range.

    Each stress in `uses` has one law, and `numbers` are NaN where they are traced.
    """
    if any(part.stress_case for part in system.parts) and len(system.stresses) * system.weather_steps > MAX_FACTORS:
        raise ModelError(
            f"the parts have {len(system.stresses):,} cases of stress in each of {system.weather_steps:,} steps, past "
            f"the limit of {MAX_FACTORS:,} in all. Use a shorter series, or longer steps",
            "environment",
        )
    surroundings = Surroundings(system, np.array(numbers), series, np)
    warnings: dict[str, list[str]] = {}
    for stress, (path, is_later_case) in uses.items():
        ((term, _),) = stress.laws
        around = surroundings.of(stress)
        keys = dict(jax.tree.map(lambda x: np.float64(numbers[x]) if isinstance(x, Ref) else x, term.arguments))
        is_traced = any(isinstance(value, float) and math.isnan(value) for value in jax.tree.leaves(keys))
        if is_traced or any(np.isnan(values).any() for values in around.values()):
            continue
        if "temperature" in around and around.kelvin.min() <= 0:
            raise ModelError("with its offset, the temperature falls below absolute zero", "environment.temperature")
        when = "in some states of the plant, " * is_later_case
        if not np.all(LAWS[term.name].factor(around, **keys) <= MAX_FACTOR):
            message = f"{when}the law's factor is not finite, or past the limit of {MAX_FACTOR:g}"
            raise ModelError(f"{message}. Check its numbers and their units, and the environment's", path)
        if not (is_later_case and (warnings.get(path) or stress.is_unloaded)):  # One case's warning is enough.
            found = LAWS[term.name].warnings(around, **keys)
            warnings.setdefault(path, []).extend(f"{path}: {when}{warning}" for warning in found)
        if "load" in around and not is_later_case and (load := abs(around["load"]).max()) > _MOST_LOAD:
            warnings["load"] = [
                f"environment.load reaches {load:.4g} times the rated load. If you mean per cent, add '%'"
            ]
    return [warning for of_law in warnings.values() for warning in of_law]
