"""The ways to get from one extremal to another by changing the smoothing, the barrier or its anchor."""

import numpy as np

from shooting.extremal import Extremal
from shooting.homotopy import PASSING_MESH, Path, Settled, follow, settle
from shooting.schedule import Coupling, epsilon_of
from shooting.shooter import Shooter

LEAST_BARRIER = 1e-7


def weights_path(start: Extremal, coupling: Coupling, sharpen: float, release: float) -> Path:
    """log θ rises at the rate `sharpen`, and log μ falls at the rate `release`."""
    theta, barrier = start.weights.smoothing.theta, start.weights.barrier

    def path(extremal: Extremal, place: float) -> Extremal:
        epsilon = coupling.epsilon(theta * np.exp(sharpen * place)) if sharpen else epsilon_of(start.weights)
        weights = coupling.weights(epsilon, max(barrier * np.exp(-release * place), LEAST_BARRIER))
        return extremal._replace(weights=weights)

    return path


def reweigh(
    shooter: Shooter,
    here: Settled,
    coupling: Coupling,
    theta: float | None = None,
    barrier: float | None = None,
    tolerance: float = PASSING_MESH,
    stride: float = 1.5,
) -> tuple[Settled, bool]:
    """Go straight to another θ, μ or both. Returns the furthest extremal, and whether it arrived."""
    weights = here.extremal.weights
    sharpen = 0.0 if theta is None else np.log(theta / weights.smoothing.theta)
    release = 0.0 if barrier is None else np.log(weights.barrier / barrier)
    length = max(abs(sharpen), abs(release), 1e-300)
    path = weights_path(here.extremal, coupling, sharpen / length, release / length)
    return follow(shooter, here, path, length, tolerance, stride=stride)


def reanchor(shooter: Shooter, here: Settled, tolerance: float) -> Settled:
    """Move the anchor toward the present control, which makes the barrier cheaper but no stiffer."""
    e = here.extremal
    target = e.anchored(shooter.look(e).logit).anchors
    for share in (1.0, 0.3):
        if found := settle(shooter, e._replace(anchors=e.anchors + share * (target - e.anchors)), tolerance):
            return found
    return here
