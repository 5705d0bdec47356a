"""The steady Kalman filter with one sensor more or less, by the Chandrasekhar recursion (Morf, Sidhu and Kailath 1974).

From the steady state of the old sensors, the covariance changes at each sample by a matrix of rank one. A sample then
costs one product of A with a vector, where a new solve costs dozens of products of matrices.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.arrays import FloatArray, IntArray, flushed
from reobserve.analytics.execution import Execution
from reobserve.analytics.numerics.kalman import Kalman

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

    @classmethod
    def of(cls, A: Any, H: FloatArray, r: FloatArray, found: Kalman) -> Steady:
        """The filter that a solve has found for these sensors."""
        spread = H @ found.prior @ H.T
        precision = np.asarray(np.linalg.inv(spread + np.diag(r + 1e-13 * np.diag(spread))), dtype=float)
        return cls(A, H, found.gain, precision, np.diag(found.covariance), found.covariance)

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

    def falls(self, states: IntArray, variances: FloatArray, samples: int) -> Iterator[FloatArray]:
        """For one more sensor on each of the states, what each sample takes off the variances: states × all states.

        All the recursions run at once, which is many times quicker than one by one.
        """
        count, each, heard = len(states), np.arange(len(states)), len(self.H)
        # So far the gain has fallen by Zᵀ V and the precision has risen by Vᵀ V, for which heard + 1 rows are enough.
        room, used = min(samples, 2 * heard + 8), 1
        Z, V = np.zeros((count, room, len(self.variances))), np.zeros((count, room, heard + 1))
        spread, precision = np.sqrt(self.variances[states] + variances)[:, None], np.pad(self.precision, (0, 1))
        z = self.covariance[states] / spread
        Z[:, 0], V[:, 0] = -z, np.c_[-self.gain[states], np.ones(count)] / spread
        yield z**2
        for _ in range(1, samples):
            if used == room:
                (turn, triangle), used = np.linalg.qr(V), heard + 1
                Z[:, :used], V[:, :used] = turn.mT @ Z, triangle
            ahead = (self.A @ z.T).T
            u = np.c_[ahead @ self.H.T, ahead[each, states]]
            recent = (V[:, :used] @ u[:, :, None]).mT
            v = u @ precision + (recent @ V[:, :used])[:, 0]
            scale = np.sqrt(np.maximum(1 - np.vecdot(u, v), 1e-12))[:, None]
            z = (ahead - u[:, :heard] @ self.gain.T + (recent @ Z[:, :used])[:, 0]) / scale
            Z[:, used], V[:, used], used = z, v / scale, used + 1
            yield z**2

    def _settled(
        self, H: FloatArray, gain: FloatArray, precision: FloatArray, z: FloatArray, sign: int, execution: Execution
    ) -> Steady | None:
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
                z = flushed(z, 1e-60)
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
