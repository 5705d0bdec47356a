"""What the iterated gains share: running a recursion until it settles, and choosing W on the given links."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from reobserve.analytics.arrays import FloatArray
from reobserve.analytics.estimator.equations import JointEstimator
from reobserve.analytics.execution import Execution

_SELF_WEIGHTS = (0.1, 0.3, 0.8)
# Multiplications that a recursion may spend, and its least and most steps whatever they cost.
_BUDGET, _FEWEST_STEPS, _MOST_STEPS = 4e10, 60, 3_000
# Past this growth the gains have long stopped changing, and rounding would soon take over.
_RUNAWAY = 1e12


@dataclass(frozen=True, eq=False)
class Iterate:
    """An estimator and the total error that its recursion has reached."""

    estimator: JointEstimator
    error: float


Recursion = Callable[[JointEstimator], Iterator[Iterate]]


def settled(
    start: JointEstimator, free_weights: bool, recursion: Recursion, work: float, execution: Execution
) -> JointEstimator:
    """The gains that a recursion ends at, where one step takes `work` multiplications.

    If W is free, short runs first choose between it and a few other shares of trust in oneself.
    """
    steps = int(np.clip(_BUDGET / work, _FEWEST_STEPS, _MOST_STEPS))
    if free_weights and np.count_nonzero(start.W) > len(start.W):
        choices = [start, *(replace(start, W=with_self_weight(start.W, own)) for own in _SELF_WEIGHTS)]
        errors = [
            _last(recursion(choice), steps // 4, 3e-3, execution.part(count / 8, (count + 1) / 8)).error
            for count, choice in enumerate(choices)
        ]
        start, execution = choices[int(np.argmin(errors))], execution.part(0.5, 1)
    return _last(recursion(start), steps, 1e-5, execution).estimator


def _last(iterates: Iterator[Iterate], steps: int, tolerance: float, execution: Execution) -> Iterate:
    """Follow a recursion until its error changes by less than the tolerance twice running, or runs away."""
    last, calm = next(iterates), 0
    limit = _RUNAWAY * max(last.error, np.trace(last.estimator.inputs.plant.Q))
    for count in range(steps):
        execution.progress(count / steps, "Designing gains")
        try:
            with np.errstate(over="raise", invalid="raise"):
                before, last = last, next(iterates)
        except (FloatingPointError, np.linalg.LinAlgError):
            return replace(last, error=math.inf)
        if not 0 < last.error < limit:
            return replace(before, error=math.inf)
        calm = calm + 1 if abs(last.error - before.error) <= tolerance * last.error else 0
        if calm == 2:
            break
    return last


def with_self_weight(W: FloatArray, own: float) -> FloatArray:
    """W with this weight on each node's own prediction, and the rest shared among its links as before."""
    others = W - np.diag(np.diag(W))
    total = others.sum(axis=1, keepdims=True)
    others *= (1 - own) / np.where(total > 0, total, 1.0)
    return np.asarray(others + np.diag(1 - others.sum(axis=1)))
