"""Estimates from a record, against a plain loop, a textbook Kalman filter and simulated truth."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag, solve_discrete_are

import reobserve
from reobserve.analytics.errors import InputError
from reobserve.analytics.estimator.design import METHODS, Method, design
from reobserve.analytics.execution import Execution
from reobserve.analytics.model.readings import Readings
from reobserve.analytics.model.system import Network, System
from reobserve.analytics.monitoring.propagation import Propagator
from reobserve.analytics.monitoring.tracking import estimate, estimates_tables
from reobserve.analytics.numerics.plant import plant_of
from reobserve.analytics.structure.network import fusion
from reobserve.ingest.reader import read_system
from reobserve.ingest.telemetry.readings import read_readings
from support.estimation import nodes_of
from support.records import chain, recorded

PAPER = Path(__file__).parents[3] / "examples" / "paper"


def blanked(readings, *places):
    values = readings.values.copy()
    for place in places:
        values[place] = np.nan
    return replace(readings, values=values)


def rows_of(readings, rows):
    times = tuple(np.array(readings.times)[rows].tolist())
    return replace(readings, times=times, seconds=readings.seconds[rows], values=readings.values[rows])


def with_losses(readings, seed=0):
    return blanked(readings, np.random.default_rng(seed).random(readings.values.shape) < 0.2)


def test_with_every_sensor_a_hub_it_is_the_kalman_filter():
    system = replace(chain(), network=Network(hubs=np.ones(3, dtype=bool)))
    plant, readings = plant_of(system), recorded(system, 300, 0)[0]
    readings = blanked(readings, np.s_[20:45, 1], np.s_[60:64], np.s_[70:100:3, 0])
    found = estimate(system, readings)
    x, P = np.zeros(4), Propagator(plant).diffuse(readings.values).Q
    for row, y in enumerate(readings.values):
        read = ~np.isnan(y)
        H = plant.H[read]
        K = P @ H.T @ np.linalg.inv(H @ P @ H.T + np.diag(plant.r[read]))
        x, P = x + K @ (y[read] - H @ x), P - K @ H @ P
        assert found.values[row] == pytest.approx(x, abs=1e-3)
        assert found.deviations[row] == pytest.approx(np.sqrt(np.diag(P)), rel=1e-4)
        x, P = plant.A @ x, plant.A @ P @ plant.A.T + plant.Q
    prior = solve_discrete_are(plant.A.T, plant.H.T, plant.Q, np.diag(plant.r))
    steady = np.linalg.inv(np.linalg.inv(prior) + plant.H.T / plant.r @ plant.H)
    assert found.deviations[-1] == pytest.approx(np.sqrt(np.diag(steady)), rel=1e-6)


def test_blanks_agree_with_a_plain_loop_over_the_sensors():
    system = read_system(PAPER / "system.toml")
    plant, network, readings = plant_of(system), fusion(system), with_losses(recorded(system, 50, 1)[0])
    found = estimate(system, readings, gain="one-step")
    A, W, hears, n = plant.A, network.W.toarray(), network.receives.toarray() != 0, 10
    estimates, prior = np.zeros((3, n)), np.tile(Propagator(plant).diffuse(readings.values).Q, (3, 3))
    for row, y in enumerate(readings.values):
        predictions = [sum(W[i, j] * (A @ estimates[j]) for j in range(3)) for i in range(3)]
        gains = []
        for i, prediction in enumerate(predictions):
            heard, own = hears[i] & ~np.isnan(y), prior[i * n : (i + 1) * n, i * n : (i + 1) * n]
            H, K = plant.H[heard], np.zeros((n, 3))
            K[:, heard] = own @ H.T @ np.linalg.inv(H @ own @ H.T + np.diag(plant.r[heard]))
            estimates[i] = prediction + K[:, heard] @ (y[heard] - H @ prediction)
            gains.append(K)
        kept, K = block_diag(*(np.eye(n) - K @ plant.H for K in gains)), np.vstack(gains)
        P, mean = kept @ prior @ kept.T + (K * plant.r) @ K.T, np.tile(np.eye(n), 3) / 3
        assert found.values[row] == pytest.approx(estimates.mean(axis=0), abs=1e-5)
        assert found.deviations[row] == pytest.approx(np.sqrt(np.diag(mean @ P @ mean.T)), rel=1e-5)
        prior = np.kron(W, A) @ P @ np.kron(W, A).T + np.tile(plant.Q, (3, 3))


def test_full_rows_go_back_to_the_designed_gains():
    system = chain()
    readings = blanked(recorded(system, 500, 2)[0], np.s_[100:110, 0])
    nodes, A = nodes_of(system, design(system, "h2")), plant_of(system).A
    estimates = dict.fromkeys(nodes, np.zeros(4))
    for values in readings.values[110:]:
        y = dict(zip(nodes, values, strict=True))
        guesses = {name: sum(w * (A @ estimates[j]) for j, w in node.weights.items()) for name, node in nodes.items()}
        estimates = {
            name: guess + sum(K * (y[j] - nodes[j].h @ guess) for j, K in nodes[name].gains.items())
            for name, guess in guesses.items()
        }
    expected = np.mean(list(estimates.values()), axis=0)
    assert estimate(system, readings).values[-1] == pytest.approx(expected, abs=1e-8)
    assert estimate(system, readings, gain="one-step").values[-1] != pytest.approx(expected, abs=1e-4)


def test_a_gain_method_added_by_the_manuals_recipe_runs_as_itself(monkeypatch):
    def fixed(estimator, free_weights, execution):
        return replace(estimator, K=np.full_like(estimator.K, 0.2))

    monkeypatch.setitem(METHODS, "fixed", Method(fixed, largest=100, automatic=0))
    system = System.from_matrices([[0.9]], [[1]], process_noise=1, sensor_noise=1)
    readings = recorded(system, 200, 0)[0]
    found = estimate(system, readings, gain="fixed")
    assert (found.gain, found.exact) == ("fixed", True)
    assert found.values[-1] == pytest.approx(0.8 * 0.9 * found.values[-2] + 0.2 * readings.values[-1])


@pytest.mark.parametrize("gain", ["h2", "one-step", "local"])
def test_the_standard_deviations_cover_the_truth(gain):
    system, rows = chain(), np.arange(6_000)
    readings, truth = recorded(system, len(rows), 3)
    silent, kept = (rows % 100 >= 60) & (rows % 100 < 80), rows % 100 // 5 != 4
    readings = rows_of(blanked(readings, np.s_[silent, :2]), kept)
    found = estimate(system, readings, gain=gain)
    errors = (found.values - truth[kept]) / found.deviations
    assert found.exact == (gain != "local")
    for part in (silent[kept], ~silent[kept], rows[kept] % 100 == 25):
        covered = np.mean(np.abs(errors[part]) < 1.96)
        assert covered > 0.92 and (covered < 0.975 or not found.exact)
    assert found.deviations[silent[kept], 0].mean() > 1.3 * found.deviations[~silent[kept], 0].mean()


def test_a_start_far_from_zero_is_covered_too():
    system = chain()
    readings, truth = recorded(system, 30, 4)
    free = np.array([np.linalg.matrix_power(system.A.toarray(), row) @ [900, -400, 700, 800] for row in range(30)])
    found = estimate(system, replace(readings, values=readings.values + free @ system.H.T))
    assert np.abs((found.values - truth - free) / found.deviations).max() < 4
    assert found.deviations[-1].max() < 1 and not found.findings


@pytest.mark.parametrize("timed", [True, False])
def test_a_gap_in_the_times_equals_blank_rows(timed):
    system = chain()
    readings, kept = recorded(system, 60, 5)[0], np.r_[:20, 33:60]
    gapped = rows_of(readings, kept)
    found = estimate(system, gapped if timed else replace(gapped, seconds=None), gain="one-step")
    blank = estimate(system, blanked(readings, np.s_[20:33]), gain="one-step")
    assert found.values == pytest.approx(blank.values[kept])
    assert found.deviations == pytest.approx(blank.deviations[kept])
    assert found.notes == ("The times have 1 gap, bridged by prediction. The longest is 14 steps, from 19 to 33.",)
    assert blank.notes == ("No sensor reads in 13 rows, the first at 20.",) and not blank.findings


def test_a_discrete_model_takes_only_whole_numbers_of_its_steps():
    system = replace(chain(), dt=0.5)
    readings = recorded(system, 90, 6)[0]
    found = estimate(system, rows_of(readings, np.s_[::3]), gain="one-step")
    blank = estimate(system, blanked(readings, np.s_[1::3], np.s_[2::3]), gain="one-step")
    assert found.deviations[5:] == pytest.approx(blank.deviations[15::3], rel=1e-3)
    assert "3 steps of 0.5 s apart" in found.notes[0]
    for factor in (0.5, 1.4):
        with pytest.raises(InputError, match=r"not a whole number of the 0\.5 s steps"):
            estimate(system, replace(readings, seconds=readings.seconds * factor))


def test_a_continuous_model_is_sampled_as_the_record_is():
    system = System.from_matrices([[-1, 0.5], [0, -0.2]], [[1, 0]], continuous=True, dt=1 / 30)
    readings = recorded(system, 60, 7)[0]
    expected = estimate(system, readings)
    other, unset = (estimate(replace(system, dt=dt), readings) for dt in (2.0, None))
    assert other.values == pytest.approx(expected.values, abs=1e-4) and "sampled anew" in other.notes[0]
    assert unset.dt == pytest.approx(1 / 30, rel=1e-4)
    rounded = estimate(system, replace(readings, seconds=readings.seconds.round(3)))
    assert rounded.dt == 1 / 30 and rounded.notes == ()
    late = estimate(system, replace(readings, seconds=readings.seconds + 0.01 * (np.arange(60) == 9)))
    assert "uneven at 2 rows, first at 0.3." in late.notes[0]


def test_sensors_that_are_down_or_absent_are_left_out():
    system = chain()
    readings = recorded(system, 40, 8)[0]
    down = estimate(system.with_status(["y3"], "failed"), readings)
    absent = estimate(system, replace(readings, sensors=("y2", "y1"), values=readings.values[:, [1, 0]]))
    empty = estimate(system, blanked(readings, np.s_[:, 2]))
    assert np.array_equal(down.values, absent.values) and np.array_equal(down.values, empty.values)
    assert "y3 are left out" in down.notes[0] and "no column for y3" in absent.notes[0]
    assert [(each.sensor, each.kind, each.row) for each in empty.findings] == [("y3", "dead", 0)]
    assert not down.findings and not absent.findings
    assert np.isfinite(estimate(system.with_status(["y3"], "offline"), readings).values).all()


def test_an_error_that_runs_away_leaves_blanks_and_then_a_fresh_start():
    system = System.from_matrices([[1.5, 0], [0, 0.5]], np.eye(2))
    values = np.random.default_rng(0).normal(0, 0.25, (200, 2))
    readings = blanked(Readings(tuple(map(str, range(200))), None, ("y1", "y2"), values), np.s_[20:150, 0])
    found = estimate(system, readings)
    assert np.isnan(found.values[100:150]).all() and np.isfinite(found.values[150:]).all()
    assert found.deviations[-1] == pytest.approx(estimate(system, replace(readings, values=values)).deviations[-1])
    assert any("no estimate for" in note for note in found.notes)
    json.dumps(found.to_dict(), allow_nan=False)
    unseen = estimate(system.with_status(["y1"], "failed"), readings)
    assert not unseen.stable and any("x1 grows without bound" in note for note in unseen.notes)
    years = replace(readings, seconds=np.arange(200) + 1e9 * (np.arange(200) > 170))
    assert np.isfinite(estimate(system, years).values[171:]).all()


def test_the_example_shows_its_fault_and_exports():
    system = read_system(PAPER / "system.toml")
    found = estimate(system, read_readings(PAPER / "readings.csv", system.sensors.names))
    assert [(each.sensor, each.kind, each.since) for each in found.findings] == [("beta1", "biased", "40")]
    run = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert run == found.to_dict() and run["findings"][0]["suggested_status"] == "failed"
    table = found.table()
    assert list(table.columns[:4]) == ["time", "x1", "x1_sd", "x2"] and table.shape == (60, 21)
    assert np.array_equal(table["x8_sd"], found.deviations[:, 7]) and table.equals(estimates_tables(run)["estimates"])
    assert system.sensors.working.all()


def test_columns_keep_apart_whatever_the_states_are_called():
    system = System.from_matrices(np.eye(3, dtype=bool), np.eye(3), states=["a", "time", "a_sd"])
    table = estimate(system, recorded(system, 1, 0)[0]).table()
    assert list(table.columns) == ["time_", "a", "a_sd_", "a_sd", "a_sd_sd", "time", "time_sd", "synthetic"]


def test_a_long_record_reports_progress_and_raises_no_alarm():
    system, seen = chain(), []
    found = estimate(system, recorded(system, 20_000, 9)[0], execution=Execution(lambda done, _: seen.append(done)))
    assert not found.findings and not found.notes
    assert seen[-1] == 1 and np.diff([done for done in seen if done >= 0.3]).max() < 0.05


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sensors": ("y1", "y2", "Y3")}, "Did you mean 'y3'"),
        ({"sensors": ("y1", "y2", "y2")}, "one column for each sensor"),
        ({"values": np.full((3, 3), np.nan)}, "no value of a working sensor"),
        ({"values": np.full((3, 3), np.inf)}, "y1 reads inf at 0"),
        ({"seconds": np.array([0.0, 2, 1])}, "the time 2 is not after 1"),
        ({"seconds": np.array([0.0, 1])}, "seconds for 2"),
        ({"times": (), "seconds": None, "values": np.empty((0, 3))}, "no value of a working sensor"),
        (
            {"times": ("0",) * 6_000_000, "seconds": None, "values": np.broadcast_to(0.0, (6_000_000, 3))},
            "split",
        ),
    ],
)
def test_bad_readings_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        estimate(chain(), replace(recorded(chain(), 3, 0)[0], **change))


@pytest.fixture(scope="module")
def rooms():
    record = pd.read_csv(PAPER.with_name("rooms") / "healthy.csv", comment="#")
    return reobserve.fit(record, inputs=["heater"]).system, record


@pytest.mark.parametrize(("start", "length"), [(375, 60), (400, 200), (1_175, 200)])
def test_what_an_input_did_in_a_gap_is_no_bias(rooms, start, length):
    system, record = rooms
    assert not reobserve.estimate(system, record.drop(range(start, start + length))).findings


@pytest.mark.parametrize("blank", [False, True])
def test_a_bias_that_is_mended_in_a_gap_ends_there(rooms, blank):
    system, record = rooms[0], rooms[1].copy()
    record.loc[300:450, "lab [°C]"] += 2
    record.iloc[400:544, 1:5] = np.nan
    (finding,) = reobserve.estimate(system, record if blank else record.dropna()).findings
    assert (finding.sensor, finding.kind, finding.row, finding.until) == ("lab", "biased", 300, record["time"][544])


def test_a_bias_that_starts_in_a_gap_is_found(rooms):
    system, record = rooms[0], rooms[1].drop(range(200, 344))
    record.loc[344:, "lab [°C]"] += 2
    (finding,) = reobserve.estimate(system, record).findings
    assert (finding.sensor, finding.kind, finding.row, finding.until) == ("lab", "biased", 200, None)
