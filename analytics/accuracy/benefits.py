"""What one more sensor is worth: the fall in Σ priority × log variance, a measure that has no units."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from reobserve.analytics.accuracy.solution import UNBOUNDED, NotComputed, Solution, with_sensors
from reobserve.analytics.arrays import BoolArray, FloatArray, IntArray, indices
from reobserve.analytics.execution import LOCAL, Execution
from reobserve.analytics.model.system import System
from reobserve.analytics.numerics.chandrasekhar import Steady
from reobserve.analytics.numerics.plant import DEFAULT_NOISE, filled_in
from reobserve.analytics.structure.nearness import by_paths

BEST_FEW = 6
# Benefits that agree to so many decimals tie. No solve costs less than one of so many states.
DIGITS, SMALLEST = 6, 25

# Solves × n³ that may go into solving every candidate, and candidates × entries of A for each sample of a shortlist.
_ALL_WORK, _SHORTLIST_WORK = 2 * 10**7, 2 * 10**7
_SAMPLES, _BATCH = 48, 64
_BEYOND, _WEAK = 1e-3, 100
# No state's noise is taken as quite zero. What that leaves of an error stays below this share of the largest noise.
_GONE = 0.01


@dataclass(frozen=True, eq=False)
class Benefits:
    """Each candidate's benefit, and the trace of the error covariance that it leaves. Estimates unless `exact`."""

    value: FloatArray
    error: FloatArray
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

    def reached(self, found: Solution, further: FloatArray | float = 0.0) -> FloatArray:
        """The benefit of another filter, or of each row of `further` falls in the logarithms of its variances.

        Seeing one of several hidden modes counts, though the same states drift.
        """
        falls = self.known.logs - found.logs + further
        if self.before is not None:
            falls = np.minimum(falls, np.maximum(self.known.logs - self.before.logs, 0)) + _BEYOND * falls
        stake = self.system.attributes.priority[self.known.drifting].max(initial=0)
        return np.asarray(falls @ self.stakes + UNBOUNDED * (self.known.hidden - found.hidden) * stake)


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
    noisy = system.attributes.noise != 0
    if noisy.all() or not noisy.any():
        return np.zeros(len(noisy), dtype=bool)
    return ~by_paths(system.A).reversed.near(indices(noisy))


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
    count, states = len(candidates), len(aim.noise)
    value, error, exact = np.zeros(count), np.zeros(count), np.zeros(count, dtype=bool)
    worth = np.ones(count) if price is None else price.max(initial=0) / price

    def best(most: int) -> IntArray:
        keys = -np.round(value * worth, DIGITS), np.zeros(count) if tier is None else tier
        return np.lexsort(keys)[:most].astype(np.int32)

    chosen = best(count)
    if count > BEST_FEW and count * max(states, SMALLEST) ** 3 > _ALL_WORK:
        starts = list(_starts(aim, candidates))
        for known, group in starts:
            value[group], error[group] = _estimates(aim, known, candidates[group], _rough_variances)
        shortlist = best(max(4 * BEST_FEW, _SHORTLIST_WORK // (aim.known.steady.A.size + 100 * states)))
        for known, group in starts:
            listed = shortlist[group[shortlist] & ~np.isin(candidates[shortlist], known.drifting)]
            for at in range(0, len(listed), _BATCH):
                execution.progress(at / len(listed) / 2, "Comparing places")
                batch = listed[at : at + _BATCH]
                value[batch], error[batch] = _estimates(aim, known, candidates[batch], _early_variances)
        chosen, execution = best(BEST_FEW), execution.part(0.5, 1)
    items = [[state] for state in candidates[chosen].tolist()]
    for at, solved in zip(chosen, execution.each(partial(_solved, aim), items, "Comparing places"), strict=True):
        (value[at], error[at]), exact[at] = solved, True
    return Benefits(np.round(value, DIGITS), error, exact)


def rough_benefits(aim: Aim, candidates: IntArray) -> FloatArray:
    """The benefits by the quickest estimate alone."""
    return _estimates(aim, aim.known, candidates, _rough_variances)[0]


def _starts(aim: Aim, candidates: IntArray) -> Iterator[tuple[Solution, BoolArray]]:
    """The filters that estimates start from, each with the candidates that it serves.

    A hidden mode has no steady variance to lower. So those that see it start from a very noisy sensor that does.
    """
    seeing = np.isin(candidates, aim.known.drifting)
    for borrowed in candidates[seeing][:: max(1, seeing.sum() // 4), None]:
        with suppress(NotComputed):
            if not (known := with_sensors(aim.system, aim.known, borrowed, _WEAK * aim.noise[borrowed])).hidden:
                yield from ((known, seeing), (aim.known, ~seeing))
                return
    yield aim.known, np.ones(len(candidates), dtype=bool)


def _estimates(
    aim: Aim, known: Solution, candidates: IntArray, method: Callable[[Steady, IntArray, FloatArray], FloatArray]
) -> tuple[FloatArray, FloatArray]:
    """Each candidate's benefit and error, by a `method` that estimates its variances. Bounding a drift comes first."""
    steady = known.steady
    with np.errstate(all="ignore"):
        variances = method(steady, candidates, (aim.noise / known.units)[candidates] ** 2)
        left = np.clip(np.nan_to_num(variances / steady.variances, nan=1), 1e-16, 1)
    left[:, known.drifting] = 1
    bonus = UNBOUNDED * aim.system.attributes.priority[known.drifting].sum() * np.isin(candidates, known.drifting)
    return aim.reached(known, -np.log(left)) + bonus, left @ known.deviations**2


def _early_variances(steady: Steady, candidates: IntArray, noise: FloatArray) -> FloatArray:
    """The variances after the first samples of the filter with one more sensor."""
    return np.asarray(steady.variances - sum(steady.falls(candidates, noise, _SAMPLES)))


def _rough_variances(steady: Steady, candidates: IntArray, noise: FloatArray) -> FloatArray:
    """The variances if each candidate's error were a first-order process of its own.

    A scalar Riccati equation then gives the share of its variance that a sensor removes, and every other state loses
    that share of what it has in common with it.
    """
    P, own = steady.covariance[:, candidates], steady.variances[candidates]
    ahead = steady.A @ P
    lagged = ahead[candidates, np.arange(len(own))] - np.vecdot(steady.gain[candidates], (steady.H @ ahead).T)
    fresh, blur = np.maximum(1 - (lagged / own) ** 2, 1e-12), noise / own
    half = fresh * (1 - blur) / 2
    root = np.sqrt(half**2 + fresh * blur)
    prior = np.where(half > 0, half + root, fresh * blur / (root + np.abs(half)))
    return np.asarray(steady.variances - (P**2 * ((1 - prior * blur / (prior + blur)) / own)).T)


def benefit_of(aim: Aim, states: Sequence[int]) -> float:
    """The benefit of new sensors on these states. Sensors that float64 cannot use have none."""
    return _solved(aim, states)[0]


def _solved(aim: Aim, states: Sequence[int]) -> tuple[float, float]:
    try:
        found = with_sensors(aim.system, aim.known, np.array(states, dtype=np.int32), aim.noise[list(states)])
    except NotComputed:
        return 0.0, np.nan
    return float(aim.reached(found)), found.trace
