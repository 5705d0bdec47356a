"""Detectability of a whole placement, now and after any one failure: mend it by moving sensors, or else warn."""

from collections.abc import Iterator, Sequence

import numpy as np

from reobserve.analytics.arrays import BoolArray, IntArray, indices, marked
from reobserve.analytics.covering.coverage import Coverage
from reobserve.analytics.covering.problem import Problem
from reobserve.analytics.model.names import listed
from reobserve.analytics.numerics.modes import ModeCheck

# Each move takes a PBH test.
_MOST_MOVES = 100


def drift_warning(drifting: Sequence[str], after: str | None, observable: bool = False) -> str:
    """Say which states' error is unbounded: as things stand, or `after` a "plan" or a "repair"."""
    subject = f"After this {after} the system" if after else "The system"
    return (
        f"{subject} is {'structurally observable but ' * observable}not detectable: with these weights, "
        f"the error in {listed(drifting)} grows without bound."
    )


def fragile_devices(now: Coverage) -> BoolArray:
    """Mark the devices whose failure alone hides a lasting mode that is seen now."""
    check = now.modes
    fragile = marked(now.devices, now.device[check.indispensable()])
    groups = [indices((np.bincount(now.device[now.working], minlength=now.devices) > 1) & ~fragile)]
    while groups:
        # Devices with several sensors are tried in groups. Where the others see all that is seen now, none is needed.
        group = groups.pop()
        if len(group) and now.heard_by(now.working & ~np.isin(now.device, group)).modes.hidden > check.hidden:
            fragile[group] = len(group) == 1
            groups += np.array_split(group, 2) if len(group) > 1 else []
    return fragile


def fragile_warning(now: Coverage, fragile: Sequence[str]) -> tuple[str, ...]:
    """Say that the system is not detectable, or name the devices without which it would not be, or what is unknown."""
    if now.modes.detectable is False:
        return ("With these weights, the system is not detectable as it stands.",)
    state = "observable but not detectable" if now.diagnosis.observable else "not detectable"
    warnings = [f"With these weights, losing {listed(fragile)} would leave the system {state}."] * bool(fragile)
    return (*warnings, *filter(None, [now.modes.unchecked] * now.weighted))


def made_detectable(problem: Problem, states: IntArray) -> IntArray:
    """Move new sensors to equivalent states, as cheaply as possible, until they see the modes that would be hidden."""
    check = problem.now.with_sensors(states).modes
    for _ in range(_MOST_MOVES):
        if (better := next(_better(problem, states, check), None)) is None:
            break
        states, check = better
    return np.sort(states)


def _better(problem: Problem, states: IntArray, check: ModeCheck) -> Iterator[tuple[IntArray, ModeCheck]]:
    """Yield plans with one sensor moved that hide fewer modes: now or, in a robust plan, after some failure."""
    now = problem.now
    for moved in _moves(problem, states, check.drifting):
        if (found := now.with_sensors(moved).modes).hidden < check.hidden:
            yield moved, found
    if not problem.robust:
        return
    after = now.with_sensors(states)
    for device in indices(fragile_devices(after)).tolist():
        failed = after.without(device).modes
        for moved in _moves(problem, states, failed.drifting, device):
            placed = now.with_sensors(moved)
            helps = placed.without(device).modes.hidden < failed.hidden
            if helps and (found := placed.modes).hidden <= check.hidden:
                yield moved, found


def _moves(problem: Problem, states: IntArray, drifting: IntArray, failed: int = -1) -> Iterator[IntArray]:
    """Yield the sound plans that move one working sensor to an equivalent state which drifts, cheapest first."""
    now, sites = problem.now, drifting[np.isfinite(problem.price[drifting])]
    if not len(sites):
        return
    twins = now.twins
    sites = sites[np.argsort(problem.price[sites], kind="stable")]
    slots = indices(np.isin(twins[states], twins[sites]) & (now.devices + np.arange(len(states)) != failed))
    moves = []
    for slot in slots[:_MOST_MOVES].tolist():
        others, free = np.delete(states, slot), sites[twins[sites] == twins[states[slot]]]
        if problem.distinct:
            free = free[~np.isin(now.site[free], now.site[np.append(others, now.sites)])]
        moves += [np.insert(others, slot, free[0])] if len(free) else []
    moves.sort(key=problem.cost)
    if problem.budget is None:
        yield from filter(problem.solves, moves)
    else:
        value = problem.value(states)
        yield from (each for each in moves if problem.cost(each) <= problem.spendable and problem.value(each) >= value)
