"""A model's measures by simulation."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxrel import runtime
from jaxrel.errors import Unavailable
from jaxrel.model import measures
from jaxrel.model.model import Model
from jaxrel.model.results import Result
from jaxrel.model.units import HOURS_A_YEAR
from jaxrel.simulation import formulas, runner
from jaxrel.simulation.chunks import Chunk
from jaxrel.simulation.formulas import Formula
from jaxrel.simulation.layout import Options
from jaxrel.simulation.runner import Progress, Run
from jaxrel.simulation.totals import Totals

_FEW_FAILURES = 100
# Stories for `mttf` are followed for up to this many years.
_LONGEST_LIFE = 100_000


def simulated_result(
    model: Model,
    names: Sequence[str],
    asked: Sequence[str],
    stories: int,
    seed: int,
    points: int,
    progress: Progress | None,
) -> Result:
    """Those of `names` that stories give. With none `asked` for by name, also downtime by cause and cost by part."""
    result = Result(model, omitted={name: why for name in names if (why := formulas.obstacle(model, name))})
    if "mttf" in names and "mttf" not in asked:
        result.omitted["mttf"] = "it is simulated only when asked for by name, since each story must run until it fails"
    within = [name for name in names if name not in result.omitted and name != "mttf"]
    breakdown = not asked or "mean.cost_rate" in asked
    plans = [(within, Options(points, breakdown), None)] if within else []
    if "mttf" in names and "mttf" not in result.omitted:
        plans.append((["mttf"], Options(until_failure=True), _LONGEST_LIFE * HOURS_A_YEAR))  # type: ignore[arg-type]
    for own, options, hours in plans:
        try:
            _simulate(result, own, Run(model, options, hours), stories, seed, progress)
        except Unavailable as refusal:
            result.omitted |= dict.fromkeys(own, refusal.message)
        if result.interrupted:
            break
    if result.measures and jax.default_backend() == "cpu" and jax.device_count() == 1 < runtime.cores():
        result.notes.append("the stories ran on one core, as JAX has one CPU device. Load a model before using JAX")
    return result


def _simulate(
    result: Result, names: Sequence[str], run: Run, stories: int, seed: int, progress: Progress | None
) -> None:
    model, system = result.model, result.model.system
    wanted = {name: formulas.formula(model, name) for name in names}
    kinds = {}
    if "mean.cost_rate" in wanted:
        kinds = {kind: wanted["mean.cost_rate"]._replace(column=kind) for kind in measures.COST_KINDS}
    totals = Totals(
        run, [*wanted.values(), *kinds.values(), *([] if run.options.until_failure else [Formula("failures")])]
    )

    def take(chunks: list[Chunk]) -> None:
        if run.options.until_failure and np.isinf(chunks[0].columns["first failure"]).any():
            raise Unavailable(f"some stories had not failed after {_LONGEST_LIFE:,} years")
        totals.add(chunks[0])

    result.interrupted = runner.tell([run], seed, range(stories), take, progress)
    result.stories, result.seed = totals.moments.count, seed
    for name, formula in wanted.items():
        if formula.per is not None and not totals.means[formula.per]:
            result.omitted[name] = "no story saw a failure"
        else:
            result.measures[name] = totals.estimate(formula, measures.unit(name, system))
    if run.options.points:
        shown = {measures.split(name)[1] for name in names}
        result.curves = {what: curve for what, curve in totals.over_time().items() if what in shown}
    if run.options.breakdown:
        year = measures.hours_a_year(system, model.inputs().load)
        result.causes = totals.breakdown("by cause", run.layout.causes, year, "h/yr")
        if kinds:
            by_part = totals.breakdown("by part", (part.name for part in system.parts), year / run.hours, "/yr")
            costs = {("kind", kind): totals.estimate(own, "/yr") for kind, own in kinds.items() if totals.means[kind]}
            result.costs["mean"] = costs | {("part", name): cost for name, cost in by_part.items()}
    failures = round(totals.means.get("failures", np.inf) * totals.moments.count, 0)
    if 0 < failures < _FEW_FAILURES and any(estimate.stderr for estimate in result.measures.values()):
        result.notes.append(
            f"the stories saw only {failures:.0f} failures, so the standard errors are themselves uncertain"
        )
