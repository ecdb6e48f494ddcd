"""How long the queue of a repair crew takes to fill, for the first guess of the warm-up.

Near saturation that is hundreds of repairs. Each queue is taken as a birth and death chain in the number of components
that are down. From an empty queue, the mean time to its long-run distribution p is

    T = sum over k of P(fewer than k) P(at least k) / (p(k) rate of repairs in k)
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxrel.model import spreads
from jaxrel.model.structure import standby_routes
from jaxrel.model.system import ONE, System, Term
from jaxrel.numerics.arrays import Scalar
from jaxrel.numerics.indexing import take
from jaxrel.simulation.kernel import kernel_of
from jaxrel.simulation.primitives.tables import Tables

# Lengths that are rarer than this do not count. The warm-up is several times T, which covers far rarer ones too.
_RAREST = 1e-4
_LEAST_VARIABILITY = 0.1

ByPart = Float[Array, " parts"]
ByLength = Float[Array, "crews lengths"]


def time_to_fill(system: System, tables: Tables) -> Scalar | float:
    """Returns the hours that the slowest queue takes."""
    if not (crews := [crew for crew in system.crews if system.is_too_small(crew)]):
        return 0.0
    serves = np.array([np.isin(np.arange(len(system.parts)), crew.parts) for crew in crews], float)
    components = np.array([len(system.by_component(crew.parts)) for crew in crews])[:, None]
    down = np.arange(components.max())
    working = np.maximum(1 - down / components, 0.0)

    def of_crews(by_part: ByPart) -> Float[Array, "crews 1"]:
        return (serves @ by_part)[:, None]

    rate, repair = _rates_and_repairs(system, tables)
    dormant, is_first_choice = _standby(system, tables.numbers)
    # A unit in standby takes a failed one's place, so the failures that come of use go on until none is left.
    of_use = rate * (1 - dormant)
    failures = of_crews(rate * dormant) * working
    failures += jnp.minimum(of_crews(of_use * is_first_choice), of_crews(of_use) * working)
    at_work = np.array(
        [np.minimum(down + 1, crew.size // max(crew.members, default=1)) * crew.share_on_duty for crew in crews]
    )
    repairs = at_work * of_crews(rate) / of_crews(rate * repair)
    variability = _variability([part.life for part in system.parts], tables.numbers)
    variability += _variability([part.repair for part in system.parts], tables.numbers)
    hours = _time_to_settle(failures, repairs, of_crews(rate * variability / 2) / of_crews(rate))
    return jnp.where(jnp.isfinite(hours), hours, 0.0).max()


def _rates_and_repairs(system: System, tables: Tables) -> tuple[ByPart, ByPart]:
    """Returns each part's rate of failure in use, and its mean time in repair. Both are 0 if it needs no repairs."""
    parts = kernel_of(system).parts
    stays = parts.mean_stays(tables)
    is_timed = jnp.isfinite(stays) & (np.arange(stays.shape[1]) < np.array([[len(p.levels)] for p in system.parts]))
    life, repair = (jnp.where(is_timed & kind, stays, 0.0).sum(1) for kind in (~parts.is_failed, parts.is_failed))
    return jnp.where((life > 0) & (repair > 0), 1 / life, 0.0), repair


def _standby(system: System, numbers: Array) -> tuple[ByPart, np.ndarray]:
    """Returns the pace at which each part ages when idle, and whether it is in use while nothing is down."""
    dormant, is_first_choice = [ONE] * len(system.parts), np.ones(len(system.parts))
    for part, (route, *_) in standby_routes(system).items():
        dormant[part] = system.blocks[route[-1][0]].dormant
        is_first_choice[part] = all(position < system.blocks[index].k for index, position in route)
    return take(numbers, dormant), is_first_choice


def _variability(terms: list[Term], numbers: Array) -> ByPart:
    """Returns roughly the squared coefficient of variation of each time."""
    centre, width, _ = spreads.of(terms, numbers, jnp)
    squared = jnp.nan_to_num((width / centre) ** 2, nan=1.0, posinf=1.0)
    return jnp.where(np.array([term.name == "lognormal" for term in terms]), jnp.expm1(squared), squared)


def _time_to_settle(failures: ByLength, repairs: ByLength, variability: Float[Array, "crews 1"]) -> Array:
    """Returns T for each crew, from the rates up from each length and back down to it.

    As in the diffusion approximation, times that are not exponential scale the chain's variance, and leave its drift.
    """
    load = jnp.clip(jnp.log(failures / repairs), -30.0, 10.0)
    load = jnp.where(jnp.abs(load) < 1e-6, 1e-6, load)
    log_ratio = load / jnp.maximum(variability, _LEAST_VARIABILITY)
    repairs *= jnp.expm1(load) / jnp.expm1(log_ratio)
    # Logarithms, since the short queues of an overloaded crew are too rare for a float.
    log_chance = jax.nn.log_softmax(jnp.pad(log_ratio.cumsum(1), ((0, 0), (1, 0))))
    log_fewer = lax.cumlogsumexp(log_chance, 1)[:, :-1]
    at_least = -jnp.expm1(log_fewer)
    return jnp.where(at_least > _RAREST, at_least * jnp.exp(log_fewer - log_chance[:, 1:]) / repairs, 0.0).sum(1)
