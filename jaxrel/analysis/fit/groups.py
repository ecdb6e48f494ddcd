"""One set of records, fitted by type of part and by failure mode."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrel.analysis.fit import fit_records
from jaxrel.analysis.fit.records import Lifetimes, WorkOrders
from jaxrel.analysis.fit.result import Fit, Fits
from jaxrel.errors import ModelError
from jaxrel.model.schema.scopes import naturally

MOST_GROUPS = 200


class Records(NamedTuple):
    """The records as they were given. With `asset`, they are work orders."""

    data: Lifetimes
    asset: np.ndarray | None
    labels: dict[str, np.ndarray]  # The 'type' or 'mode' of each record, or both, in that order.


def fit_groups(
    records: Records, names: Sequence[str], unit: str, reference: float | None, restores: float | None
) -> Fit | Fits:
    """Returns a fit for each type and mode that the records are labelled with, or one fit if they have no labels."""
    data, asset, labels = records
    if restores is not None and asset is None:
        raise ModelError("it needs work orders, which name the asset of each repair", "repair_restores")
    groups = _groups(records)
    fits, omitted, notes = {}, {}, []
    for name, group in groups.items():
        try:
            fits[name] = fit_records(_of_group(records, group), names, unit, reference, restores)
        except ModelError as error:
            if not labels or error.path:
                raise
            omitted[name] = error.message
    if not labels:
        return fits[""]
    if not fits:
        reasons = [f"{name}: {why}" for name, why in omitted.items()]
        raise ModelError("; ".join(reasons[:5]) or "there are no failures, so no distribution can be fitted")
    if "mode" in labels and data.is_interval.any():
        notes.append("a failure within an interval counts, for the other modes, as a survival to its middle")
    notes += [f"{name}: {note}" for name, fit in fits.items() for note in fit.notes]
    notes += [f"{name} has no fit: {why}" for name, why in omitted.items()]
    return Fits(tuple(labels), fits, omitted, groups, notes)


def _of_group(records: Records, group: tuple[str, ...]) -> Lifetimes | WorkOrders:
    """Returns the records of the group's type, in which only the failures of its mode count."""
    data, asset, labels = records
    matches = {by: labels[by] == label for by, label in zip(labels, group, strict=True)}
    is_chosen = matches.get("type", True) & (data.weight > 0)
    if not is_chosen.any():
        raise ModelError("no record was watched for any time, so there is nothing to fit")
    rows = data.rows(is_chosen)
    is_counted = np.broadcast_to(matches.get("mode", True), is_chosen.shape)[is_chosen]
    return rows.censoring(~is_counted) if asset is None else WorkOrders.of(rows, asset[is_chosen], is_counted)


def _groups(records: Records) -> dict[str, tuple[str, ...]]:
    """Returns the labels of each group by its name. A mode makes a group only if some part failed in it."""
    data, _, labels = records
    if not labels:
        return {"": ()}
    is_used = data.failed == 1 if "mode" in labels else np.ones(len(data.time), bool)
    groups = set(zip(*(values[is_used].tolist() for values in labels.values()), strict=True))
    if len(groups) > MOST_GROUPS:
        raise ModelError(f"this makes {len(groups):,} fits, past the limit of {MOST_GROUPS}", "by")
    named = {"/".join(group): group for group in groups}
    if len(named) < len(groups):
        raise ModelError("a type and a mode are joined by '/', which makes two names alike. Rename one", "by")
    return {name: named[name] for name in naturally(named)}
