"""The read-only query command."""

import sys
from typing import Annotated

from typer import Argument, Option

from reobserve.analytics.errors import InputError
from reobserve.cli.options import Json
from reobserve.cli.output import as_json, connected, note, say, table


def query(
    cypher: Annotated[str, Argument(metavar="CYPHER", help="One read-only statement, or - for standard input.")],
    param: Annotated[
        list[str] | None, Option("--param", "-p", metavar="NAME=TEXT", help="A parameter; NAME:=JSON for other types.")
    ] = None,
    rows: Annotated[int, Option(min=1, metavar="N", help="The most rows to return.")] = 100_000,
    timeout: Annotated[float, Option(min=0.001, metavar="SECONDS", help="Stop the query after this long.")] = 30,
    csv: Annotated[bool, Option("--csv", help="Print CSV.")] = False,
    json: Json = False,
) -> None:
    """Run a read-only Cypher query.

    \b
    Example:
      reobserve query 'MATCH (:System {name: $s})-->(y:Critical) RETURN y.name' -p s=plant
    """
    from reobserve.workflows import queries

    if csv and json:
        raise InputError("choose one of --csv and --json.")
    parameters, text = queries.parse_parameters(param or ()), sys.stdin.read() if cypher == "-" else cypher
    with connected() as db:
        answer = queries.query(db, text, parameters, queries.Limits(rows=rows, seconds=timeout))
    if json:
        as_json(answer.rows)
    elif csv:
        from reobserve.workflows.reporting.tables import csv_text

        if hasattr(sys.stdout, "reconfigure") and not sys.stdout.isatty():
            sys.stdout.reconfigure(encoding="utf-8", newline="")
        sys.stdout.write(csv_text(answer.columns, answer.cells()))
    elif answer.rows:
        table(answer.columns, ([str(c).lower() if isinstance(c, bool) else c for c in row] for row in answer.cells()))
    else:
        say("No rows.")
    for line in filter(None, (answer.truncated, *answer.warnings)):
        note(line)
