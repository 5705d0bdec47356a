"""The local gain, for networks whose joint covariance does not fit in memory.

The covariance of a weighted mean is at most the weighted mean of the covariances, whatever their correlation. So each
node can keep an n × n bound on its own error and take the gain that is best for the bound.
"""

from collections.abc import Iterator

import numpy as np

from reobserve.analytics.estimator.equations import JointEstimator
from reobserve.analytics.estimator.gains.iteration import Iterate, settled
from reobserve.analytics.execution import Execution
from reobserve.analytics.numerics.kalman import best_gain


def local(start: JointEstimator, free_weights: bool, execution: Execution) -> JointEstimator:
    """The one-step gain with P⁻ᵢᵢ replaced by its bound A (Σⱼ wᵢⱼ Pⱼ) Aᵀ + Q."""
    nodes, states = start.K.shape[:2]
    return settled(start, free_weights, _recursion, start.size * states * (states + nodes), execution)


def _recursion(start: JointEstimator) -> Iterator[Iterate]:
    inputs, W = start.inputs, start.W
    A, Q = inputs.plant.A, inputs.plant.Q
    bounds = np.tile(inputs.least_covariance, (len(W), 1, 1))
    while True:
        priors = A @ np.tensordot(W, bounds, axes=1) @ A.T + Q
        K = best_gain(priors, inputs.H, inputs.R)
        bounds = priors - K @ (inputs.H @ priors)
        bounds = (bounds + bounds.mT) / 2
        yield Iterate(JointEstimator(inputs, W, K), float(np.einsum("iaa->", bounds)))
