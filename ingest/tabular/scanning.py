"""Loops over the bytes of a large table. A cell is the span `data[start:end]`, and never becomes a Python object.

The inner loops index with unsigned integers, which spares the test for a negative index.
"""

import numpy as np
from numpy.typing import NDArray

from reobserve.analytics.arrays import BoolArray, IntArray
from reobserve.analytics.structure.compiled import kernel

Bytes = NDArray[np.uint8]
Keys = NDArray[np.int64]

IRREGULAR = -1
_BARE, _QUOTED = 1, 2
TAB, NEWLINE, RETURN, SPACE, QUOTE, HASH, PERCENT = b'\t\n\r "#%'


@kernel
def split_rows(data: Bytes, at: int, delimiter: int, slots: IntArray, starts: IntArray, ends: IntArray) -> int:
    """Put the trimmed span of each row's field f in `starts[slots[f]]` and `ends[slots[f]]`, and count the rows.

    The data ends in a line feed. A comment, a row of another width or an escaped quote gives IRREGULAR.
    """
    spaced, rows = delimiter == SPACE, 0
    blank, stop = SPACE if delimiter == TAB else TAB, TAB if spaced else delimiter
    closing = np.zeros(256, dtype=np.uint8)
    closing[delimiter] = closing[stop] = _BARE
    closing[QUOTE] = _QUOTED
    closing[NEWLINE] = closing[RETURN] = _BARE | _QUOTED
    while at < len(data):
        field, filled, more = 0, False, True
        while more:
            while data[at] == SPACE or data[at] == blank:
                at += 1
            if spaced and (data[at] == NEWLINE or data[at] == RETURN):
                break
            if field == len(slots) or (field == 0 and (data[at] == HASH or data[at] == PERCENT)):
                return IRREGULAR
            quoted = data[at] == QUOTE
            start = at = at + 1 if quoted else at
            while not closing[data[np.uint32(at)]] & (_QUOTED if quoted else _BARE):
                at += 1
            end = at
            if quoted:
                if data[at] != QUOTE or (data[at + 1] > SPACE and data[at + 1] != delimiter):
                    return IRREGULAR
                at += 1
            while not spaced and end > start and (data[end - 1] == SPACE or data[end - 1] == TAB):
                end -= 1
            if slots[field] >= 0:
                starts[slots[field], rows], ends[slots[field], rows] = start, end
            field, filled = field + 1, filled or end > start
            more = data[at] == delimiter or data[at] == stop
            at += 1 if more else 0
        at += 1 if data[at] == RETURN else 0
        if data[at] != NEWLINE or (filled and field != len(slots)):
            return IRREGULAR
        at, rows = at + 1, rows + 1 if filled else rows
    return rows


@kernel
def survey(data: Bytes, starts: IntArray, ends: IntArray, seen: BoolArray) -> IntArray:
    """Mark in `seen[place, byte]` the bytes at each place of a cell, and give each cell's length in characters."""
    lengths = np.empty(len(starts), dtype=np.int32)
    for cell in range(len(starts)):
        start, length = starts[cell], 0
        for place in range(ends[cell] - start):
            byte = data[np.uint32(start + place)]
            seen[place, byte] = True
            length += 1 if byte & 0xC0 != 0x80 else 0
        lengths[cell] = length
    return lengths


@kernel
def pack(data: Bytes, starts: IntArray, ends: IntArray, ranks: IntArray, unit: int, first: int, worth: Keys) -> Keys:
    """Each cell's rank in `unit`s, plus the `worth[place, byte]` of its bytes from place `first` on, plus its index."""
    keys = np.empty(len(starts), dtype=np.int64)
    for cell in range(len(starts)):
        start, key = starts[cell] + first, np.int64(ranks[cell]) * unit + cell
        for place in range(min(ends[cell] - start, len(worth))):
            key += worth[place, data[np.uint32(start + place)]]
        keys[cell] = key
    return keys


@kernel
def rank_sorted(keys: Keys, index_bits: int, ranks: IntArray) -> IntArray:
    """Number the distinct values of sorted keys into `ranks`, by index, and give one index for each value."""
    examples, rank, last = np.empty(len(keys), dtype=np.int32), -1, -1
    for key in keys:
        cell = key & ((1 << index_bits) - 1)
        rank += 1 if key >> index_bits != last else 0
        ranks[cell], examples[rank], last = rank, cell, key >> index_bits
    return examples[: rank + 1]


@kernel
def all_equal(data: Bytes, starts: IntArray, ends: IntArray, ranks: IntArray, examples: IntArray) -> bool:
    """Whether every cell has the same text as the example of its rank."""
    for cell in range(len(starts)):
        example = examples[ranks[cell]]
        text, other = data[starts[cell] : ends[cell]], data[starts[example] : ends[example]]
        if len(text) != len(other):
            return False
        for place in range(len(text)):
            if text[place] != other[place]:
                return False
    return True


@kernel
def joined(data: Bytes, starts: IntArray, ends: IntArray, gap: int) -> Bytes:
    """The cells one after another, each followed by `gap` line feeds."""
    result, at = np.full((ends - starts).sum() + gap * len(starts), NEWLINE, dtype=np.uint8), 0
    for cell in range(len(starts)):
        for byte in range(starts[cell], ends[cell]):
            result[np.uint32(at)] = data[np.uint32(byte)]
            at += 1
        at += gap
    return result
