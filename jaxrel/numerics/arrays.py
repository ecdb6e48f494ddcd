"""Types for code that runs on NumPy as well as on JAX."""

from typing import TypeAlias

import numpy as np
from jax import Array
from jaxtyping import Bool, Float

Values: TypeAlias = Array | np.ndarray
Numbers: TypeAlias = Array | np.ndarray | float
Scalar: TypeAlias = Float[Array, ""]
Times: TypeAlias = Float[Array, " times"]
Flag: TypeAlias = Bool[Array, ""]
