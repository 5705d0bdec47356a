"""Readings that are not the signal itself: an angle wraps round, and a counter gives the total of a rate."""

import math
import re

import numpy as np

from reobserve.analytics.arrays import FloatArray

_DEGREES = ("°", "º", "deg", "degree", "degrees")
_RADIANS = ("rad", "radian", "radians")
_ANGLE = re.compile(r"angle|direction|azimuth|heading|bearing|(?<![a-z])(?:ang|w?dir|wd|winddir|yaw)(?![a-z])", re.I)
# The units of what is never summed, though it may rise all through a record.
_NO_TOTAL = re.compile(r"[°º%].*|deg.*|[CFK]|[hkM]?Pa|m?bar|psi.?|[mk]?[VAW]|c?m|ft|ppm|.*/(?:s|min|h|[lL])", re.I)
# Noise may carry a reading this share of a turn past the end of its scale.
_OVERSHOOT = 0.01
# Two angles keep together when the mean resultant length of their difference is above this.
_TOGETHER = 0.8
# A counter rises at least so often, and falls in at most this share of its moves.
_FEWEST_RISES, _MOST_FALLS = 20, 0.02


def held(values: FloatArray) -> FloatArray:
    """Each blank takes the last value above it, or else the first below. An empty column stays so."""
    present = ~np.isnan(values)
    last = np.maximum.accumulate(np.where(present, np.arange(len(values))[:, None], present.argmax(axis=0)), axis=0)
    return np.take_along_axis(values, last, axis=0)


def turn_of(column: FloatArray, name: str, unit: str) -> float:
    """360 or 2π if the readings are those of an angle, and otherwise NaN.

    They must keep to one turn. Then either the name or the unit says angle, or they leave by one end of the scale and
    come back by the other in what is an ordinary step on a circle.
    """
    column, unit = column[~np.isnan(column)], unit.casefold().strip()
    if len(column) < 2 or (unit and unit not in (*_DEGREES, *_RADIANS)):
        return math.nan
    low, high, steps = column.min(), column.max(), np.abs(np.diff(column))
    turn = 2 * math.pi if unit in _RADIANS or (not unit and max(-low, high) < 6.4) else 360.0
    start = -turn / 2 if low < -_OVERSHOOT * turn else 0.0
    if low < start - _OVERSHOOT * turn or high > start + (1 + _OVERSHOOT) * turn:
        return math.nan
    # A bare ° may be a temperature's, and small numbers with no unit may be degrees or radians.
    named = bool(_ANGLE.search(name))
    if unit in _RADIANS or (named and turn == 360):
        return turn
    across = steps > turn / 2
    if not across.any() or across.all():
        return math.nan
    # A load that switches between 0 and nearly 360 or 6.28 rests at 0, which an angle does not.
    if not named and (np.mean(column == 0) > 0.1 or (start == 0 and turn != 360 and high < 0.98 * turn)):
        return math.nan
    ordinary = min(3 * np.quantile(steps[~across], 0.9), turn / 6)
    return turn if np.median(turn - steps[across]) <= ordinary else math.nan


def unwrapped(values: FloatArray, turn: float, offsets: FloatArray) -> FloatArray:
    """Angles with whole turns added, so that each moves smoothly and those that keep together stay on one turn.

    The column with the most readings starts within half a turn of its offset, and the others are placed beside it.
    """
    found = np.where(np.isnan(values), np.nan, np.unwrap(held(values), period=turn, axis=0))
    leader = int(np.argmin(np.isnan(values).sum(axis=0)))
    found[:, leader] -= turn * np.rint((held(found[:, [leader]])[0, 0] - offsets[leader]) / turn)
    for column in np.flatnonzero(np.arange(values.shape[1]) != leader):
        apart = found[:, column] - found[:, leader] - (offsets[column] - offsets[leader])
        if len(both := apart[~np.isnan(apart)]):
            mean = np.exp(2j * np.pi * both / turn).mean()
            together = abs(mean) > _TOGETHER
            extra = held(apart[:, None])[:, 0] - np.angle(mean) / (2 * np.pi) * turn if together else both[0]
            found[:, column] -= turn * np.rint(extra / turn)
    return found


def wrapped(values: FloatArray, turn: FloatArray | float, signed: bool | np.ndarray) -> FloatArray:
    """Angles on their scale, which starts at 0 or, if `signed`, half a turn below."""
    start = np.where(signed, -turn / 2, 0.0)
    return np.asarray((values - start) % turn + start)


def is_counter(column: FloatArray, unit: str) -> bool:
    """Whether readings only ever rise, but for a rare fall to less than half, as when a counter is reset."""
    column = column[~np.isnan(column)]
    if _NO_TOTAL.fullmatch(unit) or not len(column):
        return False
    steps = np.diff(column)
    rises, falls = int((steps > 0).sum()), steps < 0
    resets = bool((column[1:][falls] < column[:-1][falls] / 2).all())
    rare = falls.sum() <= (_MOST_FALLS * rises if resets else _MOST_FALLS / 10 * rises)
    return bool(rises >= _FEWEST_RISES and rare and column.min() >= 0)


def rates(column: FloatArray, steps: FloatArray) -> FloatArray:
    """A counter's rise per step since the reading before. `steps` numbers the rows.

    There is none at the first reading, at a reset, or where the counter comes back from a passing drop.
    """
    rows, found = np.flatnonzero(~np.isnan(column)), np.full(len(column), np.nan)
    if len(rows) > 1:
        totals = column[rows]
        # Rounding would make equal rises differ.
        rises = np.diff(totals).round(13 - math.ceil(math.log10(max(np.abs(totals).max(), 1e-200))))
        reset = (rises < 0) & (totals[1:] < totals[:-1] / 2)
        before = held(np.where(reset, totals[:-1], np.nan)[:, None])[:, 0]
        back = (np.cumsum(reset) > 0) & (totals[1:] >= before) & (totals[:-1] < before / 2)
        found[rows[1:]] = np.where(reset | back, np.nan, rises / np.diff(steps[rows]))
    return found
