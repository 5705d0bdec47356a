"""Sparse matrices as a System stores them, and the checks on those that a user hands in."""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, issparse, vstack

from reobserve.analytics.arrays import FloatArray, IntArray
from reobserve.analytics.errors import InputError

MAX_STATES = 50_000_000

Array = TypeVar("Array")


def sparse_matrix(
    rows: NDArray[Any], columns: NDArray[Any], values: FloatArray | float, shape: tuple[int, int]
) -> csr_array:
    """A matrix as a System stores it. Repeated entries add up, zeros are dropped and NaN stays an entry."""
    data = np.full(len(rows), values, dtype=float) if np.isscalar(values) else np.asarray(values, dtype=float)
    return tidy(csr_array((data, (np.asarray(rows, np.int32), np.asarray(columns, np.int32))), shape=shape))


def tidy(matrix: csr_array) -> csr_array:
    """The matrix itself, changed in place to have sorted 32-bit indices and no repeated or zero entries."""
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    matrix.indices = matrix.indices.astype(np.int32, copy=False)
    matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    return matrix


def checked_matrix(matrix: Any, letter: str) -> csr_array:
    """A copy of a dense or sparse matrix. A boolean or complex one is a pattern, whose entries are NaN."""
    try:
        if not issparse(matrix):
            matrix = np.atleast_2d(np.asarray(matrix))
    except ValueError as error:
        raise InputError(f"{letter} is not a matrix: its rows differ in length.") from error
    if matrix.ndim != 2 or matrix.dtype.kind not in "biufc":
        raise InputError(f"{letter} must be a two-dimensional matrix of numbers.")
    if max(matrix.shape) > MAX_STATES:
        raise InputError(f"{letter} is {matrix.shape[0]:,} × {matrix.shape[1]:,}; the limit is {MAX_STATES:,} states.")
    is_pattern = matrix.dtype.kind in "bc"
    # The cast comes first: narrow integers overflow when repeated entries add up.
    result = tidy(csr_array(matrix.astype(complex if matrix.dtype.kind == "c" else float)))
    bad = np.flatnonzero(~np.isfinite(result.data))
    if len(bad):
        row = np.searchsorted(result.indptr, bad[0], side="right")
        place = f"row {row}, column {result.indices[bad[0]] + 1}"
        raise InputError(f"{letter} holds {result.data[bad[0]]} in {place}. Weights must be finite.")
    if is_pattern:
        result = csr_array((np.full(result.nnz, np.nan), result.indices, result.indptr), shape=result.shape)
    return result


def split_covariance(matrix: Any, count: int, letter: str) -> tuple[list[float], csr_array | None]:
    """A covariance matrix as standard deviations, and correlations with no diagonal: None if there are none."""
    covariance = checked_matrix(matrix, letter)
    if covariance.shape != (count, count):
        raise InputError(f"{letter} must be {count} × {count}, not {covariance.shape[0]} × {covariance.shape[1]}.")
    if not np.all(covariance.diagonal() >= 0):
        raise InputError(f"{letter} is a covariance, so its diagonal must hold variances of 0 or more.")
    deviations, entries = np.sqrt(covariance.diagonal()), covariance.tocoo()
    apart = entries.row != entries.col
    rows, columns = entries.row[apart], entries.col[apart]
    with np.errstate(divide="ignore"):
        given = sparse_matrix(
            rows, columns, entries.data[apart] / (deviations[rows] * deviations[columns]), entries.shape
        )
    if not np.all(abs(given.data) <= 1 + 1e-9) or np.any(abs((given - given.T).data) > 1e-9):
        raise InputError(f"{letter} is no covariance: it must be symmetric, with no correlation beyond ±1.")
    correlation = tidy(csr_array((given + given.T) / 2))
    np.clip(correlation.data, -1, 1, out=correlation.data)
    return deviations.tolist(), correlation if correlation.nnz else None


def moved(matrix: csr_array, rows: IntArray | None, columns: IntArray | None, shape: tuple[int, int]) -> csr_array:
    """The matrix with its rows and columns at new positions. Those at −1 are dropped, and None leaves them in place."""
    entries = matrix.tocoo()
    row = entries.row if rows is None else rows[entries.row]
    column = entries.col if columns is None else columns[entries.col]
    stays = (row >= 0) & (column >= 0)
    return sparse_matrix(row[stays], column[stays], entries.data[stays], shape)


def stacked(*matrices: csr_array) -> csr_array:
    """The rows of several matrices, one above another."""
    return tidy(vstack(matrices, format="csr"))


def unit_rows(states: IntArray, count: int) -> csr_array:
    """The rows of H for sensors of gain 1, one on each of these states, out of `count` in all."""
    return tidy(csr_array((np.ones(len(states)), states.copy(), np.arange(len(states) + 1)), (len(states), count)))


def entry_rows(matrix: csr_array) -> IntArray:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))


def freeze(array: Array) -> Array:
    """The array or sparse matrix itself, made read-only."""
    parts: Any = (array.data, array.indices, array.indptr) if isinstance(array, csr_array) else (array,)
    for part in parts:
        part.flags.writeable = False
    return array
