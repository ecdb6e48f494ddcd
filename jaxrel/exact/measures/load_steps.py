"""Means over a mission in which the demand steps while the system changes smoothly.

    total = Σ_steps ∫ P(output(t) < the step's demand) dt

The system is solved only at the nodes of the panels. Between them it is a polynomial, which is integrated over each
step exactly, so the cost hardly grows with the number of steps.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.exact.measures.shortfall import sums_above, sums_below
from jaxrel.exact.plan import Snapshot
from jaxrel.numerics.instants import INSTANT_SHARE
from jaxrel.numerics.quadrature import NODES, Panels

_legendre = np.polynomial.legendre
_TERMS = len(NODES)
# From values at a panel's nodes to a Legendre series: through all the nodes, and through every other one.
_SERIES = np.zeros((2, _TERMS + 1, _TERMS))
_SERIES[0, :_TERMS] = np.linalg.inv(_legendre.legvander(2 * NODES - 1, _TERMS - 1))
_SERIES[1, : _TERMS // 2 + 1, ::2] = np.linalg.inv(_legendre.legvander(2 * NODES[::2] - 1, _TERMS // 2))
_INTEGRALS = _legendre.legint(_SERIES[:, :-1], lbnd=-1, scl=0.5, axis=1)


def _polynomials(x: Array) -> Array:
    by_degree = [jnp.ones_like(x), x]
    for n in range(1, _TERMS):
        by_degree.append(((2 * n + 1) * x * by_degree[n] - n * by_degree[n - 1]) / (n + 1))
    return jnp.stack(by_degree, -1)


def totals(
    levels: np.ndarray,
    snapshot: Snapshot,
    panels: Panels,
    need: Array,
    demand: Array,
    step: float | None,
    discount: Array,
    given: tuple[Array | float, Array | float] = (1.0, 0.0),
) -> dict[str, Array]:
    """Returns the integrals of the measures that depend on the demand, at two resolutions.

    Failures include those that a rise in demand begins.

    The snapshot is at `panels.times`. `need` and `demand` are by step, for as many steps as the mission may hold.
    Only the times in some independent event count, whose probability and flux are `given`.
    """
    assert step is not None
    capacity = len(demand)
    probability, its_flux = given
    end = panels.edges[-1]
    widths = jnp.diff(panels.edges)
    count = len(panels.edges) - 1
    dates = step * jnp.arange(capacity + 1)
    begun = dates < end * (1 - INSTANT_SHARE)
    dates = jnp.where(begun, dates, end)
    rows = jnp.searchsorted(levels, lax.stop_gradient(need))
    panel = jnp.minimum(jnp.searchsorted(panels.edges, dates, side="right"), jnp.searchsorted(panels.edges, end)) - 1
    terms = _polynomials(2 * (dates - panels.edges[panel]) / widths[panel] - 1)
    blank = jnp.zeros((len(levels) + 1, count, _TERMS + 1))

    def over_steps(factor: Array) -> Array:
        """Returns the weight of each row's value at each node, at both resolutions."""
        factor = (factor * begun[:-1])[:, None]
        moments = blank.at[rows, panel[1:]].add(factor * terms[1:]).at[rows, panel[:-1]].add(-factor * terms[:-1])
        # An integral up to a date holds all of the panels before it too.
        later = lax.cumsum(moments[..., 0], 1, reverse=True) - moments[..., 0]
        weights = jnp.einsum("lpk,p,rkn->rlpn", moments + later[..., None], widths, _INTEGRALS)
        return weights.reshape(2, len(blank), -1)

    rising = terms[1:-1] * ((rows[1:] > rows[:-1]) & begun[1:-1])[:, None]
    rises = blank.at[rows[1:], panel[1:-1]].add(rising).at[rows[:-1], panel[1:-1]].add(-rising)
    rises = jnp.einsum("lpk,rkn->rlpn", rises, _SERIES).reshape(2, len(blank), -1)
    plain = over_steps(jnp.ones(capacity))
    missing = sums_below(snapshot.probability)
    flux = jnp.where(missing < 0.5, sums_below(snapshot.flux), -sums_above(snapshot.flux))
    flux = flux * probability + missing * its_flux
    plain_given = plain * probability
    short = (plain_given * missing).sum(1)
    delivered = sums_below(levels[:, None] * snapshot.probability)
    unserved = (over_steps(demand) * probability * missing - plain_given * delivered).sum(1)
    discount_factor = jnp.exp(-discount * panels.times)
    integrals = {
        "unavailability": short.sum(1),
        "availability": (plain_given * sums_above(snapshot.probability)).sum((1, 2)),
        "failing": (plain * flux + rises * probability * missing).sum((1, 2)),
        "unserved": unserved.sum(1),
        "discounted unavailability": short @ discount_factor,
        "discounted unserved": unserved @ discount_factor,
    }
    return {what: values * jnp.where(begun[-1], jnp.nan, 1.0) for what, values in integrals.items()}
