"""When an explicit step of P3^θ is too long."""

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from shooting.newton.extremal import Extremal
from shooting.newton.mesh import MOST_SWING, THINNEST_LAYER
from shooting.pontryagin.running_peak.chart import Chart, rising
from shooting.pontryagin.running_peak.flow import Local
from shooting.pontryagin.running_peak.hamiltonian import parts

MOST_GROWTH = 2.5  # log of how much a segment may amplify a perturbation
CONTACT = 2e-3  # no segment need be shorter for the sake of `_contact`
ORDER = 5  # of the error estimate, in the segment's length


def excess(
    extremal: Extremal,
    scales: Float[np.ndarray, "n+1 k"],
    errors: Float[np.ndarray, "n k"],
    local: Local,
    tolerance: float,
) -> Float[np.ndarray, " n"]:
    """How many times too long each segment is, for its error and for the change across it."""
    allowed = tolerance * scales
    _, xi, costate, log_xi_costate = parts(allowed)
    # Only the states and the value z enter the bracket to first order.
    xi[:] = np.minimum(300 * xi, tolerance)
    costate *= 10
    log_xi_costate *= 100
    error = np.abs(errors / np.maximum(allowed[:-1], allowed[1:])).max(axis=1) ** (1 / ORDER)
    swing = np.abs(np.diff(expit(np.column_stack([local.logit, local.r])), axis=0)).max(axis=1) / MOST_SWING
    # The costate of ξ grows as fast as ξ contracts, in either chart.
    chart = Chart(extremal.weights.smoothing, rising(extremal))
    first, last = chart.from_node(extremal.nodes[:-1]), chart.from_node(extremal.nodes[1:])
    contraction = (last - first)[:, -1] / MOST_GROWTH
    # A jump in the model never becomes smooth, but in a short enough segment it does no harm.
    swing *= np.diff(extremal.times) > THINNEST_LAYER
    return np.fmin(np.max([error, swing, contraction, _contact(extremal, local)], axis=0), 1e3)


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
