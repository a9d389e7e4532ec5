"""Each multiplier as a smooth function of its own inequality c ≤ 0: the exponential method of multipliers.

    η = Φ'(c) = exp(b + r),       r = c/σ + shift,

where the exponential goes on as a straight line beyond `LINEAR_FROM`, and b is the multiplier's anchor.
That needs no junction conditions, whatever the order of the constraint, and a touch point is just a
narrow bump in η.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

LINEAR_FROM = 4.0


def penalty(r: Any, b: Any, softness: Any) -> tuple[Any, Any, Any]:
    """Φ and its two derivatives by c, for NumPy or JAX arrays."""
    xp = r.__array_namespace__()
    beyond = xp.where(r > LINEAR_FROM, r - LINEAR_FROM, 0)
    size = xp.exp(b + xp.where(r > LINEAR_FROM, LINEAR_FROM, r))
    return softness * size * (1 + beyond + beyond**2 / 2), size * (1 + beyond), size / softness


def raised(r: Array, more: Array) -> Array:
    """The r at which η is higher by `more` times exp(b)."""
    wanted, joint = penalty(r, 0.0, 1.0)[1] + more, jnp.exp(LINEAR_FROM)
    return jnp.where(wanted > joint, LINEAR_FROM - 1 + wanted / joint, jnp.log(wanted))
