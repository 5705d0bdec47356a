"""Records that would get a healthy sensor accused, or a faulty one missed, if each reading were taken as a level."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import reobserve
from reobserve.analytics.execution import Execution
from reobserve.analytics.monitoring.fitting.fit import fit
from reobserve.analytics.monitoring.stand_in import StandIns
from reobserve.workflows.reporting import tables

SAMPLES = Path(__file__).parents[2] / "samples" / "readings"


def sample(name):
    return pd.read_csv(SAMPLES / f"{name}.csv")


def faults(system, readings):
    found = reobserve.estimate(system, SAMPLES / f"{readings}.csv" if isinstance(readings, str) else readings)
    assert found.model_fits
    return [(each.sensor, each.kind, each.value and round(each.value)) for each in found.findings]


@pytest.fixture(scope="module")
def base():
    return reobserve.fit(SAMPLES / "base-healthy.csv").system


def test_the_control(base):
    assert faults(base, "base-biased") == [("south", "biased", 4)] and not faults(base, "midnight-old-date")


def test_flagged_readings_are_left_out_and_the_rest_kept(base):
    found = reobserve.estimate(base, SAMPLES / "flag-mostly-bad-c.csv")
    assert [(each.sensor, each.kind, each.row, each.end_row) for each in found.findings] == [("south", "dead", 0, 100)]


def test_a_dead_device_in_a_shared_table_is_found():
    system = reobserve.fit(SAMPLES / "devices-entity.csv").system
    found = reobserve.estimate(system, SAMPLES / "devices-entity-later.csv")
    assert {(each.sensor, each.kind, each.since, each.until) for each in found.findings} == {
        (f"south.{quantity}", "dead", "2025-03-13 21:40:00", None) for quantity in ("temperature", "humidity")
    }


def test_error_codes_in_the_healthy_record_are_left_out_and_named():
    fitted = reobserve.fit(SAMPLES / "spike-85-healthy.csv")
    assert "2 wild readings of south: 85 at 2025-03-13 06:40:00 and 85 at 2025-03-14 04:20:00" in fitted.notes[0]
    assert faults(fitted.system, "spike-85-later") == [("south", "biased", 4)]


@pytest.mark.parametrize(
    ("rows", "columns", "code"),
    [(range(5, 300, 25), ["south"], 0), (range(90, 102), ["south"], -127), ([7, 99], ["north", "south"], 85)],
)
def test_other_error_codes(rows, columns, code):
    record = sample("base-healthy")
    record.loc[rows, columns] = code
    assert faults(reobserve.fit(record).system, "base-biased") == [("south", "biased", 4)]


def test_a_sensor_that_the_record_blinds_is_named():
    record = sample("base-healthy")
    record.loc[100:125, "south"] += 30
    assert "in south will be found" in reobserve.fit(record).notes[-1]


def test_phasor_angles_wrap():
    grid = reobserve.load(
        SAMPLES / "pmu-grid.m", sensors=SAMPLES / "pmu-sensors.csv", sensor_noise=0.2, process_noise=0.2
    )
    found = reobserve.estimate(grid, SAMPLES / "pmu-wrapped.csv")
    assert not found.findings and np.abs((found.stand_in - found.readings + 180) % 360 - 180).max() < 2


def test_wind_vanes_wrap_and_a_turned_one_is_still_found():
    random = np.random.default_rng(1)
    wind = np.cumsum(random.normal(0, 4, 900)) + np.linspace(100, 700, 900)
    record = pd.DataFrame((wind[:, None] + random.normal(0, 2, (900, 3))) % 360, columns=["dir_10", "dir_40", "dir_80"])
    system, later = reobserve.fit(record[:500]).system, record[500:].copy()
    assert (np.abs(np.diff(later.dir_10)) > 300).any() and not faults(system, later)
    later.loc[700:, "dir_40"] = (later.dir_40 + 90) % 360
    assert [each[:2] for each in faults(system, later)] == [("dir_40", "biased")]


def test_a_counters_rate_is_its_signal():
    system, later = reobserve.fit(SAMPLES / "meter-solar-healthy.csv").system, sample("meter-solar-later")
    assert not faults(system, later)
    later.loc[120:, "yield (kWh)"] -= later["yield (kWh)"][120]
    assert not faults(system, later)


def test_a_counter_that_stops_is_found_and_goes_on_in_its_stand_in():
    random = np.random.default_rng(2)
    flow = 5 + np.sin(np.arange(600) / 20) + random.normal(0, 0.05, 600)
    record = pd.DataFrame({"flow": flow, "total": 1000 + np.cumsum(flow + random.normal(0, 0.05, 600))})
    system, later = reobserve.fit(record[:400]).system, record[400:].copy()
    later.loc[550:, "total"] = later.total[549]
    found, filter_ = reobserve.estimate(system, later), StandIns(system)
    assert [(each.sensor, each.until) for each in found.findings] == [("total", None)]
    assert abs(found.stand_in[-1, 1] - record.total[599]) < 2 * found.stand_in_sd[-1, 1] < 20
    for row, trusted in zip(later.to_dict("records"), found.trusted, strict=True):
        last = filter_.step(row, distrusted=[] if trusted[1] else ["total"])
    assert last.readings[0] == pytest.approx(found.stand_in[-1])


def test_feedthrough_is_part_of_the_model(tmp_path):
    system = reobserve.load(SAMPLES / "feedthrough.mat", sensor_noise=0.05, process_noise=0.02)
    reobserve.export(system, tmp_path / "copy")
    assert not faults(system, "feedthrough") and not faults(reobserve.load(tmp_path / "copy"), "feedthrough")


def test_an_input_that_acts_on_a_sensor_alone_is_kept(tmp_path):
    savemat(tmp_path / "m.mat", {"A": [[0.5]], "B": [[1, 0]], "C": [[1]], "D": [[0, 3]], "Ts": 1})
    reobserve.export(reobserve.load(tmp_path / "m.mat", sensor_noise=0.01, process_noise=0.01), tmp_path / "copy")
    found = reobserve.estimate(reobserve.load(tmp_path / "copy"), pd.DataFrame({"y1": [0, 3, 6], "u2": [0, 1, 2]}))
    assert found.best.ravel() == pytest.approx([0, 0, 0], abs=1e-6)


def test_a_lone_sensor_has_no_others():
    fitted = reobserve.fit(SAMPLES / "lone-a.csv")
    assert "There are no others to stand in" in fitted.verdict and fitted.irreplaceable == ("total",)


def test_fit_shows_progress_from_the_reading_on():
    seen = []
    execution = Execution(lambda done, message: seen.append((done, message)))
    fit(
        tables.readings_to_fit(SAMPLES / "base-healthy.csv", execution=execution.part(0, 0.2)),
        execution=execution.part(0.2, 1),
    )
    done = [share for share, _ in seen]
    assert seen[0][1] == "Reading" and done == sorted(done) and done[-1] == 1 and np.diff(done).max() < 0.2


@pytest.mark.parametrize("name", ["out.csv", "out.tsv.gz"])
def test_results_written_in_pieces_are_those_written_whole(base, monkeypatch, tmp_path, name):
    found = reobserve.estimate(base, SAMPLES / "flag-mostly-bad-c.csv")
    monkeypatch.setattr(tables, "_PIECE", 200)
    whole = tables.write_tables(found.tables(), tmp_path / "whole" / name)
    for one, other in zip(whole, tables.write_estimates(found, tmp_path / name), strict=True):
        assert one.name == other.name and pd.read_csv(one).equals(pd.read_csv(other))
    assert json.loads("".join(tables.estimates_json(found))) == found.to_dict()
