"""Locks that are held by an open transaction."""

import pytest

from reobserve.store.connection.driver import UnavailableError
from reobserve.store.jobs.syncing import only_job
from reobserve.store.write import loads
from reobserve.workflows.systems import operations
from support.neo4j import rows
from support.stored import plant, unowned


def test_a_sync_that_has_lost_its_lock_writes_no_more(db):
    operations.ingest(db, plant(), "plant")
    (first,) = operations.summaries(db)
    with only_job(db, "plant", "feed"):
        operations.set_status(db, "plant", ["ya"], "failed")
        with db.session() as session:
            query = "SHOW TRANSACTIONS YIELD transactionId, metaData WHERE metaData.reobserve_sync = 'plant'"
            session.run("TERMINATE TRANSACTIONS $ids", ids=session.run(query).value()).consume()
        with pytest.raises(UnavailableError, match="so this one stopped"):
            operations.set_status(db, "plant", ["yc"], "failed")
    assert operations.revision(db, "plant") == first.revision + 1
    operations.set_status(db, "plant", ["yc"], "failed")


def test_a_living_load_whose_transaction_is_not_listed_is_left_alone(db, monkeypatch):
    monkeypatch.setattr(loads, "_PATIENCE_SECONDS", 0.5)
    with loads._open_transaction(db, {}, "load unseen"):
        rows(db, "CREATE (:ReobserveLoad {token: 'unseen'})")
        loads.sweep(db)
        assert unowned(db) == 1
    monkeypatch.undo()
    loads.sweep(db)
    assert unowned(db) == 0
