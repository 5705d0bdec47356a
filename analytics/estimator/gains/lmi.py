"""The paper's gain: cone complementarity (El Ghaoui, Oustry and AitRami 1997). It stabilises, and no more.

The closed loop Φ is stable when [[X, Φᵀ], [Φ, Y]] ≻ 0 with Y = X⁻¹. Given [[X, I], [I, Y]] ⪰ 0, that equality holds
where tr XY is least, so each round minimises the linearisation of tr XY at the last round's X and Y.
"""

import warnings
from dataclasses import replace

import numpy as np

from reobserve.analytics.errors import import_extra
from reobserve.analytics.estimator.equations import NOBODY, JointEstimator
from reobserve.analytics.estimator.gains.one_step import one_step
from reobserve.analytics.estimator.stability import spectral_radius
from reobserve.analytics.execution import Execution
from reobserve.analytics.numerics.certificates import STABLE_BELOW

_ROUNDS = 30
# The inequality asks for this spectral radius, which makes it strict.
_DECAY = 0.99


def lmi(estimator: JointEstimator, free_weights: bool, execution: Execution) -> JointEstimator:
    """The first stable gain of the iteration, or the least unstable one. A free W is the one-step gain's choice."""
    cp = import_extra("cvxpy", "lmi", "The lmi gain")
    if free_weights:
        estimator = replace(estimator, W=one_step(estimator, True, execution.part(0, 0)).W)
    inputs, W, size = estimator.inputs, estimator.W, estimator.size
    A, identity = inputs.plant.A, np.eye(size)
    gains = [cp.Variable(estimator.K.shape[1:]) for _ in W]
    loop = cp.vstack([np.kron(row, A) - K @ np.kron(row, HA) for row, K, HA in zip(W, gains, inputs.HA, strict=True)])
    X, Y = (cp.Variable((size, size), symmetric=True) for _ in range(2))
    last_X, last_Y = (cp.Parameter((size, size), value=identity) for _ in range(2))
    problem = cp.Problem(
        cp.Minimize(cp.sum(cp.multiply(last_Y, X) + cp.multiply(last_X, Y))),
        [cp.bmat([[_DECAY * X, loop.T], [loop, _DECAY * Y]]) >> 0, cp.bmat([[X, identity], [identity, Y]]) >> 0],
    )
    best, least = estimator, np.inf
    for count in range(_ROUNDS):
        execution.progress(count / _ROUNDS, "Solving matrix inequalities")
        try:
            with warnings.catch_warnings():
                # An inaccurate solution does no harm: the spectral radius is the judge.
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                problem.solve(solver=cp.SCS, warm_start=True, max_iters=2_500)
        except cp.SolverError:
            break
        if X.value is None:
            break
        found = replace(estimator, K=np.array([K.value for K in gains]) * (inputs.heard != NOBODY)[:, None, :])
        radius = spectral_radius(found)[0]
        if radius < least:
            best, least = found, radius
        if radius < STABLE_BELOW:
            break
        last_X.value, last_Y.value = X.value, Y.value
    return best
