"""An analysis and a recovery as people read them: the verdict first, then the action."""

from collections.abc import Sequence
from dataclasses import replace

from reobserve.analytics.analysis import Analysis
from reobserve.analytics.explanation.recovery import accuracy_cost, option_table, repair_steps, substitute_table
from reobserve.analytics.explanation.verdict import headline, not_checked, old_blind_spots, reasons, remarks, summary
from reobserve.analytics.model.names import counted, listed, plural
from reobserve.analytics.model.nouns import nouns, speaks_of_network
from reobserve.analytics.model.system import System
from reobserve.analytics.repair.plan import Plan
from reobserve.analytics.repair.recovery import Recovery
from reobserve.cli.notes import show_assumed, verbose
from reobserve.cli.output import item, say, table, top_rows

_SENSORS_SHOWN = 20


def show_analysis(analysis: Analysis, *, every_sensor: bool = False) -> None:
    """The verdict, the counts, and the sensors if they are few."""
    sensors, words, technical = analysis.system.sensors, nouns(analysis.system), is_technical(analysis.system)
    technical = technical and not analysis.system.static
    say(f"{analysis.system.name}: {headline(analysis)}")
    item("Why", *reasons(analysis))
    item("Before", old_blind_spots(analysis))
    item("Hours", *remarks(analysis))
    item("Unchecked", *not_checked(analysis))
    if technical:
        _show_graph(analysis)
    for heading, sentences in summary(analysis).items():
        item(heading, *sentences)
    if analysis.essential:
        item("Essential", f"{listed(analysis.essential)}: losing any one loses {words.states}.")
    if analysis.still_lost:
        item("Next", "recover offers sites for what is still lost, and accept gives it up.")
    elif analysis.blind_spots and len(sensors):
        item("Next", _budget_hint(analysis.system))
    if analysis.spare:
        item("Spare", f"{listed(analysis.spare)}: no longer needed, now that the original works again.")
    show_assumed([each for each in analysis.assumptions if each not in not_checked(analysis)])
    if 0 < len(sensors) <= _SENSORS_SHOWN or every_sensor:
        say("")
        classes = ("Hub (α)", "Reads a parent SCC (β)") * technical
        rows = [
            (s.name, listed([*map(words.name, s.states)], 3), s.status, *(s.alpha, s.beta) * technical, s.critical)
            for s in analysis.sensors
        ]
        table((words.title, "Reads", "Status", *classes, "Critical"), rows)


def is_technical(system: System) -> bool:
    """Whether to speak of SCCs, hubs and links. A user with a domain's own file gave none, and must ask."""
    return verbose() or speaks_of_network(system)


def show_network(system: System, plan: Plan | None) -> None:
    """With --verbose, a plan's changes to the sensor network, which answers on water and grids leave out."""
    if plan and verbose() and not speaks_of_network(system):
        item("Network", *replace(plan, sensors=()).describe())


def _show_graph(analysis: Analysis) -> None:
    item(
        "Graph",
        f"{counted(analysis.states, 'state')}, {counted(analysis.edges, 'edge')}, {analysis.unmatched:,} unmatched, "
        f"{counted(analysis.sccs, 'SCC')}, {counted(analysis.parent_sccs, 'parent SCC')}.",
    )
    count = len(analysis.system.sensors)
    fewest = "would do" if analysis.system.within is None and analysis.observable else "make every state observable"
    item("Sensors", f"{count:,} installed. The fewest that {fewest} is {analysis.minimum_sensors:,}.")


def show_recovery(recovery: Recovery, most: int, applying: Sequence[str] = ()) -> None:
    """What is newly lost, the repair, and the best `most` sites. `applying` says how the plans would be stored."""
    say(f"{recovery.system.name}: {headline(recovery)}")
    item("Why", *reasons(recovery))
    idle = not recovery.incident and recovery.restore is not None and recovery.restore.empty
    mending = (recovery.remainder if idle else None) or recovery
    item("Repair", *repair_steps(mending))
    show_network(recovery.system, mending.restore)
    item("Hours", *remarks(recovery))
    item("Accuracy", accuracy_cost(recovery))
    item("Warning", *mending.restore_warnings)
    item("Unchecked", *not_checked(recovery))
    if before := old_blind_spots(recovery):
        item("Before", f"{before} {_budget_hint(recovery.system)}")
    elif len(recovery.blind_spots) > len(recovery.still_lost):
        item("Next", _budget_hint(recovery.system))
    item("Apply", *applying)
    show_assumed([each for each in recovery.assumptions if each not in not_checked(recovery)])
    _show_sites(mending, most)


def _show_sites(recovery: Recovery, most: int) -> None:
    if recovery.was_observable and recovery.option_count:
        top_rows(*option_table(recovery.best_options(most), recovery.system), most, recovery.option_count)
    else:
        top_rows(*substitute_table(recovery.substitutes[:most], recovery.system), most, len(recovery.substitutes))


def _budget_hint(system: System) -> str:
    return f"place --budget COST says where new {plural(nouns(system).sensor)} gain most."
