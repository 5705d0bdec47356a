"""One tag's cells as readings: without their unit, and missing where a status word, a quality or a sentinel says so."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from reobserve.analytics.arrays import BoolArray, FloatArray
from reobserve.ingest.tabular.cells import SPREADSHEET_ERRORS, number
from reobserve.ingest.tabular.columns import header_key
from reobserve.ingest.tabular.rows import Rows
from reobserve.ingest.tabular.table import Table

BLANKS = frozenset({"", "nan", "-nan", "na", "n/a", "null", "none", "-", "--", "---", "–", "—", "?", "."}) | {
    error.casefold() for error in SPREADSHEET_ERRORS
}
QUALITY = "quality opcquality qualitycode dataintegrity status statuscode good isgood valid questionable flag qc"

_SWITCHES = {
    "true": "1",
    "on": "1",
    "open": "1",
    "running": "1",
    "false": "0",
    "off": "0",
    "closed": "0",
    "stopped": "0",
}
# PI may put its code before the words: `[-11059] No Good Data For Calculation`.
_STATUS = re.compile(r"(?:\[-?\d+\] ?)?[#*<(]*[^\W\d_]{2}(?!.*\d[.,]\d).*|[^\W\d_]\D*|[*#?]+")
_WITH_UNIT = re.compile(r"([-+−]?[\d.,]*\d(?:[eE][-+]?\d+)?)\s?([°%‰]\D{0,8}|[^\W\d_]{1,8}[23]?(?:/\w{1,6})*)")
_SENTINELS = [
    *(sign * size for sign in (1, -1) for size in (999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 32767)),
    *(-999.25, -9900, -32768, 65535, 2**31 - 1, -(2**31), 2**32 - 1),
]
_HUGE = 1e30
# A dashboard that shortens 1200 to `1.2 K` leaves 950 as it is.
_MULTIPLIERS = ("k", "K", "M", "G", "Mil", "Bil")
_GOOD = re.compile(r"(?!.*fail)(?:good|ok\b|okay|valid|normal|true|yes|raw|interp|calc)", re.I)
_BAD = re.compile(r"bad|uncertain|invalid|false|err|.*fail", re.I)
_OPC_GOOD = range(192, 256)


@dataclass(frozen=True, eq=False)
class Values:
    """A number or NaN for each cell. `words` counts the status words that stood in place of a reading."""

    numbers: FloatArray
    sentinels: BoolArray
    unit: str
    words: Counter[str]


def values_of(cells: Rows, name: str) -> Values:
    """Read rows of one cell each. A cell that is neither a reading nor a status word is refused."""
    written = [row[0] for row in cells.rows]
    texts = [cell for cell in dict.fromkeys(written) if _float(cell) is None and number(cell) is None]
    meant = dict.fromkeys((cell for cell in texts if cell.casefold() in BLANKS), "")
    with_unit = {cell: match for cell in texts if (match := _WITH_UNIT.fullmatch(cell))}
    unit = one_unit(cells, name, ((row, with_unit[cell][2]) for row, cell in enumerate(written) if cell in with_unit))
    meant |= {cell: match[1] for cell, match in with_unit.items()}
    statuses = {cell for cell in texts if cell not in meant and _STATUS.fullmatch(cell)}
    if not with_unit and all(cell in statuses or cell.casefold() in BLANKS for cell in set(written)):
        meant |= {cell: _SWITCHES[cell.casefold()] for cell in statuses if cell.casefold() in _SWITCHES}
    statuses -= meant.keys()
    meant |= dict.fromkeys(statuses, "")
    label = f"reading of {name}"
    plain = replace(cells, rows=[[meant.get(cell, cell)] for cell in written]) if meant else cells
    numbers = Table(plain, {label: 0}).numbers(label, blanks=BLANKS)
    sentinels = _sentinels(numbers)
    if unit in _MULTIPLIERS and any(
        written[row] not in with_unit for row in np.flatnonzero(~sentinels & (abs(numbers) > 0))
    ):
        cell = next(iter(with_unit))
        raise cells.error(written.index(cell), f"{name} reads {cell!r} among plain numbers. Export it unformatted.")
    words = Counter(cell for cell in written if cell in statuses) if statuses else Counter[str]()
    return Values(np.where(sentinels, np.nan, numbers), sentinels, unit, words)


def one_unit(body: Rows, name: str, units: Iterable[tuple[int, str]]) -> str:
    """The unit that a tag's rows give, or ''. Nothing is converted, so a second one is refused."""
    first = ""
    for row, unit in units:
        if unit != first and unit.casefold() not in BLANKS:
            if first:
                raise body.error(row, f"{name} reads in {unit!r} here, and in {first!r} above. Export it in one unit.")
            first = unit
    return first


def is_reading(cell: str) -> bool:
    """Whether a cell holds a number, with or without a unit, or the position of a switch."""
    blank = cell.casefold() in BLANKS
    return not blank and (number(cell) is not None or bool(_WITH_UNIT.fullmatch(cell)) or cell.casefold() in _SWITCHES)


def is_quality(header: str) -> bool:
    """Whether a header names a column that says which readings can be used."""
    return header_key(header) in QUALITY.split()


def bad_qualities(columns: Sequence[tuple[str, Sequence[str]]]) -> list[BoolArray]:
    """For the header and cells of each quality column, the cells that condemn their reading. A blank does not.

    OPC's codes from 192 up are good. Other codes differ by maker, even in what 0 means, so the commonest is good.
    Columns of one kind share their codes, so a tag that is bad throughout is told by the good ones beside it.
    """
    kinds = [_quality_kind(header) for header, _ in columns]
    counts = [Counter(cell for cell in cells if cell) for _, cells in columns]
    seen: dict[str, set[str]] = {}
    for kind, own in zip(kinds, counts, strict=True):
        seen.setdefault(kind, set()).update(own)
    found = []
    for kind, own, (_, cells) in zip(kinds, counts, columns, strict=True):
        good = _good(kind, own, seen[kind])
        found.append(np.array([bool(cell) and cell not in good for cell in cells], dtype=bool))
    return found


def _quality_kind(header: str) -> str:
    """The one of `QUALITY` that a header is or ends in, as `TT101.Quality` and `TT101 (valid)` do."""
    key = header_key(header) if is_quality(header) else re.sub(r"[\W_]", "", header.casefold())
    return max(filter(key.endswith, QUALITY.split()), key=len, default="")


def _good(kind: str, own: Counter[str], seen: set[str]) -> set[str]:
    codes = {cell: code for cell in seen if (code := number(cell)) is not None}
    if kind in ("questionable", "good", "isgood", "valid") and set(codes.values()) <= {0, 1}:
        affirmed = {cell for cell in seen if codes.get(cell) or _GOOD.match(cell)}
        return seen - affirmed if kind == "questionable" else affirmed
    good = {cell for cell in seen if _GOOD.match(cell) or codes.get(cell) in _OPC_GOOD}
    return good or {cell for cell, _ in own.most_common(1) if not _BAD.match(cell)}


def _float(cell: str) -> float | None:
    try:
        return float(cell)
    except ValueError:
        return None


def _sentinels(numbers: FloatArray) -> BoolArray:
    """The customary stand-ins for no reading, where they lie far from the tag's real ones."""
    customary = np.isin(numbers, _SENTINELS) | (np.abs(numbers) >= _HUGE)
    real = numbers[~customary & ~np.isnan(numbers)]
    if not len(real):
        return np.asarray(customary & ((numbers < 0) | (numbers > 1000)))
    low, high = real.min(), real.max()
    room = max(2 * (high - low), 0.2 * max(abs(low), abs(high)))
    # A tag that is never negative may span more than the size of its sentinel.
    return np.asarray(customary & ((numbers < low - room) | (numbers > high + room) | ((numbers < 0) & (low >= 0))))
