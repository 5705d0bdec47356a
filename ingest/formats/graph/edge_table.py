"""CSV, TSV and whitespace text: an edge table, an edge list with no header, a dense matrix, or balances."""

import re
from dataclasses import replace

import numpy as np

from reobserve.analytics.errors import InputError
from reobserve.analytics.model.names import counted
from reobserve.analytics.model.system import System
from reobserve.ingest.balances import balances_model
from reobserve.ingest.edges import edge_fields, edge_system, noted
from reobserve.ingest.formats.registry import format_named
from reobserve.ingest.formats.statespace import dense
from reobserve.ingest.options import Model, ReadOptions
from reobserve.ingest.source import Source
from reobserve.ingest.tabular.cells import lookalikes, number, tidy_names
from reobserve.ingest.tabular.columns import BALANCES, EDGES, SENSORS
from reobserve.ingest.tabular.rows import Rows, comment_cells, text_grid
from reobserve.ingest.tabular.table import Table, header_row, missing_header, table_of

BULK_FROM_BYTES = 1_500_000

_SAMPLE_BYTES = 30_000
_COMPARED_UP_TO = 50_000
_UNDIRECTED = re.compile(r"% sym\b|# undirected graph", re.IGNORECASE)
_KONECT = re.compile(r"% (a?sym|bip)\b")
_DECLARED = re.compile(r"# Nodes: \d+ Edges: (\d{1,18})|% (\d{1,18}) \d+ \d+$")


def read(source: Source, options: ReadOptions) -> Model:
    """Read delimited text. A large, regular edge table goes through compiled loops, with the same result."""
    if len(source.data) >= BULK_FROM_BYTES and (system := _read_bulk(source, options)):
        return Model(system)
    return read_rows(text_grid(source, lambda row: EDGES.score(row) or BALANCES.score(row)), options)


def read_rows(grid: Rows, options: ReadOptions) -> Model:
    """Decide what the rows are, and read them."""
    if _holds_balances(grid, options):
        return balances_model(table_of(grid, BALANCES))
    table = _edge_table(grid, options)
    if table is None:
        return dense.read_matrix(_without_title(grid))
    ends = table.filled("source") + table.filled("target")
    cells = list(dict.fromkeys(ends))
    names = tidy_names(cells)
    for name in names:
        if "\n" in name and name.count(grid.delimiter or "\0") > 1:
            raise table.error(ends.index(cells[names.index(name)]) % len(table), "a stray quote joins several lines.")
    states = {name: at for at, name in enumerate(dict.fromkeys(names))}
    index = {cell: states[name] for cell, name in zip(cells, names, strict=True)}
    sources, targets = np.fromiter(map(index.__getitem__, ends), np.int32, len(ends)).reshape(2, -1)
    undirected = np.array([cell.casefold() == "undirected" for cell in table.cells("type")], dtype=bool)
    undirected |= _declared_undirected(grid, len(table))
    weights, fields = table.numbers("weight"), edge_fields(table)
    system = edge_system(grid.origin, list(states), sources, targets, weights, undirected, fields=fields)
    if respelt := [
        (cell, name) for cell, name in zip(cells, names, strict=True) if cell.lstrip("'") != name.lstrip("'")
    ]:
        cell, name = respelt[0]
        system = noted(system, f"{grid.origin}: tidied {counted(len(respelt), 'name')}, such as {cell!r} to {name!r}.")
    return Model(noted(system, *_lookalikes(grid.origin, system.states), *table.notes))


def _read_bulk(source: Source, options: ReadOptions) -> System | None:
    """The first lines settle the layout. Whatever is irregular after them is left to `read_rows`."""
    from reobserve.ingest.tabular.bulk import read_edges

    data = source.data if source.encoding == "utf-8" else source.text.encode()
    try:
        grid = text_grid(Source(source.origin, data[: data.rfind(b"\n", 0, _SAMPLE_BYTES) + 1]), EDGES.score)
        table = None if _holds_balances(grid, options) else _edge_table(grid, options)
    except InputError:
        return None
    if table is None or not len(table) or (edges := read_edges(data, table)) is None:
        return None
    undirected = _declared_undirected(grid, len(edges.sources))
    ends = edges.sources, edges.targets
    system = edge_system(grid.origin, edges.states, *ends, edges.weights, undirected, ordered=True, fields=edges.fields)
    return noted(system, *_lookalikes(grid.origin, system.states), *source.notes, *table.notes)


def _holds_balances(grid: Rows, options: ReadOptions) -> bool:
    if options.format and format_named(options.format).name in ("edges", "matrix"):
        return False
    return header_row(grid, BALANCES.score) is not None and header_row(grid, EDGES.score) is None


def _lookalikes(origin: str, states: tuple[str, ...]) -> tuple[str, ...]:
    """A typing error in an edge table makes a new state, so names that differ only in case or spacing get a note."""
    alike = lookalikes(states, separators=False) if len(states) <= _COMPARED_UP_TO else None
    return (f"{origin}: {alike[0]!r} and {alike[1]!r} are read as different states. Is that meant?",) if alike else ()


def _edge_table(grid: Rows, options: ReadOptions) -> Table | None:
    """The rows as edges, or None if they are a matrix."""
    wanted = format_named(options.format).name if options.format else None
    if wanted == "matrix" or (wanted != "edges" and dense.has_names_on_both_sides(_without_title(grid))):
        return None
    if (at := header_row(grid, EDGES.score)) is not None:
        table = table_of(grid, EDGES)
        above = grid.rows[at - 1] if at else []
        if len(above) == len(grid.rows[at]) and above[0] in table.cells("source") + table.cells("target"):
            raise grid.error(at, "this looks like a header, but has edges above it. Put a header on the first line.")
        return table
    for comment in reversed(grid.comments):
        header = comment_cells(comment, grid.delimiter)
        if EDGES.score(header[:2]) and len(header) == len(grid.rows[0]):
            return table_of(replace(grid, rows=[header, *grid.rows], lines=[grid.lines[0] - 1, *grid.lines]), EDGES)
    grid = _without_title(grid)
    konect = any(map(_KONECT.match, grid.comments))
    return (
        None
        if wanted != "edges" and not konect and dense.is_matrix(grid)
        else _headless(grid, konect or wanted == "edges")
    )


def _headless(grid: Rows, certain: bool) -> Table:
    """Source, target and weight by position, unless the first row may be a header that was not recognised."""
    first = grid.rows[0]
    if SENSORS.score(first):
        raise grid.error(0, "this is a sensors table. Give the model first, and this file with --sensors.")
    if first[0].startswith(("<", "{", "[")) and not certain:
        raise grid.error(0, "this looks like XML, HTML or JSON, which is not a model format. Give a table of edges.")
    weighted = len(first) > 2 and number(first[2]) is not None
    recurs = any(cell in first[:2] for row in grid.rows[1:] for cell in row[:2])
    words = not re.search(r"\d", "".join(first[:2])) and (len("".join(first[:2])) > 2 or first[0] in ("u", "i"))
    rest_numeric = len(grid.rows) > 1 and all(number(cell) is not None for row in grid.rows[1:50] for cell in row[:2])
    labelled = number(first[0]) is None and rest_numeric
    if (any(first[2:3]) and not weighted and not recurs) or (
        not (certain or weighted or recurs) and (words or labelled)
    ):
        raise InputError(f"{missing_header(grid, EDGES)} If that row is an edge, add a header or give --format edges.")
    width = max(len(first), 2)
    for at, row in enumerate(grid.rows):
        if len(row) != width and (len(row) < width or any(row[width:])):
            expected = "an edge needs a source and a target" if len(row) < 2 else f"the first edge has {width}"
            raise grid.error(at, f"it has {counted(len(row), 'field')}, but {expected}. Is the file cut off?")
    if any(first[3:]):
        grid = replace(
            grid, notes=(*grid.notes, f"{grid.origin}: ignored the columns after source, target and weight.")
        )
    return Table(grid, dict(zip(("source", "target", "weight"), range(width), strict=False)))


def _without_title(grid: Rows) -> Rows:
    """Drop leading text that cannot be a row of the table: one cell, or a sentence above rows of numbers."""
    last, start = grid.rows[-1], 0
    numeric = all(number(cell) is not None for cell in last if cell)
    for row in grid.rows[:-1]:
        filled = sum(map(bool, row))
        sentence = numeric and len(row) != len(last) and not EDGES.score(row[:2]) and row[0] and number(row[0]) is None
        if not (sentence or (filled == 1 and len(last) > 1 and row[0] and number(row[0]) is None)):
            break
        start += 1
    if not start:
        return grid
    note = f"{grid.origin}: skipped {counted(start, 'row')} of title."
    return replace(grid, rows=grid.rows[start:], lines=grid.lines[start:], notes=(*grid.notes, note))


def _declared_undirected(grid: Rows, rows: int) -> bool:
    """What the comments of a SNAP or KONECT file say, checked against its rows."""
    for comment in grid.comments:
        if comment.startswith("% bip"):
            raise InputError(f"{grid.origin}: its two columns number different things (% bip), so it is not a system.")
        if (declared := _DECLARED.match(comment)) and rows < int(declared[1] or declared[2]):
            raise InputError(
                f"{grid.origin}: it has {counted(rows, 'edge')}, fewer than its comment {comment!r} declares. "
                "Is it cut off? If not, correct the comment."
            )
    return any(map(_UNDIRECTED.match, grid.comments))
