"""Cross-validation on staged outages: how well the others stand in for each sensor, beside two cheap rivals."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from reobserve.analytics.arrays import FloatArray, IntArray
from reobserve.analytics.model.system import Sensors
from reobserve.analytics.monitoring.fitting.sample import Sample
from reobserve.analytics.monitoring.outages import SteadyFilter, outage_errors
from reobserve.analytics.monitoring.scales import held
from reobserve.analytics.numerics.kalman import steady_filter
from reobserve.analytics.numerics.plant import Plant

# An outage lasts this share of the record, and at most so many rows. Its error is taken at some evenly spread ages.
_SHARE, LONGEST_OUTAGE, _AGES = 20, 300, 4
# Outages that are staged for each sensor in each held-out part.
_OUTAGES = 80
# A sensor can be replaced when its stand-in's error is at most this share of what needs no other sensor.
_USEFUL = 0.8
# Rows to come differ from held-out ones more than those do from the rest, so a band is this much wider again.
_CAUTION = 1.2


@dataclass(frozen=True)
class Validation:
    """One sensor's root-mean-square errors in staged outages, in its own unit.

    `error` is the stand-in's, `holding` that of its last value, and `regression` that of least squares on the other
    sensors and the inputs. `deviation` is that of the signal. `within_band` is the share of readings within two
    deviations of the stand-in. The errors are None if no outage could be staged. It is `alone` if there is no other
    sensor or input to go by.
    """

    sensor: str
    unit: str
    deviation: float
    error: float | None = None
    holding: float | None = None
    regression: float | None = None
    within_band: float | None = None
    alone: bool = False

    @property
    def replaceable(self) -> bool:
        """Whether the others tell clearly more about it than its last value or its mean does."""
        return (
            not self.alone and self.error is not None and self.error < _USEFUL * min(self.holding or 0, self.deviation)
        )

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON."""
        return asdict(self) | {"replaceable": self.replaceable}


@dataclass(frozen=True, eq=False)
class Candidate:
    """A model to judge. `forcing` is B u for each row, and `lift` gives a first state from a first row of readings."""

    plant: Plant
    offsets: FloatArray
    forcing: FloatArray
    lift: FloatArray


@dataclass(frozen=True, eq=False)
class Residuals:
    """Reading less stand-in as sensor × outage × age, NaN where there was no reading, and the model's deviation."""

    errors: FloatArray
    expected: FloatArray

    @classmethod
    def pooled(cls, parts: Sequence["Residuals"]) -> "Residuals":
        """The outages of several held-out parts."""
        return cls(np.hstack([each.errors for each in parts]), np.hstack([each.expected for each in parts]))

    @cached_property
    def band_factor(self) -> FloatArray:
        """What each deviation must be multiplied by, for two of them to hold 95% of the readings."""
        return np.array([max(1.0, _CAUTION * np.quantile(z, 0.95) / 2) if len(z) else 1.0 for z in self._sizes])

    @property
    def within_band(self) -> list[float]:
        """The share of each sensor's readings within two widened deviations."""
        pairs = zip(self._sizes, self.band_factor, strict=True)
        return [float(np.mean(z <= 2 * factor)) if len(z) else math.nan for z, factor in pairs]

    @cached_property
    def _sizes(self) -> list[FloatArray]:
        return [z[~np.isnan(z)] for z in np.abs(self.errors / self.expected)]


@dataclass(frozen=True, eq=False)
class Staging:
    """Outages in a sample. Each ends at one of a held-out part's `ends`, and is judged after each of the `ages`."""

    sample: Sample
    parts: Sequence[slice]

    @cached_property
    def _unbroken(self) -> IntArray:
        """For how many rows before each the record has been whole."""
        rows = np.arange(len(self.sample), dtype=np.int32)
        broken = self.sample.fresh | ~self.sample.known.all(axis=1)
        return np.asarray(rows - np.maximum.accumulate(np.where(broken, rows, 0)))

    @cached_property
    def length(self) -> int:
        """The rows of an outage. They are fewer where the record is seldom whole for that long."""
        whole = self._unbroken[self._unbroken > 0]
        return int(
            max(1, min(max(len(self.sample) // _SHARE, _AGES), LONGEST_OUTAGE, np.median(whole) if len(whole) else 1))
        )

    @cached_property
    def ages(self) -> IntArray:
        """Evenly through an outage."""
        return np.unique((np.arange(_AGES) + 0.5) / _AGES * self.length // 1 + 1).astype(np.int32)

    def ends(self, part: slice) -> IntArray:
        """The last rows of the outages in a held-out part."""
        rows = np.arange(part.start + self.length, part.stop, dtype=np.int32)
        rows = rows[self._unbroken[rows] >= self.length]
        # At random, so that they do not fall in step with a daily round or a slow sensor.
        return np.sort(np.random.default_rng(0).permutation(rows)[:_OUTAGES])

    def errors(self, candidate: Candidate, part: slice, sensors: IntArray) -> Residuals | None:
        """The stand-in's errors for some sensors in a held-out part, or None if the model has no steady filter."""
        plant, sample, ends = candidate.plant, self.sample, self.ends(part)
        if not len(ends):
            return Residuals(*np.empty((2, len(sensors), 0, len(self.ages))))
        if (steady := steady_filter(plant.A, plant.Q, plant.H, plant.r)) is None:
            return None
        filter_, innovations = SteadyFilter(plant, steady), np.zeros(sample.values.shape)
        for whole in sample.segments:
            rows = slice(max(whole.start, part.start - 5 * LONGEST_OUTAGE), min(whole.stop, part.stop))
            if rows.stop > max(rows.start, part.start):
                values = sample.filled[rows] - candidate.offsets
                innovations[rows] = filter_.innovations(values, candidate.forcing[rows], candidate.lift @ values[0])
        recent, signatures = innovations[ends[:, None] - np.arange(self.ages[-1])], filter_.signatures(self.ages[-1])
        try:
            found = [outage_errors(signatures[sensor], recent, self.ages) for sensor in sensors]
        except np.linalg.LinAlgError:
            return None
        errors = np.array([errors for errors, _ in found]) + 0 * sample.values[ends][:, sensors].T[:, :, None]
        return Residuals(errors, np.broadcast_to(np.sqrt([each for _, each in found])[:, None], errors.shape))

    def rivals(self) -> tuple[FloatArray, FloatArray]:
        """Each sensor's error by holding its last value, and by regression on the other sensors and the inputs."""
        sample, last = self.sample, held(self.sample.values)
        known, holding, regression = np.flatnonzero(sample.known.all(axis=1)), [], []
        columns = np.hstack([sample.filled, sample.inputs])
        columns = columns / np.where(np.ptp(columns, axis=0) > 0, columns.std(axis=0), 1)
        for part in self.parts:
            ends, rest = self.ends(part), columns[known[(known < part.start) | (known >= part.stop)]]
            rest = rest if len(rest) > 1 else columns
            truth, mean = sample.values[ends], rest.mean(axis=0)
            holding.append((truth[:, None] - last[ends[:, None] - self.ages]).transpose(2, 0, 1))
            # A row of the inverse covariance is the regression of that column on the others.
            inverse = np.linalg.inv((rest - mean).T @ (rest - mean) / len(rest) + 1e-12 * np.eye(len(mean)))
            residuals = ((columns[ends] - mean) @ inverse / inverse.diagonal())[:, : truth.shape[1]]
            regression.append((residuals * sample.filled.std(axis=0) + 0 * truth).T)
        return rms(np.hstack(holding)), rms(np.hstack(regression))

    def report(self, names: Sequence[str], units: Sequence[str], found: Residuals) -> list[Validation]:
        """What the outages show of each sensor."""
        figures = np.column_stack([rms(found.errors), *self.rivals(), found.within_band])
        alone = len(names) + self.sample.inputs.shape[1] == 1
        return [
            replace(
                Validation(name, unit, float(np.nanstd(column)), *(row.tolist() if np.isfinite(row).all() else ())),
                alone=alone,
            )
            for name, unit, column, row in zip(names, units, self.sample.values.T, figures, strict=True)
        ]


def tested_steps(sensors: Sensors) -> FloatArray:
    """The longest outage on which each sensor's band was tried. NaN if it rests on the model alone.

    Earlier releases did not keep the length, so for their fits it is the most that they ever staged.
    """
    return np.where(np.isnan(sensors.band_steps) & (sensors.band_factor > 0), LONGEST_OUTAGE, sensors.band_steps)


def rms(errors: FloatArray) -> FloatArray:
    """The root mean square of each sensor's errors, or NaN if it has none."""
    present = [each[~np.isnan(each)] for each in errors]
    return np.array([math.sqrt(np.mean(each**2)) if len(each) else math.nan for each in present])
