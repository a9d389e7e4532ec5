"""For each method and each feature of a problem: the bound is near a closed form, and proves no more."""

import math
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import shooting
from tests.proofs.support import FAILED, found_by, run_under, scalar, spend, ticking_clock

STEPS = np.array([0.0, 3.0, 0.0, 0.0])


class Case(NamedTuple):
    fields: dict[str, Any]
    optimum: float
    easier: list[dict[str, Any]]  # changes, each of which lowers the optimum to below the bound


def inflow(record, horizon, optimum):
    """A pump at full power is best."""
    easier = dict(dynamics=lambda t, x, u, p: 0.99 * record(t) - u)
    return Case(dict(dynamics=lambda t, x, u, p: record(t) - u, horizon=horizon), optimum, [easier])


LINEAR = {
    "several outputs": Case(  # they end level, at half of their sum
        dict(
            dynamics=lambda t, x, u, p: [1 - u, u - 0.4], output=lambda t, x, p: x, x0=[0, 0.5], horizon=5.0
        ),
        1.75,
        [dict(output=lambda t, x, p: x[0]), dict(output=lambda t, x, p: x - np.array([0, 0.01]))],
    ),
    "output of the control": Case(
        dict(
            dynamics=lambda t, x, u, p: 1 - u,
            output=lambda t, x, u, p: u[0],
            terminal_ineq=lambda x, p: x - 0.25,
        ),
        0.75,
        [dict(output=lambda t, x, u, p: 0.99 * u[0]), dict(terminal_ineq=lambda x, p: x - 0.26)],
    ),
    "path constraint": Case(  # under a steady release c, x rises to (1 − c)²/2
        dict(
            dynamics=lambda t, x, u, p: 1 - t - u,
            output=lambda t, x, u, p: u[0],
            path_ineq=lambda t, x, u, p: x - 0.125,
        ),
        0.5,
        [dict(path_ineq=None), dict(path_ineq=lambda t, x, u, p: x - 0.13)],
    ),
    "running cost": Case(  # 1 − u + u²
        dict(dynamics=lambda t, x, u, p: 1 - u, running_cost=lambda t, x, u, p: u[0] ** 2),
        0.75,
        [dict(running_cost=None), dict(running_cost=lambda t, x, u, p: 0.98 * u[0] ** 2)],
    ),
    "free start": Case(
        dict(
            dynamics=lambda t, x, u, p: 1 + u, x0=lambda p: [p["q"]], params={"q": 0.0}, free={"q": (-0.3, 0)}
        ),
        0.7,
        [dict(free={"q": (-0.31, 0)})],
    ),
    "free rate": Case(  # 1 − q + q²
        dict(
            dynamics=lambda t, x, u, p: 1 - p["q"] + u,
            running_cost=lambda t, x, u, p: p["q"] ** 2,
            params={"q": 0.0},
            free={"q": (0, 0.25)},
        ),
        0.8125,
        [dict(free={"q": (0, 0.3)})],
    ),
    "interp": inflow(lambda t: jnp.interp(t, np.arange(3.0), np.array([0.0, 2, 0])), 2.0, 0.25),
    "searchsorted": inflow(lambda t: jnp.asarray(STEPS)[jnp.searchsorted(np.array([1.0, 2]), t)], 3.0, 1.0),
    "floor": inflow(lambda t: jnp.asarray(STEPS)[jnp.floor(t).astype(int)], 3.0, 1.0),
    "arctan": inflow(lambda t: 1 + jnp.arctan(t), 1.0, math.pi / 4 - math.log(2) / 2),
}

# With U = ∫u, the states end at 1 − U and tan U.
SHARED = dict(dynamics=lambda t, x, u, p: [1 - u[0], u[0] * (1 + x[1] ** 2)], x0=[0.0, 0.0])
NONLINEAR = {
    "several outputs": Case(
        SHARED | dict(output=lambda t, x, p: x),
        1 - brentq(lambda total: 1 - total - math.tan(total), 0, 1),
        [dict(output=lambda t, x, p: x[0]), dict(output=lambda t, x, p: x - np.array([0, 0.5]))],
    ),
    "path constraint": Case(
        SHARED | dict(path_ineq=lambda t, x, u, p: x[1] - math.tan(0.25)),
        0.75,
        [dict(path_ineq=None), dict(path_ineq=lambda t, x, u, p: x[1] - math.tan(0.45))],
    ),
}

# arctan x rises by the integral of the controls' sum.
DRIVEN = dict(dynamics=lambda t, x, u, p: u.sum() * (1 + x * x), terminal_ineq=lambda x, p: math.tan(0.5) - x)
MONOTONE = {
    "several outputs": Case(
        DRIVEN | dict(output=lambda t, x, u, p: u * np.array([1, 4]), control_bounds=[(0, 1), (0, math.inf)]),
        0.4,
        [dict(output=lambda t, x, u, p: u[0]), dict(terminal_ineq=lambda x, p: math.tan(0.45) - x)],
    ),
    "path constraint": Case(
        DRIVEN
        | dict(
            output=lambda t, x, u, p: u[0],
            path_ineq=lambda t, x, u, p: u[1] - 0.2,
            control_bounds=[(0, 1)] * 2,
        ),
        0.3,
        [dict(path_ineq=None), dict(path_ineq=lambda t, x, u, p: u[1] - 0.25), dict(horizon=1.1)],
    ),
    "budget": Case(  # x can all but leap to its peak, and ∫x is to be at least 1/2
        dict(
            dynamics=lambda t, x, u, p: u * (1 + x * x),
            control_bounds=[(0, 1e6)],
            budgets=[spend(lambda t, x, u: -x[0], -0.5)],
        ),
        0.5,
        [dict(budgets=[spend(lambda t, x, u: -x[0], -0.45)]), dict(budgets=[])],
    ),
}

CONSERVED = {
    "a conserved sum": Case(  # the second state is not followed, but the two always sum to 0
        dict(
            dynamics=lambda t, x, u, p: u * (1 + x[0] ** 2) * np.array([1, -1]),
            x0=[0.0, 0.0],
            terminal_ineq=lambda x, p: x[1] + 0.6,
        ),
        0.6,
        [dict(dynamics=lambda t, x, u, p: u * (1 + x[0] ** 2) * np.array([1, -1]) - np.array([0, 0.3]))],
    )
}

CASES = {"duality": LINEAR, "subsolution": NONLINEAR, "barrier": NONLINEAR | CONSERVED, "tube": MONOTONE}
CLAIMS = {  # each would raise the bound, if the checker took it on trust
    "costate": lambda a: 1.1 * a,
    "value": lambda a: a + 1e3 * (np.arange(len(a)) == 0).reshape(-1, *[1] * (a.ndim - 1)),
    "leak": lambda a: 0 * a,
    "fence": lambda a: 0.5 * a,
}
WITHIN = {"duality": 1e-3, "subsolution": 0.15, "barrier": 0.15, "tube": 0.05}
every = pytest.mark.parametrize(
    "method, name", [(method, name) for method in CASES for name in CASES[method]]
)


def stated(fields):
    return replace(scalar(lambda t, x, u, p: u), **fields)


@cache
def proved(method, name):
    case = CASES[method][name]
    problem = stated(case.fields)
    return case, problem, found_by(method, problem, seconds=2.2 if method == "barrier" else 1.5)


@every
def test_the_bound_is_just_below_the_closed_form(method, name):
    case, problem, certificate = proved(method, name)
    assert (1 - WITHIN[method]) * case.optimum <= certificate.lower <= case.optimum
    assert certificate.method == method and shooting.verify(problem, certificate)


@every
def test_it_fails_for_an_easier_problem(method, name):
    case, _, certificate = proved(method, name)
    for changes in case.easier:
        assert not shooting.verify(stated(case.fields | changes), certificate), changes


@every
def test_it_fails_when_its_data_are_disturbed_to_claim_more(method, name):
    case, problem, certificate = proved(method, name)
    random, false = np.random.default_rng(0), replace(certificate, lower=case.optimum * (1 + 1e-9))
    assert not shooting.verify(problem, false)
    real = {key: array for key, array in certificate.data.items() if array.dtype.kind == "f"}
    # The mesh and the box are left alone, since moving them is refused at once.
    fitted = [key for key in real if not any(word in key for word in ("times", "mesh", "box", "links"))]
    shaken = {key: np.array(real[key] * (1 + 0.02 * random.normal(size=real[key].shape))) for key in fitted}
    for changes in (
        shaken,
        {
            key: np.array(change(real[key]))
            for key in real
            for word, change in CLAIMS.items()
            if key.endswith(word)
        },
    ):
        assert changes and not shooting.verify(problem, replace(false, data=false.data | changes))


def held(rule, **fields):
    """The least control is best: from q = 0, x ends at 1/2 by the linear rule and tan(1/2) by the other."""
    fields = dict(dynamics=rule, x0=lambda p: [p["q"]], params={"q": 0.0}, control_bounds=[(0.5, 1)]) | fields
    return stated(fields)


RULES = {"linear": lambda t, x, u, p: u, "nonlinear": lambda t, x, u, p: u * (1 + x * x)}
RELIEFS = {"free": dict(free={"q": (-1, 0)}), "running_cost": dict(running_cost=lambda t, x, u, p: -u[0])}


@pytest.mark.parametrize("method", ["initial_value", "duality", "subsolution", "barrier", "tube"])
def test_verify_never_ignores_a_free_parameter_or_a_running_cost(method):
    rule = RULES["linear" if method == "duality" else "nonlinear"]
    if method == "initial_value":
        certificate = shooting.Certificate(lower=0.0, upper=math.inf, method=method, message="")
    else:
        certificate = found_by(method, held(rule), seconds=1)
        assert certificate.lower > 0.2
    assert shooting.verify(held(rule), certificate)
    # Either lets u = 1/2 cost less than 0.
    assert not shooting.verify(held(rule, **RELIEFS["free"]), certificate)
    assert not shooting.verify(held(rule, running_cost=lambda t, x, u, p: -2 * u[0]), certificate)


@pytest.mark.parametrize(
    "rule, relief, cost",  # of u = 1/2, from q = −1 if it is free
    [
        ("linear", "free", -0.5),
        ("linear", "running_cost", 0.0),
        ("nonlinear", "free", math.tan(0.5 - math.pi / 4)),
        ("nonlinear", "running_cost", math.tan(0.5) - 0.5),
    ],
)
def test_certify_never_ignores_a_free_parameter_or_a_running_cost(rule, relief, cost):
    problem = held(RULES[rule], **RELIEFS[relief])
    with ticking_clock():
        certificate = shooting.certify(problem, FAILED, time_limit=1)
    assert cost - (1e-3 if rule == "linear" else 1.1) <= certificate.lower <= cost
    assert shooting.verify(problem, certificate)


def test_a_free_horizon_is_not_taken_for_its_first_guess():
    fields = dict(horizon=lambda p: p["T"], params={"q": 0.0, "T": 1.0})
    for method in ("duality", "tube"):
        certificate = found_by(method, held(RULES["linear"], **fields), seconds=1)
        free = held(RULES["linear"], free={"T": (0.1, 1)}, **fields)
        assert certificate.lower > 0.49 and not shooting.verify(free, certificate)
    assert shooting.certify(free, FAILED).lower <= 0.05


def test_a_run_that_beats_the_proved_bound_is_called_wrong_and_loses_its_upper():
    problem = held(RULES["linear"])
    run = run_under(problem, lambda t: 0.6)
    honest, wrong = (shooting.certify(problem, each) for each in (run, replace(run, upper=0.4)))
    assert honest.upper == run.upper and "wrong" not in honest.message
    assert wrong.lower == pytest.approx(0.5, abs=1e-4) and wrong.upper == math.inf
    assert "The run is wrong" in wrong.message and "0.4" in wrong.message
