"""Problems are stated only when they are asked for, since tracing all of them takes seconds."""

import jax.numpy as jnp

from benchmarks.problems import Case
from shooting import Problem

CASES, UNSCORED = {}, {}


def known(optimum, scale, change, cases=CASES):
    """Registers a function that gives the keywords of a `Problem`."""

    def register(keywords):
        cases[keywords.__name__] = lambda: Case(
            Problem(**keywords()), optimum, scale, doubt=2 * change + 2e-6
        )
        return keywords

    return register


def magnitude(value):
    return jnp.array([value, -value])


def state(k, sign=1):
    return lambda t, x, p: sign * x[k]


def target(*values):
    return lambda x, p: x[: len(values)] - jnp.array(values)
