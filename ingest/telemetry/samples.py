"""Readings that come as single messages from a broker, and how they are gathered into the rows of a model's steps."""

import json
import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime, tzinfo
from typing import Any
from urllib.parse import unquote

from reobserve.analytics.monitoring.stream import Row
from reobserve.ingest.tabular.times import from_epoch, is_clock_time, is_either_order, moment, timestamp
from reobserve.ingest.telemetry.contents import BAD_QUALITY
from reobserve.ingest.telemetry.topics import number_in, step_in

# A row waits so long for a sensor that is expected, and so long for one that is not.
_GRACE_SECONDS, _LINGER_SECONDS = 1.0, 0.02
_FUTURE_SECONDS = 300
_SWITCHES = {"on": 1, "true": 1, "off": 0, "false": 0}
_MOST_ROWS = 10_000
# After so many old steps in order, with no new one meanwhile, the plant is taken to have restarted its count.
_OLD_STEPS = 3


@dataclass(frozen=True)
class Sample:
    """One reading, or None where a sensor says that it has none. `seconds` are since 1970."""

    value: float | None
    step: int | None = None
    seconds: float | None = None


def name_in(topic: str, pattern: str) -> str:
    """What a pattern's wildcards stand for.

    >>> name_in("plant/hall%2F2/temperature", "plant/+/temperature"), name_in("plant/a/b", "plant/#")
    ('hall/2', 'a/b')
    """
    wanted = pattern.split("/")
    levels = (each for at, each in enumerate(topic.split("/")) if wanted[min(at, len(wanted) - 1)] in ("+", "#"))
    return unquote("/".join(levels))


def sample_in(payload: bytes, key: str = "value", zone: tzinfo | None = None, now: float = 0.0) -> Sample:
    """A bare number, or JSON with the `key` and perhaps a `step` or a `time`. Anything else raises ValueError.

    A value whose `quality` is a word such as "Bad" is no reading. `now` settles a local time that occurs twice.

    >>> sample_in(b"21.5"), sample_in(b'{"value": "21.5", "time": "1970-01-01T00:01Z"}')
    (Sample(value=21.5, step=None, seconds=None), Sample(value=21.5, step=None, seconds=60.0))
    """
    try:
        text = payload.decode("utf-8-sig").strip()
        body: dict[str, Any] = json.loads(text) if text.startswith("{") else {key: text.strip('"')}
    except (ValueError, RecursionError):
        raise ValueError("it is neither a number nor JSON") from None
    if isinstance(value := body.get(key), str):
        try:
            body[key] = float(value)
        except ValueError:
            # A word such as `unavailable` says that there is no reading. `21,5` is a reading that cannot be read.
            body[key] = value if any(map(str.isdigit, value)) else _SWITCHES.get(value.lower())
    elif isinstance(value, bool):
        body[key] = int(value)
    if isinstance(quality := body.get("quality"), str | bool) and BAD_QUALITY.match(str(quality)):
        body[key] = None
    time = next((body[name] for name in ("time", "timestamp") if body.get(name) is not None), None)
    step = None if body.get("step") is None else step_in(body)
    return Sample(number_in(body, key), step, None if time is None or step is not None else _seconds(time, zone, now))


def _seconds(time: object, zone: tzinfo | None, now: float) -> float:
    text = str(time)[:100]
    try:
        found = from_epoch(float(text))
    except ValueError:
        found = None if is_clock_time(text) or is_either_order(text) else moment(text)
    if found is None:
        raise ValueError('its "time" is neither an ISO 8601 date nor a count since 1970')
    if found.tzinfo is None and zone is None:
        raise ValueError('its "time" has no offset, and no timezone is set')
    try:
        return timestamp(found, zone, now + _FUTURE_SECONDS)
    except OverflowError:
        raise ValueError('its "time" is out of range') from None


@dataclass
class _Open:
    """A row that is being filled. Its step `ends` at that time, and its latest sample was `heard` at this one."""

    time: str | int
    ends: float
    heard: float = 0.0
    values: dict[str, float | None] = field(default_factory=dict)


class Gatherer:
    """Gathers samples into one row for each step of a model, and gives the rows out in order.

    Times are counted in steps of `dt` from the first, and a sample with no time is dated by its arrival. `now` is
    always in seconds since 1970. The steps given out go back only when the plant has restarted its count.
    """

    def __init__(self, dt: float | None) -> None:
        self._dt, self._open = dt, dict[int, _Open]()
        self._origin: float | None = None
        self._counted: bool | None = None
        self._last, self._closed, self._old = -math.inf, 0.0, (-1, 0)

    def add(self, name: str, sample: Sample, now: float) -> None:
        """Put a sample in its row. One that comes after its row was given out is passed over."""
        counted = sample.step is not None
        if counted != self._counted and self._counted is not None and now < self._closed + _FUTURE_SECONDS:
            raise ValueError(f'it has {"a" if counted else "no"} "step", unlike the other readings')
        row = self._place(sample, now)
        if counted != self._counted:
            self._counted, self._closed, self._last, self._open = counted, now, -math.inf, {}
        step, fresh = row
        if step <= self._last and not self._has_restarted(step, now):
            return
        if step in self._open or len(self._open) < _MOST_ROWS:
            waiting = self._open.setdefault(step, fresh)
            waiting.values[name], waiting.heard = sample.value, now

    def rows(self, awaited: Collection[str], everyone: int, now: float | None) -> Iterator[Row]:
        """The rows that are complete or, given `now`, have waited long enough. `everyone` counts all senders."""
        for step in sorted(self._open):
            row = self._open[step]
            if all(name in row.values for name in awaited):
                due = row.heard + _LINGER_SECONDS if len(row.values) < everyone else -math.inf
            else:
                due = max(row.heard, row.ends) + _GRACE_SECONDS
            if due > (-math.inf if now is None else now):
                return
            del self._open[step]
            self._last, self._closed, self._old = step, row.heard, (-1, 0)
            yield Row(step, row.time, {name: value for name, value in row.values.items() if value is not None})

    @property
    def waiting(self) -> int:
        """How many rows are still open."""
        return len(self._open)

    def _place(self, sample: Sample, now: float) -> tuple[int, _Open]:
        if sample.step is not None:
            return sample.step, _Open(sample.step, 0.0)
        seconds = now if sample.seconds is None else sample.seconds
        if self._dt is None:
            raise ValueError('it has no "step", and the model has no dt')
        if not 0 <= seconds <= now + _FUTURE_SECONDS:
            raise ValueError("it is dated before 1970 or in the future. Check the sender's clock and timezone")
        self._origin = seconds if self._origin is None else self._origin
        step = round((seconds - self._origin) / self._dt)
        # Sensors that are not in step may read at any time until the row's share of the clock is over.
        ends = min(self._origin + (step + 0.5) * self._dt, now + self._dt)
        return step, _Open(datetime.fromtimestamp(round(seconds, 3), UTC).isoformat().replace("+00:00", "Z"), ends)

    def _has_restarted(self, step: int, now: float) -> bool:
        """Count an old step. If enough have come in order, forget the rows so far and follow the new count."""
        last, count = self._old
        self._old = step, count + (step > last) if last <= step <= last + _OLD_STEPS else 1
        if self._old[1] < _OLD_STEPS or step >= self._last or now < self._closed + 2 * _GRACE_SECONDS:
            return False
        self._last, self._open = -math.inf, {}
        return True
