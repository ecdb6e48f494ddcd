"""The names and units of measures, and which of them a model has."""

from collections.abc import Iterable, Sequence

import numpy as np

from jaxrel.errors import ModelError, suggest
from jaxrel.model.system import ZERO, System
from jaxrel.model.units import HOURS_A_YEAR, per_time
from jaxrel.numerics.arrays import Values

Names = Sequence[str]

WHENS = ("steady", "mean", "final")

# The measures that add up to `cost_rate`, and the kind of cost that each is.
COSTS = {
    "repair_cost": "repairs",
    "maintenance_cost": "maintenance",
    "inspection_cost": "inspections",
    "stock_cost": "stock",
    "downtime_cost": "downtime",
    "energy_cost": "energy",
    "crew_cost": "crews",
    "fixed_cost": "fixed",
}
COST_KINDS = tuple(COSTS.values())

UNITS = {
    "availability": "",
    "unavailability": "",
    "up": "",
    "derated": "",
    "down": "",
    "production": "",
    "production_availability": "",
    "time_availability": "",
    "failure_frequency": "/yr",
    "outage_duration": "h",
    "lole": "h/yr",
    "eens": "MWh/yr",
    **dict.fromkeys(["cost_rate", *COSTS], "/yr"),
    "present_cost": "",
    "reliability": "",
    "reliability_index": "",
    "mttf": "yr",
}
# The measures that do not exist for every `when`.
_LIMITED_WHENS = {
    "production_availability": ("steady", "mean"),
    "time_availability": ("steady", "mean"),
    "outage_duration": ("steady", "mean"),
    "lole": ("steady", "mean"),
    "eens": ("steady", "mean"),
    **dict.fromkeys(["cost_rate", *COSTS], ("steady", "mean")),
    "present_cost": ("mean",),
    "reliability": ("final",),
    "reliability_index": ("mean", "final"),
    "mttf": (),
}
NAMES = (*(f"{when}.{what}" for when in WHENS for what in UNITS if when in _LIMITED_WHENS.get(what, WHENS)), "mttf")

PRODUCTION = ("production", "production_availability", "time_availability")
_OF_FAILURES = ("failure_frequency", "outage_duration", "reliability", "mttf")

_ENERGY_UNITS = {"MW": "MWh/yr", "MVA": "MVAh/yr", "Mvar": "Mvarh/yr"}


def split(name: str) -> tuple[str, str]:
    """Returns the `when` and the `what` of a name such as 'mean.availability'. The `when` of 'mttf' is empty."""
    when, _, what = name.rpartition(".")
    return when, what


def unit(name: str, system: System) -> str:
    what = split(name)[1]
    if what == "eens" and (unserved := _unserved_unit(system)):
        return unserved[0]
    return UNITS[what]


def _unserved_unit(system: System) -> tuple[str, float] | None:
    """Returns the unit of `eens`, and the hours in which one unit of the rating delivers one of energy or product."""
    if system.rating_unit in _ENERGY_UNITS:
        return _ENERGY_UNITS[system.rating_unit], 1.0
    flow = per_time(system.rating_unit)
    return flow and (f"{flow[0]}/yr", flow[1])


def delivered_in(hours: float, system: System) -> float:
    """Returns what one unit of the rating delivers in that time, in the unit of energy or product of `eens`."""
    return hours / (_unserved_unit(system) or ("", 1.0))[1]


def is_continuous(name: str) -> bool:
    """Returns whether the measure changes with a capacity other than by jumps. With stores, all measures do."""
    return split(name)[1] in (*PRODUCTION, "eens", "energy_cost", "stock_cost", "cost_rate", "present_cost")


def jumps_with_capacity(name: str, system: System) -> bool:
    """Returns whether the measure jumps when a change of capacity takes a level of output past the demand."""
    what = split(name)[1]
    if what in ("cost_rate", "present_cost", "downtime_cost"):
        return system.downtime_cost != ZERO
    return what not in (*PRODUCTION, "eens", "down", "reliability_index", *COSTS)


def checked(names: str | Iterable[str]) -> tuple[str, ...]:
    """Returns the names without repeats, and refuses any that is not a measure."""
    distinct = tuple(dict.fromkeys([names] if isinstance(names, str) else names))
    for name in distinct:
        if name not in NAMES:
            alike = [known for known in NAMES if split(known)[1] == name]
            hint = f"Say when: {', '.join(alike)}." if alike else suggest(name, NAMES)
            raise ModelError(f"there is no measure '{name}'. {hint}")
    return distinct


def meaningless(name: str, system: System) -> str | None:
    """Returns why the model has no such measure, whatever the engine, or None if it has it."""
    when, what = split(name)
    if when in ("mean", "final") and system.mission is None:
        return "the model has no 'mission'"
    if system.is_timed and (when == "steady" or what in _OF_FAILURES):
        return "a formula of time gives only the probability of being down at each time of the mission"
    if what == "eens" and not _unserved_unit(system):
        return "the system has no rating in a unit of power, or of an amount in a time"
    if what in ("cost_rate", "present_cost", *COSTS) and not system.has_costs:
        return "the model has no costs"
    return _why_no_index(system) if what == "reliability_index" else None


def _why_no_index(system: System) -> str | None:
    """Returns why the model has no reliability index, or None if it has one."""
    if system.starts_steady:
        return "the index counts ages from a new start, and the model has 'start: steady'"
    if not system.is_coherent:
        return "the index has no rule for a 'not' block"
    if system.stores or system.has_outputs or any(block.kind == "flow" for block in system.blocks):
        return "the index has no rule for a 'flow', an 'output' or 'storage'"
    if any(block.latches for block in system.blocks):
        return "the index has no rule for a 'priority_and'"
    for part in (system.parts[block.part] for block in system.blocks if block.kind == "part"):
        if part.is_markov or not part.transitions:
            return f"the index cannot score '{part.name}', which has no law of life to score it by"
    return None


def defaults(system: System) -> tuple[str, ...]:
    """Returns the measures of a run that names none: all that the model has, but the index and the costs by kind."""
    # Where nothing ever happens, the measures of failures only repeat the probability of being down at the start.
    idle = _OF_FAILURES if (system.is_static and system.load_step is None and not system.stores) else ()
    product = () if system.rating_unit in _ENERGY_UNITS or system.stores else ("eens",)
    shares = () if system.curves or system.demands_potential else PRODUCTION[1:]
    unasked = (*idle, *product, *shares, "reliability_index", *COSTS)
    return tuple(name for name in NAMES if not meaningless(name, system) and split(name)[1] not in unasked)


def hours_a_year(system: System, load: Values | None) -> float:
    """Returns the length of a year in hours. A demand series of 52 weeks to 366 days counts as one year."""
    if system.load_step is None or system.demands_potential or load is None or not np.ndim(load):
        return HOURS_A_YEAR
    span = system.load_step * len(load)
    return span if 8736 <= span <= 8784 else HOURS_A_YEAR
