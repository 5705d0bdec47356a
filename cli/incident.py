"""Commands for an incident: what is lost, who is down, and the repair."""

import shlex
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from reobserve.analytics.model.names import listed
from reobserve.analytics.model.nouns import nouns
from reobserve.analytics.model.system import Status, System
from reobserve.analytics.repair.plan import Plan, apply_plan
from reobserve.cli.accuracy import cached_solve, show_accuracy_hint
from reobserve.cli.options import (
    Accuracy,
    Apply,
    Check,
    Costs,
    Fail,
    Forbid,
    Json,
    Name,
    Offline,
    costs_at,
    parse_costs,
    states_at,
    takes_source,
)
from reobserve.cli.output import as_json, connected, item, note, say, working
from reobserve.cli.plans import carried_out, show_applied
from reobserve.workflows.systems.sources import SourceArgument

if TYPE_CHECKING:
    from reobserve.analytics.analysis import Verdict
    from reobserve.analytics.repair.recovery import Recovery

NOT_OBSERVABLE = 3

Strict = Annotated[
    bool,
    Option("--strict", help="As --check, but for a new loss or an undetectable system, and not for old blind spots."),
]


@takes_source()
def analyze(
    source: SourceArgument,
    contraction: Annotated[str | None, Option(metavar="STATE", help="List this state's contraction too.")] = None,
    every_sensor: Annotated[bool, Option("--all", help="List every sensor, however many.")] = False,
    check: Check = False,
    strict: Strict = False,
    json: Json = False,
) -> None:
    """Say how much of a system is covered and whether it is observable, and class its sensors.

    A stored system is read from Neo4j afresh, so that edits made with Cypher count, and its labels are written back.

    \b
    Example:
      reobserve analyze examples/paper --check
    """
    from reobserve.analytics.analysis import analyze
    from reobserve.cli.reports import show_analysis

    with working() as execution:
        analysis = analyze(source.load(note, relabel=execution))
    members = None if contraction is None else analysis.contraction(contraction)
    if json:
        as_json(analysis.to_dict() | ({} if members is None else {"contraction": list(members)}))
    else:
        show_analysis(analysis, every_sensor=every_sensor)
        if members is not None:
            say(f"Contraction of {contraction}: {listed(members, len(members)) or 'none, every matching covers it'}.")
    _judge(analysis, check, strict)


def _judge(verdict: "Verdict", check: bool, strict: bool) -> None:
    if verdict.incident if strict else check and not verdict.observable:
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
    from reobserve.workflows.systems import operations

    with connected() as db:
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
    from reobserve.workflows.systems import operations

    with connected() as db:
        stored, done = operations.retire(db, name, sensors)
    note(done)
    _show_change(stored.system, stored.revision, json)


def accept(
    name: Name,
    sensors: Annotated[
        list[str] | None, Argument(metavar="[SENSOR]...", help="The replaced sensors; by default, all.")
    ] = None,
    json: Json = False,
) -> None:
    """Give up the states that a partial substitute left still lost.

    They count as old blind spots until the sensor works again.

    \b
    Example:
      reobserve accept plant
    """
    from reobserve.workflows.systems import operations

    with connected() as db:
        stored = operations.accept_loss(db, name, sensors or ())
    _show_change(stored.system, stored.revision, json)


def _show_change(system: System, revision: int, json: bool) -> None:
    from reobserve.analytics.analysis import analyze
    from reobserve.analytics.explanation.verdict import headline, not_checked, reasons, shown_network_problems

    analysis, name = analyze(system), shlex.quote(system.name)
    if json:
        return as_json({**analysis.to_dict(), "revision": revision})
    say(f"{system.name}: {headline(analysis)}")
    item("Why", *reasons(analysis))
    item("Unchecked", *not_checked(analysis))
    if analysis.spare:
        item("Spare", f"{listed(analysis.spare)}: no longer needed, now that the original works again.")
    if analysis.incident or analysis.still_lost or shown_network_problems(analysis):
        return item("Next", f"reobserve recover {name}")
    return item("Next", f"reobserve retire {name} {shlex.join(analysis.spare)}" if analysis.spare else None)


@takes_source()
def recover(
    source: SourceArgument,
    fail: Fail = None,
    offline: Offline = None,
    cost: Costs = None,
    forbid: Forbid = None,
    reuse_sites: Annotated[bool, Option("--reuse-sites", help="Treat a failed sensor's site like any state.")] = False,
    choose: Annotated[str | None, Option(metavar="STATE", help="Plan on this site, not on the best one.")] = None,
    restore: Annotated[
        bool, Option("--restore", help="Have --apply and --choose win back the newly lost, and leave old blind spots.")
    ] = False,
    time_limit: Annotated[float, Option(metavar="SECONDS", help="How long to search for the cheapest repair.")] = 30,
    accuracy: Accuracy = None,
    top: Annotated[int, Option(min=0, metavar="N", help="How many sites to show.")] = 10,
    apply: Apply = False,
    check: Check = False,
    strict: Strict = False,
    json: Json = False,
    yes: Annotated[bool, Option("--yes", help="Do not ask before --apply stores more than the repair.")] = False,
    still_lost: Annotated[
        bool, Option("--still-lost", help="As --restore, and also win back what a partial substitute left.")
    ] = False,
) -> None:
    """Show what a failure lost, the cheapest repair, and the sites that win some of it back.

    --fail and --offline are what-ifs on top of the recorded statuses, and are never stored.

    \b
    Example:
      reobserve recover examples/paper --fail beta1 --cost x1=2.5
    """
    from reobserve.analytics.analysis import analyze
    from reobserve.analytics.repair.recovery import recover
    from reobserve.cli.reports import show_recovery

    costs, agreed, restore = parse_costs(cost), list[Plan](), restore or still_lost
    asking = apply and not (restore or yes or json) and choose is None and sys.stdin.isatty() and sys.stdout.isatty()

    def decide(system: System) -> tuple["Recovery", Plan | None]:
        with working() as execution, cached_solve(source, system, accuracy):
            found = recover(
                system,
                fail or (),
                offline=offline or (),
                costs=costs_at(system, costs),
                forbidden=states_at(system, forbid or ()),
                reuse_sites=reuse_sites,
                time_limit=time_limit,
                accuracy=accuracy,
                execution=execution,
                still_lost=still_lost,
            )
            if choose is not None:
                state = states_at(system, [choose])[0]
                found = found.substituting(state) if restore else found.choosing(state)
            # The search and the solves run here, where they can show their progress.
            restoring = found.restore
            found = found.with_accuracy(execution) if accuracy else found
            _ = found.substitutes if found.measured else ()
        # If someone else changes the system meanwhile, this runs again. Only a different plan is asked about again.
        if asking and found.plan and not found.plan.empty and found.plan not in (restoring, *agreed):
            _confirm(system, found.plan, restoring)
            agreed.append(found.plan)
        return found, restoring if restore else found.plan

    recovery, revision = carried_out(source, decide, apply)
    plan = recovery.restore if restore else recovery.plan
    if json:
        as_json(recovery.to_dict())
    else:
        flag = "--still-lost" if still_lost else "--restore"
        applying = list(_applying(recovery, flag, restore, apply or choose is not None))
        show_recovery(recovery, top, applying + list(_closing(recovery, source)))
    if apply:
        show_applied(plan, revision, json)
        if plan and choose is not None and (still := analyze(apply_plan(recovery.system, plan)).still_lost):
            note(f"Still lost: {nouns(recovery.system).listed(still)}. Cover or `accept` that to close the repair.")
        if fail or offline:
            note(f"The what-if was not stored: {listed([*(fail or ()), *(offline or ())])} kept the recorded status.")
    if not (json or accuracy is False):
        show_accuracy_hint(recovery)
    if check or strict:
        _judge(analyze(apply_plan(recovery.system, plan)) if apply and plan else recovery, check, strict)


def _confirm(system: System, plan: Plan, repair: Plan | None) -> None:
    """Ask before storing the plan for the whole system, where the answer would show another repair."""
    if repair and repair.sensors:
        added = nouns(system).sensors(len(repair.sensors))
        note(f"The repair is {added} (cost {repair.cost:,g}): --restore stores that.")
    elif repair and repair.empty:
        note("Nothing is newly lost, so no repair is needed.")
    note(f"--apply alone {_applied_alone(system, plan)}.")
    typer.confirm("Store that plan?", abort=True, err=True)


def _closing(recovery: "Recovery", source: SourceArgument) -> Iterator[str]:
    """Say how to repair what is still lost, and how to accept it."""
    if (rest := recovery.remainder) and not source.is_file:
        if rest.restore:
            yield "--still-lost --apply stores the repair of what is still lost."
        elif rest.substitutes:
            yield f"--still-lost --choose {shlex.quote(rest.substitutes[0].state)} --apply wins back more of it."
        yield f"reobserve accept {shlex.quote(recovery.system.name)} gives it up."


def _applying(recovery: "Recovery", flag: str, restore: bool, asked: bool) -> Iterator[str]:
    """Say which flags store which plan, wherever the repair that is shown is not what --apply alone would store."""
    if recovery.restore is None and recovery.substitutes:
        state = shlex.quote(recovery.substitutes[0].state)
        yield f"{flag} --choose {state} --apply stores the best partial repair."
    if not asked and recovery.detectable is False and recovery.improvements and recovery.improvements[0].detectable:
        yield f"--restore --choose {shlex.quote(recovery.improvements[0].state)} --apply stores it."
    if recovery.was_observable or (restore and asked):
        return
    if asked and recovery.plan:
        yield "Without --restore, this is the plan that makes the whole system observable:"
        yield from recovery.plan.describe(recovery.system)
    elif recovery.restore and not recovery.restore.empty:
        yield f"{flag} --apply stores this repair. --apply alone {_applied_alone(recovery.system, recovery.plan)}."


def _applied_alone(system: System, plan: Plan | None) -> str:
    words = nouns(system)
    if plan is None:
        return "stores nothing: no allowed sites make the whole system observable"
    if not plan.sensors:
        return f"adds no {words.sensor}: the system is still observable"
    return f"makes the whole system observable, with {words.sensors(len(plan.sensors))} (cost {plan.cost:,g})"
