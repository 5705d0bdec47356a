"""Detectability of a whole placement, now and after any one failure: mend it by moving sensors, or else warn."""

import numpy as np

from reobserve.analytics.arrays import BoolArray, IntArray, indices, marked
from reobserve.analytics.covering.problem import Problem
from reobserve.analytics.model.names import listed
from reobserve.analytics.numerics.modes import check_modes
from reobserve.analytics.structure.coverage import Coverage

# Each takes a test of the modes.
_MOST_MOVES, _MOST_DEVICES = 100, 500


def fragile_devices(now: Coverage) -> BoolArray:
    """Mark the devices whose failure alone hides a lasting mode that is seen now."""
    check = check_modes(now.system)
    fragile = marked(now.devices, now.device[check.indispensable()])
    several = indices((np.bincount(now.device[now.cover.working], minlength=now.devices) > 1) & ~fragile)
    if len(several):
        # Where the other devices see all that is seen now, none of these is needed.
        rest = now.heard_by(now.cover.working & ~np.isin(now.device, several))
        if check_modes(rest.system).hidden > check.hidden:
            several = several[:_MOST_DEVICES]
            fragile[several] = [check_modes(now.without(each).system).hidden > check.hidden for each in several]
    return fragile


def fragile_warning(now: Coverage, fragile: list[str]) -> tuple[str, ...]:
    """Say that the system is not detectable, or name the devices without which it would not be, or what is unknown."""
    check = check_modes(now.system)
    if check.detectable is False:
        return ("With these weights, the system is not detectable as it stands.",)
    state = "observable but not detectable" if now.cover.observable else "not detectable"
    warnings = [f"With these weights, losing {listed(fragile)} would leave the system {state}."] * bool(fragile)
    return (*warnings, *filter(None, [check.unchecked] * now.system.has_weights))


def made_detectable(problem: Problem, states: IntArray) -> IntArray:
    """Move new sensors, each among its twins and as cheaply as may be, to where they see modes that would be hidden."""
    for _ in range(_MOST_MOVES):
        after = problem.now.with_sensors(states)
        failures = indices(fragile_devices(after)).tolist() if problem.robust else []
        moves = (_moved(problem, states, after, device) for device in (None, *failures))
        if (moved := next((each for each in moves if each is not None), None)) is None:
            break
        states = moved
    return np.sort(states)


def _moved(problem: Problem, states: IntArray, after: Coverage, failed: int | None) -> IntArray | None:
    def hidden(placed: Coverage) -> int:
        return check_modes((placed if failed is None else placed.without(failed)).system).hidden

    now = problem.now
    check = check_modes((after if failed is None else after.without(failed)).system)
    sites = check.drifting[np.isfinite(problem.price[check.drifting])]
    if not len(sites):
        return None
    twins = now.twins
    sites = sites[np.argsort(problem.price[sites], kind="stable")]
    slots = indices(np.isin(twins[states], twins[sites]) & (now.devices + np.arange(len(states)) != failed))
    moves = []
    for slot in slots[:_MOST_MOVES].tolist():
        others, free = np.delete(states, slot), sites[twins[sites] == twins[states[slot]]]
        if problem.distinct:
            free = free[~np.isin(problem.site[free], problem.site[np.append(others, now.sites)])]
        moves += [np.insert(others, slot, free[0])] if len(free) else []
    for moved in sorted(moves, key=problem.cost):
        if problem.budget is None:
            sound = problem.solves(moved)
        else:
            sound = problem.cost(moved) <= problem.spendable and problem.value(moved) >= problem.value(states)
        placed = now.with_sensors(moved)
        if (
            sound
            and hidden(placed) < check.hidden
            and check_modes(placed.system).hidden <= check_modes(after.system).hidden
        ):
            return moved
    return None
