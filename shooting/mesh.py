"""Adapt the mesh between Newton solves, until every segment passes."""

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import expit

from shooting.chart import Chart
from shooting.extremal import Extremal
from shooting.flow import Local
from shooting.hamiltonian import parts
from shooting.shooter import Shooter, Solved

LONGEST = 1 / 40
SHORTEST, THINNEST_LAYER = 1e-13, 1e-8
MOST_GROWTH = 2.5  # log of how much a segment may amplify a perturbation
MOST_SWING = 0.35  # across a segment, of the control and of the slope of sp(g)
CONTACT = 2e-3  # no segment need be shorter for the sake of `_contact`
ROUGH = 2.0
ORDER = 5  # of the error estimate, in the segment's length


def most_segments(extremal: Extremal) -> int:
    """Keeps the factored matrix under about 400 MB."""
    return int(min(20_000, 1.2e7 / extremal.nodes.shape[1] ** 2))


def excess(
    extremal: Extremal, errors: Float[np.ndarray, "n k"], local: Local, tolerance: float
) -> Float[np.ndarray, " n"]:
    """How many times too long each segment is, for its error and for the change across it."""
    allowed = tolerance * extremal.node_scales()
    _, xi, costate, log_xi_costate = parts(allowed)
    # Only the states and the value z enter the bracket to first order.
    xi[:] = np.minimum(300 * xi, tolerance)
    costate *= 10
    log_xi_costate *= 100
    error = np.abs(errors / np.maximum(allowed[:-1], allowed[1:])).max(axis=1) ** (1 / ORDER)
    swing = np.abs(np.diff(expit(np.column_stack([local.logit, local.r])), axis=0)).max(axis=1) / MOST_SWING
    # The costate of ξ grows as fast as ξ contracts, in either chart.
    chart = Chart(extremal.weights.smoothing, extremal.rising)
    contraction = (chart.from_node(extremal.nodes[1:]) - chart.from_node(extremal.nodes[:-1]))[
        :, -1
    ] / MOST_GROWTH
    # A jump in the model never becomes smooth, but in a short enough segment it does no harm.
    lengths = np.diff(extremal.times)
    worst = np.max(
        [error, swing * (lengths > THINNEST_LAYER), contraction, _contact(extremal, local)], axis=0
    )
    return np.fmin(worst, 1e3) * (lengths > SHORTEST)


def _contact(extremal: Extremal, local: Local) -> Float[np.ndarray, " n"]:
    """Where z rests on a plateau of y, the corner of ω is a spring whose rate is about √(θ·λ2)/λ1.

    The extremal is smooth there, but Newton's iterates set it ringing, and long steps cannot follow that.
    """
    smoothing = extremal.weights.smoothing
    lead, level = smoothing.lambda2 * parts(extremal.nodes).xi, np.abs(local.r) < 5
    near = (np.minimum(lead[:-1], lead[1:]) < 10) & (np.maximum(lead[:-1], lead[1:]) > -2)
    longest = max(0.5 * smoothing.lambda1 / np.sqrt(smoothing.theta * smoothing.lambda2), CONTACT)
    return (near & level[:-1] & level[1:]) * np.diff(extremal.times) / longest


def growth(jacobians: Float[np.ndarray, "n k k"]) -> Float[np.ndarray, " n"]:
    """Log of each Jacobian's largest eigenvalue, roughly, from the trace of its eighth power."""
    fourth = np.linalg.matrix_power(jacobians, 4)
    trace = np.abs(np.einsum("nij,nji->n", fourth, fourth)) / jacobians.shape[1]
    return np.log(np.maximum(np.nan_to_num(trace, nan=1e30), 1)) / 8


def assess(shooter: Shooter, solved: Solved, tolerance: float) -> Float[np.ndarray, " n"]:
    by_error = excess(solved.extremal, solved.errors, shooter.look(solved.extremal), tolerance)
    return np.maximum(by_error, growth(solved.matrix.blocks.segments) / MOST_GROWTH)


def refined(
    shooter: Shooter, solved: Extremal, too_long: Float[np.ndarray, " n"], tolerance: float
) -> Extremal:
    """Split the segments of a converged extremal until they pass. New nodes come from integrating."""
    for _ in range(4):
        which, part = _cuts(too_long)
        finer = solved.subdivided(which, part)
        # Where a step is very poor, a straight line is the better guess.
        new = np.flatnonzero((part > 0) & (too_long[which] < 4))
        if len(new):
            finer.nodes[new] = shooter.cross(solved, solved.segments(which[new], part[new])).node
        solved, too_long = finer, measure(shooter, finer, tolerance)
        if too_long.max() <= 1:
            break
    return solved


def refined_guess(shooter: Shooter, guess: Extremal, tolerance: float, rounds: int) -> Extremal:
    """Split the segments that are far too long. Integrating from a guess could excite fast modes."""
    for _ in range(rounds):
        too_long = measure(shooter, guess, tolerance)
        if too_long.max() <= ROUGH or len(too_long) > most_segments(guess):
            break
        guess = guess.subdivided(*_cuts(too_long / ROUGH))
    return guess


def measure(shooter: Shooter, extremal: Extremal, tolerance: float) -> Float[np.ndarray, " n"]:
    errors = shooter.cross(extremal, extremal.segments()).error
    return excess(extremal, errors, shooter.look(extremal), tolerance)


def _cuts(too_long: Float[np.ndarray, " n"]) -> tuple[np.ndarray, np.ndarray]:
    """The segment of each new node, and its place there. Segments that are nearly too long are cut too."""
    pieces = np.where(too_long > 0.85, np.clip(np.ceil(1.3 * too_long), 2, 4), 1).astype(int)
    which = np.repeat(np.arange(len(pieces)), pieces)
    return which, (np.arange(len(which)) - (np.cumsum(pieces) - pieces)[which]) / pieces[which]


def removable(
    extremal: Extremal, too_long: Float[np.ndarray, " n"], control: np.ndarray
) -> Bool[np.ndarray, " n+1"]:
    """Nodes between two quiet segments, where the anchor is nearly straight. No two are neighbours."""
    lengths, anchors = np.diff(extremal.times), extremal.anchors
    joined = lengths[:-1] + lengths[1:]
    density = too_long / lengths
    quiet = (np.maximum(too_long[:-1], too_long[1:]) < 0.35) & (too_long[:-1] + too_long[1:] < 0.6)
    quiet &= (joined <= LONGEST) & (joined * np.minimum(density[:-1], density[1:]) < 0.6)
    straight = anchors[:-2] + (anchors[2:] - anchors[:-2]) * (lengths[:-1] / joined)[:, None]
    quiet &= (np.abs(anchors[1:-1] - straight) * (control * (1 - control))[1:-1]).max(axis=1) < 2e-4
    remove = np.zeros(len(anchors), bool)
    for k in np.flatnonzero(quiet) + 1:
        remove[k] = not remove[k - 1]
    return remove
