"""Where to look for a lower minimum of a Hamiltonian that is not convex in the control."""

from functools import cache

import numpy as np
from jaxtyping import Float


@cache
def candidates(controls: int, fineness: int = 1) -> Float[np.ndarray, "k m"]:
    """Controls spread over the box, its faces and corners included."""
    if controls == 1:
        return np.linspace(0, 1, 16 * fineness + 1)[:, None]
    # Multiples of the roots of primes fill the box evenly. SciPy's own sequences take a second to import.
    primes = [k for k in range(2, 8 * controls) if all(k % j for j in range(2, k))][:controls]
    spread = (0.5 + np.outer(np.arange(32 * fineness), np.sqrt(primes))) % 1
    return np.clip(2 * spread - 0.5, 0, 1)
