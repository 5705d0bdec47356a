from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import reobserve
from reobserve.analytics.estimator import equations, lifting, simulation, stability
from reobserve.analytics.estimator.design import design
from reobserve.analytics.estimator.simulation import simulate
from reobserve.analytics.model.system import Network, System
from reobserve.analytics.numerics.kalman import covariance_steps, filter_steps
from reobserve.analytics.numerics.plant import plant_of
from reobserve.analytics.repair.plan import Plan, apply_plan
from support.estimation import paper_shaped, with_sensors_on


@pytest.fixture(scope="module")
def grid():
    return with_sensors_on(reobserve.load("matpower:case39"), range(0, 39, 5))


def test_errors_advance_alike_without_a_matrix_for_each_node(monkeypatch):
    settings = {"gain": "scaled", "steps": 30, "trials": 20, "offline": ["y2"], "repair": True}
    small = simulate(paper_shaped(1), **settings)
    monkeypatch.setattr(equations, "_LARGE", 0)
    np.testing.assert_allclose(simulate(paper_shaped(1), **settings).simulated_mse, small.simulated_mse, rtol=1e-9)
    monkeypatch.setattr(equations, "_SINGLE_FROM", 0)
    np.testing.assert_allclose(simulate(paper_shaped(1), **settings).simulated_mse, small.simulated_mse, rtol=1e-4)


def test_one_triangle_gives_the_whole_joint_covariance(monkeypatch):
    settings = {"gain": "one-step", "steps": 30, "trials": 0, "offline": ["y2"], "repair": True}
    whole = simulate(paper_shaped(1), **settings)
    monkeypatch.setattr(equations, "_TRIANGLE_FROM", 0)
    np.testing.assert_allclose(simulate(paper_shaped(1), **settings).expected_mse, whole.expected_mse, rtol=1e-9)


def test_with_every_sensor_a_hub_the_scaled_gain_is_the_centralised_filter(grid):
    found = design(replace(grid, network=Network(hubs=np.ones(8, dtype=bool))), "scaled")
    assert found.steady_mse == pytest.approx(found.central_mse, rel=1e-6)


@pytest.mark.parametrize("growth", [0.99, 1.0, 1.003, 1.02, 1.2])
def test_the_estimated_spectral_radius_is_that_of_the_whole_matrix(grid, growth, monkeypatch):
    estimator = design(grid, "scaled").estimator
    plant = estimator.inputs.plant
    estimator = replace(estimator, inputs=replace(estimator.inputs, plant=replace(plant, A=plant.A * growth)))
    radius = np.abs(np.linalg.eigvals(estimator.closed_loop())).max()
    monkeypatch.setattr(equations, "_LARGE", 0)
    monkeypatch.setattr(equations, "_SINGLE_FROM", 0)
    monkeypatch.setattr(stability, "EXACT_SIZE", 0)
    estimate, drifting = stability.spectral_radius(estimator)
    assert estimate - 1 == pytest.approx(radius - 1, rel=0.1)
    assert bool(len(drifting)) == (radius > 1)


@pytest.mark.parametrize(("growth", "lifted"), [(1.0, True), (1.1, True), (3.0, False), (0.1, False)])
def test_a_leap_is_a_power_of_the_whole_matrix(growth, lifted, monkeypatch):
    four = with_sensors_on(reobserve.load("matpower:case39"), range(0, 39, 10))
    estimator = design(replace(four, network=Network(hubs=np.arange(4) < 2)), "scaled").estimator
    estimator = estimator.without(np.arange(4) == 3, np.zeros(4, dtype=bool))
    plant = estimator.inputs.plant
    estimator = replace(estimator, inputs=replace(estimator.inputs, plant=replace(plant, A=plant.A * growth)))
    units, errors = np.tile(estimator.inputs.units, 4), np.random.default_rng(0).standard_normal(estimator.size)
    expected = np.linalg.matrix_power(estimator.closed_loop(), 35) @ (errors * units) / units
    monkeypatch.setattr(equations, "_SINGLE_FROM", 0)
    assert (lifting._lifted_step(estimator) is not None) == lifted
    np.testing.assert_allclose(lifting.stepping(estimator)(errors, 35), expected, atol=1e-4 * np.abs(expected).max())


def test_ratios_from_paired_trials_are_the_exact_ones(grid, monkeypatch):
    exact = simulate(grid, gain="scaled", steps=400, trials=0).phases[0]
    np.testing.assert_allclose(exact.state_ratio, exact.state_mse / exact.central_state_mse)
    assert exact.state_ratio.min() >= 1 and exact.worst_ratio == exact.state_ratio[grid.states.index(exact.worst_state)]
    monkeypatch.setattr(simulation, "EXACT_SIZE", 0)
    tried = simulate(grid, gain="scaled", steps=400, trials=40).phases[0]
    np.testing.assert_allclose(tried.state_ratio, exact.state_ratio, rtol=0.2)
    assert tried.median_ratio == pytest.approx(exact.median_ratio, rel=0.08)


def test_a_large_run_says_how_many_steps_its_error_needs_to_settle(monkeypatch):
    slow = System.from_matrices(np.diag([0.99, 0.5]), [[0, 1]])
    variance = np.cumsum(0.99 ** (2 * np.arange(2000)))
    assert variance[100] < 0.9 * variance[-1] < variance[120]
    monkeypatch.setattr(simulation, "EXACT_SIZE", 0)
    assert "takes about 110 steps to settle" in " ".join(simulate(slow, steps=100, trials=2).notes)
    assert "settle" not in " ".join(simulate(slow, steps=110, trials=2).notes)


def test_the_covariance_form_of_the_filter_is_the_square_root_form():
    plant, working = plant_of(paper_shaped(0)), np.ones(3, dtype=bool)
    steps = covariance_steps(plant, plant.A, working, 0 * plant.A), filter_steps(plant, working, 0 * plant.A)
    for _, P, root in zip(range(500), *steps, strict=False):
        np.testing.assert_allclose(P, root.T @ root, atol=1e-10)


def test_a_real_network_runs_through_a_failure_and_its_restoration(field):
    town = reobserve.load(field / "real/L-TOWN.inp", sensors=field / "real/L-TOWN-sites.csv")
    run = simulate(town, failed=["P-n1"], restore=True, steps=30)
    assert [(phase.gain, phase.stable) for phase in run.phases] == [("scaled", True)] * 3
    assert (len(run.plan.sensors), run.trials) == (1, 8) and "the default is 8 trials" in " ".join(run.notes)
    assert 1 <= run.median_ratio < run.worst_ratio < 30 and "still rising" in " ".join(run.notes)
    assert run.central_curve[-1] < np.mean(run.simulated_mse[-1]) < 3 * run.central_curve[-1]
    assert {"mse", "central_mse", "ratio"} <= set(run.tables()["states"])


def test_the_hub_that_a_note_suggests_makes_a_real_grid_stable(field):
    grid = reobserve.load("matpower:case300", sensors=field / "real/case300-sites.csv")
    run = simulate(grid, steps=5, trials=2)
    assert not run.stable and "make a hub of M25," in " ".join(run.notes)
    assert simulate(apply_plan(grid, Plan(promote=("M25",))), steps=5, trials=2).stable


def test_failing_an_offline_sensor_does_not_bring_its_node_back():
    system = System.from_matrices([[0.9]], [[1], [1]]).with_status(["y2"], "offline")
    down = simulate(system, failed=["y2"], trials=0).phases[-1]
    assert (down.failed, down.offline) == ((), ("y2",))


def test_a_radius_in_doubt_is_settled_by_a_higher_power_or_said_to_be_in_doubt(monkeypatch):
    grid = reobserve.load(Path(__file__).parents[3] / "examples/grid39")
    settings = {"gain": "scaled", "steps": 3, "trials": 2}
    exact = simulate(grid, **settings).spectral_radius
    monkeypatch.setattr(stability, "EXACT_SIZE", 0)
    monkeypatch.setattr(stability, "_MOST_VECTORS", 12)
    monkeypatch.setattr(stability, "_STRIDES", (2,))
    doubtful = simulate(grid, **settings)
    assert not doubtful.stable and "cannot be told from 1" in doubtful.verdict
    monkeypatch.setattr(stability, "_STRIDES", (2, 400))
    assert simulate(grid, **settings).spectral_radius == pytest.approx(exact, abs=1e-4) and exact < 1
