"""A column of times as seconds. Whatever has to be inferred about its unit, its days or its clock gets a note."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from reobserve.analytics.arrays import BoolArray, FloatArray, IntArray
from reobserve.ingest.tabular.cells import number
from reobserve.ingest.tabular.table import Table
from reobserve.ingest.tabular.times import EPOCH_UNITS, epoch_unit, is_clock_time, is_either_order, moment

HOUR, DAY = 3600.0, 86400.0
_UNITS = {
    word: seconds
    for words, seconds in {
        "ns nanos nanosecond nanoseconds": 1e-9,
        "us μs usec micros microsecond microseconds": 1e-6,
        "ms msec millis millisecond milliseconds": 1e-3,
        "s sec secs second seconds": 1.0,
        "min mins minute minutes": 60.0,
        "h hr hrs hour hours": HOUR,
        "d day days": DAY,
        "wk week weeks": 7 * DAY,
    }.items()
    for word in words.split()
}
_NO_UNIT = frozenset({"utc", "gmt", "local", "epoch", "unix", "posix", "excel", "serial"})
# 1970 to 2099, as a spreadsheet counts days.
_SERIAL_RANGE = (25_569, 73_050)
# In days. It is less than a month, by which dates would jump if the middle number alone changed.
_LONGEST_BREAK = 27
# One zone for each rule of summer time that is in wide use.
_ZONES = "Europe/Berlin Europe/London Europe/Helsinki America/New_York Australia/Sydney Pacific/Auckland"


def seconds_of(table: Table, header: str, series: IntArray, dt: float | None) -> tuple[FloatArray, list[str]]:
    """The seconds of a table's `time` column, and notes. Dates and clock times count from the earliest.

    Rows with the same number in `series` were written in order of time, either way round, if any were. `dt` is the
    spacing that the model leads one to expect.
    """
    cells = table.filled("time")
    digits = _in_digits(cells, header)
    if not digits and number(cells[0]) is not None:
        seconds, notes = _counts(table, header, dt)
        return seconds, notes + _disorder(table, seconds, series)
    moments, notes = digits or _year_first(cells) or _moments(table, cells)
    seconds = _timestamps(moments)
    runs = [_oldest_first(rows, seconds) for rows in _groups(series)]
    if all(map(is_clock_time, cells)):
        for rows in runs:
            seconds[rows[1:]] += DAY * np.cumsum(np.diff(seconds[rows]) < -DAY / 2)
        if (seconds != _timestamps(moments)).any():
            notes.append("The times have no dates and pass midnight, so the rows are taken in the file's order.")
    elif moments[0].tzinfo is None and (change := _clock_change(moments, seconds, runs)):
        seconds, row = change
        notes.append(f"The times have no zone, and the clock change for summer time at {cells[row]} is allowed for.")
    return (seconds - seconds.min()).round(6), notes + _disorder(table, seconds, series)


def _disorder(table: Table, seconds: FloatArray, series: IntArray) -> list[str]:
    """A note if the rows run neither forwards nor backwards, as under a 12-hour clock or a counter that restarts."""
    for rows in _groups(series):
        moves = np.sign(np.diff(seconds[rows]))
        for at in np.flatnonzero(moves == (-1 if moves.sum() >= 0 else 1))[:1]:
            cells = table.cells("time")
            return [f"The rows are sorted by time, but in the file {cells[rows[at + 1]]} follows {cells[rows[at]]}."]
    return []


def _counts(table: Table, header: str, dt: float | None) -> tuple[FloatArray, list[str]]:
    """Numbers, in the unit that the header names or that their size shows."""
    counts = table.numbers("time")
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", header).casefold())
    bracketed = re.search(r"[(\[]\s*([^)\]]*[^\W\d_][^)\]]*)", header)
    if units := [_UNITS[word] for word in words if word in _UNITS and (word != "s" or word == words[-1])]:
        return counts * units[-1], []
    if bracketed and not _NO_UNIT.intersection(words):
        raise table.error(0, f"the unit of time {bracketed[1]!r} is unknown. Use ms, s, min, h or days.")
    if (unit := epoch_unit(counts.min())) and unit == epoch_unit(counts.max()):
        return (counts / EPOCH_UNITS[unit]).round(6), [f"The times are read as {unit} since 1970."]
    waits = np.diff(np.unique(counts))
    usual = float(np.median(waits)) if len(waits) else dt
    if dt is not None and usual is not None and abs(usual / dt - 1) < 0.1:
        return counts, []
    in_days = usual is not None and (usual < 1 or usual * DAY == dt)
    dated = in_days or {"date", "datetime", "serial", "excel"}.intersection(words)
    if dated and _SERIAL_RANGE[0] <= counts.min() <= counts.max() < _SERIAL_RANGE[1]:
        note = "The times are read as a spreadsheet's serial dates. If they are seconds, name the column 'time (s)'."
        return ((counts - counts.min()) * DAY).round(2), [note]
    return counts, ["The times have no unit, and are read as seconds. A header such as 'time (min)' gives another."]


def _in_digits(cells: Sequence[str], header: str) -> tuple[list[datetime], list[str]] | None:
    """Times such as 202503140800. A day alone could be a count of seconds, so it needs a header that says date."""
    widths = (8, 12, 14) if "date" in header.casefold() else (12, 14)
    form = re.compile(rf"(?:19|20)\d{{{len(cells[0]) - 2}}}")
    if len(cells[0]) not in widths or not all(map(form.fullmatch, cells)):
        return None
    moments = [found for cell in cells if (found := moment(f"{cell[:8]}T{cell[8:] or '00'}"))]
    return (moments, [f"Times such as {cells[0]} are read as {moments[0]}."]) if len(moments) == len(cells) else None


def _year_first(cells: Sequence[str]) -> tuple[list[datetime], list[str]] | None:
    """Dates such as 25/03/14, if they run on from day to day that way. Any other way, they would jump by years."""
    distinct = dict.fromkeys(cells)
    if not all(re.match(r"\d\d[-/]\d\d[-/]\d\d(?!\d)", cell) for cell in distinct):
        return None
    known = {cell: found for cell in distinct if (found := moment(f"20{cell}"))}
    days = sorted({each.toordinal() for each in known.values()})
    if len(known) < len(distinct) or len({cell[6:8] for cell in known}) < 2 or np.diff(days).max() > _LONGEST_BREAK:
        return None
    if len({each.tzinfo is None for each in known.values()}) > 1:
        return None
    return [known[cell] for cell in cells], [f"Dates such as {cells[0]} are read with the year first."]


def _moments(table: Table, cells: Sequence[str]) -> tuple[list[datetime], list[str]]:
    """Dates and clock times. Those that read two ways are refused, unless one way runs on through midnight."""
    distinct = list(dict.fromkeys(cells))
    orders = (True, False) if any(map(is_either_order, distinct)) else (True,)
    known = [{cell: moment(cell, day_first=first) for cell in distinct} for first in orders]
    readings = [[moments[cell] for cell in cells] for moments in known]
    complete = [list(filter(None, moments)) for moments in readings if None not in moments]
    if not complete:
        row = max(moments.index(None) for moments in readings)
        raise table.error(row, f"the time {cells[row][:60]!r} is not seconds, or a time such as 2025-01-31 14:30:00.")
    zoned = [each.tzinfo is not None for each in complete[0]]
    if len(set(zoned)) > 1:
        raise table.error(zoned.index(not zoned[0]), "some times have a time zone and some have none. Give all one.")
    if len(complete) > 1 and np.ptp(_timestamps(complete[0]) - _timestamps(complete[1])) > 1e-3:
        row = next(at for at, (one, other) in enumerate(zip(*complete, strict=True)) if one != other)
        waits = [np.diff(np.unique(_timestamps(moments))) for moments in complete]
        unbroken = [each.max() < DAY for each in waits]
        if unbroken[0] != unbroken[1]:
            first = "day" if unbroken[0] else "month"
            note = f"Dates such as {cells[row]} are read with the {first} first: the other way, days are missing."
            return complete[unbroken.index(True)], [note]
        raise table.error(row, f"{cells[row]!r} could have the day or the month first. Write dates as 2025-01-31.")
    return complete[0], []


def _timestamps(moments: Sequence[datetime]) -> FloatArray:
    return np.array([(each if each.tzinfo else each.replace(tzinfo=UTC)).timestamp() for each in moments])


def _groups(series: IntArray) -> list[IntArray]:
    order = np.argsort(series, kind="stable").astype(np.int32)
    return np.split(order, np.flatnonzero(np.diff(series[order])) + 1)


def _oldest_first(rows: IntArray, seconds: FloatArray) -> IntArray:
    waits = np.diff(seconds[rows])
    # The one wait between 23:59 and 00:00 goes forward.
    waits = np.where(np.abs(waits) > DAY / 2, -waits, waits) if np.ptp(seconds) < DAY else waits
    return rows[::-1] if np.sign(waits).sum() < 0 else rows


def _clock_change(
    moments: Sequence[datetime], seconds: FloatArray, runs: Sequence[IntArray]
) -> tuple[FloatArray, int] | None:
    """True seconds and the row of a change, if an hour repeats or is skipped just when some zone's clocks do that."""
    again: BoolArray = np.zeros(len(seconds), dtype=bool)
    suspects = []
    for rows in runs:
        waits = np.diff(seconds[rows])
        again[rows[1:]] = seconds[rows[1:]] <= np.maximum.accumulate(seconds[rows])[:-1]
        if not (waits > 0).any() or (waits < 0).sum() > 1 + np.ptp(seconds) / (300 * DAY):
            continue
        usual = np.median(waits[waits > 0])
        # A row that is merely there twice does not repeat an hour.
        repeated = (waits == 0) & ((waits == 0).sum() >= HOUR / usual / 2)
        skipped = (usual <= HOUR) & (np.abs(waits - HOUR - usual) < usual / 2)
        suspects += [(rows[at], rows[at + 1]) for at in np.flatnonzero((waits < 0) | repeated | skipped)]
    for name in _ZONES.split() if suspects else ():
        with suppress(ZoneInfoNotFoundError):
            zone = ZoneInfo(name)
            for before, after in suspects:
                if _changes_between(moments[before], moments[after], zone):
                    local = zip(moments, again.tolist(), strict=True)
                    return np.array([each.replace(tzinfo=zone, fold=fold).timestamp() for each, fold in local]), after
    return None


def _changes_between(before: datetime, after: datetime, zone: ZoneInfo) -> bool:
    (early, early_again), (late, late_again) = (
        [each.replace(tzinfo=zone, fold=fold).timestamp() for fold in (0, 1)] for each in (before, after)
    )
    if after > before:
        return early == early_again and late == late_again and late - early < (after - before).total_seconds() - 1
    return early != early_again and late != late_again
