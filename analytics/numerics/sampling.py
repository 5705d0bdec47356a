"""Sampling a continuous model: the matrix exponential, by scaling and squaring, and the noise that goes with it."""

import math
from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array, issparse

from reobserve.analytics.arrays import FloatArray, flushed
from reobserve.analytics.execution import LOCAL, Execution
from reobserve.analytics.numerics.blocks import Blocks

_TAYLOR_TERMS = 18


def discretise(
    A: FloatArray, intensity: FloatArray, dt: float, execution: Execution = LOCAL
) -> tuple[FloatArray, FloatArray]:
    """exp(A dt), and the covariance that white noise of the given intensity builds up in dt.

    Both are Taylor series over a short interval, which is then doubled. Sums and products alone keep every zero of
    the structure, and round alike in any units.

    >>> [part.round(4).item() for part in discretise(np.array([[-1.0]]), np.array([[2.0]]), 1.0)]
    [0.3679, 0.8647]
    """
    rate = abs(Blocks.split(csr_array(A)).balanced).sum(axis=1).max()
    doublings = math.ceil(math.log2(max(2 * rate * dt, 1.0)))
    short = dt / 2**doublings
    slope, spread = thinned(A * short), thinned(intensity * short)
    identity = eye_array(len(A), format="csr") if issparse(slope) else np.eye(len(A))
    # exp(A t) − I keeps the digits of a slow mode beside a fast one, which exp(A t) rounds away.
    change, Q = slope, spread
    with np.errstate(over="ignore", invalid="ignore"):
        for order in range(_TAYLOR_TERMS, 1, -1):
            execution.progress(0.0, "Sampling the model")
            change, Q = _filled(slope + (slope / order) @ change), (slope / order) @ Q
            Q = _filled(Q + Q.T + spread)
        for count in range(doublings):
            execution.progress(count / doublings, "Sampling the model")
            step = change + identity
            Q, change = _filled(Q + step @ (step @ Q).T), _filled(2 * change + change @ change)
        step, Q = (part.toarray() if issparse(part) else part for part in (change + identity, (Q + Q.T) / 2))
    return np.ascontiguousarray(step), np.ascontiguousarray(Q)


def zero_order_hold(A: FloatArray, B: FloatArray, dt: float) -> FloatArray:
    """∫ exp(A s) ds B over a step: the sampled B of an input that is held for `dt`.

    >>> zero_order_hold(np.array([[-1.0]]), np.array([[2.0]]), 1.0).round(4).item()
    1.2642
    """
    from scipy.linalg import expm

    states, inputs = B.shape
    return np.asarray(expm(np.block([[A, B], [np.zeros((inputs, states + inputs))]]) * dt)[:states, states:])


def thinned(matrix: FloatArray, negligible: float = 0.0) -> Any:
    """The matrix without its negligible entries, in sparse form if that multiplies faster."""
    kept = np.abs(matrix) > negligible
    return csr_array(matrix * kept) if len(matrix) > 200 and kept.mean() < 0.1 else matrix


def _filled(matrix: Any) -> Any:
    """The matrix in dense form once that multiplies faster."""
    if issparse(matrix) and matrix.nnz > 0.04 * matrix.shape[0] ** 2:
        matrix = matrix.toarray()
    flushed(matrix.data if issparse(matrix) else matrix, 1e-150)
    return matrix
