"""Run a trace on arrays of scalars: NumPy moves them about, and `Code` writes down the arithmetic."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from itertools import product
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jax.lax import GatherScatterMode

from shooting.runtime.native.scalars import ARITHMETIC, CALLED, INTRINSIC, ORDER, Code, Unsuited, Value

Scalars = Any  # a NumPy array of `Value`

PLAIN = {*ARITHMETIC, *ORDER, *INTRINSIC, *CALLED}
SAME = {
    "add_any": "add",
    "and": "mul",
    "or": "max",
    "lt_to": "lt",
    "le_to": "le",
    "sum": "add",
    "prod": "mul",
}
CALLS = "jit", "closed_call", "custom_jvp_call", "custom_vjp_call"
EQUINOX = "maybe_set", "vprim", "select_if_vmap", "nonbatchable", "unvmap_any"  # in Diffrax's loop of stages


def scalars(numbers: Any) -> Scalars:
    return np.asarray(numbers, float).astype(object)


class Writer:
    def __init__(self, code: Code) -> None:
        self.code = code

    def run(self, trace: ClosedJaxpr, arguments: Sequence[Scalars]) -> list[Scalars]:
        jaxpr = trace.jaxpr
        held = dict(
            zip([*jaxpr.constvars, *jaxpr.invars], [*map(scalars, trace.consts), *arguments], strict=True)
        )

        def read(variables: Sequence[Any]) -> list[Scalars]:
            return [scalars(v.val) if isinstance(v, Literal) else held[v] for v in variables]

        for equation in jaxpr.eqns:
            kinds: list[Any] = [variable.aval for variable in equation.outvars]
            if equation.effects or any(k.dtype.kind not in "biu" and k.dtype != float for k in kinds):
                raise Unsuited(equation.primitive.name)
            results = self.results(equation, *read(equation.invars))
            results = results if equation.primitive.multiple_results else [results]
            for variable, kind, result in zip(equation.outvars, kinds, results, strict=True):
                held[variable] = np.asarray(result, object).reshape(kind.shape)
        return read(jaxpr.outvars)

    def each(self, name: str, *arrays: Any) -> Scalars:
        self.code.spend(np.broadcast(*arrays).size)
        scalar = self.code.select if name == "select" else partial(self.code.apply, SAME.get(name, name))
        return np.frompyfunc(scalar, len(arrays), 1)(*arrays)

    def fold(self, name: str, array: Scalars, axes: Sequence[int]) -> Scalars:
        rows = np.moveaxis(array, axes, range(len(axes)))
        empty = (
            {"add": 0.0, "mul": 1.0, "max": -np.inf, "min": np.inf}[SAME.get(name, name)]
            if name != "or"
            else 0.0
        )
        parts = [rows[k] for k in np.ndindex(rows.shape[: len(axes)])]
        return reduce(partial(self.each, name), parts or [np.full(rows.shape[len(axes) :], empty, object)])

    def results(self, equation: JaxprEqn, a: Scalars = None, *rest: Scalars) -> Any:
        name, p, each = equation.primitive.name, equation.params, self.each
        operands, out = (
            [a, *rest][: len(equation.invars)],
            getattr(equation.outvars[0], "aval", None) if equation.outvars else None,
        )
        if SAME.get(name, name) in PLAIN and (name not in ("and", "or") or out.dtype == bool):
            result = each(name, *operands)
            return each("trunc", result) if name == "div" and out.dtype != float else result
        if name in CALLS:
            return self.run(p.get("jaxpr") or p["call_jaxpr"], operands)
        if name in EQUINOX:
            kinds = [variable.aval for variable in equation.invars]
            results = self.run(jax.make_jaxpr(partial(equation.primitive.impl, **p))(*kinds), operands)
            return results if equation.primitive.multiple_results else results[0]
        match name:
            case "reshape" | "squeeze" | "copy" | "stop_gradient" if (
                not p.get("dimensions") or name == "squeeze"
            ):
                return a
            case "convert_element_type":
                whole = out.dtype == float or equation.invars[0].aval.dtype != float
                return each("ne", a, 0.0) if out.dtype == bool else a if whole else each("trunc", a)
            case "neg":
                return each("mul", a, -1.0)
            case "not" if out.dtype == bool:
                return each("eq", a, 0.0)
            case "sign":
                return each("select", each("gt", a, 0.0), 1.0, each("select", each("lt", a, 0.0), -1.0, a))
            case "is_finite":
                return each("lt", each("abs", a), np.inf)
            case "logistic":
                return each("div", 1.0, each("add", each("exp", each("mul", a, -1.0)), 1.0))
            case "rsqrt":
                return each("div", 1.0, each("sqrt", a))
            case "integer_pow" | "square":
                power = reduce(partial(each, "mul"), [a] * abs(p.get("y", 2)), np.full(a.shape, 1.0, object))
                return power if p.get("y", 2) >= 0 else each("div", 1.0, power)
            case "select_n":
                return self.chosen(a, rest)
            case "reduce_sum" | "reduce_prod" | "reduce_max" | "reduce_min" | "reduce_and" | "reduce_or":
                return self.fold(name.removeprefix("reduce_"), a, p["axes"])
            case "argmin" | "argmax":
                rows = np.moveaxis(a, p["axes"][0], 0)
                least, index = self.fold(name[3:], rows, [0]), 0.0
                for k in reversed(range(len(rows))):
                    first = each("or", each("eq", rows[k], least), each("ne", rows[k], rows[k]))
                    index = each("select", first, float(k), index)
                return index
            case "dot_general":
                sides = zip(operands, *p["dimension_numbers"], strict=True)
                left, right = (np.moveaxis(m, [*c, *b], range(len(c) + len(b))) for m, c, b in sides)
                summed, shared = (len(axes[0]) for axes in p["dimension_numbers"])
                wide = left.reshape(left.shape + (1,) * (right.ndim - summed - shared))
                products = each("mul", wide, np.expand_dims(right, list(range(summed + shared, left.ndim))))
                return self.fold("add", products, range(summed))
            case "iota":
                return scalars(np.indices(p["shape"])[p["dimension"]])
            case "slice":
                return a[
                    tuple(map(slice, p["start_indices"], p["limit_indices"], p["strides"] or [1] * a.ndim))
                ]
            case "split":
                return np.split(a, np.cumsum(p["sizes"][:-1], dtype=int), p["axis"])
            case "concatenate":
                return np.concatenate(operands, p["dimension"])
            case "stack":
                return np.stack(operands, p["axis"])
            case "unstack":
                return list(np.moveaxis(a, p["axis"], 0))
            case "tile":
                return np.tile(a, p["reps"])
            case "transpose":
                return a.transpose(p["permutation"])
            case "rev":
                return np.flip(a, p["dimensions"])
            case "broadcast_in_dim":
                added = [axis for axis in range(out.ndim) if axis not in p["broadcast_dimensions"]]
                return np.broadcast_to(np.expand_dims(a, added), out.shape)
            case "pad" if np.all(np.array(p["padding_config"]) >= 0):
                padded, sides = (
                    np.full(out.shape, rest[0].item(), object),
                    zip(p["padding_config"], out.shape, strict=True),
                )
                padded[tuple(slice(low, n - high, gap + 1) for (low, high, gap), n in sides)] = a
                return padded
            case "dynamic_slice":
                return self.window(a, rest, p["slice_sizes"])
            case "dynamic_update_slice":
                return self.updated(a, rest[1:], rest[0], clamp=True)
            case "gather":
                return self.gathered(a, rest[0], p)
            case "scatter" | "scatter-add":
                return self.scattered(a, *rest, p, name == "scatter-add")
            case "platform_index":
                return float([names is None or "cpu" in names for names in p["platforms"]].index(True))
            case "cond" if not isinstance(a.item(), str):
                return self.run(p["branches"][int(a.item())], rest)
            case "cond":
                branches = [self.run(branch, rest) for branch in p["branches"]]
                return [self.chosen(a, cases) for cases in zip(*branches, strict=True)]
            case "while":
                tested, used = p["cond_nconsts"], p["cond_nconsts"] + p["body_nconsts"]
                return self.loop(
                    operands[used:],
                    lambda carried: self.run(p["cond_jaxpr"], [*operands[:tested], *carried])[0],
                    lambda carried: self.run(p["body_jaxpr"], [*operands[tested:used], *carried]),
                )
            case "scan" if [v.aval.shape for v in equation.outvars] == [
                k.shape for k in p["jaxpr"].out_avals
            ]:
                return self.scanned(operands, p)
        raise Unsuited(name)

    def chosen(self, index: Scalars, cases: Sequence[Scalars]) -> Scalars:
        result = cases[0]
        for k, case in enumerate(cases[1:], 1):
            result = self.each("select", index if k == 1 else self.each("eq", index, float(k)), case, result)
        return result

    def places(self, shape: Any, starts: Any, sizes: Any, clamp: bool) -> Iterator[tuple[Value, Any]]:
        """Each place that a window could have, and whether it is there."""
        do, options = self.code.apply, []
        for length, start, size in zip(
            shape, map(np.ndarray.item, map(np.asarray, starts)), sizes, strict=True
        ):
            last = float(length - size)
            start = do("min", do("max", start, 0.0), last) if clamp else start
            ks = range(length - size + 1) if isinstance(start, str) else [int(start)] * (0 <= start <= last)
            options.append([(do("eq", start, float(k)), slice(k, k + size)) for k in ks])
        for place in product(*options):
            yield (
                reduce(partial(do, "mul"), [there for there, _ in place], 1.0),
                (*(part for _, part in place), ...),
            )

    def window(self, a: Scalars, starts: Any, sizes: Any, fill: Any = None) -> Scalars:
        result = None if fill is None else np.full(sizes, float(fill), object)
        for there, part in self.places(a.shape, starts, sizes, clamp=fill is None):
            result = a[part] if result is None else self.each("select", there, a[part], result)
        return result

    def updated(self, a: Scalars, starts: Any, new: Scalars, clamp: bool, add: bool = False) -> Scalars:
        a = a.copy()
        for there, part in self.places(a.shape, starts, new.shape, clamp):
            a[part] = self.each("select", there, self.each("add", a[part], new) if add else new, a[part])
        return a

    def gathered(self, a: Scalars, indices: Scalars, p: Any) -> Scalars:
        offsets, collapsed, *maps = p["dimension_numbers"]
        fill = p["fill_value"] if p["mode"] == GatherScatterMode.FILL_OR_DROP else None
        windows = [self.window(a, starts, p["slice_sizes"], fill) for starts in _starts(a, indices, *maps)]
        kept = [size for axis, size in enumerate(p["slice_sizes"]) if axis not in (*collapsed, *maps[1])]
        return np.moveaxis(
            np.array(windows, object).reshape(*indices.shape[:-1], *kept), range(-len(kept), 0), offsets
        )

    def scattered(self, a: Scalars, indices: Scalars, new: Scalars, p: Any, add: bool) -> Scalars:
        offsets, inserted, *maps = p["dimension_numbers"]
        new = np.moveaxis(new, offsets, range(-len(offsets), 0))
        for starts, k in zip(_starts(a, indices, *maps), np.ndindex(indices.shape[:-1]), strict=True):
            window = np.expand_dims(new[(*k, ...)], (*inserted, *maps[1]))
            a = self.updated(a, starts, window, p["mode"] == GatherScatterMode.CLIP, add)
        return a

    def loop(
        self, first: Sequence[Scalars], going: Callable[..., Any], step: Callable[..., Any]
    ) -> list[Scalars]:
        """A lane that has finished keeps its values."""

        def flat(arrays: Sequence[Any]) -> list[Value]:
            return [value for array in arrays for value in np.asarray(array, object).flat]

        def arrays(values: Sequence[Value]) -> list[Scalars]:
            parts = np.split(
                np.array(values, object), np.cumsum([np.size(array) for array in first[:-1]], dtype=int)
            )
            return [part.reshape(np.shape(array)) for part, array in zip(parts, first, strict=True)]

        def following(carried: list[Value], active: Value) -> Any:
            return map(partial(self.code.select, active), flat(step(arrays(carried))), carried)

        return arrays(
            self.code.loop(
                flat(first), lambda c: flat([going(arrays(c))])[0], lambda *at: list(following(*at))
            )
        )

    def scanned(self, operands: Sequence[Scalars], p: Any) -> list[Scalars]:
        """Its operands are fixed, carried or sliced. It returns only what it carries."""
        stop = sum(a.ndim == inner.ndim for a, inner in zip(operands, p["jaxpr"].in_avals, strict=True))
        start = stop - len(p["jaxpr"].out_avals)

        def step(carried: list[Scalars]) -> list[Scalars]:
            k = self.each("sub", p["length"] - 1.0, carried[0]) if p["reverse"] else carried[0]
            rows = [
                self.window(a, [k] + [0.0] * (a.ndim - 1), (1, *a.shape[1:]))[0, ...] for a in operands[stop:]
            ]
            return [
                self.each("add", carried[0], 1.0),
                *self.run(p["jaxpr"], [*operands[:start], *carried[1:], *rows]),
            ]

        first = [scalars(0), *operands[start:stop]]
        return self.loop(first, lambda carried: self.each("lt", carried[0], float(p["length"])), step)[1:]


def _starts(a: Scalars, indices: Scalars, axes: Any, paired: Any, pairing: Any) -> Iterator[list[Value]]:
    """Of each window of a gather or a scatter."""
    for k in np.ndindex(indices.shape[:-1]):
        given = dict(zip([*axes, *paired], [*indices[k], *(float(k[j]) for j in pairing)], strict=True))
        yield [given.get(axis, 0.0) for axis in range(a.ndim)]
