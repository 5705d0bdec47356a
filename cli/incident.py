"""Commands for an incident: what is lost, who is down, and the repair."""

from typing import Annotated

import typer
from typer import Argument, Option

from reobserve.analytics.model.names import listed
from reobserve.analytics.model.system import Status, System
from reobserve.analytics.repair.plan import Plan
from reobserve.cli.options import Apply, Check, Costs, Fail, Forbid, Json, Name, Offline, parse_costs, takes_source
from reobserve.cli.output import as_json, item, note, say, working
from reobserve.cli.plans import carried_out, show_applied
from reobserve.workflows.systems.sources import Source

NOT_OBSERVABLE = 3


@takes_source()
def analyze(
    source: Source,
    contraction: Annotated[str | None, Option(metavar="STATE", help="List this state's contraction too.")] = None,
    every_sensor: Annotated[bool, Option("--all", help="List every sensor, however many.")] = False,
    check: Check = False,
    json: Json = False,
) -> None:
    """Say whether a system is observable, and class its sensors.

    A stored system is read from Neo4j afresh, so that edits made with Cypher count, and its labels are written back.

    \b
    Example:
      reobserve analyze examples/paper --check
    """
    from reobserve.analytics.structure.analysis import analyze
    from reobserve.cli.reports import show_analysis

    if source.is_file:
        analysis = analyze(source.load(note))
    else:
        from reobserve.workflows import database
        from reobserve.workflows.systems import operations

        name = source.stored_name()
        with database.connect(notify=note) as db, working() as execution:
            stored = operations.refresh(db, name, execution=execution)
        if stored.stale_reason:
            note(stored.stale_reason)
        analysis = analyze(stored.system)
    members = None if contraction is None else analysis.contraction(contraction)
    if json:
        as_json(analysis.to_dict() | ({} if members is None else {"contraction": list(members)}))
    else:
        show_analysis(analysis, every_sensor=every_sensor)
        if members is not None:
            say(f"Contraction of {contraction}: {listed(members, len(members)) or 'none, every matching covers it'}.")
    if check and not analysis.observable:
        raise typer.Exit(NOT_OBSERVABLE)


def sensor(
    name: Name,
    sensors: Annotated[list[str], Argument(metavar="SENSOR...", help="The sensors whose status this is.")],
    status: Annotated[Status, Option(case_sensitive=False, help="Failed still estimates and relays; offline is gone.")],
    json: Json = False,
) -> None:
    """Record that sensors are working, failed or offline, and relabel the system.

    \b
    Example:
      reobserve sensor plant S-x1 --status failed
    """
    from reobserve.workflows import database
    from reobserve.workflows.systems import operations

    with database.connect(notify=note) as db:
        stored = operations.set_status(db, name, sensors, status)
    _show_change(stored.system, stored.revision, json)


def retire(
    name: Name,
    sensors: Annotated[list[str], Argument(metavar="SENSOR...", help="The sensors that were taken out.")],
    json: Json = False,
) -> None:
    """Remove sensors that plans added, such as a replacement that is now spare.

    \b
    Example:
      reobserve retire plant S-x1
    """
    from reobserve.workflows import database
    from reobserve.workflows.systems import operations

    with database.connect(notify=note) as db:
        stored, done = operations.retire(db, name, sensors)
    note(done)
    _show_change(stored.system, stored.revision, json)


def _show_change(system: System, revision: int, json: bool) -> None:
    import shlex

    from reobserve.analytics.explanation import headline, reasons
    from reobserve.analytics.structure.analysis import analyze

    analysis, name = analyze(system), shlex.quote(system.name)
    if json:
        return as_json({**analysis.to_dict(), "revision": revision})
    say(f"{system.name}: {headline(analysis)}")
    item("Why", *reasons(analysis))
    if analysis.spare:
        item("Spare", f"{listed(analysis.spare)}: no longer needed, now that the original works again.")
    if not analysis.distributed_observable:
        return item("Next", f"reobserve recover {name}")
    return item("Next", f"reobserve retire {name} {shlex.join(analysis.spare)}" if analysis.spare else None)


@takes_source()
def recover(
    source: Source,
    fail: Fail = None,
    offline: Offline = None,
    cost: Costs = None,
    forbid: Forbid = None,
    reuse_sites: Annotated[bool, Option("--reuse-sites", help="Treat a failed sensor's site like any state.")] = False,
    choose: Annotated[str | None, Option(metavar="STATE", help="Plan on this option, not on the best one.")] = None,
    top: Annotated[int, Option(min=0, metavar="N", help="How many options to show.")] = 10,
    apply: Apply = False,
    check: Check = False,
    json: Json = False,
) -> None:
    """Show the lost states, every option and the cheapest plan.

    --fail and --offline are what-ifs on top of the recorded statuses, and are never stored.

    \b
    Example:
      reobserve recover examples/paper --fail beta1 --cost x1=2.5
    """
    from reobserve.analytics.repair.recovery import Recovery, recover
    from reobserve.cli.reports import show_recovery

    costs = parse_costs(cost)
    with working() as execution:

        def decide(system: System) -> tuple[Recovery, Plan | None]:
            found = recover(
                system,
                fail or (),
                offline=offline or (),
                costs=costs,
                forbidden=forbid or (),
                reuse_sites=reuse_sites,
                execution=execution,
            )
            found = found if choose is None else found.choosing(choose)
            return found, found.plan

        recovery, revision = carried_out(source, decide, apply)
    if json:
        as_json(recovery.to_dict())
    else:
        show_recovery(recovery, top)
    if apply:
        show_applied(recovery.plan, revision, json)
        if fail or offline:
            note(f"The what-if was not stored: {listed([*(fail or ()), *(offline or ())])} kept the recorded status.")
    if check and not (recovery.observable or apply):
        raise typer.Exit(NOT_OBSERVABLE)
