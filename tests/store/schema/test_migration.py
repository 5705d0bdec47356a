"""From each released format to the present one, with a kill at every step."""

import signal

from reobserve.store.schema.migration import ensure_schema
from reobserve.store.schema.version import FORMAT
from reobserve.workflows.systems import operations
from support import crashing
from support.neo4j import rows
from support.stored import last_transaction, plain, plant

AS_FORMAT_1 = """
MATCH (d:ReobserveDatabase), (s:System)-[:HAS_STATE]->(x)
SET d.format = 1, x.priority = 'p' + x.name, s.within = 'site', x.covered = 'by a roof'
REMOVE s.coverage, s.coverage_before, s.newly_lost, s.detectable, s.last_write, x.newly_lost
WITH DISTINCT s MATCH (s)-->(y:Sensor), (a {name: 'a'})-[r:INFLUENCES]->() REMOVE y:Essential
WITH DISTINCT s, a, r SET r.delay = 'long', a.analyst_priority = 'taken'
CREATE (s)-[:HAS_INPUT {pipe: 3}]->(:Input {name: 'steam'})-[:INPUT_TO {gain: 'some'}]->(a)
"""


def test_a_killed_migration_leaves_a_whole_system_and_is_finished_later(db):
    system = plain(operations.ingest(db, plant(), "plant").stored.system)
    rows(db, AS_FORMAT_1)
    for text, occurrence in (("kind: 'upgrade'", 1), ("UNWIND $ids", 1), ("UNWIND $ids", 3), ("SET d.format", 1)):
        child = crashing.PROCESSES.Process(target=crashing.killed_migration, args=(text, occurrence))
        child.start()
        child.join()
        assert child.exitcode == -signal.SIGKILL
        stored = operations.pull(db, "plant")
        assert (stored.root.format, stored.edited, plain(stored.system)) == (1, False, system)

    stored = operations.refresh(db, "plant")
    assert (stored.root.format, stored.revision, plain(stored.system)) == (FORMAT, 1, system)
    assert [event.kind for event in operations.events(db, "plant")] == ["upgrade", "ingest"]
    query = """MATCH (s:System)-[:HAS_STATE]->(x) RETURN x.name AS name,
        [x.priority, x.analyst_priority, x.analyst_analyst_priority, x.covered, x.analyst_covered] AS values"""
    found = {row["name"]: row["values"] for row in rows(db, query)}
    assert found == {name: [None, f"p{name}", None, True, "by a roof"] for name in "bcde"} | {
        "a": [None, "taken", "pa", True, "by a roof"]
    }
    query = """MATCH (s:System)-[h:ANALYST_HAS_INPUT]->(:Input)-[i:ANALYST_INPUT_TO]->()-[r:INFLUENCES]->()
        RETURN [s.analyst_within, h.pipe, i.gain, r.analyst_delay] AS values"""
    assert rows(db, query) == [{"values": ["site", 3, "some", "long"]}]
    before = last_transaction(db)
    ensure_schema(db)
    assert last_transaction(db) == before
