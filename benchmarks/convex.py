"""Seeded convex problems, whose optima come from a cone programme that shares nothing with peakshoot.

    x' = A·x + B·u + F·sin(w·t + phase) + G·exp(−((t − centre)/width)²),      y = c·x

With no second basin, a bracket that misses its optimum is simply wrong. The hundreds of a seed choose its
family. An odd seed oscillates, and where seed % 4 ≥ 2 the control reaches y only through other states.
"""

from functools import cache
from typing import NamedTuple

import clarabel
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sparse
from scipy.linalg import expm

from benchmarks.problems import Case
from shooting import Budget, Problem


class Family(NamedTuple):
    states: int
    controls: int
    least: float  # of each control; the most is 1
    spending: object
    equalities: int
    inequalities: int


def plain(u):
    return u


def squared(u):
    return u * u


FAMILIES = [
    Family(2, 1, 0.0, plain, 0, 0),
    Family(3, 1, -1.0, squared, 0, 1),
    Family(4, 2, 0.0, plain, 1, 0),
    Family(6, 2, -1.0, squared, 2, 0),
    Family(5, 1, -1.0, abs, 0, 1),
]
SEEDS = [*range(10), *(k + j for k in range(12, 57, 4) for j in (0, 1))]
SEEDS += [k + j for k in (100, 200, 300, 400) for j in (0, 1, 3)] + [404, 405, 409, 413]


def forcing(t, p, xp=np):
    return p["F"] * xp.sin(p["w"] * t + p["phase"]) + p["G"] * xp.exp(
        -(((t - p["centre"]) / p["width"]) ** 2)
    )


def exact_steps(p, count):
    """x[k+1] = a·x[k] + b·u[k] + pushes[k], for a control that is constant on each step."""
    (n, m), h = p["B"].shape, p["T"] / count
    joint = expm(h * np.pad(np.hstack([p["A"], p["B"]]), ((0, m), (0, 0))))
    points, weights = np.polynomial.legendre.leggauss(5)
    pushes = sum(
        weight * h / 2 * forcing(h * (np.arange(count)[:, None] + part), p) @ expm(p["A"].T * h * (1 - part))
        for part, weight in zip((1 + points) / 2, weights, strict=True)
    )
    return joint[:n, :n], joint[:n, n:], pushes


def states_under(p, u):
    a, b, pushes = exact_steps(p, len(u))
    path = [p["x0"]]
    for push in pushes + u @ b.T:
        path.append(a @ path[-1] + push)
    return np.array(path)


def programme(family, p, count):
    """The least peak at the nodes, and its control. The unknowns are x, u, a bound on |u|, and z."""
    (n, m), (a, b, pushes), h = family[:2], exact_steps(p, count), p["T"] / count
    pushes[0] += a @ p["x0"]
    sizes = [count * n, count * m, count * m * (family.spending is abs), 1]
    x, u, size, z = (sparse.eye(k, sum(sizes), sum(sizes[:j]), format="csr") for j, k in enumerate(sizes))
    each, ones = sparse.eye(count), np.ones(count * m)
    zero = [(x - sparse.kron(sparse.eye(count, k=-1), a) @ x - sparse.kron(each, b) @ u, pushes.ravel())]
    positive = [
        (sparse.kron(each, p["c"][None]) @ x - z[[0] * count], np.zeros(count)),
        (-z, [-p["c"] @ p["x0"]]),
    ]
    positive += [(u, ones), (-u, -family.least * ones)]
    if "H" in p:
        (zero if family.equalities else positive).append((sparse.csr_matrix(p["H"]) @ x[-n:], p["h"]))
    cone = [(0 * z, [np.sqrt(p["Q"])]), (np.sqrt(h) * u, 0 * ones)] if family.spending is squared else []
    if family.spending is abs:
        positive += [(u - size, 0 * ones), (-u - size, 0 * ones)]
    if not cone:
        positive.append((sparse.csr_matrix(h * ones) @ (size if size.shape[0] else u), [p["Q"]]))
    kinds = (
        (clarabel.ZeroConeT, zero),
        (clarabel.NonnegativeConeT, positive),
        (clarabel.SecondOrderConeT, cone),
    )
    cones = [kind(sum(len(right) for _, right in rows)) for kind, rows in kinds if rows]
    left, right = zip(*zero, *positive, *cone, strict=True)
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    data = (
        sparse.csc_matrix((sum(sizes),) * 2),
        z.toarray()[0],
        sparse.vstack(left).tocsc(),
        np.concatenate(right),
    )
    found = clarabel.DefaultSolver(*data, cones, settings).solve()
    assert "Solved" in str(found.status), found.status
    return found.x[-1], np.clip(u @ np.array(found.x), family.least, 1).reshape(count, m)


@cache
def draw(seed):
    """Parameters under which the control matters, and the peak is not at the start."""
    family, random = FAMILIES[seed // 100], np.random.default_rng(seed)
    n, m, targets = family.states, family.controls, family.equalities + family.inequalities
    while True:
        modes = np.diag(random.uniform(-1.0, 0.05, n))
        for k in range(0, (n - 1) * (seed % 2), 2):
            decay, turn = random.uniform(0.0, 0.25), random.uniform(0.8, 3.0)
            modes[k : k + 2, k : k + 2] = [[-decay, turn], [-turn, -decay]]
        basis = np.linalg.qr(random.normal(size=(n, n)))[0] * random.uniform(0.6, 1.6, n)
        basis = basis @ np.linalg.qr(random.normal(size=(n, n)))[0]
        p = dict(
            A=basis @ modes @ np.linalg.inv(basis), B=random.normal(size=(n, m)), c=random.normal(size=n)
        )
        p["T"] = horizon = random.uniform(6, 14)
        if seed % 4 >= 2:
            p["B"][: n // 2], p["c"][n // 2 :] = 0, 0
        p |= dict(x0=0.3 * random.normal(size=n), F=0.5 * random.normal(size=n), w=random.uniform(0.5, 2.5))
        p |= dict(phase=random.uniform(0, 6.28), G=1.5 * random.normal(size=n))
        p |= dict(centre=horizon * random.uniform(0.3, 0.7), width=random.uniform(0.4, 1.2))
        p["Q"] = horizon * random.uniform(0.08, 0.3)
        if targets:  # which half of the budget reaches
            u = random.uniform(family.least, 1, (5, m)).repeat(30, axis=0)
            share = min(1, p["Q"] / 2 / (horizon * family.spending(u).sum(axis=1).mean()))
            p["H"] = random.normal(size=(targets, n))
            p["h"] = (
                p["H"] @ states_under(p, u * (np.sqrt(share) if family.spending is squared else share))[-1]
            )
        idle = states_under(p, np.zeros((150, m))) @ p["c"]
        rise = idle.max() - idle[0]
        if rise > 0.5 and 0.1 < (programme(family, p, 150)[0] - idle[0]) / rise < 0.9:
            return p


@cache
def _stated(hundreds):
    family = FAMILIES[hundreds]

    def missed(x, p):
        return p["H"] @ x - p["h"]

    return Problem(
        dynamics=lambda t, x, u, p: p["A"] @ x + p["B"] @ u + forcing(t, p, jnp),
        output=lambda t, x, p: p["c"] @ x,
        x0=lambda p: p["x0"],
        horizon=lambda p: p["T"],
        control_bounds=[(family.least, 1.0)] * family.controls,
        budgets=[Budget(lambda t, x, u, p: family.spending(u).sum(), lambda p: p["Q"])],
        terminal_eq=missed if family.equalities else None,
        terminal_ineq=missed if family.inequalities else None,
        params=draw(100 * hundreds),
    )


def case(seed):
    """The programme's own control, followed between its nodes, shows how far its optimum can be trusted."""
    p = draw(seed)
    optimum, u = programme(FAMILIES[seed // 100], p, 3000)
    y = states_under(p, u.repeat(8, axis=0)) @ p["c"]
    problem = _stated(seed // 100).with_params(**p)
    return Case(problem, optimum, np.ptp(y), doubt=(y.max() - optimum) / np.ptp(y) + 3e-6)


CASES = {f"convex_{seed}": lambda seed=seed: case(seed) for seed in SEEDS}
