"""The steady state of an estimator: whether its error dies out, which states drift if not, and what error remains."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from reobserve.analytics.arrays import FloatArray, IntArray, indices
from reobserve.analytics.estimator.equations import Estimator
from reobserve.analytics.execution import LOCAL, Execution
from reobserve.analytics.numerics.certificates import STABLE_BELOW
from reobserve.analytics.numerics.lyapunov import Unstable, solve_lyapunov, squares

_DENSE_SIZE = 1_000
_POWER_STEPS = 2_000


def spectral_radius(estimator: Estimator, execution: Execution = LOCAL) -> tuple[float, IntArray]:
    """The spectral radius ρ((I − K H)(W ⊗ A)), and the states that take part in its modes of size 1 or more."""
    execution.progress(0.0, "Checking stability")
    if estimator.size > _DENSE_SIZE:
        sizes, shapes = _leading_modes(estimator, execution)
    else:
        loop = estimator.closed_loop()
        radius = float(np.abs(np.linalg.eigvals(loop)).max())
        if radius < STABLE_BELOW:
            return radius, np.empty(0, dtype=np.int32)
        values, shapes = np.linalg.eig(loop)
        sizes = np.abs(values)
    lasting = np.abs(shapes[:, sizes >= STABLE_BELOW]).reshape(*estimator.K.shape[:2], -1)
    return float(sizes.max()), indices(np.asarray((lasting > 1e-7).any(axis=(0, 2))))


def steady_covariance(estimator: Estimator, execution: Execution = LOCAL) -> FloatArray | None:
    """The Lyapunov equation's solution: the joint covariance that the errors settle at, or None when they do not."""

    def reported() -> Iterator[FloatArray]:
        for count, power in enumerate(squares(estimator.closed_loop(), negligible=1e-12)):
            execution.progress(count / (count + 4), "Finding the steady error")
            yield power

    try:
        P = solve_lyapunov(reported(), estimator.B @ estimator.B.T)
    except Unstable:
        return None
    return P if 0 < np.trace(P) < np.inf else None


def _leading_modes(estimator: Estimator, execution: Execution) -> tuple[FloatArray, NDArray[np.inexact]]:
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    def step(errors: FloatArray) -> FloatArray:
        execution.progress(0.0, "Checking stability")
        return estimator.advanced(errors, estimator.W)

    errors = np.random.default_rng(0).standard_normal(estimator.size)
    try:
        loop = LinearOperator((estimator.size, estimator.size), step, dtype=float)
        values, shapes = eigs(loop, k=6, ncv=80, v0=errors, tol=1e-11, maxiter=100)
    except ArpackError:
        # Many modes of one size defeat Arnoldi's method. The rate at which an error grows in the long run is ρ too.
        growth = []
        for _ in range(_POWER_STEPS):
            errors = step(errors)
            growth.append(float(np.linalg.norm(errors)))
            if growth[-1] == 0:
                return np.zeros(1), errors
            errors /= growth[-1]
        return np.exp(np.log(growth[_POWER_STEPS // 2 :]).mean(keepdims=True)), errors
    return np.abs(values), shapes
