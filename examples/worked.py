"""Four worked problems, which docs/examples.md discusses.

Usage: python examples/worked.py [NAME...]. Prints each run and writes NAME.png.
"""

import sys

import jax.numpy as jnp

import shooting
from shooting import Budget, Problem


def vaccine():
    """Two controls, each with its own budget. The doses spent depend on the state."""

    def dynamics(t, x, u, p):
        (susceptible, infected), (lockdown, vaccination) = x, u
        new = (1 - lockdown) * p["beta"] * susceptible * infected
        return [-new - vaccination * susceptible, new - p["gamma"] * infected]

    return Problem(
        dynamics=dynamics,
        output=lambda t, x, p: x[1],
        x0=[0.999, 0.001],
        horizon=250,
        control_bounds=[(0, 0.8), (0, 0.01)],
        budgets=[
            Budget(rate=lambda t, x, u, p: u[0], limit=lambda p: p["days"]),
            Budget(rate=lambda t, x, u, p: u[1] * x[0], limit=lambda p: p["doses"]),
        ],
        params={"beta": 0.21, "gamma": 0.07, "days": 15, "doses": 0.2},
        state_names=["susceptible", "infected"],
        control_names=["lockdown", "vaccination"],
    )


def reactor():
    """Physical units, and a terminal inequality: at most 5% of the reactant may be left."""

    def dynamics(t, x, u, p):
        reactant, kelvin = x
        rate = reactant * jnp.exp(8000 * (1 / 350 - 1 / kelvin))
        return [-rate, 120 * rate + u[0] - kelvin]

    return Problem(
        dynamics=dynamics,
        output=lambda t, x, p: x[1],
        x0=[1, 320],
        horizon=4,
        control_bounds=[(290, 370)],
        terminal_ineq=lambda x, p: x[0] - p["left"],
        params={"left": 0.05},
        state_names=["reactant", "temperature"],
        control_names=["jacket temperature"],
    )


def rebound():
    """The control reaches the position only through the speed. The least excursion is 4/(9·energy)."""
    return Problem(
        dynamics=lambda t, x, u, p: [x[1], u[0]],
        output=lambda t, x, p: x[0],
        x0=[0, 1],
        horizon=1,
        control_bounds=[(-20, 20)],
        budgets=[Budget(rate=lambda t, x, u, p: u[0] ** 2 / 2, limit=lambda p: p["energy"])],
        terminal_eq=lambda x, p: [x[0], x[1] + 1],
        params={"energy": 4},
        state_names=["position", "speed"],
        control_names=["force"],
    )


def obstacle():
    """The greatest least distance is the least peak of its negative. Each side has a local optimum."""
    return Problem(
        dynamics=lambda t, x, u, p: [jnp.cos(x[2]), jnp.sin(x[2]), u[0]],
        output=lambda t, x, p: -jnp.linalg.norm(x[:2] - p["obstacle"]),
        x0=[0, 0, 0],
        horizon=7,
        control_bounds=[(-1, 1)],
        terminal_eq=lambda x, p: [x[0] - 6, x[1]],
        params={"obstacle": [3, 0.3]},
        state_names=["east", "north", "heading"],
        control_names=["turn rate"],
    )


if __name__ == "__main__":
    problems = {state.__name__: state for state in (vaccine, reactor, rebound, obstacle)}
    for name in sys.argv[1:] or problems:
        run = shooting.solve(problems[name]())
        print(f"{name}\n{run}\n")
        run.plot(f"{name}.png")
