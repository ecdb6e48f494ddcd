"""Records from the arrays of a Python caller."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from jaxrel.analysis.fit.groups import Records
from jaxrel.analysis.fit.records import Lifetimes, history_fault
from jaxrel.errors import ModelError
from jaxrel.model.units import ZERO_CELSIUS


def from_arrays(times: ArrayLike, beside: Mapping[str, ArrayLike | None]) -> Records:
    """Returns the records. `beside` has the other arrays that `fit` takes, by their names."""

    def column(values: ArrayLike | None, name: str, default: ArrayLike = 0.0, kind: type = float) -> np.ndarray:
        try:
            array: np.ndarray = np.asarray(default if values is None else values, kind)
            return np.broadcast_to(array, (len(times),))  # type: ignore[arg-type]
        except (TypeError, ValueError):
            what = "numbers" if kind is float else "names"
            raise ModelError(f"expected a list of {what}, one for each record", name) from None

    time = column(times, "time")
    failed = column(beside["event"], "event", 1)
    entry = column(beside["entry"], "entry")
    working = column(beside["working"], "working", time)
    if beside["working"] is not None:
        is_open = np.isnan(time) | (time == np.inf)  # It was never found failed.
        time = np.where(is_open, working, time)
        failed = np.where(is_open, 0.0, failed)
        working = np.where(failed == 0, time, np.where(np.isnan(working), entry, working))
    celsius = beside["temperature"]
    kelvin = None if celsius is None else column(celsius, "temperature") + ZERO_CELSIUS
    data = Lifetimes(time, failed, entry, column(beside["count"], "count", 1), kelvin, working)
    asset = None
    if beside["asset"] is not None and len(time):
        asset = np.unique(column(beside["asset"], "asset", kind=str), return_inverse=True)[1]
    if fault := data.fault() or (None if asset is None else history_fault(data, asset, failed == 0)):
        raise ModelError(f"record {fault.record + 1}: {fault.reason}", fault.field)
    return Records(data, asset, {} if beside["mode"] is None else {"mode": column(beside["mode"], "mode", kind=str)})
