"""Problems are stated only when they are asked for, since tracing all of them takes seconds."""

from dataclasses import fields
from importlib import import_module

import jax.numpy as jnp

from benchmarks.problems import Case
from shooting import Problem

CASES, FURTHER, UNSCORED = {}, {}, {}


def known(optimum, scale, change, cases=CASES):
    """Registers a function that gives the keywords of a `Problem`."""

    def register(keywords):
        cases[keywords.__name__] = lambda: Case(
            Problem(**keywords()), optimum, scale, doubt=2 * change + 2e-6
        )
        return keywords

    return register


def example(name):
    problem = import_module(f"examples.{name}").problem
    return {field.name: getattr(problem, field.name) for field in fields(problem) if field.init}


def magnitude(value):
    return jnp.array([value, -value])


def state(k, sign=1):
    return lambda t, x, p: sign * x[k]


def target(*values):
    return lambda x, p: x[: len(values)] - jnp.array(values)
