"""The choice of engine."""

import contextlib
import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax

from jaxrel.engines import devices
from jaxrel.engines.solution import Solution, exact_obstacle, exact_result
from jaxrel.errors import ModelError, Unavailable, suggest
from jaxrel.exact.plan import plan
from jaxrel.exact.state_space import dependence
from jaxrel.model import measures as known
from jaxrel.model.model import Model
from jaxrel.model.schema.grammar import is_traced
from jaxrel.model.structure import all_or_nothing
from jaxrel.results import Resources, Result
from jaxrel.version import VERSION

METHODS = ("auto", "exact", "simulate", "both")
STORIES = 100_000
MOST_STORIES = 10**9  # Of a run to a precision, unless it names its own limit.
POINTS = 101
MAX_POINTS = 2_000_001

Progress = Callable[[int, int], None]


def solve(model: Model) -> Solution:
    """The exact measures, as in `solve(model).steady.availability`. Works under `jit`, `vmap` and `grad`."""
    return Solution(require_model(model))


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
) -> Result:
    """The mission's measures from simulated stories, each with its standard error. The arguments are those of `run`."""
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
) -> Result:
    """The `measures` (by default all that can be had) and their curves at `points` even times over the mission.

    'auto' is exact where the model allows and simulates the rest. 'both' also simulates what is exact, as a check.

    `stories` is 100,000 by default. With a `precision`, such as '1%' or 0.01, it is a limit (by default 1e9): stories
    are told until each of `measures`, or else mean.unavailability, has a standard error of that share of its value.
    A `checkpoint` file is saved as the run goes, and resumed if it exists. `device` is 'cpu', 'gpu' or such as 'gpu:0'.
    `cluster` shares the stories among processes: 'slurm', 'RANK/COUNT@HOST:PORT', or True if JAX has joined them.
    """
    share = None if precision is None else _share(precision)
    stories = stories if stories is not None else MOST_STORIES if share else STORIES
    check_request(model, method, stories, seed)
    if not isinstance(points, int) or points == 1 or not 0 <= points <= MAX_POINTS:
        raise ModelError(f"'points' must be 0 for no curves, or from 2 to the limit of {MAX_POINTS:,}")
    if checkpoint is not None and not (isinstance(checkpoint, str | os.PathLike) and _is_name(str(checkpoint))):
        raise ModelError(f"{checkpoint!r} is not the name of a file", "checkpoint")
    asked = known.checked(measures or ())
    names = asked or known.defaults(model.system)
    if method == "auto":
        _refuse_large_tree(model)
    team = _joined(cluster, device, model, [method, asked, int(stories), int(seed), points, share, checkpoint is None])
    chosen = team.together(devices.chosen, device) if team else devices.chosen(device)
    # A default device is part of what JAX compiles for, so it is left alone unless one is named.
    with contextlib.nullcontext() if device is None else jax.default_device(chosen[0]):
        result = Result(model) if method == "simulate" else exact_result(model, names, points)
        wanted = left_to_simulate(result, names, method)
        if method == "auto":
            wanted += _for_curves(result, names, wanted)
        if wanted:
            from jaxrel.simulation.estimates import Options, Sampling, simulated

            options = Options(points, breakdown=not asked or "mean.cost_rate" in asked)
            sampling = Sampling(int(stories), seed, progress, chosen, checkpoint, share)
            sampling = sampling._replace(team=team) if team else sampling
            merge(result, simulated([model], wanted, bool(asked), options, sampling).results[0], method)
    result.notes += _notes_on_curves(result, names)
    result.device = describe_devices(chosen) + (f", in one of {team.size} processes" if team and team.size > 1 else "")
    result.resources = Resources(device, team.size if team else 1, checkpoint is not None)
    given = {"precision": share, "checkpoint": checkpoint, "cluster": team}
    if not result.stories and (idle := [name for name, value in given.items() if value]):
        result.notes.append(f"nothing was simulated, so there was no use for the {' or the '.join(idle)}")
    missing = [name for name in asked if name not in result.measures and not result.interrupted]
    if missing or not result.measures:
        name = (missing or [n for n in names if n.startswith("mean.")] or names)[0]
        raise Unavailable(f"there is no '{name}': {result.omitted[name]}", file=model.form.origin.file)
    result.measures = {name: result.measures[name] for name in names if name in result.measures}
    return result


def _for_curves(exact: Result, names: Sequence[str], wanted: Sequence[str]) -> list[str]:
    """The further measures to simulate, so as to get the curves that the exact engine could not give."""
    lacking = exact.omitted_curves.keys() - {known.split(name)[1] for name in wanted if not name.startswith("steady.")}
    return [name for name in names if known.split(name)[1] in lacking and not name.startswith("steady.")]


def _notes_on_curves(result: Result, names: Sequence[str]) -> list[str]:
    asked, curves = {known.split(name)[1] for name in names}, defaultdict(list)
    for what, reason in result.omitted_curves.items():
        if what in asked:
            curves[reason, what in result.curves].append(what)
    return [
        f"there is no exact curve of {', '.join(own)}{', so it is simulated' * is_simulated}: {reason}"
        for (reason, is_simulated), own in curves.items()
    ]


def _refuse_large_tree(model: Model) -> None:
    """Its events are rare as a rule, so stories would take minutes to give no more than a bound."""
    is_tree = model.system.is_static and all_or_nothing(model.system)[model.system.top]
    if is_tree and (reason := exact_obstacle(model, "steady.unavailability")):
        hint = "With --method simulate, stories estimate the result, or bound it if it is rare"
        raise Unavailable(f"the fault tree is too large: {reason}. {hint}", file=model.form.origin.file)


def _share(precision: Any) -> float:
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        is_percent = isinstance(precision, str) and precision.rstrip().endswith("%")
        if 0 < (share := float(precision.rstrip()[:-1]) / 100 if is_percent else float(precision)) < 1:
            return share
    raise ModelError(f"{precision!r} is not a share between 0 and 100 %. Write it as '1%' or 0.01", "precision")


def _is_name(file: str) -> bool:
    return bool(file) and "\0" not in file


def _joined(cluster: str | bool, device: str | None, model: Model, request: list[Any]) -> Any:
    """The team of processes, once all are known to ask the same; None if there is no cluster."""
    if cluster is False or cluster is None:
        return None
    from jaxrel.simulation import checkpoint

    joined = devices.join(cluster, device)
    joined.require_same(repr([VERSION, joined.together(checkpoint.fingerprint, model), *request]))
    return joined


def left_to_simulate(exact: Result, names: Iterable[str], method: str) -> list[str]:
    if method in ("exact", "both"):
        return list(names) if method == "both" else []
    return [
        name for name in names if name not in exact.measures and exact.omitted.get(name) != "the system never fails"
    ]


def merge(result: Result, simulated: Result, method: str) -> None:
    if method == "both":
        result.cross_check = {name: e for name, e in simulated.measures.items() if name in result.measures}
        if not simulated.measures:
            result.notes.append(f"nothing was simulated: {[*simulated.omitted.values()][-1]}")
    result.measures = simulated.measures | result.measures
    for name, reason in simulated.omitted.items():
        before = result.omitted.get(name, reason)
        result.omitted[name] = reason if before == reason else f"{before}; and {reason}"
    result.omitted = {name: reason for name, reason in result.omitted.items() if name not in result.measures}
    result.curves, result.costs = simulated.curves | result.curves, simulated.costs | result.costs
    result.causes, result.notes = simulated.causes, result.notes + simulated.notes
    result.stories, result.seed, result.interrupted = simulated.stories, simulated.seed, simulated.interrupted


def require_model(model: object) -> Model:
    if not isinstance(model, Model):
        raise ModelError(f"expected a Model, not {type(model).__name__}. Open a file with jaxrel.load")
    return model


def check_request(model: Model, method: str, stories: int, seed: int) -> None:
    """What every analysis checks before it begins."""
    if is_traced(require_model(model).values) or model.values.ndim > 1:
        raise ModelError("only jaxrel.solve works under JAX's transformations. For simulated gradients use sensitivity")
    if method not in METHODS:
        raise ModelError(f"there is no method '{method}'. {suggest(method, METHODS)}")
    for name, value, least in (("stories", stories, 2), ("seed", seed, 0)):
        if isinstance(value, bool) or not hasattr(value, "__index__") or not least <= value < 2**63:
            raise ModelError(f"'{name}' must be a whole number from {least} to the limit of 2^63 - 1, not {value!r}")


def describe_devices(chosen: Sequence[Any] = ()) -> str:
    chosen = chosen or jax.local_devices()
    return f"{chosen[0].device_kind} x {len(chosen)}"


def fit_of_engines(model: Model) -> dict[str, str | None]:
    """For each of the model's measures, None if the exact engine can give it, and else why not."""
    return {name: exact_obstacle(model, name) for name in known.defaults(model.system)}


def modules(model: Model) -> list[tuple[list[str], str]]:
    """Each group of parts that depend on each other, and how it is solved."""
    system = model.system
    try:
        found = [(module.parts, plan(system).solvers[module.solver].description) for module in plan(system).modules]
    except Unavailable:
        found = [(group, "simulation") for group in dependence.groups(system)]
    return [([system.parts[part].name for part in parts], how) for parts, how in found]
