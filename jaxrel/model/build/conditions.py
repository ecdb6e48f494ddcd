"""Turns the conditions of a document into records, with their names looked up."""

from collections.abc import Iterator

from jaxrel.errors import ModelError, some, suggest
from jaxrel.model.build.assembly import Assembler, Copy
from jaxrel.model.conditions import Condition, InMonths, InState, Outage, Within, all_of, any_of, opposite
from jaxrel.model.schema.grammar import Parsed, join, listed
from jaxrel.model.schema.months import months_in
from jaxrel.model.schema.quantities import Number


def read_condition(made: Assembler, scope: Copy, given: dict[str, Parsed], path: str) -> Condition:
    """Returns the condition that is written at `path`, in that copy of an assembly."""
    if (scope.name, path) not in made.conditions:
        made.conditions[scope.name, path] = all_of(
            each for key in sorted(given) for each in _of_key(made, scope, key, given[key], join(path, key))
        )
    return made.conditions[scope.name, path]


def _of_key(made: Assembler, scope: Copy, key: str, given: Parsed, path: str) -> Iterator[Condition]:
    """Yields the conditions that one key stands for. All of them must hold."""
    match key:
        case "down" | "up":
            outages = [outage for item in listed(given, path) for outage in _outages(made, scope, *item)]
            yield from outages if key == "down" else map(opposite, outages)
        case "state":
            for name in sorted(given):
                yield from _in_states(made, scope, name, given[name], join(path, name))
        case "at_most" | "at_least":
            for name in sorted(given):
                yield _within(made, scope, name, given[name], key == "at_most")
        case "months":
            yield InMonths(tuple(sorted({month for text, _ in listed(given, path) for month in months_in(text)})))
        case "all" | "any":
            conditions = [read_condition(made, scope, *item) for item in listed(given, path)]
            yield all_of(conditions) if key == "all" else any_of(conditions)
        case "not":
            yield opposite(read_condition(made, scope, given, path))


def _holder(scope: Copy, reference: str) -> Copy:
    """Returns the nearest assembly that has the name, from `scope` outwards; or else `scope`."""
    name = reference.partition("/")[0]
    holder = scope
    while name not in holder.children and name not in holder.blocks:
        if holder.parent is None or name == "system":
            return scope
        holder = holder.parent
    return holder


def _outages(made: Assembler, scope: Copy, given: str | dict[str, Parsed], path: str) -> Iterator[Condition]:
    """Yields the outage of each block, component or mode that `given` stands for."""
    if not isinstance(given, str):
        block = made.one_block(scope, given, path)
        members = [made.blocks[each].name or made.blocks[each].kind for each in made.blocks[block].members]
        yield Outage((made.outage(block),), f"the {made.blocks[block].kind} block of {some(members)}")
    elif given == "system" and given not in scope.children and given not in scope.blocks:
        yield Outage((made.outage(scope.block),), scope.name or "the system")
    else:
        for item in made.find(_holder(scope, given), given, path):
            if isinstance(item, int):
                yield Outage((made.outage(item),), made.blocks[item].name)
            elif item.component.mode:
                yield Outage((InState(item.parts[0], (1,)),), item.name)
            else:
                yield Outage((made.outage(item.block),), item.name)


def _in_states(made: Assembler, scope: Copy, name: str, given: str | list[str], path: str) -> Iterator[Condition]:
    for item in made.find(_holder(scope, name), name, path):
        if isinstance(item, int) or item.children:
            raise ModelError(f"'{name}' has no states of its own. Use 'down' or 'up' for it", path)
        states = made.parts[item.parts[0]].states
        for state, at in listed(given, path):
            if state not in states:
                raise ModelError(f"'{name}' has no state '{state}'. {suggest(state, states)}", at)
        yield InState(item.parts[0], tuple(sorted({states.index(state) for state, _ in listed(given, path)})))


def _within(made: Assembler, scope: Copy, name: str, limit: Number, is_upper: bool) -> Condition:
    quantity = made.quantity(scope, name, limit, limit.path)
    return Within(name, quantity.value, quantity.series, made.refs(limit), is_upper)
