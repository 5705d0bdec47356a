"""The centralised Kalman filter, which hears every working sensor: the least error that any estimator can leave."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.arrays import BoolArray, FloatArray, flushed
from reobserve.analytics.execution import LOCAL, Execution
from reobserve.analytics.numerics.detectability import detectability
from reobserve.analytics.numerics.lyapunov import Unstable, solve_lyapunov, squares
from reobserve.analytics.numerics.plant import Plant
from reobserve.analytics.numerics.riccati import solve_riccati

REFINED_UP_TO = 300


@dataclass(frozen=True, eq=False)
class Kalman:
    """The steady filter: the error covariance after and before a measurement, and the gain (states × sensors heard)."""

    covariance: FloatArray
    prior: FloatArray
    gain: FloatArray

    @property
    def mse(self) -> float:
        """The trace of the error covariance."""
        return float(np.trace(self.covariance))


def kalman(plant: Plant, working: BoolArray) -> Kalman | None:
    """The steady filter on the sensors that `working` marks, or None when the plant is not detectable from them.

    Detectability is tested first, because a Riccati solver may return a large finite answer where there is none.

    >>> round(kalman(Plant(np.eye(1), np.eye(1), np.eye(1), np.ones(1)), np.array([True])).mse, 4)
    0.618
    """
    if not detectability(plant, working).detectable:
        return None
    return steady_filter(plant.A, plant.Q, plant.H[working], plant.r[working])


def steady_filter(
    A: FloatArray, Q: FloatArray, H: FloatArray, r: FloatArray, execution: Execution = LOCAL
) -> Kalman | None:
    """The steady filter of a pair that is known to be detectable. None when float64 cannot find a stable one.

    On a large plant the Riccati solution stands if it meets its equation. Otherwise it only supplies a first gain:
    Newton steps (Hewer 1971) then give the covariance that the gain really leaves, and prove it stable.
    """
    units = noise_units(A, Q)
    square = units * units[:, None]
    found = _steady_filter(A * units / units[:, None], Q / square, H * units, r, execution)
    return found and Kalman(found.covariance * square, found.prior * square, found.gain * units[:, None])


def noise_units(A: FloatArray, Q: FloatArray) -> FloatArray:
    """What the noise moves each state by in a few steps. Measured in that, the states' own units play no part."""
    reach = np.diag(Q)
    for _ in range(2):
        reach = np.diag(Q) + A**2 @ reach
    return np.sqrt(np.where(reach > 0, reach, 1.0))


def _steady_filter(A: FloatArray, Q: FloatArray, H: FloatArray, r: FloatArray, execution: Execution) -> Kalman | None:
    # Doubling loses its accuracy when the noises differ by many magnitudes, but any stable gain will do as a start.
    noises = (Q, np.maximum(r, 1e-6 * np.vecdot(H @ Q, H))), (np.eye(len(A)), np.vecdot(H, H) + ~H.any(axis=1))
    for process, sensor in noises:
        with suppress(Unstable, FloatingPointError, np.linalg.LinAlgError), np.errstate(over="raise", invalid="raise"):
            large = len(A) > REFINED_UP_TO and process is Q
            prior = solve_riccati(A, process, H, sensor, 1e-3 if large else 1e-12, execution)
            if large and (found := _checked(A, Q, H, r, prior)):
                return found
            return _newton(A, Q, H, r, best_gain(prior, H, np.diag(sensor)), execution)
    return None


def _checked(A: FloatArray, Q: FloatArray, H: FloatArray, r: FloatArray, prior: FloatArray) -> Kalman | None:
    """The filter with this prior, if one more step moves no variance."""
    gain = best_gain(prior, H, np.diag(r))
    covariance = prior - gain @ (H @ prior)
    # Joseph's form, which does not cancel where a sensor is nearly exact.
    covariance += (gain * r - covariance @ H.T) @ gain.T
    residual = np.vecdot(A @ covariance, A) + np.diag(Q) - np.diag(prior)
    meets = np.all((np.abs(residual) <= 1e-6 * np.diag(prior)) & (np.diag(prior) < 1e12) & (np.diag(covariance) > 0))
    return Kalman((covariance + covariance.T) / 2, prior, gain) if meets else None


def best_gain(prior: FloatArray, H: FloatArray, R: FloatArray) -> FloatArray:
    """The Kalman gain P⁻ Hᵀ (H P⁻ Hᵀ + R)⁻¹, for one filter or a stack of them."""
    seen = H @ prior
    innovation = seen @ H.mT
    # Two nearly exact sensors on one state would otherwise be singular to rounding.
    np.einsum("...ss->...s", innovation)[...] *= 1 + 1e-13
    return np.asarray(np.linalg.solve(innovation + R, seen).mT)


def filter_steps(plant: Plant, working: BoolArray, root: FloatArray) -> Iterator[FloatArray]:
    """The time-varying filter, step after step. A covariance goes in and out as a `root` with P = rootᵀ root.

    The square-root form stays positive when a repair meets an error that has grown by many orders of magnitude.
    """
    H, process = plant.H[working], noise_root(plant.Q).T
    heard, n = H.shape
    sensor = np.hstack([np.diag(np.sqrt(plant.r[working])), np.zeros((heard, n))])
    while True:
        prior = np.vstack([root @ plant.A.T, process])
        root = np.asarray(np.linalg.qr(np.vstack([np.hstack([prior @ H.T, prior]), sensor]), mode="r"))[heard:, heard:]
        yield root


def covariance_steps(plant: Plant, A: Any, working: BoolArray, P: FloatArray) -> Iterator[FloatArray]:
    """The time-varying filter on the covariance itself, which is many times quicker where `A`, the plant's, is sparse.

    It is for errors that stay bounded.
    """
    from scipy.linalg.blas import dgemm

    H, R = csr_array(plant.H[working]), np.diag(plant.r[working])
    while True:
        P = A @ np.ascontiguousarray((A @ P).T)
        P += plant.Q
        # Correcting from both sides, as Joseph's form does, keeps rounding from growing with an unstable mode.
        seen = H @ P
        gain = np.linalg.solve(H @ seen.T + R, seen).T
        left = P @ plant.H[working].T - gain @ (H @ seen.T + R).T
        P = dgemm(-1.0, np.hstack([seen.T, gain]), np.hstack([gain, left]), 1.0, P.T, trans_b=True, overwrite_c=True).T
        yield P


def noise_root(Q: FloatArray) -> FloatArray:
    """A matrix B with B Bᵀ = Q. A sampled Q can be singular to rounding, where Cholesky's method fails.

    A large Q is raised a little instead. Pivoting would let rounding choose B, and with it the noise of a seed.
    """
    scale = np.sqrt(np.maximum(np.diag(Q), np.finfo(float).tiny))
    correlation = Q / scale / scale[:, None]
    if len(Q) > REFINED_UP_TO:
        with suppress(np.linalg.LinAlgError):
            root = np.linalg.cholesky(correlation + 1e-10 * np.eye(len(Q)))
            return np.asarray(flushed(root, 1e-20) * (scale * (np.diag(Q) > 0))[:, None])
    sizes, directions = np.linalg.eigh(correlation)
    return np.asarray(scale[:, None] * directions * np.sqrt(np.maximum(sizes, 0)))


def _newton(
    A: FloatArray, Q: FloatArray, H: FloatArray, r: FloatArray, gain: FloatArray, execution: Execution
) -> Kalman:
    before = np.inf
    for _ in range(80):
        execution.progress(1.0, "Refining the filter")
        kept = np.eye(len(A)) - gain @ H
        covariance = solve_lyapunov(squares(kept @ A), kept @ Q @ kept.T + (gain * r) @ gain.T)
        if not 0 < covariance.trace() < np.inf:
            raise Unstable
        prior = A @ covariance @ A.T + Q
        used, gain = gain, best_gain(prior, H, np.diag(r))
        # The error is of second order in the gain's, and can only fall: a rise is rounding.
        if np.abs(gain - used).max(initial=0) <= 1e-9 * np.abs(gain).max(initial=0) or covariance.trace() >= before:
            break
        before = covariance.trace()
    return Kalman(covariance, prior, gain)
