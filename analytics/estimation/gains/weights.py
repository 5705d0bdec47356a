"""What the iterated gains share: running a recursion until it settles, and choosing W on the given links."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from reobserve.analytics.arrays import FloatArray
from reobserve.analytics.estimation.estimator import Estimator
from reobserve.analytics.execution import Execution

_SELF_WEIGHTS = (0.3, 0.75, 0.9)
# Multiplications that one recursion may spend, and its least and most steps whatever they cost.
_BUDGET, _FEWEST_STEPS, _MOST_STEPS = 4e10, 40, 3_000
# Past this growth the gains have long stopped changing, and rounding would soon take over.
_RUNAWAY = 1e12


@dataclass(frozen=True, eq=False)
class Trial:
    """An estimator and the total error that its recursion has reached."""

    estimator: Estimator
    error: float


def settle(step: Callable[[], Trial], work: float, execution: Execution) -> Trial:
    """Repeat a step of the given cost until the error stops changing, runs away, or the budget is spent."""
    steps = int(np.clip(_BUDGET / work, _FEWEST_STEPS, _MOST_STEPS))
    first = last = step()
    calm = 0
    for count in range(steps):
        execution.progress(count / steps, "Designing gains")
        try:
            with np.errstate(over="raise", invalid="raise"):
                before, last = last, step()
        except (FloatingPointError, np.linalg.LinAlgError):
            return replace(last, error=math.inf)
        if not 0 < last.error < _RUNAWAY * max(first.error, np.trace(first.estimator.inputs.plant.Q)):
            return replace(before, error=math.inf)
        calm = calm + 1 if abs(last.error - before.error) <= 1e-11 * last.error else 0
        if calm == 2:
            break
    return last


def best_weights(
    estimator: Estimator, free: bool, iterate: Callable[[Estimator, Execution], Trial], execution: Execution
) -> Estimator:
    """Design gains for W or, if W is free, also for a few other shares of trust in oneself, and keep the best."""
    choices = [estimator.W]
    if free and np.count_nonzero(estimator.W) > len(estimator.W):
        choices += [_with_self_weight(estimator.W, own) for own in _SELF_WEIGHTS]
    trials = (
        iterate(replace(estimator, W=W), execution.part(count / len(choices), (count + 1) / len(choices)))
        for count, W in enumerate(choices)
    )
    return min(trials, key=lambda trial: trial.error).estimator


def _with_self_weight(W: FloatArray, own: float) -> FloatArray:
    others = W - np.diag(np.diag(W))
    total = others.sum(axis=1, keepdims=True)
    others *= (1 - own) / np.where(total > 0, total, 1.0)
    return others + np.diag(1 - others.sum(axis=1))
