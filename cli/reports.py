"""An analysis and a recovery as people read them: the verdict first, then the action."""

from reobserve.analytics.explanation import accuracy_cost, error_left, headline, reasons, repair_steps
from reobserve.analytics.model.names import counted, listed
from reobserve.analytics.repair.recovery import Recovery
from reobserve.analytics.structure.analysis import Analysis
from reobserve.cli.output import item, say, table

_SENSORS_SHOWN = 20


def show_analysis(analysis: Analysis, *, every_sensor: bool = False) -> None:
    """The verdict, the counts, and the sensors if they are few."""
    sensors = analysis.system.sensors
    say(f"{analysis.system.name}: {headline(analysis)}")
    item("Why", *reasons(analysis))
    item(
        "Graph",
        f"{counted(analysis.states, 'state')}, {counted(analysis.edges, 'edge')}, {analysis.unmatched:,} unmatched, "
        f"{counted(analysis.sccs, 'SCC')}, {counted(analysis.parent_sccs, 'parent SCC')}.",
    )
    item("Sensors", f"{len(sensors):,} installed. The fewest that would do is {analysis.minimum_sensors:,}.")
    if analysis.critical:
        item("Critical", f"{listed(analysis.critical)}: losing any one loses states.")
    if analysis.spare:
        item("Spare", f"{listed(analysis.spare)}: no longer needed, now that the original works again.")
    item("Assumed", *analysis.system.assumptions)
    if 0 < len(sensors) <= _SENSORS_SHOWN or every_sensor:
        say("")
        table(
            ("Sensor", "Reads", "Status", "Hub (α)", "Reads a parent SCC (β)", "Critical"),
            ((s.name, listed(s.states, 3), s.status, s.alpha, s.beta, s.critical) for s in analysis.sensors),
        )


def show_recovery(recovery: Recovery, most: int) -> None:
    """What is lost, the repair, and the best `most` options."""
    say(f"{recovery.system.name}: {headline(recovery)}")
    item("Why", *reasons(recovery))
    item("Repair", *repair_steps(recovery))
    item("Accuracy", accuracy_cost(recovery))
    item("Warning", *recovery.warnings)
    item("Assumed", *(recovery.assumptions if recovery.errors else recovery.system.assumptions))
    options = recovery.best_options(most)
    if not options:
        return
    say("")
    numerical = recovery.errors is not None
    table(
        ("Option", "Cost", *["Error left"] * numerical, "Why it works"),
        ((option.state, f"{option.cost:,g}", *[error_left(option)] * numerical, option.why) for option in options),
    )
    if recovery.option_count > len(options):
        say(f"and {recovery.option_count - len(options):,} more. See them with --top or --json.")
