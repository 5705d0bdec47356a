"""Commands for before anything fails: where to put sensors, the single points of failure, and accuracy."""

from typing import Annotated

from typer import Option

from reobserve.analytics.model.names import counted, listed
from reobserve.analytics.model.system import System
from reobserve.analytics.repair.plan import Plan
from reobserve.cli.options import Apply, Costs, Forbid, Gain, Json, parse_costs, takes_source
from reobserve.cli.output import as_json, item, note, say, table, working
from reobserve.cli.plans import carried_out, show_applied
from reobserve.workflows.systems.sources import Source


@takes_source()
def place(
    source: Source,
    robust: Annotated[bool, Option("--robust", help="Survive any one sensor's failure too.")] = False,
    cost: Costs = None,
    forbid: Forbid = None,
    time_limit: Annotated[float, Option(metavar="SECONDS", help="How long --robust may search.")] = 30,
    apply: Apply = False,
    json: Json = False,
) -> None:
    """Find the cheapest sensors to add to those that work.

    \b
    Example:
      reobserve place examples/paper --robust
    """
    from reobserve.analytics.explanation import placement_headline
    from reobserve.analytics.repair.placement import Placement, place

    costs = parse_costs(cost)
    with working() as execution:

        def decide(system: System) -> tuple[Placement, Plan | None]:
            found = place(
                system, robust=robust, costs=costs, forbidden=forbid or (), time_limit=time_limit, execution=execution
            )
            return found, found.plan

        placement, revision = carried_out(source, decide, apply)
    if json:
        as_json(placement.to_dict())
    else:
        say(f"{placement.system.name}: {placement_headline(placement)}")
        item("Plan", *(placement.plan.describe() if placement.plan else ()))
        item("Warning", *placement.warnings)
        item("Assumed", *placement.system.assumptions)
    if apply:
        show_applied(placement.plan, revision, json)


@takes_source()
def failures(
    source: Source,
    top: Annotated[int, Option(min=0, metavar="N", help="How many sensors to show.")] = 20,
    details: Annotated[
        int, Option(min=0, metavar="N", help="How many sensors get their loss and repair worked out.")
    ] = 500,
    json: Json = False,
) -> None:
    """Fail each working sensor in turn: what would be lost, and the cheapest repair. Worst first.

    \b
    Example:
      reobserve failures examples/paper
    """
    from reobserve.analytics.explanation import failure_remedy
    from reobserve.analytics.repair.failures import single_failures

    system = source.load(note)
    with working() as execution:
        found = single_failures(system, details=details, execution=execution)
    if json:
        return as_json(found.to_dict())
    rows, weak = found.failures, found.network
    critical = sum(row.critical for row in rows)
    say(f"{system.name}: {critical:,} of {counted(len(rows), 'working sensor')} would lose states by failing alone.")
    item("Already", None if found.observable else "It is not observable now. Each row shows what its sensor would add.")
    item("Warning", *found.warnings)
    if found.no_equivalent:
        item("Unique", f"No equivalent state can stand in for {listed(found.no_equivalent)}.")
    if weak.nodes:
        item("Nodes", f"The prediction network splits if any one goes offline: {listed(weak.nodes)}.")
    if weak.links:
        item("Links", f"It splits if any one breaks: {listed([' → '.join(link) for link in weak.links], 4)}.")
    if rows[:top]:
        say("")
        table(
            ("Sensor", "Critical", "Lost", "States", "Equivalent", "Repair"),
            (
                (r.sensor, r.critical, r.lost, listed(r.lost_states, 3, r.lost), r.equivalent, failure_remedy(r))
                for r in rows[:top]
            ),
        )
    return say(f"and {len(rows) - top:,} more. See them with --top or --json.") if len(rows) > top else None


@takes_source()
def traffic(
    source: Source,
    target: Annotated[float, Option(help="The error to reach, as a multiple of the centralised filter's.")] = 2.0,
    gain: Gain = "auto",
    apply: Apply = False,
    json: Json = False,
) -> None:
    """Propose few extra hubs or measurement links that bring the error down to a target.

    \b
    Example:
      reobserve traffic examples/paper --target 1.2
    """
    from reobserve.analytics.estimator.traffic import Traffic, plan_traffic
    from reobserve.analytics.explanation import times

    with working() as execution:

        def decide(system: System) -> tuple[Traffic, Plan]:
            found = plan_traffic(system, target, gain=gain, execution=execution)
            return found, found.plan

        found, revision = carried_out(source, decide, apply)
    if json:
        as_json(found.to_dict())
    else:
        say(f"{found.system}: {found.verdict}")
        item("Plan", *found.plan.describe())
        item("Assumed", *found.assumptions)
        say("")
        table(
            ("Messages a step", "Error", "New hubs", "New links", ""),
            (
                (
                    point.messages,
                    "unbounded" if point.ratio is None else times(point.ratio),
                    len(point.plan.promote),
                    len(point.plan.share_measurement),
                    "now" if point is found.present else "the plan" * (point is found.chosen),
                )
                for point in found.curve
            ),
        )
    if apply:
        show_applied(found.plan, revision, json)
