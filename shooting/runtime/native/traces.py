"""Run a trace on arrays of scalars: NumPy moves them about, and `Code` writes down the arithmetic."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import accumulate
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from shooting.runtime.native import windows
from shooting.runtime.native.scalars import OPERATIONS, Code, Scalars, Unsuited, Value, scalars

DTYPES = "float64", "bool", "int32", "int64", "uint32", "uint64"
SAME = dict(add_any="add", sum="add", prod="mul", lt_to="lt", le_to="le") | {"and": "mul", "or": "max"}
CALLS = "jit", "closed_call", "custom_jvp_call", "custom_vjp_call"
EQUINOX = "maybe_set", "vprim", "select_if_vmap", "nonbatchable", "unvmap_any"  # in Diffrax's loop of stages


def run(code: Code, trace: Any, arguments: Sequence[Scalars]) -> list[Scalars]:
    jaxpr, given = trace.jaxpr, [*map(scalars, trace.consts), *arguments]
    held = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(variables: Sequence[Any]) -> list[Scalars]:
        return [scalars(v.val) if isinstance(v, Literal) else held[v] for v in variables]

    for equation in jaxpr.eqns:
        if equation.effects or any(v.aval.dtype not in DTYPES for v in equation.outvars):
            raise Unsuited(equation.primitive.name)
        results = _results(code, equation, read(equation.invars)) if equation.outvars else []
        results = results if equation.primitive.multiple_results else [results]
        for variable, result in zip(equation.outvars, results, strict=True):
            held[variable] = np.asarray(result, object).reshape(variable.aval.shape)
    return read(jaxpr.outvars)


def _results(code: Code, equation: Any, operands: list[Scalars]) -> Any:
    name, p, out, each = equation.primitive.name, equation.params, equation.outvars[0].aval, code.each
    a, *rest = operands or [None]
    logical = name.removeprefix("reduce_") in ("and", "or", "not")
    if (logical or name in ("dot_general", "scatter-add")) and logical != (out.dtype == bool):
        raise Unsuited(name)  # bits of integers, and sums of truths
    if SAME.get(name, name) in OPERATIONS:
        result = each(SAME.get(name, name), *operands)
        return each("trunc", result) if name == "div" and out.dtype != float else result
    if name in CALLS:
        return run(code, p.get("jaxpr") or p["call_jaxpr"], operands)
    if name in EQUINOX or name == "call_hi_primitive":  # each is defined by plainer operations
        expanded = partial(equation.primitive.impl if name in EQUINOX else equation.primitive.to_lojax, **p)
        trace = jax.make_jaxpr(expanded)(*(v.aval for v in equation.invars))
        return run(code, trace, operands)[slice(None) if equation.primitive.multiple_results else 0]
    match name:
        case "reshape" | "squeeze" | "copy" | "stop_gradient" if name != "reshape" or not p["dimensions"]:
            return a
        case "convert_element_type":
            return each("ne", a, 0.0) if out.dtype == bool else a if out.dtype == float else each("trunc", a)
        case "neg":
            return each("mul", a, -1.0)
        case "not":
            return each("eq", a, 0.0)
        case "sign":
            return each("select", each("gt", a, 0.0), 1.0, each("select", each("lt", a, 0.0), -1.0, a))
        case "clamp":
            return each("min", each("max", rest[0], a), rest[1])
        case "rsqrt":
            return each("div", 1.0, each("sqrt", a))
        case "is_finite":
            return each("lt", each("abs", a), np.inf)
        case "logistic":
            return each("div", 1.0, each("add", each("exp", each("mul", a, -1.0)), 1.0))
        case "integer_pow" | "square":
            power = reduce(partial(each, "mul"), [a] * abs(p.get("y", 2)), scalars(np.ones(a.shape)))
            return power if p.get("y", 2) >= 0 else each("div", 1.0, power)
        case "one_minus_square":
            return each("mul", each("sub", 1.0, a), each("add", 1.0, a))
        case "polynomial":
            return reduce(lambda total, c: each("add", each("mul", total, a), c), rest[::-1], 0.0)
        case "select_n":
            return _chosen(code, a, rest)
        case "reduce_sum" | "reduce_prod" | "reduce_max" | "reduce_min" | "reduce_and" | "reduce_or":
            return _folded(code, name.removeprefix("reduce_"), a, p["axes"])
        case "argmin" | "argmax":
            best, index = _folded(code, name[3:], a, p["axes"]), 0.0
            for k, row in reversed(list(enumerate(np.moveaxis(a, p["axes"][0], 0)))):
                index = each(
                    "select", each("max", each("eq", row, best), each("ne", row, row)), float(k), index
                )
            return index
        case "dot_general":
            sides = zip(operands, *p["dimension_numbers"], strict=True)
            left, right = (np.moveaxis(m, [*c, *b], range(len(c) + len(b))) for m, c, b in sides)
            summed, shared = (len(axes[0]) for axes in p["dimension_numbers"])
            wide = left.reshape(left.shape + (1,) * (right.ndim - summed - shared))
            products = each("mul", wide, np.expand_dims(right, list(range(summed + shared, left.ndim))))
            return _folded(code, "sum", products, range(summed))
        case "cumsum":
            rows = np.moveaxis(a, p["axis"], 0)[:: (order := -1 if p["reverse"] else 1)]
            return np.moveaxis(
                np.array([*accumulate(rows, partial(each, "add"))], object)[::order], 0, p["axis"]
            )
        case "iota":
            return scalars(np.indices(p["shape"])[p["dimension"]])
        case "platform_index":
            return float([names is None or "cpu" in names for names in p["platforms"]].index(True))
        case "cond" if not isinstance(a.item(), str):
            return run(code, p["branches"][int(a.item())], rest)
        case "cond":
            branches = [run(code, branch, rest) for branch in p["branches"]]
            return [_chosen(code, a, cases) for cases in zip(*branches, strict=True)]
        case "while":
            tested, used = p["cond_nconsts"], p["cond_nconsts"] + p["body_nconsts"]
            return _loop(
                code,
                operands[used:],
                lambda carried: run(code, p["cond_jaxpr"], [*operands[:tested], *carried])[0],
                lambda carried: run(code, p["body_jaxpr"], [*operands[tested:used], *carried]),
            )
        case "scan":
            return _scanned(code, equation, operands)
    return windows.moved(code, name, p, out.shape, operands)


def _folded(code: Code, name: str, array: Scalars, axes: Sequence[int]) -> Scalars:
    rows = np.moveaxis(array, axes, range(len(axes)))
    parts = [rows[k] for k in np.ndindex(rows.shape[: len(axes)])]
    empty = {"prod": 1, "and": 1, "max": -np.inf, "min": np.inf}.get(name, 0)
    return reduce(
        partial(code.each, SAME.get(name, name)), parts or [scalars(np.full(rows.shape[len(axes) :], empty))]
    )


def _chosen(code: Code, index: Scalars, cases: Sequence[Scalars]) -> Scalars:
    result = cases[0]
    for k, case in enumerate(cases[1:], 1):
        result = code.each("select", index if k == 1 else code.each("eq", index, float(k)), case, result)
    return result


def _loop(
    code: Code, first: Sequence[Scalars], going: Callable[..., Any], step: Callable[..., Any]
) -> list[Scalars]:
    def flat(arrays: Sequence[Any]) -> list[Value]:
        return [value for array in arrays for value in np.asarray(array, object).flat]

    def arrays(values: Sequence[Value]) -> list[Scalars]:
        parts = np.split(np.array(values, object), np.cumsum([array.size for array in first]))
        return [part.reshape(array.shape) for part, array in zip(parts, first, strict=False)]

    return arrays(
        code.loop(flat(first), lambda c: flat([going(arrays(c))])[0], lambda c: flat(step(arrays(c))))
    )


def _scanned(code: Code, equation: Any, operands: Sequence[Scalars]) -> list[Scalars]:
    """Its operands are fixed, carried or sliced. It is written out, unless it only carries."""
    body, length, order = (
        equation.params["jaxpr"],
        equation.params["length"],
        -1 if equation.params["reverse"] else 1,
    )
    stop = sum(a.ndim == inner.ndim for a, inner in zip(operands, body.in_avals, strict=True))
    count = sum(v.aval.ndim == inner.ndim for v, inner in zip(equation.outvars, body.out_avals, strict=True))
    fixed, carried = operands[: stop - count], operands[stop - count : stop]
    if stop == len(operands) and count == len(equation.outvars):
        return _loop(
            code,
            [scalars(length), *carried],
            lambda state: state[0],
            lambda state: [code.each("sub", state[0], 1.0), *run(code, body, [*fixed, *state[1:]])],
        )[1:]
    stacks: list[Any] = []
    for k in range(length)[::order]:
        results = run(code, body, [*fixed, *carried, *(a[k, ...] for a in operands[stop:])])
        carried, stacks = results[:count], [*stacks, results[count:]]
    return [*carried, *map(np.stack, zip(*stacks[::order], strict=True))]
