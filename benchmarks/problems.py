"""Peak problems whose optima are known, for the tests and the benchmarks.

An optimum marked exact is a closed form. The others come from a direct method on a fine mesh, and
are good to about 2e-5 of `scale`, which is roughly the range of the output.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp

from shooting import Budget, Problem

# The paper's schedule, ε -> z(T). On `sir`, with the peak of the same control, from a direct method
# on 9,600 steps; on `toy`, by integrating z under the optimal control, which is known.
SIR_TABLE = {
    0.2: (0.0686858, 0.10382),
    0.15: (0.0823285, 0.10379),
    0.1: (0.0954262, 0.10373),
    0.075: (0.0993037, 0.10498),
    0.05: (0.1010247, 0.10368),
}
TOY_TABLE = {0.2: 2.1627012, 0.15: 2.2004012, 0.1: 2.2276973, 0.075: 2.2373824, 0.05: 2.2443638}
# The L_p relaxation of `sir`, p -> (‖y‖_p, peak).
SIR_LP = {2: (1.022159, 0.11972), 5: (0.247421, 0.10525), 10: (0.156786, 0.10538), 15: (0.135091, 0.10489)}


class Case(NamedTuple):
    problem: Problem
    optimum: float
    scale: float
    exact: bool = False
    doubt: float = 2e-5  # of the scale, unless it is exact


def sir_optimum(beta, gamma, budget, s0=1 - 1e-6, i0=1e-6):
    """The best policy waits, holds I constant until herd immunity, and then stops.

    The formula needs a level above i0, a horizon that outlasts the plateau, and u below its bound.
    """
    threshold = gamma / beta
    uncontrolled_peak = i0 + s0 - threshold * (1 + math.log(s0 / threshold))
    return uncontrolled_peak / (1 + gamma * budget)


def component(k, power=1):
    return lambda t, x, p: x[k] ** power


def spend(limit, power=1, factor=1.0):
    """A budget on the integral of a power of the first control."""
    return Budget(rate=lambda t, x, u, p: factor * u[0] ** power, limit=limit)


def sir(x0=(1 - 1e-6, 1e-6), horizon=300.0, u_max=1.0, power=1, **params):
    def epidemic(t, x, u, p):
        susceptible, infected = x
        infections = p["beta"] * (1 - u[0]) * susceptible * infected / p["people"]
        return [-infections, infections - p["gamma"] * infected]

    return Problem(
        dynamics=epidemic,
        output=component(1),
        x0=x0,
        horizon=horizon,
        control_bounds=[(0, u_max)],
        budgets=[spend(lambda p: p["budget"], power)],
        params={"beta": 0.21, "gamma": 0.07, "budget": 28.0, "people": 1.0, **params},
    )


def _toy():
    def cubic(t, x, u, p):
        return (1 + u / 2) * (1 - t) * (2 - t) * (4 - t)

    problem = Problem(dynamics=cubic, output=component(0), x0=[0], horizon=5, control_bounds=[(-1, 1)])
    return Case(problem, 2.25, 2.25, exact=True)


def _sir_headcount(people=67e6, infected=100.0):
    share = sir_optimum(0.21, 0.07, 28.0, 1 - infected / people, infected / people)
    return Case(sir(x0=(people - infected, infected), people=people), people * share, 6.8e6, exact=True)


def _sir_with_vaccine():
    """Two controls, each with a budget of its own."""

    def epidemic(t, x, u, p):
        (susceptible, infected), (lockdown, vaccination) = x, u
        infections = 0.21 * (1 - lockdown) * susceptible * infected
        return [-infections - vaccination * susceptible, infections - 0.07 * infected]

    doses = Budget(rate=lambda t, x, u, p: u[1] * x[0], limit=0.2)
    problem = Problem(
        dynamics=epidemic, output=component(1), x0=[0.999, 0.001], horizon=250,
        control_bounds=[(0, 0.8), (0, 0.01)], budgets=[spend(15), doses],
    )  # fmt: skip
    return Case(problem, 0.0857892, 0.085)


def _seir():
    """The control reaches the output only through the exposed."""

    def epidemic(t, x, u, p):
        susceptible, exposed, infected = x
        infections, onsets = p["beta"] * (1 - u[0]) * susceptible * infected, 0.2 * exposed
        return [-infections, infections - onsets, onsets - 0.07 * infected]

    problem = Problem(
        dynamics=epidemic, output=component(2), x0=[0.9998, 1e-4, 1e-4], horizon=400,
        control_bounds=[(0, 1)], budgets=[spend(lambda p: p["budget"])],
        params={"beta": 0.21, "budget": 28.0},
    )  # fmt: skip
    return Case(problem, 0.0907245, 0.09)


def _peak_at_end():
    problem = Problem(
        dynamics=lambda t, x, u, p: x / 2 - u, output=component(0), x0=[1], horizon=4,
        control_bounds=[(0, 2)], budgets=[spend(0.5, power=2)],
    )  # fmt: skip
    return Case(problem, math.exp(2) - math.sqrt(math.expm1(4) / 2), 1.5, exact=True)


def _pushed_mass(speed, horizon, force, **constraints):
    return Problem(
        dynamics=lambda t, x, u, p: [x[1], u[0]], output=component(0), x0=[0, speed], horizon=horizon,
        control_bounds=[(-force, force)], **constraints,
    )  # fmt: skip


def _shock_isolation(speed=1.3, force=0.9):
    """Stop a mass in the least distance, and bring it home."""
    problem = _pushed_mass(speed, 5, force, terminal_eq=lambda x, p: x)
    return Case(problem, speed**2 / (2 * force), 0.94, exact=True)


def _bryson_denham():
    """Reverse a mass within an energy budget, going as short a way as possible."""
    energy = spend(4, power=2, factor=0.5)
    problem = _pushed_mass(1, 1, 20, budgets=[energy], terminal_eq=lambda x, p: [x[0], x[1] + 1])
    return Case(problem, 1 / 9, 0.11, exact=True)


def _forced_oscillator():
    problem = Problem(
        dynamics=lambda t, x, u, p: [x[1], jnp.sin(t) + u[0] - x[0] - x[1] / 10],
        output=component(0, power=2), x0=[0, 0], horizon=20, control_bounds=[(-0.5, 0.5)],
    )  # fmt: skip
    return Case(problem, 4.920908, 4.9)


def _batch_reactor():
    """Keep an exothermic reaction cool, yet convert 95% of the reactant."""

    def reactor(t, x, u, p):
        reactant, temperature = x
        reaction = reactant * jnp.exp(8000 / 350 - 8000 / temperature)
        return [-reaction, 120 * reaction + u[0] - temperature]

    problem = Problem(
        dynamics=reactor, output=component(1), x0=[1, 320], horizon=4, control_bounds=[(290, 370)],
        terminal_ineq=lambda x, p: x[0] - 0.05,
    )  # fmt: skip
    return Case(problem, 346.6926, 27.0)


def _van_der_pol():
    problem = Problem(
        dynamics=lambda t, x, u, p: [x[1], u[0] - x[0] + x[1] * (1 - x[0] ** 2)],
        output=component(0, power=2), x0=[0, 1], horizon=10, control_bounds=[(-1, 1)],
        budgets=[spend(1.5, power=2)],
    )  # fmt: skip
    return Case(problem, 2.022769, 2.0)


def _mass_chain(masses=10):
    """A chain of masses and springs hits a wall. Push the third, to limit the travel of the last."""

    def chain(t, x, u, p):
        position, speed = jnp.split(x, 2)
        tension = jnp.diff(position, prepend=0.0)
        force = jnp.diff(tension, append=0.0) - 0.02 * speed
        return jnp.concatenate([speed, force + u[0] * (jnp.arange(masses) == 2)])

    problem = Problem(
        dynamics=chain, output=component(masses - 1), x0=[0] * masses + [0.2] * masses, horizon=60,
        control_bounds=[(-0.1, 0.1)], budgets=[spend(0.1, power=2)],
    )  # fmt: skip
    return Case(problem, 1.527943, 3.0)


def _dubins_obstacle():
    """Steer as wide of a point as the destination allows. Its other side gives a local optimum, -1.391459."""
    problem = Problem(
        dynamics=lambda t, x, u, p: [jnp.cos(x[2]), jnp.sin(x[2]), u[0]],
        output=lambda t, x, p: -jnp.sqrt((x[0] - 3) ** 2 + (x[1] - 0.3) ** 2),
        x0=[0, 0, 0], horizon=7, control_bounds=[(-1, 1)], terminal_eq=lambda x, p: [x[0] - 6, x[1]],
    )  # fmt: skip
    return Case(problem, -1.950865, 1.1)


CASES = {
    "toy": _toy(),
    "sir": Case(sir(), sir_optimum(0.21, 0.07, 28.0), 0.1, exact=True),
    "sir_saturated": Case(sir(u_max=0.4), 0.1261368, 0.13),
    "sir_headcount": _sir_headcount(),
    "sir_quadratic_budget": Case(sir(power=2, budget=10.0), 0.1132038, 0.11),
    "sir_with_vaccine": _sir_with_vaccine(),
    "seir": _seir(),
    "peak_at_start": Case(sir(x0=(0.6, 0.15), horizon=100.0), 0.15, 0.15, exact=True),
    "peak_at_end": _peak_at_end(),
    "shock_isolation": _shock_isolation(),
    "bryson_denham": _bryson_denham(),
    "forced_oscillator": _forced_oscillator(),
    "batch_reactor": _batch_reactor(),
    "van_der_pol": _van_der_pol(),
    "mass_chain": _mass_chain(),
    "dubins_obstacle": _dubins_obstacle(),
}
