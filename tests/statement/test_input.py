"""Bad input is refused at once, by name; ordinary input just works."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from ray import cloudpickle

import shooting
from shooting import Budget, Problem, ProblemError

GOOD = dict(
    dynamics=lambda t, x, u, p: jnp.array([x[1], p["gain"] * u[0]]),
    output=lambda t, x, p: x[0],
    x0=[0.0, 1.0],
    horizon=3.0,
    control_bounds=[(-1.0, 1.0)],
    params={"gain": 1.0},
)

BAD = [
    (dict(x0=[[0, 1], [2, 3]]), "x0 must be a flat list"),
    (dict(x0=[]), "x0 must be a flat list"),
    (dict(x0=[0, np.nan]), "x0 holds NaN"),
    (dict(x0=["0", "1"]), "x0 must be real numbers"),
    (dict(x0=[0, [1, 2]]), "x0 must be real numbers"),
    (dict(x0=lambda p: [p["start"], 0]), r"x0\(p\) failed: there is no parameter 'start'"),
    (dict(x0=[0, 1, 2]), "dynamics.* one value for each of the 3 states"),
    (dict(x0=np.zeros(101)), "x0 has 101 entries and the limit is 100"),
    (dict(horizon=0), "horizon must be positive"),
    (dict(horizon=np.inf), "horizon holds NaN or infinity"),
    (dict(horizon=(0, 3)), "horizon must be one number"),
    (dict(horizon=None), "horizon must be real"),
    (dict(control_bounds=[(1, -1)]), r"control_bounds\[0\] is reversed; write \(-1, 1\)"),
    (dict(control_bounds=[(np.inf, np.inf)]), "control_bounds.0. holds no finite value"),
    (dict(control_bounds=[(0, None)]), "control_bounds holds NaN or None"),
    (dict(control_bounds=[(0, 1, 2)]), "control_bounds must have a .low, high. pair"),
    (dict(control_bounds=[]), "control_bounds must have a .low, high. pair"),
    (dict(control_bounds=[(0, 1)] * 21), "control_bounds has 21 entries"),
    (dict(params={"gian": 1}), "no parameter 'gain': did you mean 'gian'"),
    (dict(params={}), "no parameter 'gain': params is empty"),
    (dict(params={"gain": np.nan}), r"params\['gain'\] holds NaN"),
    (dict(params=[1.0]), "params must be a dict"),
    (dict(dynamics=None), "dynamics must be a function"),
    (dict(dynamics=lambda x, u: x), r"dynamics\(t, x, u, p\) failed"),
    (dict(dynamics=lambda t, x, u, p: None), "add a return statement"),
    (dict(dynamics=lambda t, x, u, p: np.array([x[1], u[0]])), "dynamics.* NumPy; use jax.numpy"),
    (dict(dynamics=lambda t, x, u, p: [x[1], np.sin(u[0])]), "dynamics.* NumPy; use jax.numpy"),
    (dict(dynamics=lambda t, x, u, p: [x[1], math.sin(t)]), "dynamics.* math or float"),
    (dict(dynamics=lambda t, x, u, p: [x[1], u[0] if t > 1 else 0]), "dynamics.* use jnp.where"),
    (dict(dynamics=lambda t, x, u, p: [x[1], 1 / x[0]]), "dynamics gives NaN or infinity at t = 0"),
    (dict(dynamics=lambda t, x, u, p: [x[2], u[0]]), "dynamics.* index is out of range"),
    (dict(dynamics=lambda t, x, u, p: [x[1], u[1]]), "dynamics.* index is out of range"),
    (dict(dynamics=lambda t, x, u, p: x.at[2].set(u[0])), "dynamics.* index is out of range"),
    (dict(output=lambda t, x, p: []), "output returned nothing"),
    (dict(output=lambda t, x, p: jnp.log(x[0] - 1)), "output gives NaN"),
    (dict(budgets=[(lambda t, x, u, p: u[0], 1)]), "budgets must be a list of shooting.Budget"),
    (dict(budgets=[Budget(lambda t, x, u, p: x, 1)]), r"budgets\[0\].rate.* return one number"),
    (dict(budgets=[Budget(lambda t, x, u, p: u[0], np.nan)]), r"budgets\[0\].limit holds NaN"),
    (dict(terminal_eq=lambda t, x, p: x), r"terminal_eq\(x, p\) failed"),
    (dict(terminal_ineq=lambda x, p: x[0] < 1), "terminal_ineq.* return real numbers"),
    (dict(state_names=["only one"]), "state_names must be a list of 2 strings"),
]


@pytest.mark.parametrize(("change", "message"), BAD, ids=[message for _, message in BAD])
def test_a_malformed_problem(change, message):
    with pytest.raises(ProblemError, match=message):
        Problem(**GOOD | change)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.with_params(gian=2), "did you mean 'gain'"),
        (lambda p: p.with_params(gain=[1, 2]), "must stay one number"),
        (lambda p: shooting.solve(GOOD), "problem must be a shooting.Problem"),
        (lambda p: shooting.solve(p, gap=0), "gap must be positive"),
        (lambda p: shooting.solve(p, gap=1e-14), "gap must be at least"),
        (lambda p: shooting.solve(p, time_limit=-1), "time_limit must be positive"),
        (lambda p: shooting.solve(p, schedule="paper"), "schedule must be Schedule.paper"),
        (lambda p: shooting.solve(p, start=[0.5]), "start must be an earlier run"),
        (lambda p: shooting.solve(p, start=lambda t: [0, 0]), "start must give a value for each of the 1"),
        (lambda p: shooting.solve(p, start=lambda t: np.nan), "start holds NaN"),
        (lambda p: shooting.continuation(p, gap=-1), "gap must be positive"),
        (lambda p: shooting.Schedule.paper([]), "epsilons must be one or more"),
        (lambda p: shooting.Schedule.coupled([0.7]), "epsilons must be one or more"),
    ],
)
def test_a_malformed_request(call, message):
    with pytest.raises(ProblemError, match=message):
        call(Problem(**GOOD))


def test_integers_tuples_arrays_and_lists_state_the_same_problem():
    casual = Problem(
        dynamics=lambda t, x, u, p: [x[1], p["gain"] * u],
        output=lambda t, x, p: x[:1],
        x0=(0, 1),
        horizon=np.int32(3),
        control_bounds=np.array([-1, 1]),
        params={"gain": 1},
        budgets=Budget(lambda t, x, u, p: 0, 1),
    )
    run = shooting.solve(casual)
    assert run.success and run.lower <= 0.5 <= run.upper


def test_later_changes_to_the_callers_lists_do_not_reach_the_problem():
    x0, params = [0.0, 1.0], {"gain": 1.0}
    problem = Problem(**GOOD | dict(x0=x0, params=params))
    x0[0], params["gain"] = 5.0, 5.0
    assert problem.x0 == [0.0, 1.0] and problem.params == {"gain": 1.0}


def test_a_problem_can_be_sent_to_another_process():
    copy = cloudpickle.loads(cloudpickle.dumps(Problem(**GOOD).with_params(gain=2)))
    assert copy.params == {"gain": 2} and copy.with_params(gain=3).horizon == 3


def test_single_precision_constants_get_a_warning():
    matrix = np.array([[0, 1], [-0.1, 0]], dtype=np.float32)
    with pytest.warns(UserWarning, match="dynamics uses float32"):
        Problem(**GOOD | dict(dynamics=lambda t, x, u, p: matrix @ x + u))
