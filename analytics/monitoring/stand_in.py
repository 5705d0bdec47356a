"""The best estimate of every state and every reading: the centralised Kalman filter on the trusted readings."""

from dataclasses import dataclass

import numpy as np

from reobserve.analytics.arrays import BoolArray, FloatArray
from reobserve.analytics.execution import Execution
from reobserve.analytics.monitoring.innovations import filtered
from reobserve.analytics.monitoring.propagation import Propagator, forcing_of
from reobserve.analytics.monitoring.record import Record
from reobserve.analytics.numerics.plant import Plant

# Rows that are filtered at once, as each may keep a covariance.
_CHUNK = 500


@dataclass(frozen=True, eq=False)
class Best:
    """Rows × states and rows × sensors, in the units of the readings, with their standard deviations."""

    states: FloatArray
    states_sd: FloatArray
    readings: FloatArray
    readings_sd: FloatArray


def best_of(record: Record, plant: Plant, distrusted: BoolArray, execution: Execution) -> Best:
    """Filter a record without its `distrusted` readings.

    Where a sensor has no trusted reading, its band is for what a healthy one would read: with its noise, and widened
    by the `band_factor` that staged outages called for.
    """
    values = np.where(distrusted, np.nan, record.values - record.offsets)
    propagator, forcing, H = Propagator(plant, record.fitted), forcing_of(record, plant), plant.H
    states, variances, spreads, before = np.empty(forcing.shape), np.empty(forcing.shape), np.empty(values.shape), None
    for first in range(0, len(values), _CHUNK):
        execution.progress(first / len(values), "Standing in")
        chunk = slice(first, first + _CHUNK)
        run = filtered(propagator, values[chunk], record.strides[chunk], forcing[chunk], before)
        states[chunk], before = run.estimates, run.after(len(run.estimates) - 1)
        for rows, update in run.stretches:
            variances[chunk][rows], spreads[chunk][rows] = (
                update.covariance.diagonal(),
                np.vecdot(H @ update.covariance, H),
            )
    missing = np.isnan(values)
    factor = np.where(missing, np.nan_to_num(record.system.sensors.band_factor, nan=1.0), 1.0)
    widened = np.ones(states.shape)
    for sensor in np.flatnonzero(np.count_nonzero(H, axis=1) == 1):
        state = int(np.flatnonzero(H[sensor])[0])
        unread = missing[:, H[:, state] != 0].all(axis=1)
        widened[unread, state] = factor[unread, sensor]
    return Best(
        states + record.system.attributes.offset,
        widened * np.sqrt(np.maximum(variances, 0)),
        states @ H.T + record.offsets,
        factor * np.sqrt(np.maximum(spreads, 0) + missing * plant.r),
    )
