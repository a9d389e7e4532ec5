"""Each malformed use of the wider fields, and each value that NumPy would change in silence."""

import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import interp1d

import shooting
from shooting import Budget, Problem, ProblemError
from shooting.models import sir
from shooting.statement.fingerprint import fingerprint

GOOD = dict(
    dynamics=lambda t, x, u, p: [x[1], p["gain"] * u[0]],
    output=lambda t, x, p: x[0],
    x0=[0.0, 1.0],
    horizon=3.0,
    control_bounds=[(-1.0, 1.0)],
    params={"gain": 1.0, "w": np.ones(3)},
)
GAIN = {"gain": (0.5, 2)}
TIMES, TABLE = np.arange(4.0), np.array([5.0, 7.0, 2.0, 3.0])
BOTH_FORMS = r"define it as output\(t, x, p\), or as output\(t, x, u, p\)"

BAD = [
    (dict(output=lambda t, x: x), r"it takes \(t, x\); " + BOTH_FORMS),
    (dict(output=lambda t, x, u, p, q: x), BOTH_FORMS),
    (dict(output=lambda t, x, u, p=None: u[0]), "output.* no default for p"),
    (dict(output=lambda t, x, u, p: [x[0], u[1]]), "output.* index is out of range"),
    (dict(output=lambda t, x, p: {"a": x[0]}), "output.* returned a dict; return a number, or a list"),
    (dict(output=lambda t, x, p: [x[0], jnp.inf]), "output gives NaN or infinity"),
    (dict(output=lambda t, x, p: [x[0]] * 10**6), "output.* 1000000 entries and the limit is 200"),
    (dict(output=lambda t, x, p: x[0] * jnp.ones(10**10)), "output has 10000000000 entries"),
    (dict(output=[GOOD["output"]] * 2), "output must be a function"),
    (dict(path_ineq=lambda t, x, p: x), r"it takes \(t, x, p\); define it as path_ineq\(t, x, u, p\)"),
    (dict(path_ineq=lambda t, x, u, p: [x[0] <= 1, x[1]]), "path_ineq.* for a <= b, return a - b"),
    (dict(path_ineq=lambda t, x, u, p: 1 / x[0]), "path_ineq gives NaN or infinity"),
    (dict(path_ineq=lambda t, x, u, p: jnp.ones(201)), "path_ineq has 201 entries and the limit is 200"),
    (dict(path_ineq=[0, 1]), "path_ineq must be a function"),
    (dict(running_cost=lambda t, x, u, p: x), "running_cost.* return one number"),
    (dict(running_cost=lambda x, u: x), r"define it as running_cost\(t, x, u, p\)"),
    (dict(running_cost=0.1), "running_cost must be a function"),
    (dict(running_cost=lambda t, x, u, p: jnp.log(u[0] - 5)), "running_cost gives NaN"),
    (dict(free=["gain"]), "free must be a dict"),
    (dict(free={"gian": (0, 2)}), "free: .* did you mean 'gain'"),
    (dict(free={"gain": 2}), "free.'gain'. must be a pair"),
    (dict(free={"gain": (0, 1, 2)}), "free.'gain'. must be a pair"),
    (dict(free={"gain": {0: 1, 2: 3}}), "free.'gain'. must be a pair"),
    (dict(free={"gain": (2, 0)}), "free.'gain'. is reversed"),
    (dict(free={"gain": (2, 3)}), "first guess for free.'gain'., and lies outside"),
    (dict(free={"gain": (0, np.inf)}), "free.'gain'. holds NaN or infinity"),
    (dict(free={"w": [(0, 2)] * 3}), r"free.'w'. .* an array of shape \(3,\)"),
    (dict(free={"w": (0, 2)}, params={"gain": 1, "w": np.ones(51)}), "free has 51 entries"),
    (dict(free={"gain": (-1, 2)}, horizon=lambda p: p["gain"]), "at a bound of free, horizon must be pos"),
    (dict(free=GAIN, horizon=lambda p: float(p["gain"])), "horizon.p. reads a free parameter"),
    (dict(free=GAIN, breakpoints=lambda p: [float(p["gain"])]), "breakpoints.p. reads a free parameter"),
    (dict(breakpoints=[1, np.nan]), "breakpoints holds NaN"),
    (dict(breakpoints=[[1, 2], [3]]), "breakpoints must be real numbers"),
    (dict(breakpoints=lambda t, p: [1]), "breakpoints.* a function of p alone"),
    (dict(breakpoints=lambda p: p["when"]), "breakpoints.* no parameter 'when'"),
    (dict(breakpoints=np.zeros(20_001)), "breakpoints has 20001 entries and the limit is 20000"),
    (dict(breakpoints=range(10**12)), "breakpoints has 1000000000000 entries"),
    (dict(output=lambda t, x, p: TABLE[t]), "indexes a table"),
    (dict(output=lambda t, x, p: TABLE[int(t)]), "indexes a table"),
    (dict(output=lambda t, x, p: TABLE[t.astype(int)]), "indexes a table"),
    (dict(output=lambda t, x, p: list(TABLE)[t]), "indexes a table"),
    (dict(output=lambda t, x, p: p["w"][t // 1]), "indexes a table"),
    (dict(output=lambda t, x, p: np.interp(t, TIMES, TABLE)), "interpolates .* write jnp.interp"),
    (dict(output=lambda t, x, p: interp1d(TIMES, TABLE)(t)), "interpolates .* write jnp.interp"),
]


@pytest.mark.parametrize(("change", "message"), BAD, ids=[message for _, message in BAD])
def test_a_malformed_field(change, message):
    with pytest.raises(ProblemError, match=message):
        Problem(**GOOD | change)


@pytest.mark.parametrize(
    ("spelling", "wrong", "expected"),
    [
        ("jnp.asarray(table)[jnp.floor(t).astype(int)]", lambda t, x, p: TABLE[t], 7),
        ("jnp.interp(t, times, jnp.asarray(table))", lambda t, x, p: TABLE[t], 6),
        ("jnp.interp(t, times, values)", lambda t, x, p: np.interp(t, TIMES, TABLE), 6),
    ],
)
def test_the_spelling_that_is_advised_for_a_table_works(spelling, wrong, expected):
    with pytest.raises(ProblemError) as refusal:
        Problem(**GOOD | dict(output=wrong))
    assert spelling in str(refusal.value)
    names = dict(jnp=jnp, table=list(TABLE), times=TIMES, values=TABLE)
    model = Problem(**GOOD | dict(output=eval(f"lambda t, x, p: {spelling}", names)))._model
    assert model.equations.output(1.2, model.numbers.x0, model.numbers.params) == pytest.approx(expected)


class Quantity(float):
    magnitude = 3.0


LOSSY = [
    (np.datetime64("2024-03-01"), "holds a date"),
    (datetime.date(2024, 3, 1), "holds a date"),
    (np.timedelta64(3, "D"), "holds a time span"),
    (datetime.timedelta(days=3), "holds a time span"),
    (np.ma.masked_array(3.0, mask=True), "holds masked values"),
    (np.ma.masked, "holds masked values"),
    (Quantity(3), "carries a unit"),
]


@pytest.mark.parametrize(("value", "message"), LOSSY, ids=[type(value).__name__ for value, _ in LOSSY])
def test_a_value_that_is_more_than_a_number_is_refused_by_name(value, message):
    problem, boxed = Problem(**GOOD), np.empty(1, object)
    boxed[0] = value
    uses = {
        "horizon": lambda: Problem(**GOOD | dict(horizon=value)),
        "x0": lambda: Problem(**GOOD | dict(x0=lambda p: [0.0, value])),
        "control_bounds": lambda: Problem(**GOOD | dict(control_bounds=[(0, value)])),
        "limit": lambda: Problem(**GOOD | dict(budgets=[Budget(lambda t, x, u, p: 0, value)])),
        "breakpoints": lambda: Problem(**GOOD | dict(breakpoints=boxed)),
        "free.'gain'.": lambda: Problem(**GOOD | dict(free={"gain": (0, value)})),
        "params.'gain'.": lambda: problem.with_params(gain=value),
        "rows.'gain'.": lambda: shooting.solve_batch(problem, {"gain": [1.0, value]}),
        "time_limit": lambda: shooting.solve(problem, time_limit=value),
        "gap": lambda: shooting.solve(problem, gap=value),
        "intervals": lambda: shooting.solve_direct(problem, intervals=value),
    }
    for field, use in uses.items():
        with pytest.raises(ProblemError, match=f"{field} {message}"):
            use()


def test_a_mask_that_hides_nothing_is_no_fault_but_a_complex_row_is():
    problem = Problem(**GOOD)
    assert problem.with_params(w=np.ma.masked_invalid([1.0, 2, 3])).params["w"].tolist() == [1, 2, 3]
    with pytest.raises(ProblemError, match="only numbers"):
        shooting.solve_batch(problem, {"gain": np.array([1j])})


def test_the_digest_sees_each_wider_field():
    changes = [
        {},
        dict(output=lambda t, x, p: x),
        dict(output=lambda t, x, u, p: u[0]),
        dict(path_ineq=lambda t, x, u, p: x[0]),
        dict(running_cost=lambda t, x, u, p: x[0]),
        dict(free=GAIN),
        dict(free={"gain": (0.5, 3)}),
        dict(breakpoints=[1]),
    ]
    assert len({fingerprint(Problem(**GOOD | change)._model) for change in changes}) == len(changes)


@pytest.mark.skipif(jax.__version__ != "0.10.2", reason="the digest is of the program that JAX lowers")
def test_the_digest_is_the_one_that_the_first_release_stored():
    assert fingerprint(sir()._model) == "7342b31f844613d63d7473d30a3f3173b9d90486e377936835d232e43c953430"
