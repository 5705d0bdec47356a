"""Put time stamps that jitter, or that differ from tag to tag, on one regular grid."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from reobserve.analytics.arrays import FloatArray

_ROUND_STEPS = np.array(
    [
        *(size * 10.0**power for power in range(-6, 1) for size in (1, 2, 5)),
        *(10, 15, 20, 30),
        *(60 * minutes for minutes in (1, 2, 3, 5, 10, 15, 20, 30)),
        *(3600 * hours for hours in (1, 2, 3, 4, 6, 12, 24, 168)),
    ]
)
# The most rows that holding values from one change to the next may make.
_MOST_HELD = 1_000_000


@dataclass(frozen=True, eq=False)
class TimeGrid:
    """Times `step` apart, through `origin`. `cut` is the share of a step by which a stamp may precede its time."""

    origin: float
    step: float
    cut: float

    def snap(self, seconds: FloatArray) -> FloatArray:
        """The time on the grid of each stamp."""
        return np.asarray(self.origin + self.step * np.floor((seconds - self.origin) / self.step + self.cut))


def grid_for(stamps: Sequence[FloatArray], dt: float | None, on_change: bool) -> TimeGrid | None:
    """One grid for all the tags' stamps, or None if they are best left as they are. `dt` is the model's step.

    Stamps get one if they are staggered from tag to tag, or jitter about a round step. A logger that writes only
    `on_change` always gets one.
    """
    moments = np.unique(np.concatenate(stamps))
    paces = [np.median(np.diff(own)) for each in stamps if len(own := np.unique(each)) > 2]
    if len(moments) < 2 or not (paces or on_change):
        return None
    waits = np.diff(moments)
    pace = float(min(paces, default=np.median(waits)))
    staggered = on_change or np.quantile(waits, 0.3) < 0.5 * pace
    if on_change and dt is not None and np.ptp(moments) / dt <= _MOST_HELD:
        step = dt
    elif dt is not None and (staggered or pace > 0.8 * dt):
        step = dt * max(1, round(pace / dt))
    else:
        pace = max(pace, np.ptp(moments) / _MOST_HELD) if on_change else pace
        step = float(_ROUND_STEPS[np.argmin(np.abs(np.log(_ROUND_STEPS / pace)))])
    # Rows part where the stamps leave the widest gap in a step, and if there is a choice, before the first.
    phases = np.append(np.unique(((moments - moments[0]) / step).round(9) % 1), 1)
    gaps = np.diff(phases)
    widest = len(gaps) - 1 - int(np.argmax(gaps[::-1].round(6)))
    grid = TimeGrid(float(moments[0]), step, float(1 - phases[widest] - gaps[widest] / 2))
    if staggered:
        return grid
    regular = np.abs(waits / waits.min() - np.rint(waits / waits.min())).max() < 1e-6 and waits.min() > 0.5 * pace
    jitters = not regular and gaps[widest] > 0.6 and len(np.unique(grid.snap(moments))) == len(moments)
    return grid if jitters and abs(pace / step - 1) < 0.2 else None
