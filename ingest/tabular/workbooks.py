"""The sheets of an xlsx workbook as grids, so that they are read exactly as delimited text is."""

import io
import warnings
from datetime import date, time
from typing import Any

from reobserve.ingest.source import Source
from reobserve.ingest.tabular.columns import header_key
from reobserve.ingest.tabular.rows import Rows

_MAX_CELLS = 50_000_000


def is_workbook(source: Source) -> bool:
    """Whether the content is a spreadsheet file, old or new, whatever it is called."""
    zipped = source.data.startswith(b"PK") and (source.suffix == ".xlsx" or b"xl/workbook" in source.data)
    return zipped or source.data.startswith(b"\xd0\xcf\x11\xe0")


def read_sheets(source: Source) -> dict[str, Rows]:
    """Every sheet that holds anything, under the `header_key` of its title. A formula gives its saved value.

    Of `Edges (old)` and `Edges`, the shorter title has the key, and the other sheet stands under its title in quotes.
    """
    if not source.data.startswith(b"PK"):
        raise source.error("it is an old or password-protected workbook. Save it as a plain .xlsx file.")
    source.archive_members()
    import openpyxl

    with source.parsed_as("an xlsx workbook"), warnings.catch_warnings(action="ignore"):
        # Each pass hides what the other shows: a formula that was never calculated looks like a blank value.
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(source.data), read_only=True, data_only=saved) for saved in (True, False)
        )
        grids = {sheet.title: _grid(source, sheet, formulas[sheet.title]) for sheet in values.worksheets}
    titles = [title for title, grid in grids.items() if grid.rows]
    if not titles:
        raise source.error("the workbook is empty.")
    keys = {title: key for key, title in {header_key(title): title for title in sorted(titles, key=len)[::-1]}.items()}
    return {keys.get(title, repr(title)): grids[title] for title in titles}


def _grid(source: Source, sheet: Any, formulas: Any) -> Rows:
    grid = Rows(f"{source.origin}, sheet {sheet.title!r}", [], [])
    # Some writers declare wrong dimensions, which would cut the sheet short.
    sheet.reset_dimensions()
    formulas.reset_dimensions()
    written, reached, cells = formulas.iter_rows(values_only=True), 0, 0
    for at, values in enumerate(sheet.iter_rows(), 1):
        cells += len(values) + 1
        if cells > _MAX_CELLS:
            raise source.error(f"sheet {sheet.title!r} spans more than {_MAX_CELLS:,} cells. Save it as CSV.")
        row = [_text(cell.value) for cell in values]
        doubtful = [i for i, cell in enumerate(values) if _may_be_formula(cell)]
        if doubtful:
            for _ in range(at - reached):
                original = next(written)
            reached = at
            for column in doubtful:
                row[column] = _text(original[column])
        if any(row) and not row[0].startswith("# "):
            grid.rows.append(row)
            grid.lines.append(at)
    return grid


def _may_be_formula(cell: Any) -> bool:
    return cell.value is None and cell.data_type == "n" and hasattr(cell, "coordinate")


def _text(value: object) -> str:
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 1e15 else repr(value)
    if isinstance(value, date | time):
        return value.isoformat()
    return "" if value is None else str(value).strip()
