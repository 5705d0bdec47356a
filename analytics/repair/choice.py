"""Choosing among states that structure calls equivalent: by detectability, then cost, then the error they leave."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reobserve.analytics.accuracy import ranking
from reobserve.analytics.accuracy.benefits import Aim, benefits, comparable_noise
from reobserve.analytics.accuracy.ranking import Scores, SteadyError
from reobserve.analytics.accuracy.solution import NotComputed, is_wanted, solve
from reobserve.analytics.arrays import IntArray, indices
from reobserve.analytics.execution import LOCAL, Execution
from reobserve.analytics.model.system import System
from reobserve.analytics.numerics.modes import ModeCheck, check_modes
from reobserve.analytics.repair.cheapest import cheapest_states, restoring_states
from reobserve.analytics.repair.plan import Plan, apply_plan, reading_noise
from reobserve.analytics.repair.prices import Prices
from reobserve.analytics.repair.wiring import replaced_sensors, wired_plan
from reobserve.analytics.structure.coverage import Loss, coverage
from reobserve.analytics.structure.network import NetworkHealth, network_health
from reobserve.analytics.structure.observability import NO_STATES, Observability

# A larger plan is exchanged sensor by sensor only until it is detectable, not on to the least error.
MOST_REFINED = 12
_MOST_EXCHANGED = 300
_REFINING_STEPS = 4 * 10**7


@dataclass(frozen=True, eq=False)
class Ranked:
    """States, best first, with their scores where weights are known."""

    states: IntArray
    scores: Scores | None = None

    def take(self, order: IntArray) -> Ranked:
        """Those at these positions."""
        scores = self.scores
        return Ranked(
            self.states[order], scores and Scores(scores.hidden[order], scores.error[order], scores.exact[order])
        )


@dataclass(frozen=True, eq=False)
class Chooser:
    """The problem of making a system observable.

    With `numerical` off, the traces of errors are not compared, and with `measured` off nor is accuracy state by state.
    With `modal` off too, choices go by structure, cost and name alone.
    """

    loss: Loss
    health: NetworkHealth
    prices: Prices
    numerical: bool
    measured: bool
    modal: bool
    execution: Execution

    @property
    def system(self) -> System:
        """The system as it is now, with its network."""
        return self.loss.now.system

    @property
    def cover(self) -> Observability:
        """What its working sensors observe."""
        return self.loss.now.cover

    def completing(self, beside: IntArray = NO_STATES) -> IntArray:
        """Every state on which one more sensor meets the aim, given new sensors on the states `beside`."""
        return restoring_states(self.cover, beside)

    def cheapest(self) -> IntArray | None:
        """The cheapest states whose sensors together meet it."""
        return cheapest_states(self.cover, self.prices)

    def replaced(self, states: IntArray) -> IntArray:
        """The down sensor that a new one on each state stands in for, or −1."""
        return replaced_sensors(self.loss.now, states)

    def modes(self, states: IntArray = NO_STATES) -> ModeCheck:
        """Detectability with new sensors on these states."""
        return check_modes(self.loss.now.with_sensors(states).system if len(states) else self.system)

    @cached_property
    def options(self) -> Ranked:
        """Every allowed state on which one new sensor meets the aim."""
        return self.ranked(self.completing())

    def ranked(self, candidates: IntArray, beside: IntArray = NO_STATES) -> Ranked:
        """The allowed candidates for one more sensor, given new sensors on the states `beside`."""
        states = self.prices.in_order(candidates)
        if not (self.modal and len(states)):
            return Ranked(states)
        if not self.numerical:
            return _by_modes(states, self.modes(beside))
        tier = tiers(self.prices.avoided(states), self.prices.cost[states])
        replaced = self.replaced(np.append(beside, states[:1]))[-1]
        noise = reading_noise(self.system, replaced)
        scores = ranking.score(self._with(beside), states, noise, tier, self.execution)
        # Errors that differ only by rounding tie, so that symmetric states keep their name order.
        error = np.round(np.log(np.maximum(scores.error, 1e-300)), 7)
        return Ranked(states, scores).take(np.lexsort((error, tier, scores.hidden)).astype(np.int32))

    def untied(self, ranked: Ranked, beside: IntArray = NO_STATES) -> Ranked:
        """The same, with the states that detectability and price leave equal in the order of their benefit."""
        states, hidden = ranked.states, np.zeros(len(ranked.states)) if ranked.scores is None else ranked.scores.hidden
        if not self.measured:
            return ranked
        keys = self.prices.cost[states], self.prices.avoided(states), hidden
        order = np.lexsort((states, *keys)).astype(np.int32)
        return ranked.take(order[self.by_benefit(states[order], tiers(*(key[order] for key in keys)), beside)])

    def by_benefit(self, states: IntArray, tier: IntArray, beside: IntArray = NO_STATES) -> IntArray:
        """The order that puts the states of each rising `tier` by the accuracy that a sensor there wins back."""
        tied, value = indices(np.bincount(tier)[tier] > 1), np.zeros(len(states))
        if self.measured and len(tied):
            system, missing = self._with(beside), indices(self.loss.missing)
            like = system.sensors.names.index(self.system.sensors.names[missing[0]]) if len(missing) == 1 else -1
            with suppress(NotComputed):
                before = solve(self.loss.before.system, self.execution.part(0, 0.5)) if len(missing) else None
                known = solve(system, self.execution.part(0.5, 0.6))
                aim = Aim(system, known, comparable_noise(system, known, like), before)
                value[tied] = benefits(aim, states[tied], self.execution.part(0.6, 1), tier=tier[tied]).value
        return np.lexsort((-value, tier)).astype(np.int32)

    def best_states(self) -> IntArray | None:
        """The cheapest states to read, but a detectable choice before an undetectable one, and ties by error."""
        states = self.cheapest()
        if states is None or not len(states):
            return states
        single = self.options.states[:1]
        if len(states) == 1 and len(single):
            return single
        rivals = [single] * len(single) + ([self._exchanged(states)] if self.modal else []) + [states]
        return min(rivals, key=self._merit)

    def plan(self, states: IntArray) -> Plan:
        """The whole plan for reading these states."""
        return wired_plan(self.loss.now, self.health, states, self.replaced(states), self.prices)

    def error(self, states: IntArray = NO_STATES) -> SteadyError:
        """How well a centralised filter does with new sensors on these states."""
        return ranking.steady_error(self._with(states))

    def _with(self, states: IntArray) -> System:
        return apply_plan(self.system, self.plan(states)) if len(states) else self.system

    def _merit(self, states: IntArray) -> tuple[float, ...]:
        if not self.numerical:
            return len(self.modes(states).drifting) if self.modal else 0, *self.prices.total(states)
        left = self.error(states)
        return len(left.drifting), *self.prices.total(states), left.error or np.inf

    def _exchanged(self, states: IntArray) -> IntArray:
        # While a mode is hidden there is no error to compare, so an undetectable start takes a pass of its own.
        compares = self.numerical or self.measured
        if len(drifting := self.modes(states).drifting):
            scc = self.cover.parts.components.of
            slots = np.arange(len(states)) if compares else indices(np.isin(scc[states], scc[drifting]))
            for slot in slots[:_MOST_EXCHANGED].tolist():
                states, detectable = self._with_best_in(states, slot)
                if detectable:
                    break
        few = len(states) <= MOST_REFINED and len(states) * len(self.system.states) ** 3 <= _REFINING_STEPS
        if compares and few:
            for slot in range(len(states)):
                states = self._with_best_in(states, slot)[0]
        return np.sort(states)

    def _with_best_in(self, states: IntArray, slot: int) -> tuple[IntArray, bool]:
        beside = np.delete(states, slot)
        candidates = self.completing(beside)
        if np.count_nonzero(self.prices.allowed[candidates]) < 2:
            return states, False
        best = self.ranked(candidates, beside)
        return np.insert(beside, slot, best.states[0]), best.scores is not None and best.scores.hidden[0] == 0


def chooser_for(
    system: System, prices: Prices, weights: bool = True, execution: Execution = LOCAL, accuracy: bool | None = None
) -> Chooser:
    """The repair problem of a system that has its network.

    `weights` lets the weights have a say, if they are known, and `accuracy` each state's deviation: see `is_wanted`.
    """
    loss, modal = Loss.of(coverage(system)), weights and system.has_weights
    health, measured = network_health(system, loss.now.cover), modal and is_wanted(system, accuracy)
    return Chooser(loss, health, prices, modal and ranking.rankable(system), measured, modal, execution)


def tiers(*keys: NDArray[Any]) -> IntArray:
    """Number the runs in which all the keys stay the same."""
    changes = np.any([key[1:] != key[:-1] for key in keys], axis=0)
    return np.cumsum(np.append(False, changes), dtype=np.int32)[: len(keys[0])]


def _by_modes(states: IntArray, check: ModeCheck) -> Ranked:
    """Those that leave no mode hidden first, then those that see some. Where nothing could be told, no scores."""
    hidden = np.where(check.restored_by(states), 0, np.where(check.seen_from(states) > 0, 1, 2)).astype(np.int32)
    order = np.argsort(hidden, kind="stable")
    if check.detectable is None:
        return Ranked(states[order])
    return Ranked(states[order], Scores(hidden[order], np.full(len(states), np.nan), np.ones(len(states), dtype=bool)))
