"""Find a record's header among the lines that a logger writes above its rows, by how well each names their columns."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, zip_longest

from reobserve.analytics.model.names import counted
from reobserve.ingest.tabular.rows import WHITESPACE, Rows
from reobserve.ingest.tabular.times import is_clock_time
from reobserve.ingest.telemetry.contents import BLANK, NUMBER, STAMP, WORD, is_reading, kind_of
from reobserve.ingest.telemetry.names import is_unit, names_a_clock

# How many of the wanted names a row holds, or `CERTAIN` if it is plainly a header.
Named = Callable[[Sequence[str]], int]
CERTAIN = 1_000_000
# The rows that show what the data look like, and the rows of data in a row that end a block of header lines.
_SAMPLE, _RUN = 40, 5
_UNITS_LABEL = re.compile(r"(?:\w+[ _])?(?:units?|uom|einheit)(?:[ _]label)?:?", re.I)


@dataclass(frozen=True, eq=False)
class Shape:
    """What the rows of data look like, from a `sample` of them."""

    sample: Sequence[Sequence[str]]

    @cached_property
    def kinds(self) -> list[str]:
        """What each column mostly holds. It is blank only if it always is."""
        counts = (Counter(map(kind_of, cells)) for cells in zip_longest(*self.sample, fillvalue=""))
        return [max(each.keys() - {BLANK}, key=lambda kind: (each[kind], kind), default=BLANK) for each in counts]

    @cached_property
    def key(self) -> int | None:
        """The column that tells a row of data: the first of times, or else the first that is full of numbers."""
        for kind in (STAMP, NUMBER):
            for at in (at for at, each in enumerate(self.kinds) if each == kind):
                if 2 * sum(kind_of(cell) == kind for row in self.sample for cell in row[at : at + 1]) > len(
                    self.sample
                ):
                    return at
        return None

    @property
    def stamped(self) -> bool:
        """Whether a column holds dates or clock times."""
        return self.key is not None and self.kinds[self.key] == STAMP

    def is_data(self, row: Sequence[str]) -> bool:
        """Whether a row is like those of the sample."""
        kind = kind_of(row[self.key]) if self.key is not None and self.key < len(row) else BLANK
        if self.key is not None and (kind != BLANK or self.stamped):
            return kind == self.kinds[self.key]
        return any(kind_of(cell) in (NUMBER, STAMP) for cell in row)

    def named_by(self, row: Sequence[str]) -> float:
        """How many of the filled columns a row gives a name of their own. A number or a unit is a poor name."""
        names = {cell for cell, kind in zip(row, self.kinds, strict=False) if cell and kind != BLANK}
        worth = sum(0.3 if is_unit(cell) else {NUMBER: 0.5, STAMP: -1}.get(kind_of(cell), 1) for cell in names)
        return worth + 2 * names_a_clock(row) - 0.5 * sum(map(bool, row[len(self.kinds) :]))


@dataclass(frozen=True, eq=False)
class Head:
    """The names and units of the columns, and the row at which the data `start`. `block` holds the rows above it."""

    header: list[str]
    units: list[str]
    row: int
    start: int
    shape: Shape
    block: list[list[str]]
    notes: tuple[str, ...]


def head_of(grid: Rows, comments: Collection[int], named: Named) -> Head:
    """Find the header in the first rows of a file. The rows that are `comments` count only if no other will do."""
    rows, plain = grid.rows, [at for at in range(len(grid.rows)) if at not in comments]
    shape = Shape([rows[at] for at in plain[max(len(plain) // 2, len(plain) - _SAMPLE) :]])
    end, filled = _block_end(rows, plain, shape), sum(kind != BLANK for kind in shape.kinds)
    words = [
        at for at in plain if not shape.is_data(rows[at]) or (at == plain[0] and _is_header(rows[at], shape, named))
    ]
    if not any(named(rows[at]) or (at < end and 2 * _names(rows[at]) >= filled) for at in words):
        words = [at for at in sorted(comments) if at < end and len(rows[at]) == len(shape.kinds) and _names(rows[at])]
    if not words:
        return _headless(grid, end, shape)
    breaks = _breaks(grid, end)

    def merit(at: int) -> tuple[bool, bool, int, float]:
        """Prefer a row with wanted names, then one above the data, then the most such names, then the best fit."""
        count = named(rows[at])
        fit = shape.named_by(rows[at]) - 3 * sum(at < each for each in breaks) - 0.01 * max(0, end - at - 5)
        return count > 0, at < end, count, fit * (count < CERTAIN)

    at = max(words, key=merit)
    header, start = (
        _aligned(rows[at], shape, grid.delimiter),
        _start(rows, [row for row in plain if row > at], at, shape),
    )
    under = [row for row in range(at + 1, start) if row not in comments or at in comments]
    labelled = [
        row for row in range(start) if row != at and _UNITS_LABEL.fullmatch(rows[row][0]) and len(rows[row]) > 1
    ]
    units = next((rows[row] for row in (*labelled, *under[:1]) if row in under or len(rows[row]) >= filled), [])
    units = [cell.strip("()[]") if kind_of(cell) == WORD and not _UNITS_LABEL.fullmatch(cell) else "" for cell in units]
    above = sum(row < at for row in plain)
    notes = (f"{grid.origin}: skipped {counted(above, 'row')} above the header.",) * bool(above)
    if len(under) > 1:
        notes += (f"{grid.origin}: skipped {counted(len(under), 'row')} under the header.",)
    block = [rows[row] for row in range(start) if row not in comments and not shape.is_data(rows[row])]
    return Head(header, (units + [""] * len(header))[: len(header)], at, start, shape, [*block, rows[at]], notes)


def _is_header(row: Sequence[str], shape: Shape, named: Named) -> bool:
    """A first row of numbers is a header if they are the names of numbered sensors, or stand among words."""
    worded = any(kind_of(cell) == WORD and kind == NUMBER for cell, kind in zip(row, shape.kinds, strict=False))
    return not shape.stamped and (worded or named(row) > 0)


def _names(row: Sequence[str]) -> int:
    """How many cells of a row could be names: all that are filled, but none if it has no word."""
    return sum(kind_of(cell) == WORD for cell in row) and sum(map(bool, row))


def _block_end(rows: Sequence[Sequence[str]], plain: Sequence[int], shape: Shape) -> int:
    """The row at which the data start to run."""
    least, run = min(sum(map(bool, row)) for row in shape.sample), 0
    for place, at in enumerate(plain):
        run = run + 1 if shape.is_data(rows[at]) and 2 * sum(map(bool, rows[at])) > least else 0
        if run == (2 if shape.stamped else _RUN) or (run and at == plain[-1]):
            return plain[place + 1 - run]
    return len(rows)


def _breaks(grid: Rows, end: int) -> list[int]:
    """The rows above the data that start a new section: a rule or a title alone on its line, or after a blank one."""
    gaps = [later - earlier for earlier, later in pairwise(grid.lines)]
    alone = [at for at in range(end) if grid.rows[at][0] and not any(grid.rows[at][1:]) and len(grid.rows[-1]) > 1]
    ruled = [at for at in range(end) if re.match(r"[-=*_]{4}", grid.rows[at][0]) and at < end - 1]
    return [*alone, *ruled, *(at for at in range(1, end) if gaps[at - 1] > min(gaps))]


def _start(rows: Sequence[Sequence[str]], below: Sequence[int], header: int, shape: Shape) -> int:
    """The first row of data under a header. With no clock, a row of blanks or of status words is a step."""
    timed = shape.stamped or (shape.key is not None and names_a_clock(rows[header][shape.key : shape.key + 1]))
    for place, at in enumerate(below if timed else below[:4]):
        if shape.is_data(rows[at]) or (not timed and any(map(is_reading, rows[at]))):
            blank = not timed and all(kind_of(cell) == BLANK for cell in rows[below[0]])
            return below[0] if blank and place else at
    return below[0] if below else len(rows)


def _aligned(header: list[str], shape: Shape, delimiter: str) -> list[str]:
    """Add the name that a header lacks: for row numbers, or for a clock time that a space parts from its date."""
    first = shape.sample[0]
    if shape.stamped and shape.key is not None and {len(row) for row in shape.sample} == {len(header) + 1}:
        if shape.key and first[-1] and first[0].isdecimal() and names_a_clock(header[shape.key - 1 : shape.key]):
            return ["", *header]
        if delimiter == WHITESPACE and is_clock_time(first[min(shape.key + 1, len(header))]):
            return [*header[: shape.key], "date", "time", *header[shape.key + 1 :]]
    return header


def _headless(grid: Rows, start: int, shape: Shape) -> Head:
    """With a column of times to go by, the others are named by their places."""
    if not shape.stamped or start == len(grid.rows):
        raise grid.error(min(start, len(grid.rows) - 1), "the readings need a header row, with a name for each column.")
    header = [f"column{at + 1}" for at in range(max(map(len, shape.sample)))]
    note = f"{grid.origin} has no header, so its columns are named column1, column2 and so on."
    return Head(header, [""] * len(header), start, start, shape, grid.rows[:start], (note,))
