"""The cheapest meters that make some states known, and that keep them known when any one device fails.

Independent meters form a matroid, so the greedy choice is the best where they need only span the wanted states. The
rest is a hitting set: every solution of the balances that moves a wanted state must be seen by some meter. The integer
programme starts with none of those constraints, and gains the ones that each of its answers violates.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from heapq import heapify, heappop, heappush
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.arrays import NO_STATES, BoolArray, FloatArray, IntArray, indices, marked
from reobserve.analytics.balances.factors import Factors
from reobserve.analytics.balances.rank import Rank
from reobserve.analytics.covering.cutting import Clock, cutting_planes
from reobserve.analytics.covering.problem import Found, Problem, meets
from reobserve.analytics.covering.programme import Programme
from reobserve.analytics.model.matrices import sparse_matrix, stacked

if TYPE_CHECKING:
    from reobserve.analytics.balances.coverage import BalanceCoverage

# The failures of a round that get a constraint on rank, which takes an elimination each.
_RANK_CUTS = 20

# Rows that mark sites, and how many new meters each row needs on them.
Cuts = tuple[csr_array, FloatArray]


def cheapest(now: BalanceCoverage, problem: Problem, clock: Clock) -> Found:
    """Solve a problem that wants every state of some weight."""
    return _Search(now, problem, clock).run()


def needed_sites(now: BalanceCoverage, added: IntArray, targets: IntArray) -> list[IntArray]:
    """For each unknown target, the sites that would see the solution which moves it and which the fewest would see."""
    moved = stacked(*_circuits(now.with_sensors(added).rank, now.allowed)).astype(bool)
    seen = csr_array(moved @ _read_by(now, indices(now.allowed)))
    sizes, by_state = np.diff(seen.indptr), moved.T.tocsr()
    moving = (by_state.indices[by_state.indptr[target] : by_state.indptr[target + 1]] for target in targets)
    return [
        seen.indices[seen.indptr[at] : seen.indptr[at + 1]] for at in (each[sizes[each].argmin()] for each in moving)
    ]


def _circuits(rank: Rank, sites: BoolArray) -> Iterator[csr_array]:
    """With the sites left free, each solution is seen from one site and from whichever others it cannot avoid."""
    return Factors.of(rank.matrix, sites.astype(np.int32)).null_basis()


def _read_by(now: BalanceCoverage, sites: IntArray) -> csr_array:
    """A row for each state, marking the sites whose meter reads it."""
    owner, read = now.readings(sites)
    return sparse_matrix(read, sites[owner], 1.0, (len(now.priority),) * 2)


def _together(cuts: list[Cuts]) -> Cuts:
    return stacked(*(rows for rows, _ in cuts)), np.concatenate([needs for _, needs in cuts])


@dataclass(frozen=True, eq=False)
class _Search:
    now: BalanceCoverage
    problem: Problem
    clock: Clock
    cuts: list[Cuts] = field(default_factory=list)

    def run(self) -> Found:
        problem, price = self.problem, self.problem.price
        if self._holds(NO_STATES):
            return Found(NO_STATES, True, 0.0)
        if not self._holds(np.repeat(self.sites, problem.copies)):
            return Found(None, True, np.inf)
        start, bound = self._greedy() if self.single else (NO_STATES, float(price[self.sites].min()))
        programme = Programme(problem, self.sites)

        def mended(states: IntArray) -> IntArray:
            known = len(self.cuts)
            states = self._mended(states, bound)
            if len(self.cuts) > known:
                programme.demand_all(*_together(self.cuts[known:]))
            return states

        best = mended(start)
        if programme.cuts:
            found, bound = cutting_planes(programme, best, bound, lambda answer: mended(answer.states), self.clock)
            best = best if found is None else found
        return problem.found(best, bound)

    @cached_property
    def wanted(self) -> BoolArray:
        return self.problem.weight > 0

    @cached_property
    def sites(self) -> IntArray:
        """The states that may get a meter, which must read something unknown unless it is there as a spare."""
        now, problem = self.now, self.problem
        useful = np.isfinite(problem.price) & now.useful_sites(indices(self.wanted), problem.robust)
        return indices(useful & ~(marked(len(useful), now.sites) & problem.distinct))

    @cached_property
    def read_by(self) -> csr_array:
        return _read_by(self.now, self.sites)

    @property
    def readable(self) -> BoolArray:
        return np.asarray(np.diff(self.read_by.indptr) > 0)

    @property
    def single(self) -> bool:
        """Whether each new meter reads one state."""
        return bool(self.read_by.nnz == len(self.sites))

    def _greedy(self) -> tuple[IntArray, float]:
        """The cheapest basis among the sites that the wanted states determine, and a bound on any plan's cost."""
        rank, price = self.now.rank, self.problem.price
        closure = rank.reading(indices(self.wanted & ~rank.known))
        inside = self._basis(self.sites[closure.known[self.sites]])
        anywhere = inside if closure.known[self.sites].all() else self._basis(self.sites)
        needed = closure.factors.rank - rank.factors.rank
        spare = price[self.sites].min() * self.problem.robust
        return inside, float(np.sort(price[anywhere])[:needed].sum() + spare)

    def _basis(self, sites: IntArray) -> IntArray:
        """Eliminate the dearest states first, and the cheapest meters are left free. Among equals, flows are."""
        tier = np.zeros(len(self.wanted), dtype=np.int32)
        sites = sites[~self.now.covered[sites]]
        level = np.unique(-self.problem.price[sites], return_inverse=True)[1]
        tier[sites] = 1 + 2 * level + self.now.topology.is_flow[sites]
        free = Factors.of(self.now.rank.matrix, tier).free
        return np.sort(free[tier[free] > 0])

    def _holds(self, states: IntArray) -> bool:
        after = self.now.with_sensors(states) if len(states) else self.now
        return bool(after.covered[self.wanted].all()) and not (
            self.problem.robust and (after.device_losses @ self.wanted).any()
        )

    def _violated(self, states: IntArray) -> list[Cuts]:
        """Constraints that new meters on these states fail."""
        after, robust = self.now.with_sensors(states) if len(states) else self.now, self.problem.robust
        if (self.wanted & ~after.covered).any():
            basis = _circuits(after.rank, marked(len(self.wanted), self.sites))
            return [*self._hitting(basis, 1 + robust), *self._rank_cut(after.rank, robust)]
        if not robust or not len(fatal := indices(after.device_losses @ self.wanted)):
            return []
        is_new = fatal >= self.now.devices
        # The direction that goes dark may also move states that were never known.
        unknown = csr_array(np.ones((len(fatal), 1), dtype=bool)) @ csr_array([~after.covered & self.readable])
        cuts = [*self._hitting(iter([after.device_losses[fatal] + unknown]), 1 + is_new)]
        for device in fatal[~is_new & (np.bincount(after.device)[fatal] > 1)][:_RANK_CUTS].tolist():
            rest = after.without(device).rank
            cuts += [*self._hitting(rest.factors.null_basis(), 1), *self._rank_cut(rest, False)]
        return cuts

    def _hitting(self, batches: Iterator[csr_array], need: IntArray | int) -> Iterator[Cuts]:
        for batch in batches:
            moved = batch.astype(bool)
            kept = indices(moved @ self.wanted)
            yield (moved[kept] @ self.read_by).sign(), np.broadcast_to(need, batch.shape[0])[kept].astype(float)

    def _rank_cut(self, rank: Rank, spare: bool) -> Iterator[Cuts]:
        """The unknown states need as many meters among them as they lack in rank."""
        if self.single and (lack := rank.reading(indices(self.wanted)).factors.rank - rank.factors.rank) > 1:
            yield csr_array(1.0 * marked(len(self.wanted), self.sites)[None] * ~rank.known), np.array([lack + spare])

    def _mended(self, states: IntArray, bound: float) -> IntArray:
        """Add meters greedily until nothing is violated, and then drop those that the time allows to prove idle."""
        given = len(states)
        while cuts := self._violated(states):
            self.cuts.extend(cuts)
            states = np.append(states, self._hit(_together(cuts)[0], states))
        if len(states) > given and not meets(self.problem.cost(states), bound):
            states = self._pruned(states)
        return np.sort(states)

    def _hit(self, rows: csr_array, states: IntArray) -> IntArray:
        """Chvátal's greedy cover: one more meter for each row."""
        by_site, price, taken = rows.T.tocsr(), self.problem.price + 1e-9, []
        room = np.bincount(states, minlength=len(price)) < self.problem.copies
        sizes, waiting = np.diff(by_site.indptr), np.ones(rows.shape[0], dtype=bool)
        heap = [(-sizes[site] / price[site], site) for site in indices(room & (sizes > 0)).tolist()]
        heapify(heap)
        while heap:
            worth, site = heappop(heap)
            own = by_site.indices[by_site.indptr[site] : by_site.indptr[site + 1]]
            if (fresh := -np.count_nonzero(waiting[own]) / price[site]) == worth:
                waiting[own] = False
                taken.append(site)
            elif fresh:
                heappush(heap, (fresh, site))
        return np.array(taken, dtype=np.int32)

    def _pruned(self, states: IntArray) -> IntArray:
        """Only a meter that no known constraint depends on is worth a trial."""
        rows, needs = _together(self.cuts)
        slack, by_site = rows @ np.bincount(states, minlength=rows.shape[1]) - needs, rows.T.tocsr()
        states = states[np.argsort(-self.problem.price[states], kind="stable")]
        kept = np.ones(len(states), dtype=bool)
        for at, site in enumerate(states.tolist()):
            own = by_site.indices[by_site.indptr[site] : by_site.indptr[site + 1]]
            if (slack[own] > 0).all() and self.clock.left > 0:
                kept[at] = False
                kept[at] = not self._holds(states[kept])
                slack[own] -= not kept[at]
        return states[kept]
