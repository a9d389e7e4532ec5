"""The ways to get from one extremal to another by changing the smoothing, the barrier or its anchor."""

import numpy as np

from shooting.homotopy.strides import PASSING_MESH, Path, Settled, follow
from shooting.newton.extremal import Extremal
from shooting.newton.shooter import Shooter
from shooting.pontryagin.running_peak.schedule import Coupling, epsilon_of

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
) -> tuple[Settled, bool]:
    """Go straight to another θ, μ or both. Returns the furthest extremal, and whether it arrived."""
    weights = here.extremal.weights
    sharpen = 0.0 if theta is None else np.log(theta / weights.smoothing.theta)
    release = 0.0 if barrier is None else np.log(weights.barrier / barrier)
    length = max(abs(sharpen), abs(release), 1e-300)
    path = weights_path(here.extremal, coupling, sharpen / length, release / length)
    return follow(shooter, here, path, length, tolerance)
