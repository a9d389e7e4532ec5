"""The multiple-shooting function and its Newton solve, on a mesh of any length."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from shooting import flow
from shooting.banded import BandedLU, Blocks
from shooting.deadline import Deadline
from shooting.extremal import Extremal
from shooting.flow import Crossing, Local, Segments
from shooting.hamiltonian import Pontryagin, Weights, parts
from shooting.newton import DampedNewton
from shooting.quiet import quiet_numerics
from warmstart.chunks import compiled, map_chunks
from warmstart.rollout import terminal_constraints

CHUNK = 128
REMEMBERED = 5
NEWTON_TOLERANCE = 3e-5


class Solved(NamedTuple):
    """What Newton's method made of a guess."""

    extremal: Extremal
    converged: bool
    heading: Extremal  # where one more full step would lead
    matrix: BandedLU  # the last one factored
    errors: Float[np.ndarray, "n k"]  # Diffrax's estimate for each segment
    residual: float  # the largest scaled entry of the last correction
    jacobians: int


def boundary_conditions(
    model: Pontryagin, weights: Weights, data: Array, first: Array, last: Array
) -> tuple[Float[Array, " d"], Float[Array, " d+q"], Float[Array, "d+q k+q"]]:
    """`last` is the last node followed by the multipliers. The third result is the second's Jacobian."""

    def terminal(last: Array) -> Array:
        return model.terminal_conditions(last[: len(first)], last[len(first) :], weights, data)

    return model.initial_conditions(first, data), terminal(last), jax.jacfwd(terminal)(last)


def _over_segments(function: Callable[..., Any]) -> Any:
    def kernel(model: Pontryagin, weights: Array, data: Array, *rows: Array) -> Any:
        return jax.vmap(partial(function, model, Weights(*weights), data))(Segments(*rows))

    return compiled(kernel, 0)


_cross, _cross_jacobian, _look = map(_over_segments, (flow.cross, flow.cross_jacobian, flow.look))
_boundary = compiled(lambda model, weights, *rest: boundary_conditions(model, Weights(*weights), *rest), 0)


def compile_ahead(model: Pontryagin, data: Float[np.ndarray, " data"], states: int) -> list[Future]:
    """Start compiling the flow on other threads, so that the warm start runs meanwhile."""
    m, times, weights = model.system.controls, np.zeros(CHUNK), np.ones(len(Weights._fields))
    rows = (
        times,
        times,
        np.zeros((CHUNK, 2 * states + 2)),
        np.zeros((CHUNK, m)),
        np.zeros((CHUNK, m)),
        times > 0,
    )

    def call(*kernels: Any) -> None:
        with quiet_numerics():
            for kernel in kernels:
                kernel(model, weights, data, *rows)

    pool = ThreadPoolExecutor(2)
    running = [pool.submit(call, _cross_jacobian), pool.submit(call, _cross, _look)]
    pool.shutdown(wait=False)
    return running


class Shooter:
    """Evaluates the flow in chunks of one size, so that each problem compiles once. It counts its work."""

    def __init__(self, model: Pontryagin, deadline: Deadline | None = None) -> None:
        self.model, self.deadline, self.jacobians = model, deadline or Deadline(), 0
        self._recent: dict[Any, Any] = {}

    def cross(self, extremal: Extremal, segments: Segments) -> Crossing:
        return self._map(_cross, extremal, segments)

    def look(self, extremal: Extremal) -> Local:
        """The field and the control at every node."""
        e = extremal
        return self._map(_look, e, Segments(e.times, e.times, e.nodes, e.anchors, e.anchors, e.times < 0))

    def residual(self, extremal: Extremal) -> tuple[Float[np.ndarray, " unknowns"], Float[np.ndarray, "n k"]]:
        """The shooting function, and each segment's error estimate."""
        crossing = self.cross(extremal, extremal.segments())
        initial, terminal, _ = self._boundary(extremal)
        return np.concatenate(
            [initial, (crossing.node - extremal.nodes[1:]).ravel(), terminal]
        ), crossing.error

    def constraints(self, extremal: Extremal) -> Float[np.ndarray, " q"]:
        return terminal_constraints(self.model.system, extremal.data, parts(extremal.nodes[-1]).state)[0]

    def jacobian(self, extremal: Extremal) -> Blocks:
        self.jacobians += 1
        return Blocks(self._map(_cross_jacobian, extremal, extremal.segments()), self._boundary(extremal)[2])

    def newton(self, guess: Extremal, max_jacobians: int, tolerance: float = NEWTON_TOLERANCE) -> Solved:
        def function(unknowns: np.ndarray, _: None) -> tuple[np.ndarray, np.ndarray]:
            self.deadline.check()
            return self.residual(guess.with_unknowns(unknowns))

        def factor(unknowns: np.ndarray, _: None) -> BandedLU:
            extremal = guess.with_unknowns(unknowns)
            return BandedLU.of(self.jacobian(extremal), extremal.scales())

        solver = DampedNewton(tolerance, max_jacobians)
        root, state = solver.iterate(function, guess.unknowns, None, dict(factor=factor, move=guess.move))
        size = float(np.abs(state.correction).max())
        return Solved(
            guess.with_unknowns(root),
            bool(state.converged),
            guess.with_unknowns(guess.move(root, state.correction * state.matrix.scales)),
            state.matrix,
            state.aux,
            size,
            int(state.jacobians),
        )

    def _boundary(self, e: Extremal) -> list[np.ndarray]:
        last = np.concatenate([e.nodes[-1], e.multipliers])
        return [
            np.asarray(part) for part in _boundary(self.model, np.array(e.weights), e.data, e.nodes[0], last)
        ]

    def _map(self, kernel: Any, extremal: Extremal, segments: Segments) -> Any:
        """The mesh's tests, the predictor and Newton often ask in turn about the same points."""
        arguments = [np.array(extremal.weights), extremal.data, *map(np.asarray, segments)]
        key = kernel, b"".join(argument.tobytes() for argument in arguments)
        if key not in self._recent:
            if len(self._recent) >= REMEMBERED:
                del self._recent[next(iter(self._recent))]
            self._recent[key] = map_chunks(partial(kernel, self.model, *arguments[:2]), arguments[2:], CHUNK)
        return self._recent[key]
