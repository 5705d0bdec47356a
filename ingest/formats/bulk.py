"""A large edge table through Arrow, with no Python object for an edge.

This path only ever speeds things up. It gives None for anything that the row-by-row reader would tidy or refuse.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from reobserve.analytics.arrays import FloatArray, IntArray
from reobserve.ingest.cells import tidy_names
from reobserve.ingest.columns import EDGES
from reobserve.ingest.grid import WHITESPACE
from reobserve.ingest.table import Table

_IRREGULAR = r"""^$|^[#%"]|^->$|[\n\r\x00\x1a\x{feff}]"""
_MAYBE_UNTIDY = r"^'|[.,]0+$|[^ -~]"


@dataclass(frozen=True, eq=False)
class Edges:
    """Edges between positions in `states`, which are in name order."""

    states: list[str]
    sources: IntArray
    targets: IntArray
    weights: FloatArray


def read_edges(data: bytes, sample: Table) -> Edges | None:
    """Read UTF-8 text whose first rows are `sample`."""
    try:
        columns = _columns(data, sample)
        if (
            "type" in columns
            and pc.any(pc.match_substring(pc.unique(columns["type"]), "undirected", ignore_case=True)).as_py()
        ):
            return None
        count = len(columns["source"])
        with ThreadPoolExecutor(1) as beside:
            reading = beside.submit(_weights, columns.get("weight"), count, sample.grid.delimiter)
            encoded = _encoded(pa.chunked_array([*columns["source"].chunks, *columns["target"].chunks]), sample)
            weights = reading.result()
        if "first" in columns and _matches(pc.unique(columns["first"]), r"^ *[#%]"):
            return None
    except pa.ArrowException:
        return None
    if encoded is None or weights is None:
        return None
    states, codes = encoded
    return Edges(states, codes[:count], codes[count:], weights)


def _columns(data: bytes, sample: Table) -> dict[str, Any]:
    grid, start = sample.grid, 0
    for _ in range(grid.lines[0] - 1):
        start = data.index(b"\n", start) + 1
    delimiter = grid.delimiter
    if delimiter == WHITESPACE and b"\t" in data[start : data.index(b"\n", start)]:
        delimiter = "\t"
    # A comment shows in the first column, so that is read even when it is not used.
    positions = dict(sample.positions) | ({} if 0 in sample.positions.values() else {"first": 0})
    wanted = [str(at) for at in positions.values()]
    table = csv.read_csv(
        pa.BufferReader(pa.py_buffer(data).slice(start)),
        csv.ReadOptions(column_names=[str(at) for at in range(len(grid.rows[0]))], block_size=2**22),
        csv.ParseOptions(delimiter=delimiter, newlines_in_values=data.find(b'"', start) >= 0),
        csv.ConvertOptions(column_types=dict.fromkeys(wanted, pa.string()), include_columns=wanted),
    )
    return {column: table[str(at)] for column, at in positions.items()}


def _encoded(ends: Any, sample: Table) -> tuple[list[str], IntArray] | None:
    """The distinct names in name order, and the position of each end among them."""
    encoded = pc.dictionary_encode(ends)
    names = encoded.chunks[-1].dictionary
    codes = np.concatenate([np.from_dlpack(chunk.indices) for chunk in encoded.chunks])
    if _matches(names, "^ | $"):
        trimmed = pc.dictionary_encode(pc.utf8_trim(names, " "))
        names, codes = trimmed.dictionary, np.from_dlpack(trimmed.indices)[codes]
    if _matches(names, _IRREGULAR + (r"|\s|^\{" if sample.grid.delimiter == WHITESPACE else "")):
        return None
    # A header that is repeated further down would pass for an edge.
    short = names.filter(pc.match_substring_regex(names, f"(?i)^({'|'.join(_header_words())})"))
    if EDGES.score(short.to_pylist()):
        return None
    keys = pa.Table.from_arrays([pc.utf8_length(names), names], ["length", "name"])
    order = pc.sort_indices(keys, [("length", "ascending"), ("name", "ascending")])
    states: list[str] = names.take(order).to_pylist()
    if _matches(names, _MAYBE_UNTIDY) and tidy_names(states) != states:
        return None
    position = np.empty(len(states), dtype=np.int32)
    position[np.from_dlpack(order)] = np.arange(len(states), dtype=np.int32)
    return states, position[codes]


def _header_words() -> set[str]:
    return {
        header.split("_")[0] for column, synonyms in EDGES.required.items() for header in (column, *synonyms.split())
    }


def _weights(cells: Any, count: int, delimiter: str) -> FloatArray | None:
    if cells is None:
        return np.full(count, np.nan)
    try:
        values = pc.cast(cells, pa.float64())
    except pa.ArrowInvalid:
        cells = pc.utf8_trim(cells, " ")
        if delimiter == ";" and not _matches(cells, r"\."):
            cells = pc.replace_substring(cells, ",", ".")
        if _matches(cells, "(?i)n"):
            return None
        values = pc.cast(pc.replace_substring_regex(cells, "^$", "nan"), pa.float64())
        blanks = True
    else:
        blanks = False
    weights = np.concatenate([np.from_dlpack(chunk) for chunk in values.chunks])
    return None if np.isinf(weights).any() or (not blanks and np.isnan(weights).any()) else weights


def _matches(texts: Any, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(texts, pattern)).as_py())
