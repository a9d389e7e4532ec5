"""Over random problems, no proved bound is above the cost of a control that is found without peakshoot."""

from functools import cache

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import shooting
from benchmarks import convex
from tests.proofs.support import found_by, scalar

PIECES, SUBSTEPS = 8, 12
ERROR = 1e-4  # of the replays below, whose peaks are taken at the nodes


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 101])
def test_random_convex_problems(seed):
    family, p = convex.FAMILIES[seed // 100], convex.draw(seed)
    _, u = convex.programme(family, p, 300)
    y = convex.states_under(p, u.repeat(20, axis=0)) @ p["c"]
    problem = convex._stated(seed // 100).with_params(**p)
    certificate = found_by("duality", problem, seconds=0.25)
    assert shooting.verify(problem, certificate)
    assert y.max() - 0.02 * np.ptp(y) < certificate.lower <= y.max()


def field(t, x, u, p, xp=np):
    """Quadratic in two states, with a cubic that keeps them bounded. x[0] is pushed up."""
    a, b = x
    sums = p["c"] @ xp.stack([1 + 0 * a, a, b, a * b, a * a, b * b, t + 0 * a, u, u * a])
    return [2 + sums[0] - a**3, sums[1] - b**3]


@cache
def polynomial_problem():
    return scalar(
        lambda t, x, u, p: field(t, x, u[0], p, jnp), lambda t, x, p: [x[0], p["w"] @ x], x0=[0.0, 0.0],
        bounds=[(-1, 1)], budgets=[shooting.Budget(lambda t, x, u, p: u[0] + 1, lambda p: p["Q"])],
        params={"c": np.zeros((2, 9)), "w": np.zeros(2), "Q": 1.0},
    )  # fmt: skip


def peaks(controls, p):
    """By Runge-Kutta, for controls that are first shrunk to fit their bounds and the budget."""
    spent = controls.clip(-1, 1) + 1
    controls = spent * p["Q"] / np.maximum(spent.mean(axis=1, keepdims=True), p["Q"]) - 1
    x, h, highest = np.zeros((2, len(controls))), 1 / (PIECES * SUBSTEPS), 0.0
    for k, u in enumerate(controls.T.repeat(SUBSTEPS, axis=0)):
        slope = total = 0.0
        for part, weight in ((0, 1), (0.5, 2), (0.5, 2), (1, 1)):
            slope = np.array(field((k + part) * h, x + part * h * slope, u, p))
            total = total + weight * h / 6 * slope
        x = x + total
        highest = np.maximum(highest, np.maximum(x[0], p["w"] @ x))
    return highest


def least_peak(p):
    def with_slopes(u):
        values = peaks(u + 1e-6 * np.eye(PIECES + 1, PIECES, -1), p)
        return values[0], (values[1:] - values[0]) / 1e-6

    return minimize(
        with_slopes, np.full(PIECES, -0.7), jac=True, method="L-BFGS-B", options={"maxfun": 8}
    ).fun


@pytest.mark.parametrize("seed, method", list(enumerate(["barrier", "subsolution", "barrier", "tube"])))
def test_random_polynomial_problems(seed, method):
    random = np.random.default_rng(seed)
    p = {"c": 0.6 * random.normal(size=(2, 9)), "w": random.normal(size=2), "Q": random.uniform(0.4, 1.2)}
    problem, cost = polynomial_problem().with_params(**p), least_peak(p)
    certificate = found_by(method, problem, seconds=1.3)
    assert 0.3 * cost < certificate.lower <= cost + ERROR and shooting.verify(problem, certificate)
