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
    """What fixes the form of the equations and the sizes of their arrays."""

    kind: Kind
    hidden: bool
    mesh: Mesh
    lives: int  # Through how many later periods a life is followed.
    waits: int  # Through how many later periods a repair is followed.


class PartTimes(NamedTuple):
    """The distributions and dates of one part."""

    life: Curve
    wait: Curve  # From the moment when a failure is known until the part is back.
    visit_duration: Curve
    period: Array
    pause: Array
    outage: Array  # The duration if it is fixed, else 0.
    is_fixed: Array
    breaks: tuple[Array, ...]  # As in `Calendar`.

    def edges(self, mesh: Mesh) -> Array:
        return mesh.edges(self.pause, self.period, self.breaks)


class Flows(NamedTuple):
    """The kernels that tell where the mass of fresh starts goes. Their first axis counts stretches from now on."""

    failures: Array
    alive: Array  # Running at the stretch's end.
    # On an age clock, the visits other than the cohort's: the fresh starts, the hours down, and their number.
    starts: Array | None = None
    planned: Array | None = None
    visits: Array | None = None


class Due(NamedTuple):
    """The masses that earlier stretches leave to the present one and to those after it."""

    failures: Array
    alive: Array
    starts: Array
    forced: Array
    planned: Array
    visits: Array


class Solved(NamedTuple):
    """The solution in each cell, and the probability that the part is running at the stretch's end."""

    forced: Float[Array, "... cells"]  # Hours down after a failure.
    planned: Float[Array, "... cells"]  # Hours down for a visit.
    failures: Float[Array, "... cells"]
    visits: Float[Array, "... cells"]
    alive: Array


def _from_cells(integral: Array, edges: Array) -> Array:
    """Returns a function's mean over each cell of origin, given its integral as (..., edges, targets)."""
    return -jnp.diff(integral, axis=-2) / jnp.diff(edges)[:, None]


def _ramp(times: Array) -> Array:
    return jnp.where(times > 0, times, 0.0)


def _after_visit(wait: Curve, edges: Array) -> tuple[Array, Array]:
    """Returns the mass that ends in each cell and the hours waited there, for a wait from the first edge.

    An instant is shared between the nearest middles of cells, so that it moves smoothly.
    """
    size = edges.shape[-1]
    middles = (edges[:, 1:] + edges[:, :-1]) / 2
    left, waited, _ = wait(jnp.concatenate([edges, middles], 1))
    inner = jnp.diff(waited[:, size:]) / jnp.diff(middles)
    left = jnp.concatenate([left[:, :1].at[0].set(1.0), inner, left[:, size - 1 : size]], 1)
    return -jnp.diff(left), jnp.diff(waited[:, :size])


def _later(edges: Array, cells: Array, period: Array, count: int) -> Array:
    """Returns a stretch's own edges, and then those of the `count` periods after it."""
    return jnp.concatenate([edges[None], edges[-1] + period * np.arange(count)[:, None] + cells])


def _kernels_of_starts(shape: Shape, times: PartTimes, edges: Array, cohort: Curve, delay: Array) -> Flows:
    """Returns what follows fresh starts, as (stretches, starts, cells).

    The last start is the cohort, which has the life `cohort` and begins after `delay`.
    """
    cells = times.edges(shape.mesh)
    running = times.period - times.outage
    if shape.kind == "ageing":
        targets = _later(edges, _ramp(cells - times.outage), running, shape.lives)
    else:
        targets = _later(edges, cells, times.period, shape.lives)
    since = targets[:, None] - edges[:, None]
    of_cohort = cohort(targets - delay)[0][:, None]
    if shape.kind != "by_age":
        failed = jnp.concatenate([_from_cells(times.life(since)[1], edges), of_cohort], 1)
        return Flows(jnp.diff(failed), 1 - failed[..., -1])
    probability = times.life(running)[0]
    overdue = _ramp(since - running)
    back = _ramp(since - times.period)
    failed = _from_cells(times.life(since - overdue)[1] + probability * overdue, edges)
    failures = jnp.diff(jnp.concatenate([failed, of_cohort.at[1:].set(0.0)], 1))

    def replaced(integral: Array) -> Array:
        return (1 - probability) * jnp.pad(jnp.diff(_from_cells(integral, edges)), ((0, 0), (0, 1), (0, 0)))

    alive = jnp.zeros((1, len(edges))).at[0, -1].set(1 - of_cohort[0, 0, -1])
    return Flows(failures, alive, replaced(back), replaced((overdue**2 - back**2) / 2), replaced(overdue))


def _kernels_of_failures(shape: Shape, times: PartTimes, edges: Array) -> tuple[Array, Array]:
    """Returns the starts and the hours down that follow failures, as (stretches, failures, cells)."""
    cells = times.edges(shape.mesh)
    if shape.hidden:
        undetected = jnp.diff(_from_cells(_ramp(edges - edges[:, None]) ** 2 / 2, edges))[None]
        after_visit = _after_visit(times.wait, times.period * np.arange(shape.waits)[:, None] + cells)
        starts, down = (jnp.repeat(masses[:, None], shape.mesh.size, 1) for masses in after_visit)
        return jnp.concatenate([0 * undetected, starts]), jnp.concatenate([undetected, down])
    since = _later(edges, cells, times.period, shape.waits)[:, None] - edges[:, None]
    _, waited, integral = times.wait(since)
    return jnp.diff(_from_cells(_ramp(since) - waited, edges)), jnp.diff(_from_cells(integral, edges))


def _effect_of_visit(shape: Shape, times: PartTimes) -> tuple[Array, Array]:
    """Returns the fresh starts and the hours down of a part that a visit finds running."""
    spread, down = _after_visit(times.visit_duration, times.edges(shape.mesh)[None])
    starts = jnp.append(jnp.where(times.is_fixed, 0.0, spread[0]), times.is_fixed)
    return starts * (shape.kind != "ageing"), down[0]


def _no_cohort(starts: Array) -> Array:
    return jnp.concatenate([starts, jnp.zeros_like(starts[..., :1])], -1)


def _blur_starts(starts: Array, blur: Array) -> Array:
    return jnp.concatenate([starts[..., :-1] @ blur, starts[..., -1:]], -1)


def periodic(shape: Shape, times: PartTimes) -> Solved:
    """Solves one period of the long run, at both resolutions."""
    edges = times.edges(shape.mesh)
    flows = _kernels_of_starts(shape, times, edges, times.life, times.outage)
    restarts, hours_down = _kernels_of_failures(shape, times, edges)
    restart, on_outage = _effect_of_visit(shape, times)
    fails, alive = flows.failures.sum(0), flows.alive.sum(0)
    # How many visits pass, on average, before a failed part is back.
    missed = (restarts.sum(2) * np.arange(len(restarts))[:, None]).sum(0)
    cohort = np.eye(len(edges))[-1]

    def solve(blur: Array) -> Solved:
        failing = fails @ blur
        onward = _blur_starts(_no_cohort(failing @ restarts.sum(0)) + alive[:, None] * restart, blur)
        # The balance of starts is singular. At a visit the part is either running or not, which settles its scale.
        matrix = jnp.eye(len(edges)) - onward + (alive + failing @ missed)[:, None] * cohort
        starts = inverse(matrix)[-1]
        failures, visited = starts @ failing, starts @ alive
        return Solved(failures @ hours_down.sum(0), visited * on_outage, failures, 0 * failures, visited)

    return jax.vmap(solve)(shape.mesh.blurs())


class _Stretch:
    """The equations of one stretch, at the resolution of `blur`."""

    def __init__(self, kernels: tuple[Flows, Array, Array], blur: Array) -> None:
        flows, restarts, hours_down = kernels
        self._flows, self._restarts, self._hours_down, self._blur = flows, restarts, hours_down, blur
        self._failing = flows.failures[0] @ blur
        self._returning = _no_cohort(restarts[0] @ blur)
        self._repeated = inverse(jnp.eye(len(blur) + 1) - self._failing @ self._returning)

    def step(self, due: Due, fresh: Array) -> tuple[Due, Solved]:
        """Solves the stretch, and moves `due` on to the next. `fresh` has the starts at its visit, or at time 0."""
        earlier = due.failures[0] @ self._blur
        arriving = _blur_starts(_no_cohort(due.starts[0]) + fresh, self._blur)
        starts = (arriving + earlier @ self._returning) @ self._repeated
        failures = earlier + starts @ self._failing
        kernels = {name: kernel for name, kernel in self._flows._asdict().items() if kernel is not None}
        onward = [(name, jnp.tensordot(starts, kernel, (0, 1))) for name, kernel in kernels.items()]
        for name, masses in (*onward, ("starts", failures @ self._restarts), ("forced", failures @ self._hours_down)):
            due = due._replace(**{name: getattr(due, name).at[: len(masses)].add(masses)})
        solved = Solved(due.forced[0], due.planned[0], failures, due.visits[0], due.alive[0])
        return jax.tree.map(lambda ahead: jnp.concatenate([ahead[1:], 0 * ahead[:1]]), due), solved


def _nothing_due(shape: Shape) -> Due:
    size = shape.mesh.size
    lives = shape.lives + 1
    waits = jnp.zeros((max(shape.waits, shape.kind == "by_age") + 1, size))
    visits = jnp.zeros((2, size))
    return Due(jnp.zeros((lives, size)), jnp.zeros(lives), waits, waits, visits, visits)


def _cohort(shape: Shape) -> Array:
    return jnp.asarray(np.eye(1, shape.mesh.size + 1, shape.mesh.size)[0])


def unvisited(shape: Shape, times: PartTimes, first_life: Curve, stretches: int) -> Solved:
    """Solves `stretches` equal stretches from a new start, with no visits, as (resolutions, stretches, ...)."""
    edges = times.edges(shape.mesh)
    kernels = (
        _kernels_of_starts(shape, times, edges, first_life, jnp.zeros(())),
        *_kernels_of_failures(shape, times, edges),
    )

    def solve(blur: Array) -> Solved:
        stretch = _Stretch(kernels, blur)
        is_first = jnp.arange(stretches) == 0
        return lax.scan(lambda due, first: stretch.step(due, first * _cohort(shape)), _nothing_due(shape), is_first)[1]

    return jax.vmap(solve)(shape.mesh.blurs())


def from_new(shape: Shape, times: PartTimes, first_life: Curve, opening: Array, periods: int) -> Solved:
    """Solves the opening, up to the first visit, and then `periods` periods, as (resolutions, stretches, ...)."""
    stretches = [(shape.mesh.edges(opening * NO_PAUSE, opening), first_life, jnp.zeros(()))]
    stretches.append((times.edges(shape.mesh), times.life, times.outage))
    kernels = jax.vmap(
        lambda edges, *cohort: (
            _kernels_of_starts(shape, times, edges, *cohort),
            *_kernels_of_failures(shape, times, edges),
        )
    )(*jax.tree.map(lambda *fields: jnp.stack(fields), *stretches))
    restart, on_outage = _effect_of_visit(shape, times)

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
