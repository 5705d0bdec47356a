"""The steady Kalman filter with one sensor more or less, by the Chandrasekhar recursion (Morf, Sidhu and Kailath 1974).

From the steady state of the old sensors, the covariance changes at each sample by a matrix of rank one. A sample then
costs one product of A with a vector, where a new solve costs dozens of products of matrices.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from reobserve.analytics.arrays import FloatArray, IntArray
from reobserve.analytics.execution import Execution

# The recursion ends when so many samples, and the geometric tail that they point to, move the variances this little.
_WINDOW, _SETTLED, _TAIL = 32, 1e-5, 1e-4


@dataclass(frozen=True, eq=False)
class Steady:
    """A steady filter: its `gain`, the inverse covariance of its innovations, and the `variances` after a measurement.

    A may be sparse. The whole covariance is `start` plus, for each of the `changes` (σ, Z), σ Zᵀ Z.
    """

    A: Any
    H: FloatArray
    gain: FloatArray
    precision: FloatArray
    variances: FloatArray
    start: FloatArray
    changes: tuple[tuple[int, FloatArray], ...] = ()

    @cached_property
    def covariance(self) -> FloatArray:
        """The error covariance after a measurement."""
        return sum((sign * (rows.T @ rows) for sign, rows in self.changes), self.start)

    def with_sensor(self, row: FloatArray, variance: float, execution: Execution) -> Steady | None:
        """The filter with one more row of H, last. None when a new solve would be quicker or safer."""
        z = self.covariance @ row
        spread = np.sqrt(row @ z + variance)
        z, v = z / spread, np.append(-row @ self.gain, 1.0) / spread
        gain = np.pad(self.gain, ((0, 0), (0, 1))) + np.outer(z, v)
        precision = np.pad(self.precision, (0, 1)) + np.outer(v, v)
        return self._settled(np.vstack([self.H, row]), gain, precision, z, -1, execution)

    def without_sensor(self, sensor: int, execution: Execution) -> Steady | None:
        """The filter without one row of H, which must leave the plant detectable. None likewise."""
        z, v = (side[:, sensor] / np.sqrt(self.precision[sensor, sensor]) for side in (self.gain, self.precision))
        rest = np.arange(len(self.H)) != sensor
        gain, precision = (self.gain - np.outer(z, v))[:, rest], (self.precision - np.outer(v, v))[np.ix_(rest, rest)]
        return self._settled(self.H[rest], gain, precision, z, 1, execution)

    def soon_after(self, states: IntArray, variances: FloatArray, samples: int) -> FloatArray:
        """For one more sensor on each of the states, the variances so many samples later: states × all states.

        They only fall from there. All the recursions run at once, which is many times quicker than one by one.
        """
        count, each, heard = len(states), np.arange(len(states)), len(self.H)
        spread = np.sqrt(self.variances[states] + variances)[:, None]
        Z, V = np.zeros((count, samples, len(self.variances))), np.zeros((count, samples, heard + 1))
        Z[:, 0], V[:, 0] = self.covariance[states] / spread, np.c_[-self.gain[states], np.ones(count)] / spread
        precision = np.pad(self.precision, (0, 1))
        for sample in range(1, samples):
            ahead = (self.A @ Z[:, sample - 1].T).T
            u = np.c_[ahead @ self.H.T, ahead[each, states]]
            recent = (V[:, :sample] @ u[:, :, None]).mT
            v = u @ precision + (recent @ V[:, :sample])[:, 0]
            scale = np.sqrt(np.maximum(1 - np.vecdot(u, v), 1e-12))[:, None]
            recent[:, :, 0] *= -1
            Z[:, sample] = (ahead - u[:, :heard] @ self.gain.T + (recent @ Z[:, :sample])[:, 0]) / scale
            V[:, sample] = v / scale
        return np.asarray(self.variances - np.einsum("cta,cta->ca", Z, Z))

    def _settled(
        self, H: FloatArray, gain: FloatArray, precision: FloatArray, z: FloatArray, sign: int, execution: Execution
    ) -> Steady | None:
        from scipy.sparse import csr_array

        n, reads = len(z), csr_array(H) if np.count_nonzero(H) < H.size / 50 else H
        # A new solve takes as long as about 4 n³ entries of A do here, and each sample has a fixed cost too.
        windows = max(4, 4 * n**3 // (self.A.size + gain.size + 30_000) // _WINDOW)
        rows, variances, before = [z[None]], self.variances + sign * z**2, np.inf
        with np.errstate(all="ignore"):
            for count in range(windows):
                execution.progress(count / (count + 20), "Updating the filter")
                # Within a window the changes of gain and precision stay as factors, so that BLAS adds them at once.
                Z, V = np.zeros((_WINDOW, n)), np.zeros((_WINDOW, len(H)))
                for sample in range(_WINDOW):
                    ahead = self.A @ z
                    u = reads @ ahead
                    recent = sign * (V[:sample] @ u)
                    v = precision @ u - recent @ V[:sample]
                    scale = np.sqrt(1 + sign * (u @ v))
                    Z[sample] = z = (ahead - gain @ u - recent @ Z[:sample]) / scale
                    V[sample] = v / scale
                z = np.where(np.abs(z) < 1e-60, 0, z)
                gain, precision, moved = gain + sign * (Z.T @ V), precision - sign * (V.T @ V), (Z**2).sum(axis=0)
                rows.append(Z)
                variances = variances + sign * moved
                # A variance that falls this far has lost its digits to the subtraction.
                if not np.all((variances > 1e-6 * self.variances) & (variances < 1e6 * self.variances)):
                    return None
                share = float((moved / variances).max())
                if share < 1e-14 or (count and share < _SETTLED and share**2 < _TAIL * (before - share)):
                    change = sign, np.vstack(rows)
                    if "covariance" in self.__dict__:
                        return Steady(self.A, H, gain, precision, variances, self.covariance, (change,))
                    return Steady(self.A, H, gain, precision, variances, self.start, (*self.changes, change))
                before = share
        return None
