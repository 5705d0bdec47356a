"""The order in which to share measurements, found cheaply by following the one-step gain as links are added.

Let P be the joint covariance, and Λ = Φᵀ Λ Φ + I what an error costs from now on, at every node that it spreads to. If
node i also corrects by sensor j's residual, of variance s, the cost falls by at most gᵀ Λᵢᵢ⁻¹ g / s, where
g = (Λ P)ᵢᵢ hⱼ. So one P and one Λ rank all links at once, and a few steps of each recursion keep them up to date.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.arrays import BoolArray, FloatArray
from reobserve.analytics.estimator.equations import JointEstimator, mixed_covariance, node_blocks
from reobserve.analytics.execution import Execution
from reobserve.analytics.numerics.kalman import best_gain
from reobserve.analytics.structure.network import Fusion

# Multiplications that a round may spend, and its least and most steps whatever they cost.
_BUDGET, _FEWEST_STEPS, _MOST_STEPS = 1.2e8, 2, 40
# A round adds one link, and one more for every so many before it: later links matter less.
_GROWTH = 8
# An unstable loop is followed only this far, which is enough to show the directions in which it grows.
_RUNAWAY = 1e8


@dataclass(frozen=True, eq=False)
class Screen:
    """Every missing link as (node, sensor), the most useful first.

    `mse` is roughly what the one-step gain leaves with the first `counts` of them. It never rises.
    """

    links: tuple[tuple[int, int], ...]
    counts: tuple[int, ...]
    mse: FloatArray


def screen(start: JointEstimator, hears: BoolArray, execution: Execution) -> Screen:
    """Order the links that `hears` (nodes × sensors) lacks. `start` gives the plant and W."""
    plant, W, (nodes, states) = start.inputs.plant, start.W, start.K.shape[:2]
    hears, total = hears.copy(), int((~hears & start.inputs.working).sum())
    steps = int(np.clip(_BUDGET / (start.size**2 * (states + nodes)), _FEWEST_STEPS, _MOST_STEPS))
    P, cost = np.tile(start.inputs.least_covariance, (nodes, nodes)), np.eye(start.size)
    least, links, counts, mse = P.trace(), list[tuple[int, int]](), list[int](), []
    while len(links) < total:
        inputs = JointEstimator.without_gains(plant, Fusion(start.inputs.nodes, csr_array(W), csr_array(hears))).inputs
        for _ in range(steps if counts else 4 * steps):
            execution.progress(len(links) / total, "Screening links")
            mixed = mixed_covariance(W, P)
            priors = plant.A @ node_blocks(mixed, nodes) @ plant.A.T + plant.Q
            estimator = JointEstimator(inputs, W, best_gain(priors, inputs.H, inputs.R))
            P = _capped(estimator.next_covariance(mixed), _RUNAWAY * least)
            cost = _capped(_earlier(estimator, cost), _RUNAWAY * start.size) + np.eye(start.size)
        counts.append(len(links))
        mse.append(P.trace() / nodes)
        worth = np.where(~hears & inputs.working, _worth(estimator, P, cost), -np.inf)
        # Links that share a node or a sensor do much the same, so a round takes only one of them.
        for _ in range(1 + len(links) // _GROWTH):
            node, sensor = np.unravel_index(np.argmax(worth), worth.shape)
            if worth[node, sensor] == -np.inf:
                break
            hears[node, sensor], worth[node], worth[:, sensor] = True, -np.inf, -np.inf
            links.append((int(node), int(sensor)))
    return Screen(tuple(links), (*counts, total), np.minimum.accumulate(np.maximum([*mse, 0], least / nodes)))


def _earlier(estimator: JointEstimator, cost: FloatArray) -> FloatArray:
    """Φᵀ Λ Φ."""
    turned, shape = estimator.G.mT, (*estimator.G.shape[:2], -1)
    half = (turned @ cost.reshape(shape)).reshape(cost.shape)
    return mixed_covariance(estimator.W.T, (turned @ half.T.reshape(shape)).reshape(cost.shape))


def _capped(matrix: FloatArray, trace: float) -> FloatArray:
    return matrix if matrix.trace() <= trace else np.asarray(matrix * (trace / matrix.trace()))


def _worth(estimator: JointEstimator, P: FloatArray, cost: FloatArray) -> FloatArray:
    """What each link would save, as nodes × sensors."""
    plant, (nodes, states) = estimator.inputs.plant, estimator.K.shape[:2]
    pull = cost.reshape(nodes, states, -1) @ P.reshape(nodes, states, -1).mT @ plant.H.T
    variances = np.abs((plant.H @ node_blocks(P, nodes) * plant.H).sum(axis=2)) + plant.r
    return np.asarray((pull * np.linalg.solve(node_blocks(cost, nodes), pull)).sum(axis=1) / variances)
