"""A loss that depends on the system's output, given the state of each part in turn.

    L = Σ_o p(o) L(given o),    so L(given o) = ∂L/∂p(o) up to a constant for each module

The loss is linear in the probabilities of each module's outcomes, so one gradient holds it for every outcome of every
module.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.exact.bdd.circuit import FIRST_INPUT, Circuit
from jaxrel.exact.bdd.joining import Source, join
from jaxrel.exact.importance.states import Group
from jaxrel.model.system import System
from jaxrel.numerics.compiling import jit_with_tables

# A loss this far below the whole is worked out on its own, since a difference would lose its digits.
_SMALL = 1e-3
_VALUES_AT_ONCE = 2_000_000
_ROUNDING = 4e-16


class Given(NamedTuple):
    """The loss given one part's state, at each time. A state that a dependent part is never in gives NaN."""

    best: np.ndarray  # The loss when the part delivers its most.
    worst: np.ndarray
    # `best` and `worst` less the whole loss. They keep their digits however little the part matters, down to
    # `rounding`.
    best_change: np.ndarray
    worst_change: np.ndarray
    rounding: np.ndarray


class Joined(NamedTuple):
    groups: Sequence[Group]
    outcomes: list[np.ndarray]  # For each group, the circuit's input that each outcome adds to.
    starts: np.ndarray  # Each group's first input, and the end.
    probability: np.ndarray  # (inputs, times)
    levels: np.ndarray
    circuit: Circuit


def joined(system: System, groups: Sequence[Group]) -> Joined:
    """Joins the groups into a circuit. Unlike a plan, it gives each module its own inputs, even if another is alike."""
    sources = []
    outcomes = []
    starts = [0]
    for group in groups:
        table = np.column_stack(list(group.blocks.values()))
        back = np.arange(len(table))
        if not group.is_alone:
            table, back = np.unique(table, return_inverse=True, axis=0)
        registers = FIRST_INPUT + starts[-1] + np.arange(len(table))
        sources.append(Source(dict(zip(group.blocks, table.T, strict=True)), registers))
        outcomes.append(starts[-1] + back.ravel())
        starts.append(starts[-1] + len(table))
    probability = np.zeros((starts[-1], groups[0].probability.shape[1]))
    np.add.at(probability, np.concatenate(outcomes), np.concatenate([group.probability for group in groups]))
    return Joined(groups, outcomes, np.array(starts), probability, *join(system, sources, starts[-1])[:2])


@jit_with_tables(static=0)
def _gradients(circuit: Circuit, probability: Array, losses: Array) -> tuple[Array, Array]:
    by_level, back = jax.vjp(circuit, probability)
    # Measured from the likeliest level's loss, so that a system that is nearly always down loses no digits either.
    return by_level, back(losses[:, None] - losses[jnp.argmax(by_level, 0)])[0]


@jit_with_tables(static=0)
def _by_level(circuit: Circuit, probability: Array) -> Array:
    return circuit(probability)


def given_each(system: System, whole: Joined, losses: np.ndarray) -> tuple[np.ndarray, dict[int, Given]]:
    """Returns the probability of each level, as (levels, times), and the loss given each part's state.

    `losses` has the loss at each level. The keys are the indices in `system.part_names` of the parts that are used.
    """
    by_level, gradients = jax.device_get(_gradients.outermost(whole.circuit, whole.probability, losses))
    firsts = whole.starts[:-1]
    owner = np.repeat(np.arange(len(firsts)), np.diff(whole.starts))
    likeliest = whole.probability == np.maximum.reduceat(whole.probability, firsts)[owner]
    change = gradients - np.maximum.reduceat(np.where(likeliest, gradients, -np.inf), firsts)[owner]
    change -= np.add.reduceat(whole.probability * change, firsts)[owner]
    loss = losses @ by_level
    given = loss + change
    rows, times = np.nonzero((given < _SMALL * loss) | ((loss == 0) & (given < 0)))
    at_once = max(1, min(len(rows), _VALUES_AT_ONCE // len(owner)))
    for at in range(0, len(rows), at_once):
        row, time = (np.resize(each[at : at + at_once], at_once) for each in (rows, times))
        certain = np.arange(len(owner))[:, None] == row
        forced = np.where(owner[:, None] == owner[row], certain, whole.probability[:, time])
        given[row, time] = losses @ np.asarray(_by_level.outermost(whole.circuit, forced))
    rounding = _ROUNDING * np.maximum.reduceat(np.abs(gradients), firsts)
    by_part: dict[int, Given] = {}
    components = {modes[0]: (row, modes) for row, modes in enumerate(system.modes.values(), len(system.parts))}
    for group, outcomes, noise in zip(whole.groups, whole.outcomes, rounding, strict=True):
        fields = np.stack([given[outcomes], change[outcomes]])
        classes = [([group.parts[column] for column in columns], group.levels[:, columns]) for columns in group.classes]
        for index, modes in (components[part] for part in group.parts if part in components):
            classes.append(([index], group.levels[:, np.isin(group.parts, modes)].min(1, keepdims=True)))
        for rows_of_class, levels in classes:
            # A dependent part that is at its best in every outcome has no worst state.
            ends = levels.max(), levels.min() if group.is_alone or levels.min() < levels.max() else -1.0
            best, worst = (_mean(group, (levels == end).sum(1), fields) for end in ends)
            by_part |= dict.fromkeys(rows_of_class, Given(best[0], worst[0], best[1], worst[1], noise))
    return by_level, by_part


def _mean(group: Group, counts: np.ndarray, fields: np.ndarray) -> np.ndarray:
    """Returns the fields' mean over the outcomes, weighted by their probabilities and by `counts`.

    A part on its own can be put in any state, even one of probability 0.
    """
    if group.is_alone:
        return fields[:, counts.argmax()]
    weights = counts[:, None] * group.probability
    with np.errstate(invalid="ignore"):
        return (weights * fields).sum(1) / weights.sum(0)
