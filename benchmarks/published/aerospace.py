"""Aircraft, rockets and spacecraft."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.published.registry import known, magnitude, state, target
from shooting import Budget

# fmt: off


@known(0.0997268444, 0.099727, 1e-6)
def goddard_speed():
    """Goddard's rocket climbs to radius 1.01257 as slowly as it can. Constants from CTDirect.jl's goddard."""

    def flight(t, x, u, p):
        r, v, m = x
        return [v, (3.5 * u[0] - 310 * v**2 * jnp.exp(500 * (1 - r))) / m - r**-2, -7 * u[0]]

    return dict(dynamics=flight, output=state(1), x0=[1, 0, 1], horizon=0.202, control_bounds=[(0, 1)],
                terminal_ineq=lambda x, p: [1.01257 - x[0], 0.6 - x[2]])


def microburst(place):
    """Miele's tail wind and updraught, in ft/s, at a distance and a height in ft."""
    offset = place[0] - 2300
    rim, core = jnp.clip(2300 - jnp.abs(offset), 0, 500), jnp.abs(offset) < 1800
    tail = jnp.where(core, offset / 40, jnp.where(offset < 0, -1, 1) * (50 - rim**3 * (6e-8 - 4e-11 * rim)))
    sink = jnp.where(core, -51 * (25 / 30.6) ** (1e-12 * offset**4), rim**3 * (6.28083e-11 * rim - 8.02881e-8))
    return jnp.array([tail, sink * place[1] / 1000])


@known(-502.214606, 239.2, 1e-5)
def windshear():
    """A Boeing 727 aborts its landing in a microburst, and stays as high as it can (ft).
    Bulirsch, Montrone and Pesch 1991, with the constants of ICLOCS's LandingWindshear."""

    def flight(t, x, u, p):
        v, climb, attack = x[2:]
        thrust = jnp.minimum(0.3825 + t / 5, 1) * (44_560 - 23.98 * v + 0.01442 * v**2)
        load, stall = 780 * 2.203e-3 * v**2, jnp.maximum(attack - np.radians(12), 0)
        drag = load * (0.1552 + 0.12369 * attack + 2.4203 * attack**2)
        lift = load * (0.7125 + 6.0877 * attack - 9.0277 * stall**2)
        cos, sin, nose, mass = jnp.cos(climb), jnp.sin(climb), attack + np.radians(2), 150_000 / 32.172
        ground = v * jnp.array([cos, sin]) + microburst(x[:2])
        ahead, up = jax.jvp(microburst, (x[:2],), (ground,))[1] + jnp.array([0, 32.172])
        return [ground, (thrust * jnp.cos(nose) - drag) / mass - ahead * cos - up * sin,
                ((thrust * jnp.sin(nose) + lift) / mass + ahead * sin - up * cos) / v, u[0]]

    return dict(dynamics=flight, output=state(1, -1), x0=[0, 600, 239.7, -0.03925, 0.1283], horizon=40,
                control_bounds=[(-0.05236, 0.05236)], path_ineq=lambda t, x, u, p: magnitude(x[4]) - 0.3002,
                terminal_eq=lambda x, p: x[3] - 0.12969,
                state_names=["distance", "height", "speed", "climb", "attack"], control_names=["pitch rate"])


@known(70.0002061, 68.197, 6e-6)
def shuttle_heating():
    """The heating of the shuttle's leading edge, for a cross-range of 30.6255 degrees. Betts gives 70, at
    T = 2198.67. As in dymos's shuttle_reentry and OCP.jl's space_shuttle, without the longitude."""

    def air(height):
        return 0.002378 * jnp.exp(-height / 23_800)

    def glide(t, x, u, p):
        height, latitude, v, climb, heading = x
        r, load, bank = 20_902_900 + height, 1345 * air(height) * v**2 * 32.174 / 203_000, jnp.radians(u[1])
        lift, drag = load * (0.029244 * u[0] - 0.20704), load * jnp.polyval(DRAG, u[0])
        g, flat = 1.4076539e16 / r**2, v * jnp.cos(climb)
        return [v * jnp.sin(climb), flat * jnp.cos(heading) / r, -drag - g * jnp.sin(climb),
                (lift * jnp.cos(bank) - g * jnp.cos(climb)) / v + flat / r,
                lift * jnp.sin(bank) / flat + flat * jnp.sin(heading) * jnp.tan(latitude) / r]

    def heating(t, x, u, p):
        return jnp.polyval(EXPOSURE, u[0]) * 17_700 * jnp.sqrt(air(x[0])) * (x[2] / 1e4) ** 3.07

    return dict(dynamics=glide, output=heating, x0=[260_000, 0, 25_600, np.radians(-1), np.pi / 2],
                horizon=lambda p: p["T"], params={"T": 2100}, free={"T": (1500, 3000)},
                control_bounds=[(-90, 90), (-89, 1)], terminal_ineq=lambda x, p: np.radians(30.6255) - x[1],
                terminal_eq=lambda x, p: [x[0] / 80_000 - 1, x[2] / 2500 - 1, x[3] + np.radians(5)],
                state_names=["height", "latitude", "speed", "climb", "heading"], control_names=["attack", "bank"])


DRAG = np.array([6.21408e-4, -6.1592e-3, 0.07854])
EXPOSURE = np.array([-1.0117249e-6, 2.1286289e-4, -1.9213774e-2, 1.0672181])


@known(0.140432294, 0.14043, 2e-8)
def orbit_raising_thrust():
    """The thrust that takes a circular orbit from radius 1 to 1.525 in time 3.32. Bryson and Ho have 0.1405.
    As in ICLOCS's OrbitRaising, with a throttle at the same exhaust speed."""

    def transfer(t, x, u, p):
        r, radial, round_, m = x
        return [radial, round_**2 / r - r**-2 + u[0] / m * jnp.sin(u[1]),
                u[0] / m * jnp.cos(u[1]) - radial * round_ / r, -0.0749 / 0.1405 * u[0]]

    return dict(dynamics=transfer, output=lambda t, x, u, p: u[0], x0=[1, 0, 1, 1], horizon=3.32,
                control_bounds=[(0, 0.5), (0, 2 * np.pi)], terminal_eq=target(1.525, 0, 1.525**-0.5))


@known(0.530542066, 0.53054, 7e-7)
def ducted_fan_tilt():
    """The tilt of a ducted fan that moves a metre sideways, at a cost in time and effort of 1900.
    Graichen and Petit 2009, as in OCP.jl's ducted_fan."""

    def hover(t, x, u, p):
        cos, sin = jnp.cos(x[2]), jnp.sin(x[2])
        return [x[3:], (u[0] * cos - u[1] * sin) / 2.2, (u[0] * sin + u[1] * cos - 4) / 2.2, 4 * u[0]]

    return dict(dynamics=hover, output=lambda t, x, p: magnitude(x[2]), x0=np.zeros(6),
                horizon=lambda p: p["T"], params={"T": 1.7}, free={"T": (0.5, 3)},
                control_bounds=[(-5, 5), (0, 17)], terminal_eq=target(1, 0, 0, 0, 0, 0),
                budgets=[Budget(lambda t, x, u, p: 1000 + 2 * u[0] ** 2 + u[1] ** 2, 1900)])


@known(66928057.3, 4.7264e7, 2e-6)
def station_momentum():
    """The squared momentum of the space station's gyros, plus effort, in a quarter turn that burns no fuel.
    Bhatt's manoeuvre, as in PSOPT's examples/zpm, but with the gyros' torque as the control."""
    rate, inertia = 1.1475e-3, np.array([[18_836_544.0, 3_666_370, 2_965_301],
                                         [3_666_370, 27_984_088, -1_129_004],
                                         [2_965_301, -1_129_004, 39_442_649]])

    def axes(q):
        """The orbit's angular velocity and the nadir, as the body sees them."""
        w, i, j, k = q
        return (-2 * rate * jnp.array([i * j + w * k, 0.5 - i * i - k * k, j * k - w * i]),
                2 * jnp.array([i * k - w * j, j * k + w * i, 0.5 - i * i - j * j]))

    def turn(t, x, u, p):
        spin, (orbit, nadir) = x[4:7], axes(x[:4])
        half = (spin - orbit) / 2
        torque = 3 * rate**2 * jnp.cross(nadir, inertia @ nadir) - jnp.cross(spin, inertia @ spin) - u
        return [-x[1:4] @ half, x[0] * half + jnp.cross(x[1:4], half), np.linalg.inv(inertia) @ torque,
                u - jnp.cross(spin, x[7:])]

    def resting(attitude, momentum):
        q = attitude / np.linalg.norm(attitude)
        return np.concatenate([q, axes(q)[0], momentum])

    end = resting(np.array([0.70531, -0.06201, -0.03518, -0.70531]), [-9, -3557, -135])
    return dict(dynamics=turn, output=lambda t, x, p: x[7:] @ x[7:], running_cost=lambda t, x, u, p: 10 * u @ u,
                x0=resting(np.array([0.98996, 0.0265, -0.07891, 0.11422]), [1000, -500, -4200]), horizon=7200,
                control_bounds=[(-200, 200)] * 3,
                terminal_eq=lambda x, p: (x - end)[1:] * np.repeat([1, 1e3, 1e-3], 3))


@known(-2.09120269, 17.348, 2e-7)
def miss_distance():
    """Two aircraft both turn, to stay as far apart as they can; one flies at half the other's speed.
    Merz's problem, with speeds as in Maurer, Tarnopolskaya and Fulton 2012. The encounter is ours."""

    def relative(t, x, u, p):
        return [jnp.cos(x[2]) / 2 - 1 + u[0] * x[1], jnp.sin(x[2]) / 2 - u[0] * x[0], u[1] - u[0]]

    return dict(dynamics=relative, output=lambda t, x, p: -x[:2] @ x[:2], x0=[2, -0.9, 2 * np.pi / 3],
                horizon=4, control_bounds=[(-1, 1)] * 2)
