"""Every distribution that a system draws from, in one table, so that a step makes one draw whatever its event."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.model.distributions import FAMILIES, Distribution
from jaxrel.model.inputs import families, rates, take
from jaxrel.model.system import ONE, ZERO, Ref, System, Term

PARAMETERS = 3  # The most that a distribution has.


class Law(NamedTuple):
    """One distribution, or a race of exponential ones, whose rate is multiplied by `offset + sign * chance`."""

    terms: tuple[Term, ...] = (Term("exponential", (("rate", ZERO),)),)
    offset: float = 0.0
    sign: float = 1.0
    chance: Ref = ONE

    @property
    def family(self) -> str:
        return self.terms[0].name


NEVER = 0  # The place of the law with a rate of 0.


class LawTable(NamedTuple):
    parameters: Array  # (PARAMETERS, laws)
    shares: Array  # (laws, moves): the chance that each move of a race wins.
    means: Array  # Of the exponential laws. Dividing by the rate would take a tenth of a step.


class Laws:
    def __init__(self, system: System) -> None:
        self._places = {Law(): NEVER}
        beta = {part: cause.beta for cause in system.common_causes for part in cause.parts}
        self.states = max(len(part.levels) for part in system.parts)
        shape = (len(system.parts), self.states)
        # A part's main clock times its wear or its repair. A second times a working part's moves to better states.
        self.main, self.recovery = np.full(shape, NEVER, np.int32), np.full(shape, NEVER, np.int32)
        targets = {}
        for place, part in enumerate(system.parts):
            for state, level in enumerate(part.levels):
                for is_main in (True, False):
                    moves = [m for m in part.moves if m.source == state and (not level or part.is_wear(m)) == is_main]
                    if moves:
                        law = Law(tuple(move.time for move in moves))
                        law = (
                            law._replace(offset=1.0, sign=-1.0, chance=beta[place]) if level and place in beta else law
                        )
                        (self.main if is_main else self.recovery)[place, state] = self._place(law)
                        targets[int(not is_main), place, state] = [move.target for move in moves]
        self.moves = max(map(len, targets.values()), default=1)
        self.targets = np.zeros((2, *shape, self.moves), np.int32)
        for where, listed in targets.items():
            self.targets[where] = listed + listed[-1:] * (self.moves - len(listed))
        self.delay = self._places_of([part.repair_delay for part in system.parts])
        self.duration = self._places_of([policy.duration for policy in system.policies])
        self.lead_time = self._places_of([pool.lead_time for pool in system.pools])
        # The members' rates are equal, but may be separate parameters: each has its share in the derivative.
        shocks = [
            Law(tuple(system.parts[part].moves[0].time for part in cause.parts), 0.0, 1 / len(cause.parts), cause.beta)
            for cause in system.common_causes
        ]
        self.shock = np.array([self._place(law) for law in shocks], np.int32)
        self.laws = list(self._places)
        self.family = np.array([list(FAMILIES).index(law.family) for law in self.laws], np.int32)

    def _place(self, law: Law) -> int:
        return self._places.setdefault(law, len(self._places))

    def _places_of(self, terms: list[Term | None]) -> np.ndarray:
        return np.array([NEVER if term is None else self._place(Law((term,))) for term in terms], np.int32)

    def tabulate(self, numbers: Array) -> LawTable:
        racing = [place for place, law in enumerate(self.laws) if law.family == "exponential"]
        owners, ranks = np.array([(place, rank) for place in racing for rank in range(len(self.laws[place].terms))]).T
        each = rates([term for place in racing for term in self.laws[place].terms], numbers)
        total = jax.ops.segment_sum(each, owners, len(self.laws))
        shares = jnp.zeros((len(self.laws), self.moves))
        shares = shares.at[owners, ranks].set(each / jnp.where(total > 0, total, 1.0)[owners], mode="drop")
        _, offsets, signs, chances = zip(*self.laws, strict=True)
        parameters = jnp.ones((PARAMETERS, len(self.laws)))
        parameters = parameters.at[0].set(total * (np.array(offsets) + np.array(signs) * take(numbers, chances)))
        others = np.array([place for place, law in enumerate(self.laws) if law.family != "exponential"], int)
        for places, distribution in families([self.laws[place].terms[0] for place in others], numbers):
            fields = jnp.stack(jax.tree.leaves(distribution))
            parameters = parameters.at[: len(fields), others[places]].set(fields)
        return LawTable(parameters, shares, 1 / parameters[0])

    def families_among(self, places: np.ndarray) -> dict[int, type[Distribution]]:
        classes = list(FAMILIES.values())
        return {int(family): classes[family] for family in np.unique(self.family[places])}


def field_count(family: type[Distribution]) -> int:
    return len(dataclasses.fields(family))
