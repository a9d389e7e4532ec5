"""Trace one of the user's functions, or say why it cannot be traced."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun
from jaxtyping import Array

from shooting.errors import ProblemError
from shooting.statement.freezing import frozen_trace
from shooting.statement.inputs import Parameters, unpacked

Function = Callable[..., Any]

_TRACING_ADVICE = (
    (jax.errors.TracerBoolConversionError, "branches on a value (if, max, min, and, or); use jnp.where, "
     "jnp.maximum or jnp.minimum"),
    (jax.errors.TracerArrayConversionError, "passes a value to NumPy; use jax.numpy (jnp.array, jnp.exp)"),
    (jax.errors.TracerIntegerConversionError, "uses a value as a size or index; use a Python int there"),
    (jax.errors.ConcretizationTypeError, "passes a value to math or float(); use jax.numpy (jnp.exp)"),
)  # fmt: skip


class Traced:
    """A frozen function whose `p` is a vector. Its result has `shape`, or with None is any vector."""

    def __init__(
        self,
        field: str,
        function: Function,
        example: dict[str, Any],
        params: Parameters,
        shape: tuple[int, ...] | None,
    ) -> None:
        call = f"{field}({', '.join(example)})"
        if not callable(function):
            raise ProblemError(f"{field} must be a function {call}, not {function!r:.80}")

        def shaped(*arguments: Any) -> Array:
            return _as_shape(function(*arguments[:-1], unpacked(arguments[-1], params)), shape)

        try:
            self.closed = frozen_trace(shaped, *example.values())
            _check_indices(self.closed)
        except Exception as error:
            advice = (text for kind, text in _TRACING_ADVICE if isinstance(error, kind))
            reason = next(advice, None) or "failed: " + (str(error).strip() or repr(error)).splitlines()[0]
            raise ProblemError(f"{call} {reason}") from error
        if any(getattr(constant, "dtype", None) == np.float32 for constant in self.closed.consts):
            warnings.warn(
                f"{field} uses float32 constants, good to 7 digits only; import shooting before making them",
                stacklevel=6,
            )
        self.size: int = self.closed.out_avals[0].size

    def __call__(self, *arguments: Any) -> Array:
        return jaxpr_as_fun(self.closed)(*(jnp.asarray(a, dtype=float) for a in arguments))[0]

    def reads(self, position: int) -> bool:
        jaxpr = self.closed.jaxpr
        used = [*jaxpr.outvars, *(variable for equation in jaxpr.eqns for variable in equation.invars)]
        return any(variable is jaxpr.invars[position] for variable in used)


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
