"""Whether a control leans on a side of the solver's own box, where the user's bounds would let it pass."""

import numpy as np
from jaxtyping import Float

from shooting.scaled.units import Scaled
from shooting.start.box import own_sides

NEAR = 0.05  # of the box's width
SLIGHT = 1e-9  # of the output's range


def pressure(
    scaled: Scaled,
    weights: Float[np.ndarray, " k"],
    s: Float[np.ndarray, "k m"],
    slope: Float[np.ndarray, "k m"],
) -> Float[np.ndarray, "2 m"]:
    """`slope` is ∂H/∂s at points with these weights in the integral over time."""
    outward = np.array([np.maximum(slope, 0) * (s < NEAR), np.maximum(-slope, 0) * (s > 1 - NEAR)])
    found = weights @ outward * own_sides(scaled)
    return np.where(found > SLIGHT, found, 0.0)
