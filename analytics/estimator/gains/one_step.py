"""The one-step gain: each node takes the gain that is best for the next step, until the joint covariance settles."""

from collections.abc import Iterator

import numpy as np

from reobserve.analytics.estimator.equations import JointEstimator, mixed_covariance, node_blocks
from reobserve.analytics.estimator.gains.iteration import Iterate, settled
from reobserve.analytics.execution import Execution
from reobserve.analytics.numerics.kalman import best_gain


def one_step(start: JointEstimator, free_weights: bool, execution: Execution) -> JointEstimator:
    """Kᵢ = P⁻ᵢᵢ Hᵢᵀ (Hᵢ P⁻ᵢᵢ Hᵢᵀ + Rᵢ)⁻¹, iterated with the exact covariance recursion."""
    nodes, states = start.K.shape[:2]
    return settled(start, free_weights, _recursion, start.size**2 * (states + nodes), execution)


def _recursion(start: JointEstimator) -> Iterator[Iterate]:
    inputs, W = start.inputs, start.W
    A, Q, nodes = inputs.plant.A, inputs.plant.Q, len(W)
    P = np.tile(inputs.least_covariance, (nodes, nodes))
    while True:
        mixed = mixed_covariance(W, P)
        estimator = JointEstimator(inputs, W, best_gain(A @ node_blocks(mixed, nodes) @ A.T + Q, inputs.H, inputs.R))
        P = estimator.next_covariance(mixed)
        yield Iterate(estimator, float(P.trace()))
