"""A control s in (0, 1)^m is held as its logits, which keep their precision beside either bound."""

from typing import Any

import jax.numpy as jnp
from jax.nn import sigmoid, softplus
from jaxtyping import Array, Float
from scipy.special import expit

EDGE = 1e-14  # s is kept this far from its bounds, where a root or a logarithm of it has no derivative


def squashed(v: Float[Any, "*n m"]) -> Float[Any, "*n m"]:
    return (sigmoid if isinstance(v, Array) else expit)(v).clip(EDGE, 1 - EDGE)


def divergence(v: Float[Array, " m"], anchor: Float[Array, " m"]) -> Float[Array, ""]:
    """KL(sigmoid(v) ‖ sigmoid(anchor))."""
    up, down = (sigmoid(k * v) * (softplus(-k * anchor) - softplus(-k * v)) for k in (1, -1))
    return (up + down).sum()


def between(a: Float[Array, " m"], b: Float[Array, " m"], parts: Array) -> Array:
    """Logits of the points `parts` of the way from sigmoid(a) to sigmoid(b)."""
    up = jnp.logaddexp(jnp.log1p(-parts) - softplus(-a), jnp.log(parts) - softplus(-b))
    return up - jnp.logaddexp(jnp.log1p(-parts) - softplus(a), jnp.log(parts) - softplus(b))
