"""How long water takes to pass each link, from the moment that it enters, on flows that change and reverse.

The upstream end is taken to stay tainted. The front has then come as far as the water has moved since it was furthest
back, and it arrives when that exceeds the link's volume. So a pump that stands holds the front until it runs, and
water that only rocks to and fro never arrives. The run is taken to repeat.
"""

from typing import Any

import numpy as np

# EPANET's quality solver takes a flow below 0.005 gpm for none. A pump or a valve holds no water to speak of.
_STAGNANT, _LEAST_VOLUME = 3.2e-7, 1e-6
_MOST_MOMENTS = 336
_STEPS = (300, 600, 900, 1800, 3600)

LONGEST_RUN = _MOST_MOMENTS * _STEPS[-1]


def moments(seconds: int) -> Any:
    """Evenly spaced times in a run at which water is followed: as close as 5 minutes, and never very many."""
    step = next(step for step in _STEPS if seconds <= _MOST_MOMENTS * step)
    count = -(-seconds // step)
    return np.arange(count) * (seconds / count)


def passage_times(times: Any, flows: Any, volume: float, entries: Any) -> Any:
    """The seconds until water that enters a link at each of `entries` leaves its far end, or infinity.

    `flows[k]` holds from `times[k]` to `times[k + 1]`, and the last time is the end of the run.

    >>> passage_times(np.array([0, 100, 200]), np.array([0.0, 0.5]), 10.0, np.array([0, 150, 190])).tolist()
    [120.0, 20.0, 120.0]
    """
    flows = np.where(abs(flows) < _STAGNANT, 0.0, flows.astype(float))
    if flows.max() <= 0:
        return np.full(len(entries), np.inf)
    period, moved = times[-1], np.append(0, np.cumsum(flows * np.diff(times)))
    drift = moved[-1]
    clock, moved = np.append(times, period + times[1:]), np.append(moved, drift + moved[1:])
    # A front may also set out later than the entry, from where the flow turns forward.
    turns = times[:-1][(flows > 0) & (np.roll(flows, 1) <= 0)] if flows.min() < 0 else entries[:0]
    starts = np.union1d(entries, turns) if len(turns) else entries
    level = np.interp(starts, clock, moved) + max(volume, _LEAST_VOLUME)
    after = np.searchsorted(clock, starts, side="right")
    short = level - np.maximum.accumulate(moved[::-1])[::-1][after]
    # Whole runs that pass before the front is near the end are counted, not followed.
    runs = np.ceil(np.maximum(short, 0) / drift) if drift > _LEAST_VOLUME else np.zeros(len(starts))
    arrives = (short <= 0) | (runs > 0)
    level, after, runs = (level - runs * drift)[arrives], after[arrives], runs[arrives]
    end = _first_at_least(moved, after, level) if flows.min() < 0 else np.searchsorted(moved, level)
    end = np.clip(end, after, len(moved) - 1)
    gained = np.maximum(moved[end] - moved[end - 1], _LEAST_VOLUME**2)
    arrival = np.full(len(starts), np.inf)
    arrival[arrives] = clock[end] - (moved[end] - level) / gained * (clock[end] - clock[end - 1]) + runs * period
    arrival = np.minimum(np.minimum.accumulate(arrival[::-1])[::-1], arrival.min() + period)
    return np.maximum(arrival[np.searchsorted(starts, entries)] - entries, 0)


def _first_at_least(values: Any, first: Any, levels: Any) -> Any:
    """For each level, the first position from `first` on whose value reaches it, by a sparse table of maxima."""
    table = [values]
    while (width := 2 ** (len(table) - 1)) < len(values):
        table.append(np.append(np.maximum(table[-1][:-width], table[-1][width:]), table[-1][-width:]))
    position = first
    for power in reversed(range(len(table))):
        position = np.minimum(position + (table[power][position] < levels) * 2**power, len(values) - 1)
    return position
