"""When the stories of `solve` have seen too little for their standard error to be trusted."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxrel.model import measures
from jaxrel.model.system import ZERO, System
from jaxrel.simulation import observables
from jaxrel.simulation.expectation import Means

_ROUGHEST = 0.3  # The relative error of a count of about ten.


def may_be_rare(name: str, system: System) -> bool:
    """Returns whether an event that no story saw could matter to the measure."""
    of_events = {
        "repair_cost": any(part.repair_cost != ZERO for part in system.parts),
        "maintenance_cost": any(policy.when and policy.cost != ZERO for policy in system.policies),
        "downtime_cost": system.downtime_cost != ZERO,
        "energy_cost": system.energy_cost != ZERO,
    }
    if (what := measures.split(name)[1]) in measures.COSTS:
        return of_events.get(what, False)
    if what in ("cost_rate", "present_cost"):
        return any(of_events.values())
    return observables.by_name(system, [name], 1.0, 1.0)[name].scale != 0


def are_too_few(name: str, names: Sequence[str], means: Means) -> Array:
    """Returns whether so few stories differ from the others that their standard error says nothing."""
    (when, what), row = measures.split(name), names.index(name)
    if what == "outage_duration":
        return are_too_few(f"{when}.failure_frequency", names, means)
    value, stderr = means.values[row], means.stderr[row]
    size = value if measures.UNITS[what] or what == "present_cost" else jnp.minimum(value, 1 - value)
    return (stderr == 0) | (stderr > _ROUGHEST * size)
