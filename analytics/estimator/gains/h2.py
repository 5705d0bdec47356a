"""The H2 gain: quasi-Newton descent on log tr P∞ over the gains, and over W where it is free.

With Φ the closed loop, P = Φ P Φᵀ + B Bᵀ and Λ = Φᵀ Λ Φ + I, the gradient of tr P is 2 Λ Φ P in Φ and 2 Λ B in B. Both
equations share one set of squares of Φ. The descent is written out because SciPy's neither steps back from an
unstable point nor takes a preconditioner, and the one here makes the descent indifferent to the units of the model.
"""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from reobserve.analytics.arrays import FloatArray
from reobserve.analytics.estimator.equations import JointEstimator, mixed_covariance, node_blocks
from reobserve.analytics.estimator.gains.one_step import one_step
from reobserve.analytics.estimator.stability import spectral_radius
from reobserve.analytics.execution import Execution
from reobserve.analytics.numerics.certificates import STABLE_BELOW
from reobserve.analytics.numerics.lyapunov import Unstable, solve_lyapunov, squares

# The descent stops when three steps together gain less than this share of the error.
_ENOUGH = 1e-4
# Steps × size³ that a descent may spend, and its least and most steps whatever they cost.
_BUDGET, _FEWEST_STEPS, _MOST_STEPS = 2.5e9, 20, 200
_ANNEALING_ROUNDS = 25
# Each link keeps this share of its starting weight, so that none drops out of the network.
_KEPT = 0.02

# A step, the change of gradient over it, and their product.
_Secant = tuple[FloatArray, FloatArray, float]


def h2(estimator: JointEstimator, free_weights: bool, execution: Execution) -> JointEstimator:
    """Refine the one-step gain. Only steps that lower the error are taken, so the result is never worse."""
    start = one_step(estimator, free_weights, execution.part(0, 0.2))
    steps = int(np.clip(_BUDGET / start.size**3, _FEWEST_STEPS, _MOST_STEPS))
    refined = _descend(start, free_weights, steps, execution.part(0.2, 1))
    if refined is None:
        start = _stabilised(start, free_weights, execution.part(0.2, 0.6))
        refined = _descend(start, free_weights, steps, execution.part(0.6, 1))
    return refined or start


def _stabilised(start: JointEstimator, free_weights: bool, execution: Execution) -> JointEstimator:
    """While the loop is unstable, descend on a plant that is slowed until it is just stable."""
    best, radius = start, spectral_radius(start)[0]
    inputs, margin = start.inputs, 0.05
    for count in range(_ANNEALING_ROUNDS):
        if radius < STABLE_BELOW or margin < 1e-4:
            break
        slowed = replace(inputs, plant=replace(inputs.plant, A=inputs.plant.A * (1 - margin) / radius))
        part = execution.part(count / _ANNEALING_ROUNDS, (count + 1) / _ANNEALING_ROUNDS)
        found = _descend(replace(best, inputs=slowed), free_weights, _FEWEST_STEPS, part)
        found = replace(found or best, inputs=inputs)
        reached = spectral_radius(found)[0]
        if reached > radius * (1 - margin / 4):
            margin /= 3
        if reached < radius:
            best, radius = found, reached
    return best


@dataclass(frozen=True, eq=False)
class _Point:
    """log tr P∞ and its gradient at x. Near x, the curvature in Kᵢ is about `left`ᵢ⁻¹ ⊗ `right`ᵢ⁻¹."""

    x: FloatArray
    estimator: JointEstimator
    value: float
    gradient: FloatArray
    left: FloatArray
    right: FloatArray

    def scaled(self, slope: FloatArray) -> FloatArray:
        """A gradient turned into a step, by the inverse of that curvature."""
        K = self.estimator.K
        gains = self.left @ slope[: K.size].reshape(K.shape) @ self.right
        return np.concatenate([gains.ravel(), slope[K.size :] * (5.0 * len(K))])


@dataclass(frozen=True, eq=False)
class _Problem:
    """x holds the gains, then the logarithms by which the weights of W differ from the start's, if W is free."""

    start: JointEstimator

    def at(self, x: FloatArray, below: float) -> _Point | None:
        """The point x, or None when it is unstable or its value is not below the bound."""
        start = self.start
        inputs, nodes, states = start.inputs, *start.K.shape[:2]
        K, logits = x[: start.K.size].reshape(start.K.shape), x[start.K.size :]
        W = shares = start.W
        if len(logits):
            shares = start.W * np.exp(np.clip(logits.reshape(nodes, nodes), -30, 30))
            shares /= shares.sum(axis=1, keepdims=True)
            W = _KEPT * start.W + (1 - _KEPT) * shares
        estimator = JointEstimator(inputs, W, K)
        loop, B = estimator.closed_loop(), estimator.B
        try:
            powers = list(squares(loop, negligible=1e-10))
        except Unstable:
            return None
        P = solve_lyapunov(powers, B @ B.T)
        total = np.trace(P)
        if not (0 < total < np.inf and np.log(total) < below):
            return None
        adjoint = solve_lyapunov((power.T for power in powers), np.eye(len(P))) * (2 / total)
        in_loop = (adjoint @ estimator.advanced(P, W)).reshape(nodes, states, nodes, states)
        HA, noise = inputs.HA, inputs.innovation
        in_gains = (W[:, None, None] @ in_loop)[:, :, 0] @ HA.mT + (adjoint @ B).reshape(nodes, states, -1) @ noise.mT
        gradient = -in_gains.ravel()
        if len(logits):
            in_weights = (1 - _KEPT) * shares * np.einsum("iajb,iab->ij", in_loop, estimator.G)
            gradient = np.append(gradient, in_weights - shares * in_weights.sum(axis=1, keepdims=True))
        innovations = HA @ node_blocks(mixed_covariance(W, P), nodes) @ HA.mT
        innovations += inputs.H @ inputs.plant.Q @ inputs.H.mT + inputs.R
        try:
            left, right = np.linalg.inv(node_blocks(adjoint, nodes)), np.linalg.inv(innovations)
        except np.linalg.LinAlgError:
            return None
        return _Point(x, estimator, float(np.log(total)), gradient, np.asarray(left), np.asarray(right))


def _descend(start: JointEstimator, free_weights: bool, steps: int, execution: Execution) -> JointEstimator | None:
    """The estimator that the descent ends at, or None when the start is unstable."""
    problem = _Problem(start)
    point = problem.at(np.append(start.K, np.zeros(start.W.size if free_weights else 0)), np.inf)
    if point is None:
        return None
    history: deque[_Secant] = deque(maxlen=12)
    values = [point.value]
    for count in range(steps):
        direction = _direction(point, history)
        slope, length, better = float(direction @ point.gradient), 1.0, None
        while better is None and length * slope < -1e-9 and length > 1e-9:
            execution.progress(count / steps, "Refining gains")
            better = problem.at(point.x + length * direction, point.value + 1e-4 * length * slope)
            length /= 3
        if better is None:
            break
        moved, turned = better.x - point.x, better.gradient - point.gradient
        if (curvature := float(moved @ turned)) > 0:
            history.append((moved, turned, curvature))
        point = better
        values.append(point.value)
        if len(values) > 3 and values[-4] - values[-1] < _ENOUGH:
            break
    return point.estimator if len(values) > 1 else start


def _direction(point: _Point, history: deque[_Secant]) -> FloatArray:
    """The two-loop recursion of L-BFGS (Nocedal and Wright, Algorithm 7.4)."""
    slope, shares = -point.gradient, []
    for moved, turned, curvature in reversed(history):
        shares.append(moved @ slope / curvature)
        slope -= shares[-1] * turned
    step = point.scaled(slope)
    if history:
        _, turned, curvature = history[-1]
        step *= curvature / (turned @ point.scaled(turned))
    for (moved, turned, curvature), share in zip(history, reversed(shares), strict=True):
        step += (share - turned @ step / curvature) * moved
    return step
