"""Results in an operator's words, the same on the command line and in the dashboard. All of it is plain text."""

from reobserve.analytics.model.names import counted, listed
from reobserve.analytics.repair.failures import Failure
from reobserve.analytics.repair.options import Option, ratio
from reobserve.analytics.repair.placement import Placement
from reobserve.analytics.repair.recovery import Recovery
from reobserve.analytics.structure.analysis import Verdict


def headline(verdict: Verdict) -> str:
    """`not observable. Sensor PT-3 is down and 4 of 97 states are lost.`"""
    system, down = verdict.system, verdict.down
    sensors = f"Sensor{'s' * (len(down) > 1)} {listed(down, 3)} {_verb(down, 'is', 'are')} down"
    if not verdict.observable:
        lost = verdict.lost_count
        loss = f"{lost:,} of {counted(len(system.states), 'state')} {'is' if lost == 1 else 'are'} lost"
        if not len(system.sensors):
            return "not observable. It has no sensors."
        return f"not observable. {sensors} and {loss}." if down else f"not observable. {loss}."
    if not verdict.distributed_observable:
        return "observable, but not from every node." + (f" {sensors}." if down else "")
    return f"observable. {sensors}, but no state is lost." if down else "observable."


def reasons(verdict: Verdict) -> tuple[str, ...]:
    """Why states are lost, and what is wrong with the network: a sentence each."""
    sentences = []
    if not len(verdict.system.sensors):
        return ()
    if unreached := verdict.unreached:
        sentences.append(f"{listed(unreached)} {_verb(unreached, 'feeds', 'feed')} no working sensor.")
    already = set(unreached)
    deficient = verdict.rank_deficient
    if any(state not in already for state in deficient):
        sentences.append(f"{listed(deficient)} act through too few other states to be told apart.")
    return (*sentences, *(f"In the sensor network, {problem}." for problem in verdict.network_problems))


def repair_steps(recovery: Recovery) -> tuple[str, ...]:
    """What to do, or why nothing can be done. Never empty."""
    plan = recovery.plan
    if plan is None:
        return ("No repair exists: every state that would do is forbidden.",)
    steps = list(plan.describe())
    if not plan.sensors and recovery.errors and recovery.errors.drifting:
        steps.append("Structure needs no new sensor, but with these weights the error is unbounded without one.")
    after = None if recovery.errors is None else ratio(recovery.errors.after, recovery.errors.before)
    if plan.sensors and recovery.down and after is not None:
        steps.append(f"That leaves {times(after)} the error before the failure.")
    if len(plan.sensors) > 1 and (own := [option.state for option in recovery.best_options(3) if option.same_site]):
        steps.append(f"Or mend the sensor on {own[0]}: that one would do in place of these {len(plan.sensors)}.")
    if stuck := recovery.no_equivalent:
        steps.append(f"No equivalent state can stand in for {listed(stuck)}.")
    return tuple(steps) or ("None is needed.",)


def accuracy_cost(recovery: Recovery) -> str | None:
    """For a failure that loses no state: the accuracy that it cost, and where a sensor wins most of it back."""
    if recovery.errors is None or not recovery.improvements:
        return None
    best, now = recovery.improvements[0], ratio(recovery.errors.now, recovery.errors.before)
    cost = "" if now is None else f"The error is {times(now)} what it was. "
    if not best.detectable:
        return f"{cost}No single sensor makes the system detectable."
    effect = "bounds the error" if best.error_ratio is None else f"brings the error to {times(best.error_ratio)}"
    where = "where the sensor that is down stands" if best.same_site else f"cost {best.cost:,g}"
    return f"{cost}A sensor on {best.state} ({where}) {effect}."


def placement_headline(placement: Placement) -> str:
    """`add 3 sensors (cost 3) to survive any one failure. No plan is cheaper.`"""
    plan, aim = placement.plan, "survive any one failure" if placement.robust else "be observable"
    if plan is None:
        return f"no sensors on the allowed states let it {aim}."
    if not plan.sensors:
        return f"it needs no more sensors to {aim}."
    bound = f"It is not proven minimal, but no plan costs less than {placement.lower_bound:,g}."
    proof = "No plan is cheaper." if placement.proven_minimal else bound
    return f"add {counted(len(plan.sensors), 'sensor')} (cost {plan.cost:,g}) to {aim}. {proof}"


def failure_remedy(failure: Failure) -> str:
    """The best repair of one failure, in a few words."""
    if failure.lost is None:
        return "not worked out"
    if failure.cost is None:
        return "none: the states are forbidden"
    steps = []
    if failure.repair:
        action = "sensor on" if failure.equivalent else "mend it on"
        steps.append(f"{action} {listed(failure.repair, 3)} (cost {failure.cost:,g})")
    if failure.promote:
        steps.append(f"make {listed(failure.promote, 3)} a hub")
    return "; ".join(steps) or "none needed"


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


def _verb(subjects: tuple[str, ...], one: str, many: str) -> str:
    return one if len(subjects) == 1 else many
