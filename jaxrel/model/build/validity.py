"""The checks that loading makes of a model's numbers, as one flag, for numbers that JAX traces or has changed."""

import itertools
import operator
from collections.abc import Iterator, Sequence
from types import ModuleType

import numpy as np

from jaxrel.model.build.groups import ALPHA_ROUNDING, SAME_NUMBER
from jaxrel.model.inputs import Inputs, refs_of
from jaxrel.model.schema.quantities import Number
from jaxrel.model.system import CONSTANTS, CommonCause, System
from jaxrel.numerics.arrays import Flag, Values


def are_valid(parameters: Sequence[Number], system: System, inputs: Inputs, xp: ModuleType) -> Flag:
    """Returns whether loading would accept `inputs`. `xp` is NumPy or `jax.numpy`."""
    numbers = inputs.numbers
    checks = [_in_range(parameters, numbers[len(CONSTANTS) :]), *_in_order(parameters, numbers[len(CONSTANTS) :])]
    for cause in {cause.parts: cause for cause in system.common_causes}.values():
        checks += _of_common_cause(system, cause, numbers)
    for condition in {condition for stress in system.stresses for condition in stress.environment}:
        if condition.name == "temperature" and condition.series is not None:
            checks.append(numbers[int(condition.value)] + inputs.series[condition.series].min() > 0)
    checks += [xp.isfinite(factors) for factors in inputs.functions.values()]
    return xp.array([check.all() for check in checks]).all()


def series_are_valid(series: Sequence[Number], inputs: Inputs, xp: ModuleType) -> Flag:
    """Returns whether loading would accept these values of series."""
    checks = [_in_range([each], each.value * each.unit.scale + each.unit.shift).all() for each in series]
    if inputs.load is not None:  # It is NaN if it was scaled to a peak, and is never above 0.
        checks.append(xp.isfinite(inputs.load).all())
    return xp.array(checks, bool).all()


def _in_range(parameters: Sequence[Number], values: Values) -> Values:
    low = np.array([number.low for number in parameters])
    high = np.array([number.high for number in parameters])
    may_be_low = np.array([not number.above_low for number in parameters], bool)
    return ((values > low) | (may_be_low & np.isfinite(low) & (values == low))) & (values <= high) & (values < np.inf)


def _in_order(parameters: Sequence[Number], values: Values) -> Iterator[Values]:
    """Yields whether the corners of distributions rise, and the temperatures of tables, and the values of curves."""
    indices = {number.path: index for index, number in enumerate(parameters)}
    rising: list[tuple[int, int]] = []
    not_falling: list[tuple[int, int]] = []
    for path, index in indices.items():
        if path.endswith((".uniform.low", ".triangular.low")):
            stem = path.removesuffix("low")
            rising.append((index, indices[f"{stem}high"]))
            if (mode := indices.get(f"{stem}mode")) is not None:
                not_falling += [(index, mode), (mode, indices[f"{stem}high"])]
        elif path.endswith((".table.1.1", ".curve.1.1")):
            rows = (indices.get(f"{path.removesuffix('1.1')}{row}.1", -1) for row in itertools.count(1))
            rising += itertools.pairwise(itertools.takewhile(lambda row: row >= 0, rows))
    for pairs, holds in ((rising, operator.lt), (not_falling, operator.le)):
        if pairs:
            earlier, later = np.transpose(pairs)
            yield holds(values[earlier], values[later])


def _of_common_cause(system: System, cause: CommonCause, numbers: Values) -> Iterator[Values]:
    """Yields whether the members share one rate and one stress, and whether the alpha factors add up to 1."""
    if "alpha" in cause.share.model:
        yield abs(numbers[np.array(cause.share.factors)].sum() - 1) <= ALPHA_ROUNDING
    members = [system.parts[index] for index in cause.parts]
    stresses = [numbers[np.array(refs_of(system.stresses[n]), int)] for n in {part.stress for part in members}]
    lives = {part.life.arguments[0] for part in members}
    rates = [numbers[int(ref)] if key == "rate" else 1 / numbers[int(ref)] for key, ref in lives]
    for first, *others in (stresses, rates):
        yield from (abs(other - first) <= 2 * SAME_NUMBER * abs(first) for other in others)
