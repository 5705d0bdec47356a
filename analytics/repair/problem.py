"""The repair problem: cover some states at the least cost, and order the sites that tie."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reobserve.analytics.accuracy.comparison import Comparison
from reobserve.analytics.arrays import NO_STATES, FloatArray, IntArray, indices, marked
from reobserve.analytics.covering.coverage import Observer
from reobserve.analytics.covering.loss import Loss
from reobserve.analytics.covering.prices import Prices
from reobserve.analytics.covering.problem import Found, Problem
from reobserve.analytics.covering.search import TIME_LIMIT, search
from reobserve.analytics.execution import LOCAL, Execution
from reobserve.analytics.numerics.modes import ModeCheck
from reobserve.analytics.repair.plan import Plan
from reobserve.analytics.repair.wiring import replaced_sensors, wired_plan

# A larger plan is exchanged sensor by sensor only until it is detectable, and not on to the best accuracy.
MOST_REFINED = 12
_MOST_EXCHANGED, _REFINING_STEPS = 300, 4 * 10**7
_SEARCH_STEPS = 5 * 10**7


@dataclass(frozen=True, eq=False)
class Gains:
    """The `sites` on which one sensor covers some of the `wanted` states, with their `count` and `priority`."""

    wanted: IntArray
    sites: IntArray
    count: FloatArray
    priority: FloatArray


@dataclass(frozen=True, eq=False)
class Repair:
    """Cover the newly lost states or, with `everything`, make the system observable, old blind spots too.

    Sites and plans go by detectability, then price, then the old blind spots that they cover, then accuracy if
    `by_accuracy`, then name. Only `options` is spread by `execution`: the rest may be asked after its cluster is gone.
    """

    loss: Loss
    prices: Prices
    everything: bool
    by_accuracy: bool = False
    time_limit: float = TIME_LIMIT
    execution: Execution = LOCAL

    @cached_property
    def targets(self) -> IntArray:
        """The states to cover."""
        if not self.everything:
            return self.loss.newly_lost
        lost = self.loss.now.diagnosis.lost
        return lost[self.loss.now.priority[lost] > 0]

    @cached_property
    def found(self) -> Found:
        """The cheapest states whose sensors cover the targets. A site to avoid costs more than all others together."""
        now, prices = self.loss.now, self.prices
        if self._observer:
            states = self._observer.cheapest(prices)
            return Found(states, True, np.inf if states is None else float(prices.cost[states].sum()))
        if not len(self.targets):
            return Found(NO_STATES, True, 0.0)
        avoided = prices.avoided(np.arange(len(prices.cost), dtype=np.int32))
        price = prices.or_infinite + avoided * (1 + prices.cost[prices.allowed].sum())
        single = prices.in_order(self.completing())[:1]
        if len(single) and price[single[0]] <= price.min():
            return Found(single, True, float(price[single[0]]))
        problem = Problem(now, now.priority * marked(len(price), self.targets), price)
        found = now.shortcut(problem, self.time_limit, self._local)
        return found or search(problem, self.time_limit, [single, prices.in_order(prices.sites)], self._local)

    def completing(self, beside: IntArray = NO_STATES) -> IntArray:
        """The states on which one more sensor covers all the targets, given new sensors on the states `beside`."""
        if self._observer:
            return self._observer.completing(beside)
        gains = self.gains_of(None, beside) if len(beside) else self.gains
        return np.sort(gains.sites[gains.count == len(gains.wanted)])

    @cached_property
    def options(self) -> IntArray:
        """Every allowed state on which one new sensor covers all the targets, best first."""
        sites = self.completing()
        # Trying sites one by one can run out of steps before it comes to the one that the search finds.
        if not (self._observer or self.loss.now.nearness_decides()):
            found = self.found.states
            sites = np.union1d(sites, found) if found is not None and len(found) == 1 else sites
        return self.ranked(sites, execution=self.execution)

    @cached_property
    def gains(self) -> Gains:
        """What one sensor wins on each allowed site. With a fast path, the sites of `options` may be left out."""
        return self.gains_of(self.options if self._observer else None)

    def gains_of(self, skipped: IntArray | None, beside: IntArray = NO_STATES) -> Gains:
        """What one more sensor wins on each allowed site but the `skipped`, given new sensors on `beside`."""
        now = self.loss.now.with_sensors(beside) if len(beside) else self.loss.now
        wanted = self.targets[~now.covered[self.targets]]
        if not len(wanted):
            return Gains(wanted, wanted, np.zeros(0), np.zeros(0))
        mask = marked(len(now.priority), wanted)
        sites = indices(now.useful_sites(wanted) & self.prices.allowed)
        sites = sites if skipped is None else np.setdiff1d(sites, skipped)
        # The likeliest sites come first, since the kind may not try them all.
        sites = sites[np.lexsort((~mask[sites], ~self.prices.is_site(sites)))]
        count, priority = now.gains(sites, np.stack([mask, mask * now.priority])).T
        return Gains(wanted, sites[count > 0], count[count > 0], priority[count > 0])

    @cached_property
    def best(self) -> IntArray | None:
        """The cheapest states, but a detectable choice before an undetectable one. None when no allowed ones do."""
        states, single = self.found.states, self.options[:1]
        if states is None or not len(states):
            return states
        if len(states) == 1 and len(single):
            return single
        rivals = {each.tobytes(): each for each in (single, self._exchanged(states), states) if len(each)}
        plans = list(rivals.values())
        merits = [(len(self.modes(each).drifting), *self.prices.total(each)) for each in plans]
        plans = [each for each, merit in zip(plans, merits, strict=True) if merit == min(merits)]
        return max(plans, key=self.accuracy.of_plan) if self.by_accuracy and len(plans) > 1 else plans[0]

    def plan(self, states: IntArray) -> Plan:
        """The whole plan for reading these states, with the changes that the network needs."""
        return wired_plan(self.loss.now, states, self.replaced(states), self.prices)

    def replaced(self, states: IntArray) -> IntArray:
        """The down sensor that a new one on each state stands in for, or −1."""
        return replaced_sensors(self.loss, states, None if self.everything else self.targets)

    def modes(self, states: IntArray = NO_STATES) -> ModeCheck:
        """Detectability with new sensors on these states. Unless `everything`, what drifted before does not count."""
        now = self.loss.now
        states = states if self.everything else np.union1d(states, self.loss.before.modes.drifting)
        return (now.with_sensors(states) if len(states) and now.weighted else now).modes

    @cached_property
    def accuracy(self) -> Comparison:
        """What new sensors win back of the accuracy before the failure."""
        return Comparison(self.loss)

    def ranked(self, sites: IntArray, beside: IntArray = NO_STATES, execution: Execution | None = None) -> IntArray:
        """The allowed ones among the sites for one more sensor, best first, given new sensors on `beside`."""
        sites = sites[self.prices.allowed[sites]]
        keys = [self.modes(beside).left_hidden(sites)] if len(sites) and self.loss.now.weighted else []
        return sites[self.order(sites, keys, beside, execution)]

    def order(
        self,
        sites: IntArray,
        first: Sequence[NDArray[Any]],
        beside: IntArray = NO_STATES,
        execution: Execution | None = None,
    ) -> IntArray:
        """The order that sorts sites by the keys `first`, and then by the rules that follow detectability."""
        keys = [*first, self.prices.avoided(sites), self.prices.cost[sites]]
        order = np.lexsort((sites, *reversed(keys)))
        graded = self.loss.now.graded
        measures: list[Callable[[IntArray, IntArray], FloatArray]] = []
        if not (self.everything or graded):
            measures.append(lambda some, _: self._blind_spots_near(some, beside))
        if self.by_accuracy or graded:
            measures.append(lambda some, tier: self.accuracy.of_sites(some, beside, tier, execution or self._local))
        for measure in measures:
            tier = _tiers(*(key[order] for key in keys))
            keys.append(np.zeros(len(sites)))
            if len(tied := indices(np.bincount(tier)[tier] > 1)):
                keys[-1][order[tied]] = -measure(sites[order[tied]], tier[tied])
                order = order[np.lexsort((keys[-1][order], tier))]
        return order.astype(np.int32)

    @property
    def _observer(self) -> Observer | None:
        return self.loss.now.observer if self.everything else None

    @property
    def _local(self) -> Execution:
        return Execution(self.execution.progress)

    def _blind_spots_near(self, sites: IntArray, beside: IntArray) -> FloatArray:
        """The share of all priority that is near each site and not yet covered."""
        now, gain = self.loss.now, np.zeros(len(sites))
        if near := now.nearness:
            weight = np.where(now.seen_with(beside), near.settled, np.tile(now.priority, now.scenarios))
            found = near.sums(sites, weight, _SEARCH_STEPS)
            gain[: len(found)] = found
        elif len(self.loss.blind_spots):
            gain[:] = now.with_sensors(beside).gains(sites, now.priority[None])[:, 0]
        return np.asarray(np.round(gain / now.priority.sum(), 12))

    def _exchanged(self, states: IntArray) -> IntArray:
        """Move one sensor at a time to its best site: first until no mode is hidden, and then for accuracy."""
        if len(drifting := self.modes(states).drifting):
            scc = self.loss.now.diagnosis.scc
            slots = np.arange(len(states)) if self.by_accuracy else indices(np.isin(scc[states], scc[drifting]))
            for slot in slots[:_MOST_EXCHANGED].tolist():
                beside = np.delete(states, slot)
                if len(sites := self.prices.in_order(self.completing(beside))) > 1:
                    hidden = self.modes(beside).left_hidden(sites)
                    states = np.insert(beside, slot, sites[np.argmin(hidden)])
                    if not hidden.min():
                        break
        few = len(states) <= MOST_REFINED and len(states) * len(self.prices.cost) ** 3 <= _REFINING_STEPS
        for slot in range(len(states) * (self.by_accuracy and few)):
            beside = np.delete(states, slot)
            if len(sites := self.ranked(self.completing(beside), beside)):
                states = np.insert(beside, slot, sites[0])
        return np.sort(states)


def _tiers(*keys: NDArray[Any]) -> IntArray:
    """Number the runs in which all the keys stay the same."""
    changes = np.any([key[1:] != key[:-1] for key in keys], axis=0)
    return np.cumsum(np.append(False, changes), dtype=np.int32)[: len(keys[0])]
