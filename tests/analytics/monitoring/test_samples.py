"""Small records of a tank and its pipe, each with something that a real one has."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

from reobserve.analytics.errors import InputError
from reobserve.analytics.model.system import System
from reobserve.analytics.monitoring.fitting.fit import fit
from reobserve.analytics.monitoring.tracking import estimate
from reobserve.ingest.reader import read_system
from reobserve.workflows.reporting.tables import readings_for, readings_of, readings_to_fit

SAMPLES = Path(__file__).parents[2] / "samples" / "readings"


@pytest.fixture(scope="module")
def model():
    return read_system(SAMPLES / "model.toml")


def run(system, readings):
    return estimate(
        system, readings_for(system, SAMPLES / f"{readings}.csv" if isinstance(readings, str) else readings)
    )


def heated():
    record = pd.read_csv(SAMPLES / "heater-step.csv")
    return record.assign(heater=(record["time"] >= 2340).astype(int))


@pytest.mark.parametrize(
    "name", ["epoch-ms", "midnight", "units-row", "unit-suffix", "influx", "jitter", "duplicate-row"]
)
def test_an_export_gives_the_same_estimates(model, name):
    found = run(model, name)
    assert found.dt == 60 and np.array_equal(found.best, run(model, "pi-dates").best) and not found.findings


@pytest.mark.parametrize(("name", "step"), [("excel-serial", 60), ("days-unit", 86_400)])
def test_a_continuous_model_is_sampled_in_the_right_unit(name, step):
    assert run(read_system(SAMPLES / "model-ct.toml"), name).dt == step


@pytest.mark.parametrize("name", ["io-timeout", "quality-bad", "sentinel"])
def test_a_bad_reading_gets_a_stand_in(model, name):
    found = run(model, name)
    assert np.argwhere(~found.trusted).tolist() == [[3, 0]] and not found.findings
    assert abs(found.stand_in[3, 0] - 0.05) < 2 * found.stand_in_sd[3, 0] < 0.4


def test_a_coarse_sensor_is_not_stuck(model):
    assert run(model, "stuck-coarse").verdict.endswith("No sensor looks faulty.")


@pytest.mark.parametrize("given", [True, False])
def test_zeros_are_no_fault_once_a_healthy_record_has_shown_them(model, given):
    assert [(each.sensor, each.kind) for each in run(model, "pump-off-zero").findings] == [("TT102", "dead")]
    start = model if given else None
    system = fit(readings_to_fit(SAMPLES / "pump-off-zero.csv", start), start).system
    longer = pd.read_csv(SAMPLES / "pump-off-zero.csv")
    longer.loc[10:55, "TT102"] = 0
    assert not run(system, "pump-off-zero").findings and not run(system, longer).findings


@pytest.mark.parametrize("name", ["absolute-units", "heater-step"])
def test_a_model_that_does_not_fit_cannot_tell(model, name):
    found = run(model, name)
    assert not found.findings and not found.model_fits
    assert "cannot tell" in found.verdict and "reobserve fit" in found.verdict and "No sensor" not in found.verdict


def test_the_operating_point_may_be_on_the_states_or_the_sensors_or_fitted(model):
    on_states = replace(model, attributes=replace(model.attributes, offset=np.array([60.0, 65.0])))
    on_sensors = replace(model, sensors=replace(model.sensors, offset=np.array([65.0, 60.0])))
    fitted = fit(readings_to_fit(SAMPLES / "absolute-units.csv", model), model).system
    assert model.states == ("pipe", "tank") and (fitted.A != model.A).nnz == 0
    for system in (on_states, on_sensors, fitted):
        found = run(system, "absolute-units")
        assert found.verdict.endswith("No sensor looks faulty.") and np.abs(found.stand_in - found.readings).max() < 0.3
        states = [0, 0] if system is on_sensors else [60, 65]
        assert found.best.mean(axis=0) == pytest.approx(states, abs=0.2)
        assert found.values.mean(axis=0) == pytest.approx(states, abs=0.2)


def test_a_known_input_explains_a_step(model):
    known = System.from_matrices(np.eye(2), B=[[0], [0.45]], inputs=["heater"]).inputs
    learnt = fit(readings_to_fit(heated(), model, ["heater"]), model, ["heater"]).system
    assert learnt.inputs.B.toarray().ravel() == pytest.approx([0, 0.45], abs=0.08)
    for system in (replace(model, inputs=known), learnt):
        found = run(system, heated())
        assert found.verdict.endswith("No sensor looks faulty.")
        assert np.abs(found.values - found.best)[5:].max() < 0.4
    assert "no values of the input heater" in " ".join(run(replace(model, inputs=known), "stuck-coarse").notes)


def test_an_input_of_a_continuous_model_is_held_through_a_gap():
    A, B, seconds = np.array([[-0.01, 0], [0.01, -0.02]]), np.array([[0.01], [0]]), np.r_[0:600:60, 900:1500:60]
    system = System.from_matrices(A, [[1, 0]], B=B, continuous=True, process_noise=1e-4, sensor_noise=1e-3)
    u, x, truth = np.sin(seconds / 100), np.zeros(2), []
    for wait, held in zip(np.diff(seconds, append=0), u, strict=True):
        truth.append(x)
        x = expm(A * wait) @ x + np.linalg.solve(A, (expm(A * wait) - np.eye(2)) @ B[:, 0]) * held
    found = run(system, pd.DataFrame({"seconds": seconds, "y1": np.array(truth)[:, 0], "u1": u}))
    assert found.best == pytest.approx(np.array(truth), abs=1e-6) and not found.findings
    assert found.values == pytest.approx(np.array(truth), abs=1e-6)


@pytest.mark.parametrize(
    ("name", "kind", "since"), [("noisy-sensor", "noisy", 3600), ("sentinel-often", "out-of-range", 1800)]
)
def test_the_faulty_sensor_is_named(model, name, kind, since):
    (finding,) = run(model, name).findings
    assert (finding.sensor, finding.kind, finding.until) == ("TT102", kind, None)
    assert float(finding.since) == pytest.approx(since, abs=120)


def test_a_column_of_sentinels_is_a_dead_sensor(model):
    (finding,) = run(model, pd.read_csv(SAMPLES / "stuck-coarse.csv").assign(TT102=-9999)).findings
    assert (finding.sensor, finding.kind, finding.row) == ("TT102", "dead", 0)


def test_a_bias_that_ends_is_left_out_of_the_stand_in(model):
    found = run(model, "bias-that-ends")
    (finding,) = found.findings
    assert (finding.sensor, finding.kind, finding.since, finding.until) == ("TT102", "biased", "2400", "3600")
    assert finding.value == pytest.approx(1.5, abs=0.1)
    assert np.flatnonzero(~found.trusted[:, 1]).tolist() == list(range(40, 60))
    assert np.abs(found.stand_in[40:60, 1] - (found.readings[40:60, 1] - 1.5)).mean() < 0.2


def test_the_best_estimate_is_within_the_noise_where_the_nodes_mean_is_not():
    found = run(read_system(SAMPLES / "rooms.toml"), "node-mean")
    assert np.abs(found.best - found.readings).max() < 0.05 < np.abs(found.values - found.readings).mean()


def test_readings_in_another_unit_are_refused(model):
    system = replace(model, sensors=replace(model.sensors, unit=("°C", "degF")))
    with pytest.raises(InputError, match="TT102 reads in 'degC', and the model has it in 'degF'"):
        estimate(system, readings_of(SAMPLES / "units-row.csv", None))
