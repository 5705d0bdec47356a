"""A table with named columns, found in a grid however it was saved, whose errors name the line."""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from reobserve.analytics.arrays import FloatArray, IntArray
from reobserve.analytics.errors import InputError
from reobserve.analytics.model.fields import Field, Kind, seconds_in
from reobserve.analytics.model.names import counted, find, listed, locate, name_key, suggestion
from reobserve.ingest.source import Source, open_source, placed
from reobserve.ingest.tabular import leniency
from reobserve.ingest.tabular.cells import SPREADSHEET_ERRORS, doubtful_numbers, number, tidy_names, unguarded, whole
from reobserve.ingest.tabular.columns import Columns, header_key
from reobserve.ingest.tabular.rows import HEADER_WITHIN, WHITESPACE, HeaderScore, Rows, text_grid
from reobserve.ingest.tabular.workbooks import is_workbook, read_sheets

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Table:
    """The rows below a header. `positions` says where each recognised column is; an absent one reads as blank."""

    grid: Rows
    positions: Mapping[str, int]
    header: Sequence[str] = ()

    def __len__(self) -> int:
        return len(self.grid.rows)

    def __contains__(self, column: str) -> bool:
        return column in self.positions

    @property
    def notes(self) -> tuple[str, ...]:
        """What was skipped or guessed."""
        return self.grid.notes

    def error(self, row: int, problem: str) -> InputError:
        """The error for a problem in one row, counted from 0."""
        return self.grid.error(row, problem)

    def cells(self, column: str) -> list[str]:
        """The trimmed text of a column."""
        at = self.positions.get(column)
        return [row[at] if at is not None and at < len(row) else "" for row in self.grid.rows]

    def filled(self, column: str) -> list[str]:
        """The cells of a column in which each row needs a name."""
        cells = self.cells(column)
        for cell in {"", *SPREADSHEET_ERRORS}.intersection(cells):
            problem = f"is the spreadsheet error {cell}" if cell else "is missing"
            raise self.error(cells.index(cell), f"the {column} {problem}. Fill it in or remove the row.")
        return cells

    def names(self, column: str) -> list[str]:
        """The names in a column that brings them in."""
        cells = self.filled(column)
        distinct = list(dict.fromkeys(cells))
        return list(map(dict(zip(distinct, tidy_names(distinct), strict=True)).__getitem__, cells))

    def owners(self, column: str) -> tuple[tuple[str, ...], IntArray]:
        """The distinct names that a column brings in, in name order, and the position of each row's among them."""
        cells = self.names(column)
        names = tuple(sorted(set(cells), key=name_key))
        return names, locate(names, cells, column)

    def locate(self, column: str, names: Sequence[str], kind: str, advice: str = "") -> IntArray:
        """The positions of a column's cells among known names, which are in name order."""
        cells = self.filled(column)
        index = {name: at for at, name in enumerate(names)} if 30 * len(cells) > len(names) else {}
        found = [index[cell] if cell in index and cell[0] != "'" else find_cell(names, cell) for cell in cells]
        if None in found:
            row = found.index(None)
            name = unguarded(cells[row])
            raise self.error(row, f"{kind} {name!r} is not in the model.{suggestion(name, names)}{advice}")
        return np.array(found, dtype=np.int32)

    def numbers(self, column: str, *, negative: bool = True, blanks: frozenset[str] = frozenset()) -> FloatArray:
        """Finite numbers, with NaN for a blank cell and for the lower-case words in `blanks`."""
        cells = self.cells(column)
        if blanks:
            cells = ["" if cell.casefold() in blanks else cell for cell in cells]
        joined = "".join(cells)
        try:
            values = np.array([float(cell or "nan") for cell in cells] if "_" not in joined else None, ndmin=1)
            plain = values.dtype == float
        except ValueError:
            plain = False
        if not plain:
            values = np.array([self._number(column, row, cell) for row, cell in enumerate(cells)])
            self._check_marks(column, cells)
        for row in np.flatnonzero(~np.isfinite(values)).tolist():
            if cells[row]:
                raise self.error(row, f"the {column} is {cells[row]}, but must be a finite number.")
        if not negative and np.any(values < 0):
            row = int(np.argmax(values < 0))
            raise self.error(row, f"the {column} is {cells[row]}, but cannot be negative.")
        return values

    def amounts(self, field: Field) -> FloatArray:
        """The numbers of a declared field. A delay may have a unit of time, in a cell or else in its header."""
        if field.name not in self:
            return np.full(len(self), np.nan)
        cells = self.cells(field.name) if field.kind is Kind.DELAY else []
        timed = {cell: leniency.amount(field, cell) for cell in set(cells) if cell[-1:].isalpha()}
        times = {cell: seconds for cell, seconds in timed.items() if math.isfinite(seconds)}
        values = self.numbers(field.name, negative=field.kind.least < 0, blanks=frozenset(map(str.casefold, times)))
        for row in np.flatnonzero(values < field.kind.least)[:1].tolist():
            raise self.error(row, f"the {field.name} is {values[row]:g}, but must be {field.kind.value}.")
        values *= self.scale(field)
        return (
            np.array([times.get(cell, value) for cell, value in zip(cells, values, strict=True)]) if times else values
        )

    def without_units_and_totals(self, states: Sequence[str]) -> "Table":
        """Drop the rows that look like units or totals and name none of the model's states."""
        names = [self.positions[column] for column in ("sensor", "input", "state") if column in self]
        grid, _ = leniency.without_units_and_totals(
            self.grid, names, lambda named: find_cell(states, named[-1]) is not None
        )
        return replace(self, grid=grid)

    def scale(self, field: Field) -> float:
        """What turns the unit in the header of a delay, as in `Delay (h)`, into seconds. Otherwise 1."""
        unit = _unit(self.header[self.positions[field.name]]) if field.kind is Kind.DELAY else ""
        return seconds_in(f"1 {unit}") or 1.0

    def choices(self, column: str, meanings: Mapping[str, T], expected: str) -> list[T | None]:
        """The meaning of each cell, whatever its case, and None for a blank."""
        cells = self.cells(column)
        keys = {cell: whole(cell).casefold() for cell in dict.fromkeys(cells)}
        for cell, key in keys.items():
            if cell and key not in meanings:
                raise self.error(cells.index(cell), f"the {column} is {cell!r}, but must be {expected}.")
        return [meanings.get(keys[cell]) for cell in cells]

    def _check_marks(self, column: str, cells: Sequence[str]) -> None:
        if "," in "".join(cells) and (doubtful := doubtful_numbers(cells, self.grid.delimiter)):
            row = next(row for row, cell in enumerate(cells) if cell in doubtful)
            raise self.error(
                row,
                f"the {column} {cells[row]!r} could be a decimal or thousands. Write it without grouping, "
                "and use one decimal mark in the whole column.",
            )

    def _number(self, column: str, row: int, cell: str) -> float:
        value = number(cell) if cell else math.nan
        if value is None:
            advice = " Open the workbook and save it, to store the formula's value." * cell.startswith("=")
            raise self.error(row, f"the {column} {cell[:60]!r} is not a number.{advice}")
        return value


def read_table(source: str | Path | bytes | Source, columns: Columns, origin: str | None = None) -> Table:
    """Read a small table from a path or from bytes: CSV, TSV or xlsx, with all the ordinary mess."""
    opened = source if isinstance(source, Source) else open_source(source, origin)
    return table_of(read_grid(opened, columns.score, columns.kind), columns)


def read_grid(source: Source, score: HeaderScore, sheet: str) -> Rows:
    """The text, or of a workbook the sheet of the given title, or else the first of those with a header."""
    if not is_workbook(source):
        return text_grid(source, score)
    sheets = read_sheets(source)
    if sheet in sheets:
        return sheets[sheet]
    grid, *others = [grid for grid in sheets.values() if header_row(grid, score) is not None] or [*sheets.values()]
    return replace(grid, notes=tuple(f"{other.origin} was ignored." for other in others))


def header_row(grid: Rows, score: HeaderScore) -> int | None:
    """The first of the rows near the top that name the most columns."""
    rows = grid.rows[: HEADER_WITHIN + 1]
    scores = [score(row) for row in rows[:HEADER_WITHIN]]
    if grid.delimiter == WHITESPACE:
        # Split at spaces, a sentence such as "flows from pumps to tanks" names columns too.
        scores = [
            s if at + 1 == len(rows) or len(rows[at + 1]) <= len(rows[at]) <= 2 * s else 0
            for at, s in enumerate(scores)
        ]
    return scores.index(max(scores)) if any(scores) else None


def table_of(grid: Rows, columns: Columns) -> Table:
    """Find the header, and check that the rows fit under it."""
    at = header_row(grid, columns.score)
    if at is None:
        raise missing_header(grid, columns)
    header, lenient = grid.rows[at], leniency.lenient_fields(columns.kind)
    # Instrument lists have a `Unit` beside each of several numbers. Which one is the sensor's cannot be told.
    keys = [header_key(cell) for cell in header]
    repeated = {key for key, count in Counter(keys).items() if count > 1 and columns.recognised([key]) & lenient.keys()}
    with placed(grid.place(at)):
        positions = columns.positions(["" if key in repeated else cell for key, cell in zip(keys, header, strict=True)])
    named = [positions[column] for column in columns.required if column in positions]
    body, units = leniency.without_units_and_totals(below_header(grid, at), named, all)
    if "delay" in positions and (unit := "".join(units[positions["delay"] :][:1])):
        header = [f"{cell} ({unit})" if column == positions["delay"] else cell for column, cell in enumerate(header)]
    body, useless = leniency.with_blanks(body, columns.kind, positions)
    positions = {column: place for column, place in positions.items() if column not in useless}
    notes = (f"{grid.origin}: {note}" for note in leniency.column_notes(body, columns.kind, positions, header))
    body = replace(body, notes=(*body.notes, *notes))
    if "delay" in positions and not seconds_in(f"1 {(unit := _unit(header[positions['delay']]))}"):
        note = f"{grid.origin}: the delays are left in {unit!r}. Only ms, s, min, h and d are turned into seconds."
        body = replace(body, notes=(*body.notes, note))
    if ignored := [cell for column, cell in enumerate(header) if cell and column not in positions.values()]:
        absent = [column for column in columns.optional if column not in positions and len(column) > 3]
        absent = [column for column in absent if column not in columns.recognised(header)]
        hints = "".join(_near(cell, absent) for cell in ignored)
        note = f"{grid.origin}: ignored the column{'s' * (len(ignored) > 1)} {listed(list(map(repr, ignored)))}."
        body = replace(body, notes=(*body.notes, note + hints))
    return Table(body, positions, header)


def below_header(grid: Rows, at: int) -> Rows:
    """The rows under a header, without repeats of it. One that is too long or cut off is refused."""
    header = grid.rows[at]
    kept = [row for row in range(at + 1, len(grid.rows)) if grid.rows[row] != header]
    notes = grid.notes + ((f"{grid.origin}: skipped {counted(at, 'row')} above the header.",) if at else ())
    body = replace(grid, rows=[grid.rows[row] for row in kept], lines=[grid.lines[row] for row in kept], notes=notes)
    for row, cells in enumerate(body.rows if grid.delimiter else ()):
        if len(cells) > len(header) and any(cells[len(header) :]):
            advice = f"Put quotes round a name or number that holds {grid.delimiter!r}."
            raise body.error(row, f"it has {len(cells)} fields and the header has {len(header)}. {advice}")
    if body.rows and grid.unfinished and len(body.rows[-1]) < min(map(len, [header, *body.rows[:-1]])):
        raise body.error(-1, f"it ends after {len(body.rows[-1])} of {len(header)} fields. Is the file cut off?")
    return body


def missing_header(grid: Rows, columns: Columns) -> InputError:
    """Say which column the row that looks most like a header lacks."""
    rows = grid.rows[:HEADER_WITHIN]
    at = max(range(len(rows)), key=lambda row: (len(columns.recognised(rows[row])), len(rows[row]) > 1))
    absent = [column for column in columns.required if column not in columns.recognised(rows[at])]
    found = listed([repr(cell[:30]) for cell in rows[at] if cell])
    wanted = " and ".join(map(repr, absent or columns.required))
    hints = "".join(_near(cell, absent) for cell in rows[at][:50])
    return grid.error(at, f"the {columns.kind} table needs a header with {wanted}, but this row has {found}.{hints}")


def find_cell(names: Sequence[str], cell: str) -> int | None:
    """The position, among names in name order, of the one that a cell means."""
    spellings = (unguarded(cell), cell, whole(cell), f"{cell}.0")
    return next((at for name in spellings if (at := find(names, name)) is not None), None)


def _unit(header: str) -> str:
    return found[1] if (found := re.search(r"[(\[](.*?)[)\]]", header)) else ""


def _near(header: str, columns: Sequence[str]) -> str:
    from difflib import get_close_matches

    near = get_close_matches(header_key(header), columns, n=1, cutoff=0.75)
    return f" Is {header!r} meant to be {near[0]!r}?" if near else ""
