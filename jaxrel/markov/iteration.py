"""Long-run distributions and times to absorption of large chains, by GMRES over symmetric Gauss-Seidel sweeps.

    x (I - P) = b,    where P holds the probabilities of the chain's jumps

Each state's residual is measured against that state's own flow, so small probabilities keep their relative accuracy. A
small residual alone proves little in a stiff chain, so a second, rough solve turns it into a bound on the error.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel.markov.sparse import Graph
from jaxrel.numerics.krylov import gmres

WORST_ERROR = 1e-6  # A result whose relative error may be larger is NaN.
MOST_EFFORT = 4e9  # The most transitions that one solve may visit.
_MOST_SWEEPS = 4000
_RESIDUAL = 2e-12
_TINY = 1e-200  # Flows below this are held to an absolute accuracy.


class _Jumps(NamedTuple):
    """The jump probabilities P, as onward L + backward U + level S. With `back` they act on columns, not rows."""

    graph: Graph
    rates: Array
    stays: Array  # The mean stay in each state; 0 for an anchor, which keeps what reaches it.
    back: bool

    @property
    def most_sweeps(self) -> int:
        return min(int(MOST_EFFORT / self.graph.effort), _MOST_SWEEPS)

    def _through(self, carry: Callable[[Array], Array], values: Array) -> Array:
        return carry(values) * self.stays if self.back else jnp.where(self.stays > 0, carry(values * self.stays), 0.0)

    def once(self, values: Array) -> Array:
        """Multiplies by P."""
        return self._through(lambda v: self.graph.carry(self.rates, v, self.back), values)

    def _cascade(self, values: Array, descending: bool) -> Array:
        links = self.graph.onward if descending == self.back else self.graph.backward
        return jnp.where(self.stays > 0, links.cascade(self.rates, self.stays, values, descending, self.back), 0.0)

    def first_half(self, values: Array) -> Array:
        """Solves with I - L."""
        return self._cascade(values, self.back)

    def second_half(self, values: Array) -> Array:
        """Solves with I - U."""
        return self._cascade(values, not self.back)

    def preconditioned(self, values: Array) -> Array:
        """Applies I - P between the two halves, in Eisenstat's form, which visits each transition once."""
        inner = self.second_half(values)
        level = self._through(lambda v: self.graph.level.carry(self.rates, v, jnp.zeros_like(v), self.back), inner)
        return inner + self.first_half(values - inner - level)


class _Progress(NamedTuple):
    values: Array
    residual: Array
    scale: Array  # The sum of the sizes of the terms in each state's equation.
    relative_residual: Array  # The worst one, as a share of what it is measured against.
    sweeps: Array


def _refine(jumps: _Jumps, given: Array, roughly: Array) -> _Progress:
    """Solves with I - P, by restarted GMRES. With `roughly`, each residual need only fall below half of `given`."""
    capacity = min(max(20_000_000 // len(given), 15), 80)
    tolerance = jnp.where(roughly, 0.5, _RESIDUAL)

    def cycle(old: _Progress) -> _Progress:
        scale = jnp.where(roughly, given, old.scale) + _TINY
        update = jumps.first_half(old.residual)
        # Until each state has its order of magnitude there is nothing to scale by, so take plain sweeps.
        plain = ~roughly & ((jnp.abs(old.residual) / scale).max() > 0.6)
        shrink = jnp.where(roughly, 0.05, 0.2) * tolerance / old.relative_residual
        most = jnp.where(plain, 0, capacity)
        better, steps = gmres(lambda v: jumps.preconditioned(v * scale) / scale, update / scale, shrink, most, capacity)
        values = old.values + jumps.second_half(jnp.where(plain, update, better * scale))
        inflow = jumps.once(values)
        sizes = lax.cond((values < 0).any(), lambda: jumps.once(jnp.abs(values)), lambda: inflow)
        residual = given + inflow - values
        scale = jnp.abs(given) + sizes + jnp.abs(values)
        relative_residual = (jnp.abs(residual) / (jnp.where(roughly, given, scale) + _TINY)).max()
        return _Progress(values, residual, scale, relative_residual, old.sweeps + steps + 2)

    def goes_on(now: _Progress) -> Array:
        return (now.relative_residual > tolerance) & (now.sweeps < jumps.most_sweeps)

    first = _Progress(jnp.zeros_like(given), given, jnp.abs(given), jnp.ones(()), jnp.zeros((), int))
    return lax.while_loop(goes_on, cycle, first)


def _solve(jumps: _Jumps, given: Array) -> tuple[Array, Array]:
    """Returns the solution with I - P, and a bound on each entry's relative error."""

    # Two turns of one loop, so that the solver is compiled once. The second is given the scale of the first.
    def turn(given: Array, roughly: Array) -> tuple[Array, tuple[Array, ...]]:
        values, _, scale, relative_residual, _ = _refine(jumps, given, roughly)
        return scale * (relative_residual < WORST_ERROR), (values, scale, relative_residual)

    both = lax.scan(turn, given, jnp.array([False, True]))[1]
    (values, spread), (scale, _), (relative_residual, rough_residual) = both
    # The inverse of I - P has no negative entry, so what it makes of `scale` bounds what it makes of the residual.
    error = 2 * (relative_residual + 1e-15) * (spread / (scale + _TINY)).max() / (1 - rough_residual)
    sure = (relative_residual < WORST_ERROR) & (rough_residual < 1) & (error < WORST_ERROR / 4)
    return jnp.where(sure, values, jnp.nan), error


def _solver(
    graph: Graph, rates: Array, leaving: Array, anchors: Array, back: bool
) -> Callable[[Array], tuple[Array, Array]]:
    """Returns the function from b to b M⁻¹, or with `back` to M⁻¹ b, and to a bound on its error.

    M is the negated generator less its anchors.
    """
    fixed, stays = lax.stop_gradient((rates, jnp.where(anchors, 0.0, 1 / leaving)))

    def solve(back: bool, given: Array) -> tuple[Array, Array]:
        jumps = _Jumps(graph, fixed, stays, back)
        solution, error = _solve(jumps, given * stays if back else jnp.where(anchors, 0.0, given))
        return jnp.where(anchors, given, solution if back else solution * stays), error

    return lambda given: lax.custom_linear_solve(
        lambda x: jnp.where(anchors, x, x * leaving - graph.carry(rates, jnp.where(anchors, 0.0, x), back)),
        jnp.where(anchors, 0.0, given),
        lambda _, b: solve(back, b),
        lambda _, b: solve(not back, b),
        has_aux=True,
    )


def _busy(graph: Graph, rates: Array, leaving: Array, start: Array) -> Array:
    """Returns roughly how often each state is visited in the end. A solve is best anchored at a busy one."""
    rates, leaving, start = lax.stop_gradient((rates, leaving, start))
    jumps = _Jumps(graph, rates, jnp.where(leaving > 0, 1 / leaving, 0.0), False)

    def shares(values: Array) -> Array:
        return jnp.abs(values) / (jnp.abs(values).sum() + _TINY)

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        old, _, sweeps = carry
        new = shares(old - jumps.preconditioned(old))
        return new, jnp.abs(new - old).sum(), sweeps + 1

    def goes_on(carry: tuple[Array, Array, Array]) -> Array:
        visits, change, sweeps = carry
        return (visits.max() < 0.1) & (change > 0.01) & (sweeps < jumps.most_sweeps // 4)

    first = sweep((shares(jumps.first_half(start)), jnp.ones(()), jnp.zeros((), int)))
    busy, _, _ = lax.while_loop(goes_on, sweep, first)
    return jumps.second_half(busy)


@jax.jit
def long_run(graph: Graph, rates: Array, start: Array) -> tuple[Array, Array]:
    """Returns the limit of the distribution from `start`, and a bound on the relative error of each probability.

    It is NaN if rates of 0 close a class that the graph leaves open.
    """
    graph = lax.optimization_barrier(graph)  # Folding constants this large would take minutes.
    leaving = graph.leaving(rates)
    count = len(graph.leaders)  # Of closed classes.
    states = jnp.arange(graph.size)
    busy = _busy(graph, rates, leaving, start)
    busiest = busy >= jax.ops.segment_max(busy, graph.classes, count + 1)[graph.classes]
    hubs = jax.ops.segment_min(jnp.where(busiest, states, graph.size), graph.classes, count + 1)[:count]
    anchors = jnp.zeros(graph.size, bool).at[hubs].set(True)
    time_in = _solver(graph, rates, leaving, anchors, False)
    given = [graph.carry(rates, anchors.astype(float)), *([start] if count > 1 else [])]
    times, errors = lax.map(time_in, jnp.stack(given))
    weights = anchors + times[0]
    if count == 1:
        return weights * (start.sum() / weights.sum()), 2 * errors[0]
    arriving = (start + graph.carry(rates, times[1]))[hubs]
    shares = arriving / jax.ops.segment_sum(weights, graph.classes, count + 1)[:count]
    return weights * jnp.append(shares, 0.0)[graph.classes], 2 * errors.sum()


@jax.jit
def time_to_absorption(graph: Graph, rates: Array, start: Array) -> tuple[Array, Array, Array]:
    """Returns what `elimination.time_to_absorption` does, and a bound on the relative error.

    A reliable chain returns to a busy state very many times, so it is solved for one such cycle.
    """
    graph = lax.optimization_barrier(graph)
    leaving = graph.leaving(rates)
    absorption = graph.absorption(rates)
    count = len(graph.leaders)  # Of closed classes, which are traps.
    index = jnp.argmax(jnp.where(graph.classes == count, _busy(graph, rates, leaving, start), -1.0))
    traps = jnp.zeros(graph.size).at[graph.leaders].set(1.0)
    hub = jnp.where(jnp.arange(graph.size) == index, 1 - traps, 0.0)
    time_from = _solver(graph, rates, leaving, hub + traps > 0, True)
    ends = [graph.carry(rates, end, True) for end in ([hub, traps] if count else [hub])]
    given = jnp.stack([jnp.ones(graph.size), absorption, *ends])
    # From each state until an anchor, the rows have the time, and the probabilities of leaving, the hub and a trap.
    means, errors = lax.map(time_from, given)
    cycle = given[:, index] + means @ graph.carry(rates, hub)
    endless = (cycle[1] == 0) | (cycle[3] > 0 if count else False)
    returns = hub + means[2]
    trapped = ((returns > 0) & endless) | (traps + means[3] > 0 if count else False)
    times = jnp.where(trapped, 0.0, means[0] + returns * cycle[0] / jnp.where(endless, 1.0, cycle[1]))
    mean = jnp.where((trapped & (start > 0)).any(), jnp.inf, start @ times)
    known = jnp.where(jnp.isnan(means).any(), jnp.nan, 1.0)
    return mean * known, times.max() * known, errors.sum()
