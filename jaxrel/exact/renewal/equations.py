"""The renewal equations of one two-state part, by finite volumes.

    failures(t) = ∫ f(t - s) starts(s) ds,    starts(t) = ∫ g(t - s) failures(s) ds + starts at visits

Here f is the density of a life, and g that of the time from a failure until the part is back.

The unknowns are the masses of fresh starts and of failures in each cell, taken as even over the cell. The kernels
between cells are integrated exactly, so mass and mean times are kept even if a repair is far shorter than a cell. Fresh
starts have one more place after the cells: the cohort that a visit, or the mission's start, sets off at one instant.
"""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxrel.exact.renewal.curves import Curve
from jaxrel.exact.renewal.mesh import NO_PAUSE, Mesh
from jaxrel.exact.renewal.regimes import Kind
from jaxrel.numerics.matrices import inverse


class Shape(NamedTuple):
    kind: Kind
    hidden: bool
    mesh: Mesh
    lives: int  # Through how many later periods a life is followed.
    waits: int  # Likewise a repair.


class Row(NamedTuple):
    life: Curve
    wait: Curve  # From the moment when a failure is known until the part is back.
    rest: Curve  # A visit's duration.
    period: Array
    pause: Array
    outage: Array  # The duration if it is fixed, else 0.
    is_fixed: Array
    breaks: tuple[Array, ...]  # As in `Calendar`.

    def edges(self, mesh: Mesh) -> Array:
        return mesh.edges(self.pause, self.period, self.breaks)


class Flows(NamedTuple):
    """Where masses go. The first axis counts stretches, from the present one on."""

    failures: Array
    alive: Array  # Running at the stretch's end.
    # On an age clock, the visits other than the cohort's: the fresh starts, the hours down, and their number.
    starts: Array | None = None
    planned: Array | None = None
    visits: Array | None = None


class Due(NamedTuple):
    """What earlier stretches leave to the present one and to those after it."""

    failures: Array
    alive: Array
    starts: Array
    forced: Array
    planned: Array
    visits: Array


class Solved(NamedTuple):
    forced: Float[Array, "... cells"]  # Hours down after a failure.
    planned: Float[Array, "... cells"]  # Hours down for a visit.
    failures: Float[Array, "... cells"]
    visits: Float[Array, "... cells"]
    alive: Array


def _from_cells(integral: Array, edges: Array) -> Array:
    """The mean over each cell of a function of the time since, given its integral as (..., edges, targets)."""
    return -jnp.diff(integral, axis=-2) / jnp.diff(edges)[:, None]


def _ramp(times: Array) -> Array:
    return jnp.where(times > 0, times, 0.0)


def _after_visit(wait: Curve, edges: Array) -> tuple[Array, Array]:
    """For a wait that starts at the first edge: the masses that end in each cell, and the hours waited in it.

    An instant is shared between the nearest middles of cells, so that it moves smoothly.
    """
    size, middles = edges.shape[-1], (edges[:, 1:] + edges[:, :-1]) / 2
    left, waited, _ = wait(jnp.concatenate([edges, middles], 1))
    inner = jnp.diff(waited[:, size:]) / jnp.diff(middles)
    left = jnp.concatenate([left[:, :1].at[0].set(1.0), inner, left[:, size - 1 : size]], 1)
    return -jnp.diff(left), jnp.diff(waited[:, :size])


def _later(edges: Array, cells: Array, period: Array, count: int) -> Array:
    """A stretch's own edges, then those of the `count` periods after it."""
    return jnp.concatenate([edges[None], edges[-1] + period * np.arange(count)[:, None] + cells])


def _of_starts(shape: Shape, row: Row, edges: Array, cohort: Curve, delay: Array) -> Flows:
    """As (stretches, starts, cells). The cohort has the life `cohort` and starts after `delay`."""
    cells, running = row.edges(shape.mesh), row.period - row.outage
    if shape.kind == "ageing":
        targets = _later(edges, _ramp(cells - row.outage), running, shape.lives)
    else:
        targets = _later(edges, cells, row.period, shape.lives)
    since, of_cohort = targets[:, None] - edges[:, None], cohort(targets - delay)[0][:, None]
    if shape.kind != "by_age":
        failed = jnp.concatenate([_from_cells(row.life(since)[1], edges), of_cohort], 1)
        return Flows(jnp.diff(failed), 1 - failed[..., -1])
    probability, overdue, back = row.life(running)[0], _ramp(since - running), _ramp(since - row.period)
    failed = _from_cells(row.life(since - overdue)[1] + probability * overdue, edges)
    failures = jnp.diff(jnp.concatenate([failed, of_cohort.at[1:].set(0.0)], 1))

    def replaced(integral: Array) -> Array:
        return (1 - probability) * jnp.pad(jnp.diff(_from_cells(integral, edges)), ((0, 0), (0, 1), (0, 0)))

    alive = jnp.zeros((1, len(edges))).at[0, -1].set(1 - of_cohort[0, 0, -1])
    return Flows(failures, alive, replaced(back), replaced((overdue**2 - back**2) / 2), replaced(overdue))


def _of_failures(shape: Shape, row: Row, edges: Array) -> tuple[Array, Array]:
    """The starts and the hours down that follow, as (stretches, failures, cells)."""
    cells = row.edges(shape.mesh)
    if shape.hidden:
        undetected = jnp.diff(_from_cells(_ramp(edges - edges[:, None]) ** 2 / 2, edges))[None]
        after_visit = _after_visit(row.wait, row.period * np.arange(shape.waits)[:, None] + cells)
        starts, down = (jnp.repeat(masses[:, None], shape.mesh.size, 1) for masses in after_visit)
        return jnp.concatenate([0 * undetected, starts]), jnp.concatenate([undetected, down])
    since = _later(edges, cells, row.period, shape.waits)[:, None] - edges[:, None]
    _, waited, integral = row.wait(since)
    return jnp.diff(_from_cells(_ramp(since) - waited, edges)), jnp.diff(_from_cells(integral, edges))


def _visit(shape: Shape, row: Row) -> tuple[Array, Array]:
    """For a part that a visit finds running: the fresh starts, and the hours down."""
    spread, down = _after_visit(row.rest, row.edges(shape.mesh)[None])
    starts = jnp.append(jnp.where(row.is_fixed, 0.0, spread[0]), row.is_fixed)
    return starts * (shape.kind != "ageing"), down[0]


def _no_cohort(starts: Array) -> Array:
    return jnp.concatenate([starts, jnp.zeros_like(starts[..., :1])], -1)


def _blur_starts(starts: Array, blur: Array) -> Array:
    return jnp.concatenate([starts[..., :-1] @ blur, starts[..., -1:]], -1)


def periodic(shape: Shape, row: Row) -> Solved:
    """A period of the long run, at both resolutions."""
    edges = row.edges(shape.mesh)
    flows, (back, held) = _of_starts(shape, row, edges, row.life, row.outage), _of_failures(shape, row, edges)
    restart, on_outage = _visit(shape, row)
    fails, alive = flows.failures.sum(0), flows.alive.sum(0)
    # How many visits pass, on average, before a failed part is back.
    missed, cohort = (back.sum(2) * np.arange(len(back))[:, None]).sum(0), np.eye(len(edges))[-1]

    def solve(blur: Array) -> Solved:
        failing = fails @ blur
        onward = _blur_starts(_no_cohort(failing @ back.sum(0)) + alive[:, None] * restart, blur)
        # The balance of starts is singular. At a visit the part is either running or not, which settles its scale.
        matrix = jnp.eye(len(edges)) - onward + (alive + failing @ missed)[:, None] * cohort
        starts = inverse(matrix)[-1]
        failures, visited = starts @ failing, starts @ alive
        return Solved(failures @ held.sum(0), visited * on_outage, failures, 0 * failures, visited)

    return jax.vmap(solve)(shape.mesh.blurs())


class _Stretch:
    """The equations of one stretch, at the resolution of `blur`."""

    def __init__(self, kernels: tuple[Flows, Array, Array], blur: Array) -> None:
        flows, back, held = kernels
        self._flows, self._back, self._held, self._blur = flows, back, held, blur
        self._failing, self._returning = flows.failures[0] @ blur, _no_cohort(back[0] @ blur)
        self._repeated = inverse(jnp.eye(len(blur) + 1) - self._failing @ self._returning)

    def step(self, due: Due, fresh: Array) -> tuple[Due, Solved]:
        """`fresh` are the starts that a visit or the mission's start sets off."""
        earlier = due.failures[0] @ self._blur
        arriving = _blur_starts(_no_cohort(due.starts[0]) + fresh, self._blur)
        starts = (arriving + earlier @ self._returning) @ self._repeated
        failures = earlier + starts @ self._failing
        kernels = {name: kernel for name, kernel in self._flows._asdict().items() if kernel is not None}
        onward = [(name, jnp.tensordot(starts, kernel, (0, 1))) for name, kernel in kernels.items()]
        for name, masses in (*onward, ("starts", failures @ self._back), ("forced", failures @ self._held)):
            due = due._replace(**{name: getattr(due, name).at[: len(masses)].add(masses)})
        solved = Solved(due.forced[0], due.planned[0], failures, due.visits[0], due.alive[0])
        return jax.tree.map(lambda ahead: jnp.concatenate([ahead[1:], 0 * ahead[:1]]), due), solved


def _nothing_due(shape: Shape) -> Due:
    size, lives = shape.mesh.size, shape.lives + 1
    waits, visits = jnp.zeros((max(shape.waits, shape.kind == "by_age") + 1, size)), jnp.zeros((2, size))
    return Due(jnp.zeros((lives, size)), jnp.zeros(lives), waits, waits, visits, visits)


def _cohort(shape: Shape) -> Array:
    return jnp.asarray(np.eye(1, shape.mesh.size + 1, shape.mesh.size)[0])


def unvisited(shape: Shape, row: Row, first_life: Curve, stretches: int) -> Solved:
    """So many equal stretches of `row.period` from a new start, as (resolutions, stretches, ...)."""
    edges = row.edges(shape.mesh)
    kernels = _of_starts(shape, row, edges, first_life, jnp.zeros(())), *_of_failures(shape, row, edges)

    def solve(blur: Array) -> Solved:
        stretch = _Stretch(kernels, blur)
        is_first = jnp.arange(stretches) == 0
        return lax.scan(lambda due, first: stretch.step(due, first * _cohort(shape)), _nothing_due(shape), is_first)[1]

    return jax.vmap(solve)(shape.mesh.blurs())


def from_new(shape: Shape, row: Row, first_life: Curve, opening: Array, periods: int) -> Solved:
    """The opening and then `periods`, as (resolutions, stretches, ...)."""
    stretches = [(shape.mesh.edges(opening * NO_PAUSE, opening), first_life, jnp.zeros(()))]
    stretches.append((row.edges(shape.mesh), row.life, row.outage))
    kernels = jax.vmap(
        lambda edges, *cohort: (_of_starts(shape, row, edges, *cohort), *_of_failures(shape, row, edges))
    )(*jax.tree.map(lambda *fields: jnp.stack(fields), *stretches))
    restart, on_outage = _visit(shape, row)

    def after_visit(period: _Stretch, carry: tuple[Due, Array], _: None) -> tuple[tuple[Due, Array], Solved]:
        due, visited = carry
        due, solved = period.step(due, visited * restart)
        return (due, solved.alive), solved._replace(planned=solved.planned + visited * on_outage)

    def solve(blur: Array) -> Solved:
        first, period = (_Stretch(jax.tree.map(operator.itemgetter(which), kernels), blur) for which in (0, 1))
        due, opened = first.step(_nothing_due(shape), _cohort(shape))
        later = lax.scan(functools.partial(after_visit, period), (due, opened.alive), length=periods)[1]
        return jax.tree.map(lambda one, rest: jnp.concatenate([one[None], rest]), opened, later)

    return jax.vmap(solve)(shape.mesh.blurs())
