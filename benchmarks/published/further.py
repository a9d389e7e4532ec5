"""Free final times, periodic flight, and the least peak of a thrust or a dose."""

import jax.numpy as jnp
import numpy as np

from benchmarks.published.registry import FURTHER, known, magnitude, target
from shooting import Budget

# fmt: off


def free_time(guess, least, most):
    return dict(horizon=lambda p: p["T"], params={"T": guess}, free={"T": (least, most)})


@known(1.1861327, 0.5462, 2e-5, FURTHER)
def glider_lift():
    """The lift coefficient of a hang glider that crosses a thermal. As in OCP.jl's glider; 1240 m is ours."""

    def flight(t, x, u, p):
        offset = (x[0] / 100 - 2.5) ** 2
        ahead, up = x[2], x[3] - 2.5 * (1 - offset) * jnp.exp(-offset)
        force, drag = 1.13 * 14 / 200 * jnp.sqrt(ahead**2 + up**2), 0.034 + 0.069662 * u[0] ** 2
        return [x[2], x[3], -force * (u[0] * up + drag * ahead), force * (u[0] * ahead - drag * up) - 9.81]

    return dict(dynamics=flight, output=lambda t, x, u, p: u[0], x0=[0, 1000, 13.23, -1.288],
                control_bounds=[(0, 2)], terminal_eq=lambda x, p: x[1:] - np.array([900, 13.23, -1.288]),
                terminal_ineq=lambda x, p: 1240 - x[0], **free_time(100, 50, 200))


@known(6.87639735, 6.8764, 4e-7, FURTHER)
def lander_thrust():
    """The stronger of a lander's two thrusters. From OCP.jl's moonlander; the 2 s and the ground are ours."""

    def hop(t, x, u, p):
        return [x[2], x[3], -u.sum() * jnp.sin(x[4]), u.sum() * jnp.cos(x[4]) - 9.81, x[5], 5 * (u[1] - u[0])]

    return dict(dynamics=hop, output=lambda t, x, u, p: u, x0=np.zeros(6), horizon=2,
                control_bounds=[(0, 19.62)] * 2, path_ineq=lambda t, x, u, p: -x[1],
                terminal_eq=target(5, 5, 0, 0))


@known(0.804096597, 0.33991, 6e-9, FURTHER)
def particle_voltage():
    """The voltage that moves a particle by dielectrophoresis. Chang, Petit and Rouchon 2006, as in OCP.jl.
    The 10 units of time are ours."""
    return dict(dynamics=lambda t, x, u, p: [u[0] * (x[1] - 0.75 * u[0]), u[0] - x[1]], x0=[1, 0],
                output=lambda t, x, u, p: abs(u[0]), control_bounds=[(-2, 2)], terminal_eq=target(2),
                **free_time(5, 1, 10))


@known(60.3681833, 60.368, 6e-5, FURTHER)
def tumour_dose():
    """The rate at which 15 units of an inhibitor of blood vessels are given. With 75 at most, the tumour
    can be brought to 7571.67, as in TrajectoLab's tumour example. The aim of 7600 is ours."""
    untreated = (5.83 / 0.00873) ** 1.5

    def growth(t, x, u, p):
        return [0.084 * x[0] * jnp.log(x[1] / x[0]), x[1] * (5.83 - 0.00873 * x[0] ** (2 / 3) - 0.15 * u[0])]

    return dict(dynamics=growth, output=lambda t, x, u, p: u[0], x0=[untreated / 2, untreated / 4],
                control_bounds=[(0, 150)], budgets=[Budget(lambda t, x, u, p: u[0], 15)],
                terminal_ineq=lambda x, p: x[0] - 7600, **free_time(1, 0.1, 5))


@known(0.759081121, 0.75908, 1e-4, FURTHER)
def free_flyer_thrust():
    """Either thrust of Sakawa's free-flying robot, from danielrherber/dt-qp-project.
    The fuel of 9 is ours."""

    def glide(t, x, u, p):
        return [*x[3:], u.sum() * jnp.cos(x[2]), u.sum() * jnp.sin(x[2]), 0.2 * (u[0] - u[1])]

    return dict(dynamics=glide, output=lambda t, x, u, p: magnitude(u).ravel(), horizon=12,
                x0=[-10, -10, np.pi / 2, 0, 0, 0], control_bounds=[(-2, 2)] * 2, terminal_eq=lambda x, p: x,
                budgets=[Budget(lambda t, x, u, p: abs(u).sum(), 9)])


@known(3.60167376, 2.823, 3e-5, FURTHER)
def soaring_load():
    """The load factor of a glider that loops for ever in a wind shear. Zhao 2004, from
    danielrherber/dt-qp-project. The shear of 0.07/s is ours. The collocation that gave the optimum was
    started from peakshoot's path, so it confirms the value and not the basin."""
    air = 0.002378 * 45.09703 / (2 * 5.6)

    def loop(t, x, u, p):
        (height, speed, climb, heading), (lift, bank) = x[2:], u
        level, gust = speed * jnp.cos(climb), 0.07 * speed * jnp.sin(climb)
        force, downwind = air * speed**2, gust * jnp.sin(heading)
        return [level * jnp.sin(heading) + 0.07 * height, level * jnp.cos(heading), speed * jnp.sin(climb),
                -force * (0.00873 + 0.045 * lift**2) - 32.2 * jnp.sin(climb) - downwind * jnp.cos(climb),
                (force * lift * jnp.cos(bank) - 32.2 * jnp.cos(climb) + downwind * jnp.sin(climb)) / speed,
                (force * lift * jnp.sin(bank) - gust * jnp.cos(heading)) / level]

    def first(p):
        return jnp.array([0, 0, 0, p["speed"], 0, p["heading"]])

    return dict(dynamics=loop, output=lambda t, x, u, p: air * x[3] ** 2 * u[0] / 32.2, x0=first,
                horizon=lambda p: p["T"], control_bounds=[(0, 1.5), (-1.309, 1.309)],
                params={"T": 24, "speed": 200, "heading": -1.5},
                free={"T": (10, 30), "speed": (50, 350), "heading": (-np.pi, np.pi)},
                path_ineq=lambda t, x, u, p: [-x[2], abs(x[4]) - 1.309],
                terminal_eq=lambda x, p: x - first(p) + np.array([0, 0, 0, 0, 0, 2 * np.pi]))
