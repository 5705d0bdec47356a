"""What a cell of a record holds: a number, a time, a word or nothing."""

import re

from reobserve.ingest.tabular.cells import SPREADSHEET_ERRORS, number
from reobserve.ingest.tabular.times import moment

BLANK, NUMBER, STAMP, WORD = "blank", "number", "stamp", "word"
BLANKS = frozenset({"", "nan", "-nan", "na", "n/a", "null", "none", "-", "--", "---", "–", "—", "?", "."}) | {
    error.casefold() for error in SPREADSHEET_ERRORS
}
SWITCHES = dict.fromkeys(("true", "on", "open", "running"), "1") | dict.fromkeys(
    ("false", "off", "closed", "stopped"), "0"
)
# The words with which a quality says that a reading cannot be used.
BAD_QUALITY = re.compile(r"bad|uncertain|invalid|false|err|suspect|missing|.*fail", re.I)
WITH_UNIT = re.compile(r"([-+−]?[\d.,]*\d(?:[eE][-+]?\d+)?)\s?([°%‰]\D{0,8}|[^\W\d_]{1,8}[23]?(?:/\w{1,6})*)")


def kind_of(cell: str) -> str:
    """`BLANK`, `NUMBER` (with or without a unit), `STAMP` (a date, a clock time or both) or `WORD`."""
    if cell.casefold() in BLANKS:
        return BLANK
    if number(cell) is not None:
        return NUMBER
    if moment(cell) or moment(cell, day_first=False):
        return STAMP
    return NUMBER if WITH_UNIT.fullmatch(cell) else WORD


def is_reading(cell: str) -> bool:
    """Whether a cell holds a number, or the position of a switch."""
    return kind_of(cell) == NUMBER or cell.casefold() in SWITCHES
