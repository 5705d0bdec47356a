"""A placement and a table of single failures in words."""

import math

from reobserve.analytics.explanation.recovery import times
from reobserve.analytics.explanation.verdict import verb, within
from reobserve.analytics.kinds.registry import coverage
from reobserve.analytics.model.names import counted, listed, percent, plural
from reobserve.analytics.model.nouns import nouns, speaks_of_network
from reobserve.analytics.model.system import System
from reobserve.analytics.repair.failures import Failure, FailureTable
from reobserve.analytics.repair.for_accuracy import AccuracyPoint
from reobserve.analytics.repair.placement import OUT_OF_TIME, Placement


def placement_headline(placement: Placement) -> str:
    """`add 3 sensors (cost 3) to survive any one failure. No plan is cheaper.`"""
    plan, (before, after) = placement.plan, (placement.coverage.before, placement.coverage.after)
    words = nouns(placement.system)
    added = plan and f"add {words.sensors(len(plan.sensors))} (cost {plan.cost:,g})"
    if plan and isinstance(last := placement.curve[-1] if placement.objective == "accuracy" else None, AccuracyPoint):
        if not plan.sensors:
            return f"a budget of {placement.budget:,g} buys no accuracy."
        bounded = placement._by_accuracy[0].unbounded - last.unbounded
        gains = [f"bound the error of {counted(bounded, 'state')}"] * bool(bounded)
        gains += [f"lower the typical state's standard deviation by {percent(1 - last.deviation)}"] * (
            last.deviation < 1
        )
        proof = "No plan within the budget gains more." if placement.proven_best else "It is not proven best."
        return f"{added} to {' and '.join(gains) or 'see more of the hidden modes'}. {proof}"
    if plan and placement.budget is not None:
        near, bound = within(placement.system), percent(placement.upper_bound or 0, after)
        if not plan.sensors:
            return f"coverage{near} is {percent(before)}, and a budget of {placement.budget:,g} adds nothing to it."
        proof = (
            "No plan within the budget covers more."
            if placement.proven_best
            else f"It is not proven best, but no plan covers more than {bound}."
        )
        return f"{added} to raise coverage{near} from {percent(before, after)} to {percent(after, before)}. {proof}"
    aim = _aim(placement)
    if plan is None:
        if OUT_OF_TIME in placement.warnings:
            return f"no plan was found in time that lets it {aim}."
        return f"no {plural(words.sensor)} on the allowed {words.states} let it {aim}."
    if not plan.sensors:
        return f"it needs no more {plural(words.sensor)} to {aim}."
    bound = f"It is not proven minimal, but no plan costs less than {placement.lower_bound:,g}."
    return f"{added} to {aim}. {'No plan is cheaper.' if placement.proven_minimal else bound}"


def _aim(placement: Placement) -> str:
    system = placement.system
    if placement.cover in (None, 1) and system.within is None and system.attributes.priority.all():
        return "survive any one failure" if placement.robust else "be observable"
    share = "fully" if placement.cover in (None, 1) else f"{100 * (placement.cover or 0):g}%"
    aim = f"{'stay' if placement.robust else 'be'} {share} covered"
    if share == "fully" and placement._problem.now.scenarios > 1:
        aim = "have no blind spot"
    return aim + within(system) + " after any one failure" * placement.robust


def failures_headline(table: FailureTable) -> str:
    """`93% covered. 12 of 33 working sensors would lose states by failing alone.`"""
    sensors, rows = table.system.sensors, table.failures
    words = nouns(table.system)
    noun = f"working {words.sensor}" if len(sensors.devices) == len(sensors) else "working device"
    covered = "" if table.coverage == 1 else f"{percent(table.coverage)} covered{within(table.system)}. "
    harmful = sum(row.lost != 0 for row in rows)
    return f"{covered}{harmful:,} of {counted(len(rows), noun)} would lose {words.states} by failing alone."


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
        steps.append(f"{action} {words.listed(failure.repair, 3)} (cost {failure.cost:,g})")
    if site := failure.substitute:
        steps.append(f"{words.listed([site.state])} restores {site.restores:,}")
    if failure.promote and (system is None or speaks_of_network(system)):
        steps.append(f"make {listed(failure.promote, 3)} a hub")
    if not steps and system and system.cycle and (failure.coverage or 0) < coverage(system).share:
        return f"mend it: some {words.states} would be seen at fewer hours"
    return "; ".join(steps) or ("mend it: a mode would be hidden" if failure.hides_mode else "none needed")


def failure_harm(failure: Failure) -> str:
    """`n1 10.2 ×, repaired 1.00 ×`: the state whose deviation would grow most, and what the repair leaves."""
    if (worst := failure.worst) is None:
        return ""
    ratios = [worst.ratio, *([] if worst.after is None else [worst.after / worst.before])]
    return f"{worst.state} {', repaired '.join('unbounded' if math.isinf(each) else times(each) for each in ratios)}"
