"""What a new sensor costs on each state, and where none may go."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Real

import numpy as np

from reobserve.analytics.arrays import NO_STATES, BoolArray, FloatArray, IntArray, indices
from reobserve.analytics.covering.coverage import Coverage
from reobserve.analytics.errors import InputError
from reobserve.analytics.model.names import locate

# A higher cost counts as this one, so that no sum of costs overflows.
_DEAREST = 1e280


@dataclass(frozen=True, eq=False)
class Prices:
    """`sites` are the states of sensors that are down. Unless they may be reused, any other state comes before them.

    With `within`, the other states of the same sites are `beside` them: no other site, and a worse choice than mending.
    """

    cost: FloatArray
    allowed: BoolArray
    sites: IntArray
    reuse_sites: bool
    beside: IntArray = field(default_factory=NO_STATES.copy)

    def is_site(self, states: IntArray) -> BoolArray:
        """Mark those of the states that are on the site of a sensor which is down."""
        return np.isin(states, np.append(self.sites, self.beside))

    def avoided(self, states: IntArray) -> IntArray:
        """How much of a last resort each of the states is: 0, 1 or 2."""
        rank = np.isin(states, self.sites) + 2 * np.isin(states, self.beside)
        return np.asarray(rank * (not self.reuse_sites), dtype=np.int32)

    @property
    def or_infinite(self) -> FloatArray:
        """The costs, with infinity for a forbidden state."""
        return self.cost if self.allowed.all() else np.where(self.allowed, self.cost, np.inf)

    def in_order(self, states: IntArray) -> IntArray:
        """The allowed ones among sorted states, most preferred first."""
        states = states[self.allowed[states]]
        return states[np.lexsort((self.cost[states], self.avoided(states)))]

    def total(self, states: IntArray) -> tuple[int, float]:
        """What a plan is judged by: its last resorts, then its cost, rounded so that equal sums tie."""
        return int(self.avoided(states).sum()), float(f"{self.cost[states].sum():.12g}")


def prices_of(
    now: Coverage, costs: Mapping[str, float] | None = None, forbidden: Iterable[str] = (), reuse_sites: bool = False
) -> Prices:
    """The system's own costs and forbidden states, with the caller's on top."""
    system, cost, allowed = now.system, now.system.attributes.cost, now.allowed
    costs = {} if costs is None else dict(costs)  # A pandas Series will do too.
    if costs:
        for state, value in costs.items():
            if not isinstance(value, Real) or not 0 <= float(value) < np.inf:
                raise InputError(f"the cost of state {state!r} is {value!r}. A cost is a finite number, 0 or more.")
        cost = cost.copy()
        cost[locate(system.states, costs, "state")] = list(costs.values())
    cost = cost if cost.max() <= _DEAREST else np.minimum(cost, _DEAREST)
    banned = locate(system.states, forbidden, "state")
    if len(banned):
        allowed = allowed.copy()
        allowed[banned] = False
    sites = np.unique(system.H[indices(~system.sensors.working)].indices).astype(np.int32)
    if (now.dynamic and system.within is None) or not len(sites):
        return Prices(cost, allowed, sites, reuse_sites)
    return Prices(cost, allowed, sites, reuse_sites, np.setdiff1d(indices(np.isin(now.site, now.site[sites])), sites))
