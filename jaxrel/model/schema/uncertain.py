"""The `uncertainty` key: distributions of numbers that are not known exactly."""

import itertools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jaxrel.errors import ModelError, some, suggest, with_article
from jaxrel.model.distributions import check_corners
from jaxrel.model.graphs import connected
from jaxrel.model.schema.grammar import Named, Parsed, Record, Rule, Text, join
from jaxrel.model.schema.quantities import Number, Quantity
from jaxrel.model.units import EXAMPLES

# An error factor is the 95th percentile over the median.
_Z95 = NormalDist().inv_cdf(0.95)
_SHAPE_KEYS = ("shape", "sigma", "error_factor", "alpha", "beta")
_RECIPROCAL = {"time": "rate", "rate": "time", "plain": "plain"}


class _Size(Quantity):
    """A number in any unit. Which unit fits is known only once the whole model is read."""

    def _wanted(self) -> str:
        return "a number with the unit of the one that it describes"


def _rule() -> Rule:
    size = _Size(tuple(kind for kind in EXAMPLES if kind != "temperature difference"), -math.inf, structural=True)
    shape = Quantity(("plain",), above_low=True, structural=True)
    factor = Quantity(("plain",), low=1.0, above_low=True, structural=True)

    def record(**fields: Rule) -> Record:
        return Record(fields, required=tuple(fields))

    def one_spread(given: Mapping[str, object], path: str) -> None:
        if ("sigma" in given) == ("error_factor" in given):
            raise ModelError("give exactly one of: sigma, error_factor", path)

    lognormal = {"mean": size, "median": size, "sigma": shape, "error_factor": factor}
    families = {
        "exponential": Record({"rate": size, "mean": size}, one_of=("rate", "mean")),
        "weibull": record(shape=shape, scale=size),
        "lognormal": Record(lognormal, one_of=("mean", "median"), check=one_spread),
        "gamma": record(shape=shape, scale=size),
        "gompertz": record(shape=shape, rate=size),
        "normal": record(mean=size, sd=size),
        "uniform": record(low=size, high=size),
        "triangular": record(low=size, mode=size, high=size),
        "beta": Record({"alpha": shape, "beta": shape, "high": size}, required=("alpha", "beta")),
        "percentiles": Named(size),
        "fixed": size,
    }
    correlation = Named(Quantity(("plain",), low=-1.0, high=1.0, structural=True), Text())
    return Named(Record(families | {"correlation": correlation}, one_of=tuple(families)), Text())


UNCERTAINTY = _rule()


class Uncertain(NamedTuple):
    """The distribution of the number at `path`, in base units. A lognormal has its `median` and `sigma`."""

    path: str
    family: str
    arguments: dict[str, float]
    correlation: dict[str, float]  # The correlation of its normal score with those of other entries, by their paths.


def understood(entries: Mapping[str, Parsed], number_at: Callable[[str], Number]) -> tuple[Uncertain, ...]:
    """Returns the entries in the order of their paths, each checked against the number that it describes."""
    parsed = []
    for path in sorted(entries):
        at = join("uncertainty", path)
        ((family, given),) = (item for item in entries[path].items() if item[0] != "correlation")
        try:
            number = number_at(path)
        except ModelError as error:
            raise ModelError(f"{error.message} (A scenario or --set removes an entry with null.)", at) from None
        if not number.is_parameter:
            raise ModelError(
                "this number shapes the model's structure, as a state's level, a 'restores' of 0 or 1 and a time of 0 "
                "do, so it cannot be uncertain. Sweep it instead",
                at,
            )
        sizes = given if isinstance(given, dict) else {"value": given}
        if family == "percentiles" and (len(sizes) < 2 or not all(re.fullmatch("p[1-9][0-9]?", key) for key in sizes)):
            raise ModelError("give two or more of p1 to p99, as in {p5: 2 yr, p50: 3 yr, p95: 6 yr}", join(at, family))
        arguments = {key: _in_base_units(key, size, family, number) for key, size in sizes.items()}
        check_corners(arguments, join(at, family))
        if family == "percentiles":
            _check_percentiles(arguments, number, join(at, family))
        if family == "beta" and "high" not in arguments:
            if kind_of(number.unit.dimension) != "plain":
                raise ModelError("a beta runs from 0 to 'high', which a number with a unit needs", join(at, family))
            arguments["high"] = 1.0
        if "error_factor" in arguments:
            arguments["sigma"] = math.log(arguments.pop("error_factor")) / _Z95
        if family == "lognormal" and "mean" in arguments:
            arguments["median"] = arguments.pop("mean") * math.exp(-0.5 * arguments["sigma"] * arguments["sigma"])
        parsed.append(Uncertain(path, family, arguments, _correlation(entries, path)))
    for group in correlated_groups(parsed):
        members = [parsed[index] for index in group]
        if len(group) > 1 and np.linalg.eigvalsh(correlation_matrix(members))[0] < -1e-5:  # Allows for rounding.
            names = some([each.path for each in members])
            message = f"the correlations of {names} contradict each other: no numbers can have them all"
            raise ModelError(message, join("uncertainty", members[-1].path))
    return tuple(parsed)


def _correlation(entries: Mapping[str, Parsed], path: str) -> dict[str, float]:
    given = {other: number.base_value for other, number in entries[path].get("correlation", {}).items()}
    for other, value in given.items():
        at = f"uncertainty.{path}.correlation.{other}"
        if other == path or other not in entries:
            hint = suggest(other, sorted(entries.keys() - {path}))
            raise ModelError(f"this must be another entry of 'uncertainty'. {hint}", at)
        if (mirrored := entries[other].get("correlation", {}).get(path)) and mirrored.base_value != value:
            raise ModelError(f"the other entry gives this correlation as {mirrored.base_value:g}. Give it once", at)
    return given


def correlated_groups(entries: Sequence[Uncertain]) -> list[list[int]]:
    """Returns the indices of the entries, in groups that are independent of each other."""
    indices = {entry.path: index for index, entry in enumerate(entries)}
    pairs = ((entry.path, other) for entry in entries for other, value in entry.correlation.items() if value)
    return list(map(list, connected(range(len(entries)), ((indices[a], indices[b]) for a, b in pairs))))


def correlation_matrix(entries: Sequence[Uncertain]) -> np.ndarray:
    rows = [[a.correlation.get(b.path, b.correlation.get(a.path, a is b)) for b in entries] for a in entries]
    return np.array(rows, float)


def kind_of(dimension: str) -> str:
    """Returns the kind of a dimension. Dimensions of one kind convert into each other."""
    return {"share": "plain", "temperature difference": "temperature"}.get(dimension, dimension)


def _in_base_units(key: str, size: Number, family: str, number: Number) -> float:
    """Returns one argument of the distribution of `number`, after checking its unit and its range."""
    if key in _SHAPE_KEYS:
        return size.base_value
    number_kind = kind_of(number.unit.dimension)
    if not (wanted := _RECIPROCAL.get(number_kind) if key == "rate" else number_kind):
        raise ModelError(f"{with_article(number_kind)} has no distribution by 'rate'. Choose another", size.path)
    if kind_of(size.unit.dimension) != wanted:
        written = f"in '{number.unit.text}'" if number.unit.text else "without a unit"
        example = EXAMPLES[wanted] if wanted == "plain" else f"{with_article(wanted)} like {EXAMPLES[wanted]}"
        raise ModelError(f"the number that it describes is written {written}, so write {example}", size.path)
    is_difference = key == "sd" or number.unit.dimension == "temperature difference"
    value = size.value * size.unit.scale if is_difference else size.base_value
    is_spread = key in ("sd", "rate", "scale")
    if value <= 0 and (is_spread or family in ("lognormal", "exponential", "beta")):
        raise ModelError("it must be above 0", size.path)
    if not is_spread and not number.low <= value <= number.high:
        raise ModelError("this lies outside the range of the number that it describes", size.path)
    return value


def _check_percentiles(arguments: dict[str, float], number: Number, path: str) -> None:
    values = [number.low, *(arguments[key] for key in sorted(arguments, key=lambda key: int(key[1:]))), number.high]
    if any(lower >= higher for lower, higher in itertools.pairwise(values)):
        raise ModelError("the percentiles must rise, and lie between the ends of their number's range", path)
