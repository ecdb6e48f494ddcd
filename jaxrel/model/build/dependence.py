"""Gives parts the conditions of their transitions and cascades, once all names are known."""

import functools

from jaxrel.model.build.assembly import Assembler
from jaxrel.model.build.conditions import read_condition
from jaxrel.model.conditions import AllOf, ComponentDown, Condition
from jaxrel.model.schema.grammar import join, listed
from jaxrel.model.system import ONE, Cascade


def add_conditions(made: Assembler) -> None:
    for index, (component, scope) in made.sites.items():
        keys = component.keys
        part = made.parts[index]
        transitions = list(part.transitions)
        for number, (entry, at) in enumerate(listed(keys.get("transitions", []), component.where("transitions"))):
            if "while" in entry:
                during = read_condition(made, scope, entry["while"], join(at, "while"))
                transitions[number] = transitions[number]._replace(during=during)
        cascades = [
            Cascade(
                read_condition(made, scope, entry["when"], join(at, "when")), made.refs(entry.get("probability"), ONE)
            )
            for entry, at in listed(keys.get("cascade", []), component.where("cascade"))
        ]
        if cascades or "transitions" in keys:
            made.parts[index] = part._replace(transitions=tuple(transitions), cascades=tuple(cascades))
    _warn_of_own_outages(made)


def _warn_of_own_outages(made: Assembler) -> None:
    """Warns of a stress, heating or cascade that applies only while its own part is down, and so does nothing."""

    @functools.cache
    def needed_down(condition: Condition) -> frozenset[str]:
        """Returns the components that must be down for the condition to hold."""
        if isinstance(condition, AllOf):
            return frozenset().union(*map(needed_down, condition.conditions))
        return frozenset([made.parts[condition.part].component] if isinstance(condition, ComponentDown) else [])

    is_idle: dict[str, bool] = {}  # By the condition's path, for all the parts that have it.
    for index, (component, scope) in made.sites.items():
        for key, word in (("stress", "while"), ("heating", "while"), ("cascade", "when")):
            for entry, at in listed(component.keys[key], component.where(key)) if key in component.keys else ():
                if isinstance(entry, dict) and word in entry:
                    path = join(at, word)
                    needed = needed_down(read_condition(made, scope, entry[word], path))
                    is_idle[path] = is_idle.get(path, True) and made.parts[index].component in needed
    made.warnings += [
        f"{path} does nothing: it holds only while the part itself is down. "
        "A name with a 'count' means all of its copies; for any one of them write {down: {series: [name]}}"
        for path in is_idle
        if is_idle[path]
    ]
