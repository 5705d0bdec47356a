"""Equations (3) and (4) over a record, with the error covariance that the readings really present leave.

Designed gains suit a full row of readings in the steady state. At the start, at a blank or a gap, and until the error
is back down, each node takes instead the gain that is best for the next step. With every sensor a hub, that is the
time-varying Kalman filter.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from reobserve.analytics.arrays import BoolArray, FloatArray
from reobserve.analytics.estimator.design import Design
from reobserve.analytics.estimator.equations import NOBODY, JointEstimator, Measurements, mixed_covariance, node_blocks
from reobserve.analytics.execution import Execution
from reobserve.analytics.monitoring.innovations import SETTLED
from reobserve.analytics.monitoring.propagation import Forcing, Propagator
from reobserve.analytics.monitoring.record import Record
from reobserve.analytics.numerics.kalman import best_gain
from reobserve.analytics.numerics.plant import Plant

# The designed gains take over when so many rows have not lowered the error by this share, or it is that near steady.
_PATIENCE, _PROGRESS = 20, 1e-4


@dataclass(frozen=True, eq=False)
class Track:
    """The mean of the nodes' estimates and its standard deviation, as rows × states. NaN where track was lost."""

    values: FloatArray
    deviations: FloatArray


@dataclass(frozen=True, eq=False)
class _Step:
    """One row's estimator, the covariance after it, the variances of the nodes' mean, and a node's mean MSE."""

    estimator: JointEstimator
    covariance: FloatArray
    variances: FloatArray
    mse: float


def track(found: Design, record: Record, execution: Execution) -> Track:
    """Run the estimator. If its error runs away, it starts afresh once every sensor has read again."""
    rows, states = len(record.values), len(record.system.states)
    values, variances = np.full((2, rows, states), np.nan)
    plant = found.estimator.inputs.plant
    propagator, row = Propagator(plant, record.fitted), 0
    forcing = Forcing(record.system, plant).of(record, slice(rows))
    # Adding B u to a node's prediction is the same as taking H B u from its readings and adding B u afterwards.
    readings = np.nan_to_num(record.centred() - forcing @ plant.H.T)
    while row < rows:
        estimates = np.zeros(found.estimator.K.shape[:2])
        for step in _steps(found, propagator, record, row):
            if row % max(1, 5_000 // estimates.size) == 0:
                execution.progress(row / rows, "Estimating")
            now = step.estimator
            heard = readings[row, now.inputs.heard, None]
            estimates = (now.G @ (now.W @ estimates)[:, :, None] + now.K @ heard)[:, :, 0] + forcing[row]
            values[row], variances[row] = estimates.sum(axis=0), step.variances
            row += 1
        row = _all_read_again(record, row, found.estimator.inputs.working) if found.detectable else rows
    return Track(values / len(found.estimator.W) + record.system.attributes.offset, np.sqrt(np.maximum(variances, 0)))


def _all_read_again(record: Record, row: int, working: BoolArray) -> int:
    present = ~np.isnan(record.values[row:, working])
    return row + int(present.argmax(axis=0).max()) if present.any(axis=0).all() else len(record.values)


def _steps(found: Design, propagator: Propagator, record: Record, first: int) -> Iterator[_Step]:
    """The step of each row from `first` on, until the record ends or track is lost. Only the blanks matter here."""
    designed, blank = found.estimator, np.isnan(record.values)
    advance = _exact if found.exact else _bounded
    # The one-step gains converge to a recursive method's own, so with such a method they are simply kept.
    steady = found.steady_mse or 0.0 if found.stable and not found.method.recursive else None
    full = ~blank[:, designed.inputs.working].any(axis=1) & (record.strides == 1)

    def network(plant: Plant, missing: BoolArray) -> Measurements:
        heard = designed.inputs.heard
        return replace(designed.inputs, plant=plant, heard=np.where(missing[heard], NOBODY, heard))

    @lru_cache(maxsize=max(2, 200_000 // designed.size // len(propagator.usual)))
    def situation(missing: bytes, stride: float) -> tuple[Measurements, FloatArray] | None:
        plant = propagator.over(stride)
        if not (np.diag(plant.Q) < propagator.ceiling).all():
            return None
        return network(plant, np.frombuffer(missing, dtype=bool)), np.linalg.matrix_power(designed.W, int(stride))

    step = advance(
        network(propagator.diffuse(record.centred(slice(first, first + 10))), blank[first]), designed.W, None, None
    )
    yield step
    before, settled, least, waited = None, False, np.inf, 0
    for row in range(first + 1, len(blank)):
        if not full[row]:
            least, waited = np.inf, 0
        elif steady is not None and waited < _PATIENCE:
            least, waited = (step.mse, 0) if step.mse < least * (1 - _PROGRESS) else (least, waited + 1)
            waited = _PATIENCE if step.mse < steady * (1 + _PROGRESS) and full[row - 1] else waited
        key = (blank[row].tobytes(), record.strides[row], waited == _PATIENCE)
        if key != before or not settled:
            if (now := situation(*key[:2])) is None:
                return
            last, step = step, advance(*now, step.covariance, designed.K if key[2] else None)
            if not (np.abs(step.variances) < propagator.ceiling).all():
                return
            settled = key == before and bool((abs(step.variances - last.variances) <= SETTLED * step.variances).all())
            before = key
        yield step


def _exact(inputs: Measurements, W: FloatArray, P: FloatArray | None, K: FloatArray | None) -> _Step:
    """A step of the joint covariance, with the given gains or the best ones."""
    A, nodes, states = inputs.plant.A, len(W), len(inputs.plant.A)
    mixed = np.zeros((nodes * states,) * 2) if P is None else mixed_covariance(W, P)
    if K is None:
        K = best_gain(A @ node_blocks(mixed, nodes) @ A.T + inputs.plant.Q, inputs.H, inputs.R)
    estimator = JointEstimator(inputs, W, K)
    P = estimator.next_covariance(mixed)
    variances = np.einsum("iaja->a", P.reshape(nodes, states, nodes, states)) / nodes**2
    return _Step(estimator, P, variances, P.trace() / nodes)


def _bounded(inputs: Measurements, W: FloatArray, bounds: FloatArray | None, K: FloatArray | None) -> _Step:
    """A step of the local gain's bound on each node's covariance, whose mean bounds that of the nodes' mean."""
    A, Q = inputs.plant.A, inputs.plant.Q
    priors = np.broadcast_to(Q, (len(W), *Q.shape)) if bounds is None else A @ np.tensordot(W, bounds, 1) @ A.T + Q
    K = best_gain(priors, inputs.H, inputs.R) if K is None else K
    kept = np.eye(len(A)) - K @ inputs.H
    bounds = kept @ priors @ kept.mT + K @ inputs.R @ K.mT
    variances = np.einsum("iaa->a", bounds) / len(W)
    return _Step(JointEstimator(inputs, W, K), bounds, variances, variances.sum())
