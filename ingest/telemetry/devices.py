"""The columns that tell one device's rows from another's, when several share a table."""

from collections.abc import Collection, Sequence

import numpy as np

from reobserve.analytics.arrays import FloatArray, IntArray
from reobserve.ingest.telemetry.contents import BLANKS, NUMBER, SWITCHES, WORD
from reobserve.ingest.telemetry.names import is_label
from reobserve.ingest.telemetry.sheet import Column, Sheet

# Of the rows that follow one another in time, the share that go from one label to another: for a column that is named
# as a label, for any other, and for devices that report strictly in turn.
_SOMETIMES, _OFTEN, _IN_TURN = 0.02, 0.3, 0.9
# Splitting the rows by a label makes the steps of a reading at least this much smaller.
_SMOOTHER = 0.35


def device_columns(
    sheet: Sheet,
    candidates: Sequence[int],
    values: Sequence[int],
    groups: IntArray,
    seconds: FloatArray,
    stems: Collection[str],
) -> list[int]:
    """The `candidates` that name a device: they split the `groups` of rows into series that overlap in time.

    A plant's mode is no such column: it lasts a while, and the readings go on from one mode to the next. A column
    that holds the `stems` of wanted names is one, even if a single device is left in it. `values` are the columns
    that are known to hold readings.
    """
    columns, found = sheet.columns, []
    numeric = [at for at in (*values, *candidates) if columns[at].kind == NUMBER]
    labels = [at for at in candidates if _may_label(columns[at], is_label(sheet.header[at]))]
    for at in sorted(labels, key=lambda at: (not is_label(sheet.header[at]), columns[at].kind != WORD)):
        cells, codes = columns[at].coded()
        named, worded = is_label(sheet.header[at]), columns[at].kind == WORD
        if np.isin(codes, [code for code, cell in enumerate(cells) if not cell]).mean() > 0.1:
            continue
        readings = [columns[other] for other in numeric if other != at and other not in found][:8]
        wanted = (named or worded) and any(cell in stems for cell in cells)
        if wanted or (len(cells) > 1 and _is_interleaved(codes, groups, seconds, named, worded, readings)):
            found.append(at)
            groups = split(groups, codes)
    return sorted(found)


def split(groups: IntArray, codes: IntArray) -> IntArray:
    """Split the groups of rows by their codes, and number the new groups."""
    pairs = groups.astype(np.int64) * (int(codes.max()) + 1) + codes
    return np.searchsorted(np.unique(pairs), pairs).astype(np.int32) if groups.any() else codes


def rows_by(groups: IntArray) -> list[IntArray]:
    """The rows of each group, in the order of their first rows."""
    order = np.argsort(groups, kind="stable").astype(np.int32)
    return sorted(np.split(order, np.flatnonzero(np.diff(groups[order])) + 1), key=lambda rows: int(rows[0]))


def _may_label(column: Column, named: bool) -> bool:
    distinct = set(column.sample)
    if column.kind == WORD:
        return not all(cell.casefold() in SWITCHES or cell.casefold() in BLANKS for cell in distinct)
    whole = column.kind == NUMBER and all(cell.removesuffix(".0").isalnum() for cell in distinct)
    return whole and (named or 4 * len(distinct) <= len(column.sample))


def _is_interleaved(
    codes: IntArray, groups: IntArray, seconds: FloatArray, named: bool, worded: bool, readings: Sequence[Column]
) -> bool:
    """Whether the rows of the labels in `codes` alternate in time, as those of separate devices do.

    Times that repeat until the rows are split show it. Otherwise the label must change often, and the less its header
    (`named`) and cells (`worded`) look like a device's, the more the split must smooth one of the `readings`.
    """
    finer = split(groups, codes)
    count = int(finer.max()) + 1
    if count == groups.max() + 1 or 2 * count > len(codes):
        return False
    merged, apart = (np.lexsort((seconds, each)).astype(np.int32) for each in (groups, finer))

    def steps(values: FloatArray | IntArray, order: IntArray, among: IntArray) -> FloatArray:
        return np.asarray(np.abs(np.diff(values[order])[np.diff(among[order]) == 0]), dtype=float)

    repeats, left = (np.mean(steps(seconds, *each) == 0) for each in ((merged, groups), (apart, finer)))
    if repeats > 0.1:
        # Several columns may be needed to tell all the rows apart.
        return bool(left < 0.1 * repeats or ((named or worded) and left < 0.95 * repeats))
    changes = np.mean(steps(codes, merged, groups) > 0)
    in_blocks = np.count_nonzero(np.diff(codes)) < 2 * count
    if changes * len(codes) < 4 * count or changes < _SOMETIMES:
        return False
    if in_blocks or (named and changes > _OFTEN) or (worded and (named or changes > _IN_TURN)):
        return True
    if not (named or changes > (_OFTEN if worded else _IN_TURN)):
        return False
    for numbers in (column.numbers() for column in readings):
        rough, smooth = (
            each[np.isfinite(each)] for each in (steps(numbers, merged, groups), steps(numbers, apart, finer))
        )
        if len(smooth) and 0 < smooth.mean() < _SMOOTHER * rough.mean():
            return True
    return False
