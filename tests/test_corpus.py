"""Every problem with a known optimum, with default settings."""

import pytest

import shooting
from benchmarks.corpus import CASES
from tests.fixtures.replay import assert_admissible_with_peak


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
