"""Gives parts the conditions of their transitions and cascades, once all names are known."""

from jaxrel.model.build.assembly import Assembler
from jaxrel.model.build.conditions import read_condition
from jaxrel.model.schema.grammar import join, listed
from jaxrel.model.system import ONE, Cascade


def add_conditions(made: Assembler) -> None:
    for index, (component, scope) in made.sites.items():
        keys, part = component.keys, made.parts[index]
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
