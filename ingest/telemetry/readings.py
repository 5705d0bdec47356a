"""Recorded readings: a column for each sensor, or a row for each reading."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from reobserve.analytics.arrays import FloatArray
from reobserve.analytics.errors import InputError
from reobserve.analytics.model.names import listed, name_key, suggestion
from reobserve.analytics.model.readings import Readings
from reobserve.ingest.source import open_source, placed
from reobserve.ingest.tabular.cells import SPREADSHEET_ERRORS, number
from reobserve.ingest.tabular.columns import Columns, header_key
from reobserve.ingest.tabular.rows import Rows
from reobserve.ingest.tabular.table import Table, below_header, find_cell, header_row, read_grid, table_of
from reobserve.ingest.telemetry.clock import seconds_of

_TIME = (
    "timestamp datetime date_time time_stamp time_utc timestamp_utc seconds t time_s time_sec t_s time_ms t_ms "
    "time_min time_h minutes hours zeit"
)
_CLOCK = Columns("readings", {}, {"time": _TIME, "date": "day datum", "step": "k sample index"})
_LONG = Columns(
    "readings", {"sensor": "sensor_name sensor_id tag name", "value": "reading y measurement"}, _CLOCK.optional
)
_MISSING = frozenset({"nan", "na", "n/a", "null", "none", "-", *map(str.casefold, SPREADSHEET_ERRORS)})


def read_readings(path: str | Path | bytes, sensor_names: Sequence[str]) -> Readings:
    """Read CSV, TSV or xlsx. The result has a column for each given sensor, all NaN if the file has none for it."""
    names = sorted(sensor_names, key=name_key)

    def score(row: Sequence[str]) -> int:
        return _LONG.score(row) or sum(_sensor(names, cell) is not None for cell in row if cell) + len(
            _CLOCK.recognised(row)
        )

    grid = read_grid(open_source(path, "the readings" if isinstance(path, bytes) else None), score, "readings")
    at = header_row(grid, score) or 0
    # Readings can equal the names of numbered sensors, so a row that names a time column comes first.
    at = next((row for row in range(at) if _CLOCK.recognised(grid.rows[row]) and score(grid.rows[row]) > 1), at)
    is_long = _LONG.score(grid.rows[at]) and all(find_cell(names, cell) is None for cell in grid.rows[at])
    readings = _long(grid, at, names) if is_long else _wide(grid, at, names)
    silent = [name for name, column in zip(names, readings.values.T, strict=True) if np.isnan(column).all()]
    if len(silent) == len(names):
        raise InputError(f"{grid.origin}: it holds no readings.")
    notes = (f"{grid.origin} has no readings of {listed(silent)}.",) if silent else ()
    position = {name: column for column, name in enumerate(names)}
    values = readings.values[:, [position[name] for name in sensor_names]]
    return replace(readings, sensors=tuple(sensor_names), values=values, notes=readings.notes + notes)


def _sensor(names: Sequence[str], header: str) -> int | None:
    """The sensor that a header names, with or without a unit in brackets."""
    at = find_cell(names, header)
    return find_cell(names, header.replace("[", "(").partition("(")[0].strip()) if at is None else at


def _wide(grid: Rows, at: int, names: Sequence[str]) -> Readings:
    header = grid.rows[at]
    sensors = {
        column: sensor for column, cell in enumerate(header) if cell and (sensor := _sensor(names, cell)) is not None
    }
    with placed(grid.place(at)):
        clock = _CLOCK.positions(["" if column in sensors else cell for column, cell in enumerate(header)])
    others = {column: cell for column, cell in enumerate(header) if cell and column not in (*sensors, *clock.values())}
    for column, cell in list(others.items()):
        same = [sensor for sensor, name in enumerate(names) if header_key(name) == header_key(cell)]
        if len(same) == 1 and same[0] not in sensors.values():
            sensors[column] = same[0]
            del others[column]
    absent = [name for sensor, name in enumerate(names) if sensor not in sensors.values()]
    for cell in others.values():
        if hint := suggestion(cell, absent):
            raise grid.error(at, f"sensor {cell!r} is not in the model.{hint}")
    if not sensors:
        raise grid.error(at, f"no column is named after a sensor. The sensors are {listed(names) or 'none'}.")
    body = below_header(grid, at)
    values = np.full((len(body.rows), len(names)), np.nan)
    for column, sensor in sensors.items():
        if list(sensors.values()).count(sensor) > 1:
            raise grid.error(at, f"sensor {names[sensor]!r} has two columns. Remove one.")
        label = f"reading of {names[sensor]}"
        values[:, sensor] = Table(body, {label: column}).numbers(label, blanks=_MISSING)
    if not clock and 0 not in sensors and body.rows and (not header[0] or ":" in body.rows[0][0]):
        clock = {"step": 0}
        others.pop(0, None)
    if not clock and (gaps := np.flatnonzero(np.diff(body.lines) > 1)).size:
        raise body.error(int(gaps[0]), "a blank row follows, which may or may not be a step. Add a 'time' column.")
    table = Table(body, clock)
    times, order, is_timed = _clock(table, header)
    rows = np.argsort(order, kind="stable")
    if (repeated := rows[1:][np.diff(order[rows]) == 0]).size:
        raise table.error(int(repeated[0]), f"the time {times[repeated[0]]!r} is there twice. Keep one of the rows.")
    notes = (
        (f"{grid.origin}: ignored {listed(list(map(repr, others.values())))}, which no sensor is named.",)
        if others
        else ()
    )
    return Readings(
        tuple(times[row] for row in rows), order[rows] if is_timed else None, (), values[rows], body.notes + notes
    )


def _long(grid: Rows, at: int, names: Sequence[str]) -> Readings:
    table = table_of(grid, _LONG)
    if not table.positions.keys() & _CLOCK.optional.keys():
        raise grid.error(at, "a table with a row for each reading needs a 'time' column.")
    times, order, is_timed = _clock(table, grid.rows[at])
    moments, first, steps = np.unique(order, return_index=True, return_inverse=True)
    sensors, readings = table.locate("sensor", names, "sensor"), table.numbers("value", blanks=_MISSING)
    values, given = np.full((len(moments), len(names)), np.nan), np.flatnonzero(~np.isnan(readings))[::-1]
    values[steps[given], sensors[given]] = readings[given]
    if (differing := given[values[steps[given], sensors[given]] != readings[given]]).size:
        row = int(differing[-1])
        raise table.error(row, f"sensor {names[sensors[row]]!r} already has another reading at {times[row]!r}.")
    return Readings(tuple(times[row] for row in first), moments if is_timed else None, (), values, table.notes)


def _clock(table: Table, header: Sequence[str]) -> tuple[list[str], FloatArray, bool]:
    """Each row's time as written, a number to order it by, and whether that number is seconds."""
    columns = [column for column in ("date", "time") if column in table] or ["step"] * ("step" in table)
    if not (columns and len(table)):
        return [str(step) for step in range(len(table))], np.arange(len(table), dtype=float), False
    if len(columns) == 2 and not re.match(r"\d{1,2}:", table.filled("time")[0]):
        columns = ["time"]
    times = [" ".join(parts) for parts in zip(*map(table.filled, columns), strict=True)]
    joined = Table(replace(table.grid, rows=[[time] for time in times]), {"time": 0})
    is_timed = columns != ["step"] or number(times[0]) is None
    return (
        times,
        seconds_of(joined, header[table.positions[columns[-1]]], np.zeros(len(times), np.int32), None)[0],
        is_timed,
    )
