"""Integrate a `System` under a given control by classical Runge-Kutta steps, and linearise it.

A control is given by its value at the start, the middle and the end of each step.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from shooting.runtime.chunks import as_table, chunks, from_table, map_chunks
from shooting.runtime.kernels import Kernel
from shooting.scaled.system import System

CHUNK = 240


class Rollout(NamedTuple):
    times: Float[np.ndarray, " k+1"]
    controls: Float[np.ndarray, "k 3 m"]
    states: Float[np.ndarray, "k+1 d"]
    outputs: Float[np.ndarray, " k+1"]
    constraints: Float[np.ndarray, " q"]  # the inequalities, then the equalities
    constraints_by_state: Float[np.ndarray, "q d"]  # their gradients at the final state
    inequalities: int
    finite: bool

    @property
    def misses(self) -> Float[np.ndarray, " q"]:
        """How far each constraint is from holding."""
        held, met = np.split(self.constraints, [self.inequalities])
        return np.concatenate([np.maximum(held, 0), np.abs(met)])

    @property
    def miss(self) -> float:
        return float(self.misses.max(initial=0)) if self.finite else np.inf


class Linearisation(NamedTuple):
    """The derivatives of each step's final state, and of the output there."""

    by_state: Float[np.ndarray, "k d d"]
    by_control: Float[np.ndarray, "k d 3 m"]
    output_by_state: Float[np.ndarray, "k d"]


def runge_kutta_step(
    system: System,
    t: Float[Array, ""],
    h: Float[Array, ""],
    x: Float[Array, " d"],
    controls: Float[Array, "3 m"],
    data: Float[Array, " data"],
) -> Float[Array, " d"]:
    first, middle, last = controls
    k1 = system.field(t, x, first, data)
    k2 = system.field(t + h / 2, x + h / 2 * k1, middle, data)
    k3 = system.field(t + h / 2, x + h / 2 * k2, middle, data)
    k4 = system.field(t + h, x + h * k3, last, data)
    return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


def stage_times(times: Float[np.ndarray, " k+1"]) -> Float[np.ndarray, "k 3"]:
    """The times at which the steps between `times` read the control."""
    return np.stack([times[:-1], (times[:-1] + times[1:]) / 2, times[1:]], axis=1)


def roll_out(
    system: System,
    data: Float[np.ndarray, " data"],
    times: Float[np.ndarray, " k+1"],
    controls: Float[np.ndarray, "k 3 m"],
) -> Rollout:
    state, first = _start(system, data)
    parts = [first]
    for (steps,) in chunks([as_table([times[:-1], np.diff(times), controls])], CHUNK):
        state, part = _advance(system, data, state, steps)
        parts.append(part)
    table = np.concatenate(parts)[: len(times)]
    states, outputs, finite = table[:, :-1], table[:, -1], bool(np.isfinite(table).all())
    values, slopes, held = terminal_constraints(system, data, states[-1])
    return Rollout(
        times, controls, states, outputs, values, slopes, held, finite and np.isfinite(values).all()
    )


def terminal_constraints(
    system: System, data: Float[np.ndarray, " data"], state: Float[np.ndarray, " d"]
) -> tuple[Float[np.ndarray, " q"], Float[np.ndarray, "q d"], int]:
    """Their values, their gradients, and how many of them are inequalities."""
    held, values, slopes = _constraints(system, data, state)
    return np.asarray(values), np.asarray(slopes), len(held)


def linearise(system: System, data: Float[np.ndarray, " data"], rollout: Rollout) -> Linearisation:
    steps = [rollout.times[:-1], np.diff(rollout.times), rollout.states[:-1], rollout.controls]
    return map_chunks(partial(_linearise, system, data), steps, CHUNK)


@Kernel
def _start(system: System, data: Array) -> tuple[Array, Float[Array, "1 d+1"]]:
    x = system.start(data)
    return x, jnp.append(x, system.output(jnp.zeros(()), x, data))[None]


@Kernel
def _advance(system: System, data: Array, x: Array, steps: Array) -> tuple[Array, Float[Array, "chunk d+1"]]:
    """The last state, and the state and the output after each step."""

    def advance(x: Array, step: list[Array]) -> tuple[Array, Array]:
        x = runge_kutta_step(system, step[0], step[1], x, step[2], data)
        return x, x

    t, h, controls = from_table(steps, ((), (), (3, system.controls)))
    x, states = jax.lax.scan(advance, x, [t, h, controls])
    return x, as_table([states, jax.vmap(system.output, (0, 0, None))(t + h, states, data)])


@Kernel
def _constraints(system: System, data: Array, x: Array) -> tuple[Array, Array, Array]:
    return system.inequalities(x, data), system.constraints(x, data), jax.jacrev(system.constraints)(x, data)


@Kernel
def _linearise(system: System, data: Array, *steps: Array) -> Linearisation:
    def one(t: Array, h: Array, x: Array, controls: Array) -> Linearisation:
        def step(x: Array, controls: Array) -> tuple[Array, Array]:
            after = runge_kutta_step(system, t, h, x, controls, data)
            return after, after

        (by_state, by_control), after = jax.jacfwd(step, (0, 1), has_aux=True)(x, controls)
        return Linearisation(by_state, by_control, jax.grad(system.output, 1)(t + h, after, data))

    return jax.vmap(one)(*steps)
