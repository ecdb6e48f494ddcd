"""The thesis's cases, with its results as printed, and the models that stand for them."""

from typing import Any, NamedTuple

import jaxrel

TURBINES = ("components.gas_turbine", "components.steam_turbine")
KINDS = ("types.breaker", "types.transformer", "types.bus", *TURBINES, "components.cooling_tower", "components.svc")
EVERY = "maintenance.overhaul.every"
INDEX = "mean.reliability_index"
HOURS_A_YEAR = 8760
YEARS = 40

# Failure and repair rates, per year.
ELECTRONIC_BREAKER = (0.001, 1431.3)
SVC = (0.0907, 4.8655)
SVC_MAIN_CIRCUIT = (0.0906, 4.861)
# Not printed. Its rate is inferred from the sum, and its repair assumed to take a day.
SVC_CONTROLLER = (0.0001, 365.0)


class Case(NamedTuple):
    table: str
    scenario: str | None
    mean_index: float
    unavailability: float | None = None  # By the thesis's rule.
    every: int | None = None  # Years between visits.

    def model(self, plant: jaxrel.Model) -> jaxrel.Model:
        if self.scenario == "no_events":
            return _without_events(plant)
        model = plant.scenario(self.scenario) if self.scenario else plant
        return model.set({EVERY: self.every}) if self.every else model

    @property
    def measure(self) -> str:
        return "mean.availability" if self.scenario == "no_events" else INDEX


CASES = {
    "Standard": Case("4.1", None, 0.5484, 0.00113),
    "No events": Case("4.1", "no_events", 0.2824),
    "Electronic breakers": Case("4.2", "electronic_breakers", 0.6678, 0.001127),
    "No redundancy": Case("4.3", "no_redundancy", 0.3559, 0.005265),
    "Standby": Case("4.3", "standby", 0.5845),
    "With SVC": Case("4.6", "with_svc", 0.5259, 0.002214),
    "Total, 1 yr": Case("4.7", "total_maintenance", 0.9916, 0.001115, 1),
    "Partial, 1 yr": Case("4.7", "partial_maintenance", 0.8446, 0.001127, 1),
    "Total, 2 yr": Case("4.8", "total_maintenance", 0.9768, None, 2),
    "Partial, 2 yr": Case("4.8", "partial_maintenance", 0.8216, None, 2),
    "Total, 5 yr": Case("4.9", "total_maintenance", 0.9249, None, 5),
    "Partial, 5 yr": Case("4.9", "partial_maintenance", 0.7658, None, 5),
    "Total, 10 yr": Case("4.10", "total_maintenance", 0.8461, None, 10),
    "Partial, 10 yr": Case("4.10", "partial_maintenance", 0.7025, None, 10),
}

# The thesis scores this case by a rule of its own, which the library does not have.
STANDBY = "Standby"

# Where table 4.11 disagrees with the tables that it repeats.
RESTATED = {"Partial, 1 yr": 0.8466, "Partial, 2 yr": 0.8213}

# The index at 10 and 40 years, and its highest standard deviation between stories.
CURVES = {"Standard": (0.701, 0.2838, 0.16), "No redundancy": (0.4792, 0.1196, 0.11)}

# The nine results that the calibration uses.
FITTED_INDEX = (
    "Standard",
    "No events",
    "No redundancy",
    "Total, 1 yr",
    "Total, 10 yr",
    "Partial, 1 yr",
    "Partial, 10 yr",
)
FITTED_UNAVAILABILITY = ("Standard", "No redundancy")


def rates(model: jaxrel.Model) -> dict[str, tuple[Any, Any]]:
    """The failure and repair rate of each kind of part, per year. The file gives all repairs but the SVC's in hours."""
    given, found = model.parameters, {}
    for kind in KINDS:
        if (path := f"{kind}.repair") in given:
            repair = given[path] if kind == "components.svc" else HOURS_A_YEAR / given[path]
            found[kind] = given[f"{kind}.failure"], repair
    return found


def _without_events(plant: jaxrel.Model) -> jaxrel.Model:
    """A part that is never renewed scores its chance of surviving, and `requires` always finds the gas turbine up."""
    return plant.set({f"{kind}.repair": None for kind in rates(plant)} | {"blocks.steam.requires": None})


def with_scores_as_states(model: jaxrel.Model) -> jaxrel.Model:
    """A model whose unavailability is that of the thesis's rule, so that jaxrel gives its derivatives.

    A working part is `scored` with a chance equal to its score, A(age) of eq. 3.34. Only scored parts meet the demand,
    but an unscored one still delivers something, which is all that `requires` asks.
    """
    changes: dict[str, Any] = {"demand": "full", "system": {"series": ["substation", {"parallel": ["gas", "steam"]}]}}
    for kind, (failure, repair) in rates(model).items():
        moves = [("scored", "unscored", failure), ("scored", "down", failure), ("unscored", "down", failure)]
        moves += [("down", "scored", repair), ("unscored", "scored", repair)]
        changes[kind] = {
            "states": [{"scored": 1}, {"unscored": 0.5}, {"down": 0}],
            "transitions": [{"from": a, "to": b, "rate": (rate, "/yr")} for a, b, rate in moves],
        }
    return model.set(changes)
