import numpy as np
import pytest
from scipy.sparse import diags_array, eye_array

from reobserve.analytics.accuracy import solution
from reobserve.analytics.accuracy.deviations import accuracy
from reobserve.analytics.errors import InputError
from reobserve.analytics.execution import LOCAL, Execution
from reobserve.analytics.model.system import System
from reobserve.workflows.jobs import runs, solves
from reobserve.workflows.jobs.accuracy import accuracy_result
from reobserve.workflows.jobs.following import stored_accuracy
from reobserve.workflows.jobs.worker import work
from reobserve.workflows.systems import operations
from support.command import run
from support.estimation import paper_shaped
from support.neo4j import rows

STORED = """MATCH (s:System)-[:HAS_STATE]->(x) WITH s, x ORDER BY size(x.name), x.name
    RETURN s.deviation_revision AS revision, collect([x.deviation]) AS deviations"""


def pipeline(decay=0.5):
    """Just too long to be quick."""
    A = diags_array([0.4, decay], offsets=[-1, 0], shape=(510, 510))
    return System.from_matrices(A, eye_array(510, format="csr")[[100, 300, 509]])


def stored(db):
    (found,) = db.read(lambda tx: tx.run(STORED).data())
    return found["revision"], [value for (value,) in found["deviations"]]


def test_deviations_are_stored_with_their_revision(db):
    system = operations.ingest(db, paper_shaped(0), "plant").stored.system
    revision = operations.revision(db, "plant")
    assert "With y1 down" in run("accuracy", "plant", "--fail", "y1").out
    assert stored(db) == (None, [None] * 10)
    run("accuracy", "plant")
    assert stored(db) == (revision, pytest.approx(accuracy(system).now.tolist()))
    assert operations.revision(db, "plant") == revision
    down = operations.set_status(db, "plant", ["y1", "y2", "y3"], "failed")
    assert stored(db) == (revision, pytest.approx(accuracy(system).now.tolist()))
    run("accuracy", "plant")
    assert stored(db) == (down.revision, pytest.approx(accuracy(down.system).to_dict()["now"]))
    assert None in stored(db)[1]


def test_a_run_is_queued_once_and_an_outdated_one_writes_nothing(db):
    system = operations.ingest(db, paper_shaped(0), "plant").stored.system
    whole, supposed = runs.queue_accuracy(db, "plant"), runs.queue_accuracy(db, "plant", ["y1"])
    assert runs.queue_accuracy(db, "plant", ["y1", "y1"]).id == supposed.id != whole.id
    with pytest.raises(InputError, match="y9"):
        runs.queue_accuracy(db, "plant", ["y9"])
    operations.set_status(db, "plant", ["y2"], "failed")
    work(until_idle=True)
    assert runs.run_result(db, supposed.id) == accuracy(system, ["y1"]).to_dict()
    assert "With y1 down" in run("runs", "plant", "--show", supposed.id).out
    assert stored(db)[0] is None


def test_a_result_is_kept_although_an_edit_has_broken_the_graph(db):
    system = operations.ingest(db, paper_shaped(0), "plant").stored.system
    queued, said = runs.queue_accuracy(db, "plant"), []
    rows(db, "MATCH (x:State {name: 'x1'}) SET x.cost = 'dear'")
    work(until_idle=True, notify=said.append)
    assert runs.run_result(db, queued.id) == accuracy(system).to_dict()
    assert any(line.startswith("The deviations were not stored") for line in said)


def test_a_large_system_goes_through_the_queue_with_no_worker_and_can_be_cancelled(db):
    def interrupt(fraction, message):
        raise KeyboardInterrupt

    revision = operations.ingest(db, pipeline(), "plant").stored.revision
    other = runs.queue_simulation(db, "plant")
    with pytest.raises(KeyboardInterrupt):
        stored_accuracy(db, "plant", [], Execution(interrupt), print)
    answer = stored_accuracy(db, "plant", [], LOCAL, print)
    assert [(each.kind, each.status) for each in runs.list_runs(db, "plant")] == [
        ("accuracy", "done"),
        ("accuracy", "cancelled"),
        (other.kind, "queued"),
    ]
    assert stored(db) == (revision, answer["now"])
    assert "--accuracy adds" in run("recover", "plant", "--fail", "y2").out


def test_a_solve_is_kept_until_the_model_changes(tmp_path, monkeypatch):
    monkeypatch.setenv("REOBSERVE_HOME", str(tmp_path))
    solved, afresh = [], solution._afresh
    monkeypatch.setattr(solution, "_afresh", lambda *given: solved.append(1) or afresh(*given))
    first = accuracy_result(pipeline(), {"failed": ["y2"]}, LOCAL)
    again = accuracy_result(pipeline().with_status(["y2"], "failed"), {"failed": []}, LOCAL)
    assert len(solved) == 1 and again == first
    solves._path(pipeline()).write_bytes(b"PK\x03\x04 cut off")
    assert accuracy_result(pipeline(), {"failed": ["y2"]}, LOCAL) == first and len(solved) == 2
    changed = accuracy_result(pipeline(0.4), {"failed": []}, LOCAL)
    assert len(solved) == 3 and np.mean(changed["now"]) < np.mean(first["before"])
