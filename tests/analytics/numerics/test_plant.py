from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad_vec
from scipy.linalg import expm
from scipy.sparse import csr_array, eye_array

from reobserve.analytics.errors import InputError
from reobserve.analytics.model.system import System
from reobserve.analytics.numerics.plant import plant_of

PATTERN = np.array([[1, 1, 0], [0, 0, 1], [1, 0, 1]], dtype=bool)


def test_a_complete_discrete_system_is_taken_as_it_is():
    plant = plant_of(System.from_matrices([[0.5, 1], [0, 2]], [[0, 3]], process_noise=[1, 2], sensor_noise=0.5))
    assert plant.A.tolist() == [[0.5, 1], [0, 2]]
    assert plant.Q.tolist() == [[1, 0], [0, 4]]
    assert (plant.H.tolist(), plant.r.tolist()) == ([[0, 3]], [0.25])
    assert (plant.assumptions, plant.synthetic) == ((), False)


def test_sampled_noise_is_the_integral_that_defines_it():
    A = np.random.default_rng(0).standard_normal((4, 4))
    noise = np.array([1, 2, 0.5, 3])
    plant = plant_of(System.from_matrices(A, process_noise=noise, continuous=True, dt=0.7))
    integral, _ = quad_vec(lambda t: expm(A * t) @ np.diag(noise**2) @ expm(A.T * t), 0, 0.7)
    np.testing.assert_allclose(plant.A, expm(0.7 * A), rtol=1e-11)
    np.testing.assert_allclose(plant.Q, integral, rtol=1e-9)


def test_a_stiff_system_is_sampled_without_overflow():
    rates = np.array([1e-3, 1e6])
    plant = plant_of(System.from_matrices(np.diag(-rates), process_noise=1, continuous=True, dt=1.0))
    np.testing.assert_allclose(np.diag(plant.Q), -np.expm1(-2 * rates) / (2 * rates), rtol=1e-8)


def test_synthetic_weights_are_seeded_marked_and_on_the_pattern():
    system = System.from_matrices(PATTERN, [[1, 0, 0]])
    plant = plant_of(system, seed=3)
    assert plant.synthetic and "seed 3" in plant.assumptions[0]
    assert np.array_equal(plant.A != 0, PATTERN)
    assert np.abs(np.linalg.eigvals(plant.A)).max() == pytest.approx(1.1)
    assert np.array_equal(plant.A, plant_of(system, seed=3).A)
    assert not np.array_equal(plant.A, plant_of(system, seed=4).A)


def test_an_added_sensor_changes_nothing_that_was_assumed():
    H = np.array([[1, 1, 0], [0, 1, 1]], dtype=bool)
    before = plant_of(System.from_matrices(PATTERN, H[1:], sensors=["b"]))
    after = plant_of(System.from_matrices(PATTERN, H, sensors=["a", "b"]))
    assert np.array_equal(before.A, after.A) and np.array_equal(before.Q, after.Q)
    assert np.array_equal(before.H[0], after.H[1])
    assert after.r.tolist() == [before.r[0]] * 2


@pytest.mark.parametrize(
    ("A", "assumed", "dt"),
    [([[0, 1], [-2500, -1]], "continuous", 0.02), ([[-1.1, 0], [1, 0]], "discrete", None), ([[3]], "discrete", None)],
)
def test_an_unknown_time_base_is_chosen_and_stated(A, assumed, dt):
    plant = plant_of(System.from_matrices(A, continuous=None))
    assert plant.dt == dt
    assert any(f"{assumed} time is assumed" in line for line in plant.assumptions)


def test_the_systems_own_assumptions_come_first():
    system = replace(System.from_matrices([[1]]), assumptions=("Inertia is 5 s.",))
    assert plant_of(system).assumptions == (
        "Inertia is 5 s.",
        "A process noise of 0.25 (standard deviation) is assumed.",
    )


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (System.from_matrices(eye_array(4001)), "4,001 states"),
        (System.from_matrices([[50.0]], continuous=True, dt=100), "shorter dt"),
        (System.from_matrices([[1e200]]), "other units"),
        (System.from_matrices([[1.0]], [[1]], sensor_noise=1e-200), "other units"),
    ],
)
def test_what_float64_cannot_hold_is_refused(system, message):
    with pytest.raises(InputError, match=message):
        plant_of(system)


def test_correlations_mix_the_process_noise_unless_they_are_impossible():
    system = System.from_matrices(np.eye(3) / 2, process_noise=[1, 2, 3])
    pairs = csr_array(1 - np.eye(3))
    assert plant_of(replace(system, correlation=0.5 * pairs)).Q.tolist() == [[1, 1, 1.5], [1, 4, 3], [1.5, 3, 9]]
    with pytest.raises(InputError, match="correlations"):
        plant_of(replace(system, correlation=-0.9 * pairs))
