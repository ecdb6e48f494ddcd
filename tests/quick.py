"""The exact engine with the least compiling, for tests in which that is most of the time."""

import functools

import jax

from jaxrel.engines.sizing import sizes
from jaxrel.exact import engine
from jaxrel.numerics.compiling import for_brief_work as options


def jit(function, **keys):
    return jax.jit(function, compiler_options=options(), **keys)


@functools.cache
def _evaluate():
    return jit(engine.evaluate, static_argnums=range(4))


def answer(model, names, room=None):
    """With one `room` for all the numbers that a test tries, it compiles once."""
    for name in names:
        assert engine.why_unsupported(model.system, name) is None
    return jax.device_get(_evaluate()(model.system, tuple(names), 0, room or sizes(model), model.inputs()))


def check(figure, expected, rel):
    """The value is within its own estimate of the error, and that is within `rel`."""
    assert abs(figure.value - expected) <= figure.error + 1e-9 * abs(expected), (figure, expected)
    assert figure.error <= rel * abs(expected), (figure, expected)
