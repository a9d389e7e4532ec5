"""Rewrite a JAX function in CasADi's scalar symbols, so that the peer runs no JAX code while it solves."""

from functools import partial, reduce

import casadi as ca
import jax
import numpy as np
from jax.extend.core import Literal

from shooting.statement.walking import applied

UNARY = [
    "exp",
    "expm1",
    "log",
    "log1p",
    "sqrt",
    "sin",
    "cos",
    "tan",
    "asin",
    "acos",
    "atan",
    "sinh",
    "cosh",
    "tanh",
    "erf",
    "sign",
    "floor",
    "ceil",
]
SCALAR = {name: getattr(ca, name) for name in (*UNARY, "atan2", "lt", "le", "gt", "ge", "eq", "ne")} | {
    "add": ca.plus, "add_any": ca.plus, "sub": ca.minus, "mul": ca.times, "div": ca.rdivide, "pow": ca.power,
    "max": ca.fmax, "min": ca.fmin, "abs": ca.fabs, "rem": ca.fmod, "and": ca.logic_and, "or": ca.logic_or,
    "not": ca.logic_not, "neg": lambda a: -a, "square": lambda a: a * a, "rsqrt": lambda a: a**-0.5,
    "logistic": lambda a: 0.5 + 0.5 * ca.tanh(0.5 * a),
    "select_n": lambda k, *cases: ca.if_else(k, *cases[::-1]) if isinstance(k, ca.SX) else cases[int(k)],
}  # fmt: skip
FOLDS = {"reduce_sum": "add", "reduce_prod": "mul", "reduce_max": "max", "reduce_min": "min"}


def as_function(function, *lengths):
    """`function` takes vectors of these lengths, and returns a tuple of vectors."""
    inputs = [ca.SX.sym(f"input{k}", length) for k, length in enumerate(lengths)]
    trace = jax.make_jaxpr(function)(*map(np.zeros, lengths))
    results = _run(trace, [_array(ca.vertsplit(symbol) if symbol.numel() else []) for symbol in inputs])
    return ca.Function("model", inputs, [ca.vertcat(ca.SX(0, 1), *a.ravel()) for a in results], {"cse": True})


def _array(entries):
    array = np.empty(len(entries), object)
    for k, entry in enumerate(entries):
        array[k] = entry
    return array


def _mapped(operation, *arrays):
    arrays = np.broadcast_arrays(*arrays)
    rows = zip(*(a.ravel().tolist() for a in arrays), strict=True)
    return _array([operation(*row) for row in rows]).reshape(arrays[0].shape)


def _folded(name, array, axes):
    rows = np.moveaxis(array, axes, range(len(axes)))
    shape = rows.shape[len(axes) :]
    return reduce(partial(_mapped, SCALAR[name]), rows.reshape(-1, 1, *shape)).reshape(shape)


def _run(closed, arguments):
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def read(variables):
        return [np.asarray(v.val if isinstance(v, Literal) else values[v]) for v in variables]

    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, _results(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def _results(equation, operands):
    name, p, first = equation.primitive.name, equation.params, operands[0] if operands else None
    if p.get("name") == "_interp":
        return [_mapped(partial(_table, *(np.array(a, float) for a in operands[1:3])), first)]
    if name == "scan":
        return _scanned(p, operands)
    if inner := p.get("jaxpr") or p.get("call_jaxpr"):
        return _run(inner, operands)
    match name:
        case "convert_element_type" | "copy" | "stop_gradient":
            return [first]
        case "integer_pow":
            return [_mapped(lambda a: a ** p["y"], first)]
        case "slice":
            return [first[tuple(map(slice, p["start_indices"], p["limit_indices"], p["strides"] or [1] * 9))]]
        case "reshape" | "squeeze":
            return [first.reshape(equation.outvars[0].aval.shape)]
        case "dynamic_slice" if first.ndim == 1 and isinstance(index := operands[1].item(), ca.SX):
            return [_array([ca.dot(ca.eq(index, ca.DM(range(len(first)))), ca.vertcat(*first))])]
        case "concatenate":
            return [np.concatenate(operands, p["dimension"])]
        case "broadcast_in_dim":
            added = [axis for axis in range(len(p["shape"])) if axis not in p["broadcast_dimensions"]]
            return [np.broadcast_to(np.expand_dims(first, added), p["shape"])]
        case "dot_general":
            (left, right), _ = p["dimension_numbers"]
            a, b = (np.moveaxis(m, k, range(len(k))) for m, k in zip(operands, (left, right), strict=True))
            a = a.reshape(a.shape + (1,) * (b.ndim - len(left)))
            b = np.expand_dims(b, list(range(len(left), operands[0].ndim)))
            return [_folded("add", _mapped(ca.times, a, b), range(len(left)))]
    if name in FOLDS:
        return [_folded(FOLDS[name], first, p["axes"])]
    return [_mapped(SCALAR[name], *operands)] if name in SCALAR else _rearranged(equation, operands)


def _table(knots, values, t):
    slopes = np.diff(values) / np.diff(knots)
    return values[0] + ca.dot(slopes, ca.fmin(ca.fmax(t - ca.DM(knots[:-1]), 0), np.diff(knots)))


def _scanned(p, operands):
    """Only a loop that returns nothing but its carried values."""
    start, stop = p["num_consts"], p["num_consts"] + p["num_carry"]
    carried = operands[start:stop]
    for k in range(p["length"])[:: -1 if p["reverse"] else 1]:
        carried = _run(p["jaxpr"], [*operands[:start], *carried, *(a[k, ...] for a in operands[stop:])])
    return carried


def _rearranged(equation, operands):
    """JAX itself moves the entries, with a serial number standing for each."""
    entries, numbered = [0.0], []
    for variable, operand in zip(equation.invars, operands, strict=True):
        if variable.aval.dtype.kind == "f":
            numbered.append(np.arange(len(entries), len(entries) + operand.size, 1.0).reshape(operand.shape))
            entries += operand.ravel().tolist()
        else:
            numbered.append(operand.astype(variable.aval.dtype))
    moved = applied(equation, numbered)
    return [_mapped(lambda k: entries[int(k)], a) if operands else a for a in map(np.asarray, moved)]
