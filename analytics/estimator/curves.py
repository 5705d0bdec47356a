"""The error over time: its exact expectation, the centralised filter's, and the mean of Monte-Carlo trials.

Every curve starts from a known state, so with no error, one step before step 0. The error is simulated and never the
state, which on an unstable plant would soon swamp the noise in float64.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from reobserve.analytics.arrays import FloatArray, IntArray
from reobserve.analytics.estimator.equations import JointEstimator, mixed_covariance
from reobserve.analytics.execution import LOCAL, Execution
from reobserve.analytics.numerics.kalman import REFINED_UP_TO, covariance_steps, filter_steps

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

    estimator: JointEstimator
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


def centralised(segments: Sequence[Segment], execution: Execution) -> Curves:
    """The MSE, in one column, of a Kalman filter that hears every working sensor and knows of each failure at once."""
    curves, carried = Curves.blank(segments, 1), np.zeros_like(segments[0].estimator.inputs.plant.A)
    plain = len(carried) > REFINED_UP_TO and all(each.estimator.inputs.central for each in segments)
    for count, segment in enumerate(segments):
        inputs = segment.estimator.inputs
        if plain:
            steps = covariance_steps(inputs.plant, inputs.A, inputs.working, carried)
        else:
            steps = filter_steps(inputs.plant, inputs.working, carried)
        for step, carried in zip(segment.steps, steps, strict=False):
            execution.progress(step / len(curves.mse), "Running the centralised filter")
            variances = np.diag(carried) if plain else np.einsum("ka,ka->a", carried, carried)
            if not variances.sum() < DIVERGED:
                return curves
            curves.mse[step] = variances.sum()
        curves.by_state[count] = variances
    return curves


@dataclass(frozen=True, eq=False)
class Trials:
    """The `mean` over seeded trials, and the half-width of its 95% confidence band.

    Where the steady centralised filter ran on the same noise, `central` is its error at each segment's last step, and
    `ratio` compares the two over the segment's second half. Both are segments × states.
    """

    mean: Curves
    margin: FloatArray
    central: FloatArray
    ratio: FloatArray


def simulated(
    segments: Sequence[Segment], sensors: int, trials: int, seed: int, execution: Execution, paired: bool = False
) -> Trials:
    """Run the trials, `paired` with the centralised filter or not."""
    blank = Curves.blank(segments, sensors)
    if trials == 0:
        return Trials(blank, blank.mse, blank.by_state, blank.by_state)
    states = blank.by_state.shape[1]
    work = sum(
        len(each.steps) * each.estimator.size * (2 * states + each.estimator.inputs.working.sum()) for each in segments
    )
    size = int(np.clip(_CHUNK_WORK / work, _SMALLEST_CHUNK, _LARGEST_CHUNK))
    chunks = [(number, min(size, trials - first)) for number, first in enumerate(range(0, trials, size))]
    rivals = tuple(each.estimator.centralised() if paired else None for each in segments)
    run = partial(_chunk, tuple(segments), rivals, sensors, seed)
    # A single chunk runs here, where it can show its progress and be cancelled.
    results = [run(chunks[0], execution)] if len(chunks) == 1 else execution.each(run, chunks, "Running trials")
    sums: list[Any] = [0.0] * 3
    for parts in results:
        sums = [total + part / trials for total, part in zip(sums, parts, strict=True)]
    mean, square, (last, central, late, late_central) = sums
    margin = _CONFIDENCE_95 * np.sqrt(np.maximum(square - mean**2, 0) / (trials - 1)) if trials > 1 else blank.mse
    return Trials(Curves(mean, last), margin, central, late / late_central)


def _chunk(
    segments: tuple[Segment, ...],
    rivals: tuple[JointEstimator | None, ...],
    sensors: int,
    seed: int,
    chunk: tuple[int, int],
    execution: Execution = LOCAL,
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Sums over one chunk's trials: of the squared error, of its square, and of the squared error by state.

    By state, there are the network's and its rival's at each segment's last step, and then over its second half.
    """
    number, trials = chunk
    random = np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(number,))))
    blank = Curves.blank(segments, sensors)
    sums, squares, by_state = blank.mse, blank.mse.copy(), np.stack([blank.by_state] * 4)
    errors, central = np.zeros((segments[0].estimator.size, trials)), np.zeros((by_state.shape[2], trials))
    with np.errstate(over="ignore", invalid="ignore"):
        for count, (segment, rival) in enumerate(zip(segments, rivals, strict=True)):
            estimator, nodes, late = segment.estimator, len(segment.columns), np.zeros((2, len(central)))
            for step in segment.steps:
                execution.progress(step / len(sums), "Running trials")
                noise = random.standard_normal((estimator.inputs.process.shape[1], trials))
                errors = estimator.advanced(errors, segment.weights(step))
                errors += estimator.disturbed(noise)
                by_node = errors.reshape(nodes, -1, trials)
                squared = np.einsum("iat,iat->it", by_node, by_node)
                if not squared.max() < DIVERGED:
                    return sums, squares, by_state
                sums[step, segment.columns] = squared.sum(axis=1)
                squares[step, segment.columns] = np.vecdot(squared, squared)
                if rival:
                    central = rival.advanced(central, rival.W) + rival.disturbed(noise)
                    if step >= segment.steps[len(segment.steps) // 2]:
                        late += np.einsum("iat,iat->a", by_node, by_node) / nodes, np.vecdot(central, central)
            by_state[0, count] = np.einsum("iat,iat->a", by_node, by_node) / nodes
            if rival:
                by_state[1:, count] = np.vecdot(central, central), *late
            else:
                # A filter that resumes has at least what the nodes know together.
                central = by_node.mean(axis=0)
    return sums, squares, by_state
