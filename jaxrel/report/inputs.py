"""A model as jaxrel understood it, in words: for `check`, and for the inputs of a report."""

import itertools
import posixpath
from collections.abc import Iterable, Mapping

from jaxrel.analysis import exposure
from jaxrel.errors import counted, some
from jaxrel.model.conditions import ALWAYS, Condition, Count
from jaxrel.model.model import Model
from jaxrel.model.rules import jobs
from jaxrel.model.rules.conditions import reads
from jaxrel.model.rules.wording import in_words
from jaxrel.model.schema import paths
from jaxrel.model.schema.hours import spelt_out
from jaxrel.model.schema.quantities import Number
from jaxrel.model.schema.series import Samples
from jaxrel.model.system import (
    CONSTANTS,
    ONE,
    ZERO,
    Block,
    CommonCause,
    Crew,
    Needs,
    Policy,
    Pool,
    Ref,
    System,
    Term,
    Transition,
)
from jaxrel.report import copies, digits
from jaxrel.report.content import Cell, Table
from jaxrel.report.stresses import conditions_of

_MOST_ROWS = 60


def written_members(block: Block) -> tuple[int, ...]:
    """Returns the block's members without its latches, which are not equipment."""
    return block.members[: len(block.members) - block.latches]


def outside_system(system: System) -> tuple[list[int], list[int]]:
    """Returns the parts that are in no block of the system: those that some condition reads, and the rest."""
    used = set(system.parts_under(system.top, with_required=True))
    conditions: set[Condition | Count] = {each.only_while for each in system.crews}
    conditions |= {each.only_while for each in system.policies}
    for part in system.parts:
        conditions |= {each.during for each in part.transitions} | {each.when for each in part.cascades}
        conditions |= {part.stress_case} if part.stress_case else set()
    read = frozenset[int]().union(*(reads(condition, system) for condition in conditions))
    outside = [index for index in system.equipment if index not in used]
    return [index for index in outside if index in read], [index for index in outside if index not in read]


class _Words:
    """Spells a model's numbers as they were written."""

    def __init__(self, model: Model, by_copy: bool) -> None:
        self.model = model
        self.system = model.system
        self.by_copy = by_copy
        self._exposures = exposure.Exposures(model)
        self._values = [*CONSTANTS, *map(float, model.values)]

    def number(self, ref: Ref) -> str:
        unit = "" if ref < len(CONSTANTS) else self.model.form.parameters[ref - len(CONSTANTS)].unit.text
        return f"{self._values[ref]:.12g} {unit}".strip()

    def arguments(self, given: object) -> str:
        if isinstance(given, Ref):
            return self.number(given)
        if not isinstance(given, tuple):
            return str(given)
        if given and all(isinstance(item, tuple) and len(item) == 2 and isinstance(item[0], str) for item in given):
            return ", ".join(f"{key} {self.arguments(item)}".removeprefix("value ") for key, item in given)
        return f"[{', '.join(map(self.arguments, given))}]"

    def term(self, term: Term) -> str:
        if term.name == "fixed":
            return f"fixed {self.number(term.arguments[0][1])}"
        return f"{term.name} ({self.arguments(term.arguments)})"

    def formula(self, term: Term | Ref) -> str:
        if not isinstance(term, Term):
            return self.number(term)
        given = [("" if key.isdecimal() else f"{key}=") + self.formula(item) for key, item in term.arguments]
        return f"{term.name}({', '.join(given)})" if given else term.name

    def given(self, **refs: tuple[Ref, Ref]) -> list[str]:
        """Returns a phrase for each number that is not at its default.

        Each is given as a pair of its `Ref` and the default.
        """
        return [f"{key.replace('_', ' ')} {self.number(ref)}" for key, (ref, usual) in refs.items() if ref != usual]

    def condition(self, word: str, condition: Condition) -> str:
        """Returns a clause that begins with a space and the word, or nothing if the condition always holds."""
        return "" if condition == ALWAYS else f" {word} {in_words(condition, self.system, self.number)}"

    def transition(self, transition: Transition) -> str:
        if transition.is_immediate:
            return self.condition("as soon as", transition.during).strip()
        return self.term(transition.time) + self.condition("while", transition.during)

    def needs(self, needs: Needs) -> str:
        crews = ((self.system.crews[crew].name, members) for crew, members in needs)
        return " and ".join(f"{members:,} of the crew {name}" for name, members in crews)

    def stress(self, index: int) -> list[tuple[str, str]]:
        """Returns the part's laws, its heating and the range of its exposure, as pairs of a key and its text."""
        system = self.system
        part = self.system.parts[index]
        laws = conditions_of(system, part, lambda stress: stress.laws)
        functions = conditions_of(system, part, lambda stress: stress.functions)
        heating = conditions_of(system, part, lambda stress: ((each[:2], each.during) for each in stress.heating))
        described = [("stress", self.term(law) + self.condition("while", during)) for law, during in laws.items()]
        described += [("stress", "a function" + self.condition("while", during)) for during in functions.values()]
        for (by, exponent), during in heating.items():
            by_load = f" times load^{self.number(exponent)}" * (exponent != ZERO)
            described.append(("heating", self.number(by) + by_load + self.condition("while", during)))
        if part.stress_case or heating:
            ranges = self._exposures.ranges(index).items()
            spans = {name: " to ".join(dict.fromkeys(digits.number(end, 3) for end in ends)) for name, ends in ranges}
            described.append(("can see", exposure.in_words(spans)))
        return described

    def part(self, index: int) -> list[tuple[str, str]]:
        """Returns all that is known of the part, as pairs of a key and its text."""
        part = self.system.parts[index]
        if part.is_unknown:
            return [("down", "with an unknown probability")]
        if part.is_switch:
            return [("down", "always" if part.probability == ONE else "never")]
        if part.formula:
            return [("down", f"with probability {self.formula(part.formula)}")]
        if part.probability is not None:
            return [("down", f"with probability {self.number(part.probability)}")]
        if part.is_markov:
            states = ", ".join(f"{state} {level:g}" for state, level in zip(part.states, part.levels, strict=True))
            described = [("delivers", states)]
            for each in part.transitions:
                described.append((f"{part.states[each.source]} to {part.states[each.target]}", self.transition(each)))
        else:
            times = [self.term(transition.time) for transition in part.transitions]
            described = list(zip(("failure", "repair"), [*times, "never"], strict=False))
        if part.repair_delay:
            described.append(("repair delay", self.term(part.repair_delay)))
        needs = jobs.repair_needs(self.system).get(index, ())
        if sum(members for _, members in needs) > 1:
            described.append(("repair needs", self.needs(needs)))
        described += self.stress(index)
        for when, probability in part.cascades:
            chance = f" with probability {self.number(probability)}" * (probability != ONE)
            described.append(("cascade", f"fails{chance}{self.condition('each time it becomes true that', when)}"))
        more = self.given(age=(part.age, ZERO), repair_restores=(part.repair_restores, ONE))
        more += self.given(repair_cost=(part.repair_cost, ZERO), start_failure=(part.start_failure, ZERO))
        more += ["failures are hidden"] * part.hidden
        more += [f"on an outage {part.states[a]} goes to {part.states[b]}" for a, b in part.on_outage]
        return described + [("also", "; ".join(more))] * bool(more)

    def policy(self, policy: Policy) -> str:
        pieces = [f"every {self.number(policy.every)} {'of running' if policy.by_age else 'by the calendar'}"]
        pieces += [f"first at {self.number(policy.offset)}"] * (policy.offset != policy.every)
        pieces += ["staggered"] * policy.stagger
        pieces += [f"only when {' or '.join(policy.when)}"] if policy.when else []
        pieces += [f"duration {self.term(policy.duration)}", f"restores {self.number(policy.restores)}"]
        pieces += self.given(detection=(policy.detection, ONE), cost=(policy.cost, ZERO))
        pieces += self.given(inspection_cost=(policy.inspection_cost, ZERO), setup_cost=(policy.setup_cost, ZERO))
        pieces += [f"needs {self.needs(policy.needs)}"] if policy.needs else []
        pieces += filter(None, [self.condition("begins only while", policy.only_while).strip()])
        pieces += ["waits if its part is down"] * policy.waits_if_down
        if opportunity := policy.opportunity:
            during = opportunity.blocks[-1].name
            after = self.number(opportunity.after)
            pieces.append(f"at once when {during} goes down, if {after} of the interval is done")
        return "; ".join(pieces)

    def common_cause(self, cause: CommonCause) -> str:
        model, factors, *_ = cause.share
        names = {"beta": "beta", "alpha": "alpha factors", "mgl": "multiple Greek letters"}
        names["staggered alpha"] = "alpha factors for staggered tests"
        return f"{names[model]} {', '.join(map(self.number, factors))}"

    def crew(self, number: int) -> str:
        system = self.system
        crew = self.system.crews[number]
        makes_visits = any(number in dict(policy.needs) for policy in system.policies)
        if any(dict(needs).get(number, 1) > 1 for needs in jobs.all_needs(system)):
            pieces = [counted(crew.size, "member")]
        else:
            pieces = [f"{counted(crew.size, 'job' if makes_visits else 'repair')} at a time"]
        pieces += ["by priority" if crew.by_priority else "first come, first served"]
        pieces += ["without interrupting a job"] * (crew.by_priority and not crew.interrupts)
        pieces += ["with visits after repairs"] * makes_visits
        clauses = [", ".join(pieces), f"works {spelt_out(crew.shifts)}" if crew.shifts else ""]
        clauses.append(self.condition("works only while", crew.only_while).strip())
        clauses.append(f"costs {self.number(crew.cost)} for each member that is there" * (crew.cost != ZERO))
        if charter := crew.charter:
            fee = f" for a fee of {self.number(charter.fee)}" * (charter.fee != ZERO)
            clauses.append(f"is called{fee} when {counted(charter.after, 'job')} wait{'s' * (charter.after == 1)}")
            clauses.append(f"mobilisation {self.term(charter.mobilisation)}; stay {self.term(charter.stay)}")
        return "; ".join(filter(None, clauses))

    def names(self, parts: Iterable[int]) -> str:
        names = [self.system.parts[part].name for part in parts if not self.system.parts[part].is_latch]
        return copies.listed(self.system, names, self.by_copy)


def _written(words: _Words, node: object) -> str:
    """Returns a piece of the document on one line."""
    if isinstance(node, Number) and node.path in words.model.series:
        return str(words.model.series[node.path].tolist())
    if isinstance(node, Number):
        value = words.model.values[words.model.form.indices[node.path]] if node.is_parameter else node.value
        return f"{float(value):.12g} {node.unit.text}".strip()
    if not isinstance(node, dict):
        return str(node)
    samples = node.get("samples")
    keys = ", ".join(f"{key} {_written(words, item)}" for key, item in node.items() if key != "samples")
    if samples is None:
        return keys
    samples = words.model.current(samples)
    extent = f"{samples.values.min():.4g} to {samples.values.max():.4g} {samples.unit}"
    return f"{counted(len(samples.values), 'step')} of {samples.step:g} h, {extent} ({keys})"


def _summary(words: _Words) -> Table:
    system = words.system
    document = words.model.form.document
    demand = _written(words, document.get("demand", "full"))
    if words.model.form.load is None and demand not in ("any", "full", "potential"):
        demand += f" ({100 * system.demand:.6g} % of the rating)"
    meanings = {"any": "any output above zero", "full": "the full rating"}
    meanings["potential"] = "what the system would deliver at that time with nothing down"
    rows = [
        ["mission", "none, so no mean or final measures" if system.mission is None else words.number(system.mission)],
        ["start", "the long-run distribution" if system.starts_steady else "every part in its first state"],
        ["size", f"{counted(len(system.equipment), 'part')}, {counted(len(words.model.values), 'parameter')}"],
        ["rating", str(system.blocks[system.top].rating) if system.rating_unit else "none"],
        ["demand", meanings.get(demand, demand)],
    ]
    rows += [[name, _written(words, item)] for name, item in document.get("environment", {}).items()]
    rows += [["costs", _written(words, document["costs"])]] if document.get("costs") else []
    watched, unused = outside_system(system)
    rows += [["acts only through conditions", words.names(watched)]] if watched else []
    rows += [["not used by the system", words.names(unused)]] if unused else []
    return Table("Study", ["item", "understood as"], rows)


def _parts(words: _Words) -> Table:
    described = [
        [words.system.parts[index].name, *itertools.chain(*words.part(index))] for index in words.system.equipment
    ]
    rows = []
    for name, *cells in described if words.by_copy else copies.merged_rows(words.system, described):
        rows += [[name, what, text] for what, text in zip(cells[::2], cells[1::2], strict=True)]
    return Table("Parts", ["part", "key", "understood as"], rows, only="data")


def _parts_for_readers(parts: Table) -> Table:
    """Returns the table of parts as readers see it: parts that are described alike share their rows."""
    described: dict[Cell, list[tuple[Cell, ...]]] = {}
    for name, *rest in parts.rows:
        described.setdefault(name, []).append(tuple(rest))
    kinds: dict[tuple[tuple[Cell, ...], ...], list[str]] = {}
    for name, lines in described.items():
        kinds.setdefault(tuple(lines), []).append(str(name))
    rows = []
    for shared, (first, *others) in kinds.items():
        alike = [("likewise", some(others))] if others else []
        rows += [["" if place else first, *line] for place, line in enumerate([*shared, *alike])]
    return Table(parts.title, parts.columns, rows, most=4 * _MOST_ROWS, only="readers")


def _ratings(words: _Words) -> Table:
    leaves = paths.walk({key: item for key, item in words.model.form.document.items() if key != "scenarios"})
    document = words.model.form.document
    described: dict[str, list[str]] = {}
    for path, leaf in leaves:
        owner, _, key = path.removesuffix(".samples").rpartition(".")
        if key == "capacity" and isinstance(leaf, Number):
            described.setdefault(owner, []).insert(0, _written(words, leaf))
        elif key == "output" and isinstance(leaf, Samples) and not owner.endswith("environment"):
            series = {k: v for k, v in paths.value_at(document, f"{owner}.output").items() if k != "values"}
            described.setdefault(owner, []).append(f"its output is {_written(words, series)}")
        elif key == "of" and owner.endswith(".output"):
            points = [[_written(words, each) for each in point] for point in paths.value_at(document, f"{owner}.curve")]
            curve = ", ".join(f"{output} at {value}" for value, output in points)
            follows = f"its output follows the {leaf}: {curve}, linear between these and 0 outside them"
            described.setdefault(owner.removesuffix(".output"), []).append(follows)
        elif key == "holding_cost" and isinstance(leaf, Number) and owner.split(".")[-2] in ("components", "types"):
            described.setdefault(owner, []).append(f"holding cost {_written(words, leaf)} a year for each unit")
    rows = [[owner, "; ".join(pieces)] for owner, pieces in described.items()]
    return Table("Ratings", ["of", "capacity"], rows, most=_MOST_ROWS)


def _groups(words: _Words) -> Table:
    system = words.system
    causes = {cause.name: cause for cause in system.common_causes}.values()
    rules: list[tuple[str, CommonCause | Crew | Pool | Policy, str]] = [
        ("common cause", cause, words.common_cause(cause)) for cause in causes
    ]
    rules += [("crew", crew, words.crew(number)) for number, crew in enumerate(system.crews)]
    for pool in system.pools:
        pieces = [f"stock {pool.stock}", f"lead time {words.term(pool.lead_time)}"]
        rules.append(("spares", pool, "; ".join(pieces + words.given(holding_cost=(pool.holding_cost, ZERO)))))
    rules += [("maintenance", policy, words.policy(policy)) for policy in system.policies]
    rows = []
    has_joint_repairs = any(len(needs) > 1 for needs in jobs.repair_needs(system).values())
    for kind, group, rule in rules:
        whom = "all parts" if len(group.parts) == len(system.equipment) > 1 else words.names(group.parts)
        if kind == "crew" and whom and has_joint_repairs:
            whom += ", by 'serves' or 'needs'"
        rows.append([group.name, kind, f"{rule}. For {whom or 'visits alone'}"])
    for block in (block for block in system.blocks if block.kind == "standby" or block.shares_load or block.latches):
        members = [system.blocks[member].name or system.blocks[member].kind for member in written_members(block)]
        name = block.name or posixpath.commonpath(members)
        order = some(members)
        if block.shares_load:
            rows.append([name, "shared load", f"those that work carry the whole load, among {order}"])
        if block.latches:
            rows.append([name, "priority and", f"down only if its members went down in the order {order}"])
        if block.kind == "standby":
            idle = "do not age" if block.dormant == ZERO else f"age at {words.number(block.dormant)} of the speed"
            rows.append([name, "standby", f"{block.k} running, and the rest {idle}. In the order {order}"])
    for block in system.blocks:
        if block.kind == "flow":
            links = f"{counted(len(block.links), 'link')}, {'one way' if block.directed else 'both ways'}"
            greatest = f", with a rating of {block.rating}" if block.rating.unit else ""
            rows.append([block.name, "flow", f"the greatest flow through {links}{greatest}"])
    for name, keys in words.model.form.document.get("storage", {}).items():
        rows.append([name, "store", f"{_written(words, keys)}. It starts a mission full"])
    rows = rows if words.by_copy else copies.merged_rows(system, rows)
    return Table("Groups", ["group", "kind", "understood as"], rows, most=_MOST_ROWS)


def _uncertain(words: _Words) -> Table:
    entries = words.model.form.document.get("uncertainty", {}).items()
    rows = [[path, "; ".join(f"{key} ({_written(words, each[key])})" for key in each)] for path, each in entries]
    return Table("Uncertain numbers", ["number", "distribution"], rows, most=_MOST_ROWS)


def flow(node: object) -> str:
    """Returns plain data on one line, much as YAML has it."""
    if isinstance(node, Mapping):
        return "{" + ", ".join(f"{key}: {flow(item)}" for key, item in node.items() if key != "samples") + "}"
    return f"[{', '.join(map(flow, node))}]" if isinstance(node, list | tuple) else str(node)


def scenarios(model: Model, names: Iterable[str]) -> Table:
    def change(path: str, value: object) -> str:
        text = f"{path} is removed" if value is None else f"{path} = {flow(value)}"
        return text if len(text) <= 200 else f"{text[:197]}..."

    written = model.form.document.get("scenarios", {})
    rows = [[name, "; ".join(change(*each) for each in written[name].items())] for name in names]
    return Table("What each scenario changes", ["scenario", "changes"], rows, most=_MOST_ROWS)


def tables(model: Model, by_copy: bool = False) -> list[Table]:
    """Returns the tables that describe the model. Those with no rows are left out."""
    words = _Words(model, by_copy)
    parts = _parts(words)
    all_tables = parts, _summary(words), _parts_for_readers(parts), _ratings(words), _groups(words), _uncertain(words)
    return [table for table in all_tables if table.rows]
