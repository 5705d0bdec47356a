"""Prepare a database on first use, and bring one of an earlier format to the present one.

A format only adds names. But an analyst may have used one of them, and it would now be read as part of the model and
overwritten at the next load. So each is renamed, in transactions that leave a whole database of the earlier format
wherever a kill falls. The format is recorded last.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from reobserve.analytics.errors import ReobserveError
from reobserve.analytics.model.names import listed
from reobserve.store.connection.driver import ReadOnlyError
from reobserve.store.schema.description import NODES, RELATIONSHIPS, SYSTEM
from reobserve.store.schema.formats import in_format
from reobserve.store.schema.kinds import EDGE_KINDS, LABEL, NODE_KINDS
from reobserve.store.schema.version import FORMAT, lock, stored_format

if TYPE_CHECKING:
    from neo4j import ManagedTransaction

    from reobserve.store.connection.selection import Database

BATCH = 5000

_CONSTRAINT = "CREATE CONSTRAINT reobserve_lock IF NOT EXISTS FOR (l:ReobserveLock) REQUIRE l.key IS UNIQUE"
_ROOTS = "MATCH (s:System {managed_by: 'reobserve'})"
_NODE, _RELATIONSHIP = "MATCH (e) WHERE elementId(e) = id", "MATCH ()-[e]->() WHERE elementId(e) = id"
_TOKENS = """CALL db.propertyKeys() YIELD propertyKey RETURN propertyKey AS name
    UNION CALL db.labels() YIELD label RETURN label AS name
    UNION CALL db.relationshipTypes() YIELD relationshipType RETURN relationshipType AS name"""
_EVENT = """MATCH (s) WHERE elementId(s) = $root
    AND NOT EXISTS { (s)-[:HAS_EVENT]->(e:Event {kind: 'upgrade'}) WHERE e.summary STARTS WITH $opening }
    CREATE (s)-[:HAS_EVENT]->(:Event {kind: 'upgrade', summary: $opening + $names, actor: 'reobserve', sensors: [],
        at: datetime.statement('UTC'), revision: s.revision, observable: s.observable})"""


@dataclass(frozen=True)
class _Renaming:
    """`find` binds `e` to each user of the name under the root `s`. `rename` acts on the one with the element `id`."""

    name: str
    new_name: str
    find: str
    rename: str


def ensure_schema(db: Database) -> None:
    """Prepare or migrate a database, and refuse one that a newer reobserve wrote. Later calls write nothing.

    One that cannot be written is left as it is, and read in its own format.
    """
    found = db.read(stored_format)
    with suppress(ReadOnlyError):
        if "reobserve_lock" not in db.read(lambda tx: tx.run("SHOW CONSTRAINTS YIELD name").value()):
            _add_constraint(db)
        if found != FORMAT:
            migrate(db)


def migrate(db: Database) -> None:
    """Bring the database to the present format. Several processes may do so at once."""
    found = db.read(stored_format) or FORMAT
    used = set(db.read(lambda tx: tx.run(_TOKENS).value())) if found < FORMAT else set()
    work: dict[str, dict[_Renaming, list[str]]] = {}
    for renaming in (renaming for renaming in _renamings(found) if renaming.name in used):
        for root, ids in db.read(partial(_users, renaming=renaming)):
            work.setdefault(root, {})[renaming] = ids
    for root, renamings in work.items():
        pairs = list(dict.fromkeys(f"{each.name} to {each.new_name}" for each in renamings))
        # One event for each upgrade, however often it is killed and taken up again.
        opening = f"Renamed what analysts had added under names that format {FORMAT} uses: "
        db.write(partial(_step, query=_EVENT, root=root, opening=opening, names=f"{listed(pairs, len(pairs))}."))
        for renaming, ids in renamings.items():
            for start in range(0, len(ids), BATCH):
                db.write(partial(_step, query=f"UNWIND $ids AS id {renaming.rename}", ids=ids[start : start + BATCH]))
    record = "MERGE (d:ReobserveDatabase) ON CREATE SET d.removed_revision = 0 SET d.format = $format"
    db.write(_make_tokens)
    db.write(partial(_step, query=record, format=FORMAT))


def _make_tokens(tx: ManagedTransaction) -> None:
    """The first use of a name is a transaction of Neo4j's own, which would later outdate the local copies."""
    names = {
        "Label": [*(node.name for node in NODES), "ReobserveLoad", "ReobserveLeftover"],
        "RelationshipType": [edge.name for edge in RELATIONSHIPS],
        "Property": ["token", *(column.key for each in (*NODES, *RELATIONSHIPS) for column in each.columns)],
    }
    for kind, some in names.items():
        tx.run(f"UNWIND $names AS name CALL db.create{kind}(name)", names=some).consume()


def _users(tx: ManagedTransaction, renaming: _Renaming) -> list[list[Any]]:
    return tx.run(f"{_ROOTS} {renaming.find} RETURN elementId(s), collect(DISTINCT elementId(e))").values()


def _step(tx: ManagedTransaction, query: str, **parameters: Any) -> None:
    lock(tx, "database")
    if stored_format(tx) != FORMAT:  # Once another process has finished, these names are reobserve's own.
        tx.run(query, parameters).consume()


def _renamings(found: int) -> Iterator[_Renaming]:
    def of_property(key: str, find: str, match: str) -> _Renaming:
        new = f"analyst_{key}"
        target = f"CASE WHEN e.{new} IS NULL THEN '{new}' ELSE 'analyst_{new}' END"
        rename = f"{match} AND e.{key} IS NOT NULL SET e[{target}] = e.{key} REMOVE e.{key}"
        return _Renaming(key, new, f"{find} WHERE e.{key} IS NOT NULL", rename)

    def of_type(name: str, find: str) -> _Renaming:
        rename = f"""{_RELATIONSHIP} AND e:{name} WITH e, startNode(e) AS a, endNode(e) AS b
            CREATE (a)-[r:ANALYST_{name}]->(b) SET r = properties(e) DELETE e"""
        return _Renaming(name, f"ANALYST_{name}", find, rename)

    for key in (column.key for column in SYSTEM.columns if not in_format(found, "System", column.key)):
        yield of_property(key, "WITH s, s AS e", _NODE)
    for kind in NODE_KINDS:
        if not in_format(found, kind.label):
            yield of_type(kind.owner, f"MATCH (s)-[e:{kind.owner}]->()")
            continue
        for column in (column for column in kind.columns if not in_format(found, kind.label, column.key)):
            key, find = column.key, f"MATCH (s)-[:{kind.owner}]->(e)"
            relabel = f"{_NODE} AND e:{key} SET e:Analyst{key} REMOVE e:{key}"
            label = _Renaming(key, f"Analyst{key}", f"{find} WHERE e:{key}", relabel)
            yield label if column.type == LABEL else of_property(key, find, _NODE)
    owners = "|".join(kind.owner for kind in NODE_KINDS if in_format(found, kind.label))
    for edge in EDGE_KINDS:
        if not in_format(found, edge.type):
            yield of_type(edge.type, f"MATCH (s)-[:{owners}]->()-[e:{edge.type}]-()")
            continue
        for key in (column.key for column in edge.columns if not in_format(found, edge.type, column.key)):
            yield of_property(key, f"MATCH (s)-[:{edge.source.owner}]->()-[e:{edge.type}]->()", _RELATIONSHIP)


def _add_constraint(db: Database) -> None:
    try:
        db.write(lambda tx: tx.run(_CONSTRAINT).consume())
    except ReobserveError:
        # IF NOT EXISTS does not cover two first uses at the same moment. The loser finds the winner's constraint.
        db.write(lambda tx: tx.run(_CONSTRAINT).consume())
