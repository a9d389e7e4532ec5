"""A Boeing 727 aborts its landing in a microburst, and stays as high as it can.

Bulirsch, Montrone and Pesch 1991, with the constants of ICLOCS's LandingWindshear, in feet and radians.
Usage: peakshoot solve examples/windshear.py --plot windshear.png
"""

import jax
import jax.numpy as jnp
import numpy as np

import shooting

GRAVITY = 32.172
MASS = 150_000 / GRAVITY


def microburst(place):
    """Miele's tail wind and updraught at a distance and a height."""
    offset = place[0] - 2300
    rim, core = jnp.clip(2300 - jnp.abs(offset), 0, 500), jnp.abs(offset) < 1800
    tail = jnp.where(core, offset / 40, jnp.where(offset < 0, -1, 1) * (50 - rim**3 * (6e-8 - 4e-11 * rim)))
    outer = rim**3 * (6.28083e-11 * rim - 8.02881e-8)
    sink = jnp.where(core, -51 * (25 / 30.6) ** (1e-12 * offset**4), outer)
    return jnp.array([tail, sink * place[1] / 1000])


def flight(t, x, u, p):
    speed, climb, attack = x[2:]
    thrust = jnp.minimum(0.3825 + t / 5, 1) * (44_560 - 23.98 * speed + 0.01442 * speed**2)
    load, stall = 780 * 2.203e-3 * speed**2, jnp.maximum(attack - np.radians(12), 0)
    drag = load * (0.1552 + 0.12369 * attack + 2.4203 * attack**2)
    lift = load * (0.7125 + 6.0877 * attack - 9.0277 * stall**2)
    cos, sin, nose = jnp.cos(climb), jnp.sin(climb), attack + np.radians(2)
    ground = speed * jnp.array([cos, sin]) + microburst(x[:2])
    ahead, up = jax.jvp(microburst, (x[:2],), (ground,))[1] + jnp.array([0, GRAVITY])
    return [
        *ground,
        (thrust * jnp.cos(nose) - drag) / MASS - ahead * cos - up * sin,
        ((thrust * jnp.sin(nose) + lift) / MASS + ahead * sin - up * cos) / speed,
        u[0],
    ]


problem = shooting.Problem(
    dynamics=flight,
    output=lambda t, x, p: -x[1],  # the greatest least height is the least peak of its negative
    x0=[0, 600, 239.7, -0.03925, 0.1283],
    horizon=40,
    control_bounds=[(-0.05236, 0.05236)],
    path_ineq=lambda t, x, u, p: abs(x[4]) - 0.3002,
    terminal_eq=lambda x, p: x[3] - 0.12969,
    state_names=["distance", "height", "speed", "climb", "attack"],
    control_names=["pitch rate"],
)
