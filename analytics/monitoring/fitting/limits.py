"""Each sensor's resolution, usual range and thresholds for faults, from what it did in a healthy record.

A real sensor does things that no linear model expects. So each threshold is a multiple of the worst that the record
holds, kept within bounds that follow from the size of the signal.
"""

from dataclasses import replace

import numpy as np

from reobserve.analytics.arrays import FloatArray
from reobserve.analytics.execution import Execution
from reobserve.analytics.model.system import Sensors
from reobserve.analytics.monitoring.glr import windows
from reobserve.analytics.monitoring.isolation import FaultIsolation
from reobserve.analytics.monitoring.record import Record
from reobserve.analytics.monitoring.signals import FEWEST_REPEATS, idling, repeats, resolution_of, roughness
from reobserve.analytics.numerics.plant import plant_of

# A threshold is this many times the worst that was healthy, and never less than the second multiple.
_MARGIN, _LEAST_MARGIN = 3.0, 1.3
# The bounds on the bias limit in deviations of the signal, and on the noise limit in deviations of the noise.
_BIAS, _NOISE = (0.5, 2.5), (3.0, 10.0)
_MOST_WINDOWS = 24


def with_limits(record: Record, execution: Execution) -> Sensors:
    """The sensors of a record's system, with limits for those that have readings."""
    sensors, read = record.system.sensors, np.flatnonzero(~np.isnan(record.values).all(axis=0))
    columns = [record.values[~np.isnan(record.values[:, sensor]), sensor] for sensor in read]

    def spread(values: FloatArray | list[float], others: FloatArray) -> FloatArray:
        whole = others.copy()
        whole[read] = values
        return whole

    resolution = np.array([resolution_of(column) for column in columns])
    idle, longest = np.array([_rests(column) for column in columns]).T
    sensors = replace(
        sensors,
        resolution=spread(resolution, sensors.resolution),
        usual_low=spread([column.min() for column in columns], sensors.usual_low),
        usual_high=spread([column.max() for column in columns], sensors.usual_high),
        idle=spread(idle, sensors.idle),
        stuck_after=spread(np.ceil(_MARGIN * longest) + FEWEST_REPEATS, sensors.stuck_after),
        bias_limit=spread([0.0] * len(read), sensors.bias_limit),
    )
    bias, rough = _worst(replace(record, system=replace(record.system, sensors=sensors)), execution)[:, read]
    signal = np.array([column.std() for column in columns])
    noise = np.array([np.sqrt(np.sum(np.diff(column, 2) ** 2) / 6 / len(column)) for column in columns])
    return replace(
        sensors,
        bias_limit=spread(np.maximum(_limit(bias, signal, _BIAS), 2 * resolution), sensors.bias_limit),
        noise_limit=spread(np.maximum(_limit(rough, noise, _NOISE), 1.5 * resolution), sensors.noise_limit),
    )


def _limit(worst: FloatArray, scale: FloatArray, bounds: tuple[float, float]) -> FloatArray:
    return np.maximum(np.clip(_MARGIN * worst, bounds[0] * scale, bounds[1] * scale), _LEAST_MARGIN * worst)


def _rests(column: FloatArray) -> tuple[float, float]:
    """The value at which a sensor idles, or NaN, and its longest run of any other.

    It idles at 0 or at an end of its range, for much longer than it stays anywhere else.
    """
    _, lengths, levels = repeats(column)
    level = levels[lengths.argmax()]
    elsewhere = lengths[levels != level].max(initial=1)
    if level in (0, column.min(), column.max()) and lengths.max() >= max(FEWEST_REPEATS, 2 * elsewhere):
        return float(level), float(elsewhere)
    return np.nan, float(lengths.max())


def _worst(record: Record, execution: Execution) -> FloatArray:
    """For each sensor, the largest sudden bias and the most noise that the search for faults would weigh."""
    search = FaultIsolation(record, plant_of(record.system), idling(record))
    worst = np.zeros((2, record.values.shape[1]))
    every = [window for window, _ in windows(len(record.times))]
    chosen = every[:: -(-len(every) // _MOST_WINDOWS)]
    for done, window in enumerate(chosen):
        execution.progress(done / len(chosen), "Setting the limits for faults")
        scan = search.scan(window, search.values[window], None)
        size = scan.biases.size
        sudden = np.minimum(np.abs(size), 2 * search.jumps[window] * np.sign(size)) * search.significant(scan)
        worst = np.maximum(worst, [sudden.max(axis=(0, 1)), roughness(search.values[window]).max(axis=0)])
    return worst
