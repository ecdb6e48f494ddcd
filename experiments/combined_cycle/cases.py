"""The thesis's cases, with its results as printed, and the models that stand for them."""

from typing import Any, NamedTuple

import jaxrel

TURBINES = ("components.gas_turbine", "components.steam_turbine")
KINDS = ("types.breaker", "types.transformer", "types.bus", *TURBINES, "components.cooling_tower", "components.svc")
EVERY = "maintenance.overhaul.every"
HOURS_A_YEAR = 8760.0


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
        return "mean.availability" if self.scenario == "no_events" else "mean.reliability_index"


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
    """The failure and repair rate of each kind of part, per year."""
    given, found = model.parameters, {}
    for kind in KINDS:
        if (path := f"{kind}.repair") in given:
            repair = HOURS_A_YEAR / given[path] if model.number(path).unit.text == "h" else given[path]
            found[kind] = given[f"{kind}.failure"], repair
    return found


def _without_events(plant: jaxrel.Model) -> jaxrel.Model:
    """A part that is never renewed scores its chance of surviving, and `requires` always finds the gas turbine up."""
    return plant.set({f"{kind}.repair": None for kind in rates(plant)} | {"blocks.steam.requires": None})


def with_scores_as_states(model: jaxrel.Model, of_availability: bool) -> jaxrel.Model:
    """A model whose availability is the thesis's mean score, so that any engine gives it.

    A working part is `scored` with a chance equal to its score: exp(-λ age), or A(age) of eq. 3.34. Only scored parts
    meet the demand, but an unscored one still delivers something, which is all that `requires` asks.
    """
    changes: dict[str, Any] = {"demand": "full", "system": {"series": ["substation", {"parallel": ["gas", "steam"]}]}}
    for kind, (failure, repair) in rates(model).items():
        moves = [("scored", "unscored", failure), ("scored", "down", failure), ("unscored", "down", failure)]
        moves += [("down", "scored", repair), *[("unscored", "scored", repair)] * of_availability]
        changes[kind] = {
            "states": [{"scored": 1}, {"unscored": 0.5}, {"down": 0}],
            "transitions": [{"from": a, "to": b, "rate": (rate, "/yr")} for a, b, rate in moves],
        }
    return model.set(changes)
