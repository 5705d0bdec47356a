from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag, solve_discrete_are
from scipy.stats import ortho_group

from reobserve.analytics.model.system import System
from reobserve.analytics.numerics.detectability import detectability
from reobserve.analytics.numerics.kalman import kalman
from reobserve.analytics.numerics.plant import Plant, plant_of
from support.estimation import paper_shaped


def plant(A, H):
    H = np.array(H, dtype=float).reshape(-1, len(A))
    return Plant(np.array(A, dtype=float), np.eye(len(A)), H, np.ones(len(H)))


def judged(A, H):
    made = plant(A, H)
    return detectability(made, np.ones(len(made.r), dtype=bool))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(40))
@pytest.mark.parametrize("radius", [0.999, 1.0, 1.2])
def test_a_part_built_to_be_unseen_is_found_in_any_coordinates(seed, radius):
    random = np.random.default_rng(seed)
    seen, hidden = random.integers(1, 7, size=2)
    A = random.standard_normal((seen + hidden, seen + hidden))
    A[:seen, seen:] = 0
    A[seen:, seen:] *= radius / np.abs(np.linalg.eigvals(A[seen:, seen:])).max()
    H = np.append(random.standard_normal(seen), np.zeros(hidden))
    turn = ortho_group.rvs(seen + hidden, random_state=seed)
    assert judged(A, H).drifting.tolist() == (list(range(seen, seen + hidden)) if radius >= 1 else [])
    assert judged(turn @ A @ turn.T, H @ turn.T).detectable == (radius < 1)


@pytest.mark.parametrize("length", [2, 3])
@pytest.mark.parametrize("seed", range(10))
def test_a_chain_of_integrators_is_seen_only_from_its_end(length, seed):
    turn = ortho_group.rvs(length + 1, random_state=seed)
    A = turn @ block_diag(np.eye(length) + np.eye(length, k=1), 0.5) @ turn.T
    assert [judged(A, row).detectable for row in turn.T] == [True] + [False] * length


def test_equal_parameters_hide_a_mode_that_the_structure_shows():
    assert judged([[1.1, 0, 0], [0, 1.1, 0], [1, 1, 0.5]], [0, 0, 1]).drifting.tolist() == [0, 1]
    assert judged([[1.1, 0, 0], [0, 1.1001, 0], [1, 1, 0.5]], [0, 0, 1]).detectable


def test_units_do_not_matter():
    assert judged([[1.1, 1e12], [1e-12, 0.2]], [0, 1e-15]).detectable


def test_eigenvalue_zero_is_stable_in_discrete_time_only():
    verdicts = [
        detectability(plant_of(System.from_matrices([[0, 0], [0, -0.5]], [[0, 1]], continuous=time)), np.ones(1, bool))
        for time in (False, True)
    ]
    assert [verdict.drifting.tolist() for verdict in verdicts] == [[], [0]]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(30))
def test_candidates_are_answered_as_if_each_were_tested_afresh(seed):
    random = np.random.default_rng(seed)
    A = np.triu(random.random((6, 6)) < 0.4, 1) + np.diag(
        random.choice([0.5, 1, 1, -1], size=6, p=[0.5, 0.2, 0.2, 0.1])
    )
    H = np.eye(6)[random.choice(6, size=seed % 3, replace=False)]
    afresh = [judged(A, [*H, row]).detectable for row in np.eye(6)]
    # With small whole weights, the PBH rank at the two lasting eigenvalues is beyond doubt.
    ranks = [[np.linalg.matrix_rank([*(A - at * np.eye(6)), *H, row]) for at in (1, -1)] for row in np.eye(6)]
    assert judged(A, H).restored_by(np.arange(6)).tolist() == afresh == [rank == [6, 6] for rank in ranks]


@pytest.mark.parametrize("seed", range(10))
def test_the_steady_filter_is_scipys(seed):
    made = plant_of(paper_shaped(seed))
    prior = solve_discrete_are(made.A.T, made.H.T, made.Q, np.diag(made.r))
    found = kalman(made, np.ones(3, dtype=bool))
    np.testing.assert_allclose(found.prior, prior, atol=1e-9 * prior.max())
    np.testing.assert_allclose(found.covariance, prior - found.gain @ made.H @ prior, atol=1e-9 * prior.max())


def test_nearly_exact_sensors_keep_the_filter_accurate():
    made = replace(plant_of(paper_shaped(0)), r=np.full(3, 1e-14))
    prior = solve_discrete_are(made.A.T, made.H.T, made.Q, np.diag(made.r))
    np.testing.assert_allclose(kalman(made, np.ones(3, dtype=bool)).prior, prior, atol=1e-8)


def test_without_sensors_only_a_stable_plant_has_a_filter():
    assert kalman(plant([[0.5]], [1]), np.array([False])).mse == pytest.approx(1 / 0.75)
    assert kalman(plant([[1.0]], [1]), np.array([False])) is None
