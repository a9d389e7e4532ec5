"""The one transcription behind every direct formulation: Radau collocation, as a sparse program.

The control is constant on each of the equal intervals of [0, 1], and the state is a cubic that obeys
the field at three points of each. The scheme has order 5 and damps stiff modes, as P3θ needs.
"""

import dataclasses
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float

from shooting.direct.nlp import Program, minimise
from shooting.direct.sparse import PatternTooSmall, Term, assemble

# The start of an interval, then its Radau points. The last of them starts the next interval.
_KNOTS = np.array([0, (4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1])
POINTS = len(_KNOTS) - 1
# From a cubic's values at the knots to its slopes at the Radau points.
_SLOPES = (np.vander(_KNOTS[1:], POINTS, increasing=True) * np.arange(1, POINTS + 1)) @ np.linalg.inv(
    np.vander(_KNOTS, increasing=True)
)[1:]


@dataclasses.dataclass(frozen=True, eq=False)
class Mayer:
    """Minimise the last state, z, at t = 1. Every control lies in [0, 1].

    Each function takes a last argument `data`, so that compiled code serves every value of it.
    """

    field: Callable[..., Float[Array, " d"]]  # (t, X, controls, data)
    path: Callable[..., Float[Array, " c"]]  # (t, X, controls, data), at most 0
    inequalities: Callable[..., Float[Array, " i"]]  # (X(1), data), at most 0
    equalities: Callable[..., Float[Array, " e"]]  # (X(1), data), equal to 0
    z_starts_free: bool = False  # whether z(0) may be anything above its given value
    cache: dict[Any, Any] = dataclasses.field(default_factory=dict)


class Iterate(NamedTuple):
    """The unknowns. The first row of `states` is the initial condition."""

    states: Float[np.ndarray, "1+3*intervals d"]  # at `state_times`
    controls: Float[np.ndarray, "intervals m"]


class Found(NamedTuple):
    iterate: Iterate
    converged: bool
    reason: str
    iterations: int


def state_times(intervals: int) -> Float[np.ndarray, " 1+3*intervals"]:
    return np.append(0.0, (np.arange(intervals)[:, None] + _KNOTS[1:]) / intervals)


def solve_mayer(mayer: Mayer, data: Any, guess: Iterate, shift: Any, max_iterations: int) -> Found:
    """The local optimum near `guess`. `shift` is added to the terminal constraints."""
    w = np.concatenate([guess.states.ravel(), guess.controls.ravel()])

    def attempt(near: np.ndarray | None) -> Found:
        outcome = minimise(_transcribe(mayer, data, guess, shift, near), w, max_iterations)
        return Found(_unpack(outcome.unknowns, guess), outcome.converged, outcome.reason, outcome.iterations)

    with suppress(PatternTooSmall):
        return attempt(near=w)
    return attempt(near=None)


def _unpack(w: np.ndarray, like: Iterate) -> Iterate:
    states, controls = np.split(w, [like.states.size])
    return Iterate(states.reshape(like.states.shape), controls.reshape(like.controls.shape))


def _transcribe(mayer: Mayer, data: Any, guess: Iterate, shift: Any, near: np.ndarray | None) -> Program:
    """The rows are each Radau point's defects and path constraints, then the terminal constraints."""
    intervals, d = len(guess.controls), guess.states.shape[1]
    size = guess.states.size + guess.controls.size
    index = _unpack(np.arange(size), guess)
    end = guess.states[-1]
    paths = jax.eval_shape(mayer.path, 1.0, end, guess.controls[-1], data).size
    inequalities = jax.eval_shape(mayer.inequalities, end, data).size
    equalities = jax.eval_shape(mayer.equalities, end, data).size
    point_rows = np.arange(POINTS * intervals * (d + paths)).reshape(-1, d + paths)
    end_rows = point_rows.size + np.arange(inequalities + equalities)[None]
    is_equality = np.append(point_rows % (d + paths) < d, np.arange(end_rows.size) >= inequalities)

    # The defect at a Radau point is the cubic's slope less the field, both per interval.
    knots = index.states[POINTS * np.arange(intervals)[:, None] + np.arange(POINTS + 1)]
    slopes, rows, columns = np.broadcast_arrays(
        _SLOPES[None, :, :, None], point_rows[:, :d].reshape(intervals, POINTS, 1, d), knots[:, None]
    )
    linear = scipy.sparse.coo_array(
        (slopes.ravel(), (rows.ravel(), columns.ravel())), shape=(len(is_equality), size)
    )
    reads = np.hstack([index.states[1:], np.repeat(index.controls, POINTS, axis=0)])
    weights = np.append(np.full(d, -1 / intervals), np.ones(paths))
    terms = [Term(mayer, _point_function(d), data, state_times(intervals)[1:], reads, point_rows, weights)]
    if end_rows.size:
        terms.append(
            Term(mayer, _at_end, data, np.ones(1), index.states[-1:], end_rows, np.ones(end_rows.size))
        )

    low, high = np.full(size, -np.inf), np.full(size, np.inf)
    low[index.controls], high[index.controls] = 0.0, 1.0
    low[index.states[0]] = high[index.states[0]] = guess.states[0]
    if mayer.z_starts_free:
        high[index.states[0, -1]] = np.inf
    cost = np.zeros(size)
    cost[index.states[-1, -1]] = intervals  # so that a barrier weight costs the same on every mesh
    constant = np.zeros(len(is_equality))
    constant[end_rows] = shift
    return Program(cost, low, high, is_equality, *assemble(linear, constant, terms, near))


@cache  # since compiled code is found by its function
def _point_function(d: int) -> Callable[..., Array]:
    def at_point(mayer: Mayer, data: Any, t: Float[Array, ""], point: Float[Array, " d+m"]) -> Array:
        return jnp.concatenate([part(t, point[:d], point[d:], data) for part in (mayer.field, mayer.path)])

    return at_point


def _at_end(mayer: Mayer, data: Any, t: Float[Array, ""], state: Float[Array, " d"]) -> Array:
    return jnp.concatenate([mayer.inequalities(state, data), mayer.equalities(state, data)])
