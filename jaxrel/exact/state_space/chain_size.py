"""The limits on a chain's size, and an estimate of that size before the chain is built."""

from collections.abc import Iterator

import numpy as np

from jaxrel.errors import Unavailable
from jaxrel.exact.state_space.numbering import ByCode, Numbering

MAX_STATES = 2_200_000
MAX_TRANSITIONS = 25_000_000
MAX_CELLS = 150_000_000  # Transitions times the numbers in a state, where each transition's target is spelt out.


def check_size(numbering: Numbering, states: float, transitions: float) -> None:
    """Raises `Unavailable` if a chain with that many states and transitions is past the limits."""
    dynamics = numbering.dynamics
    most = MAX_TRANSITIONS if isinstance(numbering, ByCode) else min(MAX_TRANSITIONS, MAX_CELLS // dynamics.width)
    for what, count, limit in (("states", states, MAX_STATES), ("transitions", transitions, most)):
        if count > limit:
            names = ", ".join(part.name for part in dynamics.parts[:3]) + (", ..." if dynamics.size > 3 else "")
            chain = f"the Markov chain of {dynamics.size:,} parts ({names})"
            raise Unavailable(f"{chain} has more {what} than the limit of {limit:,}")


def estimates(numbering: Numbering, walkers: int) -> Iterator[tuple[float, float]]:
    """Yields rising estimates of the number of states that wear alone leads to, and of their transitions.

    They come from a few random walks. A walk stands for as many states as it had ways to go on, divided by the ways
    that led to its state (Knuth's estimate, for a graph). So the mean errs only low, and it is exact where all parts
    are free to fail.
    """
    dynamics = numbering.dynamics
    random = np.random.default_rng(0)
    transitions = dynamics.transitions
    states = np.zeros((walkers, dynamics.width), dynamics.dtype)
    weights = np.full(walkers, 1 / walkers)
    count = 0.0
    edge_count = 0.0
    while len(states):
        single = dynamics.single_transitions(states, dynamics.levels(states))
        count, edge_count = count + weights.sum(), edge_count + weights[single.sources].sum()
        yield count, edge_count
        edges = dynamics.moved(states, single.where(transitions.wear[single.targets]))
        edges = edges.where(random.permutation(numbering.kept(edges.targets)))
        alive, chosen, ways_on = np.unique(edges.sources, return_index=True, return_counts=True)
        before = states[alive]
        states = edges.targets[chosen]
        dynamics.requeue(before, states)
        dynamics.dispatch(states)
        could_be_last = dynamics.copies(dynamics.canonical(states)) > 0
        in_turn = [columns for crew, columns in dynamics.crews if not crew.by_priority]
        for columns in (*in_turn, *(each.columns for each in dynamics.dispatches if not each.by_priority)):
            queue = states[:, dynamics.size + columns]
            working = ~dynamics.failed(states)[:, columns]
            could_be_last[:, columns] &= working | (queue == queue.max(1, keepdims=True))
        is_target = states[:, transitions.columns] == transitions.targets
        ways_in = (transitions.wear & could_be_last[:, transitions.columns] & is_target).sum(1)
        weights = weights[alive] * ways_on / np.maximum(ways_in, 1)
