"""The stories of one model, with what a long run may ask for: a checkpoint, a precision, several processes."""

import heapq
import itertools

from jaxrel import tally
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
    if target:
        run.keep_to_two_widths()
    # Every process simulates the first group, whose typical story the moments are taken about.
    count, least = tally.step(run.work), min(stories, next(precision.milestones())) if target else stories
    opening = group.together(run.launch(sampling.seed, first, first + GROUP), lambda share: count(share * GROUP, least))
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

    def expected() -> int:
        return (target.forecast(totals, stories) if target and moments.count else stories) - held

    held, interrupted = moments.count, False
    pauses = heapq.merge([whole] if checkpoint else (), precision.milestones() if target else ())
    ahead = (first + pause for pause in itertools.takewhile(lambda pause: pause < stories, pauses))
    try:
        if not is_enough():
            count(held, held + expected())
            rest = range(first + held, first + stories)
            interrupted = runner.simulate([run], sampling._replace(group=group), rest, take, ahead, expected)
    except KeyboardInterrupt:
        # A second Ctrl-C may have left a chunk half added.
        if not held or moments.count != held or group.size > 1:
            raise
        interrupted = True
    if interrupted and checkpoint:
        checkpoint.save(totals)
    if target and not interrupted:
        notes.append(coded(Code.PRECISION, target.verdict(totals)))
    return interrupted, notes
