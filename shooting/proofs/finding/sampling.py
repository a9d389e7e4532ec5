"""The model in ordinary floating point, at many points at once."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from shooting.runtime.chunks import map_chunks
from shooting.runtime.kernels import compiled
from shooting.statement.equations import Equations
from shooting.statement.model import Model

CHUNK = 1024  # one size, so that each function compiles once


class Sampler:
    """Evaluates f, y and the rates, in that order along one axis. Arguments broadcast."""

    def __init__(self, model: Model) -> None:
        self.equations, self.numbers = model.equations, model.numbers

    def values(self, t: Any, x: Any, u: Any) -> Float[np.ndarray, "*points n+1+budgets"]:
        return self._in_chunks(_values, t, x, u)

    def slopes(self, t: Any, x: Any, u: Any) -> Float[np.ndarray, "*points n+1+budgets n"]:
        """Their derivatives in x."""
        return self._in_chunks(_slopes, t, x, u)

    def terminal(self, x: Float[np.ndarray, " n"]) -> tuple[np.ndarray, np.ndarray]:
        """The terminal equalities and then the inequalities, and their Jacobian."""
        values, slopes = _terminal(self.equations, x, self.numbers.params)
        return np.asarray(values), np.asarray(slopes)

    def _in_chunks(self, function: Callable[..., Array], t: Any, x: Any, u: Any) -> np.ndarray:
        shape = np.broadcast_shapes(np.shape(t), np.shape(x)[:-1], np.shape(u)[:-1])
        columns: list[np.ndarray] = [np.broadcast_to(t, shape).reshape(-1).astype(float)]
        columns += [np.broadcast_to(a, (*shape, a.shape[-1])).reshape(-1, a.shape[-1]) for a in (x, u)]
        result = map_chunks(
            lambda *rows: function(self.equations, *rows, self.numbers.params), columns, CHUNK
        )
        return result.reshape(shape + result.shape[1:])


class Structure(NamedTuple):
    """What random points show of the model's form. It chooses a method and proves nothing."""

    linear: bool  # f = A(t)·x + g(t, u)
    linear_costs: bool  # so are the output, the rates and the terminal constraints
    autonomous: bool
    curved: Bool[np.ndarray, " m"]  # not affine in this control
    rough: Bool[np.ndarray, " m"]  # nor a quadratic in it alone


def probe(sampler: Sampler) -> Structure:
    numbers, random, count = sampler.numbers, np.random.default_rng(0), 128
    n, m = len(numbers.x0), len(numbers.low)
    t = random.uniform(0, numbers.horizon, (2, count))
    sizes = 10.0 ** random.uniform(-3, 3, (2, count, 1))
    x = numbers.x0 + np.where(numbers.x0 == 0, 1, numbers.x0) * sizes * random.normal(size=(2, count, n))
    u = random.uniform(numbers.low, numbers.high, (2, count, m))

    def differs(values: np.ndarray, stencil: list[int]) -> np.ndarray:
        change, size = np.tensordot(stencil, values, 1), np.abs(values).max(axis=0)
        return np.abs(change) > 1e-10 * size

    slopes = sampler.slopes(t[0], x, u)
    bends = differs(slopes, [1, -1]) | ~np.isfinite(slopes).all(axis=0)
    ends = np.array([[sampler.terminal(point)[1] for point in points[:8]] for points in x])
    curved, rough = np.zeros((2, m), dtype=bool)
    for i, own in enumerate(np.eye(m, dtype=bool)):
        along = sampler.values(t[0], x[0], np.where(own, np.linspace(u[0], u[1], 4), u[0]))
        square = np.array([u[0], np.where(own, u[1], u[0]), np.where(own, u[0], u[1]), u[1]])
        coupled = differs(sampler.values(t[0], x[0], square), [1, -1, -1, 1]).any()
        rough[i] = coupled or differs(along, [1, -3, 3, -1]).any()
        curved[i] = rough[i] or differs(along, [1, -1, -1, 1]).any()
    return Structure(
        linear=not bends[:, :n].any(),
        linear_costs=not (bends[:, n:].any() or differs(ends, [1, -1]).any()),
        autonomous=not differs(sampler.values(t, x[0], u[0]), [1, -1]).any(),
        curved=curved,
        rough=rough,
    )


def stacked(equations: Equations, t: Array, x: Array, u: Array, p: Array) -> Float[Array, " n+1+budgets"]:
    parts = equations.dynamics(t, x, u, p), equations.output(t, x, p)[None], equations.rates(t, x, u, p)
    return jnp.concatenate(parts)


@compiled
def _values(equations: Equations, t: Array, x: Array, u: Array, p: Array) -> Array:
    return jax.vmap(partial(stacked, equations), (0, 0, 0, None))(t, x, u, p)


@compiled
def _slopes(equations: Equations, t: Array, x: Array, u: Array, p: Array) -> Array:
    return jax.vmap(jax.jacfwd(partial(stacked, equations), 1), (0, 0, 0, None))(t, x, u, p)


@compiled
def _terminal(equations: Equations, x: Array, p: Array) -> tuple[Array, Array]:
    def constraints(x: Array) -> Array:
        return jnp.concatenate([equations.terminal_eq(x, p), equations.terminal_ineq(x, p)])

    return constraints(x), jax.jacfwd(constraints)(x)
