"""Lagrangian relaxation of maximum coverage (Galvão and ReVelle 1996), which rules out most sites for a budget.

Give each target a multiplier between 0 and its weight. No plan then covers more than the weight above the multipliers,
plus what the budget buys of the multipliers near the sites, as if they added up. Subgradient steps lower that bound.
A site is out once the bound with that site bought is below a known plan.
"""

from dataclasses import dataclass
from time import monotonic

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.arrays import BoolArray, FloatArray, IntArray, indices
from reobserve.analytics.covering.problem import ROUNDING

_STEPS, _PATIENCE, _MOMENTUM, _FEW_SITES = 600, 10, 0.7, 30


@dataclass(frozen=True, eq=False)
class Narrowed:
    """The best `plan` that was met and a `bound` on the weight. Every plan as good has only `kept` sites."""

    plan: IntArray
    bound: float
    kept: BoolArray


def narrowed(
    near: csr_array, weight: FloatArray, price: FloatArray, budget: float, plan: IntArray, deadline: float
) -> Narrowed:
    """`near` has a row of ones for each site, and a column for each target. `plan` holds rows that the budget buys."""
    sites, times = np.arange(len(price), dtype=np.int32), _times_near(near, plan)
    best, bound = float(weight[times > 0].sum()), float(weight.sum())
    multiplier, direction = weight / np.maximum(times + 0.5, 1), np.zeros(len(weight))
    kept, size, stalled = np.ones(len(price), dtype=bool), 1.0, 0
    if price.min(initial=0) == price.max(initial=0) > 0 and np.isfinite(budget):
        budget = budget // price[0] * price[0]
    for _ in range(_STEPS):
        if monotonic() > deadline or np.count_nonzero(kept) <= len(plan) + _FEW_SITES:
            break
        if 2 * np.count_nonzero(kept) < len(sites):
            near, sites = near[indices(kept[sites])], indices(kept)
        worth, cost = near @ multiplier, price[sites]
        rate = np.divide(worth, cost, out=np.full(len(cost), np.inf), where=cost > 0)
        order = np.argsort(-rate, kind="stable")
        spent = np.cumsum(cost[order])
        bought = order[: np.searchsorted(spent, budget, side="right")]
        times = _times_near(near, bought)
        if (value := float(weight[times > 0].sum())) > best * (1 + ROUNDING):
            best, plan = value, sites[bought]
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


def _times_near(near: csr_array, sites: IntArray) -> IntArray:
    rows = [near.indices[near.indptr[site] : near.indptr[site + 1]] for site in sites.tolist()]
    return np.bincount(np.concatenate([near.indices[:0], *rows]), minlength=near.shape[1]).astype(np.int32)
