"""The filter that takes one row at a time, and the memory of a fault from one stretch of a record to the next."""

import json
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import reobserve
from reobserve.analytics.errors import InputError
from reobserve.analytics.monitoring.memory import Remembered, diagnose_after
from reobserve.analytics.monitoring.record import record_of
from reobserve.analytics.monitoring.stand_in import StandIns
from reobserve.analytics.numerics.plant import plant_of
from reobserve.workflows.reporting.tables import readings_for

ROOMS = Path(__file__).parents[3] / "examples" / "rooms"


@pytest.fixture(scope="module")
def rooms():
    return reobserve.fit(ROOMS / "healthy.csv", inputs=["heater"]).system


@pytest.fixture(scope="module")
def later():
    return pd.read_csv(ROOMS / "later.csv", comment="#", na_values="I/O Timeout").rename(
        columns=lambda name: name.split()[0]
    )


@pytest.fixture(scope="module")
def transformer(field):
    record = pd.read_csv(field / "real" / "ETTh2-first-118-days.csv")
    system = reobserve.fit(record[:-600]).system
    record.loc[len(record) - 336 :, "MUFL"] += 25
    return system, record


def searches(system, record, ends, rows):
    """The faults that go on at the end of each stretch. What is remembered goes through JSON."""
    memory = "[]"
    for end in ends:
        stretch = record_of(system, readings_for(system, record[end - rows : end]))
        earlier = [Remembered(**each) for each in json.loads(memory)]
        diagnosis, kept = diagnose_after(earlier, stretch, plant_of(stretch.system))
        memory = json.dumps([asdict(each) for each in kept])
        yield [(each.sensor, each.kind, each.since) for each in diagnosis.findings if each.until is None]


def test_row_by_row_gives_what_estimate_gives(rooms, later):
    whole, filter_ = reobserve.estimate(rooms, later), StandIns(rooms)
    rows = [
        filter_.step(row, distrusted=np.array(whole.sensors)[~trusted].tolist())
        for row, trusted in zip(later.drop(columns="time").to_dict("records"), whole.trusted, strict=True)
    ]
    assert np.vstack([row.readings for row in rows]) == pytest.approx(whole.stand_in, abs=1e-6)
    assert np.vstack([row.readings_sd for row in rows]) == pytest.approx(whole.stand_in_sd, rel=1e-4)
    assert np.vstack([row.states for row in rows]) == pytest.approx(whole.best, abs=1e-6)


def test_a_row_with_an_unknown_name_is_refused(rooms):
    with pytest.raises(InputError, match=r"'ofice' is not in the model\. Did you mean 'office'"):
        StandIns(rooms).step({"ofice": 20})


def test_a_band_widens_past_the_outages_that_were_staged(rooms, later):
    found = reobserve.estimate(rooms, later[:140].assign(cellar=later.cellar[:10]))
    assert "tested on outages of up to 72 steps, and cellar is out for longer" in " ".join(found.notes)
    assert "tested on" not in " ".join(reobserve.estimate(rooms, later[:82].assign(cellar=later.cellar[:10])).notes)
    band = found.stand_in_sd[:, found.sensors.index("cellar")]
    assert band[-1] > 1.2 * band[81]


def test_a_bias_that_is_older_than_the_record_is_not_laid_on_a_healthy_sensor(transformer):
    system, record = transformer
    (finding,) = reobserve.estimate(system, record[-336:]).findings
    assert "MUFL" in (finding.sensor, *finding.alternatives)


def test_an_open_bias_is_remembered_once_its_onset_has_left_the_stretch(transformer):
    system, record = transformer
    found = list(searches(system, record, range(len(record) - 288, len(record) + 1, 48), 200))
    assert found == [[("MUFL", "biased", record.date.iloc[-336])]] * 7


def test_the_end_of_a_remembered_bias_is_not_the_start_of_another(rooms, later):
    found = list(searches(rooms, later, (190, 220, 260, 300, 330), 70))
    assert found == [[("lab", "biased", "2026-01-16 01:00")]] * 2 + [[]] * 3


@pytest.mark.parametrize("kind, row", [("noisy", None), ("biased", 60)])
def test_a_search_that_cannot_tell_does_not_end_an_open_fault(rooms, later, kind, row):
    rows = later[:100].copy()
    rows[["cellar", "hall", "lab", "office"]] += np.random.default_rng(0).normal(0, 3, (100, 4))
    stretch, lab = record_of(rooms, readings_for(rooms, rows)), rooms.sensors.names.index("lab")
    since, first = ("long ago", None) if row is None else (stretch.times[row], stretch.readings[row, lab])
    fault = Remembered("lab", kind, since, None, 3.0, [], first, None, stretch.offsets[lab])
    diagnosis, kept = diagnose_after([fault], stretch, plant_of(stretch.system))
    assert not diagnosis.fits and fault in kept and diagnosis.distrusted[-1, lab]
    own = [(each.kind, each.since, each.until) for each in diagnosis.findings if each.sensor == "lab"]
    assert own == [(kind, since, None)]
