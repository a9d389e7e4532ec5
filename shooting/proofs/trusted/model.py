"""Enclosures of a problem's functions, by running their jaxprs on polynomials.

A value is an ordinary array while it is known exactly, and an object array of polynomials after that.
No derivative is taken from JAX, so a custom derivative in the model cannot mislead a proof.
"""

import copy
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from shooting.proofs.trusted import taylor
from shooting.proofs.trusted.interval import ANYTHING, Interval, Refusal
from shooting.proofs.trusted.polynomial import Polynomial
from shooting.proofs.trusted.taylor import PLAIN, Taylor
from shooting.statement.problem import Problem, model_of


class Model:
    """A problem's numbers, and its functions on polynomials, intervals or numbers."""

    def __init__(self, problem: Problem) -> None:
        self.numbers, equations = model_of(problem).numbers, model_of(problem).equations
        self.states, self.controls = equations.states, equations.controls
        t, x, u = np.zeros(()), self.numbers.x0, self.numbers.low
        self.dynamics = self._enclosure(equations.dynamics, t, x, u)
        self.rates = self._enclosure(equations.rates, t, x, u)
        self.output = self._enclosure(equations.output, t, x)
        self.terminal_eq = self._enclosure(equations.terminal_eq, x)
        self.terminal_ineq = self._enclosure(equations.terminal_ineq, x)

    def following(self, states: list[int]) -> "Model":
        """The model in these states alone. The others may then be anything, at any time."""
        part = copy.copy(self)

        def whole(x: list[Any]) -> list[Any]:
            return [x[states.index(i)] if i in states else ANYTHING for i in range(self.states)]

        part.numbers, part.states = self.numbers._replace(x0=self.numbers.x0[states]), len(states)
        part.dynamics = lambda t, x, u, **how: list(_objects(self.dynamics(t, whole(x), u, **how))[states])
        part.rates = lambda t, x, u, **how: self.rates(t, whole(x), u, **how)
        part.output = lambda t, x, **how: self.output(t, whole(x), **how)
        part.terminal_eq = lambda x: self.terminal_eq(whole(x))
        part.terminal_ineq = lambda x: self.terminal_ineq(whole(x))
        return part

    def _enclosure(self, function: Callable[..., Any], *example: Any) -> Callable[..., list[Polynomial]]:
        jaxpr = jax.make_jaxpr(function)(*example, self.numbers.params)

        def enclose(*arguments: Any, expansion: Taylor = PLAIN) -> list[Polynomial]:
            arrays = [_objects(argument) for argument in arguments]
            return list(_polynomials(_run(jaxpr, [*arrays, self.numbers.params], expansion)[0]).flat)

        return enclose


# Element by element; `e` is the expansion. A truth value is 0 or 1.
RULES: dict[str, Callable[..., Polynomial]] = {
    "add": lambda e, a, b: a + b,
    "add_any": lambda e, a, b: a + b,
    "sub": lambda e, a, b: a - b,
    "neg": lambda e, a: -a,
    "mul": lambda e, a, b: e.multiply(a, b),
    "div": lambda e, a, b: e.multiply(a, e.power(b, -1)),
    "square": lambda e, a: e.power(a, 2),
    "sqrt": lambda e, a: e.power(a, 0.5),
    "rsqrt": lambda e, a: e.power(a, -0.5),
    "pow": lambda e, a, b: _power(e, a, b),
    "exp": lambda e, a: e.apply(taylor.exp, a),
    "expm1": lambda e, a: e.apply(taylor.exp, a) - 1.0,
    "log": lambda e, a: e.apply(taylor.log, a),
    "log1p": lambda e, a: e.apply(taylor.log, a + 1.0),
    "sin": lambda e, a: e.apply(taylor.sin, a),
    "cos": lambda e, a: e.apply(taylor.cos, a),
    "tan": lambda e, a: RULES["div"](e, e.apply(taylor.sin, a), e.apply(taylor.cos, a)),
    "tanh": lambda e, a: e.apply(taylor.tanh, a),
    "logistic": lambda e, a: (e.apply(taylor.tanh, a * 0.5) + 1.0) * 0.5,
    "max": lambda e, a, b: e.maximum(a, b),
    "min": lambda e, a, b: -e.maximum(-a, -b),
    "abs": lambda e, a: e.maximum(a, -a),
    "gt": lambda e, a, b: e.step(a - b),
    "ge": lambda e, a, b: e.step(a - b),
    "lt": lambda e, a, b: e.step(b - a),
    "le": lambda e, a, b: e.step(b - a),
    "not": lambda e, a: -a + 1.0,
    "and": lambda e, a, b: a * b,
    "or": lambda e, a, b: e.maximum(a, b),
    "select_n": lambda e, which, no, yes: no + which * (yes - no),
}
REDUCTIONS = {"reduce_sum": "add", "reduce_prod": "mul", "reduce_max": "max", "reduce_min": "min"}
COMPARISONS = {"eq", "ne", "lt", "le", "gt", "ge"}
CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}
# These only move the entries of their floating-point operands about.
MOVES = {
    "broadcast_in_dim", "concatenate", "copy", "dynamic_slice", "dynamic_update_slice", "gather", "pad",
    "reshape", "rev", "scatter", "select_n", "slice", "split", "squeeze", "stack", "stop_gradient", "tile",
    "transpose", "unstack",
}  # fmt: skip


def _run(closed: ClosedJaxpr, arguments: Sequence[Any], expansion: Taylor) -> list[np.ndarray]:
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def read(variable: Any) -> np.ndarray:
        if isinstance(variable, Literal):
            return np.asarray(variable.val, dtype=_dtype(variable))
        return np.asarray(values[variable])

    for equation in jaxpr.eqns:
        results = _evaluate(equation, [read(variable) for variable in equation.invars], expansion)
        values.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _evaluate(equation: JaxprEqn, operands: list[np.ndarray], expansion: Taylor) -> list[Any]:
    name, params, dtype = equation.primitive.name, equation.params, _dtype(equation.outvars[0])
    if name in CALLS:
        return _run(params[CALLS[name]], operands, expansion)
    exact = [operand.dtype != object for operand in operands]
    real = [_dtype(variable).kind == "f" for variable in equation.invars]
    moves = name in MOVES and params.get("fill_value") is None and params.get("update_jaxpr") is None
    whole = all(_dtype(variable).kind in "biu" for variable in equation.outvars)
    if all(exact) and (moves or name == "iota" or (whole and (name in COMPARISONS or not any(real)))):
        return _bind(equation, operands)  # indices, shapes and comparisons of constants: nothing rounds
    if dtype not in (np.float64, np.bool_):
        raise Refusal(f"the model uses '{name}' to give {dtype}, and a proof needs 64-bit real numbers")
    if name == "convert_element_type" and dtype.kind == "f":
        return [operands[0].astype(float) if exact[0] else operands[0]]
    if moves and all(np.logical_or(exact, real)):
        return _move(equation, operands, real)
    arrays = [_polynomials(operand) for operand in operands]
    if name in RULES and len(arrays) <= 3:
        return [np.frompyfunc(lambda *entries: RULES[name](expansion, *entries), len(arrays), 1)(*arrays)]
    if name == "integer_pow":
        return [np.frompyfunc(lambda a: expansion.power(a, params["y"]), 1, 1)(*arrays)]
    if name in REDUCTIONS and arrays[0].size:
        combine = np.frompyfunc(lambda a, b: RULES[REDUCTIONS[name]](expansion, a, b), 2, 1)
        return [reduce(lambda a, axis: combine.reduce(a, axis), sorted(params["axes"])[::-1], arrays[0])]
    if name == "cumsum" and not params["reverse"]:
        return [np.cumsum(arrays[0], axis=params["axis"])]
    if name == "dot_general" and not params["dimension_numbers"][1][0] and dtype.kind == "f":
        return [np.tensordot(arrays[0], arrays[1], params["dimension_numbers"][0])]
    if name == "scatter-add" and exact[1]:
        # Scattering each update alone shows where it lands.
        total, updates = arrays[0].copy(), arrays[2]
        for alone, update in zip(np.eye(updates.size), updates.flat, strict=True):
            (lands,) = _bind(equation, [np.zeros(total.shape), operands[1], alone.reshape(updates.shape)])
            total[lands == 1] += _objects([update])
        return [total]
    raise Refusal(f"the model uses the operation '{name}', which has no interval rule")


def _move(equation: JaxprEqn, operands: list[np.ndarray], real: list[bool]) -> list[Any]:
    """Let JAX move numbered labels, and then look up what each label stands for."""
    entries: list[Polynomial] = []
    labelled = []
    for operand, is_real in zip(operands, real, strict=True):
        labels = np.arange(len(entries), len(entries) + operand.size, dtype=float).reshape(operand.shape)
        labelled.append(labels if is_real else operand)
        entries.extend(_polynomials(operand).flat if is_real else [])
    moved = _bind(equation, labelled)
    if any(np.isnan(labels).any() for labels in moved):
        raise Refusal("the model reads past the end of an array")
    return [_objects(entries)[labels.astype(int)] for labels in moved]


def _power(expansion: Taylor, base: Polynomial, exponent: Polynomial) -> Polynomial:
    value = exponent.constant
    if not exponent.variables and value.low.ndim == 0 and value.low == value.high:
        return expansion.power(base, float(value.low))
    # A negative base has whole powers, which the logarithm would miss.
    doubt = np.where(expansion.step(base).constant.low > 0, 0.0, np.inf)
    logarithm = expansion.apply(taylor.log, base)
    return expansion.apply(taylor.exp, expansion.multiply(exponent, logarithm)) + Interval(-doubt, doubt)


def _bind(equation: JaxprEqn, operands: list[np.ndarray]) -> list[np.ndarray]:
    result = equation.primitive.bind(*operands, **equation.params)
    return [np.asarray(part) for part in (result if equation.primitive.multiple_results else [result])]


def _dtype(variable: Any) -> np.dtype:
    return np.dtype(variable.aval.dtype)


def _objects(value: Any) -> np.ndarray:
    """One value, or a list of them, as an object array of polynomials."""
    if isinstance(value, list):
        return np.array([Polynomial.of(entry) for entry in value], dtype=object)
    return np.array(Polynomial.of(value), dtype=object)


def _polynomials(array: np.ndarray) -> np.ndarray:
    return array if array.dtype == object else _objects(array.ravel().tolist()).reshape(array.shape)
