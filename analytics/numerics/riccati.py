"""The discrete algebraic Riccati equation of the Kalman filter, by structured doubling (Anderson 1978).

Pass k covers 2ᵏ steps of the filter with matrix products alone, which is many times faster than a Schur method. The
information that those steps gather has a low rank while the sensors are few, and is kept as a factor.
"""

import numpy as np

from reobserve.analytics.arrays import FloatArray, flushed
from reobserve.analytics.execution import LOCAL, Execution
from reobserve.analytics.numerics.elimination import SMALL
from reobserve.analytics.numerics.lyapunov import congruence

_MOST_PASSES = 60


def solve_riccati(
    A: FloatArray, Q: FloatArray, H: FloatArray, r: FloatArray, tolerance: float = 1e-12, execution: Execution = LOCAL
) -> FloatArray:
    """The steady prior covariance P = A P Aᵀ − A P Hᵀ (H P Hᵀ + R)⁻¹ H P Aᵀ + Q, for states of about unit noise.

    It stops when a pass moves no variance by more than the share `tolerance`; what is then left is about its square.

    >>> solve_riccati(np.eye(1), np.eye(1), np.eye(1), np.ones(1)).round(4)
    array([[1.618]])
    """
    if len(A) <= SMALL:
        return _unfactored(A, Q, (H.T / r) @ H, tolerance, execution)
    from scipy.linalg import cholesky, solve_triangular

    step, heard, prior = flushed(A.copy()), H.T / np.sqrt(r), flushed(Q.copy())
    information = heard @ heard.T
    for count in range(_MOST_PASSES):
        execution.progress(count / max(14, count + 2), "Solving the Riccati equation")
        # With G = U Uᵀ and I + Uᵀ P U = L Lᵀ, the 2ᵏ steps take Y Yᵀ off P, where Y = P U L⁻ᵀ.
        spread = prior @ heard
        root = cholesky(np.eye(heard.shape[1]) + heard.T @ spread, lower=True, check_finite=False)
        learnt, weighed = (solve_triangular(root, side.T, lower=True, check_finite=False).T for side in (spread, heard))
        change = congruence(step, flushed(prior - learnt @ learnt.T))
        prior += (change + change.T) / 2
        if np.all(np.abs(np.diag(change)) <= tolerance * np.diag(prior)):
            break
        earlier = flushed(step.T @ weighed)
        information += earlier @ earlier.T
        heard = gram_factor(information, 1e-8 * tolerance**2)
        step = flushed(step @ (step - learnt @ earlier.T))
    return prior


def _unfactored(
    A: FloatArray, Q: FloatArray, information: FloatArray, tolerance: float, execution: Execution
) -> FloatArray:
    """The same passes with one solve each. On a small plant the calls cost more than the arithmetic."""
    step, prior, n = A.T, Q, len(A)
    for count in range(_MOST_PASSES):
        execution.progress(count / max(14, count + 2), "Solving the Riccati equation")
        damped = np.linalg.solve(np.eye(n) + information @ prior, np.hstack([step, information]))
        change = step.T @ prior @ damped[:, :n]
        prior = prior + (change + change.T) / 2
        if (np.abs(change.diagonal()) <= tolerance * prior.diagonal()).all():
            break
        step, information = step @ damped[:, :n], information + step @ damped[:, n:] @ step.T
    return prior


def gram_factor(G: FloatArray, negligible: float) -> FloatArray:
    """A narrow U with U Uᵀ = G, by Cholesky's method with pivoting. Each state keeps 13 digits of its information."""
    from scipy.linalg.lapack import dpstrf

    scale = np.sqrt(np.diag(G) + negligible / 1e-13)
    triangle, order, rank, _ = dpstrf((G / scale / scale[:, None]).T, tol=1e-13, lower=True, overwrite_a=True)
    factor = np.empty((len(G), rank))
    factor[order - 1] = np.tril(triangle[:, :rank])
    return flushed(factor * scale[:, None])
