"""A covering problem as an integer programme for HiGHS.

x counts the new sensors on each candidate. To cover everything, each target needs so many of them near. Otherwise
y ≤ 1 says that a target has one device near it, and w ≤ 1 that it has two. A device's failure then costs the weight
near it that has no second. Rank comes in only through the cuts that the search adds, so the value is always a bound.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array, hstack, vstack

from reobserve.analytics.arrays import NO_STATES, FloatArray, IntArray, indices, numbering
from reobserve.analytics.covering.highs import minimise
from reobserve.analytics.covering.problem import Problem, rounded_up
from reobserve.analytics.model.matrices import sparse_matrix
from reobserve.analytics.structure.nearness import NOBODY, Pattern

# HiGHS does not look at the clock while it starts, and on a larger programme that takes more than the usual time.
_MOST_ENTRIES, _MOST_VARIABLES = 10**6, 30_000


@dataclass(frozen=True, eq=False)
class Relaxed:
    """The solver's best `states`, and the items that it takes them to cover."""

    states: IntArray
    claimed: IntArray


class Programme:
    """The constraints so far. The variables come in the blocks x, y, w, a (x > 0) and c (the weight covered).

    `pairs` has the targets near each of the sorted `sites`. Without it, the cuts are all that ties y to x.
    """

    def __init__(self, problem: Problem, sites: IntArray, pairs: Pattern | None = None) -> None:
        self.problem, self._sites, self.cuts = problem, sites, 0
        self._rows: list[tuple[csr_array, FloatArray]] = []
        self._demands: list[tuple[IntArray, int]] = []
        self._targets, self._widths = NO_STATES, {"x": len(sites), "y": 0, "w": 0, "a": 0, "c": 0}
        if pairs is not None or not problem.whole:
            self._cover(pairs)
        price = problem.price[sites]
        self._unit = float(price[price > 0].min()) if price.any() else 1.0
        if problem.budget is not None:
            self._at_least(-problem.spendable / self._unit, x=-price[None] / self._unit)
        if problem.distinct:
            site = np.unique(problem.now.site[sites], return_inverse=True)[1]
            self._at_least(-1, x=sparse_matrix(site, np.arange(len(site)), -1.0, (site.max(initial=-1) + 1, len(site))))

    @property
    def fits(self) -> bool:
        """Whether the solver should be asked."""
        return 0 < len(self._sites) <= sum(self._widths.values()) <= _MOST_VARIABLES and self._room >= 0

    @property
    def _room(self) -> int:
        return _MOST_ENTRIES - sum(rows.nnz for rows, _ in self._rows)

    def demand(self, sites: IntArray, count: int) -> None:
        """Add the cut that these candidates hold at least so many new sensors."""
        self._demands.append((np.searchsorted(self._sites, sites).astype(np.int32), count))
        self.cuts += 1

    def demand_all(self, rows: csr_array, counts: FloatArray) -> None:
        """Add many such cuts, if there is room. Each row has a column for every state, and marks some candidates."""
        if rows.nnz <= self._room:
            self._at_least(counts, x=rows[:, self._sites])
            self.cuts += len(counts)

    def tie(self, target: int, sites: IntArray) -> None:
        """Add the cut that a target is covered only with a new sensor among these candidates."""
        self._at_least(0, x=np.isin(self._sites, sites)[None], y=-1.0 * (self._targets == target)[None])
        self.cuts += 1

    def solve(self, seconds: float, waiting: Callable[[], None]) -> tuple[Relaxed | None, float]:
        """The best that the time allows, and a lower bound on the objective: infinity where there is no plan."""
        problem, (x, y, w, a, c) = self.problem, self._widths.values()
        if self._demands:
            columns, counts = zip(*self._demands, strict=True)
            row = np.repeat(np.arange(len(counts)), list(map(len, columns)))
            self._at_least(counts, x=sparse_matrix(row, np.concatenate(columns), 1.0, (len(counts), x)))
            self._demands.clear()
        if not self._rows:
            return Relaxed(NO_STATES, NO_STATES), 0.0
        price, objective = problem.price[self._sites] / self._unit, np.zeros(x + y + w + a + c)
        if problem.budget is None:
            # The solver's tolerances are absolute, so prices are scaled. A free state costs a trifle, or all are read.
            objective[:x] = np.where(price > 0, price, 1e-5 / x)
        else:
            objective[x : x + y] = -self._weight
        values, least, optimal = minimise(
            objective,
            vstack([rows for rows, _ in self._rows], format="csc"),
            np.concatenate([bounds for _, bounds in self._rows]),
            np.repeat([problem.copies, 1, np.inf], [x, y + w + a, c]),
            np.repeat([True, False, True, False], [x, y + w, a, c]),
            seconds,
            waiting,
        )
        if values is None:
            return None, least
        states, claimed = np.repeat(self._sites, np.round(values[:x]).astype(int)), values[x : x + y] > 0.5
        if problem.budget is None:
            bound = (
                problem.cost(states) if optimal else rounded_up((least - 2e-5) * self._unit, problem.price[self._sites])
            )
        else:
            bound = (-self._weight[claimed].sum() if optimal else least) * self._scale - self._safe
        return Relaxed(states, self._targets[indices(claimed)]), float(bound)

    def _cover(self, pairs: Pattern | None) -> None:
        """Add the constraints that say what is near the sensors."""
        problem, x, items = self.problem, len(self._sites), len(self.problem.short)
        near = csr_array((items, x))
        if pairs is not None:
            near = pairs.matrix(items).T.tocsr()
        targets, alike = self._merged(near)
        self._targets, weight = targets[np.unique(alike, return_index=True)[1]], problem.item_weight[targets]
        near, short = near[self._targets], problem.short[self._targets] * (pairs is not None)
        self._safe, weight = float(problem.weight.sum() - weight.sum()), np.bincount(alike, weight).astype(float)
        self._scale = float(weight.mean()) if len(weight) else 1.0
        self._weight = weight / self._scale
        y, twice = len(weight) * (problem.by_majority or not problem.whole), problem.robust and not problem.whole
        self._widths.update(y=y, w=y * twice, a=x * twice, c=int(twice))
        each, need = eye_array(y), (problem.need - self._safe) / self._scale
        if problem.by_majority:
            self._at_least(short - 1 - problem.robust, x=near, y=-each)
            _, row, unseen = np.unique(targets % len(problem.price), return_inverse=True, return_counts=True)
            self._at_least(unseen - problem.now.scenarios // 2, y=csr_array((np.ones(len(row)), (row, alike))))
        elif problem.whole:
            self._at_least(short, x=near)
        elif twice:
            self._at_least(short - 2, x=near, y=-each, w=-each)
            self._survives(near, need)
        else:
            self._at_least(short - 1, x=near, y=-each)
            if problem.budget is None:
                self._at_least(need, y=self._weight[None])

    def _merged(self, near: csr_array) -> tuple[IntArray, IntArray]:
        """The targets, and a number for each. Those with the same sites and devices near share it, and one variable."""
        problem, targets = self.problem, self.problem.targets
        if problem.budget is not None and not problem.by_nearness:
            targets = indices((problem.item_weight > 0) & ~problem.now.seen)
            return targets, np.arange(len(targets), dtype=np.int32)
        guard, known = problem.now.guards[0].tolist(), dict[tuple[int, bytes], int]()
        rows = ((guard[item], near.indices[near.indptr[item] : near.indptr[item + 1]].tobytes()) for item in targets)
        return targets, np.array([known.setdefault(row, len(known)) for row in rows], dtype=np.int32)

    def _survives(self, near: csr_array, need: float) -> None:
        weight, x, guard = self._weight, near.shape[1], self.problem.now.guards[0][self._targets]
        self._at_least(0, y=weight[None], c=[[-1.0]])
        self._at_least(need, c=[[1.0]])
        self._at_least(0, x=-eye_array(x), a=self.problem.copies * eye_array(x))
        around = csr_array(near.T * weight)
        self._at_least(need, w=around, a=-eye_array(x) * around.sum(axis=1), c=np.ones((x, 1)))
        guarded, devices = indices(guard != NOBODY), np.unique(guard[guard != NOBODY])
        row = numbering(self.problem.now.devices, devices)[guard[guarded]]
        around = sparse_matrix(row, guarded, weight[guarded], (len(devices), len(weight)))
        self._at_least(need + around.sum(axis=1), w=around, c=np.ones((len(devices), 1)))

    def _at_least(self, bound: Any, **blocks: Any) -> None:
        given = {name: csr_array(block, dtype=float) for name, block in blocks.items()}
        height = next(iter(given.values())).shape[0]
        row = [given.get(name, csr_array((height, width))) for name, width in self._widths.items()]
        self._rows.append((hstack(row, format="csr"), np.broadcast_to(bound, height).astype(float)))
