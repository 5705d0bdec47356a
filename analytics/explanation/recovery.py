"""A repair in words: what to do, what it wins back, and which command does it."""

from reobserve.analytics.arrays import NO_STATES
from reobserve.analytics.model.names import listed, percent
from reobserve.analytics.repair.options import Option, ratio
from reobserve.analytics.repair.recovery import Recovery
from reobserve.analytics.repair.restoration import Substitute


def repair_steps(recovery: Recovery) -> tuple[str, ...]:
    """How to carry out `restore`, or why nothing can be done, and the best that one other site can do. Never empty."""
    plan, lost = recovery.restore, len(recovery._loss.newly_lost)
    everything = f"all {lost:,}" if lost > 1 else "it"
    if plan is None:
        return (f"No repair exists: every state that would restore {everything} is forbidden.", *_best_part(recovery))
    steps = list(plan.describe())
    if recovery.was_observable and plan is recovery.plan:
        steps += _error_left(recovery)
    elif plan.sensors and lost:
        coverage = recovery.coverage
        steps.append(f"That brings coverage to {percent(coverage.after, coverage.now)}.")
    if not plan.sensors and recovery.detectable is False:
        steps.append(_seeing(recovery))
    if len(plan.sensors) > 1 and (own := [site.state for site in _complete(recovery) if site.same_site]):
        steps.append(f"Or mend the sensor on {own[0]}: that one would do in place of these {len(plan.sensors)}.")
    if recovery.was_observable and (stuck := recovery.no_equivalent):
        steps += [f"No equivalent state can stand in for {listed(stuck)}.", *_best_part(recovery)]
    elif lost and recovery.proven_minimal and _only_mending(recovery):
        steps += [f"No other site restores {everything}.", *_best_part(recovery)]
    steps += recovery._loss.now.advice(recovery._loss)
    unsettled = recovery.unchecked and recovery.system.has_weights
    return tuple(steps) or ("Structure needs none." if unsettled else "None is needed.",)


def _error_left(recovery: Recovery) -> list[str]:
    after = None if recovery.errors is None else ratio(recovery.errors.after, recovery.errors.before)
    if after is None or not (recovery.plan and recovery.plan.sensors and recovery.down):
        return []
    return [f"That leaves {times(after)} the error before the failure."]


def _complete(recovery: Recovery) -> list[Substitute]:
    return [site for site in recovery.substitutes if site.restores == len(recovery._loss.newly_lost)]


def _only_mending(recovery: Recovery) -> bool:
    sensors = recovery.restore.sensors if recovery.restore else ()
    return all(each.same_site for each in sensors) and all(site.same_site for site in _complete(recovery))


def _seeing(recovery: Recovery) -> str:
    """The remedy for a mode that is hidden although structure loses nothing."""
    best = next((option for option in recovery.improvements if option.detectable), None)
    if best is None:
        if not recovery.observable:
            return "Nothing is newly lost, and no single allowed sensor makes the system detectable."
        return "Structure needs no new sensor, and no single allowed one makes the system detectable."
    mend = ", or mend what is down" * (recovery._loss.before.modes.detectable is True)
    return f"Add a sensor on {best.state} (cost {best.cost:,g}){mend}. That bounds the error."


def _best_part(recovery: Recovery) -> list[str]:
    lost = len(recovery._loss.newly_lost)
    best = [site for site in recovery.substitutes if not site.same_site and site.restores < lost][:1]
    return [
        f"A sensor on {site.state} (cost {site.cost:,g}) restores {site.restores:,} of the {lost:,}." for site in best
    ]


def accuracy_cost(recovery: Recovery) -> str | None:
    """The worst hit state and what the repair wins back there, or else where a sensor would win back most."""
    loss, added = recovery._loss, recovery._restore.states
    if loss.missing.any() and (harm := loss.now.harm(loss, NO_STATES if added is None else added)):
        return " ".join(harm)
    worst = recovery.worst
    if worst and worst[0].after is not None:
        return worst[0].describe()
    if not (recovery.improvements and recovery.measured) or recovery.detectable is False:
        return worst[0].describe() if worst else None
    best = recovery.improvements[0]
    where = "where the sensor that is down stands" if best.same_site else f"cost {best.cost:,g}"
    remedy = f"A sensor on {best.state} ({where}) wins back most"
    if not (worst := recovery.worst_after(recovery.substituting(best.state).restore)):
        return "No state that matters is known noticeably worse."
    return worst[0].describe(f"{remedy}, and")


def remark(site: Substitute) -> str:
    """What else there is to know of a substitute, or nothing."""
    remarks = ["site of the sensor that is down"] * site.same_site + ["leaves a mode hidden"] * (
        site.detectable is False
    )
    return "; ".join(remarks)


def error_left(option: Option) -> str:
    """`1.08 ×`, `about 1.4 ×`, `undetectable`, or nothing without weights."""
    if option.detectable is False:
        return "undetectable"
    if option.error is None:
        return ""
    size = f"{option.error:.3g}" if option.error_ratio is None else times(option.error_ratio)
    return size if option.exact else f"about {size}"


def times(multiple: float) -> str:
    """`1.08 ×`, `250 ×`."""
    return f"{multiple:.2f} ×" if multiple < 100 else f"{multiple:,.0f} ×"
