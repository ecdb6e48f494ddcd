"""Gives the parts their final numbers, in all records that name parts."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

from jaxrel.model.conditions import OfPart, replacing
from jaxrel.model.system import Block, CommonCause, Crew, Part, Policy, Pool

Group = TypeVar("Group", CommonCause, Crew, Policy, Pool)


class Renumbering:
    """Renumbers the parts in records, so that parts which are used together have neighbouring numbers."""

    def __init__(self, blocks: Sequence[Block], count: int, causes: Sequence[CommonCause]) -> None:
        order = dict.fromkeys([*(block.part for block in blocks if block.kind == "part"), *range(count)])
        self.new = {old: new for new, old in enumerate(order)}
        for cause in causes:
            self.new.update(zip(cause.parts, sorted(self.new[part] for part in cause.parts), strict=True))
        self._condition = replacing(
            lambda leaf: replace(leaf, part=self.new[leaf.part]) if isinstance(leaf, OfPart) else leaf
        )

    def blocks(self, blocks: Sequence[Block]) -> tuple[Block, ...]:
        return tuple(block._replace(part=self.new.get(block.part, -1)) for block in blocks)

    def part(self, part: Part) -> Part:
        if not (part.is_markov or part.cascades or part.stress_case):
            return part
        return part._replace(
            transitions=tuple(each._replace(during=self._condition(each.during)) for each in part.transitions),
            cascades=tuple(each._replace(when=self._condition(each.when)) for each in part.cascades),
            stress_case=part.stress_case and self._condition(part.stress_case),  # type: ignore[arg-type]
        )

    def group(self, group: Group) -> Group:
        return group._replace(parts=tuple(self.new[part] for part in group.parts))

    def crew(self, crew: Crew) -> Crew:
        ranking = tuple(self.new[part] for part in crew.ranking)
        return self.group(crew)._replace(ranking=ranking, only_while=self._condition(crew.only_while))

    def policy(self, policy: Policy) -> Policy:
        opportunity = policy.opportunity and policy.opportunity._replace(blocks=self.blocks(policy.opportunity.blocks))
        return self.group(policy)._replace(opportunity=opportunity, only_while=self._condition(policy.only_while))
