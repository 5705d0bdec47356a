"""Cheapest covers over many scenarios, whose integer programme is too large to solve whole."""

from dataclasses import replace

import numpy as np

from reobserve.analytics.arrays import IntArray, indices, marked
from reobserve.analytics.covering.cutting import Clock
from reobserve.analytics.covering.problem import ROUNDING, Found, Problem
from reobserve.analytics.covering.search import search
from reobserve.analytics.execution import Execution

# So many states make a programme that is quick, and so many more join it in each round.
_FEW_STATES = 60


def cheapest_cover(problem: Problem, time_limit: float, execution: Execution) -> Found | None:
    """Improve on the greedy plan by a series of smaller problems. None where the general search does as well."""
    wanted = indices((problem.weight > 0) & ~problem.now.covered)
    if problem.budget is not None or problem.robust or problem.distinct or len(wanted) <= _FEW_STATES:
        return None
    if not problem.whole and (problem.price[problem.candidates] % 1).any():
        return None
    clock = Clock(time_limit, execution)
    greedy = search(problem, time_limit, execution=execution, exact=False)
    if greedy.states is None or greedy.proven:
        return greedy
    improve = _by_hardest_states if problem.whole else _by_budgets
    return problem.found(*improve(problem, greedy.states, greedy.bound, clock))


def _by_budgets(problem: Problem, best: IntArray, bound: float, clock: Clock) -> tuple[IntArray, float]:
    """With whole prices, a plan is the cheapest once a budget of one less cannot cover the share."""
    while clock.left > 0 and (cost := problem.cost(best)) > bound:
        for exact in (False, True):
            cheaper = search(replace(problem, budget=cost - 1), clock.left, execution=clock.execution, exact=exact)
            if cheaper.bound < problem.need * (1 - ROUNDING):
                return best, cost
            if cheaper.states is not None and problem.solves(cheaper.states):
                best = cheaper.states
                break
        else:
            break
    return best, bound


def _by_hardest_states(problem: Problem, best: IntArray, bound: float, clock: Clock) -> tuple[IntArray, float]:
    """Cover the states that the fewest sites see. Their price is a bound, and those that are left out join them."""
    now, count = problem.now, len(problem.price)
    assert now.nearness is not None
    ease = np.zeros(count)
    for site in problem.candidates:
        ease += now.nearness.near(site[None]).reshape(-1, count).sum(axis=0)
    hard, left = np.zeros(count, dtype=bool), indices((problem.weight > 0) & ~now.covered)
    while clock.left > 0 and problem.cost(best) > bound * (1 + ROUNDING):
        hard |= marked(count, left[np.argsort(ease[left], kind="stable")[:_FEW_STATES]])
        part = search(replace(problem, weight=problem.weight * hard), clock.left, [best], clock.execution)
        assert part.states is not None
        bound, left = max(bound, part.bound), indices((problem.weight > 0) & ~now.covered_with(part.states))
        if not len(left):
            return min(best, part.states, key=problem.cost), bound
    return best, bound
