"""Types for code that runs on NumPy as well as on JAX."""

from typing import TypeAlias

import numpy as np
from jaxtyping import Array, Bool, Float

Values: TypeAlias = Array | np.ndarray
Scalar: TypeAlias = Float[Array, ""]
Times: TypeAlias = Float[Array, " times"]
Flag: TypeAlias = Bool[Array, ""]
