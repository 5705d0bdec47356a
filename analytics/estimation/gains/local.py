"""The local gain, for networks whose joint covariance does not fit in memory.

The covariance of a weighted mean is at most the weighted mean of the covariances, whatever their correlation. So each
node can keep an n × n bound on its own error and take the gain that is best for the bound.
"""

from dataclasses import replace

import numpy as np

from reobserve.analytics.estimation.estimator import Estimator
from reobserve.analytics.estimation.gains.weights import Trial, best_weights, settle
from reobserve.analytics.execution import Execution


def local(estimator: Estimator, free_weights: bool, execution: Execution) -> Estimator:
    """The one-step gain with P⁻ᵢᵢ replaced by its bound A (Σⱼ wᵢⱼ Pⱼ) Aᵀ + Q."""
    return best_weights(estimator, free_weights, _iterate, execution)


def _iterate(estimator: Estimator, execution: Execution) -> Trial:
    inputs, W = estimator.inputs, estimator.W
    A, Q = inputs.plant.A, inputs.plant.Q
    bounds = np.tile(Q, (len(W), 1, 1))

    def step() -> Trial:
        nonlocal bounds
        priors = A @ np.tensordot(W, bounds, axes=1) @ A.T + Q
        K = inputs.best_gains(priors)
        bounds = priors - K @ (inputs.H @ priors)
        bounds = (bounds + bounds.mT) / 2
        return Trial(replace(estimator, K=K), float(np.einsum("iaa->", bounds)))

    return settle(step, work=estimator.size * len(A) * (len(A) + len(W)), execution=execution)
