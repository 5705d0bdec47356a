"""Choosing among states that structure calls equivalent: by detectability, then cost, then the error they leave."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reobserve.analytics.accuracy import ranking
from reobserve.analytics.accuracy.ranking import Accuracy, Scores
from reobserve.analytics.arrays import IntArray
from reobserve.analytics.execution import Execution
from reobserve.analytics.model.system import System
from reobserve.analytics.repair.cheapest import NO_STATES, cheapest_states, restoring_states
from reobserve.analytics.repair.plan import Plan, apply_plan, reading_noise
from reobserve.analytics.repair.prices import Prices
from reobserve.analytics.repair.wiring import replaced_sensors, wired_plan
from reobserve.analytics.structure.network import NetworkHealth
from reobserve.analytics.structure.observability import Observability

# A larger plan is exchanged sensor by sensor only until it is detectable, not on to the least error.
MOST_REFINED = 12
_REFINING_STEPS = 4 * 10**7


@dataclass(frozen=True, eq=False)
class Ranked:
    """States, best first, with their scores where weights are known."""

    states: IntArray
    scores: Scores | None = None


@dataclass(frozen=True, eq=False)
class Chooser:
    """One repair problem. With `numerical` off, choices go by structure, cost and name alone."""

    system: System
    cover: Observability
    health: NetworkHealth
    prices: Prices
    numerical: bool
    execution: Execution

    @cached_property
    def options(self) -> Ranked:
        """Every allowed state on which one new sensor restores structural observability."""
        return self.ranked(restoring_states(self.cover))

    def ranked(self, candidates: IntArray, beside: IntArray = NO_STATES) -> Ranked:
        """The allowed candidates for one more sensor, given new sensors on the states `beside`."""
        states = self.prices.in_order(candidates)
        if not self.numerical or not len(states):
            return Ranked(states)
        avoided, cost = self.prices.avoided(states), self.prices.cost[states]
        tier = np.cumsum(np.append(False, (avoided[1:] != avoided[:-1]) | (cost[1:] != cost[:-1])), dtype=np.int32)
        replaced = replaced_sensors(self.system, self.cover, np.append(beside, states[:1]))[-1]
        noise = reading_noise(self.system, replaced)
        scores = ranking.score(self._with(beside), states, noise, tier, self.execution)
        # Errors that differ only by rounding tie, so that symmetric states keep their name order.
        error = np.round(np.log(np.maximum(scores.error, 1e-300)), 7)
        order = np.lexsort((error, tier, scores.hidden))
        return Ranked(states[order], Scores(scores.hidden[order], scores.error[order], scores.exact[order]))

    def best_states(self) -> IntArray | None:
        """The cheapest states to read, but a detectable choice before an undetectable one, and ties by error."""
        states = cheapest_states(self.cover, self.prices)
        single = self.options.states[:1]
        if states is None or not len(states):
            return states
        if len(states) == 1:
            return single
        rivals = [single] * len(single) + ([self._exchanged(states)] if self.numerical else []) + [states]
        return min(rivals, key=self._merit)

    def plan(self, states: IntArray) -> Plan:
        """The whole plan for reading these states."""
        return wired_plan(self.system, self.cover, self.health, states, self.prices)

    def accuracy(self, states: IntArray = NO_STATES) -> Accuracy:
        """How well a centralised filter does with new sensors on these states."""
        return ranking.accuracy(self._with(states))

    def _with(self, states: IntArray) -> System:
        return apply_plan(self.system, self.plan(states)) if len(states) else self.system

    def _merit(self, states: IntArray) -> tuple[float, ...]:
        if not self.numerical:
            return self.prices.total(states)
        accuracy = self.accuracy(states)
        return len(accuracy.drifting), *self.prices.total(states), accuracy.error or np.inf

    def _exchanged(self, states: IntArray) -> IntArray:
        # While a mode is hidden there is no error to compare, so an undetectable start takes a pass of its own.
        if not ranking.is_detectable(self._with(states)):
            for slot in range(len(states)):
                states, detectable = self._with_best_in(states, slot)
                if detectable:
                    break
        if len(states) <= MOST_REFINED and len(states) * len(self.system.states) ** 3 <= _REFINING_STEPS:
            for slot in range(len(states)):
                states = self._with_best_in(states, slot)[0]
        return np.sort(states)

    def _with_best_in(self, states: IntArray, slot: int) -> tuple[IntArray, bool]:
        beside = np.delete(states, slot)
        candidates = restoring_states(self.cover, beside)
        if np.count_nonzero(self.prices.allowed[candidates]) < 2:
            return states, False
        best = self.ranked(candidates, beside)
        return np.insert(beside, slot, best.states[0]), best.scores is not None and best.scores.hidden[0] == 0
