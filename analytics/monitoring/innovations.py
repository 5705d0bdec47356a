"""What the innovations of a record say about a bias, a wild reading or a jolt to the plant, at every row at once.

They are the centralised filter's, because only those are white. One pass back over them gives the likelihood ratio of
each such event at each row (the disturbance smoother of de Jong and Penzer 1998), with the filter's own reaction to the
event taken into account. That is what tells a faulty sensor from the neighbours that it misleads.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reobserve.analytics.arrays import BoolArray, FloatArray
from reobserve.analytics.monitoring.filtering import SETTLED
from reobserve.analytics.monitoring.record import Propagator
from reobserve.analytics.numerics.plant import Plant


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


@dataclass(frozen=True, eq=False)
class Filtered:
    """For each row, its update, its innovations (0 for a blank) and the estimate after it."""

    updates: list[Update]
    innovations: FloatArray
    estimates: FloatArray

    @property
    def standardised(self) -> FloatArray:
        """The innovations in standard deviations, given the row's other ones. NaN for a blank."""
        weighted = np.array(
            [update.precision @ row for update, row in zip(self.updates, self.innovations, strict=True)]
        )
        variances = np.array([update.precision.diagonal() for update in self.updates])
        return np.asarray(weighted / np.sqrt(np.where(variances > 0, variances, np.nan)))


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
    propagator: Propagator, values: FloatArray, strides: FloatArray, before: tuple[FloatArray, Update] | None
) -> Filtered:
    """Filter some rows, from the estimate and update `before` them. A stride of 0 forgets the past."""
    H, present, readings = propagator.plant.H, ~np.isnan(values), np.nan_to_num(values)
    estimate, update = before or (np.zeros(H.shape[1]), None)
    alike = np.append(False, (present[1:] == present[:-1]).all(axis=1) & (strides[1:] == strides[:-1]))
    plants = {stride: propagator.over(stride) for stride in np.unique(strides[strides > 0])}
    updates, innovations, estimates = [], np.empty(values.shape), np.empty((len(values), H.shape[1]))
    settled = False
    for row, stride in enumerate(strides):
        if update is None or not (settled and alike[row]):
            last, prior = update, None
            if last is not None and stride:
                plant = plants[stride]
                with np.errstate(over="ignore", invalid="ignore"):
                    prior = plant.A @ last.covariance @ plant.A.T + plant.Q
            if prior is None or not (prior.diagonal() < propagator.ceiling).all():
                plant = propagator.diffuse(values[row:])
                prior = plant.Q
            update = _update(plant, prior, present[row])
            after = update.covariance.diagonal()
            settled = last is not None and bool((abs(after - last.covariance.diagonal()) <= SETTLED * after).all())
        estimate = update.plant.A @ estimate
        innovations[row] = readings[row] - H @ estimate
        estimates[row] = estimate = estimate + update.gain @ innovations[row]
        updates.append(update)
    return Filtered(updates, innovations * present, estimates)


def _update(plant: Plant, prior: FloatArray, present: BoolArray) -> Update:
    H = plant.H * present[:, None]
    seen = H @ prior
    spread = seen @ H.T
    spread.flat[:: len(H) + 1] += 1e-13 * spread.diagonal() + plant.r
    precision = np.linalg.inv(spread) * present
    gain = seen.T @ precision
    kept = np.eye(len(prior)) - gain @ H
    return Update(plant, precision, gain, kept @ prior @ kept.T + (gain * plant.r) @ gain.T)


def evidence(run: Filtered) -> tuple[Evidence, Evidence, Evidence]:
    """For a bias from each row to the last, for one wild reading, and for a jump of one state just before the row."""
    (rows, sensors), states = run.innovations.shape, run.estimates.shape[1]
    wild, wild_information, overlap = np.zeros((3, rows, sensors))
    jolt, jolt_information = np.zeros((2, rows, states))
    # The score of a change to the estimate after a row, its covariance, and its covariance with later rows' bias score.
    score, information, shared = np.zeros(states), np.zeros((states, states)), np.zeros((states, sensors))
    for row in reversed(range(rows)):
        update = run.updates[row]
        A, H, gain, kept = update.plant.A, update.plant.H, update.gain, update.kept
        wild[row] = update.precision @ run.innovations[row] - score @ gain
        jolt[row] = score = score + wild[row] @ H
        through, seen = information @ gain, H.T @ update.precision
        wild_information[row] = update.precision.diagonal() + (gain * through).sum(axis=0)
        overlap[row] = (gain * shared).sum(axis=0)
        information = seen @ H + kept.T @ information @ kept
        jolt_information[row] = information.diagonal()
        score, information, shared = score @ A, A.T @ information @ A, A.T @ (seen + kept.T @ (shared - through))
    bias, bias_information = (np.cumsum(each[::-1], axis=0)[::-1] for each in (wild, wild_information - 2 * overlap))
    # A bias that the model explains in full leaves only rounding. None starts at a blank.
    told = (bias_information > 1e-9 * np.cumsum(wild_information[::-1], axis=0)[::-1]) & (wild_information > 0)
    return Evidence(bias, bias_information * told), Evidence(wild, wild_information), Evidence(jolt, jolt_information)
