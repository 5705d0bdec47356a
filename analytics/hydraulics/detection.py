"""The smallest leak that shows at each junction, by the matched filter.

Let S be the sensors' response to the demands and levels, Q the variances of those and R the sensors'. The readings
then vary as Σ = S Q Sᵀ + R. A leak of q at junction j moves them by q sⱼ, and the best test for it, sⱼᵀ Σ⁻¹ y, by
q √Iⱼ of its own deviations, where Iⱼ = sⱼᵀ Σ⁻¹ sⱼ is the *information*. The leak shows when that is three.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import block_array, csr_array, diags_array

from reobserve.analytics.arrays import FloatArray, IntArray
from reobserve.analytics.hydraulics.response import Response, blocks

DEVIATIONS = 3.0
# Leaks are given up to this size in L/s, or up to the whole network's demand if that is more.
BURST = 100.0

# With more sensors than this, Σ is not formed.
MOST_DENSE = 1_000
# No sensor is taken as more exact than this, in its own unit and as a share of what its reading varies by.
FINEST, _FINEST_SHARE = 1e-6, 1e-6


@dataclass(frozen=True, eq=False)
class Detector:
    """What the sensors `H`, of deviations `noise`, can tell when the drivers have the deviations `prior`.

    Junctions are numbered as in `response.junctions`.
    """

    response: Response
    prior: FloatArray
    H: csr_array
    noise: FloatArray

    @cached_property
    def information(self) -> FloatArray:
        """For each junction, in (L/s)⁻²."""
        if len(self.noise) <= MOST_DENSE:
            return np.asarray(np.square(self.signatures).sum(axis=0))
        states, balances = len(self.response.driven), self.response.M[:, self.response.drivers[self.response.outlets]]
        leaks = block_array([[csr_array((states, balances.shape[1]))], [balances]], format="csc")
        return np.maximum(-self._inverse_diagonal(leaks), 0)

    @cached_property
    def signatures(self) -> FloatArray:
        """Σ^(−1/2) sⱼ for each junction. A leak does not pass through the meter of its junction's own demand."""
        response = self.response
        through = self._sensitivity - self.H[:, response.drivers]
        return self.whitened(np.asarray(through)[:, response.outlets])

    @cached_property
    def explained(self) -> FloatArray:
        """The covariance of every state with the whitened readings."""
        weights = (self.whitened(self._sensitivity) * self.prior**2).T
        explained = np.empty((len(self.response.driven), len(self.noise)))
        for block in blocks(len(self.noise)):
            explained[:, block] = self.response.to(weights[:, block])
        return explained

    def variances(self, states: IntArray) -> FloatArray:
        """What is left of some states' variances once the sensors are read."""
        if len(self.noise) <= MOST_DENSE:
            left = self.response.variances(states, self.prior) - np.square(self.explained[states]).sum(axis=1)
        else:
            units = diags_array(self._scale, shape=(sum(self.response.M.shape), len(self._scale)), format="csc")
            left = self._inverse_diagonal(units[:, states])
        return np.asarray(np.maximum(left, 0))

    def reading_variances(self, H: csr_array) -> FloatArray:
        """The same for what other sensors would read, without their noise."""
        rows = self.response.of_sensors(H) * self.prior
        known = self.whitened(self._sensitivity * self.prior) @ rows.T
        return np.asarray(np.maximum(np.square(rows).sum(axis=1) - np.square(known).sum(axis=0), 0))

    def covariances(self, site: int) -> FloatArray:
        """What is left of every state's covariance with one."""
        pull = self.response.rows(np.array([site], dtype=np.int32)) * self.prior**2
        return np.asarray(self.response.to(pull.T)[:, 0] - self.explained @ self.explained[site])

    def surprises(self, sites: IntArray, junctions: IntArray) -> FloatArray:
        """How far a leak of 1 L/s at each junction puts each site from what the sensors would then predict for it.

        A new sensor there adds the square of this, over the variance of its own prediction, to the information.
        """
        outlets, moved = self.response.outlets[junctions], np.empty((len(sites), len(junctions)))
        if len(sites) < len(junctions):
            for block in blocks(len(sites)):
                moved[block] = self.response.rows(sites[block])[:, outlets]
        else:
            for block in blocks(len(junctions)):
                moved[:, block] = self.response.columns(outlets[block])[sites]
        moved[self.response.driven[sites]] = 0
        moved -= self.explained[sites] @ self.signatures[:, junctions]
        return moved

    @cached_property
    def _sensitivity(self) -> FloatArray:
        return self.response.of_sensors(self.H)

    @cached_property
    def _root(self) -> FloatArray:
        scaled = self._sensitivity * self.prior
        covariance = scaled @ scaled.T
        noise = np.maximum(np.maximum(self.noise, FINEST) ** 2, _FINEST_SHARE**2 * covariance.diagonal())
        return np.asarray(np.linalg.cholesky(covariance + np.diag(noise)), dtype=float)

    def whitened(self, rows: FloatArray) -> FloatArray:
        """Σ^(−1/2) times a matrix that has a row for each sensor."""
        from scipy.linalg import solve_triangular

        return np.asarray(solve_triangular(self._root, rows, lower=True, check_finite=False)) if len(rows) else rows

    @cached_property
    def _scale(self) -> FloatArray:
        """Drivers in units of their own deviation, which may be 0, and the other states as they are."""
        scale = np.ones(len(self.response.driven))
        scale[self.response.drivers] = self.prior
        return scale

    @cached_property
    def _saddle(self) -> Any:
        """The factors of the optimality conditions of the least-squares estimate under the balances."""
        from scipy.sparse.linalg import splu

        scale = diags_array(self._scale)
        H, M = diags_array(1 / np.maximum(self.noise, FINEST)) @ self.H @ scale, self.response.M @ scale
        return splu(block_array([[H.T @ H + diags_array(1.0 * self.response.driven), M.T], [M, None]], format="csc"))

    def _inverse_diagonal(self, vectors: Any) -> FloatArray:
        parts = (vectors[:, block].toarray() for block in blocks(vectors.shape[1]))
        return np.concatenate([np.empty(0), *((part * self._saddle.solve(part)).sum(axis=0) for part in parts)])


def smallest_leaks(information: FloatArray, largest: float = np.inf) -> FloatArray:
    """The smallest leak that shows, in L/s, and infinity where none does up to `largest`."""
    with np.errstate(divide="ignore"):
        leaks = DEVIATIONS / np.sqrt(information)
    return np.where(leaks <= largest, leaks, np.inf)
