"""The error of a stand-in, for an outage of any sensor at any row, from one run of the steady Kalman filter.

A missing reading is the same as one with an unknown error added, and least squares on the innovations estimates that
error (the additive-outlier treatment of missing data). Counted back from the last row of the outage, the normal
equations of each length are the leading block of one matrix, so one factoring serves all.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from reobserve.analytics.arrays import FloatArray, IntArray
from reobserve.analytics.monitoring.propagation import linear_recursion
from reobserve.analytics.numerics.kalman import Kalman
from reobserve.analytics.numerics.plant import Plant


@dataclass(frozen=True, eq=False)
class SteadyFilter:
    """The steady filter of a plant whose sensors all read."""

    plant: Plant
    steady: Kalman

    @cached_property
    def whitener(self) -> FloatArray:
        """The inverse Cholesky factor of the innovations' covariance."""
        H = self.plant.H
        return np.linalg.inv(np.linalg.cholesky(H @ self.steady.prior @ H.T + np.diag(self.plant.r)))

    def innovations(self, values: FloatArray, forcing: FloatArray, start: FloatArray) -> FloatArray:
        """The whitened innovations of rows without blanks. `forcing` is B u, and `start` predicts the first row."""
        A, H, gain = self.plant.A, self.plant.H, self.plant.A @ self.steady.gain
        predictions = linear_recursion(A - gain @ H, np.vstack([start, values[:-1] @ gain.T + forcing[1:]]))
        return np.asarray((values - predictions @ H.T) @ self.whitener.T)

    def signatures(self, length: int) -> FloatArray:
        """What an error of 1 in one reading adds to the whitened innovations, as sensor × rows later × innovation."""
        A, H, gain = self.plant.A, self.plant.H, self.plant.A @ self.steady.gain
        closed, misled, responses = A - gain @ H, gain, [np.eye(len(H))]
        for _ in range(length - 1):
            responses.append(-H @ misled)
            misled = closed @ misled
        return np.asarray((self.whitener @ np.array(responses)).transpose(2, 0, 1))


def outage_errors(signature: FloatArray, recent: FloatArray, ages: IntArray) -> tuple[FloatArray, FloatArray]:
    """Reading less stand-in, as rows × ages, and the variance that the model expects at each age.

    An age is how many rows the sensor has been out, the present one included. `recent` holds the whitened innovations
    as row × rows earlier × innovation, as far back as the `signature` of the sensor is long.
    """
    # SciPy's `solve_triangular` starts threads however small the matrix, and on a busy machine each call then waits.
    from scipy.linalg.blas import dtrsv

    length = len(signature)
    # In rows that are one longer, each diagonal of the upper triangle is a column, down which it is summed.
    skewed = np.append(signature @ signature.T, np.zeros(length)).reshape(length, length + 1).cumsum(axis=0)
    skewed[:, 0] *= 1 + 1e-12
    root = np.linalg.cholesky(skewed.ravel()[:-length].reshape(length, length).T).T
    first = dtrsv(root, np.eye(1, length)[0], trans=1)
    weights = np.zeros((len(ages), 2 * length - 1))
    weights[:, :length] = [dtrsv(root, first * (np.arange(length) < age)) for age in ages]
    taps = np.ascontiguousarray(sliding_window_view(weights, length, axis=1)) @ signature
    return recent.reshape(len(recent), -1) @ taps.reshape(len(ages), -1).T, weights[:, 0]
