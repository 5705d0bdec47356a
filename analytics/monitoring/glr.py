"""Generalised likelihood-ratio (GLR) tests for a bias of any sensor, from any row and of any length, in a window."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from reobserve.analytics.arrays import BoolArray, FloatArray, indices
from reobserve.analytics.monitoring.innovations import Evidence, Filtered, evidence, rerun, scores, to_the_end
from reobserve.analytics.monitoring.outages import SteadyFilter
from reobserve.analytics.monitoring.signals import FEWEST
from reobserve.analytics.numerics.kalman import kalman
from reobserve.analytics.numerics.plant import Plant

# Rows that are searched at once, and how many of them are searched again with the rows that follow.
WINDOW, OVERLAP = 1_000, 250
# The lengths of bias that are tried, besides one that lasts.
WIDTHS = (8, 24, 72, 216)
# The most states for which a Riccati equation is solved for each set of sensors, to try those lengths.
_MOST_STATES = 300


@dataclass(frozen=True, eq=False)
class Pulses:
    """The information on a bias of each of the `WIDTHS`, by the steady filter of the sensors that read."""

    plant: Plant
    _known: dict[bytes, FloatArray] = field(default_factory=dict)

    def information(self, reading: BoolArray) -> FloatArray:
        """Widths × sensors. It is 0 where there is no steady filter."""
        if reading.tobytes() not in self._known:
            plant, found = self.plant, np.zeros((len(WIDTHS), len(reading)))
            if reading.any() and len(plant.A) <= _MOST_STATES and (steady := kalman(plant, reading)):
                heard = Plant(plant.A, plant.Q, plant.H[reading], plant.r[reading])
                for sensor, signature in zip(
                    indices(reading), SteadyFilter(heard, steady).signatures(400), strict=True
                ):
                    step = np.cumsum(signature, axis=0)
                    found[:, sensor] = [(step[:w] ** 2).sum() + ((step[w:] - step[:-w]) ** 2).sum() for w in WIDTHS]
            self._known[reading.tobytes()] = found
        return self._known[reading.tobytes()]


@dataclass(frozen=True, eq=False)
class Scan:
    """The evidence in one run of the filter."""

    run: Filtered
    pulses: Pulses

    @cached_property
    def events(self) -> tuple[Evidence, Evidence, Evidence]:
        """The evidence for a lasting bias, for a wild reading and for a disturbance of the plant."""
        return evidence(self.run)

    @cached_property
    def present(self) -> BoolArray:
        """Where there is a reading."""
        return ~np.isnan(self.run.precisions)

    @cached_property
    def biases(self) -> Evidence:
        """The evidence for a bias from each row, as length × row × sensor.

        The first length is to the window's end, and is exact. The others are the `WIDTHS`, by the steady filter.
        """
        lasting, rows = self.events[0], len(self.present)
        left = to_the_end(self.present.astype(float))
        found, information = [lasting.score], [lasting.information * (left >= FEWEST)]
        for width, steady in zip(WIDTHS, self.pulses.information(self.present.mean(axis=0) > 0.2), strict=True):
            later = np.minimum(np.arange(rows) + width, rows - 1)
            whole = (np.arange(rows) + width < rows)[:, None] & self.present & (left - left[later] >= FEWEST)
            found.append(lasting.score - lasting.score[later])
            information.append(steady * whole)
        return Evidence(np.array(found), np.array(information))

    @cached_property
    def noise_scale(self) -> FloatArray:
        """How much noisier than modelled each sensor's innovations are. Differences keep a bias out of the figure."""
        return np.maximum(robust_deviation(np.diff(self.run.standardised, axis=0)) / math.sqrt(2), 1.0)

    def between(self, sensor: int, row: int) -> Evidence:
        """The exact evidence for a bias between `row` and each other row. The last entry is for the window's end."""
        lasting, (rows, states) = self.events[0], self.run.estimates.shape
        step = np.where(self.present, 0.0, np.nan)
        step[row:, sensor] += 1
        response = rerun(self.run.stretches, step, np.zeros((rows, states)), np.zeros(states))
        score, own, shared = (
            np.append(each[:, sensor], 0)
            for each in (lasting.score, lasting.information, to_the_end(scores(response)[0]))
        )
        information = shared[row] + own - 2 * shared
        told = np.append(self.present[:, sensor], True) & (information > 1e-9 * (shared[row] + own))
        return Evidence((score[row] - score) * np.sign(np.arange(rows + 1) - row), information * told)


def windows(rows: int) -> list[tuple[slice, int]]:
    """Each window, with how many of its rows no later one searches."""
    firsts = range(0, max(1, rows - OVERLAP), WINDOW - OVERLAP)
    return [(slice(at, min(at + WINDOW, rows)), WINDOW - OVERLAP if at + WINDOW < rows else rows - at) for at in firsts]


def robust_deviation(samples: FloatArray) -> FloatArray:
    """Each column's standard deviation about 0, from its median and less its sampling error. 0 with few samples."""
    columns = [np.abs(column[~np.isnan(column)]) for column in samples.T]
    return np.array(
        [np.median(sizes) / 0.6745 / (1 + 2 / math.sqrt(len(sizes))) if len(sizes) >= 10 else 0.0 for sizes in columns]
    )
