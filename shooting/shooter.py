"""The shooting function and its Newton solve, driven from the host on a mesh of any length."""

import math
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from shooting import flow
from shooting.banded import BandedLU, Blocks
from shooting.deadline import Deadline
from shooting.errors import Failure
from shooting.extremal import Extremal
from shooting.flow import Segments
from shooting.hamiltonian import Pontryagin, Weights, parts
from shooting.newton import DampedNewton
from shooting.quiet import quiet_numerics
from shooting.residual import ShootingFunction, boundary_conditions
from shooting.sliding import MOST_LAYERS, Layers, Sliding, SlidingLU
from shooting.switches import Point, switches
from warmstart.chunks import RowKernel
from warmstart.rollout import terminal_constraints

CHUNK = 160
REMEMBERED = 8
NEWTON_TOLERANCE = 3e-5


class Solved(NamedTuple):
    """What Newton's method made of a guess."""

    extremal: Extremal
    converged: bool
    heading: Extremal  # where one more full step would lead
    matrix: SlidingLU  # the last one factored
    layers: Layers
    errors: Float[np.ndarray, "n k"]  # Diffrax's estimate for each segment
    residual: float  # the largest scaled entry of the last correction
    jacobians: int


def _unshared(shared: Array) -> tuple[Weights, Array]:
    return Weights(*shared[: len(Weights._fields)]), shared[len(Weights._fields) :]


def _shared(extremal: Extremal) -> Float[np.ndarray, " weights+data"]:
    return np.concatenate([extremal.weights, extremal.data])


def _kernel(function: Callable[..., Any], kind: type) -> RowKernel:
    return RowKernel(
        function.__name__, lambda model, shared, *row: function(model, *_unshared(shared), kind(*row)), CHUNK
    )


_KERNELS: dict[Callable[..., Any], RowKernel] = {
    function: _kernel(function, Segments)
    for function in (flow.cross, flow.cross_jacobian, flow.sliding_jacobian, flow.look)
}
_KERNELS[switches] = _kernel(switches, Point)
_boundary = RowKernel(
    "boundary", lambda model, shared, *ends: boundary_conditions(model, *_unshared(shared), *ends), 1
)


def compile_ahead(model: Pontryagin, data: Float[np.ndarray, " data"], states: int) -> list[Future]:
    """Start compiling the flow on other threads, so that the warm start runs meanwhile."""
    shared, time = np.append(np.ones(len(Weights._fields)), data), np.zeros(1)
    node, anchor = np.zeros((1, 2 * states + 2)), np.zeros((1, model.system.controls))

    def call(*functions: Any) -> None:
        with quiet_numerics():
            for function in functions:
                _KERNELS[function](model, shared, Segments(time, time, node, anchor, anchor, time))

    pool = ThreadPoolExecutor(2)
    running = [pool.submit(call, flow.cross_jacobian), pool.submit(call, flow.cross, flow.look)]
    pool.shutdown(wait=False)
    return running


class Shooter(ShootingFunction):
    """Evaluates the flow in chunks of one size, so that each problem compiles once. It counts its work."""

    def __init__(self, model: Pontryagin, deadline: Deadline | None = None, sliding: bool = False) -> None:
        self.model, self.deadline, self.sliding, self.jacobians = model, deadline or Deadline(), sliding, 0
        self.work, self.allowance = 0, np.inf  # in chunks of Jacobians
        self._recent: dict[Any, Any] = {}

    def newton(self, guess: Extremal, max_jacobians: int, tolerance: float = NEWTON_TOLERANCE) -> Solved:
        system = Sliding(self, guess, Layers.of(guess.times, MOST_LAYERS if self.sliding else 0))

        def function(unknowns: np.ndarray, _: None) -> tuple[np.ndarray, np.ndarray]:
            self.deadline.check()
            return system.residual(unknowns)

        solver, options = DampedNewton(tolerance, max_jacobians), dict(factor=system.factor, move=system.move)
        root, state = solver.iterate(function, system.start, None, options)
        heading = root if state.converged else system.move(root, state.correction * state.matrix.scales)
        return Solved(
            system.extremal(root),
            bool(state.converged),
            system.extremal(heading),
            state.matrix,
            system.layers,
            state.aux,
            float(np.abs(state.correction).max()),
            int(state.jacobians),
        )

    def constraints(self, extremal: Extremal) -> Float[np.ndarray, " q"]:
        return terminal_constraints(self.model.system, extremal.data, parts(extremal.nodes[-1]).state)[0]

    def jacobian(
        self, extremal: Extremal, sliding: bool = False
    ) -> tuple[Blocks, Float[np.ndarray, "n k 2"]]:
        if self.work > self.allowance:
            raise Failure("gap_not_reached", "It was slow going from a neighbour. Pass this run as start=.")
        self.jacobians, self.work = self.jacobians + 1, self.work + math.ceil(len(extremal.times) / CHUNK)
        return super().jacobian(extremal, sliding)

    def over(self, function: Callable[..., Any], extremal: Extremal, rows: Any) -> Any:
        """The mesh's tests, the predictor and Newton often ask in turn about the same points."""
        shared = _shared(extremal)
        key = function, b"".join([array.tobytes() for array in (shared, *rows)])
        if key not in self._recent:
            if len(self._recent) >= REMEMBERED:
                del self._recent[next(iter(self._recent))]
            self._recent[key] = _KERNELS[function](self.model, shared, rows)
        return self._recent[key]

    def boundary(self, extremal: Extremal) -> tuple[Any, Any, Any]:
        e, last = extremal, np.concatenate([extremal.nodes[-1], extremal.multipliers])
        initial, terminal, slopes = _boundary(self.model, _shared(e), [e.nodes[:1], last[None]])
        return initial[0], terminal[0], slopes[0]

    def factor(self, blocks: Blocks, scales: Float[np.ndarray, " unknowns"]) -> BandedLU:
        return BandedLU.of(blocks, scales)

    def invert(self, matrix: Float[np.ndarray, "j j"]) -> Float[np.ndarray, "j j"]:
        """Not finite if it is singular."""
        try:
            return np.linalg.inv(matrix)
        except np.linalg.LinAlgError:
            return np.nan * matrix
