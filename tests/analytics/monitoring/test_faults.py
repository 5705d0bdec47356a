"""Seeded faults are named, and what is not a sensor's fault is not."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag

from reobserve.analytics.model.system import System
from reobserve.analytics.monitoring.faults import diagnose
from reobserve.analytics.monitoring.findings import suspects_in
from reobserve.analytics.monitoring.innovations import evidence, filtered
from reobserve.analytics.monitoring.propagation import Propagator
from reobserve.analytics.monitoring.record import record_of
from reobserve.analytics.numerics.plant import plant_of
from reobserve.benchmarks.faults import rates
from support.records import chain, recorded


def healthy(rows=300, seed=0, system=None):
    return recorded(system or chain(), rows, seed)[0].values


def diagnosis(values, system=None):
    system = system or chain()
    readings = replace(recorded(system, len(values), 0)[0], values=values)
    return diagnose(record_of(system, readings), plant_of(system))


def named(values, system=None):
    return [(each.sensor, each.kind, each.row) for each in diagnosis(values, system).findings]


@pytest.mark.parametrize("rows", [12, 150])
def test_the_evidence_equals_least_squares_on_the_whole_record(rows):
    plant, values = plant_of(chain()), healthy(rows)
    values[[3, 4, 7], [0, 0, 2]] = values[9] = np.nan
    bias, wild, disturbance = evidence(filtered(Propagator(plant), values, np.ones(rows), np.zeros((rows, 4))))
    power = np.linalg.matrix_power
    reach = np.block([[plant.H @ power(plant.A, max(k - j, 0)) * (j <= k) for j in range(rows)] for k in range(rows)])
    noise = block_diag(Propagator(plant).diffuse(values).Q, *[plant.Q] * (rows - 1))
    read = ~np.isnan(values.ravel())
    precision = np.linalg.inv((reach @ noise @ reach.T + np.diag(np.tile(plant.r, rows)))[np.ix_(read, read)])
    steps = np.kron(np.tril(np.ones((rows, rows))), np.eye(3)) * read
    for found, shapes in ((bias, steps), (wild, np.eye(3 * rows)), (disturbance, reach)):
        information = np.diag(shapes[read].T @ precision @ shapes[read])
        told = information > 0
        assert found.information.ravel() == pytest.approx(information, rel=1e-5, abs=1e-5)
        scores = shapes[read].T @ precision @ values.ravel()[read]
        assert found.score.ravel()[told] == pytest.approx(scores[told], abs=1e-5)


def test_each_kind_has_its_sentence_and_status():
    values = healthy()
    values[50:90, 0], values[120:, 1], values[200:, 2] = np.nan, 0.5, values[200:, 2] - 3
    silent, stuck, biased = diagnosis(values).findings
    assert silent.message == "y1 looked dead from 50 until 90: it gave no reading."
    assert stuck.message == "y2 looks stuck since 120: every reading is 0.5."
    assert biased.message.startswith("y3 looks biased since 200: it reads about ") and "too low" in biased.message
    assert biased.value == pytest.approx(-3, abs=0.3)
    assert [each.suggested_status for each in (silent, stuck, biased)] == ["working", "failed", "failed"]


def test_a_sensor_that_reads_zero_is_dead_and_so_is_a_lone_one_that_stops():
    values = healthy()
    values[100:, 0] = 0
    assert named(values) == [("y1", "dead", 100)]
    lone = System.from_matrices([[0.5]], [[1]])
    values = healthy(system=lone)
    values[100:] = np.nan
    assert named(values, lone) == [("y1", "dead", 100)]


@pytest.mark.parametrize("size", [2, 50, 1e5])
@pytest.mark.parametrize("sensor", range(3))
def test_a_bias_of_any_size_accuses_no_neighbour(sensor, size):
    values = healthy(seed=sensor)
    values[140:, sensor] += size
    assert named(values) == [(f"y{sensor + 1}", "biased", 140)]


@pytest.mark.parametrize("onset", [0, 749, 760, 995, 1_600, 2_480])
def test_a_bias_is_placed_wherever_the_windows_fall(onset):
    values = healthy(2_500)
    values[onset:, 1] += 2
    assert named(values) == [("y2", "biased", onset)]


def test_two_biases_are_both_found():
    values = healthy()
    values[100:, 0] += 3
    values[180:, 2] -= 2
    assert named(values) == [("y1", "biased", 100), ("y3", "biased", 180)]


def test_twin_sensors_that_disagree_from_the_start_are_both_named():
    system = System.from_matrices([[1.0]], [[1], [1]])
    values = healthy(system=system) + np.array([2, 0])
    (finding,) = diagnosis(values, system).findings
    assert {finding.sensor, *finding.alternatives} == {"y1", "y2"} and "unless the fault is in" in finding.message


def test_a_bias_that_the_model_explains_is_not_found():
    system = System.from_matrices([[1.0]], [[1]])
    assert named(healthy(system=system) + 5, system) == []


def test_a_wild_reading_is_a_note_and_not_a_bias():
    values = healthy()
    values[150, 1] = -9999
    found = diagnosis(values)
    assert not found.findings and found.notes == ("The best estimates leave out 1 wild reading: y2 at 150.",)


def test_a_disturbance_to_the_plant_is_a_note_and_not_a_bias():
    plant, values = plant_of(chain()), healthy()
    values[150:] += [plant.H @ np.linalg.matrix_power(plant.A, row)[:, 0] * 20 for row in range(150)]
    found = diagnosis(values)
    assert not found.findings and found.notes[0].startswith("At 150 the readings jump")


def test_noise_beyond_the_model_is_a_note_and_not_a_bias():
    found = diagnosis(healthy() * 4)
    assert not found.findings and not found.fits and "stray up to" in found.notes[-1]


def test_readings_about_another_zero_put_the_model_in_doubt():
    found = diagnosis(healthy() + 100)
    assert not found.findings and not found.fits and not found.distrusted.any()


@pytest.mark.parametrize(("start", "end"), [(0, 60), (100, 112), (700, 1_100), (900, 2_200)])
def test_a_bias_ends_wherever_the_windows_fall(start, end):
    values = healthy(2_500)
    values[start:end, 1] -= 3
    (finding,) = diagnosis(values).findings
    assert (finding.sensor, finding.kind, finding.row, finding.end_row) == ("y2", "biased", start, end)
    assert finding.value == pytest.approx(-3, abs=0.5) and finding.suggested_status == "working"


@pytest.mark.parametrize(("start", "end"), [(0, None), (100, 160), (900, 1_300), (1_200, None)])
def test_noise_is_placed_and_accuses_no_neighbour(start, end):
    values = healthy(1_500)
    values[start:end, 0] += np.random.default_rng(1).normal(0, 5, 1_500)[start:end]
    (finding,) = diagnosis(values).findings
    assert (finding.sensor, finding.kind) == ("y1", "noisy") and finding.value == pytest.approx(5, rel=0.3)
    assert (finding.row, finding.end_row or 0) == pytest.approx((start, end or 0), abs=8)


def test_findings_are_grouped_by_sensor():
    values = healthy()
    values[20:40, 0] = values[60:90, 1] = values[100:120, 1] = np.nan
    values[250:, 1] = 0.5
    first, second = suspects_in(diagnosis(values).findings)
    assert (first.sensor, first.ongoing, second.sensor, second.ongoing) == ("y2", True, "y1", False)
    assert first.message == "y2 looks stuck since 250: every reading is 0.5. It also looked dead 2 times, first at 60."


def test_slow_lossy_and_coarse_sensors_are_healthy():
    values = healthy(900)
    values[np.arange(900) % 15 > 0, 0] = np.nan
    values[np.random.default_rng(0).random(900) < 0.7, 1] = np.nan
    values[:, 2] = values[:, 2].round()
    assert named(values) == []


def test_a_logger_that_holds_values_is_not_stuck():
    values = healthy()
    values[:, 0] = np.repeat(values[::10, 0], 10)
    assert "stuck" not in [kind for _, kind, _ in named(values)]


def test_the_rates_on_seeded_faults():
    found = {rate.fault: rate for rate in rates(12, ["grid39"])}
    assert sum(rate.accused for rate in found.values()) <= 1
    for fault in ("dead", "stuck", "biased by 3 σ", "biased by 10 σ"):
        assert found[fault].found == 12 and found[fault].onset[0] <= 1
    assert "found in 12" in str(found["dead"])
