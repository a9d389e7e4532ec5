"""The paper's two problems, which the command knows by name."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from shooting.statement.problem import Budget, Problem


def sir() -> Problem:
    """The least peak of infection that a limited amount of lockdown allows."""

    def dynamics(t: Any, x: Float[Array, "2"], u: Float[Array, "1"], p: Mapping[str, Any]) -> Array:
        susceptible, infected = x
        infections = (1 - u[0]) * p["beta"] * susceptible * infected
        return jnp.array([-infections, infections - p["gamma"] * infected])

    return Problem(
        dynamics=dynamics,
        output=lambda t, x, p: x[1],
        x0=[1 - 1e-6, 1e-6],
        horizon=300.0,
        control_bounds=[(0.0, 1.0)],
        budgets=[Budget(rate=lambda t, x, u, p: u[0], limit=lambda p: p["budget"])],
        params={"beta": 0.21, "gamma": 0.07, "budget": 28.0},
        state_names=["S", "I"],
        control_names=["lockdown"],
    )


def toy() -> Problem:
    """A scalar system whose optimal control is bang-bang, and whose least peak is 9/4."""
    return Problem(
        dynamics=lambda t, x, u, p: (1 - t) * (2 - t) * (4 - t) * (1 + u / 2),
        output=lambda t, x, p: x[0],
        x0=[0.0],
        horizon=5.0,
        control_bounds=[(-1.0, 1.0)],
        state_names=["y"],
        control_names=["u"],
    )


BUILT_IN: dict[str, Callable[[], Problem]] = {"sir": sir, "toy": toy}
