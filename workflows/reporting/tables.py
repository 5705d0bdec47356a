"""Tables in and out of the faces: recorded readings, results and query rows."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from reobserve.analytics.errors import InputError
from reobserve.analytics.model.names import suggestion
from reobserve.analytics.model.readings import Readings
from reobserve.analytics.model.system import System
from reobserve.analytics.monitoring.record import columns_for
from reobserve.ingest.export.writing import delimited, plain_suffix, table_bytes, workbook_bytes, write_files
from reobserve.ingest.tabular.cells import number
from reobserve.ingest.tabular.times import epoch_unit, from_epoch, is_clock_time, moment
from reobserve.ingest.telemetry.names import names_a_clock
from reobserve.ingest.telemetry.readings import read_readings


def readings_for(system: System, readings: Any) -> Readings:
    """The readings of a system's sensors and inputs, from a file, its bytes or a DataFrame."""
    return readings_of(readings, columns_for(system), system.dt)


def readings_to_fit(
    readings: Any, model: System | None = None, inputs: Sequence[str] = (), columns: Sequence[str] | None = None
) -> Readings:
    """The readings of the inputs, and of the model's sensors, or the given `columns`, or else all that hold numbers."""
    if model is not None and columns:
        raise InputError("a model names its own sensors, so no columns can be chosen.")
    if model is not None:
        return readings_of(readings, tuple(dict.fromkeys([*columns_for(model), *inputs])), model.dt)
    if not columns:
        return readings_of(readings, None)
    found = readings_of(readings, tuple(dict.fromkeys([*columns, *inputs])))
    for name in (name for name in columns if np.isnan(found.values[:, found.sensors.index(name)]).all()):
        hint = suggestion(name, readings_of(readings, None).sensors)
        raise InputError(f"the readings have no values of {name!r}.{hint}")
    return found


def readings_of(readings: Any, names: Sequence[str] | None, dt: float | None = None) -> Readings:
    """The named columns, or all that hold numbers. A DataFrame's time is in a column, or else in its index."""
    if isinstance(readings, pd.DataFrame):
        return read_readings(_with_clock(readings).to_csv(index=False).encode(errors="replace"), names, dt)
    if not isinstance(readings, str | PathLike | bytes):
        raise InputError(f"readings are a file or a DataFrame, not a {type(readings).__name__}.")
    return read_readings(readings if isinstance(readings, bytes) else Path(readings), names, dt)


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
        cut = path.name.lower().rindex(suffix)
        paths = [path, *(path.with_name(f"{path.name[:cut]}-{name}{path.name[cut:]}") for name in list(tables)[1:])]
        files = {file: table_bytes(table, suffix) for file, table in zip(paths, tables.values(), strict=True)}
    write_files(files)
    return tuple(files)


def csv_text(columns: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """Rows as CSV in which no cell is a formula."""
    return delimited(pd.DataFrame(rows, columns=list(columns), dtype=object))
