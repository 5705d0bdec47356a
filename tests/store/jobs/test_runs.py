"""The queue itself, with the test in the place of the workers. A lease of zero seconds is one that has run out."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from reobserve.analytics.errors import InputError, ReobserveError
from reobserve.analytics.model.readings import Readings
from reobserve.store.jobs import runs
from reobserve.store.jobs.snapshot import pack, unpack
from reobserve.workflows.systems import operations
from support.neo4j import rows
from support.stored import last_transaction, plain, plant, random_system


@pytest.fixture
def queue(db):
    revision = operations.ingest(db, plant(), "plant").stored.revision
    return lambda: runs.add_run(db, "plant", "simulate", {"seed": 3}, revision, b"input", "operator")


def test_a_run_from_queued_to_done_leaves_the_system_alone(db, queue):
    before = rows(db, "MATCH (s:System) RETURN properties(s) AS s, COUNT { (s)-[:HAS_EVENT]->() } AS events")
    run = queue()
    assert (run.status, run.finished, run.settings, run.outdated) == ("queued", False, {"seed": 3}, False)
    held = runs.claim(db, "first", 600)
    assert (held.run.id, held.input, runs.claim(db, "second", 600)) == (run.id, b"input", None)
    assert runs.heartbeat(db, held, 0.25, "Designing", 600)
    run = runs.get_run(db, run.id)
    assert (run.status, run.worker, run.progress, run.message) == ("running", "first", 0.25, "Designing")
    with pytest.raises(ReobserveError, match="no result: it is running"):
        runs.run_result(db, run.id)

    assert runs.finish(db, held, '{"stable": true}')
    assert runs.cancel_run(db, run.id).status == "done"
    assert runs.run_result(db, run.id) == {"stable": True}
    (listed,) = runs.list_runs(db, "plant")
    assert listed.queued_at <= listed.started_at <= listed.finished_at
    assert json.loads(json.dumps(listed.to_dict()))["status"] == "done"
    assert rows(db, "MATCH (r:Run) RETURN r.seed AS seed, r.input AS input") == [{"seed": 3, "input": None}]
    assert rows(db, "MATCH (s:System) RETURN properties(s) AS s, COUNT { (s)-[:HAS_EVENT]->() } AS events") == before


def test_each_run_goes_to_one_of_many_workers_oldest_first(db, queue):
    queued = [queue().id for _ in range(24)]
    assert [run.id for run in runs.list_runs(db, "plant", 3)] == queued[:-4:-1]

    def drain(worker):
        return [held.run.id for held in iter(lambda: runs.claim(db, worker, 600), None)]

    with ThreadPoolExecutor(6) as pool:
        taken = list(pool.map(drain, "abcdef"))
    assert sorted(each for some in taken for each in some) == sorted(queued)
    assert all(some == sorted(some, key=queued.index) for some in taken)
    idle = last_transaction(db)
    assert runs.claim(db, "late", 600) is None
    assert last_transaction(db) == idle


def test_a_worker_that_lost_its_lease_can_write_nothing(db, queue):
    run = queue()
    silent, heir = runs.claim(db, "silent", 0), runs.claim(db, "heir", 600)
    assert (heir.run.id, heir.run.attempts) == (run.id, 2)
    assert not runs.heartbeat(db, silent, 0.5, "", 600)
    assert not (runs.finish(db, silent, '{"by": "silent"}') or runs.fail(db, silent, "") or runs.release(db, silent))
    assert runs.finish(db, heir, '{"by": "heir"}')
    assert runs.run_result(db, run.id) == {"by": "heir"}


def test_attempts_are_bounded_and_a_shutdown_is_not_one(db, queue):
    run = queue()
    assert runs.release(db, runs.claim(db, "leaving", 600))
    assert [runs.claim(db, "dying", 0).run.attempts for _ in range(runs.MAX_ATTEMPTS)] == [1, 2, 3]
    assert runs.claim(db, "next", 600) is None
    run = runs.get_run(db, run.id)
    assert (run.status, "died 3 times" in run.message) == ("failed", True)


def test_a_cancelled_or_removed_run_is_not_finished(db, queue):
    running, waiting, removed = queue(), queue(), queue()
    held = runs.claim(db, "worker", 600)
    assert [runs.cancel_run(db, run.id).status for run in (running, waiting)] == ["cancelled"] * 2
    assert not runs.finish(db, held, "{}")
    held = runs.claim(db, "worker", 600)
    assert held.run.id == removed.id
    operations.remove(db, "plant")
    assert not runs.finish(db, held, "{}")
    with pytest.raises(InputError, match="there is no run"):
        runs.get_run(db, removed.id)
    with pytest.raises(InputError, match="plant"):
        runs.list_runs(db, "plant")


@pytest.mark.parametrize("seed", range(6))
def test_a_snapshot_holds_every_field(seed):
    system = random_system(seed)
    readings = Readings(("0", "1"), np.array([0.0, 1.0]), ("y",), np.array([[1.5], [np.nan]])) if seed % 2 else None
    same_system, same_readings = unpack(pack(system, readings))
    assert plain(same_system) == plain(system)
    np.testing.assert_equal(plain(same_readings), plain(readings))


def test_a_damaged_snapshot_says_so():
    with pytest.raises(ReobserveError, match="input is damaged"):
        unpack(pack(plant())[:-30])
