"""Types for code that runs on NumPy as well as on JAX."""

from typing import TypeAlias

import numpy as np
from jaxtyping import Array, Bool, Float

Values: TypeAlias = Array | np.ndarray
Scalar: TypeAlias = Float[Array, ""]
Times: TypeAlias = Float[Array, " times"]
Flag: TypeAlias = Bool[Array, ""]


def rounded(levels: np.ndarray | float) -> np.ndarray:
    """Returns a key under which numbers that differ only by rounding errors fall together."""
    mantissa, exponent = np.frexp(levels)
    return np.ldexp(np.round(mantissa * 2.0**42), exponent - 42)
