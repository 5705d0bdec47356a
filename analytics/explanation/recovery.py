"""A repair in words: what to do, what it wins back, and which command does it."""

from collections.abc import Sequence

from reobserve.analytics.accuracy.deviations import Deviation
from reobserve.analytics.arrays import NO_STATES
from reobserve.analytics.model.names import listed, locate, percent
from reobserve.analytics.model.nouns import nouns
from reobserve.analytics.model.system import System
from reobserve.analytics.repair.options import Option
from reobserve.analytics.repair.recovery import Recovery
from reobserve.analytics.repair.restoration import Substitute

# The headings, and the rows.
Table = tuple[tuple[str, ...], list[tuple[str, ...]]]


def repair_steps(recovery: Recovery) -> tuple[str, ...]:
    """How to carry out `restore`, or why nothing can be done, and the best that one other site can do. Never empty."""
    plan, lost = recovery.restore, len(recovery._loss.newly_lost)
    everything, words = f"all {lost:,}" if lost > 1 else "it", nouns(recovery.system)
    advice = recovery._loss.now.advice(recovery._loss)
    if plan is None:
        return (
            f"No allowed site restores {everything}.",
            *_best_part(recovery),
            *advice,
        )
    steps = list(plan.describe(recovery.system))
    if recovery.was_observable and plan is recovery.plan:
        steps += _error_left(recovery)
    elif plan.sensors and lost:
        coverage = recovery.coverage
        steps.append(f"That brings coverage to {percent(coverage.after, coverage.now)}.")
    if not plan.sensors and recovery.detectable is False:
        steps.append(_seeing(recovery))
    if len(plan.sensors) > 1 and (own := [site.state for site in _complete(recovery) if site.same_site]):
        mend = f"{words.at(own[0]).sensor} on {words.at(own[0]).listed(own[:1])}"
        steps.append(f"Or mend the {mend}: that one would do in place of these {len(plan.sensors)}.")
    if recovery.was_observable and (stuck := recovery.no_equivalent):
        steps += [f"No equivalent {words.state} can stand in for {listed(stuck)}.", *_best_part(recovery)]
    elif lost and recovery.proven_minimal and _only_mending(recovery):
        steps += [f"No other site restores {everything}.", *_best_part(recovery)]
    steps += advice
    unsettled = recovery.unchecked and recovery.system.has_weights
    return tuple(steps) or ("Structure needs none." if unsettled else "None is needed.",)


def _error_left(recovery: Recovery) -> list[str]:
    after = recovery.errors.after_ratio if recovery.errors else None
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
    return f"Add {_one_on(recovery.system, best.state)} (cost {best.cost:,g}){mend}. That bounds the error."


def _one_on(system: System, state: str, first: bool = False) -> str:
    """`a PMU on bus 12`, with a capital if it comes `first`."""
    words = nouns(system).at(state)
    return f"{words.article.capitalize() if first else words.article} {words.sensor} on {words.listed([state])}"


def _best_part(recovery: Recovery) -> list[str]:
    lost = len(recovery._loss.newly_lost)
    best = [site for site in recovery.substitutes if not site.same_site and site.restores < lost][:1]
    return [
        f"{_one_on(recovery.system, site.state, True)} (cost {site.cost:,g}) "
        f"restores {site.restores:,} of the {lost:,}."
        for site in best
    ]


def _restores(recovery: Recovery, state: str) -> bool:
    added = recovery._restore.states
    return added is not None and bool(recovery._loss.now.covered_with(added)[recovery.system.states.index(state)])


def accuracy_cost(recovery: Recovery) -> str | None:
    """The worst hit state and what the repair wins back there, or else where a sensor would win back most."""
    loss, added = recovery._loss, recovery._restore.states
    if loss.now.graded and loss.missing.any():
        added, remedy = NO_STATES if added is None else added, "The repair"
        for best in () if len(added) else recovery.improvements[:1]:
            added = locate(recovery.system.states, best.state, "state")
            remedy = f"{_one_on(recovery.system, best.state, True)} wins back most, and"
        return " ".join(loss.now.harm(loss, added, remedy))

    def described(hit: Deviation, repair: str = "The repair") -> str:
        name = nouns(recovery.system).name(hit.state)
        return hit.describe(repair, name if name == hit.state else name[0].upper() + name[1:])

    worst = recovery.worst
    if worst and worst[0].after is not None:
        hit = worst[0]
        # More than half of the growth is left, on a logarithmic scale, at a state that the repair covers again.
        left = recovery.system.within is not None and (hit.after or 0) ** 2 > hit.before * hit.now
        differs = (
            f" So a change at {hit.state} would be seen again, but its value would still be poorly known. "
            f"That takes {nouns(recovery.system).a_sensor} on it, or nearer to it."
        )
        return described(hit) + differs * (left and hit.state in recovery.newly_lost and _restores(recovery, hit.state))
    if not (recovery.improvements and recovery.measured) or recovery.detectable is False:
        return described(worst[0]) if worst else None
    best = recovery.improvements[0]
    where = (
        f"where the {nouns(recovery.system).sensor} that is down stands" if best.same_site else f"cost {best.cost:,g}"
    )
    remedy = f"{_one_on(recovery.system, best.state, True)} ({where}) wins back most"
    if not (worst := recovery.worst_after(recovery.substituting(best.state).restore)):
        return "No state that matters is known noticeably worse."
    return described(worst[0], f"{remedy}, and")


def option_table(options: Sequence[Option], system: System) -> Table:
    """The sites that restore observability. The error that each leaves has a column where it is known."""
    words, known = nouns(system), any(map(error_left, options))
    rows = [(words.name(each.state), f"{each.cost:,g}", *[error_left(each)] * known, each.why) for each in options]
    return ("Site", "Cost", *["Error left"] * known, "Why it works"), rows


def substitute_table(sites: Sequence[Substitute], system: System) -> Table:
    """The sites that win back some or all of what is newly lost."""
    words = nouns(system)
    rows: list[tuple[str, ...]] = [
        (words.name(site.state), f"{site.restores:,}", percent(site.share), f"{site.cost:,g}", remark(site, system))
        for site in sites
    ]
    return ("Site", "Restores", "Of the lost priority", "Cost", ""), rows


def remark(site: Substitute, system: System | None = None) -> str:
    """What else there is to know of a substitute, or nothing."""
    remarks = [f"site of the {nouns(system).sensor} that is down"] * site.same_site + ["leaves a mode hidden"] * (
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
