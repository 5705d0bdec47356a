"""A covering problem as an integer programme for HiGHS.

x counts the new sensors on each candidate. To cover everything, each target needs so many of them near. Otherwise
y ≤ 1 says that a target has one device near it, and w ≤ 1 that it has two. A device's failure then costs the weight
near it that has no second. Rank comes in only through the cuts that the search adds, so the value is always a bound.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array, hstack, vstack

from reobserve.analytics.arrays import FloatArray, IntArray, indices
from reobserve.analytics.covering.greedy import Reach
from reobserve.analytics.model.matrices import sparse_matrix
from reobserve.analytics.structure.matching import numbering
from reobserve.analytics.structure.nearness import NOBODY

# HiGHS does not look at the clock while it starts, and on a larger programme that takes more than the usual time.
_MOST_ENTRIES, _MOST_VARIABLES = 10**6, 30_000
_INFEASIBLE = 2


@dataclass(frozen=True, eq=False)
class Relaxed:
    """The solver's best `states`, if it found any, and its bound on the price or on the weight covered.

    An infinite price says that there is no plan. `claimed` holds the states that it takes to be covered.
    """

    states: IntArray | None
    bound: float
    claimed: IntArray


class Programme:
    """The constraints so far. The variables come in the blocks x, y, w, a (x > 0) and c (the weight covered)."""

    def __init__(self, reach: Reach) -> None:
        assert reach.pairs is not None
        problem, pairs = reach.problem, reach.pairs
        self._problem, self._sites = problem, reach.sites
        self._rows: list[tuple[csr_array, FloatArray]] = []
        near = csr_array((np.ones(len(pairs.indices)), pairs.indices, pairs.indptr), (len(pairs), len(problem.price)))
        near = near.T.tocsr()
        self._targets, weight = self._merged(near)
        near, short = near[self._targets], problem.short[self._targets]
        self._scale = float(weight.mean()) if len(weight) else 1.0
        self._weight = weight = weight / self._scale
        self._safe = float(problem.weight.sum() - weight.sum() * self._scale)
        x, y, twice = len(reach.sites), len(weight) * (not problem.whole), problem.robust and not problem.whole
        self._widths = {"x": x, "y": y, "w": y * twice, "a": x * twice, "c": int(twice)}
        each, need = eye_array(y), (problem.need - self._safe) / self._scale
        if problem.whole:
            self._at_least(short, x=near)
        elif twice:
            self._at_least(short - 2, x=near, y=-each, w=-each)
            self._survives(near, need)
        else:
            self._at_least(short - 1, x=near, y=-each)
            if problem.budget is None:
                self._at_least(need, y=weight[None])
        price = problem.price[reach.sites]
        self._unit = float(price[price > 0].min()) if price.any() else 1.0
        if problem.budget is not None:
            self._at_least(-problem.spendable / self._unit, x=-price[None] / self._unit)
        if problem.distinct:
            site = np.unique(problem.site[reach.sites], return_inverse=True)[1]
            self._at_least(-1, x=sparse_matrix(site, np.arange(x), -1.0, (site.max(initial=-1) + 1, x)))

    @property
    def fits(self) -> bool:
        """Whether the solver should be asked."""
        small = 0 < len(self._sites) <= sum(self._widths.values()) <= _MOST_VARIABLES
        return small and sum(rows.nnz for rows, _ in self._rows) <= _MOST_ENTRIES

    def demand(self, sites: IntArray, count: int) -> None:
        """Ask for at least so many new sensors among these candidates."""
        self._at_least(count, x=np.isin(self._sites, sites)[None])

    def tie(self, target: int, sites: IntArray) -> None:
        """Count a target as covered only with a new sensor among these candidates."""
        self._at_least(0, x=np.isin(self._sites, sites)[None], y=-1.0 * (self._targets == target)[None])

    def solve(self, seconds: float) -> Relaxed:
        """The best that the time allows."""
        from scipy.optimize import Bounds, LinearConstraint, milp

        problem, (x, y, w, a, c) = self._problem, self._widths.values()
        price, objective = problem.price[self._sites] / self._unit, np.zeros(x + y + w + a + c)
        if problem.budget is None:
            # The solver's tolerances are absolute, so prices are scaled. A free state costs a trifle, or all are read.
            objective[:x] = np.where(price > 0, price, 1e-5 / x)
        else:
            objective[x : x + y] = -self._weight
        result = milp(
            objective,
            integrality=np.repeat([1, 0, 1, 0], [x, y + w, a, c]),
            bounds=Bounds(0, np.repeat([problem.copies, 1, np.inf], [x, y + w + a, c])),
            constraints=LinearConstraint(
                vstack([rows for rows, _ in self._rows]), np.concatenate([b for _, b in self._rows])
            ),
            options={"time_limit": max(seconds, 0.01), "mip_rel_gap": 0},
        )
        if result.x is None:
            unknown = 0.0 if problem.budget is None else np.inf
            return Relaxed(None, np.inf if result.status == _INFEASIBLE else unknown, self._targets[:0])
        states = np.repeat(self._sites, np.round(result.x[:x]).astype(int))
        claimed = result.x[x : x + y] > 0.5
        if problem.budget is None:
            bound = problem.cost(states) if result.status == 0 else (result.mip_dual_bound - 2e-5) * self._unit
        else:
            gain = self._weight[claimed].sum() if result.status == 0 else -result.mip_dual_bound
            bound = self._safe + gain * self._scale
        return Relaxed(states, float(bound), self._targets[indices(claimed)])

    def _merged(self, near: csr_array) -> tuple[IntArray, FloatArray]:
        """One target for all that have the same sites and devices near them, with their whole weight."""
        problem, targets = self._problem, self._problem.targets
        if problem.budget is not None and problem.rank_matters:
            targets = indices((problem.weight > 0) & ~problem.now.covered)
            return targets, problem.weight[targets]
        guard, known = problem.now.guards[0].tolist(), dict[tuple[int, bytes], int]()
        rows = (
            (guard[state], near.indices[near.indptr[state] : near.indptr[state + 1]].tobytes()) for state in targets
        )
        alike = np.array([known.setdefault(row, len(known)) for row in rows], dtype=np.int32)
        weight = np.bincount(alike, problem.weight[targets]).astype(float)
        return targets[np.unique(alike, return_index=True)[1]], weight

    def _survives(self, near: csr_array, need: float) -> None:
        weight, x, guard = self._weight, near.shape[1], self._problem.now.guards[0][self._targets]
        self._at_least(0, y=weight[None], c=[[-1.0]])
        self._at_least(need, c=[[1.0]])
        self._at_least(0, x=-eye_array(x), a=self._problem.copies * eye_array(x))
        around = csr_array(near.T * weight)
        self._at_least(need, w=around, a=-eye_array(x) * around.sum(axis=1), c=np.ones((x, 1)))
        guarded, devices = indices(guard != NOBODY), np.unique(guard[guard != NOBODY])
        row = numbering(self._problem.now.devices, devices)[guard[guarded]]
        around = sparse_matrix(row, guarded, weight[guarded], (len(devices), len(weight)))
        self._at_least(need + around.sum(axis=1), w=around, c=np.ones((len(devices), 1)))

    def _at_least(self, bound: Any, **blocks: Any) -> None:
        given = {name: csr_array(block, dtype=float) for name, block in blocks.items()}
        height = next(iter(given.values())).shape[0]
        row = [given.get(name, csr_array((height, width))) for name, width in self._widths.items()]
        self._rows.append((hstack(row, format="csr"), np.broadcast_to(bound, height).astype(float)))
