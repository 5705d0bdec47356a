"""Win back what a failure lost, and leave old blind spots alone: the substitutes, and the cheapest plan."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reobserve.analytics.arrays import FloatArray, IntArray, indices, marked
from reobserve.analytics.covering.problem import Problem
from reobserve.analytics.covering.search import Found, search
from reobserve.analytics.execution import Execution
from reobserve.analytics.model.names import pick
from reobserve.analytics.numerics.modes import ModeCheck, check_modes
from reobserve.analytics.repair.choice import Chooser, Ranked, tiers
from reobserve.analytics.repair.hidden_modes import drift_warning
from reobserve.analytics.repair.plan import Plan
from reobserve.analytics.repair.wiring import replaced_sensors
from reobserve.analytics.structure.coverage import Coverage
from reobserve.analytics.structure.observability import NO_STATES

MOST_SUBSTITUTES = 1_000
# What ranking the sites may take: steps of search where nearness decides, and trials × (states + edges) where not.
_SEARCH_STEPS, _TRIAL_STEPS, _FEWEST_TRIALS = 5 * 10**7, 10**7, 5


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


@dataclass(frozen=True, eq=False)
class _Gains:
    """For some sites, how many of the `wanted` states a sensor there covers, and their priority."""

    wanted: IntArray
    sites: IntArray
    count: IntArray
    priority: FloatArray


@dataclass(frozen=True, eq=False)
class Restorer(Chooser):
    """The problem of covering the newly lost states again. `origin` is that of making the whole system observable."""

    origin: Chooser
    time_limit: float

    def completing(self, beside: IntArray = NO_STATES) -> IntArray:
        """Every allowed state on which one more sensor wins back all that is left."""
        gains = self._gains_beside(beside) if len(beside) else self._gains
        return np.sort(gains.sites[gains.count == len(gains.wanted)])

    def cheapest(self) -> IntArray | None:
        """The states that the search found."""
        return self.found.states

    def replaced(self, states: IntArray) -> IntArray:
        """The down sensor whose loss a new one on each state makes up for, or −1."""
        return replaced_sensors(self.loss.now, states, self.loss.newly_lost)

    def modes(self, states: IntArray = NO_STATES) -> ModeCheck:
        """Detectability with new sensors on these states, leaving aside what drifted before the failure."""
        return super().modes(np.union1d(states, self._drifted))

    def ranked(self, candidates: IntArray, beside: IntArray = NO_STATES) -> Ranked:
        """The allowed candidates by detectability and price, then by all that they cover, then by accuracy."""
        ranked = self.untied(super().ranked(candidates, beside), beside)
        states, hidden = ranked.states, np.zeros(len(ranked.states)) if ranked.scores is None else ranked.scores.hidden
        tier = tiers(hidden, self.prices.avoided(states), self.prices.cost[states])
        return ranked.take(self._by_coverage(states, tier, beside))

    def _by_coverage(self, states: IntArray, tier: IntArray, beside: IntArray = NO_STATES) -> IntArray:
        """The order that puts the states of each rising `tier` by the uncovered priority near them, old gaps too."""
        now, gain = self.loss.now, np.zeros(len(states))
        if not self.loss.whole and len(tied := indices(np.bincount(tier)[tier] > 1)):
            weight = np.where(now.covered_with(beside), now.settled, now.priority)
            found = now.nearness.sums(states[tied], weight, _SEARCH_STEPS)
            gain[tied[: len(found)]] = np.round(found / now.priority.sum(), 12)
        return np.lexsort((-gain, tier)).astype(np.int32)

    @cached_property
    def options(self) -> Ranked:
        """Every allowed state on which one new sensor wins back all."""
        return self.untied(self.origin.options) if self.loss.whole else self.ranked(self.completing())

    @cached_property
    def found(self) -> Found:
        """The exact search. A site that is avoided costs more than all the others together."""
        now, prices, lost = self.loss.now, self.prices, self.loss.newly_lost
        if not len(lost):
            return Found(NO_STATES, True, 0.0)
        price = np.where(prices.allowed, prices.cost, np.inf)
        price += prices.avoided(np.arange(len(price), dtype=np.int32)) * (1 + prices.cost[prices.allowed].sum())
        single = prices.in_order(self.completing())[:1]
        if len(single) and price[single[0]] <= price.min():
            return Found(single, True, float(price[single[0]]))
        problem = Problem(now, now.priority * marked(len(price), lost), price)
        return search(problem, self.time_limit, [single, prices.in_order(prices.sites)], self.execution)

    @cached_property
    def substitutes(self) -> tuple[Substitute, ...]:
        """Those that win back all, in the order of options, and then the others by the priority that they win back."""
        lost, prices = self.loss.newly_lost, self.prices
        if not len(lost):
            return ()
        full = self.options.states[:MOST_SUBSTITUTES]
        states, count, share = full, np.full(len(full), len(lost)), np.ones(len(full))
        if len(full) < MOST_SUBSTITUTES:
            gains = self._gains
            part = np.round(gains.priority / self.loss.now.priority[lost].sum(), 12)
            order = np.lexsort((gains.sites, prices.cost[gains.sites], prices.avoided(gains.sites), -part))
            order = order[~np.isin(gains.sites[order], full)][: MOST_SUBSTITUTES - len(full)]
            sites = gains.sites[order]
            tier = tiers(part[order], prices.avoided(sites), prices.cost[sites])
            order = order[self.by_benefit(sites, tier)]
            order = order[self._by_coverage(gains.sites[order], tier)]
            states, count = np.append(full, gains.sites[order]), np.append(count, gains.count[order])
            share = np.append(share, part[order])
        check = self.modes() if self.modal else None
        known = check is not None and check.detectable is not None
        detectable = check.restored_by(states).tolist() if check and known else [None] * len(states)
        columns = count, share, prices.cost[states], prices.is_site(states)
        return tuple(
            map(Substitute, pick(self.system.states, states), *(each.tolist() for each in columns), detectable)
        )

    @cached_property
    def _drifted(self) -> IntArray:
        return check_modes(self.loss.before.system).drifting

    @cached_property
    def _gains(self) -> _Gains:
        return self._gains_beside(NO_STATES)

    def _gains_beside(self, beside: IntArray) -> _Gains:
        now = self.loss.now.with_sensors(beside) if len(beside) else self.loss.now
        wanted = self.loss.newly_lost[~now.covered[self.loss.newly_lost]]
        sites = wanted
        if not self.loss.whole:
            sites = indices(now.nearness.reversed.near(wanted) | (~now.covered & now.rank_matters))
        sites = sites[self.prices.allowed[sites]]
        if now.rank_matters and len(sites):
            # The likeliest sites come first, since the trials may run out.
            sites = sites[np.lexsort((~np.isin(sites, wanted), ~self.prices.is_site(sites)))]
            return _by_trial(now, wanted, np.setdiff1d(sites, self.options.states) if self.loss.whole else sites)
        return _by_nearness(now, wanted, sites)


def restorer_for(chooser: Chooser, time_limit: float) -> Restorer:
    """The same failure, prices and size, with the smaller aim. It is solved on demand, and so in this process."""
    loss, here = chooser.loss, Execution(chooser.execution.progress)
    return Restorer(
        loss, chooser.health, chooser.prices, False, chooser.measured, chooser.modal, here, chooser, time_limit
    )


@dataclass(frozen=True, eq=False)
class Restoration:
    """The best plan, or that for the `chosen` states. `planned` is the answer for the whole system, if it is known."""

    restorer: Restorer
    chosen: IntArray | None = None
    planned: tuple[IntArray | None, Plan | None] | None = None

    @cached_property
    def states(self) -> IntArray | None:
        """The states to read, or None when no allowed ones will do."""
        restorer = self.restorer
        if self.chosen is not None:
            return self.chosen
        if restorer.loss.whole:
            return self.planned[0] if self.planned else restorer.origin.best_states()
        states = restorer.best_states()
        assert states is None or restorer.loss.now.covered_with(states)[restorer.loss.newly_lost].all()
        return states

    @cached_property
    def plan(self) -> Plan | None:
        """The states with their wiring."""
        if self.restorer.loss.whole and self.planned:
            return self.planned[1]
        return None if self.states is None else self.restorer.plan(self.states)

    @property
    def proven(self) -> bool:
        """Whether no plan comes before this one by the ordering rules, or there is surely none."""
        return self.chosen is None and (self.restorer.loss.whole or self.restorer.found.proven)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """What to beware of."""
        return tuple(self._warnings())

    def _warnings(self) -> Iterator[str]:
        restorer, states = self.restorer, self.states
        if self.chosen is None and not self.proven:
            yield f"This repair is checked, but {restorer.time_limit:g} s were too few to prove it the cheapest."
        if states is not None and len(states) and restorer.modal and len(drifting := restorer.modes(states).drifting):
            yield drift_warning(pick(restorer.system.states, drifting), after="repair")


def _by_nearness(now: Coverage, wanted: IntArray, sites: IntArray) -> _Gains:
    """One search for each group of twins, those furthest downstream first, since they have the most behind them."""
    group = now.twins[sites]
    _, first, member = np.unique(-group, return_index=True, return_inverse=True)
    weight = np.where(now.covered, now.settled, 0.0)
    sums = []
    for each in (1.0, now.priority[wanted]):
        weight[wanted] = each
        found = now.nearness.sums(sites[first], weight, _SEARCH_STEPS)
        sums.append(np.pad(found, (0, len(first) - len(found)))[member])
    useful = sums[0] > 0
    return _Gains(wanted, sites[useful], sums[0][useful].astype(np.int32), sums[1][useful])


def _by_trial(now: Coverage, wanted: IntArray, sites: IntArray) -> _Gains:
    """Try the sites together, and halve each set that wins back something."""
    trials = max(_TRIAL_STEPS // (now.system.A.nnz + len(now.priority) + 1_000), _FEWEST_TRIALS)
    likely = min(len(sites), len(wanted), trials // 2)
    spans = [(likely, len(sites))] * (likely < len(sites)) + [(each, each + 1) for each in reversed(range(likely))]
    count, priority = np.zeros(len(sites), dtype=np.int32), np.zeros(len(sites))
    while spans and trials:
        (start, end), trials = spans.pop(), trials - 1
        won = wanted[now.covered_with(sites[start:end])[wanted]]
        if end - start == 1:
            count[start], priority[start] = len(won), now.priority[won].sum()
        elif len(won):
            spans += [((start + end) // 2, end), (start, (start + end) // 2)]
    return _Gains(wanted, sites[count > 0], count[count > 0], priority[count > 0])
