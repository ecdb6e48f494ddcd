"""The numbers of one run, in the form that the kernel reads."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.model.ageing import Ageing
from jaxrel.model.inputs import Inputs, stress_factors, take
from jaxrel.model.system import System
from jaxrel.simulation import steady
from jaxrel.simulation.clocks import Clocks, Ticks
from jaxrel.simulation.laws import NEVER, LawTable, field_count
from jaxrel.simulation.layout import Layout, layout_of


class Tables(NamedTuple):
    numbers: Array
    laws: LawTable
    ageing: Ageing
    ticks: Ticks
    peaks: Array | None  # Row b has the greatest demand in the 2^b steps from each step on.
    steady: Any


@functools.partial(jax.jit, static_argnums=0)
def prepare(system: System, inputs: Inputs, hours: Array) -> tuple[Tables, Array]:
    """The tables for stories of that many hours, and a rough count of the events in one."""
    layout = layout_of(system)
    tables = Tables(
        inputs.numbers,
        layout.laws.tabulate(inputs.numbers),
        Ageing.under(stress_factors(system, inputs), system.weather_step),
        Clocks.ticks_for(layout.slot_bits, hours),
        None if inputs.load is None else _peaks(inputs.load),
        steady.distributions(system, inputs) if system.starts_steady else None,
    )
    return tables, _events(layout, tables, hours)


def _peaks(load: Array) -> Array:
    peaks = [load]
    while 2 ** len(peaks) < len(load):
        peaks.append(jnp.maximum(peaks[-1], jnp.roll(peaks[-1], -(2 ** (len(peaks) - 1)))))
    return jnp.stack(peaks)


def mean_stays(layout: Layout, tables: Tables) -> Array:
    """The mean time on each part's main clock in each of its states, under the mean stress."""
    laws, means = layout.laws, jnp.zeros(len(layout.laws.laws))
    for number, family in laws.families_among(np.arange(len(laws.laws))).items():
        places = np.flatnonzero(laws.family == number)
        means = means.at[places].set(family(*tables.laws.parameters[: field_count(family), places]).mean())
    speeds = tables.ageing.factors.mean(1)[layout.stress][:, None]
    return means[laws.main] / jnp.where(layout.is_zero, 1.0, speeds)


def _events(layout: Layout, tables: Tables, hours: Array) -> Array:
    """Each part is taken to go once through each state that it can leave, again and again."""
    system, leaves = layout.system, layout.laws.main != NEVER
    cycle = jnp.where(leaves, mean_stays(layout, tables), 0.0).sum(1)
    returns = np.array([part.is_repairable for part in system.parts]) | (layout.laws.recovery != NEVER).any(1)
    events = (leaves.sum(1) * jnp.where(returns, hours / cycle, 1.0)).sum()
    every = take(tables.numbers, [system.policies[policy].every for policy in layout.visit_policy])
    # Stress factors that are not finite make this NaN, which the caller refuses.
    return events + (hours / every).sum() * (1 + layout.rests) + 0 * tables.ageing.totals[:, -1].sum()
