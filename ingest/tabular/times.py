"""What one cell means as a time: a date and a clock time as people and historians write them, or a count since 1970."""

import re
from datetime import UTC, datetime, timedelta, tzinfo

# 2001 to 2096, as seconds since 1970. A number that was cut off falls outside.
_EPOCH_RANGE = (1e9, 4e9)
EPOCH_UNITS = {"seconds": 1.0, "milliseconds": 1e3, "microseconds": 1e6, "nanoseconds": 1e9}

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH_NUMBERS = {name: number for number, name in enumerate(_MONTHS, 1)}
_MONTH_NUMBERS |= {"mär": 3, "mrz": 3, "mai": 5, "okt": 10, "dez": 12}
_WEEKDAY = re.compile(r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +", re.I)
_REST = r"(?:(?:[T_:]|[, ]+(?:at )?)(?P<clock>.+))?"
_NAME, _DAY, _YEAR = r"(?P<month>[a-zä]{3,9})\.?", r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?", r"(?P<year>\d{4}|\d\d)"
_EITHER_ORDER = re.compile(rf"(?P<day>\d\d?)(?:[-/]| (?=\d\d? \d{{4}}))(?P<month>\d\d?)[-/ ]{_YEAR}{_REST}", re.I)
_DATES = [
    re.compile(pattern + _REST, re.I)
    for pattern in (
        r"(?P<year>\d{4})[-/. ](?P<month>\d\d?|[a-zä]{3,9})[-/. ](?P<day>\d\d?)",
        rf"(?P<day>\d\d?)\. ?(?P<month>\d\d?)\. ?{_YEAR}",
        rf"{_DAY}[-/ ]?{_NAME}[-/ ,]*{_YEAR}",
        rf"{_NAME}[- ]{_DAY}[-, ]+{_YEAR}",
    )
]
_CLOCK = re.compile(
    r"(\d\d?)(:\d\d(?::\d\d(?:[.,]\d+)?)?)\s?(?:([AP])\.?M\.?)? ?(Z|UTC?|GMT)?([-+]\d\d:?(?:\d\d)?)?", re.I
)
# Hours ahead of UTC. A name that several zones share is given one meaning, which leaves the waits between rows right.
_ZONES = {"WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "JST": 9}
_ZONES |= {"AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "HST": -10}
_ZONES |= {
    f"{zone}{season}T": hours + (season == "D")
    for zone, hours in {"A": -4, "E": -5, "C": -6, "M": -7, "P": -8, "AK": -9}.items()
    for season in "SD"
}


def moment(cell: str, *, day_first: bool = True) -> datetime | None:
    """The time that a cell writes, or None. A date alone is its midnight, and a clock time alone is on 2000-01-01.

    `day_first` settles a date such as `01/02/2025`. One with dots always has the day first.

    >>> moment("14-Mar-25 8:00 PM"), moment("01/02/2025", day_first=False)
    (datetime.datetime(2025, 3, 14, 20, 0), datetime.datetime(2025, 1, 2, 0, 0))
    """
    try:
        return datetime.fromisoformat(cell)
    except ValueError:
        pass
    if (zone := cell.rpartition(" ")[2]) in _ZONES and ":" in cell:
        cell = f"{cell.removesuffix(zone)}{_ZONES[zone]:+03}:00"
    day, clock = "2000-01-01", _WEEKDAY.sub("", cell, 1)
    if date := next(filter(None, (pattern.fullmatch(clock) for pattern in (_EITHER_ORDER, *_DATES))), None):
        parts = [_MONTH_NUMBERS.get(date["month"][:3].casefold(), date["month"]), date["day"]]
        month, number = parts[::-1] if date.re is _EITHER_ORDER and not day_first else parts
        year = "20" * (len(date["year"]) == 2) + date["year"]
        day, clock = (
            f"{year}-{month:0>2}-{number:0>2}",
            re.sub(r"^\d\d?(?=$| ?[AP]M$)", r"\g<0>:00", date["clock"] or "0"),
        )
    # A weekday with no date is no time: its rows would all fall on one day.
    if not (time := _CLOCK.fullmatch(clock if date else cell)):
        return None
    hour = int(time[1]) % 12 + 12 * (time[3].upper() == "P") if time[3] else int(time[1])
    try:
        found = datetime.fromisoformat(f"{day}T{0 if hour == 24 else hour:02}{time[2]}{time[5] or 'Z' * bool(time[4])}")
        return found + timedelta(days=hour == 24)
    except (ValueError, OverflowError):
        return None


def timestamp(written: datetime, zone: tzinfo | None, now: float) -> float:
    """Seconds since 1970 of a time that is in `zone` unless it has an offset.

    The hour that repeats when clocks go back is taken as its latest occurrence up to `now`.
    """
    both = [written.replace(tzinfo=written.tzinfo or zone, fold=fold).timestamp() for fold in (0, 1)]
    return max((seconds for seconds in both if seconds <= now), default=min(both))


def is_either_order(cell: str) -> bool:
    """Whether a cell's form leaves open if the day or the month comes first."""
    return _EITHER_ORDER.fullmatch(_WEEKDAY.sub("", cell, 1)) is not None


def is_clock_time(cell: str) -> bool:
    """Whether a cell is a time of day with no date."""
    return _CLOCK.fullmatch(cell) is not None


def epoch_unit(count: float) -> str | None:
    """The one of `EPOCH_UNITS` in which a number is a Unix time of this century, if there is one."""
    return next((unit for unit, per in EPOCH_UNITS.items() if _EPOCH_RANGE[0] <= count / per < _EPOCH_RANGE[1]), None)


def from_epoch(count: float) -> datetime | None:
    """The time that a number is as a Unix time, in whichever unit makes it one."""
    unit = epoch_unit(count)
    return None if unit is None else datetime.fromtimestamp(count / EPOCH_UNITS[unit], UTC)
