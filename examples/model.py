"""A model to copy: the release from a reservoir that keeps its level lowest through a flood.

    peakshoot solve model.py --plot flood.png
    peakshoot solve model.py --set allowance=30
    peakshoot certify model.py --out proof.npz

Write the functions with jax.numpy. In place of a Python `if`, `max` or `min` on t, x, u or p, use
jnp.where, jnp.maximum or jnp.minimum. No derivative or first guess is needed, and any units will do.
"""

import jax.numpy as jnp

import shooting


def inflow(t, p):
    """A flood wave that crests on day 4, in million m³ a day."""
    return p["crest"] * jnp.exp(-(((t - 4.0) / 1.5) ** 2))


def dynamics(t, x, u, p):
    """dx/dt, with an entry for each state. x and u are arrays, and p is the dict of parameters."""
    (volume,) = x
    (release,) = u
    return jnp.array([inflow(t, p) - p["seepage"] * volume - release])


# The command looks for the name `problem`; `model.py:other` picks another.
problem = shooting.Problem(
    dynamics=dynamics,
    # The number whose peak is to be least.
    output=lambda t, x, p: x[0],
    # x0, horizon, control_bounds and a budget's limit may each be a function of p.
    x0=lambda p: [p["stored"]],
    horizon=10.0,
    # A (low, high) pair for each control.
    control_bounds=[(0.0, 8.0)],
    # The integral of `rate` may not pass `limit`. Leave this out if nothing is rationed.
    budgets=[shooting.Budget(rate=lambda t, x, u, p: u[0], limit=lambda p: p["allowance"])],
    # Conditions at the final time would go here: terminal_eq(x, p) = 0, terminal_ineq(x, p) ≤ 0.
    # Parameters are what --set and the columns of a sweep can change.
    params={"crest": 20.0, "seepage": 0.05, "stored": 50.0, "allowance": 15.0},
    state_names=["volume"],
    control_names=["release"],
)

# The command skips this part, so the file is also a script.
if __name__ == "__main__":
    print(shooting.solve(problem))
