"""What each of many new sensors would add to the information, by updating the detector and not building it again."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from reobserve.analytics.arrays import BoolArray, FloatArray, IntArray, indices
from reobserve.analytics.hydraulics.detection import FINEST, Detector
from reobserve.analytics.hydraulics.response import blocks

# The pairs of a site and a junction that one set of trials may hold.
MOST_PAIRS = 15 * 10**6


@dataclass(frozen=True, eq=False)
class Trials:
    """New sensors of deviations `noise` on `sites`, for leaks at `junctions` that show at an information of `need`.

    *Progress* is a junction's information over `need`, so its leak shows from 1 on. Plans are positions in `sites`.
    """

    detector: Detector
    sites: IntArray
    noise: FloatArray
    junctions: IntArray
    need: float
    _columns: dict[int, FloatArray] = field(default_factory=dict)

    def progress(self, plan: Sequence[int]) -> FloatArray:
        """Each junction's progress with the plan's sensors."""
        return np.asarray(self._start + np.square(self._conditioned(plan)[1]).sum(axis=0))

    def scores(self, plan: Sequence[int], weight: FloatArray, credit: float = 0.0) -> FloatArray:
        """The weight that one more sensor on each site newly covers, beside the plan's.

        A junction that it brings only part of the way counts for up to `credit` of its weight.
        """
        shared, seen = self._conditioned(plan)
        left = 1 - self._start - np.square(seen).sum(axis=0)
        short, scores = indices(left > 0), np.zeros((len(self.sites), *weight.shape[1:]))
        variance = np.maximum(self._variance - np.square(shared).sum(axis=0), self._exact)
        seen, left, weight = seen[:, short], left[short], weight[short]
        for block in blocks(len(self.sites)):
            part = self._surprises[block][:, short] - shared[:, block].T @ seen
            part = part * part / np.outer(variance[block], left)
            scores[block] = np.where(part >= 1, 1.0, credit * part) @ weight
        return scores

    def added(self) -> FloatArray:
        """The information that a sensor on each site adds for each junction."""
        return np.asarray(self.need * np.square(self._surprises) / self._variance[:, None])

    def shares(self, block: slice) -> FloatArray:
        """For some sites, at most how much of what each junction lacks a sensor there can make up, in any plan.

        Sensors can add up to more than their sum, since one may cancel the demands' effect on another. They never add
        more than they would if the demands were known.
        """
        return np.asarray(np.square(self._surprises[block]) / np.outer(self._exact[block], 1 - self._start))

    def within_reach(self, usable: BoolArray, most: float = np.inf) -> BoolArray:
        """Mark at least the junctions that `most` sensors on the usable sites could cover."""
        best = np.zeros((0, len(self.junctions)))
        for block in blocks(len(self.sites)):
            best = np.concatenate([best, self.shares(block)[usable[block]]])
            if most >= usable.sum():
                best = best.sum(axis=0, keepdims=True)
            elif len(best) > most:
                best = -np.partition(-best, int(most), axis=0)[: int(most)]
        return np.asarray(best.sum(axis=0) >= 1)

    def _conditioned(self, plan: Sequence[int]) -> tuple[FloatArray, FloatArray]:
        """The plan's whitened readings: their covariances with the sites, and how the leaks move them."""
        from scipy.linalg import solve_triangular

        plan = list(plan)
        if not plan:
            return np.empty((0, len(self.sites))), np.empty((0, len(self.junctions)))
        for position in set(plan).difference(self._columns):
            self._columns[position] = self.detector.covariances(int(self.sites[position]))[self.sites]
        covariances = np.array([self._columns[position] for position in plan])
        root = np.linalg.cholesky(covariances[:, plan] + np.diag(self._exact[plan] + 1e-10 * self._variance[plan]))
        shared, seen = (solve_triangular(root, rows, lower=True) for rows in (covariances, self._surprises[plan]))
        return shared, seen

    @cached_property
    def _start(self) -> FloatArray:
        return self.detector.information[self.junctions] / self.need

    @cached_property
    def _surprises(self) -> FloatArray:
        return np.asarray(self.detector.surprises(self.sites, self.junctions) / np.sqrt(self.need))

    @cached_property
    def _exact(self) -> FloatArray:
        return np.maximum(self.noise, FINEST) ** 2

    @cached_property
    def _variance(self) -> FloatArray:
        return self.detector.variances(self.sites) + self._exact
