"""Follow extremals along a path of weights or data, with adaptive steps."""

from collections.abc import Callable
from typing import NamedTuple
import os

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from shooting import mesh
from shooting.extremal import Extremal
from shooting.predictor import NUDGE, predict, tangent
from shooting.shooter import Shooter, Solved

Path = Callable[[Extremal, float], Extremal]  # sets the weights and data of a place on the path

# A path should be paced so that a unit of it changes the weights by about a factor e.
SHORTEST_STRIDE, LONGEST_STRIDE = 0.03, 2.5
MOST_STRIDES = 60
DEBUG = os.environ.get("DBG")


class Settled(NamedTuple):
    """A converged extremal whose mesh passes."""

    solved: Solved
    too_long: Float[np.ndarray, " n"]
    effort: int  # the Jacobians of the first Newton solve

    @property
    def extremal(self) -> Extremal:
        return self.solved.extremal


class Stride(NamedTuple):
    reached: Settled
    length: float
    next_length: float


def settle(shooter: Shooter, guess: Extremal, tolerance: float, max_jacobians: int = 8) -> Settled | None:
    """Alternate between refining the mesh and Newton's method, until both are content."""
    too_long, effort, retries = mesh.measure(shooter, guess, 30 * tolerance), 0, 1
    guess = mesh.refined(shooter, guess, too_long, 30 * tolerance)
    for _ in range(8):
        if len(guess.times) > mesh.most_segments(guess):
            return None
        solved = shooter.newton(guess, max_jacobians)
        effort = effort or solved.jacobians
        too_long = mesh.assess(shooter, solved, tolerance)
        if DEBUG == "2":
            c = np.abs(solved.matrix.solve(shooter.residual(solved.extremal)[0]))[:guess.nodes.size].reshape(guess.nodes.shape); i, j = np.unravel_index(np.argmax(c), c.shape)
            print(f"      newton n={len(guess.times)} conv={solved.converged} jac={solved.jacobians} res={solved.residual:.1e} at t={guess.times[i]:.5f} comp {j} toolong={too_long.max():.1f} at {guess.times[too_long.argmax()]:.5f}")
        if solved.converged and too_long.max() <= 1:
            return Settled(solved, too_long, effort)
        if not solved.converged:
            # A layer that has moved into long segments makes the Jacobian useless; a finer mesh may mend that.
            if retries == 0 or too_long.max() <= 2:
                return None
            retries, effort = retries - 1, effort + max_jacobians
        guess = mesh.refined(shooter, solved.extremal, too_long, tolerance)
    return None


def advance(
    shooter: Shooter, here: Settled, path: Path, tolerance: float, stride: float, longest: float
) -> Stride | None:
    """One step along a path that starts at `here`, shortened until it can be made."""
    slope = tangent(shooter, here.solved, path(here.extremal, NUDGE))
    keep = ~mesh.removable(here.extremal, here.too_long, expit(shooter.look(here.extremal).logit))
    length = longest if 1.2 * stride >= longest else stride
    while True:
        guess = predict(here.extremal, slope, length, path(here.extremal, length))
        found = settle(shooter, guess.on_mesh(guess.times[keep]), tolerance)
        if DEBUG: print(f"   stride {length:.3f} mu {guess.weights.barrier:.1e} theta {guess.weights.smoothing.theta:.1e}", found and (len(found.too_long), found.effort), shooter.jacobians)
        if found is not None:
            growth = 2.0 if found.effort <= 3 else 1.3 if found.effort <= 5 else 0.8
            return Stride(found, length, min(max(length * growth, stride if length == longest else 0), LONGEST_STRIDE))
        length /= 3
        if length < SHORTEST_STRIDE * min(1, longest):
            return None


def follow(shooter: Shooter, here: Settled, path: Path, length: float, tolerance: float) -> tuple[Settled, bool]:
    """Go `length` along the path. Returns the furthest extremal, and whether that is the end."""
    done, stride = 0.0, 1.5
    for _ in range(MOST_STRIDES):
        if done >= length * (1 - 1e-12):
            return here, True
        made = advance(shooter, here, lambda e, more, at=done: path(e, at + more), tolerance, stride, length - done)
        if made is None:
            break
        here, done, stride = made.reached, done + made.length, made.next_length
    return here, False
