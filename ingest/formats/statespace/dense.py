"""A matrix written out as a table, with or without names along its top and side."""

from collections import Counter
from dataclasses import replace

import numpy as np

from reobserve.analytics.errors import InputError
from reobserve.analytics.model.names import numbered, suggestion
from reobserve.ingest.edges import edge_system, noted
from reobserve.ingest.options import Model
from reobserve.ingest.tabular.cells import number, tidy_names, whole
from reobserve.ingest.tabular.columns import EDGES, header_key
from reobserve.ingest.tabular.rows import Rows
from reobserve.ingest.tabular.table import Table

COLUMN_TO_ROW = "An entry in row i, column j means that j influences i"

_SOURCES_DOWN = ("from", "source", "fromto", "sourcetarget")


def has_names_on_both_sides(grid: Rows) -> bool:
    """Whether the first row and the first column hold the same names, round a corner that is not a number."""
    top, count = grid.rows[0], len(grid.rows) - 1
    corner = top[0] if len(top) > count else ""
    if not count or len(top) - count not in (0, 1) or number(corner) is not None or len(grid.rows[1]) > count + 1:
        return False
    if len(top) == count and len(grid.rows[1]) == count:
        return False
    same = {whole(row[0]) for row in grid.rows[1:]} == set(map(whole, top[-count:]))
    return (
        same
        and sum(not _is_entry(cell) for cell in grid.rows[1][1:]) <= (count > 2)
        and (count > 2 or not corner or number(top[-1]) is None)
    )


def is_matrix(grid: Rows) -> bool:
    """Whether rows with no edge header are a matrix. If they could as well be edges, the user must say."""
    top, body = grid.rows[0], grid.rows[1:] or grid.rows
    width, count = len(body[0]), len(grid.rows)
    if EDGES.recognised(top[:3]):
        return False
    _refuse_one_bad_cell(grid)
    if not top[0] and any(top[1:]) and any(cell and _is_entry(cell) for cell in body[-1][1:2] + body[0][1:2]):
        return True
    if not all(_is_entry(cell) for row in body[:50] for cell in row[1:]):
        return False
    if not all(_is_entry(row[0]) for row in body[:50]):
        return width > 3
    identifiers = all(whole(cell).isdigit() for row in body[:1000] for cell in row[:2])
    if not all(map(_is_entry, top)):
        return count == width + 1 and (not identifiers or width > 3 or _refuse_ambiguous(grid))
    if width > 3 or width == 1:
        return width > 1 or count == 1
    if count == width or (count == width + 1 and top == ["0", "1", "2"]):
        return not identifiers or _refuse_ambiguous(grid)
    # Fractions and negative numbers can be names, but in so few rows they are likelier a matrix of the wrong shape.
    return not identifiers and count < 6


def read_matrix(grid: Rows) -> Model:
    """Read A. A blank cell is a zero, and rows may come in another order than the columns that name them."""
    top = grid.rows[0]
    counting = len(grid.rows) == len(top) + 1 and top == [str(at) for at in range(len(top))]
    both = has_names_on_both_sides(grid) or (not top[0] and len(grid.rows) > 1 and not all(map(_is_entry, top)))
    headed = both or counting or not all(map(_is_entry, top[1:] or top))
    body = replace(grid, rows=grid.rows[headed:], lines=grid.lines[headed:])
    if not body.rows:
        raise grid.error(0, "the matrix has names but no rows. Is the file cut off?")
    sided = both or not _is_entry(body.rows[0][0])
    count = len(body.rows)
    width = max(len(row) - sided for row in body.rows)
    if headed and not grid.delimiter:
        width = max(width, len(top) - sided)
    for at, row in enumerate(body.rows if grid.delimiter else ()):
        if len(row) - sided != width:
            raise body.error(at, f"it has {len(row) - sided} entries, and another row has {width}. Is it cut off?")
    if width == count + 1 and not any(row[-1] for row in grid.rows):
        width, top = count, top[:-1]
    if width != count:
        raise InputError(
            f"{grid.origin}: A must be square, but it is {count} × {width}. If it lists edges, give --format edges."
        )
    side = Table(body, {"name": 0}).names("name") if sided else None
    states = tidy_names(top[-count:]) if headed else side or list(numbered("x", count))
    if len(states) < count or "" in states:
        raise grid.error(0, f"the matrix has {count} columns, and some have no name.")
    for names in (states, side or states):
        if len(set(names)) < count:
            raise InputError(f"{grid.origin}: state {Counter(names).most_common(1)[0][0]!r} is named twice.")
    index = {name: at for at, name in enumerate(states)}
    for at, name in enumerate(side or ()):
        if name not in index:
            raise body.error(at, f"state {name!r} has a row but no column.{suggestion(name, states)}")
    # One long column lets every cell help to settle the decimal mark.
    cells = [
        (at, column, cell)
        for at, row in enumerate(body.rows)
        for column, cell in enumerate(row[sided:])
        if cell not in ("", "0")
    ]
    long = replace(body, rows=[[cell] for _, _, cell in cells], lines=[body.lines[at] for at, _, _ in cells])
    values = Table(long, {"entry": 0}).numbers("entry")
    rows = np.array([index[side[at]] if side else at for at, _, _ in cells], dtype=np.int32)[values != 0]
    columns = np.array([column for _, column, _ in cells], dtype=np.int32)[values != 0]
    direction = COLUMN_TO_ROW
    if headed and len(top) > count and header_key(top[0]) in _SOURCES_DOWN:
        rows, columns, direction = columns, rows, f"The corner says {top[0]!r}, so each row influences its columns"
    return Model(noted(edge_system(grid.origin, states, columns, rows, values[values != 0]), *grid.notes), direction)


def _refuse_one_bad_cell(grid: Rows) -> None:
    """A square of numbers with one bad cell is no list of edges between states with names such as 0.25."""
    if len(grid.rows) > 2 and all(len(row) == len(grid.rows) for row in grid.rows):
        spoilt = [(at, cell) for at, row in enumerate(grid.rows[:50]) for cell in row if not _is_entry(cell)]
        numbers = [cell for row in grid.rows[:50] for cell in row[:2] if cell and _is_entry(cell)]
        if len(spoilt) == 1 and not all(whole(cell).isdigit() for cell in numbers):
            at, cell = spoilt[0]
            raise grid.error(at, f"the entry {cell[:60]!r} is not a number. If these are edges, give --format edges.")


def _is_entry(cell: str) -> bool:
    return not cell or number(cell) is not None


def _refuse_ambiguous(grid: Rows) -> bool:
    raise InputError(
        f"{grid.origin}: these rows could be a matrix or a list of edges. Give --format matrix or --format edges."
    )
