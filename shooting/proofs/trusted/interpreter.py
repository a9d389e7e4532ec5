"""Run a jaxpr on polynomials.

A value is an ordinary array while it is known exactly, and an object array of polynomials after that.
No derivative is taken from JAX, so a custom derivative in the model cannot mislead a proof.
"""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from shooting.proofs.trusted.interval import Interval, Refusal
from shooting.proofs.trusted.polynomial import Polynomial
from shooting.proofs.trusted.rules import COMPARISONS, ON_INTEGERS, RULES, any_undefined, applied
from shooting.proofs.trusted.tables import library_rule, sliced
from shooting.proofs.trusted.taylor import Taylor

REDUCTIONS = {"reduce_sum": "add", "reduce_prod": "mul", "reduce_max": "max", "reduce_min": "min"}
CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}
# These only move the entries of all their operands about; the others, of their floating-point operands.
REARRANGEMENTS = {
    "broadcast_in_dim", "concatenate", "copy", "pad", "reshape", "rev", "slice", "split", "squeeze", "stack",
    "stop_gradient", "tile", "transpose", "unstack",
}  # fmt: skip
MOVES = REARRANGEMENTS | {"dynamic_slice", "dynamic_update_slice", "gather", "scatter", "select_n"}
MAX_LOOP = 100


def run(closed: ClosedJaxpr, arguments: Sequence[Any], expansion: Taylor) -> list[np.ndarray]:
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def read(variable: Any) -> np.ndarray:
        dtype = _dtype(variable)
        array = (
            np.asarray(variable.val, dtype) if isinstance(variable, Literal) else np.asarray(values[variable])
        )
        # XLA may read a subnormal number as 0, so none counts as exact.
        if array.dtype.kind == "f" and np.any(tiny := (np.abs(array) < np.finfo(dtype).tiny) & (array != 0)):
            doubtful = [Interval(min(a, 0), max(a, 0)) for a in array[tiny].tolist()]
            array = polynomials(array)
            array[tiny] = objects(doubtful)
        return array

    for equation in jaxpr.eqns:
        if equation.outvars:  # one without a result, such as a print, changes no value
            results = _evaluate(equation, [read(variable) for variable in equation.invars], expansion)
            values.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _evaluate(equation: JaxprEqn, operands: list[np.ndarray], expansion: Taylor) -> list[Any]:
    name, params, dtype = equation.primitive.name, equation.params, _dtype(equation.outvars[0])
    if name in CALLS:
        if rule := library_rule(equation):
            _require_double(name, *map(_dtype, equation.invars))
            return [rule(expansion, *map(polynomials, operands))]
        return run(params[CALLS[name]], operands, expansion)
    if name == "scan":
        return _loop(equation, operands, expansion)
    exact = [operand.dtype != object for operand in operands]
    real = [_dtype(variable).kind == "f" for variable in equation.invars]
    moves = name in MOVES and params.get("fill_value") is None and params.get("update_jaxpr") is None
    whole = all(_dtype(variable).kind in "biu" for variable in equation.outvars)
    if all(exact) and (moves or name == "iota" or (whole and (name in COMPARISONS or not any(real)))):
        return _bind(equation, operands)  # indices, shapes and comparisons of constants: nothing rounds
    _require_double(name, dtype)
    if name == "convert_element_type" and dtype.kind == "f":
        return [operands[0].astype(float) if exact[0] else operands[0]]
    if any(a.dtype.kind in "iu" and np.any(np.abs(a.astype(float)) >= 2**53) for a in operands):
        raise Refusal(f"the model gives '{name}' a whole number too large for a 64-bit real one")
    if moves and name in REARRANGEMENTS:
        return _move(equation, operands, [True] * len(operands))
    if moves and dtype.kind == "f" and all(np.logical_or(exact, real)):
        return _move(equation, operands, real)
    arrays = [polynomials(operand) for operand in operands]

    def each(rule: str, count: int) -> Any:
        if dtype.kind in "iu" and rule not in ON_INTEGERS:
            raise Refusal(f"the model uses '{name}' on whole numbers, which has no interval rule")
        return np.frompyfunc(partial(applied, rule, dtype, expansion), count, 1)

    def mixed(result: Any) -> list[Any]:
        undefined = any_undefined(entry for array in arrays for entry in array.flat)
        return [np.frompyfunc(lambda a: Polynomial.of(a).undefined_on(undefined), 1, 1)(result)]

    if name == "convert_element_type" and dtype.kind != "b":
        return [each("trunc", 1)(*arrays)]
    if name in RULES and (name != "select_n" or len(arrays) == 3 and _dtype(equation.invars[0]).kind == "b"):
        return [each(name, len(arrays))(*arrays)]
    if name == "integer_pow":
        return [each("pow", 2)(*arrays, objects(params["y"]))]
    if name in REDUCTIONS and arrays[0].size:
        combine = each(REDUCTIONS[name], 2)
        return [reduce(lambda a, axis: combine.reduce(a, axis), sorted(params["axes"])[::-1], arrays[0])]
    if name == "dynamic_slice":
        return [sliced(arrays[0], [start.item().constant for start in arrays[1:]], params["slice_sizes"])]
    if name == "cumsum" and not params["reverse"]:
        return [each("add", 2).accumulate(arrays[0], axis=params["axis"])]
    if name == "dot_general" and not params["dimension_numbers"][1][0] and dtype.kind == "f":
        return mixed(np.tensordot(arrays[0], arrays[1], params["dimension_numbers"][0]))
    if name == "scatter-add" and exact[1] and dtype.kind == "f":
        # Scattering each update alone shows where it lands.
        total, updates = arrays[0].copy(), arrays[2]
        for alone, update in zip(np.eye(updates.size), updates.flat, strict=True):
            (lands,) = _bind(equation, [np.zeros(total.shape), operands[1], alone.reshape(updates.shape)])
            total[lands == 1] += objects([update])
        return mixed(total)
    raise Refusal(f"the model uses the operation '{name}', which has no interval rule")


def _loop(equation: JaxprEqn, operands: list[np.ndarray], expansion: Taylor) -> list[Any]:
    """A loop of fixed length, as in `jnp.polyval`, written out. Its operands are fixed, carried or sliced."""
    body, length, carried = equation.params["jaxpr"], equation.params["length"], len(equation.outvars)
    whole = sum(np.ndim(a) == inner.ndim for a, inner in zip(operands, body.in_avals, strict=True))
    stacks = [getattr(out.aval, "ndim", None) for out in equation.outvars] != [a.ndim for a in body.out_avals]
    if stacks or length > MAX_LOOP:
        raise Refusal(f"a loop has an interval rule only for {MAX_LOOP} rounds, and only for its last result")
    fixed, values = operands[: whole - carried], operands[whole - carried : whole]
    for k in range(length)[:: -1 if equation.params["reverse"] else 1]:
        values = run(body, [*fixed, *values, *(a[k, ...] for a in operands[whole:])], expansion)
    return values


def _move(equation: JaxprEqn, operands: list[np.ndarray], real: list[bool]) -> list[Any]:
    """Let JAX move numbered labels, and then look up what each label stands for."""
    entries: list[Polynomial] = []
    labelled = []
    for operand, is_real in zip(operands, real, strict=True):
        labels = np.arange(len(entries), len(entries) + operand.size, dtype=float).reshape(operand.shape)
        labelled.append(labels if is_real else operand)
        entries.extend(polynomials(operand).flat if is_real else [])
    moved = _bind(equation, labelled)
    if any(np.isnan(labels).any() for labels in moved):
        raise Refusal("the model reads past the end of an array")
    return [objects(entries)[labels.astype(int)] for labels in moved]


def _bind(equation: JaxprEqn, operands: list[np.ndarray]) -> list[np.ndarray]:
    result = equation.primitive.bind(*operands, **equation.params)
    return [np.asarray(part) for part in (result if equation.primitive.multiple_results else [result])]


def _require_double(name: str, *dtypes: np.dtype) -> None:
    for dtype in dtypes:
        if dtype != np.float64 and dtype.kind not in "biu":
            raise Refusal(f"the model uses '{name}' with {dtype}, and a proof needs 64-bit real numbers")


def _dtype(variable: Any) -> np.dtype:
    dtype = getattr(variable.aval, "dtype", None)
    if not isinstance(dtype, np.dtype) or dtype.kind not in "biuf":
        raise Refusal(f"the model has a value of type {dtype}, and a proof needs 64-bit real numbers")
    return dtype


def objects(value: Any) -> np.ndarray:
    """One value, or a list of them, as an object array of polynomials."""
    if isinstance(value, list):
        return np.array([Polynomial.of(entry) for entry in value], dtype=object)
    return np.array(Polynomial.of(value), dtype=object)


def polynomials(array: np.ndarray) -> np.ndarray:
    if array.dtype == object:
        return array
    entries = [Polynomial.of(a).undefined_on(~np.isfinite(a)) for a in array.ravel().tolist()]
    return objects(entries).reshape(array.shape)
