"""The stories of one model, with what a long run may ask for: a checkpoint, a precision, several processes."""

import heapq
import itertools

from jaxrel.simulation import precision, runner
from jaxrel.simulation.checkpoint import Checkpoint
from jaxrel.simulation.chunks import GROUP, Chunk
from jaxrel.simulation.precision import Target
from jaxrel.simulation.runner import Sampling
from jaxrel.simulation.team import ALONE
from jaxrel.simulation.totals import Totals


def tell(
    totals: Totals, sampling: Sampling, checkpoint: Checkpoint | None, target: Target | None, first: int = 0
) -> tuple[bool, list[str]]:
    """Fills empty totals with the stories from `first` on. Returns whether Ctrl-C came, and notes for the user."""
    run, moments, team, notes = totals.run, totals.moments, sampling.team, []
    stories = min(sampling.stories, run.most_stories()) if target else sampling.stories
    # Totals are saved only at whole groups, since a longer run would add a last, short group in another order.
    whole = stories // GROUP * GROUP
    # Every process tells the first group, whose typical story the moments are taken about.
    opening = team.together(run.launch(sampling.seed, first, first + GROUP))
    if checkpoint:
        notes += checkpoint.resume(totals, opening, stories)
    if not whole:
        team = ALONE
    elif not moments.count:
        totals.add(opening)
        if checkpoint:
            checkpoint.save(totals)

    def is_enough() -> bool:
        return target is not None and precision.is_milestone(moments.count) and team.anyone(target.ends(totals))

    def take(chunks: list[Chunk]) -> bool:
        if team.size == 1:
            totals.add(chunks[0])
        else:
            for summary in filter(None, team.arrays(totals.summary(chunks[0]) if chunks else {})):
                totals.merge(summary)
        enough = is_enough()
        if checkpoint and moments.count <= whole:
            checkpoint.save(totals, at_once=enough or moments.count == whole)
        return enough

    def show(*_: int) -> None:
        if sampling.progress:
            sampling.progress(moments.count, target.forecast(totals, stories) if target else stories)

    interrupted = False
    if not is_enough():
        pauses = heapq.merge([whole] if checkpoint else (), precision.milestones() if target else ())
        ahead = (first + pause for pause in itertools.takewhile(lambda pause: pause < stories, pauses))
        rest = range(first + moments.count, first + stories)
        interrupted = runner.tell([run], sampling.seed, rest, take, show, ahead, team)
    if interrupted and checkpoint:
        checkpoint.save(totals)
    if target and not interrupted:
        notes.append(target.verdict(totals))
        if sampling.progress and moments.count < stories:
            sampling.progress(moments.count, moments.count)
    return interrupted, notes
