"""Which estimator gives the derivative of a simulated measure, for each number of a model."""

from typing import Any

import numpy as np

from jaxrel.model import measures
from jaxrel.model.distributions import FAMILIES
from jaxrel.model.inputs import refs_of
from jaxrel.model.model import Model
from jaxrel.model.system import CONSTANTS, ZERO, System, Term

LIKELIHOOD_RATIO = "likelihood ratio"
PAIRED_RUNS = "paired runs"
NO_EFFECT = "does not enter"


def choose(model: Model, system: System, name: str, factors: np.ndarray) -> dict[str, str]:
    """By path. The likelihood ratio serves if a number only shapes smooth densities and probabilities, in its range.

    `system` is the one that is simulated, and `factors` are the stress factors over time.
    """
    smooth, rough = _uses(system, factors)
    rough |= {*system.prices, system.discount} if "cost" in name else set()
    capacities = {ref for ref, _ in system.capacities}
    rough |= capacities if system.stores or measures.is_continuous(name) else set()
    rough |= {amount for _, amount in system.holdings} if "cost" in name else set()
    # The laws of life do not only shape the stories: they give the scores too.
    rough |= smooth if name.endswith("reliability_index") else set()
    chosen = {}
    for index, (path, value) in enumerate(model.parameters.items()):
        ref, number = index + len(CONSTANTS), model.number(path)
        # At the edge of its range, some event that the derivative depends on never happens.
        inside = number.low < value * number.unit.scale + number.unit.shift < number.high
        if ref in rough or path == "demand.peak" or (ref in smooth and (system.starts_steady or not inside)):
            chosen[path] = PAIRED_RUNS
        else:
            chosen[path] = LIKELIHOOD_RATIO if ref in smooth else NO_EFFECT
    return chosen


def _uses(system: System, factors: np.ndarray) -> tuple[set[int], set[int]]:
    smooth: list[Any] = [cause.share.factors for cause in system.common_causes]
    rough: list[Any] = [system.mission, *(block.dormant for block in system.blocks), system.stores]
    times: list[Term | None] = [pool.lead_time for pool in system.pools]
    for policy in system.policies:
        times.append(policy.duration)
        rough += [policy.every, policy.offset, policy.restores, policy.opportunity and policy.opportunity.after]
        smooth.append(policy.detection)
    for part in system.parts:
        times += [part.repair_delay, *(transition.time for transition in part.transitions)]
        smooth += [part.probability, part.start_failure]
        rough += [part.age, part.repair_restores]
        # A constant stress only rescales the part's life.
        rescales = not system.varies(part) and part.age == ZERO and factors[part.stress, 0] > 0
        rescales = rescales and all(
            FAMILIES[transition.time.name].smooth for transition in part.transitions if part.is_wear(transition)
        )
        (smooth if rescales else rough).append(system.stresses[part.stress])
    for term in set(filter(None, times)):
        (smooth if FAMILIES[term.name].smooth else rough).append(term)
    return set(refs_of(smooth)), set(refs_of(rough))
