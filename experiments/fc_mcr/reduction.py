"""The paper's own route: its seven steps, from the parts' rates to the six states of the compensator."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxrel

STATES = ("up", "derated", "down")
_BOLTZMANN = 8.617333262e-5
_A_YEAR = {"d": 365.0, "h": 8760.0}


def paths(model: jaxrel.Model) -> dict[str, list[str]]:
    """Each part's failure rates, and last its repair. Those of the windings are λ, λ1, λ2 and μ."""
    moves = [f"transitions.{number}.rate" for number in range(1, 5)]
    return {
        name: [f"components.{name}.{key}" for key in (moves if "states" in keys else ("failure", "repair"))]
        for name, keys in model.to_dict()["components"].items()
    }


def is_time(model: jaxrel.Model, path: str) -> bool:
    return model.number(path).unit.text in _A_YEAR


def rates_at(model: jaxrel.Model, celsius: float) -> dict[str, tuple[float, ...]]:
    """Step 7, per year. The laws are written out here, so that this route checks the library's too."""
    given, document, found = model.parameters, model.to_dict(), {}
    for name, own in paths(model).items():
        keys, factor = document["components"][name], 1.0
        ((law, terms),) = keys.get("stress", {"": {}}).items()
        term = {key: given[f"components.{name}.stress.{law}.{key}"] for key in terms}
        if law == "arrhenius":
            cold, hot = np.array([term["reference"], celsius]) + term.get("rise", 0.0) + 273.15
            factor = np.exp(term["activation_energy"] / _BOLTZMANN * (1 / cold - 1 / hot))
        elif law == "doubling":
            factor = 2 ** ((celsius - term["reference"]) / term["every"])
        elif keys.get("type") == "insulation":
            knots, factors = (
                [given[f"types.insulation.stress.table.{row}.{column}"] for row in (1, 2)] for column in (1, 2)
            )
            factor = np.interp(celsius, knots, factors)
        *failures, repair = (
            _A_YEAR[model.number(p).unit.text] / given[p] if is_time(model, p) else given[p] for p in own
        )
        found[name] = (*(float(rate * factor) for rate in failures), float(repair))
    return found


def _series(parts: dict[str, Any], *names: str) -> Any:
    return jaxrel.series_rates(*(parts[name] for name in names), suspend=True)


def _join(three: Any, two: Any) -> tuple[Any, ...]:
    """A three-state part and a two-state one as a three-state part: figures 4, 6 and 7."""
    (failure, derating, worsening, repair), (other, mending) = three, two
    moves = {"AB": failure, "AC": derating, "AE": other, "CB": worsening, "CD": other, "BA": repair, "EA": mending}
    moves |= {"DB": mending, "DE": repair}  # Inferred: the text does not give these two.
    chain = jaxrel.MarkovChain({(a, b): moves[a + b] for a, b in map(tuple, moves)}, "ACBDE")
    rates = jaxrel.merge_states(chain, {"down": ["B", "D", "E"]}).rates
    return rates[0, 2], rates[0, 1], rates[1, 2], rates[2, 0]


def _three(failure: Any, derating: Any, worsening: Any, repair: Any) -> Any:
    return jnp.array([[0, derating, failure], [0, 0, worsening], [repair, 0, 0]])


def _two(failure: Any, repair: Any) -> Any:
    return jnp.array([[0, failure], [repair, 0]])


def _independent(first: Any, second: Any) -> jaxrel.MarkovChain:
    return jaxrel.MarkovChain(jnp.kron(first, np.eye(len(second))) + jnp.kron(np.eye(len(first)), second))


def _electromagnetic(parts: dict[str, Any]) -> dict[str, Any]:
    """Steps 2 to 4."""
    inner = _join(parts["windings"], _series(parts, "core", "oil_and_tank"))
    outer = _series(parts, "bushings", "winding_cooling")
    return {"SS1": inner, "SS2": outer, "EMS": _join(inner, outer)}


@jax.jit
def fc_mcr(parts: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The rates of each section, and the chances of up, derated and down."""
    rates = {"CMS": _series(parts, "control", "rectifier", "thyristor_cooling")} | _electromagnetic(parts)
    rates["MCR"] = _join(rates["EMS"], rates["CMS"])
    six = _independent(_two(*parts["capacitor_bank"]), _three(*rates["MCR"])).stationary()
    return rates, {"MCR": six[:3] + six[3:], "FC-MCR": jnp.array([six[0], six[1:5].sum(), six[5]])}


@jax.jit
def fc_tcr(parts: dict[str, Any]) -> Any:
    """The chances of up, derated and down, from the nine states of figure 13."""
    branches = _independent(_two(*parts["capacitor_bank"]), _two(*_series(parts, "control", "valve", "valve_cooling")))
    unit = jaxrel.merge_states(branches, {"derated": [1, 2]})
    nine = _independent(unit.rates, _three(*_electromagnetic(parts)["EMS"])).stationary()
    return jnp.zeros(3).at[np.maximum.outer(range(3), range(3)).ravel()].add(nine)
