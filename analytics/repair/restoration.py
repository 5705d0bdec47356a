"""Substitutes: the sites on which one sensor wins back some or all of what a failure lost."""

from dataclasses import dataclass, replace

import numpy as np

from reobserve.analytics.model.names import pick
from reobserve.analytics.repair.problem import Repair

MOST_SUBSTITUTES = 1_000


@dataclass(frozen=True)
class Substitute:
    """A state on which one sensor `restores` so many of the newly lost, with this `share` of their priority.

    `same_site` says that a sensor which is down reads it. `detectable` is False where the failure's hidden modes would
    stay hidden, and None where that is not known.
    """

    state: str
    restores: int
    share: float
    cost: float
    same_site: bool
    detectable: bool | None


def substitutes(repair: Repair) -> tuple[Substitute, ...]:
    """The repair's options, which win back all, and then the other sites by the priority that they win back."""
    now, lost, prices = repair.loss.now, repair.loss.newly_lost, repair.prices
    if not len(lost):
        return ()
    states = repair.options[:MOST_SUBSTITUTES]
    count, share = np.full(len(states), len(lost)), np.ones(len(states))
    if room := MOST_SUBSTITUTES - len(states):
        gains = repair.gains
        part = np.round(gains.priority / now.priority[lost].sum(), 12)
        best = np.lexsort((gains.sites, prices.cost[gains.sites], prices.avoided(gains.sites), -part))
        best = best[~np.isin(gains.sites[best], states)][:room]
        best = best[repair.order(gains.sites[best], [-part[best]])]
        states, share = np.append(states, gains.sites[best]), np.append(share, part[best])
        count = np.append(count, gains.count[best].astype(int))
    check = replace(repair, everything=False).modes()
    detectable = [None] * len(states) if check.detectable is None else check.restored_by(states).tolist()
    columns = count, share, prices.cost[states], prices.is_site(states)
    return tuple(map(Substitute, pick(now.system.states, states), *(each.tolist() for each in columns), detectable))
