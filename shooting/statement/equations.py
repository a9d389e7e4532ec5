"""The user's functions, traced once and checked, as JAX functions with fixed shapes."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun
from jaxtyping import Array, Float

from shooting.arguments import check_size
from shooting.errors import ProblemError
from shooting.runtime.kernels import compiled
from shooting.statement.freezing import frozen_trace
from shooting.statement.inputs import MAX_TERMINAL_CONSTRAINTS, Numbers, Parameters, unpacked

Function = Callable[..., Any]

_TRACING_ADVICE = (
    (jax.errors.TracerBoolConversionError, "branches on a value (if, max, min, and, or); use jnp.where, "
     "jnp.maximum or jnp.minimum"),
    (jax.errors.TracerArrayConversionError, "passes a value to NumPy; use jax.numpy (jnp.array, jnp.exp)"),
    (jax.errors.TracerIntegerConversionError, "uses a value as a size or index; use a Python int there"),
    (jax.errors.ConcretizationTypeError, "passes a value to math or float(); use jax.numpy (jnp.exp)"),
)  # fmt: skip


class Equations:
    """The functions of a problem, shared by all its `with_params` copies.

    Each takes the parameters as one vector `p`.
    """

    def __init__(
        self,
        dynamics: Function,
        output: Function,
        rates: Sequence[Function],
        terminal_eq: Function | None,
        terminal_ineq: Function | None,
        params: Parameters,
        numbers: Numbers,
    ) -> None:
        self._like = params
        self.states, self.controls, self.budgets = len(numbers.x0), len(numbers.low), len(rates)
        t, x, u, p = np.zeros(()), numbers.x0, numbers.low, numbers.params
        self.dynamics = self._trace("dynamics", dynamics, dict(t=t, x=x, u=u, p=p), (self.states,))
        self.output = self._trace("output", output, dict(t=t, x=x, p=p), ())
        self._rates = [
            self._trace(f"budgets[{k}].rate", rate, dict(t=t, x=x, u=u, p=p), ())
            for k, rate in enumerate(rates)
        ]
        self.terminal_eq = self._trace("terminal_eq", _or_empty(terminal_eq), dict(x=x, p=p), None)
        self.terminal_ineq = self._trace("terminal_ineq", _or_empty(terminal_ineq), dict(x=x, p=p), None)
        self.equalities = jax.eval_shape(self.terminal_eq, x, p).size
        self.inequalities = jax.eval_shape(self.terminal_ineq, x, p).size
        check_size("terminal_eq", self.equalities, MAX_TERMINAL_CONSTRAINTS)
        check_size("terminal_ineq", self.inequalities, MAX_TERMINAL_CONSTRAINTS)
        self.cache: dict[Any, Any] = {}  # what later stages build and compile from these functions

    def rates(
        self, t: Float[Array, ""], x: Float[Array, " n"], u: Float[Array, " m"], p: Float[Array, " p"]
    ) -> Float[Array, " budgets"]:
        """How fast each budget is being spent."""
        return jnp.array([rate(t, x, u, p) for rate in self._rates], dtype=float)

    def initial_output(self, numbers: Numbers) -> float:
        """y(0), which no control can change. It refuses a model that is not finite there."""
        middle = (numbers.low + numbers.high) / 2
        values = self._values_at_start(numbers.x0, middle, numbers.params)
        for field, value in values.items():
            if not np.isfinite(np.asarray(value)).all():
                raise ProblemError(
                    f"{field} gives NaN or infinity at t = 0, x = x0, u = {middle.tolist()}; look for a "
                    "division by zero, or a log or root of a negative number, and check x0 and params"
                )
        return float(values["output"])

    @compiled
    def _values_at_start(
        self, x: Float[Array, " n"], u: Float[Array, " m"], p: Float[Array, " p"]
    ) -> dict[str, Array]:
        t = jnp.zeros(())
        rates = {f"budgets[{k}].rate": rate(t, x, u, p) for k, rate in enumerate(self._rates)}
        return {"dynamics": self.dynamics(t, x, u, p), "output": self.output(t, x, p)} | rates

    def _trace(
        self, field: str, function: Function, example: dict[str, Any], shape: tuple[int, ...] | None
    ) -> Callable[..., Array]:
        """Freeze `function` as a jaxpr whose result has `shape` (None: a vector of any length)."""
        call = f"{field}({', '.join(example)})"
        if not callable(function):
            raise ProblemError(f"{field} must be a function {call}, not {function!r:.80}")

        def shaped(*arguments: Any) -> Array:
            return _as_shape(function(*arguments[:-1], unpacked(arguments[-1], self._like)), shape)

        try:
            jaxpr = frozen_trace(shaped, *example.values())
            _check_indices(jaxpr)
        except Exception as error:
            advice = (text for kind, text in _TRACING_ADVICE if isinstance(error, kind))
            reason = next(advice, None) or "failed: " + (str(error).strip() or repr(error)).splitlines()[0]
            raise ProblemError(f"{call} {reason}") from error
        if any(getattr(constant, "dtype", None) == np.float32 for constant in jaxpr.consts):
            warnings.warn(
                f"{field} uses float32 constants, good to 7 digits only; import shooting before making them",
                stacklevel=5,
            )
        frozen = jaxpr_as_fun(jaxpr)
        return lambda *arguments: frozen(*(jnp.asarray(a, dtype=float) for a in arguments))[0]


def _or_empty(constraint: Function | None) -> Function:
    return (lambda x, p: np.zeros(0)) if constraint is None else constraint


def _as_shape(value: Any, shape: tuple[int, ...] | None) -> Array:
    if value is None:
        raise ValueError("it returned None; add a return statement")
    if isinstance(value, list | tuple) and value:
        value = jnp.concatenate([jnp.ravel(jnp.asarray(part)) for part in value])
    array = jnp.asarray(value)
    if jnp.iscomplexobj(array) or array.dtype == bool:
        raise ValueError(f"it returned {array.dtype} values; return real numbers")
    if shape is not None and array.size != np.prod(shape):
        wanted = f"one value for each of the {shape[0]} states in x0" if shape else "one number"
        raise ValueError(f"it returned shape {array.shape}; return {wanted}")
    return array.astype(float).reshape(-1 if shape is None else shape)


def _check_indices(closed: ClosedJaxpr) -> None:
    """JAX clamps a constant index that is out of range, which would solve another model in silence."""
    known: dict[Any, Any] = dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))
    for equation in closed.jaxpr.eqns:
        name = equation.primitive.name
        values: list[Any] = [v.val if isinstance(v, Literal) else known.get(v) for v in equation.invars]
        if name in _INDEX_ARITHMETIC and all(value is not None for value in values):
            result = _INDEX_ARITHMETIC[name](*map(np.asarray, values), **equation.params)
            known[equation.outvars[0]] = result
        elif name in ("dynamic_slice", "gather", "scatter", "scatter-add"):
            shape = getattr(equation.invars[0].aval, "shape", ())
            sizes = shape if name == "dynamic_slice" or len(shape) == 1 else ()
            for index, size in zip(values[1:], sizes, strict=False):
                if index is not None and np.any((np.asarray(index) < 0) | (np.asarray(index) >= size)):
                    raise IndexError(
                        f"an index is out of range for an array of length {size}; x has an entry for each "
                        "value in x0, and u one for each pair in control_bounds, counted from 0"
                    )


def _broadcast(a: np.ndarray, shape: tuple[int, ...], broadcast_dimensions: tuple[int, ...], **_: Any) -> Any:
    added = tuple(axis for axis in range(len(shape)) if axis not in broadcast_dimensions)
    return np.broadcast_to(np.expand_dims(a, added), shape)


# The operations by which JAX prepares an index, and wraps a negative one round.
_INDEX_ARITHMETIC: dict[str, Function] = {
    "lt": lambda a, b, **_: a < b,
    "add": lambda a, b, **_: a + b,
    "select_n": lambda which, *cases, **_: np.choose(which.astype(int), cases),
    "broadcast_in_dim": _broadcast,
    "convert_element_type": lambda a, new_dtype, **_: a.astype(new_dtype),
}
