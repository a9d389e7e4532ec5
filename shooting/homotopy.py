"""Follow extremals along a path of weights or data, with adaptive steps."""

import logging
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from shooting import mesh
from shooting.extremal import Extremal
from shooting.predictor import NUDGE, predict, slide, tangent
from shooting.shooter import NEWTON_TOLERANCE, Shooter, Solved

Path = Callable[[Extremal, float], Extremal]  # sets the weights and data of a place on the path

LOOSEST_MESH = 1e-6  # the error allowed in a segment of an extremal that is reported
PASSING_MESH = 1e-5  # and of one that is only passed through
# A path is paced so that a unit of it changes the weights by about a factor e.
SHORTEST_STRIDE, LONGEST_STRIDE = 0.03, 2.5
MOST_STRIDES = 80
MOST_GROWN = 4.0  # the factor by which a failed Newton solve may enlarge the mesh
HOPELESS = 1e3  # a scaled Newton correction that says nothing about where the root is

_log = logging.getLogger(__name__)


class Settled(NamedTuple):
    """A converged extremal whose mesh passes."""

    solved: Solved
    tolerance: float
    too_long: Float[np.ndarray, " n"]
    effort: int  # about the Jacobians that the first Newton solve took

    @property
    def extremal(self) -> Extremal:
        return self.solved.extremal


class Stride(NamedTuple):
    reached: Settled
    length: float
    next_length: float


def settle(shooter: Shooter, guess: Extremal, tolerance: float, max_jacobians: int = 5) -> Settled | None:
    """Alternate between refining the mesh and Newton's method, until both are content."""
    guess, effort, retries = mesh.refined_guess(shooter, guess, LOOSEST_MESH, rounds=2), 0, 2
    passing = tolerance > LOOSEST_MESH
    # A mesh that slides from row to row would otherwise be refined again at nearly every row.
    allowed = 1.6 if passing or shooter.sliding else 1
    for _ in range(10):
        if len(guess.times) > mesh.most_segments(guess):
            return None
        solved = shooter.newton(guess, max_jacobians, NEWTON_TOLERANCE * (30 if passing else 1))
        effort = effort or solved.jacobians
        if solved.converged:
            too_long = mesh.assess(shooter, solved, tolerance)
            if too_long.max() <= allowed:
                return Settled(solved, tolerance, too_long, effort)
            guess = mesh.refined(shooter, solved.extremal, too_long, tolerance)
            continue
        if retries == 0 or shooter.sliding or not solved.residual < HOPELESS:
            return None
        # Newton stops short when a layer must move into long segments, so refine where it is heading.
        guess = mesh.refined_guess(shooter, solved.heading, LOOSEST_MESH, rounds=4)
        grown = len(guess.times) / len(solved.heading.times)
        if grown > MOST_GROWN or (grown == 1 and solved.jacobians < max_jacobians):
            return None  # it is heading for nothing like an extremal, or would stop again where it did
        if grown == 1:
            guess = solved.extremal
        retries, effort = retries - 1, effort + 1
    return None


def tightened(shooter: Shooter, here: Settled, tolerance: float) -> Settled | None:
    """The same extremal on a mesh that passes a finer tolerance."""
    too_long = mesh.assess(shooter, here.solved, tolerance)
    return settle(shooter, mesh.refined(shooter, here.extremal, too_long, tolerance), tolerance)


def predictor(shooter: Shooter, here: Settled, path: Path) -> Callable[[float], Extremal]:
    """Guesses for places on a path that starts at `here`, without the nodes that `here` did not need."""
    if (nudged := path(here.extremal, NUDGE)).weights == here.extremal.weights:
        ahead, too_long = slide(shooter, here.solved, nudged), 2.5 * here.too_long  # it will be needed again
    else:
        ahead, too_long = (
            partial(predict, here.extremal, tangent(shooter, here.solved, nudged)),
            here.too_long,
        )
    keep = ~mesh.removable(here.extremal, too_long, expit(shooter.look(here.extremal).logit))

    def guess(length: float) -> Extremal:
        predicted = ahead(length, path(here.extremal, length))
        return predicted.at_nodes(keep)

    return guess


def advance(
    shooter: Shooter,
    here: Settled,
    path: Path,
    tolerance: float,
    stride: float,
    longest: float,
    shortest: float = SHORTEST_STRIDE,
) -> Stride | None:
    """One step along a path that starts at `here`, shortened until it can be made."""
    guess, length = predictor(shooter, here, path), longest if 1.2 * stride >= longest else stride
    while (found := settle(shooter, guess(length), tolerance)) is None:
        _log.debug("a stride of %.3g failed", length)
        length /= 3
        if length < shortest:
            return None
    _log.debug("a stride of %.3g reached %d segments", length, len(found.too_long))
    growth = 2.0 if found.effort <= 3 else 1.3 if found.effort <= 5 else 0.9
    if length < min(stride, longest):  # a longer one has just failed
        growth = min(growth, 1.3)
    following = max(length * growth, stride if length == longest else 0)
    return Stride(found, length, min(following, LONGEST_STRIDE))


def follow(
    shooter: Shooter,
    here: Settled,
    path: Path,
    length: float,
    tolerance: float,
    shortest: float = SHORTEST_STRIDE,
    stride: float = 1.5,
) -> tuple[Settled, bool]:
    """Go `length` along the path. Returns the furthest extremal, and whether that is the end."""
    done = 0.0

    def rest(extremal: Extremal, further: float) -> Extremal:
        return path(extremal, done + further)

    for _ in range(MOST_STRIDES):
        if length - done < 1e-10:
            return here, True
        if (made := advance(shooter, here, rest, tolerance, stride, length - done, shortest)) is None:
            break
        here, done, stride = made.reached, done + made.length, made.next_length
    return here, False
