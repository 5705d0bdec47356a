"""A large edge table, with no Python object for an edge.

This path only ever speeds things up. It gives None for anything that the row-by-row reader would tidy or refuse.
PyArrow's CSV reader, with its dictionary encoding and its sort of the names, takes four times the processor time.
"""

import math
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from reobserve.analytics.arrays import BoolArray, FloatArray, IntArray
from reobserve.analytics.model.fields import fields_of
from reobserve.analytics.model.names import find
from reobserve.analytics.model.parts import Digraph
from reobserve.ingest.tabular import scanning
from reobserve.ingest.tabular.cells import tidy_names
from reobserve.ingest.tabular.rows import WHITESPACE
from reobserve.ingest.tabular.table import Table

_LONGEST_NAME = 4096


@dataclass(frozen=True, eq=False)
class EdgeList:
    """Edges between positions in `states`, which are in name order."""

    states: list[str]
    sources: IntArray
    targets: IntArray
    weights: FloatArray
    fields: dict[str, FloatArray]


@dataclass(frozen=True, eq=False)
class _Cells:
    data: scanning.Bytes
    starts: IntArray
    ends: IntArray

    def joined(self, chosen: IntArray | BoolArray | slice, gap: int = 0) -> scanning.Bytes:
        return scanning.joined(self.data, self.starts[chosen], self.ends[chosen], gap)


def read_edges(text: bytes, sample: Table) -> EdgeList | None:
    """Read UTF-8 text whose first rows are `sample`."""
    columns = _columns(text, sample)
    if columns is None or (
        "type" in columns and b"undirected" in columns["type"].joined(slice(None)).tobytes().lower()
    ):
        return None
    count = len(columns["ends"].starts) // 2
    with ThreadPoolExecutor(1) as beside:
        reading = beside.submit(_weights, columns.get("weight"), count, sample.grid.delimiter)
        named, weights = _names(columns["ends"], sample.grid.delimiter), reading.result()
    # A header that is repeated further down would pass for an edge.
    if (
        named is None
        or weights is None
        or (sample.header and find(named[0], sample.header[sample.positions["source"]]) is not None)
    ):
        return None
    fields = {}
    for field in (field for field in fields_of(Digraph) if field.name in columns):
        values = _weights(columns[field.name], count, sample.grid.delimiter)
        if values is None or np.any(values < field.kind.least):
            return None
        fields[field.name] = values * sample.scale(field)
    return EdgeList(named[0], named[1][:count], named[1][count:], weights, fields)


def _columns(text: bytes, sample: Table) -> dict[str, _Cells] | None:
    """The cells of each column in use, with the sources and then the targets under 'ends'."""
    width, at = len(sample.grid.rows[0]), 0
    if len(text) >= 2**31 - 1 or max(sample.positions.values()) >= width or b"\0" in text:
        return None
    for _ in range(sample.grid.lines[0] - 1):
        at = text.index(b"\n", at) + 1
    data = np.frombuffer(text if text.endswith(b"\n") else text + b"\n", dtype=np.uint8)
    used = list(dict.fromkeys(("source", "target", *sample.positions)))
    slots = np.full(width, -1, dtype=np.int32)
    slots[[sample.positions[column] for column in used]] = range(len(used))
    lines = sum(
        np.count_nonzero(data[start : start + 2**18] == scanning.NEWLINE) for start in range(at, len(data), 2**18)
    )
    starts, ends = np.empty((2, len(used), lines), dtype=np.int32)
    rows = scanning.split_rows(data, at, ord(sample.grid.delimiter), slots, starts, ends)
    if rows == scanning.IRREGULAR:
        return None
    others = {column: _Cells(data, starts[slot, :rows], ends[slot, :rows]) for slot, column in enumerate(used)}
    return others | {"ends": _Cells(data, starts[:2, :rows].ravel(), ends[:2, :rows].ravel())}


def _names(cells: _Cells, delimiter: str) -> tuple[list[str], IntArray] | None:
    """The distinct names in name order, and the position of each cell among them."""
    sizes = cells.ends - cells.starts
    if sizes.min() == 0 or sizes.max() > _LONGEST_NAME:
        return None
    seen = np.zeros((sizes.max(), 256), dtype=bool)
    ranks = scanning.survey(cells.data, cells.starts, cells.ends, seen)
    if seen[:, : scanning.SPACE].any() or seen[0, list(b" #{")].any():
        return None
    text = cells.joined(_sort(cells, seen, ranks), gap=1)[:-1].tobytes().decode(errors="replace")
    states = text.split("\n")
    if delimiter == WHITESPACE and (find(states, "->") is not None or (not text.isascii() and text.split() != states)):
        return None
    untidy = not text.isascii() or seen[0, ord("'")] or (seen[:, list(b".,")].any() and re.search(r"(?m)[.,]0+$", text))
    if untidy and ("\ufeff" in text or "\ufffd" in text or tidy_names(states) != states):
        return None
    return states, ranks


def _sort(cells: _Cells, seen: BoolArray, ranks: IntArray) -> IntArray:
    """Turn `ranks` from lengths into positions in name order, and give one cell for each name.

    A name is a number whose digit at each place ranks its byte among those seen there. Each round sorts by as many
    digits as fit in one integer, between the rank so far and the cell's index. Numbered names take a single round.
    """
    index_bits, digits = len(ranks).bit_length(), np.cumsum(seen, axis=1) - 1
    radices: list[int] = seen.sum(axis=1).tolist()
    first = next((place for place, radix in enumerate(radices) if radix > 1), 0)
    while True:
        room, last = (2**63 >> index_bits) // (int(ranks.max()) + 1), first + 1
        while last < len(radices) and math.prod(radices[first : last + 1]) <= room:
            last += 1
        units = np.cumprod([2**index_bits, *radices[first:last][::-1]])[::-1]
        worth = digits[first:last] * units[1:, None]
        keys = scanning.pack(cells.data, cells.starts, cells.ends, ranks, int(units[0]), first, worth)
        keys.sort()
        examples, first = scanning.rank_sorted(keys, index_bits, ranks), last
        if first == len(radices) or scanning.all_equal(cells.data, cells.starts, cells.ends, ranks, examples):
            return examples


def _weights(cells: _Cells | None, count: int, delimiter: str) -> FloatArray | None:
    weights = np.full(count, np.nan)
    if cells is None or not (given := cells.ends > cells.starts).any():
        return weights
    import pyarrow as pa
    import pyarrow.compute as pc

    text, offsets = cells.joined(given), np.append(0, np.cumsum((cells.ends - cells.starts)[given], dtype=np.int64))
    if delimiter == ";" and not np.any(text == ord(".")):
        text[text == ord(",")] = ord(".")
    try:
        strings = pa.Array.from_buffers(
            pa.large_string(), len(offsets) - 1, [None, *map(pa.py_buffer, (offsets, text))]
        )
        weights[given] = values = np.from_dlpack(pc.cast(strings, pa.float64()))
    except pa.ArrowInvalid:
        return None
    return weights if np.isfinite(values).all() else None
