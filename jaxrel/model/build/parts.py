"""Turns a component's keys into a `Part`, and checks that they fit together."""

from collections.abc import Callable, Mapping

from jaxrel.errors import ModelError, suggest
from jaxrel.model.conditions import Condition, all_of, opposite
from jaxrel.model.schema.formulas import Formulas
from jaxrel.model.schema.grammar import Parsed, join
from jaxrel.model.schema.quantities import Number
from jaxrel.model.system import INSTANT, ONE, ZERO, Part, Ref, Term, Transition

_REPAIR_KEYS = ("repair_delay", "repair_restores", "needs")


class Refs:
    """Finds the `Ref` of a number by its path."""

    def __init__(self, indices: Mapping[str, Ref], parameters: Mapping[str, Parsed]) -> None:
        self._indices = indices
        self.formulas = Formulas(parameters, self)

    def __call__(self, number: Number | None, default: Ref = ZERO) -> Ref:
        if number is None:
            return default
        return self._indices[number.path] if number.is_parameter else {0.0: ZERO, 1.0: ONE}[number.base_value]

    def ending_in(self, suffix: str) -> list[Ref]:
        return [ref for path, ref in self._indices.items() if path.endswith(suffix)]

    def term(self, name: str, given: object) -> Term:
        """Returns the term with these arguments, sorted by key, and with a `Ref` in place of each number."""

        def convert(value: object) -> Parsed:
            if isinstance(value, Number):
                return self(value)
            if isinstance(value, dict):
                return tuple((key, convert(value[key])) for key in sorted(value))
            return tuple(map(convert, value)) if isinstance(value, list) else value

        return Term(name, convert(given if isinstance(given, dict) else {"value": given}))

    def time(self, given: Parsed, bare: str) -> Term:
        """Returns the term of a distribution.

        `bare` is the family that a bare number stands for: 'exponential' or 'fixed'.
        """
        name, keys = (bare, given) if isinstance(given, Number) else next(iter(given.items()))
        if name == "fixed":
            return self.term(name, {"time": keys})
        if isinstance(keys, Number):
            if keys.unit.dimension == "time" and keys.base_value == 0:
                raise ModelError("a mean time must be above 0. For no time at all, write {fixed: 0 h}", keys.path)
            keys = {"rate" if keys.unit.dimension == "rate" else "mean": keys}
        return self.term(name, keys)


def make_part(keys: dict[str, Parsed], path: str, where: Callable[[str], str], refs: Refs) -> Part:
    """Returns a part that has no name or stress yet.

    `where(key)` is the path at which a key was written: here or in a type.
    """
    kinds = [key for key in ("failure", "states", "probability") if key in keys]
    if len(kinds) != 1:
        complaint = f"has both '{kinds[0]}' and '{kinds[1]}'" if kinds else "does not say how it fails"
        if path.split(".")[-2:-1] == ["modes"] and not kinds:
            raise ModelError(f"the mode {complaint}. Give it a 'failure'", path)
        raise ModelError(f"the component {complaint}. Give one of 'failure', 'modes', 'states' and 'probability'", path)

    def refuse(names: tuple[str, ...], reason: str) -> None:
        for key in names:
            if key in keys:
                raise ModelError(f"'{key}' has no meaning {reason}", where(key))

    part = Part("", path)
    if "probability" in keys:
        others = ("repair", "transitions", "stress", "age", "repair_cost", "hidden", "start_failure", "on_outage")
        refuse((*others, "heating", "cascade", *_REPAIR_KEYS), "for a part with a fixed 'probability'")
        return part._replace(**refs.formulas.of_part(keys["probability"], where("probability")))
    if "failure" in keys:
        refuse(("transitions",), "without 'states'")
        transitions = [Transition(0, 1, refs.time(keys["failure"], "exponential"))]
        if "repair" in keys:
            transitions.append(Transition(1, 0, refs.time(keys["repair"], "exponential")))
        part = part._replace(transitions=tuple(transitions))
    else:
        refuse(("repair", "age", "repair_restores"), "for a Markov component, whose transitions say how it changes")
        part = _markov(part, keys, where, refs)
    if not part.is_repairable:
        refuse(_REPAIR_KEYS, "for a part that is never repaired")
    if "start_failure" in keys and 0.0 not in part.levels:
        raise ModelError("a failure to start needs a state that delivers 0", where("start_failure"))
    if "cascade" in keys and 0.0 not in part.levels:
        raise ModelError("a cascade needs a state that delivers 0", where("cascade"))
    return part._replace(
        age=refs(keys.get("age")),
        repair_delay=refs.time(keys["repair_delay"], "fixed") if "repair_delay" in keys else None,
        repair_restores=refs(keys.get("repair_restores"), ONE),
        repair_cost=refs(keys.get("repair_cost")),
        hidden=keys.get("hidden", False),
        start_failure=refs(keys.get("start_failure")),
        on_outage=_outage_transitions(part, keys.get("on_outage", {}), where("on_outage")),
    )


def latch(name: str, path: str, first_down: Condition, second_down: Condition) -> Part:
    """Returns a part that is down while the first of two blocks is down, and went down no later than the second."""
    first_up, second_up = opposite(first_down), opposite(second_down)
    moves = {
        (0, 1): all_of((first_up, second_down)),
        (0, 2): first_down,
        (1, 0): second_up,
        (2, 0): all_of((first_up, second_up)),
        (2, 1): all_of((first_up, second_down)),
    }
    transitions = tuple(Transition(*move, INSTANT, during) for move, during in moves.items())
    states = ("waiting", "out of order", "in order")
    return Part(name, path, states, (1.0, 1.0, 0.0), transitions, is_markov=True, is_latch=True)


def _state(part: Part, name: str, path: str) -> int:
    if name not in part.states:
        raise ModelError(f"there is no state '{name}'. {suggest(name, part.states)}", path)
    return part.states.index(name)


def _markov(part: Part, keys: dict[str, Parsed], where: Callable[[str], str], refs: Refs) -> Part:
    """Returns the part with the `states` and `transitions` of a Markov component."""
    levels: dict[str, float] = {}
    for index, entry in enumerate(keys["states"], 1):
        path = join(where("states"), index)
        if len(entry) != 1:
            raise ModelError("write each state as 'name: fraction', such as [up: 1, down: 0]", path)
        ((name, level),) = entry.items()
        if name in levels:
            raise ModelError(f"the state '{name}' is defined twice", path)
        if level.base_value > min(levels.values(), default=1.0) or (not levels and level.base_value != 1):
            raise ModelError("states go from best to worst, and the first delivers 1", path)
        levels[name] = level.base_value
    if len(levels) < 2 or "transitions" not in keys:
        raise ModelError("a Markov component needs at least two 'states', and 'transitions'", part.path)
    part = part._replace(states=tuple(levels), levels=tuple(levels.values()), is_markov=True)
    transitions: dict[tuple[int, int], Transition] = {}
    for index, entry in enumerate(keys["transitions"], 1):
        path = join(where("transitions"), index)
        source, target = (_state(part, entry[end], join(path, end)) for end in ("from", "to"))
        if source == target or (source, target) in transitions:
            fault = "leads to the state that it leaves" if source == target else "is given twice"
            raise ModelError(f"the transition from '{entry['from']}' to '{entry['to']}' {fault}", path)
        time = refs.time(entry["rate"], "exponential") if "rate" in entry else refs.time(entry["time"], "fixed")
        transitions[source, target] = Transition(source, target, time)
    return part._replace(transitions=tuple(transitions.values()))


def _outage_transitions(part: Part, given: dict[str, str], path: str) -> tuple[tuple[int, int], ...]:
    transitions = sorted((_state(part, a, join(path, a)), _state(part, b, join(path, a))) for a, b in given.items())
    for source, target in transitions:
        if part.levels[source] == 0 or source == target:
            raise ModelError("it must move a working part to another state", join(path, part.states[source]))
    return tuple(transitions)
