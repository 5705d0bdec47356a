"""What answers say of a static model, in a control room's words."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from reobserve.analytics.arrays import IntArray, indices
from reobserve.analytics.model.names import counted, listed, pick, plural

if TYPE_CHECKING:
    from reobserve.analytics.balances.coverage import BalanceCoverage
    from reobserve.analytics.covering.loss import Loss

_SHOWN = 5


def reasons(now: BalanceCoverage, states: IntArray) -> tuple[str, ...]:
    """How much the states lack, and which buses their branches leave apart."""
    states = states[~now.covered[states]]
    if not len(states):
        return ()
    grid, lack = now.topology, counted(now.diagnosis.lack(states), "independent reading")
    flows = states[grid.is_flow[states]]
    names, what = (
        ([name.removeprefix("flow_").replace("_", "–", 1) for name in pick(now.system.states, flows)], "The flow on ")
        if len(flows)
        else (list(pick(now.system.states, states)), "")
    )
    said = [f"{what}{listed(names, 10)} cannot be estimated, for want of {lack}."]
    touched = np.unique(now.islands[grid.touches[states].indices])
    if len(grid.angles) and len(touched) > 1:
        apart = pick(grid.places, indices(np.isin(now.islands, touched[1:])))
        islands = counted(int(now.islands.max()) + 1, "observable island")
        said.append(f"The grid is in {islands}, with {_named('bus', apart)} cut off.")
    return tuple(said)


def advice(now: BalanceCoverage, loss: Loss, forecasts: IntArray) -> tuple[str, ...]:
    """The pseudo-measurements that serve until there are meters."""
    sensors = now.system.sensors
    whole = np.bincount(now.device, loss.missing) == np.maximum(np.bincount(now.device), 2)
    down = pick(sensors.devices, indices(whole)) if len(loss.newly_lost) and len(now.topology.angles) else ()
    said = (f"A new meter must not report through {listed(down, 3)}.",) * bool(down)
    if not len(forecasts):
        return said
    is_load, parts = now.system.attributes.demand[forecasts] > 0, []
    for what, states in (("load forecast", forecasts[is_load]), ("generation schedule", forecasts[~is_load])):
        if buses := [name.removeprefix("injection_") for name in pick(now.system.states, states)]:
            parts.append(f"the {what if len(buses) == 1 else plural(what)} of {_named('bus', buses, 12)}")
    serve = "serves as a pseudo-measurement" if len(forecasts) == 1 else "serve as pseudo-measurements"
    return (*said, f"Where no meter can be had, {' and '.join(parts)} {serve}.")


def summary(now: BalanceCoverage) -> dict[str, tuple[str, ...]]:
    """The islands, and the meters whose errors cannot be seen or cannot be told apart."""
    names, grid, sizes = now.system.sensors.names, now.topology, np.bincount(now.islands)
    found: dict[str, tuple[str, ...]] = {}
    if len(grid.angles) and len(names):
        islands = [pick(grid.places, indices(now.islands == each)) for each in range(min(len(sizes), _SHOWN))]
        lines = [f"{counted(len(buses), 'bus')}: {listed(buses)}." for buses in islands]
        found["Islands"] = _some(lines, len(sizes)) if len(sizes) > 1 else ("One: every flow is known.",)
    if critical := pick(names, indices(now.critical)):
        found["Critical"] = (f"{listed(critical, 10)}: nothing checks {'them' if len(critical) > 1 else 'it'}.",)
    sets = now.diagnosis.critical_set
    if len(numbers := np.unique(sets[sets >= 0])):
        lines = [f"{listed(pick(names, indices(sets == each)))}." for each in numbers[:_SHOWN]]
        found["Sets"] = ("In a critical set, a bad reading shows but cannot be placed:", *_some(lines, len(numbers)))
    return found


def _some(lines: list[str], total: int) -> tuple[str, ...]:
    return (*lines, *[f"And {total - len(lines):,} more, which --json lists."] * (total > len(lines)))


def _named(noun: str, names: tuple[str, ...] | list[str], most: int = 6) -> str:
    return f"{noun if len(names) == 1 else plural(noun)} {listed(names, most)}"
