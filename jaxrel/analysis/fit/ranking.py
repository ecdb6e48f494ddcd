"""Fitted distributions in order of merit, and the best of them as a model writes it."""

from dataclasses import dataclass
from typing import Any

from jaxrel.analysis.fit.estimates import ENERGY, RESTORES, Candidate
from jaxrel.analysis.fit.joint import Joint
from jaxrel.analysis.fit.likelihood import FAMILIES
from jaxrel.results import Estimate


def written(value: float, unit: str = "", digits: int = 6) -> str | float:
    """Returns the value, rounded, as a model file holds it."""
    return f"{value:.{digits}g} {unit}" if unit else float(f"{value:.{digits}g}")


@dataclass(repr=False)
class Ranking:
    """The fitted distributions by rising AIC. `distribution`, `parameters` and `component` are those of the first."""

    ranking: dict[str, Candidate]
    joint: Joint  # Of the first one's parameters.
    reference: float | None  # With temperatures: the one, in C, at which the distribution holds.
    fixed_restores: float | None  # The share that a repair restores, if the user gave it.

    @property
    def distribution(self) -> str:
        return next(iter(self.ranking))

    @property
    def parameters(self) -> dict[str, Estimate]:
        return self.ranking[self.distribution].parameters

    @property
    def component(self) -> dict[str, Any]:
        """The keys of a component that fails in this way."""
        values = {key: written(each.value, each.unit) for key, each in self.parameters.items()}
        life = {key: values[key] for key in FAMILIES[self.distribution]}
        keys: dict[str, Any] = {"failure": {self.distribution: life}}
        if self.reference is not None and self.parameters[ENERGY].value >= 0:
            keys["stress"] = {"arrhenius": {ENERGY: values[ENERGY], "reference": f"{self.reference:.6g} C"}}
        if RESTORES in values or (self.fixed_restores is not None and self.distribution != "exponential"):
            share = values.get(RESTORES, self.fixed_restores)
            keys[RESTORES] = int(share) if share in (0, 1) else share
        return keys
