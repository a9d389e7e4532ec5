"""The least heating of the shuttle's leading edge, on a reentry with a cross-range of 30.6255 degrees.

Betts's problem, as in dymos's shuttle_reentry, without the longitude. Lengths are in feet.
Usage: peakshoot solve examples/shuttle.py --plot shuttle.png
"""

import jax.numpy as jnp
import numpy as np

import shooting

DRAG = np.array([6.21408e-4, -6.1592e-3, 0.07854])
EXPOSURE = np.array([-1.0117249e-6, 2.1286289e-4, -1.9213774e-2, 1.0672181])


def air(height):
    return 0.002378 * jnp.exp(-height / 23_800)


def glide(t, x, u, p):
    (height, latitude, speed, climb, heading), attack, bank = x, u[0], jnp.radians(u[1])
    radius, load = 20_902_900 + height, 1345 * air(height) * speed**2 * 32.174 / 203_000
    lift, drag = load * (0.029244 * attack - 0.20704), load * jnp.polyval(DRAG, attack)
    gravity, level = 1.4076539e16 / radius**2, speed * jnp.cos(climb)
    return [
        speed * jnp.sin(climb),
        level * jnp.cos(heading) / radius,
        -drag - gravity * jnp.sin(climb),
        (lift * jnp.cos(bank) - gravity * jnp.cos(climb)) / speed + level / radius,
        lift * jnp.sin(bank) / level + level * jnp.sin(heading) * jnp.tan(latitude) / radius,
    ]


def heating(t, x, u, p):
    return jnp.polyval(EXPOSURE, u[0]) * 17_700 * jnp.sqrt(air(x[0])) * (x[2] / 1e4) ** 3.07


problem = shooting.Problem(
    dynamics=glide,
    output=heating,
    x0=[260_000, 0, 25_600, np.radians(-1), np.pi / 2],
    horizon=lambda p: p["T"],
    params={"T": 2100},
    free={"T": (1500, 3000)},
    control_bounds=[(-90, 90), (-89, 1)],
    terminal_ineq=lambda x, p: np.radians(30.6255) - x[1],
    terminal_eq=lambda x, p: [x[0] / 80_000 - 1, x[2] / 2500 - 1, x[3] + np.radians(5)],
    state_names=["height", "latitude", "speed", "climb", "heading"],
    control_names=["attack", "bank"],
)
