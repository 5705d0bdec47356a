"""A list of instruments by type and place, as grids and water networks have them, rewritten as a sensors table."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from reobserve.analytics.errors import InputError
from reobserve.ingest.options import TableSource
from reobserve.ingest.overlay import given_table
from reobserve.ingest.tabular.columns import SENSORS, Columns
from reobserve.ingest.tabular.table import Table


@dataclass(frozen=True)
class Term:
    """One state in a sensor's reading, from a `row` of the list. `cells` are that row's, by column.

    `noise` and `offset` are this term's own. They count only for a sensor none of whose rows gives one.
    """

    row: int
    cells: dict[str, str]
    state: str
    gain: float
    noise: float = math.nan
    offset: float = 0.0


def preview(sensors: TableSource | None, columns: Columns) -> Table | None:
    """The list, to choose a model by. None if it cannot be read, and its reader will later say why."""
    if sensors is None or (isinstance(sensors, str | Path) and not Path(sensors).expanduser().is_file()):
        return None
    try:
        return given_table(sensors, columns)
    except InputError:
        return None


def cells_by_row(table: Table) -> list[dict[str, str]]:
    """Each row's cells by column. A column that the table lacks reads as blank."""
    columns = map(table.cells, table.positions)
    return [defaultdict(str, zip(table.positions, row, strict=True)) for row in zip(*columns, strict=True)]


def sensors_table(table: Table, terms: Sequence[Term], notes: Sequence[str]) -> Table:
    """The table with a row for each term, which keeps the line of the list that it came from."""
    own = ("sensor", "state", "gain", "device", "unit", "noise", "offset")
    header = list(dict.fromkeys((*own, *(column for column in table.positions if column in SENSORS.optional))))
    rows = [
        [term.cells["sensor"], term.state, repr(term.gain), *map(term.cells.__getitem__, header[3:])] for term in terms
    ]
    lines = [table.grid.lines[term.row] for term in terms]
    grid = replace(table.grid, rows=rows, lines=lines, notes=(*table.notes, *notes))
    table = Table(grid, {column: at for at, column in enumerate(header)}, header)
    by_sensor: dict[str, dict[str, Term]] = defaultdict(dict)
    for term in terms:
        by_sensor[term.cells["sensor"]][term.state] = term
    for column, combined in (("noise", max), ("offset", math.fsum)):
        given = {row[0] for row in rows if row[table.positions[column]]}
        # The figures that are filled in have a decimal point, so those of the file are written alike.
        for row, value in zip(rows, table.numbers(column).tolist(), strict=True):
            if row[0] not in given:
                value = combined(getattr(term, column) for term in by_sensor[row[0]].values())
            row[table.positions[column]] = "" if math.isnan(value) else repr(value)
    return table
