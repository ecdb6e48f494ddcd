"""The trajectories of modules whose solvers give their state at any time directly.

mass of a cell = ∫ state probability dt,    by the 3-point Gauss rule, against Simpson's
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.exact.measures.averages import mission_panels
from jaxrel.exact.renewal.mesh import NO_PAUSE, Mesh
from jaxrel.exact.renewal.trajectory import Flat, Scheduled, Table, Trajectory, as_fields
from jaxrel.exact.solvers.base import Occupancy, Setting, Solver, Unrepaired, two_states
from jaxrel.model.system import System
from jaxrel.numerics.arrays import Scalar
from jaxrel.numerics.quadrature import Panels

_MESH = Mesh(16, 96)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


@dataclass(kw_only=True)
class _Sampled(Table):
    """A table of samples, which calls the solver itself for values at single times."""

    exactly: Callable[[Array], Occupancy]
    # Under the weather a table is too coarse, but the stretches are short enough for their middles to do.
    by_middles: bool

    def between(self, starts: Array, ends: Array, coarse: Array) -> Occupancy:
        return self.exactly((starts + ends) / 2) if self.by_middles else super().between(starts, ends, coarse)

    def at(self, times: Array, coarse: Array, rows: np.ndarray | None = None) -> Occupancy:
        return self.exactly(times) if rows is None else super().at(times, coarse, rows)


@dataclass(kw_only=True)
class _Narrow(Trajectory):
    """The trajectory of unrepaired parts whose lives are too narrow for a table. `panels` has their breakpoints."""

    solver: Unrepaired
    setting: Setting
    panels: Panels

    def between(self, starts: Array, ends: Array, coarse: Array) -> Occupancy:
        probabilities = self.solver.at(self.setting, jnp.concatenate([starts, (starts + ends) / 2, ends])).probability
        before, middle, after = jnp.split(probabilities, 3, -1)
        # What fails in a stretch is what is lost in it. The smaller probability holds that more accurately.
        lost = jnp.where(middle[:, 1] < 0.5, after[:, 1] - before[:, 1], before[:, 0] - after[:, 0])
        return two_states(middle[:, 0], middle[:, 1], lost / (ends - starts))

    def at(self, times: Array, coarse: Array, rows: np.ndarray | None = None) -> Occupancy:
        solver = self.solver if rows is None else self.solver.of_rows(rows)
        return solver.at(self.setting, times.T)

    def accrued(self, end: Scalar | None, discount: Array | float) -> Array:
        times = jnp.append(self.panels.times, self.panels.edges[-1])
        probabilities = self.solver.at(self.setting, times).probability * jnp.exp(-discount * times)
        up, down = self.panels.integral(probabilities[..., :-1])[0].T
        # The failures are integrated by parts, as their density may be infinite.
        failures = probabilities[:, 1, -1] + discount * down
        fields, _ = as_fields(two_states(up[:, None], down[:, None], failures[:, None]))
        return jnp.stack([fields[..., 0]] * 2, 1)


def cycle_of(solver: Solver, setting: Setting) -> Trajectory:
    """Returns any solver's long run as a trajectory."""
    if isinstance(solver, Scheduled):
        return solver.cycle(setting)
    fields, read = as_fields(solver.long_run(setting))
    return Flat(read=read, start=fields[..., 0])


def trajectory_of(solver: Solver, setting: Setting, end: Scalar, system: System) -> Trajectory:
    """Returns any solver's trajectory from a new start up to `end`."""
    if isinstance(solver, Scheduled):
        return solver.trajectory(setting, end)
    if isinstance(solver, Unrepaired) and setting.sizes.narrow:
        fields, read = as_fields(solver.at(setting, jnp.zeros(1)))
        panels = mission_panels(system, setting, end)
        return _Narrow(read=read, start=fields[..., 0], solver=solver, setting=setting, panels=panels)
    edges = _MESH.edges(end * NO_PAUSE, end)
    inside = edges[:-1, None] + jnp.diff(edges)[:, None] * (_NODES + 1) / 2
    fields, read = as_fields(solver.at(setting, jnp.concatenate([edges, inside.ravel()])))
    at_edges = fields[..., : len(edges)]
    within = fields[..., len(edges) :].reshape(*fields.shape[:2], *inside.shape)
    at_edges = jnp.where(jnp.isfinite(at_edges), at_edges, 0.0)
    # Simpson's rule stands for the coarse resolution.
    means = within @ _WEIGHTS / 2, (at_edges[..., :-1] + 4 * within[..., 1] + at_edges[..., 1:]) / 6
    masses = jnp.stack(means) * jnp.diff(edges)
    if isinstance(solver, Unrepaired):
        # Its density may be infinite at 0, or follow the weather. What fails in a cell is what it loses there.
        lost = jnp.diff(at_edges[:, 1])
        masses = masses.at[:, :, 2:].set(jnp.stack([-lost, lost, lost], 1))
    masses = masses.transpose(1, 0, 3, 2)[:, :, None]
    opening = jnp.full(len(fields), end)
    sampled = functools.partial(_Sampled, read=read, start=fields[..., 0], mesh=_MESH, masses=masses, opening=opening)
    return sampled(exactly=lambda times: solver.at(setting, times), by_middles=solver.follows_weather)
