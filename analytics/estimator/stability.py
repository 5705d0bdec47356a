"""The steady state of an estimator: whether its error dies out, which states drift if not, and what error remains."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from reobserve.analytics.arrays import FloatArray, IntArray, indices
from reobserve.analytics.estimator.equations import JointEstimator
from reobserve.analytics.estimator.lifting import LIFTED_STEPS, stepping
from reobserve.analytics.estimator.size import EXACT_SIZE
from reobserve.analytics.execution import LOCAL, Execution
from reobserve.analytics.numerics.certificates import STABLE_BELOW
from reobserve.analytics.numerics.lyapunov import Unstable, solve_lyapunov, squares

_DENSE_SIZE = 1_000
_POWER_STEPS = 2_000
# Arnoldi's method runs on these powers of the loop in turn, for at least and at most so many vectors.
_STRIDES, _FEWEST_VECTORS, _MOST_VECTORS = (LIFTED_STEPS, 6 * LIFTED_STEPS), 20, 64


def spectral_radius(estimator: JointEstimator, execution: Execution = LOCAL) -> tuple[float, IntArray]:
    """The spectral radius ρ((I − K H)(W ⊗ A)), and the states that take part in its modes of size 1 or more."""
    execution.progress(0.0, "Checking stability")
    if estimator.size > EXACT_SIZE:
        radius, shape = _estimated_radius(estimator, execution)
        moved = np.abs(shape).reshape(estimator.K.shape[:2]).max(axis=0)
        return radius, indices((moved > 1e-3 * moved.max()) & (radius >= STABLE_BELOW))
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


def steady_covariance(estimator: JointEstimator, execution: Execution = LOCAL) -> FloatArray | None:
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


def witnesses(estimator: JointEstimator) -> IntArray:
    """The working sensors whose readings show most of an error that grows, for their noise. The best come first."""
    inputs = estimator.inputs
    errors = (
        np.random.default_rng(0).standard_normal((estimator.size, 1)) * np.tile(inputs.units, len(estimator.W))[:, None]
    )
    for _ in range(300):
        errors = estimator.advanced(errors, estimator.W)
        errors /= np.abs(errors).max() or 1.0
    # Only the nodes that do not hear a sensor yet have something to gain from it.
    deaf = ~(inputs.heard[:, :, None] == np.arange(len(inputs.plant.r))).any(axis=1) & inputs.working
    seen = ((errors.reshape(len(deaf), -1) @ inputs.plant.H.T) ** 2 * deaf).sum(axis=0) / inputs.plant.r
    order = np.argsort(-seen, kind="stable").astype(np.int32)
    return np.asarray(order[seen[order] > 1e-2 * seen.max()])


def _estimated_radius(estimator: JointEstimator, execution: Execution) -> tuple[float, NDArray[np.inexact]]:
    """The radius and its mode, in the noise's units. One that no power of the loop tells from 1 is taken as 1."""
    advance = stepping(estimator)
    for stride in _STRIDES:
        radius, shape = _arnoldi(estimator, advance, stride, execution)
        if radius != 1:
            break
    return radius, shape


def _arnoldi(
    estimator: JointEstimator, advance: Callable[[FloatArray, int], FloatArray], stride: int, execution: Execution
) -> tuple[float, NDArray[np.inexact]]:
    """Arnoldi's method on a power of the loop, which sets the slowest modes apart: the higher, the further.

    Where steps are dear it stops once the leading Ritz value is clearly on one side of 1. If it never is, it gives 1.
    """
    basis, small = np.empty((_MOST_VECTORS + 1, estimator.size)), np.zeros((_MOST_VECTORS + 1, _MOST_VECTORS))
    basis[0] = np.random.default_rng(0).standard_normal(estimator.size)
    basis[0] /= np.linalg.norm(basis[0])
    for count in range(1, _MOST_VECTORS + 1):
        execution.progress(count / (count + 10), "Checking stability")
        errors = advance(basis[count - 1], stride)
        if not np.abs(errors).max() < 1e100:
            return 1e100 ** (1 / stride), np.nan_to_num(errors)
        for _ in range(2):
            small[:count, count - 1] += (shares := basis[:count] @ errors)
            errors -= shares @ basis[:count]
        small[count, count - 1] = rest = np.linalg.norm(errors)
        values, vectors = np.linalg.eig(small[:count, :count])
        top = np.argmax(np.abs(values))
        size, residual = float(abs(values[top])), float(rest * abs(vectors[-1, top]))
        if residual <= 1e-8 * size or (estimator.large and count >= _FEWEST_VECTORS and residual < 0.3 * abs(1 - size)):
            break
        basis[count] = errors / rest
    radius = 1.0 if size < 1 <= size + residual + 1e-6 else size ** (1 / stride)
    return radius, vectors[:, top] @ basis[:count]


def _leading_modes(estimator: JointEstimator, execution: Execution) -> tuple[FloatArray, NDArray[np.inexact]]:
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
