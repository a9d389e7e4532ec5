"""How a user states a peak problem."""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any

from shooting.errors import ProblemError
from shooting.statement.equations import Equations
from shooting.statement.freezing import frozen_field
from shooting.statement.inputs import read_names, read_numbers, read_parameters
from shooting.statement.model import Model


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
    _model: Model = field(init=False, repr=False)

    def __post_init__(self) -> None:
        params, budgets = (
            read_parameters({} if self.params is None else self.params),
            _read_budgets(self.budgets),
        )
        given = self.x0, self.horizon, self.control_bounds, *(budget.limit for budget in budgets)
        numbers, rates = read_numbers(params, *given), [budget.rate for budget in budgets]
        equations = Equations(
            self.dynamics, self.output, rates, self.terminal_eq, self.terminal_ineq, params, numbers
        )
        model = Model(
            equations,
            tuple(frozen_field(part, params) for part in given),
            params,
            numbers,
            equations.initial_output(numbers),
            read_names("state_names", self.state_names, equations.states, "x"),
            read_names("control_names", self.control_names, equations.controls, "u"),
        )
        vars(self).update(budgets=budgets, params=params, _model=model)
        # Copies, so that a later change to the caller's lists cannot reach this problem.
        for name in ("x0", "control_bounds", "state_names", "control_names"):
            if isinstance(getattr(self, name), Iterable):
                vars(self)[name] = copy.deepcopy(getattr(self, name))

    def with_params(self, /, **changes: Any) -> "Problem":
        """The same problem with other parameter values. It reuses all compiled code."""
        model, changed = self._model.with_params(changes), object.__new__(Problem)
        vars(changed).update(vars(self), params=model.params, _model=model)
        return changed

    def __reduce__(self) -> tuple[Any, ...]:
        # Traced and compiled code does not pickle, so a copy states the problem again.
        return partial(Problem, **{f.name: getattr(self, f.name) for f in fields(self) if f.init}), ()


def model_of(problem: object) -> Model:
    """For the public functions, whose first argument is a `Problem`."""
    if not isinstance(problem, Problem):
        raise ProblemError(f"problem must be a shooting.Problem, not {type(problem).__name__}")
    return problem._model


def _read_budgets(budgets: Any) -> list[Budget]:
    if budgets is None:
        return []
    listed = list(budgets) if isinstance(budgets, Iterable) else [budgets]
    if not all(isinstance(budget, Budget) for budget in listed):
        raise ProblemError("budgets must be a list of shooting.Budget(rate=..., limit=...)")
    return listed
