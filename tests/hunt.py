"""Holds the engines against each other on random models.

`python tests/hunt.py FIRST STOP` examines those seeds on all cores, and prints what is wrong with each.
"""

import collections
import contextlib
import functools
import gc
import multiprocessing
import os
import sys
import threading
import time
import traceback
from dataclasses import replace
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import quick
from mixed_models import FIRST_COUPLED, FIRST_SUPPLIED, mixed_model

import jaxrel
from jaxrel.engines import sizing, solution
from jaxrel.errors import Unavailable
from jaxrel.exact import engine
from jaxrel.exact.measures import first_failure, tabulated
from jaxrel.exact.renewal import choice, curves, two_state
from jaxrel.exact.renewal.mesh import Mesh
from jaxrel.model import measures
from jaxrel.model.system import CONSTANTS
from jaxrel.numerics import compiling
from jaxrel.numerics.quadrature import Panels
from jaxrel.results import Estimate
from jaxrel.simulation.driver import settling
from jaxrel.simulation.driver.runner import Run
from jaxrel.simulation.observables import why_unsupported
from jaxrel.simulation.options import Options

POINTS = 12
ROUNDING = 1e-15  # The renewal equations take differences of survival functions.
STANDARD_ERRORS = 5
PATIENCE = int(os.environ.get("JAXREL_PATIENCE", 600))  # Seconds for one model.
DATES = ("mission", "every", "offset", "duration", "fixed")


def solved(model, names):
    """Compiled anew, so that it heeds `finer_methods`."""
    evaluate = quick.jit(lambda *given: engine.evaluate.function(*given), static_argnums=range(4))
    # The finest meshes take a minute, and `finer_methods` would refine them further still.
    with mock.patch.object(engine.evaluate, "outermost", evaluate), mock.patch.object(choice, "MAX_FINENESS", 2):
        return solution.exact_result(model, names, POINTS)


def quick_stories():
    options = compiling.for_stories() | quick.options() | {"xla_backend_optimization_level": 1}
    return mock.patch.object(compiling, "for_stories", lambda: options)


def simulated(model, names, seed, stories):
    with quick_stories(), contextlib.suppress(Unavailable):
        return jaxrel.simulate(model, measures=names, stories=stories, seed=seed, points=POINTS, device="cpu:0")
    return None


@contextlib.contextmanager
def finer_methods():
    mesh, from_zero = two_state.Maintained._mesh, Panels.from_zero

    def finer_mesh(solver, refinement=1):
        usual = mesh(solver, refinement)
        return Mesh(2 * usual.paused, usual.running * 3 if usual.running < 200 else usual.running // 4 * 6)

    def finer_panels(end, even=6, **keys):
        return from_zero(end, even=even + 24, **keys)

    with (
        mock.patch.object(two_state.Maintained, "_mesh", finer_mesh),
        mock.patch.object(tabulated, "_MESH", Mesh(32, 256)),
        mock.patch.object(Panels, "from_zero", finer_panels),
        mock.patch.object(curves, "PIECES", 2 * curves.PIECES),
        mock.patch.object(first_failure, "_PANELS", 173),
    ):
        yield


class Examination:
    def __init__(self, seed):
        self.seed, self.case = seed, mixed_model(seed)
        self.faults, self.counts = [], collections.Counter()
        self.model, self.twin = (jaxrel.load(document) for document in self.case[:2])
        self.names = measures.defaults(self.model.system)
        # Drawing a gamma life at some age takes a hundred times as long as any other.
        self.is_slow = any(part.life.name == "gamma" for part in self.twin.system.parts)
        if seed % 8 == 0 and self.case.document is self.case.twin and not self.is_slow:
            self.names += ("mean.reliability_index", "final.reliability_index")
        self.stories = 2048 if self.is_slow else 16_384
        self.exact = solved(self.model, self.names)
        self.counts["exact measures"] = len(self.exact.measures)
        self.counts["refused as not converged"] = sum("converge" in why for why in self.exact.omitted.values())

    @np.errstate(all="ignore")
    def compare(self, kind, name, found, wanted, allowed):
        self.counts[kind] += 1
        found, wanted, allowed = np.broadcast_arrays(*map(np.atleast_1d, (found, wanted, allowed)))
        excess = np.where(found == wanted, 0, np.abs(found - wanted) / allowed)
        if not (excess <= 1).all():
            at = np.argmax(np.nan_to_num(excess, nan=np.inf))
            self.faults.append(f"{kind}: {name}[{at}] {found[at]:.8g} against {wanted[at]:.8g} ± {allowed[at]:.2g}")

    def against_simulation(self):
        names = [
            name for name in self.names if name.startswith(("mean.", "final.")) and not why_unsupported(self.twin, name)
        ]
        if not (
            stories := names and simulated(self.twin, names, self.seed, self.stories if self.exact.measures else 512)
        ):
            return
        self.check_identities(stories)
        for name in self.exact.measures.keys() & stories.measures.keys():
            self.compare_estimates(name, self.exact[name], stories[name])
        for what in self.exact.curves.keys() & stories.curves.keys():
            exact, curve = self.exact.curves[what], stories.curves[what]
            stderr = np.maximum(curve.stderr, np.sqrt(np.abs(exact.values * (1 - exact.values)) / self.stories))
            allowed = STANDARD_ERRORS * stderr + 4 / self.stories + (0 if exact.accuracy is None else exact.accuracy)
            self.compare("curves", what, exact.values, curve.values, allowed)
        is_averaged = any("are means over the parts" in note for note in self.exact.notes)
        for key, cost in (
            stories.costs.get("mean", {}).items() if "mean" in self.exact.costs and not is_averaged else ()
        ):
            allowed = STANDARD_ERRORS * cost.stderr + 2e-3 * self.exact["mean.cost_rate"].value
            self.compare("costs", key, float(self.exact.costs["mean"].get(key, 0)), cost.value, allowed)
        mttf = self.exact.measures.get("mttf")
        is_quick = mttf and mttf.value < 0.1 and self.seed % 4 == 3 and not self.has_long_tail()
        if is_quick and (first := simulated(self.twin, ["mttf"], self.seed, self.stories // 4)):
            self.compare_estimates("mttf", mttf, first["mttf"])

    def compare_estimates(self, name, exact, estimate):
        # Stories that saw few failures understate their error.
        is_share = exact.unit == "" and "cost" not in name
        few = 12 / self.stories * (1 if is_share else abs(exact.value))
        rare = 3 * estimate.stderr**2 / max(abs(estimate.value), 1e-300) if estimate.value else np.inf
        allowed = STANDARD_ERRORS * (estimate.stderr + (0 if is_share else rare)) + few + (exact.accuracy or 0)
        self.compare("measures", name, exact.value, estimate.value, allowed + 1e-6 * abs(exact.value) + ROUNDING)

    def has_long_tail(self):
        numbers = self.model.parameters
        shapes = [value for path, value in numbers.items() if path.endswith(("weibull.shape", "gamma.shape"))]
        return min(shapes, default=1) < 0.8 or any(value > 1 for path, value in numbers.items() if "sigma" in path)

    def is_affordable_in_the_long_run(self):
        if self.is_slow or self.case.document is not self.case.twin or why_unsupported(self.twin, "steady.up"):
            return False
        if settling.may_keep_phase(self.model.system, self.model.inputs().numbers):  # The result says so.
            return False
        with contextlib.suppress(Unavailable):
            return Run(self.twin, Options(steady=True)).events < 3000
        return False

    def against_long_stories(self):
        names = [name for name in self.exact.measures if name.startswith("steady.")]
        if not (names and self.is_affordable_in_the_long_run()):
            return
        names += [f"steady.{what}" for what in measures.COSTS if "steady.cost_rate" in names]
        names = [name for name in names if name != "steady.outage_duration" or self.exact[name].value < np.inf]
        if not (stories := simulated(self.twin, names, self.seed, self.stories)):
            return
        by_kind = {f"steady.{what}": ("kind", kind) for what, kind in measures.COSTS.items()}
        for name in names:
            exact = (
                self.exact.costs["steady"].get(by_kind[name], Estimate(0.0)) if name in by_kind else self.exact[name]
            )
            accuracy = self.exact["steady.cost_rate"].accuracy if name in by_kind else exact.accuracy
            self.compare_estimates(name, replace(exact, accuracy=accuracy), stories[name])

    def against_simulated_derivatives(self):
        when = "steady" if self.seed % 2 and self.is_affordable_in_the_long_run() else "mean"
        name = f"{when}.cost_rate" if self.model.system.has_costs else f"{when}.unavailability"
        if (
            self.is_slow
            or self.case.has_ties
            or self.case.document is not self.case.twin
            or name not in self.exact.measures
        ):
            return
        with quick_stories(), contextlib.suppress(Unavailable):
            both = jaxrel.sensitivity(self.model, name, method="both", stories=self.stories, seed=self.seed)
            is_narrow, is_tied = sizing.sizes(self.model).narrow, any("in step" in note for note in both.notes)
            for path, effect in both.cross_check.items():
                exact, slope = both[path].derivative.value, effect.derivative
                # What is too small to change more than a few stories has no standard error to speak of.
                unseen = 3e-3 * both.value.value / (abs(float(self.model.parameters[path])) or 1.0)
                allowed = STANDARD_ERRORS * slope.stderr + (0.03 if is_narrow else 2e-3) * abs(exact) + unseen
                self.compare(
                    "simulated derivatives",
                    path,
                    exact,
                    slope.value,
                    np.inf if is_tied and path.endswith(DATES) else allowed,
                )

    def against_free_capacities(self):
        """With other capacities in its values, a model is the one that is built with them."""
        model, draw = self.model, np.random.default_rng(self.seed)
        paths = [model.form.parameters[ref - len(CONSTANTS)].path for ref, _ in model.system.capacities]
        with contextlib.suppress(jaxrel.ModelError):
            built = model.set({path: model.parameters[path] * draw.choice([1, 0.7, 1.2]) for path in paths})
            freed = model.with_values(built.values)
            if not freed.system.free:
                return
            wanted, found = (solved(each, self.names) for each in (built, freed))
            for name in wanted.measures.keys() & found.measures.keys():
                allowed = 1e-9 * abs(wanted[name].value) + 1e-13 + 2 * (wanted[name].accuracy or 0)
                self.compare("free capacities", name, found[name].value, wanted[name].value, allowed)
            names = [name for name in wanted.measures if name.startswith("mean.") and not why_unsupported(freed, name)]
            stories = names and self.seed % 2 and simulated(freed, names, self.seed, self.stories)
            for name in stories.measures if stories else ():
                self.compare_estimates(name, wanted[name], stories[name])

    def check_identities(self, result):
        for when in ("steady", "mean", "final"):
            for whole in (("availability", "unavailability"), ("up", "derated", "down")):
                if all(f"{when}.{what}" in result.measures for what in whole):
                    own = [result[f"{when}.{what}"] for what in whole]
                    allowed = 1e-9 + sum((each.accuracy or 0) + 5 * (each.stderr or 0) for each in own)
                    self.compare("identities", f"{when}.{whole[0]}", sum(each.value for each in own), 1, allowed)
        for what, curve in result.curves.items():
            self.compare("identities", what, curve.values, 0.5, 0.5 + 1e-9 if what != "production" else np.inf)

    def against_finer_methods(self):
        if sizing.sizes(self.model).refinement > 2 or not any(
            estimate.accuracy for estimate in self.exact.measures.values()
        ):
            return
        with finer_methods():
            finer = solved(self.model, self.names)
        for name in self.exact.measures.keys() & finer.measures.keys():
            usual, better = self.exact[name], finer[name]
            allowed = (usual.accuracy or 0) + (better.accuracy or 0) + 1e-9 * abs(better.value) + 1e-13
            self.compare("accuracies", name, usual.value, better.value, allowed)
        for what in self.exact.curves.keys() & finer.curves.keys():
            usual, better = self.exact.curves[what], finer.curves[what]
            allowed = sum(0 if own.accuracy is None else own.accuracy for own in (usual, better)) + 1e-9
            self.compare("accuracies", f"curve of {what}", usual.values, better.values, allowed)

    def against_differences(self):
        """The gradient of a random blend of all measures, along random directions."""
        names = tuple(name for name, own in self.exact.measures.items() if 1e-6 < own.value < np.inf)
        # Under the weather, differences of the MTTF mostly show its quadrature's nodes passing the series' steps.
        names = tuple(name for name in names if name != "mttf" or not self.model.form.weather)
        if not names:
            return
        model, room, draw = self.model, sizing.sizes(self.model), np.random.default_rng(self.seed)

        def blend(values, weights):
            figures = engine.evaluate.function(model.system, names, 0, room, model.with_values(values).inputs()).results
            logarithms = jnp.log(jnp.stack([figures[name].value for name in names]))
            return weights @ logarithms, logarithms

        gradient = functools.partial(quick.jit(jax.grad(blend, has_aux=True)), weights=draw.normal(size=len(names)))
        weights, slopes = gradient.keywords["weights"], gradient(model.values)[0]
        paths = np.array(list(model.parameters))
        if not np.isfinite(slopes).all():
            self.faults.append(f"derivatives: not finite for {paths[~np.isfinite(slopes)]}")
            return
        is_free = [not (self.case.has_ties and path.endswith(DATES)) for path in paths]
        has_calendars = len(model.system.policies) > 1
        is_free &= np.array([not (has_calendars and path.endswith("every")) for path in paths]) | (self.seed % 2 == 0)
        # Capacities are fixed in this program. `against_free_capacities` has them.
        is_free &= ~np.isin(np.arange(len(paths)) + len(CONSTANTS), [ref for ref, _ in model.system.capacities])
        direction = model.values * draw.normal(size=len(paths)) * is_free
        differences = []
        for step in (1e-3, 1e-5, 1e-7):
            above, below = (gradient(model.values + sign * step * direction)[1] for sign in (1, -1))
            differences.append(weights @ (above - below) / (2 * step))
        nearest = min(differences, key=lambda difference: abs(difference - slopes @ direction))
        self.compare(
            "derivatives",
            "blend",
            slopes @ direction,
            nearest,
            (0.03 if room.narrow else 2e-3) * np.abs(slopes * direction).sum() + 1e-5,
        )


def examine(seed, thoroughly=False):
    """What is wrong, and how many comparisons of each kind were made. The costly ones take turns."""
    try:
        examination = Examination(seed)
    except jaxrel.ModelError as error:
        return [], collections.Counter({f"refused on loading: {error.message[:60]}": 1})
    examination.check_identities(examination.exact)
    examination.against_simulation()
    if FIRST_SUPPLIED <= seed < FIRST_COUPLED or (seed >= FIRST_COUPLED and seed % 4 == 0):
        examination.against_free_capacities()
    if thoroughly or seed % 3 == 0:
        examination.against_long_stories()
    if thoroughly or seed % 11 == 5:
        examination.against_simulated_derivatives()
    if thoroughly or seed % 5 == 1:
        examination.against_finer_methods()
    if thoroughly or seed % 7 == 2:
        examination.against_differences()
    return examination.faults, examination.counts


def _report(seed):
    def give_up():
        print(f"seed {seed}: no answer after {PATIENCE} s", flush=True)
        os._exit(1)

    gc.set_threshold(200_000)  # Tracing makes many objects, and little garbage.
    start, watchdog = time.process_time(), threading.Timer(PATIENCE, give_up)
    watchdog.start()
    try:
        faults, counts = examine(seed, "JAXREL_THOROUGH" in os.environ)
    except Exception:
        faults, counts = [f"crash: {traceback.format_exc(-4)}"], collections.Counter()
    watchdog.cancel()
    return seed, faults, counts + collections.Counter(models=1, seconds=time.process_time() - start)


if __name__ == "__main__":
    seeds = [*map(int, sys.argv[1].split(","))] if len(sys.argv) == 2 else range(*map(int, sys.argv[1:]))
    totals = collections.Counter()
    with (
        multiprocessing.get_context("spawn").Pool(maxtasksperchild=40) as pool,
        contextlib.suppress(multiprocessing.TimeoutError),
    ):
        reports = pool.imap_unordered(_report, seeds)
        for seed, faults, counts in (reports.next(PATIENCE + 10) for _ in seeds):
            totals += counts + collections.Counter({"models with faults": bool(faults)})
            print(f"seed {seed} ({counts['seconds']:.0f} s):", "\n    ".join(sorted(faults)) or "agrees", flush=True)
    print(*(f"{count:8.0f} {what}" for what, count in sorted(totals.items())), sep="\n")
    sys.exit(totals["models with faults"] > 0 or totals["models"] < len(seeds))
