"""The scaled gain, for large systems: it takes one covariance for the whole network, and none for any node.

A node's correction is diluted as its neighbours average it in. So each node acts as if its prior were the centralised
filter's, inflated. Nothing guarantees that this is stable.
"""

from dataclasses import replace

import numpy as np

from reobserve.analytics.estimator.equations import NOBODY, JointEstimator
from reobserve.analytics.estimator.gains.iteration import with_self_weight
from reobserve.analytics.execution import Execution

_SELF_WEIGHT = 0.3


def scaled(start: JointEstimator, free_weights: bool, execution: Execution) -> JointEstimator:
    """Kᵢ = c P⁻ Hᵢᵀ (c Hᵢ P⁻ Hᵢᵀ + Rᵢ)⁻¹, where c² is the working sensors over those that a node hears.

    An undetectable plant has no steady P⁻, and the process noise stands in for it. A free W trusts the neighbours
    more than usual, so that a correction gets round a long ring sooner.
    """
    execution.progress(0.0, "Designing gains")
    inputs = start.inputs
    prior = inputs.plant.Q if inputs.central is None else inputs.central.prior
    hears = inputs.heard != NOBODY
    inflation = np.sqrt(inputs.working.sum() / max(1.0, hears.sum(axis=1).mean()))
    seen = (inflation * inputs.plant.H @ prior)[inputs.heard] * hears[:, :, None]
    W = with_self_weight(start.W, _SELF_WEIGHT) if free_weights else start.W
    return replace(start, W=W, K=np.asarray(np.linalg.solve(seen @ inputs.H.mT + inputs.R, seen).mT))
