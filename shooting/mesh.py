"""Adapt the mesh between Newton solves, until every segment passes."""

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import expit

from shooting.extremal import Extremal
from shooting.hamiltonian import parts
from shooting.shooter import Shooter, Solved

LONGEST = 1 / 40
SHORTEST = 1e-13
MOST_GROWTH = 2.5  # log of how much a segment may amplify a perturbation
MOST_SWING = 0.35  # of the control across a segment
ORDER = 5  # of the error estimate, in the segment's length


def most_segments(extremal: Extremal) -> int:
    """Keeps the factored matrix under about 400 MB."""
    return int(min(20_000, 1.2e7 / extremal.nodes.shape[1] ** 2))


def excess(
    extremal: Extremal, errors: Float[np.ndarray, "n k"], control: Float[np.ndarray, "n+1 m"], tolerance: float
) -> Float[np.ndarray, " n"]:
    """How many times too long each segment is, for its error and for the change across it."""
    allowed = tolerance * extremal.node_scales()
    _, xi, costate, log_xi_costate = parts(allowed)
    # Only the states and the value z enter the bracket to first order.
    xi[:] = np.minimum(300 * xi, tolerance)
    costate *= 10
    log_xi_costate *= 300
    error = np.abs(errors / np.maximum(allowed[:-1], allowed[1:])).max(axis=1) ** (1 / ORDER)
    swing = np.abs(np.diff(control, axis=0)).max(axis=1) / MOST_SWING
    contraction = np.diff(parts(extremal.nodes).log_xi_costate) / MOST_GROWTH
    return np.fmin(np.max([error, swing, contraction], axis=0), 1e3)


def growth(jacobians: Float[np.ndarray, "n k k"]) -> Float[np.ndarray, " n"]:
    """Log of each Jacobian's largest eigenvalue, roughly, from the trace of its eighth power."""
    fourth = np.linalg.matrix_power(jacobians, 4)
    trace = np.abs(np.einsum("nij,nji->n", fourth, fourth)) / jacobians.shape[1]
    return np.log(np.maximum(np.nan_to_num(trace, nan=1e30), 1)) / 8


def assess(shooter: Shooter, solved: Solved, tolerance: float) -> Float[np.ndarray, " n"]:
    control = expit(shooter.look(solved.extremal).logit)
    by_error = excess(solved.extremal, solved.errors, control, tolerance)
    return np.maximum(by_error, growth(solved.matrix.blocks.segments) / MOST_GROWTH)


def refined(shooter: Shooter, extremal: Extremal, too_long: Float[np.ndarray, " n"], tolerance: float) -> Extremal:
    """Split segments until their own errors pass, with the nodes held where they are."""
    for _ in range(6):
        too_long = np.where(np.diff(extremal.times) > SHORTEST, too_long, 0)
        if too_long.max() <= 1 or len(too_long) > most_segments(extremal):
            break
        extremal = split(shooter, extremal, too_long)
        too_long = measure(shooter, extremal, tolerance)
    return extremal


def measure(shooter: Shooter, extremal: Extremal, tolerance: float) -> Float[np.ndarray, " n"]:
    errors = shooter.cross(extremal, extremal.segments()).error
    return excess(extremal, errors, expit(shooter.look(extremal).logit), tolerance)


def split(shooter: Shooter, extremal: Extremal, too_long: Float[np.ndarray, " n"]) -> Extremal:
    """Cut each segment that is too long, or nearly so, into equal pieces."""
    pieces = np.where(too_long > 0.9, np.clip(np.ceil(1.3 * too_long), 2, 4), 1).astype(int)
    which = np.repeat(np.arange(len(pieces)), pieces)
    part = (np.arange(len(which)) - (np.cumsum(pieces) - pieces)[which]) / pieces[which]
    finer = extremal.on_mesh(np.append(extremal.times[which] + part * np.diff(extremal.times)[which], 1.0))
    # A new node comes from integrating, unless the step is too poor to beat a straight line.
    new = np.flatnonzero((part > 0) & (too_long[which] < 8))
    if len(new):
        reached = shooter.cross(extremal, extremal.segments(which[new], part[new])).node
        # The segment's defect is shared out, since a guess need not be continuous.
        defect = extremal.nodes[1:][which[new]] - shooter.cross(extremal, extremal.segments(which[new])).node
        reached = reached + part[new, None] * defect
        finer.nodes[new] = np.where(np.isfinite(reached), reached, finer.nodes[new])
    return finer


def removable(extremal: Extremal, too_long: Float[np.ndarray, " n"], control: np.ndarray) -> Bool[np.ndarray, " n+1"]:
    """Nodes between two quiet segments, where the anchor has no corner that matters. No two are neighbours."""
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
