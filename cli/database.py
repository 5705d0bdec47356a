"""`reobserve db`: the managed Neo4j server."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from reobserve.analytics.model.names import counted
from reobserve.cli.options import Json
from reobserve.cli.output import as_json, note, say

app = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
Archive = Annotated[Path, Argument(metavar="FILE", help="The archive.")]


@app.callback()
def db() -> None:
    """Look after the managed Neo4j server. Any command that needs it starts it.

    \b
    Example:
      reobserve db status
    """


@app.command()
def start(json: Json = False) -> None:
    """Start the server, fetching it the first time.

    \b
    Example:
      reobserve db start
    """
    from reobserve.workflows import database

    database.connect(notify=note).close()
    status(json)


@app.command()
def status(json: Json = False) -> None:
    """Say whether the server runs, and how to connect another client.

    \b
    Example:
      reobserve db status --json
    """
    from reobserve.workflows import database

    found = database.status()
    if json:
        as_json(found.to_dict())
    else:
        for line in found.describe():
            say(line)


@app.command()
def backup(file: Archive, json: Json = False) -> None:
    """Write the whole database to one file. The server pauses meanwhile.

    \b
    Example:
      reobserve db backup graph.dump
    """
    from reobserve.workflows import database

    database.backup(file, note)
    return as_json({"file": str(file)}) if json else say(f"Backed up to {file}.")


@app.command()
def restore(file: Archive, json: Json = False) -> None:
    """Replace the whole database with a backup. A bad archive changes nothing.

    \b
    Example:
      reobserve db restore graph.dump
    """
    from reobserve.workflows import database

    database.restore(file, note)
    return as_json({"file": str(file)}) if json else say(f"Restored {file}.")


@app.command()
def prune(
    days: Annotated[float, Option(help="Delete what is older than this.")] = 90,
    keep: Annotated[int, Option(help="But keep this many of each system's latest events and runs.")] = 0,
    system: Annotated[str | None, Option(metavar="NAME", help="Only this system.")] = None,
    json: Json = False,
) -> None:
    """Delete old events and finished runs.

    \b
    Example:
      reobserve db prune --days 30 --keep 100
    """
    from reobserve.workflows import database

    with database.connect(notify=note) as connection:
        pruned = database.prune(connection, days=days, keep=keep, system=system)
    deleted = f"Deleted {counted(pruned.events, 'event')} and {counted(pruned.runs, 'run')}."
    return as_json(pruned.to_dict()) if json else say(deleted)


@app.command()
def stop(json: Json = False) -> None:
    """Stop the server. Its data stays.

    \b
    Example:
      reobserve db stop
    """
    from reobserve.workflows import database

    stopped = database.stop(note)
    return as_json({"stopped": stopped}) if json else say("Stopped Neo4j." if stopped else "Neo4j was not running.")
