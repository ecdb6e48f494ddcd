"""Where SCRAM, for which most Open-PSA files are written, would give an event another probability.

It takes every number as it stands, whatever its unit, and its `mod` first cuts both arguments to whole numbers.
"""

import numpy as np
from numpy.typing import ArrayLike

from jaxrel.model.formula_values import OPERATORS, values
from jaxrel.model.model import Model
from jaxrel.model.system import CONSTANTS, Part

_MOST_LISTED = 5
# Shares of the mission, its end first. The others are irregular, so that no period hides a difference.
_SHARES = np.append(1.0, np.arange(1, 64) * (5**0.5 - 1) / 2 % 1)

WHOLE_MOD = "takes <mod> of whole numbers"


def whole_mod(dividend: ArrayLike, divisor: ArrayLike) -> np.ndarray:
    return np.fmod(np.trunc(dividend), np.trunc(divisor))


def shown(value: float, digits: int = 6) -> str:
    return f"{value:.{digits}g}" if np.isfinite(value) else "no value"


def differences(model: Model) -> list[str]:
    """Returns warnings that give both readings, for a model just as its files have it."""
    parts = [part for part in model.system.parts if part.formula]
    if not parts:
        return []
    as_written = np.array([*CONSTANTS, *model.values])
    converted = np.array([*CONSTANTS, *(number.base_value for number in model.form.parameters)])
    terms = [part.formula for part in parts]
    times = model.number("mission").base_value * _SHARES[None]
    with np.errstate(all="ignore"):
        ours, unconverted = (values(terms, numbers, times, np) for numbers in (converted, as_written))
        theirs = values(terms, as_written, times, np, OPERATORS | {"mod": (2, lambda _, *given: whole_mod(*given))})
    warnings = []
    for row in np.flatnonzero(_differ(ours, theirs).any(1)):
        at = _differ(ours[row], theirs[row]).argmax()
        our, middle, their = ours[row, at], unconverted[row, at], theirs[row, at]
        matters = {"converts no units": _differ(our, middle), WHOLE_MOD: _differ(middle, their)}
        causes = [cause for cause in matters if matters[cause]]
        warnings.append(_warning(parts[row], times[0, at], our, their, " and ".join(causes)))
    if (more := len(warnings) - _MOST_LISTED) > 0:
        warnings[_MOST_LISTED:] = [f"SCRAM would differ likewise on {more:,} more of the basic events"]
    return warnings


def _differ(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    return ~np.isclose(ours, theirs, rtol=1e-9, atol=0, equal_nan=True)


def _warning(part: Part, hours: float, ours: float, theirs: float, cause: str) -> str:
    digits = 6 if shown(ours) != shown(theirs) else 12
    when = f" at {hours:.6g} h" if part.is_timed else ""
    reading = f"as the file has it, the probability of '{part.name}' is {shown(ours, digits)}{when}"
    return f"{reading}. SCRAM {cause}, and would get {shown(theirs, digits)}"
