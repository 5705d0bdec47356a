"""A sensor-status feed, as CSV or JSON: statuses, last-seen times, or both."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, tzinfo
from typing import Any

from reobserve.analytics.errors import InputError
from reobserve.analytics.model.system import Status
from reobserve.ingest.source import Source, placed
from reobserve.ingest.tabular.cells import number
from reobserve.ingest.tabular.columns import Columns
from reobserve.ingest.tabular.gathering import STATUSES
from reobserve.ingest.tabular.rows import Rows
from reobserve.ingest.tabular.table import Table, read_table
from reobserve.ingest.tabular.times import from_epoch, is_clock_time, is_either_order, moment, timestamp
from reobserve.ingest.telemetry.paging import record_lists, unwrapped

FEED = Columns(
    "feed",
    {"sensor": "sensors sensor_name sensor_id tag name id device device_id"},
    {
        "status": "sensor_status health condition",
        "last_seen": "last_seen_at seen seen_at last_heartbeat heartbeat last_reading last_contact",
        "time": "timestamp at reported_at updated_at updated as_of datetime date_time ts",
        "state": "",
    },
)

_MEANINGS = {**STATUSES, "down": Status.FAILED}
_NO_TIME = ("", "never", "null", "none", "nan", "nat", "na", "n/a", "-")


@dataclass(frozen=True)
class StatusReport:
    """One row. In seconds since 1970, `at` is when the report was made and `seen` when the sensor was last heard."""

    sensor: str
    status: Status | None
    at: float | None
    seen: float | None

    @property
    def stamp(self) -> float | None:
        """The later of its times, which orders the reports of a sensor."""
        return max((time for time in (self.at, self.seen) if time is not None), default=None)


def read_feed(
    pages: Sequence[Source], now: float, zone: tzinfo | None = None, time_format: str | None = None
) -> tuple[StatusReport, ...]:
    """Every row that says something. A time without an offset is in `zone`, and is refused without one."""
    tables = [
        _json_table(page) if page.head.lstrip().startswith(("[", "{")) else read_table(page, FEED) for page in pages
    ]
    filled = [(page, table) for page, table in zip(pages, tables, strict=True) if len(table)]
    if not filled:
        raise pages[0].error("it lists no sensors.")
    return tuple(report for page, table in filled for report in _reports(page, table, now, zone, time_format))


def _reports(
    source: Source, table: Table, now: float, zone: tzinfo | None, time_format: str | None
) -> tuple[StatusReport, ...]:
    if not table.positions.keys() & {"status", "last_seen", "time"}:
        raise source.error("the feed needs a 'status' or a 'last_seen' column.")

    def times(column: str) -> list[float | None]:
        cells, known = table.cells(column), dict[str, float | None]()
        for row, cell in enumerate(cells):
            if cell not in known:
                try:
                    known[cell] = None if cell.casefold() in _NO_TIME else _seconds(cell, now, zone, time_format)
                except InputError as error:
                    raise table.error(row, f"the {column} {cell[:60]!r} {error}") from None
        return [known[cell] for cell in cells]

    statuses = table.choices("status", _MEANINGS, "working, failed or offline")
    if "status" not in table:
        # `state` may hold anything, such as what a sensor reads. But one that says `failed` must not pass as working.
        said = (_MEANINGS.get(cell.casefold()) for cell in table.cells("state"))
        statuses = [None if status is Status.WORKING else status for status in said]
    reports = list(map(StatusReport, table.filled("sensor"), statuses, times("time"), times("last_seen")))
    undated: dict[str, Status] = {}
    for row, report in enumerate(reports):
        if report.status and report.stamp is None and undated.setdefault(report.sensor, report.status) != report.status:
            raise table.error(row, f"sensor {report.sensor!r} has two statuses. Add a time column, or remove one row.")
    # A blank last-seen time says that the sensor was never heard.
    return tuple(report for report in reports if report.status or report.stamp is not None or "last_seen" in table)


def _json_table(source: Source) -> Table:
    records = _records(source, _parsed(source))
    header = list(dict.fromkeys(key for record in records for key in record if FEED.recognised([key])))
    if records and not FEED.score(header):
        raise source.error("its objects need a 'sensor' key, with 'status' or 'last_seen'.")
    rows = [[_cell(record.get(key)) for key in header] for record in records]
    with placed(source.origin):
        return Table(Rows(source.origin, rows, list(range(1, len(rows) + 1))), FEED.positions(header))


def _parsed(source: Source) -> Any:
    """One JSON value, or a list of those that follow one another as in JSON Lines. Numbers stay text, as names do."""
    decoder = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str, object_pairs_hook=_unique)
    text, values, at = source.text.rstrip(), [], 0
    try:
        while at < len(text):
            while text[at].isspace():
                at += 1
            with placed(source.origin):
                value, at = decoder.raw_decode(text, at)
            values.append(value)
    except json.JSONDecodeError as error:
        cause = error.msg.removesuffix(" at").removesuffix(" starting")
        raise source.error(f"it is cut off or not valid JSON ({cause}).", error.lineno) from None
    except RecursionError:
        raise source.error("its JSON is nested too deeply.") from None
    return values[0] if len(values) == 1 else values


def _unique(pairs: Sequence[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if found.setdefault(key, value) != value:
            raise InputError(f"the key {key!r} appears twice in one object. Remove one.")
    return found


def _records(source: Source, value: Any) -> list[dict[str, Any]]:
    if isinstance(value, list):
        if not all(isinstance(item, dict) for item in value):
            raise source.error('its list must hold objects such as {"sensor": "y1", "status": "working"}.')
        return value
    wrapped = record_lists(value := unwrapped(value))
    if len(wrapped) == 1:
        # A time beside the list is that of all its reports, unless they have times of their own.
        shared = next((item for key, item in value.items() if FEED.recognised([key]) == {"time"}), None)
        records = _records(source, wrapped[0])
        timed = shared is None or any("time" in FEED.recognised(list(record)) for record in records)
        return records if timed else [{**record, "time": shared} for record in records]
    if not wrapped and "_links" in value:  # HAL leaves the list out of an empty page.
        return []
    if FEED.score(list(value)) > 1:
        return [value]
    return [{**_by_sensor(item), "sensor": sensor} for sensor, item in value.items()]


def _by_sensor(item: Any) -> dict[str, Any]:
    if isinstance(item, dict):
        return item
    is_time = re.search(r"\d{4}|\d:\d\d", _cell(item)) or _cell(item).casefold() in _NO_TIME
    return {"last_seen" if is_time else "status": item}


def _cell(value: Any) -> str:
    return "" if value is None else value.strip() if isinstance(value, str) else json.dumps(value)


def _seconds(cell: str, now: float, zone: tzinfo | None, time_format: str | None) -> float:
    written = _moment(cell, time_format)
    if written.tzinfo is None and zone is None:
        raise InputError('has no time zone. Add an offset to it, or a line such as timezone = "UTC" to the feed.')
    try:
        return round(timestamp(written, zone, now), 3)
    except (OverflowError, ValueError):
        raise InputError("is out of range.") from None


def _moment(cell: str, time_format: str | None) -> datetime:
    found = None
    if time_format:
        with suppress(ValueError):
            found = datetime.strptime(cell, time_format)
    elif is_either_order(cell):
        # Guessing from a day above 12 would work for most of each month, and then fail.
        raise InputError('may have the day or the month first. Set time_format, such as "%d/%m/%Y %H:%M".')
    elif (count := number(cell)) is not None:
        # A spreadsheet that writes 1.77237E+09 has dropped digits.
        found = None if "e" in cell.lower() else from_epoch(count)
    elif re.search(r"\d:\d\d|T\d{4}", cell) and not is_clock_time(cell):
        found = moment(cell)
    if found is None:
        example = "such as 2026-03-01T14:30:00Z. Or set time_format"
        raise InputError(f"is not a date and time {f'in the time_format {time_format!r}' if time_format else example}.")
    return found
