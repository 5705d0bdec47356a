"""A static model as a least-squares problem: its rows and their noises, deviations, and a meter's worth."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.arrays import BoolArray, FloatArray, IntArray, indices
from reobserve.analytics.balances.least_squares import LeastSquares, Ordering
from reobserve.analytics.balances.rank import Rank, with_priors
from reobserve.analytics.balances.topology import Topology
from reobserve.analytics.model.cache import kept
from reobserve.analytics.model.matrices import stacked, unit_rows
from reobserve.analytics.model.outputs import known_gains
from reobserve.analytics.model.system import System, balances_of
from reobserve.analytics.numerics.plant import DEFAULT_NOISE

POWER_NOISE, ANGLE_NOISE = 1.0, 0.02
# An exact row's noise, as a share of the best meter's. Variances err by about its square.
_EXACT = 1e-6
# How much noisier a dead meter is taken to be, so that what it alone saw keeps a finite variance to compare.
_FAINT = 100.0
_MOST_COMPARED = 32


@dataclass(frozen=True, eq=False)
class Weighing:
    """The rows of `rank`, which has the `working` sensors, and then one that holds each of its free states at 0.

    Holding those changes no estimate of a known state. `slack` is the noise of each balance, where it is not exact.
    """

    system: System
    working: BoolArray
    rank: Rank
    noise: FloatArray
    slack: FloatArray | float = 0.0

    @classmethod
    def of(cls, system: System, working: BoolArray, rank: Rank | None = None) -> Weighing:
        """With each sensor's own noise, or else that of the others in its unit."""
        H, noise = known_gains(system), system.sensors.noise
        if np.isnan(noise).any():
            noise = np.where(np.isnan(noise), np.sqrt(H.power(2) @ typical_noise(system) ** 2), noise)
        return cls(system, working, rank or Rank.of(system, working), noise)

    def rank_with(self, working: BoolArray) -> Rank:
        """The rank with other sensors working."""
        return self.rank if np.array_equal(working, self.working) else Rank.of(self.system, working)

    @property
    def meters(self) -> IntArray:
        """The rows of the working sensors."""
        return np.arange(self.rank.first, self.rank.matrix.shape[0], dtype=np.int32)

    def solved(self, readings: FloatArray | None = None) -> LeastSquares:
        """The solution for each column of the working sensors' readings, which are less their offsets."""
        S, noise = self._rows
        sides = np.zeros((len(noise), 0 if readings is None else readings.shape[1]))
        if readings is not None:
            sides[self.meters] = readings
        return LeastSquares(S, noise, _ordering(self.system), sides)

    @cached_property
    def deviations(self) -> FloatArray:
        """Each state's standard deviation, and infinity for one that is not known."""
        return self.deviations_of(self.solved())

    def deviations_of(self, solution: LeastSquares) -> FloatArray:
        """The same from a solution that is at hand."""
        found = np.where(self.rank.known, np.sqrt(solution.variances), np.inf)
        return found if np.any(self.slack) else np.where(_fixed(self.system), 0.0, found)

    @cached_property
    def _rows(self) -> tuple[csr_array, FloatArray]:
        system, count = self.system, len(self.system.states)
        M, priors, free = balances_of(system).M, with_priors(system), self.rank.factors.free
        S = stacked(M, unit_rows(priors, count), known_gains(system)[indices(self.working)], unit_rows(free, count))
        parts = np.broadcast_to(self.slack, M.shape[0]), system.attributes.prior_noise[priors], self.noise[self.working]
        noise, unit, filled = np.concatenate([*parts, np.zeros(len(free))]), np.ones(S.shape[0]), np.diff(S.indptr) > 0
        unit[filled] = np.minimum.reduceat(abs(S.data), S.indptr[:-1][filled])
        best = (noise / unit)[M.shape[0] :]
        return S, np.maximum(noise, _EXACT * unit * (best[best > 0].min() if best.any() else 1.0))


def typical_noise(system: System) -> FloatArray:
    """For each state, the median noise of the meters that read one state in the same unit, or else the usual one."""
    H, noise, is_angle = known_gains(system), system.sensors.noise, Topology.of(system).is_angle
    usual = system.sensor_noise or (POWER_NOISE if is_angle.any() else DEFAULT_NOISE)
    single = indices((np.diff(H.indptr) == 1) & ~np.isnan(noise))
    read, own = H.indices[H.indptr[single]], noise[single] / abs(H.data[H.indptr[single]])
    unit, found = np.unique(system.attributes.unit, return_inverse=True)[1], np.where(is_angle, ANGLE_NOISE, usual)
    for each in np.unique(unit[read]):
        found[unit == each] = np.median(own[unit[read] == each])
    return found


def information(now: Weighing, missing: IntArray) -> FloatArray:
    """What one more meter on each state tells of the `missing` sensors' readings, or with none, of its own state.

    It is the logarithm of the factor by which it divides their variances.
    """
    system, missing, added = now.system, missing[:_MOST_COMPARED], typical_noise(now.system) ** 2
    if not len(missing):
        return np.asarray(np.log1p(np.where(now.rank.known, now.deviations, 0) ** 2 / added))
    working, noise = now.working.copy(), now.noise.copy()
    working[missing], noise[missing] = True, _FAINT * np.maximum(noise[missing], np.sqrt(added.min()) / _FAINT)
    faint = replace(now, working=working, rank=now.rank_with(working), noise=noise)
    # A reading of its own variance, with all others at 0, gives the covariance of each state with that sensor's value.
    solution = faint.solved((indices(working)[:, None] == missing) * noise[missing] ** 2)
    covariance = solution.estimates
    own = np.maximum((known_gains(system)[missing] @ covariance).diagonal(), 1e-300)
    explained = covariance**2 / own / (solution.variances + added)[:, None]
    return np.asarray(-np.log1p(-np.minimum(explained, 1 - 1e-12)).sum(axis=1) * faint.rank.known)


def _ordering(system: System) -> Ordering:
    """One for every what-if, since a meter of a single state adds nothing to the pattern."""
    wide = system.H[indices(np.diff(system.H.indptr) > 1)]
    key = wide.indptr.tobytes() + wide.indices.tobytes()
    return kept(system.balances, "ordering", lambda: Ordering.of(stacked(balances_of(system).M, wide)), key)


def _fixed(system: System) -> BoolArray:
    """Mark the states that the balances alone determine, such as a zero injection."""
    count, nobody = len(balances_of(system)), np.zeros(len(system.sensors), dtype=bool)
    return kept(system.balances, "fixed", lambda: Rank(Rank.of(system, nobody).matrix[:count], count).known)
