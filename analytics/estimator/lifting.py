"""The lifted system: many noiseless steps of the joint error at once, for a large dense plant with few sensors.

The loop is F − U V, where F = W ⊗ A, V takes the error to the innovations and U applies the gains. So s steps give
Fˢ e − Σⱼ Fˢ⁻¹⁻ʲ U rⱼ, and the innovations rⱼ follow from V Fʲ e and the Markov parameters V Fʲ U. Every part but Fˢ is
as narrow as the innovations are few.
"""

from collections.abc import Callable
from itertools import accumulate
from typing import Any

import numpy as np

from reobserve.analytics.arrays import FloatArray
from reobserve.analytics.estimator.equations import JointEstimator, single

_SQUARINGS = 4
LIFTED_STEPS = 2**_SQUARINGS
# The corrections cancel the plant's own growth, which costs digits. What a plant shrinks too far is dropped as 0.
_LEAST_GROWTH, _MOST_GROWTH = 1e-6, 100


def stepping(estimator: JointEstimator) -> Callable[[FloatArray, int], FloatArray]:
    """A function that advances one joint error, in the noise's units, by so many steps."""
    lifted_step, units = _lifted_step(estimator), np.tile(estimator.inputs.units, len(estimator.W))

    def advance(errors: FloatArray, steps: int) -> FloatArray:
        while lifted_step and steps >= LIFTED_STEPS:
            errors, steps = lifted_step(errors), steps - LIFTED_STEPS
        errors = errors * units
        for _ in range(steps):
            errors = estimator.advanced(errors, estimator.W)
        return errors.ravel() / units

    return advance


def _lifted_step(estimator: JointEstimator) -> Callable[[FloatArray], FloatArray] | None:
    """`LIFTED_STEPS` steps in single precision, or None where single steps are as quick or more exact."""
    inputs, (nodes, states, heard) = estimator.inputs, estimator.K.shape
    if not inputs.in_single_precision or 4 * nodes * heard > states:
        return None
    A = whole = inputs.single_A
    for _ in range(_SQUARINGS):
        whole = single(whole @ whole)
        if not _LEAST_GROWTH < np.abs(whole).max() < _MOST_GROWTH:
            return None

    def powers(first: Any, matrix: Any) -> Any:
        return np.stack(
            list(accumulate([matrix] * LIFTED_STEPS, lambda part, by: single(part @ by), initial=single(first)))
        )

    # Each innovation is measured by its own row's size, so that a sensor's unit plays no part.
    H, K = (inputs.H * inputs.units).reshape(-1, states), (estimator.K.mT / inputs.units).reshape(-1, states)
    sizes = np.abs(H).max(axis=1, keepdims=True)
    H, K, owner = H / np.where(sizes > 0, sizes, 1), K * sizes, np.repeat(np.arange(nodes), heard)
    W = powers(np.eye(nodes), estimator.W)
    seen, seen_at = powers(H, A)[1:], W[1:, owner]
    spread, spread_to = powers(K, A.T)[-2::-1].reshape(-1, states), W[-2::-1, :, owner]
    markov = (seen @ single(K).T) * seen_at[:, :, owner]

    def lifted_step(errors: FloatArray) -> FloatArray:
        size = np.abs(errors).max() or 1.0
        by_node = single(errors.reshape(nodes, states) / size)
        innovations = np.vecdot((seen.reshape(-1, states) @ by_node.T).reshape(seen_at.shape), seen_at)
        for step in range(LIFTED_STEPS - 1):
            innovations[step + 1 :] -= markov[: LIFTED_STEPS - 1 - step] @ innovations[step]
        shares = single(np.hstack(spread_to * innovations[:, None]))
        ahead = single(W[-1] @ by_node) @ whole.T - shares @ spread
        return np.asarray(ahead.ravel() * size, dtype=float)

    return lifted_step
