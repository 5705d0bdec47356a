"""The lazy greedy algorithm (Minoux 1978), and the bounds that its gains give.

Coverage by nearness is submodular: a site's gain only falls as others are taken. So an old gain is an upper bound, and
only the site that looks best needs its gain computed again.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from heapq import heapify, heappop, heappush
from itertools import islice
from time import monotonic

import numpy as np

from reobserve.analytics.arrays import FloatArray, IntArray
from reobserve.analytics.covering.problem import Problem
from reobserve.analytics.structure.nearness import Nearness, Pattern

# The pairs of a site and a target that are kept in memory, and the steps of search that one pass may take.
_MOST_PAIRS, _MOST_STEPS = 4 * 10**6, 5 * 10**7
# A gain that puts a site last.
_UNTRIED = 1e-300


@dataclass(frozen=True, eq=False)
class Reach:
    """Which of a problem's targets are near each of the `sites`."""

    problem: Problem
    sites: IntArray
    nearness: Nearness

    @cached_property
    def weight(self) -> FloatArray:
        """The targets' weights, and `Nearness.settled` for the items that have enough devices near."""
        problem = self.problem
        weight = np.where(problem.short > 0, 0.0, self.nearness.settled)
        weight[problem.targets] = problem.item_weight[problem.targets]
        return weight

    @cached_property
    def pairs(self) -> Pattern | None:
        """A row for each site, or None where they are too many to keep."""
        return self.nearness.members(self.sites, self.weight, _MOST_PAIRS, _MOST_STEPS)

    def near(self, position: int, weight: FloatArray) -> IntArray:
        """The targets near one site that still have some weight."""
        if self.pairs is None:
            row = self.nearness.members(self.sites[position : position + 1], weight, len(weight))
            assert row is not None
            return row.indices
        targets = self.pairs.indices[self.pairs.indptr[position] : self.pairs.indptr[position + 1]]
        return targets[weight[targets] > 0]

    def gains(self, weight: FloatArray, seed: int = 0) -> FloatArray:
        """The weight near each site. Where the steps run out, a seeded sample of the sites gets it and the rest NaN."""
        order = np.random.default_rng(seed).permutation(len(self.sites))
        sums = self.nearness.sums(self.sites[order], weight, _MOST_STEPS)
        gains = np.full(len(order), np.nan)
        gains[order[: len(sums)]] = sums
        return gains

    def bounds(self, weight: FloatArray | None = None) -> FloatArray:
        """Upper bounds on the gains. A site that was not searched counts as covering all the weight that is left."""
        gains = self.first_gains if weight is None else self.gains(weight)
        return np.nan_to_num(gains, nan=float(np.nansum(self.weight if weight is None else weight)))

    @cached_property
    def first_gains(self) -> FloatArray:
        """The gains before any site is taken."""
        return self.gains(self.weight)


def by_nearness(reach: Reach, deadline: float) -> IntArray:
    """The sites in the greedy order, for as long as one adds something and the budget lasts."""
    weight, short, greedy = (
        reach.weight.copy(),
        reach.problem.short.copy(),
        _Greedy(reach.problem, reach.sites, deadline),
    )

    def take(gains: FloatArray, most: int | None) -> bool:
        before = len(greedy.taken)
        for position in islice(greedy.picks(gains, lambda at: weight[reach.near(at, weight)].sum()), most):
            targets = reach.near(position, weight)
            short[targets] -= 1
            weight[targets[short[targets] == 0]] = reach.nearness.settled
        return len(greedy.taken) > before

    # While searches are too long to try every site, the best of a sample is taken. That shortens the next ones.
    gains = reach.first_gains
    while np.isnan(gains).any() and monotonic() < deadline and take(np.nan_to_num(gains), 1):
        gains = reach.gains(weight, len(greedy.taken))
    take(np.nan_to_num(gains, nan=_UNTRIED), None)
    return reach.sites[greedy.taken]


def by_trial(reach: Reach, deadline: float) -> IntArray:
    """The greedy order by trying each site, until the deadline. Rank can make a gain rise, so this is a heuristic."""
    problem, greedy = reach.problem, _Greedy(reach.problem, reach.sites, deadline)
    covered = problem.value(reach.sites[greedy.taken])

    def gain(position: int) -> float:
        return problem.value(reach.sites[[*greedy.taken, position]]) - covered if monotonic() < deadline else 0.0

    # Half of the time may go on a first look at the sites, those with the most near them first.
    first, halfway = np.zeros(len(reach.sites)), (monotonic() + deadline) / 2
    for position in np.argsort(-reach.first_gains, kind="stable").tolist():
        if monotonic() < halfway:
            first[position] = gain(position)
    for _ in greedy.picks(first, gain):
        covered = problem.value(reach.sites[greedy.taken])
    return reach.sites[greedy.taken]


def by_gains(problem: Problem, sites: IntArray, deadline: float) -> IntArray:
    """The greedy order for a kind with no nearness. Its gains are asked afresh for each pick, until the deadline."""
    greedy = _Greedy(problem, sites, deadline)
    while True:
        gains = problem.now.with_sensors(sites[greedy.taken]).gains(sites, problem.weight[None])[:, 0]
        late = monotonic() > deadline
        if not list(islice(greedy.picks(gains, gains.__getitem__), None if late else 1)) or late:
            return sites[greedy.taken]


def greedy_order(problem: Problem, sites: IntArray, deadline: float) -> IntArray:
    """The sites in the greedy order, by the quickest way that the kind has."""
    near = problem.now.nearness
    return by_nearness(Reach(problem, sites, near), deadline) if near else by_gains(problem, sites, deadline)


class _Greedy:
    """The positions taken so far, and what they leave of the budget and of each site."""

    def __init__(self, problem: Problem, sites: IntArray, deadline: float) -> None:
        self.taken: list[int] = []
        self._deadline, self._left = deadline, problem.spendable
        self._price = problem.price[sites].tolist()
        self._site = (problem.now.site[sites] if problem.distinct else sites).tolist()
        self._room = dict.fromkeys(self._site, problem.copies)

    def picks(self, bounds: FloatArray, gain: Callable[[int], float]) -> Iterator[int]:
        """Take positions by gain for the price. Past the deadline, any that still gains is taken in its stale order."""
        price, site = self._price, self._site

        def entry(position: int, worth: float) -> tuple[float, float, int]:
            return -worth / price[position] if price[position] else -np.inf, -worth, position

        waiting = [entry(position, worth) for position, worth in enumerate(bounds.tolist()) if worth > 0]
        heapify(waiting)
        while waiting:
            position = heappop(waiting)[2]
            if price[position] > self._left or not self._room[site[position]] or (worth := gain(position)) <= 0:
                continue
            fresh = entry(position, worth)
            if not waiting or fresh <= waiting[0] or monotonic() > self._deadline:
                self._left -= price[position]
                self._room[site[position]] -= 1
                self.taken.append(position)
                yield position
            heappush(waiting, fresh)


def most_gain(gains: FloatArray, price: FloatArray, budget: float) -> float:
    """The fractional knapsack: what a budget would buy if gains added up and sites could be bought in part."""
    spent, gained = _knapsack(gains, price)
    return float(np.interp(budget, spent, gained))


def least_price(gains: FloatArray, price: FloatArray, wanted: float) -> float:
    """The fractional knapsack's inverse: the least that the `wanted` gain could cost."""
    spent, gained = _knapsack(gains, price)
    return float(np.interp(wanted, gained, spent))


def _knapsack(gains: FloatArray, price: FloatArray) -> tuple[FloatArray, FloatArray]:
    gains, price = gains[gains > 0], price[gains > 0]
    order = np.argsort(price / gains)
    return np.append(0, np.cumsum(price[order])), np.append(0, np.cumsum(gains[order]))
