"""Outliers in a healthy record, such as a probe's error code.

A few of them would be all that least squares saw, and would raise the sensor's limits until no fault could reach them.
"""

import numpy as np

from reobserve.analytics.arrays import BoolArray, FloatArray
from reobserve.analytics.monitoring.signals import FEWEST

# The share of a sensor's readings, at either end, that may be outliers.
_TAIL = 0.05
# The least gap between an outlier and all other readings, in widths of their range: for a brief one, for a value that
# repeats as an error code does, and for any other.
_BRIEF, _CODE, _ANY = 1.5, 3.0, 30.0
# A spike inside the range departs from its neighbours by this many times what 95% of the readings do.
_SPIKE = 12.0


def outliers(values: FloatArray) -> BoolArray:
    """Mark the outliers among rows × sensors. What several sensors show at once is the plant's doing, unless absurd."""
    doubtful, absurd = np.zeros((2, *values.shape), dtype=bool)
    stirred = np.zeros(len(values), dtype=int)
    for sensor, column in enumerate(values.T):
        if len(rows := np.flatnonzero(~np.isnan(column))) > 4 * FEWEST:
            own, gaps = column[rows], _gaps(column[rows])
            lasting = _run_lengths(gaps > _BRIEF) >= FEWEST
            levels, counts = np.unique(own[gaps > _CODE], return_counts=True)
            # A machine that stops reads 0 for a while, and may do so again.
            code = np.isin(own, levels[(counts >= FEWEST) & (levels != 0)])
            doubtful[rows, sensor] = (gaps > _BRIEF) & ~lasting | code | _spikes(own)
            absurd[rows, sensor] = (gaps > _ANY) & ~(lasting & (own == 0))
            stirred[rows] += doubtful[rows, sensor] | (gaps > _BRIEF)
    coded = doubtful & _alike(np.where(doubtful, values, np.nan))
    return np.asarray(absurd | coded | doubtful & (stirred == 1)[:, None])


def _alike(values: FloatArray) -> BoolArray:
    """Where every marked sensor of a row has the same reading, other than 0, as when a whole bus gives one code."""
    low, high = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
    return np.asarray(((low == high) & (low != 0) & (np.count_nonzero(~np.isnan(values), axis=1) > 1))[:, None])


def _gaps(readings: FloatArray) -> FloatArray:
    """For each reading, the widest gap between it and the bulk, over the range of the readings inside that gap."""
    order = np.argsort(readings, kind="stable")
    ranked, tail, found = readings[order], int(_TAIL * len(readings)), np.zeros(len(readings))
    low, high = ranked[tail], ranked[-tail - 1]
    if high > low:
        above, below = ranked[-tail - 1 :], ranked[tail::-1]
        found[order[-tail:]] = np.maximum.accumulate(np.diff(above) / (above[:-1] - low))
        found[order[:tail][::-1]] = np.maximum.accumulate(-np.diff(below) / (high - below[:-1]))
    return found


def _spikes(readings: FloatArray) -> BoolArray:
    """Hampel's test against the running median, for readings that also leave it by half the range of the bulk."""
    from scipy.ndimage import median_filter

    apart = np.abs(readings - median_filter(readings, FEWEST, mode="mirror"))
    usual, (low, high) = np.quantile(apart, 1 - _TAIL), np.quantile(readings, [_TAIL, 1 - _TAIL])
    found = (apart > max(_SPIKE * usual, (high - low) / 2)) & (usual > 0)
    # Where lesser spikes lead up to them, they are the signal's own.
    return np.asarray(found & (apart[found].min(initial=np.inf) > 2 * apart[~found].max(initial=0)))


def _run_lengths(marked: BoolArray) -> FloatArray:
    """For each place, the length of the run of equal marks that it is in."""
    lengths = np.diff(np.flatnonzero(np.diff(marked, prepend=~marked[:1], append=~marked[-1:])))
    return np.repeat(lengths, lengths).astype(float)
