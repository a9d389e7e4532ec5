"""From the direct solution to a guess at an extremal: states forward, then costates backward."""

import numpy as np
from jaxtyping import Float
from scipy.special import logit

from shooting.newton.extremal import ANCHOR_LIMIT, Extremal
from shooting.newton.shooter import Shooter
from shooting.pontryagin.running_peak.hamiltonian import Weights, parts
from shooting.pontryagin.running_peak.smoothing import Smoothing, h_theta, positive_part
from shooting.results.curve import Curve
from shooting.scaled.features import along_features
from shooting.scaled.rollout import Rollout, linearise, roll_out_curve
from shooting.scaled.units import Scaled
from shooting.start.survey import MOST_STEPS

FROZEN = 1e14  # a barrier weight at which the control is its anchor
MOST_GAIN = 25.0
FEWEST_SEGMENTS = 120


def first_guess(
    shooter: Shooter, scaled: Scaled, control: Curve, multipliers: np.ndarray, weights: Weights
) -> Extremal:
    """The extremal that `control` would be if the barrier held it fixed."""
    rollout = _resolved(scaled, control)
    times, (count, d) = rollout.times, rollout.states.shape
    extremal = Extremal(
        times=times,
        nodes=np.zeros((count, 2 * d + 2)),
        multipliers=multipliers,
        anchors=np.clip(logit(np.clip(control(times), 0, 1)), -ANCHOR_LIMIT, ANCHOR_LIMIT),
        gains=gains(times, linearise(scaled.system, scaled.data, rollout).by_state),
        weights=weights._replace(barrier=FROZEN),
        data=scaled.data,
    )
    state, xi, costate, log_xi_costate = parts(extremal.nodes)
    state[:] = rollout.states
    xi[:] = _xi_along(times, rollout.outputs, weights.smoothing)
    shooter.spend(extremal)
    blocks = shooter.form.jacobian(extremal)[0].segments[:, : d + 1, : d + 1]
    # With p = 0 at the last node, the transversality residual is minus the costate that belongs there.
    p = np.append(-shooter.form.residual(extremal)[0][count * (2 * d + 2) - d - 1 :][:d], 1.0)
    for k in reversed(range(count)):
        costate[k], log_xi_costate[k] = p[:-1], np.log(max(p[-1], 1e-200))
        p = blocks[k - 1].T @ p
    return extremal._replace(weights=weights)


def _resolved(scaled: Scaled, control: Curve) -> Rollout:
    """With the fewest steps that follow the states well."""
    steps, control = int(np.ceil(FEWEST_SEGMENTS / len(control.samples))), along_features(scaled, control)
    rollout = roll_out_curve(scaled.system, scaled.data, control, steps)
    while len(rollout.times) < MOST_STEPS:
        finer = roll_out_curve(scaled.system, scaled.data, control, steps := 2 * steps)
        if rollout.finite and np.abs(finer.states[::2] - rollout.states).max() < 1e-2:
            break
        rollout = finer
    return rollout


def gains(
    times: Float[np.ndarray, " n+1"], by_state: Float[np.ndarray, "n d d"]
) -> Float[np.ndarray, "n+1 d"]:
    """Log of the mean-square effect on later states of a nudge to each state, and at least 0.

    An epidemic that starts at 1e-6 must be followed to a fraction of 1e-6; this finds that with no
    reference to where the user put zero.
    """
    identity = np.eye(by_state.shape[1])
    gramian, diagonals = identity, [np.diag(identity)]
    for length, step in zip(np.diff(times)[::-1], by_state[::-1], strict=True):
        gramian = step.T @ gramian @ step + length * identity
        diagonals.append(np.diag(gramian))
    logs = np.log(np.maximum(np.nan_to_num(diagonals[::-1], nan=1e300), 1)) / 2
    return np.minimum(logs, MOST_GAIN)


def _xi_along(times: np.ndarray, y: np.ndarray, smoothing: Smoothing) -> np.ndarray:
    """ξ = z − y by implicit Euler steps, which are stable however sharp the smoothing."""
    xi, trials = [0.0], np.linspace(0, 1, 256)
    for length, rise in zip(np.diff(times), np.diff(y), strict=True):
        # z gains between nothing and all that an open gate lets through, and the mismatch increases.
        gained = trials * length * positive_part(rise / length, smoothing)
        mismatch = gained - length * h_theta(rise / length, xi[-1] - rise + gained, smoothing)
        xi.append(xi[-1] - rise + np.interp(0, mismatch, gained))
    return np.array(xi)
