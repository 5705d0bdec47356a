"""Recorded readings, from a clean table or a historian's export."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import numpy as np

from reobserve.analytics.arrays import BoolArray, FloatArray
from reobserve.analytics.errors import InputError
from reobserve.analytics.model.names import counted, listed
from reobserve.analytics.model.readings import Readings
from reobserve.ingest.source import Source, open_source
from reobserve.ingest.tabular.cells import number
from reobserve.ingest.tabular.columns import header_key
from reobserve.ingest.tabular.table import Table
from reobserve.ingest.tabular.times import moment
from reobserve.ingest.telemetry.alignment import grid_for
from reobserve.ingest.telemetry.clock import seconds_of
from reobserve.ingest.telemetry.layouts import Layout, Series, layout_of
from reobserve.ingest.telemetry.tags import Tags
from reobserve.ingest.telemetry.values import Values, values_of


def read_readings(path: str | Path | bytes | Source, names: Sequence[str] | None, dt: float | None = None) -> Readings:
    """Read CSV, TSV or xlsx. The result has a column for each of `names`, all NaN if the file has none for it.

    With no `names` it has one for each tag that holds numbers. `dt` is the model's step in seconds, if it has one.
    """
    origin = "the readings" if isinstance(path, bytes) else None
    source = path if isinstance(path, Source) else open_source(path, origin)
    layout = layout_of(source, None if names is None else Tags(names))
    values = [_values(layout, each) for each in layout.series]
    if all(np.isnan(each.numbers).all() for each in values):
        raise InputError(f"{layout.body.origin}: it holds no readings.")
    names = tuple(each.name for each in layout.series) if names is None else tuple(names)
    readings = _on_rows(layout, values, names, dt)
    silent = [name for name, column in zip(names, readings.values.T, strict=True) if np.isnan(column).all()]
    notes = (*layout.body.notes, *readings.notes, *_notes(layout, values))
    return replace(
        readings, notes=notes + (f"{layout.body.origin} has no readings of {listed(silent)}.",) * bool(silent)
    )


def _values(layout: Layout, series: Series) -> Values:
    cells = [["" if bad else cell] for cell, bad in zip(series.cells, series.bad.tolist(), strict=True)]
    lines = [layout.body.lines[row] for row in series.rows.tolist()]
    return values_of(replace(layout.body, rows=cells, lines=lines), series.name)


def _notes(layout: Layout, values: Sequence[Values]) -> Iterator[str]:
    origin = layout.body.origin
    if layout.ignored:
        yield f"{origin}: ignored {listed(list(map(repr, layout.ignored)))}, which no sensor is named."
    words = sum((each.words for each in values), Counter[str]())
    reasons = {
        f"status words such as {listed([repr(word[:30]) for word, _ in words.most_common(3)])}": [
            each.words.total() for each in values
        ],
        "of bad quality": [int(each.bad.sum()) for each in layout.series],
        "sentinels, such as -9999": [int(each.sentinels.sum()) for each in values],
    }
    for reason, counts in reasons.items():
        if whose := [each.name for each, count in zip(layout.series, counts, strict=True) if count]:
            yield f"{origin}: took {counted(sum(counts), 'cell')} of {listed(whose)} as missing: {reason}."


def _on_rows(layout: Layout, values: Sequence[Values], names: tuple[str, ...], dt: float | None) -> Readings:
    """One row for each time, oldest first."""
    written, stamps, is_timed, notes = _clock(layout, dt)
    on_change = any(header_key(layout.header[at]) in ("lastchanged", "lastupdated") for at in layout.clock.values())
    read = [stamps[each.rows[~np.isnan(own.numbers)]] for each, own in zip(layout.series, values, strict=True)]
    grid = grid_for(read, dt, on_change) if is_timed else None
    used = np.unique(np.concatenate([each.rows for each in layout.series]))
    used = used[np.argsort(stamps[used], kind="stable")]
    snapped = grid.snap(stamps) if grid else stamps
    seconds, first = np.unique(snapped[used], return_index=True)
    times = [written[row] for row in used[first].tolist()]
    if grid and on_change:
        every = grid.snap(seconds[0] + grid.step * np.arange(round(np.ptp(seconds) / grid.step) + 1))
        times, seconds = _between(times, seconds, every), every
        notes.append(f"The file lists changes only, so each value is held, in rows {grid.step:g} s apart.")
    elif grid and (moved := np.abs(snapped - stamps)[used].max()) > 0.02 * grid.step:
        notes.append(f"The times are moved by up to {moved:.3g} s, to rows {grid.step:g} s apart.")
    table = np.full((len(seconds), len(names)), np.nan)
    sentinels: BoolArray = np.zeros(table.shape, dtype=bool)
    units = dict.fromkeys(names, "")
    for series, own in zip(layout.series, values, strict=True):
        _check_repeats(layout, series, own.numbers, stamps[series.rows], written)
        column, units[series.name] = names.index(series.name), own.unit or series.unit
        order = np.argsort(stamps[series.rows], kind="stable")
        rows, numbers = np.searchsorted(seconds, snapped[series.rows[order]]), own.numbers[order]
        if grid and on_change:
            last = np.searchsorted(rows, np.arange(len(seconds)), side="right") - 1
            table[last >= 0, column] = numbers[last[last >= 0]]
        else:
            # Of several readings in one row, the last counts.
            table[rows[~np.isnan(numbers)], column] = numbers[~np.isnan(numbers)]
        sentinels[rows[own.sentinels[order]], column] = True
    sentinels &= np.isnan(table)
    return Readings(
        tuple(times),
        seconds if is_timed else None,
        names,
        table,
        tuple(f"{layout.body.origin}: {note[0].lower()}{note[1:]}" for note in notes),
        tuple(units.values()),
        sentinels if sentinels.any() else None,
    )


def _check_repeats(
    layout: Layout, series: Series, numbers: FloatArray, stamps: FloatArray, written: Sequence[str]
) -> None:
    """A row may be there twice, as long as it says the same."""
    read = np.flatnonzero(~np.isnan(numbers))
    read = read[np.argsort(stamps[read], kind="stable")]
    for at in read[1:][(np.diff(stamps[read]) == 0) & (np.diff(numbers[read]) != 0)][:1]:
        row = int(series.rows[at])
        raise layout.body.error(
            row,
            f"sensor {series.name!r} already has another reading at {written[row]!r}."
            if layout.is_long
            else f"the time {written[row]!r} is there twice, with different readings. Keep one of the rows.",
        )


def _between(times: Sequence[str], seconds: FloatArray, every: FloatArray) -> list[str]:
    """The times as written, and for a row that the file skips, the last of them with the wait added."""
    before = np.searchsorted(seconds, every, side="right") - 1

    def later(time: str, wait: float) -> str:
        start = moment(time) if number(time) is None else None
        return f"{time} + {wait:g} s" if start is None else (start + timedelta(seconds=wait)).isoformat()

    waits = (every - seconds[before]).tolist()
    return [later(times[row], wait) if wait else times[row] for row, wait in zip(before.tolist(), waits, strict=True)]


def _clock(layout: Layout, dt: float | None) -> tuple[list[str], FloatArray, bool, list[str]]:
    """Each row's time as written, a number to order it by, whether that number is seconds, and notes."""
    table = Table(layout.body, layout.clock)
    columns = [column for column in ("date", "time") if column in table] or ["step"] * ("step" in table)
    if not columns:
        for row in np.flatnonzero(np.diff(layout.body.lines) > 1)[:1]:
            raise table.error(int(row), "a blank row follows, which may or may not be a step. Add a 'time' column.")
        return [str(step) for step in range(len(table))], np.arange(len(table), dtype=float), False, []
    if len(columns) == 2 and not re.match(r"\d{1,2}:", table.filled("time")[0]):
        columns = ["time"]
    parts = [table.filled(column) for column in columns]
    if len(parts) == 2:
        # A workbook gives a date as its midnight.
        parts[0] = [re.sub(r"[T ]00:00:00$", "", date) for date in parts[0]]
    times = [" ".join(each) for each in zip(*parts, strict=True)]
    joined = Table(replace(table.grid, rows=[[time] for time in times]), {"time": 0})
    if columns == ["step"] and number(times[0]) is not None:
        return times, joined.numbers("time"), False, []
    owners = np.zeros(len(times), dtype=np.int32)
    for owner, series in enumerate(layout.series if layout.is_long else (), 1):
        owners[series.rows] = owner
    seconds, notes = seconds_of(joined, layout.header[layout.clock[columns[-1]]], owners, dt)
    return times, seconds, True, notes
