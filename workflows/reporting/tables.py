"""Tables in and out of the faces: recorded readings, results and query rows."""

import json
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from reobserve.analytics.errors import InputError
from reobserve.analytics.execution import LOCAL, Execution
from reobserve.analytics.model.names import suggestion
from reobserve.analytics.model.readings import Readings
from reobserve.analytics.model.system import System
from reobserve.analytics.monitoring.record import MAX_CELLS, columns_for, most_rows
from reobserve.analytics.monitoring.tracking import BY_ROW, Estimates, plain
from reobserve.ingest.export.writing import delimited, plain_suffix, table_bytes, workbook_bytes, write_files
from reobserve.ingest.tabular.cells import number
from reobserve.ingest.tabular.times import epoch_unit, from_epoch, is_clock_time, moment
from reobserve.ingest.telemetry.names import names_a_clock
from reobserve.ingest.telemetry.readings import read_readings
from reobserve.ingest.telemetry.sheet import MostRows

# The estimates that are turned into text at once.
_PIECE = 100_000


def readings_for(system: System, readings: Any, execution: Execution = LOCAL) -> Readings:
    """The readings of a system's sensors and inputs, from a file, its bytes or a DataFrame."""
    return readings_of(readings, columns_for(system), system.dt, lambda _: most_rows(system), execution)


def readings_to_fit(
    readings: Any,
    model: System | None = None,
    inputs: Sequence[str] = (),
    columns: Sequence[str] | None = None,
    execution: Execution = LOCAL,
) -> Readings:
    """The readings of the inputs, and of the model's sensors, or the given `columns`, or else all that hold numbers."""
    if model is not None and columns:
        raise InputError("a model names its own sensors, so no columns can be chosen.")
    if model is not None:
        names = tuple(dict.fromkeys([*columns_for(model), *inputs]))
        return readings_of(readings, names, model.dt, lambda _: most_rows(model), execution)

    def most(found: int) -> int:
        return MAX_CELLS // 2 // max(1, len(columns) if columns else found - len(inputs))

    found = readings_of(readings, tuple(dict.fromkeys([*columns, *inputs])) if columns else None, None, most, execution)
    for name in (name for name in columns or () if np.isnan(found.values[:, found.sensors.index(name)]).all()):
        hint = suggestion(name, readings_of(readings, None).sensors)
        raise InputError(f"the readings have no values of {name!r}.{hint}")
    return found


def readings_of(
    readings: Any,
    names: Sequence[str] | None,
    dt: float | None = None,
    most: MostRows | None = None,
    execution: Execution = LOCAL,
) -> Readings:
    """The named columns, or all that hold numbers. A DataFrame's time is in a column, or else in its index."""
    if isinstance(readings, pd.DataFrame):
        readings = _with_clock(readings).to_csv(index=False).encode(errors="replace")
    if not isinstance(readings, str | PathLike | bytes):
        raise InputError(f"readings are a file or a DataFrame, not a {type(readings).__name__}.")
    return read_readings(readings if isinstance(readings, bytes) else Path(readings), names, dt, most, execution)


def _with_clock(frame: pd.DataFrame) -> pd.DataFrame:
    """An index of whole numbers with no name is what pandas numbers rows with, so it counts steps."""
    index = frame.index
    if isinstance(index, pd.MultiIndex):
        return frame.reset_index(allow_duplicates=True)
    numbered = index.dtype.kind in "iu" and index.name is None
    stamped = any(kind.kind == "M" for kind in frame.dtypes)
    if index.name is None and (names_a_clock(list(map(str, frame.columns))) or (numbered and stamped)):
        frame = frame.reset_index(drop=True)
    else:
        counts = numbered and not (len(index) and epoch_unit(float(index[0])))
        name = str(index.name) if names_a_clock([str(index.name)]) else "step" if counts else "time"
        frame = frame.rename_axis(name).reset_index(allow_duplicates=True)
    for at, kind in enumerate(frame.dtypes):
        if kind.kind == "m":
            frame.isetitem(at, frame.iloc[:, at].dt.total_seconds())
            frame.columns = pd.Index([*frame.columns[:at], f"{frame.columns[at]} (s)", *frame.columns[at + 1 :]])
    return frame


def dates_of(times: Sequence[str], seconds: Sequence[float] | None) -> list[datetime] | None:
    """The dates that a record's times write, on its own clock, or None if they are no dates.

    `seconds` are the same times as they were read, and settle whether the day or the month comes first.

    >>> [str(date) for date in dates_of(["1/2/2017", "1/3/2017"], [0, 86400])]
    ['2017-01-02 00:00:00', '2017-01-03 00:00:00']
    """
    if not times or seconds is None or is_clock_time(times[0]):
        return None
    orders = []
    for day_first in (True, False):
        found = (from_epoch(number(time) or 0) or moment(time, day_first=day_first) for time in times)
        if len(dates := [date.replace(tzinfo=None) for date in found if date]) == len(times):
            orders.append(dates)
    span = seconds[-1] - seconds[0]
    return min(orders, key=lambda dates: abs((dates[-1] - dates[0]).total_seconds() - span), default=None)


def check_table_path(path: Path) -> None:
    """Refuse a file name before a long run, not after it."""
    if plain_suffix(path) not in (".csv", ".tsv", ".xlsx"):
        raise InputError(f"{path}: a table is written as .csv, .tsv or .xlsx. End the name with one of them.")


def write_tables(tables: Mapping[str, pd.DataFrame], path: Path) -> tuple[Path, ...]:
    """A workbook holds every table. Otherwise the first goes in the file, and each other one beside it."""
    check_table_path(path)
    suffix = plain_suffix(path)
    if suffix == ".xlsx":
        files = {path: workbook_bytes(tables)}
    else:
        files = {file: table_bytes(tables[title], suffix) for title, file in _beside(path, list(tables)).items()}
    write_files(files)
    return tuple(files)


def write_estimates(found: Estimates, path: Path, execution: Execution = LOCAL) -> tuple[Path, ...]:
    """Write as `write_tables` does. The text of a long record is made a piece at a time."""
    size, suffix = max(1, _PIECE // len(found.states)), plain_suffix(path)
    if suffix == ".xlsx" or len(found.times) <= size:
        return write_tables(found.tables(), path)
    places, firsts = _beside(path, list(found.rows(slice(1)).tables())), range(0, len(found.times), size)

    def pieces(done: int, title: str) -> Iterator[bytes]:
        for first in firsts:
            execution.progress((done + first / len(found.times)) / len(places), f"Writing {places[title].name}")
            content = table_bytes(found.rows(slice(first, first + size)).tables()[title], suffix)
            yield content.removeprefix(header(title)) if first else content

    def header(title: str) -> bytes:
        return table_bytes(found.rows(slice(1)).tables()[title][:0], suffix)

    write_files({file: pieces(done, title) for done, (title, file) in enumerate(places.items())})
    return tuple(places.values())


def estimates_json(found: Estimates) -> Iterator[str]:
    """The JSON of `to_dict`, in pieces, so that a long record's numbers are never all held as objects."""
    whole = found.rows(slice(0)).to_dict() | {"verdict": found.verdict}
    size = max(1, _PIECE // len(found.states))
    for place, (key, value) in enumerate(whole.items()):
        yield f"{', ' if place else '{'}{json.dumps(key)}: "
        if key in BY_ROW and value is not None:
            for first in range(0, len(found.times), size):
                rows = plain(getattr(found, key)[first : first + size])
                yield (", " if first else "[") + json.dumps(rows, allow_nan=False)[1:-1]
        yield "]" if key in BY_ROW and value is not None else json.dumps(value, allow_nan=False)
    yield "}\n"


def _beside(path: Path, titles: Sequence[str]) -> dict[str, Path]:
    cut = path.name.lower().rindex(plain_suffix(path))
    return {
        title: path.with_name(f"{path.name[:cut]}-{title}{path.name[cut:]}") if at else path
        for at, title in enumerate(titles)
    }


def csv_text(columns: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """Rows as CSV in which no cell is a formula."""
    return delimited(pd.DataFrame(rows, columns=list(columns), dtype=object))
