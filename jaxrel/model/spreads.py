"""Roughly where distributions lie and how wide they are, for choosing meshes. `xp` is NumPy or `jax.numpy`."""

from collections import defaultdict
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np

from jaxrel.model.system import Term
from jaxrel.numerics.arrays import Values
from jaxrel.numerics.indexing import take

_FAR_HAZARD = 16.0  # The cumulative hazard at which the survival function is one in nine million.


class Spread(NamedTuple):
    """The rough place and width of distributions, in hours.

    If a distribution is narrow, `centre` and `width` are near its mean and its standard deviation.
    """

    centre: Values
    width: Values
    reach: Values  # A time that is hardly ever passed.


def of(terms: Sequence[Term], numbers: Values, xp: ModuleType = np) -> Spread:
    """Returns the spread of each of the distributions."""
    alike = defaultdict(list)
    for index, term in enumerate(terms):
        alike[term.name, tuple(key for key, _ in term.arguments)].append(index)
    if not terms:
        return Spread(*xp.zeros((3, 0)))
    read = np.take if xp is np else take
    columns = []
    for (name, keys), indices in alike.items():
        refs = np.array([[ref for _, ref in terms[index].arguments] for index in indices], int)
        columns.append(xp.stack(_of_family(name, dict(zip(keys, read(numbers, refs.T), strict=True)), xp)))
    order = np.argsort([index for indices in alike.values() for index in indices])
    return Spread(*xp.concatenate(columns, 1)[:, order] if len(columns) > 1 else columns[0])


def _of_family(name: str, given: dict[str, Values], xp: ModuleType) -> tuple[Values, Values, Values]:
    match name:
        case "exponential":
            mean = given["mean"] if "mean" in given else 1 / given["rate"]
            return mean, mean, _FAR_HAZARD * mean
        case "weibull":
            scale, shape = given["scale"], given["shape"]
            return scale, scale / shape, scale * _FAR_HAZARD ** (1 / shape)
        case "lognormal":
            centre = given["median" if "median" in given else "mean"]
            return centre, centre * given["sigma"], centre * xp.exp(5.2 * given["sigma"])
        case "gamma":
            centre = given["scale"] * given["shape"]
            width = given["scale"] * given["shape"] ** 0.5
            return centre, width, centre + 5.2 * width + _FAR_HAZARD * given["scale"]
        case "gompertz":
            shape, rate = given["shape"], given["rate"]
            return xp.log1p(1 / shape) / rate, 1 / (rate * (1 + shape)), xp.log1p(_FAR_HAZARD / shape) / rate
        case "normal":
            return xp.maximum(given["mean"], given["sd"]), given["sd"], given["mean"] + 5.4 * given["sd"]
        case "fixed":
            return given["time"], 0 * given["time"], given["time"]
    low, high = given["low"], given["high"]
    if name == "uniform":
        return (low + high) / 2, (high - low) / 12**0.5, high
    return (low + given["mode"] + high) / 3, (high - low) / 24**0.5, high
