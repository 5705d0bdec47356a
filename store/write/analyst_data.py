"""Carry the properties, labels and relationships that analysts added over to a copy that replaces a system."""

from __future__ import annotations

from typing import TYPE_CHECKING

from reobserve.store.schema.kinds import EDGE_KINDS, LABEL, NODE_KINDS, NodeKind
from reobserve.store.schema.tables import StoredGraph, positions_in
from reobserve.store.write.patch import BATCH, Execute

if TYPE_CHECKING:
    from neo4j import ManagedTransaction

_OWN_KEYS = {kind.type: [column.key for column in kind.columns] for kind in EDGE_KINDS}
_OWNERS = [kind.owner for kind in NODE_KINDS]
_ENDS = """UNWIND $rows AS row
    MATCH ()-[old]->() WHERE elementId(old) = row[0]
    MATCH (a) WHERE elementId(a) = row[1] MATCH (b) WHERE elementId(b) = row[2]
    WITH old, a, b SKIP 0"""
_COPY = "CREATE (a)-[r:$(type(old))]->(b) SET r = properties(old) RETURN count(*)"


def copy_additions(run: Execute, old: StoredGraph, new: StoredGraph) -> None:
    """Copy onto the nodes and relationships of `new` that `old` has too."""
    heirs: dict[str, str | None] = {}
    for kind in NODE_KINDS:
        before, after = old.nodes[kind], new.nodes[kind]
        ids = [*after.ids.tolist(), None]
        pairs = list(
            zip(before.ids.tolist(), map(ids.__getitem__, positions_in(after.names, before.names)), strict=True)
        )
        heirs.update(pairs)
        for start in range(0, len(pairs), BATCH):
            _copy_onto_nodes(run, kind, pairs[start : start + BATCH])
    _copy_relationships(run, heirs)


def copy_root_additions(tx: ManagedTransaction, old: str, new: str) -> None:
    """Give the new root every property and label of the old one, and move its events, runs and other relationships."""
    both = "MATCH (old) WHERE elementId(old) = $old MATCH (new) WHERE elementId(new) = $new WITH old, new SKIP 0"
    tx.run(f"{both} SET new += properties(old), new:$(labels(old))", old=old, new=new).consume()
    # Asking type by type spares a walk over every HAS_STATE.
    types = tx.run("CALL db.relationshipTypes()").value()
    quoted = [name.replace("`", "``") for name in types if name not in _OWNERS and "\\" not in name]
    for name in quoted:
        for found, made in ((f"-[r:`{name}`]->", f"-[c:`{name}`]->"), (f"<-[r:`{name}`]-", f"<-[c:`{name}`]-")):
            query = f"{both} MATCH (old){found}(other) CREATE (new){made}(other) SET c = properties(r) DELETE r"
            tx.run(query, old=old, new=new).consume()


def _copy_onto_nodes(run: Execute, kind: NodeKind, pairs: list[tuple[str, str | None]]) -> None:
    query = """UNWIND $pairs AS pair MATCH (old) WHERE elementId(old) = pair[0]
        WITH pair, old, [key IN keys(old) WHERE NOT key IN $keys] AS keys,
             [label IN labels(old) WHERE NOT label IN $labels] AS labels
        WHERE size(keys) + size(labels) > 0
        MATCH (new) WHERE elementId(new) = pair[1]
        SET new:$(labels) FOREACH (key IN keys | SET new[key] = old[key])
        RETURN count(*)"""
    labels = [column.key for column in kind.columns if column.type == LABEL]
    keys = [column.key for column in kind.columns if column.type != LABEL]
    run(query, {"pairs": pairs, "keys": ["name", *keys], "labels": [kind.label, *labels]})


def _copy_relationships(run: Execute, heirs: dict[str, str | None]) -> None:
    find = """UNWIND $ids AS id MATCH (n)-[r]-() WHERE elementId(n) = id AND NOT type(r) IN $owners
        WITH n, r, $own[type(r)] AS own
        WHERE own IS NULL OR (startNode(r) = n AND any(key IN keys(r) WHERE NOT key IN own))
        RETURN collect([elementId(r), elementId(startNode(r)), elementId(endNode(r)), own IS NULL])"""
    ids = list(heirs)
    foreign: dict[str, list[str | None]] = {}
    annotated: dict[str, list[str | None]] = {}
    for start in range(0, len(ids), BATCH):
        for old, a, b, is_foreign in run(
            find, {"ids": ids[start : start + BATCH], "own": _OWN_KEYS, "owners": _OWNERS}
        ):
            (foreign if is_foreign else annotated)[old] = [old, heirs.get(a, a), heirs.get(b, b)]
    annotate = """MATCH (a)-[r]->(b) WHERE type(r) = type(old)
        FOREACH (key IN [key IN keys(old) WHERE NOT key IN $own[type(old)]] | SET r[key] = old[key]) RETURN count(*)"""
    for rows, action in ((list(foreign.values()), _COPY), (list(annotated.values()), annotate)):
        for start in range(0, len(rows), BATCH):
            run(f"{_ENDS} {action}", {"rows": rows[start : start + BATCH], "own": _OWN_KEYS})
