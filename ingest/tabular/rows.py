"""Delimited text as rows of trimmed cells, each with its line number. Nothing here knows what a column means."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from reobserve.analytics.errors import InputError
from reobserve.analytics.model.names import counted
from reobserve.ingest.source import Source
from reobserve.ingest.tabular.cells import COMMENT_MARKS, SPREADSHEET_ERRORS, number

HEADER_WITHIN = 50
WHITESPACE = " "
HeaderScore = Callable[[Sequence[str]], int]

DELIMITERS = ("\t", ";", ",", "|")
_WORD = re.compile(r'"((?:[^"]|"")*)"(?=\s|$)|(\S+)')
_NETWORKX_DATA = re.compile(r"\s\{(?:.*'weight': (?:np\.\w+\()?([^,})]+))?.*\}\s*$")


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows that are not blank. `delimiter` is '' for a sheet, whose `lines` are row numbers.

    `comments` are those above the first row. `unfinished` says that the last row has no line end.
    """

    origin: str
    rows: list[list[str]]
    lines: list[int]
    delimiter: str = ""
    comments: tuple[str, ...] = ()
    unfinished: bool = False
    notes: tuple[str, ...] = ()

    def place(self, row: int) -> str:
        """`edges.csv, line 14`."""
        return f"{self.origin}, {'line' if self.delimiter else 'row'} {self.lines[row]}"

    def error(self, row: int, problem: str) -> InputError:
        """The error for a problem in one row."""
        return InputError(f"{self.place(row)}: {problem}")


def text_grid(source: Source, score: HeaderScore) -> Rows:
    """Split a text file by the delimiter that makes a header of one of its first lines, or else fits its rows."""
    lines = source.text.split("\n")
    delimiter = delimiter_of(lines, score)
    rows, numbers, comments = _split(source, lines, delimiter, set())
    # '#3' is a name, not a comment, if the rows use it as one.
    if marked := {line.split(delimiter)[0].strip() for _, line in comments}.difference(COMMENT_MARKS):
        names = {cell for row in rows for cell in row if cell in marked}
        names |= {
            cell for _, line in comments for cell in cells_of(line, delimiter)[1:] if cell in marked and len(cell) > 1
        }
        if names := names | (marked & SPREADSHEET_ERRORS):
            rows, numbers, comments = _split(source, lines, delimiter, names)
    if not rows:
        raise source.error("it holds only comments and blank lines.")
    above = tuple(line for at, line in comments if at < numbers[0])
    notes = source.notes
    if among := [at for at, _ in comments if at > numbers[0]]:
        notes += (f"{source.origin}: skipped {counted(len(among), 'comment line')}, the first on line {among[0]}.",)
    return Rows(source.origin, rows, numbers, delimiter, above, numbers[-1] == len(lines), notes)


def comment_cells(comment: str, delimiter: str) -> list[str]:
    """The cells of a header that was written as a comment."""
    return cells_of(comment.lstrip("#% \t"), delimiter)


def _split(
    source: Source, lines: list[str], delimiter: str, names: set[str]
) -> tuple[list[list[str]], list[int], list[tuple[int, str]]]:
    rows: list[list[str]] = []
    numbers: list[int] = []
    comments: list[tuple[int, str]] = []
    remaining = enumerate(lines, 1)
    for at, line in remaining:
        if line.lstrip(" ").startswith(COMMENT_MARKS) and line.lstrip(" ").split(delimiter)[0].strip() not in names:
            comments.append((at, line.strip()))
            continue
        if delimiter == WHITESPACE or '"' not in line:
            row = cells_of(line, delimiter)
        else:
            row = quoted_cells(source, at, line, remaining, delimiter)
        if any(row):
            rows.append(row)
            numbers.append(at)
    return rows, numbers, comments


def quoted_cells(source: Source, at: int, line: str, remaining: Iterator[tuple[int, str]], delimiter: str) -> list[str]:
    """One record, which takes more lines for as long as a quote is open."""

    def record() -> Iterator[str]:
        yield line + "\n"
        for _, more in remaining:
            yield more + "\n"
        raise csv.Error

    try:
        return [cell.strip() for cell in next(csv.reader(record(), delimiter=delimiter, skipinitialspace=True))]
    except csv.Error as error:
        raise source.error("a quote opens here and is never closed. Is the file cut off?", at) from error


def cells_of(line: str, delimiter: str) -> list[str]:
    """The trimmed cells of one line."""
    if delimiter != WHITESPACE:
        if '"' in line and len(line) < csv.field_size_limit():
            return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
        return [cell.strip() for cell in line.split(delimiter)]
    if "{" in line:
        line = _NETWORKX_DATA.sub(lambda data: f" {data[1] or ''}", line)
    words = [bare or quoted.replace('""', '"') for quoted, bare in _WORD.findall(line)] if '"' in line else line.split()
    if "#" in words:
        words = words[: words.index("#")]
    return [words[0], *words[2:]] if words[1:2] == ["->"] else words


def delimiter_of(lines: list[str], score: HeaderScore) -> str:
    """The mark that makes a header of one of the first lines, or else fits the rows."""
    sample = [line for line in lines[:2000] if line.strip() and not line.lstrip().startswith(COMMENT_MARKS)]
    sample = sample[:HEADER_WITHIN]
    scores = {
        mark: max((score(cells_of(line, mark)) for line in sample if mark in line), default=0) for mark in DELIMITERS
    }
    if any(scores.values()):
        return max(scores, key=scores.__getitem__)
    # A header of one column has no delimiter, and names below it may hold spaces.
    if any(len(line.split()) == 1 and score([line]) for line in sample[:5]):
        return "\t"
    # Under a header that spaces divide, a comma or a semicolon is part of a name.
    first, second = ([cells_of(line, WHITESPACE) for line in sample[:2]] + [[], []])[:2]
    if len(first) == len(second) > 1 and score(first) and not any(mark in sample[1] for mark in DELIMITERS):
        return WHITESPACE
    for mark in DELIMITERS:
        if 2 * sum(mark in line for line in sample) > len(sample) or (
            sample and mark in sample[-1] and len(sample) < 5
        ):
            return WHITESPACE if _only_spacing(sample, mark) else mark
    return WHITESPACE


def _only_spacing(sample: list[str], mark: str) -> bool:
    """Whether the tabs or commas in these lines do not delimit: tabs mixed with spaces, or decimal commas."""
    words = [line.split() for line in sample]
    if mark == "\t":
        widths = Counter(len(line.strip().split("\t")) for line in sample)
        numeric = all(number(word) is not None for row in words for word in row)
        rectangular = len(set(map(len, words))) == 1
        return rectangular and (numeric or len(widths) > 1) and not sample[0].startswith("\t")
    if any("{" in line for line in sample) and all(_NETWORKX_DATA.search(line) for line in sample):
        return True
    decimal = all(
        number(word) is not None and word[-1] != "," != word[0] for row in words for word in row if mark in word
    )
    return (
        mark == "," and decimal and all(len(row) > 2 or (len(row) == 2 and number(row[0]) is not None) for row in words)
    )
