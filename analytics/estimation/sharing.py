"""The order in which to share measurements, found cheaply by following the one-step gain as links are added."""

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.arrays import BoolArray
from reobserve.analytics.estimation.estimator import Estimator, mixed_covariance, node_blocks
from reobserve.analytics.estimation.filtering import best_gains
from reobserve.analytics.execution import Execution
from reobserve.analytics.structure.network import Fusion

_STEPS_PER_ROUND = 10


def sharing_order(start: Estimator, hears: BoolArray, execution: Execution) -> list[tuple[int, int]]:
    """Every missing link as (node, sensor), the most useful first."""
    plant, nodes = start.inputs.plant, len(start.W)
    hears, order = hears.copy(), []
    P = np.zeros((start.size, start.size))
    while (missing := ~hears & start.inputs.working).any():
        execution.progress(len(order) / (len(order) + missing.sum()), "Screening links")
        inputs = Estimator.without_gains(plant, Fusion(start.inputs.nodes, csr_array(start.W), csr_array(hears))).inputs
        for _ in range(_STEPS_PER_ROUND):
            mixed = mixed_covariance(start.W, P)
            K = best_gains(inputs, plant.A @ node_blocks(mixed, nodes) @ plant.A.T + plant.Q)
            P = Estimator(inputs, start.W, K).next_covariance(mixed)
        seen = plant.H @ node_blocks(P, nodes)
        worth = (seen**2).sum(axis=2) / ((seen * plant.H).sum(axis=2) + plant.r)
        node, sensor = np.unravel_index(np.argmax(np.where(missing, worth, -1)), worth.shape)
        hears[node, sensor] = True
        order.append((int(node), int(sensor)))
    return order
