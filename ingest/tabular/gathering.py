"""From the rows of a table to the columns and matrices of a model, where several rows may speak of one thing."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.arrays import FloatArray, IntArray
from reobserve.analytics.model.fields import Field, Kind, Status, values_of
from reobserve.analytics.model.matrices import sparse_matrix
from reobserve.ingest.tabular.cells import FLAGS, by_word, unguarded, whole
from reobserve.ingest.tabular.table import Table

STATUSES = by_word(
    {
        Status.WORKING: "working ok up online active good healthy",
        Status.FAILED: "failed fail failure faulty fault broken bad",
        Status.OFFLINE: "offline off-line disconnected",
    }
)


def gathered(table: Table, part: object, owners: IntArray, names: Sequence[str]) -> dict[str, Any]:
    """The declared columns of a part, with the table's filled cells over them. Each row belongs to one of `names`."""
    return {
        field.name: _overlaid(table, field, present, owners, names)
        for field, present in values_of(part).items()
        if field.name in table
    }


def _overlaid(table: Table, field: Field, present: Any, owners: IntArray, names: Sequence[str]) -> Any:
    def over(values: FloatArray) -> Any:
        return agreed(table, field.name, values, owners, names)

    if field.kind.numeric or field.kind is Kind.FLAG:
        values = over(table.amounts(field) if field.kind.numeric else flags(table, field.name))
        return np.where(np.isnan(values), present, values).astype(present.dtype)
    if field.kind is Kind.STATUS:
        words = {word: status.value for word, status in STATUSES.items()}
        cells = [status or "" for status in table.choices(field.name, words, "working, failed or offline")]
    else:
        cells = [unguarded(whole(cell) if field.name == "device" else cell) for cell in table.cells(field.name)]
    if field.name != "description":  # Of two remarks on one state the later counts.
        codes = {cell: float(code) for code, cell in enumerate(dict.fromkeys(cells))} | {"": np.nan}
        over(np.array([codes[cell] for cell in cells]))
    texts = list(present)
    for owner, cell in zip(owners.tolist(), cells, strict=True):
        texts[owner] = cell or texts[owner]
    return np.array(texts, dtype="U7") if field.kind is Kind.STATUS else tuple(texts)


def flags(table: Table, column: str) -> FloatArray:
    """A column of yes and no as 1 and 0, with NaN for a blank."""
    return np.array(table.choices(column, FLAGS, "yes or no"), dtype=float)


def agreed(table: Table, column: str, values: FloatArray, owners: IntArray, names: Sequence[str]) -> FloatArray:
    """One value for each name, which any of its rows may give, and NaN where none does."""
    result = np.full(len(names), np.nan)
    given = np.flatnonzero(~np.isnan(values))[::-1]
    result[owners[given]] = values[given]
    if (differing := given[result[owners[given]] != values[given]]).size:
        row = int(differing[-1])
        raise table.error(row, f"{names[owners[row]]!r} has another {column} in an earlier row. Keep one of them.")
    return result


def entries(
    table: Table,
    column: str,
    rows: IntArray,
    columns: IntArray,
    values: FloatArray,
    shape: tuple[int, int],
    used: np.typing.NDArray[np.intp] | None = None,
) -> csr_array:
    """A matrix in which a repeated row of the table counts once, and must agree with the first."""
    used = np.arange(len(table)) if used is None else used
    pairs = rows[used].astype(np.int64) * shape[1] + columns[used]
    _, first, inverse = np.unique(pairs, return_index=True, return_inverse=True)
    kept = used[first]
    if (differing := used[~np.isclose(values[used], values[kept][inverse], 0, 0, equal_nan=True)]).size:
        raise table.error(int(differing[0]), f"it repeats an earlier row with another {column}. Keep one of them.")
    return sparse_matrix(rows[kept], columns[kept], values[kept], shape)
