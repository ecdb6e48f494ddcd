"""The paper's own route: its seven steps, from the parts' rates to the six states of the compensator."""

from typing import Any

import jax
import numpy as np
from scipy.linalg import null_space

import jaxrel

STATES = ("up", "derated", "down")
_BOLTZMANN = 8.617333262e-5


def written_rates(model: jaxrel.Model) -> dict[str, dict[str, str]]:
    """Each part's failure rates and last its repair, by path, as written. The windings have λ, λ1, λ2 and μ."""
    found = {}
    for name, keys in model.to_dict()["components"].items():
        moves = {f"transitions.{n}.rate": move["rate"] for n, move in enumerate(keys.get("transitions", ()), 1)}
        own = moves or {key: keys[key] for key in ("failure", "repair")}
        found[name] = {f"components.{name}.{key}": text for key, text in own.items()}
    return found


def per_year(text: str) -> float:
    """A rate that is written as such, or as a mean time in days."""
    number, unit = text.split()
    return {"/yr": float(number), "d": 365 / float(number)}[unit]


def _factor(stress: dict[str, Any], celsius: float) -> float:
    """The laws are written out here, so that this route checks the library's too."""
    if "table" in stress:
        return np.interp(celsius, *np.array([(float(at.split()[0]), factor) for at, factor in stress["table"]]).T)
    ((law, terms),) = stress.items()
    term = {key: float(text.split()[0]) for key, text in terms.items()}
    if law == "doubling":
        return 2 ** ((celsius - term["reference"]) / term["every"])
    cold, hot = np.array([term["reference"], celsius]) + term.get("rise", 0.0) + 273.15
    return np.exp(term["activation_energy"] / _BOLTZMANN * (1 / cold - 1 / hot))


def rates_at(model: jaxrel.Model, celsius: float) -> dict[str, tuple[float, ...]]:
    """Step 7, per year."""
    document, found = model.to_dict(), {}
    for name, own in written_rates(model).items():
        keys = document["components"][name]
        stress = document["types"].get(keys.get("type"), keys).get("stress")
        factor = float(_factor(stress, celsius)) if stress else 1.0
        *failures, repair = map(per_year, own.values())
        found[name] = (*(rate * factor for rate in failures), repair)
    return found


def _series(parts: dict[str, Any], *names: str) -> tuple[float, ...]:
    return tuple(map(float, jaxrel.series_rates(*(parts[name] for name in names), suspend=True)))


@jax.jit
def _merged(moves: dict[tuple[str, str], Any]) -> Any:
    return jaxrel.merge_states(jaxrel.MarkovChain(moves, "ACBDE"), {"down": ["B", "D", "E"]}).rates


def _join(three: Any, two: Any) -> tuple[float, ...]:
    """A three-state part and a two-state one as a three-state part: figures 4, 6 and 7."""
    (failure, derating, worsening, repair), (other, mending) = three, two
    moves = {"AB": failure, "AC": derating, "AE": other, "CB": worsening, "CD": other, "BA": repair, "EA": mending}
    moves |= {"DB": mending, "DE": repair}  # Inferred: the text does not give these two.
    rates = np.asarray(_merged({tuple(pair): rate for pair, rate in moves.items()})).tolist()
    return rates[0][2], rates[0][1], rates[1][2], rates[2][0]


def _three(failure: float, derating: float, worsening: float, repair: float) -> np.ndarray:
    return np.array([[0, derating, failure], [0, 0, worsening], [repair, 0, 0]])


def _two(failure: float, repair: float) -> np.ndarray:
    return np.array([[0, failure], [repair, 0]])


def _independent(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The rates between the pairs of their states."""
    return np.kron(first, np.eye(len(second))) + np.kron(np.eye(len(first)), second)


def _long_run(rates: np.ndarray) -> np.ndarray:
    """From the balance equations, as in the paper."""
    (weights,) = null_space((rates - np.diag(rates.sum(1))).T).T
    return weights / weights.sum()


def _electromagnetic(parts: dict[str, Any]) -> dict[str, Any]:
    """Steps 2 to 4."""
    inner = _join(parts["windings"], _series(parts, "core", "oil_and_tank"))
    outer = _series(parts, "bushings", "winding_cooling")
    return {"SS1": inner, "SS2": outer, "EMS": _join(inner, outer)}


def fc_mcr(parts: dict[str, Any]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Steps 1 to 6: the rates of each section, and the chances of up, derated and down."""
    rates = {"CMS": _series(parts, "control", "rectifier", "thyristor_cooling")} | _electromagnetic(parts)
    rates["MCR"] = _join(rates["EMS"], rates["CMS"])
    six = _long_run(_independent(_two(*parts["capacitor_bank"]), _three(*rates["MCR"])))
    return rates, {"MCR": six[:3] + six[3:], "FC-MCR": np.array([six[0], six[1:5].sum(), six[5]])}


def fc_tcr(parts: dict[str, Any]) -> np.ndarray:
    """The chances of up, derated and down, from the nine states of figure 13."""
    branches = _independent(_two(*parts["capacitor_bank"]), _two(*_series(parts, "control", "valve", "valve_cooling")))
    # By frequency and duration, the unit has one state for each number of branches out.
    out = np.eye(3)[[0, 1, 1, 2]]
    weights = out.T * _long_run(branches)
    unit = weights @ branches @ out / weights.sum(1, keepdims=True)
    nine = _long_run(_independent(unit, _three(*_electromagnetic(parts)["EMS"])))
    return np.bincount(np.maximum.outer(range(3), range(3)).ravel(), nine)
