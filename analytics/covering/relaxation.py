"""Lagrangian relaxation of maximum coverage (Galvão and ReVelle 1996), which rules out most sites for a budget.

Give each target a multiplier between 0 and its weight. No plan then covers more than the weight above the multipliers,
plus what the budget buys of the multipliers near the sites, as if they added up. Subgradient steps lower that bound.
A site is out once the bound with that site bought is below a known plan.
"""

from dataclasses import dataclass, replace
from time import monotonic

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.arrays import BoolArray, FloatArray, IntArray, indices, marked
from reobserve.analytics.covering.cutting import Clock
from reobserve.analytics.covering.problem import ROUNDING, Problem

_STEPS, _PATIENCE, _MOMENTUM, _FEW_SITES = 600, 10, 0.7, 30
_EXCHANGE_EVERY, _MOST_EXCHANGES, _MOST_PAIRS = 50, 20, 3 * 10**7


@dataclass(frozen=True, eq=False)
class Narrowed:
    """The best `plan` that was met and a `bound` on the weight. Every plan as good has only `kept` sites."""

    plan: IntArray
    bound: float
    kept: BoolArray


def narrowed_problem(problem: Problem, plan: IntArray, clock: Clock) -> tuple[Problem, IntArray, float] | None:
    """The problem without the sites that are out, a plan at least as good, and a bound. None if it does not apply."""
    if not (near := problem.now.nearness) or not problem.by_nearness or problem.distinct or problem.robust:
        return None
    sites, weight = problem.candidates, problem.item_weight * (problem.short > 0)
    if (pairs := near.members(sites, weight, _MOST_PAIRS)) is None or not len(pairs.indices):
        return None
    start, halfway = np.searchsorted(sites, plan).astype(np.int32), (monotonic() + clock.deadline) / 2
    found = narrowed(pairs.matrix(len(weight)), weight, problem.price[sites], problem.spendable, start, halfway)
    price = np.where(marked(len(problem.price), sites[found.kept]), problem.price, np.inf)
    return replace(problem, price=price), sites[found.plan], found.bound + (problem.item_weight - weight).sum()


def narrowed(
    near: csr_array, weight: FloatArray, price: FloatArray, budget: float, plan: IntArray, deadline: float
) -> Narrowed:
    """`near` has a row of ones for each site, and a column for each target. `plan` holds rows that the budget buys."""
    sites, times = np.arange(len(price), dtype=np.int32), _times_near(near, plan)
    best, bound = float(weight[times > 0].sum()), float(weight.sum())
    multiplier, direction = weight / np.maximum(times + 0.5, 1), np.zeros(len(weight))
    kept, size, stalled = np.ones(len(price), dtype=bool), 1.0, 0
    if len(price) and price.min() == price.max() > 0 and np.isfinite(budget):
        # With one price for all, the odd part of the budget buys nothing.
        budget = budget // price[0] * price[0] * (1 + ROUNDING)
    for turn in range(1, _STEPS):
        if monotonic() > deadline or np.count_nonzero(kept) <= len(plan) + _FEW_SITES:
            break
        if 2 * np.count_nonzero(kept) < len(sites):
            near, sites = near[indices(kept[sites])], indices(kept)
        worth, cost = near @ multiplier, price[sites]
        rate = np.divide(worth, cost, out=np.full(len(cost), np.inf), where=cost > 0)
        order = np.argsort(-rate, kind="stable").astype(np.int32)
        spent = np.cumsum(cost[order])
        bought = order[: np.searchsorted(spent, budget, side="right")]
        times = _times_near(near, bought)
        tried = bought if turn % _EXCHANGE_EVERY else _exchanged(near, weight, cost, budget, bought)
        if (value := float(weight[_times_near(near, tried) > 0].sum())) > best * (1 + ROUNDING):
            best, plan = value, sites[tried]
        # The first site that the budget cannot buy whole sets the price of money.
        money, excess = 0.0, times - 1.0
        if len(bought) < len(order):
            part = order[len(bought), None]
            money = float(rate[part[0]])
            excess += _times_near(near, part) * (budget - cost[bought].sum()) / cost[part]
        margin = worth - money * cost
        relaxed = float((weight - multiplier).sum() + margin[bought].sum() + (money and money * budget))
        kept[sites[relaxed + np.minimum(margin, 0) < best * (1 - ROUNDING)]] = False
        stalled = 0 if relaxed < bound else stalled + 1
        bound, size = min(bound, relaxed), size / 2 if stalled and not stalled % _PATIENCE else size
        excess[np.where(excess > 0, multiplier <= 0, multiplier >= weight)] = 0
        direction = excess + _MOMENTUM * direction
        if bound <= best * (1 + ROUNDING) or not direction.any():
            break
        step = size * (relaxed - best) / (direction**2 @ weight)
        multiplier = np.clip(multiplier - step * direction * weight, 0, weight)
    return Narrowed(plan, max(bound, best), kept)


def _exchanged(near: csr_array, weight: FloatArray, price: FloatArray, budget: float, plan: IntArray) -> IntArray:
    """Teitz and Bart's interchange: make the best exchange of one site for another until none gains."""
    plan = plan.copy()
    for _ in range(min(len(plan), _MOST_EXCHANGES)):
        times = _times_near(near, plan)
        alone = csr_array(near[plan].multiply(weight * (times == 1)))
        alone.eliminate_zeros()
        gain = (near @ alone.T).toarray() - alone.sum(axis=1) + (near @ (weight * (times == 0)))[:, None]
        gain[price[:, None] - price[plan] > budget - price[plan].sum()] = 0
        site, slot = np.unravel_index(gain.argmax(), gain.shape)
        if gain[site, slot] <= ROUNDING * weight.sum():
            break
        plan[slot] = site
    return plan


def _times_near(near: csr_array, sites: IntArray) -> IntArray:
    rows = [near.indices[near.indptr[site] : near.indptr[site + 1]] for site in sites.tolist()]
    return np.bincount(np.concatenate([near.indices[:0], *rows]), minlength=near.shape[1]).astype(np.int32)
