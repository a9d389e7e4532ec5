"""Small problems with the pulses, tables, kinks and careless bounds of ordinary use.

The optima are closed forms or searches over one number, but for the basins, which are from a linear
programme on 1,920 steps.
"""

import jax.numpy as jnp
import numpy as np

from benchmarks.problems import Case, spend
from shooting import Budget, Problem

# fmt: off


def tank(net_inflow, horizon, bounds, x0=0.0, **more):
    """One level, which is the output, and one control."""
    fields = dict(dynamics=lambda t, x, u, p: net_inflow(t, x[0], u[0], p), output=lambda t, x, p: x[0])
    return Problem(**fields | more, x0=[x0], horizon=horizon, control_bounds=[bounds])


def drip(shape, width, dose=4.0):
    """A week's drip must deliver 100 units, round a fixed dose at t = 100.3."""
    return tank(lambda t, x, u, p: u - x / 10 + dose / width * shape((t - 100.3) / width), 168, (0, 2),
                budgets=[spend(-100, factor=-1)])


def square(s):
    return jnp.where((s >= 0) & (s < 1), 1.0, 0.0)


def bell(s):
    return jnp.exp(-s * s / 2) / np.sqrt(2 * np.pi)


def pump(most):
    """The optimum M solves (1 − M/2)(10 + 2·log(1 − M/2)) = 3."""
    return tank(lambda t, x, u, p: 1 - x / 2 - u, 10, (0, most), budgets=[spend(3)])


def storm_ends():
    """By Cauchy and Schwarz the optimum is rain·stop − √(energy·stop)."""
    return tank(lambda t, x, u, p: jnp.where(t < p["stop"], p["rain"], -0.3) - u, lambda p: p["T"], (0, 1),
                budgets=[spend(lambda p: p["energy"], 2)], params=dict(stop=4, rain=2, energy=1, T=10))


def storms(t, xp=jnp):
    return 1 + 2 * xp.exp(-((t - 9) ** 2) / 4) + 1.5 * xp.exp(-((t - 18) ** 2) / 4)


def basin(inflow):
    return tank(lambda t, x, u, p: inflow(t) - 0.3 * x - u, 24, (0, 1.5), x0=2, budgets=[spend(8)])


KNOTS = np.linspace(0, 24, 97)
GAUGED = jnp.round(storms(KNOTS, np) + np.random.default_rng(3).standard_normal(97) / 5, 2)


def mass(output, horizon, force, **more):
    return Problem(dynamics=lambda t, x, u, p: [x[1], u[0]], output=output, x0=[0, 1], horizon=horizon,
                   control_bounds=[(-force, force)], **more)


_STATED = {
    "injection": (lambda: drip(square, 1 / 60), 6.043012, 6),
    "withdrawal": (lambda: drip(square, 1 / 60, -4.0), 5.465729, 5.5),
    "smooth_injection": (lambda: drip(bell, 1 / 600), 6.04311, 6),
    "pump_1e6": (lambda: pump(1e6), 1.252866, 1.25),
    "pump_1e20": (lambda: pump(1e20), 1.252866, 1.25),
    "pump_unbounded": (lambda: pump(np.inf), 1.252866, 1.25),
    "reversible_pump": (lambda: tank(lambda t, x, u, p: 1 - x / 2 - abs(u), 10, (-2, 2),
                                     budgets=[Budget(lambda t, x, u, p: abs(u[0]), 3)]), 1.252866, 1.25),
    "storm_ends": (storm_ends, 6.0, 6),
    "many_targets": (lambda: tank(lambda t, x, u, p: 1 + jnp.sin(t) - u, 6, (0, 1.5),
                                  terminal_eq=lambda x, p: (x - 1) * np.linspace(1, 2, 100)), 1.0, 1),
    "rebound_1e3": (lambda: mass(lambda t, x, p: x[0], 1, 1e3, budgets=[spend(4, 2, 0.5)],
                                 terminal_eq=lambda x, p: [x[0], x[1] + 1]), 1 / 9, 0.11),
    "empty_tank": (lambda: tank(lambda t, x, u, p: (u - 0.13 * jnp.sqrt(x)) / 2, 10, (0, 0.5),
                                budgets=[spend(-2, factor=-1)]), 0.555399, 0.56),
    "two_storms": (lambda: basin(storms), 4.21109, 2.2),
    "joined_record": (lambda: basin(lambda t: jnp.interp(t, KNOTS, GAUGED)), 4.18438, 2.2),
    "held_record": (lambda: basin(lambda t: GAUGED[jnp.clip(jnp.searchsorted(KNOTS, t, "right") - 1, 0, 95)]),
                    4.19041, 2.2),
    "stepped_limit": (lambda: tank(lambda t, x, u, p: 1 - u, 10, (0, 1), budgets=[spend(2.5, 2)],
                                   output=lambda t, x, p: x[0] - jnp.where(t < 6, 0.0, 3.0)), 2.3257654, 2.3),
    "braking": (lambda: mass(lambda t, x, p: abs(x[0]), 4, 1), 0.5, 0.5),
    "two_tanks": (lambda: Problem(dynamics=lambda t, x, u, p: [1 - u, u - 0.4], x0=[0, 0.5], horizon=5,
                                  output=lambda t, x, p: x.max(), control_bounds=[(0, 1)]), 1.75, 1.25),
}
CASES = {name: lambda row=row: Case(row[0](), *row[1:], doubt=5e-6) for name, row in _STATED.items()}
