"""Durations and cron expressions, as a sync configuration writes them."""

from datetime import UTC, datetime, timedelta, tzinfo
from typing import Any

from reobserve.analytics.model.fields import Kind

_LONGEST_SECONDS = 366 * 86400
_DAYS = ("sun", "mon", "tue", "wed", "thu", "fri", "sat")
_NICKNAMES = {"@hourly": "0 * * * *", "@daily": "0 0 * * *", "@weekly": "0 0 * * 0", "@monthly": "0 0 1 * *"}


def seconds(value: object) -> float:
    """A number of seconds, or text such as `90s`, `5m` or `1h 30m`, as `within` takes it.

    >>> seconds("1h 30m")
    5400.0
    """
    total = Kind.DELAY.parse(value) or 0.0
    if not 0 < total <= _LONGEST_SECONDS:
        raise ValueError('it must be a number of seconds, or text such as "30s", "5m" or "1h", up to a year')
    return float(total)


def cron_trigger(expression: str, zone: tzinfo | None) -> Any:
    """An APScheduler trigger that fires when Debian's cron would, in the machine's zone unless one is given.

    APScheduler's own differs: its weekday 0 is Monday, it needs both kinds of day to match, and it skips days around a
    clock change.
    """
    from apscheduler.triggers.base import BaseTrigger
    from cronsim import CronSim, CronSimError
    from tzlocal import get_localzone

    try:
        minute, hour, day, month, weekday = _NICKNAMES.get(expression.strip(), expression).lower().split()
        fields = [minute, hour, day.replace("last", "l"), month, _weekdays(weekday)]
        for place in range(len(fields)):
            CronSim(" ".join(field if at == place else "*" for at, field in enumerate(fields)), datetime.now(UTC))
    except (ValueError, CronSimError) as error:
        raise ValueError('it must be a cron expression of five fields, such as "*/5 * * * *"') from error

    class Cron(BaseTrigger):  # type: ignore[misc]
        def get_next_fire_time(self, previous: datetime | None, now: datetime) -> datetime | None:
            after = (previous or now - timedelta(microseconds=1)).astimezone(UTC)
            try:
                moments = CronSim(" ".join(fields), after.astimezone(zone or get_localzone()))
            except CronSimError:  # The 31st of February is how people write "never".
                return None
            return next((found for moment in moments if (found := moment.astimezone(UTC)) > after), None)

    return Cron()


def _weekdays(field: str) -> str:
    """The field without ranges that end on Sunday, such as `fri-sun`, which cronsim refuses."""
    if field.startswith("*"):
        return field
    days: set[str] = set()
    for item in field.replace("*", "0-6").split(","):
        span, _, step = item.partition("/")
        ends = [_DAYS.index(end) if end in _DAYS else int(end) for end in span.split("-")]
        first, last = ends[0], 7 if ends[1:] == [0] != ends[:1] else ends[-1]
        if len(ends) > 2 or not 0 <= first <= last <= 7:
            raise ValueError(field)
        days.update(_DAYS[day % 7] for day in range(first, last + 1, int(step or 1)))
    return ",".join(sorted(days))
