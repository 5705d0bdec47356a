"""A column of times as seconds. Whatever has to be inferred about its unit, its days or its clock gets a note."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from reobserve.analytics.arrays import BoolArray, FloatArray, IntArray
from reobserve.ingest.tabular.cells import by_word, number
from reobserve.ingest.tabular.rows import Rows
from reobserve.ingest.tabular.table import Table
from reobserve.ingest.tabular.times import EPOCH_UNITS, epoch_unit, is_clock_time, is_either_order, moment

HOUR, DAY = 3600.0, 86400.0
_UNITS = by_word(
    {
        1e-9: "ns nanos nanosecond nanoseconds",
        1e-6: "us μs usec micros microsecond microseconds",
        1e-3: "ms msec millis millisecond milliseconds",
        1.0: "s sec secs second seconds",
        60.0: "min mins minute minutes",
        HOUR: "h hr hrs hour hours",
        DAY: "d day days",
        7 * DAY: "wk week weeks",
    }
)
_NO_UNIT = frozenset({"utc", "gmt", "local", "epoch", "unix", "posix", "excel", "serial"})
# 1970 to 2099, as a spreadsheet counts days.
_SERIAL_RANGE = (25_569, 73_050)
# In days. It is less than a month, by which dates would jump if the middle number alone changed.
_LONGEST_BREAK = 27
# One zone for each rule of summer time that is in wide use.
_ZONES = "Europe/Berlin Europe/London Europe/Helsinki America/New_York Australia/Sydney Pacific/Auckland"


@dataclass(frozen=True, eq=False)
class Clock:
    """Each row's time: as written, in `cells` at its place in `codes`, and as a number that is `seconds` if `timed`.

    `moments` has one for each of the cells, if they are dates or clock times.
    """

    cells: Sequence[str]
    codes: IntArray
    seconds: FloatArray
    timed: bool = True
    moments: Sequence[datetime] = ()
    notes: tuple[str, ...] = ()

    def written(self, row: int) -> str:
        """The time of a row, as the file has it."""
        return self.cells[int(self.codes[row])]


def clock_of(distinct: Rows, codes: IntArray, header: str, dt: float | None) -> Clock:
    """Read the distinct cells of a column of times at face value. `dt` is the model's step, if it has one."""
    table = Table(distinct, {"time": 0})
    cells = table.filled("time")
    digits = in_digits(cells, header)
    if not digits and number(cells[0]) is not None:
        seconds, notes = _counts(table, header, dt)
        return Clock(cells, codes, seconds[codes], notes=tuple(notes))
    moments, notes = digits or _year_first(cells) or _moments(table, cells)
    return Clock(cells, codes, _timestamps(moments)[codes], moments=moments, notes=tuple(notes))


def corrected(clock: Clock, series: Sequence[IntArray]) -> Clock:
    """Allow for midnight and summer time. Dates and clock times then count from the earliest.

    The rows of each of the `series` were written in order of time, either way round, if any were.
    """
    if clock.moments:
        runs, notes = [_oldest_first(rows, clock.seconds) for rows in series], []
        clock = _with_new_days(clock, runs)
        seconds = clock.seconds.copy()
        if all(map(is_clock_time, clock.cells)):
            for rows in runs:
                seconds[rows[1:]] += DAY * np.cumsum(np.diff(seconds[rows]) < -DAY / 2)
            if (seconds != clock.seconds).any():
                notes.append("The times have no dates and pass midnight, so the rows are taken in the file's order.")
        elif clock.moments[0].tzinfo is None and (change := _clock_change(clock, runs)):
            seconds, time = change[0], clock.written(change[1])
            notes.append(f"The times have no zone, and the clock change for summer time at {time} is allowed for.")
        clock = replace(clock, seconds=(seconds - seconds.min()).round(6), notes=(*clock.notes, *notes))
    return replace(clock, notes=(*clock.notes, *_disorder(clock, series))) if clock.timed else clock


def _with_new_days(clock: Clock, runs: Sequence[IntArray]) -> Clock:
    """Some loggers write midnight under the day that it ends."""
    late = []
    for rows in runs:
        seconds = clock.seconds[rows]
        if len(rows) > 2 and 0 < (usual := np.median(np.diff(seconds))) < DAY / 2 and not is_clock_time(clock.cells[0]):
            wait, following = np.diff(seconds) + DAY, np.append(np.diff(seconds)[1:], np.inf)
            back = rows[1:][(wait > 0) & (wait < min(3 * usual, DAY / 2)) & (following > DAY)]
            late += [row for row in back.tolist() if clock.moments[clock.codes[row]].time() == datetime.min.time()]
    if not late:
        return clock
    moments = [clock.moments[code] + timedelta(days=1) for code in clock.codes[late]]
    codes, seconds = clock.codes.copy(), clock.seconds.copy()
    codes[late], seconds[late] = len(clock.cells) + np.arange(len(late)), seconds[late] + DAY
    note = f"Times such as {clock.written(late[0])} stand at the end of their day, and are read as the next midnight."
    return Clock(
        [*clock.cells, *map(str, moments)], codes, seconds, True, [*clock.moments, *moments], (*clock.notes, note)
    )


def _disorder(clock: Clock, series: Sequence[IntArray]) -> list[str]:
    """A note if the rows run neither forwards nor backwards, as under a 12-hour clock or a counter that restarts."""
    for rows in series:
        moves = np.sign(np.diff(clock.seconds[rows]))
        for at in np.flatnonzero(moves == (-1 if moves.sum() >= 0 else 1))[:1]:
            first, second = map(clock.written, rows[at : at + 2])
            return [f"The rows are sorted by time, but in the file {second} follows {first}."]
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


def in_digits(cells: Sequence[str], header: str) -> tuple[list[datetime], list[str]] | None:
    """Times such as 202503140800.

    A day alone could be a count of seconds, so it needs a header that says date,
    or the jump at the end of a month.
    """
    widths = (
        (8, 12, 14) if re.search("date|yy", header, re.I) or len({cell[:6] for cell in cells[:400]}) > 1 else (12, 14)
    )
    form = re.compile(rf"(?:19|20)\d{{{len(cells[0]) - 2}}}")
    if len(cells[0]) not in widths or not all(map(form.fullmatch, cells)):
        return None
    moments = [found for cell in cells if (found := moment(f"{cell[:8]}T{cell[8:] or '00'}"))]
    return (moments, [f"Times such as {cells[0]} are read as {moments[0]}."]) if len(moments) == len(cells) else None


def _year_first(cells: Sequence[str]) -> tuple[list[datetime], list[str]] | None:
    """Dates such as 25/03/14, if they run on from day to day that way. Any other way, they would jump by years."""
    if not all(re.match(r"\d\d[-/.]\d\d[-/.]\d\d(?!\d)", cell) for cell in cells):
        return None
    known = {cell: found for cell in cells if (found := moment(f"20{cell}"))}
    days = sorted({each.toordinal() for each in known.values()})
    if len(known) < len(cells) or len({cell[6:8] for cell in known}) < 2 or np.diff(days).max() > _LONGEST_BREAK:
        return None
    if len({each.tzinfo is None for each in known.values()}) > 1:
        return None
    return [known[cell] for cell in cells], [f"Dates such as {cells[0]} are read with the year first."]


def _moments(table: Table, cells: Sequence[str]) -> tuple[list[datetime], list[str]]:
    """Dates and clock times. Those that read two ways are refused, unless one way runs on through midnight."""
    orders = (True, False) if any(map(is_either_order, cells)) else (True,)
    readings = [[moment(cell, day_first=first) for cell in cells] for first in orders]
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
    epoch = datetime(1970, 1, 1, tzinfo=UTC if moments[0].tzinfo else None)
    return np.array([(each - epoch).total_seconds() for each in moments])


def _oldest_first(rows: IntArray, seconds: FloatArray) -> IntArray:
    waits = np.diff(seconds[rows])
    # The one wait between 23:59 and 00:00 goes forward.
    waits = np.where(np.abs(waits) > DAY / 2, -waits, waits) if np.ptp(seconds) < DAY else waits
    return rows[::-1] if np.sign(waits).sum() < 0 else rows


def _clock_change(clock: Clock, runs: Sequence[IntArray]) -> tuple[FloatArray, int] | None:
    """True seconds and the row of a change, if an hour repeats or is skipped just when some zone's clocks do that."""
    moments, codes, seconds = clock.moments, clock.codes, clock.seconds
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
                if _changes_between(moments[codes[before]], moments[codes[after]], zone):
                    true = np.array([each.replace(tzinfo=zone).timestamp() for each in moments])[codes]
                    true[again] = [moments[code].replace(tzinfo=zone, fold=1).timestamp() for code in codes[again]]
                    return true, after
    return None


def _changes_between(before: datetime, after: datetime, zone: ZoneInfo) -> bool:
    (early, early_again), (late, late_again) = (
        [each.replace(tzinfo=zone, fold=fold).timestamp() for fold in (0, 1)] for each in (before, after)
    )
    if after > before:
        return early == early_again and late == late_again and late - early < (after - before).total_seconds() - 1
    return early != early_again and late != late_again
