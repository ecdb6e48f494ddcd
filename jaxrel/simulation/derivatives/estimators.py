"""Which estimator gives the derivative of a simulated measure, for each number of a model."""

import dataclasses
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np
from jaxtyping import Array, Bool

from jaxrel.model import measures
from jaxrel.model.distributions import FAMILIES
from jaxrel.model.inputs import refs_of
from jaxrel.model.model import Model
from jaxrel.model.rules.features import COUPLING, LOGISTICS, OPERATIONS, PARTS, STRUCTURE, SUPPLY, Feature, features_of
from jaxrel.model.stress.factors import stress_factors
from jaxrel.model.system import CONSTANTS, ZERO, Part, Ref, System
from jaxrel.simulation.derivatives.steps import Point, Variable

LIKELIHOOD_RATIO = "likelihood ratio"
PAIRED_RUNS = "paired runs"
NO_EFFECT = "does not enter"

# With any other feature, a number may have effects that are not known here, so all take paired runs.
_SUPPORTS = PARTS | LOGISTICS | COUPLING | OPERATIONS | STRUCTURE | SUPPLY | Feature.STORES | Feature.STEADY_START
_OUTSIDE_THE_SYSTEM = "demand.peak"  # It scales the series, in `Model.inputs`.


def choose(model: Model, system: System, name: str, factors: np.ndarray) -> dict[str, str]:
    """Returns the estimator for each path. `system` is the one that is simulated, and `factors` are its stresses'."""
    refs = [index + len(CONSTANTS) for index in range(len(model.parameters))]
    chosen = dict(zip(model.parameters, by_use(model, system, name, refs, factors[:, 0] > 0), strict=True))
    for path, value in model.parameters.items():
        number = model.number(path)
        # At the edge of its range, some event that the derivative depends on never happens.
        is_inside = number.low < value * number.unit.scale + number.unit.shift < number.high
        if chosen[path] == LIKELIHOOD_RATIO and not is_inside:
            chosen[path] = PAIRED_RUNS
    return chosen


def by_use(model: Model, system: System, name: str, refs: Sequence[int], ages: np.ndarray | None = None) -> list[str]:
    """Returns the estimator for each number, unless it is at the edge of its range.

    The likelihood ratio serves if a number only shapes smooth densities and probabilities. A number does not enter
    only if each of its uses is known to be idle. Any other use calls for paired runs. `ages` tells under which
    stresses parts age at all; without it they are taken to.
    """
    ages = np.ones(len(system.stresses), bool) if ages is None else ages
    is_known = features_of(system) in _SUPPORTS
    # The laws of life do not only shape the stories: they give the index its scores too.
    smooth = Counter(_scored_uses(system, ages) if is_known and not name.endswith("reliability_index") else ())
    rough = Counter(_all_uses(system)) - smooth - Counter(_idle_uses(system, name) if is_known else ())
    outside = {ZERO, model.form.indices.get(_OUTSIDE_THE_SYSTEM, ZERO - len(CONSTANTS)) + len(CONSTANTS)}
    paired = {*rough, *outside, *(smooth if system.starts_steady else ())}
    return [PAIRED_RUNS if ref in paired else LIKELIHOOD_RATIO if ref in smooth else NO_EFFECT for ref in refs]


def can_be_scored(system: System, variables: Sequence[Variable], point: Point) -> Bool[Array, " variables"]:
    """Returns where what `by_use` takes for granted holds at a point, which may be traced."""
    low, high = np.array([(each.low, each.high) for each in variables]).T
    stresses = np.array([part.stress for part in system.parts if _stress_rescales(system, part)], int)
    return (low < point.values) & (point.values < high) & (stress_factors(system, point.inputs)[stresses, 0] > 0).all()


def _all_uses(value: object) -> Iterator[Ref]:
    """Yields a number once for each of its uses. Unlike `refs_of`, it also looks into records that are no pytrees."""
    if isinstance(value, Ref):
        yield value
    elif dataclasses.is_dataclass(value):
        yield from _all_uses([getattr(value, field.name) for field in dataclasses.fields(value)])
    elif isinstance(value, Collection) and not isinstance(value, str):
        for item in value.items() if isinstance(value, Mapping) else value:
            yield from _all_uses(item)


def _scored_uses(system: System, ages: np.ndarray) -> list[Ref]:
    """Returns a number once for each of its uses that the likelihood ratio follows."""
    times = [pool.lead_time for pool in system.pools] + [policy.duration for policy in system.policies]
    times += [time for crew in system.crews if crew.charter for time in (crew.charter.mobilisation, crew.charter.stay)]
    uses: list[object] = [cause.share.factors for cause in system.common_causes]
    uses += [policy.detection for policy in system.policies]
    for part in system.parts:
        times += filter(None, [part.repair_delay, *(transition.time for transition in part.transitions)])
        uses += [part.probability, part.start_failure, [cascade.probability for cascade in part.cascades]]
    others = (part for part in system.parts if not (_stress_rescales(system, part) and ages[part.stress]))
    uneven = {row for part in others for row in part.stress_rows}
    uses += [(s.laws, s.environment, s.heating) for index, s in enumerate(system.stresses) if index not in uneven]
    return refs_of(uses + [term for term in times if FAMILIES[term.name].smooth])


def _stress_rescales(system: System, part: Part) -> bool:
    """Returns whether the part's stress only rescales a life whose density is smooth."""
    is_smooth = all(FAMILIES[each.time.name].smooth for each in part.transitions if part.is_wear(each))
    return is_smooth and not (system.varies(part) or part.stress_case) and part.age == ZERO


def _idle_uses(system: System, name: str) -> list[Ref]:
    """Returns a number once for each of its uses that gives this measure no derivative."""
    opportunities = [policy.opportunity for policy in system.policies if policy.opportunity]
    uses: list[object] = [block.capacity for each in opportunities for block in each.blocks]  # It only sees outages.
    if "cost" not in name:
        uses += [system.downtime_cost, system.energy_cost, system.discount, system.holdings]
        uses += [part.repair_cost for part in system.parts] + [pool.holding_cost for pool in system.pools]
        uses += [policy.prices for policy in system.policies] + [system.fixed_cost]
        uses += [(crew.cost, crew.charter and crew.charter.fee) for crew in system.crews]
    if not (system.stores or measures.is_continuous(name)):  # Then it changes with a capacity only by jumps.
        uses += [block.capacity for block in system.blocks]
        uses += [system.constant_demand, system.capacities, system.free]
    return refs_of(uses)
