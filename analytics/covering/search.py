"""The exact search: a greedy plan first, then the integer programme, with a cut for each way that rank defeats it.

A set of sensors that leaves a state uncovered is grown to a largest one that still does. Every plan that covers the
state has a sensor outside that set, which is the cut (the implicit hitting set method of Moreno-Centeno and Karp).
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice
from time import monotonic

import numpy as np

from reobserve.analytics.arrays import BoolArray, IntArray, indices
from reobserve.analytics.covering.greedy import Reach, by_nearness, by_trial, least_price, most_gain
from reobserve.analytics.covering.problem import ROUNDING, Breach, Problem
from reobserve.analytics.covering.programme import Programme
from reobserve.analytics.errors import InputError
from reobserve.analytics.execution import LOCAL, Execution
from reobserve.analytics.structure.observability import NO_STATES

TIME_LIMIT = 30.0
# The rest of the time limit is for checking the plan and wiring it.
_SEARCHING = 0.75
_CUTS_A_ROUND = 10
# Trials × (states + edges) that are spent on making a plan sensible, however short the time.
_GRACE_STEPS = 10**6


@dataclass(frozen=True, eq=False)
class Found:
    """The states to read, sorted, and a state twice if it needs two sensors. None where no plan was found.

    No plan is cheaper than `bound` or, with a budget, covers more weight. `proven` says that this one meets it, or that
    there is none.
    """

    states: IntArray | None
    proven: bool
    bound: float


def check_time_limit(seconds: float) -> None:
    """Refuse a limit that is no length of time."""
    if not seconds >= 0:
        raise InputError(f"the time limit is {seconds}. It must be 0 seconds or more.")


def search(problem: Problem, time_limit: float, hints: Sequence[IntArray] = (), execution: Execution = LOCAL) -> Found:
    """The best plan that the time allows. It is always checked, and no worse than any sound one among the `hints`."""
    run = _Search(Reach(problem, problem.candidates), monotonic() + _SEARCHING * time_limit, time_limit, execution)
    return run.cheapest(hints) if problem.budget is None else run.most()


@dataclass(frozen=True, eq=False)
class _Search:
    reach: Reach
    deadline: float
    time_limit: float
    execution: Execution

    @property
    def problem(self) -> Problem:
        return self.reach.problem

    def cheapest(self, hints: Sequence[IntArray]) -> Found:
        problem = self.problem
        if problem.solves(NO_STATES):
            return Found(NO_STATES, True, 0.0)
        best = self._cheaper(None, *filter(problem.solves, hints), *map(self._mended, self._greedy_orders()))
        if best is None and not problem.distinct:
            return Found(None, True, np.inf)
        bound, programme = self._least_price(), None
        while (best is None or problem.cost(best) > bound * (1 + ROUNDING)) and self._has_time():
            if (programme := programme or self._programme()) is None:
                break
            relaxed = programme.solve(self.deadline - monotonic())
            bound = max(bound, relaxed.bound)
            if relaxed.states is None:
                break
            breaches = list(islice(problem.breaches(relaxed.states), _CUTS_A_ROUND))
            best = self._cheaper(best, self._mended(relaxed.states) if breaches else relaxed.states)
            if not breaches:
                break
            for breach in breaches:
                tests = map(_misses, indices((problem.weight > 0) & ~breach.covered(NO_STATES))[:_CUTS_A_ROUND])
                for fails in tests if problem.whole else [lambda covered: not problem.enough(covered)]:
                    programme.demand(self._outside(breach, fails), breach.count)
        if best is None:
            return Found(None, bool(bound == np.inf) or not len(problem.candidates), bound)
        if not (problem.price[self.reach.sites] % 1).any():
            bound = float(np.ceil(bound * (1 - ROUNDING)))
        proven = bool(problem.cost(best) <= bound * (1 + ROUNDING))
        return Found(np.sort(best), proven, problem.cost(best) if proven else bound)

    def most(self) -> Found:
        problem, reach = self.problem, self.reach
        starts = self._greedy_orders()
        if len(np.unique(problem.price[reach.sites])) > 1:
            # By gain for the price, a cheap trifle can leave too little for the one site that matters.
            starts.append(reach.sites[np.argsort(-reach.first_gains, kind="stable")[:1]])
        value, best = max(((problem.value(each), each) for each in starts), key=lambda pair: pair[0])
        bound, programme = min(self._most_weight(NO_STATES), self._most_weight(best)), None
        while value < bound * (1 - ROUNDING) and self._has_time():
            if (programme := programme or self._programme()) is None:
                break
            relaxed = programme.solve(self.deadline - monotonic())
            bound = min(bound, relaxed.bound)
            if relaxed.states is None:
                break
            covered = problem.now.covered_with(relaxed.states)
            if problem.weight[covered].sum() > value and problem.cost(relaxed.states) <= problem.spendable:
                value, best = float(problem.weight[covered].sum()), relaxed.states
            if covered[relaxed.claimed].all():
                break
            for target in relaxed.claimed[~covered[relaxed.claimed]][:_CUTS_A_ROUND].tolist():
                programme.tie(target, self._outside(Breach(problem.now, relaxed.states, 1), _misses(target)))
        proven = value >= bound * (1 - ROUNDING) or not len(reach.sites)
        best = self._pruned(best, lambda states: problem.value(states) >= value * (1 - ROUNDING**1.5))
        return Found(np.sort(best), proven, value if proven else bound)

    @property
    def _trial_steps(self) -> int:
        system = self.problem.now.system
        return int(system.A.nnz) + len(system.states) + 1_000

    def _has_time(self) -> bool:
        left = self.deadline - monotonic()
        if left > 0:
            self.execution.progress(
                1 - left / self.time_limit / _SEARCHING if left < np.inf else 0, "Searching for a better plan"
            )
        return left > 0

    def _programme(self) -> Programme | None:
        programme = None if self.reach.pairs is None else Programme(self.reach)
        return programme if programme and programme.fits else None

    def _greedy_orders(self) -> list[IntArray]:
        problem = self.problem
        orders = [by_nearness(self.reach, self.deadline)]
        if problem.rank_matters and not (problem.whole or problem.robust) and self._trial_steps <= _GRACE_STEPS // 10:
            orders.append(by_trial(self.reach, (monotonic() + self.deadline) / 2))
        if problem.budget is None and not problem.whole:
            return [
                order[: bisect_left(range(len(order)), True, key=lambda end: problem.solves(order[:end]))]
                for order in orders
            ]
        return orders

    def _least_price(self) -> float:
        problem, targets = self.problem, self.problem.targets
        gains, price = (
            np.tile(each, problem.copies) for each in (self.reach.bounds(), problem.price[self.reach.sites])
        )
        if problem.whole:
            wanted = float(problem.weight[targets] @ problem.short[targets])
        else:
            wanted = problem.need - problem.weight[problem.short <= problem.robust].sum()
        return max(least_price(gains, price, wanted * (1 - ROUNDING)), price.min() if len(price) else 0.0)

    def _most_weight(self, states: IntArray) -> float:
        """What is near these states or a working sensor, and all that the budget could add to that."""
        problem, reach = self.problem, self.reach
        near = (problem.short == 0) | problem.now.nearness.near(states)
        gains = reach.bounds(np.where(near, reach.done, reach.weight) if len(states) else None)
        more = most_gain(gains, problem.price[reach.sites], problem.spendable)
        return float(
            min(problem.weight[near].sum() + more, problem.weight[near | problem.now.nearness.near(reach.sites)].sum())
        )

    def _cheaper(self, *plans: IntArray | None) -> IntArray | None:
        return min((states for states in plans if states is not None), key=self.problem.cost, default=None)

    def _mended(self, states: IntArray) -> IntArray | None:
        """These states with more until they are enough, less those that are then not needed."""
        problem = self.problem
        while (breach := next(problem.breaches(states), None)) is not None:
            pool = problem.open_to(states)
            # Sensors that make up the whole rank are often enough, and far fewer than all.
            for more in (breach.installed.cover.rank_basis(breach.added, pool), pool):
                if problem.enough(breach.covered(more)):
                    states = np.append(states, self._pruned(more, lambda some: problem.enough(breach.covered(some))))
                    break
            else:
                return None
        return self._pruned(states, problem.solves)

    def _pruned(self, states: IntArray, holds: Callable[[IntArray], bool]) -> IntArray:
        """Drop what is not needed, the dearest first. This only tidies, so it gets little time."""
        states = states[np.argsort(self.problem.price[states], kind="stable")][::-1]
        deadline = monotonic() + (self.deadline - monotonic()) / 4 * self.problem.rank_matters
        return states[~self._largest(len(states), lambda dropped: holds(states[~dropped]), deadline)]

    def _outside(self, breach: Breach, fails: Callable[[BoolArray], bool]) -> IntArray:
        """The candidates outside a largest set with which the breach stays. Cheap ones join it first."""
        rest = np.setdiff1d(self.reach.sites, breach.added)
        rest = rest[np.argsort(self.problem.price[rest], kind="stable")]
        return rest[~self._largest(len(rest), lambda more: fails(breach.covered(rest[more])), self.deadline)]

    def _largest(self, count: int, holds: Callable[[BoolArray], bool], deadline: float) -> BoolArray:
        """Mark a maximal set for which a test holds, by halving. A test that holds for a set holds for its parts."""
        marks, spans, grace = np.zeros(count, dtype=bool), [(0, count)] * (count > 0), _GRACE_STEPS
        while spans and (grace > 3 * self._trial_steps or monotonic() < deadline):
            (start, end), grace = spans.pop(), grace - self._trial_steps
            marks[start:end] = True
            if not holds(marks):
                marks[start:end] = False
                spans += [((start + end) // 2, end), (start, (start + end) // 2)] * (end - start > 1)
        return marks


def _misses(target: int) -> Callable[[BoolArray], bool]:
    return lambda covered: not covered[target]
