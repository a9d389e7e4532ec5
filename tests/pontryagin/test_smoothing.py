import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import shooting
from shooting.pontryagin.running_peak.chart import Chart
from shooting.pontryagin.running_peak.smoothing import Smoothing, h_theta, omega, overshoot, xi_rate

EPSILONS = [0.49, 0.2, 0.05, 0.005, 1e-3, 1e-4]


def smoothing_at(epsilon, lambda1=5000.0):
    alpha, lambda2, _ = shooting.lemma_parameters(epsilon)
    return Smoothing(alpha, lambda1, lambda2)


@pytest.mark.parametrize("epsilon", EPSILONS)
def test_omega_takes_the_lemmas_two_values(epsilon):
    values = omega(np.array([-(epsilon**2), 0.0]), smoothing_at(epsilon))
    assert values == pytest.approx([epsilon, 1 - epsilon], rel=1e-12)


@pytest.mark.parametrize("epsilon", [0.5, *EPSILONS])
def test_the_lemma_in_high_precision(epsilon):
    with mpmath.workdps(60):
        e = mpmath.mpf(epsilon)
        alpha = -mpmath.log(1 - e) / mpmath.log(2)
        lambda2 = mpmath.log(e ** (-1 / alpha) - 1) / e**2
    expected = float(alpha), float(lambda2), float(alpha * lambda2)
    assert shooting.lemma_parameters(epsilon) == pytest.approx(expected, rel=1e-12, abs=1e-14)


@pytest.mark.parametrize("epsilon", [0, -0.1, 0.6, np.nan, "small"])
def test_an_epsilon_outside_the_lemma_is_refused(epsilon):
    with pytest.raises(shooting.ProblemError, match="epsilon"):
        shooting.lemma_parameters(epsilon)


@given(st.sampled_from(EPSILONS), st.floats(-1e6, 1e6), st.floats(-1e6, 1e6))
def test_z_rises_no_faster_than_y_and_nothing_overflows(epsilon, g, xi):
    smoothing, g, xi = smoothing_at(epsilon), np.array(g), np.array(xi)
    with np.errstate(over="raise", invalid="raise"):
        rate = h_theta(g, xi, smoothing)
        assert xi_rate(g, xi, smoothing) == pytest.approx(rate - g, abs=1e-9)
    assert 0 <= rate <= max(g, 0) * (1 + 1e-15) + np.log(2) / 4999


def test_the_overshoot_bounds_how_far_z_passes_a_constant_output():
    smoothing = smoothing_at(0.1, lambda1=0.5)
    z = solve_ivp(lambda t, z: h_theta(0 * z, z, smoothing), (0, 1), [0.0], rtol=1e-9, atol=1e-12).y[0, -1]
    assert 0.9 * overshoot(0.0, smoothing) < z < overshoot(0.0, smoothing)


@given(st.floats(-0.01, 0.01))
def test_the_chart_inverts_and_pushes_forward(xi):
    chart, node, change = Chart(smoothing_at(0.1), True), np.array([1.0, xi, 2.0, -3.0]), np.ones(4)
    assert chart.to_node(chart.from_node(node)) == pytest.approx(node, abs=1e-12)
    slope = (chart.from_node(node + 1e-9 * change) - chart.from_node(node - 1e-9 * change)) / 2e-9
    assert chart.push(node, change) == pytest.approx(slope, rel=1e-5)
