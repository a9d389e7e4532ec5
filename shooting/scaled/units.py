"""The problem in unit-free variables, which is all that the solvers see.

Time runs over [0, 1] and each control over [0, 1]. The state is x divided by its range, followed
by what each budget has spent. The output is measured from y(0), in units of its range Δ.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from shooting.results.curve import Curve
from shooting.scaled.rollout import Rollout
from shooting.scaled.system import System
from shooting.statement.equations import Equations
from shooting.statement.inputs import Numbers
from shooting.statement.model import Model


class Units(NamedTuple):
    """What one scaled unit is worth in the user's units."""

    states: Float[np.ndarray, " d"]  # the states, then the budgets
    constraints: Float[np.ndarray, " q"]  # the budgets, then terminal_ineq, then terminal_eq
    output: float  # Δ
    output_origin: float


class Scaled(NamedTuple):
    model: Model
    units: Units
    system: System
    data: Float[np.ndarray, " data"]  # the last argument of the system's functions

    @classmethod
    def of(cls, model: Model, units: Units | None = None) -> "Scaled":
        """With no `units`, only time and the controls are scaled."""
        equations = model.equations
        if units is None:
            constraints = equations.budgets + equations.inequalities + equations.equalities
            units = Units(np.ones(equations.states + equations.budgets), np.ones(constraints), 1.0, 0.0)
        if "system" not in equations.cache:
            equations.cache["system"] = _system(equations, [*model.numbers, *units])
        return cls(model, units, equations.cache["system"], pack(model.numbers, units))

    def fitted(self, rollouts: Sequence[Rollout], floor: Units | None = None) -> "Scaled":
        """Rescale by the median ranges along some finite rollouts, made in the present units.

        A quantity that they hardly move is measured by `floor` instead.
        """
        old, n, limits = self.units, self.model.equations.states, self.model.numbers.limits
        ranges = _typical([np.ptp(r.states, axis=0) for r in rollouts]) * old.states
        sizes = _typical([np.abs(r.states).max(axis=0) for r in rollouts]) * old.states
        states = np.maximum(ranges, 1e-6 * sizes)
        output = float(_typical([output_range(r.outputs) for r in rollouts])) * old.output
        if floor is not None:
            states = np.where(states > 1e-6 * floor.states, states, floor.states)
            output = output if output > 1e-4 * floor.output else 0.1 * floor.output
        states[n:] = np.maximum(states[n:], np.abs(limits))
        states = np.where(states > 0, states, old.states)
        slopes = [np.linalg.norm(r.constraints_by_state * states / old.states, axis=1) for r in rollouts]
        constraints = _typical(np.nan_to_num(slopes, posinf=0)) * old.constraints
        origin = self.model.initial_output
        output = max(output, 1e-9 * abs(origin)) or old.output
        units = Units(states, np.where(constraints > 0, constraints, old.constraints), output, origin)
        return Scaled.of(self.model, units)

    def user_output(self, y: Any) -> Any:
        return self.units.output_origin + self.units.output * y

    def user_curve(self, curve: Curve, unit: Any, origin: Any = 0.0) -> Curve:
        """A scaled curve in the user's time, with values `origin + unit · value`."""
        return Curve(curve.breaks * self.model.numbers.horizon, origin + unit * curve.samples)

    def scaled_control(self, u: Float[np.ndarray, "*time m"]) -> Float[np.ndarray, "*time m"]:
        low, high = self.model.numbers.low, self.model.numbers.high
        return np.clip((u - low) / np.where(high > low, high - low, 1.0), 0, 1)


def output_range(y: Float[np.ndarray, " k"]) -> float:
    """Δ: the range of y up to its peak, or a tenth of its whole range if that is more.

    After the peak the control is often not unique, so how far y then falls says little.
    """
    top = np.flatnonzero(y >= y.max() - 1e-3 * np.ptp(y))[-1]
    return float(max(np.ptp(y[: top + 1]), 0.1 * np.ptp(y)))


def pack(numbers: Numbers, units: Units) -> Float[np.ndarray, " data"]:
    return np.concatenate([np.ravel(part) for part in (*numbers, *units)])


def _typical(values: Any) -> np.ndarray:
    """The lower median down the first axis, passing over zeros."""
    ordered = np.sort(np.asarray(values), axis=0)
    zeros = np.sum(ordered == 0, axis=0, keepdims=True)
    return np.take_along_axis(ordered, (zeros + len(ordered) - 1) // 2, axis=0)[0]


def _system(equations: Equations, example: list[Any]) -> System:
    n, budgets, inequalities = equations.states, equations.budgets, equations.inequalities
    shapes = [np.shape(part) for part in example]
    ends = np.cumsum([np.size(part) for part in example])

    def unpack(data: Float[Array, " data"]) -> tuple[Any, Any]:
        parts: list[Any] = [
            data[end - np.prod(shape, dtype=int) : end].reshape(shape)
            for shape, end in zip(shapes, ends, strict=True)
        ]
        return Numbers(*parts[: len(Numbers._fields)]), Units(*parts[len(Numbers._fields) :])

    def start(data: Array) -> Array:
        numbers, units = unpack(data)
        return jnp.concatenate([numbers.x0, jnp.zeros(budgets)]) / units.states

    def field(t: Array, x: Array, s: Array, data: Array) -> Array:
        numbers, units = unpack(data)
        u = numbers.low + (numbers.high - numbers.low) * s
        at = t * numbers.horizon, x[:n] * units.states[:n], u, numbers.params
        rates = jnp.concatenate([equations.dynamics(*at), equations.rates(*at)])
        return rates * (numbers.horizon / units.states)

    def output(t: Array, x: Array, data: Array) -> Array:
        numbers, units = unpack(data)
        y = equations.output(t * numbers.horizon, x[:n] * units.states[:n], numbers.params)
        return (y - units.output_origin) / units.output

    def held(x: Array, data: Array) -> Array:
        numbers, units = unpack(data)
        x = x * units.states
        values = jnp.concatenate([x[n:] - numbers.limits, equations.terminal_ineq(x[:n], numbers.params)])
        return values / units.constraints[: budgets + inequalities]

    def met(x: Array, data: Array) -> Array:
        numbers, units = unpack(data)
        values = equations.terminal_eq(x[:n] * units.states[:n], numbers.params)
        return values / units.constraints[budgets + inequalities :]

    return System(start, field, output, held, met, equations.controls)
