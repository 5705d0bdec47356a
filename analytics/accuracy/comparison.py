"""Accuracy for any kind of model: whether it can be had, each state's deviation, and what new sensors win back."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from reobserve.analytics.accuracy.benefits import DIGITS, Aim, benefit_of, benefits, comparable_noise
from reobserve.analytics.accuracy.solution import NotComputed, not_computable, solve, with_sensors
from reobserve.analytics.arrays import BoolArray, FloatArray, IntArray, indices
from reobserve.analytics.covering.coverage import Coverage
from reobserve.analytics.covering.loss import Loss
from reobserve.analytics.execution import LOCAL, Execution
from reobserve.analytics.model.names import pick
from reobserve.analytics.numerics.plant import DEFAULT_NOISE, filled_in

# Up to this size a repair is always chosen by accuracy, and gives its errors.
_UNASKED_STATES, _UNASKED_SENSORS = 300, 600


def compares_unasked(now: Coverage) -> bool:
    """Whether the system is so small that accuracy breaks ties even in an answer that does not report it."""
    system = now.system
    return len(system.states) <= _UNASKED_STATES and len(now.device) <= _UNASKED_SENSORS and not not_computable(system)


def deviations_of(now: Coverage, execution: Execution = LOCAL) -> FloatArray:
    """Each state's standard deviation in its own unit, and infinity where it has no bound. May raise `NotComputed`."""
    return solve(now.system, execution).deviations if now.dynamic else now.deviations


@dataclass(frozen=True)
class SteadyError:
    """The trace of the Kalman filter's steady error covariance, or None with the `drifting` states."""

    error: float | None
    drifting: tuple[str, ...]
    assumptions: tuple[str, ...]


def steady_error(now: Coverage) -> SteadyError:
    """How well a filter that hears every working sensor does."""
    system = now.system
    try:
        found = solve(system)
    except NotComputed:
        return SteadyError(None, (), system.assumptions)
    assumptions = (*filled_in(system).assumptions, *found.assumptions)
    return SteadyError(None if found.hidden else found.trace, pick(system.states, found.drifting), assumptions)


@dataclass(frozen=True, eq=False)
class Comparison:
    """Scores new sensors by how much they win back of the accuracy before a loss. The score has no units."""

    loss: Loss

    def of_sites(self, sites: IntArray, beside: IntArray, tier: IntArray, execution: Execution) -> FloatArray:
        """One more sensor on each site, given new ones on `beside`. Exact solves go to the lowest tiers first."""
        now = self.loss.now
        if not now.dynamic:
            return np.round(
                (now.with_sensors(beside) if len(beside) else now).benefits(sites, self.loss.before), DIGITS
            )
        with suppress(NotComputed):
            aim = self._aim
            aim = replace(aim, known=with_sensors(now.system, aim.known, beside, aim.noise[beside]))
            return benefits(aim, sites, execution, tier=tier).value
        return np.zeros(len(sites))

    def of_plan(self, states: IntArray) -> float:
        """New sensors on all of these states. Without dynamics, plans tie."""
        with suppress(NotComputed):
            return round(benefit_of(self._aim, states.tolist()), DIGITS) if self.loss.now.dynamic else 0.0
        return 0.0

    def errors(self, sites: IntArray, noise: float) -> tuple[FloatArray, BoolArray]:
        """The steady error that a sensor of this noise leaves on each site, and whether that is exact."""
        with suppress(NotComputed):
            aim = self._aim
            least = 1e-6 * aim.known.units.min()
            aim = replace(aim, noise=np.full(len(aim.noise), max(DEFAULT_NOISE if np.isnan(noise) else noise, least)))
            found = benefits(aim, sites, tier=np.arange(len(sites), dtype=np.int32))
            return found.error, found.exact
        return np.full(len(sites), np.nan), np.ones(len(sites), dtype=bool)

    @cached_property
    def _aim(self) -> Aim:
        system, missing = self.loss.now.system, indices(self.loss.missing)
        before, known = solve(self.loss.before.system) if len(missing) else None, solve(system)
        return Aim(system, known, comparable_noise(system, known, missing[0] if len(missing) == 1 else -1), before)
