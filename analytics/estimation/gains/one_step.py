"""The one-step gain: each node takes the gain that is best for the next step, until the joint covariance settles."""

from dataclasses import replace

import numpy as np

from reobserve.analytics.estimation.estimator import Estimator, mixed_covariance, node_blocks
from reobserve.analytics.estimation.gains.weights import Trial, best_weights, settle
from reobserve.analytics.execution import Execution


def one_step(estimator: Estimator, free_weights: bool, execution: Execution) -> Estimator:
    """Kᵢ = P⁻ᵢᵢ Hᵢᵀ (Hᵢ P⁻ᵢᵢ Hᵢᵀ + Rᵢ)⁻¹, iterated with the exact covariance recursion."""
    return best_weights(estimator, free_weights, _iterate, execution)


def _iterate(estimator: Estimator, execution: Execution) -> Trial:
    inputs, W = estimator.inputs, estimator.W
    A, Q, nodes = inputs.plant.A, inputs.plant.Q, len(W)
    P = np.tile(Q, (nodes, nodes))

    def step() -> Trial:
        nonlocal P
        mixed = mixed_covariance(W, P)
        improved = replace(estimator, K=inputs.best_gains(A @ node_blocks(mixed, nodes) @ A.T + Q))
        P = improved.next_covariance(mixed)
        return Trial(improved, float(np.trace(P)))

    return settle(step, work=estimator.size**2 * (len(A) + nodes), execution=execution)
