"""Sensor selection for the Kalman filter: where new sensors lower Σ priority × log variance most, within a budget.

The problem is NP-hard and its objective is not submodular (Zhang, Ayoub and Sundaram 2017). A small one is searched
in full. Otherwise the choice is greedy, and is then improved by exchanges for as long as solves are cheap.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np

from reobserve.analytics.accuracy.benefits import DIGITS, SMALLEST, Aim, benefit_of, benefits, rough_benefits
from reobserve.analytics.accuracy.solution import solve, with_sensors
from reobserve.analytics.arrays import FloatArray, IntArray
from reobserve.analytics.execution import LOCAL, Execution
from reobserve.analytics.model.system import System

# The most choices that are searched in full, and the solves × n³ that a search may take beyond the greedy one.
_MOST_CHOICES, _SEARCH_WORK = 600, 6 * 10**7

Choice = frozenset[int]


@dataclass(frozen=True, eq=False)
class Selection:
    """The `states` to read, most useful for its cost first, and the filter with none of them, one, two and so on.

    `deviations` is (states + 1) × all states. `proven` says that no choice within the budget does better, and
    `hurried` that the time ran out, so that the last sensors were chosen by a rough estimate.
    """

    states: IntArray
    deviations: FloatArray
    proven: bool
    hurried: bool


def select(
    system: System,
    candidates: IntArray,
    costs: FloatArray,
    budget: float,
    noise: FloatArray,
    time_limit: float = math.inf,
    execution: Execution = LOCAL,
) -> Selection:
    """The best of the `candidates` for one new sensor each, at a total cost within the budget.

    `costs` and `noise` have a new sensor's cost and standard deviation for every state.

    >>> system = System.from_matrices(np.diag([0.5, 0.99, 0.9]), [[0, 0, 1]])
    >>> select(system, np.arange(3), np.ones(3), 1, np.full(3, 0.25)).states.tolist()
    [1]
    """
    start, budget = solve(system, execution.part(0, 0.2)), budget * (1 + 1e-9)
    candidates = candidates[costs[candidates] <= budget]
    deadline = time.monotonic() + time_limit
    search = _Search(Aim(system, start, noise), candidates, costs, budget, deadline, execution.part(0.2, 1))
    affordable = _SEARCH_WORK // max(len(system.states), SMALLEST) ** 3
    if affordable < 4 * len(candidates):
        return search.greedy(candidates, proven=False)
    most = min(affordable, _MOST_CHOICES)
    choices = list(islice(search.full_choices(20 * most), most + 1))
    proven = len(choices) <= most and None not in choices
    best = search.best([each for each in choices if each is not None]) if proven else search.exchanged(affordable)
    return search.greedy(np.array(sorted(best), dtype=np.int32), proven)


@dataclass(frozen=True, eq=False)
class _Search:
    aim: Aim
    candidates: IntArray
    costs: FloatArray
    budget: float
    deadline: float
    execution: Execution
    scores: dict[Choice, float] = field(default_factory=dict)

    def greedy(self, among: IntArray, proven: bool) -> Selection:
        """Take the most benefit for the cost, again and again, unless one sensor alone does better than all those."""
        aim, left = self.aim, self.budget
        chosen, deviations, single, hurried = [], [aim.known.deviations], None, False
        while len(among := among[self.costs[among] <= left]):
            share = 1 - left / self.budget if self.budget else 0.0
            part = self.execution.part(share, min(1.0, share + self.costs[among].min() / (self.budget or 1)))
            price = self._price(among)
            if hurried := not proven and time.monotonic() > self.deadline:
                part.progress(0.0, "Comparing places")
                value, exact = rough_benefits(aim, among), np.ones(len(among), dtype=bool)
            else:
                found = benefits(aim, among, part, price=price)
                value, exact = found.value, found.exact
            single = int(among[np.argmax(value)]) if single is None else single
            best = int(np.argmax(np.where(exact, np.round(value / price * price.max(), DIGITS), -np.inf)))
            if not value[best] > 10.0**-DIGITS:
                break
            aim = replace(aim, known=with_sensors(aim.system, aim.known, among[[best]], aim.noise[among[[best]]]))
            chosen.append(int(among[best]))
            deviations.append(aim.known.deviations)
            left, among = left - self.costs[among[best]], np.delete(among, best)
        if single is not None and single not in chosen and -self._score([single]) > self.aim.reached(aim.known) + 1e-3:
            return self.greedy(np.array([single], dtype=np.int32), proven)
        return Selection(np.array(chosen, dtype=np.int32), np.array(deviations), proven, hurried)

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
                if len(self.scores) > solves or time.monotonic() > self.deadline:
                    return best
                rival = best ^ {state}
                while self._cost(rival) > self.budget:
                    rival = self.best([rival - {other} for other in sorted(rival - {state})])
                rival = self._filled(rival, state)
                if self._score(rival) < self._score(best):
                    best, improved = rival, True
        return best

    def best(self, choices: Sequence[Choice]) -> Choice:
        """The choice that gains most, and of equals the cheapest."""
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
            self.scores[choice] = -round(benefit_of(self.aim, sorted(choice)), DIGITS)
        return self.scores[choice]

    def _cost(self, choice: Choice) -> float:
        return float(self.costs[list(choice)].sum())

    def _price(self, states: IntArray) -> FloatArray:
        return np.asarray(np.maximum(self.costs[states], 1e-6 * (self.costs[states].max() or 1.0)))
