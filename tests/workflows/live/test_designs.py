"""A design as a thing that users hold: its matrices, its file, its nodes' steps, and their own gains in a run."""

import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy.io import loadmat, savemat
from scipy.linalg import block_diag
from scipy.signal import cont2discrete

import reobserve
from reobserve import Estimator, InputError, System
from reobserve.analytics.estimator.given import basis_of
from reobserve.analytics.estimator.simulated_plant import SimulatedPlant
from reobserve.analytics.numerics.plant import plant_of
from reobserve.ingest import designs
from support.command import PAPER, answer, run
from support.estimation import by_the_equations, simulated_run


@pytest.fixture(scope="module")
def paper():
    return reobserve.load(PAPER)


@pytest.fixture(scope="module")
def held(paper):
    return reobserve.design(paper)


def stepped(estimator, readings, nodes=None):
    estimates, found = dict.fromkeys(nodes or estimator.sensors, estimator.operating_point), []
    for row in readings:
        estimates = {name: estimator.node(name).step(estimates, row) for name in estimates}
        found.append(list(estimates.values()))
    return np.array(found)


def test_a_step_is_the_papers_equations(paper, held):
    _, readings = simulated_run(paper, 40)
    assert held.hears == {"alpha": ("alpha",), "beta1": ("alpha", "beta1"), "beta2": ("alpha", "beta2")}
    np.testing.assert_allclose(stepped(held, readings), by_the_equations(held, readings), atol=1e-12)
    H, K = (block_diag(*part.values()) for part in (held.H, held.gains))
    radius = np.abs(np.linalg.eigvals((np.eye(30) - K @ H) @ np.kron(held.W, held.A))).max()
    assert held.spectral_radius == pytest.approx(radius) == replace(held).spectral_radius


@pytest.mark.parametrize("down", [{}, {"failed": ["alpha"]}, {"offline": ["beta1"]}])
def test_the_steps_have_the_error_that_simulate_expects(paper, held, down):
    """The error is linear in the noise, so its variance is the sum of the squared responses to each noise."""
    plant, steps, squares = plant_of(paper), 12, 0
    lost = [name for names in down.values() for name in names]
    nodes = [name for name in held.sensors if name not in down.get("offline", ())]
    for noise in 0.25 * np.eye(13):
        states = [np.linalg.matrix_power(plant.A, step) @ noise[:10] for step in range(steps)]
        rows = [plant.H @ state + noise[10:] * (step == 0) for step, state in enumerate(states)]
        readings = [{k: v for k, v in zip(held.sensors, row, strict=True) if k not in lost} for row in rows]
        squares += ((stepped(held, readings, nodes) - np.array(states)[:, None]) ** 2).sum(axis=2)
    expected = reobserve.simulate(paper, steps=steps, trials=0, fail_at=0 if down else None, **down).expected_mse
    np.testing.assert_allclose(np.cumsum(squares, axis=0), expected[:, ~np.isnan(expected[0])], rtol=1e-9)


def test_nodes_work_in_the_plants_own_units_and_know_its_inputs():
    A, B = np.array([[-0.5, 0.2], [0.1, -0.3]]), np.array([[1.0], [0.0]])
    system = System.from_matrices(A, np.eye(2), B=B, continuous=True, dt=0.5, process_noise=0.1, sensor_noise=0.1)
    point, inputs = np.array([20.0, 300.0]), replace(system.inputs, offset=np.array([7.0]))
    held = reobserve.design(replace(system, attributes=replace(system.attributes, offset=point), inputs=inputs))
    Ad, Bd, *_ = cont2discrete((A, B, np.eye(2), 0), 0.5)
    states, heater = [np.zeros(2)], np.sin(np.arange(20.0))
    for u in heater:
        states.append(Ad @ states[-1] + Bd[:, 0] * u)
    truth = np.array(states[1:]) + point
    readings = [{"y1": x[0], "y2": x[1], "u1": 7 + u} for x, u in zip(truth, heater, strict=True)]
    np.testing.assert_allclose(stepped(held, readings)[:, 0], truth, atol=1e-10)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_a_file_holds_the_whole_design(tmp_path, suffix):
    names = ["a/b #1", "Δ p ", "y"]
    system = System.from_matrices([[0.9, 0], [1, 0.5]], [[1, 0], [0, 1], [1, 1]], sensors=names, B=[[1], [0]], dt=2)
    held = reobserve.design(replace(system, name="Süd").with_status(["y"], "failed"))
    held.save(tmp_path / f"own{suffix}")
    again = Estimator.load(tmp_path / f"own{suffix}")
    assert held.hears["y"] == () and held.gains["y"].shape == (2, 0)
    np.testing.assert_equal(vars(again), {key: value for key, value in vars(held).items() if key in vars(again)})
    assert again.spectral_radius == pytest.approx(held.spectral_radius)


def test_numpy_and_matlab_see_plain_variables(tmp_path, held):
    assert answer("design", PAPER, tmp_path / "paper.npz")["stable"]
    assert "The error stays bounded" in run("design", PAPER, tmp_path / "paper.mat").out
    plain, cells = np.load(tmp_path / "paper.npz"), loadmat(tmp_path / "paper.mat", simplify_cells=True)
    assert list(plain["hears_2"]) == list(cells["hears"][2]) == ["alpha", "beta2"]
    np.testing.assert_allclose([plain["gains_1"], cells["gains"][1]], [held.gains["beta1"]] * 2)
    assert "will grow" in run("design", PAPER, tmp_path / "paper.mat", "--fail", "beta2").out
    assert ".npz or .mat" in run("design", PAPER, tmp_path / "paper.csv", code=2).err


def test_a_file_that_is_no_design_is_refused(tmp_path, held):
    held.save(tmp_path / "good.npz")
    (tmp_path / "cut.npz").write_bytes((tmp_path / "good.npz").read_bytes()[:900])
    (tmp_path / "empty.mat").touch()
    np.savez(tmp_path / "objects.npz", sensors=np.array([{}]))
    savemat(tmp_path / "model.mat", {"A": np.eye(2)})
    for name in ("cut.npz", "empty.mat", "objects.npz", "model.mat", "absent.npz"):
        with pytest.raises(InputError, match=rf"{name}(: it is not a design| cannot be read)"):
            Estimator.load(tmp_path / name)


def test_a_mat_file_is_read_in_a_child_whose_crash_is_one_line(tmp_path, held, monkeypatch):
    held.save(tmp_path / "own.mat")
    monkeypatch.setattr(designs, "_variables", sys.exit)
    with pytest.raises(InputError, match=r"own\.mat: it is not a design .* or it is damaged"):
        Estimator.load(tmp_path / "own.mat")


def test_simulate_runs_and_judges_given_gains(paper, held):
    own, designed = (
        reobserve.simulate(paper, gain=gain, trials=0, failed=["beta2"], repair=True) for gain in (held, "auto")
    )
    np.testing.assert_allclose(own.expected_mse, designed.expected_mse)
    assert [phase.gain for phase in own.phases] == ["given", "given", "h2"]

    states, nodes = np.roll(np.arange(10), 3), [2, 0, 1]
    shuffled = Estimator(
        np.array(held.states)[states],
        np.array(held.sensors)[nodes],
        held.A[np.ix_(states, states)],
        held.W[np.ix_(nodes, nodes)],
        {name: H[::-1, states] for name, H in held.H.items()},
        {name: K[states, ::-1] for name, K in held.gains.items()},
        {name: heard[::-1] for name, heard in held.hears.items()},
    )
    assert reobserve.simulate(paper, gain=shuffled, trials=0).steady_mse == pytest.approx(own.phases[0].steady_mse)

    idle = replace(held, gains={name: 0 * K for name, K in held.gains.items()})
    assert idle.spectral_radius == pytest.approx(1.1, abs=1e-3)
    assert reobserve.simulate(paper, gain=idle, trials=0).verdict.endswith("the given gains are not stable.")
    assert "cannot travel" in reobserve.simulate(paper, gain=replace(held, W=np.eye(3)), trials=0).verdict


@pytest.mark.parametrize(
    ("change", "problem"),
    [
        (lambda held: {"W": held.W.T}, "the row of W for alpha must have no negative weight and sum to 1"),
        (lambda held: {"gains": {**held.gains, "beta1": held.gains["beta1"].T}}, "gain of beta1 must be 10 × 2"),
        (lambda held: {"gains": {"alpha": held.gains["alpha"]}}, "gains needs one entry for each of the 3 sensors"),
        (lambda held: {"A": held.A * np.nan}, "A must hold real, finite numbers"),
        (lambda held: {"A": [[1], [1, 2]]}, "A must hold real, finite numbers"),
        (lambda held: {"A": held.A * 0.9}, "the estimator's A differs from that of paper"),
        (lambda held: {"H": {**held.H, "alpha": np.ones(10)}}, "H of alpha differs"),
        (lambda held: {"states": ["z", *held.states[1:]]}, "only one of them has x1 and z"),
    ],
)
def test_an_estimator_that_does_not_fit_is_refused(paper, held, change, problem):
    with pytest.raises(InputError, match=problem):
        reobserve.simulate(paper, gain=replace(held, **change(held)))


def test_the_basis_outlives_storing_and_a_failure_but_not_a_repair(db, paper):
    ring = System.from_matrices(np.eye(4, k=1) / 3, np.eye(4)[:3], dt=1, name="ring")
    for system in (paper, ring):
        reobserve.push(system)
        down = reobserve.set_status(system.name, [system.sensors.names[0]], "offline")
        assert basis_of(system) == basis_of(down) != basis_of(reobserve.apply_plan(down, reobserve.recover(down).plan))


def test_a_simulated_plant_stays_bounded_under_white_noise_of_the_right_size(paper):
    plant = plant_of(paper)
    moving = SimulatedPlant(plant)
    states = np.array([moving.step() for _ in range(20_000)])
    noise = (states[1:] - states[:-1] @ plant.A.T) / 0.25
    assert np.abs(np.linalg.eigvals(plant.A)).max() > 1.09 and np.abs(states).max() < 50
    for lag in range(4):
        np.testing.assert_allclose(
            noise[lag:].T @ noise[: len(noise) - lag] / len(noise), np.eye(10) * (lag == 0), atol=0.04
        )


def test_names_and_blanks_are_read_as_matlab_and_numpy_users_write_them(tmp_path):
    one = np.empty(2, dtype=object)
    parts = {"A": [[0.5]], "W": np.full((2, 2), 0.5), "states": "x", "dt": [], "operating_point": []}
    cells = {key: one.copy() for key in ("H", "gains", "hears")}
    for node in range(2):
        cells["H"][node], cells["gains"][node] = np.ones((2, 1)), np.full((1, 2), 0.1)
        cells["hears"][node] = np.array(["7", "12"])
    # MATLAB pads the rows of a character matrix with spaces.
    savemat(tmp_path / "padded.mat", parts | cells | {"sensors": np.array(["7", "12"])})
    savemat(tmp_path / "numbers.mat", parts | cells | {"sensors": [7.0, 12.0]})
    by_node = {f"{key}_{node}": cell[node] for key, cell in cells.items() for node in range(2)}
    np.savez(tmp_path / "bytes.npz", **parts, **by_node, sensors=[b"7", b"12"])
    for name in ("padded.mat", "numbers.mat", "bytes.npz"):
        design = Estimator.load(tmp_path / name)
        assert (design.sensors, design.hears["7"], design.dt) == (("7", "12"), ("7", "12"), None)
