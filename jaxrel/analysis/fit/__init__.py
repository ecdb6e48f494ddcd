"""Maximum likelihood for lifetimes, censored in any way and with late entry, and for repeated failures."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxrel.analysis.fit.estimates import ENERGY, RESTORES, Candidate, Problem, estimate
from jaxrel.analysis.fit.joint import Joint, open_ends
from jaxrel.analysis.fit.likelihood import FAMILIES, NoMaximum
from jaxrel.analysis.fit.records import Lifetimes, WorkOrders
from jaxrel.analysis.fit.repair_effect import estimate_with_repairs
from jaxrel.analysis.fit.result import Fit, Fits
from jaxrel.errors import ModelError, suggest
from jaxrel.model import distributions
from jaxrel.model.stress.laws import BOLTZMANN
from jaxrel.model.units import ZERO_CELSIUS
from jaxrel.runtime import require_float64

__all__ = ["Candidate", "Fit", "Fits", "families", "fit_records"]

FEW_FAILURES = 10


def families(names: Sequence[str] | None) -> list[str]:
    """Returns the families that `names` ask for, or all of them if there are no names."""
    for name in names or ():
        if (word := name.strip().lower()) not in FAMILIES:
            is_known = word in distributions.FAMILIES
            reason = "has sharp ends, which give no standard errors" if is_known else "is not known"
            raise ModelError(f"'{name}' {reason}. {suggest(name, FAMILIES)}", "distribution")
    return list(dict.fromkeys(name.strip().lower() for name in names or FAMILIES))


def fit_records(
    records: Lifetimes | WorkOrders, names: Sequence[str], unit: str, reference: float | None, restores: float | None
) -> Fit:
    """Fits each of the named families, and ranks them.

    Times are in `unit`, and `reference` is in kelvin. For work orders, `restores` is estimated if it is None.
    """
    require_float64()
    orders = records if isinstance(records, WorkOrders) else None
    data = records.spells if isinstance(records, WorkOrders) else records
    _check_informative(data, unit)
    notes: list[str] = []
    reference = _reference(data, reference, notes)
    if orders and restores != 0 and set(names) != {"exponential"}:
        _check_watched_from_new(orders)
    is_estimated = orders is not None and _is_share_estimated(orders, restores, unit, notes)
    data = orders.lifetimes(restores or 0.0) if orders else data
    fitted, omitted = {}, {}
    for name in names:
        problem = Problem(name, data, unit, reference)
        try:
            # A constant rate has no age for a repair to act on.
            if orders and is_estimated and name != "exponential":
                fitted[name] = estimate_with_repairs(problem, orders)
            else:
                fitted[name] = estimate(problem, data, restores or 0.0)
        except NoMaximum as reason:
            omitted[name] = str(reason)
    failed_fits = [f"the {name} fit did not converge: {why}" for name, why in omitted.items()]
    if not fitted:
        raise ModelError("; ".join(failed_fits))
    ranking = {name: fitted[name].candidate for name in sorted(fitted, key=lambda name: fitted[name].candidate.aic)}
    best = next(iter(ranking.values()))
    joint = Joint(fitted[next(iter(ranking))], records)
    for key, (low, high) in joint.intervals().items():
        best.parameters[key] = replace(best.parameters[key], lower_bound=low, upper_bound=high)
    failures = round(data.weight @ data.failed)
    notes += failed_fits + _doubts(best, failures, is_estimated)
    if reference is not None:
        speed = np.exp(best.parameters[ENERGY].value / BOLTZMANN * (1 / reference - 1 / np.asarray(data.kelvin)))
        records = orders._replace(spells=orders.spells.aged(speed)) if orders else data.aged(speed)
        reference -= ZERO_CELSIUS
    count = round(data.weight @ orders.is_first if orders else data.weight.sum())
    return Fit(ranking, joint, reference, restores, omitted, unit, count, failures, records, notes)


def _check_informative(data: Lifetimes, unit: str) -> None:
    exposure = data.weight @ (data.time - data.entry)
    if not exposure > 0:
        raise ModelError("no record was watched for any time, so there is nothing to fit")
    if not data.failed.any():
        bound = f"A constant rate would be below {-math.log(0.05) / exposure:.3g} /{unit}, with 95 % confidence"
        raise ModelError(f"there are no failures, so no distribution can be fitted. {bound}")


def _reference(data: Lifetimes, given: float | None, notes: list[str]) -> float | None:
    """Returns the reference temperature in kelvin, or None if no activation energy is to be fitted."""
    if data.kelvin is None:
        if given is not None:
            raise ModelError("a reference temperature needs a temperature for each record", "reference")
        return None
    if np.ptp(data.kelvin) == 0:
        if given is not None and not math.isclose(given, data.kelvin[0]):
            raise ModelError("all records have one temperature, so nothing can be said about another", "reference")
        notes.append("all records have one temperature, so no activation energy is fitted")
        return None
    if np.ptp(data.kelvin[data.failed == 1]) == 0:
        raise ModelError("all failures are at one temperature. An activation energy needs failures at two or more")
    return given or round(float(np.average(data.kelvin, weights=data.weight)) - ZERO_CELSIUS) + ZERO_CELSIUS


def _check_watched_from_new(orders: WorkOrders) -> None:
    """Refuses assets that entered late, unless none is watched past a repair. They are then taken to have had none."""
    if orders.spells.entry[orders.is_first].any() and orders.goes_on_after_repairs:
        raise ModelError(
            "some assets were not watched from new, so what earlier repairs did to their age is not known. They can "
            "be fitted only with --repair-restores 0"
        )


def _is_share_estimated(orders: WorkOrders, restores: float | None, unit: str, notes: list[str]) -> bool:
    if ties := int(orders.is_tied.sum()):
        note = f"{ties:,} of the repairs come at the same age as the asset's last, and count as further failures"
        if restores != 0:
            note += (
                f", at an age of at least {orders.resolution / 2:.3g} {unit}, which is half the records' finest step"
            )
        notes.append(f"{note}. If they are one failure entered twice, remove the repeats")
    if restores is None and not orders.goes_on_after_repairs:
        notes.append("no asset was watched after a repair, so nothing is known of what a repair restores")
        return False
    return restores is None


def _doubts(best: Candidate, failures: int, is_estimated: bool) -> list[str]:
    notes = []
    if failures < FEW_FAILURES:
        notes.append(f"standard errors and intervals hold for many failures. With only {failures}, they are rough")
    notes += open_ends(best.parameters)
    if ENERGY in best.parameters and best.parameters[ENERGY].value < 0:
        notes.append("the activation energy is negative: hotter parts lasted longer, which no 'arrhenius' law says")
    if share := best.parameters.get(RESTORES):
        if share.interval == (0, 1):
            notes.append("these records cannot tell what a repair restores. If you know, give --repair-restores")
        elif share.value in (0, 1):
            notes.append(f"{RESTORES} is likeliest at its bound of {share.value:g}, so its interval is one-sided")
    elif is_estimated:
        notes.append(f"a constant rate does not depend on age, so it has no {RESTORES}")
    return notes
