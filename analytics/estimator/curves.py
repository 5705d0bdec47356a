"""The error over time: its exact expectation, the centralised filter's, and the mean of Monte-Carlo trials.

Every curve starts from a known state, so with no error, one step before step 0. The error is simulated and never the
state, which on an unstable plant would soon swamp the noise in float64.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from reobserve.analytics.arrays import FloatArray, IntArray
from reobserve.analytics.estimator.equations import Estimator, mixed_covariance
from reobserve.analytics.execution import Execution
from reobserve.analytics.numerics.kalman import filter_steps

# A curve ends where its MSE passes this, long before float64 overflows.
DIVERGED = 1e100

# A chunk of trials is one piece of work, with its own seed. Its size depends on the run alone, never on the workers.
_CHUNK_WORK, _SMALLEST_CHUNK, _LARGEST_CHUNK = 2e10, 8, 500
_CONFIDENCE_95 = 1.96


@dataclass(frozen=True, eq=False)
class Segment:
    """The steps that one estimator runs. `columns` places its nodes among the run's sensors.

    `entry` takes the place of W at the first step, with a column for each node of the segment before.
    """

    estimator: Estimator
    steps: range
    columns: IntArray
    entry: FloatArray

    def weights(self, step: int) -> FloatArray:
        """The weights with which the nodes fuse predictions at a step."""
        return self.entry if step == self.steps.start else self.estimator.W


@dataclass(frozen=True, eq=False)
class Curves:
    """MSE as steps × sensors, and by state at the last step of each segment (its nodes' mean). NaN is "none"."""

    mse: FloatArray
    by_state: FloatArray

    @classmethod
    def blank(cls, segments: Sequence[Segment], sensors: int) -> "Curves":
        """Curves without any value."""
        states = len(segments[0].estimator.inputs.plant.A)
        return cls(np.full((segments[-1].steps.stop, sensors), np.nan), np.full((len(segments), states), np.nan))


def entry_weights(W: FloatArray, columns: IntArray, before: IntArray) -> FloatArray:
    """W for a step at which nodes come or go. A new node starts from the mean estimate of its neighbours."""
    handover = (columns[:, None] == before).astype(float)
    new = ~handover.any(axis=1)
    handover[new] = W[new] @ handover
    handover[~handover.any(axis=1)] = 1.0
    return np.asarray(W @ (handover / handover.sum(axis=1, keepdims=True)))


def expected(segments: Sequence[Segment], sensors: int, execution: Execution) -> Curves:
    """The exact expectation, from the recursion of the joint covariance."""
    curves, size = Curves.blank(segments, sensors), segments[0].estimator.size
    P = np.zeros((size, size))
    for count, segment in enumerate(segments):
        for step in segment.steps:
            execution.progress(step / len(curves.mse), "Computing the expected error")
            with np.errstate(over="ignore", invalid="ignore"):
                P = segment.estimator.next_covariance(mixed_covariance(segment.weights(step), P))
            variances = np.maximum(np.diag(P), 0).reshape(len(segment.columns), -1)
            if not variances.max() < DIVERGED:
                return curves
            curves.mse[step, segment.columns] = variances.sum(axis=1)
        curves.by_state[count] = variances.mean(axis=0)
    return curves


def centralised(segments: Sequence[Segment], execution: Execution) -> FloatArray:
    """The MSE at each step of a Kalman filter that hears every working sensor and knows of each failure at once."""
    curve = np.full(segments[-1].steps.stop, np.nan)
    root = np.zeros_like(segments[0].estimator.inputs.plant.A)
    for segment in segments:
        roots = filter_steps(segment.estimator.inputs.plant, segment.estimator.inputs.working, root)
        for step, root in zip(segment.steps, roots, strict=False):
            execution.progress(step / len(curve), "Running the centralised filter")
            mse = np.vdot(root, root)
            if not mse < DIVERGED:
                return curve
            curve[step] = mse
    return curve


def simulated(
    segments: Sequence[Segment], sensors: int, trials: int, seed: int, execution: Execution
) -> tuple[Curves, FloatArray]:
    """The mean over seeded trials, and the half-width of its 95% confidence band."""
    if trials == 0:
        blank = Curves.blank(segments, sensors)
        return blank, blank.mse
    work = sum(len(segment.steps) * (segment.estimator.G.size + segment.estimator.B.size) for segment in segments)
    size = int(np.clip(_CHUNK_WORK / work, _SMALLEST_CHUNK, _LARGEST_CHUNK))
    chunks = [(number, min(size, trials - first)) for number, first in enumerate(range(0, trials, size))]
    blank = Curves.blank(segments, sensors)
    sums = [np.zeros_like(blank.mse), np.zeros_like(blank.mse), np.zeros_like(blank.by_state)]
    for parts in execution.each(partial(_chunk, tuple(segments), sensors, seed), chunks, "Running trials"):
        sums = [total + part / trials for total, part in zip(sums, parts, strict=True)]
    mean, square, by_state = sums
    margin = _CONFIDENCE_95 * np.sqrt(np.maximum(square - mean**2, 0) / (trials - 1)) if trials > 1 else blank.mse
    return Curves(mean, by_state), margin


def _chunk(
    segments: tuple[Segment, ...], sensors: int, seed: int, chunk: tuple[int, int]
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Sums over one chunk's trials: of the squared error, of its square, and of the squared error by state."""
    number, trials = chunk
    random = np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(number,))))
    sums = Curves.blank(segments, sensors)
    squares, errors = sums.mse.copy(), np.zeros((segments[0].estimator.size, trials))
    with np.errstate(over="ignore", invalid="ignore"):
        for count, segment in enumerate(segments):
            estimator = segment.estimator
            for step in segment.steps:
                errors = estimator.advanced(errors, segment.weights(step))
                errors += estimator.B @ random.standard_normal((estimator.B.shape[1], trials))
                by_node = errors.reshape(len(segment.columns), -1, trials)
                squared = np.einsum("iat,iat->it", by_node, by_node)
                if not squared.max() < DIVERGED:
                    return sums.mse, squares, sums.by_state
                sums.mse[step, segment.columns] = squared.sum(axis=1)
                squares[step, segment.columns] = np.vecdot(squared, squared)
            sums.by_state[count] = np.einsum("iat,iat->a", by_node, by_node) / len(by_node)
    return sums.mse, squares, sums.by_state
