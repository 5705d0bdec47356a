"""The exact search: a greedy plan first, then the integer programme, with a cut for each way that rank defeats it.

A set of sensors that leaves a state uncovered is grown to a largest one that still does. Every plan that covers the
state has a sensor outside that set, which is the cut (the implicit hitting set method of Moreno-Centeno and Karp).
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from time import monotonic

import numpy as np

from reobserve.analytics.arrays import NO_STATES, BoolArray, IntArray, indices
from reobserve.analytics.covering.cutting import Clock, cutting_planes
from reobserve.analytics.covering.greedy import Reach, by_gains, by_nearness, by_trial, least_price, most_gain
from reobserve.analytics.covering.problem import ROUNDING, Found, Problem, Violation, meets, rounded_up
from reobserve.analytics.covering.programme import Programme, Relaxed
from reobserve.analytics.covering.relaxation import narrowed_problem
from reobserve.analytics.errors import InputError
from reobserve.analytics.execution import LOCAL, Execution

TIME_LIMIT = 30.0
_CUTS_A_ROUND = 10
# Trials × (states + edges) that are spent on making a plan sensible, however short the time.
_GRACE_STEPS = 10**6


def check_time_limit(seconds: float) -> None:
    """Refuse a limit that is no length of time."""
    if not seconds >= 0:
        raise InputError(f"the time limit is {seconds}. It must be 0 seconds or more.")


def search(
    problem: Problem,
    time_limit: float,
    hints: Sequence[IntArray] = (),
    execution: Execution = LOCAL,
    exact: bool = True,
) -> Found:
    """The best plan that the time allows. It is always checked, and no worse than any sound one among the `hints`.

    Without `exact` it stops short of the integer programme.
    """
    run = _Search(problem, Clock(time_limit, execution), exact)
    return run.cheapest(hints) if problem.budget is None else run.most()


@dataclass(frozen=True, eq=False)
class _Search:
    problem: Problem
    clock: Clock
    exact: bool = True

    @cached_property
    def reach(self) -> Reach | None:
        near = self.problem.now.nearness
        return None if near is None else Reach(self.problem, self.problem.candidates, near)

    def cheapest(self, hints: Sequence[IntArray]) -> Found:
        problem = self.problem
        if problem.solves(NO_STATES):
            return Found(NO_STATES, True, 0.0)
        best = min([*filter(problem.solves, hints), *map(self._mended, self._greedy_orders())], key=problem.objective)
        if best is None and not problem.distinct:
            return Found(None, True, np.inf)
        bound = problem.cost(best) if best is not None and self._needs_a_site_as_dear(best) else self._least_price()
        best, bound = self._improved(best, bound, self._cut_short_plan)
        if best is None:
            return Found(None, bool(bound == np.inf) or not len(problem.candidates), bound)
        return problem.found(best, rounded_up(bound, problem.price[problem.candidates]))

    def _needs_a_site_as_dear(self, best: IntArray) -> bool:
        """Whether all the sites that cost less than a plan of one fall short together. That spares loading HiGHS."""
        problem, sites = self.problem, self.problem.candidates
        if len(best) > 1 or not problem.by_nearness:
            return False
        return not problem.enough(problem.reached(sites[problem.price[sites] < problem.cost(best)]))

    def most(self) -> Found:
        problem, sites, starts = self.problem, self.problem.candidates, self._greedy_orders()
        if len(np.unique(problem.price[sites])) > 1:
            # By gain for the price, a cheap trifle can leave too little for the one site that matters.
            gains = self.reach.first_gains if self.reach else problem.now.gains(sites, problem.weight[None])[:, 0]
            starts.append(sites[np.argsort(-gains, kind="stable")[:1]])
        start = min(starts, key=problem.objective)
        if problem.now.scenarios > 1 and (narrow := narrowed_problem(problem, start, self.clock)):
            fewer, start, most = narrow
            return replace(self, problem=fewer)._most_from(start, most)
        return self._most_from(start, self._most_weight(start))

    def _most_from(self, start: IntArray, most: float) -> Found:
        problem, sites = self.problem, self.problem.candidates
        best, bound = self._improved(start, -most, self._cut_false_claims)
        assert best is not None
        enough = problem.value(best) * (1 - ROUNDING**1.5)
        best = self._pruned(best, lambda states: problem.value(states) >= enough)
        found = problem.found(best, bound if len(sites) else problem.objective(best))
        return replace(found, states=self._cheapest_as_good(best)) if found.proven and len(best) else found

    def _cheapest_as_good(self, best: IntArray) -> IntArray:
        """Among the plans that cover as much, the cheapest that is found in a second, or in as long again."""
        problem, value = self.problem, self.problem.value(best)
        alike = problem.by_nearness and not problem.distinct and not np.ptp(problem.price[problem.candidates])
        if alike and problem.value(problem.candidates) > value * (1 + ROUNDING):
            # With one price for all, a smaller plan that was as good could add a site, and beat the best.
            return np.sort(best)
        seconds = min(self.clock.left, max(monotonic() - self.clock.started, 1.0))
        same = replace(problem, budget=None, share=min(value / problem.weight.sum(), 1 - ROUNDING**1.5))
        found = search(same, seconds, [best]).states if seconds > 0 else None
        return np.sort(found if found is not None and meets(problem.objective(found), -value) else best)

    def _improved(
        self, best: IntArray | None, bound: float, cut: Callable[[Programme, Relaxed], IntArray | None]
    ) -> tuple[IntArray | None, float]:
        """Run the integer programme, unless the plan meets the bound already or the problem is too large."""
        problem = self.problem
        if meets(problem.objective(best), bound) or self.clock.left <= 0 or not (self.exact and problem.now.provable):
            return best, bound
        if self.reach and self.reach.pairs is None:
            return best, bound
        programme = Programme(problem, problem.candidates, self.reach.pairs if self.reach else None)
        if not programme.fits:
            return best, bound
        return cutting_planes(programme, best, bound, lambda relaxed: cut(programme, relaxed), self.clock)

    def _cut_short_plan(self, programme: Programme, relaxed: Relaxed) -> IntArray | None:
        """Add cuts for the ways in which the solver's plan falls short, and give that plan mended."""
        problem = self.problem
        violations = list(islice(problem.violations(relaxed.states), _CUTS_A_ROUND))
        mended = self._mended(relaxed.states) if violations else relaxed.states
        for case in violations:
            missed = indices((problem.weight > 0) & ~case.installed.covered_with(case.added))[:_CUTS_A_ROUND]
            for fails in map(_misses, missed) if problem.whole else [lambda reached: not problem.enough(reached)]:
                programme.demand(self._outside(case, fails), case.count)
        return mended

    def _cut_false_claims(self, programme: Programme, relaxed: Relaxed) -> IntArray:
        """Add cuts for the items that the solver's plan does not really cover."""
        false = relaxed.claimed[~self.problem.reached(relaxed.states)[relaxed.claimed]]
        if len(false) and (needed := self.problem.now.needed_sites(relaxed.states, false)) is not None:
            for target, sites in zip(false.tolist(), needed, strict=True):
                programme.tie(target, sites)
            return relaxed.states
        for target in false[:_CUTS_A_ROUND].tolist():
            programme.tie(target, self._outside(Violation(self.problem.now, relaxed.states, 1), _misses(target)))
        return relaxed.states

    @property
    def _trial_steps(self) -> int:
        system = self.problem.now.system
        return int(system.A.nnz) + len(system.states) + 1_000

    def _greedy_orders(self) -> list[IntArray]:
        problem, deadline = self.problem, self.clock.deadline
        if self.reach is None:
            orders = [by_gains(problem, problem.candidates, (monotonic() + deadline) / 2)]
        else:
            orders = [by_nearness(self.reach, deadline)]
            if not (problem.by_nearness or problem.whole or problem.robust) and self._trial_steps <= _GRACE_STEPS // 10:
                orders.append(by_trial(self.reach, (monotonic() + deadline) / 2))
        if problem.budget is None and (problem.by_majority or not problem.whole):
            return [
                order[: bisect_left(range(len(order)), True, key=lambda end: problem.solves(order[:end]))]
                for order in orders
            ]
        return orders

    def _least_price(self) -> float:
        """A lower bound on the price: one sensor, and the fractional knapsack of what is near each site."""
        problem, price = self.problem, np.tile(self.problem.price[self.problem.candidates], self.problem.copies)
        one = float(price.min()) if len(price) else 0.0
        if self.reach is None or problem.by_majority:
            return one
        if problem.whole:
            wanted = float(problem.weight[problem.targets] @ problem.short[problem.targets])
        else:
            wanted = problem.need - problem.item_weight[problem.short <= problem.robust].sum()
        return max(least_price(np.tile(self.reach.bounds(), problem.copies), price, wanted * (1 - ROUNDING)), one)

    def _most_weight(self, start: IntArray) -> float:
        """An upper bound on the weight: what all candidates cover, and what the budget could add to a plan or none."""
        problem, reach, weight = self.problem, self.reach, self.problem.item_weight
        if reach is None:
            return problem.value(problem.candidates)
        bounds = [weight[(problem.short == 0) | reach.nearness.near(reach.sites)].sum()]
        for states in (NO_STATES, start):
            near = (problem.short == 0) | reach.nearness.near(states)
            gains = reach.bounds(np.where(near, reach.nearness.settled, reach.weight) if len(states) else None)
            bounds.append(weight[near].sum() + most_gain(gains, problem.price[reach.sites], problem.spendable))
        return float(min(bounds))

    def _mended(self, states: IntArray) -> IntArray | None:
        """These states with more until they are enough, less those that are then not needed."""
        problem = self.problem

        def mends(more: IntArray) -> bool:
            return case is not None and problem.enough(self._reached(case, more))

        while (case := next(problem.violations(states), None)) is not None:
            pool = problem.open_to(states)
            # Sensors that make up the whole rank are often enough, and far fewer than all.
            if (more := next(filter(mends, (case.installed.basis(case.added, pool), pool)), None)) is None:
                return None
            states = np.append(states, self._pruned(more, mends))
        return self._pruned(states, problem.solves)

    def _reached(self, case: Violation, more: IntArray) -> BoolArray:
        return self.problem.reached(np.append(case.added, more), case.installed)

    def _pruned(self, states: IntArray, holds: Callable[[IntArray], bool]) -> IntArray:
        """Drop what is not needed, the dearest first. This only tidies, so it gets little time."""
        states = states[np.argsort(self.problem.price[states], kind="stable")][::-1]
        deadline = monotonic() + self.clock.left / 4 if not self.problem.by_nearness else 0.0
        return states[~self._largest(len(states), lambda dropped: holds(states[~dropped]), deadline)]

    def _outside(self, case: Violation, fails: Callable[[BoolArray], bool]) -> IntArray:
        """The candidates outside a largest set with which the violation stays. Cheap ones join that set first."""
        rest = np.setdiff1d(self.problem.candidates, case.added)
        rest = rest[np.argsort(self.problem.price[rest], kind="stable")]
        inside = self._largest(len(rest), lambda more: fails(self._reached(case, rest[more])), self.clock.deadline)
        return rest[~inside]

    def _largest(self, count: int, holds: Callable[[BoolArray], bool], deadline: float) -> BoolArray:
        """Mark a maximal set that passes a test, by bisection. Every subset of a set that passes must pass too."""
        marks, spans, grace = np.zeros(count, dtype=bool), [(0, count)] * (count > 0), _GRACE_STEPS
        while spans and (grace > 3 * self._trial_steps or monotonic() < deadline):
            (start, end), grace = spans.pop(), grace - self._trial_steps
            marks[start:end] = True
            if not holds(marks):
                marks[start:end] = False
                spans += [((start + end) // 2, end), (start, (start + end) // 2)] * (end - start > 1)
        return marks


def _misses(target: int) -> Callable[[BoolArray], bool]:
    return lambda reached: not reached[target]
