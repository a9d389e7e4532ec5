"""The form in which every method takes a problem: plain functions in unit-free variables."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


@dataclasses.dataclass(frozen=True, eq=False)
class System:
    """Minimise max y(t, x) over t in [0, 1], with x' = field(t, x, s) and s in [0, 1]^controls.

    Every function takes a last argument `data`, a vector that holds all the problem's numbers, so
    that code compiled for one `System` serves every value of them.
    """

    start: Callable[..., Float[Array, " d"]]  # (data) -> x(0)
    field: Callable[..., Float[Array, " d"]]  # (t, x, s, data) -> x'
    output: Callable[..., Float[Array, ""]]  # (t, x, data) -> y
    inequalities: Callable[..., Float[Array, " i"]]  # (x(1), data), at most 0
    equalities: Callable[..., Float[Array, " e"]]  # (x(1), data), equal to 0
    controls: int
    cache: dict[Any, Any] = dataclasses.field(default_factory=dict)  # of what is compiled for it

    def output_rate(
        self, t: Float[Array, ""], x: Float[Array, " d"], s: Float[Array, " m"], data: Float[Array, " data"]
    ) -> Float[Array, ""]:
        """g = dy/dt along the field."""
        along = (jnp.ones_like(t), self.field(t, x, s, data))
        return jax.jvp(lambda t, x: self.output(t, x, data), (t, x), along)[1]

    def constraints(self, x: Float[Array, " d"], data: Float[Array, " data"]) -> Float[Array, " q"]:
        """The inequalities, then the equalities: the order of every vector of multipliers."""
        return jnp.concatenate([self.inequalities(x, data), self.equalities(x, data)])
