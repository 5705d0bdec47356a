"""One tag's cells as readings: without their unit, and missing where a status word or a sentinel says so."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from reobserve.analytics.arrays import BoolArray, FloatArray, IntArray
from reobserve.ingest.tabular.cells import number
from reobserve.ingest.tabular.rows import Rows
from reobserve.ingest.tabular.table import Table
from reobserve.ingest.telemetry.contents import BLANKS, SWITCHES, WITH_UNIT
from reobserve.ingest.telemetry.sheet import Column, Sheet

# PI may put its code before the words: `[-11059] No Good Data For Calculation`.
_STATUS = re.compile(r"(?:\[-?\d+\] ?)?[#*<(]*[^\W\d_]{2}(?!.*\d[.,]\d).*|[^\W\d_]\D*|[*#?]+")
_OVERFLOW = re.compile(r"[-+]?(?:inf|infinity|∞|1\.#(?:INF|IND|QNAN)\d*)", re.I)
_SENTINELS = [
    *(sign * size for sign in (1, -1) for size in (999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 32767)),
    *(-999.25, -9900, -99, -99.9, -99.99, -6999, -7999, 6999, 7999, -32768, 65535, 2**31 - 1, -(2**31), 2**32 - 1),
]
_HUGE = 1e30
# A dashboard that shortens 1200 to `1.2 K` leaves 950 as it is.
_MULTIPLIERS = ("k", "K", "M", "G", "Mil", "Bil")


@dataclass(frozen=True, eq=False)
class Values:
    """A number or NaN for each cell. `words` counts the status words that stood in place of a reading."""

    numbers: FloatArray
    sentinels: BoolArray
    unit: str
    words: Counter[str]


def read_values(sheet: Sheet, cells: Column, rows: IntArray, name: str) -> Values:
    """Read a tag's cells, from some rows of a sheet. One that is neither a reading nor a status word is refused."""
    if (numbers := cells.floats()) is not None and not np.isinf(numbers).any():
        sentinels = _sentinels(numbers)
        return Values(np.where(sentinels, np.nan, numbers), sentinels, "", Counter())
    distinct, codes = sheet.distinct(cells, rows)
    written = [row[0] for row in distinct.rows]
    texts = [cell for cell in written if not math.isfinite(_number(cell))]
    meant = dict.fromkeys((cell for cell in texts if cell.casefold() in BLANKS), "")
    with_unit = {cell: match for cell in texts if (match := WITH_UNIT.fullmatch(cell))}
    unit = one_unit(distinct, name, ((at, with_unit[cell][2]) for at, cell in enumerate(written) if cell in with_unit))
    meant |= {cell: match[1] for cell, match in with_unit.items()}
    statuses = {cell for cell in texts if cell not in meant and (_STATUS.fullmatch(cell) or _OVERFLOW.fullmatch(cell))}
    if not with_unit and all(cell in statuses or cell.casefold() in BLANKS for cell in written):
        meant |= {cell: SWITCHES[cell.casefold()] for cell in statuses if cell.casefold() in SWITCHES}
    statuses -= meant.keys()
    meant |= dict.fromkeys(statuses, "")
    label = f"reading of {name}"
    numbers = Table(replace(distinct, rows=[[meant.get(cell, cell)] for cell in written]), {label: 0}).numbers(label)
    sentinels = _sentinels(numbers)
    if unit in _MULTIPLIERS and any(
        written[at] not in with_unit for at in np.flatnonzero(~sentinels & (abs(numbers) > 0))
    ):
        cell = next(iter(with_unit))
        raise distinct.error(written.index(cell), f"{name} reads {cell!r} among plain numbers. Export it unformatted.")
    counts = zip(written, np.bincount(codes).tolist(), strict=True)
    words = Counter({cell: count for cell, count in counts if cell in statuses})
    return Values(np.where(sentinels, np.nan, numbers)[codes], sentinels[codes], unit, words)


def without_99s(values: Values) -> Values:
    """Take 99 as missing too, where the tag's other readings stay below 50.

    It is for files that mark missing readings with 999, since those write 99 in a field of two digits.
    """
    others = values.numbers[values.numbers != 99]
    marked = (values.numbers == 99) & (np.nanmax(others, initial=0) < 50)
    marked |= (values.numbers == 999).all()
    if len(np.unique(others[others < 999])) in (1, 2) or not marked.any():
        return values
    return replace(values, numbers=np.where(marked, np.nan, values.numbers), sentinels=values.sentinels | marked)


def one_unit(body: Rows, name: str, units: Iterable[tuple[int, str]]) -> str:
    """The unit that a tag's rows give, or ''. Nothing is converted, so a second one is refused."""
    first = ""
    for row, unit in units:
        if unit != first and unit.casefold() not in BLANKS:
            if first:
                raise body.error(row, f"{name} reads in {unit!r} here, and in {first!r} above. Export it in one unit.")
            first = unit
    return first


def _number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return math.nan if (found := number(cell)) is None else found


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
