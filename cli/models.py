"""Commands that store, list, write out and remove systems."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from reobserve.analytics.model.names import listed, percent
from reobserve.cli.notes import folded
from reobserve.cli.options import Json, Limit, Name, takes_settings, takes_source
from reobserve.cli.output import as_json, connected, item, note, say, table, working
from reobserve.workflows.systems.sources import SourceArgument, unit_doubt

Yes = Annotated[bool, Option("--yes", "-y", help="Do not ask. Only a terminal is asked.")]


@takes_source("FILE", "A model file, a folder with a system.toml, matpower:CASE or epanet:NETWORK.")
def ingest(
    source: SourceArgument,
    system: Annotated[str | None, Option(metavar="NAME", help="Store it under this name. [default: its own]")] = None,
    place: Annotated[bool, Option("--place", help="Add a cheapest set of sensors that makes it observable.")] = False,
    yes: Yes = False,
    json: Json = False,
) -> None:
    """Store a model in Neo4j, analyse it and label it.

    Under a name in use, the model is replaced. Statuses, added sensors, events, runs and analysts' properties stay.
    A terminal is asked first if the new model is very different.

    \b
    Example:
      reobserve ingest examples/paper/edges.csv --system plant --place
    """
    from reobserve.analytics.analysis import analyze
    from reobserve.cli.reports import show_analysis
    from reobserve.workflows.systems import operations

    model = source.read(note)
    name = model.name if system is None else system
    operations.check_name(name)
    with connected() as db:
        if sys.stdin.isatty() and not yes and (changes := operations.drastic_changes(db, model, name)):
            note(f"{source.text} is very different from the stored {name!r}: {'; '.join(changes.describe())}.")
            typer.confirm("Replace it? --system NAME would store it beside it.", abort=True, err=True)
        with working() as execution:
            ingested = operations.ingest(db, model, name, place, execution=execution)
    analysis = analyze(ingested.stored.system)
    if json:
        return as_json({**analysis.to_dict(), **ingested.to_dict(), "notes": list(model.notes)})
    say(f"Stored {name} at revision {ingested.stored.revision}.")
    if ingested.changes is not None:
        item("Changed", "; ".join(ingested.changes.describe()) or "nothing.")
    if place:
        item(
            "Placed",
            *(ingested.plan.describe(model) if ingested.plan else ["Nothing: the allowed states do not suffice."]),
        )
    show_analysis(analysis)
    return item("Read", *folded(model.notes))


def systems(json: Json = False) -> None:
    """List the stored systems and their health.

    \b
    Example:
      reobserve systems
    """
    from reobserve.workflows.systems.operations import summaries

    with connected() as db:
        found = summaries(db)
    if json:
        return as_json([summary.to_dict() for summary in found])
    if not found:
        return say("No system is stored. Store one with: reobserve ingest FILE --system NAME")
    return table(
        (
            "System",
            "Coverage",
            "Newly lost",
            "Observable",
            "States",
            "Sensors",
            "Critical",
            "Down",
            "Revision",
            "Changed",
            "Stale",
        ),
        (
            (
                s.name,
                None if s.coverage is None else percent(s.coverage),
                None if s.newly_lost is None else f"{s.newly_lost:,}{_still(s.still_lost)}",
                _verdict(s.observable, s.distributed_observable, s.detectable),
                *(f"{count:,}" for count in (s.states, s.sensors, s.critical_count)),
                listed([sensor.name for sensor in s.down], 3) if s.down_count <= 4 else f"{s.down_count:,} sensors",
                s.revision,
                s.changed_at,
                s.stale_reason,
            )
            for s in found
        ),
    )


def _still(lost: int) -> str:
    return f", and {lost:,} still lost" if lost else ""


def _verdict(observable: bool, distributed: bool, detectable: bool | None) -> str | bool:
    if observable and detectable is False:
        return "yes, but not detectable"
    return "not from every node" if observable and not distributed else observable


def events(
    name: Name,
    limit: Limit = 20,
    json: Json = False,
) -> None:
    """Show what changed in a stored system, when and by whom, latest first.

    \b
    Example:
      reobserve events plant
    """
    from reobserve.workflows.systems import operations

    with connected() as db:
        found = operations.events(db, name, limit)
    if json:
        return as_json([event.to_dict() for event in found])
    columns = ("When", "Revision", "By", "Observable", "What")
    return table(columns, ((e.at, e.revision, e.actor, e.observable, e.summary) for e in found))


@takes_source()
def export(
    source: SourceArgument,
    file: Annotated[Path, Argument(metavar="FILE", help="A folder, or a .toml, .xlsx, .csv, .graphml or .mtx file.")],
    json: Json = False,
) -> None:
    """Write a system out. Ingesting the result gives the same system.

    \b
    Example:
      reobserve export plant plant.xlsx
    """
    from reobserve.workflows.api import export

    written = export(source.load(note), file)
    return as_json({"files": list(map(str, written))}) if json else say(f"Wrote {listed(list(map(str, written)))}.")


@takes_settings
def set_(name: Name, settings: dict[str, Any], json: Json = False) -> None:
    """Change a setting of a stored system, and relabel it.

    The setting outlives a reload of the model, unless the model gives its own.

    \b
    Example:
      reobserve set plant --within 6h
    """
    from reobserve.analytics.analysis import analyze
    from reobserve.cli.reports import show_analysis
    from reobserve.workflows.systems import operations

    with connected() as db:
        stored = operations.set_settings(db, name, settings)
    if "within" in settings and (doubt := unit_doubt(stored.system)):
        note(doubt)
    analysis = analyze(stored.system)
    if json:
        return as_json({**analysis.to_dict(), **settings, "revision": stored.revision})
    say(f"{name} is at revision {stored.revision}.")
    return show_analysis(analysis)


def remove(
    name: Name,
    yes: Yes = False,
    json: Json = False,
) -> None:
    """Delete a stored system with its events and runs.

    \b
    Example:
      reobserve remove plant --yes
    """
    from reobserve.workflows.systems import operations

    with connected() as db:
        operations.revision(db, name)
        if sys.stdin.isatty() and not yes:
            typer.confirm(f"Delete {name!r} with its events and runs?", abort=True, err=True)
        operations.remove(db, name)
    return as_json({"removed": name}) if json else say(f"Removed {name}.")
