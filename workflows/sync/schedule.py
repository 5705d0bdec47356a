"""Durations and cron expressions, as a sync configuration writes them."""

import re
from datetime import tzinfo
from typing import Any

_UNITS = {"ms": 0.001, "s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_UNITS |= {"second": 1, "minute": 60, "hour": 3600, "day": 86400}
_PIECE = re.compile(rf"\s*(\d+(?:\.\d+)?)\s*({'|'.join(sorted(_UNITS, key=len, reverse=True))})s?", re.I)
_LONGEST_SECONDS = 366 * 86400
_DAYS = ("sun", "mon", "tue", "wed", "thu", "fri", "sat")
_NICKNAMES = {"@hourly": "0 * * * *", "@daily": "0 0 * * *", "@weekly": "0 0 * * 0", "@monthly": "0 0 1 * *"}


def seconds(value: object) -> float:
    """A number of seconds, or text such as `90s`, `5m` or `1h 30m`.

    >>> seconds("1h 30m")
    5400.0
    """
    total = 0.0
    if isinstance(value, int | float) and not isinstance(value, bool):
        total = value
    elif isinstance(value, str) and not _PIECE.sub("", value).strip():
        total = sum(float(count) * _UNITS[unit.lower()] for count, unit in _PIECE.findall(value))
    if not 0 < total <= _LONGEST_SECONDS:
        raise ValueError('it must be a number of seconds, or text such as "30s", "5m" or "1h", up to a year')
    return float(total)


def cron_trigger(expression: str, zone: tzinfo | None) -> Any:
    """An APScheduler trigger that fires when cron would.

    APScheduler's own reading differs: its weekday 0 is Monday, and it needs both kinds of day to match.
    """
    from apscheduler.triggers.combining import OrTrigger
    from apscheduler.triggers.cron import CronTrigger

    try:
        minute, hour, day, month, weekday = _NICKNAMES.get(expression.strip(), expression).split()
        shared = {"minute": minute, "hour": hour, "month": month, "timezone": zone}
        weekdays = _weekdays(weekday)
        if day.startswith("*") or weekday.startswith("*"):
            return CronTrigger(day=day, day_of_week=weekdays, **shared)
        return OrTrigger([CronTrigger(day=day, **shared), CronTrigger(day_of_week=weekdays, **shared)])
    except ValueError as error:
        raise ValueError('it must be a cron expression of five fields, such as "*/5 * * * *"') from error


def _weekdays(field: str) -> str:
    days: set[str] = set()
    for item in field.lower().replace("*", "0-6").split(","):
        span, _, step = item.partition("/")
        ends = [_DAYS.index(end) if end in _DAYS else int(end) for end in span.split("-")]
        first, last = ends[0], 7 if ends[1:] == [0] != ends[:1] else ends[-1]
        if len(ends) > 2 or not 0 <= first <= last <= 7:
            raise ValueError(field)
        days.update(_DAYS[day % 7] for day in range(first, last + 1, int(step or 1)))
    return ",".join(sorted(days))
