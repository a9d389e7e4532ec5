"""Look-ups in a table of constants: `jnp.interp`, `jnp.searchsorted`, and an index that is not fixed."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from shooting.proofs.trusted.interval import Interval, Refusal
from shooting.proofs.trusted.polynomial import Polynomial
from shooting.proofs.trusted.taylor import Taylor, choose


def library_rule(call: JaxprEqn) -> Callable[..., Any] | None:
    """The rule for a call of one of JAX's own functions. Anyone can use its name, so traces must agree."""
    inner = call.params.get("jaxpr")
    for name, count, function, rule in _LIBRARY:
        if inner is not None and call.params.get("name") == name and len(call.invars) == count:
            shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in inner.in_avals]
            try:
                own = jax.make_jaxpr(function)(*shapes).eqns[-1].params["jaxpr"]
            except (TypeError, ValueError):
                continue
            if str(own) == str(inner):
                return rule
    return None


def sliced(table: np.ndarray, starts: Sequence[Interval], sizes: Sequence[int]) -> np.ndarray:
    """`lax.dynamic_slice`, which moves a start that is out of range into it."""
    ranges = [
        np.clip(np.broadcast_arrays(start.low, start.high), 0, length - size).astype(int)
        for start, length, size in zip(starts, table.shape, sizes, strict=True)
    ]
    axis = int(np.argmax([np.ptp(ends) for ends in ranges]))
    if sum(np.ptp(ends) > 0 for ends in ranges) > 1:
        raise Refusal("the model looks a value up by two indices that vary, which has no interval rule")
    values, result = _constants(table), np.empty(sizes, dtype=object)
    for offset in np.ndindex(*sizes):
        line = [
            np.s_[offset[k] :] if k == axis else ends.flat[0] + offset[k] for k, ends in enumerate(ranges)
        ]
        result[offset] = Polynomial.of(_hull(values[tuple(line)], *ranges[axis]))
    return result


def _constants(table: np.ndarray) -> Interval:
    if any(a.variables or a.constant.low.ndim or np.any(a.undefined) for a in table.flat):
        raise Refusal("the model looks a value up in a table that is not made of finite constants")
    ends = np.array([(a.constant.low, a.constant.high) for a in table.flat])
    return Interval(*ends.T.reshape(2, *table.shape))


def _knots(table: np.ndarray) -> Interval:
    knots = _constants(table)
    if not len(table) or np.any(knots.low[1:] < knots.high[:-1]):
        raise Refusal("the model searches a table that is not in increasing order")
    return knots


def _hull(values: Interval, first: Any, last: Any) -> Interval:
    """Of the entries from `first` to `last`, on each cell."""
    cuts = np.stack([first, last + 1], axis=-1).ravel()
    ends = (np.minimum, values.low), (np.maximum, values.high)
    return Interval(*(f.reduceat(np.append(a, 0), cuts)[::2].reshape(np.shape(first)) for f, a in ends))


def _passed(e: Taylor, knots: Interval, x: Polynomial, side: Any) -> tuple[Any, Any]:
    """The least and the most knots that can lie before x."""
    values = e.values(x)
    low, high = np.where(x.undefined, -np.inf, values.low), np.where(x.undefined, np.inf, values.high)
    return np.searchsorted(knots.high, low, side), np.searchsorted(knots.low, high, side)


def _searchsorted(side: str, e: Taylor, table: np.ndarray, points: np.ndarray) -> Any:
    knots = _knots(table)
    return np.frompyfunc(lambda x: Polynomial.of(Interval(*_passed(e, knots, x, side))), 1, 1)(points)


def _interp(e: Taylor, points: np.ndarray, xp: np.ndarray, fp: np.ndarray, *outside: np.ndarray) -> Any:
    if any(a.ndim for a in outside):
        raise Refusal("the model gives 'interp' an array for left or right, which has no interval rule")
    left, right = (a.item() for a in outside) if outside else fp[[0, -1]]
    knots, heights = _knots(xp), _constants(np.array([left, *fp, right], dtype=object))

    def at(x: Polynomial) -> Polynomial:
        # With k knots passed, the value lies between heights k and k + 1.
        first, last = _passed(e, knots, x, "right")
        k = np.clip(first, 1, len(xp) - 1)
        step = knots[k] - knots[k - 1]
        line = (x - knots[k - 1]) * ((heights[k + 1] - heights[k]) / step) + heights[k]
        inside = (first == k) & (last == k) & (step.low > 1e-30)  # JAX takes a shorter step for a jump
        after = e.values(x).low > knots.high[-1]
        hull = _hull(heights, np.where(after, last + 1, np.minimum(first, len(xp) - 1)), last + (last > 0))
        return choose(inside, line, Polynomial.of(hull)).undefined_on(x.undefined)

    return np.frompyfunc(at, 1, 1)(points)


_LIBRARY: list[tuple[str, int, Callable[..., Any], Callable[..., Any]]] = [
    ("_interp", 3, jnp.interp, _interp),
    ("_interp", 5, jnp.interp, _interp),
    ("searchsorted", 2, partial(jnp.searchsorted, side="left"), partial(_searchsorted, "left")),
    ("searchsorted", 2, partial(jnp.searchsorted, side="right"), partial(_searchsorted, "right")),
]
