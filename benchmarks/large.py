"""Time and memory on large problems: `python -m benchmarks.large rod`, or with a number of days."""

import resource
import sys
import time

import jax.numpy as jnp
import numpy as np

import shooting
from benchmarks.everyday import tank
from benchmarks.published.process import rod


def stiff_rod():
    """40 states and 40 outputs, with a fastest rate of 1e5 / horizon."""
    return shooting.Problem(**rod(40, 0.3, conductivity=2e4 * (np.pi / 41) ** 2 / 4)), None


def record(days):
    """A lake with an hourly record of inflow. Releasing at full rate throughout is optimal."""
    hours = np.arange(24 * days + 1.0)
    flows = 1 + 0.6 * np.sin(hours / 150) + 0.3 * np.random.default_rng(0).standard_normal(len(hours))
    problem = tank(lambda t, x, u, p: jnp.interp(t, hours, flows) - x / 100 - u, hours[-1], (0, 0.8))
    level, highest, decay = 0.0, 0.0, np.exp(-np.linspace(0, 1, 2001) / 100)
    for first, slope in zip(flows - 0.8, np.diff(flows), strict=False):
        steady = 100 * (first + slope * (np.linspace(0, 1, 2001) - 100))
        levels = steady + (level - steady[0]) * decay
        level, highest = levels[-1], max(highest, levels.max())
    return problem, highest


if __name__ == "__main__":
    problem, optimum = stiff_rod() if sys.argv[1] == "rod" else record(int(sys.argv[1]))
    began = time.perf_counter()
    run = shooting.solve(problem, progress=False)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{run.status}: [{run.lower:.7g}, {run.upper:.7g}]; closed form {optimum}")
    print(f"{time.perf_counter() - began:.0f} s, {memory:.2f} GiB")
