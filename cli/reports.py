"""An analysis and a recovery as people read them: the verdict first, then the action."""

from collections.abc import Sequence

from reobserve.analytics.explanation.recovery import accuracy_cost, error_left, remark, repair_steps
from reobserve.analytics.explanation.verdict import headline, not_checked, old_blind_spots, reasons
from reobserve.analytics.model.names import counted, listed, percent
from reobserve.analytics.repair.recovery import Recovery
from reobserve.analytics.structure.analysis import Analysis
from reobserve.cli.notes import show_assumed
from reobserve.cli.output import item, say, table

_SENSORS_SHOWN = 20
BUDGET_HINT = "place --budget COST says where new sensors gain most."


def show_analysis(analysis: Analysis, *, every_sensor: bool = False) -> None:
    """The verdict, the counts, and the sensors if they are few."""
    sensors = analysis.system.sensors
    say(f"{analysis.system.name}: {headline(analysis)}")
    item("Why", *reasons(analysis))
    item("Before", old_blind_spots(analysis))
    item("Unchecked", *not_checked(analysis))
    item(
        "Graph",
        f"{counted(analysis.states, 'state')}, {counted(analysis.edges, 'edge')}, {analysis.unmatched:,} unmatched, "
        f"{counted(analysis.sccs, 'SCC')}, {counted(analysis.parent_sccs, 'parent SCC')}.",
    )
    fewest = "would do" if analysis.system.within is None and analysis.observable else "make every state observable"
    item("Sensors", f"{len(sensors):,} installed. The fewest that {fewest} is {analysis.minimum_sensors:,}.")
    if analysis.essential:
        item("Essential", f"{listed(analysis.essential)}: losing any one loses states.")
    if analysis.blind_spots and len(sensors):
        item("Next", BUDGET_HINT)
    if analysis.spare:
        item("Spare", f"{listed(analysis.spare)}: no longer needed, now that the original works again.")
    show_assumed(analysis.system.assumptions)
    if 0 < len(sensors) <= _SENSORS_SHOWN or every_sensor:
        say("")
        table(
            ("Sensor", "Reads", "Status", "Hub (α)", "Reads a parent SCC (β)", "Critical"),
            ((s.name, listed(s.states, 3), s.status, s.alpha, s.beta, s.critical) for s in analysis.sensors),
        )


def show_recovery(recovery: Recovery, most: int, applying: Sequence[str] = ()) -> None:
    """What is newly lost, the repair, and the best `most` sites. `applying` says how the plans would be stored."""
    say(f"{recovery.system.name}: {headline(recovery)}")
    item("Why", *reasons(recovery))
    item("Repair", *repair_steps(recovery))
    item("Accuracy", accuracy_cost(recovery))
    item("Warning", *recovery.restore_warnings)
    item("Unchecked", *not_checked(recovery))
    if before := old_blind_spots(recovery):
        item("Before", f"{before} {BUDGET_HINT}")
    elif recovery.blind_spots:
        item("Next", BUDGET_HINT)
    item("Apply", *applying)
    show_assumed(recovery.assumptions if recovery.errors else recovery.system.assumptions)
    if recovery.was_observable and recovery.option_count:
        options, numerical = recovery.best_options(most), recovery.errors is not None or recovery.detectable is not None
        rows = [(o.state, f"{o.cost:,g}", *[error_left(o)] * numerical, o.why) for o in options]
        _sites(("Option", "Cost", *["Error left"] * numerical, "Why it works"), rows, recovery.option_count)
    else:
        sites = recovery.substitutes
        parts = [(s.state, f"{s.restores:,}", percent(s.share), f"{s.cost:,g}", remark(s)) for s in sites[:most]]
        _sites(("Site", "Restores", "Of the lost priority", "Cost", ""), parts, len(sites))


def _sites(columns: Sequence[str], rows: Sequence[Sequence[str]], total: int) -> None:
    if rows:
        say("")
        table(columns, rows)
        if total > len(rows):
            say(f"and {total - len(rows):,} more. See them with --top or --json.")
