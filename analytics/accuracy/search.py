"""Sensor selection for the Kalman filter: where new sensors lower Σ priority × log variance most, within a budget.

The problem is NP-hard and its objective is not submodular (Zhang, Ayoub and Sundaram 2017). A small one is searched
in full. Otherwise the choice is greedy, and is then improved by exchanges for as long as solves are cheap.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import islice

import numpy as np

from reobserve.analytics.accuracy.solution import Solution, TooFaint, solve, with_sensors
from reobserve.analytics.arrays import BoolArray, FloatArray, IntArray
from reobserve.analytics.execution import LOCAL, Execution
from reobserve.analytics.model.system import System

# How many candidates are solved when not all can be, and the most choices that are searched in full.
BEST_FEW, _MOST_CHOICES = 6, 600
# Solves × n³ that may go into scoring every candidate, and into a whole search. No solve costs less than 25 states do.
_ALL_WORK, _SEARCH_WORK, _SMALLEST = 2 * 10**7, 6 * 10**7, 25
# Candidates × entries of A that a shortlist may take for each sample.
_SHORTLIST_WORK = 2 * 10**7
_DIGITS = 6

Choice = frozenset[int]


@dataclass(frozen=True, eq=False)
class Benefits:
    """For each candidate, the fall in Σ priority × log variance from one more sensor. An estimate unless `exact`."""

    value: FloatArray
    exact: BoolArray


@dataclass(frozen=True, eq=False)
class Selection:
    """The `states` to read, most useful for its cost first, and the filter with none of them, one, two and so on.

    `deviations` is (states + 1) × all states. `proven` says that no choice within the budget does better.
    """

    states: IntArray
    deviations: FloatArray
    proven: bool


def benefits(
    system: System,
    known: Solution,
    candidates: IntArray,
    variance: float,
    execution: Execution = LOCAL,
    price: FloatArray | None = None,
) -> Benefits:
    """Score one more sensor of this noise variance on each candidate, the more closely the better it is for its price.

    All are solved if they are few. Otherwise a rough estimate makes a shortlist, the first samples of the filter rank
    that, and the best few are solved.
    """
    count, states, priority = len(candidates), len(known.units), system.attributes.priority
    value, exact = np.zeros(count), np.zeros(count, dtype=bool)
    worth = np.ones(count) if price is None else price.max(initial=0) / price

    def best(most: int) -> IntArray:
        return np.argsort(-np.round(value * worth, _DIGITS), kind="stable")[:most].astype(np.int32)

    chosen = best(count)
    if count > BEST_FEW and count * max(states, _SMALLEST) ** 3 > _ALL_WORK:
        value = _rough_benefits(system, known, candidates, variance)
        shortlist = best(max(4 * BEST_FEW, _SHORTLIST_WORK // (known.steady.A.size + 100 * states)))
        shortlist = shortlist[~np.isin(candidates[shortlist], known.drifting)]
        for done, batch in enumerate(batches := np.split(shortlist, range(64, len(shortlist), 64))):
            execution.progress(done / len(batches) / 2, "Comparing places")
            with np.errstate(all="ignore"):
                soon = known.steady.soon_after(candidates[batch], variance / known.units[candidates[batch]] ** 2, 48)
                soon[:, known.drifting] = known.steady.variances[known.drifting]
                value[batch] = np.nan_to_num(np.log(known.steady.variances / np.maximum(soon, 0)) @ priority)
        chosen, execution = best(BEST_FEW), execution.part(0.5, 1)
    items = [[state] for state in candidates[chosen].tolist()]
    solved = np.array(list(execution.each(partial(_uncertainty, system, known, variance), items, "Comparing places")))
    value[chosen], exact[chosen] = np.maximum(known.uncertainty(priority) - solved, 0), True
    return Benefits(np.round(value, _DIGITS), exact)


def _rough_benefits(system: System, known: Solution, candidates: IntArray, variance: float) -> FloatArray:
    """Estimate the benefits as if each candidate's error were a first-order process of its own.

    A scalar Riccati equation then gives the share of its variance that a sensor removes, and every other state loses
    that share of what it has in common with it.
    """
    steady, priority = known.steady, system.attributes.priority.copy()
    bonus, priority[known.drifting] = 200 * priority[known.drifting].sum(), 0
    P, own = steady.covariance[:, candidates], steady.variances[candidates]
    ahead = steady.A @ P
    lagged = ahead[candidates, np.arange(len(own))] - np.vecdot(steady.gain[candidates], (steady.H @ ahead).T)
    memory, noise = np.minimum((lagged / own) ** 2, 1 - 1e-12), variance / known.units[candidates] ** 2 / own
    half = (1 - memory) * (1 - noise) / 2
    root = np.sqrt(half**2 + (1 - memory) * noise)
    prior = np.where(half > 0, half + root, (1 - memory) * noise / (root + np.abs(half)))
    removed = P**2 / steady.variances[:, None] * ((1 - prior * noise / (prior + noise)) / own)
    value = -priority @ np.log1p(-np.minimum(removed, 1 - 1e-12))
    # Bounding a state that drifts comes before all else.
    return np.asarray(value + bonus * np.isin(candidates, known.drifting))


def select(
    system: System,
    candidates: IntArray,
    costs: FloatArray,
    budget: float,
    variance: float,
    execution: Execution = LOCAL,
) -> Selection:
    """The best of the `candidates` for one new sensor each, at a total of `costs` (one for every state) within budget.

    >>> system = System.from_matrices(np.diag([0.5, 0.99, 0.9]), [[0, 0, 1]])
    >>> select(system, np.arange(3), np.ones(3), 1, 0.25**2).states.tolist()
    [1]
    """
    start, budget = solve(system, execution.part(0, 0.2)), budget * (1 + 1e-9)
    candidates = candidates[costs[candidates] <= budget]
    search = _Search(system, start, candidates, costs, budget, variance, execution.part(0.2, 1))
    affordable = _SEARCH_WORK // max(len(system.states), _SMALLEST) ** 3
    if affordable < 4 * len(candidates):
        return search.greedy(candidates, proven=False)
    most = min(affordable, _MOST_CHOICES)
    choices = list(islice(search.full_choices(20 * most), most + 1))
    proven = len(choices) <= most and None not in choices
    best = search.best([each for each in choices if each is not None]) if proven else search.exchanged(affordable)
    return search.greedy(np.array(sorted(best), dtype=np.int32), proven)


@dataclass(frozen=True, eq=False)
class _Search:
    system: System
    start: Solution
    candidates: IntArray
    costs: FloatArray
    budget: float
    variance: float
    execution: Execution
    scores: dict[Choice, float] = field(default_factory=dict)

    def greedy(self, among: IntArray, proven: bool) -> Selection:
        """Take the most benefit for the cost, again and again, unless one sensor alone does better than all those."""
        system, priority, known, left = self.system, self.system.attributes.priority, self.start, self.budget
        chosen, deviations, single = [], [known.deviations], None
        while len(among := among[self.costs[among] <= left]):
            share = 1 - left / self.budget if self.budget else 0.0
            part = self.execution.part(share, min(1.0, share + self.costs[among].min() / (self.budget or 1)))
            price = self._price(among)
            found = benefits(system, known, among, self.variance, part, price)
            value, exact = found.value, found.exact
            single = int(among[np.argmax(value)]) if single is None else single
            best = int(np.argmax(np.where(exact, np.round(value / price * price.max(), _DIGITS), -np.inf)))
            if not value[best] > 10.0**-_DIGITS:
                break
            known = with_sensors(system, known, among[[best]], self.variance)
            chosen.append(int(among[best]))
            deviations.append(known.deviations)
            left, among = left - self.costs[among[best]], np.delete(among, best)
        if single is not None and single not in chosen and self._score([single]) < known.uncertainty(priority) - 1e-3:
            return self.greedy(np.array([single], dtype=np.int32), proven)
        return Selection(np.array(chosen, dtype=np.int32), np.array(deviations), proven)

    def full_choices(self, patience: int) -> Iterator[Choice | None]:
        """Every choice to which nothing more can be added, since a sensor never does harm. None if that takes long."""
        costs = self.costs[self.candidates].tolist()
        stack: list[tuple[int, tuple[int, ...], float, float]] = [(0, (), self.budget, math.inf)]
        for _ in range(patience * max(len(costs), 1)):
            if not stack:
                return
            at, taken, left, skipped = stack.pop()
            if at < len(costs):
                stack.append((at + 1, taken, left, min(skipped, costs[at])))
                if costs[at] <= left:
                    stack.append((at + 1, (*taken, int(self.candidates[at])), left - costs[at], skipped))
            elif skipped > left:
                yield frozenset(taken)
        yield None

    def exchanged(self, solves: int) -> Choice:
        """Local search: force one sensor in or out, make room, fill up again, and keep what is better."""
        best, improved = self._filled(frozenset(), None), True
        while improved:
            improved = False
            for state in sorted(self.candidates.tolist(), key=lambda state: self._score([state])):
                if len(self.scores) > solves:
                    return best
                rival = best ^ {state}
                while self._cost(rival) > self.budget:
                    rival = self.best([rival - {other} for other in sorted(rival - {state})])
                rival = self._filled(rival, state)
                if self._score(rival) < self._score(best):
                    best, improved = rival, True
        return best

    def best(self, choices: Sequence[Choice]) -> Choice:
        """The choice that leaves the least uncertainty, and of equals the cheapest."""
        for count, choice in enumerate(choices):
            self.execution.progress(count / len(choices), "Comparing places")
            self._score(choice)
        return min(choices, key=lambda choice: (self._score(choice), self._cost(choice)))

    def _filled(self, choice: Choice, barred: int | None) -> Choice:
        while True:
            fit = self.candidates[self.costs[self.candidates] <= self.budget - self._cost(choice)]
            if not len(fit := fit[~np.isin(fit, [*choice, -1 if barred is None else barred])]):
                return choice
            self.execution.progress(0.0, "Comparing places")
            falls = self._score(choice) - np.array([self._score(choice | {state}) for state in fit.tolist()])
            choice |= {int(fit[np.argmax(falls / self._price(fit))])}

    def _score(self, states: Sequence[int] | Choice) -> float:
        if (choice := frozenset(states)) not in self.scores:
            self.scores[choice] = round(_uncertainty(self.system, self.start, self.variance, sorted(choice)), _DIGITS)
        return self.scores[choice]

    def _cost(self, choice: Choice) -> float:
        return float(self.costs[list(choice)].sum())

    def _price(self, states: IntArray) -> FloatArray:
        return np.asarray(np.maximum(self.costs[states], 1e-6 * (self.costs[states].max() or 1.0)))


def _uncertainty(system: System, known: Solution, variance: float, states: Sequence[int]) -> float:
    try:
        found = with_sensors(system, known, np.array(states, dtype=np.int32), variance)
    except TooFaint:
        found = known
    return found.uncertainty(system.attributes.priority)
