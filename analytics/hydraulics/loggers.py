"""Where loggers go: greedy plans, improved by exchanges, and a bound that holds although gains do not add up.

Two loggers may show a leak that neither shows alone, so coverage is not submodular and the usual bounds fail. A plan
is proven only where it meets the bound of `Trials.shares`, or where every single site was tried and one is the answer.
"""

from __future__ import annotations

from bisect import bisect_left
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from reobserve.analytics.arrays import NO_STATES, BoolArray, FloatArray, IntArray, indices
from reobserve.analytics.covering.cutting import Clock
from reobserve.analytics.covering.greedy import least_price, most_gain
from reobserve.analytics.covering.problem import ROUNDING, Found, Problem, rounded_up
from reobserve.analytics.hydraulics.detection import MOST_DENSE
from reobserve.analytics.hydraulics.response import blocks
from reobserve.analytics.hydraulics.trials import MOST_PAIRS, Trials

if TYPE_CHECKING:
    from reobserve.analytics.hydraulics.coverage import LeakCoverage

# One greedy plan counts what is covered, with progress only to break ties. The other looks further ahead.
_CREDITS = (1e-6, 0.7)
_MOST_ROUNDS = 4


def search_loggers(now: LeakCoverage, problem: Problem, clock: Clock) -> Found:
    """The best plan found in the time. The first greedy one is finished however long it takes."""
    run = _Search(now, problem, clock)
    return run.cheapest() if problem.budget is None else run.most()


@dataclass(frozen=True, eq=False)
class _Search:
    now: LeakCoverage
    problem: Problem
    clock: Clock

    def most(self) -> Found:
        problem, price = self.problem, self._price
        start = problem.value(NO_STATES)
        if not (len(price) and len(self._weight)):
            return Found(NO_STATES, True, start)
        count = problem.spendable // price.min() if price.min() else np.inf
        single = [int(np.lexsort((price, -self._singles))[0])]
        plans = [single] if count < 2 else [single, *map(self._exchanged, self._greedy_plans())]
        best = max(plans, key=lambda plan: (round(self._won(plan) / self._weight.sum(), 12), -price[plan].sum()))
        states = self._states(self._pruned(best, self._won(best)))
        bound = start + self._weight.sum()
        if not self._sampled:
            bound = problem.value(states) if count < 2 else start + self._most_won(count)
        return problem.found(states, -float(bound))

    def cheapest(self) -> Found:
        problem, price = self.problem, self._price
        if problem.solves(NO_STATES):
            return Found(NO_STATES, True, 0.0)
        bound = self._least_price()
        if bound == np.inf:
            return Found(None, True, bound)
        plans = [[at] for at in indices(self._singles >= self._wanted).tolist()]
        plans = sorted(plans, key=lambda plan: price[plan[0]])[:1]
        if not plans or price[plans[0][0]] > bound * (1 + ROUNDING):
            grown = self._greedy_plans()
            plans += [self._shortened(plan) for plan in grown if self._won(plan) >= self._wanted]
            if not plans and self._sampled and grown[0] and self._won(grown[0]) > 0:
                return self._continued(self._states(grown[0]), bound)
        sound = filter(problem.solves, map(self._states, sorted(plans, key=lambda plan: price[plan].sum())))
        return Found(None, False, bound) if (best := next(sound, None)) is None else problem.found(best, bound)

    def _continued(self, states: IntArray, bound: float) -> Found:
        """With fewer junctions left to cover, more sites can be tried."""
        now = self.now.with_sensors(states)
        more = replace(self, now=now, problem=replace(self.problem, now=now)).cheapest().states
        return Found(None if more is None else np.sort(np.append(states, more)), False, bound)

    @cached_property
    def _targets(self) -> IntArray:
        junctions = self.now.junctions
        return indices((self.problem.weight[junctions] > 0) & ~self.now.covered[junctions])

    @cached_property
    def _weight(self) -> FloatArray:
        return self.problem.weight[self.now.junctions[self._targets]]

    @cached_property
    def _wanted(self) -> float:
        """The weight that a plan must win, where there is no budget."""
        problem = self.problem
        spare = problem.weight.sum() - problem.need * (1 - ROUNDING)
        return float(self._weight.sum() - (self._weight.min() / 2 if problem.whole else spare))

    @cached_property
    def _open(self) -> IntArray:
        problem = self.problem
        sites = indices(np.isfinite(problem.price) & (problem.price <= problem.spendable))
        return np.setdiff1d(sites, self.now.sites) if problem.distinct else sites[~self.now.gauged[sites]]

    @property
    def _sampled(self) -> bool:
        """Whether only a seeded sample of the sites is tried."""
        return len(self._open) * len(self._targets) > MOST_PAIRS

    @cached_property
    def _trials(self) -> Trials:
        sites = self._open
        if self._sampled:
            # Sites that are not covered themselves are likelier to help, and so is that of a sensor that is down.
            rank = np.random.default_rng(0).random(len(sites)) * np.where(self.now.covered[sites], 3, 1)
            rank[np.isin(sites, self.now.system.H.indices)] = 0
            sites = np.sort(sites[np.argsort(rank, kind="stable")[: MOST_PAIRS // len(self._targets)]])
        return self.now.trials(sites, self._targets)

    @cached_property
    def _price(self) -> FloatArray:
        return self.problem.price[self._trials.sites]

    @cached_property
    def _singles(self) -> FloatArray:
        return self._trials.scores([], self._weight)

    def _states(self, plan: list[int]) -> IntArray:
        return np.sort(self._trials.sites[plan])

    def _won(self, plan: list[int]) -> float:
        return float(self._weight[self._trials.progress(plan) >= 1].sum())

    def _scores(self, plan: list[int], credit: float) -> FloatArray:
        """What each site would add to the plan, and 0 for those that it has or cannot afford."""
        scores = self._trials.scores(plan, self._weight, credit)
        scores[plan] = 0
        return np.asarray(scores * (self._price <= self.problem.spendable - self._price[plan].sum()))

    def _greedy_plans(self) -> list[list[int]]:
        credits = _CREDITS if self.problem.budget is not None else _CREDITS[::-1]
        plans = [self._grown(credits[0])]
        return plans + [self._grown(credit) for credit in credits[1:] if self.clock.left > 0]

    def _grown(self, credit: float) -> list[int]:
        plan: list[int] = []
        wanted = self._wanted if self.problem.budget is None else np.inf
        while (won := self._won(plan)) < wanted and len(plan) < MOST_DENSE:
            spent = self._price[plan].sum() / (self.problem.budget or np.inf)
            self.clock.execution.progress(float(min(max(won / self._weight.sum(), spent), 1)), "Placing loggers")
            if not (scores := self._scores(plan, credit)).any():
                break
            plan.append(int(np.argmax(scores / np.maximum(self._price, 1e-200))))
        return plan

    def _exchanged(self, plan: list[int]) -> list[int]:
        """Move each logger in turn to the best site given the others, until none gains by it."""
        for _ in range(_MOST_ROUNDS):
            before = self._won(plan)
            for _ in range(len(plan)):
                if self.clock.left <= 0:
                    return plan
                rest = plan[1:]
                scores = self._scores(rest, _CREDITS[0])
                if self.problem.budget is None:
                    scores *= self._price <= self._price[plan[0]]
                plan = [*rest, int(np.argmax(scores)) if scores.any() else plan[0]]
            if self._won(plan) <= before:
                break
        return plan

    def _pruned(self, plan: list[int], wanted: float) -> list[int]:
        """Drop the loggers that the weight can do without, the dearest first."""
        for position in sorted(plan, key=lambda at: -self._price[at]):
            rest = [other for other in plan if other != position]
            plan = rest if self._won(rest) >= wanted * (1 - ROUNDING**1.5) else plan
        return plan

    def _shortened(self, plan: list[int]) -> list[int]:
        """Drop the logger that is missed least, for as long as moving the others makes up for it."""
        plan = self._pruned(plan, self._wanted)
        while len(plan) > 2 and self.clock.left > 0:
            fewer = self._exchanged(max((plan[:at] + plan[at + 1 :] for at in range(len(plan))), key=self._won))
            if self._won(fewer) < self._wanted:
                break
            plan = fewer
        return plan

    def _reached(self, usable: BoolArray, count: float = np.inf) -> BoolArray:
        """Mark at least the junctions that so many of the usable sites can cover."""
        reached, sites = self._trials.within_reach(usable, count), self._trials.sites[usable]
        if len(sites) + len(self.now.device) <= MOST_DENSE:
            reached &= self.now.covered_with(sites)[self.now.junctions[self._targets]]
        return reached

    def _credits(self, weight: FloatArray) -> FloatArray:
        """For each site, a weight such that no plan wins more than the sum over its sites."""
        shares = (np.minimum(self._trials.shares(block), 1) @ weight for block in blocks(len(self._price)))
        return np.concatenate([np.empty(0), *shares])

    def _most_won(self, count: float) -> float:
        weight = self._weight * self._reached(np.ones(len(self._price), dtype=bool), count)
        most = min(weight.sum(), most_gain(self._credits(weight), self._price, self.problem.spendable))
        return float(most if (weight % 1).any() else np.floor(most * (1 + ROUNDING)))

    def _least_price(self) -> float:
        """A plan is one site that is enough, or two at least. It has one site so dear that the cheaper ones fail."""
        price = self._price
        if self._sampled or not len(price):
            return float(self.problem.price[self._open].min(initial=np.inf))
        levels = np.append(np.unique(price), np.inf)

        def may_do(at: int) -> bool:
            return bool(self._weight[self._reached(price <= levels[at])].sum() >= self._wanted)

        single = price[self._singles >= self._wanted].min(initial=np.inf)
        if single <= 2 * price.min():
            return float(single)
        dearest = levels[bisect_left(range(len(levels) - 1), True, key=may_do)]
        summed = least_price(self._credits(self._weight), price, self._wanted)
        return rounded_up(min(single, max(dearest + price.min(), summed)), price)
