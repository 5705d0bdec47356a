import subprocess
import sys
import threading
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import psutil
import pytest

from reobserve.analytics.errors import InputError
from reobserve.analytics.estimator.simulation import simulate
from reobserve.analytics.model.readings import Readings
from reobserve.analytics.model.system import System
from reobserve.analytics.monitoring.tracking import estimate
from reobserve.analytics.repair.recovery import recover
from reobserve.workflows import database
from reobserve.workflows.jobs import runs
from reobserve.workflows.jobs.worker import work
from reobserve.workflows.systems import operations
from support.estimation import paper_shaped
from support.neo4j import eventually, rows

QUICK = {"gain": "one-step", "steps": 30, "trials": 50, "seed": 7}
LONG = {"gain": "one-step", "steps": 5000, "trials": 10_000_000}


@pytest.fixture
def system(db):
    return operations.ingest(db, paper_shaped(0), "plant").stored.system


@contextmanager
def worker_thread():
    """A worker beside the test, as `serve` runs one. Yields the lines that it has said."""
    stop, said = threading.Event(), []
    thread = threading.Thread(target=work, args=(stop,), kwargs={"notify": said.append})
    thread.start()
    try:
        yield said
    finally:
        stop.set()
        thread.join()


def wait_until(db, run, condition):
    return eventually(lambda: condition(now := runs.get_run(db, run.id)) and now)


def computers(process):
    return [child for child in process.children() if "jobs.run_process" in " ".join(command_of(child))]


def command_of(process):
    try:
        return process.cmdline()
    except psutil.NoSuchProcess:
        return []


def test_runs_compute_on_the_system_as_it_was_queued(db, system):
    scenario = {**QUICK, "failed": ["y2"], "fail_at": 5, "repair": recover(system, ["y2"]).plan, "repair_at": 15}
    damaged = runs.queue_simulation(db, "plant", **QUICK)
    rows(db, "MATCH (r:Run) SET r.input = null")
    simulated = runs.queue_simulation(db, "plant", **scenario, actor="operator")
    revision = operations.set_status(db, "plant", ["y1"], "failed").revision

    work(until_idle=True)
    assert runs.run_result(db, simulated.id) == simulate(system, **scenario).to_dict()
    run = runs.get_run(db, simulated.id)
    assert (run.revision, run.outdated, run.progress, run.actor) == (revision - 1, True, 1, "operator")
    run = runs.get_run(db, damaged.id)
    assert (run.status, run.attempts, "input is damaged" in run.message) == ("failed", 1, True)
    assert operations.revision(db, "plant") == revision
    assert computers(psutil.Process()) == []


def test_uploaded_readings_are_estimated(db, system):
    values = np.random.default_rng(0).normal(size=(20, 3))
    values[4, 1] = np.nan
    readings = Readings(tuple(map(str, range(20))), np.arange(20.0), system.sensors.names, values)
    run = runs.queue_estimate(db, "plant", readings, gain="one-step")
    work(until_idle=True)
    assert runs.run_result(db, run.id) == estimate(system, readings, gain="one-step").to_dict()
    with pytest.raises(InputError, match="y9"):
        runs.queue_estimate(db, "plant", replace(readings, sensors=("y1", "y2", "y9")))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"steps": 10**7}, r"At most [\d,]+ steps fit"),
        ({"steps": 200_000}, "At most 166,666 steps fit in a queued run"),
        ({"trials": -1}, "trials must be"),
        ({"seed": 2**63}, "seed"),
        ({"gain": "best"}, "gain 'best'"),
        ({"failed": ["y9"]}, "y9"),
        ({"failed": ["y1"], "fail_at": 500}, "500"),
    ],
)
def test_bad_settings_are_refused_before_queueing(db, system, settings, message):
    with pytest.raises(InputError, match=message):
        runs.queue_simulation(db, "plant", **settings)
    assert runs.list_runs(db, "plant") == ()


def test_a_system_too_large_for_the_estimator_is_refused_with_the_size_that_fits(db):
    operations.ingest(db, System.from_matrices(np.eye(2), np.ones((2_001, 2))), "large")
    with pytest.raises(InputError, match="2,001 sensors, and the estimator takes at most 2,000"):
        runs.queue_simulation(db, "large")


def test_cancel_frees_the_worker_and_a_shutdown_hands_the_run_back(db, system):
    first, second = (runs.queue_simulation(db, "plant", **LONG) for _ in range(2))
    with worker_thread():
        wait_until(db, first, lambda run: run.progress > 0)
        runs.cancel_run(db, first.id)
        wait_until(db, second, lambda run: run.status == "running")
    assert [(run.status, run.attempts) for run in runs.list_runs(db, "plant")] == [("queued", 0), ("cancelled", 1)]
    assert computers(psutil.Process()) == []


def test_a_run_outlives_a_killed_computation_and_a_killed_worker(db, system):
    run = runs.queue_simulation(db, "plant", **QUICK)
    script = "from reobserve.workflows.jobs.worker import work; work(lease_seconds=1)"
    with subprocess.Popen([sys.executable, "-c", script]) as child:
        try:
            doomed = psutil.Process(child.pid)
            (first,) = eventually(lambda: computers(doomed))
            first.kill()
            (second,) = eventually(lambda: set(computers(doomed)) - {first})
        finally:
            child.kill()
    eventually(lambda: not command_of(second))

    with worker_thread():
        run = wait_until(db, run, lambda run: run.finished)
    assert (run.status, run.attempts) == ("done", 3)
    assert runs.run_result(db, run.id) == simulate(system, **QUICK).to_dict()


@pytest.mark.restarts
def test_a_worker_waits_for_a_stopped_server_and_carries_on(db, system, neo4j_server, monkeypatch):
    monkeypatch.setattr("reobserve.store.connection.driver.RETRY_SECONDS", 0.2)
    interrupted, later = runs.queue_simulation(db, "plant", **LONG), runs.queue_simulation(db, "plant", **QUICK)
    with worker_thread() as said:
        wait_until(db, interrupted, lambda run: run.status == "running")
        assert database.stop()
        eventually(lambda: "Neo4j does not answer; waiting for it" in said)
        assert not database.status().running
        assert neo4j_server.start(), "the worker must not start a server that somebody stopped"
        eventually(lambda: "Neo4j is back" in said)
        assert runs.cancel_run(db, interrupted.id).attempts == 1
        assert wait_until(db, later, lambda run: run.finished).status == "done"
