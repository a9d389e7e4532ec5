"""How a user states a peak problem."""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any

from shooting.equations import Equations
from shooting.errors import ProblemError, unknown_parameter
from shooting.inputs import Numbers, Parameters, read_names, read_numbers, read_parameters


@dataclass(frozen=True)
class Budget:
    """The constraint ∫ rate(t, x, u, p) dt ≤ limit. `limit` is a number or a function of `p`."""

    rate: Callable[..., Any]
    limit: float | Callable[..., Any]


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    """Minimise the maximum of `output` over [0, horizon], by the choice of a bounded control.

    Attributes:
        dynamics: `(t, x, u, p) -> dx/dt`, written with `jax.numpy`.
        output: `(t, x, p) -> y`, the number whose peak is to be least.
        x0: the state at t = 0.
        horizon: the final time.
        control_bounds: a `(low, high)` pair for each control.
        budgets: limits on integrals along the trajectory.
        terminal_eq: `(x, p) ->` values that must be 0 at the final time.
        terminal_ineq: `(x, p) ->` values that must be at most 0 at the final time.
        params: the numbers, or arrays, that the functions read from `p`.
        state_names, control_names: labels for plots and files.

    `x0`, `horizon` and `control_bounds` may each be a function of `p`. A malformed problem raises
    `ProblemError` here, before any solve.
    """

    dynamics: Callable[..., Any]
    output: Callable[..., Any]
    x0: Any
    horizon: Any
    control_bounds: Any
    budgets: Sequence[Budget] = ()
    terminal_eq: Callable[..., Any] | None = None
    terminal_ineq: Callable[..., Any] | None = None
    params: Mapping[str, Any] = field(default_factory=dict)
    state_names: Sequence[str] | None = None
    control_names: Sequence[str] | None = None
    _numbers: Numbers = field(init=False, repr=False)
    _equations: Equations = field(init=False, repr=False)
    _initial_output: float = field(init=False, repr=False)
    _slopes: Any = field(init=False, repr=False, default=None)  # `number_slopes`, in a helper process
    _state_names: tuple[str, ...] = field(init=False, repr=False)
    _control_names: tuple[str, ...] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        params = read_parameters({} if self.params is None else self.params)
        self._set(budgets=_read_budgets(self.budgets), params=params)
        numbers = self._numbers_for(params)
        # Copies, so that a later change to the caller's lists cannot reach this problem.
        for name in ("x0", "control_bounds", "state_names", "control_names"):
            if isinstance(getattr(self, name), Iterable):
                self._set(**{name: copy.deepcopy(getattr(self, name))})
        rates = [budget.rate for budget in self.budgets]
        equations = Equations(
            self.dynamics, self.output, rates, self.terminal_eq, self.terminal_ineq, params, numbers
        )
        self._set(
            _initial_output=equations.initial_output(numbers),
            _numbers=numbers,
            _equations=equations,
            _state_names=read_names("state_names", self.state_names, equations.states, "x"),
            _control_names=read_names("control_names", self.control_names, equations.controls, "u"),
        )

    def with_params(self, /, **changes: Any) -> "Problem":
        """The same problem with other parameter values. It reuses all compiled code."""
        for name in changes.keys() - self.params.keys():
            raise ProblemError(unknown_parameter(name, self.params))
        params = read_parameters({**self.params, **changes})
        for name in changes:
            if getattr(params[name], "shape", ()) != (shape := self._equations.shapes[name]):
                wanted = f"an array of shape {shape}" if shape else "one number"
                raise ProblemError(f"params[{name!r}] must stay {wanted}; state a new Problem to change that")
        numbers = self._numbers_for(params)
        if (len(numbers.x0), len(numbers.low)) != (self._equations.states, self._equations.controls):
            raise ProblemError("x0 and control_bounds must keep their lengths; state a new Problem instead")
        first, changed = self._equations.initial_output(numbers), object.__new__(Problem)
        changed._set(**vars(self) | dict(params=params, _numbers=numbers, _initial_output=first))
        return changed

    def __reduce__(self) -> tuple[Any, ...]:
        # Traced and compiled code does not pickle, so a copy states the problem again.
        return partial(Problem, **{f.name: getattr(self, f.name) for f in fields(self) if f.init}), ()

    def _numbers_for(self, params: Parameters) -> Numbers:
        limits = [budget.limit for budget in self.budgets]
        return read_numbers(params, self.x0, self.horizon, self.control_bounds, limits)

    def _set(self, **values: Any) -> None:
        vars(self).update(values)


def check_problem(problem: object) -> None:
    """For the public functions, whose first argument is a `Problem`."""
    if not isinstance(problem, Problem):
        raise ProblemError(f"problem must be a shooting.Problem, not {type(problem).__name__}")


def _read_budgets(budgets: Any) -> list[Budget]:
    if budgets is None:
        return []
    listed = list(budgets) if isinstance(budgets, Iterable) else [budgets]
    if not all(isinstance(budget, Budget) for budget in listed):
        raise ProblemError("budgets must be a list of shooting.Budget(rate=..., limit=...)")
    return listed
