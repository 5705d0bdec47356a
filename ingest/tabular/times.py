"""A column of times as seconds, refusing dates that read two ways."""

import re
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial

import numpy as np

from reobserve.analytics.arrays import FloatArray
from reobserve.ingest.tabular.cells import number
from reobserve.ingest.tabular.table import Table

_UNITS = {
    "ms": 1e-3,
    "us": 1e-6,
    "min": 60.0,
    "mins": 60.0,
    "minutes": 60.0,
    "h": 3600.0,
    "hr": 3600.0,
    "hours": 3600.0,
}
_DATE = re.compile(r"(\d{1,4})[-/.](\d{1,2})[-/.](\d{1,4})(?:[T, ]+(.+))?")
_CLOCK = re.compile(
    r"(\d{1,2})(:\d\d(?::\d\d(?:[.,]\d+)?)?) ?(?:([AP])M)? ?(?:Z|UTC|GMT|([-+]\d\d:?(?:\d\d)?))?", re.IGNORECASE
)


def seconds_of(table: Table, column: str, header: str) -> FloatArray:
    """Numbers are seconds, unless the header ends in another unit. Dates and clock times count from the earliest."""
    cells = table.filled(column)
    if number(cells[0]) is not None:
        unit = re.findall(r"[a-z]+", header.casefold())[-1:]
        return table.numbers(column) * _UNITS.get("".join(unit), 1.0)
    readers: list[Callable[[str], datetime | None]] = [partial(_moment, day_first=first) for first in (True, False)]
    readings = [list(map(reader, cells)) for reader in readers]
    complete = [[moment for moment in moments if moment] for moments in readings if None not in moments]
    if not complete:
        row = max(moments.index(None) for moments in readings)
        raise table.error(row, f"the time {cells[row]!r} is not seconds, or a time such as 2025-01-31 14:30:00.")
    zoned = [moment.tzinfo is not None for moment in complete[0]]
    if len(set(zoned)) > 1:
        raise table.error(zoned.index(not zoned[0]), "some times have a time zone and some have none. Give all one.")
    seconds = [_since_earliest(moments) for moments in complete]
    if not np.array_equal(seconds[0], seconds[-1]):
        row = next(at for at, (one, other) in enumerate(zip(*complete, strict=True)) if one != other)
        raise table.error(row, f"{cells[row]!r} could have the day or the month first. Write dates as 2025-01-31.")
    return seconds[0]


def _since_earliest(moments: list[datetime]) -> FloatArray:
    aware = [moment if moment.tzinfo else moment.replace(tzinfo=UTC) for moment in moments]
    start = min(aware)
    return np.array([(moment - start).total_seconds() for moment in aware])


def _moment(cell: str, day_first: bool) -> datetime | None:
    day, clock = "2000-01-01", cell
    if date := _DATE.fullmatch(cell):
        parts = [date[1], date[2], date[3]]
        if len(parts[0]) < 4:
            parts = parts[::-1] if day_first or "." in cell[:3] else [parts[2], parts[0], parts[1]]
        day, clock = f"{'20' * (len(parts[0]) == 2)}{parts[0]}-{parts[1]:0>2}-{parts[2]:0>2}", date[4] or "0:00"
    if time := _CLOCK.fullmatch(clock):
        hour = int(time[1]) % 12 + 12 * (time[3].upper() == "P") if time[3] else int(time[1])
        zone = time[4] or ("Z" if clock.upper().endswith(("Z", "UTC", "GMT")) else "")
        cell = f"{day}T{hour:02}{time[2]}{zone}"
    try:
        return datetime.fromisoformat(cell)
    except ValueError:
        return None
