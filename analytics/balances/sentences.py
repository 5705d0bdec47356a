"""What answers say of a static model, in a control room's words."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from reobserve.analytics.arrays import IntArray, indices
from reobserve.analytics.model.names import counted, listed, pick, plural

if TYPE_CHECKING:
    from reobserve.analytics.balances.coverage import BalanceCoverage
    from reobserve.analytics.covering.loss import Loss


def reasons(now: BalanceCoverage, states: IntArray) -> tuple[str, ...]:
    """How much the states lack, and which buses their branches leave apart."""
    states = states[~now.covered[states]]
    if not len(states):
        return ()
    grid, lack = now.topology, counted(now.diagnosis.lack(states), "independent reading")
    said = [f"The balances and the working meters leave {listed(pick(now.system.states, states))} {lack} short."]
    touched = np.unique(now.islands[grid.touches[states].indices])
    if len(grid.angles) and len(touched) > 1:
        apart = pick(grid.places, indices(np.isin(now.islands, touched[1:])))
        islands = counted(int(now.islands.max()) + 1, "observable island")
        said.append(f"The grid is in {islands}, with {_named('bus', apart)} cut off.")
    return tuple(said)


def advice(now: BalanceCoverage, loss: Loss, forecasts: IntArray) -> tuple[str, ...]:
    """The pseudo-measurements that serve until there are meters."""
    if not len(forecasts):
        return ()
    is_load, parts = now.system.attributes.demand[forecasts] > 0, []
    for what, states in (("load forecast", forecasts[is_load]), ("generation schedule", forecasts[~is_load])):
        if buses := [name.removeprefix("injection_") for name in pick(now.system.states, states)]:
            parts.append(f"the {what if len(buses) == 1 else plural(what)} of {_named('bus', buses, 12)}")
    serve = "serves as a pseudo-measurement" if len(forecasts) == 1 else "serve as pseudo-measurements"
    return (
        f"Until then, {' and '.join(parts)} {serve}. Nothing would check {'it' if len(forecasts) == 1 else 'them'}.",
    )


def _named(noun: str, names: tuple[str, ...] | list[str], most: int = 6) -> str:
    return f"{noun if len(names) == 1 else plural(noun)} {listed(names, most)}"
