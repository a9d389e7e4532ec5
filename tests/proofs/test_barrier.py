"""Each condition of a barrier is checked: the drift, the endings, the logarithm and the closed faces."""

import math
from dataclasses import replace
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import shooting
from benchmarks.problems import CASES, spend
from shooting.proofs.trusted.polynomial import Polynomial
from shooting.proofs.trusted.subdivision import Allowance, undecided
from tests.proofs.support import run_under, scalar

SEIR = CASES["seir"].problem
PROOF = shooting.load(Path(__file__).parents[1] / "fixtures" / "certificate-v2-seir.npz")
LAVISH = replace(SEIR, budgets=[spend(280.0)])


def test_the_saved_proof_is_false_for_a_lavish_budget():
    assert run_under(LAVISH, lambda t: 0.69).upper < PROOF.lower
    assert set(PROOF.data["owners"]) == {0, 1} and PROOF.data["part0_logarithm"][0] > 0
    assert not shooting.verify(LAVISH, PROOF)


def at_the_start(value):
    return value + 50 * np.eye(*value.shape) * (np.arange(len(value)) == 0)[:, None]


@pytest.mark.parametrize(
    "name, change",
    [
        ("value", at_the_start),
        ("value", lambda value: value + 50 * (np.arange(value.shape[1]) == 0)),
        ("highest", lambda highest: highest - 50),
        ("weights", lambda weights: weights / 20),
        ("leak", lambda leak: leak - 1),
    ],
)
def test_data_that_would_cover_that_budget_break_a_condition(name, change):
    changes = {key: np.array(change(array)) for key, array in PROOF.data.items() if key.endswith(name)}
    assert len(changes) == 2 and not shooting.verify(LAVISH, replace(PROOF, data=PROOF.data | changes))


@pytest.mark.parametrize(
    "changes",
    [dict(x0=[0.9998, 1e-30, 1e-30]), dict(horizon=30.0), dict(output=lambda t, x, p: x[2] / 10)],
)
def test_it_is_rejected_for_an_epidemic_that_stays_lower(changes):
    easier = replace(SEIR, **changes)
    assert run_under(easier, lambda t: 0.0).upper < PROOF.lower and not shooting.verify(easier, PROOF)


def by_hand(lower, **changes):
    """V = 0 with m = −1 on [0, 1], which holds only if no trajectory can end below the level."""
    part = dict(
        times=[0, 1],
        powers=[[0]],
        value=[[0]],
        form=[0],
        logarithm=[0, 0],
        weights=[],
        leak=[0.1],
        highest=-1,
    )
    data = dict(states=[0], box=[[0, 1]], links=[[1]], owners=[0, 0, 0])
    data |= {f"part0_{name}": value for name, value in (part | changes).items()}
    data = {name: np.array(value, dtype=float) for name, value in data.items()}
    return shooting.Certificate(lower=lower, upper=math.inf, method="barrier", message="", data=data)


def test_a_face_is_closed_only_to_a_flow_with_unique_trajectories():
    def sinking(speed):
        return scalar(lambda t, x, u, p: -u * speed(x), lambda t, x, p: x[0] + t)

    assert shooting.verify(sinking(lambda x: x), by_hand(0.9))
    # x = −t²/4 leaves through the face x = 0, on which the speed is 0, and y peaks at 3/4.
    assert not shooting.verify(sinking(lambda x: jnp.sqrt(jnp.abs(x))), by_hand(0.9))
    assert not shooting.verify(sinking(lambda x: x + 0.5), by_hand(0.9))


def test_a_trajectory_that_dies_out_must_be_refuted_too():
    # V = log x gives a cost of 1 to each fall by e, but only down to the least L that is followed.
    def decay(limit):
        return scalar(
            lambda t, x, u, p: -u * x,
            lambda t, x, p: x[0] + t,
            x0=[0.5],
            bounds=[(0, 50)],
            budgets=[spend(limit)],
        )

    def proof(least):
        return by_hand(1.01, form=[1], logarithm=[1, least], weights=[1], highest=math.log(0.013))

    # It takes log 50 = 3.9 to bring x to 0.01.
    assert shooting.verify(decay(3.4), proof(1e-3)) and not shooting.verify(decay(4.0), proof(1e-3))
    assert not shooting.verify(decay(3.4), proof(0.1))


@pytest.mark.parametrize("depth", [1e-2, 1e-9])
def test_subdivision_tells_a_shallow_dip_from_none(depth):
    def tensor(a):
        return a.bernstein([0, 1], [2, 2]).low

    x, y = Polynomial.spanning(0, 0.0, 1.0), Polynomial.spanning(1, 0.0, 1.0)
    bowl = (x - 1 / 3) * (x - 1 / 3) + (y - 0.7) * (y - 0.7)
    assert not len(undecided([tensor(bowl + depth)], [], Allowance(1e8)))
    points = undecided([tensor(bowl - depth)], [], Allowance(1e8))
    assert len(points) and np.abs(points - [1 / 3, 0.7]).max() <= 1.01 * math.sqrt(depth)
    assert not len(undecided([tensor(bowl - depth)], [tensor(y - 0.5)], Allowance(1e8)))
    assert len(undecided([tensor(bowl - depth)], [tensor(y - 0.75)], Allowance(1e8)))
