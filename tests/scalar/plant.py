"""What all stories of a model share.

The package spells out the parts' transitions and the groups, from the document without the keys in `OWN_KEYS`. Those
keys and the blocks are read here, so that a fault in how the package lowers them shows as a difference.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jaxrel
from scalar.conditions import condition, next_month
from scalar.crews import Crew
from scalar.quantities import Series, amount, listed
from scalar.stress import Stress
from scalar.structure import Block, Structure

OWN_KEYS = {"environment", "stress", "heating", "cascade", "while", "shares_load", "output"}
OWN_KEYS |= {"needs", "only_while", "if_down", "charter", "interrupts"}


def _without_own_keys(given):
    if isinstance(given, list):
        return [_without_own_keys(item) for item in given]
    if not isinstance(given, dict):
        return given
    kept = {key: _without_own_keys(item) for key, item in given.items() if key not in OWN_KEYS}
    return {key.replace("priority_and", "parallel"): item for key, item in kept.items()}


def _plain_model(document):
    plain = _without_own_keys(document)
    for crew in plain.get("crews", {}).values():
        crew.pop("cost", None)
    plain.get("costs", {}).pop("fixed", None)
    return jaxrel.load(plain | ({"demand": "full"} if plain.get("demand") == "potential" else {}))


class PartRules(NamedTuple):
    stress: Stress
    clocked: list  # Transitions that have a clock, each with its condition.
    forced: list  # Likewise those that take no time while a condition holds.
    cascades: list  # Conditions, each with its probability.
    needs: dict


class PolicyRules(NamedTuple):
    needs: dict
    only_while: Callable
    waits_if_down: bool
    queues: bool
    watched: Block | None  # Its outages are opportunities.


class Plant:
    def __init__(self, document):
        model = _plain_model(document)
        system = self.system = model.system
        if system.starts_steady or system.stores or system.holdings or system.load_step:
            raise NotImplementedError("a steady start, a demand series, a store or a capacity's cost")
        if any(not part.transitions for part in system.parts):
            raise NotImplementedError("a part with a probability")
        if any(cause.share.model != "beta" for cause in system.common_causes):
            raise NotImplementedError("a common cause without beta")
        self.numbers = model.inputs().numbers.tolist()
        self.mission = self.numbers[system.mission]
        self.beta = {n: self.numbers[cause.share.factors[0]] for cause in system.common_causes for n in cause.parts}
        self.demands_potential = document.get("demand") == "potential"
        self.fixed_cost = amount(document.get("costs", {}).get("fixed", 0))
        self.environment = {name: Series(given) for name, given in document.get("environment", {}).items()}
        self.has_hidden_failures = any(part.hidden for part in system.parts)
        self.has_months = "'months'" in str(document)
        self.structure = Structure(document)
        outputs = [block.output for block in self.structure.used if block.output]
        self.has_outputs = bool(outputs)
        self.series = [*self.environment.values(), *(each for each in outputs if isinstance(each, Series))]
        self.crews = {crew.name: self._crew(crew, document["crews"][crew.name]) for crew in system.crews}
        self.parts = [self._part(index, spec) for index, spec in enumerate(system.parts)]
        self.policies = {each.name: self._policy(document["maintenance"][each.name]) for each in system.policies}
        self._order_jobs(document)

    def _crew(self, spec, keys):
        only_while = condition(keys.get("only_while"), self.structure)
        interrupts = spec.by_priority and keys.get("interrupts", True)
        hourly_cost = spec.size * amount(keys.get("cost", 0))
        return Crew(spec.size, spec.shifts, only_while, hourly_cost, keys.get("charter"), interrupts)

    def _needs(self, given):
        return {self.crews[name]: count for name, count in given.items()}

    def _part(self, index, spec):
        keys, scope = self.structure.components[spec.component]
        keys = keys | keys["modes"][spec.mode] if spec.mode else keys
        read = functools.partial(condition, structure=self.structure, scope=scope)
        clocked, forced = [], []
        for transition, given in zip(spec.transitions, keys.get("transitions", [{}, {}]), strict=False):
            is_forced = "while" in given and given.get("time") in ("0 h", {"fixed": "0 h"})
            (forced if is_forced else clocked).append((transition, read(given.get("while"))))
        cascades = [(read(each["when"]), each.get("probability", 1)) for each in listed(keys.get("cascade", []))]
        needs = keys.get("needs", {crew.name: 1 for crew in self.system.crews if index in crew.parts})
        return PartRules(Stress(keys, read, self.environment), clocked, forced, cascades, self._needs(needs))

    def _policy(self, keys):
        needs = self._needs(keys.get("needs", {keys["crew"]: 1} if "crew" in keys else {}))
        waits_if_down = keys.get("if_down") == "wait"
        queues = bool(needs) or waits_if_down or "only_while" in keys
        watched = self.structure.find(keys["opportunity"]["during"], "")[0] if "opportunity" in keys else None
        return PolicyRules(needs, condition(keys.get("only_while"), self.structure), waits_if_down, queues, watched)

    def _order_jobs(self, document):
        """Crews that jobs tie together take their repairs in the order of the one that has priorities."""
        jobs = [rules.needs for rules in (*self.parts, *self.policies.values())]
        self.ranks = [0] * len(self.parts)
        self.turns = {}  # At one instant, crews that nothing ties start their visits in the order of their names.
        for number, spec in enumerate(self.system.crews):
            tied = {self.crews[spec.name]}
            for _ in self.crews:
                tied = tied.union(*(needs for needs in jobs if tied & needs.keys()))
            self.turns = dict.fromkeys(tied, number) | self.turns
            for index, rules in enumerate(self.parts):
                if spec.by_priority and tied & rules.needs.keys():
                    self.ranks[index] = spec.parts.index(index)
        self.choosy_crews = {crew for needs in jobs if sum(needs.values()) > 1 for crew in needs}
        for name, crew in self.crews.items():
            if crew.charter or document["crews"][name].get("interrupts") is False:
                self.choosy_crews.add(crew)

    def weather_at(self, hour):
        return {name: series.at(hour) for name, series in self.environment.items()}

    def next_change(self, hour):
        """When the weather or the month next changes."""
        steps = [series.next_step(hour) for series in self.series]
        return min([*steps, next_month(hour) if self.has_months else math.inf])
