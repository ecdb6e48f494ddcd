"""The stories of one model, with what a long run may ask for: a checkpoint, a precision, several processes."""

import heapq
import itertools

from jaxrel.errors import Code, coded
from jaxrel.simulation.blocks import GROUP
from jaxrel.simulation.driver import precision, runner
from jaxrel.simulation.driver.checkpoint import Checkpoint
from jaxrel.simulation.driver.chunks import Chunk
from jaxrel.simulation.driver.cluster import ONE_PROCESS
from jaxrel.simulation.driver.precision import Target
from jaxrel.simulation.driver.runner import Sampling
from jaxrel.simulation.driver.totals import Summary, Totals


def simulate(
    totals: Totals, sampling: Sampling, checkpoint: Checkpoint | None, target: Target | None, first: int = 0
) -> tuple[bool, list[str]]:
    """Fills empty totals with the stories from `first` on. Returns whether Ctrl-C came, and notes for the user."""
    run, moments, group, notes = totals.run, totals.moments, sampling.group, []
    stories = min(sampling.stories, run.most_stories()) if target else sampling.stories
    # Totals are saved only at whole groups, since a longer run would add a last, short group in another order.
    whole = stories // GROUP * GROUP
    # Every process simulates the first group, whose typical story the moments are taken about.
    opening = group.together(run.launch(sampling.seed, first, first + GROUP))
    if checkpoint:
        notes += checkpoint.resume(totals, opening, stories)
    if not whole:
        group = ONE_PROCESS
    elif not moments.count:
        totals.add(opening)
        if checkpoint:
            checkpoint.save(totals)

    def is_enough() -> bool:
        return target is not None and precision.is_milestone(moments.count) and group.anyone(target.ends(totals))

    def take(chunks: list[Chunk]) -> bool:
        if group.size == 1:
            totals.add(chunks[0])
        else:
            for summary in filter(None, group.arrays(totals.summary(chunks[0]).arrays() if chunks else {})):
                totals.merge(Summary.of(summary))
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
        interrupted = runner.simulate([run], sampling._replace(progress=show, group=group), rest, take, ahead)
    if interrupted and checkpoint:
        checkpoint.save(totals)
    if target and not interrupted:
        notes.append(coded(Code.PRECISION, target.verdict(totals)))
        if sampling.progress and moments.count < stories:
            sampling.progress(moments.count, moments.count)
    return interrupted, notes
