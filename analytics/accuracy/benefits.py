"""What one more sensor is worth: the fall in Σ priority × log variance, a measure that has no units."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.accuracy.solution import UNBOUNDED, NotComputed, Solution, with_sensors
from reobserve.analytics.arrays import BoolArray, FloatArray, IntArray, indices
from reobserve.analytics.execution import LOCAL, Execution
from reobserve.analytics.model.system import System
from reobserve.analytics.numerics.plant import DEFAULT_NOISE, filled_in
from reobserve.analytics.structure.nearness import Nearness

BEST_FEW = 6
# Benefits that agree to so many decimals tie. No solve costs less than one of so many states.
DIGITS, SMALLEST = 6, 25

# Solves × n³ that may go into solving every candidate, and candidates × entries of A for each sample of a shortlist.
_ALL_WORK, _SHORTLIST_WORK = 2 * 10**7, 2 * 10**7
_SAMPLES, _BATCH = 48, 64
_BEYOND = 1e-3
# No state's noise is taken as quite zero. What that leaves of an error stays below this share of the largest noise.
_GONE = 0.01


@dataclass(frozen=True, eq=False)
class Benefits:
    """A value for each candidate, which is an estimate unless `exact`."""

    value: FloatArray
    exact: BoolArray


@dataclass(frozen=True, eq=False)
class Aim:
    """To improve on the filter `known` with sensors of this `noise`, a standard deviation for every state.

    After a failure the aim is to win back what was there `before`, and what a state gains beyond that counts little.
    """

    system: System
    known: Solution
    noise: FloatArray
    before: Solution | None = None

    @cached_property
    def stakes(self) -> FloatArray:
        """Each state's priority, but 0 where no noise reaches it and its error is gone, so that nothing is to gain."""
        noise = np.nan_to_num(self.system.attributes.noise, nan=DEFAULT_NOISE)
        certain = _undisturbed(self.system) & (self.known.deviations < _GONE * noise.max())
        return np.where(certain, 0, self.system.attributes.priority)

    def worth(self, falls: FloatArray) -> FloatArray:
        """The benefit when the logarithms of the variances fall by so much: one row, or one for each candidate."""
        if self.before is not None:
            falls = np.minimum(falls, np.maximum(self.known.logs - self.before.logs, 0)) + _BEYOND * falls
        return np.asarray(falls @ self.stakes)

    def reached(self, found: Solution) -> float:
        """The benefit of another filter. Seeing one of several hidden modes counts, though the same states drift."""
        stake = self.system.attributes.priority[self.known.drifting].max(initial=0)
        return float(self.worth(self.known.logs - found.logs) + UNBOUNDED * (self.known.hidden - found.hidden) * stake)


def comparable_noise(system: System, known: Solution, like: int = -1) -> FloatArray:
    """For each state, the noise of a sensor there that is as good as the sensor `like`, or as the median one.

    One number cannot serve states of unlike units, so a sensor's noise is measured against the process noise of what
    it reads. Where all states have the same process noise, this is simply that sensor's noise.
    """
    given = filled_in(system)
    moved = np.nan_to_num(system.attributes.noise, nan=DEFAULT_NOISE)
    if not moved.all():
        # A state without noise of its own is moved by the others'. One that none reaches counts as the median one.
        own = moved > 0
        ratio, median = (np.median(each[own]) if own.any() else 1 for each in (moved / known.units, moved))
        moved = np.where(own, moved, np.where(_undisturbed(system), median, known.units * ratio))
    signal = np.linalg.norm(given.H * moved, axis=1)
    ratios = np.sqrt(given.r) / np.where(signal > 0, signal, np.nan)
    ratios = ratios[[like]] if like >= 0 and signal[like] else ratios[signal > 0]
    usual = (system.sensor_noise or DEFAULT_NOISE) / np.median(moved)
    return np.asarray(moved * (np.median(ratios) if len(ratios) else usual))


def _undisturbed(system: System) -> BoolArray:
    """Mark the states that no process noise reaches, where it reaches some."""
    noisy, A = system.attributes.noise != 0, system.A
    if noisy.all() or not noisy.any():
        return np.zeros(len(noisy), dtype=bool)
    along = Nearness(csr_array((np.zeros(A.nnz), A.indices, A.indptr), A.shape), 0.0).reversed
    return ~along.near(indices(noisy))


def benefits(
    aim: Aim,
    candidates: IntArray,
    execution: Execution = LOCAL,
    *,
    price: FloatArray | None = None,
    tier: IntArray | None = None,
) -> Benefits:
    """Score one more sensor on each candidate.

    All are solved if they are few. Otherwise a rough estimate makes a shortlist, the first samples of the filter rank
    that, and the best few are solved. The best are those of the lowest `tier`, by benefit for their `price`.
    """
    known, count, states = aim.known, len(candidates), len(aim.noise)
    value, exact = np.zeros(count), np.zeros(count, dtype=bool)
    worth = np.ones(count) if price is None else price.max(initial=0) / price

    def best(most: int) -> IntArray:
        keys = -np.round(value * worth, DIGITS), np.zeros(count) if tier is None else tier
        return np.lexsort(keys)[:most].astype(np.int32)

    chosen, steady = best(count), known.steady
    if count > BEST_FEW and count * max(states, SMALLEST) ** 3 > _ALL_WORK:
        value = rough_benefits(aim, candidates)
        shortlist = best(max(4 * BEST_FEW, _SHORTLIST_WORK // (steady.A.size + 100 * states)))
        shortlist = shortlist[~np.isin(candidates[shortlist], known.drifting)]
        for done, batch in enumerate(batches := np.split(shortlist, range(_BATCH, len(shortlist), _BATCH))):
            execution.progress(done / len(batches) / 2, "Comparing places")
            with np.errstate(all="ignore"):
                falls = steady.falls(candidates[batch], (aim.noise / known.units)[candidates[batch]] ** 2, _SAMPLES)
                soon = steady.variances - sum(falls)
                soon[:, known.drifting] = steady.variances[known.drifting]
                value[batch] = aim.worth(-np.log(np.clip(np.nan_to_num(soon / steady.variances, nan=1), 1e-16, 1)))
        chosen, execution = best(BEST_FEW), execution.part(0.5, 1)
    items = [[state] for state in candidates[chosen].tolist()]
    value[chosen], exact[chosen] = list(execution.each(partial(benefit_of, aim), items, "Comparing places")), True
    return Benefits(np.round(value, DIGITS), exact)


def rough_benefits(aim: Aim, candidates: IntArray) -> FloatArray:
    """Estimate the benefits as if each candidate's error were a first-order process of its own.

    A scalar Riccati equation then gives the share of its variance that a sensor removes, and every other state loses
    that share of what it has in common with it. Bounding a state that drifts comes before all else.
    """
    known, steady = aim.known, aim.known.steady
    P, own = steady.covariance[:, candidates], steady.variances[candidates]
    ahead = steady.A @ P
    lagged = ahead[candidates, np.arange(len(own))] - np.vecdot(steady.gain[candidates], (steady.H @ ahead).T)
    fresh, blur = np.maximum(1 - (lagged / own) ** 2, 1e-12), (aim.noise / known.units)[candidates] ** 2 / own
    half = fresh * (1 - blur) / 2
    root = np.sqrt(half**2 + fresh * blur)
    prior = np.where(half > 0, half + root, fresh * blur / (root + np.abs(half)))
    removed = P**2 / steady.variances[:, None] * ((1 - prior * blur / (prior + blur)) / own)
    removed[known.drifting] = 0
    bonus = UNBOUNDED * aim.system.attributes.priority[known.drifting].sum() * np.isin(candidates, known.drifting)
    return np.asarray(aim.worth(-np.log1p(-np.minimum(removed.T, 1 - 1e-12))) + bonus)


def benefit_of(aim: Aim, states: Sequence[int]) -> float:
    """The benefit of new sensors on these states. Sensors that float64 cannot use have none."""
    known = aim.known
    try:
        found = with_sensors(aim.system, known, np.array(states, dtype=np.int32), aim.noise[list(states)])
    except NotComputed:
        return 0.0
    return aim.reached(found)
