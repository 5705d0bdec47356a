"""A table of single failures in words."""

import math

from reobserve.analytics.explanation.recovery import times
from reobserve.analytics.explanation.verdict import verb
from reobserve.analytics.kinds.registry import coverage
from reobserve.analytics.model.delays import within
from reobserve.analytics.model.names import counted, listed, percent, plural
from reobserve.analytics.model.nouns import nouns, speaks_of_network
from reobserve.analytics.model.system import System
from reobserve.analytics.repair.failures import Failure, FailureTable


def failures_headline(table: FailureTable) -> str:
    """`93% covered. 12 of 33 working sensors would lose states by failing alone.`"""
    sensors, rows = table.system.sensors, table.failures
    words = nouns(table.system)
    noun = f"working {words.sensor}" if len(sensors.devices) == len(sensors) else "working device"
    covered = "" if table.coverage == 1 else f"{percent(table.coverage)} covered{within(table.system)}. "
    harmful = sum(row.lost != 0 for row in rows)
    return f"{covered}{harmful:,} of {counted(len(rows), noun)} would lose {words.states} by failing alone."


def weak_spots(table: FailureTable, network: bool) -> dict[str, str]:
    """Sentences by heading: the devices with no equivalent and, if the `network` is wanted, where it can split."""
    weak, found = table.network, {}
    if table.no_equivalent:
        found["Repair"] = f"No equivalent {nouns(table.system).state} can stand in for {listed(table.no_equivalent)}."
    if network and weak.nodes:
        found["Nodes"] = f"The network splits if any one of these goes offline: {listed(weak.nodes)}."
    if network and weak.links:
        links = listed([" → ".join(link) for link in weak.links[:5]], 4, len(weak.links))
        found["Links"] = f"The network splits if any one of these breaks: {links}."
    return found


def failure_loss(failure: Failure, system: System) -> str:
    """The first few places that one failure loses: `buses 2, 7 and 117`."""
    words, named = nouns(system), failure.lost_states
    return words.listed(named, 3) if len(named) == failure.lost else listed([*map(words.name, named)], 3, failure.lost)


def failure_equivalent(failure: Failure, system: System | None = None) -> str:
    """Whether other sites can stand in: `yes` where one sensor does, `with 2 sensors`, `no`, or nothing."""
    if not failure.equivalent:
        return "" if failure.equivalent is None else "no"
    return "yes" if len(failure.repair) == 1 else f"with {nouns(system).sensors(len(failure.repair))}"


def failure_remedy(failure: Failure, system: System | None = None) -> str:
    """The best repair of one failure, in a few words."""
    if failure.lost is None:
        return "not worked out"
    words = nouns(system)
    steps = [f"none: the {words.states} are forbidden"] * (failure.cost is None)
    if failure.repair:
        action = (
            f"{verb(failure.repair, words.sensor, plural(words.sensor))} on" if failure.equivalent else "mend it on"
        )
        steps.append(f"{action} {words.at(failure.repair[0]).listed(failure.repair, 3)} (cost {failure.cost:,g})")
    if site := failure.substitute:
        steps.append(f"{words.listed([site.state])} restores {site.restores:,}")
    if failure.promote and (system is None or speaks_of_network(system)):
        steps.append(f"make {listed(failure.promote, 3)} a hub")
    if not steps and system and system.cycle and (failure.coverage or 0) < coverage(system).share:
        return f"mend it: some {words.states} would be seen at fewer hours"
    return "; ".join(steps) or ("mend it: a mode would be hidden" if failure.hides_mode else "none needed")


def failure_harm(failure: Failure, system: System | None = None) -> str:
    """`n1 10.2 ×, repaired 1.00 ×`: the state whose deviation would grow most, and what the repair leaves."""
    if (worst := failure.worst) is None:
        return ""
    ratios = [each for each in (worst.ratio, worst.after_ratio) if each is not None]
    growth = ", repaired ".join("unbounded" if math.isinf(each) else times(each) for each in ratios)
    name = nouns(system).name(worst.state)
    return f"{name} {growth}" if name == worst.state else f"{name}: {growth}"
