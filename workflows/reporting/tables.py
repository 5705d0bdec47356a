"""Tables in and out of the faces: recorded readings, results and query rows."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from reobserve.analytics.errors import InputError
from reobserve.analytics.model.readings import Readings
from reobserve.analytics.model.system import System
from reobserve.ingest.export.writing import delimited, plain_suffix, table_bytes, workbook_bytes, write_files
from reobserve.ingest.telemetry.readings import read_readings


def readings_for(system: System, readings: Any) -> Readings:
    """The readings of a system's sensors, from a file or a DataFrame whose first column or index is the time."""
    if isinstance(readings, pd.DataFrame):
        numbered = isinstance(readings.index, pd.RangeIndex) and readings.index.name is None
        frame = readings if numbered else readings.rename_axis(str(readings.index.name or "time")).reset_index()
        return read_readings(table_bytes(frame, ".csv"), system.sensors.names)
    if not isinstance(readings, str | PathLike):
        raise InputError(f"readings are a file or a DataFrame, not a {type(readings).__name__}.")
    return read_readings(Path(readings), system.sensors.names)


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
