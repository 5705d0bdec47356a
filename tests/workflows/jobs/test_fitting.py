"""A fitted system goes whole through the queue, Neo4j and files, and is an ordinary system there."""

import numpy as np
import pandas as pd
import pytest

import reobserve
from reobserve.analytics.errors import InputError
from reobserve.workflows.jobs import runs
from reobserve.workflows.jobs.fitting import fitted_system, queue_fit
from reobserve.workflows.jobs.worker import work
from reobserve.workflows.reporting.tables import readings_to_fit
from reobserve.workflows.systems import operations
from support.command import ROOT, answer, run
from support.records import chain

ROOMS = ROOT / "examples" / "rooms"


@pytest.fixture(scope="module")
def healthy():
    return pd.read_csv(ROOMS / "healthy.csv", comment="#", nrows=400)


@pytest.fixture(scope="module")
def fitted(healthy):
    return reobserve.fit(healthy, inputs="heater")


def assert_same_answers(system, fitted):
    later = pd.read_csv(ROOMS / "later.csv", comment="#")[120:280]
    found, expected = (reobserve.estimate(each, later) for each in (system, fitted.system))
    assert [each.message for each in found.findings] == [each.message for each in expected.findings] != []
    assert found.assumptions == expected.assumptions and found.sensor_units == ("°C",) * 4
    assert np.allclose(found.stand_in, expected.stand_in) and np.allclose(found.stand_in_sd, expected.stand_in_sd)


@pytest.mark.parametrize("name", ["folder", "book.xlsx", "graph.graphml", "model.mtx"])
def test_through_files(fitted, tmp_path, name):
    reobserve.export(fitted.system, tmp_path / name)
    assert_same_answers(reobserve.load(tmp_path / name), fitted)


def test_through_the_queue_and_neo4j(db, healthy, fitted):
    operations.ingest(db, chain(), "plant")
    readings = readings_to_fit(healthy)
    with pytest.raises(InputError, match="no values of the input 'fan'"):
        queue_fit(db, "plant", readings, inputs=["fan"])
    queued = queue_fit(db, "plant", readings, inputs=["heater"])
    work(until_idle=True)
    result = runs.run_result(db, queued.id)
    assert result["verdict"] == fitted.verdict and fitted.verdict in run("runs", "plant", "--show", queued.id).out
    operations.ingest(db, fitted_system(result), "rooms")
    assert_same_answers(reobserve.pull("rooms"), fitted)


def test_the_other_commands_take_it(healthy, tmp_path):
    healthy.to_csv(tmp_path / "healthy.csv", index=False)
    columns = ("--column", "hall", "--column", "lab", "--input", "heater")
    assert answer("fit", tmp_path / "healthy.csv", tmp_path / "two", *columns)["sensors"] == ["lab", "hall"]
    assert answer("analyze", tmp_path / "two")["observable"] and answer("place", tmp_path / "two")
    assert "not what causes" in run("simulate", tmp_path / "two", "--fail", "lab", "--trials", 10, "--steps", 9).out
    assert answer("fit", tmp_path / "healthy.csv", tmp_path / "again", "--model", tmp_path / "two")["inputs"] == [
        "heater"
    ]
    assert (
        "Did you mean 'office'"
        in run("fit", tmp_path / "healthy.csv", tmp_path / "x", *columns, "--column", "ofice", code=2).err
    )
