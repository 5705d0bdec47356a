"""The centralised Kalman filter, and what its innovations say about a bias, a wild reading or a disturbance.

Only the centralised filter's innovations are white. One pass back over them gives the likelihood ratio of each such
event at each row (the disturbance smoother of de Jong and Penzer 1998), with the filter's own reaction to the event
taken into account. That is what tells a faulty sensor from the neighbours that it misleads.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reobserve.analytics.arrays import BoolArray, FloatArray
from reobserve.analytics.monitoring.propagation import Propagator, linear_recursion
from reobserve.analytics.numerics.plant import Plant

# Variances that change by less than this share in a step are not computed again while the rows stay alike.
SETTLED = 1e-8


@dataclass(frozen=True, eq=False)
class Update:
    """One row of the filter. `precision` is the inverse covariance of the innovations, and 0 for a blank."""

    plant: Plant
    precision: FloatArray
    gain: FloatArray
    covariance: FloatArray

    @cached_property
    def kept(self) -> FloatArray:
        """I − K H."""
        return np.eye(len(self.gain)) - self.gain @ self.plant.H


# Rows that share an update, in order.
Stretches = Sequence[tuple[slice, Update]]


@dataclass(frozen=True, eq=False)
class Filtered:
    """The updates, and for each row its innovations (0 for a blank) and the estimate after it."""

    stretches: Stretches
    innovations: FloatArray
    estimates: FloatArray

    def after(self, row: int) -> tuple[FloatArray, Update]:
        """What the filter goes on from after a row."""
        return self.estimates[row], next(update for rows, update in self.stretches if row < rows.stop)

    @cached_property
    def precisions(self) -> FloatArray:
        """The inverse variance of each innovation, given the row's other ones. NaN for a blank."""
        found = np.empty(self.innovations.shape)
        for rows, update in self.stretches:
            found[rows] = update.precision.diagonal()
        return np.where(found > 0, found, np.nan)

    @cached_property
    def residuals(self) -> FloatArray:
        """Each reading less what the past and the row's other readings foretell. NaN for a blank."""
        weighted = np.concatenate([self.innovations[rows] @ update.precision for rows, update in self.stretches])
        return np.asarray(weighted / self.precisions)

    @property
    def standardised(self) -> FloatArray:
        """The `residuals` in their standard deviations."""
        return np.asarray(self.residuals * np.sqrt(self.precisions))


@dataclass(frozen=True, eq=False)
class Evidence:
    """For an event at each row and each sensor or state: the score of its size, and the variance of that score."""

    score: FloatArray
    information: FloatArray

    @cached_property
    def z(self) -> FloatArray:
        """The likeliest size in its own standard deviations, without sign. Its square is twice the log ratio."""
        return np.asarray(np.abs(self.score) / np.sqrt(np.where(self.information > 0, self.information, np.inf)))

    @cached_property
    def size(self) -> FloatArray:
        """The likeliest size."""
        return np.asarray(self.score / np.where(self.information > 0, self.information, np.inf))


def filtered(
    propagator: Propagator,
    values: FloatArray,
    strides: FloatArray,
    forcing: FloatArray,
    before: tuple[FloatArray, Update] | None = None,
) -> Filtered:
    """Filter rows of deviations from the operating point, from the estimate and update `before` them.

    A stride of 0 forgets the past.
    """
    stretches = _updates(propagator, values, strides, before and before[1])
    return rerun(stretches, values, forcing, before[0] if before else np.zeros(forcing.shape[1]))


def rerun(stretches: Stretches, values: FloatArray, forcing: FloatArray, estimate: FloatArray) -> Filtered:
    """Filter other values that have the same blanks."""
    readings, innovations, estimates = np.nan_to_num(values), np.empty(values.shape), np.empty(forcing.shape)
    for rows, update in stretches:
        A, H = update.plant.A, update.plant.H
        predictions = forcing[rows].copy()
        predictions[0] += A @ estimate
        if len(predictions) > 1:
            ahead = A @ update.gain
            predictions[1:] += readings[rows][:-1] @ ahead.T
            predictions = linear_recursion(A - ahead @ H, predictions)
        innovations[rows] = readings[rows] - predictions @ H.T
        estimates[rows] = predictions + innovations[rows] @ update.gain.T
        estimate = estimates[rows.stop - 1]
    return Filtered(stretches, innovations * ~np.isnan(values), estimates)


def _updates(propagator: Propagator, values: FloatArray, strides: FloatArray, last: Update | None) -> Stretches:
    present = ~np.isnan(values)
    changes = np.append(np.flatnonzero(np.diff(present, axis=0).any(axis=1) | (np.diff(strides) != 0)) + 1, len(values))
    plants = {stride: propagator.over(stride) for stride in np.unique(strides[strides > 0])}
    stretches, row = [], 0
    with np.errstate(over="ignore", invalid="ignore"):
        while row < len(values):
            prior = None
            if last is not None and strides[row]:
                plant = plants[strides[row]]
                prior = plant.A @ last.covariance @ plant.A.T + plant.Q
            if prior is None or not (prior.diagonal() < propagator.ceiling).all():
                plant, last = propagator.diffuse(values[row:]), None
                prior = plant.Q
            update = _update(plant, prior, present[row])
            # An exact sensor leaves its state the same variance whatever the gain, so that must have settled too.
            settled = last and _same(update.covariance, last.covariance) and _same(update.precision, last.precision)
            end = int(changes[np.searchsorted(changes, row, side="right")]) if settled else row + 1
            stretches.append((slice(row, end), update))
            row, last = end, update
    return stretches


def _same(one: FloatArray, other: FloatArray) -> bool:
    """Whether two positive semidefinite matrices have settled on one diagonal."""
    return bool((abs(one.diagonal() - other.diagonal()) <= SETTLED * one.diagonal()).all())


def _update(plant: Plant, prior: FloatArray, present: BoolArray) -> Update:
    H = plant.H * present[:, None]
    seen = H @ prior
    spread = seen @ H.T
    spread.flat[:: len(H) + 1] += 1e-13 * spread.diagonal() + plant.r
    precision = np.linalg.inv(spread) * present
    gain = seen.T @ precision
    kept = np.eye(len(prior)) - gain @ H
    return Update(plant, precision, gain, kept @ prior @ kept.T + (gain * plant.r) @ gain.T)


def scores(run: Filtered) -> tuple[FloatArray, FloatArray]:
    """The scores of a wild reading at each row and sensor, and of a jump of each state just before each row."""
    wild, disturbance = np.empty(run.innovations.shape), np.empty(run.estimates.shape)
    score = np.zeros(run.estimates.shape[1])
    for rows, update in reversed(run.stretches):
        A, weighted = update.plant.A, run.innovations[rows] @ update.precision
        back = (weighted @ update.plant.H)[::-1]
        back[0] += score @ update.kept
        disturbance[rows] = linear_recursion((A @ update.kept).T, back)[::-1] if len(back) > 1 else back
        wild[rows] = weighted - np.vstack([disturbance[rows][1:] @ A, score]) @ update.gain
        score = disturbance[rows.start] @ A
    return wild, disturbance


def evidence(run: Filtered) -> tuple[Evidence, Evidence, Evidence]:
    """The evidence at each row for a bias up to the last row, for one wild reading, and for a jump of one state."""
    wild, disturbance = scores(run)
    wild_information, overlap = np.zeros((2, *wild.shape))
    disturbance_information = np.zeros(disturbance.shape)
    # The covariance of the score of a change to the estimate after a row, and with later rows' bias score.
    information, shared = np.zeros((disturbance.shape[1],) * 2), np.zeros((disturbance.shape[1], wild.shape[1]))
    for rows, update in reversed(run.stretches):
        A, H, gain, kept = update.plant.A, update.plant.H, update.gain, update.kept
        seen = H.T @ update.precision
        for row in reversed(range(rows.start, rows.stop)):
            through, later, was = information @ gain, information, shared
            wild_information[row] = update.precision.diagonal() + (gain * through).sum(axis=0)
            overlap[row] = (gain * shared).sum(axis=0)
            information = seen @ H + kept.T @ information @ kept
            disturbance_information[row] = information.diagonal()
            information, shared = A.T @ information @ A, A.T @ (seen + kept.T @ (shared - through))
            if row % 16 == 0 and _same(information, later) and (abs(shared - was) <= 1e-12 * abs(was)).all():
                for each in (wild_information, overlap, disturbance_information):
                    each[rows.start : row] = each[row]
                break
    bias, bias_information = (to_the_end(each) for each in (wild, wild_information - 2 * overlap))
    # A bias that the model explains in full leaves only rounding. None starts at a blank.
    told = (bias_information > 1e-9 * to_the_end(wild_information)) & (wild_information > 0)
    return (
        Evidence(bias, bias_information * told),
        Evidence(wild, wild_information),
        Evidence(disturbance, disturbance_information),
    )


def to_the_end(rows: FloatArray) -> FloatArray:
    """The sum of each row and all that follow."""
    return np.cumsum(rows[::-1], axis=0)[::-1]
