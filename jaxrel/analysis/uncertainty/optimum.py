"""How sure an optimum is: the best value of one number for each sample of the uncertain ones."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxrel.engines import variables
from jaxrel.engines.variables import Variable
from jaxrel.errors import ModelError
from jaxrel.model import measures as known
from jaxrel.model.model import Model

# The values in each round of the search. Noise would swamp a finer round of simulations.
EXACT_ROUNDS = (17, 9, 9)
SIMULATED_ROUNDS = (13,)


class Choice(NamedTuple):
    """The number to choose, its bounds, and the measure to choose it by."""

    variable: Variable
    low: float
    high: float
    measure: str
    sign: int  # 1 to minimise the measure, and -1 to maximise it.


def read_choice(
    model: Model, vary: Mapping[str, Sequence[float | str]] | None, minimize: str | None, maximize: str | None
) -> Choice | None:
    """Checks the arguments that ask for an optimum. Returns None if there are none."""
    if not (vary or minimize or maximize):
        return None
    if not isinstance(vary, Mapping) or len(vary) != 1 or bool(minimize) == bool(maximize):
        raise ModelError("for an optimum, vary one path between its bounds, and minimize or maximize one measure")
    ((path, ends),) = vary.items()
    if isinstance(ends, str) or np.shape(ends) != (2,):
        raise ModelError("expected two bounds, low and high", path)
    variable, (low, high) = variables.read(model, path, list(ends))
    if path not in model.form.indices or variables.current(model, variable) is None:
        raise ModelError("only one of the model's own parameters, such as an interval, can be varied here", path)
    if any(entry.path == path for entry in model.form.uncertain):
        raise ModelError("this number is uncertain, so it cannot be chosen too", path)
    if low >= high:
        raise ModelError("the first bound must be below the second", path)
    variables.check_ranges(model, {variable: (low, high)})
    (measure,) = known.checked(minimize or maximize or "")
    return Choice(variable, float(low), float(high), measure, 1 if minimize else -1)


def search(
    choice: Choice, rows: np.ndarray, rounds: Sequence[int], evaluate: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray, int]:
    """Returns each row's best value, the measure there, and the number of plans that had no answer.

    Each round spreads its values about the best of the last, and a parabola joins the last round's best three.
    """

    def values(places: np.ndarray) -> np.ndarray:
        low, high = choice.low, choice.high
        return (low * (high / low) ** places if low > 0 else low + (high - low) * places).clip(low, high)

    each = np.arange(len(rows))
    starts = np.zeros(len(rows))
    width = 1.0
    missing = 0
    for count in rounds:
        places = starts[:, None] + (step := width / (count - 1)) * np.arange(count)
        plans = np.column_stack([rows.repeat(count, 0), values(places).ravel()])
        losses = choice.sign * evaluate(plans).reshape(places.shape)
        missing += int(np.isnan(losses).sum())
        losses = np.where(np.isnan(losses), np.inf, losses)
        best = losses.argmin(1)
        middle = best.clip(1, count - 2)
        starts = places[each, middle - 1]
        width = 2 * step
    before, at, after = (losses[each, middle + shift] for shift in (-1, 0, 1))
    with np.errstate(all="ignore"):
        shift = (before - after) / (2 * (before - 2 * at + after))
        is_inside = (best == middle) & np.isfinite(shift)
        least = np.where(is_inside, at - (before - after) * shift / 4, losses[each, best])
    return values(places[each, best] + step * np.where(is_inside, shift, 0.0)), choice.sign * least, missing
