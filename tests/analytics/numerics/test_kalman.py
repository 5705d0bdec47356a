"""The quicker forms of the filter's equations, against SciPy and the textbook recursion."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

from reobserve.analytics.numerics.chandrasekhar import Steady
from reobserve.analytics.numerics.elimination import SMALL
from reobserve.analytics.numerics.kalman import noise_root, steady_filter
from reobserve.analytics.numerics.lyapunov import solve_lyapunov, squares
from reobserve.analytics.numerics.riccati import solve_riccati


def drawn(states, radius):
    random = np.random.default_rng(states)
    A, root = random.standard_normal((2, states, states))
    A *= radius / np.abs(np.linalg.eigvals(A)).max()
    return A, root @ root.T / states, random.standard_normal((3, states)), np.array([0.1, 1, 10])


@pytest.mark.parametrize("states", [5, SMALL, SMALL + 1])
def test_doubling_alone_solves_the_riccati_equation(states):
    A, Q, H, r = drawn(states, 1.05)
    np.testing.assert_allclose(solve_riccati(A, Q, H, r), solve_discrete_are(A.T, H.T, Q, np.diag(r)), atol=1e-8)


def test_a_lyapunov_equation_large_enough_for_triangles_is_scipys():
    A, Q, _, _ = drawn(200, 0.95)
    np.testing.assert_allclose(solve_lyapunov(squares(A), Q), solve_discrete_lyapunov(A, Q), atol=1e-9)


@pytest.mark.parametrize("sensors", [0, 3])
def test_the_falls_after_one_more_sensor_are_the_time_varying_filters(sensors):
    A, Q, H, r = drawn(12, 0.99)
    H, r, states = H[:sensors], r[:sensors], np.array([2, 7])
    found = steady_filter(A, Q, H, r)
    falls = np.cumsum(list(Steady.of(A, H, r, found).falls(states, np.array([2.0, 7.0]), 50)), axis=0)
    for candidate, state in enumerate(states):
        P, rows, R = found.prior, np.vstack([H, np.eye(12)[state]]), np.diag([*r, state])
        for fall in falls[:, candidate]:
            P = P - P @ rows.T @ np.linalg.solve(rows @ P @ rows.T + R, rows @ P)
            np.testing.assert_allclose(np.diag(found.covariance) - fall, np.diag(P), rtol=1e-8)
            P = A @ P @ A.T + Q


@pytest.mark.parametrize("rank", [400, 50])
def test_rounding_does_not_choose_the_root_of_a_large_noise(rank):
    random = np.random.default_rng(0)
    factor = random.standard_normal((400, rank)) * np.logspace(-4, 4, 400)[:, None] * (np.arange(400) != 7)[:, None]
    Q, size = factor @ factor.T, np.logspace(-4, 4, 400)[:, None] * np.sqrt(rank)
    rounding = random.uniform(-2e-16, 2e-16, Q.shape)
    root, other = noise_root(Q), noise_root(Q * (1 + rounding + rounding.T))
    np.testing.assert_allclose(root @ root.T / size / size.T, Q / size / size.T, atol=1e-9)
    np.testing.assert_allclose(root / size, other / size, atol=1e-6)
    assert not root[7].any()
