"""Numbers as text, with only the digits that they earn."""

import math
import re
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Decimal

from jaxrel.results import Estimate

DIGITS = 4
_MOST_DIGITS = 15


def number(value: float, digits: int = DIGITS, rounding: str = ROUND_HALF_EVEN) -> str:
    """Returns the value as text, to `digits` significant digits. Just below 1, the leading nines do not count."""
    if not math.isfinite(value) or value == 0:
        return "0" if value == 0 else "undefined" if math.isnan(value) else str(value)
    return _to_place(value, _last_place(value, digits), rounding)


def estimate(number: Estimate, with_unit: bool = True) -> str:
    """Returns the estimate as text: its value with its error, or its bounds."""
    unit = f" {number.unit}" if number.unit and with_unit else ""
    return _without_unit(number) + unit


def percent(share: Estimate) -> str:
    """Returns a share in per cent, with the digits that `estimate` gives it. A tiny share stays a plain number."""
    plain = estimate(share, with_unit=False)
    if "e" in plain or not math.isfinite(share.value):
        return plain
    return re.sub(r"\d[\d.]*", lambda figure: f"{Decimal(figure[0]).scaleb(2):f}", plain) + " %"


def upper(bound: float) -> str:
    """Returns a bound to one digit, rounded up."""
    return number(bound, 1, ROUND_CEILING)


def is_bound(number: Estimate) -> bool:
    return number.lower_bound is not None or number.upper_bound is not None


def _without_unit(computed: Estimate) -> str:
    value = float(computed.value)
    if is_bound(computed):
        # Rounded outwards, so that the printed bound still holds.
        low = None if computed.lower_bound is None else number(computed.lower_bound, 2, ROUND_FLOOR)
        high = None if computed.upper_bound is None else number(computed.upper_bound, 2, ROUND_CEILING)
        return f"< {high}" if low is None else f"> {low}" if high is None else f"{low} to {high}"
    if not math.isfinite(value):
        return number(value)
    if computed.stderr and computed.stderr > abs(value) * 10**-_MOST_DIGITS:
        return _with_error(value, float(computed.stderr))
    if computed.accuracy and value and math.isfinite(computed.accuracy):
        if computed.accuracy > abs(value) / 100:
            return _with_error(value, float(computed.accuracy))
        return _to_place(value, max(_last_place(value, DIGITS), math.ceil(math.log10(computed.accuracy))))
    return number(value)


def _exponent(value: float) -> int:
    return Decimal(repr(float(value))).adjusted()


def _last_place(value: float, digits: int) -> int:
    """Returns the power of ten of the last digit to print."""
    leading = _exponent(float(f"{1 - value:.{digits + 1}e}") if 0.9 < value < 1 else value)
    return max(leading - digits + 1, -_MOST_DIGITS) if 0.9 < value < 1 else leading - digits + 1


def _is_plain(exponent: int) -> bool:
    return -4 <= exponent < 9


def _rounded(value: float, place: int, rounding: str = ROUND_HALF_EVEN) -> Decimal:
    rounded = Decimal(repr(float(value))).quantize(Decimal(1).scaleb(place), rounding)
    return rounded if rounded else abs(rounded)


def _to_place(value: float, place: int, rounding: str = ROUND_HALF_EVEN) -> str:
    rounded = _rounded(value, place, rounding)
    if math.isclose(rounded, value, rel_tol=1e-15) or rounded == 1:
        rounded = rounded.normalize()
    return f"{rounded:,f}" if _is_plain(rounded.adjusted()) else f"{rounded:e}".replace("e+", "e")


def _with_error(value: float, error: float) -> str:
    """Returns 'value ± error', with the error to two digits and the value to the same place."""
    if not math.isfinite(error):
        return f"{number(value, 2)} ± {number(error)}"
    place = _exponent(float(f"{error:.1e}")) - 1
    pair = _rounded(value, place), _rounded(error, place)
    exponent = max(map(abs, pair)).adjusted()
    if _is_plain(exponent):
        return f"{pair[0]:,f} ± {pair[1]:,f}"
    return f"({pair[0].scaleb(-exponent):f} ± {pair[1].scaleb(-exponent):f})e{exponent}"
