"""Commands for before anything fails: where to put sensors, the single points of failure, and the traffic."""

from itertools import pairwise
from typing import TYPE_CHECKING, Annotated

from typer import Option

from reobserve.analytics.errors import InputError
from reobserve.analytics.model.names import counted, listed, percent, plural
from reobserve.analytics.model.nouns import Nouns, nouns, speaks_of_network
from reobserve.analytics.model.system import System
from reobserve.analytics.repair.plan import SITES_NAMED, Plan
from reobserve.cli.accuracy import cached_solve, solves_quickly
from reobserve.cli.notes import show_assumed
from reobserve.cli.options import (
    Accuracy,
    Apply,
    Costs,
    Forbid,
    Gain,
    Json,
    costs_at,
    parse_costs,
    states_at,
    takes_source,
)
from reobserve.cli.output import as_json, item, note, say, table, top_rows, working
from reobserve.cli.plans import carried_out, show_applied
from reobserve.workflows.systems.sources import SourceArgument

if TYPE_CHECKING:
    from reobserve.analytics.repair.failures import Failure
    from reobserve.analytics.repair.placement import Placement

_CURVE_ROWS, _SITES_LISTED = 12, 500


@takes_source()
def place(
    source: SourceArgument,
    budget: Annotated[float | None, Option(metavar="COST", help="Cover the most priority for this cost.")] = None,
    cover: Annotated[str | None, Option(metavar="SHARE", help="Cover this share, such as 0.9 or 90%.")] = None,
    robust: Annotated[bool, Option("--robust", help="Survive any one device's failure too.")] = False,
    distinct: Annotated[bool, Option("--distinct", help="Allow one sensor to a site.")] = False,
    objective: Annotated[str, Option(metavar="AIM", help="What a budget buys: coverage or accuracy.")] = "coverage",
    cost: Costs = None,
    forbid: Forbid = None,
    time_limit: Annotated[float, Option(metavar="SECONDS", help="How long to search for the best plan.")] = 30,
    apply: Apply = False,
    json: Json = False,
) -> None:
    """Find the sensors to add to those that work: the cheapest that cover all, or the best for a budget.

    \b
    Example:
      reobserve place epanet:L-TOWN --budget 20 --within 6h --priority demand
    """
    from reobserve.analytics.kinds.registry import coverage
    from reobserve.analytics.repair.placement import place
    from reobserve.cli.reports import show_network

    costs, share = parse_costs(cost), _share(cover)
    with working() as execution:

        def decide(system: System) -> tuple["Placement", Plan | None]:
            with cached_solve(source, system, objective == "accuracy"):
                found = place(
                    system,
                    budget=budget,
                    cover=share,
                    robust=robust,
                    distinct=distinct,
                    objective=objective,
                    costs=costs_at(system, costs),
                    forbidden=states_at(system, forbid or ()),
                    time_limit=time_limit,
                    execution=execution,
                )
            return found, found.plan

        placement, revision = carried_out(source, decide, apply)
    if json:
        as_json(placement.to_dict())
    else:
        say(f"{placement.system.name}: {placement.verdict}")
        item("Plan", *(placement.plan.describe(placement.system) if placement.plan else ()))
        show_network(placement.system, placement.plan)
        if placement.plan and len(sites := placement.plan.add) > SITES_NAMED:
            rest = " --json lists them all." * (len(sites) > _SITES_LISTED + 1)
            item("Sites", f"{listed([*map(nouns(placement.system).name, sites)], _SITES_LISTED)}.{rest}")
        if robust and placement.plan and placement.plan.share_prediction and speaks_of_network(placement.system):
            item("Links", "They carry estimates between the sensors, in a network that survives the loss of any one.")
        item("Warning", *placement.warnings)
        show_assumed(coverage(placement.system).assumptions)
        if (
            placement.plan
            and not robust
            and (budget is not None or share is not None or len(placement.plan.sensors) > _CURVE_ROWS)
        ):
            _show_curve(placement)
    if apply:
        show_applied(placement.plan, revision, json)


def _share(text: str | None) -> float | None:
    try:
        return None if text is None else float(text.strip().removesuffix("%")) / (100 if "%" in text else 1)
    except ValueError:
        raise InputError(f"--cover {text!r} is not a share, such as 0.9 or 90%.") from None


def _show_curve(placement: "Placement") -> None:
    """Tabulate every step of a short plan, and about a dozen more points of the curve."""
    curve, planned = placement.curve, len(placement.plan.sensors) if placement.plan else 0
    words = nouns(placement.system)
    spread = {round((len(curve) - 1) ** (step / _CURVE_ROWS)) for step in range(_CURVE_ROWS + 1)}
    rows = [
        point
        for at, point in enumerate(curve)
        if at in spread or point.sensors in (0, planned) or point.sensors < planned <= 2 * _CURVE_ROWS
    ]
    if len(rows) < 2:
        return
    if placement.objective == "accuracy":
        headings, figures = (
            ("Typical deviation", "Coverage"),
            [(f"{p.to_dict()['deviation']:.3f} ×", f"{p.coverage:.1%}") for p in rows],
        )
    else:
        gains = (f"+{100 * (b.coverage - a.coverage) / (b.sensors - a.sensors):.2f}%" for a, b in pairwise(rows))
        headings, figures = (
            ("Coverage", "Gain for each"),
            [(f"{p.coverage:.1%}", gain) for p, gain in zip(rows, ["", *gains], strict=True)],
        )
    say("")
    table(
        (f"New {plural(words.sensor)}", "Cost", *headings, "Last site", ""),
        (
            (
                f"{p.sensors:,}",
                f"{p.cost:,g}",
                *own,
                p.state and words.name(p.state),
                "the plan" * (p.sensors == planned),
            )
            for p, own in zip(rows, figures, strict=True)
        ),
    )


@takes_source()
def failures(
    source: SourceArgument,
    top: Annotated[int, Option(min=0, metavar="N", help="How many sensors to show.")] = 20,
    details: Annotated[
        int, Option(min=0, metavar="N", help="How many sensors get their loss and repair worked out.")
    ] = 500,
    accuracy: Accuracy = None,
    json: Json = False,
) -> None:
    """Fail each working sensor or device in turn: what would be lost, and the cheapest repair. Worst first.

    \b
    Example:
      reobserve failures examples/paper
    """
    from reobserve.analytics.accuracy.solution import not_computable
    from reobserve.analytics.explanation import planning as wording
    from reobserve.analytics.kinds.registry import coverage
    from reobserve.analytics.repair.failures import single_failures
    from reobserve.cli.reports import is_technical

    system = source.load(note)
    with working() as execution, cached_solve(source, system, accuracy):
        found = single_failures(system, details=details, accuracy=accuracy, execution=execution)
        if accuracy is None and solves_quickly(source, system):
            found = found.with_accuracy(details, execution)
    if json:
        return as_json(found.to_dict())
    rows, words = found.worst_first, nouns(system)
    say(f"{system.name}: {wording.failures_headline(found)}")
    item("Warning", *found.warnings)
    if accuracy is None and not found.measured and not not_computable(system):
        item("Accuracy", f"--accuracy adds the {words.state} that each failure hits worst, which takes a while.")
    for heading, sentence in wording.weak_spots(found, is_technical(system)).items():
        item(heading, sentence)
    if system.static:
        show_assumed(coverage(system).assumptions)
    columns = ("Newly lost", "Coverage left", words.states.capitalize(), "Equivalent", "Repair")
    cells = [
        (
            *(row.sensor, _lost(row, words), None if row.coverage is None else percent(row.coverage, found.coverage)),
            *(
                wording.failure_loss(row, system),
                wording.failure_equivalent(row, system),
                wording.failure_remedy(row, system),
            ),
            *[wording.failure_harm(row, system)] * found.measured,
        )
        for row in rows[:top]
    ]
    return top_rows((words.title, *columns, *["Worst deviation"] * found.measured), cells, top, len(rows))


def _lost(row: "Failure", words: Nouns) -> int | str | None:
    """How much a failure loses. A bus may hold two states, and then the number says what it counts."""
    named = row.lost_states
    if len(words.places(named)) == len(named):
        return row.lost
    return words.count(named) if len(named) == row.lost else counted(row.lost or 0, "state")


@takes_source()
def traffic(
    source: SourceArgument,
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
    from reobserve.analytics.explanation.recovery import times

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
        show_assumed(found.assumptions)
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
