"""What a sensor's own readings show, with no filter: silences, repeats, readings out of range, roughness and jumps."""

import math
from collections.abc import Iterator

import numpy as np

from reobserve.analytics.arrays import BoolArray, FloatArray, IntArray, indices
from reobserve.analytics.monitoring.findings import DEAD, OUT_OF_RANGE, STUCK, Episode
from reobserve.analytics.monitoring.record import Record
from reobserve.analytics.numerics.plant import Plant

# The chance that one test, over all rows and sensors, accuses a healthy record that follows the model.
FALSE_ALARM = 0.002
# The fewest readings that make a fault. Fewer are wild readings.
FEWEST = 5
FEWEST_REPEATS, _FEWEST_BLANKS = 6, 10
# A run of repeats must be this many times as long as the sensor's usual one.
_UNUSUAL = 4
# A reading is out of range when it is this many times the width of the usual range outside it.
_FAR = 3
# The readings over which roughness is taken, and the most good rows between two bad ones of one fault.
ROUGH_OVER, _APART = 15, 30


def repeats(column: FloatArray) -> tuple[IntArray, IntArray, FloatArray]:
    """Each run of equal readings: its first row, with the row past the last one appended; its length; its value."""
    rows = np.flatnonzero(~np.isnan(column))
    starts = np.flatnonzero(np.diff(column[rows], prepend=np.nan) != 0)
    lengths = np.diff(starts, append=len(rows)).astype(np.int32)
    return np.append(rows[starts], len(column)).astype(np.int32), lengths, column[rows[starts]]


def resolution_of(column: FloatArray) -> float:
    """The step of a sensor's scale: the median gap between neighbouring levels, weighted by how often both occur."""
    levels, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    if len(levels) < 2:
        return 0.0
    weights = np.minimum(counts[1:], counts[:-1]).astype(float)
    # Among few readings of a fine scale, neighbouring levels are many steps apart.
    share = 0.5 if np.median(counts) > 1 else 0.0
    return float(f"{np.quantile(np.diff(levels), share, weights=weights, method='inverted_cdf'):.6g}")


def idling(record: Record) -> BoolArray:
    """The readings of a sensor that rests at its idle value, or that never moved in the healthy record."""
    sensors, at_rest = record.system.sensors, record.values == record.system.sensors.idle
    twice = np.pad(at_rest[1:] & at_rest[:-1], ((1, 1), (0, 0)))
    return np.asarray(twice[1:] | twice[:-1] | (sensors.usual_low == sensors.usual_high))


def silences(record: Record, sensor: int) -> Iterator[Episode]:
    """Runs of blanks that are too long for the sensor's own pace and losses."""
    # A row that none of several sensors read is the recorder's doing, and does not count against any of them.
    counts = ~np.isnan(record.values).all(axis=1) | (record.system.sensors.working.sum() == 1)
    rows = np.append(np.flatnonzero(counts), len(record.times))
    read = np.flatnonzero(~np.isnan(record.values[rows[:-1], sensor]))
    starts = np.append(0, read + 1)
    lengths = np.append(read, len(rows) - 1) - starts
    usual = np.sort(lengths)[: math.ceil(0.99 * len(lengths)) - 1].mean()
    # Were blanks to fall at random with that mean run, each would follow another with this chance.
    chance = max(usual / (usual + 1), 1e-9)
    for run in np.flatnonzero(lengths >= max(_FEWEST_BLANKS, _too_many(record, chance))):
        yield Episode(sensor, DEAD, rows[starts[run]], rows[starts[run] + lengths[run]])


def stuck(record: Record, plant: Plant, sensor: int) -> Iterator[Episode]:
    """Runs of one value that are longer than the sensor's `stuck_after`, or than its noise and resolution allow."""
    sensors = record.system.sensors
    starts, lengths, levels = repeats(record.values[:, sensor])
    least = np.inf if sensors.usual_low[sensor] == sensors.usual_high[sensor] else sensors.stuck_after[sensor]
    if np.isnan(least):
        step, h = np.nan_to_num(sensors.resolution[sensor]) or resolution_of(record.values[:, sensor]), plant.H[sensor]
        # Whatever went before, fresh noise lands in a given step of the scale with at most this chance.
        chance = np.clip(math.erf(step / math.sqrt(8 * (h @ plant.Q @ h + plant.r[sensor]))), 1e-9, 0.95)
        # A coarse sensor, or a logger that holds each value, repeats all through the record.
        others = np.sort(lengths)[:-1]
        usual = others[-1] if len(others) >= FEWEST and np.mean(others > 1) > 0.2 else 1
        least = max(FEWEST_REPEATS, _UNUSUAL * usual, 1 + _too_many(record, chance))
    for run in np.flatnonzero((lengths >= least) & (levels != sensors.idle[sensor])):
        yield constant_fault(record, sensor, int(starts[run]), int(starts[run + 1]))


def constant_fault(record: Record, sensor: int, start: int, end: int) -> Episode:
    """The fault of a sensor whose signal is constant in these rows: dead if it reads 0, and otherwise stuck.

    A counter's signal is its rate, so the value that is reported is the rate, or the total if that has stopped.
    """
    level = record.values[start, sensor]
    shown = level if record.system.sensors.cumulative[sensor] and level else record.readings[start, sensor]
    return Episode(sensor, STUCK if shown else DEAD, start, end, float(shown))


def _too_many(record: Record, chance: float) -> float:
    """The length of a run that is not expected anywhere in the record, if each row prolongs it with this chance."""
    return math.log(FALSE_ALARM / record.values.size) / math.log(chance)


def excess(record: Record) -> FloatArray:
    """How far each reading is outside its sensor's usual range, in widths of that range. 0 if there is none."""
    sensors = record.system.sensors
    low, high = sensors.usual_low, sensors.usual_high
    # An angle that has gone once round is not out of range.
    width = np.where((high > low) & ~(sensors.wraps_at > 0), np.fmax(high - low, 10 * sensors.resolution), np.nan)
    return np.asarray(np.fmax(np.maximum(low - record.values, record.values - high) / width, 0))


def out_of_range(record: Record) -> BoolArray:
    """Readings far outside the usual range, unless half of the other sensors have left theirs too."""
    beyond = excess(record)
    outside, others = (beyond > 0.5).sum(axis=1) - 1, (~np.isnan(record.values)).sum(axis=1) - 1
    moved = (2 * outside >= others) & (others > 0)
    return np.asarray((beyond > _FAR) & (~moved[:, None] | (beyond > 100 * _FAR)))


def spells_out_of_range(record: Record, sensor: int, far: BoolArray, among: BoolArray) -> Iterator[Episode]:
    """Spells of readings that are `far` out of range, or sentinels, `among` some rows."""
    column, far = record.values[:, sensor], far & among
    for start, end in spells(indices(far | record.sentinels[:, sensor] & among), len(column)):
        out = column[start:end][far[start:end]]
        furthest = float(out[np.argmax(np.abs(out - record.offsets[sensor]))]) if len(out) else None
        yield Episode(sensor, OUT_OF_RANGE, start, end, furthest)


def spells(rows: IntArray, length: int) -> Iterator[tuple[int, int]]:
    """Group marked rows that lie close together into spans. One that ends near the last row counts as still open."""
    for spell in np.split(rows, np.flatnonzero(np.diff(rows) > _APART) + 1):
        if len(spell) >= FEWEST:
            goes_on = length - 1 - spell[-1] <= 2 * (np.diff(spell).max() - 1)
            yield int(spell[0]), length if goes_on else int(spell[-1]) + 1


def roughness(values: FloatArray) -> FloatArray:
    """The deviation of white noise around each reading, from the running median of the second differences.

    Trends, steps and a few wild readings leave it as it is. It is 0 at a blank, and in a column with few readings.
    """
    from scipy.ndimage import median_filter

    rough = np.zeros(values.shape)
    for column, each in enumerate(values.T):
        if len(rows := np.flatnonzero(~np.isnan(each))) > ROUGH_OVER:
            bends = np.pad(np.abs(np.diff(each[rows], 2)), 1, mode="edge")
            rough[rows, column] = median_filter(bends, ROUGH_OVER, mode="mirror") / (0.6745 * math.sqrt(6))
    return rough


def resumptions(values: FloatArray, strides: FloatArray) -> BoolArray:
    """Each sensor's first reading after a long wait, be it of blanks or of rows that are missing."""
    found, steps = np.zeros(values.shape, dtype=bool), np.cumsum(strides)
    for column, each in enumerate(values.T):
        if len(rows := np.flatnonzero(~np.isnan(each))) > FEWEST:
            waits = np.diff(steps[rows])
            found[rows[1:], column] = waits > 2 * FEWEST * np.median(waits)
    return found


def jumps(values: FloatArray) -> FloatArray:
    """The median of each reading and the next few, less that of the few before.

    It is 0 at the start, at a blank and after many blanks.
    """
    from scipy.ndimage import median_filter

    found, resumed = np.zeros(values.shape), resumptions(values, np.ones(len(values)))
    for column, each in enumerate(values.T):
        if len(rows := np.flatnonzero(~np.isnan(each))) > FEWEST:
            medians = median_filter(np.pad(each[rows], FEWEST, mode="edge"), FEWEST)[FEWEST // 2 :]
            found[rows[1:], column] = (medians[FEWEST:][: len(rows)] - medians[: len(rows)])[1:]
            for gap in np.flatnonzero(resumed[rows, column]):
                found[rows[max(0, gap - FEWEST // 2) : gap + FEWEST // 2 + 1], column] = 0
    return found
