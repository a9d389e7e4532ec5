"""Every problem with a known optimum, with default settings."""

import dataclasses

import pytest

import shooting
from benchmarks.corpus import CASES
from benchmarks.problems import spend
from benchmarks.replay import assert_admissible_with_peak


def assert_brackets(run, case, gap):
    doubt = 0 if case.exact else 2e-5 * case.scale
    assert run.success, run.message
    assert run.lower <= case.optimum + doubt and case.optimum - doubt <= run.upper
    assert 0 <= run.upper - run.lower <= gap * case.scale


@pytest.mark.parametrize("name", CASES)
def test_the_bracket_holds_the_optimum_and_the_control_attains_it(name):
    case = CASES[name]
    run = shooting.solve(case.problem)
    assert_brackets(run, case, 1e-4)
    assert_admissible_with_peak(case.problem, run, case.scale)


@pytest.mark.parametrize("name", ["toy", "sir", "bryson_denham"])
def test_a_tighter_gap(name):
    assert_brackets(shooting.solve(CASES[name].problem, gap=1e-5), CASES[name], 1e-5)


@pytest.mark.parametrize(
    ("horizon", "budget", "other_basin"), [(10.668, 1.5766, 2.26), (10.401, 1.566, 2.17)]
)
def test_the_survey_finds_the_better_of_two_basins(horizon, budget, other_basin):
    """The replay, by SciPy, shows that a control does beat the local optimum of the other basin."""
    problem = dataclasses.replace(CASES["van_der_pol"].problem, horizon=horizon, budgets=[spend(budget, 2)])
    run = shooting.solve(problem)
    assert run.success and run.upper < 0.95 * other_basin
    assert_admissible_with_peak(problem, run, 2.0)
