"""Fits against the model that made the record, against plain filtering, and on awkward records."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.sparse import csr_array

from reobserve.analytics.errors import InputError
from reobserve.analytics.model.readings import Readings
from reobserve.analytics.model.system import System
from reobserve.analytics.monitoring.fitting.fit import fit
from reobserve.analytics.monitoring.outages import SteadyFilter, outage_errors
from reobserve.analytics.monitoring.tracking import estimate
from reobserve.analytics.numerics.kalman import steady_filter
from reobserve.analytics.numerics.plant import plant_of
from support.records import chain, recorded


def steps(values, names=None):
    names = names or tuple(f"y{column + 1}" for column in range(values.shape[1]))
    return Readings(tuple(map(str, range(len(values)))), None, tuple(names), values)


def three_rooms():
    """The first drives the second and shares its noise. The third is on its own."""
    A = [[0.9, 0, 0], [0.3, 0.7, 0], [0, 0, 0.8]]
    system = System.from_matrices(A, np.eye(3), process_noise=0.2, sensor_noise=1e-3)
    return replace(system, correlation=csr_array([[0, 0.8, 0], [0.8, 0, 0], [0, 0, 0]]))


@pytest.fixture(scope="module")
def record():
    return recorded(three_rooms(), 1_500, 0)[0].values + np.array([20, 1_000, -5])


@pytest.fixture(scope="module")
def fitted(record):
    return fit(steps(record[:900]))


def test_outage_errors_equal_a_plain_filter_with_blanks():
    plant, values = plant_of(chain()), recorded(chain(), 200, 0)[0].values
    steady = SteadyFilter(plant, steady_filter(plant.A, plant.Q, plant.H, plant.r))
    recent = steady.innovations(values, np.zeros((200, 4)), np.zeros(4))[None, :-21:-1]
    errors, variances = outage_errors(steady.signatures(20)[1], recent, np.array([1, 7, 20]))
    for age, error, variance in zip((1, 7, 20), errors[0], variances, strict=True):
        x, P = np.zeros(4), np.eye(4)
        for row, y in enumerate(values):
            read = [0, 2] if row >= 200 - age else [0, 1, 2]
            x, P, H = plant.A @ x, plant.A @ P @ plant.A.T + plant.Q, plant.H[read]
            K = P @ H.T @ np.linalg.inv(H @ P @ H.T + np.diag(plant.r[read]))
            x, P = x + K @ (y[read] - H @ x), P - K @ H @ P
        assert (error, variance) == pytest.approx((y[1] - x[1], P[1, 1] + plant.r[1]))


def test_with_no_model_it_finds_the_few_true_edges_and_the_noise(fitted):
    system, truth = fitted.system, three_rooms()
    assert system.states == system.sensors.names == ("y1", "y2", "y3")
    assert system.A.nnz == 4 and system.A.toarray() == pytest.approx(truth.A.toarray(), abs=0.05)
    assert pytest.approx(plant_of(truth).Q, abs=0.005) == plant_of(system).Q
    assert (
        system.sensors.offset == pytest.approx([20, 1_000, -5], abs=0.2) and "not what causes" in system.assumptions[0]
    )


def test_it_says_which_sensors_cannot_be_replaced(fitted):
    assert fitted.irreplaceable == ("y3",) and "cannot stand in for y3." in fitted.verdict
    assert all(each.error < min(each.holding, each.regression) for each in fitted.validation[:2])
    assert json.loads(json.dumps(fitted.to_dict(), allow_nan=False))["validation"] == fitted.table().to_dict("records")


def test_it_says_when_it_is_no_better_than_its_rivals():
    random = np.random.default_rng(0)
    assert "no better than plain regression" in fit(steps(random.normal(size=(300, 2)))).verdict
    assert "no better than holding" in fit(steps(random.normal(size=(900, 2)).cumsum(axis=0))).verdict


def test_the_stand_in_is_as_good_as_was_said(fitted, record):
    values, out = record[900:].copy(), np.arange(600) % 100 >= 55
    values[out, 1] = np.nan
    found = estimate(fitted.system, steps(values))
    errors = found.stand_in[out, 1] - record[900:][out, 1]
    assert errors.std() == pytest.approx(fitted.validation[1].error, rel=0.25)
    assert 0.9 < np.mean(np.abs(errors) < 2 * found.stand_in_sd[out, 1]) <= 1
    assert estimate(fitted.system, steps(values), gain="one-step").values == pytest.approx(found.values, abs=1e-5)


@pytest.mark.parametrize(
    ("kind", "change"),
    [
        ("stuck", lambda readings: readings[0]),
        ("biased", lambda readings: readings + 2),
        ("noisy", lambda readings: readings + np.random.default_rng(0).normal(0, 1.5, 100)),
        ("out-of-range", lambda readings: readings + 500),
    ],
)
def test_a_fitted_system_names_each_fault_and_its_end(fitted, record, kind, change):
    values = record[900:].copy()
    values[300:400, 0] = change(values[300:400, 0])
    found = estimate(fitted.system, steps(values))
    (finding,) = found.findings
    assert (finding.sensor, finding.kind) == ("y1", kind)
    assert (finding.row, finding.end_row) == pytest.approx((300, 400), abs=8)
    assert np.abs(found.stand_in[310:390, 0] - record[1_210:1_290, 0]).mean() < 0.2


def test_another_operating_point_accuses_no_sensor(fitted, record):
    found = estimate(fitted.system, steps(record[900:] + 30))
    assert not found.findings and not found.model_fits


def test_a_coarse_sensor_that_rests_is_stuck_only_if_the_others_move():
    level = np.repeat([0, 0, 1, 0, 0, 0.6, 1, 0] * 4, 60)
    level = np.convolve(level, np.ones(40) / 40, "same")
    noise = np.random.default_rng(0).normal(0, 0.004, (len(level), 2))
    values = np.column_stack([(level + noise[:, 0]).round(1), 2 * level + noise[:, 1]]) + 20
    system, later = fit(steps(values[:1_440])).system, values[1_440:].copy()
    assert not estimate(system, steps(later)).findings
    later[150:230, 0] = later[150, 0]
    assert [(each.sensor, each.kind) for each in estimate(system, steps(later)).findings] == [("y1", "stuck")]


def test_gaps_constants_copies_counters_and_wild_readings(record):
    values = np.column_stack([record[:600], np.full(600, 7.0), record[:600, 0], np.arange(600), record[600:1_200, 2]])
    values[np.random.default_rng(0).random(600) < 0.1, 1] = values[100:200, 2] = values[20:, 6] = np.nan
    values[300, 2] = 1e6
    rows = np.r_[:400, 450:600]
    names = ("a", "b", "c", "constant", "copy", "counter", "seldom")
    found = fit(Readings(tuple(map(str, rows)), rows * 60.0, names, values[rows]))
    errors = {each.sensor: each.error for each in found.validation}
    assert errors["constant"] is errors["seldom"] is None and errors["copy"] < 0.01 and errors["b"] < 0.3
    assert "counter" not in errors and found.system.dt == 60 and found.system.sensors.usual_high.max() < 2_000
    assert all(word in " ".join(found.notes) for word in ("counter", "1 wild reading of c", "never change", "seldom"))
    later = np.column_stack([record[1_200:], np.r_[[7.0] * 150, [9.0] * 150], record[1_200:, 0]])
    assert not estimate(found.system, steps(later, names[:5])).findings


@pytest.mark.parametrize("same_row", [False, True])
def test_an_input_may_act_on_the_next_row_or_its_own(same_row):
    random = np.random.default_rng(0)
    u, x = random.normal(50, 5, 401), np.full(400, 50.0)
    for row in range(1, 400):
        x[row] = 0.8 * x[row - 1] + 0.2 * u[row - 1 + same_row] + 0.05 * random.normal()
    readings = steps(np.column_stack([x, u[:400], random.normal(size=400)]), ("T", "valve", "other"))
    system = fit(readings, inputs=["valve", "other"]).system
    gains = dict(zip(system.inputs.names, system.inputs.B.toarray()[0], strict=True))
    assert gains["valve+1" if same_row else "valve"] == pytest.approx(0.2, abs=0.005) and "other" not in gains
    values = readings.values[:, :2].copy()
    values[200:, 0] = np.nan
    assert np.abs(estimate(system, steps(values, ("T", "valve"))).stand_in[:, 0] - x).max() < 0.4


def test_with_a_graph_it_learns_the_weights_on_those_edges():
    truth = replace(chain(), sensors=System.from_matrices(np.eye(4), np.eye(4), sensor_noise=0.1).sensors)
    graph = System.from_matrices(truth.A.toarray() != 0, np.eye(4))
    values = recorded(truth, 2_000, 1)[0].values + 10
    values[500:520, 0] = np.nan
    system = fit(steps(values), graph).system
    assert np.array_equal(system.A.indices, truth.A.indices) and system.has_weights
    assert system.A.data == pytest.approx(truth.A.data, abs=0.05)
    assert system.sensors.noise == pytest.approx([0.1] * 4, abs=0.03)
    assert system.attributes.offset == pytest.approx([10] * 4, abs=0.2)


@pytest.mark.parametrize("continuous", [False, True])
def test_with_a_full_model_it_finds_the_likeliest_noise(continuous):
    A = np.array([[-0.3, 0], [0.4, -1.5]]) if continuous else np.array([[0.8, 0], [0.3, 0.5]])
    truth = System.from_matrices(A, np.eye(2), process_noise=[3, 1], sensor_noise=[2, 0.5], continuous=continuous, dt=1)
    readings = recorded(truth, 300, 2)[0]
    system = fit(readings, System.from_matrices(A, np.eye(2), continuous=continuous, dt=1)).system
    assert np.array_equal(system.A.toarray(), A) and system.continuous == continuous

    def deviance(guess):
        noise = {"process_noise": np.exp(guess[:2]), "sensor_noise": np.exp(guess[2:4])}
        tried = System.from_matrices(A, np.eye(2), **noise, continuous=continuous, dt=1)
        plant = plant_of(replace(tried, correlation=csr_array(np.tanh(guess[4]) * (1 - np.eye(2)))))
        x, P, total = np.zeros(2), 1e6 * np.eye(2), 0
        for row, y in enumerate(readings.values - system.sensors.offset):
            inverse = np.linalg.inv(P + np.diag(plant.r))
            total += (row > 0) * ((y - x) @ inverse @ (y - x) - np.log(np.linalg.det(inverse)))
            x, P = plant.A @ (x + P @ inverse @ (y - x)), plant.A @ (P - P @ inverse @ P) @ plant.A.T + plant.Q
        return total

    found = np.r_[np.log(system.attributes.noise), np.log(system.sensors.noise), np.arctanh(system.correlation[0, 1])]
    assert deviance(found) < minimize(deviance, found, options={"maxiter": 8}).fun + 2


def test_a_state_needs_no_sensor_and_a_sensor_no_readings():
    readings = recorded(chain(), 600, 3)[0]
    system = fit(replace(readings, values=readings.values * [1, 1, np.nan]), chain()).system
    assert system.sensors.working.all() and np.isnan(system.sensors.bias_limit).tolist() == [False, False, True]
    assert system.sensors.noise == pytest.approx([0.25] * 3, abs=0.06) and not estimate(system, readings).findings


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (np.eye(29), {}, "at least 30 rows"),
        (np.ones((40, 2)), {}, "no reading changes"),
        (np.eye(40), {}, "40 sensors need at least 81 rows"),
        (np.eye(201), {}, "Choose them with --column"),
        (np.eye(40, 2), {"inputs": ["Y2"]}, "no values of the input 'Y2'. Did you mean 'y2'"),
        (np.eye(40, 3), {"model": chain(), "inputs": ["y2"]}, "cannot be an input too"),
        (np.eye(40, 1), {"model": System.from_matrices(np.eye(301), np.eye(1, 301))}, "301 states"),
    ],
)
def test_refusals(values, options, message):
    with pytest.raises(InputError, match=message):
        fit(steps(values), **options)


def test_a_constant_sensor_is_not_passed_as_replaceable_or_healthy(record):
    values = np.column_stack([record[:, :2], np.full(len(record), 7.0)])
    found = fit(steps(values[:400]))
    assert "for each that was tried. No outage of y3 could be staged." in found.verdict
    values[450:, 2] = 900
    later = estimate(found.system, steps(values[400:500]))
    assert later.unchecked == ("y3",) and later.verdict.endswith("1 sensor cannot be checked.")
