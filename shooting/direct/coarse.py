"""P0 and P1 on a coarse mesh, by single shooting and SLSQP: a first guess for the other methods.

The control is piecewise linear between evenly spaced knots.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import OptimizeResult, minimize

from shooting.direct.independent import independent
from shooting.scaled.rollout import Rollout, linearise, roll_out, stage_times
from shooting.scaled.system import System

FEASIBLE = 1e-4  # a scaled constraint miss that shooting can take over from
WATCHED_PER_INTERVAL = 4  # the times in each interval at which y ≤ z is imposed
WEIGHT = 10.0  # on the cost: SLSQP starts from a unit Hessian, and this lengthens its first steps
HEAD_START = 1e-6  # of P1's z; with none, z − y is 0 all the way up, and SLSQP finds no feasible step
FAR = 1e6  # stands in for the values of a rollout that blew up, so that the line search backs off

Vector = Float[np.ndarray, " _"]
Matrix = Float[np.ndarray, "_ _"]


class Guess(NamedTuple):
    control: Float[np.ndarray, "knots m"]
    multipliers: Float[np.ndarray, " q"]
    rollout: Rollout
    converged: bool = False  # to a local optimum

    @property
    def rank(self) -> tuple[bool, float]:
        """Feasible guesses first, by their peak; then the others, by their miss."""
        missed = not self.rollout.miss <= FEASIBLE
        return missed, self.rollout.miss if missed else float(self.rollout.outputs.max())


class CoarseMesh:
    """The watched outputs and the terminal constraints, as functions of the control's knots."""

    def __init__(
        self, system: System, data: Vector, intervals: int, steps: int, stop: Callable[[], bool]
    ) -> None:
        """`steps`, of integration, is a multiple of `intervals`. `stop()` ends a solve early."""
        self.system, self.data, self.intervals, self.stop = system, data, intervals, stop
        self.times = np.linspace(0, 1, steps + 1)
        place = stage_times(self.times) * intervals
        self.interval = np.arange(steps) * intervals // steps
        part = place - self.interval[:, None]
        self.hats = np.stack([1 - part, part], axis=-1)  # (steps, 3, 2): the weights of an interval's knots
        self.every = max(1, steps // (intervals * WATCHED_PER_INTERVAL))
        self._last: tuple[bytes, Rollout] | None = None

    def roll_out(self, knots: Vector) -> Rollout:
        if self._last is None or self._last[0] != knots.tobytes():
            values = knots.reshape(self.intervals + 1, -1)
            controls = self.hats @ np.stack([values[self.interval], values[self.interval + 1]], axis=1)
            self._last = knots.tobytes(), roll_out(self.system, self.data, self.times, controls)
        return self._last[1]

    def watch(self, intermediate_result: OptimizeResult) -> None:
        if self.stop():
            raise StopIteration

    def values(self, knots: Vector) -> tuple[Vector, Vector]:
        rollout = self.roll_out(knots)
        outputs, constraints = rollout.outputs[:: self.every], rollout.constraints
        if not rollout.finite:
            return np.full_like(outputs, FAR), np.full_like(constraints, FAR)
        return outputs, constraints

    def slopes(self, knots: Vector) -> tuple[Matrix, Matrix]:
        rollout, m = self.roll_out(knots), self.system.controls
        linear = linearise(self.system, self.data, rollout)
        by_knots = np.einsum("kdjm,kjh->kdhm", linear.by_control, self.hats)
        d = rollout.states.shape[1]
        by_state = linear.by_state.reshape(self.intervals, -1, d, d)
        by_knots = by_knots.reshape(self.intervals, -1, d, 2 * m)
        # Within all intervals at once: the state after each step, by the first state and the two knots.
        within = np.concatenate([by_state, by_knots], axis=-1)
        for step in range(1, within.shape[1]):
            within[:, step] = by_state[:, step] @ within[:, step - 1]
            within[:, step, :, d:] += by_knots[:, step]
        # Then from one interval to the next: that first state and those two knots, by every knot.
        inputs, unit = np.zeros((self.intervals + 1, d + 2 * m, knots.size)), np.eye(knots.size)
        for k in range(self.intervals):
            inputs[k, d:] = unit[k * m : (k + 2) * m]
            inputs[k + 1, :d] = within[k, -1] @ inputs[k]
        outputs = np.einsum("ksd,ksdj->ksj", linear.output_by_state.reshape(self.intervals, -1, d), within)
        watched = (outputs[:, self.every - 1 :: self.every] @ inputs[:-1]).reshape(-1, knots.size)
        constraints = rollout.constraints_by_state @ inputs[-1, :d]
        return _tamed(np.vstack([np.zeros(knots.size), watched])), _tamed(constraints)


def solve_p0(
    mesh: CoarseMesh, control: Float[np.ndarray, "knots m"], iterations: int, weight: float = WEIGHT
) -> Guess:
    """Minimise a constant z with y ≤ z. If that ends infeasible, restore the constraints and try again."""

    def level(y: Vector, z: Vector) -> tuple[Vector, Matrix, Matrix]:
        return np.full_like(y, z[0]), np.zeros((len(y), len(y))), np.ones((len(y), 1))

    def descend(control: Matrix) -> Guess:
        peak = mesh.values(control.ravel())[0].max(keepdims=True)
        return _minimise_level(mesh, control, level, peak, (-np.inf, np.inf), iterations, weight)

    guesses = [descend(control)]
    if not guesses[0].rollout.miss <= FEASIBLE:
        guesses.append(restore(mesh, guesses[0].control if guesses[0].rollout.finite else control))
        if guesses[1].rollout.miss <= FEASIBLE:
            guesses.append(descend(guesses[1].control))
    return min(guesses, key=lambda guess: guess.rank)


def solve_p1(mesh: CoarseMesh, start: Guess, iterations: int) -> Guess:
    """Minimise z(1) with z' = max(y', 0)(1 − v) and y ≤ z, from a solution of P0.

    Started cold, P1 can stop at a wrong value. From P0's control, with the v of Proposition 3.1, it
    starts at its own optimum; if SLSQP then does worse than that start, the start is the answer.
    """
    y = mesh.values(start.control.ravel())[0]
    cells = len(y) - 1
    owner = np.eye(mesh.intervals)[np.arange(cells) * mesh.intervals // cells]  # cell -> interval of v
    difference = np.diff(np.eye(cells + 1), axis=0)

    def so_far(by_cell: np.ndarray) -> np.ndarray:
        return np.cumulative_sum(by_cell, axis=0, include_initial=True)

    def level(y: Vector, v: Vector) -> tuple[Vector, Matrix, Matrix]:
        rise, share = np.maximum(np.diff(y), 0), 1 - owner @ v
        by_output = so_far((share * (rise > 0))[:, None] * difference)
        return y[0] + HEAD_START + so_far(rise * share), by_output, -so_far(rise[:, None] * owner)

    found = _minimise_level(mesh, start.control, level, _least_v(y, owner), (0, 1), iterations)
    return found if found.converged and found.rank <= start.rank else start


def restore(mesh: CoarseMesh, control: Float[np.ndarray, "knots m"]) -> Guess:
    """Come as close to meeting the constraints as possible, with no regard for the peak."""
    first = mesh.roll_out(control.ravel())
    equality = np.arange(len(first.constraints)) >= first.inequalities

    def violation(knots: Vector) -> tuple[float, Vector]:
        constraints = mesh.values(knots)[1]
        missed = np.where(equality, constraints, np.maximum(constraints, 0))
        size = np.sqrt(missed @ missed + 1e-10)
        return size, missed @ mesh.slopes(knots)[1] / size

    bounds, options = [(0, 1)] * control.size, dict(maxfun=150)
    found = minimize(
        violation, control.ravel(), jac=True, bounds=bounds, options=options, callback=mesh.watch
    )
    return Guess(found.x.reshape(control.shape), 0 * first.constraints, mesh.roll_out(found.x))


def _least_v(y: Vector, owner: Matrix) -> Vector:
    """Proposition 3.1 on the mesh: in each interval z follows only as much of y's rise as it must."""
    z, v = y[0], []
    for cells in owner.T.astype(bool):
        rise = np.cumsum(np.maximum(np.diff(y)[cells], 0))
        share = np.clip(np.max((y[1:][cells] - z) / np.maximum(rise, 1e-300)), 0, 1)
        z += share * rise[-1]
        v.append(1 - share)
    return np.array(v)


def _minimise_level(
    mesh: CoarseMesh,
    control: Float[np.ndarray, "knots m"],
    level: Callable[[Vector, Vector], tuple[Vector, Matrix, Matrix]],
    extra: Vector,
    extra_bounds: tuple[float, float],
    iterations: int,
    weight: float = WEIGHT,
) -> Guess:
    """Minimise z(1) over the knots and `extra`, where `level(y, extra)` gives z and its two Jacobians."""
    size, first = control.size, mesh.roll_out(control.ravel())
    met = independent(first.constraints_by_state[first.inequalities :], size)
    imposed = np.append(first.inequalities + np.flatnonzero(met), np.arange(first.inequalities))
    equalities = int(met.sum())
    cache: dict[bytes, Matrix] = {}

    # The rows are: the cost, then the equalities, the inequalities and z − y, all three as "≥ 0".
    def rows(point: Vector) -> Vector:
        y, constraints = mesh.values(point[:size])
        z = level(y, point[size:])[0]
        return np.concatenate([weight * z[-1:], -constraints[imposed], z - y])

    def slopes(point: Vector) -> Matrix:
        if point.tobytes() not in cache:
            dy, constraints = mesh.slopes(point[:size])
            _, by_output, by_extra = level(mesh.values(point[:size])[0], point[size:])
            dz = np.hstack([by_output @ dy if by_output.any() else 0 * dy, by_extra])
            wide = np.pad(np.vstack([constraints[imposed], dy]), ((0, 0), (0, len(extra))))
            wide[len(imposed) :] -= dz
            cache.clear()
            cache[point.tobytes()] = np.vstack([weight * dz[-1], -wide])
        return cache[point.tobytes()]

    def rule(kind: str, part: slice) -> dict:
        return dict(type=kind, fun=lambda point: rows(point)[part], jac=lambda point: slopes(point)[part])

    found = minimize(
        lambda point: rows(point)[0],
        np.concatenate([control.ravel(), extra]),
        jac=lambda point: slopes(point)[0],
        method="SLSQP",
        bounds=[(0, 1)] * size + [extra_bounds] * len(extra),
        constraints=[rule("eq", slice(1, 1 + equalities)), rule("ineq", slice(1 + equalities, None))],
        options=dict(maxiter=iterations, ftol=1e-6),
        callback=mesh.watch,
    )
    knots = np.clip(np.nan_to_num(found.x[:size], nan=0.5), 0, 1)
    multipliers = np.zeros(len(first.constraints))
    multipliers[imposed] = found.multipliers[: len(imposed)] / weight
    return Guess(knots.reshape(control.shape), _tamed(multipliers), mesh.roll_out(knots), found.success)


def _tamed(values: np.ndarray) -> np.ndarray:
    return np.clip(np.nan_to_num(values), -FAR, FAR)
