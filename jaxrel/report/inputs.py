"""A model as jaxrel understood it, in words: for `check`, and for the inputs of a report."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from jaxrel.errors import some
from jaxrel.model.model import Model
from jaxrel.model.schema import paths
from jaxrel.model.schema.hours import spelt_out
from jaxrel.model.schema.quantities import Number
from jaxrel.model.schema.series import Samples
from jaxrel.model.system import CONSTANTS, ONE, ZERO, CommonCause, Crew, Part, Policy, Ref, Term
from jaxrel.report.content import Table

_MOST_ROWS = 60


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


class _Words:
    """Spells a model's numbers as they were written."""

    def __init__(self, model: Model) -> None:
        self.model, self.system = model, model.system
        self._values = [*CONSTANTS, *map(float, model.values)]

    def number(self, ref: Ref) -> str:
        unit = "" if ref < len(CONSTANTS) else self.model.form.parameters[ref - len(CONSTANTS)].unit.text
        return f"{self._values[ref]:.12g} {unit}".strip()

    def arguments(self, given: Any) -> str:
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

    def formula(self, term: Any) -> str:
        if not isinstance(term, Term):
            return self.number(term)
        given = [("" if key.isdecimal() else f"{key}=") + self.formula(item) for key, item in term.arguments]
        return f"{term.name}({', '.join(given)})" if given else term.name

    def given(self, **refs: tuple[Ref, Ref]) -> list[str]:
        """Those numbers that are not their defaults."""
        return [f"{key.replace('_', ' ')} {self.number(ref)}" for key, (ref, usual) in refs.items() if ref != usual]

    def part(self, part: Part) -> list[tuple[str, str]]:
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
            for source, target, time, _ in part.transitions:
                described.append((f"{part.states[source]} to {part.states[target]}", self.term(time)))
        else:
            times = [self.term(transition.time) for transition in part.transitions]
            described = list(zip(("failure", "repair"), [*times, "never"], strict=False))
        if part.repair_delay:
            described.append(("repair delay", self.term(part.repair_delay)))
        stress = self.system.stresses[part.stress]
        laws = [*(self.term(law) for law, _ in stress.laws), *["a function"] * len(stress.functions)]
        described += [("stress", law) for law in laws]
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
        pieces += [f"by the crew {self.system.crews[crew].name}" for crew, _ in policy.needs]
        if chance := policy.opportunity:
            during, after = chance.blocks[-1].name, self.number(chance.after)
            pieces.append(f"at once when {during} goes down, if {after} of the interval is done")
        return "; ".join(pieces)

    def common_cause(self, cause: CommonCause) -> str:
        model, factors, *_ = cause.share
        names = {"beta": "beta", "alpha": "alpha factors", "mgl": "multiple Greek letters"}
        names["staggered alpha"] = "alpha factors for staggered tests"
        return f"{names[model]} {', '.join(map(self.number, factors))}"

    def crew(self, crew: Crew) -> str:
        makes_visits = any(self.system.crews[n] is crew for policy in self.system.policies for n, _ in policy.needs)
        pieces = [f"{counted(crew.size, 'job' if makes_visits else 'repair')} at a time"]
        pieces += ["by priority" if crew.by_priority else "first come, first served"]
        pieces += ["with visits after repairs"] * makes_visits
        return ", ".join(pieces) + (f"; works {spelt_out(crew.shifts)}" if crew.shifts else "")

    def names(self, parts: Iterable[int]) -> str:
        return some([self.system.parts[part].name for part in parts])


def _written(words: _Words, node: Any) -> str:
    """A piece of the document on one line."""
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
    system, document = words.system, words.model.form.document
    used = set(system.parts_under(system.top, with_required=True))
    demand = _written(words, document.get("demand", "full"))
    if words.model.form.load is None and demand not in ("any", "full"):
        demand += f" ({100 * system.demand:.6g} % of the rating)"
    meanings = {"any": "any output above zero", "full": "the full rating"}
    rows = [
        ["mission", "none, so no mean or final measures" if system.mission is None else words.number(system.mission)],
        ["start", "the long-run distribution" if system.starts_steady else "every part in its first state"],
        ["size", f"{counted(len(system.parts), 'part')}, {counted(len(words.model.values), 'parameter')}"],
        ["rating", str(system.blocks[system.top].rating) if system.rating_unit else "none"],
        ["demand", meanings.get(demand, demand)],
    ]
    rows += [[name, _written(words, item)] for name, item in document.get("environment", {}).items()]
    rows += [["costs", _written(words, document["costs"])]] if document.get("costs") else []
    if unused := [place for place in range(len(system.parts)) if place not in used]:
        rows.append(["not used by the system", words.names(unused)])
    return Table("Study", ["item", "understood as"], rows)


def _parts(words: _Words) -> Table:
    # Copies differ only in their names, and are listed once.
    copies: dict[tuple[str, Part], int] = {}
    for part in words.system.parts:
        key = re.sub(r"/\d+(?=/|$)", "/*", part.name), part._replace(name="")
        copies[key] = copies.get(key, 0) + 1
    labels = {(name, part): f"{name} ({count:,})" if count > 1 else name for (name, part), count in copies.items()}
    rows = [[label, what, text] for (_, part), label in labels.items() for what, text in words.part(part)]
    return Table("Parts", ["part", "key", "understood as"], rows, only="data")


def _alike(parts: Table) -> Table:
    """For readers: parts that are described alike share their rows."""
    described: dict[Any, list[Any]] = {}
    for name, *rest in parts.rows:
        described.setdefault(name, []).append(tuple(rest))
    kinds: dict[Any, list[str]] = {}
    for name, lines in described.items():
        kinds.setdefault(tuple(lines), []).append(name)
    rows = []
    for lines, (first, *others) in kinds.items():
        alike = [("likewise", some(others))] if others else []
        rows += [["" if place else first, *line] for place, line in enumerate([*lines, *alike])]
    return Table(parts.title, parts.columns, rows, most=4 * _MOST_ROWS, only="readers")


def _ratings(words: _Words) -> Table:
    leaves = paths.walk({key: item for key, item in words.model.form.document.items() if key != "scenarios"})
    document, described = words.model.form.document, dict[str, list[str]]()
    for path, leaf in leaves:
        owner, _, key = path.removesuffix(".samples").rpartition(".")
        if key == "capacity" and isinstance(leaf, Number):
            described.setdefault(owner, []).insert(0, _written(words, leaf))
        elif key == "output" and isinstance(leaf, Samples) and not owner.endswith("environment"):
            series = {k: v for k, v in paths.value_at(document, f"{owner}.output").items() if k != "values"}
            described.setdefault(owner, []).append(f"its output is {_written(words, series)}")
        elif key == "holding_cost" and isinstance(leaf, Number) and owner.split(".")[-2] in ("components", "types"):
            described.setdefault(owner, []).append(f"holding cost {_written(words, leaf)} a year for each unit")
    rows = [[owner, "; ".join(pieces)] for owner, pieces in described.items()]
    return Table("Ratings", ["of", "capacity"], rows, most=_MOST_ROWS)


def _groups(words: _Words) -> Table:
    system = words.system
    causes = {cause.name: cause for cause in system.common_causes}.values()
    rules: list[tuple[str, Any, str]] = [("common cause", cause, words.common_cause(cause)) for cause in causes]
    rules += [("crew", crew, words.crew(crew)) for crew in system.crews]
    for pool in system.pools:
        pieces = [f"stock {pool.stock}", f"lead time {words.term(pool.lead_time)}"]
        rules.append(("spares", pool, "; ".join(pieces + words.given(holding_cost=(pool.holding_cost, ZERO)))))
    rules += [("maintenance", policy, words.policy(policy)) for policy in system.policies]
    rows = []
    for kind, group, rule in rules:
        whom = "all parts" if len(group.parts) == len(system.parts) > 1 else words.names(group.parts)
        rows.append([group.name, kind, f"{rule}. For {whom or 'visits alone'}"])
    for block in system.blocks:
        if block.kind == "standby":
            order = some([system.blocks[member].name or system.blocks[member].kind for member in block.members])
            idle = "do not age" if block.dormant == ZERO else f"age at {words.number(block.dormant)} of the speed"
            rows.append([block.name, "standby", f"{block.k} running, and the rest {idle}. In the order {order}"])
        if block.kind == "flow":
            links = f"{counted(len(block.links), 'link')}, {'one way' if block.directed else 'both ways'}"
            greatest = f", with a rating of {block.rating}" if block.rating.unit else ""
            rows.append([block.name, "flow", f"the greatest flow through {links}{greatest}"])
    for name, keys in words.model.form.document.get("storage", {}).items():
        rows.append([name, "store", f"{_written(words, keys)}. It starts a mission full"])
    return Table("Groups", ["group", "kind", "understood as"], rows, most=_MOST_ROWS)


def _uncertain(words: _Words) -> Table:
    entries = words.model.form.document.get("uncertainty", {}).items()
    rows = [[path, "; ".join(f"{key} ({_written(words, each[key])})" for key in each)] for path, each in entries]
    return Table("Uncertain numbers", ["number", "distribution"], rows, most=_MOST_ROWS)


def flow(node: Any) -> str:
    """Plain data on one line, much as YAML has it."""
    if isinstance(node, Mapping):
        return "{" + ", ".join(f"{key}: {flow(item)}" for key, item in node.items() if key != "samples") + "}"
    return f"[{', '.join(map(flow, node))}]" if isinstance(node, list | tuple) else str(node)


def scenarios(model: Model, names: Iterable[str]) -> Table:
    def change(path: str, value: Any) -> str:
        text = f"{path} is removed" if value is None else f"{path} = {flow(value)}"
        return text if len(text) <= 200 else f"{text[:197]}..."

    written = model.form.document.get("scenarios", {})
    rows = [[name, "; ".join(change(*each) for each in written[name].items())] for name in names]
    return Table("What each scenario changes", ["scenario", "changes"], rows, most=_MOST_ROWS)


def tables(model: Model) -> list[Table]:
    words = _Words(model)
    parts = _parts(words)
    all_tables = parts, _summary(words), _alike(parts), _ratings(words), _groups(words), _uncertain(words)
    return [table for table in all_tables if table.rows]
