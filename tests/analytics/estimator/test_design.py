from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag, solve_discrete_are, solve_discrete_lyapunov
from scipy.optimize import minimize
from scipy.sparse import csr_array

from reobserve.analytics.analysis import analyze
from reobserve.analytics.errors import InputError
from reobserve.analytics.estimator import stability
from reobserve.analytics.estimator.design import METHODS, design, method_for
from reobserve.analytics.model.system import Network, System
from reobserve.analytics.numerics.plant import plant_of
from reobserve.analytics.structure.network import with_network
from support.estimation import paper_shaped

RING = np.array([[0.6, 0, 0.4], [0.3, 0.7, 0], [0, 0.45, 0.55]])


def with_weights(system, W=RING, hubs=None):
    return replace(system, network=Network(hubs=hubs, W=csr_array(W)))


def textbook(estimator, K=None):
    """The spectral radius and mean steady MSE, from dense Kronecker products and SciPy's Lyapunov solver."""
    plant, heard, nodes = estimator.inputs.plant, estimator.inputs.heard, len(estimator.W)
    pick = np.vstack([np.eye(len(plant.r))[row] * (row >= 0)[:, None] for row in heard])
    H = block_diag(*np.split(pick @ plant.H, nodes))
    K = block_diag(*(estimator.K if K is None else K))
    kept = np.eye(len(K)) - K @ H
    loop = kept @ np.kron(estimator.W, plant.A)
    noise = kept @ np.kron(np.ones((nodes, nodes)), plant.Q) @ kept.T + K @ pick @ np.diag(plant.r) @ pick.T @ K.T
    return np.abs(np.linalg.eigvals(loop)).max(), np.trace(solve_discrete_lyapunov(loop, noise)) / nodes


@pytest.mark.parametrize("gain", METHODS)
def test_the_reported_radius_and_error_are_the_textbooks(gain):
    found = design(paper_shaped(0), gain)
    assert found.stable and found.gain == gain
    assert (found.spectral_radius, found.steady_mse) == pytest.approx(textbook(found.estimator), rel=1e-8)


@pytest.mark.parametrize("gain", ["h2", "one-step", "local"])
def test_with_every_sensor_a_hub_each_node_is_the_kalman_filter(gain):
    system = with_weights(paper_shaped(1), hubs=np.ones(3, dtype=bool))
    plant = plant_of(system)
    prior = solve_discrete_are(plant.A.T, plant.H.T, plant.Q, np.diag(plant.r))
    K = prior @ plant.H.T @ np.linalg.inv(plant.H @ prior @ plant.H.T + np.diag(plant.r))
    found = design(system, gain)
    np.testing.assert_allclose(found.estimator.K, [K] * 3, atol=1e-6)
    np.testing.assert_allclose(found.covariances, [prior - K @ plant.H @ prior] * 3, atol=1e-9)
    assert found.steady_mse == pytest.approx(found.central_mse, rel=1e-9)


def test_h2_on_sixty_systems_of_the_papers_shape():
    systems = [paper_shaped(seed) for seed in range(60)]
    refined, plain = ([design(system, gain) for system in systems] for gain in ("h2", "one-step"))
    assert all(found.stable for found in refined)
    ratios = [found.steady_mse / found.central_mse for found in refined]
    assert min(ratios) >= 1 and np.median(ratios) <= 1.5
    assert all(better.steady_mse <= (other.steady_mse or np.inf) for better, other in zip(refined, plain, strict=True))


def test_a_general_optimiser_cannot_improve_on_h2():
    A = [[0.9, 0.5, 0], [0, 0.8, 0.6], [0.4, 0, 0.3]]
    system = with_weights(System.from_matrices(A, np.eye(3)))
    found = design(system, "h2")
    K = found.estimator.K
    best = minimize(lambda x: textbook(found.estimator, x.reshape(K.shape))[1], K.ravel(), method="Nelder-Mead")
    assert best.fun == pytest.approx(found.steady_mse, rel=2e-4)
    assert found.steady_mse < 0.999 * design(system, "one-step").steady_mse


def test_given_weights_are_kept_and_free_ones_stay_on_their_links():
    system = paper_shaped(2)
    assert np.array_equal(design(with_weights(system)).estimator.W, RING)
    default = with_network(system).network.W.toarray()
    chosen = design(system)
    assert np.array_equal(chosen.estimator.W > 0, default > 0)
    np.testing.assert_allclose(chosen.estimator.W.sum(axis=1), 1)
    assert chosen.steady_mse < design(with_weights(system, default)).steady_mse


def test_h2_finds_a_stable_gain_where_one_step_does_not():
    random = np.random.default_rng(5)
    A = random.standard_normal((4, 4)) * (random.random((4, 4)) < 0.6)
    system = with_weights(System.from_matrices(1.8 * A / np.abs(np.linalg.eigvals(A)).max(), np.eye(4)[:3]))
    assert not design(system, "one-step").stable
    assert textbook(design(system, "h2").estimator)[0] < 1


@pytest.mark.parametrize("gain", METHODS)
def test_no_stable_gain_is_a_verdict_of_its_own(gain):
    # The node that does not read x1 keeps 0.9 of an error that grows 1.5-fold, whatever the gains.
    system = with_weights(System.from_matrices(np.diag([1.5, 0.5]), np.eye(2)), [[0.5, 0.5], [0.1, 0.9]])
    found = design(system, gain)
    assert found.detectable and not found.stable
    assert found.drifting.tolist() == [0]
    assert found.steady_mse is None and found.central_mse > 0


def test_the_units_of_the_noise_do_not_change_the_design():
    system = paper_shaped(4)
    tiny = System.from_matrices(system.A, system.H * 1e5, process_noise=0.25e-9, sensor_noise=0.25e-4)
    assert design(tiny).steady_mse == pytest.approx(design(system).steady_mse * 1e-18, rel=1e-3)


@pytest.mark.parametrize("noise", [(0, 0.1), (0.1, 0), (0, 0), (1e-6, 1e4), (1e4, 1e-6)])
def test_extreme_noise_still_gives_a_stable_design(noise):
    system = paper_shaped(5)
    found = design(
        System.from_matrices(system.A, system.H[[0, 1, 2, 0]], process_noise=noise[0], sensor_noise=noise[1])
    )
    assert found.stable and found.steady_mse >= found.central_mse > 0


@pytest.mark.parametrize("scale", [1.0, 1.4])
def test_arnoldi_agrees_with_the_dense_spectral_radius(scale, monkeypatch):
    random = np.random.default_rng(0)
    estimator = design(System.from_matrices(random.normal(0, 0.14, (40, 40)), np.eye(40)[:5]), "local").estimator
    estimator = replace(estimator, W=estimator.W * scale)
    radius, drifting = stability.spectral_radius(estimator)
    monkeypatch.setattr(stability, "_DENSE_SIZE", 0)
    found = stability.spectral_radius(estimator)
    assert found[0] == pytest.approx(radius, rel=1e-8)
    assert np.array_equal(found[1], drifting) and (len(drifting) > 0) == (scale > 1)


def test_auto_takes_the_best_method_that_the_size_allows():
    systems = [System.from_matrices(np.eye(states), np.eye(states)[:10]) for states in (60, 61, 300, 301)]
    assert [method_for(system, "auto") for system in systems] == ["h2", "one-step", "one-step", "local"]
    with pytest.raises(InputError, match=r"at most 100 states × sensors.*Use the h2 gain"):
        design(systems[0], "lmi")
    with pytest.raises(InputError, match="Did you mean 'one-step'"):
        design(systems[0], "onestep")


def test_the_random_systems_have_the_papers_shape():
    for seed in range(60):
        found = analyze(paper_shaped(seed)).to_dict()
        assert [found[key] for key in ("unmatched", "parent_sccs", "minimum_sensors")] == [1, 2, 3]
        assert [(one["alpha"], one["beta"]) for one in found["sensors"]] == [
            (True, False),
            (False, True),
            (False, True),
        ]
