"""Every interval and polynomial rule, against 300-bit arithmetic at seeded random points."""

import operator
from math import comb, prod

import mpmath
import numpy as np
import pytest

from shooting.proofs.trusted import taylor
from shooting.proofs.trusted.interval import LIBRARY_ERROR, Interval
from shooting.proofs.trusted.polynomial import Polynomial

mp = mpmath.mp.clone()
mp.prec = 300
COUNT = 300


@pytest.fixture(autouse=True)
def quiet_overflow():
    with np.errstate(all="ignore"):
        yield


def random_intervals(random, decades):
    """Points, thin and wide intervals, and some that end at 0."""
    low = random.normal(size=COUNT) * 10.0 ** random.uniform(-decades, decades, COUNT)
    low[::17] = 0
    width = (np.abs(low) + (low == 0)) * random.choice([0, 1e-15, 1e-6, 0.3, 1, 4], COUNT)
    return Interval(low, low + width)


def members(random, interval, k):
    low, high = mp.mpf(interval.low[k]), mp.mpf(interval.high[k])
    return [low, high, *(min(high, low + (high - low) * random.uniform()) for _ in range(2))]


def holds(interval, value):
    return mp.mpf(float(interval.low)) <= value <= mp.mpf(float(interval.high))


@pytest.mark.parametrize("decades", [1, 20, 300])
@pytest.mark.parametrize("operation", [operator.add, operator.sub, operator.mul, operator.truediv])
def test_arithmetic_encloses_and_is_tight(operation, decades):
    random = np.random.default_rng(decades)
    a, b = random_intervals(random, decades), random_intervals(random, decades)
    result = operation(a, b)
    for k in range(COUNT):
        pole = operation is operator.truediv and holds(b[k], 0)
        values = [
            operation(x, y) for x in members(random, a, k) for y in members(random, b, k) if y or not pole
        ]
        assert all(holds(result[k], value) for value in values)
        if not pole and decades < 100:
            room = 1e-14 * max(map(abs, values)) + 1e-300
            assert result.low[k] >= min(values) - room and result.high[k] <= max(values) + room


def power_case(exponent):
    def defined(x):
        return x > 0 or (x == 0 and exponent >= 0) or (x < 0 and exponent % 1 == 0)

    return taylor.power(exponent), lambda x: x ** mp.mpf(exponent), defined


FUNCTIONS = {
    "exp": (taylor.exp, mp.exp, lambda x: abs(x) < 1e6),
    "log": (taylor.log, mp.log, lambda x: x > 0),
    "sin": (taylor.sin, mp.sin, lambda x: True),
    "cos": (taylor.cos, mp.cos, lambda x: True),
    "atan": (taylor.atan, mp.atan, lambda x: True),
    "tanh": (taylor.tanh, mp.tanh, lambda x: abs(x) < 1e6),
} | {f"power {exponent}": power_case(exponent) for exponent in (2, 3, 8, -1, -2, 0.5, -0.5, 0.1, 2.7)}


@pytest.mark.parametrize("decades", [1, 3, 200])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_enclose(name, decades):
    rule, exact, defined = FUNCTIONS[name]
    random = np.random.default_rng(decades)
    x = random_intervals(random, decades)
    result = rule(x, 0)
    for k in range(COUNT):
        values = [exact(point) for point in members(random, x, k) if defined(point)]
        assert all(holds(result[k], value) for value in values)
        if values and x.low[k] == x.high[k] and decades == 1:
            assert result.high[k] - result.low[k] <= 1e-12 * abs(values[0]) + 1e-290


@pytest.mark.parametrize("name", FUNCTIONS)
def test_derivatives_enclose(name):
    rule, exact, defined = FUNCTIONS[name]
    random = np.random.default_rng(1)
    x = random_intervals(random, 0.5)
    results = [rule(x, order) + np.zeros(COUNT) for order in range(12)]
    for k in range(12):
        if (point := members(random, x, k)[-1]) and defined(point):
            for result, value in zip(results, mp.diffs(exact, point, 11), strict=True):
                assert holds(result[k] + Interval(-1e-60, 1e-60), value)


@pytest.mark.parametrize("name", ["exp", "log", "sin", "cos", "tanh", "atan", "power"])
def test_numpy_is_as_accurate_as_the_proofs_assume(name):
    random = np.random.default_rng(2)
    x = 10.0 ** random.uniform(-8, 15 if name in ("sin", "cos", "log") else 2.5, 1500)
    x[:200] = np.arange(1, 201) * np.pi / 2
    x *= 1 if name in ("log", "power") else random.choice([-1, 1], len(x))
    arguments = [x, random.uniform(-9, 9, len(x))] if name == "power" else [x]
    for value, *point in zip(getattr(np, name)(*arguments), *arguments, strict=True):
        exact = getattr(mp, name)(*map(mp.mpf, point))
        assert abs(value - exact) <= LIBRARY_ERROR / 8 * abs(exact)


def test_sums_and_matrix_products_survive_cancellation():
    random = np.random.default_rng(3)
    x = random.normal(size=(40, 60)) * 10.0 ** random.uniform(-8, 8, (40, 60))
    x[:, -1] = -x[:, :-1].sum(axis=1)
    matrix = np.vstack([np.ones(60), random.normal(size=(2, 60))])
    sums, products = Interval(x).sum(), Interval(x).transform(matrix, 1)
    for k, row in enumerate(x):
        assert holds(sums[k], mp.fsum(row))
        assert all(holds(products[k, j], mp.fdot(row, factors)) for j, factors in enumerate(matrix))
    assert np.all(products.high - products.low < 1e-11 * np.abs(x).max(axis=1, keepdims=True))


def test_rounding_keeps_a_sign_that_is_certain():
    share = -Interval(0.0, 1.0) + 1
    assert (share * Interval(0.0, 3.0) + Interval(-1.0, 1.0).power(2)).low == 0 == (share * -1e-300).high
    assert (Interval(-1e-200, 1.0) * 1e-200).low < 0 < (Interval(1e-200) * 1e-200).high


def test_what_is_unknown_stays_unbounded():
    unknown = Interval(np.array([np.nan, 1.0]))
    results = [unknown[0] + 1, unknown[0] * 2, unknown.sum(), unknown.transform(np.ones((1, 2)), 0)[0]]
    results += [Interval(1.0) / Interval(-1.0, 1.0), Interval(-1.0).log(), Interval(np.inf) - np.inf]
    assert all((result.low, result.high) == (-np.inf, np.inf) for result in results)
    assert (Interval(0.0, 1.0) * Interval(-np.inf, -1.0)).low == -np.inf


@pytest.mark.parametrize("seed", range(8))
def test_bernstein_bounds_hold_for_products_and_derivatives(seed):
    random = np.random.default_rng(seed)
    a, b = (random.normal(size=random.integers(1, 5, 3)) for _ in range(2))

    def exact(coefficients, point):
        return mp.fsum(
            c * prod(comb(n - 1, k) * ((1 + s) / 2) ** k * ((1 - s) / 2) ** (n - 1 - k)
                     for n, k, s in zip(coefficients.shape, index, point, strict=True))
            for index, c in np.ndenumerate(coefficients)
        )  # fmt: skip

    p, q = Polynomial.from_bernstein(a[None]), Polynomial.from_bernstein(b[None])
    back = p.bernstein([0, 1, 2], [n - 1 for n in a.shape])[0, 0]
    assert np.all((back.low <= a) & (a <= back.high) & (back.high - back.low < 1e-10))
    result = p.derivative(1) * q - p
    for point in random.uniform(-1.5, 1.5, (12, 3)).clip(-1, 1):
        s0, s1, s2 = point = list(map(mp.mpf, point))
        slope = mp.diff(lambda s, s0=s0, s2=s2: exact(a, [s0, s, s2]), s1)
        value = slope * exact(b, point) - exact(a, point)
        assert result.least().item() <= value <= -(-result).least().item()
        assert holds(result.range()[0, 0], value)
