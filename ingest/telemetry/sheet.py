"""A record as columns of text under a header, from delimited text, a workbook or Parquet.

Text is split a piece at a time and each column is packed, so that a long record takes little more memory than its file.
"""

import ctypes
import io
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice, zip_longest
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from reobserve.analytics.arrays import BoolArray, FloatArray, IntArray
from reobserve.analytics.errors import InputError
from reobserve.analytics.model.names import counted
from reobserve.ingest.isolation import isolated
from reobserve.ingest.source import Source
from reobserve.ingest.tabular.cells import COMMENT_MARKS, SPREADSHEET_ERRORS, number
from reobserve.ingest.tabular.columns import header_key
from reobserve.ingest.tabular.rows import DELIMITERS, Rows, cells_of, comment_cells, delimiter_of, quoted_cells
from reobserve.ingest.tabular.table import read_grid
from reobserve.ingest.tabular.workbooks import is_workbook
from reobserve.ingest.telemetry.contents import BLANK, BLANKS, NUMBER, WORD, kind_of
from reobserve.ingest.telemetry.headers import Head, Named, head_of
from reobserve.ingest.telemetry.names import TAGS, VALUES, is_label, names_a_clock

MAX_CELLS = 100_000_000
# The lines among which the header is sought, the cells that are split at once, and the most rows of a footer.
_HEAD, _PIECE, _FOOTER = 600, 20_000, 30
_SAMPLE = 200
_SINGLY_QUOTED = re.compile(r"^'([^']*)'$")
# The most times that a record may have, given about how many columns of numbers it has.
MostRows = Callable[[int], int]
_Line = tuple[int, list[str], bool]


@dataclass(frozen=True, eq=False)
class Column:
    """The trimmed cells of a column, as an Arrow array of strings."""

    cells: Any

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, row: int) -> str:
        return str(self.cells[int(row)].as_py())

    def take(self, rows: IntArray) -> "Column":
        """The cells of some rows, which are in order."""
        return self if len(rows) == len(self) else Column(self.cells.take(rows))

    def without(self, marked: BoolArray) -> "Column":
        """The column with the marked cells emptied."""
        return Column(pc.if_else(marked, "", self.cells)) if marked.any() else self

    def filled_from(self, other: "Column") -> "Column":
        """The column with another's cells in place of its blanks."""
        return Column(pc.if_else(self._blank(), other.cells, self.cells))

    def _blank(self) -> Any:
        return pc.is_in(pc.utf8_lower(self.cells), pa.array(sorted(BLANKS)))

    def coded(self) -> tuple[list[str], IntArray]:
        """The distinct cells in the order of their first rows, and each row's place among them."""
        found = self.cells.dictionary_encode().combine_chunks()
        return found.dictionary.to_pylist(), found.indices.to_numpy()

    def floats(self) -> FloatArray | None:
        """The numbers, with NaN for an empty cell. None unless all are written plainly."""
        try:
            return np.asarray(pc.if_else(pc.equal(self.cells, ""), "nan", self.cells).cast(pa.float64()).to_numpy())
        except pa.ArrowInvalid:
            return None

    def numbers(self) -> FloatArray:
        """The numbers, with NaN for anything else."""
        if (plain := self.floats()) is not None:
            return plain
        distinct, codes = self.coded()
        return np.array([number(cell) for cell in distinct], dtype=float)[codes]

    @cached_property
    def sample(self) -> list[str]:
        """Cells that are not blank, from all through the column."""
        some = self.take(np.arange(0, len(self), max(1, len(self) // (20 * _SAMPLE)) | 1, dtype=np.int32))
        filled = some.cells.filter(pc.invert(some._blank()))
        filled = filled if len(filled) >= _SAMPLE else self.cells.filter(pc.invert(self._blank()))
        rows = np.unique(np.linspace(0, len(filled) - 1, min(_SAMPLE, len(filled))).astype(int))
        return list(filled.take(rows).to_pylist())

    @cached_property
    def kind(self) -> str:
        """What most of those cells hold."""
        kinds = list(map(kind_of, self.sample))
        return max(sorted(set(kinds)), key=kinds.count, default=BLANK)


@dataclass(frozen=True, eq=False)
class Sheet:
    """The columns of a record, with the `lines` of its rows. `top` has the header as its one row, and the notes."""

    top: Rows
    units: Sequence[str]
    columns: Sequence[Column]
    lines: IntArray

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def header(self) -> list[str]:
        """The name of each column."""
        return self.top.rows[0]

    def error(self, row: int, problem: str) -> InputError:
        """The error for a problem in one row."""
        return replace(self.top, lines=[int(self.lines[row])]).error(0, problem)

    def distinct(self, column: Column, rows: IntArray | None = None) -> tuple[Rows, IntArray]:
        """A row for each distinct cell of a column, on the line where it first stands, and each cell's place in them.

        `rows` are those of the sheet that the column holds, if not all.
        """
        cells, codes = column.coded()
        first = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
        lines = self.lines[first if rows is None else rows[first]]
        return replace(self.top, rows=[[cell] for cell in cells], lines=lines.tolist()), codes


def release_memory() -> None:
    """Give back what the allocators have kept of a record's text, which is more than its numbers take."""
    pa.default_memory_pool().release_unused()
    if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "malloc_trim"):
        library.malloc_trim(0)


def read_sheet(source: Source, named: Named, most_rows: MostRows | None = None) -> Sheet:
    """The record in a file. With `most_rows`, one that plainly has more times than that is refused unread."""
    if source.data.startswith(b"PAR1"):
        return isolated("PyArrow", _parquet, source)
    lines: Iterator[_Line]
    if is_workbook(source):
        grid = read_grid(source, lambda row: named(row) + names_a_clock(row), "readings")
        lines, count = ((at, row, False) for at, row in zip(grid.lines, grid.rows, strict=True)), len(grid.rows)
    else:
        delimiter = _delimiter([line for _, line in islice(_text(source), _HEAD) if line.strip()], named)
        grid = Rows(source.origin, [], [], delimiter, unfinished=source.data[-2:].strip(b"\0")[-1:] not in b"\r\n")
        lines, count = _split(source, delimiter), max(source.data.count(b"\n"), source.data.count(b"\r"))
    first = list(islice(lines, _HEAD))
    if all(is_comment for _, _, is_comment in first):
        raise source.error("it holds only comments and blank lines.")
    grid = replace(grid, rows=[row for _, row, _ in first], lines=[at for at, _, _ in first])
    head = head_of(grid, {place for place, (_, _, is_comment) in enumerate(first) if is_comment}, named)
    if len(first) == _HEAD:
        # Blank lines and a footer are allowed for.
        rows = int(0.99 * count * (_HEAD - head.start) / (grid.lines[-1] + 1 - grid.lines[min(head.start, _HEAD - 1)]))
        _check_size(
            source,
            rows,
            len(head.header),
            most_rows(head.shape.kinds.count(NUMBER) - 1) if most_rows and _is_row_a_time(head) else None,
        )
    notes = (*(source.notes if grid.delimiter else grid.notes), *head.notes)
    top = replace(grid, rows=[list(head.header)], lines=[grid.lines[head.row]], notes=notes)
    return _packed(
        top,
        head,
        chain(first[head.start :], lines),
        lambda at: source.execution.progress(0.8 * min(at / (count + 1), 1), "Reading"),
    )


def _check_size(source: Source, rows: int, width: int, most_rows: int | None) -> None:
    if rows * width > MAX_CELLS:
        raise source.error(
            f"it has about {rows:,} rows of {width} cells, and the limit is {MAX_CELLS:,} cells. Split it."
        )
    if most_rows and rows > most_rows:
        raise source.error(f"it has about {rows:,} rows, and at most {most_rows:,} fit in memory. Split the record.")


def _is_row_a_time(head: Head) -> bool:
    """Whether each row plainly has a time of its own: no column could name a tag or a device, and no time repeats."""
    times = [row[head.shape.key or 0 :][:1] for row in head.shape.sample]
    labelled = any(is_label(name) or header_key(name) in (*TAGS, *VALUES) for name in head.header)
    return not labelled and WORD not in head.shape.kinds and all(times.count(time) == 1 for time in times)


def _text(source: Source) -> Iterator[tuple[int, str]]:
    """Each line with its number. A file that is no text raises the source's own error."""
    try:
        for at, line in enumerate(io.TextIOWrapper(io.BytesIO(source.data), source.encoding), 1):
            if "\0" in line:
                raise UnicodeError
            yield at, line.rstrip("\n\x1a").replace("\ufeff", "")
    except UnicodeError:
        _ = source.text  # Decoding it whole raises the error that says where and why.
        raise


def _delimiter(lines: Sequence[str], named: Named) -> str:
    """The mark that parts the rows of data, whatever the lines above them hold."""
    plain = [line for line in lines if not line.lstrip().startswith(COMMENT_MARKS)]
    late = plain[max(len(plain) // 2, len(plain) - 40) :]
    common = [mark for mark in DELIMITERS if 2 * sum(mark in line for line in late) > len(late)]
    # A comma in every row and in no line of words is a decimal one.
    worded = [line for line in lines if re.search(r"[^\W\d_eE]", line)]

    def readable(mark: str) -> float:
        return float(np.mean([kind_of(cell) != WORD for line in late for cell in cells_of(line, mark)]))

    if len(common) > 1 or (common and (common != [","] or any("," in line for line in worded or plain[:1]))):
        best = max(common, key=readable)
        if best != "\t" or readable(best) >= min(0.5, readable(" ")):
            return best
    if not common and late and min(len(line.split()) for line in late) > 1 and readable(" ") > 0.5:
        return " "
    return delimiter_of(plain, lambda row: named(row) + sum(kind_of(cell) == WORD for cell in row))


def _split(source: Source, delimiter: str) -> Iterator[_Line]:
    """The line, the cells and whether it is a comment, of each row that is not blank."""
    remaining = _text(source)
    for at, line in remaining:
        if line.lstrip(" ").startswith(COMMENT_MARKS) and line.split(delimiter)[0].strip() not in SPREADSHEET_ERRORS:
            yield at, comment_cells(line, delimiter) or [""], True
            continue
        quoted = '"' in line and delimiter != " "
        if any(row := quoted_cells(source, at, line, remaining, delimiter) if quoted else cells_of(line, delimiter)):
            yield at, [_SINGLY_QUOTED.sub(r"\1", cell) for cell in row] if "'" in line else row, False


def _body(top: Rows, head: Head, lines: Iterable[_Line], notes: list[str]) -> Iterator[tuple[int, list[str]]]:
    """The rows of data. A block of header lines may come again, and the rows under it may have other columns."""
    header, shape = top.rows[0], head.shape
    clock = header[shape.key] if shape.key is not None and shape.key < len(header) else ""
    labels, comments, width = {row[0] for row in head.block if row[0]}, [], len(header)
    places: list[int] | None = None
    for at, row, is_comment in lines:
        if is_comment:
            comments.append(at)
        elif row in head.block or ((row[0] in labels or (clock and clock in row)) and not _is_data(row, head, places)):
            if clock and clock in row and len(set(row)) == len(row):
                header += [name for name in row if name not in header]
                places, width = [row.index(name) if name in row else -1 for name in header], len(row)
        elif len(row) > width and any(row[width:]) and top.delimiter and _is_data(row, head, places):
            advice = f"Put quotes round a name or number that holds {top.delimiter!r}."
            raise replace(top, lines=[at]).error(0, f"it has {len(row)} fields and the header has {width}. {advice}")
        else:
            yield at, row if places is None else [row[each] if 0 <= each < len(row) else "" for each in places]
    if comments:
        notes.append(
            f"{top.origin}: skipped {counted(len(comments), 'comment line')}, the first on line {comments[0]}."
        )


def _is_data(row: list[str], head: Head, places: Sequence[int] | None) -> bool:
    return head.shape.is_data(row if places is None else [row[at] if 0 <= at < len(row) else "" for at in places])


def _packed(top: Rows, head: Head, lines: Iterable[_Line], reached: Callable[[int], None]) -> Sheet:
    notes: list[str] = []
    body, header, size = _body(top, head, lines, notes), top.rows[0], max(_FOOTER + 1, _PIECE // len(head.header))
    chunks: list[list[Any]] = []
    numbers, done, piece = [np.zeros(0, dtype=np.int32)], 0, list(islice(body, size))
    while piece:
        reached(piece[0][0])
        if len(ahead := list(islice(body, size))) <= _FOOTER:
            piece, ahead = _without_footer(top, head, piece + ahead, notes), []
        chunks += [[pa.array([""] * done, pa.string())] for _ in range(len(chunks), len(header))]
        columns = chain(zip_longest(*(row for _, row in piece), fillvalue=""), [("",) * len(piece)] * len(header))
        for own, cells in zip(chunks, columns, strict=False):
            own.append(pa.array(cells, pa.string()))
        numbers.append(np.array([at for at, _ in piece], dtype=np.int32))
        done, piece = done + len(piece), ahead
    if not done:
        raise InputError(f"{top.origin}: it holds no readings.")
    units = [*head.units, *[""] * (len(header) - len(head.units))]
    columns_ = [Column(pa.chunked_array(own)) for own in chunks]
    return Sheet(replace(top, notes=(*top.notes, *notes)), units, columns_, np.concatenate(numbers))


def _without_footer(
    top: Rows, head: Head, piece: list[tuple[int, list[str]]], notes: list[str]
) -> list[tuple[int, list[str]]]:
    """The rows above a report's closing lines, such as totals. A last row that is cut off is refused."""
    end = len(piece)
    while end > max(1, len(piece) - _FOOTER) and _is_closing(piece[end - 1][1], head):
        end -= 1
    at, last = piece[min(end, len(piece) - 1)]
    if end < len(piece):
        notes.append(f"{replace(top, lines=[at]).place(0)}: skipped the summary from here on.")
    elif top.unfinished and len(last) < min(map(len, [head.header, *(row for _, row in piece[:-1])])):
        problem = f"it ends after {len(last)} of {len(head.header)} fields. Is the file cut off?"
        raise replace(top, lines=[at]).error(0, problem)
    return piece[:end]


def _is_closing(row: list[str], head: Head) -> bool:
    if re.fullmatch(r"(?:totals?|sum|min|minimum|max|maximum|mean|avg|average|count):?", row[0], re.I):
        return not (head.shape.stamped and head.shape.is_data(row))
    timed = head.shape.stamped or names_a_clock(head.header[:1])
    return timed and kind_of(row[0]) == WORD and not row[0][0].isdigit() and not head.shape.is_data(row)


def _parquet(source: Source) -> Sheet:
    import pyarrow.parquet as pq

    with source.parsed_as("a Parquet file"):
        file = pq.ParquetFile(pa.BufferReader(source.data))
        fields = [each for each in file.schema_arrow if not pa.types.is_nested(each.type)]
        _check_size(source, file.metadata.num_rows, len(fields), None)
        columns = [_as_text(file.read([each.name]).column(0)) for each in fields]
    if not (columns and len(columns[0])):
        raise source.error("it holds no readings.")
    # pandas stores an index that has no name under one of its own.
    header = [re.sub(r"^__index_level_\d+__$", "time" * pa.types.is_temporal(each.type), each.name) for each in fields]
    units = ["s" * pa.types.is_duration(each.type) for each in fields]
    return Sheet(Rows(source.origin, [header], [0]), units, columns, np.arange(1, len(columns[0]) + 1, dtype=np.int32))


def _as_text(values: Any) -> Column:
    if pa.types.is_duration(values.type):
        values = pc.divide(values.cast(pa.duration("ns")).cast(pa.int64()).cast(pa.float64(), safe=False), 1e9)
    text = pc.utf8_trim_whitespace(values.cast(pa.string()).fill_null(""))
    timed = pa.types.is_temporal(values.type)
    return Column(pc.replace_substring_regex(text, r"\.0+($|[Z+-])", r"\1") if timed else text)
