"""Which columns are a record's clock. Names are tried first, but what a column holds decides."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from reobserve.analytics.arrays import FloatArray, IntArray
from reobserve.ingest.source import placed
from reobserve.ingest.tabular.cells import number
from reobserve.ingest.tabular.columns import header_key
from reobserve.ingest.tabular.table import Table
from reobserve.ingest.tabular.times import epoch_unit, is_clock_time
from reobserve.ingest.telemetry.clock import DAY, HOUR, Clock, clock_of, in_digits
from reobserve.ingest.telemetry.contents import BLANK, NUMBER, STAMP
from reobserve.ingest.telemetry.names import CLOCK, split_unit
from reobserve.ingest.telemetry.sheet import Sheet

# Names of a clock that a measured quantity may have too: a temperature, or a pump's running hours.
_QUANTITIES = ("t", "seconds", "minutes", "hours", "days")
# The names and the range of each part of a time that has a column to itself. The first `MM` is the month.
_PARTS = {
    "year": ("year yr yy yyyy jahr", 0, 2200),
    "month": ("month mon mo mm monat", 1, 12),
    "doy": ("doy dayofyear jday julianday yday jd", 1, 366),
    "day": ("day dy dd da dom tag", 1, 366),
    "hour": ("hour hr hh stunde", 0, 24),
    "minute": ("minute min mn mm mi", 0, 59),
    "second": ("second sec ss", 0, 60),
    "fraction": ("ms msec millisecond millitm us ns nanos", 0, 1e9),
}
# The distinct cells of a column, and each row's place among them.
_Coded = tuple[list[str], IntArray]


def find_clock(sheet: Sheet, header: Sequence[str], dt: float | None) -> tuple[Clock | None, set[int]]:
    """The clock, if there is one, and all the columns that tell the time. A wanted tag is blank in the `header`.

    The first of these that exists is the clock: dates joined to times of day; one column of times or dates; dates
    from columns such as year and month; a column of Unix times; a column of steps.
    """
    columns = sheet.columns
    stamps = [at for at, column in enumerate(columns) if column.kind == STAMP and header[at] == sheet.header[at]]
    with placed(sheet.top.place(0)):
        roles = _named(header)
    parts = _parts(sheet, header)
    days = _days(sheet, parts)
    if "time" in roles and (columns[roles["time"]].kind == BLANK or _is_measured(sheet, roles, stamps)):
        del roles["time"]
    if days and roles.get("date") in parts.values():
        del roles["date"]
    for place in (at for at, cell in enumerate(header) if re.fullmatch(r"yy(yy)?mmdd", header_key(cell))):
        roles.setdefault("date", place)
    dated = [at for at in stamps if not is_clock_time(columns[at].sample[0])]
    date = roles.get("date", max(dated, key=lambda at: len(set(columns[at].sample)), default=None))
    time = roles.get("time", next((at for at in stamps if at not in (*dated, date)), None))
    if time in dated and (later := [at for at in stamps if at not in dated]) and _is_days(sheet, time):
        date, time = time, later[0]
    counts = [at for at in range(len(columns)) if header[at] == sheet.header[at] and _is_counted_time(sheet, at)]
    found = {*stamps, *roles.values(), *counts, *(parts.values() if days or stamps or "fraction" in parts else ())}
    if days is None and date is not None and (_is_days(sheet, date) or "date" in roles):
        days = columns[date].coded()
    if date in dated and not _is_days(sheet, date) and (time is None or "date" not in roles):
        days = None
    if days and (of_day := _time_of_day(sheet, header, days, time, parts, date)):
        return _joined(sheet, days, of_day[0], dt), found | of_day[1]
    if (at := next((each for each in (time, date) if each is not None), None)) is None and days:
        return _joined(sheet, days, (["00:00"], np.zeros(len(sheet), dtype=np.int32)), dt), found
    at = at if at is not None else counts[0] if counts else None
    step = roles.get("step", None if sheet.header[0] or columns[0].kind == BLANK else 0)
    if at is None and step is not None and columns[step].kind == NUMBER:
        distinct, codes = sheet.distinct(columns[step])
        table = Table(distinct, {"step": 0})
        return Clock(table.filled("step"), codes, table.numbers("step")[codes], timed=False), found | {step}
    if (at := step if at is None else at) is None:
        return None, found
    for other in (other for other, cell in enumerate(sheet.header) if other != at and cell and cell == header[at]):
        if not columns[other].cells.equals(columns[at].cells):
            raise sheet.top.error(0, f"the column {header[at]!r} appears twice, with different times. Keep one.")
        found.add(other)
    name = header[at] + f" ({sheet.units[at]})" * bool(sheet.units[at] and not split_unit(header[at])[1])
    return clock_of(*sheet.distinct(columns[at]), name, dt), found | {at}


def _named(header: Sequence[str]) -> dict[str, int]:
    # Some exports repeat the time beside each tag.
    found = CLOCK.positions([cell if cell not in header[:at] else "" for at, cell in enumerate(header)])
    return found or ({"time": 0} if re.match(r"time(stamp)?[ _]\w+$", header[0], re.I) else {})


def _is_measured(sheet: Sheet, roles: dict[str, int], stamps: Sequence[int]) -> bool:
    """Whether the column with the time's name holds readings: it goes up and down, and is `T` or has a rival."""
    name, column = sheet.header[roles["time"]], sheet.columns[roles["time"]]
    if header_key(name) not in _QUANTITIES or column.kind != NUMBER:
        return False
    values = column.numbers()
    moves, others = np.diff(values[~np.isnan(values)]), {*roles.values(), *stamps} - {roles["time"]}
    rival = any(2 * len(set(sheet.columns[at].sample)) > len(sheet.columns[at].sample) for at in others)
    return bool((moves > 0).any() and (moves < 0).any()) and (rival or split_unit(name)[0] == "T")


def _is_days(sheet: Sheet, at: int) -> bool:
    """Whether a column holds dates alone. A workbook gives a date as its midnight."""
    return all(":" not in cell or cell.endswith("00:00:00") for cell in sheet.columns[at].sample)


def _is_counted_time(sheet: Sheet, at: int) -> bool:
    """Whether a column of numbers tells the time, as 202503140800 or as a Unix time."""
    sample = sheet.columns[at].sample
    return (len(set(sample)) > 2 and in_digits(sample, "") is not None) or _is_unix_time(sheet, at)


def _is_unix_time(sheet: Sheet, at: int) -> bool:
    """Whether a column's numbers are Unix times: of that size, and in order at a pace that a counter would not keep."""
    column = sheet.columns[at]
    if column.kind != NUMBER or not all(epoch_unit(number(cell) or 0) for cell in column.sample):
        return False
    values = column.numbers()
    moves, waits = np.sign(np.diff(values)), np.diff(np.unique(values))
    if len(waits) < 2 or np.isnan(values).any() or abs(moves.sum()) < 0.8 * np.abs(moves).sum():
        return False
    regular = np.mean(np.abs(waits / np.median(waits) - 1) < 0.02) > 0.5
    return bool(regular or re.search(r"time|clock|stamp|epoch|unix|date|utc|_at$|^ts|ts$", sheet.header[at], re.I))


def _parts(sheet: Sheet, header: Sequence[str]) -> dict[str, int]:
    """The column of each part of a time that is named so, and holds numbers in its range in every row."""
    found: dict[str, int] = {}
    for at, key in enumerate(map(header_key, header)):
        for part in (part for part, (names, _, _) in _PARTS.items() if key in names.split() and part not in found):
            values, (_, low, high) = sheet.columns[at].numbers(), _PARTS[part]
            whole = part in ("hour", "second") or (values % 1 == 0).all()
            # `min` may be a minimum, and `ms` a speed.
            follows = {"minute": "hour" in found, "second": "minute" in found, "fraction": whole}.get(part, True)
            if whole and follows and ((values >= low) & (values <= high)).all():
                found[part] = at
                break
    if "fraction" in found and "second" not in found and not any(_is_unix_time(sheet, at) for at in range(len(header))):
        del found["fraction"]
    return found


def _days(sheet: Sheet, parts: dict[str, int]) -> _Coded | None:
    """The dates, from a year and a day of it, or a month and a day. With no year, one is made up."""
    if not ({"month", "day"} <= parts.keys() or "doy" in parts or {"year", "day"} <= parts.keys()):
        return None
    value = {part: sheet.columns[at].numbers().astype(int) for part, at in parts.items()}
    by_month = {"month", "day"} <= parts.keys()
    month, day = (value["month"], value["day"]) if by_month else (1, value["doy" if "doy" in parts else "day"])
    if "year" in value:
        year = value["year"] + np.select([value["year"] < 70, value["year"] < 100], [2000, 1900], 0)
    else:
        leaps = ((month == 2) & (day == 29) | (day == 366)).any()
        turns = np.cumsum(np.rint(np.diff(day + 30.5 * month, prepend=day[0] + 30.5 * np.ravel(month)[0]) / -600))
        year = 2001 - leaps + turns.astype(int)
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    dates, codes = np.unique(months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]"), return_inverse=True)
    return np.datetime_as_string(dates).tolist(), codes.astype(np.int32)


def _time_of_day(
    sheet: Sheet, header: Sequence[str], days: _Coded, time: int | None, parts: dict[str, int], date: int | None
) -> tuple[_Coded, set[int]] | None:
    """The clock times that go with some dates, and their columns."""
    if time is not None and sheet.columns[time].kind != NUMBER:
        return (sheet.columns[time].coded(), {time}) if re.match(r"\d\d?:", sheet.columns[time].sample[0]) else None
    seconds: FloatArray | None = None
    if "hour" in parts:
        fine = header_key(header[parts["fraction"]])[0] if "fraction" in parts else ""
        sizes = {"hour": HOUR, "minute": 60, "second": 1, "fraction": {"m": 1e-3, "u": 1e-6}.get(fine, 1e-9)}
        used = {parts[part]: size for part, size in sizes.items() if part in parts}
        seconds, taken = np.sum([sheet.columns[at].numbers() * size for at, size in used.items()], axis=0), set(used)
    elif len(days[0]) < len(sheet):
        at = time if time is not None else max(parts.values()) + 1 if date is None else date + 1
        if at < len(header) and header[at]:
            seconds, taken = _counted_in_a_day(sheet.columns[at].numbers(), days[1], header[at], time is not None), {at}
    if seconds is None:
        return None
    distinct, codes = np.unique(seconds.round(6), return_inverse=True)
    texts = [f"{each // HOUR:02.0f}:{each % HOUR // 60:02.0f}:{each % 60:09.6f}" for each in distinct.tolist()]
    return ([text.removesuffix(".000000") for text in texts], codes.astype(np.int32)), taken


def _counted_in_a_day(values: FloatArray, days: IntArray, header: str, named: bool) -> FloatArray | None:
    """Seconds, if numbers such as 0930 for 09:30 run one way through each day and start again on the next."""
    moves, same_day = np.diff(values), np.diff(days) == 0
    way = np.sign(np.sign(moves[same_day]).sum())
    restarts = (~same_day).any() and np.mean(moves[~same_day] * way < 0) > 0.5
    if not ((values >= 0).all() and way and np.mean(moves[same_day] * way < 0) < 0.05):
        return None
    if not named and len(np.unique(values)) < 3:
        return None
    in_digits = (values % 100 < 60).all() and (values % 1 == 0).all() and values.max() >= 100
    # Hours and minutes skip from 59 to 100.
    skips = restarts or len(np.unique(np.abs(moves[moves != 0]))) > 1 or "hhmm" in header.casefold()
    if in_digits and skips and values.max() <= 2400:
        return np.asarray(values // 100 * HOUR + values % 100 * 60)
    if in_digits and skips and values.max() <= 240_000 and (values % 10_000 < 6000).all():
        return np.asarray(values // 10_000 * HOUR + values // 100 % 100 * 60 + values % 100)
    if restarts and (named or len(np.unique(np.abs(moves[same_day]).round(2))) <= 3):
        return next((values * size for size in (DAY, HOUR, 60.0, 1.0) if values.max() * size <= DAY), None)
    return None


def _joined(sheet: Sheet, days: _Coded, times: _Coded, dt: float | None) -> Clock:
    pairs, first, codes = np.unique(
        days[1].astype(np.int64) * len(times[0]) + times[1], return_index=True, return_inverse=True
    )
    order = np.argsort(first)
    dates = [re.sub(r"[T ]00:00:00$", "", date) for date in days[0]]
    both = ((dates[pair // len(times[0])], times[0][pair % len(times[0])]) for pair in pairs[order].tolist())
    rows = [[f"{date} {time}" if date and time else ""] for date, time in both]
    distinct = replace(sheet.top, rows=rows, lines=sheet.lines[first[order]].tolist())
    return clock_of(distinct, np.argsort(order).astype(np.int32)[codes], "time", dt)
