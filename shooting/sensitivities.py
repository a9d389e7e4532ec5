"""d optimum/d parameter by the envelope theorem: only the Lagrangian's explicit dependence counts."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from shooting.bracket import Bracket
from shooting.control_law import Choice
from shooting.curve import Curve
from shooting.errors import ProblemError
from shooting.hamiltonian import Pontryagin, Weights, parts
from shooting.inputs import Parameters
from shooting.problem import Problem
from shooting.scaling import Scaled
from warmstart.chunks import chunks
from warmstart.kernels import Kernel

CHUNK = 512


def sensitivities(model: Pontryagin, scaled: Scaled, found: Bracket) -> dict[str, Any]:
    problem, e = scaled.problem, found.dense
    if not problem.params:
        return {}
    # Each node's weight in the integral over time, and zero for the rows that fill up a chunk.
    weight = np.zeros(len(e.times) + -len(e.times) % CHUNK)
    pieces = Curve.quartic(e.times, np.arange(len(e.times)))
    np.add.at(weight, pieces.samples, pieces.quadrature())
    kernel = partial(_by_data, model, np.array(e.weights), e.data, e.nodes[[0, -1]], e.multipliers)
    rows = chunks([e.times, e.nodes, found.local.logit, found.local.r], CHUNK)
    results = [kernel(w, *row) for w, row in zip(weight.reshape(-1, CHUNK), rows, strict=True)]
    by_data = scaled.units.output * (np.asarray(results[0][0]) + sum(np.asarray(r[1]) for r in results))
    count = len(problem._numbers.params)
    for index, slope in (number_slopes(problem) if problem._slopes is None else problem._slopes).items():
        by_data[index] += by_data[count : count + len(slope)] @ slope
    slopes = problem._equations.unpack(by_data[:count])
    return {name: slope if slope.ndim else float(slope) for name, slope in slopes.items()}


def _lagrangian_by_data(
    model: Pontryagin,
    weights: Array,
    data: Array,
    ends: Array,
    multipliers: Array,
    weight: Array,
    *rows: Array,
) -> tuple[Array, Array]:
    def boundary(data: Array) -> Array:
        first, last = parts(ends[0]), parts(ends[1])
        return first.costate @ model.system.start(data) + model.terminal_cost(last.state, multipliers, data)

    def running(data: Array) -> Array:
        def hamiltonian(t: Array, node: Array, logit: Array, r: Array) -> Array:
            return model.hamiltonian(t, node, Choice(logit, r), Weights(*weights), data)

        return jnp.sum(weight * jax.vmap(hamiltonian)(*rows))

    return jax.grad(boundary)(data), jax.grad(running)(data)


_by_data = Kernel(_lagrangian_by_data)


class _Watched(Parameters):
    """Notes which parameters are read."""

    read: set[str]

    def __getitem__(self, name: str) -> Any:
        self.read.add(name)
        return super().__getitem__(name)


def number_slopes(problem: Problem) -> dict[int, Float[np.ndarray, " numbers"]]:
    """The derivatives of x0, the horizon, the bounds and the limits, by each parameter value they read.

    Their functions need not be written in JAX, so they are differenced.
    """
    values, here = problem._numbers.params, np.hstack(problem._numbers[1:])

    def quotient(index: int, step: float) -> np.ndarray | None:
        moved = values + step * (np.arange(len(values)) == index)
        try:
            return (np.hstack(problem._numbers_for(problem._equations.unpack(moved))[1:]) - here) / step
        except ProblemError:  # the parameter is at the edge of its range
            return None

    watched = _Watched(problem.params)
    watched.read = set()
    problem._numbers_for(watched)
    slopes = {}
    for name, indices in problem._equations.unpack(np.arange(len(values))).items():
        # Small parameters are all tried, since a function can also read them by p.get or **p.
        for index in np.ravel(indices) if name in watched.read or np.size(indices) <= 100 else ():
            step = 1e-6 * (abs(values[index]) or 1.0)
            sides = [side for side in (quotient(index, step), quotient(index, -step)) if side is not None]
            slopes[int(index)] = np.mean(sides, axis=0) if sides else np.nan * here
    return slopes
