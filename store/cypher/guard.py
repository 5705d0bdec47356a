"""Refuse a statement that does more than read the graph.

A READ transaction alone lets through `SHOW USERS`, `TERMINATE TRANSACTIONS`, `LOAD CSV` and many procedures. This
guards colleagues against mistakes. It is not access control: whoever has the password can do anything.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NoReturn

from reobserve.analytics.errors import InputError
from reobserve.analytics.model.names import suggestion
from reobserve.store.schema.description import NODES, RELATIONSHIPS

if TYPE_CHECKING:
    from neo4j import ResultSummary, Transaction

PROCEDURES = (
    "db.labels",
    "db.propertyKeys",
    "db.relationshipTypes",
    "db.schema.nodeTypeProperties",
    "db.schema.relTypeProperties",
    "db.schema.visualization",
)

_NOT_CODE = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`([^`]*)`|//[^\n\r]*|/\*.*?\*/""", re.DOTALL)
_CALL = re.compile(r"(?<![.$])\bCALL\s+(\w+(?:\s*\.\s*\w+)+)", re.IGNORECASE)


def check_text(cypher: str) -> None:
    """What can be refused without a server.

    The plan is not enough: it has no operators for a subquery inside `CASE` or a list comprehension.
    """
    code = _NOT_CODE.sub(lambda found: " " + re.sub(r"[^\w.]", "_", found[1] or "") + " ", cypher)
    if not code.strip("; \t\r\n"):
        raise InputError("the query is empty. Try: MATCH (s:System) RETURN s.name")
    if re.match(r"\s*(EXPLAIN|PROFILE)\b", code, re.IGNORECASE):
        _refuse("asks for a plan")
    if re.search(r"\bLOAD\s+CSV\b", code, re.IGNORECASE):
        _refuse("reads a file or URL")
    for name in _CALL.findall(code):
        _check_procedure("".join(name.split()))


def check_plan(tx: Transaction, cypher: str, parameters: Mapping[str, Any]) -> tuple[str, ...]:
    """Have Neo4j plan the statement without running it, and warn of each name in it that the database lacks.

    Its errors count one line more than `cypher` has.
    """
    summary = tx.run(f"EXPLAIN\n{cypher}", dict(parameters)).consume()
    if summary.query_type != "r" or summary.plan is None:
        _refuse("changes the graph" if summary.query_type in ("w", "rw") else "administers the database")
    for operator, details in _operators(summary.plan):
        if operator == "ProcedureCall":
            _check_procedure(details.partition("(")[0])
        elif operator == "LoadCSV":
            _refuse("reads a file or URL")
        elif operator.startswith(("Show", "Terminate")):
            _refuse("administers the database")
        elif operator.startswith("Transaction"):
            _refuse("opens transactions of its own")
    return tuple(dict.fromkeys(_misspellings(summary)))


def _misspellings(summary: ResultSummary) -> Iterator[str]:
    """Cypher reads an unknown name as null or as no match, which looks like an answer."""
    known = {
        "01N50": ("label", {node.name for node in NODES}),
        "01N51": ("relationship type", {edge.name for edge in RELATIONSHIPS}),
        "01N52": ("property", {column.key for each in (*NODES, *RELATIONSHIPS) for column in each.columns}),
    }
    for status in summary.gql_status_objects:
        if status.gql_status in known and (quoted := re.search("`(.*?)`", status.status_description)):
            kind, names = known[status.gql_status]
            if quoted[1] not in names:  # A read-only database may not have met all of reobserve's own yet.
                yield f"Nothing in the database has the {kind} {quoted[1]!r}.{suggestion(quoted[1], sorted(names))}"


def _operators(plan: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    waiting = [plan]
    while waiting:
        step = waiting.pop()
        yield step["operatorType"].partition("@")[0], step.get("args", {}).get("Details", "")
        waiting += step.get("children", ())


def _check_procedure(name: str) -> None:
    if name not in PROCEDURES:
        _refuse(f"calls {name}, which is none of {', '.join(PROCEDURES)}")


def _refuse(reason: str) -> NoReturn:
    raise InputError(
        f"queries here are read-only, and this one {reason}. Nothing was run. "
        "'reobserve db status' says how to connect another client."
    )
