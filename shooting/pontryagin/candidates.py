"""Where to look for a lower minimum of a Hamiltonian that is not convex in the control."""

from functools import cache

import numpy as np
from jaxtyping import Float


@cache
def candidates(controls: int, fineness: int = 1) -> Float[np.ndarray, "k m"]:
    """Controls spread over the box, its faces and corners included."""
    if controls == 1:
        return np.linspace(0, 1, 16 * fineness + 1)[:, None]
    from scipy.stats import qmc  # slow to import, and seldom needed

    return np.clip(2 * qmc.Sobol(controls, seed=0).random(32 * fineness) - 0.5, 0, 1)
