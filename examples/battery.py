"""A home with a battery: its greatest draw (kW), plus its energy bill at 0.7 NOK to the kW.

The data are of 3 January 2022 in cvxgrp/home-energy-management, whose tiered charge is made linear.
Usage: peakshoot solve examples/battery.py --plot battery.png
"""

import jax.numpy as jnp
import numpy as np

import shooting

HOURS = np.arange(24.0)
# fmt: off
LOAD = np.array([3.359, 2.712, 2.856, 2.860, 2.804, 2.831, 4.164, 5.338, 6.659, 6.870, 5.790, 3.432,
                 3.711, 4.560, 4.803, 6.882, 3.916, 3.712, 3.661, 4.873, 3.368, 3.851, 4.991, 2.632])
SPOT = np.array([0.199, 0.199, 0.198, 0.203, 0.293, 0.349, 0.348, 0.370, 0.388, 0.388, 0.389, 0.389,
                 0.399, 0.399, 0.400, 0.424, 0.464, 0.457, 0.452, 0.438, 0.426, 0.395, 0.344, 0.399])
# fmt: on
PRICE = SPOT + np.where((HOURS >= 6) & (HOURS < 22), 0.302, 0.214)


def draw(t, x, u, p):
    return jnp.interp(t, HOURS, LOAD) + u[0] - u[1]


problem = shooting.Problem(
    dynamics=lambda t, x, u, p: 0.95 * u[0] - u[1] / 0.95 - 2e-5 * x,
    output=draw,
    running_cost=lambda t, x, u, p: draw(t, x, u, p) * jnp.interp(t, HOURS, PRICE) / 0.7,
    path_ineq=lambda t, x, u, p: [-x[0], x[0] - 40, -draw(t, x, u, p)],  # empty, full, and no selling
    terminal_eq=lambda x, p: x - 20,
    x0=[20],
    horizon=24,
    control_bounds=[(0, 20), (0, 20)],
    state_names=["stored"],
    control_names=["charge", "discharge"],
)
