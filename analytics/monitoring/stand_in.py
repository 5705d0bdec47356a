"""The best estimate of every state and every reading: the centralised Kalman filter on the trusted readings."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from reobserve.analytics.arrays import BoolArray, FloatArray
from reobserve.analytics.errors import InputError
from reobserve.analytics.execution import Execution
from reobserve.analytics.model.names import suggestion
from reobserve.analytics.model.outputs import AHEAD, feedthrough_of, offsets_of
from reobserve.analytics.model.system import System
from reobserve.analytics.monitoring.fitting.validation import tested_steps
from reobserve.analytics.monitoring.innovations import Update, filtered
from reobserve.analytics.monitoring.propagation import Forcing, Propagator
from reobserve.analytics.monitoring.record import Record, columns_for, is_fitted
from reobserve.analytics.monitoring.scales import held, rates, wrapped
from reobserve.analytics.numerics.plant import Plant, plant_of

# Rows that are filtered at once, as each may keep a covariance.
_CHUNK = 500
# Past so many cells, deviations are kept in single precision. They are known to a digit or two.
_MANY = 2_000_000


@dataclass(frozen=True, eq=False)
class Best:
    """Rows × states and rows × sensors, in the units of the readings, with their standard deviations."""

    states: FloatArray
    states_sd: FloatArray
    readings: FloatArray
    readings_sd: FloatArray


class StandIns:
    """The centralised filter of a system, fed one row or one piece of a record at a time. Its memory does not grow.

    Where a sensor has no trusted reading, its band is for what a healthy one would read: with its noise, and widened
    by the `band_factor` that staged outages called for. `out` counts the steps for which each has had none. Past the
    `band_steps` that were staged, the band also grows as a random walk does, until it spans the usual range.

    >>> filter_ = StandIns(System.from_matrices([[1.0]], [[1]], process_noise=1, sensor_noise=1))
    >>> [filter_.step(row).states_sd.round(2).item() for row in ({"y1": 5.0}, {}, {"y1": 5.0})]
    [1.0, 1.41, 0.87]
    """

    def __init__(self, system: System, plant: Plant | None = None) -> None:
        sensors = system.sensors
        self.system, self.plant = system, plant or plant_of(system)
        self.out: FloatArray = np.zeros(len(sensors))
        self._propagator, self._forcing = Propagator(self.plant, is_fitted(system)), Forcing(system, self.plant)
        self._offsets, self._D, self._columns = offsets_of(system), feedthrough_of(system), set(columns_for(system))
        self._before: tuple[FloatArray, Update] | None = None
        self._turns, self._signed = sensors.wraps_at, sensors.usual_low < 0
        # Each counter's total with its deviation, each sensor's last signal and reading, and each input's last value.
        self._totals, self._signals, self._read = np.full((3, len(sensors)), np.nan)
        self._totals_sd, self._unread = np.zeros((2, len(sensors)))
        self._inputs = np.zeros(len(system.inputs or ()))

    def step(self, readings: Mapping[str, float | None], steps: int = 1, distrusted: Collection[str] = ()) -> Best:
        """Take one row of sensors and inputs by name, `steps` of the model after the last. The result has that one row.

        A sensor that is absent, None, not finite, `distrusted` or not working gets a stand-in. An input is held.
        """
        sensors, inputs = self.system.sensors, self.system.inputs
        for name in (name for name in (*readings, *distrusted) if name not in self._columns):
            raise InputError(f"sensor {name!r} is not in the model.{suggestion(name, sorted(self._columns))}")
        if steps < 1:
            raise InputError(f"a row must come at least one step after the last, not {steps}.")
        raw = np.array([None if name in distrusted else readings.get(name) for name in sensors.names], dtype=float)
        raw[~(np.abs(raw) <= 1e100) | ~sensors.working] = np.nan
        acting = self._inputs
        if inputs:
            given = np.array([readings.get(name.removesuffix(AHEAD)) for name in inputs.names], dtype=float)
            self._inputs = np.where(np.isfinite(given), given - inputs.offset, self._inputs)
            acting = np.where([name.endswith(AHEAD) for name in inputs.names], self._inputs, acting)
        strides = np.array([float(steps)])
        forcing = self._forcing.over(acting[None], strides) * (self._before is not None)
        baseline = self._offsets + self._D @ self._inputs
        return self._rows(raw[None], self._signal(raw, steps)[None], baseline[None], strides, forcing)

    def piece(self, record: Record, rows: slice, distrusted: BoolArray) -> Best:
        """Take the next rows of a record, without those of its readings that are `distrusted`."""
        raw, values = (np.where(distrusted[rows], np.nan, each[rows]) for each in (record.readings, record.values))
        return self._rows(raw, values, record.baseline(rows), record.strides[rows], self._forcing.of(record, rows))

    def _signal(self, raw: FloatArray, steps: int) -> FloatArray:
        """A row as a record would hold it: angles on the turn nearest their last values, and counters as rates."""
        signal, angles = raw.copy(), np.flatnonzero(self._turns > 0)
        if len(angles):
            turn, last = self._turns[angles], self._signals[angles]
            if self._before is None:
                # Angles that start on either side of the end of the scale belong on one turn.
                apart = held((raw - self._offsets)[angles, None])[0, 0]
                last = self._offsets[angles] + np.nan_to_num(wrapped(apart, turn, True))
            signal[angles] -= turn * np.rint((raw[angles] - last) / turn)
        self._unread += steps
        for at in np.flatnonzero(self.system.sensors.cumulative):
            signal[at] = rates(np.array([self._read[at], raw[at]]), np.array([0, self._unread[at]]))[1]
        self._read, self._unread = np.where(np.isnan(raw), self._read, raw), self._unread * np.isnan(raw)
        return signal

    def _rows(
        self, raw: FloatArray, values: FloatArray, baseline: FloatArray, strides: FloatArray, forcing: FloatArray
    ) -> Best:
        H, missing = self.plant.H, np.isnan(values)
        run = filtered(self._propagator, values - baseline, strides, forcing, self._before)
        self._before = run.after(len(values) - 1)
        variances, spreads = np.empty(run.estimates.shape), np.empty(values.shape)
        for rows, update in run.stretches:
            variances[rows], spreads[rows] = update.covariance.diagonal(), np.vecdot(H @ update.covariance, H)
        signals, deviations = run.estimates @ H.T + baseline, np.sqrt(np.maximum(spreads, 0) + missing * self.plant.r)
        factor, widened = self._widening(missing, strides, deviations), np.ones(variances.shape)
        for sensor in np.flatnonzero((np.count_nonzero(H, axis=1) == 1) & missing.any(axis=0)):
            state = int(np.flatnonzero(H[sensor])[0])
            unread = missing[:, H[:, state] != 0].all(axis=1)
            widened[unread, state] = factor[unread, sensor]
        self._signals = signals[-1].copy()
        return Best(
            run.estimates + self.system.attributes.offset,
            widened * np.sqrt(np.maximum(variances, 0)),
            *self._as_read(raw, signals, factor * deviations, strides),
        )

    def _widening(self, missing: BoolArray, strides: FloatArray, deviations: FloatArray) -> FloatArray:
        sensors, steps = self.system.sensors, np.cumsum(strides)[:, None]
        out = steps - np.maximum.accumulate(np.where(missing, -self.out, steps), axis=0)
        self.out = out[-1]
        factor = np.nan_to_num(sensors.band_factor, nan=1.0)
        most = np.fmax(factor, (sensors.usual_high - sensors.usual_low) / 2 / np.maximum(deviations, 1e-300))
        return np.where(missing, np.minimum(factor * np.sqrt(np.fmax(out / tested_steps(sensors), 1)), most), 1.0)

    def _as_read(
        self, raw: FloatArray, signals: FloatArray, deviations: FloatArray, strides: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Angles back on their scale. A counter goes on from its last trusted total, and its errors add up."""
        angles = self._turns > 0
        self._signed = self._signed | (raw < -0.01 * self._turns).any(axis=0)
        signals[:, angles] = wrapped(signals[:, angles], self._turns[angles], self._signed[angles])
        for at in np.flatnonzero(self.system.sensors.cumulative):
            last = np.maximum.accumulate(np.where(np.isnan(raw[:, at]), 0, np.arange(1, len(raw) + 1)))
            rises = np.maximum(signals[:, at], 0)
            for found, rise, start in (
                (signals, rises, np.append(self._totals[at], raw[:, at])),
                (deviations, deviations[:, at], np.append(self._totals_sd[at], np.zeros(len(raw)))),
            ):
                added = np.append(0, np.cumsum(rise * strides))
                found[:, at] = start[last] + added[1:] - added[last]
            deviations[np.isnan(signals[:, at]), at] = np.nan
            self._totals[at], self._totals_sd[at] = signals[-1, at], deviations[-1, at]
        return signals, deviations


def best_of(record: Record, plant: Plant, distrusted: BoolArray, execution: Execution, compact: bool = False) -> Best:
    """Filter a record, piece by piece, without its `distrusted` readings.

    If `compact`, a long record's states are kept in single precision, as its deviations are.
    """
    rows, filter_ = len(record.values), StandIns(record.system, plant)
    kind = np.float32 if rows * len(plant.A) > _MANY else np.float64
    states, sensors = (rows, len(plant.A)), record.values.shape
    whole = Best(
        np.empty(states, kind if compact else np.float64),
        np.empty(states, kind),
        np.empty(sensors),
        np.empty(sensors, kind),
    )
    for first in range(0, rows, _CHUNK):
        execution.progress(first / rows, "Standing in")
        chunk = slice(first, min(first + _CHUNK, rows))
        for name, part in vars(filter_.piece(record, chunk, distrusted)).items():
            getattr(whole, name)[chunk] = part
    return whole
