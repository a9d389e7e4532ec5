"""A damped Newton method for a system whose matrix has its own solver, as an Optimistix root finder.

Optimistix's `Newton` is undamped and dense. This one damps by Deuflhard's affine-invariant test,
which compares Newton corrections instead of residuals, so the scale of the equations cannot mislead it.
It runs on NumPy arrays through `iterate`, and traced through `optimistix.root_find`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optimistix as optx
from jaxtyping import Float

# mypy: disable-error-code="override"
Vector = Float[Any, " unknowns"]
Options = dict[str, Any]

KEEP_JACOBIAN = 0.03  # a matrix is used again while it shrinks the correction this fast


def root_mean_square(vector: Vector) -> Any:
    return (vector * vector).mean() ** 0.5


class NewtonState(NamedTuple):
    residual: Vector
    aux: Any
    matrix: Any  # has `scales`, and `solve` for the correction in those scales
    correction: Vector
    damping: Any
    current: Any  # whether the matrix was made at this point
    renew: Any  # whether to make it again before the next trial
    jacobians: Any
    converged: Any
    failed: Any


class DampedNewton(optx.AbstractRootFinder):
    """`options["factor"](y)` gives the factored Jacobian at y, and `options["move"](y, change)` the next y.

    It has converged when a full step leaves no scaled correction above `atol`.
    """

    rtol: float
    atol: float
    norm: Callable[[Vector], Any]
    max_jacobians: int

    def __init__(self, atol: float, max_jacobians: int) -> None:
        self.rtol, self.atol, self.norm, self.max_jacobians = 0.0, atol, root_mean_square, max_jacobians

    def init(self, fn: Callable, y: Vector, args: Any, options: Options, *_: Any) -> NewtonState:
        (residual, aux), matrix = fn(y, args), options["factor"](y)
        yes, no, one, correction = np.True_, np.False_, np.int64(1), -matrix.solve(residual)
        return NewtonState(residual, aux, matrix, correction, np.float64(1), yes, no, one, no, no)

    def step(
        self, fn: Callable, y: Vector, args: Any, options: Options, state: NewtonState, *_: Any
    ) -> tuple:
        xp = y.__array_namespace__()

        def renewed() -> NewtonState:
            matrix = options["factor"](y)
            fresh = state._replace(matrix=matrix, current=np.True_, jacobians=state.jacobians + 1)
            return fresh._replace(correction=-matrix.solve(state.residual))

        old = _choose(state.renew, renewed, lambda: state)
        trial = options["move"](y, old.damping * old.correction * old.matrix.scales)
        residual, aux = fn(trial, args)
        correction = -old.matrix.solve(residual)
        before, after = root_mean_square(old.correction), root_mean_square(correction)
        converged = (old.damping == 1) & (xp.abs(correction).max() <= self.atol)
        accepted = converged | (after <= (1 - old.damping / 4) * before)
        # The damping that is best if the nonlinearity is as strong as this trial found it.
        bend = root_mean_square(correction - (1 - old.damping) * old.correction)
        best = old.damping**2 * before / (2 * bend)
        best = xp.where(xp.isnan(best), 0.0, best)

        def forward() -> tuple[Vector, NewtonState]:
            keep = (old.damping == 1) & (after <= KEEP_JACOBIAN * before)
            damping = xp.minimum(1.0, xp.clip(4 * best, old.damping, 8 * old.damping))
            rest = dict(damping=damping, current=np.False_, renew=~keep, converged=converged)
            return trial, old._replace(residual=residual, aux=aux, correction=correction, **rest)

        def back() -> tuple[Vector, NewtonState]:
            damping = xp.where(old.current, xp.clip(best, old.damping / 8, old.damping / 2), old.damping)
            return y, old._replace(damping=damping, renew=~old.current)

        y, new = _choose(accepted, forward, back)
        spent = new.renew & (new.jacobians >= self.max_jacobians)
        # With few Jacobians to spend, short steps will not arrive, and a nearer start is the better try.
        crawling = new.damping < 1.5 / self.max_jacobians**2
        failed = ~new.converged & (spent | crawling | ~xp.isfinite(before))
        return y, new._replace(failed=failed), new.aux

    def terminate(
        self, fn: Any, y: Vector, args: Any, options: Options, state: NewtonState, *_: Any
    ) -> tuple:
        failure, success = optx.RESULTS.nonlinear_divergence, optx.RESULTS.successful
        return state.converged | state.failed, _choose(state.failed, lambda: failure, lambda: success)

    def postprocess(
        self, fn: Any, y: Vector, aux: Any, args: Any, options: Any, state: Any, *_: Any
    ) -> tuple:
        return _finished(y, state), aux, {}

    def iterate(self, fn: Callable, y: Vector, args: Any, options: Options) -> tuple[Vector, NewtonState]:
        """Step from the host. The mesh may then have any length without anything being compiled again."""
        step = self.step  # binding a method of an Equinox module is slow
        with np.errstate(all="ignore"):  # a trial that overflows is rejected like any other bad one
            state = self.init(fn, y, args, options)
            while not (state.converged or state.failed):
                y, state, _ = step(fn, y, args, options, state)
        return _finished(y, state), state


def _finished(y: Vector, state: NewtonState) -> Vector:
    return _choose(state.converged, lambda: y + state.correction * state.matrix.scales, lambda: y)


def _choose(condition: Any, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
    if isinstance(condition, jax.Array):
        return jax.lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()
