"""The yearly cost of a design of the converter, and the cheapest cooling for it. All prices are assumed."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.optimize import minimize

import jaxrel

RISE, RISE_WITHOUT_FANS = (f"components.modules.heating.{number}.by" for number in (1, 2))
ROOM = "environment.temperature"

# Prices for a year.
MODULE_PRICE = 5000
FAN_PRICE = 400
SINK_PRICE = 30_000  # For each module, divided by its rise at rated load in kelvin.
CHILLER_PRICE = 20  # Times the square of the kelvins by which the room is cooled.

WARM_ROOM = 40.0  # In C, with no chiller.
BOUNDS = ((10.0, 60.0), (20.0, WARM_ROOM))  # Of the rise and of the room's temperature.

# From the rise and the room's temperature to the yearly cost with the unavailability, and the cost's gradient.
Cost = Callable[[np.ndarray], tuple[tuple[Array, Array], Array]]


class Redundancy(NamedTuple):
    """The numbers of modules and of fans."""

    modules: int
    fans: int


def uncoupled(model: jaxrel.Model, shares_load: bool = False, needs_fans: bool = False) -> jaxrel.Model:
    """Returns the model with its modules as hot as when everything works, except for the couplings that are kept."""
    model = model.set({"system.shares_load": shares_load})
    return model if needs_fans else model.set({RISE_WITHOUT_FANS: 0})


def yearly_cost(model: jaxrel.Model, redundancy: Redundancy) -> Cost:
    """Returns the cost of owning and running the converter, as one compiled function of its cooling."""
    whole_load = model.parameters["environment.load"] * model.to_dict()["components"]["modules"]["count"]
    fan_effect = model.parameters[RISE_WITHOUT_FANS] / model.parameters[RISE]
    sized = model.set(
        {
            "components.modules.count": redundancy.modules,
            "components.fans.count": redundancy.fans,
            "environment.load": float(whole_load / redundancy.modules),
        }
    )

    def cost(cooling: Array) -> tuple[Array, Array]:
        rise, room = cooling
        steady = jaxrel.solve(sized.set({RISE: rise, RISE_WITHOUT_FANS: fan_effect * rise, ROOM: room})).steady
        equipment = redundancy.modules * (MODULE_PRICE + SINK_PRICE / rise) + redundancy.fans * FAN_PRICE
        chiller = CHILLER_PRICE * (WARM_ROOM - room) ** 2
        return equipment + chiller + steady.cost_rate, steady.unavailability

    return jax.jit(jax.value_and_grad(cost, has_aux=True))


def cheapest_cooling(cost: Cost) -> tuple[np.ndarray, int]:
    """Returns the best rise and room temperature, and how many evaluations the search took."""

    def with_gradient(cooling: np.ndarray) -> tuple[float, np.ndarray]:
        (value, _), gradient = cost(cooling)
        return float(value), np.asarray(gradient)

    found = minimize(with_gradient, np.mean(BOUNDS, axis=1), jac=True, method="L-BFGS-B", bounds=BOUNDS)
    if not found.success:
        raise RuntimeError(f"the search for the cheapest cooling did not settle: {found.message}")
    return found.x, found.nfev
