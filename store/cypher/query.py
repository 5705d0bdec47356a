"""Run an analyst's Cypher: read-only, for a limited time, and with a limited answer."""

from __future__ import annotations

import json
import re
import threading
from collections.abc import Mapping
from concurrent.futures import Future
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from reobserve.analytics.errors import InputError, ReobserveError
from reobserve.store.connection.driver import Database, first_line
from reobserve.store.cypher.answer import Answer
from reobserve.store.cypher.guard import check_plan, check_text

if TYPE_CHECKING:
    from neo4j import Transaction

MAX_CHARACTERS = 100_000
# Neo4j looks for late transactions every two seconds.
_GRACE_SECONDS = 3.0


@dataclass(frozen=True)
class Limits:
    """When a query is stopped, and where its answer is cut. `megabytes` is the size of the rows as JSON."""

    seconds: float = 30.0
    rows: int = 100_000
    megabytes: float = 50.0

    def __post_init__(self) -> None:
        for name, most in (("seconds", 86_400), ("rows", 10**9), ("megabytes", 10**5)):
            if not 0 < getattr(self, name) <= most:
                raise InputError(f"a query's limit in {name} must be above 0 and at most {most:,}.")


def query(
    db: Database, cypher: str, parameters: Mapping[str, Any] | None = None, limits: Limits | None = None
) -> Answer:
    """Run one read-only statement. One that is refused or malformed raises InputError."""
    parameters, limits = parameters or {}, limits or Limits()
    if len(cypher) > MAX_CHARACTERS:
        raise InputError(f"the query is over {MAX_CHARACTERS:,} characters long. Pass long lists as parameters.")
    check_text(cypher)
    outcome: Future[Answer] = Future()

    def work() -> None:
        try:
            outcome.set_result(_guarded(own, cypher, parameters, limits))
        except Exception as error:
            outcome.set_exception(error)

    # Neo4j checks the time between rows, not within one expression, so the caller keeps the time as well. The query
    # has a connection of its own, which is closed under it.
    with Database(db.address, after=db) as own:
        threading.Thread(target=work, daemon=True).start()
        try:
            return outcome.result(limits.seconds + _GRACE_SECONDS)
        except TimeoutError:
            raise _too_slow(limits) from None


def _guarded(db: Database, cypher: str, parameters: Mapping[str, Any], limits: Limits) -> Answer:
    from neo4j.exceptions import Neo4jError

    with db.session(read_only=True, warned=True) as session:
        tx, extra_lines = session.begin_transaction(timeout=limits.seconds), 1
        try:
            warnings = check_plan(tx, cypher, parameters)
            extra_lines = 0
            return replace(_collect(tx, cypher, parameters, limits), warnings=warnings)
        except Neo4jError as error:
            code, message = error.code or "", first_line(error.message or "")
            if "TransactionTimedOut" in code:
                raise _too_slow(limits) from error
            if code.startswith(("Neo.ClientError.Statement.", "Neo.ClientError.Procedure.")):
                raise InputError(f"the query failed: {_placed(message, extra_lines)}") from error
            raise
        except InputError:
            raise
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(f"the query or a parameter cannot be sent to Neo4j: {error}") from error
        finally:
            tx.close()  # Rolls back.


def _collect(tx: Transaction, cypher: str, parameters: Mapping[str, Any], limits: Limits) -> Answer:
    from reobserve.store.cypher.values import Converter

    result = tx.run(cypher, dict(parameters))
    columns, kept, size, truncated = tuple(result.keys()), Converter({}, {}), 0, None
    rows: list[dict[str, Any]] = []
    for record in result:
        found = Converter({}, {})
        row = dict(zip(columns, map(found.plain, record), strict=True))
        size += len(json.dumps(row))
        if len(rows) >= limits.rows:
            truncated = f"Only the first {len(rows):,} rows are shown. Narrow the query, or page with SKIP and LIMIT."
            break
        if size > limits.megabytes * 1e6:
            if not rows:
                raise InputError(f"the first row alone is over {limits.megabytes:g} MB. Return less in one row.")
            truncated = f"Only the first {len(rows):,} rows fit in {limits.megabytes:g} MB. Return fewer properties."
            break
        rows.append(row)
        kept.nodes |= found.nodes
        kept.relationships |= found.relationships

    ends = {end for link in kept.relationships.values() for end in (link.source, link.target)}
    if unseen := sorted(ends - kept.nodes.keys()):
        kept.plain(tx.run("MATCH (n) WHERE elementId(n) IN $unseen RETURN n", unseen=unseen).value())
    links = [link for link in kept.relationships.values() if link.source in kept.nodes and link.target in kept.nodes]
    return Answer(columns, rows, truncated, tuple(kept.nodes.values()), tuple(links))


def _placed(message: str, extra_lines: int) -> str:
    def place(found: re.Match[str]) -> str:
        line = int(found[1]) - extra_lines
        return f" (line {line}, column {found[2]})" if line > 0 else ""

    return re.sub(r" \(line (\d+), column (\d+) \(offset: \d+\)\)", place, message)


def _too_slow(limits: Limits) -> ReobserveError:
    return ReobserveError(
        f"the query was stopped after its time limit of {limits.seconds:g} s. "
        "Start from one system, and bound the length of paths, as in [:INFLUENCES*..5]."
    )
