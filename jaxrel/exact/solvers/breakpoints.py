"""Times at which a first life makes the system change abruptly, and which a quadrature must therefore not step over."""

import functools
from collections.abc import Iterator, Sequence
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.exact.solvers.base import Setting, Sizes
from jaxrel.model import spreads
from jaxrel.model.formula_values import values
from jaxrel.model.system import CLOCK, ZERO, Part, System, Term, reads_clock
from jaxrel.numerics.arrays import Values
from jaxrel.numerics.indexing import take

MAX_LIVES = 64
TOO_NARROW = f"more than {MAX_LIVES} different lives hardly vary, or one varies less than the arrays were sized for"

# Coefficients of variation: a life gets breakpoints below the first, and could be missed whole below the second.
_NARROW, _TOO_NARROW = 0.3, 0.05
_BOUNDED = ("fixed", "uniform", "triangular")
# Widths from the centre. They reach far to the left, where a Weibull life has a long tail.
_STEPS = np.array([-36.0, -24.0, -16.0, -10.0, -6.0, -3.0, -1.0, 0.5, 2.0, 4.0, 6.5, 10.0])


@functools.lru_cache(maxsize=16)
def _lives(system: System) -> list[int]:
    """Returns one two-state part for each distinct life that is not exponential."""
    distinct: dict[tuple[Term, int, int], int] = {}
    for index, part in enumerate(system.parts):
        if part.transitions and not part.is_markov and part.life.name != "exponential":
            distinct.setdefault((part.life, part.stress, part.age), index)
    return list(distinct.values())


def _weibulls(formula: object) -> Iterator[Term]:
    """Yields the Weibull laws in a formula whose time is the mission's clock."""
    if isinstance(formula, Term) and reads_clock(formula):
        given = dict(formula.arguments)
        if formula.name == "weibull" and given.pop("time") == CLOCK and not any(map(reads_clock, given.values())):
            yield formula
        for _, argument in formula.arguments:
            yield from _weibulls(argument)


def _weibull_arguments(laws: Sequence[Term], numbers: Values, xp: ModuleType) -> list[Values]:
    """Returns the locations, scales and shapes of the laws."""
    terms = ([dict(law.arguments).get(key, ZERO) for law in laws] for key in ("location", "scale", "shape"))
    return [values(of_key, numbers, np.zeros((1, 1)), xp) for of_key in terms]


def narrow_parts(system: System, numbers: np.ndarray) -> tuple[int, ...]:
    """Returns the parts that get breakpoints. If there are too many, those with the narrowest lives are kept."""
    lives = _lives(system)
    terms = [system.parts[index].life for index in lives]
    with np.errstate(all="ignore"):
        centre, width, _ = spreads.of(terms, numbers)
        variation = dict(zip(lives, np.nan_to_num(np.divide(width, centre)), strict=True))
    variation |= {i: min(variation[i], _NARROW / 2) for i, t in zip(lives, terms, strict=True) if t.name in _BOUNDED}
    if system.is_timed:
        laws = {law: index for index, part in enumerate(system.parts) for law in _weibulls(part.formula)}
        locations, _, shapes = _weibull_arguments(list(laws), numbers, np) if laws else np.zeros((3, 0, 1))
        for index, location, shape in zip(laws.values(), locations[:, 0], shapes[:, 0], strict=True):
            variation[index] = min(variation.get(index, 1.0), 1 / shape, _NARROW / 2 if location else 1.0)
    narrow = sorted((index for index in variation if variation[index] < _NARROW), key=variation.__getitem__)
    if len(narrow) > MAX_LIVES:
        narrow = [index for index in narrow[:MAX_LIVES] if variation[index] < 2 * _TOO_NARROW]
    return tuple(sorted(narrow))


def has_others(system: System, sizes: Sizes) -> bool:
    """Tells whether some life that is not exponential has no breakpoints."""
    return not set(sizes.narrow).issuperset(_lives(system))


def are_missed(system: System, setting: Setting) -> Array:
    """Tells whether a life without breakpoints is so narrow that the estimate of the error could miss it too."""
    others = [system.parts[index].life for index in _lives(system) if index not in setting.sizes.narrow]
    centre, width, _ = spreads.of(others, lax.stop_gradient(setting.numbers), jnp)
    return jnp.any(width < _TOO_NARROW * centre)


def times(system: System, setting: Setting) -> Array:
    """Returns the breakpoints in hours, in no order. They may be negative or infinite."""
    parts = [system.parts[index] for index in setting.sizes.narrow]
    hours: list[Values] = [np.zeros(0)]
    if laws := [law for part in parts for law in _weibulls(part.formula)]:
        location, scale, shape = _weibull_arguments(laws, jnp.asarray(setting.numbers), jnp)
        hours += [location.ravel(), (location + lax.stop_gradient(scale * jnp.exp(_STEPS / shape))).ravel()]
    lives = [part for part in parts if part.transitions]
    if smooth := [part for part in lives if part.life.name not in _BOUNDED]:
        centre, width, _ = spreads.of([part.life for part in smooth], setting.numbers, jnp)
        ages = (centre[:, None] + width[:, None] * _STEPS).ravel()
        hours.append(lax.stop_gradient(_reached(setting, [part for part in smooth for _ in _STEPS], jnp.asarray(ages))))
    # The density jumps at a bound, so the breakpoint must move with it for the derivatives to be right.
    bounds = [(p, ref) for p in lives if p.life.name in _BOUNDED for _, ref in p.life.arguments]
    if bounds:
        hours.append(_reached(setting, [part for part, _ in bounds], take(setting.numbers, [r for _, r in bounds])))
    return jnp.concatenate(hours)


def _reached(setting: Setting, parts: Sequence[Part], ages: Array) -> Array:
    """Returns the time at which each part reaches its entry in `ages`."""
    stress = np.array([part.stress for part in parts])
    gain = ages - take(setting.numbers, [p.age for p in parts])
    ageing = setting.ageing._replace(factors=jnp.maximum(setting.ageing.factors, 1e-100))
    return ageing.after(stress, jnp.zeros(len(parts)), gain)
