"""The public functions that give one model's measures."""

import contextlib
import os
from collections import defaultdict
from collections.abc import Iterable, Sequence

import jax

from jaxrel.engines import devices, select
from jaxrel.engines.select import METHODS
from jaxrel.engines.simulated import SimulatedSolution, seed_of
from jaxrel.engines.solution import Solution, why_not_exact
from jaxrel.errors import ModelError, Unavailable, suggest
from jaxrel.model import measures as known
from jaxrel.model.model import Model
from jaxrel.model.schema.grammar import is_traced
from jaxrel.model.structure import all_or_nothing
from jaxrel.results import Resources, Result
from jaxrel.runtime import Progress
from jaxrel.simulation import observables
from jaxrel.simulation.driver.checkpoint import fingerprint
from jaxrel.simulation.driver.cluster import ONE_PROCESS, ProcessGroup
from jaxrel.simulation.driver.runner import Sampling
from jaxrel.simulation.options import Options
from jaxrel.version import VERSION

STORIES = 100_000
MOST_STORIES = 10**9  # Of a run to a precision, unless it names its own limit.
POINTS = 101
MAX_POINTS = 2_000_001


def solve(
    model: Model,
    *,
    method: str = "exact",
    stories: int = STORIES,
    seed: int | jax.Array = 0,
    control_variates: bool = True,
) -> Solution | SimulatedSolution:
    """Returns the measures as JAX arrays. It works under `jit`, `vmap`, `grad` and `jacfwd`.

    Args:
        model: From `load` or `Model`.
        method: "exact", "simulate", or "auto", which is exact where it can be and simulates the rest.
        stories: The number of Monte Carlo samples, if it simulates. A derivative takes about as many again.
        seed: The seed of the random numbers: a whole number or a JAX key. It may be traced.
        control_variates: Whether to lower the standard errors by control variates, where there are enough stories.

    Returns:
        A solution, which computes a measure when it is read: `solution.steady.availability`, or by its name.
        `solution.stderr` has their standard errors in the same way, and `solution.gradient(measure, wrt)` has the
        derivatives with theirs.

    Raises:
        ModelError: On reading a measure that cannot be had. Under a transformation it may be NaN instead.

    >>> round(float(solve(load("pumps")).steady.unavailability), 6)
    0.008621
    """
    if method not in (methods := METHODS[:3]):
        raise ModelError(f"'solve' has no method '{method}'. {suggest(method, methods)}")
    seed = seed_of(seed)
    _check_counts(stories, 0 if is_traced(seed) else seed)
    require_model(model)
    if method == "exact":
        return Solution(model)
    return SimulatedSolution(model, seed, method, int(stories), bool(control_variates))


def simulate(
    model: Model,
    *,
    stories: int | None = None,
    seed: int = 0,
    measures: str | Iterable[str] | None = None,
    points: int = POINTS,
    progress: Progress | None = None,
    precision: float | str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    device: str | None = None,
    cluster: str | bool = False,
    control_variates: bool = True,
    keep: str | Iterable[str] | None = None,
) -> Result:
    """Estimates a model's measures by Monte Carlo simulation, each with its standard error.

    Args:
        model: From `load` or `Model`.
        measures: A name such as "mean.unavailability", or several. By default, all that can be had.
        stories: The number of Monte Carlo samples: by default 100,000, or fewer if each has very many events. With
            `precision`, the most (by default 1e9).
        seed: The seed of the random numbers. The same seed gives the same result on any number of devices.
        points: The even times over the mission at which curves are given; 0 for none.
        progress: Called with the work done and the total.
        precision: Such as "1%". Simulates until each of `measures`, or else mean.unavailability, has a standard error
            of that share of its value.
        checkpoint: A file that the totals are saved in as the run goes, and resumed from if it exists.
        device: "cpu", "gpu", or one of them such as "gpu:0".
        cluster: Shares the stories among processes: "slurm", "RANK/COUNT@HOST:PORT", or True if JAX has joined them.
        control_variates: Whether to lower the standard errors by control variates, where there are enough stories.
        keep: Simulated measures whose value in each story is to be in the result's `kept`.

    Returns:
        A result whose `mean.availability` and so on have `value`, `stderr` and `interval`. It also
        has `curves`, `causes`, `notes`, and in `omitted` the reason for each measure that it lacks.

    Raises:
        ModelError: If a measure that was named cannot be simulated.

    >>> result = simulate(load("pumps"), stories=20_000, measures="mean.unavailability")
    >>> round(result.mean.unavailability.value, 2)
    0.01
    """
    return run(
        model,
        method="simulate",
        measures=measures,
        stories=stories,
        seed=seed,
        points=points,
        progress=progress,
        precision=precision,
        checkpoint=checkpoint,
        device=device,
        cluster=cluster,
        control_variates=control_variates,
        keep=keep,
    )


def run(
    model: Model,
    *,
    method: str = "auto",
    measures: str | Iterable[str] | None = None,
    stories: int | None = None,
    seed: int = 0,
    points: int = POINTS,
    progress: Progress | None = None,
    precision: float | str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    device: str | None = None,
    cluster: str | bool = False,
    control_variates: bool = True,
    keep: str | Iterable[str] | None = None,
) -> Result:
    """Works out a model's measures and curves, by the engine that suits each.

    Args:
        model: From `load` or `Model`.
        method: "exact", "simulate", "auto" (exact where it can be, and else simulated) or "both" (each as a check).
        measures: A name such as "mean.unavailability", or several. By default, all that can be had.
        stories: The number of Monte Carlo samples: by default 100,000, or fewer if each has very many events. With
            `precision`, the most (by default 1e9).
        seed: The seed of the random numbers. The same seed gives the same result on any number of devices.
        points: The even times over the mission at which curves are given; 0 for none.
        progress: Called with the work done and the total.
        precision: Such as "1%". Simulates until each of `measures`, or else mean.unavailability, has a standard error
            of that share of its value.
        checkpoint: A file that the totals are saved in as the run goes, and resumed from if it exists.
        device: "cpu", "gpu", or one of them such as "gpu:0".
        cluster: Shares the stories among processes: "slurm", "RANK/COUNT@HOST:PORT", or True if JAX has joined them.
        control_variates: Whether to lower the standard errors by control variates, where there are enough stories.
        keep: Simulated measures whose value in each story is to be in the result's `kept`.

    Returns:
        A result whose `mean.availability` and so on have `value`, `stderr` and `interval`. It also
        has `curves`, `causes`, `notes`, and in `omitted` the reason for each measure that it lacks.

    Raises:
        ModelError: If a measure that was named cannot be had.

    >>> estimate = run(load("pumps"), measures="steady.unavailability").steady.unavailability
    >>> round(estimate.value, 6), estimate.method
    (0.008621, 'exact')
    """
    share = None if precision is None else _share(precision)
    # A checkpoint or a cluster is for a long run, which the user is ready to wait for.
    may_take_fewer = stories is None and not (share or checkpoint or cluster)
    stories = stories if stories is not None else MOST_STORIES if share else STORIES
    check_request(model, method, stories, seed)
    if not isinstance(points, int) or points == 1 or not 0 <= points <= MAX_POINTS:
        raise ModelError(f"'points' must be 0 for no curves, or from 2 to the limit of {MAX_POINTS:,}")
    if checkpoint is not None and not (isinstance(checkpoint, str | os.PathLike) and _is_name(str(checkpoint))):
        raise ModelError(f"{checkpoint!r} is not the name of a file", "checkpoint")
    asked, kept = known.checked(measures or ()), known.checked(keep or ())
    if kept and (checkpoint is not None or cluster):
        raise ModelError("a checkpoint or a cluster holds only the stories' totals, so it cannot keep them", "keep")
    names = tuple(dict.fromkeys([*(asked or known.defaults(model.system)), *kept]))
    if method == "auto":
        _refuse_large_tree(model)
    for name in kept:
        if not known.meaningless(name, model.system) and observables.by_name(model.system, [name], 1.0, 1.0)[name].per:
            raise ModelError(f"'{name}' is a ratio of two means, so a story has no value of its own", "keep")
    request = [method, asked, int(stories), int(seed), points, share, checkpoint is None, bool(control_variates)]
    group = _joined(cluster, device, model, request)
    chosen = group.together(devices.chosen, device) if group else devices.chosen(device)
    options = Options(points, breakdown=not asked or any(name.endswith(".cost_rate") for name in asked))
    sampling = Sampling(int(stories), seed, checkpoint=checkpoint, precision=share, group=group or ONE_PROCESS)
    sampling = sampling._replace(may_take_fewer=may_take_fewer, control_variates=bool(control_variates), keep=kept)
    result = devices.carry_out(
        lambda: select.evaluate([model], names, method, options, sampling, bool(asked)).results[0], chosen, progress
    )
    result.notes += _notes_on_curves(result, names)
    among = f", in one of {group.size} processes" if group and group.size > 1 else ""
    result.device += among
    result.resources = Resources(device, group.size if group else 1, checkpoint is not None)
    given = {"precision": share, "checkpoint": checkpoint, "cluster": group}
    if not result.stories and (idle := [name for name, value in given.items() if value]):
        result.notes.append(f"nothing was simulated, so there was no use for the {' or the '.join(idle)}")
    missing = [name for name in asked if name not in result.measures and not result.interrupted]
    if missing or not result.measures:
        name = (missing or [n for n in names if n.startswith("mean.")] or names)[0]
        raise Unavailable(f"there is no '{name}': {result.omitted[name]}", file=model.form.origin.file)
    if (lacking := [name for name in kept if name not in result.kept]) and not result.interrupted:
        reason = result.omitted.get(lacking[0], "it was solved exactly. Use jaxrel.simulate")
        raise Unavailable(f"there are no stories of '{lacking[0]}' to keep: {reason}", file=model.form.origin.file)
    result.measures = {name: result.measures[name] for name in names if name in result.measures}
    return result


def _notes_on_curves(result: Result, names: Sequence[str]) -> list[str]:
    asked, curves = {known.split(name)[1] for name in names}, defaultdict(list)
    for what, reason in result.omitted_curves.items():
        if what in asked:
            curves[reason, what in result.curves].append(what)
    return [
        f"there is no exact curve of {', '.join(whats)}{', so it is simulated' * is_simulated}: {reason}"
        for (reason, is_simulated), whats in curves.items()
    ]


def _refuse_large_tree(model: Model) -> None:
    """Refuses a fault tree that is too large to solve. Stories would take minutes to give no more than a bound."""
    is_tree = model.system.is_static and all_or_nothing(model.system)[model.system.top]
    if is_tree and (reason := why_not_exact(model, "steady.unavailability")):
        hint = "With --method simulate, stories estimate the result, or bound it if it is rare"
        raise Unavailable(f"the fault tree is too large: {reason}. {hint}", file=model.form.origin.file)


def _share(precision: float | str) -> float:
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        is_percent = isinstance(precision, str) and precision.rstrip().endswith("%")
        if 0 < (share := float(str(precision).rstrip()[:-1]) / 100 if is_percent else float(precision)) < 1:
            return share
    raise ModelError(f"{precision!r} is not a share between 0 and 100 %. Write it as '1%' or 0.01", "precision")


def _is_name(file: str) -> bool:
    return bool(file) and "\0" not in file


def _joined(cluster: str | bool, device: str | None, model: Model, request: list[object]) -> ProcessGroup | None:
    """Returns the group of processes once all are known to ask the same, or None if there is no cluster."""
    if cluster is False or cluster is None:
        return None
    joined = devices.join(cluster, device)
    joined.require_same(repr([VERSION, joined.together(fingerprint, model), *request]))
    return joined


def by_default(stories: int | None, seed: int) -> Sampling:
    """Returns the sampling of an analysis that may take fewer stories if none were asked for."""
    return Sampling(STORIES if stories is None else stories, seed, may_take_fewer=stories is None)


def require_model(model: object) -> Model:
    if not isinstance(model, Model):
        raise ModelError(f"expected a Model, not {type(model).__name__}. Open a file with jaxrel.load")
    return model


def check_request(model: Model, method: str, stories: int, seed: int) -> None:
    """Checks the arguments that every analysis takes."""
    if is_traced(require_model(model)) or model.values.ndim > 1:
        raise ModelError("only jaxrel.solve works under JAX's transformations. It simulates with method='simulate'")
    model.check_numbers()
    if method not in METHODS:
        raise ModelError(f"there is no method '{method}'. {suggest(method, METHODS)}")
    _check_counts(stories, seed)


def _check_counts(stories: int, seed: int | jax.Array) -> None:
    for name, value, least in (("stories", stories, 2), ("seed", seed, 0)):
        if isinstance(value, bool) or not hasattr(value, "__index__") or not least <= int(value) < 2**63:
            raise ModelError(f"'{name}' must be a whole number from {least} to the limit of 2^63 - 1, not {value!r}")
