"""Recorded readings, from a clean table or a historian's export."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import timedelta
from functools import partial
from pathlib import Path

import numpy as np

from reobserve.analytics.arrays import BoolArray, FloatArray
from reobserve.analytics.errors import InputError
from reobserve.analytics.execution import LOCAL, Execution
from reobserve.analytics.model.names import counted, listed
from reobserve.analytics.model.readings import Readings
from reobserve.ingest.source import Source, open_source
from reobserve.ingest.tabular.cells import number
from reobserve.ingest.tabular.times import moment
from reobserve.ingest.telemetry.alignment import grid_for
from reobserve.ingest.telemetry.layouts import Layout, Series, header_score, layout_of
from reobserve.ingest.telemetry.sheet import MostRows, read_sheet, release_memory
from reobserve.ingest.telemetry.tags import Tags
from reobserve.ingest.telemetry.values import Values, read_values, without_99s

# The share of a tag's readings that may repeat a time.
_FEW_REPEATS = 0.02


def read_readings(
    path: str | Path | bytes | Source,
    names: Sequence[str] | None,
    dt: float | None = None,
    most_rows: MostRows | None = None,
    execution: Execution = LOCAL,
) -> Readings:
    """Read delimited text, xlsx or Parquet. The result has a column for each of `names`, all NaN if the file has none.

    With no `names` it has one for each tag that holds numbers. `dt` is the model's step in seconds, if it has one. A
    file that plainly has more times than `most_rows` is refused before it is read.
    """
    tags, origin = names if names is None else Tags(names), "the readings" if isinstance(path, bytes) else None
    source = replace(path if isinstance(path, Source) else open_source(path, origin), execution=execution)
    sheet = read_sheet(source, partial(header_score, tags), most_rows)
    del source
    execution.progress(0.8, "Reading the times")
    readings = _readings(layout_of(sheet, tags, dt), names, dt, execution)
    del sheet
    release_memory()
    return readings


def _readings(layout: Layout, names: Sequence[str] | None, dt: float | None, execution: Execution) -> Readings:
    origin = layout.sheet.top.origin
    execution.progress(0.9, "Reading the values")
    values = [read_values(layout.sheet, each.cells.without(each.bad), each.rows, each.name) for each in layout.series]
    if any(
        each.sentinels.any() and "999" in series.cells[int(each.sentinels.argmax())][:3]
        for series, each in zip(layout.series, values, strict=True)
    ):
        values = list(map(without_99s, values))
    if all(np.isnan(each.numbers).all() for each in values):
        bad = any(each.bad.any() for each in layout.series)
        raise InputError(f"{origin}: it holds no readings{' of good quality' * bad}.")
    why = "for holding no readings" if names is None else "which no sensor is named"
    names = tuple(each.name for each in layout.series) if names is None else tuple(names)
    readings = _on_rows(layout, values, names, dt)
    silent = [name for name, column in zip(names, readings.values.T, strict=True) if np.isnan(column).all()]
    notes = (*layout.sheet.top.notes, *readings.notes, *_notes(layout, values, why))
    return replace(readings, notes=notes + (f"{origin} has no readings of {listed(silent)}.",) * bool(silent))


def _notes(layout: Layout, values: Sequence[Values], why: str) -> Iterator[str]:
    origin = layout.sheet.top.origin
    if layout.ignored:
        yield f"{origin}: ignored {listed(list(map(repr, layout.ignored)))}, {why}."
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
    clock, on_change, notes = layout.clock, layout.on_change, [*layout.notes, *layout.clock.notes]
    stamps, is_timed = clock.seconds, clock.timed
    read = [stamps[each.rows[~np.isnan(own.numbers)]] for each, own in zip(layout.series, values, strict=True)]
    grid = grid_for(read, dt, on_change) if is_timed else None
    taken = np.zeros(len(stamps), dtype=bool)
    for each in layout.series:
        taken[each.rows] = True
    used = np.flatnonzero(taken)
    used = used[np.argsort(stamps[used], kind="stable")]
    snapped = grid.snap(stamps) if grid else stamps
    seconds, first = np.unique(snapped[used], return_index=True)
    times = [clock.cells[code] for code in clock.codes[used[first]].tolist()]
    if grid and on_change:
        every = grid.snap(seconds[0] + grid.step * np.arange(round(np.ptp(seconds) / grid.step) + 1))
        times, seconds = _between(times, seconds, every), every
        notes.append(f"The file lists changes only, so each value is held, in rows {grid.step:g} s apart.")
    elif grid and (moved := np.abs(snapped - stamps)[used].max()) > 0.02 * grid.step:
        notes.append(f"The times are moved by up to {moved:.3g} s, to rows {grid.step:g} s apart.")
    table = np.full((len(seconds), len(names)), np.nan)
    sentinels: BoolArray = np.zeros(table.shape, dtype=bool)
    units, repeats = dict.fromkeys(names, ""), set[int]()
    for series, own in zip(layout.series, values, strict=True):
        repeats.update(_repeats(layout, series, own.numbers))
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
    if repeats:
        notes.append(
            f"In {counted(len(repeats), 'row')} a time comes again, first {clock.written(min(repeats))}. "
            "The last reading counts."
        )
    return Readings(
        tuple(times),
        seconds if is_timed else None,
        names,
        table,
        tuple(f"{layout.sheet.top.origin}: {note[0].lower()}{note[1:]}" for note in notes),
        tuple(units.values()),
        sentinels if sentinels.any() else None,
    )


def _repeats(layout: Layout, series: Series, numbers: FloatArray) -> list[int]:
    """The rows that give a time another reading. More than a few are refused, since something tells them apart."""
    stamps, read = layout.clock.seconds[series.rows], np.flatnonzero(~np.isnan(numbers))
    read = read[np.argsort(stamps[read], kind="stable")]
    rows = series.rows[read[1:][(np.diff(stamps[read]) == 0) & (np.diff(numbers[read]) != 0)]]
    if len(rows) > _FEW_REPEATS * len(read):
        time = layout.clock.written(rows[0])
        raise layout.sheet.error(
            rows[0],
            f"sensor {series.name!r} already has another reading at {time!r}."
            if layout.is_long
            else f"the time {time!r} is there twice, with different readings. Keep one of the rows.",
        )
    return list(rows.tolist())


def _between(times: Sequence[str], seconds: FloatArray, every: FloatArray) -> list[str]:
    """The times as written, and for a row that the file skips, the last of them with the wait added."""
    before = np.searchsorted(seconds, every, side="right") - 1

    def later(time: str, wait: float) -> str:
        start = moment(time) if number(time) is None else None
        return f"{time} + {wait:g} s" if start is None else (start + timedelta(seconds=wait)).isoformat()

    waits = (every - seconds[before]).tolist()
    return [later(times[row], wait) if wait else times[row] for row, wait in zip(before.tolist(), waits, strict=True)]
