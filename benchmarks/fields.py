"""More peak problems, from fields and with features that `problems.py` lacks.

Each optimum comes from `solve_direct(problem, "P0", intervals=4000)`, and is good to 2e-5 of the scale.
"""

import math

import jax.numpy as jnp

from benchmarks.problems import Case, component, spend
from shooting import Budget, Problem


def _reservoir():
    """Two flood waves fill a reservoir. Gates pass more as the head rises, and total release is limited."""

    def outflow(t, x, u, p):
        return u[0] * 90 * jnp.sqrt(x[0] - 100)

    def lake(t, x, u, p):
        inflow = 80 + 600 * jnp.exp(-(((t - 30) / 8) ** 2)) + 450 * jnp.exp(-(((t - 70) / 10) ** 2))
        return 3600 * (inflow - outflow(t, x, u, p)) / (2e6 + 1e5 * (x[0] - 100))

    return Problem(
        dynamics=lake,
        output=component(0),
        x0=[110],
        horizon=120,
        control_bounds=[(0, 1)],
        budgets=[Budget(outflow, 18_000)],
    )


def _drug_dosing():
    """Shrink a tumour by half with the lowest peak concentration in the plasma."""

    def body(t, x, u, p):
        gut, plasma, tumour = x
        growth = 0.05 * tumour * jnp.log(10 / tumour)
        return [u[0] - 1.5 * gut, 1.5 * gut - 0.4 * plasma, growth - 0.6 * tumour * plasma / (2 + plasma)]

    return Problem(
        dynamics=body,
        output=component(1),
        x0=[0, 0, 3],
        horizon=14,
        control_bounds=[(0, 3)],
        terminal_ineq=lambda x, p: x[2] - 1.5,
    )


def _climate():
    """The least overshoot in warming, by abatement and removal that share one budget."""

    def earth(t, x, u, p):
        carbon, warming = x
        emissions = 2.5 * (1 - u[0]) * jnp.exp(-(((t - 20) / 70) ** 2))
        forced = 3.0 * jnp.log(carbon / 280) / math.log(2)
        return [emissions - u[1] - 0.006 * (carbon - 280), (forced - warming) / 25]

    cost = Budget(lambda t, x, u, p: (u[0] ** 2 + 0.6 * u[1] ** 2) * jnp.exp(-0.01 * t), 12)
    return Problem(
        dynamics=earth,
        output=component(1),
        x0=[420, 1.2],
        horizon=200,
        control_bounds=[(0, 1), (0, 1)],
        budgets=[cost],
    )


def _pest_outbreak():
    """Spray kills pests with diminishing returns, and their predators too."""

    def field(t, x, u, p):
        pests, predators = x
        killed = u[0] / (1 + u[0])
        return [pests * (1 - predators - 0.8 * killed), predators * (0.5 * pests - 0.5 - 0.1 * u[0])]

    return Problem(
        dynamics=field,
        output=component(0),
        x0=[0.5, 0.3],
        horizon=15,
        control_bounds=[(0, 2)],
        budgets=[spend(2)],
    )


def _crane():
    """Move a hanging load ten metres, from rest to rest, with the least swing."""

    def crane(t, x, u, p):
        _, speed, angle, spin = x
        return [speed, u[0], spin, -(9.81 * jnp.sin(angle) + u[0] * jnp.cos(angle)) / 6]

    return Problem(
        dynamics=crane,
        output=component(2, power=2),
        x0=[0, 0, 0, 0],
        horizon=9,
        control_bounds=[(-1.5, 1.5)],
        terminal_eq=lambda x, p: x - jnp.array([10, 0, 0, 0]),
    )


CASES = {
    "reservoir": Case(_reservoir(), 118.497209, 11.5),
    "drug_dosing": Case(_drug_dosing(), 0.563799, 0.56),
    "climate": Case(_climate(), 1.809317, 0.61),
    "pest_outbreak": Case(_pest_outbreak(), 2.270254, 1.9),
    "crane": Case(_crane(), 0.00407975, 0.0041),
}
