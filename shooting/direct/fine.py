"""Solve each formulation on the fine mesh, from a guess at the control and the system's own states."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from shooting.direct import formulations
from shooting.direct.mayer import Mayer
from shooting.direct.nlp import Effort
from shooting.direct.transcription import POINTS, Found, Iterate, Limits, solve_mayer, state_times
from shooting.runtime.kernels import QUICK_COMPILE
from shooting.runtime.rows import RowKernel
from shooting.scaled.system import System

Rise = Callable[[Array, Array, Any], Array]  # (g, z − y, numbers) -> z'

MAX_ITERATIONS = 500
HEADROOM = 0.02  # of z above y in a guess: an interior-point method starts best well inside


class Task(NamedTuple):
    """A formulation with its numbers, ready to be solved."""

    mayer: Mayer
    data: Any
    guess: Iterate
    max_iterations: int = MAX_ITERATIONS
    limits: Limits = Limits()

    def solve(self) -> Found:
        return solve_mayer(self.mayer, self.data, self.guess, Effort(self.max_iterations), self.limits)


class Path(NamedTuple):
    """A control and the system's states on the fine mesh, with no z or v yet."""

    system: System
    data: Float[np.ndarray, " data"]
    states: Float[np.ndarray, "1+3*intervals d"]
    controls: Float[np.ndarray, "intervals m"]
    mesh: Float[np.ndarray, " intervals+1"]

    def moved_to(self, iterate: Iterate) -> "Path":
        return self._replace(
            states=iterate.states[:, :-1], controls=iterate.controls[:, : self.system.controls]
        )

    @property
    def times(self) -> Float[np.ndarray, " 1+3*intervals"]:
        return state_times(self.mesh)

    @property
    def outputs(self) -> Float[np.ndarray, " 1+3*intervals"]:
        return _outputs(self.system, self.data, [self.times, self.states])

    def task(self, mayer: Mayer, z: np.ndarray, numbers: Any = (), v: Sequence[np.ndarray] = ()) -> Task:
        guess = Iterate(self.mesh, np.column_stack([self.states, z]), np.column_stack([self.controls, *v]))
        return Task(mayer, (self.data, numbers), guess)


def envelope_task(path: Path, mayer: Mayer) -> Task:
    """P1 or P2, with z a little above the running maximum of y, as in Proposition 3.1."""
    y, t = path.outputs, path.times
    z = np.maximum.accumulate(y) + HEADROOM * t
    rise, own_rise = (np.diff(values[::POINTS]) / np.diff(path.mesh) for values in (z, y))
    v = 1 - rise / np.maximum(formulations.positive_part(own_rise), rise)
    return path.task(mayer, z, v=[v])


def smoothed_task(path: Path, rise: Rise, numbers: Any) -> Task:
    """P3θ, with the z that the guess itself produces."""
    z = follow(rise, numbers, path.times, path.outputs)
    return path.task(formulations.p3_theta(path.system, rise), np.asarray(z), numbers)


def norm_task(path: Path, zero: float, power: float) -> tuple[Task, float]:
    """L_p of y − zero, and the unit of y in which the guess has norm 1, so that no power overflows."""
    size = np.abs(path.outputs - zero)
    top = max(float(size.max()), 1e-6)
    z = np.append(0, np.cumsum(np.diff(path.times) * ((size[1:] / top) ** power + 1e-6)))
    unit = top * z[-1] ** (1 / power)
    return path.task(formulations.lp(path.system), z / z[-1], np.array([zero, unit, power])), unit


def _follow(rise: Rise, numbers: Any, times: Float[Array, " k"], y: Float[Array, " k"]) -> Float[Array, " k"]:
    """z along a given y, by the implicit Euler method, which no stiffness can upset."""

    def step(z: Array, here: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        h, before, after = here

        def gain(trial: Array) -> Array:
            return h * rise((after - before) / h, z + trial - after, numbers)

        # The gain falls as z grows, so bisection finds the trial that equals its own gain.
        def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, half = bracket[0], bracket[1] / 2
            return low + half * (gain(low + half) > low + half), half

        low, width = jax.lax.fori_loop(0, 32, halve, (0 * z, gain(0 * z)))
        return (z + low + width / 2,) * 2

    z = jax.lax.scan(step, y[0], (times[1:] - times[:-1], y[:-1], y[1:]))[1]
    return jnp.append(y[0], z)


@RowKernel
def _outputs(system: System, data: Array, t: Array, x: Array) -> Array:
    return system.output(t, x, data)


follow = jax.jit(_follow, static_argnums=0, compiler_options=QUICK_COMPILE)
