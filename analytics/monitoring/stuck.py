"""A coarse sensor that rests for hours when healthy is stuck if it rests while its stand-in moves away."""

from collections.abc import Iterator

import numpy as np

from reobserve.analytics.arrays import BoolArray
from reobserve.analytics.monitoring.findings import Episode
from reobserve.analytics.monitoring.innovations import filtered
from reobserve.analytics.monitoring.isolation import FaultIsolation
from reobserve.analytics.monitoring.record import Record
from reobserve.analytics.monitoring.signals import FEWEST, constant_fault, repeats

# A run is examined if it is at least this share of `stuck_after`, and at least this many readings long.
_SHARE, _SHORTEST = 0.1, 20
# The stand-in must move by so many steps of the sensor's scale, and widths of its usual range.
_STEPS, _WIDTHS = 3.0, 0.1
# It must also move by so many of its standard deviations: the first for a short run, falling to the second.
_DEVIATIONS, _FEWEST_DEVIATIONS = 3.5, 1.5
# The rows before a run in which the filter settles.
_LEAD = 100


def contradicted_runs(record: Record, search: FaultIsolation, distrusted: BoolArray) -> Iterator[Episode]:
    """The runs of equal readings that the other sensors contradict. `distrusted` readings play no part."""
    sensors, H = record.system.sensors, search.propagator.plant.H
    trusted = np.where(distrusted, np.nan, record.centred())
    width = sensors.usual_high - sensors.usual_low
    for sensor in map(int, np.flatnonzero((width > 0) & (sensors.stuck_after > _SHORTEST))):
        starts, lengths, levels = repeats(record.values[:, sensor])
        long = (lengths >= max(_SHORTEST, _SHARE * sensors.stuck_after[sensor])) & (levels != sensors.idle[sensor])
        for run in np.flatnonzero(long & ~distrusted[starts[:-1], sensor]):
            start, end = int(starts[run]), int(starts[run + 1])
            moved = np.fmax.reduce(trusted[start:end]) - np.fmin.reduce(trusted[start:end])
            jump = levels[run + 1] - levels[run] if run + 1 < len(levels) else 0.0
            jumped = abs(jump) >= sensors.bias_limit[sensor]
            if not (jumped or (moved > _WIDTHS * width).any()):
                continue
            rows = slice(max(0, start - _LEAD), end)
            values, first = trusted[rows].copy(), start + 1 - rows.start
            values[first:, sensor] = np.nan
            without = filtered(search.propagator, values, search.strides[rows], search.forcing.of(record, rows))
            variances = np.empty(len(values))
            for stretch, update in without.stretches:
                variances[stretch] = H[sensor] @ update.covariance @ H[sensor] + update.plant.r[sensor]
            band = np.nan_to_num(sensors.band_factor[sensor], nan=1.0) * np.sqrt(variances)
            least = max(_STEPS * np.nan_to_num(sensors.resolution[sensor]), _WIDTHS * width[sensor])
            apart = without.estimates @ H[sensor] - trusted[start, sensor]
            # A jump to where the signal could have drifted meanwhile is not a bias: the sensor has come unstuck.
            unstuck = jumped and abs(jump - apart[-1]) < max(band[-1], abs(apart[-1]))
            needed = max(_DEVIATIONS * (1 - 2 * lengths[run] / sensors.stuck_after[sensor]), _FEWEST_DEVIATIONS)
            if unstuck or (np.abs(apart) > np.maximum(needed * band, least))[first:].sum() >= FEWEST:
                yield constant_fault(record, sensor, start, end)
